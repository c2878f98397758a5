"""The record of a restoration: which frames were invented and why, and the log of events in JSON Lines."""

import json
import threading
from datetime import UTC, datetime
from fractions import Fraction
from typing import IO, Any

from ..._support.ranges import extend_runs
from ...video.timing.filler import FLAT, FROZEN
from .arrivals import Arrival

_FIT_SECONDS = 10  # between entries
_LONGEST_SKIP = 2.0  # seconds by which a timestamp may outrun the frames, and be no restart
_MOST_GAPS = 100_000  # a live receiver keeps so many, the latest; the log has them all


class Record:
    """Frames are numbered as in the result. Any thread may `log`."""

    def __init__(self, file: IO[str] | None) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._fps = Fraction(1)
        self._endless = False
        self._cause: str | None = None  # of the present gap
        self._gap_start = 0
        self._stamped: tuple[int, float] | None = None  # the last frame that had a timestamp, and that stamp
        self.frames = 0
        self.gaps: list[tuple[int, int]] = []
        self.filler: list[tuple[int, int]] = []

    def log(self, event: str, **details: Any) -> None:
        """One line, handed to the system at once, so that it survives this process."""
        if self._file is None:
            return
        entry = {
            "event": event,
            "frame": self.frames,
            "time": round(float(self.frames / self._fps), 3),
            "stream_time": None if (second := self._stream_second()) is None else round(second, 3),
            "clock": datetime.now(UTC).isoformat(timespec="milliseconds"),
        }
        with self._lock:
            if not self._file.closed:
                print(json.dumps(entry | details), file=self._file, flush=True)

    def _stream_second(self) -> float | None:
        if self._stamped is None:
            return None
        frame, second = self._stamped
        return second + float((self.frames - frame) / self._fps)

    def start(self, fps: Fraction, endless: bool, **details: Any) -> None:
        self._fps = fps
        self._endless = endless
        self.log("start", fps=float(fps), **details)

    def add(self, arrival: Arrival) -> float | None:
        """Count the next frame. If it is invented, return the seconds since the last real one."""
        if arrival.second is not None:
            self._note_time(arrival.second)
        cause = self._cause if arrival.repeat else arrival.cause
        if cause != self._cause:
            self._change_cause(cause)
        for ranges in [self.gaps] * bool(cause) + [self.filler] * (cause in (FLAT, FROZEN)):
            extend_runs(ranges, self.frames)
            if self._endless:
                del ranges[:-_MOST_GAPS]
        self.frames += 1
        return float((self.frames - self.gaps[-1][0]) / self._fps) if cause else None

    def _note_time(self, second: float) -> None:
        last = self._stamped
        expected = self._stream_second()
        self._stamped = self.frames, second
        if (
            last is not None
            and expected is not None
            and not last[1] - 1 / self._fps < second < expected + _LONGEST_SKIP
        ):
            self.log("restart", jump_seconds=round(second - expected, 3))

    def _change_cause(self, cause: str | None) -> None:
        if self._cause:
            self.log("gap_end", cause=self._cause, first_frame=self._gap_start, frames=self.frames - self._gap_start)
        if cause:
            self._gap_start = self.frames
            self.log("gap_start", cause=cause)
        self._cause = cause

    @property
    def wants_fit(self) -> bool:
        period = max(1, round(_FIT_SECONDS * self._fps))
        return self._file is not None and self.frames % period == min(round(self._fps), period - 1)

    def finish(self, fit: float) -> None:
        self._change_cause(None)
        self.log("fit", fit=round(fit, 3))
        self.log("end")
