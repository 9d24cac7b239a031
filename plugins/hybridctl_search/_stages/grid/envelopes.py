"""What holds along every schedule: bounds on the curvature, and on what rounding adds up to."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import TypeAlias

import numpy as np

import hybridctl as hc
from hybridctl_search._plant import Plant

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
    N, A, Q = len(plant.drift), plant.A[0], plant.G.mT @ plant.G

    def images(j: int, U: hc.Array) -> hc.Array:
        return np.asarray(Q[(N - 1 - j) % len(Q)] + A.mT @ U @ A)

    return (yield from _recursion(plant.Gf.T @ plant.Gf, N, images, len(Q) == 1))[::-1]


def rounding_errors(plant: Plant, cell: hc.Array) -> Work:
    """Return E (N + 1, n, n), whose ellipsoids hold e(k), if e(0) = 0 and each |e' - A e| ≤ cell.

    The box lies in the ellipsoid of ``D = n diag(cell²)``, and for any p in (0, 1) the sum of the
    ellipsoids of X and D lies in that of ``X / (1 - p) + D / p``.
    """
    A, n = plant.A[0] * cell / cell[:, None], len(cell)  # in units of the cell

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
