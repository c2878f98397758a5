"""A video experiment on real frames that the model was not trained on. Errors are measured on the rendered pixels.

The filters run on the calibrated system, whose observation noise includes what the factors miss of an unseen frame.
Without that, a filter takes all it sees for the work of the factors, and can do worse than the mean frame. dyntex's
restoration runs beside them, where the model and the observation allow it.

A `Scene` is all that a model file holds. Its model is frame = mean + W x + noise, where x holds the values of the
factors, the *latents*. The filters estimate x, and *rendering* turns x into a frame. *Restoration* is dyntex's full
pipeline from observations to frames, whose default method is named "natural". "The paper" is Freirich, Michaeli and
Meir, "Perceptual Kalman Filters" (2023). In its "prediction" experiment the observations stop half way, and in
"generation" they start half way.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._support.errors import DyntexError
from .._support.ranges import runs
from ..jobs.trial import Restoration, frame_rate, true_batches
from ..model.scene import Scene
from ..restoration.settings import Settings
from ..scoring.batches import ComparedBatch, Lineup, RgbFrames
from ..scoring.lpips import required_network
from ..scoring.results import ComparisonResults
from ..scoring.scores import FRAME_GROUPS, Scorer
from ..scoring.side_by_side import (
    SCORE_FILES,
    Presentation,
    figure_files,
    file_stems,
    lay_side_by_side,
    write_frame_scores,
)
from ..scoring.table import score_table
from ..texture.footage import checksums
from ..texture.render import rgb_frames
from ..video.colour import to_bytes
from ..video.reading.series import AnyClip
from . import plots
from .measure import Metrics, save_array
from .video_setup import VideoSetup

FEWEST_FRAMES = 8  # With fewer, each half of the experiment would be too short to show any motion.
# These are the names of the two results that are not filters.
RESTORATION = "natural"
MEAN_FRAME = "mean_frame"


def shown_labels(setup: VideoSetup) -> dict[str, str]:
    """Label the results that are shown, so that the paper's filters cannot be taken for dyntex's restoration.

    The result maps each name to its label. A *contender* is one of the filters that are compared.
    """
    labels = {one.name: "Paper: " * one.is_from_the_paper + one.label for one in setup.contenders}
    # The restoration knows only dyntex's own camera, and a model that was trained with --no-detail cannot restore.
    if setup.degradation is None and (setup.scene.learned is not None or setup.scene.from_arrays):
        labels[RESTORATION] = "dyntex restoration (natural)"
    return labels


def result_files(names: Iterable[str], presentation: Presentation) -> list[str]:
    """List the files that `run` writes for the results with these names, apart from the arrays."""
    return [*presentation.files(names), *SCORE_FILES, *figure_files("mse")]


def select_unseen(clip: AnyClip, scene: Scene, most: int, fewest: int = FEWEST_FRAMES) -> None:
    """Narrow a clip to its longest run of frames that the model was not trained on, of at most `most` frames."""
    trained_on = set(scene.checksums.tolist())
    best = current = range(clip.span.start, clip.span.start)
    for number, checksum in enumerate(chain.from_iterable(map(checksums, true_batches(clip, scene))), clip.span.start):
        current = range(number + 1 if checksum in trained_on else current.start, number + 1)
        best = max(best, current, key=len)
        if len(best) == most:
            break
    if len(best) < fewest:
        raise DyntexError(
            f"{clip.name} has {len(best)} frames in a row that the model was not trained on, and the experiment needs "
            f"{fewest}; give a later clip, or hold frames out with `dyntex train --frames`"
        )
    clip.select((best.start, best.stop))


def _batches(
    setup: VideoSetup,
    clip: AnyClip,
    y: Tensor,
    observed: np.ndarray,
    latents: Mapping[str, Tensor],
    restoration: Restoration | None,
) -> Iterator[ComparedBatch]:
    """Decode the clip again, and yield it with each filter's rendered latents, the restoration and the mean frame."""
    texture = setup.scene.texture
    render = rgb_frames(texture, setup.scene.quantiles_for(setup.render))
    mean_frame = to_bytes(texture.mean)
    start = 0
    for truth in true_batches(clip, setup.scene):
        span = slice(start, start + len(truth))
        start = span.stop
        seen = observed[span].tolist()
        pixels = {name: to_bytes(render(path[span])) for name, path in latents.items()}
        if restoration is not None:
            shaped = zip(y[span].unflatten(1, setup.camera.shape), seen, strict=True)
            pixels[RESTORATION] = torch.stack([restoration.step(row if known else None)[0] for row, known in shaped])
        pixels[MEAN_FRAME] = mean_frame.expand(len(truth), -1, -1, -1)
        results = {name: RgbFrames(frames) for name, frames in pixels.items()}
        true_frames = RgbFrames(torch.from_numpy(truth).to(texture.device))
        yield ComparedBatch(true_frames, results, seen, setup.pictures(y[span], seen))


