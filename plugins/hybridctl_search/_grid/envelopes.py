"""What holds along every schedule: bounds on the curvature, on the strays, and on the states."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import TypeAlias

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import Cube, kernel
from hybridctl_search._discrete.plant import MODE, ON_STATE, SOFT, Plant, at

Work: TypeAlias = Generator[float, None, hc.Array]  # it yields the seconds that it has taken
_ROOM = 1.02  # a recursion that stays below this multiple of its last matrix has settled
_CHECK_EVERY = 16  # steps
_MATRIX_SECONDS = 2.5e-5


def _join(matrices: hc.Array) -> hc.Array:
    """Return a matrix above each of some semidefinite ones (count, n, n)."""
    upper: hc.Array = matrices[0]
    for other in matrices[1:]:
        sizes = np.sqrt(np.maximum(upper.diagonal(), other.diagonal()))
        units = np.outer(*[np.where(sizes > 0, sizes, 1.0)] * 2)
        values, vectors = np.linalg.eigh((other - upper) / units)
        excess = (vectors * values.clip(0)) @ vectors.T + np.diag(1e-14 * (sizes > 0))
        upper = upper + excess * units
    return upper


def _below(matrices: hc.Array, upper: hc.Array) -> bool:
    sizes = np.sqrt(upper.diagonal())
    units = np.outer(*[np.where(sizes > 0, sizes, 1e-100)] * 2)
    return bool(np.linalg.eigvalsh((upper - matrices) / units).min() >= 0)


def _recursion(
    first: hc.Array, N: int, images: Callable[[int, hc.Array], hc.Array], still: bool
) -> Work:
    """Return matrices (N + 1, n, n), each above all the `images` of the one before.

    Once they overflow they stay infinite. A recursion that is `still` is the same at each step.
    """
    matrices = np.full((N + 1, *first.shape), np.inf)
    matrices[0] = first
    for j in range(N):
        upper = _ROOM * matrices[j]
        if still and j % _CHECK_EVERY == 1 and _below(images(j, upper), upper):
            matrices[j + 1 :] = upper
            break
        following = images(j, matrices[j])
        if not np.abs(following).max() < 1e100:
            break
        matrices[j + 1] = _join(following)
        yield _MATRIX_SECONDS * len(following)
    return matrices


def curvatures(plant: Plant) -> Work:
    """Return U (N + 1, n, n): the Hessian of no schedule's cost from step k on is above U_k."""
    N, A, Q = len(plant.drift), plant.A, plant.G.mT @ plant.G

    def images(j: int, U: hc.Array) -> hc.Array:
        return np.asarray(Q[(N - 1 - j) % len(Q)] + A.mT @ U @ A)

    return (yield from _recursion(plant.Gf.T @ plant.Gf, N, images, len(Q) == 1))[::-1]


def strays(plant: Plant, cell: hc.Array) -> Work:
    """Return E (N + 1, n, n), whose ellipsoids hold e(k), if e(0) = 0 and each |e' - A e| ≤ cell.

    The box lies in the ellipsoid of ``D = n diag(cell²)``, and for any p in (0, 1) the sum of the
    ellipsoids of X and D lies in that of ``X / (1 - p) + D / p``.
    """
    A, n = plant.A * cell / cell[:, None], len(cell)  # in units of the cell

    def images(_: int, E: hc.Array) -> hc.Array:
        p = min(n / (n + math.sqrt(E.trace())), 0.99)
        return np.asarray(A @ E @ A.mT / (1 - p) + np.eye(n) * n / p)

    scaled = yield from _recursion(np.zeros((n, n)), len(plant.drift), images, True)
    return np.asarray(scaled * np.outer(cell, cell))


def extent(E: hc.Array, H: hc.Array) -> hc.Array:
    """Return the most (N + 1, rows) that each row of H is on the ellipsoids E (N + 1, n, n)."""
    finite = np.isfinite(E.sum(axis=(1, 2)))[:, None]
    squares = np.einsum("ja,kab,jb->kj", H, np.where(finite[..., None], E, 0), H)
    return np.where(finite, 1.001 * np.sqrt(np.abs(squares)), 1e100)


def spread(G: hc.Array) -> hc.Array:
    """Return the most (1 or N, n) that e_a² can be while |G e|² ≤ 1 in some mode."""
    lengths = np.linalg.norm(G, axis=2)
    units = np.where(lengths > 0, lengths, 1.0)
    balanced = G / units[:, :, None]
    # An entry in a null direction gets the reach of the tiny ridge, which counts as none.
    inverse = np.linalg.inv(balanced.mT @ balanced + 1e-13 * np.eye(G.shape[3]))
    own = inverse.diagonal(axis1=2, axis2=3)
    return np.asarray(np.where((own > 0) & (own < 1e6), 1.001 * own / units**2, np.inf).max(axis=1))


def hard_box(plant: Plant) -> hc.Array:
    """Return the limits (2, N + 1, n) that hard rows put on single states."""
    n = len(plant.x0)
    box: hc.Array = np.full((2, *plant.x_ref.shape), np.inf) * [[[-1]], [[1]]]
    for j, row in enumerate(plant.rows):
        if row[MODE] == ON_STATE and row[SOFT] == np.inf and np.count_nonzero(row[:n]) == 1:
            a = np.flatnonzero(row[:n])[0]
            low, high = np.sort([plant.low[:, j] / row[a], plant.high[:, j] / row[a]], axis=0)
            box[0, :, a], box[1, :, a] = (
                np.maximum(box[0, :, a], low),
                np.minimum(box[1, :, a], high),
            )
    return box


@kernel
def reach(plant: Plant, box: Cube) -> None:
    """Cut the limits (2, N + 1, n) down to the intervals that can be reached within them."""
    n = len(plant.x0)
    for a in range(n):
        box[0, 0, a] = box[1, 0, a] = plant.x0[a]
    for k in range(len(plant.drift)):
        for a in range(n):
            low, high = math.inf, -math.inf
            for i in range(len(plant.c)):
                least = most = plant.c[i, a] + plant.drift[k, at(i, plant.drift.shape[1]), a]
                for b in range(n):
                    gain = plant.A[at(i, len(plant.A)), a, b]
                    least += min(gain * box[0, k, b], gain * box[1, k, b])
                    most += max(gain * box[0, k, b], gain * box[1, k, b])
                low, high = min(low, least), max(high, most)
            box[0, k + 1, a] = min(max(low, box[0, k + 1, a], -1e100), high, 1e100)
            box[1, k + 1, a] = max(min(high, box[1, k + 1, a], 1e100), low, -1e100)
