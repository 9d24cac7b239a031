"""Multipliers for the limits of a linear problem, from its linear relaxation.

The relaxation sends a unit flow through the automaton, and moves the state by the mixture of the
offsets. The solver's answer only steers the bound, which holds for any multipliers.
"""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl_plan.programs.affine import Affine
from hybridctl_plan.programs.builder import Builder
from hybridctl_plan.programs.interior_point import ConicForm
from hybridctl_plan.rows import AFTER, PLACE, SOFT
from hybridctl_search._plant import Plant
from hybridctl_search._stages.diagram.mode_rows import CLOSED

_MOST_EDGES = 4000  # past these, or with no switching costs, the flow mixes the modes freely
_SET_UP = 1e-5  # seconds for each step and mode, in which the solver cannot be stopped
_HARD = 300  # times what a step has at stake: the price of passing a hard limit by a unit


def _shares(builder: Builder, plant: Plant) -> Affine:
    """Add the flow, and return the share (N, q) of each mode at each step."""
    live, successor, (V, q) = plant.live, plant.successor, plant.successor.shape
    edges = live[:-1, :, None] & live[1:, successor] & (successor >= 0)
    edges &= plant.mode_price[:, None] < CLOSED
    if np.count_nonzero(edges) > _MOST_EDGES or not plant.edge_cost.any():
        shares = builder.variables(0, np.where(edges.any(axis=1), np.inf, 0))
        builder.require(shares.sum(1), 1, 1)
        return shares
    flow = builder.variables(0, np.where(edges, np.inf, 0))
    builder.charge(flow * plant.edge_cost)
    entering = flow.reshape(-1, V * q).mapped(successor.ravel() == np.arange(V)[:, None])
    builder.require(flow[:1].sum(2).sum(1), 1, 1)
    builder.require(flow[1:].sum(2) - entering[:-1], 0, 0)
    return flow.sum(1)


def multipliers(plant: Plant, run: hc.Array, moved: hc.Array, seconds: float) -> hc.Array:
    """Return multipliers (N, slots) for the rows on the state; zeros if the solver has none.

    States are measured from any `run` (N + 1, n), in units of how far the modes have `moved` (n,)
    them, so that the program's numbers are near 1.
    """
    N, n, A, rows = len(plant.drift), len(plant.x0), plant.A[:, 0], plant.rows[0]
    found, sizes = np.zeros((N, len(rows))), np.abs(rows[:, :n]) @ moved
    own = (rows[:, AFTER] > 0) & (sizes > 0)
    if not own.any() or _SET_UP * plant.mode_price.size > seconds:
        return found
    prices = np.where(plant.mode_price < CLOSED, plant.mode_price, np.nan)
    prices = np.nan_to_num(prices - np.fmin.reduce(prices, axis=1, keepdims=True))
    stake = float((np.abs(plant.x_price) @ moved).mean())
    if prices.any():  # but for a price that stands for "never"
        stake += np.minimum(prices, 1e3 * np.median(prices[prices > 0])).max(axis=1).mean()
    soft = rows[own, SOFT] * sizes[own]
    stake = stake or plant.edge_cost.max() or soft[soft < np.inf].max(initial=0) or 1.0
    builder = Builder()
    shares, reach = _shares(builder, plant), np.where(np.arange(N + 1) > 0, np.inf, 0)[:, None]
    x = builder.variables(-reach + 0 * moved, reach) * moved
    builder.charge(shares * prices)
    builder.charge(x * plant.x_price)
    offsets = plant.c + plant.drift + ((A @ run[:-1, :, None])[..., 0] - run[1:])[:, None]
    builder.require((x[1:] - x[:-1].mapped(A) - shares.mapped(offsets.mT))[:, moved > 0], 0, 0)
    H, limits = rows[own, :n], plant.limits[:, rows[own, PLACE].astype(np.int64)]
    limits = limits - (run[1:] @ H.T)[..., None]
    slack = builder.variables(0, np.where(np.isfinite(limits), np.inf, 0))
    builder.charge(slack * np.minimum(soft, _HARD * stake)[:, None])
    values = x[1:].mapped(H) + (slack * np.outer(sizes[own], [1, -1])).sum(2)
    numbers = builder.require(values, limits[..., 0], limits[..., 1])
    if (program := builder.program(1e5 * stake, 1e4 * stake)) is not None:
        by_number = np.zeros(max(numbers.max(), program.rows.max(initial=0)) + 2)
        by_number[program.rows] = ConicForm(program).rough_multipliers(seconds) / program.row_units
        found[:, own] = by_number[numbers] * program.unit
    return found
