"""From a problem to a policy: set a search up, run it and report on it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

import hybridctl as hc
from hybridctl.kit import overflow_error
from hybridctl_plan import PlanPolicy
from hybridctl_plan.jit import compile_seconds
from hybridctl_search import _effort, _tree
from hybridctl_search._budget import Budget
from hybridctl_search._settings import Progress, Settings
from hybridctl_search._state import Search

_REPORT_EVERY = 0.1  # seconds


class _SearchPolicy(PlanPolicy):
    """The plan's policy, with what the next window can use again."""

    def __init__(self, search: Search, modes: hc.IntArray, settled: bool) -> None:
        super().__init__(search.pricer, modes, settled=settled)
        self.kept = search.kept


def solve(
    settings: Settings,
    problem: hc.Problem,
    x0: hc.Array,
    previous: hc.Policy | None,
    *,
    replanning: bool,
) -> hc.Policy:
    """Run the search; `previous` is the policy of the last window of a replanning run."""
    compiled = compile_seconds()
    budget = Budget(_effort.search_seconds(problem, settings.time_limit), settings.node_limit)
    kept = dict(previous.kept) if isinstance(previous, _SearchPolicy) else None
    search = Search(problem, x0, settings.gap, budget, replanning=replanning, kept=kept)
    if settings.callback is not None:
        budget.watcher = _reporter(search, settings.callback)
    if (modes := getattr(previous, "modes", None)) is not None:
        _warm_start(search, modes)
    try:
        _effort.work(search, [_tree.stage])
    finally:
        search.close()
    if settings.callback is not None:
        settings.callback(_progress(search))
    if search.modes is None:
        raise _failure(search)
    # A window that met its limit gets stage (d) in full, as only its first step is taken.
    policy = _SearchPolicy(search, search.modes, search.proven or not replanning)
    policy.lower_bound, policy.tolerance = min(search.bound, search.cost), settings.gap
    totals = (
        {"tables": search.tables, "limited_steps": int(not search.proven)} if replanning else {}
    )
    stats = policy.stats = {"nodes": budget.nodes, "bound": search.stage, **totals}
    if (seconds := compile_seconds() - compiled) > 0:
        stats["compile_seconds"] = seconds
    return policy


def _warm_start(search: Search, modes: hc.IntArray) -> None:
    """Offer the last plan less its first step, with its last mode held if that is admissible."""
    N, automaton = search.problem.horizon, search.problem.automaton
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
