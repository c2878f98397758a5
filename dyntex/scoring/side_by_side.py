"""The one loop that lays videos side by side and scores them. `compare`, `evaluate` and the experiments all run it.

Each of those supplies a stream of `ComparedBatch`es. The loop passes each batch to the scorer, to the writers of the
videos and to the collector of the figures' excerpts, and then drops it. So its memory does not grow with the length.

A result is the video that one method made. It has a name, which is its key and its file's name, and a label, which
readers see. The observation is the degraded video that the methods were given, and a frame without one is
missing. The mosaic is the video that shows them all side by side. The excerpts are the pixels for two figures: the
filmstrip, which shows a few whole frames, and the space-time slice, which shows one line of pixels over time.
"""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._support.errors import DyntexError, one_of
from .._support.files import PathLike, atomic_folder, check_output
from .._support.progress import bar
from .._support.ranges import Range, extend_runs, in_ranges
from ..video.writing.encode import Encoding
from ..video.writing.lossless import frame_files
from ..video.writing.output import Output, Target, check_target, open_output
from .batches import ComparedBatch, Lineup, VideoFrames
from .excerpts import Excerpts, FilmstripLike, SliceLine, filmstrip_frames
from .mosaic import ChartPanel, Mosaic
from .results import RECORD_FILES
from .scores import Scorer

COMPARISON_VIDEO = "comparison.mp4"
_SUFFIXES = {"mp4": ".mp4", "npy": ".npy", "png": "/"}  # A name that ends in a slash is a folder of PNG images.
_LONGEST_STEM = 60  # This many characters fit the limit of 255 bytes on a file's name, in any alphabet.


def figure_files(*stems: str) -> list[str]:
    """Return the names of the PNG and the PDF file of each figure."""
    return [f"{stem}.{suffix}" for stem in stems for suffix in ("png", "pdf")]


SCORE_FILES = ("frames.csv", *figure_files("scores"))


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """Choose a file name without suffix for each method, which is safe and distinct even where case is ignored."""
    taken = {"truth", "comparison", "latents", "observations"}
    stems = {}
    for name in names:
        stem = plain = re.sub(r"[^\w.+=-]+", "-", name)[:_LONGEST_STEM].strip("-.") or "result"
        number = 1
        while stem.casefold() in taken:
            number += 1
            stem = f"{plain}-{number}"
        taken.add(stem.casefold())
        stems[name] = stem
    return stems


@dataclass(frozen=True)
class Presentation:
    """The user's choices about what a folder of results shows.

    Attributes:
        video: Whether any video is written.
        video_format: "mp4", "npy" or "png", in which the truth and each result are also written by themselves. With
            None, only the side-by-side video is written.
        filmstrip: The frames of the filmstrip, or None to choose them around the first gap.
        slice_at: The line of the space-time slice, such as "x=120", or None for the middle column.
    """

    video: bool = True
    video_format: str | None = None
    filmstrip: FilmstripLike = None
    slice_at: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.video, bool):
            raise DyntexError(f"video must be True or False, got {self.video!r}")
        if self.video_format is not None:
            one_of("video_format", self.video_format, tuple(_SUFFIXES))

    def single_videos(self, names: Iterable[str]) -> list[str]:
        """Return the file names of the truth and of each named result, if they are written by themselves."""
        if not self.video or self.video_format is None:
            return []
        return [stem + _SUFFIXES[self.video_format] for stem in ("truth", *file_stems(names).values())]

    def files(self, names: Iterable[str]) -> list[str]:
        """List the files that every folder of results has, when it compares these named results."""
        videos = [COMPARISON_VIDEO, *self.single_videos(names)] if self.video else []
        return [*RECORD_FILES, *videos, *figure_files("filmstrip", "slice")]

    def excerpts(self, lineup: Lineup, missing: Sequence[Range]) -> Excerpts:
        """Check the choice of frames and of the line against the videos, and return what collects those pixels."""
        frames = filmstrip_frames(self.filmstrip, lineup.count, missing)
        return Excerpts(lineup, frames, SliceLine.parse(self.slice_at, lineup.size))

    def settings(self, excerpts: Excerpts) -> dict[str, Any]:
        """Return these choices for `metrics.json`, with the frames and the line that were in fact used."""
        chosen = {"filmstrip": list(excerpts.wanted_frames), "slice_at": str(excerpts.line)}
        return {"video": self.video, "video_format": self.video_format, **chosen}

    def preview(self, folder: Path | None) -> Path | None:
        """Return the file that a notebook shows for a folder of results."""
        return folder and folder / (COMPARISON_VIDEO if self.video else "filmstrip.png")


