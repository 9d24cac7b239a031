"""One pass over the horizon, which makes a finer graph from a coarser one.

A label of the new graph has a box that holds the states of its prefixes, and the one label of the
coarse graph that they all reach. So the coarse graph's edges are the only ones to try, and its
`rest` cuts off a child long before the child's own cost would.

The children of a layer are sorted into cells of a grid, which is as fine as the width allows. A
*relaxed* pass merges those of one cell and one coarse label into the box around them, at their
least value: its graph is again a bound. A *restricted* pass keeps only the most promising child of
each cell and node: its boxes stay points, and its paths are schedules.

The bound is set by the children whose paths are nearly the shortest, and they are few. So children
are first sorted into tiers, by how far their paths are from the shortest towards the cutoff. Only
those of one tier are merged, and each tier's grid is coarser than the one before.

A merged box is taken at its best point at each step anew, so a wide one makes a weak bound. A child
whose box has grown too wide is therefore halved, and its edge with it. A prefix then follows the
edge on whose side of the cut its state is, in this graph and so in the next pass too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import Cube, Indices, Matrix, Vector, inlined, kernel
from hybridctl_search._discrete.plant import Plant
from hybridctl_search._layers.boxes import Potential, carry
from hybridctl_search._layers.graph import Graph, Links, LinkTable

# The columns of `links`: a label's node, coarse label and tier, and a child's group.
_NODE, _COARSE, _TIER, _GROUP = range(4)
FAILED = -1  # in place of a step: the graph has no more room, or a number has overflowed
WIDEST = 2.5  # cells; a wider box is halved
TIERS = 36  # at most
_LAST_TIER = 100.0  # times as coarse as the first
_FINEST, _COARSEST = 1e-12, 1e12  # cells, in units of `Potential.weights`


class Front(NamedTuple):
    """Some labels: each row of `boxes` is a box and then a value."""

    boxes: Matrix
    links: LinkTable

    @classmethod
    def empty(cls, count: int, n: int) -> Front:
        """Allocate one."""
        return cls(np.empty((count, 2 * n + 1)), np.empty((count, 4), np.int32))


class Sweep(NamedTuple):
    """A pass that is under way."""

    front: Front  # the labels of the last layer
    children: Front
    slots: Links  # a hash table of groups
    keys: Indices  # each group's hash
    leaders: Links  # and its most promising child
    cell: Vector  # (1,): the present spacing of the first tier's grid
    coarser: Vector  # (TIERS,): each tier's spacing over that
    width: int
    relaxed: bool

    @classmethod
    def start(
        cls, plant: Plant, blur: Vector, fine: Graph, width: int, room: int, relaxed: bool
    ) -> Sweep:
        """Begin a pass into an empty graph, with `room` for that many children of one layer."""
        front, children = (Front.empty(room, len(plant.x0)) for _ in range(2))
        front.boxes[0] = [*(plant.x0 - blur), *(plant.x0 + blur), 0]
        front.links[0] = plant.start, 0, 0, 0
        fine.layers[1], fine.first[0], fine.value[0] = 1, 0, 0
        groups = np.empty(room, np.int64), np.empty(room, np.int32)
        slots, cell = np.empty(4 * room, np.int32), np.array([0.1 / width])
        return cls(front, children, slots, *groups, cell, np.ones(TIERS), width, relaxed)


class Guide(NamedTuple):
    """What a pass reads: the tangent's `detours` and `potential`, and the `coarse` graph."""

    detours: Cube
    potential: Potential
    coarse: Graph


@inlined
def _clip(box: Vector, side: int, cut: float) -> bool:
    """Keep the part of a box on one side of a cut, and return whether the cut ran through it."""
    low, high = abs(side) - 1, len(box) // 2 + abs(side) - 1
    across = box[low] <= cut <= box[high]
    if side > 0:
        box[low] = max(box[low], cut)
    else:
        box[high] = min(box[high], cut)
    return bool(across)


@inlined
def _too_wide(box: Vector, weights: Vector, most: float) -> int:
    """Return 1 + the state in which a box is widest, or 0 if it is within `most` in all."""
    side = 0
    for a in range(len(weights)):
        width = (box[len(weights) + a] - box[a]) * weights[a]
        if width > most:
            side, most = a + 1, width
    return side


