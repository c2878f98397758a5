"""The linear-Gaussian system that every filter is designed for."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..._support.cores import limited
from ..._support.devices import DeviceLike, float64_device, has_float64
from ..._support.errors import DyntexError, check_seed, whole_number
from ..._support.files import PathLike
from ..._support.settings import isolated, isolated_job
from ..._support.tensors import ArrayLike, as_real, refuse_where
from . import checks, file, sampling
from .inputs import checked_inputs, drive
from .state_space import ARRAYS, REQUIRED, StateSpace


class LinearSystem:
    """A linear-Gaussian system:

        x_0 ~ N(initial_mean, P0)
        x_k = A x_(k-1) + state_offset + control u_k + N(0, Q)
        y_k = C x_k + offset + N(0, R)

    A, Q, P0: (n, n). C: (m, n). R: (m, m). control: (n, inputs). Sides of 1 may be left out, and a diagonal Q, R or
    P0 may be given as a vector.
    Each name in `per_sequence` has a leading dimension for the batch, and each in `time_varying` then one of steps;
    entry 0 of A, Q, state_offset and control is unused. The arrays are copied and kept in float64.
    """

    A: Tensor
    Q: Tensor
    C: Tensor
    R: Tensor
    P0: Tensor
    initial_mean: Tensor | None = None
    offset: Tensor | None = None
    state_offset: Tensor | None = None
    control: Tensor | None = None
    per_sequence: frozenset[str] = frozenset()

    @isolated
    @limited(1)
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
        arrays = {name: as_real(name, value) for name, value in given.items() if value is not None or name in REQUIRED}
        self.time_varying = checks.listed("time_varying", time_varying, arrays)
        self.per_sequence = checks.listed("per_sequence", per_sequence, arrays)
        devices = {value.device for value in given.values() if isinstance(value, Tensor)}
        if len(devices) > 1:
            raise DyntexError(f"the system's tensors must share one device, got {sorted(map(str, devices))}")
        self.device = devices.pop() if devices else torch.device("cpu")
        arrays = checks.with_full_shapes(arrays, self.time_varying, self.per_sequence)
        space = StateSpace(arrays, self.time_varying, self.per_sequence, self.device)
        self.state_size = space.n
        self.observation_size = space.m
        self.steps = space.steps
        self.diagonal_noise = space.diagonal_noise
        for name, array in arrays.items():
            array = array.to(float64_device(self.device)).to(torch.float64, copy=True)
            refuse_where(~array.isfinite(), name, array, "must be finite")
            if name == "R" and self.diagonal_noise:
                refuse_where(array < 0, name, array, "holds variances, which cannot be negative")
            elif name in ("Q", "R", "P0"):
                array = checks.checked_covariance(name, array, arrays[name].dtype)
            setattr(self, name, array)

    def __repr__(self) -> str:
        lists = {"time_varying": self.time_varying, "per_sequence": self.per_sequence}
        extras = "".join(f", {argument}={sorted(names)}" for argument, names in lists.items() if names)
        return f"LinearSystem(n={self.state_size}, m={self.observation_size}, device={self.device}{extras})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the values, and no path back for gradients."""
        return vars(self) | StateSpace.of(self).detached().arrays

    def to(self, device: DeviceLike) -> "LinearSystem":
        """The same system, with filters that run on `device`."""
        device = torch.device(device)
        arrays = {name: array.to(float64_device(device)) for name, array in StateSpace.of(self).arrays.items()}
        moved = object.__new__(type(self))
        vars(moved).update(vars(self) | arrays, device=device)
        return moved

    @isolated_job
    def sample(
        self, steps: int, batch: int | None = None, seed: int = 0, *, inputs: ArrayLike | None = None
    ) -> tuple[Tensor, Tensor]:
        """States (batch, steps, n) and observations (batch, steps, m), in float64 where the device has it.

        `batch` is 1, unless per-sequence arrays or `inputs` give it.
        """
        space = StateSpace.of(self)
        steps = space.check_steps(steps)
        batch = space.batch if batch is None else whole_number("batch", batch)
        if space.batch not in (None, batch):
            raise DyntexError(f"batch is {batch}, but the system's per-sequence arrays are for {space.batch}")
        u = checked_inputs(space, inputs, batch, steps)
        batch = batch or (1 if u is None else len(u))
        with limited(1):
            x, y = sampling.sample(space, steps, batch, check_seed(seed), drive(space, u, slice(0, steps)))
        dtype = torch.float64 if has_float64(self.device) else torch.float32
        return x.to(dtype).to(self.device), y.to(dtype).to(self.device)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the `.npz` file that `load` and `dyntex filter` read."""
        file.write(StateSpace.of(self), path, force)

    @classmethod
    def load(cls, path: PathLike) -> "LinearSystem":
        """Read an `.npz` or a MATLAB `.mat` file whose names are this class's arguments. Pickled data is refused."""
        return cls(**file.read(path))
