"""The exact inputs for one sequence of modes, and feedback along it.

It needs no automaton, no normal form and no compiled code, and R may be singular.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl.kit import overflow_error, tolerances
from hybridctl_miqp._affine import Program
from hybridctl_miqp._box import find_box
from hybridctl_miqp._program import Form
from hybridctl_miqp._solvers import Request, run_highs
from hybridctl_miqp._stages import Kinds, Stages

_ON_PLAN = 1e-10  # a state this near the planned one, as a share of its size, needs no new inputs
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_DEAR = 1e4  # the price of passing a limit by its whole size, over that of any entry of y


def best_run(stages: Stages) -> hc.Array | None:
    """Return the cheapest y (N + 1, w) of a plant with one mode; None if none keeps its limits."""
    if stages.M.shape[1] == len(stages.x0):
        return _simulated(stages)
    kinds = Kinds.of(stages)
    if (box := find_box(stages, kinds)) is None:
        return None
    form = Form(stages, kinds, box, [kinds.labels])
    if (program := form.builder.program()) is None:
        return None
    z = _interior_point(program) if len(program.f) else _vertex(program)
    return None if z is None else form.y.value(program.variables(z))


def _simulated(stages: Stages) -> hc.Array | None:
    x = [stages.x0]
    with np.errstate(all="ignore"):
        for A, offset in zip(stages.AB[:, 0], stages.offset[:, 0], strict=True):
            x.append(A @ x[-1] + offset)
    if not np.isfinite(x).all():
        raise overflow_error("the state")
    values, sizes = x @ stages.M.T, np.maximum(np.abs(x).max(axis=0), stages.sizes)
    outside = np.maximum(stages.low - values, values - stages.high)
    broken = outside > tolerances.FEASIBLE * (np.abs(stages.M) @ sizes + stages.levels)
    return None if broken[:, stages.soft == np.inf].any() else np.array(x)


def _vertex(program: Program) -> hc.Array | None:
    answer = run_highs(program, Request("HIGHS", 0.0, math.inf, _TIGHT))
    if answer.status not in ("optimal", "infeasible"):
        raise hc.SolverError(f"HiGHS found no inputs for a schedule ({answer.status}).")
    return answer.z if answer.status == "optimal" else None


def _interior_point(program: Program) -> hc.Array | None:
    import clarabel

    A = scipy.sparse.vstack([program.A, scipy.sparse.identity(len(program.cost))], "csr")
    low, high = np.append(program.row_low, program.low), np.append(program.row_high, program.high)
    equal = low == high
    below, above = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    data = (
        scipy.sparse.triu(2 * program.F.T @ program.F, format="csc"),
        program.cost + 2 * (program.F.T @ program.f),
        scipy.sparse.vstack([A[equal], A[below], -A[above]], "csc"),
        np.concatenate([high[equal], high[below], -low[above]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())],
    )
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-12
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-8
    # Clarabel gives up once a residual rises past a hundred times its tolerance.
    for settings.tol_feas in (1e-12, 1e-9):
        solution = clarabel.DefaultSolver(*data, settings).solve()
        status = str(solution.status).removeprefix("Almost")
        if status in ("Solved", "PrimalInfeasible"):
            return np.array(solution.x) if status == "Solved" else None
    raise hc.SolverError(f"Clarabel found no inputs for a schedule ({solution.status}).")


def _softened(stages: Stages) -> Stages:
    """Make the hard limits on the states dear instead."""
    n, sizes = len(stages.x0), np.where(stages.sizes > 0, stages.sizes, 1.0)
    weights = np.square(stages.root * sizes).sum() + np.square(stages.final * sizes).sum()
    stakes = weights + np.abs(stages.price * sizes).sum() or 1.0
    changed = stages.M[:, :n].any(axis=1) & (stages.soft == np.inf)
    soft = stages.soft.copy()
    soft[changed] = _DEAR * stakes / (np.abs(stages.M[changed]) @ sizes)
    return stages._replace(soft=soft)


class SchedulePolicy(hc.Policy):
    """Keeps to its `modes`, and works out the inputs anew when the state leaves the plan `y`.

    Where no inputs then keep the limits on the states, it passes them by as little as it can.
    """

    local = True

    def __init__(
        self, problem: hc.Problem, stages: Stages, modes: hc.IntArray, y: hc.Array
    ) -> None:
        self.modes, self.horizon = modes, len(modes)
        self._problem, self._stages = problem, stages
        self._first = self._taken = modes, y
        self._sizes = np.maximum(stages.sizes, np.abs(y).max(axis=0))[: len(stages.x0)]

    def act(self, step: hc.Step) -> hc.Action:
        k, n, rows = step.k, len(step.x), self._problem.rows
        modes, y = self._taken if k else self._first
        moved = (np.abs(step.x - y[k, :n]) > _ON_PLAN * self._sizes).any()
        if step.allowed_modes and modes[k] not in step.allowed_modes:
            modes, moved = modes.copy(), True
            modes[k] = self._nearest(modes[k], step.allowed_modes)
        if moved and y.shape[1] > n:
            y = np.vstack([y[:k], self._rest(modes, k, step.x, y[k:])])
        self._taken = modes, y
        return hc.Action(int(modes[k]), np.clip(y[k, n:], rows.u_low[k], rows.u_high[k]))

    def _nearest(self, mode: int, allowed: tuple[int, ...]) -> int:
        """Return the allowed mode in which the fewest devices differ from another."""
        levels = self._problem.system.levels
        return allowed[int((levels[list(allowed)] != levels[mode]).sum(axis=1).argmin())]

    def _rest(self, modes: hc.IntArray, k: int, x: hc.Array, planned: hc.Array) -> hc.Array:
        stages = self._stages.along(modes, k, x)
        past = ~stages.M[:, len(x) :].any(axis=1)  # no input can mend these at this step
        stages.low[0, past], stages.high[0, past] = -np.inf, np.inf
        for attempt in (stages, _softened(stages)):
            with contextlib.suppress(hc.SolverError):
                if (y := best_run(attempt)) is not None:
                    return y
        return planned