def check_folder(
    folder: PathLike | None, files: Iterable[str], force: bool, inputs: Sequence[PathLike | None] = ()
) -> Path | None:
    """Refuse a folder in which one of these files is an input, or exists without `force`. None means no folder."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike):
        raise DyntexError(f"the folder for the results must be a path, got {folder!r}")
    for name in files:
        if name.endswith("/"):
            check_target(f"{Path(folder) / name}/", force, inputs)
        else:
            check_output(Path(folder) / name, force, inputs)
    return Path(folder)


@contextmanager
def draft_folder(folder: Path | None) -> Iterator[Path | None]:
    """Yield a hidden folder whose files move into `folder` once all of them are complete, or None for no folder.

    Where a video is a subfolder of PNG frames, the surplus frames of a longer video that it replaces are deleted.
    """
    if folder is None:
        yield None
        return
    with atomic_folder(folder) as draft:
        yield draft
        lengths = {part.name: len(frame_files(part)) for part in draft.iterdir()}
    for name, length in lengths.items():
        for stale in sorted(frame_files(folder / name))[length:] if length else ():
            stale.unlink()


@dataclass(frozen=True)
class SideBySide:
    """What the loop found.

    Attributes:
        count: The number of frames.
        missing: The ranges [start, stop) of the frames without a signal.
    """

    count: int
    missing: list[tuple[int, int]]


def lay_side_by_side(
    batches: Iterable[ComparedBatch],
    lineup: Lineup,
    activity: str,
    *,
    scorer: Scorer | None = None,
    folder: Path | None = None,
    presentation: Presentation = Presentation(),
    excerpts: Excerpts | None = None,
    mosaic_target: Target | None = None,
    chart: ChartPanel | None = None,
) -> SideBySide:
    """Pass once through the videos, and score, write and draw what is asked for.

    Args:
        batches: The frames of all the videos.
        lineup: Their title, labels, size, length and frame rate.
        activity: The label of the progress bar.
        scorer: What scores each frame. With one, each result's panel shows the PSNR of the frame.
        folder: Where the videos of `presentation` are written, and the filmstrip and slice of `excerpts`.
        presentation: Which videos the folder gets.
        excerpts: What collects the pixels for the figures.
        mosaic_target: Another place for the side-by-side video, outside any folder of results.
        chart: A chart that the side-by-side video shows beside the observation.

    Returns:
        The number of frames and their gaps.
    """
    mosaic_targets = [mosaic_target] if mosaic_target else []
    single_targets = []
    if folder is not None and presentation.video:
        mosaic_targets.append(check_target(folder / COMPARISON_VIDEO, force=False))
        single_targets = [check_target(f"{folder}/{name}", False) for name in presentation.single_videos(lineup.labels)]

    count = 0
    missing: list[tuple[int, int]] = []
    with ExitStack() as stack:

        def opened(target: Target, size: tuple[int, int]) -> Output:
            return stack.enter_context(open_output(target, Encoding(size, lineup.fps)))

        mosaics = [Mosaic(lineup, target.is_encoded, chart) for target in mosaic_targets]
        mosaic_outputs = [opened(target, mosaic.size) for target, mosaic in zip(mosaic_targets, mosaics, strict=True)]
        single_outputs = [opened(target, lineup.size) for target in single_targets]
        progress = stack.enter_context(bar(activity, lineup.count))
        for batch in batches:
            length = len(batch.observed)
            captions = {}
            if scorer is not None:
                _score_batch(scorer, batch)
                for name in lineup.labels if mosaics else ():
                    captions[name] = [f"{value:.1f} dB" for value in scorer.latest_psnr(name, length)]
            for mosaic, output in zip(mosaics, mosaic_outputs, strict=True):
                output.write(mosaic.compose(batch, count, captions))
            if single_outputs:
                videos: list[VideoFrames] = [batch.truth, *(batch.results[name] for name in lineup.labels)]
                for output, video in zip(single_outputs, videos, strict=True):
                    # An encoder takes 4:2:0 planes. The lossless formats take uint8 RGB, here without any cropping.
                    output.write(video.planes if output.target.is_encoded else video.crop())
            if excerpts is not None and folder is not None:
                excerpts.add(batch)
            for number, observed in enumerate(batch.observed, count):
                if not observed:
                    extend_runs(missing, number)
            count += length
            progress.update(length)

    if excerpts is not None and folder is not None:
        from . import figures  # Importing matplotlib takes most of a second.

        with bar("Drawing the figures"):
            figures.write_filmstrip(excerpts, lineup, missing, folder / "filmstrip")
            figures.write_slice(excerpts, lineup, missing, folder / "slice")
    return SideBySide(count, missing)


def _score_batch(scorer: Scorer, batch: ComparedBatch) -> None:
    truth = batch.truth.rgb()
    results = {name: video.rgb() for name, video in batch.results.items()}
    for index, observed in enumerate(batch.observed):
        scorer.add(truth[index], {name: frames[index] for name, frames in results.items()}, observed)


def write_frame_scores(
    per_frame: Mapping[str, Mapping[str, Sequence[float]]],
    lineup: Lineup,
    missing: Sequence[tuple[int, int]],
    folder: Path,
) -> None:
    """Write the `SCORE_FILES`: `per_frame[name][score]` as CSV with a row for each result and frame, and as a plot."""
    from . import figures  # Importing matplotlib takes most of a second.

    with open(folder / "frames.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["method", "frame", "observed", *next(iter(per_frame.values()))])
        for name, scores in per_frame.items():
            for frame, values in enumerate(zip(*scores.values(), strict=True)):
                writer.writerow([name, frame, int(not in_ranges(missing, frame)), *values])
    figures.write_score_plot(per_frame, lineup, missing, folder / "scores")
