"""Defines `LinearSystem`, the public class of the linear-Gaussian systems that filters are designed for."""

import secrets
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._support.cores import limit_threads
from ..._support.devices import DeviceLike, float64_device, has_float64
from ..._support.errors import DyntexError, check_seed, whole_number
from ..._support.files import PathLike
from ..._support.settings import guard_settings, guard_settings_no_grad
from ..._support.tensors import ArrayLike, as_real
from ..._support.transforms import call_with_custom_derivatives, is_transformed
from . import checks, file, sampling
from .following import FollowedArray, is_followed
from .inputs import checked_inputs, control_term
from .state_space import ARRAYS, REQUIRED, StateSpace


class _ArrayAttribute:
    """This descriptor reads an array of a `LinearSystem` at its present value, and checks one that is assigned."""

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __get__(self, system: "LinearSystem | None", kind: type) -> Any:
        return self if system is None else space_of(system).arrays.get(self._name)

    def __set__(self, system: "LinearSystem", value: ArrayLike) -> None:
        system._set_arrays({self._name: value})  # noqa: SLF001 - A descriptor is a part of its class.


class LinearSystem:
    """A linear-Gaussian system says how n hidden states x evolve, and how m values y are observed at each step k.

        x_0 ~ N(initial_mean, P0)
        x_k = A x_(k-1) + state_offset + control u_k + N(0, Q)
        y_k = C x_k + offset + N(0, R)

    Each array may be a number, nested lists, a NumPy array or a tensor. Sides of 1 may be left out, so a system with
    one state is five numbers. The arrays are copied and kept in float64. The system is on the device of its tensors.

    The system follows an `nn.Parameter`, an `nn.Buffer` or a tensor that requires gradients: it and its filters always
    use that tensor's present value. Any other array may be edited through the system, as in `system.R *= 2`.

    Args:
        A: The transition matrix, (n, n).
        Q: The covariance of the process noise, (n, n), or its diagonal, (n,). It may be singular.
        C: The observation matrix, (m, n).
        R: The covariance of the observation noise, (m, m), or its diagonal, (m,), which is faster for a large m. It may
            be singular, as long as the innovation's covariance C P C' + R is not.
        P0: The covariance of the state at step 0, before y_0 is seen, (n, n) or (n,). It may be singular. For an
            unknown start, take about 1e8 times the noise's variance.
        initial_mean: The mean of the state at step 0, (n,). The default is zero.
        offset: A constant that is added to each observation, (m,).
        time_varying: The names of the arrays that have a leading dimension of steps, such as ("A", "Q"). Entry 0 of A,
            Q, `state_offset` and `control` must be there, but is unused.
        state_offset: A constant that is added to the state at each step after the first, (n,).
        control: The matrix (n, p) through which p known inputs u move the state. Calls then need `inputs=`.
        per_sequence: The names of the arrays that have a leading dimension for the batch, before any steps.

    Attributes:
        A, Q, C, R, P0, initial_mean, offset, state_offset, control: The arrays as float64 tensors in their full shapes,
            or None where they were left out. A diagonal R stays a vector.
        state_size: The number n of states.
        observation_size: The number m of observed values.
        steps: The length of the time-varying arrays, or None if there are none.
        diagonal_noise: Whether R is a vector.
        device: The device on which the system's filters run.
        time_varying, per_sequence: The names that were given, as frozen sets.

    Example:
        A position and a velocity are tracked, and only the position is observed.

        >>> system = dyntex.LinearSystem(A=[[1, 1], [0, 1]], Q=[0, 0.01], C=[1, 0], R=0.5, P0=[1e4, 1e4])
        >>> system
        LinearSystem(n=2, m=1, device=cpu)
        >>> position, velocity = dyntex.KalmanFilter(system).run([0.0, 2.0, 4.0, 6.0])[-1]
        >>> print(f"{position:.1f} {velocity:.1f}")
        6.0 2.0
    """

    A = _ArrayAttribute()
    Q = _ArrayAttribute()
    C = _ArrayAttribute()
    R = _ArrayAttribute()
    P0 = _ArrayAttribute()
    initial_mean = _ArrayAttribute()
    offset = _ArrayAttribute()
    state_offset = _ArrayAttribute()
    control = _ArrayAttribute()

    def __init__(
        self,
        A: ArrayLike,
        Q: ArrayLike,
        C: ArrayLike,
        R: ArrayLike,
        P0: ArrayLike,
        *,
        initial_mean: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        time_varying: str | Iterable[str] = (),
        state_offset: ArrayLike | None = None,
        control: ArrayLike | None = None,
        per_sequence: str | Iterable[str] = (),
    ) -> None:
        given = dict(zip(ARRAYS, (A, Q, C, R, P0, initial_mean, offset, state_offset, control), strict=True))
        present = [name for name, value in given.items() if value is not None or name in REQUIRED]
        self.time_varying = checks.listed("time_varying", time_varying, present)
        self.per_sequence = checks.listed("per_sequence", per_sequence, present)
        devices = {value.device for value in given.values() if isinstance(value, Tensor)}
        if len(devices) > 1:
            raise DyntexError(f"the system's tensors must share one device, got {sorted(map(str, devices))}")
        self.device = devices.pop() if devices else torch.device("cpu")
        self._space = StateSpace({}, self.time_varying, self.per_sequence, self.device)
        self._followed: dict[str, FollowedArray] = {}
        self._set_arrays(given)

    @guard_settings
    @limit_threads(1)
    @torch.enable_grad()
    def _set_arrays(self, given: dict[str, ArrayLike]) -> None:
        """Check the arrays `given`, and use them from now on. After an error, the system is as it was.

        Gradients are always recorded, so that a system that is built under `no_grad` can still be trained later.
        """
        new = {name: as_real(name, value) for name, value in given.items() if value is not None or name in REQUIRED}
        kept = {name: array for name, array in self._space.arrays.items() if name not in given}
        space = replace(self._space, arrays=checks.with_full_shapes(kept | new, self.time_varying, self.per_sequence))

        def checked(*arrays: Tensor) -> tuple[Tensor, ...]:
            return tuple(checks.checked_values(*pair, space) for pair in zip(new, arrays, strict=True))

        shaped = [space.arrays[name] for name in new]
        # The checks branch on values, which tensors inside a transform of `torch.func` do not allow.
        transformed = is_transformed(*shaped)
        values = call_with_custom_derivatives(checked, *shaped) if transformed else checked(*shaped)
        followed = [] if transformed else [name for name in new if is_followed(given[name])]
        self._followed = {name: array for name, array in self._followed.items() if name not in given}
        self._followed |= {name: FollowedArray(name, given[name]) for name in followed}
        self._set_space(
            replace(space, arrays=kept | dict(zip(new, values, strict=True)), revision=secrets.randbits(64))
        )

    def _set_space(self, space: StateSpace) -> None:
        """Adopt a checked state space, and copy its sizes into the public attributes."""
        self._space = space
        self._edits = space.edits()
        self.state_size = space.n
        self.observation_size = space.m
        self.steps = space.steps
        self.diagonal_noise = space.diagonal_noise

    def _current_space(self) -> StateSpace:
        """Return the state space, after taking in any array that was edited in place or whose parameter has changed."""
        arrays = self._space.arrays
        changed = {name: arrays[name] for name, count in self._space.edits().items() if count != self._edits[name]}
        if refused := sorted(changed.keys() & self._followed.keys()):
            self._set_arrays({name: self._followed[name].given for name in refused})
            raise DyntexError(f"{refused[0]} follows a parameter, so it cannot be edited in place; edit the parameter")
        changed |= {name: array.given for name, array in self._followed.items() if array.has_changed()}
        if changed:
            self._set_arrays(changed)
        return self._space

    def __repr__(self) -> str:
        lists = {"time_varying": self.time_varying, "per_sequence": self.per_sequence}
        extras = "".join(f", {argument}={sorted(names)}" for argument, names in lists.items() if names)
        return f"LinearSystem(n={self.state_size}, m={self.observation_size}, device={self.device}{extras})"

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a copy or a pickle, which has the present values and follows no parameter."""
        return vars(self) | {"_space": self._current_space().detached(), "_followed": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._followed = {}  # The pickles of earlier versions lack this key.
        vars(self).update(state)
        self._set_space(self._space)

    @guard_settings
    def to(self, device: DeviceLike) -> "LinearSystem":
        """Return the same system on another device, where its filters will run and return their results.

        Args:
            device: A torch device or its name, such as "cpu", "cuda" or "mps".

        Returns:
            A new `LinearSystem`. Gradients still reach the tensors that this one was built from.

        Example:
            >>> system = dyntex.LinearSystem(A=0.9, Q=1, C=1, R=1, P0=1)
            >>> system.to("cpu").device
            device(type='cpu')
        """
        device = torch.device(device)
        space = self._current_space()
        with torch.enable_grad():
            arrays = {name: array.to(float64_device(device)) for name, array in space.arrays.items()}
        moved = object.__new__(type(self))
        moved.__setstate__(vars(self) | {"device": device, "_space": replace(space, arrays=arrays, device=device)})
        return moved

    @guard_settings_no_grad
    def sample(
        self, steps: int, batch: int | None = None, seed: int = 0, *, inputs: ArrayLike | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw random sequences of states and of their observations.

        Args:
            steps: The length of each sequence.
            batch: The number of sequences. The default is that of the per-sequence arrays or of `inputs`, or else 1.
            seed: The seed of the noise. A seed gives the same sample on every device.
            inputs: The known inputs u of a system with a control matrix, (steps, p) or (batch, steps, p).

        Returns:
            The states (batch, steps, n) and the observations (batch, steps, m). Both are on the system's device, in
            float64, or in float32 on MPS.

        Example:
            >>> system = dyntex.LinearSystem(A=0.9 * np.eye(2), Q=[1, 1], C=[1, 0], R=0.5, P0=[1, 1])
            >>> states, y = system.sample(steps=100, batch=8)
            >>> states.shape, y.shape
            (torch.Size([8, 100, 2]), torch.Size([8, 100, 1]))
        """
        space = space_of(self)
        steps = space.check_steps(steps)
        batch = space.batch if batch is None else whole_number("batch", batch)
        if space.batch not in (None, batch):
            raise DyntexError(f"batch is {batch}, but the system's per-sequence arrays are for {space.batch}")
        u = checked_inputs(space, inputs, batch, steps)
        batch = batch or (1 if u is None else len(u))
        with limit_threads(1):
            x, y = sampling.sample(space, steps, batch, check_seed(seed), control_term(space, u, slice(0, steps)))
        dtype = torch.float64 if has_float64(self.device) else torch.float32
        return x.to(dtype).to(self.device), y.to(dtype).to(self.device)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the system to an `.npz` file, which `load` and `dyntex filter` read.

        Args:
            path: The file to write. Its folder is made if need be.
            force: Whether an existing file may be replaced.

        Example:
            >>> dyntex.LinearSystem(A=0.9, Q=1, C=1, R=0.5, P0=1).save("level.npz")
            >>> dyntex.LinearSystem.load("level.npz").A.item()
            0.9
        """
        file.write(space_of(self), path, force)

    @classmethod
    def load(cls, path: PathLike) -> "LinearSystem":
        """Read a system from a file whose variables are named like the arguments of this class.

        Args:
            path: An `.npz` file, or a MATLAB `.mat` file (`save -v7`) with separate variables or one struct. Pickled
                data is refused.

        Returns:
            The `LinearSystem`, on the CPU.

        Example:
            >>> np.savez("system.npz", A=np.eye(2), Q=[1, 1], C=[1, 0], R=0.5, P0=[1, 1])
            >>> dyntex.LinearSystem.load("system.npz")
            LinearSystem(n=2, m=1, device=cpu)
        """
        return cls(**file.read(path))


def space_of(system: LinearSystem) -> StateSpace:
    """Return the system's arrays as they are now. The result's `revision` stays the same until one of them changes."""
    if not isinstance(system, LinearSystem):
        raise DyntexError(f"system must be a LinearSystem, got {type(system).__name__}")
    return system._current_space()  # noqa: SLF001 - Other modules read a system only through this function.


def system_of(space: StateSpace) -> LinearSystem:
    """Return a new public system with the arrays of a state space."""
    arrays: dict[str, Any] = space.arrays
    return LinearSystem(**arrays, time_varying=space.time_varying, per_sequence=space.per_sequence).to(space.device)
