"""From a problem to a policy: set a search up, run it and report on it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import hybridctl as hc
from hybridctl.kit import explain_infeasible, overflow_error
from hybridctl_plan.jit import compile_seconds
from hybridctl_search._budget import Budget
from hybridctl_search._effort import explain_seconds, may_explain, search_seconds
from hybridctl_search._policy import LightPlan, SteeredPlan
from hybridctl_search._settings import Progress, Settings
from hybridctl_search._stages import prepare, work
from hybridctl_search._state import Search

__all__ = ["prepare", "solve"]

_REPORT_EVERY = 0.1  # seconds
_OWN_POLICIES = LightPlan, SteeredPlan


def solve(
    settings: Settings,
    problem: hc.Problem,
    x0: hc.Array,
    previous: hc.Policy | None,
    importing: float,
) -> hc.Policy:
    """Run the search; `previous` is the policy of the last window of a replanning run.

    The seconds spent on `importing` this module are reported with those of compiling.
    """
    compiled = compile_seconds()
    seconds = search_seconds(problem, settings.time_limit, settings.replanning)
    budget = Budget(seconds, settings.node_limit)
    search = Search(
        problem,
        x0,
        settings.gap,
        budget,
        replanning=settings.replanning,
        kept=previous.kept.copy() if isinstance(previous, _OWN_POLICIES) else None,
        earlier=getattr(previous, "modes", None),
    )
    if settings.callback is not None:
        budget.watcher = _reporter(search, settings.callback)
    try:
        work(search)
    finally:
        search.close()
    if settings.callback is not None:
        settings.callback(_progress(search))
    policy, stats = _policy(search), _stats(search)
    if (seconds := compile_seconds() - compiled + importing + budget.excused) > 0:
        stats["compile_seconds"] = seconds
    policy.stats = stats
    return policy


def _policy(search: Search) -> hc.Policy:
    if search.modes is None:
        raise _failure(search)
    # A window that met its limit gets stage (d) in full, as only its first step is taken.
    kind = LightPlan if search.discrete else SteeredPlan
    policy = kind(search, search.modes, search.proven or not search.replanning)
    policy.lower_bound, policy.tolerance = min(search.bound, search.cost), search.gap
    return policy


def _stats(search: Search) -> dict[str, Any]:
    stats = {"nodes": search.budget.nodes, "bound": search.stage}
    if search.replanning:
        stats["tables"], stats["limited_steps"] = min(search.tables, 1), int(not search.proven)
    return stats


def _progress(search: Search) -> Progress:
    budget, bound = search.budget, min(search.bound, search.cost)
    return Progress(
        budget.elapsed(), budget.nodes, search.cost, bound, search.open_gap, search.stage
    )


def _reporter(search: Search, callback: Callable[[Progress], object]) -> Callable[[], None]:
    due = _REPORT_EVERY

    def report() -> None:
        nonlocal due
        if search.budget.elapsed() >= due:
            if callback(_progress(search)) is True:
                search.budget.time_limit = 0
            due = search.budget.elapsed() + _REPORT_EVERY

    return report


def _last_step(search: Search) -> str | None:
    """Say at which step every schedule has broken the limits, if brief searches can tell."""
    problem, budget = search.problem, Budget(explain_seconds(search))
    kept, broken = 0, problem.horizon + 1
    while broken - kept > 1 and not budget.expired():
        N = (kept + broken) // 2
        try:
            trial = Search(problem.replace(horizon=N, terminal=None), search.x0, 1.0, budget)
            with contextlib.closing(trial):
                work(trial)
        except hc.HybridctlError:
            return None
        if trial.modes is not None:
            kept = N
        elif trial.bound == math.inf:
            broken = N
        else:
            break
    if kept == problem.horizon:
        return "Some schedule keeps the other limits, but none of those ends in the terminal set."
    if broken > problem.horizon:
        return None
    lasts = f", though one does for {kept}" if kept else ""
    return f"No schedule keeps them for the first {broken} step(s){lasts}."


def _failure(search: Search) -> hc.HybridctlError:
    problem = search.problem
    if not (problem.rows.soft == math.inf).any():
        return overflow_error("the cost")
    named = problem.features & {hc.Feature.CONSTRAINTS, hc.Feature.TERMINAL, hc.Feature.GUARDS}
    limits = "limits" if named else "bounds"
    cause = explain_infeasible(problem, search.x0) if may_explain(search) else None
    if cause is not None or search.bound == math.inf:
        cause = cause or _last_step(search) or "Every admissible schedule breaks them."
        return hc.InfeasibleError(
            f"The {limits} cannot be kept from this x0. {cause} Widen the {limits}, make them "
            "soft, or start nearer."
        )
    if search.budget.spent():
        return hc.SolverError(
            f"'branch-and-bound' found no schedule that keeps the {limits} within its limit, and "
            "no proof that there is none. Raise time_limit or node_limit, or try 'miqp'."
        )
    return hc.SolverError(
        f"'branch-and-bound' found no schedule that keeps the {limits}, and float64 is too coarse "
        f"to prove that there is none. Widen the {limits}, or shorten the horizon."
    )
