"""The tangent that a diagram measures its costs from, and the units of its grid."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan.rows import AFTER, PLACE, SOFT, limits_of
from hybridctl_search._plant import Plant, schedule_cost
from hybridctl_search._search import Search
from hybridctl_search._stages.diagram.boxes import Potential
from hybridctl_search._stages.diagram.graph import of_automaton, reduced_costs
from hybridctl_search._stages.diagram.layer import Guide
from hybridctl_search._stages.diagram.modal import modal
from hybridctl_search._stages.diagram.mode_rows import mode_rows_as_prices
from hybridctl_search._stages.tangent import TangentStage
from hybridctl_search._stages.tangent.bound import HUGE, Scratch, Tangent, lay, measure_spread

_MOVES = 9  # a state's unit is how far the modes can move it in this many times
_STEPS = 300  # of the ascent
_MODES = 64  # whose guards are looked at
_PROGRAM_SHARE = 0.4  # of the time left, for the linear program
LINEAR_PROGRAM = "hybridctl_search._stages.diagram.linear_program"
_REACH = 100  # steps over which a state's effect is followed


def _weights(plant: Plant, moved: hc.Array) -> hc.Array:
    """Return how much (n,) a unit of each state moves the rows and the cost of later steps."""
    n, A = len(plant.x0), plant.A.mean(axis=(0, 1))
    seen = np.vstack([*plant.rows[:_MODES, :, :n], plant.G[-1, 0], plant.Gf])
    sizes, weights = np.abs(seen) @ moved, np.zeros(n)
    seen = seen[sizes > 0] / sizes[sizes > 0, None]
    for _ in range(min(len(plant.drift), _REACH)):
        weights, seen = np.hypot(weights, np.abs(seen).max(axis=0, initial=0)), seen @ A
    return np.fmin(weights, 1e100)


def _multipliers(search: Search, plant: Plant, run: hc.Array, moved: hc.Array) -> hc.Array:
    """Return the multipliers of the linear relaxation."""
    if not plant.rows[0, :, AFTER].any():
        return np.zeros((len(plant.drift), plant.rows.shape[1]))
    program, budget = search.budget.imported(LINEAR_PROGRAM), search.budget
    found: hc.Array = program.multipliers(plant, run, moved, _PROGRAM_SHARE * budget.seconds_left())
    return found


def _relaxed(search: Search, plant: Plant, anchor: hc.Array, moved: hc.Array) -> hc.Array:
    """Move a run to the `anchor` of the convex relaxation, and return its multipliers."""
    if not (plant.G.size or plant.Gf.size):  # where costs are linear, any anchor will do
        return _multipliers(search, plant, anchor, moved)
    anchor[:], found = TangentStage(search).relax(5 * search.tuning.slice, _STEPS)
    return found


def _rounded(search: Search) -> Plant:
    """Return the plant with its limits on integrators rounded to the values that those can take."""
    plant, rows = search.plant, search.problem.rows
    if not ((rows.H @ plant.A == rows.H).all(axis=(0, 1, 3)) & rows.on_state).any():
        return plant
    search.budget.imported("hybridctl_plan.milp.strengthening")
    from hybridctl_plan.milp.data import ProblemData
    from hybridctl_plan.milp.strengthening import with_whole_steps

    return plant._replace(
        limits=limits_of(with_whole_steps(ProblemData.of(search.problem, search.x0)).rows)
    )


def first_guide(search: Search) -> tuple[Plant, Guide, float] | None:
    """Return the plant for the boxes, the first pass's guide, and the bound that its costs add to.

    It is None on overflow.
    """
    plant, rows = mode_rows_as_prices(_rounded(search)), search.plant.rows[0]
    mu, limits = (
        np.zeros((len(plant.drift), len(rows))),
        plant.limits[:, rows[:, PLACE].astype(int)],
    )
    tangent, scratch = Tangent.empty(plant), Scratch.empty(plant)
    schedule_cost(
        plant, np.array(search.guess()) if search.modes is None else search.modes, tangent.anchor
    )
    measure_spread(plant, scratch)
    moved = scratch.spread[:_MOVES][-1]
    if plant.A.shape[1] > 1:
        moved = moved + np.abs(tangent.anchor[:_MOVES]).max(axis=0)
        tangent.anchor[:] = plant.x_ref
    elif np.isfinite(tangent.anchor).all() and np.isfinite(moved).all():
        mu = _relaxed(search, plant, tangent.anchor, moved)
    mu = np.clip(mu, -rows[:, SOFT], rows[:, SOFT])
    mu[np.isinf(np.where(mu > 0, limits[..., 1], limits[..., 0])) | (rows[:, AFTER] == 0)] = 0
    if not math.isfinite(lay(plant, tangent, mu, scratch)):
        return None
    first = np.square(plant.G[0, 0] @ (plant.x0 - plant.x_ref[0])).sum() / 2
    base, lengths = float(first + tangent.to_go[0, plant.start]), reduced_costs(plant, tangent)
    anchor, round_off = tangent.anchor, np.zeros(len(moved))
    largest = (np.abs(anchor) + scratch.spread).max(axis=0)
    if search.tuning.eigenvector_boxes and (found := modal(plant, largest)):
        plant, to_z, round_off, misses = found
        anchor, moved = anchor @ to_z.T, np.abs(to_z) @ moved
        base -= float(np.abs(mu).sum(axis=0) @ misses)
    potential = Potential(anchor, mu, _weights(plant, moved), round_off)
    guide = Guide(lengths, potential, of_automaton(plant, lengths))
    return (plant, guide, base) if base < HUGE else None


def refuted(search: Search) -> bool:
    """Whether not even a mixture of schedules keeps the hard limits (Farkas).

    With no costs each schedule that keeps them costs 0, so a tangent's bound above 0 leaves none.
    """
    plant, rows = search.plant, search.plant.rows.copy()
    if plant.A.shape[1] > 1:
        return False
    rows[rows[..., SOFT] < math.inf, SOFT] = 0
    costless = plant._replace(
        G=plant.G[:1, :1, :0].copy(),
        Gf=plant.Gf[:0].copy(),
        edge_cost=np.zeros(plant.edge_cost.shape),
        x_price=np.zeros(plant.x_price.shape),
        mode_price=np.zeros(plant.mode_price.shape),
        rows=rows,
    )
    plant = mode_rows_as_prices(costless)
    tangent, scratch = Tangent.empty(plant), Scratch.empty(plant)
    schedule_cost(plant, np.array(search.guess()), tangent.anchor)
    measure_spread(plant, scratch)
    if not (np.isfinite(tangent.anchor).all() and np.isfinite(scratch.spread).all()):
        return False
    mu = _multipliers(search, plant, tangent.anchor, scratch.spread[:_MOVES][-1])
    return math.isfinite(lay(plant, tangent, mu, scratch)) and tangent.to_go[0, plant.start] > 0
