"""The stage "highs": HiGHS on the mixed-integer program, on a thread beside the other stages.

The two sides hand each other their schedules, and the better bound counts. HiGHS starts only once
the others have failed to close the gap at once, and rests while they are well ahead and gaining.
"""

from __future__ import annotations

import bisect
import importlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.structure import is_quadratic
from hybridctl_search._stages import Share, Stage

if TYPE_CHECKING:
    from hybridctl_plan.milp.background import Background

_MODULE = "hybridctl_plan.milp.background"
_LEAST_SECONDS = 0.03  # with less time left, it could not even pose its program


def _applies(problem: hc.Problem) -> bool:
    """Whether limits or prices give the linear relaxation something to see."""
    return bool(problem.features) and (
        hc.Feature.PRICES in problem.features or len(problem.rows.mode) > 0
    )


class Highs(Stage):
    """It works by the clock, so it stays out of a solve with a node limit."""

    _solver: Background | None = None

    def share(self) -> Share | None:
        """Take an opening to start watching, and the main thread once nothing else wants it."""
        search = self.search
        if search.settings.node_limit < math.inf:
            return None
        if "tree" in search.settings.stages and not _applies(search.problem):
            return None
        return Share(0, opening=1e-9)

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Import HiGHS."""
        importlib.import_module(_MODULE).Background.prepare()

    def steps(self) -> Iterator[float]:
        """Watch the other stages, and wait for HiGHS once they have all ended."""
        search, self._history, self._busy, self._improvements = self.search, [(0.0, 1.0)], False, 0
        search.budget.watchers.append(self._watch)
        if search.discrete or not search.pricer.swamped:  # else the tree has too few digits
            yield self.credit
        search.budget.watchers.remove(self._watch)
        solver = self._solver or self._start()
        while solver is not None:
            solver.allowed.set()
            ended = solver.wait(search.budget.slice())
            self._exchange(solver)
            if ended:
                return
            yield 0.0

    def close(self) -> None:
        """Tell HiGHS to stop. It does so within a moment, which is not waited for."""
        if self._solver is not None:
            self._solver.cancel()

    def report(self) -> str | None:
        """Say what HiGHS has done on its thread."""
        if (solver := self._solver) is None:
            return "not started"
        gains = f"bound {solver.bound:.9g}, better schedules: {self._improvements}"
        return f"{solver.seconds():.3f} s on its own thread, {gains}"

    def _start(self) -> Background | None:
        search, seconds = self.search, self.search.budget.seconds_left()
        if seconds > _LEAST_SECONDS or len(search.settings.stages) == 1:
            module = search.budget.imported(_MODULE)
            # With cuts or a hull, its own heuristics are dear, and the other stages do better.
            large = is_quadratic(search.problem) or (
                search.discrete and search.plant.A.shape[1] > 1
            )
            options = module.PROVING if large else {}
            solver = module.Background(search.problem, search.x0, options, face=True)
            self._solver = solver
            solver.tell(search.modes, search.cutoff)
            solver.start(0.97 * search.margin, seconds)
        return self._solver

    def _watch(self) -> None:
        """Start HiGHS if it is due, exchange results with it, and share out the second core."""
        search, tuning, now = self.search, self.search.tuning, self.search.budget.elapsed()
        if self._busy or now < self._history[-1][0] + 0.002:
            return
        self._history.append((now, gap := search.gap_to(search.certified_bound)))
        earlier = self._history[bisect.bisect(self._history, (now / 2, math.inf)) - 1][1]
        if (solver := self._solver) is None:
            priced = hc.Feature.PRICES in search.problem.features and not search.discrete
            delay = tuning.highs_priced_delay if priced else tuning.highs_delay
            # Posing its program slows the diagram, which closes most of its problems early.
            patient = search.discrete and now < tuning.highs_patience and gap < 0.9 * earlier
            # At the pace since half the time, would the gap close within two more doublings?
            closing = gap * (gap / (earlier or 1.0)) ** 2 < search.margin
            if now >= delay and not (patient or closing):
                self._start()
            return
        self._exchange(solver)
        behind = search.gap_to(solver.bound) > tuning.highs_lead * gap
        tried = solver.bound > -math.inf or solver.seconds() > tuning.highs_trial
        resting = behind and tried and gap < 0.9 * earlier
        if search.settings.threads == 1:  # the two sides take turns on the one core
            if not resting and solver.seconds() < now / 2:
                solver.allowed.set()
                solver.wait(min(now / 2 - solver.seconds(), search.budget.slice() * 5))
            resting = True
        search.second_core = search.settings.threads > 1 and (resting or solver.wait(0))
        (solver.allowed.clear if resting else solver.allowed.set)()

    def _exchange(self, solver: Background) -> None:
        search, self._busy = self.search, True  # a long QP looks at the clock, and so calls back
        try:
            for modes in solver.take_schedules():
                before = search.cost
                # The search's own pricer may be in the middle of another stage's work.
                search.offer(modes, None if search.discrete else self._pricer().cost(modes, before))
                self._improvements += search.cost < before
        finally:
            self._busy = False
        if solver.error is not None and not isinstance(solver.error, hc.HybridctlError):
            raise solver.error
        search.lift(solver.bound, "highs", certified=False)
        solver.tell(search.modes, search.cutoff)

    def _pricer(self) -> Pricer:
        search = self.search
        if "_own_pricer" not in vars(self):
            self._own_pricer = Pricer(search.problem, search.x0, search.pricer.model)
        return self._own_pricer


STAGE = Highs
