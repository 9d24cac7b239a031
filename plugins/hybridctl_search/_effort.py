"""How a solve spends its effort: the order of the stages, and the shares of the time limit.

Seconds of work are estimates, made from counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import hybridctl as hc
from hybridctl_search._state import Search, Stage

FIRST_LOOK = 0.002  # seconds of the tree's first search, past its dive to a leaf
FIRST_TURN = 0.03  # seconds of its first turn of deepening; each later one is twice as long
# The tree buys a stronger bound once it has spent this share of the bound's price.
FIRST_BOUND_SHARE, LATER_BOUND_SHARE = 0.15, 2.0
TABLE_SHARE = 0.5  # the most of the time limit that one table may take
SOLVER_SHARE = 0.8  # of the time left, for an outside solver; the rest is for using its answer
_RESERVE_SHARE = 0.7  # the most of the time limit that is held back for after the search


def search_seconds(problem: hc.Problem, time_limit: float) -> float:
    """Return the time for the search, as two Riccati sweeps and the run itself come after it."""
    reserve = problem.horizon * (2e-5 + 1.8e-8 * (problem.system.n_states + 1) ** 3)
    return time_limit - min(reserve, _RESERVE_SHARE * time_limit)


def work(search: Search, makers: Sequence[Callable[[Search], Stage | None]]) -> None:
    """Run the stages until the search is done, or none has more to give."""
    for make in makers:
        if (stage := make(search)) is not None:
            stage.run(math.inf)
        if search.done():
            return
