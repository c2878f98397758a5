"""What each stage of restoration is worth: the default's scores with that stage switched off.

A row gives the mean change over all clips, and the worst.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from unittest import mock

import numpy as np
import torch

import scenes
from dyntex.restoration.background import change, reference, registration
from dyntex.restoration.detail import cues, detailer, tracks
from dyntex.restoration.estimate import corrector, factors, refiner, steady
from dyntex.scoring.scores import Analysed, Scores


def _any_match(self, guide):
    return torch.ones(*self.angle.shape, self._energies.shape[1])


def _all_octaves(self, picture, octaves, motion):
    return [detailer.Octave(octave, 1) for octave in octaves]


# The owner, the attribute, and what stands in for it.
STAGES = {
    "lasting change": (change.UsualMotion, "lasting_part", lambda self, difference, noise: 0 * difference),
    "contrast gain": (change.UsualMotion, "gain", lambda self, seen, picture, last: last),
    "regression in narrow windows": (
        reference.Reference,
        "weight",
        lambda self, grid, *_: self.gain.expand(grid.shape),
    ),
    "regression in wide windows": (reference.Reference, "update_wide", lambda *_: reference.Wide(*torch.ones(2))),
    "level test": (reference.Reference, "unreplaced", lambda *_: 1),
    "registration": (registration.Registration, "find", lambda *_: registration.Shift()),
    "corrector network": (corrector, "CORRECTOR", mock.Mock(in_halves=lambda weights, inputs: 0)),
    "temporal smoothing": (steady.Steadier, "step", lambda self, cells, latents, y, noise: (cells, latents)),
    "back-projection": (refiner.Refiner, "correction", lambda *_: 0),
    "loadings below a cell": (factors.Factors, "with_fine", lambda self, picture, x, weight: picture),
    "patch matching": (tracks.Follower, "_mismatches", _any_match),
    "envelope network": (cues, "ENVELOPE", lambda weights, inputs: 0 * inputs[:, :1]),
    "bound on detail": (detailer.Detailer, "_bounded", lambda self, variance, motion: variance),
    "choice of octaves": (detailer.Detailer, "lacking", _all_octaves),
}


def measured(case: scenes.Case, y: torch.Tensor) -> np.ndarray:
    """PSNR, log LPIPS, false detail, and the largest flicker of any octave in the last frames."""
    video = case.restored(y)
    motion = Scores(with_ssim=False)
    for frame, truth in zip(video[-8:], case.truth[-8:], strict=True):
        motion.add("observed", frame, Analysed.of(truth))
    score = case.score(video)
    return np.array([score.psnr, np.log(score.lpips), score.false_detail, max(motion.result("observed")["flicker"])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_arguments(parser)
    parser.add_argument("--stream", choices=scenes.STREAMS, default="16x grey")
    parser.add_argument("--frames", type=int, default=30, help="of each clip")
    options = parser.parse_args()
    changes = defaultdict(list)
    for whole in scenes.cases(options):
        case = replace(whole, truth=whole.truth[: options.frames])
        y = case.stream(options.stream)
        with_all = measured(case, y)
        for name, stand_in in STAGES.items():
            with mock.patch.object(*stand_in):
                changes[name].append(measured(case, y) - with_all)
    print("| without | PSNR, dB: mean; worst | LPIPS, %: mean; worst | false detail: worst | flicker: worst |")
    for name, rows in changes.items():
        psnr, lpips, false_detail, flicker = np.transpose(rows)
        percent = 100 * np.expm1([lpips.mean(), lpips.max()])
        cells = [f"{psnr.mean():+.2f}; {psnr.min():+.2f}", f"{percent[0]:+.0f}; {percent[1]:+.0f}"]
        print("|", " | ".join([name, *cells, f"{false_detail.max():+.1f}", f"{flicker.max():+.2f}"]), "|")
