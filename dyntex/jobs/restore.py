"""`restore`, which turns a small, noisy video of a known scene into a full-size one.

This is the receiver's end of a camera's link. The module checks the arguments, and connects the parts in `receiver/`.
It uses these terms. A `Scene` is all that a trained model holds, and a `Pipeline` restores one frame at a time with it.
A gap is a run of frames without an observation, whose pictures are invented. Filler is the flat or frozen frames that
a recorder writes while its camera is out. A still is a full-size snapshot of the scene. An `Intake` is the bytes of a
pipe, and a `Target` is an output path that has been checked. The record lists the invented frames, and writes the log.
"""

import os
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, cast

from .._support.devices import DeviceLike
from .._support.errors import DyntexError, one_of, real_number
from .._support.files import PathLike
from .._support.names import (
    DEFAULT_CATCH_UP,
    DEFAULT_CRF,
    DEFAULT_FILLER_LIMIT,
    INPUT_FORMATS,
    LIVE_FILTERS,
    PIXEL_FORMATS,
)
from .._support.ranges import RangeLike, RangesLike, check_fps, parse_range, parse_ranges
from .._support.settings import guard_settings_no_grad
from .._support.signals import defer_signals
from ..filters.named import check_filter_name
from ..model.scene import Scene
from ..model.texture_model import ModelLike, model_file, open_scene
from ..restoration.pipeline import Pipeline
from ..restoration.settings import Settings
from ..video.reading.depth import RangeRule, ValueRangeLike, parse_value_range
from ..video.reading.folders import files_of
from ..video.reading.intake import Intake
from ..video.reading.series import ClipLike, paths_in
from ..video.writing import encode
from ..video.writing.output import Target, check_target
from .receiver.file_source import FileSource
from .receiver.flat import grey_level_rule, unflatten_observations
from .receiver.log import check_log
from .receiver.pipe_source import PipeSource
from .receiver.received import ReadOptions
from .receiver.record import keep_record
from .receiver.restoring import Source, prepare_frames, restore_frames, trim_closing_gap
from .receiver.writing import RestoredWriter, sound_to_carry
from .stills import StillWatcher
from .streams import describe_stored, is_readable_stream, is_writable_stream

_MAX_SECONDS = 1e9  # A duration of up to thirty years is accepted. A far longer one would overflow a date.


@dataclass(frozen=True)
class Restored:
    """The summary that `restore` returns. Frames are numbered as in the output, and ranges are half-open.

    Attributes:
        frames: The number of frames that were written.
        gaps: The invented frames, as ranges (start, stop).
        noise: The sensor noise in grey levels: the caller's value, or the last estimate.
        filler: The part of `gaps` in which a recorder had written flat or frozen frames.
        dropped: The number of frames that came too late to be shown in real time.
        fit: The share of the picture, from 0 to 1, that the model and the last still explained at the end.
    """

    frames: int
    gaps: list[tuple[int, int]]
    noise: float
    filler: list[tuple[int, int]] = field(default_factory=list)
    dropped: int = 0
    fit: float = 1.0


