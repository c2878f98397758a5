"""The C kernel agrees with dense conditioning, with 120-digit arithmetic, and with finite differences."""

import numpy as np
import pytest
import torch

import exact
from dyntex.filters.backends import compiled
from oracles import Dense, assert_close, covariance, holes, random_arrays

pytestmark = pytest.mark.skipif(not compiled.is_available(), reason="dyntex was installed without a C compiler")

EVERYTHING = ("means", "covariances", "smoothed_means", "smoothed_covariances", "lag_one_covariances", "log_likelihood")
DEVIATIONS = 1e-4  # This is the largest error allowed on a hard system, in posterior standard deviations.


def for_kernel(arrays):
    """Give each array its dimensions for sequences and steps."""
    varying = arrays.get("time_varying", ())
    given = {name: np.asarray(array, float) for name, array in arrays.items() if name != "time_varying"}
    return {name: array[None] if name in varying else array[None, None] for name, array in given.items()}


def run(arrays, y, wanted=EVERYTHING, **options):
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    found = compiled.run(tensors, torch.from_numpy(np.asarray(y, float)), wanted, **options)
    return found and {name: result.numpy() for name, result in found.items()}


def densely(arrays, y):
    dense = Dense(arrays, len(y))
    used = np.flatnonzero(np.isfinite(y))
    joint = dense.xx - dense.xy[:, used] @ np.linalg.solve(dense.yy[np.ix_(used, used)], dense.xy[:, used].T)
    joint = joint.reshape((len(y), dense.n) * 2)
    lagged = np.array([joint[k, :, k - 1] * (k > 0) for k in range(len(y))])
    parts = (*dense.condition(y), *dense.condition(y, causal=False), lagged, np.array(dense.log_likelihood(y)))
    return dict(zip(EVERYTHING, parts, strict=True))


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (3, 2), (4, 4), (5, 1), (6, 2), (7, 12), (8, 3), (13, 2)])
@pytest.mark.parametrize("kind", ["plain", "singular", "varying", "diagonal"])
def test_every_result_is_that_of_dense_conditioning(n, m, kind):
    arrays = random_arrays(n + m, n, m, kind == "singular" and n > 1, 6 if kind == "varying" else None, means=True)
    if kind == "diagonal":
        arrays["R"] = np.diag(arrays["R"]).copy()
    y = holes(np.random.default_rng(0).standard_normal((12, 6, m)), 1)
    found = run(for_kernel(arrays), y)
    for row in (0, 2, 3, 6, 8, 10, 11):
        for name, wanted in densely(arrays, y[row]).items():
            assert_close(found[name][row], wanted, 1e-9)


@pytest.mark.parametrize("R", [[0, 1, 0], [[1, 1, 0], [1, 1, 0], [0, 0, 2]], [[0, 0, 0], [0, 2, 1], [0, 1, 2]]])
def test_the_observation_noise_may_be_singular(R):
    arrays = random_arrays(0, 4, 3) | {"R": np.array(R, float)}
    y = holes(np.random.default_rng(0).standard_normal((12, 6, 3)), 1)
    found = run(for_kernel(arrays), y)
    for row in (0, 8, 9):
        for name, wanted in densely(arrays, y[row]).items():
            assert_close(found[name][row], wanted, 1e-8)


def test_packed_sequences_have_their_own_lengths_arrays_and_masked_steps():
    lengths, observed = [5, 1, 8, 8], np.arange(8) != 2
    systems = [random_arrays(seed, means=True) for seed in range(4)]
    arrays = {name: np.stack([system[name] for system in systems])[:, None] for name in systems[0]}
    padded = np.random.default_rng(0).standard_normal((4, 8, 2))
    sequences = [y[:length] for y, length in zip(padded, lengths, strict=True)]
    packed = run(arrays, np.concatenate(sequences), lengths=lengths, observed=observed)
    unpacked = run(arrays, padded, lengths=lengths, observed=observed)
    for row, (system, y) in enumerate(zip(systems, sequences, strict=True)):
        rows = slice(sum(lengths[:row]), sum(lengths[: row + 1]))
        for name, wanted in densely(system, np.where(observed[: len(y), None], y, np.nan)).items():
            assert_close(packed[name][rows if wanted.ndim else row], wanted)
            assert_close(unpacked[name][row, : len(y)] if wanted.ndim else unpacked[name][row], wanted)


def test_groups_segments_and_shards_change_no_result():
    arrays = for_kernel(random_arrays(1, 4, 2, means=True))
    rng = np.random.default_rng(0)
    y = rng.standard_normal((70, 2000, 2))  # A group of 32 needs several segments for these steps, and one alone not.
    y[:, rng.random(2000) < 0.1] = y[40, 7, 0] = np.nan
    together = run(arrays, y)
    for row in (0, 31, 40, 69):
        for name, alone in run(arrays, y[row : row + 1]).items():
            assert_close(together[name][row], alone[0], 1e-13)


def deviations_off(found, means, covariances):
    """Return the largest error of the states. No float64 result is closer than the rounding of the states."""
    deviations = np.sqrt(np.einsum("kii->ki", covariances).clip(0))
    return (np.abs(found - means) / (deviations + 1e5 * np.finfo(float).eps * np.abs(means).max(0) + 1e-300)).max()


