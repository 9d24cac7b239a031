"""From a problem to a policy: set a search up, run it and report on it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

import hybridctl as hc
from hybridctl.kit import overflow_error
from hybridctl_plan import PlanPolicy, Pricer
from hybridctl_search._bounds import first_table
from hybridctl_search._budget import Budget
from hybridctl_search._controller import BranchAndBound, Progress
from hybridctl_search._search import Search
from hybridctl_search._stages import escalate
from hybridctl_search._table import Table

_REPORT_EVERY = 0.1  # seconds


class _SearchPolicy(PlanPolicy):
    """The plan's policy, with what the next window can use again."""

    def __init__(self, search: Search, modes: hc.IntArray, table: Table, settled: bool) -> None:
        super().__init__(search.pricer, modes, settled=settled)
        self.pricer, self.table = search.pricer, table


def solve(
    settings: BranchAndBound,
    problem: hc.Problem,
    x0: hc.Array,
    previous: hc.Policy | None,
    *,
    replanning: bool,
) -> hc.Policy:
    """Run the search; `previous` is the policy of the last window of a replanning run."""
    budget = Budget(settings.time_limit or math.inf, settings.node_limit or math.inf)
    form, table, model = problem.normal_form, None, None
    last = previous if isinstance(previous, _SearchPolicy) else None
    if last is not None and last.pricer.form.origin is form.origin:
        table = last.table
        if len(table.cell) != form.horizon + 1:
            table = table._replace(cell=table.cell[-form.horizon - 1 :])
        elif last.pricer.problem.bounds is problem.bounds:
            model = last.pricer.model
    search = Search(Pricer(problem, x0, model), settings.gap, budget)
    if budget.time_limit < math.inf:  # two Riccati sweeps and the run itself are still to come
        reserve = form.horizon * (2e-5 + 1.8e-8 * len(form.Gf) ** 3)
        budget.time_limit -= min(reserve, 0.7 * budget.time_limit)
    if settings.callback is not None:
        budget.watcher = _reporter(search, settings.callback)
    built = table is None
    if table is None:
        table = first_table(search, every_node=replanning)
    if last is not None:
        _warm_start(search, last.modes)
    escalate(search, table)
    if settings.callback is not None:
        settings.callback(_progress(search))
    if search.modes is None:
        raise _failure(search)
    # A window that met its limit gets stage (d) in full, as only its first step is taken.
    policy = _SearchPolicy(search, search.modes, table, search.proven or not replanning)
    policy.lower_bound, policy.tolerance = min(search.bound, search.cost), settings.gap
    totals = {"tables": int(built), "limited_steps": int(not search.proven)} if replanning else {}
    policy.stats = {"nodes": budget.nodes, "bound": search.stage, **totals}
    return policy


def _warm_start(search: Search, modes: hc.IntArray) -> None:
    """Offer the last plan less its first step, with its last mode held if that is admissible."""
    N, automaton = search.pricer.form.horizon, search.pricer.form.automaton
    shifted = np.concatenate([modes[1:], modes[-1:]])[:N]
    if len(shifted) == N:
        nodes = automaton.walk(shifted.tolist())
        if len(nodes) == N:
            shifted[-1] = automaton.modes(N - 1, nodes[-1])[0]
        search.offer(shifted)


def _progress(search: Search) -> Progress:
    cost, bound = search.cost, min(search.bound, search.cost)
    gap = 1 - bound / cost if 0 < cost < math.inf else float(cost > 0)
    return Progress(search.budget.elapsed(), search.budget.nodes, cost, bound, gap, search.stage)


def _reporter(search: Search, callback: Callable[[Progress], object]) -> Callable[[], None]:
    due = _REPORT_EVERY

    def report() -> None:
        nonlocal due
        if search.budget.elapsed() >= due:
            if callback(_progress(search)) is True:
                search.budget.time_limit = 0
            due = search.budget.elapsed() + _REPORT_EVERY

    return report


def _failure(search: Search) -> hc.HybridctlError:
    if not search.pricer.model.box.size:
        return overflow_error("the cost")
    if search.bound == math.inf:
        return hc.InfeasibleError(
            "The bounds cannot be kept from this x0: every admissible sequence of modes breaks "
            "them, whatever the inputs. Widen the bounds, or start nearer."
        )
    if search.budget.spent():
        return hc.SolverError(
            "'branch-and-bound' found no schedule that keeps the bounds within its limit, and no "
            "proof that there is none. Raise time_limit or node_limit."
        )
    return hc.SolverError(
        "'branch-and-bound' found no schedule that keeps the bounds, and float64 is too coarse to "
        "prove that there is none. Widen the bounds, or shorten the horizon."
    )
