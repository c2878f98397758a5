"""The two small systems of the paper's numerical appendix. Every number here is a parameter that the paper gives."""

import numpy as np

from ..filters.system.linear_system import LinearSystem


def oscillator() -> LinearSystem:
    """Return a harmonic oscillator, whose state is its position and velocity. The Euler step makes A just unstable."""
    dt = 5e-3
    A = np.eye(2) + dt * np.array([[0, 1], [-2, 0]])
    return LinearSystem(A=A, Q=np.eye(2), C=[[1, -0.5]], R=[1.0], P0=0.8 * np.eye(2))


def pendulums() -> LinearSystem:
    """Return two coupled inverted pendulums on carts, each held upright by its own state feedback.

    Each has four states: the pendulum's angle and its rate, and the cart's position and its velocity. The angles and
    the positions are observed. The continuous system is discretised by an Euler step of `dt` seconds.
    """
    dt = 5e-4
    plant = np.array([[0, 1, 0, 0], [2.9156, 0, -0.0005, 0], [0, 0, 0, 1], [-1.6663, 0, 0.0002, 0]])
    force_input = np.array([0, -0.0042, 0, 0.0167])
    coupling = np.array([[0, 0, 0, 0], [0.0011, 0, 0.0005, 0], [0, 0, 0, 0], [-0.0003, 0, -0.0002, 0]])
    first_closed_loop = plant + np.outer(force_input, [11396.0, 7196.2, 573.96, 1199.0])
    second_closed_loop = plant + np.outer(force_input, [29241, 18135, 2875.3, 3693.9])
    P0 = [
        [0.154, 0.142, -0.143, 0.093],
        [0.142, 0.144, -0.124, 0.058],
        [-0.143, -0.124, 0.167, -0.148],
        [0.093, 0.058, -0.148, 0.192],
    ]
    Q = [
        [0.642, -0.136, 0.78, 0.262],
        [-0.136, 0.894, -0.248, 0.074],
        [0.78, -0.248, 1.284, -0.314],
        [0.262, 0.074, -0.314, 1.766],
    ]
    for_both = np.eye(2)
    return LinearSystem(
        A=np.eye(8) + dt * np.block([[first_closed_loop, coupling], [coupling, second_closed_loop]]),
        Q=1e-2 * dt * np.kron(for_both, Q),
        C=np.kron(for_both, [[1, 0, 0, 0], [0, 0, 1, 0]]),
        R=1e-2 * dt * np.kron([[1, 1 / 8], [1 / 8, 1]], [[0.375, -0.33], [-0.33, 0.771]]),
        P0=5e-4 * np.kron(for_both, P0),
    )
