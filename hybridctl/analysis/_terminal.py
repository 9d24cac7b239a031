"""A terminal cost and set that make a receding horizon feasible and convergent."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hybridctl._arrays import Array
from hybridctl._errors import UnsupportedProblemError
from hybridctl._loop.view import view_of
from hybridctl._model.features import Feature
from hybridctl._model.limits import Constraint
from hybridctl._problem.problem import Problem
from hybridctl.analysis._conic import EPS, definite, round_off
from hybridctl.analysis._detectable import check_detectable
from hybridctl.analysis._invariant import invariant_set
from hybridctl.analysis._lqr import lqr_gain, state_units
from hybridctl.analysis._stage import (
    STATIONARY,
    TRACKING,
    Stage,
    check_features,
    problem_of,
    read_stage,
)

_SHOWN = 4  # modes whose reasons an error gives


class _UnfitError(Exception):
    """A mode cannot be the terminal one. The message says why."""


class _Law(NamedTuple):
    """The feedback ``[e; v; 1] = gain e + rest`` in a mode, and its cost ½ e'Pe.

    `units` (n,) are powers of two, by which the states are of like sizes.
    """

    mode: int
    gain: Array
    rest: Array
    P: Array
    units: Array


def with_terminal(problem: Problem | Any) -> Problem:
    """Return the problem with a `Qf` and a `terminal` set that make "mpc" safe.

    Undisturbed, and with each plan solved to optimality, "mpc" then stays feasible once it is,
    its plan's cost falls by at least each step's cost, and the state converges to the reference.
    `Qf` is the cost of the LQR in one mode that holds the reference. `terminal` is the largest
    set that this law never leaves, within that mode's guards and all limits, the soft and the
    terminal ones too.

    Parameters
    ----------
    problem : Problem or Model
        For a Model the result is a plain Problem, whose start is ``model.case().x0``. What
        its costs leave free gets the reference at which the plant rests.

    Raises
    ------
    UnsupportedProblemError
        With the reason, if no mode holds the reference strictly inside its guards and limits, or
        if switching rules or costs, prices, moving profiles or an undetectable Q void the proof.
    """
    problem = problem_of(problem)
    check_features("with_terminal", problem, STATIONARY | {Feature.PER_STEP_BOUNDS})
    reason = "With a price, rest at the reference need not be the cheapest run. See best_cycle."
    check_features("with_terminal", problem, problem.features - {Feature.PRICES}, reason)
    reason = "The proof adds a step in one mode to each plan, which they may forbid or charge."
    check_features("with_terminal", problem, TRACKING | {Feature.PER_STEP_BOUNDS}, reason)
    stage, laws, reasons = read_stage("with_terminal", problem, terminal=True), [], []
    is_model = view_of(problem) is not None
    if is_model and (reference := _implied_reference(problem, stage)) is not None:
        x_ref, u_ref = np.split(reference, [problem.system.n_states])
        problem = problem.replace(x_ref=x_ref, u_ref=u_ref if len(u_ref) else None)
        stage = read_stage("with_terminal", problem, terminal=True)
    for mode in range(problem.system.n_modes):
        try:
            laws.append(_law(stage, mode))
        except _UnfitError as unfit:
            reasons.append(f"In mode {problem.system.mode_names[mode]!r}, {unfit}.")
    if not laws:
        more = [f"({len(reasons) - _SHOWN} more modes fail too.)"] * (len(reasons) > _SHOWN)
        more += ["A Model must be able to rest where every square is zero."] * is_model
        raise UnsupportedProblemError(
            " ".join(["No mode can hold the reference.", *reasons[:_SHOWN], *more])
        )
    check_detectable(stage)
    law = min(laws, key=lambda law: np.linalg.slogdet(law.P)[1])
    return problem.replace(Qf=law.P, terminal=_terminal_set(stage, law))


def _implied_reference(problem: Problem, stage: Stage) -> Array | None:
    """Return a ``[x_ref; u_ref]`` that gives the same costs, and that a mode holds within limits.

    A Model states no reference for what its costs leave free. None means that there is no other.
    """
    _, n, d = stage.step.shape
    final = np.pad(problem.factors.Gf, ((0, 0), (0, d - n)))
    weights = np.unique(np.vstack([*stage.root, final]), axis=0)
    for mode, (step, limits) in enumerate(zip(stage.step, stage.limits, strict=True)):
        M, z = np.vstack([step - np.eye(n, d), weights]), stage.equilibrium(mode)
        if not (given := stage.holds(mode, z)):
            M /= np.abs(M[:, :-1]).max(axis=1, keepdims=True).clip(1e-150)
            for _ in range(2):
                z[:-1] -= np.linalg.lstsq(M[:, :-1], M @ z)[0]
            z[:-1] *= np.abs(z[:-1]) > 1e-14 * np.abs(z[:-1]).max()
        solved = given or (np.abs(M @ z) <= 1e-13 * np.abs(M) @ np.abs(z)).all()
        if solved and (limits @ z <= stage.limit_noise(mode, z)).all():
            return None if given else stage.reference + z[:-1]
    return None


def _law(stage: Stage, mode: int) -> _Law:
    """Return a mode's LQR. Inputs that rest on a limit stay there."""
    step, root, limits = stage.step[mode], stage.root[mode], stage.limits[mode]
    n, rest = len(step), stage.equilibrium(mode)
    if not stage.holds(mode, rest):
        raise _UnfitError(_why_not_held(stage, mode))
    values, noise = limits @ rest, stage.limit_noise(mode, rest)
    for j in np.flatnonzero(values > noise):
        raise _UnfitError(f"it breaks {stage.names[j]}")
    tight = values >= -noise
    for j in np.flatnonzero(tight & limits[:, :n].any(axis=1)):
        raise _UnfitError(f"it is on the edge of {stage.names[j]}, and must be strictly inside")
    pinned = limits[tight, n:-1].any(axis=0) & ~stage.held[mode]
    free, gain = n + np.flatnonzero(~(pinned | stage.held[mode])), np.eye(len(rest), n)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        gain[free] = lqr_gain(step[:, :n], step[:, free], root[:, :n], root[:, free])
        if found := _proven_cost(step, root, gain):
            return _Law(mode, gain, rest, *found)
    without = " without the inputs that rest on a limit" if pinned.any() else ""
    raise _UnfitError(
        f"no LQR is proven stable{without}: the mode is not stabilisable, Q is undetectable, or "
        "Q and R are both singular"
    )


