"""Solve a program by HiGHS, which takes no squares beside integers: tangents stand in for them.

Each square ``r² / s`` gets a variable t with the cuts ``t ≥ 2 a r - a² s``, for some slopes a.
They lie below it, so HiGHS's bound holds for the program (outer approximation; where s is a
disjunct's share, these are Frangioni and Gentile's perspective cuts).
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import highspy
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl_plan.programs.builder import Answer, Program

_Value = TypeVar("_Value")
_STATES = highspy.HighsModelStatus
_STATUS = {
    _STATES.kOptimal: "optimal",
    _STATES.kModelEmpty: "optimal",
    _STATES.kInfeasible: "infeasible",
    _STATES.kUnbounded: "unbounded",
    _STATES.kUnboundedOrInfeasible: "unbounded",
    _STATES.kTimeLimit: "time limit",
    _STATES.kInterrupt: "time limit",
}
_SETTINGS = {
    "output_flag": False,
    "threads": 1,  # its branch and cut gains next to nothing from more
    "mip_abs_gap": 0.0,
    "small_matrix_value": 1e-12,  # the least that it takes; the builder leaves none that small
    # On schedules these two take half of the time, and find nothing that the others miss.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
OWN_THREAD = "hybridctl-highs"  # the name of a thread that is HiGHS's alone
_LARGE = 5000  # rows, from which on even a relaxation can be stopped
_STEEPEST, _FLATTEST = 1e4, 1e-4  # slopes of cuts, in the program's units


class Listener:
    """What a running solve tells and asks, on the solver's thread. This one never stops it."""

    def improved(self, z: hc.Array) -> None:
        """Take a better solution."""

    def suggestion(self) -> hc.Array | None:
        """Return new values for the integers, among all the variables, that may be better."""
        return None

    def should_stop(self, bound: float) -> bool:
        """Take the present bound on the objective, and return whether to stop."""
        return False


def _interruptibly(work: Callable[[], _Value], cancel: Callable[[], object]) -> _Value:
    """Do some work in a thread, so that this one sees Ctrl-C, and `cancel` it if one comes."""
    with ThreadPoolExecutor(1, OWN_THREAD) as pool:
        running = pool.submit(work)
        try:
            while not wait([running], 0.02).done:
                pass
        except BaseException:
            cancel()
            raise
    return running.result()


