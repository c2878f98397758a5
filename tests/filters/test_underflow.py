"""States that decay fast leave entries near 1e-307 in a long gap, and no factorisation may turn them into NaN."""

import numpy as np
import torch

import dyntex

STEPS = 256
OBSERVED = np.arange(STEPS) < 128


def fast_decaying(n):
    rng = np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.linspace(0.02, 0.99, n)
    C = rng.normal(size=(24, n)) / np.arange(1, n + 1)
    return dyntex.LinearSystem(A, np.eye(n) - A @ A.T, C, np.full(24, 100.0), np.eye(n))


def test_the_per_sample_filters_distance_is_finite():
    distance = dyntex.PerSampleFilter(fast_decaying(128), STEPS, OBSERVED).perceptual_distance()
    assert torch.isfinite(distance).all()
