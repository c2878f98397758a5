"""Muon (Jordan et al., 2024): momentum, with each matrix's update made nearly orthogonal.

`torch.optim.Muon` does that in bfloat16, which makes a step nine times slower on a CPU that lacks the type.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_DECAY = 0.1
_ITERATIONS = 4
_A, _B, _C = 3.4445, -4.775, 2.0315  # a quintic that drives singular values towards 1 as fast as it can


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Newton-Schulz steps on (count, rows, columns)."""
    X = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = X @ X.mT
        X = torch.baddbmm(X, torch.baddbmm(gram, gram, gram, beta=_B, alpha=_C), X, beta=_A)
    return X


class Muon(torch.optim.Optimizer):
    def __init__(self, matrices: list[Tensor], lr: float) -> None:
        by_shape = defaultdict(list)
        for matrix in matrices:
            by_shape[matrix.shape].append(matrix)
        super().__init__([{"params": alike} for alike in by_shape.values()], {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            gradients = torch.stack([matrix.grad for matrix in group["params"]])
            group["momentum"] = group.get("momentum", 0 * gradients).lerp(gradients, 1 - _MOMENTUM)
            updates = _orthogonalised(gradients.lerp(group["momentum"], _MOMENTUM))
            for matrix, update in zip(group["params"], updates, strict=True):
                matrix.mul_(1 - group["lr"] * _DECAY).sub_(update, alpha=group["lr"])
