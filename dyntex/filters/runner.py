"""Applying gains to data. Nothing in this file waits for the device.

The arithmetic is written once, with `@` and `+`, and runs on torch tensors or, on the CPU, on numpy views.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import suits_numpy
from .design import Gains, Plan, each_step
from .noise import normal, sequence_keys
from .system import LinearSystem

Array = Any
_SMALL = 40  # n + m up to which a block of steps is merged into one matrix


class _Step(NamedTuple):
    """Gains in the data's dtype, transposed to act on rows."""

    projection: Array
    closed_loop: Array
    gain: Array
    A: Array = None
    whitener: Array = None
    predictor: Array = None
    kept: Array = None
    news: Array = None
    noise: Array = None
    accumulate: bool = True


def _advance(g: _Step, state: list[Array], y: Array, eta: Array) -> tuple[list[Array], Array]:
    """One step of any filter. The state is [x*] or [x*, accumulated output, u]; returns it and the output."""
    kalman = state[0] @ g.closed_loop
    if g.gain is not None:
        d = y if g.projection is None else y @ g.projection
        kalman = kalman + d @ g.gain
    if g.A is None:
        return [kalman], kalman
    terms = []
    if g.news is not None:
        terms.append((d @ g.whitener - state[0] @ g.predictor) @ g.news)
    if g.kept is not None:
        terms.append(state[2] @ g.kept)
    if g.noise is not None:
        terms.append(eta @ g.noise)
    n = kalman.shape[-1]
    mix, base = sum(terms[1:], terms[0]), state[1] @ g.A
    output = base + mix[..., :n]
    return [kalman, output if g.accumulate else base, mix[..., n:] if mix.shape[-1] > n else state[2]], output


