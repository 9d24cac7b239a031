"""A box around the optimal trajectory, from which the big-M constants follow."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer

_GUESS = 10.0  # times the largest excursion of a feasible run
_TRUSTED = 1e3  # in a box wider than this many excursions, the solver's tolerances leak too much


class Box(NamedTuple):
    """Limits (N + 1, n + m) on [x(k); u(k)], with the units in which the program is posed."""

    low: hc.Array
    high: hc.Array
    valid: bool  # whether the bounds prove that an optimum is inside
    units: hc.Array  # (n + m,)
    cost: float  # of a feasible run; inf if none is known


def stage_weights(problem: hc.Problem) -> hc.Array:
    """Return the weights (N, q, n + m, n + m) on [e; v]."""
    return np.block([[problem.Q, problem.S], [problem.S.mT, problem.R]])


def references(problem: hc.Problem) -> hc.Array:
    """Return [x_ref; u_ref], shape (N + 1, n + m)."""
    return np.hstack([problem.x_ref, np.vstack([problem.u_ref, problem.u_ref[-1:]])])


def _feasible_run(problem: hc.Problem, x0: hc.Array) -> tuple[float, hc.Array]:
    """Return the cost of the best of some plain schedules, and its excursions (n + m,)."""
    q, n, m = problem.system.B.shape
    schedules = [
        problem.automaton.shortest_path(np.tile(1.0 - row, (problem.horizon, 1)))
        for row in np.eye(q)
    ]
    with contextlib.suppress(hc.SolverError):
        schedules.append(hc.solve(problem, x0, "greedy").modes)
    pricer = Pricer(problem, x0)
    cost = pricer.cost(min(schedules, key=pricer.cost))
    if cost == math.inf:
        return cost, np.full(n + m, np.abs(x0 - problem.x_ref).max())
    errors = pricer.plan.states[:, :n], pricer.plan.inputs - problem.u_ref
    return cost, np.concatenate([np.abs(error).max(axis=0) for error in errors])


def _reach_by_cost(problem: hc.Problem, cost: float) -> hc.Array:
    """Return how far (N + 1, n + m) each entry can be from its reference in a run that cheap."""

    def radius(H: hc.Array) -> hc.Array:
        # An entry in a null direction gets the reach of the tiny ridge, which counts as none.
        scale = np.sqrt(np.diagonal(H, axis1=-2, axis2=-1))
        unit = np.where(scale > 0, scale, 1.0)
        inverse = np.linalg.inv(
            H / unit[..., None] / unit[..., None, :] + 1e-13 * np.eye(H.shape[-1])
        )
        spread = np.diagonal(inverse, axis1=-2, axis2=-1)
        return np.where(
            (spread > 0) & (spread < 1e6), 1.001 * np.sqrt(2 * cost * spread) / unit, np.inf
        )

    last = np.append(radius(problem.Qf), np.zeros(problem.system.n_inputs))
    return np.vstack([radius(stage_weights(problem)).max(axis=1), last])


def _propagate(problem: hc.Problem, low: hc.Array, high: hc.Array) -> None:
    """Narrow each state's limits to what the step before can reach."""
    system, n = problem.system, problem.system.n_states
    AB = np.concatenate([system.A, system.B], axis=2)
    for k in range(problem.horizon):
        ends = np.where(AB == 0, 0, [AB * low[k], AB * high[k]])
        low[k + 1, :n] = np.fmax(
            low[k + 1, :n], (ends.min(axis=0).sum(axis=2) + system.c).min(axis=0)
        )
        high[k + 1, :n] = np.fmin(
            high[k + 1, :n], (ends.max(axis=0).sum(axis=2) + system.c).max(axis=0)
        )


def find_box(problem: hc.Problem, x0: hc.Array) -> Box:
    """Intersect the bounds, the reachable intervals and what a feasible run's cost allows."""
    bounds, n, centre = problem.bounds, len(x0), references(problem)
    cost, excursions = _feasible_run(problem, x0)
    low = np.tile(np.append(bounds.x_min, bounds.u_min), (len(centre), 1))
    high = np.tile(np.append(bounds.x_max, bounds.u_max), (len(centre), 1))
    bounded = bool(np.isfinite([bounds.u_min, bounds.u_max]).all())
    with np.errstate(all="ignore"):
        if cost < math.inf:
            reach = _reach_by_cost(problem, cost)
            # An entry that this one run leaves still may move in a better one.
            room = np.fmin(reach, np.maximum(high - centre, centre - low))[:-1].max(axis=0)
            excursions = np.maximum(excursions, np.where(room < math.inf, room / 30, 0))
            low, high = np.fmax(low, centre - reach), np.fmin(high, centre + reach)
        low[0, :n] = high[0, :n] = x0
        low[-1, n:] = high[-1, n:] = centre[-1, n:]
        _propagate(problem, low, high)
    limits = np.abs(
        [np.append(bounds.x_min, bounds.u_min), np.append(bounds.x_max, bounds.u_max)] - centre[0]
    )
    if cost == math.inf:
        excursions = np.maximum(excursions, np.where(np.isfinite(limits), limits, 0).max(axis=0))
    units = np.maximum(excursions, 1e-3 * excursions.max()) if excursions.any() else excursions + 1
    wide = ~(np.maximum(high - centre, centre - low) <= _TRUSTED * units)
    low = np.where(wide, np.fmax(low, np.fmin(centre, high) - _GUESS * units), low)
    high = np.where(wide, np.fmin(high, np.fmax(centre, low) + _GUESS * units), high)
    return Box(low, high, bounded and not wide.any(), units, cost)