def _why_not_held(stage: Stage, mode: int) -> str:
    step, n = stage.step[mode], len(stage.step[0])
    v = np.linalg.lstsq(step[:, n:-1], -step[:, -1])[0]
    if not stage.holds(mode, np.concatenate([np.zeros(n), v, [1]])):
        return "x_ref is no equilibrium"
    u = stage.reference[n:] + v
    return f"x_ref is an equilibrium only with another input: give u_ref={u.tolist()}"


def _proven_cost(step: Array, root: Array, gain: Array) -> tuple[Array, Array] | None:
    """Return P ≻ 0 with ``P - A'PA - C'C ≻ 0`` in the closed loop, and the states' units.

    It is the loop's cost, with as little added as makes those inequalities pass round-off.
    """
    A, C = step @ gain, root @ gain
    units = state_units(A, C)
    A, C = A * units / units[:, None], C * units
    A_terms = np.abs(step) @ np.abs(gain) * units / units[:, None]
    C_terms = np.abs(root) @ np.abs(gain) * units
    for extra in np.geomspace(1e-13, 1e-4, 10):
        P = scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C + extra * np.eye(len(A)))
        P = P / 2 + P.T / 2
        terms = np.abs(P) + A_terms.T @ np.abs(P) @ A_terms + C_terms.T @ C_terms
        falls = definite(P - A.T @ P @ A - C.T @ C, round_off(terms, 4 * len(gain)))
        if falls and definite(P, round_off(np.abs(P))):
            return P / units / units[:, None], units
    return None


def _terminal_set(stage: Stage, law: _Law) -> list[Constraint]:
    step, limits, units = stage.step[law.mode], stage.limits[law.mode], law.units
    rows, room = limits @ law.gain * units, -limits @ law.rest
    if not (moved := rows.any(axis=1)).any():
        return []
    similar = units / units[:, None]
    error = len(law.gain) * EPS * np.abs(step) @ np.abs(law.gain) * similar
    drift = (np.abs(step @ law.rest) + len(law.gain) * EPS * stage.terms.step[law.mode]) / units
    F = invariant_set(step @ law.gain * similar, rows[moved] / room[moved, None], error, drift)
    F = F / units
    return [Constraint(x=F, max=1 + F @ stage.reference[: len(units)])]