@guard_settings_no_grad
def restore(
    source: ClipLike | IO[bytes],
    model: ModelLike,
    output: PathLike | IO[bytes],
    *,
    filter: str = "natural",
    noise: float | None = None,
    missing: RangesLike = None,
    catch_up: int = DEFAULT_CATCH_UP,
    crf: int = DEFAULT_CRF,
    pixel_format: str = "gray",
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    realism: float | None = None,
    realtime: bool = False,
    input_format: str | None = None,
    fps: float | Fraction | None = None,
    keep_filler: bool = False,
    still: PathLike | None = None,
    frames: RangeLike = None,
    filler_limit: float = DEFAULT_FILLER_LIMIT,
    mark_gaps: bool = False,
    log: PathLike | None = None,
    segment: float | None = None,
    value_range: ValueRangeLike = None,
) -> Restored:
    """Restore a low-resolution video of the model's scene to full size, with the same length, rate and sound.

    Frames that the source lacks are invented, and are listed in the result, in the output's tags and in the log.
    Detail that is finer than the source comes from training or from the still, and is no evidence. `Restorer` does the
    same for one frame at a time.

    Ctrl-C or another stopping signal first finishes the file with the frames so far, and then reaches the caller.

    Args:
        source: A video file, a folder of a recorder's segments or of images, a TIFF stack, a `.npy` file, an array, a
            tensor, or a binary stream. The frames may be grey or RGB, and of any size up to the model's. An array is
            (frames, rows, columns), with the channels first or last if it has any, or flat as `model.observe` gives
            it. NaN marks lost values. A stream holds a container or raw frames, of which an all-zero one is missing.
        model: A `TextureModel`, or the path of its file.
        output: A video file, a `.npy` file for uint8 (frames, height, width, 3), a folder for PNGs if the name ends in
            a slash, or a binary stream, which gets raw rgb24 and is flushed after each frame. A file that is made
            from a stream is a recording: it is written in place, and plays wherever it stops.
        filter: "natural" adds detail, and keeps the texture moving in a gap. "kalman" has the minimum mean squared
            error. The perceptual filters of Freirich et al. (2023), such as "pkf" and "tic", show only what the model's
            factors span. Those with a horizon ("pkf-terminal", "optimal", "optimal-terminal") cannot read a stream.
        noise: The standard deviation of the sensor noise, in grey levels. By default it is estimated.
        missing: Frames to treat as lost, such as "30:60,90:95", counted from the first frame that is used.
        catch_up: The number of frames over which "natural" returns to the source after a gap.
        crf: The encoder's constant rate factor, from 0 to 51. A lower one gives a better and larger file.
        pixel_format: The layout of a stream's raw frames: "gray", "gray16le" or "rgb24". They are 16 times smaller
            than the model's frames.
        seed: The seed of the sampled detail and motion.
        device: Where to compute. By default that is the model's device, or the best one if `model` is a path.
        force: Whether to replace an existing output.
        realism: How much detail "natural" adds, from 0 (the minimum error) to 1 (as much as the scene has). The
            default is 0.65.
        realtime: Whether to keep the frame rate by the wall clock, inventing frames while a stream stalls.
        input_format: A stream's format: "raw", "matroska", "mpegts", "nut", "h264", "hevc" or "mjpeg". By default it
            is detected.
        fps: The frame rate. By default it is the source's, or the model's if the source states none.
        keep_filler: Whether to show a recorder's flat or frozen frames as they are, and never take them for a gap.
        still: An image file with a full-size snapshot of the scene as it is now. It is read again when it changes.
        frames: The source's frames to use, as "A:B" or (A, B), from A up to but not including B.
        filler_limit: For how many seconds flat or frozen frames are taken for a gap, before they are shown.
        mark_gaps: Whether to caption each invented frame with the seconds since the last real one.
        log: A file for the gaps, warnings and other events, in JSON Lines. It is appended to, even with `force`.
        segment: The length in seconds of the files into which a recording is cut. They are named by their UTC time.
        value_range: The stored values of black and white, as "LOW:HIGH" or a pair, for a source and a still of more
            than 8 bits. By default they are the model's, or are found from the frames.

    Returns:
        A summary with these attributes. `frames` is the number of frames written. `gaps` lists the invented frames as
        half-open ranges (start, stop), and `filler` those of them that a recorder had filled. `noise` is the noise in
        grey levels, `dropped` counts the frames that came too late in real time, and `fit` is the share of the picture
        that the model explained at the end.

    Example:
        >>> dyntex.degrade("clip.mp4", "scene.safetensors", "low.mkv", frames="300:320", missing="5:10")
        20
        >>> done = dyntex.restore("low.mkv", "scene.safetensors", "restored.mp4")
        >>> done.frames, done.gaps
        (20, [(5, 10)])

        Arrays go in and come out without a codec. A frame of NaN is a gap.

        >>> model = dyntex.TextureModel.load("scene.safetensors")
        >>> y = model.observe(model.read("clip.mp4", frames="300:310"), noise=2)
        >>> y[4:6] = np.nan
        >>> dyntex.restore(y, model, "restored.npy").gaps, np.load("restored.npy").shape
        ([(4, 6)], (10, 64, 96, 3))
    """
    settings = Settings(filter, noise, catch_up, seed, realism)
    encode.check_crf(crf)
    options = ReadOptions(
        frames=parse_range(frames),
        missing=parse_ranges(missing),
        filler_seconds=real_number("filler_limit", filler_limit, 0, _MAX_SECONDS) * (not keep_filler),
        fps=None if fps is None else check_fps(fps),
        pixel_format=one_of("pixel_format", pixel_format, PIXEL_FORMATS),
        input_format=None if input_format is None else one_of("input_format", input_format, INPUT_FORMATS),
        range_rule=RangeRule(given=parse_value_range(value_range)),
        realtime=realtime,
        recording=not is_writable_stream(output),
    )
    _check_combination(source, settings, options, segment)
    inputs = [*files_of(*paths_in(source)), model_file(model), still]
    # Segments get new names, so a file that has the output's own name is not in their way.
    may_exist = force or segment is not None
    target = output if is_writable_stream(output) else check_target(cast(PathLike, output), may_exist, inputs)
    log_path = _check_log(log, target, force, inputs)

    with ExitStack() as stack:
        record = stack.enter_context(keep_record(log_path))
        intake = Intake(source) if is_readable_stream(source) else None
        if intake is not None and options.recording:
            stack.enter_context(defer_signals(intake.stop))
        scene = open_scene(model, device)
        options = replace(options, range_rule=replace(options.range_rule, model=scene.value_range))
        opened, pipeline = _open_source(intake or source, scene, settings, options, stack)
        name = next(map(os.fsdecode, paths_in(source)), None)
        record.start(opened.fps, live=intake is not None, source=name, first_frame=options.frames[0], filter=filter)
        watcher = None
        if still is not None:
            log_still = partial(record.log, "still", file=os.fsdecode(still))
            watcher = stack.enter_context(
                closing(StillWatcher(still, scene, pipeline, log_still, options.range_rule.given))
            )

        sound = sound_to_carry(opened, target)
        received = prepare_frames(opened, scene, pipeline, options.filler_seconds)
        restored = restore_frames(received, pipeline, watcher, isinstance(target, Target) and target.is_encoded)
        if isinstance(opened, PipeSource) and options.recording:
            restored = trim_closing_gap(restored, opened.fps)
        # The first frame is the last check of the arguments, so no file is made or changed until it is restored.
        if first := next(restored, None):
            record.open_log()
            writer = RestoredWriter(opened, scene.texture.size, record, pipeline, mark_gaps)
            writer.write(chain([first], restored), target, crf, sound, segment)
        if isinstance(opened, PipeSource):
            opened.check_end(record.frames)
    return Restored(record.frames, record.gaps, pipeline.noise, record.filler, opened.dropped, pipeline.fit)


