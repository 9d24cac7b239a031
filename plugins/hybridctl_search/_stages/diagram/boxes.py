"""What a step does to a box of states, and the least that it can cost there over the tangent.

By the derivation in `tangent.bound`, a schedule costs at least the tangent's bound on the
whole, plus for each step what the tangent leaves out::

    (edge + score + to_go(k+1) - to_go(k))                    the edge's reduced cost
    + ½ |G (x - a)|² + Σ_j [φ_j(H_j x) - μ_j (H_j x - l_j)]   at x = x(k+1), over the state's rows
    + the charges of the other rows                           at x(k)

No term is negative, and each is bounded over a box by interval arithmetic. Where A differs by mode
the tangent is flat: a is x_ref, μ is 0, and there must be no price on x.

A box is its lows and then its highs. It is widened by its round-off at each step, and a hard limit
counts as twice `FEASIBLE` wider, so it holds the state of every schedule that `schedule_cost`
accepts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hybridctl_plan.jit import Matrix, Vector, inlined
from hybridctl_plan.linalg import EPS
from hybridctl_plan.rows import AFTER, FEASIBLE, PLACE, SHIFT, SIZE, SOFT
from hybridctl_search._plant import Plant, at


class Potential(NamedTuple):
    """What a tangent was laid with, and how much each state matters to the cost to go."""

    anchor: Matrix  # (N + 1, n)
    multipliers: Matrix  # (N, slots), each within its row's price, and 0 at an infinite limit
    weights: Vector  # (n,)
    round_off: Vector  # (n,): what each step adds to a box besides its own round-off


@inlined
def _span(row: Vector, box: Vector) -> tuple[float, float, float]:
    """Return the least and the greatest of ``row·x`` over a box, and the size of its terms."""
    n, least, most, terms = len(box) // 2, 0.0, 0.0, 0.0
    for a in range(n):
        one, other = row[a] * box[a], row[a] * box[n + a]
        least += min(one, other)
        most += max(one, other)
        terms += max(abs(one), abs(other))
    return least, most, terms


@inlined
def _narrow(row: Vector, box: Vector, spare_above: float, spare_below: float) -> None:
    """Cut a box to where ``row·x`` is at most that far above its least, and below its greatest."""
    n = len(box) // 2
    for a in range(n):
        if row[a]:
            up, down = (spare_above, spare_below) if row[a] > 0.0 else (spare_below, spare_above)
            low, high = box[a], box[n + a]
            box[a] = max(low, high - down / abs(row[a]))
            box[n + a] = min(high, low + up / abs(row[a]))


@inlined
def _row_charge(row: Vector, limits: Matrix, mu: float, box: Vector) -> float:
    """Return the least of ``φ(s) - μ (s - l)`` for a row over a box; inf if the box is outside."""
    shift, place = row[SHIFT], int(row[PLACE])
    low, high = limits[place, 0] - shift, limits[place, 1] - shift
    least, most, terms = _span(row, box)
    if least >= low and most <= high and not mu:
        return 0.0
    size = max(row[SIZE], terms + abs(shift))
    # The function is convex, and is least at the limit that μ leans on, or anywhere inside.
    best = high if mu > 0.0 else low if mu < 0.0 else min(max(least, low), high)
    value = min(max(best, least), most)
    charge = -mu * (value - best)
    if row[SOFT] < math.inf:
        outside = max(low - value, value - high, 0.0)
        return float(charge + row[SOFT] * max(outside - 8 * EPS * (size + abs(value)), 0.0))
    low -= 2.0 * FEASIBLE * (size + abs(limits[place, 0]))
    high += 2.0 * FEASIBLE * (size + abs(limits[place, 1]))
    if least > high or most < low:
        return math.inf
    if row[AFTER] and (least < low or most > high):
        _narrow(row, box, high - least, most - low)
    return float(max(charge, 0.0))


@inlined
def _curved(plant: Plant, k: int, anchor: Vector, box: Vector) -> float:
    """Return a bound on ``½ |G (x - a)|²`` over the box at time k."""
    G, total = plant.G[at(k, len(plant.G)), 0] if k < len(plant.drift) else plant.Gf, 0.0
    for j in range(len(G)):
        least, most, terms = _span(G[j], box)
        centre = 0.0
        for a in range(len(anchor)):
            centre += G[j, a] * anchor[a]
            terms += abs(G[j, a] * anchor[a])
        total += max(max(least - centre, centre - most) - len(box) * EPS * terms, 0.0) ** 2
    return total / 2.0


@inlined
def carry(plant: Plant, potential: Potential, k: int, i: int, box: Vector, out: Vector) -> float:
    """Take a box through step k in mode i, and return the least of the terms but the reduced cost.

    That is inf if no state of the box keeps the hard rows, and NaN on overflow.
    """
    n, A, cost = len(plant.x0), plant.A[at(k, len(plant.A)), at(i, plant.A.shape[1])], 0.0
    for a in range(n):
        least, most, terms = _span(A[a], box)
        c, drift = plant.c[i, a], plant.drift[k, at(i, plant.drift.shape[1]), a]
        round_off = (n + 3) * EPS * (terms + abs(c) + abs(drift)) + potential.round_off[a]
        if not round_off < 1e270:
            return math.nan
        out[a], out[n + a] = least + c + drift - round_off, most + c + drift + round_off
    rows = plant.rows[at(i, len(plant.rows))]
    for j in range(len(rows)):
        mu, own = (potential.multipliers[k, j], out) if rows[j, AFTER] else (0.0, box)
        cost += _row_charge(rows[j], plant.limits[k], mu, own)
        if cost == math.inf:
            return cost
    cost += _curved(plant, k + 1, potential.anchor[k + 1], out)
    return cost if abs(cost) < math.inf else math.nan
