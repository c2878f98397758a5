"""For the demo: frames that the model has not seen, as observation, minimum MSE, default and truth."""

from pathlib import Path

import numpy as np
from PIL import Image

from .._support.progress import bar
from ..jobs.evaluate import Compared, Trial, dial_points
from ..jobs.plots import draw_dial
from ..model.scene import Scene
from ..restoration.settings import Settings
from ..scoring.scores import Analysed, Scores
from ..texture.camera import Camera
from ..video.colour import planes_of, to_bytes
from ..video.reading.clip import Clip
from ..video.reading.images import write_image
from ..video.writing import encode
from ..video.writing.panels import Panels, text_image
from .measure import Metrics, write_metrics

FILES = ("comparison.mp4", "still.png", "dial.png", "metrics.json")
_NOISE = 2.0
_LABELS = ("Observation", "Minimum MSE (kalman)", "Default (natural)", "Truth")
_SHORTEST_WITH_GAP = 40  # frames


def run(scene: Scene, clip: Clip, folder: Path, seed: int) -> Metrics:
    """On the clip's selected frames, with the signal lost for a fifth of them."""
    count = len(clip.span)
    missing = [(count * 3 // 5, count * 4 // 5)] * (count >= _SHORTEST_WITH_GAP)
    texture = scene.texture
    settings = Settings(noise=_NOISE, seed=seed)
    pipeline = scene.pipeline(settings, whole_dial=True)
    kalman = scene.pipeline(Settings("kalman", noise=_NOISE))
    trial = Trial(scene, clip, Camera(_NOISE, seed), list(missing), settings)
    title = f"Unseen frames of {'the synthetic lake' if scene.report.synthetic else scene.report.source}"
    panels = Panels(_LABELS, texture.size, title, columns=2)
    dial: dict[float, Scores] = {}
    with (
        encode.video(folder / "comparison.mp4", encode.Encoding(panels.size, clip.fps)) as write,
        bar("Restoring unseen frames", count) as progress,
    ):
        for number, compared in enumerate(trial.frames(pipeline)):
            observation = compared.captured.observation
            truth = Analysed.of(compared.captured.truth)
            for realism, frame in compared.dial.items():
                kind = "missing" if observation is None else "observed"
                dial.setdefault(realism, Scores(with_ssim=False)).add(kind, frame, truth)
            canvas = panels.blank(1)
            panels.paste_observations(canvas, 0, [observation])
            for panel, frame in enumerate((kalman.step(observation), compared.restored, compared.captured.truth), 1):
                panels.paste(canvas, panel, planes_of(frame[None]))
            write(canvas.numpy())
            if observation is not None and number <= count // 2:
                still = compared
            progress.update()
    _write_still(still, folder / "still.png")
    metrics = {
        "frames": [clip.span.start, clip.span.stop],
        "noise": _NOISE,
        "missing": [list(gap) for gap in missing],
        "realism": pipeline.realism,
        "dial": dial_points(dial),
    }
    draw_dial(dial_points(dial), pipeline.realism, title.lower(), folder / "dial.png")
    write_metrics(metrics, folder)
    return metrics


def _write_still(compared: Compared, path: Path) -> None:
    truth, observation, _ = compared.captured
    assert observation is not None
    height, width, _ = truth.shape
    blocks = Image.fromarray(to_bytes(observation).cpu().numpy()).resize((width, height), Image.Resampling.NEAREST)
    frames = [
        np.asarray(blocks.convert("RGB")),
        *(f.cpu().numpy() for f in (compared.least_error, compared.restored, truth)),
    ]
    columns = [
        np.concatenate([text_image((width, 36), label, 22), frame])
        for label, frame in zip(_LABELS, frames, strict=True)
    ]
    write_image(path, np.concatenate(columns, 1))