def _open_source(
    source: Intake | ClipLike, scene: Scene, settings: Settings, options: ReadOptions, stack: ExitStack
) -> tuple[Source, Pipeline]:
    """Open a pipe or a stored source, and make a pipeline for its frame rate. `stack` closes the pipe."""
    texture = scene.texture
    if not isinstance(source, Intake):
        if (frames := unflatten_observations(source, texture.shape)) is not None:
            source, options = frames, replace(options, range_rule=grey_level_rule(frames, options.range_rule))
        stored = FileSource(source, texture.fps, options)
        return stored, scene.pipeline(settings, stored.fps)
    # A stream may take hours to start. The pipeline is made before that wait, at the likeliest rate, so that an
    # unsuitable model is refused at once and the first frame is not delayed.
    assumed_fps = options.fps or texture.fps
    pipeline = scene.pipeline(settings, assumed_fps)
    live = stack.enter_context(closing(PipeSource(source, texture.block_shape[::-1], texture.fps, options)))
    stack.callback(source.stop)
    return live, pipeline if live.fps == assumed_fps else scene.pipeline(settings, live.fps)


def _check_combination(source: object, settings: Settings, options: ReadOptions, segment: float | None) -> None:
    """Refuse the arguments that suit only a pipe, or only a file, when the source or the output is the other."""
    if is_readable_stream(source):
        check_filter_name(settings.filter, LIVE_FILTERS)
    elif options.realtime or options.input_format is not None or segment is not None:
        raise DyntexError(f"--realtime, --input-format and --segment are for a pipe (-), but {describe_stored(source)}")
    if segment is not None:
        real_number("segment", segment, 1, _MAX_SECONDS)
        if not options.recording:
            raise DyntexError("--segment cuts a recording into files, so the output must be a file name")


def _check_log(
    log: PathLike | None, target: Target | IO[bytes], force: bool, inputs: list[PathLike | None]
) -> Path | None:
    """Return the log's path, after checking that it can be appended to and is neither an input nor an output."""
    if log is None:
        return None
    if isinstance(target, Target):
        outputs = [target.path] if target.holds_sound else [target.path, target.tag_file]
        if Path(log).resolve() in [path.resolve() for path in outputs]:
            raise DyntexError(f"the log and the video cannot both be written to {log}")
    return check_log(log, force, inputs)
