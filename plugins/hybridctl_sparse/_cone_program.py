"""Stages (a) and (b) as one cone program over the states and the inputs.

The paper minimises over u for given f, and then over f. Its stacked equations are singular, so
that inner minimum is finite only for consistent f. Minimising over x and u together gives the
same minimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl.kit import overflow_error, psd_root

MAX_MODES = 2000
_FAR = 1e5  # a limit this many sizes away cannot bind, and would only cost Clarabel its digits
# Clarabel's pool of threads does not survive a fork, so it must never be started.
_SETTINGS = {"max_threads": 1, "direct_solve_method": "qdldl"}


class ConeProgram:
    """Built once, with the weights as a parameter. `ratio` is γ₂ / γ₁."""

    def __init__(
        self, problem: hc.Problem, x0: hc.Array, penalty: Callable[[Any], Any], ratio: float
    ) -> None:
        system, N = problem.system, problem.horizon
        q, n, m = system.B.shape
        if q > MAX_MODES:
            raise hc.TooLargeError(
                f"The relaxation has a penalty for each of {q:,} modes, and its limit is "
                f"{MAX_MODES:,}. Use 'miqp', which takes devices one by one."
            )
        AB = np.concatenate([system.A, system.B], axis=2)
        reference = np.hstack([problem.x_ref, np.vstack([problem.u_ref, problem.u_ref[-1:]])])
        offsets = np.moveaxis(system.c + problem.terms.drift, 1, 0)
        drift = reference[1:, :n] - reference[:-1] @ AB.mT - offsets
        # The unknowns are the errors [e; v] in units of their expected size. That rescales the
        # program for the solver and leaves its minimiser as it is.
        start = x0 - reference[0, :n]
        size = max(np.abs(start).max(), np.abs(drift).max()) or 1.0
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

        objective, unit = _cost(problem, y, size, ratio)
        residuals = drift - (system.A @ start)[:, None]
        self._pull = _pull(problem.terms.mode_price, residuals, penalty) / ratio
        self._weights = cp.Parameter((N, q), nonneg=True)
        for i, penalties in enumerate(self._penalties):
            objective += ratio / unit * (self._weights[:, i] @ penalties)
        constraints, charges = _limits(problem, y, size, reference)
        self._limited = bool(constraints)
        constraints.insert(0, y[0, :n] == start / size)
        self._program = cp.Problem(cp.Minimize(objective + charges / unit), constraints)

    def solve(self, weights: hc.Array) -> hc.Relaxed:
        """Solve with the weights (N, q)."""
        program, self._weights.value = self._program, weights + self._pull
        # Step by step, as `solve` would also warn of each status that is read here. cvxpy's map
        # from parameters to data grows faster than N, and costs more than the few passes.
        data, chain, inverse = program.get_problem_data(
            cp.CLARABEL, ignore_dpp=True, solver_opts=dict(_SETTINGS)
        )
        raw = chain.solve_via_data(program, data, solver_opts=dict(_SETTINGS))
        solution = chain.invert(raw, inverse)
        if self._limited and solution.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise hc.SolverError(
                "The relaxation found no point that keeps the limits. 'branch-and-bound' can tell "
                "whether a schedule does."
            )
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise hc.SolverError(
                f"Clarabel did not solve the relaxation ({raw.status}). Rescale the problem, or "
                "use 'branch-and-bound'."
            )
        program.unpack(solution)
        values, scores = self._values.value, np.column_stack([p.value for p in self._penalties])
        return hc.Relaxed(values[:, : self._n], values[:-1, self._n :], scores)


def _cost(problem: hc.Problem, y: Any, size: float, ratio: float) -> tuple[Any, float]:
    """Return the cost with its weights averaged over the modes, and the unit that it is in."""
    terms, m = problem.terms, problem.system.n_inputs
    Q, R, S = (weight.mean(axis=1) for weight in (problem.Q, problem.R, problem.S))
    H = np.concatenate([np.block([[Q, S], [S.mT, R]]), np.pad(problem.Qf, (0, m))[None]])
    prices = np.hstack([terms.x_price, np.pad(terms.u_price, ((0, 1), (0, 0)))])
    if prices.any():
        # Only the penalties tie the states to the plant, and a price with no weight beside it
        # could outpull them without end. It gets the weight that stops it after one size.
        loose = prices - (H @ np.linalg.pinv(H, 1e-10) @ prices[..., None])[..., 0]
        H = H + np.abs(loose)[..., None] * np.eye(H.shape[1]) / size
    first, *rest = psd_root(H)
    stacked = scipy.sparse.block_diag([scipy.sparse.coo_array(first), *rest], "csr") * size
    with np.errstate(over="ignore"):
        unit = max(abs(stacked).max() ** 2, ratio * size, np.abs(prices).max() * size)
    if not np.isfinite(unit):
        raise overflow_error("the cost")
    flat = cp.vec(y, order="C")
    cost = cp.sum_squares(stacked / np.sqrt(2 * unit) @ flat)
    return (cost + (prices.ravel() * size / unit) @ flat if prices.any() else cost), unit


def _pull(prices: hc.Array, residuals: hc.Array, penalty: Callable[[Any], Any]) -> hc.Array:
    """Return the weights (N, q) by which the penalties also stand for the modes' `prices`.

    Between two modes, being in one costs the other's weight times the distance between them, which
    is taken from their `residuals` (q, N, n) at one point.
    """
    savings = prices.max(axis=1, keepdims=True) - prices
    if not savings.any():
        return np.zeros(prices.shape)
    apart = [penalty(cp.Constant(2 * f)).value for f in residuals - residuals.mean(axis=0)]
    distance = np.mean(apart, axis=0)[:, None] * len(residuals) / 2
    return np.asarray(savings / np.where(distance > 0, distance, np.inf))


def _limits(problem: hc.Problem, y: Any, size: float, reference: hc.Array) -> tuple[list[Any], Any]:
    """Return the hard rows and the charge for the soft ones, each as wide as any mode has it."""
    rows, constraints, charges = problem.rows, [], 0.0
    M = np.hstack([rows.H, rows.G])
    lengths = np.abs(M).max(axis=1, initial=0)
    for sign, side, shift in ((-1, rows.low, rows.shift.max(0)), (1, rows.high, rows.shift.min(0))):
        room = sign * (side - shift - reference @ M.T) / size
        near = (room < _FAR * lengths) & (rows.mode < 0) & (lengths > 0)
        for soft in (False, True):
            steps, js = np.nonzero(near & ((rows.soft < np.inf) == soft))
            if len(js):
                values = cp.sum(cp.multiply(sign * M[js] / lengths[js, None], y[steps]), axis=1)
                excess = values - room[steps, js] / lengths[js]
                if soft:
                    charges += (rows.soft * lengths * size)[js] @ cp.pos(excess)
                else:
                    constraints.append(excess <= 0)
    return constraints, charges
