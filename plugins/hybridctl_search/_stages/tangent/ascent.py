"""Raise the tangent bound to that of the convex relaxation, by Frank-Wolfe steps.

The relaxation mixes whole schedules. The anchor is such a mixture, and each step moves it towards
the schedule that its tangent finds shortest, which is also tried as a plan. The rows on the state
enter by an augmented Lagrangian. Nothing here can make a bound wrong, only weak.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import Cube, Indices, Matrix, Vector, inlined, kernel
from hybridctl_plan.linalg import copy, dot
from hybridctl_plan.rows import AFTER, PLACE, SOFT
from hybridctl_search._plant import Plant, at, schedule_cost, tracking
from hybridctl_search._stages.tangent.bound import Scratch, Tangent, edge_bound, lay, measure_spread

# The entries of `Record.values`: the best schedule's cost, the share of it by which a bound may
# fall short, the best tangent's bound, and what the anchor pays for modes and switches.
COST, MARGIN, ROOT, MIXED = range(4)
# The rows of `Ascent.duals`: the multipliers, the centres of their penalties, and their stiffness.
_MULTIPLIER, _CENTRE, _STIFFNESS = range(3)
_STIFFER = 3.0  # than the quadratic cost, for a row that is passed
_FOLLOW = 0.3  # the share of the way to its multiplier that a centre goes at each step
_NEAR = 0.03  # the ascent ends when it could close no more than this share of the gap


class Record(NamedTuple):
    """The best that is known: a schedule (N,), a tangent, and the `values` that go with them."""

    modes: Indices
    tangent: Tangent
    values: Vector


class Ascent(NamedTuple):
    """The present tangent, and its shortest schedule with that one's states."""

    tangent: Tangent
    scratch: Scratch
    duals: Cube  # (3, N, slots)
    modes: Indices
    states: Matrix

    @classmethod
    def empty(cls, plant: Plant) -> Ascent:
        """Allocate one."""
        N = len(plant.drift)
        duals, modes = np.zeros((3, N, plant.rows.shape[1])), np.empty(N, np.int64)
        states = np.empty(plant.x_ref.shape)
        return cls(Tangent.empty(plant), Scratch.empty(plant), duals, modes, states)


@inlined
def cutoff(values: Vector) -> float:
    """Return what a bound must reach to close the gap."""
    return float(values[COST] * (1.0 - math.copysign(values[MARGIN], values[COST])))


@kernel
def keep(modes: Indices, cost: float, best: Indices, values: Vector) -> None:
    """Keep a schedule if it is the best so far."""
    if cost < values[COST]:
        values[COST] = cost
        for k in range(len(modes)):
            best[k] = modes[k]


@inlined
def _try(plant: Plant, ascent: Ascent, record: Record) -> float:
    """Run the ascent's schedule, and return what it pays for its modes and switches."""
    keep(
        ascent.modes, schedule_cost(plant, ascent.modes, ascent.states), record.modes, record.values
    )
    node, total = plant.start, 0.0
    for k in range(len(ascent.modes)):
        total += plant.edge_cost[node, ascent.modes[k]] + plant.mode_price[k, ascent.modes[k]]
        node = plant.successor[node, ascent.modes[k]]
    return total


@inlined
def _trace(plant: Plant, tangent: Tangent, modes: Indices) -> None:
    node = plant.start
    for k in range(len(modes)):
        least = math.inf
        for i in range(len(plant.c)):
            length = edge_bound(plant, tangent, k, node, i)
            if length < least:
                least, modes[k] = length, i
        node = plant.successor[node, modes[k]]


@kernel
def _reach(M: Matrix, j: int, spread: Vector) -> float:
    total = 0.0
    for a in range(len(spread)):
        total += abs(M[j, a]) * spread[a]
    return total


@inlined
def _stiffen(plant: Plant, ascent: Ascent) -> None:
    """Make it cost a few times what is at stake to pass a row by all that the modes move it."""
    for k in range(1, len(plant.x_price)):
        spread, G = ascent.scratch.spread[k], plant.G[at(k - 1, len(plant.G)), 0]
        stake = _reach(plant.x_price, k, spread)
        for j in range(len(G)):
            stake += _reach(G, j, spread) ** 2
        for i in range(len(plant.c)):
            stake += abs(plant.mode_price[k - 1, i] - plant.mode_price[k - 1, 0]) / len(plant.c)
        for j in range(plant.rows.shape[1]):
            stiffness = _STIFFER * stake / _reach(plant.rows[0], j, spread) ** 2
            if plant.rows[0, j, AFTER] and stiffness < math.inf:
                ascent.duals[_STIFFNESS, k - 1, j] = stiffness


