"""Checking a system's arrays, and giving scalars and vectors their full shapes."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..._support.devices import float64_device
from ..._support.errors import DyntexError
from ..._support.tensors import refuse_where
from ..linalg import diagonal, symmetric
from .state_space import ARRAYS, StateSpace

_MAY_VARY = tuple(name for name in ARRAYS if name not in ("P0", "initial_mean"))
_ROUND_OFF = 2e-6  # what a covariance that was computed in float32 may be off by

Shape = tuple[int, ...]


def listed(argument: str, names: str | Iterable[str], given: Iterable[str]) -> frozenset[str]:
    """The value of `time_varying` or `per_sequence`."""
    allowed = _MAY_VARY if argument == "time_varying" else ARRAYS
    if not isinstance(names, Iterable):
        raise DyntexError(f"{argument} must list the names of arrays, such as ('Q', 'R'), got {names!r}")
    chosen = frozenset([names] if isinstance(names, str) else map(str, names))
    if unknown := chosen - (set(given) & set(allowed)):
        raise DyntexError(f"{argument} may name given arrays among {allowed}, got {sorted(unknown)}")
    return chosen


class _Shapes:
    def __init__(self, arrays: dict[str, Tensor], time_varying: frozenset[str], per_sequence: frozenset[str]) -> None:
        self._arrays = arrays
        self._time_varying = time_varying
        self._per_sequence = per_sequence

    def _leading(self, name: str) -> list[str]:
        return ["batch"] * (name in self._per_sequence) + ["steps"] * (name in self._time_varying)

    def own(self, name: str) -> Shape:
        return tuple(self._arrays[name].shape[len(self._leading(name)) :])

    def refusal(self, name: str, wanted: str) -> DyntexError:
        got = tuple(self._arrays[name].shape)
        if leading := self._leading(name):
            return DyntexError(
                f"{name} must have shape {wanted} after its dimensions ({', '.join(leading)}), got {got}"
            )
        hint = ""
        if len(got) > wanted.partition(")")[0].rstrip(",").count(",") + 1 or (wanted.startswith("(1,") and got):
            each_step = f"for one per step, list {name!r} in time_varying; " * (name in _MAY_VARY)
            hint = f"; {each_step}for one per sequence, list {name!r} in per_sequence"
        return DyntexError(f"{name} must have shape {wanted}, got {got}{hint}")

    def fitted(self, name: str, *options: Shape) -> Tensor:
        """The array in the first of these shapes that it has, once dimensions of 1 that it leaves out are put in."""
        array = self._arrays[name]
        own = self.own(name)
        leading = array.shape[: len(self._leading(name))]
        if len(leading) == len(self._leading(name)):
            if own in options:
                return array
            for option in options:
                if len(own) < len(option) and [side for side in own if side != 1] == [s for s in option if s != 1]:
                    return array.reshape(*leading, *option)
        raise self.refusal(name, " or ".join(map(str, options)))

    def check_lengths(self) -> None:
        steps = {name: self._arrays[name].shape[name in self._per_sequence] for name in sorted(self._time_varying)}
        batch = {name: len(self._arrays[name]) for name in sorted(self._per_sequence)}
        for kind, unit, lengths in (("time-varying", "steps", steps), ("per-sequence", "sequences", batch)):
            if len(set(lengths.values())) > 1 or 0 in lengths.values():
                raise DyntexError(f"{kind} arrays need the same, nonzero number of {unit}, got {lengths}")


def with_full_shapes(
    arrays: dict[str, Tensor], time_varying: frozenset[str], per_sequence: frozenset[str]
) -> dict[str, Tensor]:
    shapes = _Shapes(arrays, time_varying, per_sequence)
    A = shapes.own("A")
    C = shapes.own("C")
    n = A[0] if len(A) == 2 else 1
    if A not in ((n, n), (1,), ()) or not n:
        raise shapes.refusal("A", "(n, n)")
    m = C[0] if len(C) == 2 else math.prod(C) // n
    if len(C) > 2 or math.prod(C) != m * n or not m or (len(C) < 2 and min(m, n) > 1):
        raise shapes.refusal("C", f"(m, {n})")
    options: dict[str, list[Shape]] = {
        "A": [(n, n)],
        "Q": [(n, n), (n,)],
        "C": [(m, n)],
        "R": [(m, m), (m,)],
        "P0": [(n, n), (n,)],
        "initial_mean": [(n,)],
        "offset": [(m,)],
        "state_offset": [(n,)],
    }
    if "control" in arrays:
        B = shapes.own("control")
        p = B[1] if len(B) == 2 else math.prod(B) // n
        if len(B) > 2 or math.prod(B) != n * p or not p or (len(B) < 2 and min(n, p) > 1):
            raise shapes.refusal("control", f"({n}, inputs)")
        options["control"] = [(n, p)]
    fitted = {name: shapes.fitted(name, *options[name]) for name in arrays}
    for name in ("Q", "P0"):
        if fitted[name].ndim - (name in time_varying) - (name in per_sequence) == 1:
            fitted[name] = fitted[name].diag_embed()
    shapes.check_lengths()
    return fitted


def checked_values(name: str, given: Tensor, space: StateSpace) -> Tensor:
    """A copy in float64, of an array that has its full shape."""
    array = given.to(float64_device(space.device)).to(torch.float64, copy=True)
    refuse_where(~array.isfinite(), name, array, "must be finite")
    if name == "R" and space.diagonal_noise:
        refuse_where(array < 0, name, array, "holds variances, which cannot be negative")
        return array
    return _checked_covariance(name, array, given.dtype) if name in ("Q", "R", "P0") else array


def _checked_covariance(name: str, matrix: Tensor, given_as: torch.dtype) -> Tensor:
    """Judged with a unit diagonal, so that a large variance hides nothing.

    A variance may still be the round-off of a larger one that it is correlated with.
    """
    plain = matrix.detach()
    sizes = diagonal(plain).abs()
    round_off = 16 * torch.finfo(torch.float32 if given_as == torch.float32 else torch.float64).eps
    slack = round_off * torch.where((plain != 0) | (plain.mT != 0), sizes[..., None, :], 0).amax(-1)
    slack += 16 * torch.finfo(torch.float64).eps * sizes.amax(-1, keepdim=True) * (diagonal(plain) < 0)
    refuse_where(torch.diag_embed(diagonal(plain) < -slack), name, plain, "must be a positive semidefinite covariance")

    scale = (sizes + slack / _ROUND_OFF).sqrt().clamp_min(1e-150)
    unit = plain / scale[..., :, None] / scale[..., None, :]
    refuse_where((unit - unit.mT).abs() > _ROUND_OFF, name, plain, "must be symmetric")
    if torch.linalg.cholesky_ex(unit).info.any():
        values = torch.linalg.eigvalsh(unit.clamp(-1e6, 1e6))
        bad = values[values < -_ROUND_OFF * values[..., -1:].clamp_min(1)]
        if len(bad):
            raise DyntexError(
                f"{name} must be a positive semidefinite covariance, but scaled to a unit diagonal it has the "
                f"eigenvalue {bad.min():g}"
            )
    return symmetric(matrix)
