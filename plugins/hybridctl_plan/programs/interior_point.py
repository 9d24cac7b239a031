"""Solve a program without its integers by Clarabel's interior-point method."""

from __future__ import annotations

import time

import clarabel
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl_plan.programs.builder import Answer, Program

_STATUS = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}


class ConicForm:
    """A program as Clarabel takes it. Each square's divisor counts as 1."""

    def __init__(self, program: Program) -> None:
        (F, f, *_), self._rows = program.squares, program.A.shape[0]
        A = scipy.sparse.vstack([program.A, scipy.sparse.identity(len(program.cost))], "csr")
        low = np.append(program.row_low, program.low)
        high = np.append(program.row_high, program.high)
        equal = low == high
        sides = equal, np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
        self._order = np.concatenate([np.flatnonzero(side) for side in sides])
        self._signs = np.repeat([1.0, 1.0, -1.0], [side.sum() for side in sides])
        self._P, self._q = (2 * F.T @ F).tocsc(), program.cost + 2 * (F.T @ f)
        self._A = (scipy.sparse.diags_array(self._signs) @ A[self._order]).tocsc()
        self._b = np.where(self._signs > 0, high[self._order], -low[self._order])
        self._equations, self._offset = int(equal.sum()), program.offset + float(f @ f)

    def _solution(self, **options: float) -> clarabel.DefaultSolution:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        for key, value in options.items():
            setattr(settings, key, value)
        inequalities = clarabel.NonnegativeConeT(len(self._b) - self._equations)
        data = scipy.sparse.triu(self._P, format="csc"), self._q, self._A, self._b
        cones = [clarabel.ZeroConeT(self._equations), inequalities]
        return clarabel.DefaultSolver(*data, cones, settings).solve()

    def solve(self, feasible: bool = False) -> Answer:
        """Solve to about twelve digits. The bound is the dual value, less its residual's part.

        If the program is known to be `feasible`, Clarabel's test for the opposite is left out.
        """
        started, fine = time.perf_counter(), dict.fromkeys(("tol_gap_abs", "tol_gap_rel"), 1e-12)
        fine |= {f"reduced_tol_{name}": 1e-8 for name in ("gap_abs", "gap_rel", "feas")}
        tests = (
            "tol_infeas_abs",
            "tol_infeas_rel",
            "reduced_tol_infeas_abs",
            "reduced_tol_infeas_rel",
        )
        fine |= dict.fromkeys(tests if feasible else (), 0.0)
        # Clarabel gives up once a residual rises past a hundred times its tolerance.
        for tolerance in (1e-12, 1e-9):
            solution = self._solution(tol_feas=tolerance, **fine)
            if (word := str(solution.status).removeprefix("Almost")) in _STATUS:
                break
        if word != "Solved":
            return Answer(_STATUS.get(word, word), None, None, time.perf_counter() - started)
        z, y = np.array(solution.x), np.array(solution.z)
        residual = self._P @ z + self._q + self._A.T @ y
        bound = self._offset - z @ (self._P @ z) / 2 - self._b @ y
        bound -= np.abs(residual) @ (np.abs(z) + 1)
        return Answer("optimal", z, float(bound), time.perf_counter() - started)

    def rough_multipliers(self, seconds: float) -> hc.Array:
        """Return the last iterate's multiplier of each row, positive where a high limit binds.

        Unlike a simplex method's, the work grows in proportion to a schedule's length.
        """
        quick = {"iterative_refinement_enable": False, "equilibrate_enable": False, "max_iter": 50}
        limit = max(seconds, 1e-6)
        y = np.nan_to_num(self._solution(time_limit=limit, **quick).z, posinf=0, neginf=0)
        return np.bincount(self._order, self._signs * y, self._rows)[: self._rows].astype(float)
