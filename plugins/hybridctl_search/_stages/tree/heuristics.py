"""When and how widely the tree looks for good schedules: by beams, and by local search."""

from __future__ import annotations

import math

import numpy as np

from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.beam import beam
from hybridctl_search._stages.tree.context import Context
from hybridctl_search._stages.tree.feedback_beam import feedback_beam
from hybridctl_search._stages.tree.local import local_search
from hybridctl_search._stages.tree.qp_beam import qp_beam
from hybridctl_search._stages.tree.table import Table

BEAM_STEP, _LOCAL_STEP = 3e-5, 1e-4  # seconds that Python takes for each step of the horizon
_TRIES = 2  # beams with QPs in a row that gain nothing are the last


class Heuristics:
    """The primal heuristics of one solve. Each offers what it finds to the search."""

    def __init__(self) -> None:
        self._polished, self._tries = math.inf, _TRIES  # the cost after the last local search

    def feedback(self, context: Context, table: Table, width: int, budget: Budget) -> None:
        """Run the beam of true runs, where inputs meet rows."""
        if context.with_qps and context.search.tuning.feedback_beam:
            for modes in feedback_beam(context.pricer, table, width, budget, min(width, 4)):
                if not budget.expired():
                    context.offer(modes)

    def beams(self, context: Context, table: Table, width: int, negligible: float = 0.0) -> None:
        """Run the beam of prefixes, and a narrower one of true runs."""
        search, pricer, budget = context.search, context.pricer, context.search.budget
        count = 1 if pricer.model.plain else 4
        found = beam(pricer, table, width, budget, count, negligible) if search.tuning.beam else []
        self.feedback(context, table, max(width // 4, 4), budget)
        for modes in found:
            if not budget.expired():
                context.offer(modes)

    def improve(self, context: Context, table: Table, seconds: float) -> float:
        """Spend about that long on beams, then search locally if the best schedule is new.

        Returns the estimated seconds of both.
        """
        search, N = context.search, context.search.problem.horizon
        if search.done():
            return 0.0
        nodes = N * context.pricer.model.A.shape[1]
        self.beams(context, table, max(int(seconds / (2 * context.join_seconds * nodes)), 8))
        if search.modes is None or search.cost >= self._polished or not search.tuning.local_search:
            return seconds + BEAM_STEP * N
        search.offer(*local_search(context.pricer, search.modes, search.budget))
        self._polished = search.cost
        return seconds + (BEAM_STEP + _LOCAL_STEP) * N

    def explore(self, context: Context, table: Table, seconds: float) -> float:
        """Spend up to about that long on a beam with QPs, and search locally from its schedule."""
        search, pricer, cutoff = context.search, context.pricer, context.search.cutoff
        width = min(int(seconds / context.whole_dive_seconds), search.tuning.qp_beam_width)
        if not (context.with_qps and width and self._tries) or search.done():
            return 0.0
        if (
            modes := qp_beam(pricer, table, width, search.budget, context.join_seconds)
        ) is not None:
            search.offer(*local_search(pricer, modes, search.budget))
        self._tries = _TRIES if search.cost < cutoff else self._tries - 1
        return width * context.whole_dive_seconds + _LOCAL_STEP * search.problem.horizon

    def any_schedule(self, context: Context, table: Table, path: list[int]) -> None:
        """Find some schedule at once: by one dive if that is brief, else any along a path."""
        search, pricer = context.search, context.pricer
        N, q = pricer.form.horizon, pricer.model.A.shape[1]
        if N * (5e-5 + 2 * q * context.join_seconds) < 0.05:
            self.feedback(context, table, 1, Budget())
            for modes in beam(pricer, table, 1, Budget(), 1) if search.modes is None else ():
                context.offer(modes)
        if search.modes is None:
            context.offer(pricer.form.automaton.shortest_path(np.zeros((N, q)), path))
