"""Turning the texture model's latents x into images, fast enough for every frame.

In the model, a frame is mean + loadings @ x. The loadings are stored in two parts: RGB at quarter resolution, and the
*fine* luma that is left at full resolution. The images here are the moving part, without the mean, in grey levels.

A `Picture` is a frame as a Laplacian pyramid: RGB at quarter size, and the two finer *octaves*, each of which is the
detail that halving the size takes away.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from ..._support.names import BLOCK
from ...texture.grids import luma
from ...texture.quantiles import MIDDLE_KNOT, knots_per_level, look_up
from ...texture.resampling import downsample, resize_bilinear
from ...texture.texture import Texture
from ...texture.tiles import TileTable, from_blocks, to_blocks
from ..pyramid import Picture, Pyramid


@dataclass(frozen=True)
class FineLoadingsConfig:
    """The switch and the constant of `LatentImages.add_fine`. When it is off, the latents give no fine detail."""

    enabled: bool = True
    # The weakest fine loadings are dropped until their energy reaches this share of what the factors leave unexplained.
    # Reading them is much of a frame's time, so a smaller share is slower. A larger one visibly smooths calm places.
    dropped_share: float = 0.004


class LatentImages:
    """Renders latents (factors,). It builds its tables of fine loadings and of colours only when they are needed.

    Args:
        texture: The texture model.
        pyramid: The pyramid of its frames.
        tint: (3, 1, 1). The RGB that goes with one grey level of fine luma.
        max_fine_gain: The largest weight that `add_fine` will get. The lower it is, the more loadings can be dropped.
        config: The switch and the constant of the fine loadings.
    """

    def __init__(
        self, texture: Texture, pyramid: Pyramid, tint: Tensor, max_fine_gain: float, config: FineLoadingsConfig
    ) -> None:
        self._texture = texture
        self._pyramid = pyramid
        self._tint = tint
        self._max_fine_gain = max_fine_gain
        self._config = config

    def linear(self, latents: Tensor) -> Tensor:
        """Return loadings @ x, in RGB at quarter resolution."""
        return self._texture.quarter_image(latents)

    def natural(self, latents: Tensor) -> Tensor:
        """Return the same image in colours that the scene really showed, or `linear` if the model has no table of them.

        This is quantile mapping: each sample's luma, in standard deviations of the real scene there, picks the training
        colour of the same quantile. The latents hold only part of that variance, so the most extreme colours are left
        to the detail that is added later.
        """
        image = self.linear(latents)
        if self._texture.quantiles is None:
            return image
        colours, knots_in_a_level = self._quarter_quantiles
        positions = luma(image, 0) * knots_in_a_level + MIDDLE_KNOT
        return look_up(colours, positions.repeat(1, 3, 1, 1), dim=0)[0]

    def add_fine(self, picture: Picture, latents: Tensor, weight: Tensor) -> Picture:
        """Add the fine loadings times the latents, weighted by a map of any resolution, to a picture's two octaves.

        Only the half-size octave is tinted. The finest stays grey, since 4:2:0 video holds no colour that fine.
        """
        if not self._config.enabled:
            return picture
        height, width = shape = self._texture.shape
        fine = from_blocks(self._fine_loadings(latents).view(*self._texture.block_shape, BLOCK, BLOCK))[:height, :width]
        full_octave, half = self._pyramid.split(fine * resize_bilinear(weight, shape), last=1)
        return Picture(
            picture.full_octave + full_octave, picture.half_octave.addcmul(self._tint, half), picture.quarter
        )

    @cached_property
    def _fine_loadings(self) -> TileTable:
        """The fine loadings as a sparse table, which holds only the strongest pairs of a factor and a 16x16 block."""
        texture = self._texture
        rows, columns = texture.block_shape
        padding = 0, BLOCK * columns - texture.shape[1], 0, BLOCK * rows - texture.shape[0]
        # Each chunk is (some factors, blocks, pixels of a block).
        chunks = [
            to_blocks(functional.pad(chunk, padding).half()).flatten(1, 2).flatten(2)
            for chunk in texture.loadings.fine()
        ]
        norms = [torch.linalg.vector_norm(chunk, dim=2, dtype=torch.float32) for chunk in chunks]
        energies = torch.cat(norms).square().cpu()
        ascending = energies.flatten().sort().values
        unexplained = float(luma(texture.noise_variance).sum())
        droppable = self._config.dropped_share * unexplained / max(self._max_fine_gain, 1e-3) ** 2
        dropped = min(int(torch.searchsorted(ascending.cumsum(0), droppable)), len(ascending) - 1)
        return TileTable(torch.cat(chunks), energies >= ascending[dropped])

    @cached_property
    def _quarter_quantiles(self) -> tuple[Tensor, Tensor]:
        """The quantile table at quarter resolution, less the mean, and a map of how many knots a grey level spans.

        The table (knots, 3, rows, columns) holds each sample's training colours at evenly spaced standard scores, its
        *knots*. `noise_variance` is the variance that the factors leave unexplained. Its colours move nearly together,
        so the luma of their variances stands for the variance of their luma.
        """
        texture = self._texture
        assert texture.quantiles is not None
        colours = torch.stack([downsample(knot.float(), texture.quarter_shape) for knot in texture.quantiles.colours])
        explained = torch.linalg.vector_norm(texture.quarter_luma_loadings, dim=0).square()
        variance = explained + downsample(luma(texture.noise_variance), texture.quarter_shape)
        return colours.sub_(texture.quarter_mean), knots_per_level(variance)
