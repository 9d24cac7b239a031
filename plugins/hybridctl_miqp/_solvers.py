"""Hand a program to a solver: to HiGHS and SCIP directly, and to any other through cvxpy."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl.kit import import_extra
from hybridctl_miqp._affine import Program
from hybridctl_miqp._stages import is_quadratic

# Keywords of cvxpy's `solve` that are about cvxpy, and not for the solver.
_CVXPY_OWN = {"verbose", "warm_start", "canon_backend", "enforce_dpp", "ignore_dpp"}
_NO_PRESOLVE: dict[str, dict[str, Any]] = {
    "HIGHS": {"presolve": "off"},
    # SCIP's search for symmetries can crash the process on a program that is not presolved.
    "SCIP": {"presolving/maxrounds": 0, "misc/usesymmetry": 0},
}


class LicenceError(hc.SolverError):
    """The program is past the size that the solver's licence allows."""


class Request(NamedTuple):
    """The relative `gap` and the `seconds` to stop at, and the user's `options`."""

    solver: str
    gap: float
    seconds: float
    options: Mapping[str, Any]

    def settings(self, nest: str) -> dict[str, Any]:
        """Return the user's settings for the solver, whether flat or under the key `nest`."""
        flat = {key: x for key, x in self.options.items() if key not in {nest, *_CVXPY_OWN}}
        if not isinstance(nested := self.options.get(nest, {}), Mapping):
            raise hc.ProblemError(f"options[{nest!r}] must be a mapping, got {nested!r}.")
        return {**flat, **nested}

    def without_presolve(self, spent: float) -> Request | None:
        """Return the request that confirms a verdict: most wrong ones arise in presolve."""
        if self.solver not in _NO_PRESOLVE:
            return None
        options = {**self.options, **_NO_PRESOLVE[self.solver]}
        return self._replace(seconds=max(self.seconds - spent, 0.0), options=options)

    def refusal(self, key: str, value: object) -> hc.ProblemError:
        return hc.ProblemError(f"{self.solver} does not take the option {key!r} = {value!r}.")


class Answer(NamedTuple):
    """A solver's best point, if any, and its bound, if that can be read.

    `status` is "optimal" (within the gap), "infeasible", "time limit", or the solver's own word.
    """

    status: str
    z: hc.Array | None
    bound: float | None
    seconds: float


def choose_solver(problem: hc.Problem, named: str | None, options: Iterable[str]) -> str:
    """Return the named solver, or HiGHS for a linear cost and SCIP for a quadratic one."""
    quadratic = is_quadratic(problem)
    if named is None:
        return "SCIP" if quadratic or any(map(_for_scip, options)) else "HIGHS"
    if quadratic and named.upper() in ("HIGHS", "SCIPY"):
        raise hc.UnsupportedProblemError(
            "HiGHS solves linear mixed-integer programs only, and this cost has quadratic weights. "
            "Leave solver out, or give solver='SCIP' or solver='GUROBI'."
        )
    return named.upper()


def _for_scip(option: object) -> bool:
    return option == "scip_params" or "/" in str(option)


def backend(solver: str) -> Callable[[Program, Request], Answer]:
    """Return the function that runs a solver, or raise `PluginError` if it is not installed."""
    if solver == "HIGHS":
        return run_highs
    if solver == "SCIP":
        import_extra("pyscipopt", "scip")
        return _run_scip
    import cvxpy as cp

    if solver not in cp.installed_solvers():
        raise hc.PluginError(
            f"cvxpy has no solver {solver!r} here. Installed: {', '.join(cp.installed_solvers())}."
        )
    return _run_cvxpy


def run_highs(program: Program, request: Request, stop: Callable[[], bool] = bool) -> Answer:
    """Solve a linear program, with or without integers. `stop` is asked every 10 ms."""
    highs, A, states = highspy.Highs(), program.A, highspy.HighsModelStatus
    settings = {
        "output_flag": bool(request.options.get("verbose")),
        "mip_rel_gap": request.gap,
        "mip_abs_gap": 0.0,
        "time_limit": request.seconds,
        # On schedules these two take half of the time, and find nothing that the others miss.
        "mip_heuristic_run_feasibility_jump": False,
        "mip_heuristic_run_root_reduced_cost": False,
    }
    for key, value in (settings | request.settings("highs_options")).items():
        if highs.setOptionValue(key, value) == highspy.HighsStatus.kError:
            raise request.refusal(key, value)
    sizes = len(program.cost), A.shape[0], A.nnz, int(highspy.MatrixFormat.kRowwise)
    objective = int(highspy.ObjSense.kMinimize), program.offset, program.cost
    limits = program.low, program.high, program.row_low, program.row_high
    highs.passModel(*sizes, *objective, *limits, A.indptr, A.indices, A.data, program.integer)
    _run_interruptibly(highs, stop)
    state, info = highs.getModelStatus(), highs.getInfo()
    words = {states.kOptimal: "optimal", states.kInfeasible: "infeasible"}
    status = (words | {states.kTimeLimit: "time limit"}).get(
        state, highs.modelStatusToString(state)
    )
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    exact = info.objective_function_value if status == "optimal" else -math.inf
    bound = info.mip_dual_bound if program.integer.any() else exact
    z = np.array(highs.getSolution().col_value) if found else None
    return Answer(status, z, bound, highs.getRunTime())


def _run_interruptibly(highs: Any, stop: Callable[[], bool]) -> None:
    """Run HiGHS in a thread, so that this one sees Ctrl-C. Its own workers end with that thread."""
    ended = threading.Event()
    highs.cbMipInterrupt.subscribe(lambda event: ended.is_set() and event.interrupt())

    def run() -> None:
        highs.run()
        highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(run)
            while not (wait([running], 0.01).done or stop()):
                pass
        finally:
            ended.set()
    running.result()


