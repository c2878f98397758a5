"""What a filter is designed for: a system, a number of steps, and which of those steps are observed.

To *design* is to compute gains, which depend on the system and the gaps but not on the data's values.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._support.errors import DyntexError
from .._support.tensors import ArrayLike
from .system.linear_system import LinearSystem, space_of
from .system.state_space import StateSpace


class Horizon(NamedTuple):
    """A system with the steps that are to be filtered."""

    space: StateSpace
    steps: int | None  # This is None if the filter runs on any length.
    observed: np.ndarray | None  # This boolean mask (steps,) is the filter's *own mask*. None observes every step.

    @classmethod
    def checked(cls, system: LinearSystem, steps: int | None, observed: ArrayLike | None) -> "Horizon":
        """Check a user's arguments. The mask or a time-varying system gives the number of steps if `steps` does not."""
        space = space_of(system)
        mask = None
        if observed is not None:
            mask = np.array(observed.cpu().numpy() if isinstance(observed, Tensor) else observed)
            if mask.dtype != bool or mask.ndim != 1 or steps not in (None, len(mask)):
                raise DyntexError(
                    f"observed must be a boolean mask of shape ({steps or 'steps'},), "
                    f"got {mask.dtype} of shape {mask.shape}"
                )
            steps = len(mask)
        steps = space.steps if steps is None else steps
        return cls(space, None if steps is None else space.check_steps(steps), mask)

    def length(self, needed_by: str) -> int:
        """Return the number of steps, or raise an error that says what it is `needed_by`."""
        if self.steps is None:
            raise DyntexError(f"{needed_by} needs a horizon: give steps")
        return self.steps

    def extended(self, steps: int) -> "Horizon":
        """Return the horizon with so many more steps. If it has a mask, they are not observed."""
        observed = None if self.observed is None else np.pad(self.observed, (0, steps))
        return Horizon(self.space, self.steps and self.steps + steps, observed)

    def mask(self, start: int, steps: int) -> np.ndarray:
        """Return the mask (steps,) of the steps from `start` on. If all are observed, it takes no memory."""
        return np.broadcast_to(True, steps) if self.observed is None else self.observed[start : start + steps]
