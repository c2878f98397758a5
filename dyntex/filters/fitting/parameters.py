"""The coordinates in which a fit searches, and the natural units of each learned array.

A linear system is three regressions, target = B [x; 1] + noise: the first state on a constant, each state on the one
before, and each observation on its state. A *block* is one regression's learned coefficients B = [matrix, constant],
which are searched as they are, or its noise covariance S = L L'. That is searched through its square root L, so it
stays positive semidefinite.

A `NoiseScore` holds sums over the time steps of one regression. Let r = S^-1 E[noise | y], N = Cov(r) and
z = [E[x | y]; 1]. Then `squares` is sum r r', its expected value `information` is sum N, and `regressors` is sum z z'.
The gradient of the log-likelihood with respect to S is (squares - information) / 2.

A block's *natural units* are its preconditioner: the inverse of its Fisher information, approximated from the
`NoiseScore` by leaving out the terms that link different time steps. They turn a gradient into a Fisher scoring step.
Such steps, and the gains in log-likelihood that they predict, do not depend on how states or observations are scaled.

All arrays here have the shape (owners, parts, size, ...). The *owners* are the sequences if each has an array of its
own, and otherwise there is one. The *parts* are a covariance's diagonal blocks: a diagonal covariance of m variances
has m parts of size 1, and a full one has one part of size m.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..backends.compiled import NoiseScore

# An eigenvalue of a correlation matrix counts as zero below this. With a smaller bound, round-off passes for a
# direction in which the array can be learned. With a larger one, nearly collinear directions are never learned.
_RANK_TOLERANCE = 1e-13

# One rescaling multiplies a variance by at most this factor, or divides it by at most that. With a larger limit,
# round-off in the score can wipe out a variance. With a smaller one, a start in the wrong units takes more steps.
_MAX_RESCALING = 1e8

# A fitted R keeps this share of the variance with which each observation is predicted. Where the maximum lies at zero,
# the search can end at 1e-40, and a filter would then warn that precision is lost beside a vague P0. A smaller share
# brings that warning back, and a larger one costs more likelihood than the default tolerance.
_VARIANCE_FLOOR = 1e-11

Owners = np.ndarray | slice  # These are the numbers of some of a block's owners.


@lru_cache(maxsize=4)
def _identity(size: int) -> np.ndarray:
    """Return a read-only identity matrix. A fit asks for the same few sizes at every step."""
    return np.broadcast_to(np.eye(size), (size, size))


def _eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return eigenvalues and eigenvectors. For 1 x 1 matrices this skips LAPACK, whose calls would dominate a fit."""
    return (matrices[..., 0], np.ones(matrices.shape)) if matrices.shape[-1] == 1 else np.linalg.eigh(matrices)


def _power_where_positive(values: np.ndarray, exponent: float, least: float = 0) -> np.ndarray:
    return np.power(values, exponent, out=np.zeros(values.shape), where=values > least)


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """Return F with F' M F = I, for positive semidefinite M. F has a column of zeros for each null direction of M.

    M is scaled to a unit diagonal first, so that its rank does not depend on its units.
    """
    if matrices.shape[-1] == 1:
        return _power_where_positive(matrices, -0.5)
    scales = _power_where_positive(matrices.diagonal(0, -2, -1), -0.5)[..., None]
    values, vectors = np.linalg.eigh(scales * matrices * scales.mT)
    return scales * vectors * _power_where_positive(values, -0.5, _RANK_TOLERANCE)[..., None, :]


def _in_parts(covariance: np.ndarray, diagonal: bool) -> np.ndarray:
    """Reshape a matrix (owners, size, size), or a diagonal (owners, size), to (owners, parts, size, size)."""
    if covariance.ndim == 2:
        return covariance[..., None, None]
    return covariance.diagonal(0, -2, -1)[..., None, None] if diagonal else covariance[:, None]


def _for_owners(sums: np.ndarray, per_sequence: bool) -> np.ndarray:
    """Add up a score's sums over the sequences, unless each sequence owns its array."""
    return sums if per_sequence or len(sums) == 1 else sums.sum(0, keepdims=True)


