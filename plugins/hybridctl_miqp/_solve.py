"""Hand the program to a solver, and check what comes back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import hybridctl as hc
from hybridctl.kit import import_extra
from hybridctl_miqp._box import find_box
from hybridctl_miqp._controller import MIQP
from hybridctl_miqp._program import build
from hybridctl_plan import PlanPolicy, Pricer

_SOLVER_TOLERANCE = 1e-7  # taken off the solver's bound, in units of a feasible run's cost


class _Dialect(NamedTuple):
    options: Callable[[float, float], dict[str, Any]]  # from the gap and the time limit
    dual_bound: Callable[[Any], float]  # from cvxpy's extra_stats


_DIALECTS = {
    "SCIP": _Dialect(
        lambda gap, seconds: {
            "scip_params": {"limits/gap": gap, "limits/time": seconds, "numerics/feastol": 1e-7}
        },
        lambda stats: stats["model"].getDualbound(),
    ),
    "GUROBI": _Dialect(
        lambda gap, seconds: {"MIPGap": gap, "TimeLimit": seconds}, lambda stats: stats.ObjBound
    ),
}


def solve(settings: MIQP, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
    """Return the policy for the solver's best modes."""
    solver = settings.solver.upper()
    if solver == "SCIP":
        import_extra("pyscipopt", "scip")
    if solver not in cp.installed_solvers():
        raise hc.PluginError(
            f"cvxpy has no solver {solver!r} here. Installed: {', '.join(cp.installed_solvers())}."
        )
    box = find_box(problem, x0)
    program, dialect = build(problem, box), _DIALECTS.get(solver)
    if solver == "SCIP":
        _check_size(program.problem, settings.time_limit)
    options = dialect.options(settings.gap / 10, settings.time_limit or 1e20) if dialect else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cvxpy calls a limit "inaccurate"; we read the status
            program.problem.solve(solver=solver, **{**options, **(settings.options or {})})
    except (cp.SolverError, KeyError) as error:
        raise hc.SolverError(
            f"'miqp' got no schedule from {solver}, which may have run out of time or be unable to "
            "solve mixed-integer programs. Raise time_limit, or try 'branch-and-bound'."
        ) from error
    status = program.problem.status
    if status == cp.INFEASIBLE and box.cost == math.inf:
        _second_opinion(problem, x0)  # it raises InfeasibleError if it can prove that
    if program.choice.value is not None:
        modes = problem.automaton.shortest_path(-np.asarray(program.choice.value))
        pricer = Pricer(problem, x0)
        if (cost := pricer.cost(modes)) < math.inf:
            policy, stats = PlanPolicy(pricer, modes, settled=True), program.problem.solver_stats
            policy.stats = {
                "solver": solver,
                "solver_status": status,
                "solver_seconds": stats.solve_time,
            }
            if dialect:
                bound = (dialect.dual_bound(stats.extra_stats) - _SOLVER_TOLERANCE) * program.unit
                policy.stats = {**policy.stats, "solver_bound": max(bound, 0.0)}
                if box.valid and bound <= min(cost, box.cost, _second_opinion(problem, x0)):
                    policy.lower_bound, policy.tolerance = bound, settings.gap
            return policy
    raise hc.SolverError(
        f"'miqp' found no schedule that keeps the bounds ({solver}: {status}), which does not "
        "prove that there is none. Try 'branch-and-bound'."
    )


def _second_opinion(problem: hc.Problem, x0: hc.Array) -> float:
    """Return the cost that a short search reaches.

    On a badly scaled program a solver's presolve can cut the optimum off and still report a
    proof. Such a bound is above this cost, and is then not passed on.
    """
    try:
        return hc.solve(problem, x0, node_limit=100_000, time_limit=1).cost
    except hc.SolverError:
        return math.inf


def _check_size(program: Any, time_limit: float | None) -> None:
    """cvxpy goes through the whole matrix for each cone that it hands to SCIP, on no clock."""
    with np.errstate(invalid="ignore"):
        data = program.get_problem_data(cp.SCIP)[0]
    seconds = 6e-7 * len(data["dims"].soc) * data["A"].nnz
    if time_limit is not None and seconds > max(time_limit, 10):
        raise hc.TooLargeError(
            f"Handing this program to SCIP would take about {seconds:.0f} s before 'miqp' starts "
            "to solve. Raise time_limit past that, or use 'branch-and-bound'."
        )
