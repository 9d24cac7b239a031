"""The best inputs for one sequence of modes, by a general solver, and feedback along it.

It needs no automaton and no normal form, and R may be singular or negligible.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import nearest_mode, overflow_error, tolerances
from hybridctl_plan.milp.box import MODERATE, find_box
from hybridctl_plan.milp.data import ProblemData, Run
from hybridctl_plan.milp.formulation import Formulation
from hybridctl_plan.milp.scale import Scale
from hybridctl_plan.programs.builder import Answer, Program
from hybridctl_plan.programs.highs import Highs
from hybridctl_plan.programs.interior_point import ConicForm

_ON_PLAN = 1e-10  # a state this near the planned one, as a share of its size, needs no new inputs
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_DEAR = 1e4  # the price of passing a limit by its whole size, over that of any entry of y
_STEEPEST = 1e9  # a price in a program past which a solver fails: the cost's size was too low
_ATTEMPTS = 10  # each at a scale of its own


class Inputs(NamedTuple):
    """The best `y` (N + 1, w) that was found, and how much cheaper the best of all could be."""

    y: hc.Array
    doubt: float


def best_inputs(data: ProblemData) -> Inputs | None:
    """Solve a plant with one mode; None if no inputs keep its limits.

    It raises `SolverError` if neither can be shown, and `ProblemError` if the cost has no least.
    """
    if len(data.sizes) == len(data.x0):
        return _simulated(data)
    scale, status, bounded = Scale(data.sizes), "", False
    rough, least = None, math.inf  # the cheapest inputs so far, which come with no proof
    for _ in range(_ATTEMPTS):
        if (box := find_box(data, scale.sizes)) is None:
            return rough
        size, form = scale.cost_size(data, box), Formulation(data, box, math.inf)
        if (program := form.builder.program(size, MODERATE * size)) is None:
            return rough
        status, z, bound, _ = _continuous(program)
        bounded |= status != "unbounded"
        if status == "infeasible":
            return rough
        if z is None or bound is None or status != "optimal":
            steep = np.abs(program.cost).max(initial=0) / _STEEPEST
            scale = (
                scale._replace(floor=MODERATE * steep * size) if steep > 1 else scale.larger(box)
            )
            continue
        y = form.y.value(program.variables(z))
        y[np.abs(y) < 0.1 * tolerances.FEASIBLE * box.units] = (
            0  # what rests on zero does so exactly
        )
        sized = data._replace(sizes=np.where(data.sizes > 0, data.sizes, box.sizes))
        run, status = _run_of(sized, y), "badly scaled"
        doubt = run.cost - bound * program.unit
        if run.cost < least:
            rough, least = Inputs(y, math.inf), run.cost
        if not scale.fits(box, run):
            scale = scale.fitted(run)
        elif program.capped and doubt > 1e-7 * size and size < run.terms < math.inf:
            scale = scale.dearer(size, run.terms)
        elif scale.cost_terms is None and not scale.floor and 0 < run.terms < size / MODERATE:
            scale = scale.fitted(run)
        elif run.cost < math.inf:
            return Inputs(y, max(doubt, 0.0) + 1e-12 * run.terms)
        else:
            break
    if rough is not None:
        return rough
    if not bounded:
        raise _unbounded(data)
    raise hc.SolverError(f"No inputs were found for a schedule ({status}).")


def _continuous(program: Program) -> Answer:
    if len(program.squares.f):
        if (answer := ConicForm(program).solve()).status in ("optimal", "unbounded"):
            return answer
        room = _TIGHT["primal_feasibility_tolerance"]  # Clarabel refutes rows by round-off alone
        wider = program._replace(row_low=program.row_low - room, row_high=program.row_high + room)
        if (answer := ConicForm(wider).solve()).status != "infeasible":
            return answer
        return _if_feasible(program)
    answer = Highs(program, _TIGHT).relax(math.inf)
    if answer.status == "unbounded":  # presolve cannot always tell that from infeasible
        answer = Highs(program, _TIGHT | {"presolve": "off"}).relax(math.inf)
    if answer.status not in ("optimal", "infeasible"):
        # Under large prices, the simplex method fails, or takes round-off for a gain without end.
        second = ConicForm(program).solve()
        return second if second.status == "optimal" else answer
    return answer


def _if_feasible(program: Program) -> Answer:
    """Solve a program with squares again, if HiGHS finds a point in its rows."""
    squares = program.squares._replace(F=program.squares.F[:0], f=program.squares.f[:0])
    found = Highs(program._replace(cost=0 * program.cost, squares=squares), _TIGHT).relax(math.inf)
    if found.status != "optimal" or found.z is None:
        return found
    answer = ConicForm(program).solve(feasible=True)
    return answer if answer.status == "optimal" else found._replace(bound=-math.inf)


def _unbounded(data: ProblemData) -> hc.ProblemError:
    n, rows = len(data.x0), data.rows
    free = np.flatnonzero(~np.isfinite(rows.u_high - rows.u_low).all(axis=0)).tolist()
    priced = [j for j in free if data.y_price[:, n + j].any()] or free
    names = ", ".join(repr(data.input_names[j]) for j in priced)
    return hc.ProblemError(
        f"The cost has no least value: the prices reward ever more of the input(s) {priced}, "
        f"{names}. Give them limits on both sides, or a weight on their squares."
    )


def _excess(data: ProblemData, y: hc.Array, share: float | hc.Array) -> hc.Array:
    """Return how far (N + 1, r) y is outside each row, or 0 within a `share` of the row's size."""
    values, sizes = (data.M @ y[..., None])[..., 0], np.maximum(np.abs(y).max(axis=0), data.sizes)
    outside = np.maximum(data.rows.low - values, values - data.rows.high)
    return np.where(outside > share * (data.rows.sizes_by_time(sizes) + np.abs(values)), outside, 0)


