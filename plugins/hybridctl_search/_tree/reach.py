"""Boxes around the states that a schedule can pass through, and the narrower tree that they give.

Each step is a set of rows on ``[x(k); u(k); x(k+1)]``: the dynamics and the hard limits. An edge of
the automaton contracts a box against them, one entry at a time. Going forwards, a cell's box is
cut to the hull of what its edges reach. Going backwards, it is cut to the hull of the states from
which an edge reaches a later box. No run that keeps the limits is ever cut off.

So a cell with an empty box is closed before any QP, and drops out of the tables. The other boxes
become rows, through which a prefix's QP sees the limits and the terminal set that lie ahead.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Automaton, Rows, scales, tolerances
from hybridctl_plan import Pricer
from hybridctl_plan.jit import Cube, IndexTable, Matrix, Stack, kernel
from hybridctl_plan.model import by_step

_WIDER = 100 * tolerances.FEASIBLE  # the share of its terms by which each derived limit gives way
_SWEEPS = 3  # forwards and backwards
_MAX_WORK = 3e7  # entries of rows, over all the edges and steps
_GAIN = 0.01  # a side becomes a row if what lies ahead moves it by this share of the state's size


@kernel
def _contract(C: Matrix, limits: Matrix, box: Matrix) -> bool:
    """Shrink a box (2, size) around its points with C y within limits; False if there are none."""
    for turn in range(2 * len(C)):
        j = turn % len(C)
        for side in range(2):
            sign = 1.0 if side else -1.0  # sign C y ≤ room, once the least terms are taken off
            room, size, unbounded = sign * limits[j, side], abs(limits[j, side]), 0
            if not room < math.inf:
                continue
            for a in range(C.shape[1]):
                weight = sign * C[j, a]
                if weight != 0.0:
                    term = weight * box[0 if weight > 0.0 else 1, a]
                    if abs(term) < math.inf:
                        room, size = room - term, size + abs(term)
                    else:
                        unbounded += 1
            room += _WIDER * size
            if unbounded == 0 and room < 0.0:
                return False
            for a in range(C.shape[1] if unbounded < 2 else 0):
                weight = sign * C[j, a]
                near = box[0 if weight > 0.0 else 1, a]
                if weight != 0.0 and (unbounded == 0 or not abs(near) < math.inf):
                    far = room / weight + (0.0 if unbounded else near)
                    if weight > 0.0 and far < box[1, a]:
                        box[1, a] = far
                    elif weight < 0.0 and far > box[0, a]:
                        box[0, a] = far
    return True


@kernel
def _sweep(
    C: Cube,
    limits: Stack,
    successor: IndexTable,
    boxes: Stack,
    hulls: Cube,
    box: Matrix,
    forwards: bool,
) -> None:
    """Cut the boxes (N + 1, V, 2, n) of each step in turn. An empty one runs from inf to -inf."""
    N, n, later = len(limits), boxes.shape[3], box.shape[1] - boxes.shape[3]
    for count in range(N):
        k = count if forwards else N - 1 - count
        for node in range(len(hulls)):
            for a in range(n):
                hulls[node, 0, a], hulls[node, 1, a] = math.inf, -math.inf
        for node in range(len(hulls)):
            for i in range(len(C) if boxes[k, node, 0, 0] < math.inf else 0):
                target = successor[node, i]
                if target < 0 or boxes[k + 1, target, 0, 0] == math.inf:
                    continue
                for side in range(2):
                    for a in range(n, later):
                        box[side, a] = math.inf if side else -math.inf
                    for a in range(n):
                        box[side, a] = boxes[k, node, side, a]
                        box[side, later + a] = boxes[k + 1, target, side, a]
                if _contract(C[i], limits[k, i], box):
                    hull, first = (hulls[target], later) if forwards else (hulls[node], 0)
                    for a in range(n):
                        hull[0, a] = min(hull[0, a], box[0, first + a])
                        hull[1, a] = max(hull[1, a], box[1, first + a])
        for node in range(len(hulls)):
            for side in range(2):
                for a in range(n):
                    boxes[k + 1 if forwards else k, node, side, a] = hulls[node, side, a]


def _steps(problem: hc.Problem, size: hc.Array) -> tuple[hc.Array, hc.Array]:
    """Return the rows (q, count, 2 n + m) of a step in each mode, and their limits by step."""
    system, rows = problem.system, problem.rows
    (q, n, _), N = system.B.shape, problem.horizon
    AB, offsets = np.concatenate([system.A, system.B], axis=2), system.c + problem.terms.drift
    room = _WIDER * rows.sizes(size)
    ends = np.stack([by_step(rows, rows.low) - room, by_step(rows, rows.high) + room], axis=2)
    modes = np.arange(q)[:, None]
    holds = (rows.soft == np.inf) & ((rows.mode < 0) | (rows.mode == modes))
    js = np.argsort(~holds, axis=1, kind="stable")[:, : holds.sum(axis=1).max()]
    real, after = holds[modes, js][..., None], rows.on_state[js, None]  # the others are padding
    dynamics = np.concatenate([-AB, np.broadcast_to(np.eye(n), (q, n, n))], axis=2)
    moves = np.broadcast_to(offsets[..., None] + _WIDER * size[:n, None] * [-1, 1], (N, q, n, 2))
    now = np.hstack([rows.H, rows.G])[js] * (real & ~after)
    direct = np.concatenate([now, rows.H[js] * (real & after)], axis=2)
    sides = ends[:, js] - rows.shift[modes % len(rows.shift), js, None]
    # Any multiple of the dynamics may be added to a row. The one that cancels most of it shows
    # where a row on x and u is one on the next state, which a box could not tell.
    units = np.where(size > 0, size, 1.0)
    scaled = np.nan_to_num(AB * units / units[:n, None], posinf=0, neginf=0)
    L = now * units @ np.linalg.pinv(scaled) / units[:n]
    shifted = sides + L.clip(0) @ moves + L.clip(None, 0) @ moves[..., ::-1]
    free = -np.inf, np.inf
    limits = moves, np.where(real, sides, free), np.where(L.any(axis=2)[..., None], shifted, free)
    C = np.concatenate([dynamics, direct, direct + L @ dynamics], axis=1)
    return np.ascontiguousarray(C), np.ascontiguousarray(np.concatenate(limits, axis=2))


def _with_last_mode(automaton: Automaton) -> tuple[Automaton, hc.IntArray]:
    """Return the automaton whose nodes also know the mode that led to them, and that mode."""
    successor, q = automaton.successor, automaton.successor.shape[1]
    codes = np.where(successor >= 0, successor * q + np.arange(q), -1)
    pairs = np.unique(codes[codes >= 0])
    nodes = np.append(pairs // q, automaton.start)
    following = np.where(codes >= 0, np.searchsorted(pairs, codes), -1)[nodes]
    live = np.ascontiguousarray(automaton.live[:, nodes])
    live[0, :-1] = live[1:, -1] = False
    return Automaton(following, automaton.cost[nodes], len(pairs), live, live), pairs % q


def _connected(successor: hc.IntArray, open_cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the open cells that a walk from step 0 reaches."""
    live = np.zeros(open_cells.shape, bool)
    live[0] = open_cells[0]
    for k in range(len(live) - 1):
        targets = successor[live[k]]
        live[k + 1, targets[targets >= 0]] = True
        live[k + 1] &= open_cells[k + 1]
    return live


