"""The public functions `score` and `compare`, for videos from any source.

A result is the video that one method made from the observation, which is a degraded copy of the truth. This module
opens and checks the videos, and passes them to the loop of `side_by_side.py`.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

from .._support.errors import DyntexError
from .._support.files import PathLike
from .._support.ranges import Range, RangeLike, RangesLike, check_fps, in_ranges, parse_ranges, resolve_missing
from .._support.settings import guard_settings_no_grad
from ..video.reading.depth import ValueRangeLike, parse_value_range
from ..video.reading.folders import files_of
from ..video.reading.series import ClipLike, paths_in
from .batches import ComparedBatch, Lineup, RgbFrames
from .excerpts import FilmstripLike
from .lpips import required_network
from .own_code import check_names
from .results import ComparisonResults
from .scores import Scorer
from .side_by_side import SCORE_FILES, Presentation, check_folder, draft_folder, lay_side_by_side, write_frame_scores
from .sources import NamedVideo, ObservedStream, in_step, open_result, open_truth
from .table import score_table


def _batches(
    truth: NamedVideo, results: Mapping[str, NamedVideo], stream: ObservedStream | None, missing: Sequence[Range]
) -> Iterator[ComparedBatch]:
    """Read all the videos together, one frame at a time."""
    readers: list[tuple[str, Iterator[Any]]] = [(result.name, result.frames()) for result in results.values()]
    if stream is not None:
        readers.append((stream.name, iter(stream)))
    for number, (true_frame, items) in enumerate(in_step(truth, readers)):
        frames = {name: RgbFrames(frame[None]) for name, frame in zip(results, items, strict=False)}
        observed = not in_ranges(missing, number) and (stream is None or items[-1] is not None)
        observations = [] if stream is None else [items[-1] if observed else None]
        yield ComparedBatch(RgbFrames(true_frame[None]), frames, [observed], observations)


@guard_settings_no_grad
def score(video: ClipLike, truth: ClipLike, *, lpips: bool = False) -> dict[str, Any]:
    """Score a video against the truth, as `evaluate` and `compare` do.

    Args:
        video: The frames to score: an array or tensor, a video file, a `.npy` file or a folder of images. Frames are
            RGB or grey, with channels first or last. Floats are clipped to black and white, but not rounded.
        truth: The true frames, in any of those forms, with the same size and length.
        lpips: Whether to measure LPIPS too. The first use downloads AlexNet's weights.

    Returns:
        A dict of scores over all the frames. "psnr" is in dB, of the mean squared RGB error. "ssim" and "lpips" are
        means. "motion" is the change from frame to frame, over the truth's. "detail" and "flicker" are lists of five
        such ratios, for the octaves from the finest: of the variation about the mean frame, and from frame to frame.
        A ratio is None if the truth stands still. "per_frame" holds the lists "mse", "psnr", "ssim" and "lpips".

    Example:
        >>> truth = np.zeros((4, 32, 32, 3), np.uint8)
        >>> scores = dyntex.score(truth + 5, truth)
        >>> round(scores["psnr"], 2), scores["per_frame"]["mse"]
        (34.15, [25.0, 25.0, 25.0, 25.0])
    """
    true_video = open_truth(truth)
    results = {"video": open_result(video, "the video", true_video)}
    scorer = Scorer(required_network(lpips, true_video.size))
    lineup = Lineup("", {}, true_video.size, len(true_video), true_video.clip.fps, has_observation=False)
    lay_side_by_side(_batches(true_video, results, None, []), lineup, "Scoring", scorer=scorer)
    return {**(scorer.pooled("video") or {}), "per_frame": scorer.per_frame("video")}


def _describe(source: object) -> str:
    """Name a source for `metrics.json`."""
    return ", ".join(map(str, paths_in(source))) or "array"


@guard_settings_no_grad
def compare(
    truth: ClipLike,
    results: Mapping[str, ClipLike],
    output: PathLike | None = None,
    *,
    observation: ClipLike | None = None,
    frames: RangeLike = None,
    missing: RangesLike = None,
    lpips: bool = False,
    video: bool = True,
    filmstrip: FilmstripLike = None,
    slice_at: str | None = None,
    title: str | None = None,
    fps: float | Fraction | None = None,
    value_range: ValueRangeLike = None,
    force: bool = False,
) -> ComparisonResults:
    """Score named results against the truth, and lay them side by side in a video, figures and tables.

    The videos are read together, frame by frame, so files of any length can be compared.

    Args:
        truth: The true frames: an array or tensor, a video file, a `.npy` file or a folder of images.
        results: The videos to compare, by their labels, in any of those forms. Each has the truth's size and length.
        output: The folder for comparison.mp4, the figures filmstrip, slice and scores as PNG and PDF, metrics.json,
            frames.csv, and the table as .csv, .md and .tex. With None, nothing is written.
        observation: The input of the methods, to be shown beside them. It has the truth's length and any size, or
            is flat as `TextureModel.observe` returns it. A frame that is None or all NaN is missing.
        frames: The range "A:B" of the truth that the results cover. The default is all of it.
        missing: The frames without a signal, such as "30:60,90:95". They are scored apart from the observed ones.
        lpips: Whether to measure LPIPS too. The first use downloads AlexNet's weights.
        video: Whether to write comparison.mp4.
        filmstrip: The frames that the filmstrip shows. The default is six frames, around the first gap if it is known.
        slice_at: The line that the space-time slice follows, such as "x=120" or "y=40". The default is the middle
            column.
        title: The heading of the video and of the figures.
        fps: The rate of comparison.mp4. The default is that of the first source which states one, or else 30.
        value_range: The stored values "LOW:HIGH" of black and white, for a truth of more than 8 bits.
        force: Whether to replace existing files.

    Returns:
        The dict that metrics.json holds. `["methods"][NAME]` is what `score` returns, with the scores of the
        "observed" and of the "missing" frames added. Its attribute `table` prints the main scores, and a notebook
        shows the video and that table.

    Example:
        >>> truth = np.zeros((4, 32, 32, 3), np.uint8)
        >>> result = dyntex.compare(truth, {"near": truth + 5, "far": truth + 50})
        >>> print(result.table)
        method  PSNR (dB)   SSIM
        near        34.15  0.206
        far         14.15  0.003
    """
    sources = check_names("results", results, '{"mine": frames, "theirs": "theirs.mp4"}')
    if not sources:
        raise DyntexError("results is empty: name at least one video")
    gaps = parse_ranges(missing)
    rate = None if fps is None else check_fps(fps)
    presentation = Presentation(video, None, filmstrip, slice_at)
    inputs = files_of(*(path for source in (truth, observation, *sources.values()) for path in paths_in(source)))
    folder = check_folder(output, [*presentation.files(sources), *SCORE_FILES], force, inputs)

    true_video = open_truth(truth, frames, value_range)
    videos = {name: open_result(source, f"the result {name!r}", true_video) for name, source in sources.items()}
    stream = None if observation is None else ObservedStream(observation, true_video)
    known_gaps = resolve_missing(gaps, true_video.clip.span, true_video.clip.name)
    rates = [one.clip.fps for one in (true_video, *videos.values()) if one.clip.has_rate]
    lineup = Lineup(
        title=f"Comparison with {true_video.clip.short_name}" if title is None else str(title),
        labels={name: name for name in videos},
        size=true_video.size,
        count=len(true_video),
        fps=rate or next(iter(rates), true_video.clip.fps),
        has_observation=stream is not None,
    )
    excerpts = presentation.excerpts(lineup, known_gaps or (stream.gaps if stream else []))
    scorer = Scorer(required_network(lpips, lineup.size))

    with draft_folder(folder) as draft:
        batches = _batches(true_video, videos, stream, known_gaps)
        found = lay_side_by_side(
            batches, lineup, "Comparing", scorer=scorer, folder=draft, presentation=presentation, excerpts=excerpts
        )
        per_frame = {name: scorer.per_frame(name) for name in videos}
        methods = {
            name: {**(scorer.pooled(name) or {}), **scorer.by_group(name), "per_frame": per_frame[name]}
            for name in videos
        }
        first = true_video.clip.span.start
        metrics = {
            "frames": [first, first + found.count],
            "size": list(lineup.size),
            "missing": [list(gap) for gap in found.missing],
            "methods": methods,
            "settings": {
                "truth": _describe(truth),
                "results": {name: _describe(source) for name, source in sources.items()},
                "observation": None if observation is None else _describe(observation),
                "lpips": bool(lpips),
                "title": lineup.title,
                "fps": float(lineup.fps),
                "value_range": None if value_range is None else list(parse_value_range(value_range) or ()),
                **presentation.settings(excerpts),
            },
        }
        result = ComparisonResults(metrics, score_table(methods, lineup.labels))
        if draft is not None:
            result.write(draft)
            write_frame_scores(per_frame, lineup, found.missing, draft)
    result.preview = presentation.preview(folder)
    return result
