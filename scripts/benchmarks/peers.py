"""Other Kalman libraries, each used in its fastest way. They need the `peers` extra: pip install -e '.[peers]'."""

from collections.abc import Callable

import numpy as np
import torch

import dyntex

Run = Callable[[], object]


def dynamax_run(system: dyntex.LinearSystem, y: torch.Tensor) -> Run:
    """Under jit and vmap, compiled beforehand, with R in whichever form is quicker. A missing step gets C = 0."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import inference

    jnp = jax.numpy
    A, Q, C, R, P0, data = (
        jnp.asarray(a.cpu().numpy()) for a in (system.A, system.Q, system.C, system.R, system.P0, y)
    )
    R = R if len(R) > len(P0) else jnp.diag(R)
    gappy = bool(y.isnan().any())

    def one(sequence: jax.Array) -> jax.Array:
        emission = C * ~jnp.isnan(sequence[..., None]) if gappy else C
        n, m = len(P0), sequence.shape[-1]
        zeros = {"dynamics_bias": jnp.zeros(n), "emissions_bias": jnp.zeros(m)}
        zeros |= {"dynamics_input_weights": jnp.zeros((n, 0)), "emissions_input_weights": jnp.zeros((m, 0))}
        parameters = inference.make_lgssm_params(0 * P0[0], P0, A, Q, emission, R, **zeros)
        return inference.lgssm_filter(parameters, jnp.nan_to_num(sequence) if gappy else sequence).filtered_means

    compiled = jax.jit(jax.vmap(one)).lower(data).compile()
    return lambda: compiled(data).block_until_ready()


def torch_kf_run(system: dyntex.LinearSystem, y: torch.Tensor) -> Run:
    """Without gaps, one covariance serves the batch, whose sequences are columns: every product is one product."""
    import torch_kf

    varying = system.A.ndim == 3
    kalman = torch_kf.KalmanFilter(system.A[0] if varying else system.A, system.C, system.Q, system.R.diag())
    count, n = len(y), system.state_size
    if y.isnan().any():
        start = torch_kf.GaussianState(y.new_zeros(count, n, 1), system.P0.repeat(count, 1, 1))
        measures = y.transpose(0, 1)[..., None].contiguous()

        def with_gaps() -> torch.Tensor:
            state, means = start, []
            for k, measure in enumerate(measures):
                state = kalman.predict(state) if k else state
                updated = kalman.update(state, measure)
                gone = measure[:, :1].isnan()
                state = torch_kf.GaussianState(
                    state.mean.where(gone, updated.mean), state.covariance.where(gone, updated.covariance)
                )
                means.append(state.mean[..., 0])
            return torch.stack(means, 1)

        return with_gaps
    columns = y.permute(1, 2, 0).contiguous()

    def run() -> torch.Tensor:
        state, means = torch_kf.GaussianState(y.new_zeros(n, count), system.P0), []
        for k, measure in enumerate(columns):
            if k:
                state = kalman.predict(state, process_matrix=system.A[k] if varying else None)
            state = kalman.update(state, measure)
            means.append(state.mean)
        return torch.stack(means).permute(2, 0, 1)

    return run


def simdkalman_run(system: dyntex.LinearSystem, y: torch.Tensor) -> Run:
    """It takes no time-varying system."""
    import simdkalman

    A, Q, C, R, P0, data = (a.cpu().numpy() for a in (system.A, system.Q, system.C, system.R.diag(), system.P0, y))
    kalman = simdkalman.KalmanFilter(A, Q, C, R)
    only_means = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    return lambda: kalman.compute(data, 0, np.zeros(len(A)), P0, **only_means).filtered.states.mean


PEERS = {"dynamax": dynamax_run, "torch-kf": torch_kf_run, "simdkalman": simdkalman_run}
