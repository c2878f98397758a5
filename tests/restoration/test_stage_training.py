"""The parts of restoration's training, each against a plain computation."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from dyntex.restoration.network import GridNetwork
from dyntex.restoration.training.exemplars import gamma_deviance
from dyntex.restoration.training.folds import make_folds
from dyntex.restoration.training.muon import orthogonalised
from dyntex.restoration.training.networks import NetworkExamples, train_network
from dyntex.restoration.training.ridge import BlockMoments, choose_pooling, solve_ridge
from dyntex.restoration.upsample.blocks import blocks_to_images
from toy import field


def test_the_ridge_solution_is_that_of_the_whole_least_squares_problem():
    X, L = field(1, 50, 5).double(), field(1, 50, 3, seed=1).double()
    T = X @ field(5, 3, seed=2).double() + 0.6 * L + 0.1 * field(1, 50, 3, seed=3)
    solution = solve_ridge(moments := BlockMoments.of(X, L, T))
    design = np.c_[np.kron(X[0], np.eye(3)), L.flatten()]
    ridge = np.diag([0.005 * float(X.square().sum()) / 5 + 1e-3] * 15 + [0])
    expected = np.linalg.solve(design.T @ design + ridge, design.T @ T.flatten().numpy())
    assert np.allclose([*solution.weights.flatten(), *solution.latent_gain], expected, atol=1e-10)
    error = np.square(design @ expected - T.flatten().numpy()).sum()
    assert float(moments.squared_error(solution) + T.square().sum()) == pytest.approx(error)


def test_pooling_runs_along_the_direction_in_which_blocks_are_alike():
    weights = field(6, 1, 8, 2).expand(6, 6, 8, 2).flatten(0, 1)  # Each row of blocks has its own.

    def moments(seed):
        X = field(36, 10, 8, seed=seed)
        return BlockMoments.of(X, field(36, 10, 2, seed=seed + 1), X @ weights + field(36, 10, 2, seed=seed + 2))

    down, across = choose_pooling(moments(10), moments(20), rows=6)
    assert down < 1 < across


def test_a_fold_is_modelled_from_the_other_frames_alone():
    latents = torch.stack([torch.arange(50).sin(), torch.arange(50).cos()], 1)
    frames = 100 + 10 * torch.tensordot(latents, field(2, 3, 8, 8), 1)
    frames[20:30] += 30 * field(10, 1, 1, 1) * field(3, 8, 8, seed=1)  # Only the third fold has this pattern.
    frames = frames.round().clamp(0, 255).byte().numpy()
    summary = SimpleNamespace(quarter_frames=frames, sample=frames.reshape(50, -1))
    fold = make_folds(summary, torch.ones(192), factors=2, breaks=np.array([24]))[2]
    others = np.delete(frames, range(20, 30), 0).astype(float)
    assert (fold.first_frame, fold.breaks) == (20, [4]) and not fold.frame_weights[:, 20:30].any()
    assert np.allclose(blocks_to_images(fold.mean, 2)[0], others.mean(0), atol=1e-3)
    assert np.allclose(blocks_to_images(fold.truth, 2), frames[20:30] - others.mean(0), atol=1e-3)
    loadings = blocks_to_images(fold.loadings.transpose(0, 1).float(), 2).flatten(1).numpy()
    assert np.allclose(loadings.T @ loadings, np.cov(others.reshape(40, -1).T, bias=True), atol=1.5)
    assert np.abs(np.angle(np.linalg.eigvals(fold.A))) == pytest.approx([1, 1], abs=0.03)


def test_the_gamma_deviance_is_least_at_the_mean_variance_unless_there_are_outliers():
    def best(variances):
        candidates = torch.linspace(0, 3, 301)
        return math.exp(min(candidates, key=lambda log: gamma_deviance(log, torch.tensor(variances).log())))

    assert best([1.0, 9]) == pytest.approx(5, rel=0.01)
    assert best([2.0] * 99 + [1e4]) == pytest.approx(2, rel=0.05)


def test_muon_keeps_the_singular_vectors_and_evens_out_the_values():
    U, _, V = torch.linalg.svd(field(3, 5), full_matrices=False)
    inner = U.T @ orthogonalised((U * torch.tensor([10.0, 3, 0.5]) @ V)[None])[0] @ V.T
    torch.testing.assert_close(inner, inner.diag().diag(), atol=1e-4, rtol=0)
    assert inner.diag().min() > 0.6 and inner.diag().max() < 1.25


def test_a_network_learns_a_function_that_is_not_linear():
    network, inputs = GridNetwork(inputs=1, width=16, depth=1, outputs=1), field(120, 1, 16, 16)
    examples, loss = [NetworkExamples.of(inputs, inputs.abs())], torch.nn.functional.mse_loss
    weights = train_network(network, examples, loss, 200, torch.Generator().manual_seed(0), "test")
    assert loss(network(weights, inputs), inputs.abs()) < 0.2 * inputs.abs().var()
