"""The depth-first search on the tangent bound. Its state is in arrays, so it can pause anywhere.

A prefix is priced exactly, rows and all, and the tangent bounds the rest. So its bound lacks only
what the tangent leaves out of the steps still to come. A child's bound takes three look-ups, and
its state is worked out only if it is visited.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import IndexTable, Matrix, Vector, inlined, kernel
from hybridctl_search._plant import Plant, move, tracking
from hybridctl_search._stages.tangent.ascent import COST, ROOT, Record, cutoff, keep
from hybridctl_search._stages.tangent.bound import HUGE, Tangent, edge_bound

# The entries of `Record.values` after the ascent's: the least bound that has been cut off, a bound
# on any remainder (0 if no cost is negative), and the length of the path (-1 once all is closed).
FLOOR, LEAST, DEPTH = range(4, 7)
_NODE, _MODE = range(2)


class Dive(NamedTuple):
    """One path from x0, and the open children along it."""

    path: IndexTable  # (2, N + 1): the node before each step, and the mode taken
    states: Matrix  # (N + 1, n)
    bounds: Matrix  # (N + 1, q + 1): each child's, inf once closed; then the cost up to f_k

    @classmethod
    def empty(cls, plant: Plant) -> Dive:
        """Allocate one."""
        N, q = plant.mode_price.shape
        path = np.empty((2, N + 1), np.int64)
        return cls(path, np.empty(plant.x_ref.shape), np.empty((N + 1, q + 1)))


@inlined
def _lean(tangent: Tangent, k: int, x: Vector) -> float:
    total = 0.0
    for a in range(len(x)):
        total += tangent.slope[k, a] * (x[a] - tangent.anchor[k, a])
    return total


@inlined
def _expand(plant: Plant, dive: Dive, record: Record, k: int, paid: float, bound: float) -> None:
    """Open the children of the path's first k steps, which cost `paid` and have that `bound`."""
    node, base = dive.path[_NODE, k], paid + _lean(record.tangent, k, dive.states[k])
    for i in range(len(plant.c)):
        plain = paid + plant.edge_cost[node, i] + record.values[LEAST]
        dive.bounds[k, i] = max(bound, plain, base + edge_bound(plant, record.tangent, k, node, i))
    dive.bounds[k, -1] = paid


@inlined
def _least_remainder(plant: Plant) -> float:
    for k in range(len(plant.mode_price)):
        for i in range(len(plant.c)):
            if plant.mode_price[k, i] < 0.0:
                return -math.inf
        for a in range(len(plant.x0)):
            if plant.x_price[k + 1, a]:
                return -math.inf
    return 0.0


@inlined
def open_root(plant: Plant, dive: Dive, record: Record) -> None:
    """Start at x0. The record must hold a tangent."""
    values = record.values
    values[FLOOR], values[LEAST] = math.inf, _least_remainder(plant)
    dive.path[_NODE, 0] = plant.start
    for a in range(len(plant.x0)):
        dive.states[0, a] = plant.x0[a]
    values[DEPTH] = 0
    _expand(plant, dive, record, 0, tracking(plant, 0, 0, plant.x0), values[ROOT])


@inlined
def _visit(plant: Plant, dive: Dive, record: Record, k: int, mode: int, rival: float) -> bool:
    """Price a child of the path's first k steps, and return whether the path goes on into it.

    Where that lifts its bound above its best sibling's, the `rival`, it waits for its turn.
    """
    values, node, x = record.values, dive.path[_NODE, k], dive.states[k + 1]
    known, target = dive.bounds[k, mode], plant.successor[node, mode]
    dive.bounds[k, mode], dive.path[_MODE, k], dive.path[_NODE, k + 1] = math.inf, mode, target
    charge = move(plant, k, mode, dive.states[k], x)
    if charge == math.inf:
        return False
    paid = dive.bounds[k, -1] + plant.edge_cost[node, mode] + charge + tracking(plant, k + 1, 0, x)
    lean = _lean(record.tangent, k + 1, x)
    if not abs(paid) + abs(lean) < HUGE:  # nothing more can be known of it
        values[FLOOR] = min(values[FLOOR], known)
        return False
    if k + 1 == len(record.modes):
        keep(dive.path[_MODE, : k + 1], paid, record.modes, values)
        return False
    bound = max(known, paid + max(values[LEAST], lean + record.tangent.to_go[k + 1, target]))
    if bound > rival or bound >= cutoff(values):
        dive.bounds[k, mode] = bound
        return False
    _expand(plant, dive, record, k + 1, paid, bound)
    return True


@kernel
def descend(plant: Plant, dive: Dive, record: Record, nodes: int) -> int:
    """Visit up to that many prefixes, lowest bound first, and return how many it did."""
    values, k, visited = record.values, int(record.values[DEPTH]), 0
    while k >= 0:
        mode, least, rival = 0, math.inf, math.inf
        for i in range(len(plant.c)):
            bound = dive.bounds[k, i]
            rival = min(rival, max(bound, least))
            if bound < least:
                mode, least = i, bound
        if least >= cutoff(values):
            values[FLOOR] = min(values[FLOOR], least)
            k -= 1
        elif visited < nodes:
            k += _visit(plant, dive, record, k, mode, rival)
            visited += 1
        else:
            break
    values[DEPTH] = k
    return visited


@inlined
def least_open(dive: Dive, record: Record) -> float:
    """Return a bound on every schedule: each is priced, cut off, or under an open child."""
    least = min(record.values[COST], record.values[FLOOR])
    for k in range(int(record.values[DEPTH]) + 1):
        for i in range(dive.bounds.shape[1] - 1):
            least = min(least, dive.bounds[k, i])
    return float(max(least, record.values[ROOT]))
