"""The stage "tree": a depth-first search over prefixes of modes, for any problem.

A prefix's bound is its own least cost, joined to a table of quadratics below the cost-to-go
(`prefix`, `table`). The stage takes each of these steps only if the gap is still open: a first
search with the cheap table, the reachable boxes (`narrowing`), beams and local search
(`heuristics`), and then passes under rising ceilings (`passes`) with stronger tables (`bounds`).
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterator

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_plan.preparing import may_need_qp
from hybridctl_plan.reach import sweep
from hybridctl_search._stages import Share, Stage
from hybridctl_search._stages.tangent import has_no_time_for_tables
from hybridctl_search._stages.tree import beam, descent, feedback_beam, local, qp, qp_beam
from hybridctl_search._stages.tree.bounds import (
    LMI,
    LmiBound,
    first_table,
    lmi_bounds,
    priced_seconds,
    with_priced_table,
)
from hybridctl_search._stages.tree.context import Context
from hybridctl_search._stages.tree.heuristics import BEAM_STEP, Heuristics
from hybridctl_search._stages.tree.narrowing import narrowed
from hybridctl_search._stages.tree.passes import Deepening, Pass
from hybridctl_search._stages.tree.table import Table, fill


class TreeStage(Stage):
    """`_table` is the strongest so far, and `_name` what the statistics call its newest part."""

    _first: Pass | None = None

    def share(self) -> Share | None:
        """Go first where there are inputs, as no other stage of ours takes those."""
        search = self.search
        if not search.discrete:
            return Share(1.0, opening=1e-9)
        if has_no_time_for_tables(search):
            return Share(0.0)
        return Share(1.0, search.tuning.tree_linear_delay * search.linear)

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Import the LMI's solver, and compile or load the kernels for such a problem."""
        importlib.import_module(LMI)
        load(fill, descent.appraise, descent.descend, beam.widen, local.score, local.advance)
        if may_need_qp(problem):
            load(qp.descend_with_qps, qp_beam.widen, feedback_beam.widen, sweep)

    def steps(self) -> Iterator[float]:
        """Take ever more costly steps, until the tree is closed."""
        search, tuning = self.search, self.search.tuning
        if has_no_time_for_tables(search):
            return
        first = self._begin()
        context, dive = self._context, self._context.dive_seconds
        if context.with_qps and dive >= tuning.first_deepening:
            self._heuristics.feedback(context, self._table, 1, search.budget)
        if not search.proven:
            first.run(
                (tuning.first_qp_look if context.with_qps else tuning.first_look) + 1.5 * dive
            )
        if not (first.finished or search.done()) and self._narrow():
            first = self._restart()
            first.run(tuning.first_qp_look + 1.5 * dive)
        look = tuning.first_look + 4 * dive
        for width in tuning.beam_widths:
            if first.finished or search.proven:
                return
            yield look + BEAM_STEP * search.problem.horizon
            # A better schedule spares the search most of its dives, and a small beam finds one.
            self._heuristics.beams(self._context, self._table, width, negligible=search.margin)
            first = self._restart() if self._add_priced_table() else first
            first.run(look)
        if not (first.finished or search.proven):
            yield look
            yield from self._deepen_and_tighten()

    def last_resort(self) -> None:
        """Dive once, or take any schedule. A loop that is out of time has its last plan instead."""
        search = self.search
        if self._first is None and search.earlier is not None and search.budget.seconds_left() <= 0:
            return
        if self._first is None and search.discrete and has_no_time_for_tables(search):
            search.offer(np.array(search.guess()))
            if search.modes is not None or not search.settings.replanning:
                return
        path = (self._first or self._begin()).path()
        self._heuristics.any_schedule(self._context, self._table, path)

    def _begin(self) -> Pass:
        """Take the last window's cheap table if it holds for this one, or else build one."""
        search, pricer = self.search, self.search.pricer
        self._context, self._heuristics = Context(search, pricer), Heuristics()
        self._name, self._priced = "cheap", math.inf  # the cost of the schedule that was priced
        if self._context.with_qps:  # once there is a schedule, a long QP gives up with the search
            pricer.expired = lambda: search.modes is not None and search.budget.expired()
        table: Table
        origin, table = search.kept.get("table", (None, None))
        if origin is not pricer.form.origin:
            table = first_table(self._context, every_node=search.settings.replanning)
            search.tables += 1
        elif len(table.cell) != pricer.form.horizon + 1:
            table = table._replace(cell=table.cell[-pricer.form.horizon - 1 :])
        search.kept["table"], self._table = (pricer.form.origin, table), table
        return self._restart()

    def _restart(self) -> Pass:
        self._first = Pass(self._context, self._table, self._name)
        return self._first

    def _narrow(self) -> bool:
        """Go on with what the limits leave reachable, if that is less; return whether it is."""
        search, context, rows = self.search, self._context, self.search.problem.rows
        on_states = ((rows.soft == np.inf) & rows.has_state).any()
        if not (context.with_qps and on_states and search.tuning.narrowing):
            return False
        if (pricer := narrowed(context.pricer)) is None and search.modes is None:
            search.lift(math.inf, "reach")
        if pricer is None or pricer is context.pricer:
            return False
        self._context = Context(search, pricer)
        self._table = first_table(self._context, every_node=False)
        return True

    def _add_priced_table(self, late: bool = False) -> bool:
        """Add a table from the best schedule's multipliers, if it is new; return whether it did.

        A `late` one restarts the passes, so it has to beat all that they have proven.
        """
        search, context = self.search, self._context
        if not (context.with_qps and search.cost < self._priced and search.tuning.priced_tables):
            return False
        if search.done() or 3 * priced_seconds(context) > search.budget.seconds_left():
            return False
        self._priced, self.credit = search.cost, self.credit - priced_seconds(context)
        tighter, proven = with_priced_table(context, self._table), search.certified_bound
        if not tighter or (late and Pass(context, tighter, "priced").root_bound <= proven):
            return False
        self._table, self._name = tighter, "priced"
        return True

    def _deepen_and_tighten(self) -> Iterator[float]:
        """Search on, and solve for each LMI table once the search has taken a share of its time."""
        search, context, tuning = self.search, self._context, self.search.tuning
        heuristics, has_lmi = self._heuristics, False
        effort, share = tuning.first_deepening + 4 * context.dive_seconds, tuning.first_lmi_share
        yield heuristics.improve(context, self._table, effort / 3)
        self._add_priced_table()
        deepening = Deepening(context, self._table, self._name)
        for lmi in [*lmi_bounds(context, self._table), None]:
            seconds = math.inf if lmi is None else lmi.seconds(context)
            due, share = share * seconds, tuning.later_lmi_share
            while due > 0 and not deepening.over():
                yield from self._deepen(deepening, min(effort, due))
                if self._add_priced_table(late=True):
                    deepening, has_lmi = Deepening(context, self._table, self._name), False
                if (due := due - effort) > 0:
                    yield heuristics.improve(context, self._table, effort / 4)
                    effort *= 2
            if search.linear and seconds < math.inf:  # it seldom helps, so it is paid for first
                yield seconds
            if lmi is None or deepening.over():
                return
            if 1.5 * seconds >= search.budget.seconds_left():
                continue
            if tighter := self._tightened(lmi, deepening, seconds * has_lmi):
                if has_lmi:
                    deepening.adopt(tighter, lmi.name)
                else:  # the first LMI changes every bound, so the ceilings start anew
                    deepening = Deepening(context, tighter, lmi.name)
                self._table, self._name, has_lmi = tighter, lmi.name, True
                seconds += heuristics.improve(context, tighter, 0.01)
                yield seconds + heuristics.explore(context, tighter, seconds / 3)

    def _tightened(self, lmi: LmiBound, deepening: Deepening, seconds: float) -> Table | None:
        """Return a stronger table. Its solver takes one core, so search on for that long too."""

        def meanwhile() -> bool:
            nonlocal seconds
            if seconds and self.search.second_core:
                deepening.run(seconds)
                self.credit, seconds = self.credit - seconds / 2, 0.0
            return deepening.over()

        return lmi.tighten(self._context, self._table, deepening.path(), meanwhile)

    def _deepen(self, deepening: Deepening, seconds: float) -> Iterator[float]:
        while seconds > 0 and not deepening.over():
            turn = min(seconds, max(self.credit, self.search.tuning.slice))
            deepening.run(turn)
            seconds -= turn
            yield turn


STAGE = TreeStage
