"""From a problem to a policy: set a search up, run it and report on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import explain_conflict, explain_infeasible, overflow_error
from hybridctl_plan.jit import compile_seconds
from hybridctl_search._policy import DiscretePolicy, SteeredPolicy
from hybridctl_search._scheduler import run_stages, stage_class
from hybridctl_search._search import Search
from hybridctl_search._settings import Progress, Settings

_REPORT_EVERY = 0.1  # seconds
_STEP_SHARE = 0.15  # of a step's time limit, held back in case the last slice overruns
_RESERVE_SHARE = 0.7  # the most of the time limit that is held back for after the search


def prepare(problem: hc.Problem, stages: tuple[str, ...]) -> None:
    """Import what the stages need for such a problem, and compile or load their kernels."""
    DiscretePolicy.prepare(problem)
    for name in stages:
        stage_class(name).prepare(problem)


def solve(
    settings: Settings,
    problem: hc.Problem,
    x0: hc.Array,
    previous: hc.Policy | None = None,
    importing: float = 0.0,
) -> hc.Policy:
    """Run the search; `previous` is the policy of the last window of a replanning run.

    The seconds spent on `importing` this module are reported with those of compiling.
    """
    compiled = compile_seconds()
    kept = previous.kept.copy() if isinstance(previous, DiscretePolicy | SteeredPolicy) else None
    search = Search(problem, x0, settings, kept, getattr(previous, "modes", None))
    if settings.time_limit < math.inf:
        search.budget.time_limit -= _reserve(search)
    if settings.callback is not None:
        search.budget.watchers.append(_reporter(search, settings.callback))
    if search.earlier is not None and not search.discrete:
        # The policy will work out a schedule's inputs too, so as much time is held back.
        search.offer(np.array(search.guess()))
        search.budget.time_limit -= search.budget.elapsed()
    run_stages(search)
    if settings.callback is not None:
        settings.callback(_progress(search))
    if search.modes is None:
        raise _failure(search)
    # A window that met its limit gets stage (d) in full, as only its first step is taken.
    settled = search.proven or not settings.replanning
    policy: hc.Policy = (
        DiscretePolicy(search, search.modes, settled, solve)
        if search.discrete
        else SteeredPolicy(search, search.modes, settled)
    )
    policy.lower_bound, policy.tolerance = min(search.bound, search.cost), settings.gap
    policy.stats = stats = _stats(search)
    if (seconds := compile_seconds() - compiled + importing + search.budget.importing) > 0:
        stats["compile_seconds"] = seconds
    return policy


def _reserve(search: Search) -> float:
    """Return the seconds to hold back for what comes after the search.

    That is two Riccati sweeps for the policy if there are inputs, and then the run itself. A step
    of a loop has no run, but its limit is a deadline, and the last slice of work may overrun.
    """
    system, N, limit = search.problem.system, search.problem.horizon, search.settings.time_limit
    reserve = N * (3e-6 + 1.8e-8 * (system.n_states + 1) ** 3) if system.n_inputs else 0.0
    overrun = min(_STEP_SHARE * limit, 2 * search.tuning.slice) + 1e-4
    return min(
        reserve + (overrun if search.settings.replanning else 2e-5 * N), _RESERVE_SHARE * limit
    )


def _stats(search: Search) -> dict[str, Any]:
    certified = search.certified_bound >= min(search.bound, search.cost)
    stats = {"nodes": search.budget.nodes, "bound": search.source, "certified": certified}
    if search.settings.replanning:
        stats["tables"], stats["limited_steps"] = min(search.tables, 1), int(not search.proven)
    return stats


def _progress(search: Search) -> Progress:
    budget, bound = search.budget, min(search.bound, search.cost)
    gap = search.gap_to(bound)
    return Progress(budget.elapsed(), budget.nodes, search.cost, bound, gap, search.source)


def _reporter(search: Search, callback: Callable[[Progress], object]) -> Callable[[], None]:
    due = _REPORT_EVERY

    def report() -> None:
        nonlocal due
        if search.budget.elapsed() >= due:
            if callback(_progress(search)) is True:
                search.budget.time_limit = 0
            due = search.budget.elapsed() + _REPORT_EVERY

    return report


def _conflict(search: Search, known: str | None) -> str | None:
    """Say which limits conflict and by which step, if brief searches can tell."""

    def has_schedule(problem: hc.Problem, seconds: float) -> bool | None:
        trial = Search(problem, search.x0, search.settings._replace(time_limit=seconds))

        def stop_at_a_schedule() -> None:
            trial.budget.time_limit *= trial.modes is None

        trial.budget.watchers.append(stop_at_a_schedule)
        run_stages(trial)
        return True if trial.modes is not None else False if trial.bound == math.inf else None

    seconds = min(search.budget.seconds_left(), search.tuning.explaining)
    return explain_conflict(
        search.problem, has_schedule, seconds * (not search.settings.replanning), known
    )


def _failure(search: Search) -> hc.HybridctlError:
    problem, budget = search.problem, search.budget
    if not (problem.rows.soft == math.inf).any() and "tree" in search.settings.stages:
        return overflow_error("the cost")
    named = problem.features & {hc.Feature.CONSTRAINTS, hc.Feature.TERMINAL, hc.Feature.GUARDS}
    limits = "limits" if named else "bounds"
    hurried = search.settings.replanning and budget.seconds_left() < 4e-4 * problem.horizon
    cause = None if hurried else explain_infeasible(problem, search.x0)
    if cause is not None or search.bound == math.inf:
        cause = _conflict(search, cause) or "Every admissible schedule breaks them."
        return hc.InfeasibleError(
            f"The {limits} cannot be kept from this x0. {cause} Widen the {limits}, make them "
            "soft, or start nearer."
        )
    if budget.spent():
        return hc.SolverError(
            f"'branch-and-bound' found no schedule that keeps the {limits} within its limit, and "
            "no proof that there is none. Raise time_limit or node_limit, or try 'miqp'."
        )
    if "tree" not in search.settings.stages:
        return hc.SolverError(
            f"The stages that were chosen ({', '.join(search.settings.stages)}) found no schedule, "
            "and no proof that there is none. Add the stage 'tree', which takes every problem."
        )
    return hc.SolverError(
        f"'branch-and-bound' found no schedule that keeps the {limits}, and float64 is too coarse "
        f"to prove that there is none. Widen the {limits}, or shorten the horizon."
    )
