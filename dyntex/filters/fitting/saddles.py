"""Finding the stationary points of the likelihood that a symmetry makes, and stepping off them.

A change of the states' basis, such as a flip of a sign or a swap of two states, leaves the likelihood as it is. If it
also leaves the start as it is, as with C = 0 or with two identical states, the gradient has no part that breaks that
symmetry. The search then ends at a point that may be a saddle, although it predicts no gain there.

Such a point shows one of two signs. The smoothed states keep to the subspace that the symmetry fixes, so they are
linearly dependent. Or an entry of a learned A or C has not moved at all. Neither proves a saddle, so the search starts
again from a small random *nudge* of A and C, and keeps the better result.

A problem is one independent maximisation: a sequence if each has learned arrays of its own, and otherwise the whole
batch. A point holds the parameters of some problems, and sums over the steps from which their gradients follow.
"""

import numpy as np

from .likelihood import EQUATIONS, Likelihood
from .objective import FitObjective, FitPoint

# A nudge changes a target by about this share of its standard deviation. After a smaller one the states still look
# dependent in float64, and after a larger one the search needs longer to return to a true maximum.
_NUDGE = 1e-2

# States are dependent if their correlation matrix has an eigenvalue below this, and an entry has not moved if it is
# within this share of its unit. A smaller bound takes round-off for asymmetry, and a larger one repeats sound searches.
_SYMMETRY_TOLERANCE = 1e-10


class SaddleEscape:
    """The test for symmetric points of one fit, and the nudges that leave them."""

    def __init__(self, objective: FitObjective, likelihood: Likelihood, start: FitPoint) -> None:
        self._objective = objective
        self._likelihood = likelihood
        self._start = objective.arrays(start.parameters)
        self._matrices = {one.matrix: number for number, one in enumerate(EQUATIONS) if one.matrix in self._start}
        self._random = np.random.default_rng(0)  # A fixed seed keeps a fit repeatable.

    def _entry_units(self, point: FitPoint, name: str, arrays: dict[str, np.ndarray]) -> np.ndarray:
        """Return the unit of each entry of A or C, in its shape: the deviation of its target over that of its state."""
        Q, P0 = (arrays.get(one, self._likelihood.array(one)[:, -1]).diagonal(0, 1, 2) for one in ("Q", "P0"))
        sums = point.scores[self._matrices[name]].regressors.diagonal(0, 1, 2)  # The last one counts the steps.
        variances = Q + sums[:, :-1] / np.maximum(sums[:, -1:], 1)
        states = np.sqrt(np.where(variances > 0, variances, np.where(P0 > 0, P0, 1)))
        targets = states
        if name == "C":
            counts = np.maximum(self._likelihood.counts, 1)
            targets = np.sqrt(np.nansum(self._likelihood.y**2, 1) / counts)
        units = targets[:, :, None] / states[:, None, :]
        return np.broadcast_to(units if len(arrays[name]) > 1 else units.mean(0), arrays[name].shape)

    def is_symmetric(self, point: FitPoint) -> np.ndarray:
        """Return which problems, (problems,), show a sign of symmetry at a point of all problems."""
        found = np.zeros(len(point.problems), bool)
        arrays = self._objective.arrays(point.parameters)
        for name, equation in self._matrices.items():
            unmoved = np.abs(arrays[name] - self._start[name]) <= _SYMMETRY_TOLERANCE * self._entry_units(
                point, name, arrays
            )
            sums = point.scores[equation].regressors[:, :-1, :-1]
            sums = sums if len(arrays[name]) > 1 else sums.sum(0, keepdims=True)
            sizes = np.sqrt(sums.diagonal(0, 1, 2))
            correlations = np.nan_to_num(sums / sizes[:, :, None] / sizes[:, None, :], posinf=0, neginf=0)
            dependent = np.linalg.eigvalsh(correlations)[:, 0] < _SYMMETRY_TOLERANCE
            found |= (dependent | unmoved.any((1, 2))).reshape(len(found), -1).any(1)
        return found

    def nudged(self, point: FitPoint, chosen: np.ndarray) -> FitPoint:
        """Return the point of the problems in the mask `chosen` after a nudge, given a point of all problems."""
        arrays = self._objective.arrays(point.parameters)
        for name in self._matrices:
            noise = self._random.standard_normal(arrays[name].shape[1:])
            arrays[name] = arrays[name] + _NUDGE * noise * self._entry_units(point, name, arrays)
        parameters = self._objective.with_coefficients(point.parameters, arrays)
        return self._objective.at(point.problems[chosen], parameters[chosen])
