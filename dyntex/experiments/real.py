"""The two video experiments on real frames that the model has not seen. The signal stops, or starts, half way."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.progress import bar
from .._support.ranges import runs
from ..filters.named import make_filter
from ..jobs.evaluate import skip_training_frames
from ..model.scene import Scene
from ..restoration.settings import Settings
from ..texture.camera import Camera
from ..texture.footage import checksums
from ..texture.quantiles import QuantileTable
from ..texture.render import rgb_frames
from ..video import colour
from ..video.reading.clip import Clip
from ..video.reading.series import Series
from ..video.writing import encode, label
from ..video.writing.panels import Panels
from . import plots
from .comparison import LABELS, write_filmstrip
from .measure import Metrics, write_metrics

FEWEST_FRAMES = 8
_AT_ONCE = 16  # frames


def result_files(filters: Sequence[str]) -> list[str]:
    videos = [f"{name}.mp4" for name in ("comparison", "truth", *filters, "natural")]
    return ["metrics.json", *videos, "filmstrip.png", "mse.png", "mse.pdf"]


def _frames(clip: Clip | Series, scene: Scene) -> Iterator[np.ndarray]:
    return (frame for batch in clip.batches(scene.texture.size, view=scene.view) for frame in batch)


def select_unseen(clip: Clip | Series, scene: Scene, most: int) -> None:
    """Select the longest stretch of frames that were not trained on, up to `most` of them."""
    skip_training_frames(clip, scene)
    trained_on = set(scene.checksums.tolist())
    best = stretch = range(clip.span.start, clip.span.start)
    for number, frame in enumerate(_frames(clip, scene), clip.span.start):
        stretch = range(number + 1 if checksums(frame[None])[0] in trained_on else stretch.start, number + 1)
        best = max(best, stretch, key=len)
        if len(best) == most:
            break
    if len(best) < FEWEST_FRAMES:
        raise DyntexError(
            f"{clip.name} has {len(best)} frames in a row that the model was not trained on, and the experiment needs "
            f"{FEWEST_FRAMES}; give a later clip, or hold frames out with `dyntex train --frames`"
        )
    clip.select((best.start, best.stop))


def _shown(
    scene: Scene,
    quantiles: QuantileTable | None,
    y: Tensor,
    observed: np.ndarray,
    names: Sequence[str],
    noise: float,
    seed: int,
) -> Iterator[dict[str, Tensor]]:
    """Each method's uint8 frame, step by step."""
    texture = scene.texture
    system = texture.system(noise)
    latents = {name: make_filter(name, system, len(y), observed).run(y.flatten(1), seed) for name in names}
    render = rgb_frames(texture, quantiles)
    pipeline = None if scene.learned is None else scene.pipeline(Settings(noise=noise, seed=seed))
    for start in range(0, len(y), _AT_ONCE):
        batches = {name: colour.to_bytes(render(path[start : start + _AT_ONCE])) for name, path in latents.items()}
        for step in range(start, min(start + _AT_ONCE, len(y))):
            frames = {name: batch[step - start] for name, batch in batches.items()}
            yield frames | ({"natural": pipeline.step(y[step] if observed[step] else None)} if pipeline else {})


def _mean_square(one: Tensor, other: Tensor) -> float:
    return float((one.float() - other).square_().mean())


def _scores(errors: list[float], changes: list[float], true_changes: list[float], observed: np.ndarray) -> Metrics:
    parts = {"observed": observed, "missing": ~observed}
    change = np.array(changes) / (np.mean(true_changes) + 1e-9)
    return {
        "pixel_mse": errors,
        "psnr": {key: float(10 * np.log10(255**2 / (np.mean(errors, where=at) + 1e-10))) for key, at in parts.items()},
        "motion": {key: float(np.sqrt(change[at[1:] & at[:-1]].mean())) for key, at in parts.items()},
    }


def run(
    name: str,
    scene: Scene,
    quantiles: QuantileTable | None,
    clip: Clip | Series,
    folder: Path,
    names: Sequence[str],
    noise: float,
    seed: int,
) -> Metrics:
    """On the clip's selected frames."""
    texture = scene.texture
    camera = Camera(noise, seed)
    y = torch.from_numpy(np.stack([camera.capture(frame) for frame in _frames(clip, scene)])).float()
    half = len(y) // 2
    observed = (np.arange(len(y)) < half) == (name == "prediction")
    keys = ["truth", *names, *["natural"] * (scene.learned is not None)]
    title = f"{name.capitalize()} on unseen frames of {clip.short_name}; errors are RMS grey levels"
    panels = Panels(["Observation", *(LABELS[key] for key in keys)], texture.size, title)
    stills = sorted({half // 2, half - 1, half, half + 1, (half + len(y)) // 2, len(y) - 1})
    strip: dict[str, list[Tensor]] = {key: [] for key in keys}
    errors: dict[str, list[float]] = {key: [] for key in keys}
    changes: dict[str, list[float]] = {key: [] for key in keys}
    last: dict[str, Tensor] = {}
    with ExitStack() as stack:
        sizes = dict.fromkeys(keys, texture.size) | {"comparison": panels.size}
        write = {
            key: stack.enter_context(encode.video(folder / f"{key}.mp4", encode.Encoding(size, clip.fps)))
            for key, size in sizes.items()
        }
        progress = stack.enter_context(bar(f"{name.capitalize()} on real frames", len(y)))
        shown = _shown(scene, quantiles, y, observed, names, noise, seed)
        for step, (truth, frames) in enumerate(zip(_frames(clip, scene), shown, strict=True)):
            frames = {"truth": torch.from_numpy(truth)} | {key: frame.cpu() for key, frame in frames.items()}
            canvas = panels.blank(1)
            panels.paste_observations(canvas, 0, [y[step] if observed[step] else None])
            for panel, (key, frame) in enumerate(frames.items(), 1):
                errors[key].append(_mean_square(frame, frames["truth"]))
                changes[key] += [_mean_square(frame, last[key])] if last else []
                strip[key] += [frame.clone()] if step in stills else []
                planes = colour.planes_of(frame[None])[0].numpy()
                write[key](planes)
                if key != "truth":
                    planes = label.on_planes(planes, texture.size, f"error {errors[key][-1] ** 0.5:.1f}")
                panels.paste(canvas, panel, torch.from_numpy(planes)[None])
            write["comparison"](canvas.numpy())
            last = frames
            progress.update()
    metrics = {
        "experiment": name,
        "clip": clip.short_name,
        "frames": [clip.span.start, clip.span.start + len(y)],
        "steps": len(y),
        "noise": noise,
        "seed": seed,
        "missing": [list(gap) for gap in runs(~observed)],
        "filters": {key: _scores(errors[key], changes[key], changes["truth"], observed) for key in keys[1:]},
    }
    write_metrics(metrics, folder)
    plots.pixel_mse(metrics, folder)
    write_filmstrip(
        {key: torch.stack(row) for key, row in strip.items()}, stills, observed, title, folder / "filmstrip.png"
    )
    return metrics
