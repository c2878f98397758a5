"""Batch filtering against other Kalman libraries. Needs the `peers` extra: pip install -e '.[peers]'."""

import argparse
import sys
from collections.abc import Callable, Iterator

import numpy as np
import torch

import dyntex
from dyntex._support.devices import pick_device
from harness import finish, measured, report, seconds

Run = Callable[[], object]


def centred_system(path: str) -> dyntex.LinearSystem:
    system = dyntex.TextureModel.load(path).system()
    return dyntex.LinearSystem(system.A, system.Q, system.C, system.R, system.P0)


def tracker() -> dyntex.LinearSystem:
    """Constant velocity in the plane, with the position observed."""
    A, Q = np.kron([[1, 0.1], [0, 1]], np.eye(2)), np.kron([[1 / 3e3, 1 / 2e2], [1 / 2e2, 0.1]], np.eye(2))
    return dyntex.LinearSystem(A=A, Q=Q, C=np.eye(2, 4), R=[0.25, 0.25], P0=np.eye(4))


def dynamax_run(system: dyntex.LinearSystem, y: torch.Tensor) -> Run:
    """jit and vmap, so that covariances are computed once; R in whichever form is quicker; compiled beforehand."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import inference

    A, Q, C, R, P0, data = (
        jax.numpy.asarray(a.cpu().numpy()) for a in (system.A, system.Q, system.C, system.R, system.P0, y)
    )
    parameters = inference.make_lgssm_params(0 * A[0], P0, A, Q, C, R if len(R) > len(A) else jax.numpy.diag(R))
    compiled = jax.jit(jax.vmap(lambda one: inference.lgssm_filter(parameters, one).filtered_means))
    compiled = compiled.lower(data).compile()
    return lambda: compiled(data).block_until_ready()


def torch_kf_run(system: dyntex.LinearSystem, y: torch.Tensor) -> Run:
    """One covariance for the batch, whose sequences are columns, so that every product is one matrix product."""
    import torch_kf

    kalman, columns = (
        torch_kf.KalmanFilter(system.A, system.C, system.Q, system.R.diag()),
        y.permute(1, 2, 0).contiguous(),
    )

    def run() -> torch.Tensor:
        state, means = torch_kf.GaussianState(y.new_zeros(len(system.A), len(y)), system.P0), []
        for k, measure in enumerate(columns):
            state = kalman.update(kalman.predict(state) if k else state, measure)
            means.append(state.mean)
        return torch.stack(means).permute(2, 0, 1)

    return run


def simdkalman_run(system: dyntex.LinearSystem, y: torch.Tensor) -> Run:
    import simdkalman

    A, Q, C, R, P0, data = (a.cpu().numpy() for a in (system.A, system.Q, system.C, system.R.diag(), system.P0, y))
    kalman = simdkalman.KalmanFilter(A, Q, C, R)
    only_means = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    return lambda: kalman.compute(data, 0, 0 * A[0], P0, **only_means).filtered.states.mean


def host(result: object) -> np.ndarray:
    return result.cpu().numpy() if isinstance(result, torch.Tensor) else np.asarray(result)


def waited(work: Run) -> Run:
    """A device works in the background; reading one value waits for it."""

    def run() -> None:
        if isinstance(result := work(), torch.Tensor):
            result[(-1,) * result.ndim].item()

    return run


def peer_times(system: dyntex.LinearSystem, y: torch.Tensor, peers: dict[str, Callable[..., Run]]) -> Iterator[float]:
    ours = host(dyntex.KalmanFilter(system).run(y))
    for name, prepare in peers.items():
        run = prepare(system, y)
        if (difference := np.abs(host(run()) - ours).max() / np.abs(ours).max()) > 1e-6:
            sys.exit(f"{name} gives another answer: it differs by {difference:.1e}")
        report(f"  {name}, seconds (agrees to {difference:.0e})", time := seconds(waited(run), 2))
        yield time


def texture(path: str, device: torch.device) -> None:
    system = centred_system(path).to(device)
    y = system.sample(256, 256)[1]
    print(f"n = {system.state_size}, m = {system.observation_size}, 256 sequences of 256 steps, {y.dtype}, {device}")
    peer = min(peer_times(system, y, {"dynamax": dynamax_run, "torch-kf": torch_kf_run}))
    for kind, target in ((dyntex.KalmanFilter, 15), (dyntex.PerceptualKalmanFilter, 5)):
        time = seconds(waited(lambda kind=kind: kind(system, 256).run(y)), 5)
        report(f"  {kind.__name__} with its design, seconds", time)
        report("    times as fast as the fastest peer's Kalman filter", peer / time, at_least=target)
    kalman, flat, projection = dyntex.KalmanFilter(system, 256), y.flatten(0, 1), system.C.to(y).contiguous()
    products = [lambda: flat @ projection] + [lambda: flat.numpy() @ projection.numpy()] * (device.type == "cpu")
    bare = min(seconds(waited(product), 7) for product in products)
    report(
        "  Kalman run / bare projection (the faster of numpy and torch)",
        seconds(waited(lambda: kalman.run(y)), 7) / bare,
        at_most=1.6,
    )
    for kind in (dyntex.KalmanFilter, dyntex.PerceptualKalmanFilter):
        base = seconds(waited(lambda kind=kind: kind(system, 256).run(y)), 3)
        for what, shape in (("steps", (1, 10, 1)), ("batch", (10, 1, 1))):
            large = y.repeat(shape)
            time = seconds(waited(lambda kind=kind, large=large: kind(system, large.shape[1]).run(large)), 2)
            report(f"  {kind.__name__}: time for ten times the {what}, ratio", time / base, at_most=11)
            del large


def memory(path: str) -> None:
    """Each size runs in a process of its own."""
    for name in ("KalmanFilter", "PerceptualKalmanFilter"):
        for batch, steps in ((256, 256), (256, 2560), (2560, 256)):
            arguments = [sys.executable, __file__, path, "--memory-of", name, batch, steps]
            idle, busy = (measured(*arguments, filtering)[1] for filtering in (0, 1))
            report(f"  {name}, {batch} x {steps}: GB beyond input and output", busy - idle)


def memory_of(path: str, name: str, batch: str, steps: str, filtering: str) -> None:
    system = centred_system(path)
    y = torch.ones(int(batch), int(steps), system.observation_size, dtype=torch.float64)
    out = getattr(dyntex, name)(system, int(steps)).run(y) if int(filtering) else y[..., : system.state_size].clone()
    seconds(out.sum)


def small(device: torch.device) -> None:
    system = tracker().to(device)
    for batch, steps in ((10_000, 1_000), (1, 100_000)):
        print(f"n = 4, m = 2, {batch} sequences of {steps} steps")
        y = system.sample(steps, batch)[1]
        peer = min(
            peer_times(system, y, {"dynamax": dynamax_run, "torch-kf": torch_kf_run, "simdkalman": simdkalman_run})
        )
        time = seconds(waited(lambda y=y: dyntex.KalmanFilter(system, y.shape[1]).run(y)), 5)
        report("  KalmanFilter with its design, seconds", time)
        report("    times as fast as the fastest peer", peer / time)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a texture model of the default size")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--only", choices=["texture", "memory", "small"])
    parser.add_argument("--memory-of", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.memory_of:
        memory_of(options.model, *options.memory_of)
        sys.exit()
    if options.only in (None, "texture"):
        texture(options.model, pick_device(options.device))
    if options.only in (None, "memory"):
        memory(options.model)
    if options.only in (None, "small"):
        small(pick_device(options.device))
    finish()
