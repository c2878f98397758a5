"""Latents to video. The colour conversion is linear, so it is folded into the loadings once."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._support.cores import half_the_cores
from .._support.progress import bar
from .._support.tensors import suits_numpy
from ..video import colour
from ..video.writing import encode
from .texture import Texture

BATCH = 64
_TILE = 2048  # values decoded at a time on a CPU, so that they are rounded while still in cache


class Renderer:
    """Decodes straight to the encoder's 4:2:0 planes."""

    def __init__(self, texture: Texture) -> None:
        self._texture = texture
        width, height = colour.even(texture.size)
        n = texture.factors
        to_yuv = colour.yuv_matrix(texture.device)
        # The last column holds the mean, and the half that makes truncation round.
        self._basis = texture.mean.new_empty(width * height * 3 // 2, n + 1)
        self._basis[:, n] = colour.yuv420(texture.mean[None])[0] + 0.5
        luma = self._basis[: width * height].view(height // 2, 2, width, -1)
        chroma = self._basis[width * height :].view(2, height // 2, width // 2, -1)
        for row, lines in enumerate(texture.loadings.dense.split(2)):
            yuv = (to_yuv @ lines.float()).expand(2, -1, -1, -1)  # (2, width, 3, factors)
            if yuv.shape[1] < width:
                yuv = torch.cat([yuv, yuv[:, -1:]], 1)
            luma[row, :, :, :n] = yuv[:, :, 0]
            summed = yuv[0, :, 1:] + yuv[1, :, 1:]
            chroma[:, row, :, :n] = (summed[::2] + summed[1::2]).transpose(0, 1) / 4

    def frames(self, latents: Tensor) -> Tensor:
        """uint8 planes (frames, values) for latents (frames, n)."""
        x = functional.pad(latents.float().to(self._basis.device), (0, 1), value=1)
        if not suits_numpy(x):
            return (x @ self._basis.T).clamp_(0, 255).to(torch.uint8)
        basis = self._basis.numpy()
        planes = np.empty((len(x), len(basis)), np.uint8)
        for start in range(0, len(basis), _TILE):
            band = x.numpy() @ basis[start : start + _TILE].T
            planes[:, start : start + _TILE] = band.clip(0, 255, out=band)
        return torch.from_numpy(planes)

    def write(self, batches: Iterable[Tensor], total: int, path: Path, crf: int, label: str) -> None:
        """Stream batches of latents into a video file. Half the cores are left to the encoder."""
        encoding = encode.Encoding(self._texture.size, self._texture.fps, crf)
        with half_the_cores(), encode.video(path, encoding) as write, bar(label, total) as progress:
            for some in batches:
                write(self.frames(some).cpu().numpy())
                progress.update(len(some))
