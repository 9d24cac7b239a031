"""Quadratic and semidefinite programs for Clarabel, and the check of a matrix inequality."""

from __future__ import annotations

import math
from typing import Any

import clarabel
import numpy as np
import scipy.sparse

from hybridctl._arrays import Array, IntArray

EPS = float(np.finfo(float).eps)


def pack(M: Array) -> Array:
    """Return the symmetric parts of matrices (..., d, d) as Clarabel's vectors."""
    i, j = np.tril_indices(M.shape[-1])
    return np.asarray((M[..., i, j] + M[..., j, i]) * np.where(i == j, 0.5, math.sqrt(0.5)))


def unpack(vectors: Array) -> Array:
    """Return the symmetric matrices (..., d, d) that `pack` turns into some vectors."""
    d = math.isqrt(2 * vectors.shape[-1])
    (i, j), M = np.tril_indices(d), np.zeros((*vectors.shape[:-1], d, d))
    M[..., i, j] = M[..., j, i] = vectors * np.where(i == j, 1, math.sqrt(0.5))
    return M


def placed(blocks: Array, columns: IntArray, count: int) -> Any:
    """Return a sparse matrix of `count` block columns, whose block row e has `blocks[e]` alone."""
    edges, height, width = blocks.shape
    layout = np.ascontiguousarray(blocks), columns, np.arange(edges + 1)
    return scipy.sparse.bsr_array(layout, shape=(edges * height, count * width)).tocsr()


def congruences(M: Array, nodes: IntArray, count: int) -> Any:
    """Return the map from `count` packed matrices P to the packed ``M[e]' P[nodes[e]] M[e]``."""
    basis = unpack(np.eye(M.shape[1] * (M.shape[1] + 1) // 2))
    return placed(pack(M.mT[:, None] @ basis @ M[:, None]).mT, nodes, count)


def sdp_work(nodes: int, edges: int, d: int) -> float:
    """Estimate the seconds that a program takes, with an LMI of order d on each edge of a graph."""
    size = d * (d + 1) / 2
    fill = min(edges - nodes, nodes) * size  # about the order of the factor's dense part
    return edges * (1e-4 + 4e-6 * size**2 + 2e-8 * size**3) + 1e-10 * fill**3


def minimize(
    cost: Array,
    A: Any,
    b: Array,
    *,
    P: Any = None,
    equations: int = 0,
    lmis: tuple[int, int] = (0, 0),
    seconds: float = math.inf,
) -> tuple[str, Array]:
    """Minimise ``½ x'Px + cost'x``, and return Clarabel's status and its last x, unchecked.

    The first `equations` entries of ``b - A x`` are zero. The last ones are `lmis`, a count and
    an order, of packed semidefinite matrices. Those between are nonnegative.
    """
    settings, (count, order) = clarabel.DefaultSettings(), lmis
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.max_threads, settings.time_limit = 1, max(seconds, 1e-6)
    settings.direct_solve_method = "faer" if order > 4 else "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9 if count else 1e-12
    signs = len(b) - equations - count * order * (order + 1) // 2
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(signs)]
    cones += [clarabel.PSDTriangleConeT(order)] * count
    P = scipy.sparse.csc_matrix((len(cost), len(cost)) if P is None else np.triu(P))
    try:
        answer = clarabel.DefaultSolver(P, cost, scipy.sparse.csc_matrix(A), b, cones, settings)
        answer = answer.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # which Clarabel does not export
            raise
        return "NumericalError", np.zeros(len(cost))
    return str(answer.status), np.nan_to_num(answer.x, posinf=0, neginf=0)


def frobenius(M: Array) -> Array:
    """Return the Frobenius norms (...) of matrices, which bound their spectral norms."""
    return np.asarray(np.linalg.norm(M, axis=(-2, -1)))


def round_off(terms: Array, sums: int = 0) -> Array:
    """Bound the error (...) in the eigenvalues of matrices that are sums of triple products.

    `terms` (..., d, d) are the same sums over the absolute values, and `sums` is their length.
    """
    return np.asarray((8 * terms.shape[-1] + sums + 8) * EPS * frobenius(terms))


def definite(M: Array, error: Array | float) -> bool:
    """Whether all matrices within an `error` (...) of M (..., d, d) are positive definite."""
    if not (np.isfinite(M).all() and np.isfinite(error).all()):
        return False
    return bool((np.linalg.eigvalsh(M / 2 + M.mT / 2)[..., 0] > error).all())
