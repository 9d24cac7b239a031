"""The cost to go of a plant whose costs are linear, as the least of a few planes.

Each remainder of a schedule costs a plane ``λ·x + const`` from a step and a node, so the cost to go
is the least of them. Going backwards, a plane is dropped if a mixture of two others is nowhere
above it on the box of the states that keep the limits, which is so if it is at the box's corners.
Beyond that the rows are left out: they only add to the cost.

Each plane is lowered by a `share` of the size of its terms. That covers its round-off, and lets it
stand in for the planes that are nearly as low. On a box, |x| is at most its chord, so the size of
the terms is a plane too. Comparisons allow for their own round-off, against the dropping.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import Cube, IndexTable, Indices, Matrix, Vector, inlined, kernel
from hybridctl_plan.linalg import EPS, dot
from hybridctl_search._plant import Plant, at

MOST_STATES = 5  # a corner is a bit of an integer
FAILED = -1  # in place of a step: there are too many planes, or a number has overflowed
_MOST_IN_CELL = 600
# Of `Envelope.values`: below the true plane, and below and above the lowered one.
_TRUE, _BELOW, _ABOVE = range(3)


class Envelope(NamedTuple):
    """The planes of each step and node, which are made from the last step backwards."""

    corners: Cube  # (N, 2^n, n + 1): each ends in a 1
    chords: Cube  # (N, 2, n): |x| ≤ chords[0] x + chords[1]
    cells: IndexTable  # ((N + 1) V, 2): the range of each one's planes
    planes: Matrix  # (count, n + 1); plane 0 is the zero of step N
    steps: IndexTable  # (count, 2): the mode that each takes, and the plane that follows
    values: Cube  # (3, candidates, 2^n), at the corners
    kept: Indices  # (candidates,)
    masks: Indices  # (candidates,)
    work: Matrix  # (2, n + 1): a plane, and the size of its terms

    @classmethod
    def empty(cls, plant: Plant, boxes: hc.Array, count: int) -> Envelope:
        """Allocate one, for the reachable `boxes` (N, 2, n), with room for `count` planes."""
        (times, V), n = plant.live.shape, len(plant.x0)
        low, high = boxes.transpose(1, 0, 2)
        corners = np.ones((times - 1, 2**n, n + 1))
        upper = np.arange(2**n)[:, None] >> np.arange(n) & 1
        corners[..., :n] = np.where(upper, high[:, None], low[:, None])
        across = (low < 0) & (high > 0)
        slope = np.where(across, (high + low) / (high - low), np.where(low < 0, -1, 1))
        chords = np.stack([slope, np.where(across, -2 * low * (high / (high - low)), 0)], axis=1)
        cells, planes = np.zeros((times * V, 2), np.int64), np.zeros((count, n + 1))
        cells[-V:, 1] = plant.live[-1]
        steps, values = np.empty((count, 2), np.int64), np.empty((3, _MOST_IN_CELL, 2**n))
        kept, masks = np.empty((2, _MOST_IN_CELL), np.int64)
        return cls(corners, chords, cells, planes, steps, values, kept, masks, np.empty((2, n + 1)))


@inlined
def _pull_back(plant: Plant, envelope: Envelope, k: int, node: int, i: int, later: Vector) -> None:
    """Put in `work` the plane that takes mode i and then follows a `later` one, and its size."""
    n, A, plane, size = (
        len(plant.x0),
        plant.A[0, at(i, plant.A.shape[1])],
        envelope.work[0],
        envelope.work[1],
    )
    plane[n] = later[n] + plant.edge_cost[node, i] + plant.mode_price[k, i]
    size[n] = abs(later[n]) + plant.edge_cost[node, i] + abs(plant.mode_price[k, i])
    for b in range(n):
        plane[b] = size[b] = 0.0
    for a in range(n):
        pull = later[a] + plant.x_price[k + 1, a]
        terms = abs(later[a]) + abs(plant.x_price[k + 1, a])
        drift = plant.drift[k, at(i, plant.drift.shape[1]), a]
        plane[n] += pull * (plant.c[i, a] + drift)
        size[n] += terms * (abs(plant.c[i, a]) + abs(drift))
        for b in range(n):
            plane[b] += pull * A[a, b]
            size[b] += terms * abs(A[a, b])
    for b in range(n):
        size[n] += size[b] * envelope.chords[k, 1, b]
        size[b] *= envelope.chords[k, 0, b]


@inlined
def _evaluate(envelope: Envelope, k: int, share: float, j: int) -> bool:
    """Fill candidate j's values from `work`, and return whether they are finite."""
    plane, size, values = envelope.work[0], envelope.work[1], envelope.values
    for c in range(values.shape[2]):
        corner, terms = envelope.corners[k, c], 0.0
        for a in range(len(plane)):
            terms += abs(size[a] * corner[a])
        value, round_off = dot(plane, corner, len(plane)), 4 * (len(plane) + 2) * EPS * terms
        lowered = value - share * dot(size, corner, len(plane))
        values[_TRUE, j, c] = value - round_off
        values[_BELOW, j, c], values[_ABOVE, j, c] = lowered - round_off, lowered + round_off
        if not abs(value) + terms < 1e290:
            return False
    return True


