"""Degrading and restoring held-out frames, beside simple methods."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from .._support.devices import DeviceLike
from .._support.errors import warn
from .._support.files import PathLike, check_output
from .._support.names import DEFAULT_CATCH_UP, DEFAULT_NOISE
from .._support.progress import bar
from .._support.ranges import RangeLike, RangesLike, parse_ranges, runs
from ..video import encode
from ..video.clip import Clip
from ..video.panels import Panels, planes_of
from .camera import BLOCK, Camera, enlarge
from .lowres import missing_mask
from .model import ModelLike, TextureModel, model_file, open_model
from .restoration import restored_pictures
from .scores import Scores, rms
from .survey import checksums

METHODS = ("dyntex", "freeze", "baseline", "bicubic")


def _default_frames(clip: Clip, model: TextureModel) -> RangeLike:
    """What follows the training frames, if this is the clip that the model came from."""
    end = model._report.first_frame + len(model._checksums)
    return (end, None) if clip.short_name == model._report.source and end + 2 < len(clip.span) else None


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
) -> dict[str, Any]:
    """Scores as `["methods"][METHOD]["observed" or "missing"]`, each with `psnr`, `ssim` and `motion`.

    "freeze" is dyntex holding its last frame through gaps; "baseline" is the mean frame plus the bicubic
    enlargement of the observation's difference from the mean frame's; "bicubic" enlarges the observation.
    In gaps, the baseline shows the mean frame and bicubic holds its last. `video` is a side-by-side MP4.
    """
    camera, gaps = Camera(noise, seed), parse_ranges(missing)
    target = None if video is None else check_output(video, force, [clip, model_file(model)])
    source, texture = Clip(clip, frames), open_model(model, device)
    if frames is None and (unseen := _default_frames(source, texture)):
        source = Clip(clip, unseen)
    missing_mask(gaps, source.span, source.name)
    size, captured, trained_on = (texture.width, texture.height), [], 0
    with bar("Degrading", len(source.span)) as progress:
        for batch in source.batches(size):
            captured.append(camera.capture(torch.from_numpy(batch)))
            trained_on += int(np.isin(checksums(batch), texture._checksums.numpy()).sum())
            progress.update(len(batch))
    y, lost = torch.cat(captured).to(texture.device), missing_mask(gaps, source.span, source.name)
    if trained_on:
        warn(
            f"{trained_on} of these {len(y)} frames were trained on, so the scores are too good; "
            "hold frames out with --frames, in train and here"
        )
    observations = (None if gone else frame for frame, gone in zip(y, lost, strict=True))
    restorer, pictures = restored_pictures(texture, observations, filter, camera.noise, catch_up, seed)
    scores = {method: Scores() for method in METHODS}
    shown, last = dict.fromkeys(METHODS, texture.mean.round()), None
    title = f"{source.short_name}, noise {camera.noise:g}" + " (synthetic clip)" * texture._report.synthetic
    panels = Panels(
        ["Truth", "Observation", f"dyntex ({filter})", "Freeze in gaps", "Baseline", "Bicubic"], size, title
    )
    with ExitStack() as stack:
        write = target and stack.enter_context(encode.h264(target, panels.size, source.fps))
        progress = stack.enter_context(bar("Restoring and scoring", len(y)))
        originals = (frame for batch in source.batches(size) for frame in batch)
        for k, (original, picture) in enumerate(zip(originals, pictures, strict=True)):
            truth = torch.from_numpy(original).to(texture.device).float()
            shown["dyntex"], shown["baseline"] = restorer._pictures.rgb(picture).float(), texture.mean
            if not lost[k]:
                plain, centred = enlarge(torch.stack([y[k], y[k] - texture._mean_observation])[None], BLOCK)[
                    0, ..., None
                ]
                shown["freeze"], shown["bicubic"] = shown["dyntex"], plain.clamp(0, 255).expand_as(truth)
                shown["baseline"] = (texture.mean + centred).clamp(0, 255)
            true_step, last = 0.0 if last is None else rms(truth, last), truth
            for method in METHODS:
                scores[method].add("missing" if lost[k] else "observed", shown[method], truth, true_step)
            if write:
                canvas = panels.blank(1)
                panels.paste_grey(canvas, 1, y[k][None], [not lost[k]])
                for panel, frame in [(0, truth), *enumerate(shown.values(), 2)]:
                    panels.paste(canvas, panel, planes_of(frame[None]))
                write(canvas.numpy())
            progress.update()
    return {
        "frames": [source.span.start, source.span.stop],
        "noise": camera.noise,
        "missing": [list(gap) for gap in runs(lost)],
        "filter": filter,
        "frames_trained_on": trained_on,
        "methods": {m: {kind: scores[m].result(kind) for kind in ("observed", "missing")} for m in METHODS},
    }
