"""The Kalman filter, with its covariances, likelihood and smoother."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import ArrayLike
from .base import Filter
from .design import FOREVER, Coupler, each_step
from .linalg import diagonal, sandwich
from .patterns import fill_missing
from .riccati import KalmanStep
from .system import LinearSystem

# (steps, y less its offset and zero where missing, how many values each sequence has) -> a result each
_Statistic = Callable[[list[KalmanStep], Tensor, Tensor], Tensor]


def no_coupling(k: int, step: KalmanStep) -> tuple[None, int]:
    return None, FOREVER


class KalmanFilter(Filter):
    """The least-error causal estimate, x*_k = E[x_k | y_0..y_k]. Gradients flow to the system and to y."""

    def _for_design(self, system: LinearSystem) -> LinearSystem:
        return system

    def _coupler(self) -> Coupler:
        return no_coupling

    def log_likelihood(self, y: ArrayLike) -> Tensor:
        """log p(y) of each sequence's observed values: (batch,), or a scalar for one sequence."""

        def statistic(steps: list[KalmanStep], y: Tensor, count: Tensor) -> Tensor:
            deviance = count * math.log(2 * math.pi)
            for k, (step, xi) in enumerate(zip(steps, self._forward(steps, y)[1], strict=True)):
                if (update := step.update) is not None and xi is not None:
                    term = xi.square().sum(-1) - 2 * diagonal(update.whitener).log().sum(-1, keepdim=True)
                    term = term + update.sensor.discarded_deviance(y[..., k, :])
                    deviance = deviance + (term if update.gate is None else term * update.gate[..., 0])
            return -deviance / 2

        return self._per_sequence(y, statistic)

    def smooth(self, y: ArrayLike) -> Tensor:
        """E[x_k | all of y], shaped like the result of `run`: the offline reference.

        This is the Bryson-Frazier form, which inverts no state covariance, so Q and P0 may be singular.
        """

        def statistic(steps: list[KalmanStep], y: Tensor, count: Tensor) -> Tensor:
            states, innovations = self._forward(steps, y)
            adjoint = torch.zeros_like(states[-1])
            for k in reversed(range(len(steps))):
                step, xi = steps[k], innovations[k]
                states[k] = states[k] + adjoint @ step.P
                adjoint = adjoint @ step.closed_loop
                if step.update is not None and xi is not None:
                    adjoint = adjoint + xi @ step.update.predictor
            return torch.stack(states, -2)

        return self._per_sequence(y, statistic)

    def covariances(self, y: ArrayLike | None = None) -> Tensor:
        """Error covariances of `run`, (steps, n, n). Given y, those of each sequence under its own NaNs."""
        return self._covariances(y, lambda steps: [step.P for step in steps])

    def smoothed_covariances(self, y: ArrayLike | None = None) -> Tensor:
        """Error covariances of `smooth`, shaped as by `covariances`."""

        def backward(steps: list[KalmanStep]) -> list[Tensor]:
            information, result = torch.zeros_like(steps[-1].P), []
            for step in reversed(steps):
                result.append(step.P - sandwich(step.P, information))
                information = sandwich(step.closed_loop.mT, information)
                if step.update is not None:
                    information = information + step.update.predictor.mT @ step.update.predictor
            return result[::-1]

        return self._covariances(y, backward)

    def _covariances(self, y: ArrayLike | None, of: Callable[[list[KalmanStep]], list[Tensor]]) -> Tensor:
        if y is None:
            self._horizon("covariances")
            return torch.stack(of([gains.kalman for gains in each_step(self._plan or [])]))

        def statistic(steps: list[KalmanStep], y: Tensor, count: Tensor) -> Tensor:
            stacked = torch.stack(torch.broadcast_tensors(*of(steps)), -3).unsqueeze(-4)
            return stacked.expand(*count.shape, *stacked.shape[-3:])

        return self._per_sequence(y, statistic)

    def _forward(self, steps: list[KalmanStep], y: Tensor) -> tuple[list[Tensor], list[Tensor | None]]:
        """The states and the whitened innovations."""
        mean, n = self.system.initial_mean, self.system.state_size
        x = (y.new_zeros(n) if mean is None else mean).expand(*y.shape[:-2], n)
        states: list[Tensor] = []
        innovations: list[Tensor | None] = []
        for step, d in zip(steps, y.unbind(-2), strict=True):
            before, x, xi = x, x @ step.A.mT, None
            if (update := step.update) is not None:
                d = d if update.sensor.projection is None else d @ update.sensor.projection
                xi = d @ update.whitener.mT - before @ update.predictor.mT
                x = x + xi @ update.F.mT
            states.append(x)
            innovations.append(xi)
        return states, innovations

    def _per_sequence(self, y: ArrayLike, statistic: _Statistic) -> Tensor:
        """A statistic of every sequence, computed in float64 by groups of patterns."""
        data, single = self._batch(y)
        batch, steps, _ = data.shape
        exact = data.to(self.system.A.device).double()
        observed = torch.as_tensor(np.array(self._mask(0, steps))).to(exact.device)
        results, order = [], []
        for group, plan in self._groups(exact, steps_held=steps):
            rows = torch.arange(batch, device=exact.device) if group.rows is None else group.rows
            part = exact if group.rows is None else exact[rows]
            count = (part.isfinite().sum(-1) * observed).sum(-1).double()
            part = part if self.system.offset is None else part - self.system.offset
            part = part if group.clean else fill_missing(part, None)
            result = statistic([gains.kalman for gains in each_step(plan)], part, count)
            results.append(result.flatten(0, rows.ndim - 1))
            order.append(rows.flatten())
        rows = torch.cat(order)
        place = rows.new_zeros(batch).scatter(0, rows, torch.arange(len(rows), device=rows.device))
        result = torch.cat(results)[place].to(data.dtype).to(data.device)
        return result[0] if single else result