@inlined
def _between(one: Vector, other: Vector, own: Vector) -> bool:
    """Whether some mixture of two planes is at most `own` at every corner."""
    least, most = 0.0, 1.0
    for c in range(len(own)):
        if one[c] > own[c]:
            most = min(most, (own[c] - other[c]) / (one[c] - other[c]))
        elif other[c] > own[c]:
            least = max(least, (other[c] - own[c]) / (other[c] - one[c]))
    if least > most:
        return False
    share = (least + most) / 2.0
    for c in range(len(own)):  # noqa: SIM110
        if share * one[c] + (1.0 - share) * other[c] > own[c]:
            return False
    return True


@kernel
def _covered(own: Vector, above: Matrix, kept: Indices, masks: Indices, count: int) -> bool:
    """Whether one of the first `count` candidates that are kept, or a mixture of two, is below."""
    for j in range(count):
        masks[j] = 0 if kept[j] else -1  # the corners at which it is no help
        for c in range(len(own)):
            masks[j] |= int(above[j, c] > own[c]) << c
        if not masks[j]:
            return True
    for j in range(count):
        for other in range(j):
            if not masks[j] & masks[other] and _between(above[j], above[other], own):
                return True
    return False


@inlined
def _fill(plant: Plant, envelope: Envelope, k: int, node: int, share: float, first: int) -> int:
    """Put a cell's planes in the rows from `first` on, and return their count."""
    planes, steps, values, kept = envelope.planes, envelope.steps, envelope.values, envelope.kept
    V, count = len(plant.successor), 0
    for i in range(len(plant.c)):
        cell = envelope.cells[(k + 1) * V + plant.successor[node, i]]
        for later in range(cell[0], cell[1] if plant.successor[node, i] >= 0 else 0):
            _pull_back(plant, envelope, k, node, i, planes[later])
            full = count == len(kept) or first + count == len(planes)
            if full or not _evaluate(envelope, k, share, count):
                return FAILED
            if not _covered(values[_TRUE, count], values[_ABOVE], kept, envelope.masks, count):
                for a in range(planes.shape[1]):
                    planes[first + count, a] = envelope.work[0, a] - share * envelope.work[1, a]
                steps[first + count, 0], steps[first + count, 1], kept[count] = i, later, 1
                count += 1
    end = first
    for j in range(count):
        kept[j] = 0
        if not _covered(values[_BELOW, j], values[_ABOVE], kept, envelope.masks, count):
            for a in range(planes.shape[1]):
                planes[end, a] = planes[first + j, a]
            steps[end, 0], steps[end, 1], kept[j] = steps[first + j, 0], steps[first + j, 1], 1
            end += 1
    return end - first


@kernel
def recede(
    plant: Plant, envelope: Envelope, cell: int, used: int, share: float, work: float
) -> tuple[int, int, float]:
    """Fill the cells before `cell`, backwards, until about `work` comparisons are made.

    Returns the last cell filled, the planes `used` so far, and the comparisons.
    """
    V, done = len(plant.successor), 0.0
    while cell > 0 and done < work:
        cell -= 1
        count = 0
        if plant.live[cell // V, cell % V]:
            count = _fill(plant, envelope, cell // V, cell % V, share, used)
        if count == FAILED:
            return FAILED, used, done
        envelope.cells[cell, 0], envelope.cells[cell, 1] = used, used + count
        used += count
        done += 1.0 + count * (60.0 + count * (4.0 * envelope.values.shape[2] + count))
    return cell, used, done
