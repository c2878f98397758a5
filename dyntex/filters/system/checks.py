"""Checks the arrays of a `LinearSystem`, and gives scalars and vectors their full shapes.

With n states, m observed values and p inputs, the full shapes are (n, n) for A, Q and P0, (m, n) for C, (m, m) or (m,)
for R, (n, p) for the control matrix, and vectors for the offsets and the initial mean. These are an array's own
dimensions. Before them, a per-sequence array has a batch dimension, and a time-varying one has a dimension of steps.

The system is x_k = A x_(k-1) + state_offset + control u_k + N(0, Q) and y_k = C x_k + offset + N(0, R), and its first
state is N(initial_mean, P0).
"""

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
# A correlation may be wrong by this much. Less would refuse covariances that were computed in float32, and more would
# accept matrices that are really indefinite.
_CORRELATION_TOLERANCE = 2e-6
# A variance may be wrong by this many epsilons of a larger one. Less would refuse the results of ordinary products, and
# more would accept variances that are really negative.
_EPSILONS = 16
_LEAST_DEVIATION = 1e-150  # A zero variance is scaled by this, whose square is still a normal number.
_LARGEST_ENTRY = 1e6  # A correlation beyond this is clipped, so that `eigvalsh` does not overflow. It is wrong anyway.

Shape = tuple[int, ...]


def listed(argument: str, names: str | Iterable[str], given: Iterable[str]) -> frozenset[str]:
    """Return the names in the `argument` "time_varying" or "per_sequence", which must be among the arrays `given`."""
    allowed = _MAY_VARY if argument == "time_varying" else ARRAYS
    if not isinstance(names, Iterable):
        raise DyntexError(f"{argument} must list the names of arrays, such as ('Q', 'R'), got {names!r}")
    chosen = frozenset([names] if isinstance(names, str) else map(str, names))
    if unknown := chosen - (set(given) & set(allowed)):
        raise DyntexError(f"{argument} may name given arrays among {allowed}, got {sorted(unknown)}")
    return chosen


class _ShapeChecker:
    """This checks the shapes of a system's arrays, and words the error for one that does not fit."""

    def __init__(self, arrays: dict[str, Tensor], time_varying: frozenset[str], per_sequence: frozenset[str]) -> None:
        self._arrays = arrays
        self._time_varying = time_varying
        self._per_sequence = per_sequence

    def _leading(self, name: str) -> list[str]:
        """Return the names of the dimensions that come before the array's own."""
        return ["batch"] * (name in self._per_sequence) + ["steps"] * (name in self._time_varying)

    def own(self, name: str) -> Shape:
        """Return the array's shape without its batch and step dimensions."""
        return tuple(self._arrays[name].shape[len(self._leading(name)) :])

    def refusal(self, name: str, wanted: str) -> DyntexError:
        """Return the error for an array whose own shape is not the `wanted` one, which is text such as "(m, 3)"."""
        got = tuple(self._arrays[name].shape)
        if leading := self._leading(name):
            return DyntexError(
                f"{name} must have shape {wanted} after its dimensions ({', '.join(leading)}), got {got}"
            )
        hint = ""
        wanted_dimensions = wanted.partition(")")[0].rstrip(",").count(",") + 1
        # A dimension too many suggests one array for each step or sequence.
        if len(got) > wanted_dimensions or (wanted.startswith("(1,") and got):
            each_step = f"for one per step, list {name!r} in time_varying; " * (name in _MAY_VARY)
            hint = f"; {each_step}for one per sequence, list {name!r} in per_sequence"
        return DyntexError(f"{name} must have shape {wanted}, got {got}{hint}")

    def fitted(self, name: str, *options: Shape) -> Tensor:
        """Return the array in the first of these own shapes that it has, if need be with sides of 1 put in."""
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
        """Raise an error unless the arrays agree on the number of steps and on the number of sequences."""
        steps = {name: self._arrays[name].shape[name in self._per_sequence] for name in sorted(self._time_varying)}
        batch = {name: len(self._arrays[name]) for name in sorted(self._per_sequence)}
        for kind, unit, lengths in (("time-varying", "steps", steps), ("per-sequence", "sequences", batch)):
            if len(set(lengths.values())) > 1 or 0 in lengths.values():
                raise DyntexError(f"{kind} arrays need the same, nonzero number of {unit}, got {lengths}")


def with_full_shapes(
    arrays: dict[str, Tensor], time_varying: frozenset[str], per_sequence: frozenset[str]
) -> dict[str, Tensor]:
    """Return the arrays in their full shapes, or raise an error that names one that does not fit.

    A gives n, and C then gives m. A diagonal Q or P0 becomes a matrix. A diagonal R stays a vector, for speed.
    """
    shapes = _ShapeChecker(arrays, time_varying, per_sequence)
    A = shapes.own("A")
    C = shapes.own("C")
    n = A[0] if len(A) == 2 else 1
    if A not in ((n, n), (1,), ()) or not n:
        raise shapes.refusal("A", "(n, n)")
    # A vector C is one row if there are several states, and one column if there is one state.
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
    """Return a float64 copy of an array of `space`, after checking that it is finite and, if need be, a covariance."""
    array = given.to(float64_device(space.device)).to(torch.float64, copy=True)
    refuse_where(~array.isfinite(), name, array, "must be finite")
    if name == "R" and space.diagonal_noise:
        refuse_where(array < 0, name, array, "holds variances, which cannot be negative")
        return array
    return _checked_covariance(name, array, given.dtype) if name in ("Q", "R", "P0") else array


def _checked_covariance(name: str, matrix: Tensor, given_as: torch.dtype) -> Tensor:
    """Return the symmetric part of a matrix (..., n, n), or raise an error unless it is a covariance up to round-off.

    The matrix is scaled to a unit diagonal first, so that a large variance cannot hide a fault among small ones. But a
    tiny variance may be just the round-off of a larger one that it is correlated with. So each variance has a slack,
    which is the round-off of the largest such variance in the dtype `given_as`.
    """
    plain = matrix.detach()
    variances = diagonal(plain).abs()
    round_off = _EPSILONS * torch.finfo(torch.float32 if given_as == torch.float32 else torch.float64).eps
    slack = round_off * torch.where((plain != 0) | (plain.mT != 0), variances[..., None, :], 0).amax(-1)
    # A negative variance may also be the float64 round-off of any other.
    slack += _EPSILONS * torch.finfo(torch.float64).eps * variances.amax(-1, keepdim=True) * (diagonal(plain) < 0)
    refuse_where(torch.diag_embed(diagonal(plain) < -slack), name, plain, "must be a positive semidefinite covariance")

    scale = (variances + slack / _CORRELATION_TOLERANCE).sqrt().clamp_min(_LEAST_DEVIATION)
    correlations = plain / scale[..., :, None] / scale[..., None, :]
    refuse_where((correlations - correlations.mT).abs() > _CORRELATION_TOLERANCE, name, plain, "must be symmetric")
    # A Cholesky factor is the quick proof. Only a singular or indefinite matrix needs its eigenvalues.
    if torch.linalg.cholesky_ex(correlations).info.any():
        values = torch.linalg.eigvalsh(correlations.clamp(-_LARGEST_ENTRY, _LARGEST_ENTRY))
        bad = values[values < -_CORRELATION_TOLERANCE * values[..., -1:].clamp_min(1)]
        if len(bad):
            raise DyntexError(
                f"{name} must be a positive semidefinite covariance, but scaled to a unit diagonal it has the "
                f"eigenvalue {bad.min():g}"
            )
    return symmetric(matrix)
