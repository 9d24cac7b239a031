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
from hybridctl._problem.course import Course
from hybridctl._problem.problem import Problem
from hybridctl._problem.sizes import couplings, scales
from hybridctl._strategy.interfaces import Policy
from hybridctl._tolerances import FEASIBLE, REFEREE, RESTING

Trajectory: TypeAlias = tuple[Array, Array, IntArray]
_SAME = 1e-12  # a bound and a cost that differ by this share are the same number
_BLUR = 16 * float(np.finfo(float).eps)


def _term_sizes(course: Course, states: Array, inputs: Array) -> Array:
    """Bound the terms (K + 1, n + m) that each state and input was summed from."""
    links, m = couplings(course), inputs.shape[1]
    x = np.abs(states) + np.abs(course.reference("x_ref")).max(axis=0)
    u = np.abs(inputs) + np.abs(course.reference("u_ref")).max(axis=0, initial=0)
    x[1:] += (
        x[:-1] @ links.A.T
        + u @ links.B.T
        + links.c
        + np.abs(course.profile("forecast")) @ links.E.T
    )
    return np.hstack([x, np.vstack([u, np.zeros(m)])])


def broken_rows(problem: Problem, run: Trajectory, to_the_end: bool) -> BoolArray:
    """Mark the hard rows (K + 1, r) that a run breaks; terminal ones if it went `to_the_end`."""
    states, inputs, modes = run
    matrices = problem._course.still.matrices
    if not matrices.pieces:
        return np.zeros((0, 0), bool)
    course = problem._course.over(len(modes))
    rows = course.rows
    below, above = rows.outside(*run)
    outside = (below + above) * ((rows.soft == np.inf) & (to_the_end | ~matrices.ending()))
    if not outside.any():
        return np.zeros(outside.shape, bool)
    terms = rows.sizes(np.maximum.accumulate(_term_sizes(course, states, inputs)))
    resting = rows.sizes(
        np.maximum(*(scales(problem, x) for x in (states[0], np.abs(states).max(axis=0))))
    )
    limits = np.abs(np.where(below > 0, rows.low, rows.high))
    return np.asarray(outside > REFEREE * (terms + limits) + RESTING * resting)


def _noise(problem: Problem, run: Trajectory) -> tuple[float, float]:
    """Return what round-off in a run would cost on its own, and the most that it can add."""
    (states, inputs, modes), course, factors = run, problem._course, problem.factors
    sizes, n = _term_sizes(course, states, inputs), states.shape[1]
    de, dv = _BLUR * sizes[:, :n], _BLUR * sizes[:-1, n:]
    e, v = tracking_errors(course, states, inputs)
    stage, final = np.abs(factors.stage), np.abs(factors.Gf)
    alone = squares(stage, final, de, dv, modes)
    crossed = np.vdot(
        np.abs(residuals(factors.stage, e, v, modes)), residuals(stage, de, dv, modes)
    )
    crossed += np.abs(factors.Gf @ e[-1]) @ (final @ de[-1])
    if Feature.PRICES in problem.features:
        terms = price_terms(course, sizes[:, :n], sizes[:-1, n:], modes)
        alone += _BLUR * sum(float(np.abs(term).sum()) for term in terms)
    if Feature.SOFT_LIMITS in problem.features:
        rows = problem.rows
        touched = (sum(rows.outside(*run)) > 0) * rows.sizes(sizes + scales(problem, states[0]))
        alone += FEASIBLE * float(touched.sum(axis=0) @ np.where(rows.soft < np.inf, rows.soft, 0))
    return alone, alone + float(crossed)


def _stakes(problem: Problem, x0: Array) -> float:
    """Return the size of all the prices that any run could meet: a bound is summed from them."""
    terms, size = problem.terms, scales(problem, x0)
    prices = np.append(np.abs(terms.x_price).sum(axis=0), np.abs(terms.u_price).sum(axis=0))
    return float(prices @ size + np.abs(terms.mode_price).max(axis=1).sum())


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
        summed = _SAME * _stakes(problem, run[0][0]) if priced else 0.0
        if not bound <= cost + REFEREE * size + noise + summed:
            raise fault(
                f"The controller {name!r} claims the lower bound {bound!r}, but its own run costs "
                f"{cost!r}. The bound is wrong, or the problem is too ill-conditioned for float64."
            )
        if size <= floor:  # the cost is zero but for round-off
            if bound >= -(floor + summed):
                return min(bound, cost), 0.0, Status.OPTIMAL
            return bound, math.inf, Status.LIMIT
        allowance += min(noise, 1e-9 * size)
    bound = min(bound, cost)
    status = Status.OPTIMAL if cost - bound <= allowance else Status.LIMIT
    return bound, (cost - bound) / size if size else 0.0, status
