"""Sort a layer's children into the cells of a grid, and make a label of each cell.

The bound is set by the children whose paths are nearly the shortest, and they are few. So children
are first sorted into tiers, by how far their paths are from the shortest. Only those of one tier
are merged, and each tier's grid is coarser than the one before.

A bin has the children of one tier and one kind: a coarse label in a relaxed pass, and a node in a
restricted one. Bins are merged one at a time, which keeps the work in the processor's cache.
"""

from __future__ import annotations

import math

from hybridctl_plan.jit import Matrix, Vector, inlined, kernel
from hybridctl_search._stages.diagram.graph import Graph
from hybridctl_search._stages.diagram.layer import (
    CELL,
    COARSE,
    FAILED,
    GROUPS,
    LEAST,
    NODE,
    REACH,
    SHORTEST,
    START,
    STOP,
    TIER,
    TIERS,
    TOTAL,
    Front,
    Guide,
    Sweep,
)

_LAST_TIER = 100.0  # times as coarse as the first
_BEAM_TIERS = 8  # at most, in a restricted pass, where a tier only keeps worse schedules alive
_REACH = 2.5  # the last tier is this many times as far from the shortest path as the mean child
_MIX = 0x2545F4914F6CDD1D


@inlined
def count_tiers(sweep: Sweep, kinds: int) -> int:
    """Return how many tiers leave each a few labels of every kind that is kept apart."""
    return min(1 + sweep.width // (3 * kinds + 1), TIERS if sweep.relaxed else _BEAM_TIERS)


@inlined
def lay_tiers(sweep: Sweep, tiers: int, count: int, slack: float) -> None:
    """Spread the tiers from the shortest path towards the cutoff."""
    least, total = math.inf, 0.0
    for part in range(len(sweep.lengths)):
        least, total = min(least, sweep.lengths[part, LEAST]), total + sweep.lengths[part, TOTAL]
    # Between the phases of two parts, another stage may have taken the cutoff below every child.
    reach, lag = max(slack - least, 0.0), total / max(count, 1) - least
    if reach < math.inf and lag > 0.0 and not sweep.relaxed:
        reach = min(reach, _REACH * lag)
    sweep.grid[SHORTEST], sweep.grid[REACH] = least, reach
    for tier in range(tiers):
        sweep.coarser[tier] = 1.0 + _LAST_TIER * (tier / tiers) ** 4


@inlined
def _length(front: Front, j: int, coarse: Graph) -> float:
    """Return the shortest path through a label or a child, as far as the coarse graph knows."""
    return float(front.boxes[j, -1] + coarse.rest[front.links[j, COARSE]])


@kernel
def sort(sweep: Sweep, coarse: Graph, k: int, kinds: int, tiers: int, part: int) -> None:
    """Give a part's children their tiers, narrowest near the shortest path, and bin them."""
    links, bins = sweep.children.links, sweep.bins[part]
    column, lowest = (COARSE, coarse.layers[k + 1]) if sweep.relaxed else (NODE, 0)
    start, stop = sweep.counts[part, START], sweep.counts[part, STOP]
    least, steep = sweep.grid[SHORTEST], tiers * tiers / sweep.grid[REACH]
    for b in range(kinds * tiers + 2):
        bins[b] = 0
    for j in range(start, stop):
        square = max(_length(sweep.children, j, coarse) - least, 0.0) * steep
        links[j, TIER] = int(math.sqrt(square)) if square < (tiers - 1) ** 2 else tiers - 1
        bins[(links[j, column] - lowest) * tiers + links[j, TIER] + 2] += 1
    for b in range(kinds * tiers):
        bins[b + 2] += bins[b + 1]
    for j in range(start, stop):
        b = (links[j, column] - lowest) * tiers + links[j, TIER] + 1
        sweep.order[start + bins[b]] = j
        bins[b] += 1


@inlined
def _before(sweep: Sweep, b: int) -> int:
    """Return how many children are in the bins before b."""
    return int(sweep.bins[0, b] + (len(sweep.bins) - 1) * sweep.bins[-1, b])


@inlined
def _cell(boxes: Matrix, j: int, origin: int, weights: Vector, scale: float) -> int:
    """Return the hash of a box's cell. Two cells with one hash would only make a wider label."""
    n, key = len(weights), 0
    for a in range(n):
        offset = (boxes[j, a] - boxes[origin, a]) + (boxes[j, n + a] - boxes[origin, n + a])
        place = min(max(offset * weights[a] * scale + 0.5, -1e18), 1e18)
        key = (key + int(place) - (place < 0.0)) * _MIX
    return key


@inlined
def _copy(source: Front, j: int, target: Front, label: int) -> None:
    for a in range(source.boxes.shape[1]):
        target.boxes[label, a] = source.boxes[j, a]
    for a in range(3):
        target.links[label, a] = source.links[j, a]


@inlined
def _enclose(children: Front, j: int, front: Front, label: int) -> None:
    """Widen a label to the box around it and a child, at the lesser of their values."""
    n, boxes = front.boxes.shape[1] // 2, front.boxes
    for a in range(n):
        boxes[label, a] = min(boxes[label, a], children.boxes[j, a])
        boxes[label, n + a] = max(boxes[label, n + a], children.boxes[j, n + a])
    boxes[label, 2 * n] = min(boxes[label, 2 * n], children.boxes[j, 2 * n])


@inlined
def _merge_bin(
    guide: Guide, sweep: Sweep, fine: Graph, k: int, b: int, scale: float, part: int, stop: int
) -> int:
    """Make the labels of bin b, in the rows from `stop` on. Return the next row, or `FAILED`."""
    front, children, slots, counts = sweep.front, sweep.children, sweep.slots[part], sweep.counts
    bins, parts, mask = sweep.bins, len(counts), 1
    end = (part + 1) * (len(sweep.keys) // parts)
    origin = 0 if counts[0, STOP] else counts[-1, START]  # the first child, which anchors the grid
    while mask < 2 * (_before(sweep, b + 1) - _before(sweep, b)):
        mask = 2 * mask + 1
    for slot in range(mask + 1):
        slots[slot] = -1
    for source in range(parts):
        start = counts[source, START]
        shift = fine.first[fine.layers[k]] + source * (counts[0, STOP] - start)  # child to edge
        for place in range(start + bins[source, b], start + bins[source, b + 1]):
            j = sweep.order[place]
            key = _cell(children.boxes, j, origin, guide.potential.weights, scale)
            slot = (key >> 32) & mask
            while slots[slot] >= 0 and sweep.keys[slots[slot]] != key:
                slot = (slot + 1) & mask
            label, leads = slots[slot], True
            if label < 0:
                if stop == end:
                    return FAILED
                label, slots[slot], sweep.keys[stop], stop = stop, stop, key, stop + 1
            elif sweep.relaxed:
                _enclose(children, j, front, label)
                leads = False
            elif _length(children, j, guide.coarse) < _length(front, label, guide.coarse):
                fine.target[sweep.leaders[label]] = -1
            else:
                fine.target[shift + j] = -1
                continue
            if leads:
                _copy(children, j, front, label)
                sweep.leaders[label] = shift + j
            fine.target[shift + j] = fine.layers[k + 1] + label
    return stop


@inlined
def merge(
    guide: Guide, sweep: Sweep, fine: Graph, k: int, kinds: int, tiers: int, part: int
) -> None:
    """Make labels of layer k + 1 from a part of the bins; two parts halve the children."""
    parts, whole = len(sweep.counts), _before(sweep, kinds * tiers)
    start = stop = part * (len(sweep.keys) // parts)
    for b in range(kinds * tiers):
        before, after = _before(sweep, b), _before(sweep, b + 1)
        if before < after and (parts - 1) * (before + after > whole) == part:
            scale = 0.5 / (sweep.grid[CELL] * sweep.coarser[b % tiers])
            stop = _merge_bin(guide, sweep, fine, k, b, scale, part, stop)
            if stop == FAILED:
                break
    sweep.counts[part, GROUPS] = FAILED if stop == FAILED else stop - start


@inlined
def join_labels(sweep: Sweep, fine: Graph, k: int, groups: int) -> None:
    """Move the second part's labels up to the first's, and enter them all as layer k + 1."""
    front, offset, kept = sweep.front, fine.layers[k + 1], sweep.counts[0, GROUPS]
    gap = len(sweep.keys) // 2 - kept
    if groups > kept:
        for label in range(kept, groups):
            _copy(front, label + gap, front, label)
        for edge in range(fine.first[fine.layers[k]], fine.first[offset]):
            fine.target[edge] -= gap * (fine.target[edge] >= offset + kept)
    for label in range(groups):
        fine.value[offset + label] = front.boxes[label, -1]
    fine.layers[k + 2] = offset + groups