@inlined
def _divide(
    guide: Guide, sweep: Sweep, fine: Graph, edge: int, child: int, own: int, widest: float
) -> int:
    """Clip a child, whose edge is `own`, to the coarse `edge`'s side, or halve it if it is wide.

    Returns how many children that leaves, from none to two.
    """
    boxes, links, weights = sweep.children.boxes, sweep.children.links, guide.potential.weights
    n, side, cut = len(weights), guide.coarse.side[edge], guide.coarse.cut[edge]
    box = boxes[child, : 2 * n]
    fine.side[own], fine.cut[own] = side, cut
    if side and _clip(box, side, cut):
        return 1
    if side and box[abs(side) - 1] > box[n + abs(side) - 1]:
        return 0
    wide = _too_wide(box, weights, widest) if sweep.relaxed else 0
    fine.side[own] = wide
    if not wide:
        return 1
    for a in range(2 * n + 1):
        boxes[child + 1, a] = boxes[child, a]
    links[child + 1, _NODE], links[child + 1, _COARSE] = links[child, _NODE], links[child, _COARSE]
    fine.mode[own + 1], fine.cost[own + 1] = fine.mode[own], fine.cost[own]
    fine.side[own + 1] = -wide
    cut = fine.cut[own] = fine.cut[own + 1] = (box[wide - 1] + box[n + wide - 1]) / 2.0
    boxes[child, wide - 1] = boxes[child + 1, n + wide - 1] = cut
    return 2


@inlined
def _branch(plant: Plant, guide: Guide, sweep: Sweep, fine: Graph, k: int, slack: float) -> int:
    """Make the children of layer k that stay below `slack`, and their edges; return their count."""
    coarse, front, children, size = guide.coarse, sweep.front, sweep.children, 2 * len(plant.x0)
    count, base = 0, fine.first[fine.layers[k]]
    for j in range(fine.layers[k + 1] - fine.layers[k]):
        node, parent, value = front.links[j, _NODE], front.links[j, _COARSE], front.boxes[j, size]
        widest = WIDEST * sweep.cell[0] * sweep.coarser[front.links[j, _TIER]]
        for edge in range(coarse.first[parent], coarse.first[parent + 1]):
            target, mode = coarse.target[edge], coarse.mode[edge]
            if value + coarse.cost[edge] + coarse.rest[target] >= slack:
                continue
            if count + 2 > min(len(children.links), len(fine.cost) - base):
                return FAILED
            box, out = front.boxes[j, :size], children.boxes[count, :size]
            cost = carry(plant, guide.potential, k, mode, box, out) + guide.detours[k, node, mode]
            if math.isnan(cost):
                return FAILED
            cost = max(cost, coarse.cost[edge])
            if value + cost + coarse.rest[target] < slack:
                children.boxes[count, size] = value + cost
                children.links[count, _NODE] = plant.successor[node, mode]
                children.links[count, _COARSE] = target
                fine.mode[base + count], fine.cost[base + count] = mode, cost
                count += _divide(guide, sweep, fine, edge, count, base + count, widest)
        fine.first[fine.layers[k] + j + 1] = base + count
    return count


@kernel
def _rank(sweep: Sweep, rest: Vector, count: int, slack: float, tiers: int) -> None:
    """Sort the children into tiers, which are narrowest near the shortest path."""
    boxes, links, value, least = sweep.children.boxes, sweep.children.links, -1, math.inf
    for j in range(count):
        least = min(least, boxes[j, value] + rest[links[j, _COARSE]])
    scale = tiers * tiers / (slack - least)
    for j in range(count):
        square = (boxes[j, value] + rest[links[j, _COARSE]] - least) * scale
        links[j, _TIER] = int(math.sqrt(square)) if square < (tiers - 1) ** 2 else tiers - 1
    for tier in range(tiers):
        sweep.coarser[tier] = 1.0 + _LAST_TIER * (tier / tiers) ** 4


