"""For the demo: the scene changes after training, and is restored with and without a still."""

import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from .._support.errors import DyntexWarning
from .._support.progress import bar
from ..model.scene import Scene
from ..restoration.settings import Settings
from ..texture.camera import Camera
from ..video.colour import planes_of
from ..video.reading.clip import Clip
from ..video.writing import encode
from ..video.writing.panels import Panels

FILE = "changing.mp4"

_NOISE = 2.0
_LABELS = ("Observation", "Without a still", "With a still", "Truth")
_EVENING = np.array([0.9, 0.75, 0.7])  # gains of red, green and blue
_SMOOTHING = 4  # the boat is drawn so many times larger


def _boat(size: tuple[int, int]) -> np.ndarray:
    """RGBA from 0 to 1."""
    width, height = (_SMOOTHING * side for side in size)
    image = Image.new("RGBA", (width, height))
    draw = ImageDraw.Draw(image)

    def shape(colour: str, *corners: tuple[float, float]) -> None:
        draw.polygon([(width * x, height * y) for x, y in corners], colour)

    shape("darkred", (0.56, 0.33), (0.82, 0.33), (0.78, 0.38), (0.59, 0.38))
    shape("white", (0.70, 0.08), (0.70, 0.32), (0.81, 0.32))
    shape("gold", (0.69, 0.11), (0.69, 0.32), (0.58, 0.32))
    for stripe in (0.20, 0.24, 0.28):
        shape(
            "navy",
            (0.70, stripe),
            (0.70, stripe + 0.015),
            (0.67 + 0.45 * stripe, stripe + 0.015),
            (0.665 + 0.45 * stripe, stripe),
        )
    return np.asarray(image.reduce(_SMOOTHING)) / 255


def _later(frame: np.ndarray, boat: np.ndarray) -> np.ndarray:
    cover = boat[..., 3:]
    return np.rint(_EVENING * (frame * (1 - cover) + 255 * boat[..., :3] * cover)).astype(np.uint8)


def run(scene: Scene, clip: Clip, folder: Path, seed: int) -> None:
    """From a quarter of the clip's selected frames on, it is evening and a boat lies at anchor."""
    texture = scene.texture
    boat = _boat(texture.size)
    change = len(clip.span) // 4
    camera = Camera(_NOISE, seed)
    plain, helped = (scene.pipeline(Settings(noise=_NOISE, seed=seed)) for _ in range(2))
    panels = Panels(_LABELS, texture.size, "A synthetic change: evening light, and a boat", columns=2)
    frames = (frame for batch in clip.batches(texture.size) for frame in batch)
    with (
        encode.video(folder / FILE, encode.Encoding(panels.size, clip.fps)) as write,
        bar("Restoring a scene that changes", len(clip.span)) as progress,
        warnings.catch_warnings(action="ignore", category=DyntexWarning),  # that it has changed is the point
    ):
        for number, frame in enumerate(frames):
            truth = frame if number < change else _later(frame, boat)
            observation = torch.from_numpy(camera.capture(truth))
            shown: list[Tensor] = [plain.step(observation), helped.step(observation), torch.from_numpy(truth)]
            if number == change:
                helped.see(shown[-1].permute(2, 0, 1).contiguous())
            canvas = panels.blank(1)
            panels.paste_observations(canvas, 0, [observation])
            for panel, picture in enumerate(shown, 1):
                panels.paste(canvas, panel, planes_of(picture[None]))
            write(canvas.numpy())
            progress.update()
