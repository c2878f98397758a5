"""The linear-Gaussian system that every filter is designed for."""

import copy
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._support.devices import DeviceLike, float64_device
from .._support.errors import DyntexError, check_seed, whole_number
from .._support.files import PathLike, atomic, check_input, check_output
from .._support.tensors import ArrayLike, as_real, has_values, refuse_where
from .linalg import diagonal, factor, symmetric

_REQUIRED = ("A", "Q", "C", "R", "P0")
_ARRAYS = (*_REQUIRED, "initial_mean", "offset")
_MAY_VARY = ("A", "Q", "C", "R", "offset")
_ROUND_OFF = 2e-6  # what a covariance that was computed in float32 may be off by


class LinearSystem:
    """x_k = A x_(k-1) + N(0, Q),  y_k = C x_k + offset + N(0, R),  x_0 ~ N(initial_mean, P0).

    A, Q, P0: (n, n). C: (m, n). R: (m, m), or its diagonal (m,). Each name in `time_varying` has a leading
    dimension of steps; entry 0 of A and Q is then unused. The arrays are copied and kept in float64.
    """

    A: Tensor
    Q: Tensor
    C: Tensor
    R: Tensor
    P0: Tensor
    initial_mean: Tensor | None = None
    offset: Tensor | None = None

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
    ) -> None:
        given = dict(zip(_ARRAYS, (A, Q, C, R, P0, initial_mean, offset), strict=True))
        arrays = {k: as_real(k, v) for k, v in given.items() if v is not None or k in _REQUIRED}
        self.time_varying = frozenset([time_varying] if isinstance(time_varying, str) else time_varying)
        if unknown := self.time_varying - (arrays.keys() & _MAY_VARY):
            raise DyntexError(f"time_varying may name given arrays among {_MAY_VARY}, got {sorted(unknown)}")
        devices = {v.device for v in given.values() if isinstance(v, Tensor)}
        if len(devices) > 1:
            raise DyntexError(f"the system's tensors must share one device, got {sorted(map(str, devices))}")
        self.device = devices.pop() if devices else torch.device("cpu")
        self.steps = self._check_shapes(arrays)
        for name, array in arrays.items():
            array = array.to(float64_device(self.device)).to(torch.float64, copy=True)
            refuse_where(~array.isfinite(), name, array, "must be finite")
            if name == "R" and self.diagonal_noise:
                refuse_where(array < 0, name, array, "holds variances, which cannot be negative")
            elif name in ("Q", "R", "P0"):
                array = _checked_covariance(name, array)
            setattr(self, name, array)

    def _check_shapes(self, arrays: dict[str, Tensor]) -> int | None:
        shapes = {k: tuple(v.shape[k in self.time_varying :]) for k, v in arrays.items()}

        def refuse(name: str, wanted: str) -> DyntexError:
            got = tuple(arrays[name].shape)
            if name in self.time_varying:
                return DyntexError(f"{name} must have shape {wanted} at each of its steps, got {got}")
            hint = f"; for one per step, list {name!r} in time_varying" if len(got) == 3 else ""
            return DyntexError(f"{name} must have shape {wanted}, got {got}{hint * (name in _MAY_VARY)}")

        if len(shapes["A"]) != 2 or shapes["A"][0] != shapes["A"][1] or 0 in shapes["A"]:
            raise refuse("A", "(n, n)")
        n = self.state_size = shapes["A"][0]
        if len(shapes["C"]) != 2 or shapes["C"][1] != n or 0 in shapes["C"]:
            raise refuse("C", f"(m, {n})")
        m = self.observation_size = shapes["C"][0]
        allowed: dict[str, list[tuple[int, ...]]] = {
            "Q": [(n, n)],
            "P0": [(n, n)],
            "R": [(m, m), (m,)],
            "initial_mean": [(n,)],
            "offset": [(m,)],
        }
        for name, options in allowed.items():
            if name in shapes and shapes[name] not in options:
                raise refuse(name, " or ".join(map(str, options)))
        self.diagonal_noise = len(shapes["R"]) == 1
        lengths = {name: len(arrays[name]) for name in sorted(self.time_varying)}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            raise DyntexError(f"time-varying arrays need the same, nonzero number of steps, got {lengths}")
        return max(lengths.values(), default=None)

    def __repr__(self) -> str:
        varying = f", time_varying={sorted(self.time_varying)}" if self.time_varying else ""
        return f"LinearSystem(n={self.state_size}, m={self.observation_size}, device={self.device}{varying})"

    def _at(self, name: str, step: int) -> Tensor:
        """An array at one step. Step 0 is x_0 = I initial_mean + N(0, P0), so that it needs no special case."""
        if step == 0 and name == "Q":
            return self.P0
        if step == 0 and name == "A":
            return torch.eye(self.state_size, dtype=torch.float64, device=self.A.device)
        return getattr(self, name)[step] if name in self.time_varying else getattr(self, name)

    def _arrays(self) -> dict[str, Tensor]:
        return {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}

    def _detached(self) -> "LinearSystem":
        other = copy.copy(self)
        vars(other).update({name: array.detach() for name, array in self._arrays().items()})
        return other

    def _check_steps(self, steps: object) -> int:
        steps = whole_number("steps", steps)
        if self.steps not in (None, steps):
            raise DyntexError(f"steps is {steps}, but the time-varying system has {self.steps}")
        return steps

    def to(self, device: DeviceLike) -> "LinearSystem":
        """The same system, with filters that run on `device`."""
        moved = copy.copy(self)
        moved.device = torch.device(device)
        vars(moved).update({k: v.to(float64_device(moved.device)) for k, v in self._arrays().items()})
        return moved

    @torch.no_grad()
    def sample(self, steps: int, batch: int = 1, seed: int = 0) -> tuple[Tensor, Tensor]:
        """States (batch, steps, n) and observations (batch, steps, m), in float64 where the device has it."""
        steps, batch = self._check_steps(steps), whole_number("batch", batch)
        generator = np.random.default_rng(check_seed(seed))  # on the CPU: one result for all devices

        def noise(size: int, root: Tensor) -> Tensor:
            white = torch.as_tensor(generator.standard_normal((batch, size))).to(root.device)
            return white * root if root.ndim == 1 else white @ root.mT

        n, m = self.state_size, self.observation_size
        x, y = self.A.new_empty(batch, steps, n), self.A.new_empty(batch, steps, m)
        state = self.A.new_zeros(n) if self.initial_mean is None else self.initial_mean
        for k in range(steps):
            if k < 2 or "Q" in self.time_varying:
                root_q = factor(self._at("Q", k))
            if k < 1 or "R" in self.time_varying:
                root_r = self._at("R", k).sqrt() if self.diagonal_noise else factor(self._at("R", k))
            x[:, k] = state = state @ self._at("A", k).mT + noise(n, root_q)
            y[:, k] = state @ self._at("C", k).mT + noise(m, root_r)
        if self.offset is not None:
            y += self.offset
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return x.to(dtype).to(self.device), y.to(dtype).to(self.device)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the `.npz` file that `load` and `dyntex filter` read."""
        arrays: dict[str, ArrayLike] = {k: v.detach().cpu().numpy() for k, v in self._arrays().items()}
        with atomic(check_output(path, force)) as partial, open(partial, "wb") as file:
            np.savez(file, time_varying=np.array(sorted(self.time_varying), dtype=str), **arrays)

    @classmethod
    def load(cls, path: PathLike) -> "LinearSystem":
        """Read an `.npz` file whose keys are this class's arguments. Pickled data is refused."""
        arrays = _read_npz(check_input(path))
        missing, unknown = set(_REQUIRED) - set(arrays), set(arrays) - {*_ARRAYS, "time_varying"}
        if missing or unknown:
            fault = f"lacks {sorted(missing)}" if missing else f"has the unknown keys {sorted(unknown)}"
            raise DyntexError(
                f"{path} {fault}: a system has A, Q, C, R, P0 and may have initial_mean, offset, time_varying"
            )
        varying = [str(name) for name in np.ravel(arrays.pop("time_varying", []))]
        return cls(**arrays, time_varying=varying)


def _read_npz(path: Path) -> dict[str, ArrayLike]:
    if not zipfile.is_zipfile(path):
        raise DyntexError(f"{path} is not an .npz file")
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DyntexError(f"{path} is damaged or holds pickled data, which is never loaded") from error


def _checked_covariance(name: str, matrix: Tensor) -> Tensor:
    if has_values(matrix):
        plain = matrix.detach()
        scale = plain.abs().amax((-2, -1), keepdim=True)
        refuse_where((plain - plain.mT).abs() > _ROUND_OFF * scale, name, plain, "must be symmetric")
        negative = torch.diag_embed(diagonal(plain) < -1e-13 * scale[..., 0])
        refuse_where(negative, name, plain, "must be a positive semidefinite covariance")
        if torch.linalg.cholesky_ex(plain).info.any():
            values = torch.linalg.eigvalsh(plain)
            bad = values[values < -_ROUND_OFF * values[..., -1:]]
            if len(bad):
                raise DyntexError(
                    f"{name} must be a positive semidefinite covariance, but has the eigenvalue {bad.min():g}"
                )
    return symmetric(matrix)