@kernel
def _group(sweep: Sweep, weights: Vector, rest: Vector, count: int, limit: int) -> int:
    """Sort the children into cells, and return the number of groups; -1 if it is over `limit`."""
    boxes, links, n = sweep.children.boxes, sweep.children.links, len(weights)
    column, groups, mask = _COARSE if sweep.relaxed else _NODE, 0, 1
    while mask < 2 * min(count, limit) - 1:
        mask = 2 * mask + 1
    for slot in range(mask + 1):
        sweep.slots[slot] = -1
    for j in range(count):
        key = links[j, column] * TIERS + links[j, _TIER]
        scale = 0.5 / (sweep.cell[0] * sweep.coarser[links[j, _TIER]])
        for a in range(n):
            offset = (boxes[j, a] - boxes[0, a]) + (boxes[j, n + a] - boxes[0, n + a])
            cell = math.floor(min(max(offset * weights[a] * scale + 0.5, -1e18), 1e18))
            key = (key ^ (key >> 29)) * 0x2545F4914F6CDD1D + cell
        key = (key ^ (key >> 29)) * 0x2545F4914F6CDD1D
        slot = (key >> 32) & mask
        group = sweep.slots[slot]
        while group >= 0 and not (
            sweep.keys[group] == key and links[sweep.leaders[group], column] == links[j, column]
        ):
            slot = (slot + 1) & mask
            group = sweep.slots[slot]
        if group < 0:
            if groups == limit:
                return -1
            group = sweep.slots[slot] = groups
            sweep.keys[group], sweep.leaders[group], groups = key, j, groups + 1
        leader = sweep.leaders[group]
        lead = boxes[leader, 2 * n] - boxes[j, 2 * n]
        if links[j, _COARSE] != links[leader, _COARSE]:
            lead += rest[links[leader, _COARSE]] - rest[links[j, _COARSE]]
        if lead > 0.0:
            sweep.leaders[group] = j
        links[j, _GROUP] = group
    return groups


@kernel
def _merge(sweep: Sweep, fine: Graph, k: int, count: int, groups: int) -> None:
    """Make each group a label of layer k + 1."""
    front, children, n = sweep.front, sweep.children, sweep.front.boxes.shape[1] // 2
    base, offset = fine.first[fine.layers[k]], fine.layers[k + 1]
    for group in range(groups):
        leader = sweep.leaders[group]
        for a in range(2 * n + 1):
            front.boxes[group, a] = children.boxes[leader, a]
        front.links[group, _NODE] = children.links[leader, _NODE]
        front.links[group, _COARSE] = children.links[leader, _COARSE]
        front.links[group, _TIER] = children.links[leader, _TIER]
        fine.value[offset + group] = children.boxes[leader, 2 * n]
    for j in range(count):
        group = children.links[j, _GROUP]
        fine.target[base + j] = offset + group if sweep.relaxed or sweep.leaders[group] == j else -1
        for a in range(n if sweep.relaxed else 0):
            front.boxes[group, a] = min(front.boxes[group, a], children.boxes[j, a])
            front.boxes[group, n + a] = max(front.boxes[group, n + a], children.boxes[j, n + a])
    fine.layers[k + 2] = offset + groups


@kernel
def advance(
    plant: Plant, guide: Guide, sweep: Sweep, fine: Graph, k: int, slack: float, work: int
) -> tuple[int, int]:
    """Make layers from k on, until about `work` children are made; return the next k and those.

    A child is dropped if it would cost `slack` or more over the tangent's bound.
    """
    made = 0
    while k < len(plant.drift) and made < work:
        count = _branch(plant, guide, sweep, fine, k, slack)
        kinds = guide.coarse.alive[k + 1] if sweep.relaxed else len(plant.successor)
        aim, groups = sweep.width + kinds, -1
        tiers = min(1 + sweep.width // (3 * kinds + 1), TIERS)  # a few labels for each, by kind
        _rank(sweep, guide.coarse.rest, count, slack, tiers)
        while groups < 0:
            if count < 0 or sweep.cell[0] > _COARSEST:
                return FAILED, made
            groups = _group(sweep, guide.potential.weights, guide.coarse.rest, count, 2 * aim)
            if groups < 0:
                sweep.cell[0] *= 1.5
        if fine.layers[k + 1] + groups > len(fine.value):
            return FAILED, made
        if groups < count or groups > aim:
            change = max(groups / aim, 0.5) ** 0.3
            sweep.cell[0] = max(sweep.cell[0] * change, _FINEST)
        _merge(sweep, fine, k, count, groups)
        k, made = k + 1, made + count + 1
    return k, made
