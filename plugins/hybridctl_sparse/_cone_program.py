"""Stages (a) and (b) as one cone program over the states and the inputs.

The paper minimises over u for given f, and then over f. Its stacked equations are singular, so
that inner minimum is finite only for consistent f. Minimising over x and u together gives the
same minimum.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl.kit import overflow_error, psd_root


class ConeProgram:
    """Built once, with the weights as a parameter. `ratio` is γ₂ / γ₁."""

    def __init__(
        self, problem: hc.Problem, x0: hc.Array, penalty: Callable[[Any], Any], ratio: float
    ) -> None:
        system, bounds, N = problem.system, problem.bounds, problem.horizon
        q, n, m = system.B.shape
        AB = np.concatenate([system.A, system.B], axis=2)
        reference = np.hstack([problem.x_ref, np.vstack([problem.u_ref, problem.u_ref[-1:]])])
        drift = reference[1:, :n] - reference[:-1] @ AB.mT - system.c[:, None]
        # The unknowns are the errors [e; v] in units of their expected size. That rescales the
        # program for the solver and leaves its minimiser as it is.
        size = max(np.abs(x0 - reference[0, :n]).max(), np.abs(drift).max()) or 1.0
        y = cp.Variable((N + 1, n + m))
        self._values, self._n = size * y + reference, n
        # A norm takes the size outside, where it does not swamp the solver's cones.
        probe = np.linspace(-1, 2, N * n).reshape(N, n)
        small, large = (penalty(cp.Constant(probe * factor)).value for factor in (1e-4, 1e4))
        outer = size if np.allclose(small * 1e8, large, rtol=1e-12, atol=0) else 1.0
        self._penalties = [
            outer * penalty((size * (y[1:, :n] - y[:-1] @ AB[i].T) + drift[i]) / outer)
            for i in range(q)
        ]
        if any(p.shape != (N,) or not (p.is_convex() and p.is_nonneg()) for p in self._penalties):
            raise hc.PluginError(f"penalty() must give a convex, nonnegative expression ({N},).")

        Q, R, S = (weight.mean(axis=1) for weight in (problem.Q, problem.R, problem.S))
        factors = [
            *psd_root(np.block([[Q, S], [S.mT, R]])),
            np.pad(psd_root(problem.Qf), ((0, m), (0, m))),
        ]
        stacked = (
            scipy.sparse.block_diag([scipy.sparse.coo_array(factors[0]), *factors[1:]], "csr")
            * size
        )
        with np.errstate(over="ignore"):
            unit = max(abs(stacked).max() ** 2, ratio * size)
        if not np.isfinite(unit):
            raise overflow_error("the cost")
        self._weights = cp.Parameter((N, q), nonneg=True)
        objective = cp.sum_squares(stacked / np.sqrt(2 * unit) @ cp.vec(y, order="C"))
        for i, penalties in enumerate(self._penalties):
            objective += ratio / unit * (self._weights[:, i] @ penalties)

        low, high = (
            (np.append(*side) - reference) / size
            for side in ((bounds.x_min, bounds.u_min), (bounds.x_max, bounds.u_max))
        )
        inside = np.ones(y.shape, bool)
        inside[0, :n] = inside[-1, n:] = False
        constraints = [y[0, :n] == (x0 - reference[0, :n]) / size]
        for sign, limit in ((-1, low), (1, high)):
            if (rows := inside & np.isfinite(limit)).any():
                constraints.append(sign * y[rows] <= sign * limit[rows])
        self._program = cp.Problem(cp.Minimize(objective), constraints)

    def solve(self, weights: hc.Array) -> hc.Relaxed:
        """Solve with the weights (N, q)."""
        self._weights.value = weights
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the status is read below
                # cvxpy's map from parameters to data grows faster than N, and costs more to
                # build than the few passes that it would serve.
                self._program.solve(solver=cp.CLARABEL, ignore_dpp=True)
        except cp.SolverError as error:
            raise hc.SolverError(f"Clarabel failed on the relaxation: {error}") from error
        if self._program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise hc.SolverError(
                f"Clarabel did not solve the relaxation ({self._program.status}). Rescale the "
                "problem, or use 'branch-and-bound'."
            )
        values, scores = self._values.value, np.column_stack([p.value for p in self._penalties])
        return hc.Relaxed(values[:, : self._n], values[:-1, self._n :], scores)
