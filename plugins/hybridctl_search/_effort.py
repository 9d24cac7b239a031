"""How a solve spends its effort: the order of the stages, and the shares of the time limit.

Seconds of work are estimates, made from counts.
"""

from __future__ import annotations

import math

import hybridctl as hc
from hybridctl_search._budget import SLICE
from hybridctl_search._state import Search

FIRST_ROUND, LONGEST_ROUND = 0.01, 0.25  # seconds of a turn at a share of 1; they double
GRID_SHARE, GRID_DELAY = 6.0, 0.03  # it waits, so that easy problems never load it
# HiGHS is asked for a schedule at a wide gap, or at one that is not narrow and has all but stalled.
WIDE_GAP, NARROW_GAP, STALLED = 0.15, 0.003, 0.8
_ADVICE_SHARE, _LONGEST_ADVICE = 0.5, 5.0  # of the time left, and in seconds
_SHORT_HORIZON = 30  # up to here, a depth-first search on the tangent can hope to end
_FEW_SCHEDULES = 5000  # so few are quicker to try than a table is to consult

FIRST_LOOK = 0.002  # seconds of the tree's first search, past its dive to a leaf
REFINED_LOOK = 0.007  # and with QPs, where the boxes and tables that follow take milliseconds
FIRST_TURN = 0.03  # seconds of its first turn of deepening; each later one is twice as long
# The tree buys a stronger bound once it has spent this share of the bound's price.
FIRST_BOUND_SHARE, LATER_BOUND_SHARE = 0.15, 1.0
SIDE_SHARE = 1.0  # and it searches on for this share while a later bound is solved for
TABLE_SHARE = 0.5  # the most of the time limit that one table may take
PROGRAM_SHARE = 0.4  # of the time left, for the layers' linear program
SOLVER_SHARE = 0.8  # of the time left, for an outside solver; the rest is for using its answer
_STEP_SHARE = 0.15  # of a step's time limit, held back in case the last slice overruns
_RESERVE_SHARE = 0.7  # the most of the time limit that is held back for after the search


def search_seconds(problem: hc.Problem, time_limit: float, replanning: bool) -> float:
    """Return the time for the search, less that for what comes after it.

    That is two Riccati sweeps for the policy if there are inputs, and then the run itself. A step
    of a loop has no run, but its limit is a deadline, and the last slice of work may overrun.
    """
    system, N = problem.system, problem.horizon
    reserve = N * (3e-6 + 1.8e-8 * (system.n_states + 1) ** 3) if system.n_inputs else 0.0
    reserve += min(_STEP_SHARE * time_limit, 2 * SLICE) + 1e-4 if replanning else 2e-5 * N
    return time_limit - min(reserve, _RESERVE_SHARE * time_limit)


def _tree_set_up(search: Search) -> float:
    plant = search.plant
    edges = plant.successor.size * len(plant.drift)
    return 5e-4 + edges * (2e-7 + 5e-9 * (len(plant.x0) + 1) ** 3)


def first_look(search: Search, step_seconds: float) -> float:
    """Return the tangent's first turn: a few of its steps, and what the tree takes to set up."""
    return 10 * step_seconds + (5e-4 if linear(search) else _tree_set_up(search))


def linear(search: Search) -> bool:
    """Whether the plant has no input and no weight, so that the tree's tables know little."""
    return search.discrete and not (search.plant.G.size or search.plant.Gf.size)


def tree_delay(search: Search) -> float:
    """Return the seconds of rounds that pass before the tree has a turn."""
    return 0.2 if linear(search) else 0.0


def layers_turns(search: Search) -> tuple[float, float]:
    """Return the layers' share of the rounds, and the seconds of them that pass first.

    With weights they come after the tree, and the more so where its tables do well: with no limits.
    They gain most from a tangent, or else from few states.
    """
    if linear(search):
        return 25.0, 0.0
    plant, limited = search.plant, len(search.plant.rows) > 0
    if len(plant.A) == 1:
        return (1.0, 0.03) if limited or search.problem.horizon <= _SHORT_HORIZON else (0.5, 0.6)
    return 0.5 if len(plant.x0) <= 3 else 0.02, 0.3 if limited else 1.2


def too_soon_for_advice(search: Search) -> bool:
    """Whether the other stages may yet close the gap in less time than HiGHS would take."""
    patience = 0.1 if linear(search) else 0.5
    return search.budget.elapsed() < min(patience, search.budget.time_limit / 5)


def advice_seconds(search: Search) -> float:
    """Return the time that HiGHS gets; 0 if too little is left to pose its program."""
    left = search.budget.seconds_left()
    return min(_ADVICE_SHARE * left, _LONGEST_ADVICE) if left > 0.15 else 0.0


def too_late_for_tree(search: Search) -> bool:
    """Whether a step of a loop had better leave its time to the tangent."""
    return search.replanning and search.budget.seconds_left() < 3 * _tree_set_up(search)


def flat_tangent_pays(search: Search) -> bool:
    """Whether to dive with next to no bound: if that is brief, or spares a table at each step."""
    problem = search.problem
    moving = problem.x_ref.strides[0] or hc.Feature.FORECAST in problem.features
    few = problem.horizon * math.log(problem.system.n_modes) <= math.log(_FEW_SCHEDULES)
    return search.replanning and bool(few or moving)


def tangent_share(search: Search) -> float:
    """Return the tangent's share of the rounds after its first look."""
    if len(search.plant.A) > 1:
        return 0.0
    if linear(search):
        return 0.1
    return 2.0 if search.problem.horizon <= _SHORT_HORIZON else 0.05


def may_explain(search: Search) -> bool:
    """Whether there is time to look for the limit at fault. Only a loop's step can lack it."""
    return not search.replanning or search.budget.seconds_left() > 4e-4 * search.problem.horizon


def explain_seconds(search: Search) -> float:
    """Return the time for searching shorter horizons, to find the step at fault."""
    return 0.0 if search.replanning else min(search.budget.seconds_left(), 1.0)
