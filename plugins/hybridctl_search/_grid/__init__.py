"""A cost-to-go on ever finer grids, for quadratic costs on a few states with no input.

The kernels are imported only once the other stages have had some turns.
"""

from __future__ import annotations

from collections.abc import Iterator

import hybridctl as hc
from hybridctl_search._state import Search

SHARE = 6.0  # of the rounds, beside the tree's 1
DELAY = 0.03  # seconds of rounds that it sits out, so that easy problems never load it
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


class Grids:
    """The stage. Its `work` yields the seconds of each slice."""

    name = "grid"

    def __init__(self, search: Search, work: Iterator[float]) -> None:
        self._search, self._work, self._credit = search, work, 0.0

    def run(self, seconds: float) -> bool:
        """Refine for about that long, and return whether a finer grid can still be had."""
        self._credit += seconds
        while self._credit > 0 and not self._search.done():
            if (spent := next(self._work, None)) is None:
                return False
            self._credit -= spent
        return True


def stage(search: Search) -> Grids:
    """Return the stage, for a problem to which it `applies`."""
    started = search.budget.elapsed()
    from hybridctl_search._grid.levels import refine

    search.budget.excuse(started)
    return Grids(search, refine(search, Grids.name))


def prepare(problem: hc.Problem) -> None:
    """Compile or load the kernels, if such a problem may need them."""
    if applies(problem):
        from hybridctl_search._grid.levels import load_kernels

        load_kernels()