def _scip_model(program: Program) -> tuple[Any, list[Any]]:
    import pyscipopt

    def side(limit: float) -> float | None:
        return limit if math.isfinite(limit) else None

    def sums(M: Any) -> list[Any]:
        terms = [weight * z[j] for j, weight in zip(M.indices, M.data.tolist(), strict=True)]
        return [pyscipopt.quicksum(terms[a:b]) for a, b in itertools.pairwise(M.indptr)]

    model = pyscipopt.Model()
    columns = zip(program.low, program.high, program.cost, program.integer, strict=True)
    z = [
        model.addVar(vtype="B" if whole else "C", lb=side(low), ub=side(high), obj=cost)
        for low, high, cost, whole in columns
    ]
    for row, low, high in zip(sums(program.A), program.row_low, program.row_high, strict=True):
        model.addCons(pyscipopt.scip.ExprCons(row, side(low), side(high)))
    for row, constant in zip(sums(program.F), program.f.tolist(), strict=True):
        residual, square = model.addVar(lb=None), model.addVar(obj=1)
        model.addCons(residual - row == constant)
        model.addCons(residual * residual <= square)
    model.addObjoffset(program.offset)
    return model, z


def _run_scip(program: Program, request: Request) -> Answer:
    model, z = _scip_model(program)
    model.hideOutput(not request.options.get("verbose"))
    settings = {
        "limits/gap": request.gap,
        "limits/time": min(request.seconds, 1e20),
        "numerics/feastol": 1e-7,
        "misc/catchctrlc": threading.current_thread() is threading.main_thread(),
    }
    if len(program.f):  # these two take most of the time, and seldom help with squares
        settings |= {"heuristics/mpec/freq": -1, "separating/aggregation/freq": -1}
    for key, value in (settings | request.settings("scip_params")).items():
        try:
            model.setParam(key, value)
        except (KeyError, TypeError, ValueError):
            raise request.refusal(key, value) from None
    try:
        model.optimize()
    except Exception as error:  # pyscipopt raises the base class
        raise hc.SolverError(f"SCIP failed: {error}") from error
    if (state := model.getStatus()) == "userinterrupt":  # SCIP has taken Ctrl-C for itself
        raise KeyboardInterrupt
    status = {"gaplimit": "optimal", "timelimit": "time limit"}.get(state, state)
    point = np.array([model.getVal(x) for x in z]) if model.getNSols() else None
    bound = -math.inf if model.isInfinity(-model.getDualbound()) else model.getDualbound()
    return Answer(status, point, bound, model.getSolvingTime())


def _cvxpy_problem(program: Program) -> tuple[Any, Any]:
    import cvxpy as cp

    # cvxpy would drop the constant, and the solver's gap would be about another number. So it is
    # the price of a last variable, which is 1.
    low, high, whole = np.append(program.low, 1), np.append(program.high, 1), program.integer
    z = cp.Variable(
        len(low), integer=np.nonzero(whole) if whole.any() else False, bounds=[low, high]
    )
    F, f, A, x = program.F, program.f, program.A, z[:-1]
    cost = np.append(program.cost + 2 * (F.T @ f), program.offset + f @ f) @ z
    if len(f):
        cost += cp.quad_form(z, cp.psd_wrap(scipy.sparse.block_diag([F.T @ F, [[0]]], "csc")))
    equal = program.row_low == program.row_high
    constraints = [A[equal] @ x == program.row_low[equal]] if equal.any() else []
    for sign, limit in ((-1, program.row_low), (1, program.row_high)):
        if (rows := np.isfinite(limit) & ~equal).any():
            constraints.append((sign * A[rows]) @ x <= sign * limit[rows])
    return cp.Problem(cp.Minimize(cost), constraints), z


def _run_cvxpy(program: Program, request: Request) -> Answer:
    (problem, z), gurobi = _cvxpy_problem(program), request.solver == "GUROBI"
    limits = {"MIPGap": request.gap, "MIPGapAbs": 0, "TimeLimit": request.seconds} if gurobi else {}
    options = limits | {key: x for key, x in request.options.items() if key not in _CVXPY_OWN}
    try:
        # Step by step, as `solve` would also warn of each status that is read here.
        data, chain, inverse = problem.get_problem_data(request.solver, solver_opts=dict(options))
        verbose = bool(request.options.get("verbose"))
        raw = chain.solve_via_data(problem, data, False, verbose, options)
        if gurobi and raw["model"].Status == 1:  # only loaded: cvxpy has swallowed the reason
            raw["model"].optimize()
        solution = chain.invert(raw, inverse)
    except Exception as error:  # each solver has errors of its own, as about its licence
        kind = LicenceError if "size-limited" in str(error) else hc.SolverError
        raise kind(f"{request.solver} failed: {error}") from error
    point, seconds = solution.primal_vars.get(z.id), solution.attr.get("solve_time", 0.0)
    answer = Answer(solution.status, None if point is None else point[:-1], None, seconds)
    return _from_gurobi(raw["model"], answer) if gurobi else answer


def _from_gurobi(model: Any, answer: Answer) -> Answer:
    from gurobipy import GRB

    if model.Status == GRB.INTERRUPTED:  # Gurobi has taken Ctrl-C for itself
        raise KeyboardInterrupt
    words = {GRB.INF_OR_UNBD: "infeasible", GRB.TIME_LIMIT: "time limit"}
    bound = getattr(model, "ObjBound" if model.IsMIP else "ObjVal", -math.inf)
    z = answer.z if model.SolCount else None
    return Answer(words.get(model.Status, answer.status), z, bound, model.Runtime)
