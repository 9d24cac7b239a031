"""True runs, led by the table. They give the schedule, and show where a finer grid is needed.

At each step and node, the box around the runs that may still beat a cost is cut into bins, and
each bin keeps its most promising run. The outermost runs are kept too, so that the box does not
shrink along a slow state. No bound rests on any of this.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import Cube, IndexTable, Indices, Matrix, Vector, inlined, kernel
from hybridctl_search._plant import Plant, step
from hybridctl_search._stages.grid.table import Table, look_up

COST, PROMISE = (
    -2,
    -1,
)  # the columns after a run's state: its cost so far, and that with the table's


class Beam(NamedTuple):
    """Each node has ``bins ** n + 2 n`` slots."""

    runs: Matrix  # (V slots, n + 2)
    children: Matrix  # (V slots q, n + 2): each run in each mode
    parents: IndexTable  # (N, V slots): the child that took each slot, or -1
    low: Cube  # (N + 1, V, n): the boxes
    high: Cube
    bins: int

    @classmethod
    def start(cls, plant: Plant, bins: int) -> Beam:
        """Return the beam that holds x0 alone."""
        (N, q), V, n = plant.mode_price.shape, len(plant.successor), len(plant.x0)
        slots = bins**n + 2 * n
        runs = np.full((V * slots, n + 2), np.inf)
        runs[plant.start * slots] = *plant.x0, 0, 0
        low, high = np.full((N + 1, V, n), np.inf), np.full((N + 1, V, n), -np.inf)
        parents = np.empty((N, V * slots), np.int64)
        return cls(runs, np.empty((V * slots * q, n + 2)), parents, low, high, bins)

    def best(self) -> Indices | None:
        """Return the modes (N,) of the cheapest run that has reached the end, if one has."""
        slot, q = int(self.runs[:, PROMISE].argmin()), len(self.children) // len(self.runs)
        if self.runs[slot, PROMISE] == math.inf:
            return None
        modes = np.empty(len(self.parents), np.int64)
        for k in reversed(range(len(modes))):
            slot, modes[k] = divmod(self.parents.item(k, slot), q)
        return modes


@inlined
def _place(beam: Beam, k: int, node: int, first: int, index: int) -> None:
    """Give a child its bin among the slots from `first` on, and any outer slot that it earns."""
    child: Vector = beam.children[index]
    n, slot = len(child) - 2, 0
    for a in range(n):
        low, high = beam.low[k + 1, node, a], beam.high[k + 1, node, a]
        along = int((child[a] - low) / (high - low) * beam.bins) if high > low else 0
        slot = slot * beam.bins + min(along, beam.bins - 1)
        if high > low and child[a] in (low, high):
            beam.parents[k, first + 2 * a + (child[a] == high)] = index
    holder = beam.parents[k, first + 2 * n + slot]
    if holder < 0 or child[PROMISE] < beam.children[holder, PROMISE]:
        beam.parents[k, first + 2 * n + slot] = index


@kernel
def advance(plant: Plant, table: Table, beam: Beam, first: int, last: int, ceiling: float) -> int:
    """Take the steps `first` to `last` - 1, and return how many children they had."""
    q, n, count = len(plant.c), len(plant.x0), 0
    slots = len(beam.runs) // len(plant.successor)
    for k in range(first, last):
        for slot in range(len(beam.runs)):
            run, node, beam.parents[k, slot] = beam.runs[slot], slot // slots, -1
            for i in range(q):
                child, target = beam.children[slot * q + i], plant.successor[node, i]
                child[PROMISE] = math.inf
                if run[PROMISE] < math.inf and target >= 0 and plant.live[k + 1, target]:
                    count += 1
                    cost = (
                        run[COST] + plant.edge_cost[node, i] + step(plant, k, i, run[:n], child[:n])
                    )
                    promise = cost + look_up(plant, table, k + 1, target, child[:n])
                    if promise < ceiling:
                        child[COST], child[PROMISE] = cost, promise
                        for a in range(n):
                            beam.low[k + 1, target, a] = min(beam.low[k + 1, target, a], child[a])
                            beam.high[k + 1, target, a] = max(beam.high[k + 1, target, a], child[a])
        for index in range(len(beam.children)):
            if beam.children[index, PROMISE] < math.inf:
                target = plant.successor[index // q // slots, index % q]
                _place(beam, k, target, target * slots, index)
        for slot in range(len(beam.runs)):
            index = beam.parents[k, slot]
            for a in range(n + 2):
                beam.runs[slot, a] = beam.children[index, a] if index >= 0 else math.inf
    return count