class Highs:
    """A program that is loaded into HiGHS, with the user's `options` for that.

    `sound` is False once HiGHS has warned that it changed the program. `cuts` has the square
    and the slope of each cut so far.
    """

    def __init__(
        self, program: Program, options: Mapping[str, Any], listener: Listener | None = None
    ) -> None:
        self.program, self._highs, self._ended = program, highspy.Highs(), threading.Event()
        self._listener = listener or Listener()
        self._whole = np.flatnonzero(program.integer).astype(np.int32)
        for key, value in {**_SETTINGS, **options}.items():
            if self._highs.setOptionValue(key, value) == highspy.HighsStatus.kError:
                raise hc.ProblemError(f"HIGHS does not take the option {key!r} = {value!r}.")
        self._own = options.keys()
        (F, f, *_), A, count = program.squares, program.A, len(program.squares.f)
        cost, low, high = program.cost, program.low, program.high
        row_low, row_high = program.row_low, program.row_high
        if count:  # the columns r and t, and the rows that define r
            size = np.maximum(abs(F).max(axis=1).toarray().ravel(), 1e-3)
            down, unit = scipy.sparse.diags_array(1 / size), scipy.sparse.eye_array(count)
            A = scipy.sparse.block_array(
                [[A, None, None], [down @ F, -down, 0 * unit]], format="csr"
            )
            A.data[np.abs(A.data) < 1e-11] = 0
            A.eliminate_zeros()
            cost = np.append(cost, np.repeat([0, 1], count))
            low = np.append(low, np.repeat([-np.inf, 0], count))
            high = np.append(high, np.full(2 * count, np.inf))
            row_low, row_high = np.append(row_low, -f / size), np.append(row_high, -f / size)
        self.cuts = np.zeros(0, np.int64), np.zeros(0)
        sizes = len(cost), A.shape[0], A.nnz, int(highspy.MatrixFormat.kRowwise)
        objective = int(highspy.ObjSense.kMinimize), program.offset, cost
        matrix = A.indptr, A.indices, A.data, np.zeros(len(cost), np.int32)
        loaded = self._highs.passModel(*sizes, *objective, low, high, row_low, row_high, *matrix)
        self.sound = loaded == highspy.HighsStatus.kOk
        if A.shape[0] > _LARGE:
            self._highs.cbSimplexInterrupt.subscribe(self._on_iteration)

    def cut(self, squares: hc.IntArray, slopes: hc.Array) -> None:
        """Add the tangent of each of some squares, by their places in the program."""
        slopes = slopes.clip(-_STEEPEST, _STEEPEST)
        squares, a = squares[np.abs(slopes) > _FLATTEST], slopes[np.abs(slopes) > _FLATTEST]
        if not len(a):
            return
        _, f, S, s, _ = self.program.squares
        own = scipy.sparse.eye_array(len(f), format="csr")[squares]
        scale = 1 / np.maximum(np.abs(a), 1)
        parts = ((a * a, S[squares]), (-2 * a, own), (1, own))
        rows = scipy.sparse.hstack(
            [scipy.sparse.diags_array(x * scale) @ M for x, M in parts], "csr"
        )
        limits = -a * a * s[squares] * scale, np.full(len(a), np.inf)
        added = self._highs.addRows(len(a), *limits, rows.nnz, rows.indptr, rows.indices, rows.data)
        self.sound &= added == highspy.HighsStatus.kOk
        self.cuts = np.append(self.cuts[0], squares), np.append(self.cuts[1], a)

    def shortfalls(self) -> tuple[hc.Array, hc.Array]:
        """Return the slope of each square at the last solution, and how far t is below it."""
        values, (_, f, S, s, _) = (
            np.array(self._highs.getSolution().col_value),
            self.program.squares,
        )
        z, r, t = np.split(values, [len(values) - 2 * len(f), len(values) - len(f)])
        slopes = r / np.maximum(S @ z + s, 1e-6)
        return slopes, slopes * r - t

    def fix(self, columns: hc.IntArray, values: hc.Array, undo: bool = False) -> None:
        """Hold some variables at values; with `undo` only the first, and free the rest."""
        low, high = values.copy(), values.copy()
        if undo:
            low[1:], high[1:] = self.program.low[columns[1:]], self.program.high[columns[1:]]
        order = np.argsort(columns)
        self._highs.changeColsBounds(
            len(order), columns[order].astype(np.int32), low[order], high[order]
        )

    def release(self) -> None:
        """Give all integers their own limits again."""
        whole, program = self._whole, self.program
        self._highs.changeColsBounds(len(whole), whole, program.low[whole], program.high[whole])

    def optimal_face(self, least: float) -> Program:
        """Return the linear program, with the limits tight whose multipliers are over `least`."""
        solution, program = self._highs.getSolution(), self.program
        limits = []
        for duals, low, high in (
            (np.array(solution.col_dual), program.low, program.high),
            (np.array(solution.row_dual), program.row_low, program.row_high),
        ):
            at_low, at_high = (duals > least) & (low > -np.inf), (duals < -least) & (high < np.inf)
            limits += [np.where(at_high, high, low), np.where(at_low, low, high)]
        return program._replace(
            low=limits[0], high=limits[1], row_low=limits[2], row_high=limits[3]
        )

    def objective(self) -> float:
        """Return that of the last solution, with its squares in full."""
        return float(self._highs.getObjectiveValue() + self.shortfalls()[1].clip(0).sum())

    def relax(self, seconds: float) -> Answer:
        """Solve without the integers. Call it before `solve`."""
        return self._run(seconds, False)

    def solve(self, gap: float, seconds: float, start: hc.Array | None = None) -> Answer:
        """Solve with the integers, from the values that `start` has for those, if any."""
        highs, whole = self._highs, self._whole
        if not len(whole):
            return self.relax(seconds)
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        highs.clearSolver()  # else it takes the relaxed solution for a start, and completes that
        if start is not None:
            highs.setSolution(len(whole), whole, start[whole].round())
        self._set("mip_rel_gap", gap)
        highs.cbSimplexInterrupt.clear()
        highs.cbMipInterrupt.subscribe(self._on_node)
        highs.cbMipImprovingSolution.subscribe(self._on_solution)
        highs.cbMipUserSolution.subscribe(self._on_request)
        return self._run(seconds, True)

    def _set(self, key: str, value: object) -> None:
        if key not in self._own:
            self._highs.setOptionValue(key, value)

    def _on_iteration(self, event: Any) -> None:
        event.interrupt(self._ended.is_set() or self._listener.should_stop(-math.inf))

    def _on_node(self, event: Any) -> None:
        bound = event.data_out.mip_dual_bound if self.sound else -math.inf
        event.interrupt(self._ended.is_set() or self._listener.should_stop(bound))

    def _on_solution(self, event: Any) -> None:
        self._listener.improved(np.array(event.data_out.mip_solution[: len(self.program.cost)]))

    def _on_request(self, event: Any) -> None:
        if (z := self._listener.suggestion()) is not None:
            event.data_in.setSolution(self._whole, z[self._whole])
            if event.data_in.repairSolution() != highspy.HighsStatus.kOk:
                event.data_in.user_has_solution = False

    def _run(self, seconds: float, integer: bool) -> Answer:
        highs, started = self._highs, time.perf_counter()
        # The limit of an LP counts all runs so far, and that of a MILP its own.
        self._set("time_limit", max(seconds, 0.0) + (0.0 if integer else highs.getRunTime()))

        if threading.current_thread().name == OWN_THREAD:
            highs.run()
        else:  # its pool of threads belongs to the thread that runs it, and may be the user's
            _interruptibly(highs.run, self._ended.set)
        state, info = highs.getModelStatus(), highs.getInfo()
        status = _STATUS.get(state, highs.modelStatusToString(state))
        z, bound = None, info.mip_dual_bound if integer else -math.inf
        if state == _STATES.kModelEmpty:
            z, bound = np.zeros(0), self.program.offset
        elif info.primal_solution_status == highspy.kSolutionStatusFeasible:
            z = np.array(highs.getSolution().col_value[: len(self.program.cost)])
            bound = info.objective_function_value if status == "optimal" and not integer else bound
        known = self.sound and status in ("optimal", "infeasible", "time limit")
        return Answer(status, z, bound if known else None, time.perf_counter() - started)
