"""The linear-Gaussian system that every filter is designed for."""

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
from .following import Source, is_followed
from .inputs import checked_inputs, drive
from .state_space import ARRAYS, REQUIRED, StateSpace


class _Array:
    """An array of the system, as it is now."""

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __get__(self, system: "LinearSystem | None", kind: type) -> Any:
        return self if system is None else space_of(system).arrays.get(self._name)

    def __set__(self, system: "LinearSystem", value: ArrayLike) -> None:
        system._take({self._name: value})  # noqa: SLF001 - a descriptor is a part of its class


class LinearSystem:
    """A linear-Gaussian system:

        x_0 ~ N(initial_mean, P0)
        x_k = A x_(k-1) + state_offset + control u_k + N(0, Q)
        y_k = C x_k + offset + N(0, R)

    A, Q, P0: (n, n). C: (m, n). R: (m, m). control: (n, inputs). Sides of 1 may be left out, and a diagonal Q, R or
    P0 may be given as a vector.
    Each name in `per_sequence` has a leading dimension for the batch, and each in `time_varying` then one of steps;
    entry 0 of A, Q, state_offset and control is unused. The arrays are copied and kept in float64.

    An `nn.Parameter`, an `nn.Buffer` or a tensor that requires gradients is followed: the system and its filters
    always use its present value. Any other array may be edited through the system, as in `system.R *= 2`.
    """

    A = _Array()
    Q = _Array()
    C = _Array()
    R = _Array()
    P0 = _Array()
    initial_mean = _Array()
    offset = _Array()
    state_offset = _Array()
    control = _Array()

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
        self._sources: dict[str, Source] = {}
        self._take(given)

    @guard_settings
    @limit_threads(1)
    @torch.enable_grad()
    def _take(self, given: dict[str, ArrayLike]) -> None:
        """Check these arrays and use them from now on. After an error, the system is as it was."""
        new = {name: as_real(name, value) for name, value in given.items() if value is not None or name in REQUIRED}
        kept = {name: array for name, array in self._space.arrays.items() if name not in given}
        space = replace(self._space, arrays=checks.with_full_shapes(kept | new, self.time_varying, self.per_sequence))

        def checked(*arrays: Tensor) -> tuple[Tensor, ...]:
            return tuple(checks.checked_values(*pair, space) for pair in zip(new, arrays, strict=True))

        shaped = [space.arrays[name] for name in new]
        transformed = is_transformed(*shaped)
        values = call_with_custom_derivatives(checked, *shaped) if transformed else checked(*shaped)
        followed = [] if transformed else [name for name in new if is_followed(given[name])]
        self._sources = {name: source for name, source in self._sources.items() if name not in given}
        self._sources |= {name: Source(name, given[name]) for name in followed}
        self._use(replace(space, arrays=kept | dict(zip(new, values, strict=True)), revision=secrets.randbits(64)))

    def _use(self, space: StateSpace) -> None:
        self._space = space
        self._edits = space.edits()
        self.state_size = space.n
        self.observation_size = space.m
        self.steps = space.steps
        self.diagonal_noise = space.diagonal_noise

    def _present(self) -> StateSpace:
        arrays = self._space.arrays
        changed = {name: arrays[name] for name, count in self._space.edits().items() if count != self._edits[name]}
        if refused := sorted(changed.keys() & self._sources.keys()):
            self._take({name: self._sources[name].given for name in refused})
            raise DyntexError(f"{refused[0]} follows a parameter, so it cannot be edited in place; edit the parameter")
        changed |= {name: source.given for name, source in self._sources.items() if source.has_changed()}
        if changed:
            self._take(changed)
        return self._space

    def __repr__(self) -> str:
        lists = {"time_varying": self.time_varying, "per_sequence": self.per_sequence}
        extras = "".join(f", {argument}={sorted(names)}" for argument, names in lists.items() if names)
        return f"LinearSystem(n={self.state_size}, m={self.observation_size}, device={self.device}{extras})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the values, and no path back for gradients."""
        return vars(self) | {"_space": self._present().detached(), "_sources": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._use(self._space)

    @guard_settings
    def to(self, device: DeviceLike) -> "LinearSystem":
        """The same system, with filters that run on `device`."""
        device = torch.device(device)
        space = self._present()
        with torch.enable_grad():
            arrays = {name: array.to(float64_device(device)) for name, array in space.arrays.items()}
        moved = object.__new__(type(self))
        moved.__setstate__(vars(self) | {"device": device, "_space": replace(space, arrays=arrays, device=device)})
        return moved

    @guard_settings_no_grad
    def sample(
        self, steps: int, batch: int | None = None, seed: int = 0, *, inputs: ArrayLike | None = None
    ) -> tuple[Tensor, Tensor]:
        """States (batch, steps, n) and observations (batch, steps, m), in float64 where the device has it.

        `batch` is 1, unless per-sequence arrays or `inputs` give it.
        """
        space = space_of(self)
        steps = space.check_steps(steps)
        batch = space.batch if batch is None else whole_number("batch", batch)
        if space.batch not in (None, batch):
            raise DyntexError(f"batch is {batch}, but the system's per-sequence arrays are for {space.batch}")
        u = checked_inputs(space, inputs, batch, steps)
        batch = batch or (1 if u is None else len(u))
        with limit_threads(1):
            x, y = sampling.sample(space, steps, batch, check_seed(seed), drive(space, u, slice(0, steps)))
        dtype = torch.float64 if has_float64(self.device) else torch.float32
        return x.to(dtype).to(self.device), y.to(dtype).to(self.device)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the `.npz` file that `load` and `dyntex filter` read."""
        file.write(space_of(self), path, force)

    @classmethod
    def load(cls, path: PathLike) -> "LinearSystem":
        """Read an `.npz` or a MATLAB `.mat` file whose names are this class's arguments. Pickled data is refused."""
        return cls(**file.read(path))


def space_of(system: LinearSystem) -> StateSpace:
    """The system as it is now. Its `revision` stays the same for as long as nothing has changed."""
    if not isinstance(system, LinearSystem):
        raise DyntexError(f"system must be a LinearSystem, got {type(system).__name__}")
    return system._present()  # noqa: SLF001 - the one door from the public system to its arrays


def system_of(space: StateSpace) -> LinearSystem:
    arrays: dict[str, Any] = space.arrays
    return LinearSystem(**arrays, time_varying=space.time_varying, per_sequence=space.per_sequence).to(space.device)
