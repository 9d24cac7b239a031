"""Boxes around the states and inputs of every run that keeps the hard limits.

For the built-in plugins only. Each step is a set of rows on ``[x(k); u(k); x(k+1)]``: the dynamics
and the hard limits. An edge of an automaton contracts a box against them, one entry at a time
(bound propagation). Going forwards, a node's box is cut to the hull of what its edges reach. Going
backwards, it is cut to the hull of the states from which an edge reaches a later box.

A box is its lows and then its highs. An empty one runs from inf to -inf.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Automaton, Rows, device_form, scales, tolerances
from hybridctl_plan.jit import Cube, IndexTable, Matrix, Stack, brief, kernel
from hybridctl_plan.rows import by_step

_WIDER = 100 * tolerances.FEASIBLE  # the share of its terms by which each derived limit gives way
_LEAST_TERM = 1e-281  # a term counts as this large, as one that underflows loses all its digits
EVERYTHING = np.array([[-np.inf], [np.inf]])  # times -1, it is the empty box


class StepRows(NamedTuple):
    """The rows ``low ≤ C [x(k); u(k); x(k+1)] ≤ high`` of a step, in each of s modes or cases."""

    C: Stack  # (1 or N, s, count, 2 n + m)
    limits: Stack  # (N, s, count, 2)


class Reach(NamedTuple):
    """The boxes of the `states` (N + 1, V, 2, n) at each node, and of x(k) and u(k) in each of the
    `cases` (N, s, 2, n + m). `forward` is like `states`, but knows nothing of later limits."""

    states: hc.Array
    cases: hc.Array
    forward: hc.Array


@kernel
def _contract(C: Matrix, limits: Matrix, box: Matrix) -> bool:
    """Shrink a box (2, size) around its points with C y within limits; False if there are none."""
    for turn in range(2 * len(C)):
        j = turn % len(C)
        for side in range(2):
            sign = 1.0 if side else -1.0  # sign C y ≤ room, once the least terms are taken off
            room, size, largest, place = sign * limits[j, side], abs(limits[j, side]), 0.0, -1
            if not room < math.inf:
                continue
            # The largest term is kept apart, so that a far side does not swamp the rest.
            for a in range(C.shape[1]):
                weight = sign * C[j, a]
                if weight != 0.0:
                    near = box[0 if weight > 0.0 else 1, a]
                    term, size = weight * near, size + _LEAST_TERM * (near != 0.0)
                    if abs(term) > abs(largest):
                        term, largest, place = largest, term, a
                    room, size = room - term, size + abs(term)
            if not size < math.inf:
                continue
            apart = room + _WIDER * size
            room = apart - largest + _WIDER * abs(largest)
            if room < 0.0:
                return False
            for a in range(C.shape[1]):
                weight = sign * C[j, a]
                if weight != 0.0:
                    near = box[0 if weight > 0.0 else 1, a]
                    far = apart / weight if a == place else room / weight + near
                    if weight > 0.0 and far < box[1, a]:
                        box[1, a] = far
                    elif weight < 0.0 and far > box[0, a]:
                        box[0, a] = far
    return True


@kernel
def _empty(boxes: Cube) -> None:
    for j in range(len(boxes)):
        for a in range(boxes.shape[2]):
            boxes[j, 0, a], boxes[j, 1, a] = math.inf, -math.inf


@kernel
def _enclose(box: Matrix, first: int, hull: Matrix) -> None:
    """Widen a hull around the entries of a box from `first` on."""
    for a in range(hull.shape[1]):
        hull[0, a] = min(hull[0, a], box[0, first + a])
        hull[1, a] = max(hull[1, a], box[1, first + a])


@kernel
def _replace(source: Cube, target: Cube) -> None:
    for j in range(len(source)):
        for a in range(source.shape[2]):
            target[j, 0, a], target[j, 1, a] = source[j, 0, a], source[j, 1, a]


@brief
def sweep(
    rows: StepRows,
    successor: IndexTable,
    states: Stack,
    cases: Stack,
    by_node: Cube,
    by_case: Cube,
    box: Matrix,
    forwards: bool,
) -> None:
    """Cut the boxes `states` and `cases` of a `Reach`, a step at a time. The rest is scratch."""
    N, n, w = len(cases), states.shape[3], cases.shape[3]
    for count in range(N):
        k = count if forwards else N - 1 - count
        _empty(by_node)
        _empty(by_case)
        for node in range(len(by_node)):
            for i in range(len(by_case) if states[k, node, 0, 0] < math.inf else 0):
                target = successor[node, i]
                if target < 0 or max(states[k + 1, target, 0, 0], cases[k, i, 0, 0]) == math.inf:
                    continue
                for a in range(w):
                    box[0, a], box[1, a] = cases[k, i, 0, a], cases[k, i, 1, a]
                crossed = False
                for a in range(n):
                    box[0, a] = max(box[0, a], states[k, node, 0, a])
                    box[1, a] = min(box[1, a], states[k, node, 1, a])
                    box[0, w + a] = states[k + 1, target, 0, a]
                    box[1, w + a] = states[k + 1, target, 1, a]
                    crossed = crossed or box[0, a] - box[1, a] > _WIDER * abs(box[0, a])
                if not crossed and _contract(rows.C[k % len(rows.C), i], rows.limits[k, i], box):
                    _enclose(box, w if forwards else 0, by_node[target if forwards else node])
                    _enclose(box, 0, by_case[i])
        _replace(by_node, states[k + 1 if forwards else k])
        _replace(by_case, cases[k])


@np.errstate(all="ignore")
def step_rows(
    rows: Rows,
    AB: hc.Array,
    offsets: hc.Array,
    shifts: hc.Array,
    holds: NDArray[np.bool_],
    size: hc.Array,
) -> StepRows:
    """Return the rows of a step in each of s cases.

    In a case, x(k+1) is ``AB [x; u]`` (1 or N, s, n, n + m) and an offset within `offsets`
    (1 or N, s, n, 2). The hard `rows` that `holds` (s, r) marks have a shift within `shifts`
    (1 or N, s, r, 2). `size` (n + m,) is that of the states and inputs.
    """
    (_, s, n, _), N, M = AB.shape, len(rows.u_low), by_step(rows, rows.coefficients())
    T, room = max(len(AB), len(M)), _WIDER * (np.abs(M) @ size)
    ends = np.stack([by_step(rows, rows.low) - room, by_step(rows, rows.high) + room], axis=2)
    cases, holds = np.arange(s)[:, None], holds & (rows.soft == np.inf)
    js = np.argsort(~holds, axis=1, kind="stable")[:, : holds.sum(axis=1).max()]
    real, after = holds[cases, js][..., None], rows.on_state[js, None]  # the others are padding
    dynamics = np.concatenate([-AB, np.broadcast_to(np.eye(n), (len(AB), s, n, n))], axis=3)
    moves = np.broadcast_to(offsets, (N, s, n, 2))
    now = M[:, js] * (real & ~after)
    direct = np.concatenate([now, M[:, js, :n] * (real & after)], axis=3)
    shifts = shifts[:, cases, js][..., ::-1]
    sides = ends[:, js] - shifts + _WIDER * np.abs(shifts) * [-1, 1]
    C = [np.broadcast_to(x, (T, *x.shape[1:])) for x in (dynamics, direct)]
    limits = [moves, np.where(real, sides, EVERYTHING[:, 0])]
    if (mixed := now[..., :n].any(axis=(0, 1, 3))).any():
        # Any multiple of the dynamics may be added to a row. The one that cancels most of it shows
        # where a row on x and u is one on the next state, which a box could not tell.
        units = np.where(size > 0, size, 1.0)
        scaled = np.nan_to_num(AB * units / units[:n, None], posinf=0, neginf=0).clip(-1e99, 1e99)
        L = np.nan_to_num(now[:, :, mixed] * units @ np.linalg.pinv(scaled) / units[:n], posinf=0)
        shifted = sides[:, :, mixed] + L.clip(0) @ moves + L.clip(None, 0) @ moves[..., ::-1]
        C.append(direct[:, :, mixed] + L @ dynamics)
        limits.append(np.where(L.any(axis=3)[..., None], shifted, EVERYTHING[:, 0]))
    return StepRows(*(np.ascontiguousarray(np.concatenate(x, axis=2)) for x in (C, limits)))


def mode_rows(problem: hc.Problem, size: hc.Array) -> StepRows:
    """Return the rows of a step in each mode, for states and inputs of that `size` (n + m,)."""
    system, rows, modes = problem.system, problem.rows, np.arange(problem.system.n_modes)
    A, B = device_form(problem, by_step=True)[:2]
    lead, offsets = (max(len(A), len(B)), len(modes)), system.c + problem.terms.drift
    AB = np.concatenate([np.broadcast_to(x, (*lead, *x.shape[2:])) for x in (A, B)], axis=3)
    shifts = rows.shifts(modes)[: problem.horizon]
    holds = (rows.mode < 0) | (rows.mode == modes[:, None])
    both = (np.stack([x, x], axis=-1) for x in (offsets, shifts))
    return step_rows(rows, AB, next(both), next(both), holds, size)


def reachable(
    rows: StepRows,
    x0: hc.Array,
    sweeps: int,
    automaton: Automaton | None = None,
    within: hc.Array | None = None,
) -> Reach:
    """Carry the boxes from `x0` (n,) in that many `sweeps`, forwards and backwards in turn.

    An `automaton` says which case may follow which. `within` (N + 1, s, 2, n + m) has boxes that
    are known to hold.
    """
    (N, s), n, w = rows.limits.shape[:2], len(x0), rows.C.shape[3] - len(x0)
    automaton = Automaton.free(s, N) if automaton is None else automaton
    states, cases = np.empty((*automaton.live.shape, 2, n)), np.empty((N, s, 2, w))
    states[:] = np.where(automaton.live[..., None, None], 1, -1) * EVERYTHING
    cases[:] = EVERYTHING if within is None else within[:-1]
    if within is not None:
        states[-1, automaton.live[-1]] = within[-1, 0, :, :n]
    states[0, automaton.start], forward = x0, states
    scratch = states[0].copy(), cases[0].copy(), np.empty((2, n + w))
    successor = np.array(automaton.successor, order="C")
    for turn in range(sweeps):
        sweep(rows, successor, states, cases, *scratch, turn % 2 == 0)
        forward = forward if turn else states.copy()
    return Reach(states, cases, forward)


def reachable_states(problem: hc.Problem, x0: hc.Array) -> hc.Array:
    """Return boxes (N + 1, 2, n) around the states of every run from `x0` (n,)."""
    return reachable(mode_rows(problem, scales(problem, x0)), x0, 1).states[:, 0]
