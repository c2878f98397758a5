"""A video experiment as in the paper: the truth is sampled from the model, and errors are measured on the latents.

The statistics are taken over a batch of trajectories. The videos and the filmstrip show the first of them.

A frame of the model is mean + W x, where W is its loadings and x is the latents, the state that the filters estimate.
Planes are the video encoder's YUV 4:2:0 format.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._support.cores import half_the_cores
from .._support.devices import require_memory
from .._support.ranges import runs
from ..scoring.batches import ComparedBatch, Lineup, PlanarFrames, RgbFrames, VideoFrames
from ..scoring.lpips import required_network
from ..scoring.mosaic import panel_size
from ..scoring.results import ComparisonResults
from ..scoring.scores import Scorer
from ..scoring.side_by_side import SCORE_FILES, Presentation, figure_files, lay_side_by_side, write_frame_scores
from ..texture.render import BATCH, renderer_for, rgb_frames
from ..texture.texture import Texture
from ..video.colour import to_bytes
from . import plots
from .measure import Metrics, SampledBatch, latent_table
from .tradeoff import tradeoff
from .video_setup import VideoSetup

_FLOAT64_BYTES = 8
_FLOAT16_BYTES = 2
# About this many arrays of states are alive at once: the truth, a filter's output, and the temporaries of its measures.
_STATE_ARRAYS = 5
_LOADINGS_AT_ONCE = 8192  # This many rows of the loadings are widened to float32 at a time, which bounds the memory.


def result_files(names: Sequence[str], presentation: Presentation, lpips: bool = False) -> list[str]:
    """List the files that `run` writes for these filters, apart from the arrays."""
    return [*presentation.files(names), *figure_files("mse", "wasserstein", "tradeoff"), *SCORE_FILES * lpips]


def _pixel_metric(texture: Texture) -> Tensor:
    """Return M = W'W / (number of values in a frame), so that x' M x is the mean square of the picture W x."""
    parts = (rows.float() for rows in texture.loadings.dense.flatten(0, 2).split(_LOADINGS_AT_ONCE))
    return torch.stack([rows.T @ rows for rows in parts]).sum(0) / texture.mean.numel()


def _mean_square_change(states: Tensor, metric: Tensor) -> np.ndarray:
    """Return the mean square change of the linearly rendered picture from each step to the next, over the batch."""
    changes = states.diff(dim=1).float().to(metric.device)
    return (changes @ metric * changes).sum(2).mean(0).clamp_min(0).cpu().double().numpy()


def _motion(change: np.ndarray, true_change: np.ndarray, observed: np.ndarray) -> Metrics:
    """Return the RMS change over the truth's: with a signal, without one, and as it starts or stops.

    A value is None if the experiment has no such steps.
    """
    before, after = observed[:-1], observed[1:]
    parts = {"observed": before & after, "missing": ~before & ~after, "switch": before != after}
    true_mean = true_change.mean()
    return {
        name: float(np.sqrt(change[part].mean() / true_mean)) if part.any() and true_mean else None
        for name, part in parts.items()
    }


def _renderer(setup: VideoSetup) -> Callable[[Tensor], VideoFrames]:
    """Return the function that renders latents (frames, n): as RGB to be scored or kept whole, or else as planes."""
    texture = setup.scene.texture
    quantiles = setup.scene.quantiles_for(setup.render)
    if setup.lpips or setup.presentation.video_format != "mp4":
        render_rgb = rgb_frames(texture, quantiles)
        return lambda latents: RgbFrames(to_bytes(render_rgb(latents)))
    renderer = renderer_for(texture, quantiles)
    return lambda latents: PlanarFrames(renderer.frames(latents), texture.size)


def _batches(
    setup: VideoSetup, truth: Tensor, latents: Mapping[str, Tensor], y: Tensor, observed: np.ndarray
) -> Iterator[ComparedBatch]:
    """Render one trajectory of the truth and of each filter."""
    render = _renderer(setup)
    for start in range(0, len(observed), BATCH):
        span = slice(start, start + BATCH)
        seen = observed[span].tolist()
        results = {name: render(path[span]) for name, path in latents.items()}
        yield ComparedBatch(render(truth[span]), results, seen, setup.pictures(y[span], seen))


def run(setup: VideoSetup, steps: int, batch: int, folder: Path | None) -> ComparisonResults:
    """Run the experiment, and write its results into `folder` if there is one."""
    scene = setup.scene
    texture = scene.texture
    observed = setup.observed(steps, generation_starts=min(steps // 2 + 1, steps - 1))  # The paper's starts at 513.
    source = "the synthetic lake" if scene.report.synthetic else scene.report.source
    title = f"{setup.name.capitalize()}: truth sampled from a model of {source}"
    labels = {contender.name: contender.label for contender in setup.contenders}
    lineup = Lineup(title, labels, texture.size, steps, texture.fps)
    excerpts = setup.presentation.excerpts(lineup, runs(~observed))
    scorer = Scorer(required_network(True, texture.size)) if setup.lpips else None
    # A filter of the user's gets a copy of the observations.
    copies = 1 if all(contender.is_built_in for contender in setup.contenders) else 2
    needed = _FLOAT64_BYTES * batch * steps * (copies * setup.camera.size + _STATE_ARRAYS * texture.factors)
    needed += _FLOAT16_BYTES * texture.mean.numel() * texture.factors
    require_memory(needed, f"a batch of {batch}", "lower --batch or --steps", texture.device)

    sampled = SampledBatch(scene.system(setup.noise, setup.camera), observed, batch, setup.seed)
    metrics = {"experiment": setup.name, **sampled.metrics, "noise": setup.noise, "synthetic": scene.report.synthetic}
    metrics |= setup.record(
        steps=steps, missing=metrics["missing"], batch=batch, clip=None, **setup.presentation.settings(excerpts)
    )
    metric = _pixel_metric(texture)
    true_change = _mean_square_change(sampled.truth, metric)
    first_trajectories = {}
    activity = f"{setup.name.capitalize()}: filtering"
    for name, states in sampled.run_filters(setup.contenders, activity, folder if setup.save_arrays else None):
        metrics["filters"][name]["motion"] = _motion(_mean_square_change(states, metric), true_change, observed)
        first_trajectories[name] = states[0].clone()
        del states
    if folder is not None:
        metrics["tradeoff"] = tradeoff(sampled, setup.contenders)
    batches = _batches(setup, sampled.truth[0].clone(), first_trajectories, sampled.y[0].clone(), observed)
    del sampled  # The batch's memory is freed for rendering.

    if folder is not None or scorer is not None:
        has_video = folder is not None and setup.presentation.video
        with half_the_cores():  # The other half is for the encoders.
            found = lay_side_by_side(
                batches,
                lineup,
                f"{setup.name.capitalize()}: rendering",
                scorer=scorer,
                folder=folder,
                presentation=setup.presentation,
                excerpts=excerpts,
                chart=plots.error_chart(metrics, panel_size(texture.size)) if has_video else None,
            )
    if scorer is not None:
        per_frame = {name: scorer.per_frame(name) for name in labels}
        for name, measures in metrics["filters"].items():
            measures["scores"] = {**(scorer.pooled(name) or {}), **scorer.by_group(name), "per_frame": per_frame[name]}
        if folder is not None:
            write_frame_scores(per_frame, lineup, found.missing, folder)
    result = ComparisonResults(metrics, latent_table(metrics))
    if folder is not None:
        result.write(folder)
        plots.mse(metrics, folder)
        plots.distance(metrics, folder)
        plots.tradeoff(metrics, folder)
    return result