def narrowed(pricer: Pricer) -> Pricer | None:
    """Return a pricer with only the cells that can be passed, and with their boxes as rows.

    It is the same one if that would take too long or gain nothing, and None if no run is left.
    """
    problem, whole = pricer.problem, pricer.form.automaton
    (q, n, m), N, rows = problem.system.B.shape, problem.horizon, problem.rows
    guarded = bool((rows.mode >= 0).any())
    work = N * (n + 2 * pricer.model.rows.shape[1]) * (2 * n + m)  # for each edge
    if max(whole.successor.size, guarded * q * q) * work > _MAX_WORK:
        return pricer
    automaton, last = _with_last_mode(whole) if guarded else (whole, None)
    if automaton.successor.size * work > _MAX_WORK:
        return pricer
    size, boxes = scales(problem, pricer.x0), np.empty((*automaton.live.shape, 2, n))
    boxes[:] = np.where(automaton.live[..., None, None], 1, -1) * [[-np.inf], [np.inf]]
    boxes[0, automaton.start] = pricer.x0
    try:
        with np.errstate(all="ignore"):
            steps = *_steps(problem, size), np.array(automaton.successor, order="C")
    except np.linalg.LinAlgError:  # the units' ratios overflow
        return pricer
    scratch, reached = (boxes[0].copy(), np.empty((2, 2 * n + m))), boxes
    for turn in range(2 * _SWEEPS):
        _sweep(*steps, boxes, *scratch, turn % 2 == 0)
        reached = reached if turn else boxes.copy()
    live = _connected(steps[2], boxes[:, :, 0, 0] < np.inf)
    if not live[-1].any():
        return None
    more = _as_rows(rows, boxes, reached, last, size[:n])
    if more is rows and (live == automaton.live).all():
        return pricer
    return pricer.within(Automaton(steps[2], automaton.cost, automaton.start, live, live), more)


def _as_rows(
    rows: Rows, boxes: hc.Array, reached: hc.Array, last: hc.IntArray | None, size: hc.Array
) -> Rows:
    """Return the rows with the sides of the boxes that lie well inside what could be `reached`.

    A row holds in one mode where the nodes know their `last` one, and else in all.
    """
    n, signs = len(size), np.array([[-1.0], [1.0]])
    last = np.full(boxes.shape[1], -1) if last is None else last
    order = np.argsort(last, kind="stable")
    kinds, starts = np.unique(last[order], return_index=True)
    outer, before = (np.maximum.reduceat(signs * x[:, order], starts, 1) for x in (boxes, reached))
    with np.errstate(invalid="ignore"):
        gains = np.isfinite(outer) & (before - outer > _GAIN * size)
    gains[0] = False
    kind, entries = np.nonzero(gains.any(axis=(0, 2)))
    if not (count := len(kind)):
        return rows
    low, high = (signs * np.where(gains, outer, np.inf))[:, kind, :, entries].T
    return rows._replace(
        H=np.vstack([rows.H, np.eye(n)[entries]]),
        G=np.pad(rows.G, ((0, count), (0, 0))),
        shift=np.pad(rows.shift, ((0, 0), (0, count))),
        mode=np.append(rows.mode, kinds[kind]),
        soft=np.append(rows.soft, np.full(count, np.inf)),
        on_state=np.append(rows.on_state, np.ones(count, bool)),
        low=np.hstack([rows.low, low]),
        high=np.hstack([rows.high, high]),
    )
