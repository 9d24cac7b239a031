"""From a problem to the policy of "miqp", with what may be claimed of it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import hybridctl as hc
from hybridctl.kit import explain_conflict, explain_infeasible, replay
from hybridctl_miqp import _assistance
from hybridctl_miqp._race import race
from hybridctl_miqp._solvers import LicenceError, highs_options, make_solver
from hybridctl_plan.jit import compile_seconds
from hybridctl_plan.milp.formulation import Hull
from hybridctl_plan.milp.schedule import SchedulePolicy
from hybridctl_plan.milp.solve import MixedIntegerSolve, Solver, has_schedule
from hybridctl_plan.structure import is_quadratic

_NOTICED = 0.05  # seconds of importing and compiling
_EXPLAINING = 5.0  # seconds for finding the limits that conflict


def design(
    problem: hc.Problem,
    x0: hc.Array,
    name: str,
    options: Mapping[str, Any],
    gap: float,
    seconds: float,
    importing: float,
    earlier: hc.IntArray | None,
) -> hc.Policy:
    """Solve by the named solver, from the `earlier` plan of a loop if there is one.

    The seconds of `importing` count as compiling.
    """
    compiled, searchable = compile_seconds(), _assistance.searchable(problem)
    assisted = searchable and is_quadratic(problem)
    first = [] if earlier is None else list(_assistance.moved_on(problem, earlier))
    if assisted and seconds > _NOTICED and _assistance.needs_a_box(problem):
        first += _assistance.plain_schedules(problem, x0)
    if name == "HIGHS":
        solve = race(problem, x0, highs_options(options), first, gap, seconds)
    else:
        solve = _by_other(problem, x0, make_solver(name, options), first, gap, seconds)
    # A solver's presolve can cut the optimum off, so a short search checks on its verdict.
    doubtful = not solve.proven(gap) and solve.status != "time limit"
    rival = _assistance.short_search(problem, x0) if assisted or (searchable and doubtful) else None
    rival_cost = math.inf
    if rival is not None:
        with contextlib.suppress(hc.SolverError):
            rival_cost = replay(problem, rival, x0).cost
    if (best := solve.best) is None and (rival_cost == math.inf or solve.status == "time limit"):
        raise _failure(solve, name, options, seconds)
    if rival is not None and (
        best is None or (doubtful and not assisted and rival_cost < best.cost)
    ):
        policy = rival
    else:
        assert best is not None
        own = SchedulePolicy(problem, solve.data, best.modes, best.y)
        policy = (assisted and _assistance.feedback(problem, x0, best.modes)) or own
    stands = -math.inf < solve.bound <= rival_cost + 1e-9 * abs(rival_cost)
    policy.lower_bound, policy.tolerance = solve.bound if stands else None, gap
    stats = {"solver": name, "solver_status": solve.status, "solver_seconds": solve.seconds}
    stats["certified"] = False
    if solve.solver_bound is not None:
        stats["solver_bound"] = solve.solver_bound
    if (loading := importing + compile_seconds() - compiled) > _NOTICED:
        stats["compile_seconds"] = loading
    policy.stats = stats
    return policy


def _by_other(
    problem: hc.Problem,
    x0: hc.Array,
    solver: Solver,
    first: list[hc.IntArray],
    gap: float,
    seconds: float,
) -> MixedIntegerSolve:
    solve = MixedIntegerSolve(problem, x0, solver)
    for modes in first:
        solve.offer(modes)
    try:
        solve.run(gap, seconds)
    except LicenceError:
        if len(solve.data.groups) > 1 or not solve.data.groups[0].split.any():
            raise
        solver.hull = Hull.BIG_M
        solve.run(gap, seconds)
    return solve


def prepare(problem: hc.Problem, name: str, options: Mapping[str, Any]) -> None:
    """Import the solver, and compile what a design for such a problem could call."""
    make_solver(name, options)
    MixedIntegerSolve.prepare()
    if is_quadratic(problem) and _assistance.searchable(problem):
        for other in ("branch-and-bound", "greedy"):
            hc.make_controller(other).prepare(problem)


def _failure(
    solve: MixedIntegerSolve, name: str, options: Mapping[str, Any], seconds: float
) -> hc.HybridctlError:
    problem, x0 = solve.problem, solve.data.x0
    for track in problem.tracks:
        with contextlib.suppress(hc.TooLargeError):
            _ = track.automaton  # it raises InfeasibleError if its rules alone admit nothing
    reason = explain_infeasible(problem, x0)
    if reason or solve.bound == math.inf:

        def oracle(fewer: hc.Problem, seconds: float) -> bool | None:
            return has_schedule(fewer, x0, make_solver(name, options), seconds)

        left = min(_EXPLAINING, seconds - solve.seconds)
        proof = "" if reason else f"{name} has proven it. "
        reason = proof + (explain_conflict(problem, oracle, left, reason) or "")
        return hc.InfeasibleError(
            "No schedule obeys the switching rules and keeps the bounds and constraints. "
            f"{reason.strip()} Loosen them, or make a limit soft."
        )
    if solve.status == "time limit":
        return hc.SolverError(
            f"'miqp' found no schedule before {name} ran out of time, after "
            f"{solve.seconds:.3g} s. Raise time_limit, or shorten the horizon."
        )
    return hc.SolverError(
        f"'miqp' found no schedule that keeps the limits ({name}: {solve.status}), which "
        "does not prove that there is none. Bound the states and inputs more closely, or try "
        "'branch-and-bound'."
    )
