"""What each stage of restoration is worth: how the default's scores change when that stage is switched off.

Every clip is restored under every condition. A stage earns its place by the case in which it helps most, so each cell
gives the mean change over all cases, and then the worst change with its case.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

import scenes
from dyntex.model.texture_model import open_scene
from dyntex.restoration.config import PipelineConfig, with_value
from dyntex.restoration.pipeline import Pipeline
from dyntex.restoration.settings import Settings
from dyntex.scoring.comparison import score as score_video
from scenes import Case

# Each stage's switch, as a path in `PipelineConfig`.
SWITCHES = {
    "registration": "alignment.enabled",
    "contrast gain": "contrast.enabled",
    "scene change": "scene_change.enabled",
    "narrow windows": "weighting.narrow_windows",
    "wide windows": "weighting.wide_windows",
    "level test": "weighting.level_test",
    "latent Kalman filter": "latent_kalman.enabled",
    "regression and corrector": "regression.enabled",
    "corrector network": "corrector.enabled",
    "temporal smoothing": "smoothing.enabled",
    "back-projection": "back_projection.enabled",
    "fine loadings": "fine_loadings.enabled",
    "variance network": "variance.enabled",
    "variance bound": "bound.enabled",
    "patch matching": "patches.matching.enabled",
    "octave selection": "octaves.enabled",
}
DIMMED_LIGHT = 0.75
FLICKER_FRAMES = 10  # the last ones, by when every running mean has settled


def dimmed(case: Case) -> Case:
    """Return the same footage in less light."""
    return replace(case, truth=(DIMMED_LIGHT * case.truth).round().byte())


def covered(case: Case) -> Case:
    """Return the same footage with a plain grey object, such as a van, in front of a quarter of it."""
    _, height, width, _ = case.truth.shape
    truth = case.truth.clone()
    truth[:, height // 2 :, width // 4 : 3 * width // 4] = 170
    return replace(case, truth=truth)


class Condition(NamedTuple):
    """How the footage is changed, and the stream that is then made of it."""

    change: Callable[[Case], Case]
    stream: Callable[[Case], torch.Tensor]


CONDITIONS = {
    **{name: Condition(replace, lambda case, name=name: case.stream(name)) for name in scenes.STREAMS},
    "16x noisy": Condition(replace, lambda case: case.observed(noise=10)),
    "16x dimmed": Condition(dimmed, Case.observed),
    "16x covered": Condition(covered, Case.observed),
}


@torch.no_grad()
def scores(case: Case, stream: torch.Tensor, config: PipelineConfig) -> np.ndarray:
    """Return the PSNR, 100 log LPIPS, the false detail, and the largest flicker of any octave."""
    scene = open_scene(case.model)
    pipeline = Pipeline(scene.texture, scene.learned, Settings(), case.model.fps, config=config)
    video = torch.stack([pipeline.step(observation) for observation in stream])
    score = case.score(video)
    flicker = score_video(video[-FLICKER_FRAMES:], case.truth[-FLICKER_FRAMES:])["flicker"]
    return np.array([score.psnr, 100 * np.log(score.lpips), score.false_detail, max(flicker)])


def print_summary(changes: dict[str, dict[str, np.ndarray]]) -> None:
    """Print a table row for each stage, from its changes of the four scores in each case."""
    print("| without | PSNR, dB | LPIPS, % | false detail | flicker |\n|---|---|---|---|---|")
    for stage, by_case in changes.items():
        names, values = list(by_case), np.array(list(by_case.values()))
        values[:, 1] = 100 * np.expm1(values[:, 1] / 100)
        worst = [values[:, 0].argmin(), *np.nan_to_num(values[:, 1:]).argmax(0)]
        cells = [
            f"{column.mean():+.{digits}f}; {column[row]:+.{digits}f} ({names[row]})"
            for column, row, digits in zip(values.T, worst, (2, 0, 1, 2), strict=True)
        ]
        print("|", " | ".join([stage, *cells]), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_arguments(parser)
    parser.add_argument("--conditions", choices=CONDITIONS, nargs="+", default=list(CONDITIONS))
    parser.add_argument("--stages", choices=SWITCHES, nargs="+", default=list(SWITCHES))
    parser.add_argument("--frames", type=int, default=24, help="of each clip")
    options = parser.parse_args()
    changes: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for whole in scenes.cases(options):
        for condition in options.conditions:
            change, make_stream = CONDITIONS[condition]
            case = change(replace(whole, truth=whole.truth[: options.frames]))
            name, stream = f"{case.path.stem}, {condition}", make_stream(case)
            with_all = scores(case, stream, PipelineConfig())
            print(f"{name}: {with_all[0]:.2f} dB with every stage", flush=True)
            for stage in options.stages:
                without = scores(case, stream, with_value(PipelineConfig(), SWITCHES[stage], False))
                changes[stage][name] = difference = without - with_all
                print(f"  without {stage}:", *(f"{value:+.2f}" for value in difference), flush=True)
    print_summary(changes)
