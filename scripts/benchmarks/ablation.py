"""What each stage of restoration is worth: the default's scores with that stage switched off.

Each clip is restored from one kind of stream at each noise level, with one gap.
A row gives the mean change over all of these, and the worst.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from unittest import mock

import numpy as np
import torch

import scenes
from dyntex.restoration import picture
from dyntex.restoration.background import background, change, reference, registration
from dyntex.restoration.detail import agreement, cues, liveliness, tracks
from dyntex.restoration.estimate import corrector, familiarity, refiner, steady
from dyntex.restoration.scores import Analysed, Scores
from dyntex.texture.tiles import TileTable

GAP = range(6, 12)


def _no_fine_loadings(texture, fine_gain):
    blocks = texture.block_shape[0] * texture.block_shape[1]
    return TileTable(torch.zeros(1, blocks, 256), torch.ones(1, blocks, dtype=torch.bool))


def _any_match(self, guide):
    return torch.ones(*self.angle.shape, self._energies.shape[1])


# The owner, the attribute, and what stands in for it.
STAGES = {
    "lasting change": (change.UsualMotion, "lasting_part", lambda self, difference, noise: 0 * difference),
    "contrast gain": (change.UsualMotion, "gain", lambda self, seen, picture, last: last),
    "gating": (reference.Reference, "weight", lambda self, grid, evidence: self.gain.expand(grid.shape)),
    "registration": (registration.Registration, "find", lambda self, *given: background.Shift()),
    "corrector network": (corrector, "CORRECTOR", mock.Mock(in_halves=lambda weights, inputs: 0)),
    "familiarity": (familiarity.Familiarity, "push", lambda self, *given: torch.zeros(())),
    "temporal filter": (steady.Steadier, "step", lambda self, cells, latents, y, noise: (cells, latents)),
    "back-projection of the estimate": (refiner.Refiner, "correction", lambda self, *given: 0),
    "loadings below a cell": (picture, "_worthwhile_tiles", _no_fine_loadings),
    "patch match": (tracks.Follower, "_mismatches", _any_match),
    "envelope network": (cues, "ENVELOPE", lambda weights, inputs: 0 * inputs[:, :1]),
    "liveliness": (liveliness.Liveliness, "gain", lambda self, usual: self._novelty**2),
    "calming of detail": (cues.Calm, "push", lambda self, values: values),
    "back-projection of detail": (agreement.Agreement, "add", lambda self, planes, detail, lacking: planes + detail),
}


def measured(case: scenes.Case, y: torch.Tensor, noise: float) -> np.ndarray:
    """PSNR, log LPIPS, and the largest flicker of any octave, in the last frames."""
    video = case.restored(y, GAP, noise=noise)
    motion = Scores(with_ssim=False)
    for frame, truth in zip(video[-12:], case.truth[-12:], strict=True):
        motion.add("observed", frame, Analysed.of(truth))
    score = case.score(video)
    return np.array([score.psnr, np.log(score.lpips), max(motion.result("observed")["flicker"])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_arguments(parser)
    parser.add_argument("--noise", type=float, nargs="+", default=[2, 10])
    parser.add_argument("--scale", type=int, default=16)
    parser.add_argument("--colour", action="store_true")
    parser.add_argument("--frames", type=int, default=40, help="of each clip")
    options = parser.parse_args()
    changes = defaultdict(list)
    for whole in scenes.cases(options):
        case = replace(whole, truth=whole.truth[: options.frames])
        for noise in options.noise:
            y = case.observed(noise, options.scale, options.colour)
            with_all = measured(case, y, noise)
            for name, stand_in in STAGES.items():
                with mock.patch.object(*stand_in):
                    changes[name].append(measured(case, y, noise) - with_all)
    print("| without | PSNR, dB: mean; worst | LPIPS, %: mean; worst | flicker: worst |\n|---|---|---|---|")
    for name, rows in changes.items():
        psnr, lpips, flicker = np.transpose(rows)
        percent = 100 * np.expm1([lpips.mean(), lpips.max()])
        cells = (
            f"{psnr.mean():+.2f}; {psnr.min():+.2f}",
            f"{percent[0]:+.0f}; {percent[1]:+.0f}",
            f"{flicker.max():+.2f}",
        )
        print("|", " | ".join([name, *cells]), "|")
