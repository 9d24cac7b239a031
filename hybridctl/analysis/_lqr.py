"""The linear-quadratic regulator of one mode, and the units in which its states are alike."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hybridctl._arrays import Array
from hybridctl._problem.sizes import _passed_on
from hybridctl.analysis._stage import power_of_two


def lqr_gain(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return K (m, n) for ``u = K x`` and the cost ``|C x + D u|²``, or raise `ValueError`."""
    if not B.size:
        return np.zeros(B.T.shape)
    states = state_units(A, C)
    A, B, C = A * states / states[:, None], B / states[:, None], C * states
    inputs = 1 / np.linalg.norm(np.vstack([B, D]), axis=0).clip(1e-150)
    B, D = B * inputs, D * inputs
    P = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    K = -np.linalg.lstsq(D.T @ D + B.T @ P @ B, B.T @ P @ A + D.T @ C)[0]
    return np.asarray(inputs[:, None] * K / states)


def state_units(A: Array, C: Array) -> Array:
    """Return sizes (n,), powers of two, at which each state moves ``C x`` alike within n steps.

    A state that never moves it takes the size of those that drive it, or 1.
    """
    effect = np.zeros(len(A))
    damped = np.abs(A) / max(np.abs(np.linalg.eigvals(np.abs(A))).max(), 1)
    seen = np.linalg.norm(C, axis=0)
    for _ in A:
        effect, seen = np.maximum(effect, seen), seen @ damped
    sizes = np.divide(1, effect, out=0 * effect, where=effect > 0)
    return power_of_two(_passed_on(np.abs(A), sizes))