@inlined
def _excess(plant: Plant, k: int, row: Vector, value: float) -> float:
    """Return how far a row's value at time k is above its high limit, or below its low one."""
    limits = plant.limits[k - 1, int(row[PLACE])]
    return float(value - min(max(value, limits[0]), limits[1]))


@inlined
def _update_multipliers(plant: Plant, ascent: Ascent) -> None:
    duals, anchor = ascent.duals, ascent.tangent.anchor
    for k in range(1, len(anchor)):
        for j in range(plant.rows.shape[1]):
            stiffness = duals[_STIFFNESS, k - 1, j]
            if stiffness > 0.0:
                centre = (
                    _FOLLOW * duals[_MULTIPLIER, k - 1, j]
                    + (1 - _FOLLOW) * duals[_CENTRE, k - 1, j]
                )
                row = plant.rows[0, j]
                value = dot(row, anchor[k], len(plant.x0)) + centre / stiffness
                mu = stiffness * _excess(plant, k, row, value)
                duals[_CENTRE, k - 1, j] = centre
                duals[_MULTIPLIER, k - 1, j] = min(max(mu, -row[SOFT]), row[SOFT])


@inlined
def _curvature(plant: Plant, ascent: Ascent) -> float:
    """Return the second derivative of the cost on the way from the anchor to the schedule."""
    anchor, states, n, total = ascent.tangent.anchor, ascent.states, len(plant.x0), 0.0
    for k in range(1, len(anchor)):
        G = plant.G[at(k, len(plant.G)), 0] if k < len(plant.drift) else plant.Gf
        for j in range(len(G)):
            total += (dot(G[j], states[k], n) - dot(G[j], anchor[k], n)) ** 2
        for j in range(plant.rows.shape[1]):
            value = dot(plant.rows[0, j], states[k], n)
            if ascent.duals[_MULTIPLIER, k - 1, j]:
                value -= dot(plant.rows[0, j], anchor[k], n)
            else:
                value = _excess(plant, k, plant.rows[0, j], value)
            total += ascent.duals[_STIFFNESS, k - 1, j] * value * value
    return total


@inlined
def _blend(plant: Plant, ascent: Ascent, fall: float) -> float:
    """Move the anchor towards the schedule as far as pays, and return the share of the way."""
    curvature, anchor = _curvature(plant, ascent), ascent.tangent.anchor
    share = max(fall, 0.0) / curvature if 0.0 < curvature > fall else 1.0
    for k in range(1, len(anchor)):
        for a in range(anchor.shape[1]):
            anchor[k, a] += share * (ascent.states[k, a] - anchor[k, a])
    return share


@inlined
def begin(plant: Plant, ascent: Ascent, record: Record) -> None:
    """Anchor the ascent at its schedule, which must keep the switching rules."""
    measure_spread(plant, ascent.scratch)
    record.values[MIXED] = _try(plant, ascent, record)
    copy(ascent.states, ascent.tangent.anchor)
    if plant.rows.shape[1]:
        _stiffen(plant, ascent)


@inlined
def ascend(plant: Plant, ascent: Ascent, record: Record) -> bool:
    """Take one step, and return whether another could pay."""
    tangent, values, first = ascent.tangent, record.values, tracking(plant, 0, 0, plant.x0)
    _update_multipliers(plant, ascent)
    value = first + values[MIXED] + lay(plant, tangent, ascent.duals[_MULTIPLIER], ascent.scratch)
    if not abs(value) < math.inf:
        return False
    bound = first + tangent.to_go[0, plant.start]
    if bound > values[ROOT]:
        values[ROOT] = bound
        copy(tangent.anchor, record.tangent.anchor)
        copy(tangent.slope, record.tangent.slope)
        copy(tangent.score, record.tangent.score)
        copy(tangent.to_go, record.tangent.to_go)
    _trace(plant, tangent, ascent.modes)
    paid = _try(plant, ascent, record)
    values[MIXED] += _blend(plant, ascent, value - bound) * (paid - values[MIXED])
    if values[ROOT] >= cutoff(values) or plant.A.shape[1] > 1:
        return False
    # Without rows, the anchor's own cost is above the relaxation's.
    far = value - values[ROOT] > _NEAR * (values[COST] - values[ROOT])
    return bool(plant.rows.shape[1] > 0 or far)
