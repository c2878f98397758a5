"""Scores of videos against the truth, accumulated frame by frame: PSNR, SSIM, LPIPS, motion, detail and flicker.

Frames are RGB, (height, width, 3), in grey levels from 0 to 255. All sums stay on the frames' device until a result
is asked for, so that scoring a frame never waits for a GPU.

The *truth* is the reference video. An *observation* is the degraded frame from which a method made its result, and a
*gap* is a run of frames that had none. An *octave* is one band of a Laplacian pyramid. `Scorer.pooled` defines motion,
detail and flicker. "The paper" is Freirich, Michaeli and Meir, "Perceptual Kalman Filters" (2023). It observes the mean
luma of each block of 16x16 pixels.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..texture.grids import luma
from .lpips import LpipsNetwork

# Frames are scored in two groups: those that had an observation, and those in a gap.
FRAME_GROUPS = ("observed", "missing")

_WHITE = 255
# The MSE of identical frames is raised to this, which gives 148 dB, because JSON cannot hold an infinite PSNR.
_SMALLEST_MSE = 1e-10

# These are the constants of SSIM's authors, and the window of scikit-image. Other values give another measure.
_SSIM_WINDOW = 7
_SSIM_C1 = (0.01 * _WHITE) ** 2
_SSIM_C2 = (0.03 * _WHITE) ** 2
# SSIM subtracts this level first, because in float32 the variance E[x^2] - E[x]^2 is inaccurate for large x.
_MID_GREY = 128

# Detail and flicker are measured in this many octaves. The fifth is at the scale of the paper's 16x16 blocks, and
# coarser ones would only show what every method copies from the observation.
_OCTAVES = 5

# These are the columns of a video's record, which has a row for each frame. `_CHANGE` is the RMS difference from the
# frame before, and 0 for the first frame.
_MSE, _SSIM, _LPIPS, _CHANGE = range(4)


def psnr(mse: float) -> float:
    """Return the peak signal-to-noise ratio in dB, 10 log10(255^2 / mse), for an MSE in grey levels squared."""
    return 10 * math.log10(_WHITE**2 / max(mse, _SMALLEST_MSE))


def ssim(frame: Tensor, truth: Tensor) -> Tensor:
    """Return the structural similarity (Wang et al., 2004) of the luma of two float RGB frames.

    With the means m, sample variances v and covariance c of each 7x7 window, it is the mean over the windows of

        (2 m_x m_y + C1) / (m_x^2 + m_y^2 + C1) * (2 c + C2) / (v_x + v_y + C2).
    """
    x = luma(frame) - _MID_GREY
    y = luma(truth) - _MID_GREY
    sums = torch.stack([x, y, x * x + y * y, x * y])
    for dim in (1, 2):
        length = sums.shape[dim] - _SSIM_WINDOW + 1
        sums = sum((sums.narrow(dim, shift, length) for shift in range(1, _SSIM_WINDOW)), sums.narrow(dim, 0, length))
    samples = _SSIM_WINDOW**2
    mean_x, mean_y, mean_squares, mean_product = sums / samples
    bessel = samples / (samples - 1)
    covariance = bessel * (mean_product - mean_x * mean_y)
    variances = bessel * (mean_squares - mean_x**2 - mean_y**2)
    structure = (2 * covariance + _SSIM_C2) / (variances + _SSIM_C2)
    # This equals the formula's first factor, because 2 m_x m_y = m_x^2 + m_y^2 - (m_x - m_y)^2.
    brightness = 1 - (mean_x - mean_y) ** 2 / ((mean_x + _MID_GREY) ** 2 + (mean_y + _MID_GREY) ** 2 + _SSIM_C1)
    return (brightness * structure).mean()


def _luma_octaves(frame: Tensor) -> list[Tensor]:
    """Return the bands of the Laplacian pyramid of a float RGB frame's luma, with the finest first."""
    level = luma(frame)[None, None]
    octaves: list[Tensor] = []
    while len(octaves) < _OCTAVES and min(level.shape[2:]) > 1:
        coarser = functional.avg_pool2d(level, 2)
        octaves.append(level - functional.interpolate(coarser, level.shape[2:], mode="bilinear"))
        level = coarser
    return octaves


def _mse_by_octave(these: Sequence[Tensor], those: Sequence[Tensor]) -> Tensor:
    """Return the mean square difference of two Laplacian pyramids in each band, (octaves,)."""
    return torch.stack([functional.mse_loss(this, that) for this, that in zip(these, those, strict=True)])


class _OctaveVariation:
    """How much a set of frames varies over time in each octave. Each sum is (octaves,), in grey levels squared.

    Attributes:
        count: The number of frames.
        means: The mean over those frames of each octave.
        about_mean: The sum over the frames of their mean square difference from `means`.
        between_frames: The sum over the frames of their mean square difference from the frame before.
    """

    def __init__(self, like: Sequence[Tensor]) -> None:
        self.count = 0
        self.means = [torch.zeros_like(octave) for octave in like]
        self.about_mean = like[0].new_zeros(len(like))
        self.between_frames = like[0].new_zeros(len(like))

    def include(self, octaves: Sequence[Tensor], count: int = 1) -> None:
        """Include `count` frames whose mean is `octaves`, by the update of Welford (one frame) and Chan (several)."""
        share = count / (self.count + count)
        self.about_mean += _mse_by_octave(octaves, self.means) * (self.count * share)
        for mean, octave in zip(self.means, octaves, strict=True):
            mean.lerp_(octave, share)
        self.count += count

    @classmethod
    def of_union(cls, parts: Sequence["_OctaveVariation"]) -> "_OctaveVariation":
        """Return the variation of several sets of frames taken together."""
        union = cls(parts[0].means)
        for part in parts:
            union.include(part.means, part.count)
            union.about_mean += part.about_mean
            union.between_frames += part.between_frames
        return union


