"""The last step of `restore`, which counts each restored frame, labels it if it was invented, and writes it.

A frame is invented if the source had no observation for it. The record lists such frames, and writes the log. A
`Target` is an output path that has been checked, and a recording is a file that is written in place from a live pipe.
Sound is either a `FileSound`, which the encoder reads from the source file by itself, or a `Soundtrack`, which is
decoded here as the frames are read. The fit is the share of the picture that the model explains.
"""

import threading
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from ..._support.errors import warn
from ..._support.progress import bar
from ..._support.signals import defer_signals
from ...restoration.pipeline import Pipeline
from ...video import tags
from ...video.geometry import Size
from ...video.writing import encode, label
from ...video.writing.output import Target
from ...video.writing.sound import Soundtrack
from . import outputs
from .pipe_source import PipeSource
from .record import RestorationRecord
from .restoring import RestoredFrame, Source


def sound_to_carry(source: Source, output: Target | IO[bytes]) -> encode.FileSound | Soundtrack | None:
    """Return the source's sound, if it has any. If the output cannot hold sound, warn and return None."""
    if source.has_audio and isinstance(output, Target) and output.holds_sound:
        return source.sound()
    if source.has_audio:
        warn(
            f"the input's audio is left out, since {output.path if isinstance(output, Target) else 'a pipe'} holds none"
        )
    return None


@dataclass(frozen=True)
class RestoredWriter:
    """This writes the restored frames of one source, and keeps the record of them.

    Attributes:
        source: It gives the frame rate, the length and the metadata.
        size: The (width, height) of the restored frames.
        record: It counts the frames and logs their gaps.
        pipeline: It is asked only for the share of the picture that the model explains, which goes to the log.
        mark_gaps: Whether each invented frame gets a caption.
        stopping: A signal such as Ctrl-C sets this, and a file is then finished after the present frame.
    """

    source: Source
    size: Size
    record: RestorationRecord
    pipeline: Pipeline
    mark_gaps: bool
    stopping: threading.Event = field(default_factory=threading.Event)

    def write(
        self,
        frames: Iterable[RestoredFrame],
        output: Target | IO[bytes],
        crf: int,
        sound: encode.FileSound | Soundtrack | None,
        segment_seconds: float | None,
    ) -> None:
        """Write all the frames to a pipe, to a recording if the source is live, or else to an ordinary file."""
        soundtrack = sound if isinstance(sound, Soundtrack) else None
        file_sound = sound if isinstance(sound, encode.FileSound) else None
        encoding = encode.Encoding(self.size, self.source.fps, crf, tags.carried(self.source.tags), file_sound)
        with ExitStack() as signals:
            with ExitStack() as stack:
                if not isinstance(output, Target):
                    write = outputs.to_pipe(output)
                elif isinstance(self.source, PipeSource):
                    recording = outputs.to_recording(output, encoding, soundtrack, self.record, segment_seconds)
                    write = stack.enter_context(recording)
                else:
                    # The signal is passed on only after the file is finished and its end is logged.
                    signals.enter_context(defer_signals(self.stopping.set))
                    file = outputs.to_file(output, encoding, soundtrack, self.record, self.source, self.stopping.is_set)
                    write = stack.enter_context(file)
                progress = stack.enter_context(bar("Restoring", self.source.total))
                for frame in frames:
                    write(self._record_and_label(frame), frame.received.second)
                    progress.update()
                    if self.stopping.is_set():
                        break
            self.record.finish(self.pipeline.fit)

    def _record_and_label(self, frame: RestoredFrame) -> np.ndarray:
        """Add the frame to the record, and return its pixels, with a caption if it needs one."""
        if self.record.fit_is_due:
            self.record.log("fit", fit=round(self.pipeline.fit, 3))
        invented_seconds = self.record.add(frame.received)
        if invented_seconds is None or not self.mark_gaps:
            return frame.pixels
        text = f"INVENTED +{invented_seconds:.1f} s"
        is_rgb = frame.pixels.ndim == 3
        return label.on_rgb(frame.pixels, text) if is_rgb else label.on_planes(frame.pixels, self.size, text)