class Runner:
    """The running state of sequences that are filtered together.

    `sequences` numbers them for the noise: (batch,), or (patterns, members) when gains come per pattern.
    """

    def __init__(self, system: LinearSystem, sequences: Tensor, dtype: torch.dtype, seed: int) -> None:
        self._system, self._dtype = system, dtype
        self._keys = sequence_keys(seed, sequences)
        n = system.state_size
        mean = system.A.new_zeros(n) if system.initial_mean is None else system.initial_mean
        start = self._placed(mean).expand(*sequences.shape, n)
        self.state = [start, start, torch.zeros_like(start)]
        self.offset = None if system.offset is None else self._placed(system.offset)
        self.position = 0
        self._cast: tuple[Gains, bool, _Step] | None = None
        self._merged: tuple[list[Gains], Array] | None = None

    def _placed(self, matrix: Tensor) -> Tensor:
        return matrix.to(self._dtype).to(self._system.device)

    def split(self) -> None:
        """From now on every sequence is a pattern of its own: (batch,) becomes (batch, 1)."""
        self._keys, self.state = self._keys[:, None], [part[:, None] for part in self.state]

    def offset_at(self, steps: int) -> Tensor | None:
        """The offset for the next steps, (steps, m)."""
        if self.offset is None:
            return None
        varies = "offset" in self._system.time_varying
        return self.offset[self.position : self.position + steps] if varies else self.offset.expand(steps, -1)

    def blocks(self, plan: Plan) -> Iterator[list[Gains]]:
        """A plan in blocks of the length that `run` handles best."""
        n, m = self._system.state_size, self._system.observation_size
        # A merged block costs its length squared per sequence, and one call for the whole batch.
        length = max(4, (64 if self._keys.numel() > 16 else 384) // max(n, m)) if n + m <= _SMALL else 8
        steps = each_step(plan)
        while block := list(islice(steps, length if self._keys.ndim == 1 else min(length, 8))):
            yield block

    def run(self, block: list[Gains], y: Tensor, out: Tensor) -> None:
        """Filter y (..., steps, m) into out (..., steps, n). y holds the offset where data is missing."""
        n, m, steps = self._system.state_size, self._system.observation_size, len(block)
        eta = None
        if any(g.blend is not None and g.blend.noise is not None for g in block):
            eta = normal(self._keys, self.position, steps, n, self._dtype)
        state = self.state[: 1 if block[0].blend is None else 3]
        offset = self.offset_at(steps)
        given = [y, out, eta, offset, *state]
        # Lone steps and patterns stay in torch, which designs between them: two thread pools would fight.
        shared = steps > 1 and y.ndim == 3
        plain = shared and suits_numpy(*(t for t in given if t is not None), *self._system._arrays().values())
        views: list[Array] = [t.detach().numpy() if plain and t is not None else t for t in given]
        Y, result, E, shift, *S = views
        if shared and n + m <= _SMALL:
            S = self._run_merged(block, S, Y if shift is None else Y - shift, E, result, plain)
        else:
            outputs = []
            for k, gains in enumerate(block):
                g = self._step(gains, plain)
                centred = Y[..., k, :] if shift is None or g.gain is None else Y[..., k, :] - shift[k]
                S, output = _advance(g, S, centred, None if E is None else E[..., k, :])
                if plain:
                    result[:, k] = output
                else:
                    outputs.append(output)
            if outputs:  # one write for the block, since autograd copies `out` for each
                out[:] = torch.stack(outputs, -2)
        self.state = [torch.from_numpy(part) if plain else part for part in S]
        self.position += steps

    def _run_merged(
        self, block: list[Gains], state: list[Array], y: Array, eta: Array, out: Array, plain: bool
    ) -> list[Array]:
        """A block is linear in (state, y, eta): find its matrix by running the identity, and apply it once."""
        xp: Any = np if plain else torch
        (batch, steps, m), n = y.shape, out.shape[-1]
        parts = [*state, y.reshape(batch, -1)] + ([] if eta is None else [eta.reshape(batch, -1)])
        inputs, held = xp.concatenate(parts, 1), len(state) * n
        if self._merged is None or self._merged[0] != block or isinstance(self._merged[1], Tensor) == plain:
            basis = xp.eye(inputs.shape[1], dtype=inputs.dtype, device=inputs.device)
            unit, outputs = [basis[:, i : i + n] for i in range(0, held, n)], []
            for k, gains in enumerate(block):
                ys, etas = basis[:, held + k * m :][:, :m], basis[:, held + steps * m + k * n :][:, :n]
                unit, output = _advance(self._step(gains, plain), unit, ys, etas)
                outputs.append(output)
            self._merged = block, xp.concatenate(outputs + unit, 1)
        matrix = self._merged[1]
        if plain:
            np.matmul(inputs, matrix[:, :-held], out=out.reshape(batch, -1))
        else:
            out[:] = (inputs @ matrix[:, :-held]).reshape(out.shape)
        after = inputs @ matrix[:, -held:]
        return [after[:, i : i + n] for i in range(0, held, n)]

    def _step(self, gains: Gains, plain: bool) -> _Step:
        """Gains ready to apply. Once a Kalman step repeats, its gain is folded into the projection."""
        if self._cast is not None and self._cast[:2] == (gains, plain):
            g = self._cast[2]
            if g.A is None and g.projection is not None and g.gain.ndim == 2:
                g = g._replace(projection=None, gain=g.projection @ g.gain)
        else:
            g = self._prepare(gains, plain)
        self._cast = gains, plain, g
        return g

    def _prepare(self, gains: Gains, plain: bool) -> _Step:
        def rows(matrix: Tensor | None) -> Array:
            if matrix is None:
                return None
            return self._placed(matrix).detach().numpy().mT if plain else self._placed(matrix).mT

        step, blend, update = gains.kalman, gains.blend, gains.kalman.update
        g = _Step(None, rows(step.closed_loop), None)
        if update is not None:
            projection = update.sensor.projection
            g = g._replace(projection=None if projection is None else rows(projection.mT), gain=rows(update.gain))
        if blend is None:
            return g
        if update is not None:
            g = g._replace(whitener=rows(update.whitener), predictor=rows(update.predictor))
        mixing = {"kept": rows(blend.kept), "news": rows(blend.news), "noise": rows(blend.noise)}
        return g._replace(A=rows(step.A), accumulate=blend.accumulate, **mixing)