class _PreviousFrame(NamedTuple):
    rgb: Tensor
    octaves: list[Tensor]


class _VideoRecord:
    """What is kept of one video: four numbers for each frame, and the variation of each group of frames."""

    def __init__(self) -> None:
        self.rows = torch.zeros(0, 4, dtype=torch.float32)
        self.variation: dict[str, _OctaveVariation] = {}
        self._previous: _PreviousFrame | None = None

    def add(self, frame: Tensor, number: int, group: str) -> Tensor:
        """Record how frame `number` differs from the earlier ones, and return its row for the caller to complete."""
        if number == len(self.rows):
            # One table that doubles takes far less memory than a small tensor for each frame.
            self.rows = torch.cat([self.rows, torch.zeros_like(self.rows)]) if number else frame.new_zeros(1, 4)
        row = self.rows[number]
        octaves = _luma_octaves(frame)
        if group not in self.variation:
            self.variation[group] = _OctaveVariation(octaves)
        self.variation[group].include(octaves)
        if self._previous is not None:
            self.variation[group].between_frames += _mse_by_octave(octaves, self._previous.octaves)
            row[_CHANGE] = functional.mse_loss(frame, self._previous.rgb).sqrt()
        self._previous = _PreviousFrame(frame, octaves)
        return row


def _rms_ratios(squares: Tensor, true_squares: Tensor) -> list[float] | None:
    """Return sqrt(squares / true_squares) for each octave, or None if the truth does not vary in one of them."""
    ratios = (squares / true_squares).sqrt().cpu()
    return ratios.tolist() if ratios.isfinite().all() else None


class Scorer:
    """Score several named videos against one truth. Of the frames, it holds only the latest.

    Args:
        lpips: The network that measures LPIPS, or None to leave LPIPS out.
    """

    SMALLEST_SIDE = _SSIM_WINDOW

    def __init__(self, lpips: LpipsNetwork | None = None) -> None:
        self._lpips = lpips
        self._truth = _VideoRecord()
        self._videos: dict[str, _VideoRecord] = {}
        self._groups: list[str] = []  # This holds the group of each frame so far.

    def add(self, truth: Tensor, frames: Mapping[str, Tensor], observed: bool = True) -> None:
        """Score the next frame of each video. `observed` is False for a frame in a gap."""
        number = len(self._groups)
        group = "observed" if observed else "missing"
        self._groups.append(group)
        truth = truth.to(torch.float32, copy=True)
        self._truth.add(truth, number, group)
        true_features = None if self._lpips is None else self._lpips.features(truth)
        for name, given in frames.items():
            # The copy protects the record from a method that writes each frame into the same buffer.
            frame = given.to(truth.device, torch.float32, copy=True)
            row = self._videos.setdefault(name, _VideoRecord()).add(frame, number, group)
            row[_MSE] = functional.mse_loss(frame, truth)
            row[_SSIM] = ssim(frame, truth)
            if self._lpips is not None and true_features is not None:
                row[_LPIPS] = self._lpips.distance(self._lpips.features(frame), true_features)

    def _rows(self, record: _VideoRecord) -> Tensor:
        return record.rows[: len(self._groups)].cpu().double()

    def latest_psnr(self, name: str, count: int) -> list[float]:
        """Return the PSNR of each of the last `count` frames of a video."""
        stop = len(self._groups)
        return [psnr(mse) for mse in self._videos[name].rows[stop - count : stop, _MSE].tolist()]

    def per_frame(self, name: str) -> dict[str, list[float]]:
        """Return the lists "mse", "psnr", "ssim" and, if it is measured, "lpips", with a value for each frame."""
        columns = self._rows(self._videos[name]).T.tolist()
        scores = {"mse": columns[_MSE], "psnr": [psnr(mse) for mse in columns[_MSE]], "ssim": columns[_SSIM]}
        return scores | ({} if self._lpips is None else {"lpips": columns[_LPIPS]})

    def pooled(self, name: str, groups: Iterable[str] = FRAME_GROUPS) -> dict[str, Any] | None:
        """Return a video's scores over the frames of these groups, or None if there are no such frames.

        "psnr" is that of the mean MSE, and "ssim" and "lpips" are means. The rest are ratios to the truth's value, so
        1 is right, and they are None if the truth stands still. "motion" is the mean RMS change from frame to frame.
        "detail" is, for each octave, the RMS difference from the video's own mean frame, and "flicker" is the RMS
        difference from the frame before.
        """
        present = [group for group in groups if group in self._truth.variation]
        if not present:
            return None
        chosen = torch.tensor([group in present for group in self._groups])
        records = self._videos[name], self._truth
        means, true_means = (self._rows(record)[chosen].mean(0).tolist() for record in records)
        variation, true_variation = (
            _OctaveVariation.of_union([record.variation[group] for group in present]) for record in records
        )
        return {
            "psnr": psnr(means[_MSE]),
            "ssim": means[_SSIM],
            **({} if self._lpips is None else {"lpips": means[_LPIPS]}),
            "motion": means[_CHANGE] / true_means[_CHANGE] if true_means[_CHANGE] else None,
            "detail": _rms_ratios(variation.about_mean, true_variation.about_mean),
            "flicker": _rms_ratios(variation.between_frames, true_variation.between_frames),
        }

    def by_group(self, name: str) -> dict[str, dict[str, Any] | None]:
        """Return `pooled` for the "observed" and for the "missing" frames."""
        return {group: self.pooled(name, [group]) for group in FRAME_GROUPS}
