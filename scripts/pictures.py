"""Make the pictures in docs/ from the demo's results on the synthetic lake. Run scripts/demo.sh first."""

import argparse
from pathlib import Path

import av
import imageio.v3 as iio
import numpy as np
from PIL import Image

from dyntex.scoring.text import text_image

DOCS = Path(__file__).parents[1] / "docs"
SIDE = 256
SHOWN = range(96, 256, 2)  # frames of the prediction experiment
LAST_OBSERVED = 127
PANELS = {"truth": "Truth", "kalman": "Kalman filter", "pkf": "Perceptual Kalman filter"}


def panel(path: Path, label: str) -> np.ndarray:
    with av.open(str(path)) as container:
        frames = [frame.to_image().resize((SIDE, SIDE)) for k, frame in enumerate(container.decode()) if k in SHOWN]
    return np.stack([np.concatenate([text_image((SIDE, 28), label), frame]) for frame in frames])


def animation(folder: Path) -> None:
    panels = np.concatenate([panel(folder / f"{name}.mp4", label) for name, label in PANELS.items()], 2)
    captions = ["16x smaller, noisy luma is received" if k <= LAST_OBSERVED else "NO SIGNAL" for k in SHOWN]
    frames = [
        np.concatenate([one, text_image((one.shape[1], 30), text, 18)])
        for one, text in zip(panels, captions, strict=True)
    ]
    iio.imwrite(DOCS / "prediction.webp", np.stack(frames), duration=67, loop=0, quality=60)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demo", type=Path, nargs="?", default=Path("outputs/demo"))
    demo = parser.parse_args().demo
    animation(demo / "prediction")
    stills = {
        "lake": "restoration/still",
        "filmstrip": "prediction/filmstrip",
        "mse": "prediction/mse",
        "wasserstein": "prediction/wasserstein",
    }
    for name, source in stills.items():
        picture = Image.fromarray(iio.imread(demo / f"{source}.png", mode="RGB"))
        picture.thumbnail((1600, 800))
        iio.imwrite(DOCS / f"{name}.jpg", np.asarray(picture), quality=82)
