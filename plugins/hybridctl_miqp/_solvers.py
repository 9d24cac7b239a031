"""The solvers that "miqp" can run: HiGHS and SCIP directly, and any other through cvxpy."""

from __future__ import annotations

import importlib.util
import itertools
import math
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl.kit import import_extra
from hybridctl_plan.milp.formulation import Hull
from hybridctl_plan.milp.outer_approximation import OuterApproximation
from hybridctl_plan.milp.solve import Request, Solver
from hybridctl_plan.programs.builder import Answer, Program
from hybridctl_plan.structure import is_quadratic

# Keywords of cvxpy's `solve` that are about cvxpy, and not for the solver.
_CVXPY_OWN = {"verbose", "warm_start", "canon_backend", "enforce_dpp", "ignore_dpp"}


class LicenceError(hc.SolverError):
    """The program is past the size that the solver's licence allows."""


def choose_solver(problem: hc.Problem, named: str | None, options: Iterable[str]) -> str:
    """Return the named solver; or else SCIP for a quadratic cost if it is installed, and HiGHS."""
    if named is not None:
        return named.upper()
    if any(option == "scip_params" or "/" in str(option) for option in options):
        return "SCIP"
    return "SCIP" if is_quadratic(problem) and importlib.util.find_spec("pyscipopt") else "HIGHS"


def make_solver(name: str, options: Mapping[str, Any]) -> Solver:
    """Return a solver with the user's `options`, or raise `PluginError` if it is not installed."""
    if name == "HIGHS":
        return OuterApproximation(highs_options(options))
    if name == "SCIP":
        import_extra("pyscipopt", "scip")
        return _Scip(_settings(options, "scip_params"), bool(options.get("verbose")))
    import cvxpy as cp

    if name not in cp.installed_solvers():
        raise hc.PluginError(
            f"cvxpy has no solver {name!r} here. Installed: {', '.join(cp.installed_solvers())}."
        )
    return _Cvxpy(name, options)


def highs_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's settings for HiGHS."""
    verbose = {"output_flag": True} if options.get("verbose") else {}
    return verbose | _settings(options, "highs_options")


def _settings(options: Mapping[str, Any], nest: str) -> dict[str, Any]:
    """Return the user's settings for the solver, whether flat or under the key `nest`."""
    flat = {key: x for key, x in options.items() if key not in {nest, *_CVXPY_OWN}}
    if not isinstance(nested := options.get(nest, {}), Mapping):
        raise hc.ProblemError(f"options[{nest!r}] must be a mapping, got {nested!r}.")
    return {**flat, **nested}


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
    for row, constant in zip(sums(program.squares.F), program.squares.f.tolist(), strict=True):
        residual, square = model.addVar(lb=None), model.addVar(obj=1)
        model.addCons(residual - row == constant)
        model.addCons(residual * residual <= square)
    model.addObjoffset(program.offset)
    return model, z


