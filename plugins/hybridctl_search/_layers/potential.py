"""The tangent that the layers measure their costs from, and the grid that they merge on."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_search._budget import SLICE
from hybridctl_search._discrete.plant import MODE, ON_STATE, SOFT, Plant, price
from hybridctl_search._discrete.tangent import HUGE, Scratch, Tangent, lay, measure_spread
from hybridctl_search._discrete.turns import Turns
from hybridctl_search._layers.boxes import Potential
from hybridctl_search._layers.graph import detours, of_automaton
from hybridctl_search._layers.layer import Guide
from hybridctl_search._layers.levels import levels_as_prices
from hybridctl_search._layers.modal import modal
from hybridctl_search._layers.program import multipliers
from hybridctl_search._state import Search

_MOVES = 9  # a state's unit is how far the modes can move it in this many times
_STEPS = 300  # of the ascent
_REACH = 100  # steps over which a state's effect is followed


def _weights(plant: Plant, moved: hc.Array) -> hc.Array:
    """Return how much (n,) a unit of each state moves the rows and the cost of later steps."""
    n, A = len(plant.x0), plant.A.mean(axis=0)
    seen = np.vstack([plant.rows[:, :n], plant.G[-1, 0], plant.Gf])
    sizes, weights = np.abs(seen) @ moved, np.zeros(n)
    seen = seen[sizes > 0] / sizes[sizes > 0, None]
    for _ in range(min(len(plant.drift), _REACH)):
        weights, seen = np.hypot(weights, np.abs(seen).max(axis=0, initial=0)), seen @ A
    return np.fmin(weights, 1e100)


def _relaxed(search: Search, plant: Plant, anchor: hc.Array, moved: hc.Array) -> hc.Array:
    """Move a run to the `anchor` of the convex relaxation, and return its multipliers."""
    if not (plant.G.size or plant.Gf.size):  # where costs are linear, any anchor will do
        return multipliers(plant, anchor, moved, search.budget)
    ascent = Turns(search)
    anchor[:], found = ascent.relax(int(min(_STEPS, 5 * SLICE / ascent.step_seconds)) + 1)
    return found


def first_guide(search: Search) -> tuple[Plant, Guide, float] | None:
    """Return the plant for the boxes, the first pass's guide, and the bound that its costs add to.

    It is None on overflow.
    """
    plant, mu = levels_as_prices(search.plant), np.zeros(search.plant.low.shape)
    tangent, scratch = Tangent.empty(plant), Scratch.empty(plant)
    price(plant, np.array(search.guess()) if search.modes is None else search.modes, tangent.anchor)
    measure_spread(plant, scratch)
    moved = scratch.spread[:_MOVES][-1]
    if len(plant.A) > 1:
        moved = moved + np.abs(tangent.anchor[:_MOVES]).max(axis=0)
        tangent.anchor[:] = plant.x_ref
    elif np.isfinite(tangent.anchor).all() and np.isfinite(moved).all():
        mu = _relaxed(search, plant, tangent.anchor, moved)
    mu = np.clip(mu, -plant.rows[:, SOFT], plant.rows[:, SOFT])
    mu[np.isinf(np.where(mu > 0, plant.high, plant.low)) | (plant.rows[:, MODE] != ON_STATE)] = 0
    if not math.isfinite(lay(plant, tangent, mu, scratch)):
        return None
    first = np.square(plant.G[0, 0] @ (plant.x0 - plant.x_ref[0])).sum() / 2
    base, lengths = float(first + tangent.to_go[0, plant.start]), detours(plant, tangent)
    anchor, blur = tangent.anchor, np.zeros(len(moved))
    if found := modal(plant, (np.abs(anchor) + scratch.spread).max(axis=0)):
        plant, to_z, blur, misses = found
        anchor, moved = anchor @ to_z.T, np.abs(to_z) @ moved
        base -= float(np.abs(mu).sum(axis=0) @ misses)
    potential = Potential(anchor, mu, _weights(plant, moved), blur)
    guide = Guide(lengths, potential, of_automaton(plant, lengths))
    return (plant, guide, base) if base < HUGE else None


def refuted(search: Search) -> bool:
    """Whether not even a mixture of schedules keeps the hard limits (Farkas).

    With no costs each schedule that keeps them costs 0, so a tangent's bound above 0 leaves none.
    """
    plant, rows = search.plant, search.plant.rows.copy()
    if len(plant.A) > 1:
        return False
    rows[rows[:, SOFT] < math.inf, SOFT] = 0
    costless = plant._replace(
        G=plant.G[:1, :1, :0].copy(),
        Gf=plant.Gf[:0].copy(),
        edge_cost=np.zeros(plant.edge_cost.shape),
        x_price=np.zeros(plant.x_price.shape),
        mode_price=np.zeros(plant.mode_price.shape),
        rows=rows,
    )
    plant = levels_as_prices(costless)
    tangent, scratch = Tangent.empty(plant), Scratch.empty(plant)
    price(plant, np.array(search.guess()), tangent.anchor)
    measure_spread(plant, scratch)
    if not (np.isfinite(tangent.anchor).all() and np.isfinite(scratch.spread).all()):
        return False
    mu = multipliers(plant, tangent.anchor, scratch.spread[:_MOVES][-1], search.budget)
    return math.isfinite(lay(plant, tangent, mu, scratch)) and tangent.to_go[0, plant.start] > 0
