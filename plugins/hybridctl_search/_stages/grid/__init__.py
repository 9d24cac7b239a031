"""The stage "grid": dynamic programming on ever finer grids, for a few weighted states."""

from __future__ import annotations

import math
from collections.abc import Iterator

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_plan.reach import sweep
from hybridctl_search._stages import Share, Stage
from hybridctl_search._stages.grid.beam import advance
from hybridctl_search._stages.grid.first_level import Aims, first_level
from hybridctl_search._stages.grid.levels import RATIOS, Levels
from hybridctl_search._stages.grid.table import fill
from hybridctl_search._stages.tangent import has_no_time_for_tables

_LEAST_HORIZON, _MOST_STATES, _MOST_LEVELS = 25, 4, 14
_MOST_WINDOWS, _MOST_EDGES = 250_000, 20_000  # nodes × steps, and nodes × modes


def _applies(problem: hc.Problem) -> bool:
    """Whether there are few states, with a weight and no input, and many schedules."""
    system, factors = problem.system, problem.factors
    if (
        system.n_inputs
        or hc.Feature.MOVING_COEFFICIENTS in problem.features
        or system.n_states > _MOST_STATES
        or problem.horizon < _LEAST_HORIZON
    ):
        return False
    automaton, weighted = problem.automaton, bool(factors.G.any() or factors.Gf.any())
    small = automaton.live.size <= _MOST_WINDOWS and automaton.successor.size <= _MOST_EDGES
    return weighted and small


class Grid(Stage):
    """Each level gives a bound, and leads a beam to a schedule and to where the next level lies."""

    def share(self) -> Share | None:
        """Wait for the stages that start sooner."""
        search = self.search
        applies = _applies(search.problem) and not has_no_time_for_tables(search)
        return Share(search.tuning.grid_weight, search.tuning.grid_delay) if applies else None

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Compile or load its kernels."""
        if _applies(problem):
            load(advance, fill, sweep)

    def steps(self) -> Iterator[float]:
        """Raise the bound level by level."""
        search, levels = self.search, Levels(self.search)
        yield from levels.lead()
        if search.modes is None:
            return
        if (first := (yield from first_level(search, levels.states(), Aims()))) is None:
            return
        levels.begin(first)
        bound = -math.inf
        for _ in range(_MOST_LEVELS):
            last, bound = bound, (yield from levels.fill())
            search.lift(bound, "grid")
            yield 0.0
            yield from levels.lead()
            # Where a limit binds, its widening loses more than the cells do, and others gain
            # faster.
            slow = search.cost - bound > (search.cost - last) / RATIOS[2]
            if (slow and search.bound > bound) or not (yield from levels.finer(bound)):
                return


STAGE = Grid
