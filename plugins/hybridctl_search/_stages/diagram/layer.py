"""What a pass holds of the layer that it is making.

The work on a layer may be in two parts, one for each core. A part has its own share of the rows of
each array, so the two never write to the same place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import Cube, IndexTable, Indices, Matrix, Vector
from hybridctl_search._plant import Plant
from hybridctl_search._stages.diagram.boxes import Potential
from hybridctl_search._stages.diagram.graph import Graph, Links, LinkTable

NODE, COARSE, TIER = range(3)  # the columns of `Front.links`
START, STOP, GROUPS = range(3)  # of `Sweep.counts`: a part's rows of children, and its labels
LEAST, TOTAL = range(2)  # of `Sweep.lengths`
CELL, SHORTEST, REACH = range(3)  # the entries of `Sweep.grid`
FAILED = -1  # in place of a step or a count: there is no more room, or a number has overflowed
TIERS = 36  # at most


class Front(NamedTuple):
    """Some labels: each row of `boxes` is a box and then a value."""

    boxes: Matrix
    links: LinkTable

    @classmethod
    def empty(cls, count: int, n: int) -> Front:
        """Allocate one."""
        return cls(np.empty((count, 2 * n + 1)), np.empty((count, 3), np.int32))


class Sweep(NamedTuple):
    """A pass that is under way."""

    front: Front  # the labels of the last layer
    children: Front
    order: Links  # each part's children, by bin
    bins: LinkTable  # (parts, bins + 2): where each begins in a part's `order`
    slots: LinkTable  # (parts, ...): a hash table of one bin's labels
    keys: Indices  # the hash of each new label's cell
    leaders: Links  # and the edge of its most promising child
    counts: IndexTable  # (parts, 3)
    lengths: Matrix  # (parts, 2): of the paths through a part's children
    grid: Vector  # the first tier's spacing, its path's length, and how much longer the last's is
    coarser: Vector  # (TIERS,): each tier's spacing over the first's
    width: int
    relaxed: bool

    @classmethod
    def start(
        cls,
        plant: Plant,
        round_off: Vector,
        width: int,
        kinds: int,
        room: int,
        relaxed: bool,
        parts: int,
    ) -> Sweep:
        """Begin a pass, with `room` for that many children of one layer, of so many `kinds`."""
        front, children = (Front.empty(room, len(plant.x0)) for _ in range(2))
        front.boxes[0] = [*(plant.x0 - round_off), *(plant.x0 + round_off), 0]
        front.links[0] = plant.start, 0, 0
        order, leaders = np.empty((2, room), np.int32)
        bins, slots = (np.empty((parts, size), np.int32) for size in (kinds + width + 2, 4 * room))
        table = order, bins, slots, np.empty(room, np.int64), leaders
        tallies = np.zeros((parts, 3), np.int64), np.zeros((parts, 2))
        grid = np.array([0.1 / width, 0, 0])
        return cls(front, children, *table, *tallies, grid, np.ones(TIERS), width, relaxed)


class Guide(NamedTuple):
    """What a pass reads: the tangent's `reduced_costs` and `potential`, and the `coarse` graph."""

    reduced_costs: Cube
    potential: Potential
    coarse: Graph
