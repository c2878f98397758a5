"""The Muon optimiser (Jordan et al., 2024): Nesterov momentum, with each matrix's update made nearly orthogonal.

`torch.optim.Muon` orthogonalises in bfloat16, which makes a step nine times slower on a CPU that lacks that type.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

# The momentum is lower than is usual, because training takes only a few hundred steps.
_MOMENTUM = 0.9
# This is the decoupled weight decay. With less, the network overfits a short clip. With more, its output is too weak.
_WEIGHT_DECAY = 0.1
# This many Newton-Schulz iterations are taken. More cost time, and with fewer the small singular values stay small.
_ITERATIONS = 4
# These are the authors' coefficients of a s + b s^3 + c s^5, which drives singular values s towards 1 quickly.
_A, _B, _C = 3.4445, -4.775, 2.0315


def orthogonalised(matrices: Tensor) -> Tensor:
    """Return about U V' for each matrix U S V' of (count, rows, columns), by X <- a X + (b X X' + c (X X')^2) X."""
    X = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = X @ X.mT
        X = torch.baddbmm(X, torch.baddbmm(gram, gram, gram, beta=_B, alpha=_C), X, beta=_A)
    return X


class Muon(torch.optim.Optimizer):
    """Optimises `matrices` with the learning rate `lr`. Those of equal shape are updated together, as one batch."""

    def __init__(self, matrices: list[Tensor], lr: float) -> None:
        by_shape = defaultdict(list)
        for matrix in matrices:
            by_shape[matrix.shape].append(matrix)
        super().__init__([{"params": group} for group in by_shape.values()], {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """Update each matrix from its `grad`. The closure is ignored."""
        for group in self.param_groups:
            gradients = torch.stack([matrix.grad for matrix in group["params"]])
            group["momentum"] = group.get("momentum", 0 * gradients).lerp(gradients, 1 - _MOMENTUM)
            updates = orthogonalised(gradients.lerp(group["momentum"], _MOMENTUM))
            for matrix, update in zip(group["params"], updates, strict=True):
                matrix.mul_(1 - group["lr"] * _WEIGHT_DECAY).sub_(update, alpha=group["lr"])
