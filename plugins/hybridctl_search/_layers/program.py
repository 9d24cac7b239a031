"""Multipliers for the limits of a linear problem, from its linear relaxation.

The relaxation sends a unit flow through the automaton, and moves the state by the mixture of the
offsets. The solver's answer only steers the bound, which holds for any multipliers.
"""

from __future__ import annotations

import math
from typing import Any

import clarabel
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl_search._budget import Budget
from hybridctl_search._discrete.plant import MODE, ON_STATE, SOFT, Plant
from hybridctl_search._effort import PROGRAM_SHARE
from hybridctl_search._layers.levels import CLOSED

_MOST_EDGES = 4000  # past these, or with no switching costs, the flow mixes the modes freely
_FAR = 1e6  # a limit this many units away is left out
_HARD = 300  # times all that is at stake: the price of passing a hard limit by a unit


class _Program:
    """A sparse linear program, built in blocks."""

    def __init__(self) -> None:
        self._columns: list[list[hc.Array]] = []
        self._rows: list[list[hc.Array]] = []
        self._entries: list[list[hc.Array]] = []

    def columns(self, cost: hc.Array, low: float) -> hc.IntArray:
        """Add variables with these costs and a floor of 0 or -inf, and return their numbers."""
        return _append(self._columns, cost, np.full(cost.shape, low))

    def rows(self, low: hc.Array, high: hc.Array) -> hc.IntArray:
        """Add rows with these limits, and return their numbers."""
        return _append(self._rows, low, high)

    def put(self, rows: hc.IntArray, columns: hc.IntArray, values: hc.Array | float) -> None:
        """Set entries of the matrix; the three broadcast together."""
        self._entries.append([x.ravel() for x in np.broadcast_arrays(rows, columns, values)])

    def duals(self, budget: Budget) -> hc.Array | None:
        """Return the rows' multipliers, which are positive where a high limit binds."""
        (cost, floor), (low, high), (rows, columns, values) = (
            map(np.concatenate, zip(*blocks, strict=True))
            for blocks in (self._columns, self._rows, self._entries)
        )
        if not np.isfinite(np.append(cost, values)).all():
            return None
        M = scipy.sparse.csr_matrix((values, (rows, columns)), shape=(len(low), len(cost)))
        M.eliminate_zeros()
        fixed, signed = low == high, floor == 0
        above, below = ~fixed & (high < _FAR), ~fixed & (low > -_FAR)
        identity = scipy.sparse.identity(len(cost), format="csr")
        A = scipy.sparse.vstack([M[fixed], M[above], -M[below], -identity[signed]]).tocsc()
        b = np.concatenate([high[fixed], high[above], -low[below], floor[signed]])
        ends = np.cumsum([fixed.sum(), above.sum(), below.sum()])
        if (z := _solve(cost, A, b, int(ends[0]), budget)) is None:
            return None
        duals, parts = np.zeros(len(low)), np.split(z, ends)
        duals[above] += parts[1]
        duals[below] -= parts[2]
        duals[fixed] = parts[0]
        return duals


def _solve(cost: hc.Array, A: Any, b: hc.Array, equations: int, budget: Budget) -> hc.Array | None:
    """Return Clarabel's last dual iterate. Unlike a simplex's, its work is linear in N."""
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.iterative_refinement_enable = settings.equilibrate_enable = False
    settings.direct_solve_method, settings.max_threads, settings.max_iter = "qdldl", 1, 50
    settings.time_limit = max(PROGRAM_SHARE * budget.seconds_left(), 1e-6)
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(b) - equations)]
    P = scipy.sparse.csc_matrix((len(cost), len(cost)))
    z = np.array(clarabel.DefaultSolver(P, cost, A, b, cones, settings).solve().z)
    return z if np.isfinite(z).all() else None


def _append(blocks: list[list[hc.Array]], *parts: hc.Array) -> hc.IntArray:
    before = sum(len(block[0]) for block in blocks)
    blocks.append([part.ravel() for part in parts])
    return before + np.arange(parts[0].size).reshape(parts[0].shape)


def _flow(program: _Program, plant: Plant, unit: float) -> tuple[hc.IntArray, ...]:
    """Add the flow, and return the step, the mode and the column of each of its edges."""
    live, successor = plant.live, plant.successor
    edges = live[:-1, :, None] & live[1:, successor] & (successor >= 0)
    edges &= plant.mode_price[:, None] < CLOSED
    if np.count_nonzero(edges) > _MOST_EDGES or not plant.edge_cost.any():
        k, mode = np.nonzero(edges.any(axis=1))
        flow = program.columns(plant.mode_price[k, mode] / unit, 0)
        program.put(program.rows(*np.ones((2, len(edges))))[k], flow, 1)
        return k, mode, flow
    k, node, mode = np.nonzero(edges)
    flow = program.columns((plant.mode_price[k, mode] + plant.edge_cost[node, mode]) / unit, 0)
    supply = (np.arange(np.count_nonzero(live[:-1])) == 0) * 1.0
    balance, inner = np.zeros(live[:-1].shape, np.int64), k < len(edges) - 1
    balance[live[:-1]] = program.rows(supply, supply)
    program.put(balance[k, node], flow, 1)
    program.put(balance[k[inner] + 1, successor[node, mode][inner]], flow[inner], -1)
    return k, mode, flow


def multipliers(plant: Plant, run: hc.Array, moved: hc.Array, budget: Budget) -> hc.Array:
    """Return multipliers (N + 1, rows) for the rows on the state; zeros if the solver has none.

    States are measured from any `run` (N + 1, n), in units of how far the modes have `moved` (n,)
    them, so that the program's numbers are near 1.
    """
    N, n, A, found = len(plant.drift), len(plant.x0), plant.A[0], np.zeros(plant.low.shape)
    limited = np.isfinite(plant.low) | np.isfinite(plant.high)
    sizes, scale = np.abs(plant.rows[:, :n]) @ moved, np.where(moved > 0, moved, 1)
    t, j = np.nonzero(limited & (plant.rows[:, MODE] == ON_STATE) & (sizes > 0))
    cheapest = plant.mode_price.min(axis=1, keepdims=True)
    stakes = ((plant.mode_price - cheapest) * (plant.mode_price < CLOSED)).max(axis=1).mean()
    stakes += (np.abs(plant.x_price) @ moved).mean()
    soft = plant.rows[j, SOFT] * sizes[j]
    unit = stakes or plant.edge_cost.max() or soft[soft < math.inf].max(initial=0) or 1.0
    if not len(t):
        return found
    program = _Program()
    k, mode, flow = _flow(program, plant, unit)
    x = program.columns(plant.x_price[1:] * moved / unit, -math.inf)
    motion = program.rows(*np.zeros((2, N, n)))
    offsets = plant.c[mode] + plant.drift[k, mode % plant.drift.shape[1]]
    program.put(motion, x, 1)
    program.put(motion[1:, :, None], x[:-1, None], -A * moved / scale[:, None])
    program.put(motion[k], flow[:, None], -(offsets + (run[:-1] @ A.T - run[1:])[k]) / scale)
    H, values = plant.rows[j, :n], np.einsum("ra,ra->r", plant.rows[j, :n], run[t])
    limits = program.rows(*((side[t, j] - values) / sizes[j] for side in (plant.low, plant.high)))
    program.put(limits[:, None], x[t - 1], H * moved / sizes[j, None])
    for sign in (1, -1):
        program.put(limits, program.columns(np.minimum(soft / unit, _HARD), 0), sign)
    if (duals := program.duals(budget)) is not None:
        found[t, j] = duals[limits] * unit / sizes[j]
    return found