def _scores(scorer: Scorer, name: str) -> Metrics:
    """Return "pixel_mse" for each frame, and each score as {"observed": ..., "missing": ...}."""
    groups = scorer.by_group(name)
    pooled = {
        score: {group: (groups[group] or {}).get(score) for group in FRAME_GROUPS}
        for score in scorer.pooled(name) or {}
    }
    return {"pixel_mse": scorer.per_frame(name)["mse"], **pooled, "per_frame": scorer.per_frame(name)}


def run(setup: VideoSetup, clip: AnyClip, folder: Path | None) -> ComparisonResults:
    """Run the experiment on the clip's selected frames, and write its results into `folder` if there is one.

    The clip is observed with noise, the missing steps become NaN, and each filter estimates the latents of all frames.
    The clip is then decoded again, to be scored and shown beside the results. The mean frame is scored as a baseline.
    The *excerpts* are the few frames and the line of pixels that the figures show.
    """
    scene = setup.scene
    texture = scene.texture
    scorer = Scorer(required_network(setup.lpips, texture.size))
    random = np.random.default_rng(setup.seed)
    y = torch.cat(
        [setup.camera.observe(torch.from_numpy(batch), setup.noise, random) for batch in true_batches(clip, scene)]
    ).cpu()
    steps = len(y)
    observed = setup.observed(steps, generation_starts=steps // 2)
    for start, stop in runs(~observed):
        y[start:stop] = torch.nan
    labels = shown_labels(setup)
    title = f"{setup.name.capitalize()} on unseen frames of {clip.short_name}"
    lineup = Lineup(title, labels, texture.size, steps, frame_rate(clip, scene))
    excerpts = setup.presentation.excerpts(lineup, runs(~observed))

    system = scene.system(setup.noise, setup.camera, calibrated=True)
    batch_of_one = y[None].double().to(system.A.device)
    latents = {one.name: one.run(system, batch_of_one, observed, setup.seed).states[0] for one in setup.contenders}
    if setup.save_arrays and folder is not None:
        save_array(folder, "observations.npy", batch_of_one)
        encoded = [texture.encode(torch.from_numpy(batch).flatten(1)) for batch in true_batches(clip, scene)]
        save_array(folder, "latents/truth.npy", torch.cat(encoded)[None])
        for name, stem in file_stems(latents).items():
            save_array(folder, f"latents/{stem}.npy", latents[name][None])

    settings = Settings(noise=setup.noise, seed=setup.seed)
    restoration = Restoration(scene, settings, lineup.fps) if RESTORATION in labels else None
    found = lay_side_by_side(
        _batches(setup, clip, y, observed, latents, restoration),
        lineup,
        f"{setup.name.capitalize()} on real frames",
        scorer=scorer,
        folder=folder,
        presentation=setup.presentation,
        excerpts=excerpts,
    )
    missing = [list(gap) for gap in found.missing]
    metrics = {
        "experiment": setup.name,
        "clip": clip.short_name,
        "frames": [clip.span.start, clip.span.start + steps],
        "steps": steps,
        "noise": setup.noise,
        "seed": setup.seed,
        "missing": missing,
        "labels": labels,
        "filters": {name: _scores(scorer, name) for name in labels},
        MEAN_FRAME: _scores(scorer, MEAN_FRAME),
        **setup.record(
            steps=steps,
            missing=missing,
            clip=clip.name,
            fps=float(lineup.fps),
            calibrated=True,
            **setup.presentation.settings(excerpts),
        ),
    }
    tabulated = labels | {MEAN_FRAME: "Mean frame"}
    result = ComparisonResults(metrics, score_table({name: scorer.by_group(name) for name in tabulated}, tabulated))
    if folder is not None:
        result.write(folder)
        write_frame_scores({name: scorer.per_frame(name) for name in labels}, lineup, found.missing, folder)
        plots.pixel_mse(metrics, folder)
    return result
