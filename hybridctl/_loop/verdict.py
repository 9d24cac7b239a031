"""Judge a finished run: the limits that it broke, and its controller's claim."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._errors import fault
from hybridctl._loop.result import Status
from hybridctl._model.features import Feature
from hybridctl._problem.cost import price_terms, residuals, squares, tracking_errors
from hybridctl._problem.problem import Problem
from hybridctl._problem.roundoff import outside, resting_sizes, term_sizes
from hybridctl._strategy.interfaces import Policy
from hybridctl._tolerances import REFEREE, RESTING, UNCHARGED

Trajectory: TypeAlias = tuple[Array, Array, IntArray]
_SAME = 1e-12  # a bound and a cost that differ by this share are the same number
_ROUNDING = 16 * float(np.finfo(float).eps)


def broken_rows(problem: Problem, run: Trajectory, to_the_end: bool) -> BoolArray:
    """Mark the hard rows (K + 1, r) that a run breaks; terminal ones if it went `to_the_end`."""
    matrices = problem._structure.matrices
    if not matrices.pieces:
        return np.zeros((0, 0), bool)
    data = problem._data.over(len(run[2]))
    hard = (data.rows.soft == np.inf) & (to_the_end | ~matrices.ending())
    return np.asarray((outside(data, *run, REFEREE) > 0) & hard)


def _noise(problem: Problem, run: Trajectory) -> tuple[float, float]:
    """Return what round-off in a run would cost on its own, and the most that it can add."""
    (states, inputs, modes), data, factors = run, problem._data, problem.factors
    sizes, n = term_sizes(data, *run), states.shape[1]
    de, dv = _ROUNDING * sizes[:, :n], _ROUNDING * sizes[:-1, n:]
    e, v = tracking_errors(data, states, inputs)
    stage, final = np.abs(factors.stage), np.abs(factors.Gf)
    alone = squares(stage, final, de, dv, modes)
    crossed = np.vdot(
        np.abs(residuals(factors.stage, e, v, modes)), residuals(stage, de, dv, modes)
    )
    crossed += np.abs(factors.Gf @ e[-1]) @ (final @ de[-1])
    if Feature.PRICES in problem.features:
        terms = price_terms(data, sizes[:, :n], sizes[:-1, n:], modes)
        alone += _ROUNDING * sum(float(np.abs(term).sum()) for term in terms)
    return alone, alone + float(crossed)


def _waived(problem: Problem, run: Trajectory) -> float:
    """Return what soft limits would charge for the excesses that count as round-off."""
    if Feature.SOFT_LIMITS not in problem.features:
        return 0.0
    rows = problem.rows
    excess = sum(rows.outside(*run)) - outside(problem._data, *run, UNCHARGED)
    return float(excess.sum(axis=0) @ np.where(rows.soft < np.inf, rows.soft, 0))


def _least_charge(problem: Problem, run: Trajectory) -> float:
    """Return the least amount that any one price charges, at the sizes of a run; 0 if none does."""
    terms, largest = problem._data.own_terms, term_sizes(problem._data, *run).max(axis=0)
    size = resting_sizes(problem.system, problem.rows, largest)
    prices = np.append(np.abs(terms.x_price).max(axis=0), np.abs(terms.u_price).max(axis=0))
    pairs = zip(problem.level_price.T, problem.system.devices, strict=True)
    on_levels = (np.outer(price, device.levels) for price, device in pairs)
    charges = np.abs(np.concatenate([prices * size, terms.mode_price, *on_levels], axis=None))
    return float(charges[charges > 0].min()) if charges.any() else 0.0


def judge(
    problem: Problem, policy: Policy, name: str, cost: float, run: Trajectory
) -> tuple[float | None, float | None, Status]:
    """Set a policy's claim against the cost that it ran up: return the bound, gap and status."""
    if policy.lower_bound is None:
        return None, None, Status.HEURISTIC
    bound, size, priced = float(policy.lower_bound), abs(cost), Feature.PRICES in problem.features
    bound = bound if priced else max(bound, 0.0)
    allowance = (policy.tolerance + _SAME) * size
    if not -_SAME * size <= cost - bound <= allowance:
        floor, noise = _noise(problem, run)
        unseen = RESTING * _least_charge(problem, run) if priced else 0.0
        if not bound <= cost + REFEREE * size + noise + unseen + _waived(problem, run):
            raise fault(
                f"The controller {name!r} claims the lower bound {bound!r}, but its own run costs "
                f"{cost!r}. The bound is wrong, or the problem is too ill-conditioned for float64."
            )
        if size <= floor:  # the cost is zero but for round-off
            if bound >= -(floor + unseen):
                return min(bound, cost), 0.0, Status.OPTIMAL
            return bound, math.inf, Status.LIMIT
        allowance += min(noise, 1e-9 * size)
    bound = min(bound, cost)
    status = Status.OPTIMAL if cost - bound <= allowance else Status.LIMIT
    return bound, (cost - bound) / size if size else 0.0, status
