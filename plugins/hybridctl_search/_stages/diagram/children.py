"""The children of a layer's labels, and their edges.

A merged box is taken at its best point at each step anew, so a wide one makes a weak bound. A child
whose box has grown too wide is therefore halved, and its edge with it. A prefix then follows the
edge on whose side of the cut its state is, in this graph and so in the next pass too.
"""

from __future__ import annotations

import math

from hybridctl_plan.jit import Vector, inlined
from hybridctl_search._plant import Plant
from hybridctl_search._stages.diagram.boxes import carry
from hybridctl_search._stages.diagram.graph import Graph
from hybridctl_search._stages.diagram.layer import (
    CELL,
    COARSE,
    FAILED,
    LEAST,
    NODE,
    START,
    STOP,
    TIER,
    TOTAL,
    Guide,
    Sweep,
)

WIDEST = 2.5  # cells; a wider box is halved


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
    links[child + 1, NODE], links[child + 1, COARSE] = links[child, NODE], links[child, COARSE]
    fine.mode[own + 1], fine.cost[own + 1] = fine.mode[own], fine.cost[own]
    fine.side[own + 1] = -wide
    cut = fine.cut[own] = fine.cut[own + 1] = (box[wide - 1] + box[n + wide - 1]) / 2.0
    boxes[child, wide - 1] = boxes[child + 1, n + wide - 1] = cut
    return 2


@inlined
def branch(
    plant: Plant, guide: Guide, sweep: Sweep, fine: Graph, k: int, part: int, slack: float
) -> None:
    """Make the children that stay below `slack`, and their edges, for a part of layer k."""
    coarse, front, children, size = guide.coarse, sweep.front, sweep.children, 2 * len(plant.x0)
    base, parts = fine.first[fine.layers[k]], len(sweep.counts)
    labels = fine.layers[k + 1] - fine.layers[k]
    share = min(len(children.links), len(fine.cost) - base) // parts
    count, least, total = part * share, math.inf, 0.0
    sweep.counts[part, START], sweep.counts[part, STOP] = count, FAILED
    for j in range(labels * part // parts, labels * (part + 1) // parts):
        node, parent, value = front.links[j, NODE], front.links[j, COARSE], front.boxes[j, size]
        widest = WIDEST * sweep.grid[CELL] * sweep.coarser[front.links[j, TIER]]
        for edge in range(coarse.first[parent], coarse.first[parent + 1]):
            target, mode = coarse.target[edge], coarse.mode[edge]
            if value + coarse.cost[edge] + coarse.rest[target] >= slack:
                continue
            if count + 2 > (part + 1) * share:
                return
            box, out = front.boxes[j, :size], children.boxes[count, :size]
            cost = (
                carry(plant, guide.potential, k, mode, box, out)
                + guide.reduced_costs[k, node, mode]
            )
            if math.isnan(cost):
                return
            cost = max(cost, coarse.cost[edge])
            length = value + cost + coarse.rest[target]
            if length < slack:
                children.boxes[count, size] = value + cost
                children.links[count, NODE] = plant.successor[node, mode]
                children.links[count, COARSE] = target
                fine.mode[base + count], fine.cost[base + count] = mode, cost
                made = _divide(guide, sweep, fine, edge, count, base + count, widest)
                count, least, total = count + made, min(least, length), total + made * length
        fine.first[fine.layers[k] + j + 1] = base + count
    sweep.counts[part, STOP] = count
    sweep.lengths[part, LEAST], sweep.lengths[part, TOTAL] = least, total


@inlined
def join_edges(sweep: Sweep, fine: Graph, k: int) -> int:
    """Move the second part's edges up to the first's, and return the number of all; or `FAILED`."""
    counts, last = sweep.counts, len(sweep.counts) - 1
    if counts[0, STOP] == FAILED or counts[last, STOP] == FAILED:
        return FAILED
    if not last:
        return int(counts[0, STOP])
    base, gap = fine.first[fine.layers[k]], counts[1, START] - counts[0, STOP]
    for edge in range(base + counts[1, START], base + counts[1, STOP]):
        fine.mode[edge - gap], fine.cost[edge - gap] = fine.mode[edge], fine.cost[edge]
        fine.side[edge - gap], fine.cut[edge - gap] = fine.side[edge], fine.cut[edge]
    for label in range((fine.layers[k] + fine.layers[k + 1]) // 2, fine.layers[k + 1]):
        fine.first[label + 1] -= gap
    return int(counts[1, STOP] - gap)
