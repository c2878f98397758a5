"""The paper's two video experiments. The ground truth is sampled from the model."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import DeviceLike, require_memory
from .._support.errors import DyntexError, check_seed, one_of, real_number, whole_number
from .._support.files import PathLike, atomic_folder
from .._support.names import DEFAULT_NOISE, RENDERINGS, VIDEO_BATCH, VIDEO_FILTERS
from .._support.progress import bar
from .._support.ranges import runs
from .._support.settings import guard_settings_no_grad
from ..filters.named import make_filter
from ..model.scene import Scene
from ..model.texture_model import ModelLike, model_file, open_scene
from ..texture.quantiles import QuantileTable
from ..texture.render import rgb_frames
from ..texture.texture import Texture
from ..video.colour import to_bytes
from ..video.reading.folders import files_of
from ..video.reading.series import open_clips
from . import plots, real
from .comparison import write_filmstrip, write_videos
from .measure import Metrics, check_folder, describe, filter_names, measure, write_metrics


class Setting(NamedTuple):
    steps: int
    observed: slice
    stills: tuple[int, ...]  # the filmstrip's frames


SETTINGS = {
    "prediction": Setting(256, slice(0, 128), (64, 127, 136, 160, 200, 255)),
    "generation": Setting(1024, slice(513, None), (510, 511, 512, 513, 514, 640)),
}


def result_files(filters: Sequence[str]) -> list[str]:
    figures = ["filmstrip.png", "mse.png", "mse.pdf", "wasserstein.png", "wasserstein.pdf"]
    return ["metrics.json", *(f"{name}.mp4" for name in ("comparison", "truth", *filters)), *figures]


def _pixel_metric(texture: Texture) -> Tensor:
    """W'W per value: x' metric x is the mean square of the picture W x."""
    tiles = (tile.float() for tile in texture.loadings.dense.flatten(0, 2).split(8192))
    return torch.stack([tile.T @ tile for tile in tiles]).sum(0) / texture.mean.numel()


def _change(states: Tensor, metric: Tensor) -> np.ndarray:
    """Mean square change of the picture from each frame to the next, over the batch."""
    steps = states.diff(dim=1).float()
    return (steps @ metric * steps).sum(2).mean(0).clamp_min(0).cpu().double().numpy()


def _motion(change: np.ndarray, true_change: np.ndarray, observed: np.ndarray) -> Metrics:
    """RMS frame-to-frame change relative to the truth's: with signal, without, and as the signal starts or stops."""
    before = observed[:-1]
    after = observed[1:]
    parts = {"observed": before & after, "missing": ~before & ~after, "switch": before != after}
    return {name: float(np.sqrt(change[part].mean() / true_change.mean())) for name, part in parts.items()}


@guard_settings_no_grad
def video_experiment(
    name: str,
    model: ModelLike,
    output: PathLike,
    *,
    filters: str | Sequence[str] = VIDEO_FILTERS,
    noise: float = DEFAULT_NOISE,
    batch: int = VIDEO_BATCH,
    seed: int = 0,
    device: DeviceLike | None = None,
    force: bool = False,
    render: str = "natural",
    clip: PathLike | None = None,
) -> Metrics:
    """Run "prediction" or "generation". Statistics are over `batch` trajectories; the videos show the first.

    `render` is "natural" or "linear", and changes only the pictures. With a `clip`, the truth is that clip's frames,
    as far as they were not trained on, and errors are measured in pixels.
    """
    if name not in SETTINGS:
        raise DyntexError(f"name must be one of {', '.join(SETTINGS)}, got {name!r}")
    names = filter_names(filters)
    batch = whole_number("batch", batch)
    seed = check_seed(seed)
    noise = real_number("noise", noise, 0.01, 255)
    one_of("render", render, RENDERINGS)
    files = result_files(names) if clip is None else real.result_files(names)
    folder = check_folder(output, files, force, [model_file(model), *files_of(clip)])
    source = None if clip is None else open_clips(clip, None)
    scene = open_scene(model, device)
    quantiles = scene.quantiles_for(render)
    with atomic_folder(folder) as scratch:
        if source is None:
            return run(name, scene, quantiles, scratch, names, noise, batch, seed)
        real.select_unseen(source, scene, SETTINGS[name].steps)
        return real.run(name, scene, quantiles, source, scratch, names, noise, seed)


def run(
    name: str,
    scene: Scene,
    quantiles: QuantileTable | None,
    folder: Path,
    names: Sequence[str],
    noise: float,
    batch: int,
    seed: int,
) -> Metrics:
    steps, seen, stills = SETTINGS[name]
    texture = scene.texture
    system = texture.system(noise)
    observed = np.zeros(steps, bool)
    observed[seen] = True
    needed = 8 * batch * steps * (system.observation_size + 5 * texture.factors) + 2 * texture.loadings.dense.numel()
    require_memory(needed, f"a batch of {batch}", "lower --batch", texture.device)
    with bar(f"{name.capitalize()}: filtering", len(names), "filter") as progress:
        truth, y = system.sample(steps, batch, seed)
        metrics = describe(name, system, truth, seed)
        metrics |= {
            "noise": noise,
            "missing": [list(gap) for gap in runs(~observed)],
            "synthetic": scene.report.synthetic,
        }
        metric = _pixel_metric(texture)
        true_change = _change(truth, metric)
        shown = {"truth": truth[0].clone()}
        for filter_name in names:
            chosen = make_filter(filter_name, system, steps, observed)
            states = chosen.run(y, seed)
            motion = _motion(_change(states, metric), true_change, observed)
            metrics["filters"][filter_name] = measure(chosen, states, truth) | {"motion": motion}
            shown[filter_name] = states[0].clone()
            del chosen, states
            progress.update()
    grey = y[0].reshape(steps, *texture.block_shape).clone()
    del truth, y
    write_metrics(metrics, folder)
    plots.mse(metrics, folder)
    plots.exact_distance(metrics, folder)
    source = "the synthetic lake" if scene.report.synthetic else scene.report.source
    title = f"{name.capitalize()}: truth sampled from a model of {source}"
    frames = rgb_frames(texture, quantiles)
    strip = {key: to_bytes(frames(path[list(stills)])) for key, path in shown.items()}
    del frames
    write_filmstrip(strip, stills, observed, title, folder / "filmstrip.png")
    write_videos(texture, quantiles, shown, grey, observed, metrics, title, folder)
    return metrics
