"""Training, the default Restorer and the video experiments, beside those of an earlier commit."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import dyntex
from dyntex.texture.camera import Camera
from harness import finish, measured, report
from releases import RELEASED, ROOT, checked_out, python_in, race

TRAINED = 400  # frames
RESTORED = 60
# For each stream, these are its scale, whether it has colour, and its noise.
STREAMS = {
    "16x grey": (16, False, 2),
    "4x grey": (4, False, 2),
    "4x colour": (4, True, 2),
    "half size": (2, True, 0),
    "full size": (1, True, 0),
}
# Restoration must be as fast as in the earlier commit. The margin is for the scatter between runs of the same code.
LEAST_SPEED_UP = 0.97
# This runs under both commits, and so uses only public names.
RESTORING = """
import dyntex, numpy
observations = numpy.load({observations!r})
restorer = dyntex.Restorer(dyntex.TextureModel.load({model!r}))
work = lambda: [restorer.step(y).shape for y in observations]
"""


def compare(clip: Path, earlier: Path, folder: Path, turns: int) -> None:
    models = {earlier: folder / "earlier", ROOT: folder / "present"}

    def ratio(*arguments: object) -> float:
        before, now = (
            measured(
                *python_in(source), "-m", "dyntex", *(str(word).format(model) for word in arguments), "--force", "-q"
            )
            for source, model in models.items()
        )
        print(f"{arguments[0]}: {before.seconds:.1f} s before, {now.seconds:.1f} s and {now.gigabytes:.1f} GB now")
        return now.seconds / before.seconds

    report("  ratio", ratio("train", clip, "-o", "{}", f"--frames=0:{TRAINED}"), at_most=1.15)
    report("  model file, MB", models[ROOT].stat().st_size / 1e6, at_most=65)
    report("  ratio", ratio("experiment", "prediction", "{}", "-o", folder / "videos", "--batch=1"), at_most=1.3)
    truth = dyntex.TextureModel.load(models[ROOT]).read(clip, frames=(TRAINED, TRAINED + RESTORED)).numpy()
    for name, (scale, colour, noise) in STREAMS.items():
        camera, observations = Camera(noise, 0, scale, colour), str(folder / "observations.npy")
        np.save(observations, np.stack([camera.capture(frame) for frame in truth]))
        old, new = (RESTORING.format(model=str(model), observations=observations) for model in models.values())
        result = race(earlier, (old, new), turns)
        print(f"Restorer, {name}: {RESTORED / result.earlier:.0f} frames/s before, {RESTORED / result.present:.0f} now")
        report("  times as fast", result.speed_up, at_least=LEAST_SPEED_UP)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help=f"of {TRAINED + RESTORED} frames or more, and 512 pixels high")
    parser.add_argument("--against", default=RELEASED)
    parser.add_argument("--turns", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(options.clip, checked_out(options.against, Path(scratch)), Path(scratch), options.turns)
    finish()