class _Scip:
    hull = Hull.PLAIN

    def __init__(self, settings: Mapping[str, Any], verbose: bool) -> None:
        self._settings, self._verbose = settings, verbose

    def __call__(self, program: Program, request: Request) -> Answer:
        if not np.abs(program.cost).max(initial=0) < 1e20:  # which SCIP takes for infinite
            return Answer("badly scaled", None, None, 0.0)
        answer = self._solve(program, request, {})
        if answer.status in ("infeasible", "unbounded"):  # most wrong verdicts arise in presolve
            plain = {"presolving/maxrounds": 0, "misc/usesymmetry": 0}
            request = request._replace(seconds=request.seconds - answer.seconds)
            second = self._solve(program, request, plain)
            return second._replace(seconds=answer.seconds + second.seconds)
        return answer

    def _solve(self, program: Program, request: Request, more: Mapping[str, Any]) -> Answer:
        model, z = _scip_model(program)
        model.hideOutput(not self._verbose)
        settings = {
            "limits/gap": request.gap,
            "limits/time": min(max(request.seconds, 0), 1e20),
            "numerics/feastol": 1e-7,
            "misc/catchctrlc": threading.current_thread() is threading.main_thread(),
            # Its LP solver writes to stderr when it is asked for a tolerance below 1e-10.
            "constraints/nonlinear/tightenlpfeastol": False,
            # Probing in presolve cuts off the optimum of about one small hull in two hundred.
            "propagating/probing/maxprerounds": 0,
            # The presolve of linear rows does so about as often, and on plain devices too.
            "constraints/linear/maxprerounds": 0,
            # The search for symmetries can crash the process on a program that is not presolved.
            "misc/usesymmetry": 0,
        }
        if len(program.squares.f):  # these two take most of the time, and seldom help with squares
            settings |= {"heuristics/mpec/freq": -1, "separating/aggregation/freq": -1}
        for key, value in {**settings, **self._settings, **more}.items():
            try:
                model.setParam(key, value)
            except (KeyError, TypeError, ValueError):
                raise hc.ProblemError(
                    f"SCIP does not take the option {key!r} = {value!r}."
                ) from None
        try:
            model.optimizeNogil()  # not in a thread of its own: it crashes after some dozens
        except Exception as error:  # pyscipopt raises the base class
            raise hc.SolverError(f"SCIP failed: {error}") from error
        if model.getStatus() == "userinterrupt":  # SCIP has taken Ctrl-C for itself
            raise KeyboardInterrupt
        words = {"gaplimit": "optimal", "timelimit": "time limit", "inforunbd": "unbounded"}
        status = words.get(model.getStatus(), model.getStatus())
        solved = model.getNSols() and status != "unbounded"
        point = np.array([model.getVal(x) for x in z]) if solved else None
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
    (F, f, *_), A, x = program.squares, program.A, z[:-1]
    cost = np.append(program.cost + 2 * (F.T @ f), program.offset + f @ f) @ z
    if len(f):
        cost += cp.quad_form(z, cp.psd_wrap(scipy.sparse.block_diag([F.T @ F, [[0]]], "csc")))
    equal = program.row_low == program.row_high
    constraints = [A[equal] @ x == program.row_low[equal]] if equal.any() else []
    for sign, limit in ((-1, program.row_low), (1, program.row_high)):
        if (rows := np.isfinite(limit) & ~equal).any():
            constraints.append((sign * A[rows]) @ x <= sign * limit[rows])
    return cp.Problem(cp.Minimize(cost), constraints), z


class _Cvxpy:
    hull = Hull.PLAIN

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self._name, self._options = name, options

    def __call__(self, program: Program, request: Request) -> Answer:
        if self._name == "SCIPY" and len(program.squares.f):
            raise hc.UnsupportedProblemError(
                "SCIPY solves linear mixed-integer programs only, and this cost has quadratic "
                "weights. Leave solver out."
            )
        (problem, z), gurobi = _cvxpy_problem(program), self._name == "GUROBI"
        limits = {"MIPGap": request.gap, "MIPGapAbs": 0, "TimeLimit": max(request.seconds, 0)}
        own = {key: x for key, x in self._options.items() if key not in _CVXPY_OWN}
        options = limits | own if gurobi else own
        try:
            # Step by step, as `solve` would also warn of each status that is read here.
            data, chain, inverse = problem.get_problem_data(self._name, solver_opts=dict(options))
            verbose = bool(self._options.get("verbose"))
            raw = chain.solve_via_data(problem, data, False, verbose, options)
            if gurobi and raw["model"].Status == 1:  # only loaded: cvxpy has swallowed the reason
                raw["model"].optimize()
            solution = chain.invert(raw, inverse)
        except Exception as error:  # each solver has errors of its own, as about its licence
            kind = LicenceError if "size-limited" in str(error) else hc.SolverError
            raise kind(f"{self._name} failed: {error}") from error
        point, seconds = solution.primal_vars.get(z.id), solution.attr.get("solve_time", 0.0)
        answer = Answer(solution.status, None if point is None else point[:-1], None, seconds)
        return _from_gurobi(raw["model"], answer) if gurobi else answer


def _from_gurobi(model: Any, answer: Answer) -> Answer:
    from gurobipy import GRB

    if model.Status == GRB.INTERRUPTED:  # Gurobi has taken Ctrl-C for itself
        raise KeyboardInterrupt
    words = {GRB.INF_OR_UNBD: "unbounded", GRB.TIME_LIMIT: "time limit"}
    bound = getattr(model, "ObjBound" if model.IsMIP else "ObjVal", -math.inf)
    z = answer.z if model.SolCount else None
    return Answer(words.get(model.Status, answer.status), z, bound, model.Runtime)
