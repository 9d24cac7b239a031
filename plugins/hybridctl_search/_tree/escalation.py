"""The tree's escalation: each step is taken only if those before it have left the gap open."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

import hybridctl as hc
from hybridctl_search._budget import Budget
from hybridctl_search._effort import (
    FIRST_BOUND_SHARE,
    FIRST_LOOK,
    FIRST_TURN,
    LATER_BOUND_SHARE,
    REFINED_LOOK,
    SIDE_SHARE,
    linear,
)
from hybridctl_search._state import Search
from hybridctl_search._tree.beam import beam
from hybridctl_search._tree.bounds import Bound, PricedBound, first_table, stronger_bounds
from hybridctl_search._tree.local import local_search
from hybridctl_search._tree.passes import Deepening, Pace, Pass
from hybridctl_search._tree.table import Table

_BEAM_STEP, _LOCAL_STEP = 3e-5, 1e-4  # seconds that Python takes for each step of the horizon
_REFINED_WIDTH = 8  # local search gains more than a wider beam with QPs does
_TRIES = 2  # such beams in a row that gain nothing are the last


class Escalation:
    """The tree as a stage. Its steps are generators, which yield the seconds spent."""

    name = "tree"

    def __init__(self, search: Search) -> None:
        self._search, self._pace = search, Pace.of(search.pricer.model)
        # Once there is a schedule, a long QP gives up with the search.
        if self._pace.refined:
            search.pricer.expired = lambda: search.modes is not None and search.budget.expired()
        self._pricer, self._table, self._name = search.pricer, _cheap_table(search), "cheap"
        self._priced = math.inf  # the cost of the schedule whose multipliers are in the table
        self._first = Pass(search, self._table, self._name)
        self._polished = math.inf  # the cost after the last local search
        self._tries = _TRIES
        self._credit = 0.0  # seconds; a step that overdraws it is paid off by later turns
        self._steps: Iterator[float] | None = None

    def run(self, seconds: float) -> bool:
        """Work on. If it ends, or the search does, before a first leaf, it finds some schedule."""
        # The tree's own pricer holds only from x0, so the policy must not be left with it.
        search = self._search
        usual, search.pricer = search.pricer, self._pricer
        try:
            return self._run(seconds)
        finally:
            search.pricer = usual

    def _run(self, seconds: float) -> bool:
        search, steps = self._search, self._steps or self._escalate()
        self._steps, self._credit = steps, self._credit + seconds
        while self._credit > 0:
            if (spent := next(steps, None)) is None:
                break
            self._credit -= spent
        else:
            if not search.done():
                return True
        self._steps = iter(())
        if search.modes is None and search.bound < math.inf:
            self._make_do()
        return False

    def _escalate(self) -> Iterator[float]:
        search, first, dive = self._search, self._first, self._pace.dive_seconds
        if self._pace.refined and dive >= FIRST_TURN:
            for modes in self._runs(1, search.budget):
                search.offer(modes)
        if not search.proven:
            first.run((REFINED_LOOK if self._pace.refined else FIRST_LOOK) + 1.5 * dive)
        if not (first.finished or search.done()) and self._narrow():
            first = self._first
            first.run(REFINED_LOOK + 1.5 * dive)
        for width in (12, 48):
            if not (first.finished or search.done()):
                yield FIRST_LOOK + 4 * dive + _BEAM_STEP * search.problem.horizon
                # A better schedule spares the search most of its dives, and a small beam finds one.
                self._offer_beams(width, negligible=search.margin)
                if self._price_limits():
                    first = self._first = Pass(search, self._table, self._name)
                first.run(FIRST_LOOK + 4 * dive)
        if not (first.finished or search.done()):
            yield FIRST_LOOK + 4 * dive
            yield from self._persevere()

    def _narrow(self) -> bool:
        """Start again on what the limits leave reachable, if that is less; return whether it is."""
        search, rows = self._search, self._pricer.problem.rows
        if not (self._pace.refined and ((rows.soft == np.inf) & rows.H.any(axis=1)).any()):
            return False
        from hybridctl_search._tree.reach import narrowed

        if (pricer := narrowed(self._pricer)) is None and search.modes is None:
            search.lift(math.inf, "reach")
        if pricer is None or pricer is self._pricer:
            return False
        self._pricer = search.pricer = pricer
        self._table = first_table(search, every_node=False)
        self._first = Pass(search, self._table, self._name)
        return True

    def _price_limits(self, late: bool = False) -> bool:
        """Add a table from the best schedule's multipliers, if it is new; return whether it did.

        A `late` one restarts the passes, so it has to beat all that they have proven.
        """
        search, bound = self._search, PricedBound()
        if not (self._pace.refined and search.cost < self._priced) or search.done():
            return False
        if 3 * bound.seconds(search) > search.budget.seconds_left():
            return False
        self._priced, self._credit = search.cost, self._credit - bound.seconds(search)
        tighter, proven = bound.tighten(search, self._table, []), search.bound
        if not tighter or (late and Pass(search, tighter, bound.name).root_bound <= proven):
            return False
        self._table, self._name = tighter, bound.name
        return True

    def _make_do(self) -> None:
        """Find some schedule: by one dive if that is brief, else any along the first path."""
        search, pricer = self._search, self._search.pricer
        N, q = pricer.form.horizon, pricer.model.A.shape[1]
        brief = N * (5e-5 + 2 * q * self._pace.join_seconds) < 0.05
        if brief and self._pace.refined:
            for modes in self._runs(1, Budget()):
                search.offer(modes)
        if brief and search.modes is None:
            for modes in beam(pricer, self._table, 1, Budget(), 1):
                search.offer(modes)
        if search.modes is None:
            search.offer(pricer.form.automaton.shortest_path(np.zeros((N, q)), self._first.path()))

    def _persevere(self) -> Iterator[float]:
        """Search on, and buy each stronger bound once the search has cost a share of its price."""
        search = self._search
        effort, share = FIRST_TURN + 4 * self._pace.dive_seconds, FIRST_BOUND_SHARE
        yield self._improve(effort / 3)
        self._price_limits()
        deepening = Deepening(search, self._table, self._name)
        for bound in [*stronger_bounds(search, self._table), None]:
            price = math.inf if bound is None else bound.seconds(search)
            due, share = share * price, LATER_BOUND_SHARE
            while due > 0 and not deepening.over():
                yield from self._deepen(deepening, min(effort, due))
                if self._price_limits(late=True):
                    deepening = Deepening(search, self._table, self._name)
                if (due := due - effort) > 0:
                    yield self._improve(effort / 4)
                    effort *= 2
            if linear(search) and price < math.inf:  # it seldom helps, so it is paid for first
                yield price
            if bound is None or deepening.over():
                return
            if 1.5 * price >= search.budget.seconds_left():
                continue
            beside = SIDE_SHARE * price * self._name.endswith("lmi")
            if tighter := self._tightened(bound, deepening, beside):
                if self._name.endswith("lmi"):
                    deepening.adopt(tighter, bound.name)
                else:  # the first LMI changes every bound, so the ceilings start anew
                    deepening = Deepening(search, tighter, bound.name)
                self._table, self._name = tighter, bound.name
                yield price + self._improve(0.01) + self._explore(price / 3)

    def _tightened(self, bound: Bound, deepening: Deepening, seconds: float) -> Table | None:
        """Return a stronger table. Its solver takes one core, so search on for that long too."""
        search = self._search

        def meanwhile() -> bool:
            deepening.run(seconds, search.pool)
            self._credit -= seconds / 2
            return deepening.over()

        search.budget.meanwhile = meanwhile
        try:
            return bound.tighten(search, self._table, deepening.path())
        finally:
            search.budget.meanwhile = None

    def _deepen(self, deepening: Deepening, seconds: float) -> Iterator[float]:
        while seconds > 0 and not deepening.over():
            turn = min(seconds, self._credit)
            deepening.run(turn, self._search.pool)
            seconds -= turn
            yield turn

    def _improve(self, seconds: float) -> float:
        """Spend about that long on a beam, then search locally from the best schedule if new."""
        search = self._search
        if search.done():
            return 0.0
        nodes = search.pricer.form.horizon * search.pricer.model.A.shape[1]
        self._offer_beams(max(int(seconds / (2 * self._pace.join_seconds * nodes)), 8))
        seconds += _BEAM_STEP * search.problem.horizon
        if search.modes is not None and search.cost < self._polished:
            search.offer(*local_search(search.pricer, search.modes, search.budget))
            self._polished = search.cost
            seconds += _LOCAL_STEP * search.problem.horizon
        return seconds

    def _explore(self, seconds: float) -> float:
        """Spend up to about that long on a beam with QPs, and search locally from its schedule."""
        search, pricer, budget = self._search, self._search.pricer, self._search.budget
        width = min(int(seconds / self._pace.whole_dive_seconds), _REFINED_WIDTH)
        if not (self._pace.refined and width and self._tries) or search.done():
            return 0.0
        from hybridctl_search._tree.refined_beam import refined_beam

        cutoff = search.cutoff
        modes = refined_beam(pricer, self._table, width, budget, self._pace.join_seconds)
        if modes is not None:
            search.offer(*local_search(pricer, modes, budget))
        self._tries = _TRIES if search.cost < cutoff else self._tries - 1
        return width * self._pace.whole_dive_seconds + _LOCAL_STEP * search.problem.horizon

    def _offer_beams(self, width: int, negligible: float = 0.0) -> None:
        search, pricer, budget = self._search, self._search.pricer, self._search.budget
        count = 1 if pricer.model.plain else 4
        schedules = beam(pricer, self._table, width, budget, count, negligible)
        if self._pace.refined:
            schedules = self._runs(max(width // 4, 4), budget) + schedules
        for modes in schedules:
            if not budget.expired():
                search.offer(modes, pricer.cost(modes, search.cost) if self._pace.refined else None)

    def _runs(self, width: int, budget: Budget) -> list[hc.IntArray]:
        from hybridctl_search._tree.runs import best_runs

        return best_runs(self._search.pricer, self._table, width, budget, min(width, 4))


def _cheap_table(search: Search) -> Table:
    """Return the last window's table if it holds for this one, or else build one."""
    form = search.pricer.form
    table: Table
    origin, table = search.kept.get("table", (None, None))
    if origin is not form.origin:
        table = first_table(search, every_node=search.replanning)
        search.tables += 1
    elif len(table.cell) != form.horizon + 1:
        table = table._replace(cell=table.cell[-form.horizon - 1 :])
    search.kept["table"] = form.origin, table
    return table
