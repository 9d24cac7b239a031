"""Bound tables, and the cheap one."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import overflow_error
from hybridctl_plan.jit import Cube, IndexTable, Indices, Matrix, Stack, kernel
from hybridctl_plan.kernels import riccati
from hybridctl_plan.linalg import EPS, TINY, copy, diagonalise, dot
from hybridctl_plan.model import Model
from hybridctl_search._budget import Budget

HUGE = 1e150  # past this, a table's round-off overflows


class Table(NamedTuple):
    """Lower bounds on the cost-to-go from each cell (step, node). The search takes the greatest.

    One is ½ |F z|² for the cell's root F. Each of the others is ½ z'Lz for a symmetric L that may
    be indefinite, or NaN where it says nothing. Only those count the slopes.
    """

    cell: IndexTable  # (N + 1, V): the cell's number, or -1
    roots: Cube  # (cells, d, d)
    sizes: Matrix  # (cells, d): the size of each column of its root and that step's G
    signed: Stack  # (cells, count, d, d)
    s_terms: Stack  # (up to count, N q, m + d, m + d): see `signed_cost`; for the first ones
    gain: float = 0.0  # that of the roots and G, if there are prices


@kernel
def meet(F: Matrix, other: Matrix, work: Cube) -> None:
    """Lower F to a greatest root whose square is below both squares.

    With ``[F; other] = [U1; U2] R`` and U orthonormal, U1'U1 and U2'U2 sum to I and so share
    their eigenvectors; in each direction the smaller is kept. Nothing is inverted, so singular
    and badly scaled pairs need no special care.
    """
    d, own, rank = len(F), 0.0, 0
    U, R, C, V = work[0], work[1], work[2], work[3]
    for j in range(d):
        for a in range(d):
            U[j, a], U[j, d + a], R[a, j] = F[a, j], other[a, j], 0.0
        before = dot(U[j], U[j], 2 * d)
        for _ in range(2):  # Gram-Schmidt is orthogonal to round-off the second time
            for c in range(j):
                along = dot(U[c], U[j], 2 * d)
                R[c, j] += along
                for a in range(2 * d):
                    U[j, a] -= along * U[c, a]
        square = dot(U[j], U[j], 2 * d)
        dependent = square < max(1e-28 * before, TINY)
        R[j, j] = 0.0 if dependent else math.sqrt(square)
        for a in range(2 * d):
            U[j, a] = 0.0 if dependent else U[j, a] / R[j, j]
        for c in range(j + 1):
            C[c, j] = C[j, c] = dot(U[c], U[j], d)
        own += C[j, j]
        rank += not dependent
    # Where one is below the other it is kept as it is, however many digits smaller.
    if own < 0.49:
        return
    if rank - own < 0.49:
        copy(other, F)
        return
    diagonalise(C, V, d)
    for j in range(d):
        share = math.sqrt(max(min(C[j, j], 1.0 - C[j, j]) - 2 * d * EPS, 0.0))
        for a in range(d):
            total = 0.0
            for c in range(a + 1):
                total += V[j, c] * R[c, a]
            F[j, a] = share * total


@kernel
def fill(
    model: Model, table: Table, steps: Indices, nodes: Indices, low: int, high: int, work: Cube
) -> None:
    """Fill the cells from high - 1 down to `low`."""
    image = table.roots[len(steps)]
    for cell in range(high - 1, low - 1, -1):
        k, node, F = steps[cell], nodes[cell], table.roots[cell]
        if k == len(table.cell) - 1:
            copy(model.Gf, F)
        else:
            t, started = k % len(model.A), False
            for i in range(model.A.shape[1]):
                target = model.successor[node, i]
                if target >= 0 and table.cell[k + 1, target] >= 0:
                    G, later = (
                        model.G[t, i % model.G.shape[1]],
                        table.roots[table.cell[k + 1, target]],
                    )
                    out = image if started else F
                    riccati(
                        model.BA[t, i], G, model.edge_cost[node, i], later, out, work[0], work[1]
                    )
                    if started:
                        meet(F, image, work)
                    started = True
        weights = model.G[k % len(model.G)]
        for b in range(len(F)):
            total = 0.0
            for a in range(len(F)):
                total += F[a, b] * F[a, b]
                for i in range(len(weights)):
                    total += weights[i, a, b] * weights[i, a, b]
            table.sizes[cell, b] = math.sqrt(total)


def number_cells(mask: NDArray[np.bool_]) -> tuple[hc.IntArray, hc.IntArray, hc.IntArray]:
    """Number the cells of a mask (N + 1, V) by step: return the table, their steps and nodes."""
    if mask.shape[1] == 1:
        steps = np.arange(len(mask))
        return steps.reshape(-1, 1), steps, np.zeros(len(mask), np.int64)
    steps, nodes = np.divmod(np.flatnonzero(mask), mask.shape[1])
    cell = np.full(mask.shape, -1)
    cell[mask] = np.arange(len(steps))
    return cell, steps, nodes


def cell_seconds(model: Model) -> float:
    """Estimate the time that `cheap_table` takes for one cell."""
    return float(model.A.shape[1] * (6e-7 + 2e-8 * len(model.Gf) ** 3))


def cheap_table(model: Model, mask: NDArray[np.bool_], budget: Budget) -> Table:
    """Return the table whose one root a cell is the meet of its Riccati images.

    It does not depend on x0. Where time runs out the rest is zero, which is still a bound.
    """
    cell, steps, nodes = number_cells(mask)
    count, d = len(steps), len(model.Gf)
    roots = np.zeros((count + 1, d, d))  # the last is scratch
    signed, s_terms = np.empty((count, 0, d, d)), np.empty((0, 0, 0, 0))
    table = Table(cell, roots, np.zeros((count, d)), signed, s_terms)
    width = 2 * d + model.U.shape[2] + 1
    work = np.empty((4, width, width))
    stride = max(int(budget.slice() / cell_seconds(model)), 1)
    for high in range(count, 0, -stride):
        if high < count and budget.expired():
            break
        fill(model, table, steps, nodes, max(high - stride, 0), high, work)
    if not (np.vdot(table.sizes, table.sizes) < math.inf or np.isfinite(table.sizes).all()):
        raise overflow_error("the cost-to-go")
    return table._replace(gain=gain(model, table.sizes)) if d > model.x_ref.shape[1] else table


def gain(model: Model, roots: hc.Array) -> float:
    """Return how far an input can outweigh its own cost, which amplifies round-off in prices."""
    B = np.abs(model.BA[:, :, : model.U.shape[2]]).max(axis=(0, 1, 2), initial=0)
    return float(B @ np.abs(roots).reshape(-1, len(B)).max(axis=0))