def _run_of(data: ProblemData, y: hc.Array) -> Run:
    """Return the run of a plant with one mode. Its cost is inf if it breaks a hard limit."""
    error, soft = y - data.reference, data.rows.soft
    residuals = data.groups[0].root[:, 0] @ error[:-1, :, None], data.final @ error[-1]
    passed = _excess(data, y, np.where(soft < np.inf, tolerances.FEASIBLE, tolerances.RESTING))
    charges = passed * np.where(passed > 0, soft, 0)
    terms = np.concatenate([*(x * x / 2 for x in residuals), data.y_price * y, charges], axis=None)
    size = np.abs(terms).sum(where=terms < np.inf)
    return Run(np.zeros(data.horizon, np.int64), y, float(terms.sum()), float(size))


def _simulated(data: ProblemData) -> Inputs | None:
    x, only = [data.x0], data.groups[0]
    with np.errstate(all="ignore"):
        for A, offset in zip(only.AB[:, 0], only.offset[:, 0] + data.drift, strict=True):
            x.append(A @ x[-1] + offset)
    if not np.isfinite(y := np.array(x)).all():
        raise overflow_error("the state")
    broken = _excess(data, y, tolerances.FEASIBLE)[:, data.rows.soft == np.inf].any()
    return None if broken else Inputs(y, 0.0)


def _softened(data: ProblemData) -> ProblemData:
    """Make the hard limits on the states dear instead."""
    rows, sizes = data.rows, np.where(data.sizes > 0, data.sizes, 1.0)
    weights = np.square(data.groups[0].root * sizes).sum() + np.square(data.final * sizes).sum()
    stakes = weights + np.abs(data.y_price * sizes).sum() or 1.0
    changed, soft = rows.has_state & (rows.soft == np.inf), rows.soft.copy()
    soft[changed] = _DEAR * stakes / rows.sizes(sizes)[changed]
    return data._replace(rows=rows._replace(soft=soft))


class SchedulePolicy(hc.Policy):
    """Keeps to its `modes`, and works out the inputs anew when the state leaves the plan `y`.

    Where no inputs then keep the limits on the states, it passes them by as little as it can.
    """

    local = True

    def __init__(
        self, problem: hc.Problem, data: ProblemData, modes: hc.IntArray, y: hc.Array
    ) -> None:
        self.modes, self.horizon = modes, len(modes)
        self._problem, self._data = problem, data
        self._first = self._taken = modes, y
        self._sizes = np.maximum(data.sizes, np.abs(y).max(axis=0))[: len(data.x0)]

    def act(self, step: hc.Step) -> hc.Action:
        """Choose the mode and the input for one step."""
        k, n, rows = step.k, len(step.x), self._problem.rows
        modes, y = self._taken if k else self._first
        moved = (np.abs(step.x - y[k, :n]) > _ON_PLAN * self._sizes).any()
        if step.allowed_modes and int(modes[k]) not in step.allowed_modes:
            modes, moved = modes.copy(), True
            modes[k] = nearest_mode(self._problem.system, int(modes[k]), step.allowed_modes)
        if moved and y.shape[1] > n:
            y = np.vstack([y[:k], self._rest(modes, k, step.x, y[k:])])
        self._taken = modes, y
        return hc.Action(int(modes[k]), np.clip(y[k, n:], rows.u_low[k], rows.u_high[k]))

    def _rest(self, modes: hc.IntArray, k: int, x: hc.Array, planned: hc.Array) -> hc.Array:
        data = self._data.along(modes, k, x)
        past = ~data.rows.at(0).G.any(axis=1)  # no input can mend these at this step
        data.rows.low[0, past], data.rows.high[0, past] = -np.inf, np.inf
        for attempt in (data, _softened(data)):
            with contextlib.suppress(hc.SolverError):
                if (found := best_inputs(attempt)) is not None:
                    return found.y
        return planned
