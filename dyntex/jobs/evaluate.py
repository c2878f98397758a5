"""Degrading and restoring held-out frames, beside simple methods and at several settings of realism."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import DeviceLike
from .._support.errors import real_number, warn
from .._support.files import PathLike, atomic, check_output
from .._support.names import BLOCK, DEFAULT_CATCH_UP, DEFAULT_NOISE
from .._support.progress import bar
from .._support.ranges import Range, RangeLike, RangesLike, extend_runs, in_ranges, parse_ranges, resolve_missing
from .._support.settings import guard_settings_no_grad
from ..model.scene import Scene
from ..model.texture_model import ModelLike, model_file, open_scene
from ..restoration.pipeline import Pipeline
from ..restoration.settings import Settings
from ..scoring.scores import Analysed, Scores
from ..texture import resampling
from ..texture.camera import Camera
from ..texture.footage import checksums
from ..texture.grids import luma
from ..texture.texture import Texture
from ..video.colour import planes_of
from ..video.reading.clip import Clip
from ..video.reading.series import Series, open_clips
from ..video.writing import encode
from ..video.writing.panels import Panels
from .link_trial import LinkTrial
from .stills import read_still

_DIAL = (0.0, 0.25, 0.5, 0.75, 1.0)
_METHODS = ("dyntex", "freeze", "baseline", "bicubic", "still+enlarged")
_KINDS = ("observed", "missing")


class Captured(NamedTuple):
    truth: Tensor  # uint8 (height, width, 3)
    observation: Tensor | None  # on the CPU
    trained_on: bool


class Compared(NamedTuple):
    """One frame of a trial. All are RGB (height, width, 3) but the observation."""

    captured: Captured
    least_error: Tensor
    restored: Tensor
    seen: Tensor | None  # the observation as planes on the device
    dial: dict[float, Tensor]  # by realism; empty where the filter or the model has no dial


@dataclass(frozen=True)
class Trial:
    """Frames of a clip, through a camera and back."""

    scene: Scene
    clip: Clip | Series
    camera: Camera
    missing: list[Range]
    settings: Settings
    link: Callable[[], Iterator[Tensor | None]] | None = None  # gives the observations in place of the camera

    def _captured(self) -> Iterator[Captured]:
        device = self.scene.texture.device
        received = None if self.link is None else self.link()
        number = 0
        for batch in self.clip.batches(self.scene.texture.size, view=self.scene.view):
            known = np.isin(checksums(batch), self.scene.checksums.numpy())
            for frame, truth, trained_on in zip(batch, torch.from_numpy(batch).to(device), known, strict=True):
                y = torch.from_numpy(self.camera.capture(frame)).float() if received is None else next(received)
                yield Captured(truth, None if in_ranges(self.missing, number) else y, bool(trained_on))
                number += 1

    def frames(self, pipeline: Pipeline) -> Iterator[Compared]:
        """`pipeline` is one for the whole dial."""
        if pipeline.needs_horizon:  # decoding twice saves holding all frames
            pipeline.foresee(one.observation for one in self._captured())
        turns = sorted({*_DIAL, pipeline.realism}) if pipeline.has_dial else [0.0]
        for captured in self._captured():
            layers = pipeline.layers(captured.observation)
            dial = {realism: pipeline.finish(layers, realism) for realism in turns}
            yield Compared(
                captured, dial[0.0], dial[pipeline.realism], layers.observation, dial if len(dial) > 1 else {}
            )


class _SimpleMethods:
    """What restoration is compared with."""

    def __init__(self, texture: Texture, still: Tensor | None) -> None:
        self._pictures = {"baseline": texture.mean.permute(2, 0, 1)} | (
            {} if still is None else {"still+enlarged": still.to(texture.device).float()}
        )
        self._held = dict.fromkeys(("freeze", "bicubic"), texture.mean.round())
        self._texture = texture
        self._shape: tuple[int, ...] = ()

    def _suit(self, seen: Tensor) -> None:
        self._shape = channels, rows, columns = seen.shape
        small = resampling.downsample(torch.stack(list(self._pictures.values())), (rows, columns))
        self._observed = small if channels == 3 else luma(small, 1)[:, None]
        self._enlarge = resampling.bicubic((rows, columns), self._texture.shape, self._texture.device)

    def frames(self, seen: Tensor | None, restored: Tensor) -> dict[str, Tensor]:
        pictures = self._pictures
        if seen is not None:
            if seen.shape != self._shape:
                self._suit(seen)
            differences = zip(pictures, self._enlarge(seen - self._observed), strict=True)
            pictures = {name: (pictures[name] + difference).clamp(0, 255) for name, difference in differences}
            enlarged = self._enlarge(seen).clamp(0, 255).permute(1, 2, 0)
            self._held = {"freeze": restored, "bicubic": enlarged.expand_as(restored)}
        shown = {"dyntex": restored, **self._held, **{name: one.permute(1, 2, 0) for name, one in pictures.items()}}
        return {method: shown[method] for method in _METHODS if method in shown}


def plot_of(video: PathLike, name: str) -> Path:
    """Where `evaluate` draws the "dial" or the "link"."""
    return Path(video).with_name(f"{Path(video).stem}-{name}.png")


def skip_training_frames(clip: Clip | Series, scene: Scene) -> None:
    """Keep what follows them, if this is the clip that the model came from."""
    end = scene.report.first_frame + len(scene.checksums)
    if clip.short_name == scene.report.source and end + 2 < len(clip.span):
        clip.select((end, None))


@guard_settings_no_grad
def evaluate(
    clip: PathLike,
    model: ModelLike,
    *,
    frames: RangeLike = None,
    noise: float = DEFAULT_NOISE,
    missing: RangesLike = None,
    filter: str = "natural",
    catch_up: int = DEFAULT_CATCH_UP,
    video: PathLike | None = None,
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    realism: float | None = None,
    scale: int = BLOCK,
    colour: bool = False,
    still: PathLike | None = None,
    bitrate: float | None = None,
) -> dict[str, Any]:
    """Scores as `["methods"][METHOD]["observed" or "missing"]`: `psnr`, `ssim`, `motion`, `detail` and `flicker`.

    "freeze" is dyntex holding its last frame through gaps; "baseline" is the mean frame plus the bicubic
    enlargement of the observation's difference from the mean frame's; "bicubic" enlarges the observation.
    In gaps, the baseline shows the mean frame and bicubic holds its last. `["dial"]` scores the observed frames at
    several settings of realism. `video` shows the methods side by side, and the dial is plotted beside it.
    A `still` is shown to dyntex first, and "still+enlarged" is the baseline with it in place of the mean frame.

    With a `bitrate` in kbit/s, the clip crosses the link of `degrade(scale="auto")` in place of the camera that
    `noise`, `scale` and `colour` describe. `["link"]` then compares it with ordinary codecs.
    """
    camera = Camera(noise, seed, scale, colour)
    bitrate = None if bitrate is None else real_number("bitrate", bitrate, 2, 5e5)
    settings = Settings(filter, None if bitrate else camera.noise, catch_up, seed, realism)
    gaps = parse_ranges(missing)
    inputs = [clip, model_file(model), still]
    target = None if video is None else encode.check_video_output(video, force, inputs)
    source = open_clips(clip, frames)
    scene = open_scene(model, device)
    texture = scene.texture
    if frames is None:
        skip_training_frames(source, scene)
    pipeline = scene.pipeline(settings, whole_dial=True)
    snapshot = None if still is None else read_still(still, scene)
    if snapshot is not None:
        pipeline.see(snapshot)
    link = LinkTrial(scene, source, settings, snapshot)
    received = None if bitrate is None else partial(link.received, link.sent(bitrate))
    trial = Trial(scene, source, camera, resolve_missing(gaps, source.span, source.name), settings, received)
    plot = None
    if target is not None and filter == "natural" and scene.format_version > 1:
        plot = check_output(plot_of(target, "dial"), force, inputs)
    link_plot = check_output(plot_of(target, "link"), force, inputs) if target and bitrate else None

    simple = _SimpleMethods(texture, snapshot)
    scores = defaultdict[str, Scores](Scores)
    dial: dict[float, Scores] = {}
    lost: list[tuple[int, int]] = []
    trained_on = 0
    stream = f"{bitrate:g} kbit/s" if bitrate else f"noise {camera.noise:g}"
    title = f"{source.short_name}, {stream}" + " (synthetic clip)" * scene.report.synthetic
    labels = ["Truth", "Observation", f"dyntex ({filter})", "Freeze in gaps", "Baseline", "Enlarged"]
    panels = Panels(labels, texture.size, title)
    with ExitStack() as stack:
        write = target and stack.enter_context(encode.video(target, encode.Encoding(panels.size, source.fps)))
        progress = stack.enter_context(bar("Restoring and scoring", len(source.span)))
        for number, compared in enumerate(trial.frames(pipeline)):
            observation = compared.captured.observation
            truth = Analysed.of(compared.captured.truth)
            trained_on += compared.captured.trained_on
            shown = simple.frames(compared.seen, compared.restored)
            for method, frame in shown.items():
                scores[method].add("missing" if observation is None else "observed", frame, truth)
            for turn, frame in compared.dial.items():
                dial.setdefault(turn, Scores(with_ssim=False)).add(_KINDS[observation is None], frame, truth)
            if observation is None:
                extend_runs(lost, number)
            if write:
                canvas = panels.blank(1)
                panels.paste_observations(canvas, 1, [observation])
                pictures = [truth.rgb, *(shown[method].float() for method in _METHODS[:-1])]
                for panel, planes in zip((0, *range(2, len(labels))), planes_of(torch.stack(pictures)), strict=True):
                    panels.paste(canvas, panel, planes[None])
                write(canvas.numpy())
            progress.update()
    if trained_on:
        warn(
            f"{trained_on} of these {len(source.span)} frames were trained on, so the scores are too good; "
            "hold frames out with --frames, in train and here"
        )
    result: dict[str, Any] = {
        "frames": [source.span.start, source.span.stop],
        "noise": 0.0 if bitrate else camera.noise,
        "missing": [list(gap) for gap in lost],
        "filter": filter,
        "realism": pipeline.realism,
        "scale": "auto" if bitrate else camera.scale,
        "colour": bool(bitrate) or camera.colour,
        "fit": pipeline.fit,
        "frames_trained_on": trained_on,
        "methods": {method: {kind: one.result(kind) for kind in _KINDS} for method, one in scores.items()},
        "dial": dial_points(dial),
    }
    if bitrate:
        result["link"] = link.compare(bitrate)
    if plot is not None and result["dial"]:
        from .plots import draw_dial  # matplotlib takes a second to import

        with atomic(plot) as file:
            draw_dial(result["dial"], pipeline.realism, title, file)
    if link_plot is not None:
        from .plots import draw_link

        with atomic(link_plot) as file:
            draw_link(result["link"], source.short_name, file)
    return result


def dial_points(dial: dict[float, Scores]) -> list[dict[str, Any]]:
    """The observed frames' scores at each realism, if those frames move."""
    results = {realism: scores.result("observed") for realism, scores in dial.items()}
    return [{"realism": realism, **result} for realism, result in results.items() if result and result["detail"]]
