"""A prefix of modes, advanced like a square-root Kalman filter and joined to a cost-to-go.

A prefix is a cost c and a matrix Z (r + 1, d). The states that it reaches are
``Z[r] + Σ_j ξ_j Z[j]``, each at the cost ``c + ½ |ξ|²``. With inputs r = n; without, r = 0.
"""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import Matrix, kernel
from hybridctl_plan.linalg import TINY, absorb, apply, triangularise
from hybridctl_plan.model import Model


def rank(model: Model) -> int:
    """Return r."""
    return model.x_ref.shape[1] if model.U.shape[2] else 0


def start(model: Model, z0: hc.Array) -> hc.Array:
    """Return the Z of the empty prefix."""
    Z = np.zeros((rank(model) + 1, len(z0)))
    Z[-1] = z0
    return Z


def step_seconds(model: Model) -> float:
    """Estimate the time of one advance and join. Budgets use it, so that they repeat exactly."""
    d = len(model.Gf)
    return 1.5e-7 + 1e-9 * d * d + rank(model) * (4e-8 + d * (1.3e-8 + 2.2e-9 * d))


@kernel
def join(F: Matrix, Z: Matrix, W: Matrix, R: Matrix) -> float:
    """Return the least ``½ |ξ|² + ½ |F z|²`` over the states z that Z reaches."""
    r = len(Z) - 1
    apply(F, Z, W)
    if r:
        absorb(W, r + 1, len(F), r, R)
    total = 0.0
    for a in range(len(F)):
        total += W[r, a] * W[r, a]
    return total / 2.0


@kernel
def join_signed(L: Matrix, Z: Matrix, W: Matrix, R: Matrix) -> float:
    """Return the least ``½ |ξ|² + ½ z'Lz`` for a symmetric L; -inf if there is no least."""
    r, d = len(Z) - 1, len(L)
    apply(L, Z, W)
    for j in range(r + 1):  # the LDL' factors of diag(I, 0) + Z L Z'; R's diagonal holds 1 / D
        for c in range(j + 1):
            total = 1.0 if c == j < r else 0.0
            for a in range(d):
                total += W[j, a] * Z[c, a]
            for b in range(c):
                total -= R[j, b] * R[c, b] * R[b, b]
            R[j, c] = total
        if j < r:
            if not R[j, j] > 0.0:
                return -math.inf
            R[j, j] = 1.0 / R[j, j]
    return float(R[r, r] / 2.0)


@kernel
def charge(G: Matrix, Z: Matrix, out: Matrix, W: Matrix, R: Matrix) -> float:
    """Add the state cost ½ |G z|²: recentre Z into `out`, and return what is added to c."""
    cost = join(G, Z, W, R)
    r = len(Z) - 1
    for j in range(r + 1):
        inverse = 1.0 / R[j, j] if j < r else 1.0
        for a in range(Z.shape[1]):
            total = Z[j, a]
            for c in range(j):
                total -= R[c, j] * out[c, a]
            out[j, a] = total * inverse
    return cost


@kernel
def move(A: Matrix, BA: Matrix, Z: Matrix, out: Matrix, W: Matrix) -> None:
    """Carry Z through one step of the dynamics, into `out`."""
    r, d = len(Z) - 1, len(A)
    m = len(BA) - d
    for a in range(d):
        total = 0.0
        for b in range(d):
            total += A[a, b] * Z[r, b]
        out[r, a] = 0.0 if abs(total) < TINY else total  # subnormal numbers are slow
    if r:
        apply(Z[:r], A[:r], W)
        for a in range(r):
            for j in range(m):
                W[a, r + j] = BA[j, a]
            out[a, d - 1] = 0.0
        triangularise(W, 0, r, r + m, out)