def covariances_off(found, wanted):
    deviations = np.sqrt(np.einsum("kii->ki", wanted).clip(0)) + 1e-150
    return (np.abs(found - wanted) / (deviations[:, :, None] * deviations[:, None])).max()


def errors(arrays, y):
    truth, found = exact.solve(arrays, y), run(for_kernel(arrays), y[None])
    assert found is not None
    return {
        "means": deviations_off(found["means"][0], truth.means, truth.covariances),
        "smoothed": deviations_off(found["smoothed_means"][0], truth.smoothed_means, truth.smoothed_covariances),
        "covariances": covariances_off(found["covariances"][0], truth.covariances),
        "smoothed covariances": covariances_off(found["smoothed_covariances"][0], truth.smoothed_covariances),
        "likelihood": abs(found["log_likelihood"][0] - truth.log_likelihood) / np.sqrt(y.size),
    }


@pytest.mark.parametrize("seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(20, 200))])
def test_a_hard_system_is_exact(seed):
    off = errors(*exact.hard_system(seed, 60))
    assert max(off.values()) < DEVIATIONS, off


@pytest.mark.parametrize("P0", [1e8, 1e14])
def test_a_vague_start_costs_no_precision(P0):
    arrays = random_arrays(2, 4, 1) | {"R": np.ones(1), "P0": P0 * np.eye(4)}
    y = np.random.default_rng(0).standard_normal((30, 1))
    y[[0, 2, 11]] = np.nan
    assert max(errors(arrays, y).values()) < 1e-14 * np.sqrt(P0)


def test_an_unstable_state_without_variance_stays_zero_in_the_smoother():
    arrays = {"A": np.diag([0.9, 1.1]), "Q": np.diag([1, 0]), "C": [[1, 1]], "R": [1], "P0": np.diag([1, 0])}
    y = np.random.default_rng(0).standard_normal((1, 20_000, 1))
    alone = run(for_kernel({"A": [[0.9]], "Q": [[1]], "C": [[1]], "R": [1], "P0": [[1]]}), y)["smoothed_means"]
    assert_close(run(for_kernel(arrays), y)["smoothed_means"], np.concatenate([alone, 0 * alone], -1))


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({"C": [[1, 2], [1, 2]], "R": [0, 0]}, 1),  # Two noiseless sensors say the same.
        ({"C": [[1, 2], [1, 2]], "R": np.ones((2, 2))}, 1),
        ({"P0": 1e30 * np.eye(2)}, 1),
        ({}, np.inf),
    ],
)
def test_the_kernel_declines_what_needs_a_message(changes, value):
    assert run(for_kernel(random_arrays(0, 2, 2) | changes), np.full((1, 5, 2), value)) is None


@pytest.mark.parametrize("noise", ["diagonal", "full", "singular"])
@pytest.mark.parametrize("pooled", [False, True])
def test_the_score_is_the_derivative_of_the_dense_likelihood(noise, pooled):
    rng = np.random.default_rng(0)
    arrays = random_arrays(4, 3, 3, singular=noise == "singular", means=True)
    arrays["R"] = {"diagonal": np.diag(arrays["R"]), "full": arrays["R"], "singular": covariance(rng, 3, 2)}[noise]
    y = holes(rng.standard_normal((12, 6, 3)), 1)[[0, 1, 2, 8, 9]]
    extents = np.stack([6 * np.arange(5), np.full(5, 6)], 1)
    _, scores = compiled.score(for_kernel(arrays), y.reshape(-1, 3), extents, pooled=pooled)
    start, transition, observation = (type(score)(*(part.sum(0) for part in score)) for score in scores)
    gradients = {
        "P0": (start.squares - start.information) / 2,
        "Q": (transition.squares - transition.information) / 2,
        "R": (observation.squares - observation.information) / 2,
        "initial_mean": start.gradient[:, -1],
        "A": transition.gradient[:, :-1],
        "C": observation.gradient[:, :-1],
        "offset": observation.gradient[:, -1],
    }
    for name, gradient in gradients.items():
        change = 1e-6 * rng.standard_normal(gradient.shape)
        change = change + change.T if name in ("P0", "Q", "R") else change
        up, down = (sum(map(Dense(arrays | {name: arrays[name] + d}, 6).log_likelihood, y)) for d in (change, -change))
        assert (gradient * change).sum() == pytest.approx((up - down) / 2, rel=1e-5), name


def test_a_pooled_score_is_the_sum_of_each_sequences_own():
    arrays = for_kernel(random_arrays(1, 4, 2, means=True))
    y = np.random.default_rng(0).standard_normal((70, 2000, 2))  # This takes several groups, segments and shards.
    y[:, ::7, 0] = np.nan
    extents = np.stack([2000 * np.arange(70), np.full(70, 2000)], 1)
    _, pooled = compiled.score(arrays, y, extents, pooled=True)
    _, each = compiled.score(arrays, y, extents, pooled=False)
    for together, apart in zip(pooled, each, strict=True):
        for total, parts in zip(together, apart, strict=True):
            assert_close(total[0], parts.sum(0))


def test_arrays_that_do_not_fit_are_refused():
    arrays = for_kernel(random_arrays(0, steps=4))
    with pytest.raises(ValueError, match="do not fit"):
        run(arrays, np.zeros((1, 5, 2)))
    with pytest.raises(ValueError, match="do not fit"):
        run(arrays, np.zeros((6, 2)), lengths=[3, 4])
