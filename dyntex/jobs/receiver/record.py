"""The record of a run of `restore`: which frames were invented and why, and the log of its events.

A frame is invented, which means synthesised from the model, if the source has no observation for it. A run of such
frames is a gap, and its cause is a word such as "lost" or "late". Filler is the flat or frozen frames that a recorder
writes while its camera is out, which are gaps too. The fit is the share of the picture, from 0 to 1, that the model
explains. A `ReceivedFrame` has the cause of its gap, its timestamp (`second`), and `repeat`, which is true if the last
frame is shown again for lack of time.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

from ..._support.errors import listen_to_warnings
from ..._support.ranges import extend_runs
from ...video.timing.filler import FLAT, FROZEN
from .log import LogFile
from .received import ReceivedFrame

# The share of the picture that the model explains is logged at this interval. A shorter one fills the log of a
# receiver that runs for days, and a longer one shows later that the camera has moved or the light has changed.
_FIT_INTERVAL_SECONDS = 10
# The stream's clock is taken to have restarted if a timestamp is this much later than the frame count predicts. With a
# smaller limit, dropping a burst of frames would look like a restart. With a larger one, short jumps would be missed.
_RESTART_SECONDS = 2.0
# A live receiver keeps only this many gaps in memory, the latest, which take about 12 MB. The log has them all.
_MAX_GAPS_KEPT = 100_000


class RestorationRecord:
    """This counts the output's frames, lists those that were invented, and logs events if there is a log file.

    Frames are numbered as in the output, from 0. Any thread may call `log`.

    Attributes:
        frames: The number of frames so far, which is also the number of the next frame.
        gaps: The invented frames, as half-open ranges (start, stop). For a live source, only the latest are kept.
        filler: The part of `gaps` in which a recorder had written flat or frozen frames.
        output_path: The name under which the output was kept. It is None for a pipe and for segments.
    """

    def __init__(self, log_file: LogFile | None) -> None:
        self._log_file = log_file
        self._early_warnings: list[str] | None = []  # They wait for `start`, so that each run begins with that event.
        self._finished = False
        self._fps = Fraction(1)
        self._live = False
        self._gap_cause: str | None = None  # This is None between gaps.
        self._gap_start = 0
        self._last_stamp: tuple[int, float] | None = None  # the last frame that had a timestamp, and that timestamp
        self.frames = 0
        self.gaps: list[tuple[int, int]] = []
        self.filler: list[tuple[int, int]] = []
        self.output_path: Path | None = None

    def start(self, fps: Fraction, live: bool, **details: Any) -> None:
        """Set the output's frame rate, and log the start. A `live` source has no known end."""
        self._fps = fps
        self._live = live
        self.log("start", fps=float(fps), **details)
        early, self._early_warnings = self._early_warnings, None
        for message in early or ():
            self.warning(message)

    def open_log(self) -> None:
        """Open the log file, and write the events so far.

        Call this once the first frame is restored. A job that is refused before that leaves the file untouched.
        """
        if self._log_file is not None:
            self._log_file.open()

    def warning(self, message: str) -> None:
        """Log a warning."""
        if self._early_warnings is None:
            self.log("warning", message=message)
        else:
            self._early_warnings.append(message)

    def add(self, frame: ReceivedFrame) -> float | None:
        """Count the next frame. If it is invented, return the seconds since the last real frame, and else None."""
        if frame.second is not None:
            self._note_timestamp(frame.second)
        cause = self._gap_cause if frame.repeat else frame.cause  # A repeat of an invented frame is invented too.
        if cause != self._gap_cause:
            self._change_gap_cause(cause)
        if cause:
            self._add_to(self.gaps)
        if cause in (FLAT, FROZEN):
            self._add_to(self.filler)
        self.frames += 1
        return float((self.frames - self.gaps[-1][0]) / self._fps) if cause else None

    @property
    def fit_is_due(self) -> bool:
        """Whether to log the model's fit at this frame. The first entry waits a second for the estimate to settle."""
        interval = max(1, round(_FIT_INTERVAL_SECONDS * self._fps))
        return self._log_file is not None and self.frames % interval == min(round(self._fps), interval - 1)

    def finish(self, fit: float) -> None:
        """End the gap that is still open, if any, and log the final `fit` and the end, once the output is safe."""
        self._change_gap_cause(None)
        self.log("fit", fit=round(fit, 3))
        self.log("end", file=self.output_path and str(self.output_path))
        self._finished = True

    def fail(self, error: BaseException) -> None:
        """Log the error that ends the job.

        Ctrl-C lets a file be finished first, and is raised only after `finish` has logged the end. That is no error.
        """
        if isinstance(error, Exception) or not self._finished:
            self._change_gap_cause(None)
            self.log("error", message=str(error) if isinstance(error, Exception) else "interrupted")

    def log(self, event: str, **details: Any) -> None:
        """Add an event to the log, with the present frame's number and its time on each clock."""
        if self._log_file is None:
            return
        entry = {
            "event": event,
            "frame": self.frames,
            "time": round(float(self.frames / self._fps), 3),
            "stream_time": None if (second := self._expected_stamp()) is None else round(second, 3),
            "clock": datetime.now(UTC).isoformat(timespec="milliseconds"),
        }
        self._log_file.append(entry | details)

    def _add_to(self, ranges: list[tuple[int, int]]) -> None:
        """Add the present frame to a list of ranges."""
        extend_runs(ranges, self.frames)
        if self._live:
            del ranges[:-_MAX_GAPS_KEPT]

    def _expected_stamp(self) -> float | None:
        """Extrapolate the stream's last timestamp to the present frame, in seconds."""
        if self._last_stamp is None:
            return None
        frame, second = self._last_stamp
        return second + float((self.frames - frame) / self._fps)

    def _note_timestamp(self, second: float) -> None:
        """Remember the present frame's timestamp, and log a restart if it has run backwards or jumped ahead."""
        previous, expected = self._last_stamp, self._expected_stamp()
        self._last_stamp = self.frames, second
        if previous is None or expected is None:
            return
        if not previous[1] - 1 / self._fps < second < expected + _RESTART_SECONDS:
            self.log("restart", jump_seconds=round(second - expected, 3))

    def _change_gap_cause(self, cause: str | None) -> None:
        """Log the end of the present gap, if there is one, and the start of a new one if there is a `cause`."""
        if self._gap_cause:
            length = self.frames - self._gap_start
            self.log("gap_end", cause=self._gap_cause, first_frame=self._gap_start, frames=length)
        if cause:
            self._gap_start = self.frames
            self.log("gap_start", cause=cause)
        self._gap_cause = cause


@contextmanager
def keep_record(log: Path | None) -> Iterator[RestorationRecord]:
    """Yield a new record, which also logs the block's warnings and the error that ends it, if there is a `log`.

    Nothing reaches the file unless the block calls `open_log`, so a job that fails before its first frame logs nothing.
    """
    if log is None:
        yield RestorationRecord(None)
        return
    with closing(LogFile(log)) as file:
        record = RestorationRecord(file)
        try:
            with listen_to_warnings(record.warning):
                yield record
        except BaseException as error:
            record.fail(error)
            raise
    file.check_complete()
