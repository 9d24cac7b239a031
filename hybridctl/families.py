"""Seeded families of random problems, with one input and Q = R = Qf = I.

Each function takes the sizes n, q and N and a seed, and returns the problem and its x0 (n,).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hybridctl._arrays import Array, check_count
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem

__all__ = ["paper", "sampled", "unstable"]


def paper(n: int, q: int, horizon: int, seed: int | Sequence[int]) -> tuple[Problem, Array]:
    """Stable modes as MATLAB's `drss` drew them before R2023a, and x0 (n,) from N(0, 20 I)."""
    rng = _generator(n, q, seed)
    A, B = zip(*(_drss(n, rng) for _ in range(q)), strict=True)
    return Problem(SwitchedSystem(A, B), horizon, 1, 1), np.sqrt(20) * rng.standard_normal(n)


def unstable(n: int, q: int, horizon: int, seed: int | Sequence[int]) -> tuple[Problem, Array]:
    """Gaussian A scaled to the spectral radius 1.2, with Gaussian B and x0 (n,)."""
    rng = _generator(n, q, seed)
    A = rng.standard_normal((q, n, n))
    A *= 1.2 / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    system = SwitchedSystem(A, rng.standard_normal((q, n, 1)))
    return Problem(system, horizon, 1, 1), rng.standard_normal(n)


def sampled(n: int, q: int, horizon: int, seed: int | Sequence[int]) -> tuple[Problem, Array]:
    """Gaussian A / √n and B in continuous time, held for dt = 0.1, with Gaussian x0 (n,)."""
    rng = _generator(n, q, seed)
    A, B = rng.standard_normal((q, n, n)) / np.sqrt(n), rng.standard_normal((q, n, 1))
    system = SwitchedSystem.from_continuous(A, B, dt=0.1)
    return Problem(system, horizon, 1, 1), rng.standard_normal(n)


def _generator(n: int, q: int, seed: int | Sequence[int]) -> np.random.Generator:
    check_count("n", n, 1)
    check_count("q", q, 1)
    return np.random.default_rng([check_count("seed", part) for part in np.ravel(seed)])


def _drss(n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    integrators = int(rng.random() < 0.1) + int((rng.random(n - 1) < 0.01).sum())
    pairs = int((rng.random(n - integrators) < 0.5).sum()) // 2
    poles = np.diag(rng.uniform(-1, 1, n))
    for j in range(0, 2 * pairs, 2):
        pole = rng.random() * np.exp(1j * np.pi * rng.random())
        poles[j : j + 2, j : j + 2] = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    for j in range(n - integrators, n):
        poles[j, j] = 1
    T = np.linalg.qr(rng.standard_normal((n, n))).Q
    while not (kept := rng.random((n, 1)) < 0.75).any():
        pass
    return T.T @ poles @ T, rng.standard_normal((n, 1)) * kept
