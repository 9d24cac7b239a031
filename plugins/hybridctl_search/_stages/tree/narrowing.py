"""The narrower tree that the reachable boxes give.

A node with an empty box is closed before any QP, and drops out of the tables. The other boxes
become rows, through which a prefix's QP sees the limits and the terminal set that lie ahead.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Automaton, Rows, scales
from hybridctl_plan import Pricer
from hybridctl_plan.reach import mode_rows, reachable

_SWEEPS = 6  # forwards and backwards in turn
_MAX_WORK = 3e7  # entries of rows, over all the edges and steps
_GAIN = 0.01  # a side becomes a row if what lies ahead moves it by this share of the state's size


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
    problem, system, whole = pricer.problem, pricer.problem.system, pricer.form.automaton
    (q, n, m), N, rows = (
        (system.n_modes, system.n_states, system.n_inputs),
        problem.horizon,
        problem.rows,
    )
    guarded = bool((rows.mode >= 0).any())
    work = N * (n + 2 * pricer.model.rows.shape[1]) * (2 * n + m)  # for each edge
    if max(whole.successor.size, guarded * q * q) * work > _MAX_WORK:
        return pricer
    automaton, last = _with_last_mode(whole) if guarded else (whole, None)
    if automaton.successor.size * work > _MAX_WORK:
        return pricer
    size = scales(problem, pricer.x0)
    boxes, _, reached = reachable(mode_rows(problem, size), pricer.x0, _SWEEPS, automaton)
    live = _connected(automaton.successor, boxes[:, :, 0, 0] < np.inf)
    if not live[-1].any():
        return None
    more = rows if rows.moving else _as_rows(rows, boxes, reached, last, size[:n])
    if more is rows and (live == automaton.live).all():
        return pricer
    return pricer.within(replace(automaton, live=live, viable=live, forced=None), more)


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