class CoefficientUnits(NamedTuple):
    """The inverse information of a regression's coefficients, which is a Kronecker product as in least squares."""

    of_targets: np.ndarray  # This is (sum N)^-1. If the states were known, N would be S^-1.
    of_regressors: np.ndarray  # This is the inverse of the mean of z z', over the regressors z that are learned.

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient (owners, values) into a Fisher scoring step of the same shape."""
        return self.of_targets @ gradient.reshape(*self.of_targets.shape[:3], -1) @ self.of_regressors


class CoefficientBlock:
    """The learned columns of one regression's B = [matrix, constant].

    The two are one block if both are learned, since they are nearly collinear when the states are far from zero.

    Args:
        equation: The number of the regression: 0 for the first state, 1 for the transition, 2 for the observation.
        matrix: The name of its matrix, if that is in this block.
        constant: The name of its constant, if that is in this block.
        start: The first value of each learned array, with a first dimension for the owners.
        per_sequence: Whether each sequence owns such arrays.
    """

    def __init__(
        self, equation: int, matrix: str | None, constant: str | None, start: dict[str, np.ndarray], per_sequence: bool
    ) -> None:
        self.equation = equation
        self.per_sequence = per_sequence
        self._matrix = matrix
        self._constant = constant
        self._columns = slice(0 if matrix else -1, None if constant else -1)
        self.start = self.values(start)

    def values(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        """Return the block's values (owners, targets, columns), from the system's arrays."""
        matrix = [arrays[self._matrix]] if self._matrix else []
        return np.concatenate(matrix + ([arrays[self._constant][..., None]] if self._constant else []), -1)

    def arrays(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the system's arrays, from the block's values (owners, targets, columns)."""
        arrays = {self._constant: values[..., -1]} if self._constant else {}
        if self._matrix:
            arrays[self._matrix] = values[..., :-1] if self._constant else values
        return arrays

    def gradient(self, values: np.ndarray, score: NoiseScore) -> np.ndarray:
        """Return the gradient of the log-likelihood with respect to the block's values."""
        return _for_owners(score.gradient[..., self._columns], self.per_sequence)

    def units(self, values: np.ndarray, score: NoiseScore, owners: Owners) -> CoefficientUnits:
        """Return the approximate inverse information at the point that has this score."""
        moments = _for_owners(score.regressors, self.per_sequence)[:, None]
        steps = moments[..., -1:, -1:]  # The last regressor is 1, so its square counts the steps.
        regressors = _inverse_root(moments[..., self._columns, self._columns])
        targets = _inverse_root(_in_parts(_for_owners(score.information, self.per_sequence), diagonal=False))
        return CoefficientUnits(targets @ targets.mT, steps * regressors @ regressors.mT)


