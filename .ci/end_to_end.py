"""Train, degrade, restore, compare, filter and fit in the working folder, with whichever dyntex is installed."""

import json
import warnings
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np

import dyntex
from dyntex.cli import run
from dyntex.cli.messages import versions
from dyntex.experiments.lake import render_lake


def command(line: str, quiet: bool = True) -> str:
    with redirect_stdout(StringIO()) as output:
        assert run([*line.split(), *["-q"] * quiet]) == 0, line
    return output.getvalue()


for category in (DeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=category, module="dyntex")

render_lake(Path("clip.mp4"), 64, 100)
command("train clip.mp4 -o model --factors 8 --frames 0:80")
for options in ("--noise 2", "--scale 4 --colour --bitrate 100"):
    command(f"degrade clip.mp4 --model model -o low.mkv --force --frames 80:100 --missing 5:9 {options}")
    restored = dyntex.restore("low.mkv", "model", "restored.mp4", force=True)
    assert (restored.frames, restored.gaps) == (20, [(5, 9)])
command("degrade clip.mp4 --model model -o auto.mkv --frames 80:100 --scale auto --bitrate 40")
assert dyntex.restore("auto.mkv", "model", "auto.mp4").frames == 20
Path("scene.json").write_text(command("info model --json", quiet=False))
scores = json.loads(command("evaluate clip.mp4 --model model --noise 2 --json"))["methods"]
assert scores["dyntex"]["observed"]["psnr"] > scores["bicubic"]["observed"]["psnr"]

command("experiment prediction model -o prediction --steps 16 --batch 16")
compared = json.loads(command("compare prediction/truth.mp4 pkf=prediction/pkf.mp4 -o compared --json"))
assert list(compared["methods"]) == ["pkf"] and Path("compared/filmstrip.pdf").exists()

dyntex.LinearSystem(A=1, Q=0, C=1, R=1, P0=1e8).save("system.npz")
Path("y.csv").write_text("y\n1\n2\n6\n")
command("filter system.npz y.csv -o x.csv")
np.testing.assert_allclose(np.loadtxt("x.csv", skiprows=1), [1, 1.5, 3], rtol=1e-6)
# With a known, constant state of 0, the most likely R is the mean square of the data.
fit = dyntex.fit_system([1, 2, 6], dyntex.LinearSystem(A=1, Q=0, C=1, R=1, P0=0), learn=("R",))
np.testing.assert_allclose(float(fit.system.R), 41 / 3, rtol=1e-3)
print(f"End to end: {versions()}")
