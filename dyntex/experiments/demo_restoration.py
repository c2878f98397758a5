"""The demo's two videos of restoration: on frames that were not trained on, and on a scene that changes.

The restoration's filter "kalman" has the minimum MSE. Its default, "natural", adds sampled detail in an amount called
its realism, and the "dial" is the scores at several amounts. A still is a full-size snapshot of the scene.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw

from .._support.errors import DyntexWarning
from ..jobs.evaluate_plots import realism_figure
from ..jobs.trial import Restoration, Trial, camera_channel, describe_model, frame_rate, true_batches
from ..model.scene import Scene
from ..restoration.settings import Settings
from ..scoring.batches import ComparedBatch, Lineup
from ..scoring.excerpts import filmstrip_frames
from ..scoring.figures import write_one_frame
from ..scoring.results import ComparisonResults
from ..scoring.scores import Scorer
from ..scoring.side_by_side import Presentation, figure_files, lay_side_by_side
from ..scoring.style import print_style, save_png_and_pdf
from ..scoring.table import score_table
from ..video.reading.series import AnyClip
from ..video.writing.output import check_target

_CHANGING_VIDEO = "changing.mp4"
FILES = (*Presentation().files([]), *figure_files("still", "dial"), _CHANGING_VIDEO)

_NOISE = 2.0  # This is in grey levels, and is typical of a camera in daylight.
_SHORTEST_WITH_GAP = 40  # In fewer frames, the gap would be over before it could be seen.
_EVENING_GAINS = np.array([0.9, 0.75, 0.7])  # The evening's light multiplies red, green and blue by these.
_SUPERSAMPLING = 4  # The boat is drawn this many times larger and then reduced, which smooths its edges.


def restore_unseen(scene: Scene, clip: AnyClip, folder: Path, seed: int) -> ComparisonResults:
    """Restore the clip's selected frames with the minimum MSE and by default. The fourth fifth of them is lost."""
    count = len(clip.span)
    missing = [(count * 3 // 5, count * 4 // 5)] * (count >= _SHORTEST_WITH_GAP)
    fps = frame_rate(clip, scene)
    minimum_mse = Restoration(scene, Settings("kalman", noise=_NOISE), fps)
    default = Restoration(scene, Settings(noise=_NOISE, seed=seed), fps, sweep=True)

    def batches() -> Iterator[ComparedBatch]:
        for truth, observation, _, _ in Trial(scene, clip, camera_channel(_NOISE, seed), missing).frames():
            restored, sweep = default.step(observation)
            frames = {"kalman": minimum_mse.step(observation)[0], "natural": restored, **sweep}
            yield ComparedBatch.of_one_frame(truth, frames, observation)

    subject = f"unseen frames of {'the synthetic lake' if scene.report.synthetic else scene.report.source}"
    labels = {name: f"dyntex restoration ({name})" for name in ("kalman", "natural")}
    lineup = Lineup(f"Restoring {subject}", labels, scene.texture.size, count, fps)
    still_frame = count // 2
    presentation = Presentation(filmstrip=sorted({*filmstrip_frames(None, count, missing), still_frame}))
    excerpts = presentation.excerpts(lineup, missing)
    scorer = Scorer()
    lay_side_by_side(batches(), lineup, "Restoring unseen frames", scorer=scorer, folder=folder, excerpts=excerpts)
    write_one_frame(excerpts, lineup, still_frame, folder / "still")

    scores = {name: scorer.by_group(name) for name in labels}
    metrics = {
        "frames": [clip.span.start, clip.span.stop],
        "noise": _NOISE,
        "seed": seed,
        "missing": [list(gap) for gap in missing],
        "realism": default.pipeline.realism,
        "dial": default.sweep_scores(scorer),
        "methods": scores,
        "model": describe_model(scene, None),
    }
    result = ComparisonResults(metrics, score_table(scores, labels))
    result.write(folder)
    with print_style():
        save_png_and_pdf(realism_figure(result["dial"], result["realism"], subject), folder / "dial")
    return result


def _boat(size: tuple[int, int]) -> np.ndarray:
    """Draw a sailing boat in the upper right of a frame of (width, height), as RGBA from 0 to 1."""
    width, height = (_SUPERSAMPLING * side for side in size)
    image = Image.new("RGBA", (width, height))
    draw = ImageDraw.Draw(image)

    def polygon(colour: str, *corners: tuple[float, float]) -> None:
        """Fill a polygon whose corners are given as shares of the width and the height."""
        draw.polygon([(width * x, height * y) for x, y in corners], colour)

    polygon("darkred", (0.56, 0.33), (0.82, 0.33), (0.78, 0.38), (0.59, 0.38))  # This is the hull.
    polygon("white", (0.70, 0.08), (0.70, 0.32), (0.81, 0.32))  # This is the mainsail.
    polygon("gold", (0.69, 0.11), (0.69, 0.32), (0.58, 0.32))  # This is the jib.
    # The mainsail's stripes are thinner than a sample of the stream, so only a still can bring them.
    for top in (0.20, 0.24, 0.28):
        edge = 0.665 + 0.45 * top  # The sail's slanted edge crosses the stripe here.
        polygon("navy", (0.70, top), (0.70, top + 0.015), (edge + 0.005, top + 0.015), (edge, top))
    return np.asarray(image.reduce(_SUPERSAMPLING)) / 255


def _with_boat_at_evening(frame: np.ndarray, boat: np.ndarray) -> np.ndarray:
    opacity = boat[..., 3:]
    return np.rint(_EVENING_GAINS * (frame * (1 - opacity) + 255 * boat[..., :3] * opacity)).astype(np.uint8)


def restore_changed(scene: Scene, clip: AnyClip, folder: Path, seed: int) -> None:
    """Add a boat and evening light after a quarter of the frames, and restore that with and without a still of it."""
    boat = _boat(scene.texture.size)
    change = len(clip.span) // 4
    fps = frame_rate(clip, scene)
    labels = {"plain": "Without a still", "helped": "With a still"}
    pipelines = {name: scene.pipeline(Settings(noise=_NOISE, seed=seed), fps) for name in labels}
    observe = camera_channel(_NOISE, seed)()

    def batches() -> Iterator[ComparedBatch]:
        for number, frame in enumerate(frame for batch in true_batches(clip, scene) for frame in batch):
            pixels = frame if number < change else _with_boat_at_evening(frame, boat)
            truth, observation = torch.from_numpy(pixels), observe(pixels)
            frames = {name: pipeline.step(observation) for name, pipeline in pipelines.items()}
            yield ComparedBatch.of_one_frame(truth, frames, observation)
            if number == change:
                pipelines["helped"].see(truth.permute(2, 0, 1).contiguous())

    lineup = Lineup("A synthetic change: evening light, and a boat", labels, scene.texture.size, len(clip.span), fps)
    target = check_target(folder / _CHANGING_VIDEO, force=False)
    # The pipeline would warn that the scene has changed, which is the point of this video.
    with warnings.catch_warnings(action="ignore", category=DyntexWarning):
        lay_side_by_side(batches(), lineup, "Restoring a scene that changes", mosaic_target=target)