class CovarianceUnits:
    """The natural units of a covariance S = L L' at one point of the search, and the steps that they give there.

    With T time steps, and W = information / sqrt(T), a change dS has the Fisher information tr(W dS W dS) / 2. The
    columns of F span the directions in which S may change, with F' W F = I. They are rotated so that
    F' squares F / sqrt(T) = diag(rho). So rho is the smoothed noise's sum of squares along a direction, divided by the
    sum that the system expects. For dS = F diag(v) F', the gradient with respect to v is sqrt(T) (rho - 1) / 2, and the
    Fisher information is I / 2. The gradient vanishes at a maximum, except that rho may be below 1 along a direction
    that has no variance.

    Args:
        root: L, of shape (owners, parts, size, size), as are the next three.
        span: Columns that span the directions in which S may change, or None for all directions.
        squares: The sum of r r' from the `NoiseScore`.
        information: The sum of N from the `NoiseScore`.
        steps: T, of shape (owners, parts or 1, 1, 1).
    """

    def __init__(
        self, root: np.ndarray, span: np.ndarray | None, squares: np.ndarray, information: np.ndarray, steps: np.ndarray
    ) -> None:
        root_steps = np.sqrt(np.maximum(steps, 1))
        W = information / root_steps
        F = _inverse_root(W) if span is None else span @ _inverse_root(span.mT @ W @ span)
        excess, axes = _eigh(F.mT @ (squares - information) @ F / root_steps)
        # `excess` is rho - 1, which loses a rho near zero to round-off. _MAX_RESCALING keeps well clear of that.
        self.ratios = (1 + excess).clip(1 / _MAX_RESCALING, _MAX_RESCALING)
        self._root_steps = root_steps[..., 0]
        self._slopes = self._root_steps * excess / 2
        self._root = root
        self._F = F @ axes
        self._whitened_root = self._F.mT @ W @ root

        # The curvature with respect to L has a term 2 L'W L from the information, and one from the gradient in S.
        # The second is what remains where a variance is near zero, and it keeps the step finite there.
        from_gradient = 2 * np.abs(self._slopes).max(-1)[..., None, None] * _identity(root.shape[-1])
        columns = _inverse_root(2 * self._whitened_root.mT @ self._whitened_root + from_gradient)
        self._of_rows = self._F @ self._F.mT
        self._of_columns = columns @ columns.mT

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to L, (owners, values), into an approximate Newton step."""
        return self._of_rows @ gradient.reshape(self._root.shape) @ self._of_columns

    def rescaled(self, length: np.ndarray) -> np.ndarray:
        """Return L with the variance along each direction multiplied by rho ** length, for `length` (owners or 1,).

        A length of 1 is MacKay's (1992) fixed-point update, which reaches the right order of magnitude from any start
        in a step or two. The EM update has the same fixed points, but can need hundreds of steps to get there.
        """
        factors = self.ratios ** (length[:, None, None] / 2) - 1
        return self._root + self._F @ (factors[..., None] * self._whitened_root)

    def growth_gain(self) -> np.ndarray:
        """Return the gain in nats, (owners,), that `grown` predicts for a length of 1."""
        return (np.maximum(self._slopes, 0) ** 2).sum((1, 2))

    def grown(self, length: np.ndarray) -> np.ndarray:
        """Return L after a Fisher scoring step on S itself, along the directions with rho > 1.

        The gradient with respect to L vanishes wherever a variance is near zero, even if it should be large. This step
        adds variance instead of multiplying it, so it leaves such a saddle point at once.
        """
        return self._with_added(2 * length[:, None, None] * np.maximum(self._slopes, 0))

    def floored(self) -> np.ndarray:
        """Return L with a variance added that is too small to change the likelihood, along every direction."""
        return self._with_added(_VARIANCE_FLOOR * self._root_steps)

    def _with_added(self, variances: np.ndarray) -> np.ndarray:
        """Return a root of L L' + F diag(variances) F'."""
        added = self._F * np.sqrt(variances)[..., None, :]
        if added.shape[-1] == 1:
            return np.hypot(self._root, added)
        return np.asarray(np.linalg.qr(np.concatenate([self._root, added], -1).mT, mode="r")).mT


class CovarianceBlock:
    """The root L of one learned covariance L L'. A direction that has no variance at the start never gets any.

    Args:
        equation: The number of the regression whose noise this is.
        name: The name of the array.
        start: Its first value, as a matrix (owners, size, size) or as a diagonal (owners, size).
        per_sequence: Whether each sequence owns such an array.
        diagonal: Whether it is kept diagonal.
        counts: For a diagonal R, the number of observed values in each column, (owners, m).
    """

    def __init__(
        self, equation: int, name: str, start: np.ndarray, per_sequence: bool, diagonal: bool, counts: np.ndarray | None
    ) -> None:
        self.equation = equation
        self.per_sequence = per_sequence
        self.name = name
        self._is_vector = start.ndim == 2
        self._diagonal = diagonal
        self._counts = counts

        covariance = _in_parts(start, diagonal)
        whitener = _inverse_root(covariance)
        self.start = covariance @ whitener  # With F' S F = I on the range of S, the product S F is a root of S.

        # The columns of the span are the directions in which the start has variance, and None stands for all of them.
        # They are coordinate axes if the start is singular only through zeros on its diagonal. A basis that mixes the
        # axes would lose a variance that has to become 1e16 times smaller than its neighbour.
        has_variance = covariance.diagonal(0, -2, -1) > 0
        along_axes = whitener.any(-2).sum(-1) == has_variance.sum(-1)
        axes = has_variance[..., None] * np.eye(covariance.shape[-1])
        self._span = None if whitener.any(-2).all() else np.where(along_axes[..., None, None], axes, self.start)

    def arrays(self, root: np.ndarray) -> dict[str, np.ndarray]:
        """Return the covariance, in the shape that it had at the start."""
        if root.shape[-1] > 1:
            return {self.name: (root @ root.mT)[:, 0]}
        variances = root[..., 0, 0] ** 2
        return {self.name: variances if self._is_vector else variances[..., None] * _identity(variances.shape[-1])}

    def _own(self, sums: np.ndarray) -> np.ndarray:
        """Return a score's sums in the shape of the root."""
        return _in_parts(_for_owners(sums, self.per_sequence), self._diagonal)

    def gradient(self, root: np.ndarray, score: NoiseScore) -> np.ndarray:
        """Return the gradient with respect to L, which is 2 G L if G is that with respect to L L'."""
        return self._own(score.squares - score.information) @ root

    def units(self, root: np.ndarray, score: NoiseScore, owners: Owners) -> CovarianceUnits:
        """Return the natural units at the point that has this score."""
        if self._counts is None:
            steps = _for_owners(score.regressors[:, None, -1:, -1:], self.per_sequence)
        else:
            steps = self._counts[owners, :, None, None]
        span = None if self._span is None else self._span[owners]
        return CovarianceUnits(root, span, self._own(score.squares), self._own(score.information), steps)
