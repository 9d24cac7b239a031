"""A cost-to-go on ever finer grids, for quadratic costs on a few states with no input.

The kernels are imported only once the other stages have had some turns.
"""

from __future__ import annotations

import hybridctl as hc
from hybridctl_search._state import Search, Stage, Steps

_LEAST_HORIZON, _MOST_STATES = 25, 4
_MOST_WINDOWS, _MOST_EDGES = 250_000, 20_000  # nodes × steps, and nodes × modes


def applies(problem: hc.Problem) -> bool:
    """Whether there are few states, with a weight and no input, and many schedules."""
    system, factors = problem.system, problem.factors
    if system.n_inputs or system.n_states > _MOST_STATES or problem.horizon < _LEAST_HORIZON:
        return False
    automaton, weighted = problem.automaton, bool(factors.G.any() or factors.Gf.any())
    small = automaton.live.size <= _MOST_WINDOWS and automaton.successor.size <= _MOST_EDGES
    return weighted and small


def stage(search: Search) -> Stage:
    """Return the stage, for a problem to which it `applies`."""
    levels = search.budget.imported("hybridctl_search._grid.levels")
    return Steps("grid", search, levels.refine(search, "grid"))


def prepare(problem: hc.Problem) -> None:
    """Compile or load the kernels, if such a problem may need them."""
    if applies(problem):
        from hybridctl_search._grid.levels import load_kernels

        load_kernels()
