"""Latents to video. The colour conversion is linear, so it is folded into the loadings once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from .._support.progress import bar
from .._support.tensors import suits_numpy
from ..video import colour, encode
from .camera import CELL, bicubic_taps, edge_padded, enlarge, enlarge_rows
from .model import TextureModel

BATCH = 64
_TILE = 2048  # values decoded at a time on a CPU, so that they are rounded while still in cache


class Renderer:
    """Decodes straight to the encoder's 4:2:0 planes."""

    def __init__(self, model: TextureModel) -> None:
        self.model = model
        self.size = width, height = model.width, model.height
        n, matrix = model.factors, colour.yuv_matrix(model.mean).T
        # The last column holds the mean, and the half that makes truncation round.
        self._basis = model.mean.new_empty(width * height * 3 // 2, n + 1)
        self._basis[:, n] = colour.yuv420(model.mean[None])[0] + 0.5
        luma = self._basis[: width * height].view(height // 2, 2, width, -1)
        chroma = self._basis[width * height :].view(2, height // 2, width // 2, -1)
        for row, pair in enumerate(model.loadings.split(2)):
            yuv = matrix @ pair.float()
            luma[row, :, :, :n] = yuv[:, :, 0]
            summed = yuv[0, :, 1:] + yuv[1, :, 1:]
            chroma[:, row, :, :n] = (summed[::2] + summed[1::2]).transpose(0, 1) / 4

    def frames(self, latents: Tensor, cells: Tensor | None = None) -> Tensor:
        """uint8 planes (frames, values) for latents (frames, n), plus enlarged RGB `cells` if given."""
        x = torch.nn.functional.pad(latents.float().to(self._basis.device), (0, 1), value=1)
        planes: list[tuple[Tensor, int]] = []
        if cells is not None:
            yuv = colour.yuv_matrix(cells).T @ cells.flatten(2)
            planes = list(zip(yuv.view_as(cells).unbind(1), (CELL, CELL // 2, CELL // 2), strict=True))
        if not suits_numpy(x):
            values = x @ self._basis.T
            if planes:
                values += torch.cat([enlarge(plane, factor).flatten(1) for plane, factor in planes], 1)
            return values.clamp_(0, 255).to(torch.uint8)
        basis, out, start = self._basis.numpy(), np.empty((len(x), len(self._basis)), np.uint8), 0
        for extra in _enlarged_bands(planes) if planes else repeat(None, -(-len(basis) // _TILE)):
            tile = slice(start, start + (_TILE if extra is None else extra.shape[1]))
            band, start = x.numpy() @ basis[tile].T, tile.stop
            if extra is not None:
                band += extra
            out[:, tile] = band.clip(0, 255, out=band)
        return torch.from_numpy(out)

    def write(self, batches: Iterable[Tensor], total: int, path: Path, crf: int, label: str) -> None:
        """Stream batches of latents into an MP4."""
        with (
            beside_encoder(),
            encode.h264(path, self.size, self.model.fps, crf) as write,
            bar(label, total) as progress,
        ):
            for some in batches:
                write(self.frames(some).cpu().numpy())
                progress.update(len(some))


def _enlarged_bands(planes: list[tuple[Tensor, int]]) -> Iterator[np.ndarray]:
    """`enlarge` of each plane (frames, rows, columns), one row of cells at a time, flattened."""
    for plane, factor in planes:
        wide = edge_padded(enlarge_rows(plane.mT, factor).mT).numpy()
        for row in range(plane.shape[1]):
            yield (bicubic_taps(factor) @ wide[:, row : row + 5]).reshape(len(wide), -1)


@contextmanager
def beside_encoder() -> Iterator[None]:
    """Leave half the cores to the encoder. Idle worker threads spin, and would take its time."""
    threads = torch.get_num_threads()
    share = max(1, threads // 2)
    with threadpool_limits(share, "blas"):
        torch.set_num_threads(share)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
