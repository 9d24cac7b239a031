"""A stage that asks HiGHS for a schedule, where the search's own are far from its bound.

That is so where prices push against limits far ahead, as with a target at the end. HiGHS rounds a
linear program, which sees them. Its schedule is priced like any other, and its bound is not used.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

import hybridctl as hc
from hybridctl_search._effort import (
    NARROW_GAP,
    STALLED,
    WIDE_GAP,
    advice_seconds,
    too_soon_for_advice,
)
from hybridctl_search._state import Search

_MOST_NUMBERS = 200_000  # N q (n + m): up to here the program is quick to pose, which cannot pause


class Advice:
    """The stage. It watches the gap from turn to turn, and asks at most once."""

    name = "advice"

    def __init__(self, search: Search) -> None:
        self._search, self._gaps = search, [math.inf, math.inf]

    def run(self, seconds: float) -> bool:
        """Offer HiGHS's schedule if it is due, as it is at once if no other stage is left."""
        search = self._search
        if (gap := search.open_gap) <= NARROW_GAP * (seconds < math.inf) or not (
            limit := advice_seconds(search)
        ):
            return False
        if seconds < math.inf and too_soon_for_advice(search):
            return True
        self._gaps.append(gap)
        if seconds < math.inf and gap < min(WIDE_GAP, STALLED * self._gaps[-3]):
            return True
        from hybridctl_plan.milp.outer_approximation import OuterApproximation
        from hybridctl_plan.milp.solve import MixedIntegerSolve

        with contextlib.suppress(hc.HybridctlError), np.errstate(all="ignore"):
            solve = MixedIntegerSolve(search.problem, search.x0, OuterApproximation({}))
            if search.modes is not None:
                solve.offer(search.modes)
            solve.run(0.9 * search.gap, limit)
            if solve.best is not None:
                search.offer(solve.best.modes)
            search.lift(solve.bound, "highs")
        return False


def applies(search: Search) -> bool:
    """Whether it may help. It runs by the clock, so it stays out of a solve with a node limit."""
    problem, (q, n, m) = search.problem, search.problem.system.B.shape
    return (
        hc.Feature.PRICES in problem.features
        and search.budget.node_limit == math.inf
        and problem.horizon * q * (n + m) <= _MOST_NUMBERS
    )


def stage(search: Search) -> Advice:
    """Return the stage of a search."""
    return Advice(search)
