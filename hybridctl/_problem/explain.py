"""Name a limit that no schedule can keep, by following intervals of the reachable states."""

from __future__ import annotations

import contextlib
import time

import numpy as np

from hybridctl._arrays import Array, BoolArray
from hybridctl._errors import TooLargeError
from hybridctl._form.rows import Rows
from hybridctl._model.system import MAX_ENTRIES
from hybridctl._problem.by_device import device_form
from hybridctl._problem.problem import Problem
from hybridctl._problem.sizes import scales
from hybridctl._tolerances import FEASIBLE

_SECONDS = 0.25


def explain_infeasible(problem: Problem, x0: Array) -> str | None:
    """Return a sentence that names a limit which cannot be kept from `x0` (n,), and its step.

    It is None where intervals do not show one quickly; the problem may still have no schedule.
    """
    system, rows, n = problem.system, problem.rows, len(x0)
    if not (rows.soft == np.inf).any():
        return None
    deadline, size = time.perf_counter() + _SECONDS, scales(problem, x0)
    A, B = device_form(problem, by_step=True)[:2]
    # Modes that are too many to list count as one, whose offsets and shifts are intervals.
    by_mode = system._numbering.listed and problem.horizon * system.n_modes <= MAX_ENTRIES
    offsets = system.c[None] if by_mode else np.sort(system._offsets, axis=0)[[0, -1], None]
    candidates = _open_modes(problem) if by_mode else np.ones((problem.horizon + 1, 1), bool)
    box = np.array([x0, x0])
    drift = problem._data.own_terms.drift
    with np.errstate(all="ignore"):
        for k, modes in enumerate(candidates):
            step = min(k, problem.horizon - 1)
            if not k or rows.moving:
                now = rows.at(k)
                limits = _Limits(
                    now, now.shift[None] if by_mode else now.shift_range()[:, None], size
                )
            box = np.hstack([box[:, :n], [rows.u_low[step], rows.u_high[step]]])
            sentence, modes = limits.check(k, box, modes)
            if sentence or k == problem.horizon or time.perf_counter() > deadline:
                return sentence
            box = limits.narrowed(k, box)
            ends = _image(A[k % len(A)], box[:, :n]) + _image(B[k % len(B)], box[:, n:])
            ends = ends + offsets + drift[k]
            margin = FEASIBLE * (size[:n] + np.abs(ends[:, modes]).max(axis=1))
            box = np.array(
                [ends[0, modes].min(axis=0) - margin[0], ends[1, modes].max(axis=0) + margin[1]]
            )
    return None


def _open_modes(problem: Problem) -> BoolArray:
    """Return the modes (N + 1, q) that no ruleset alone shuts out at each step."""
    modes = np.ones((problem.horizon + 1, problem.system.n_modes), bool)
    for track in problem.tracks:
        with contextlib.suppress(TooLargeError):
            automaton = track.automaton
            for own, targets in enumerate(automaton.successor.T):
                edges = automaton.live[:-1] & automaton.live[1:, targets] & (targets >= 0)
                modes[:-1, track.choice == own] &= edges.any(axis=1)[:, None]
    return modes


def _image(M: Array, box: Array) -> Array:
    """Return the least and the greatest (2, ...) of ``M y`` over a box (2, size)."""
    ends = np.where(M == 0, 0, [M * box[0], M * box[1]])
    return np.array([ends.min(axis=0).sum(axis=-1), ends.max(axis=0).sum(axis=-1)])


class _Limits:
    """The hard rows, each with its room for round-off. `shifts` is (1 or 2, 1 or q, r)."""

    def __init__(self, rows: Rows, shifts: Array, size: Array) -> None:
        self._rows, self._shifts, self._M = rows, shifts, np.hstack([rows.H, rows.G])
        hard, sizes = rows.soft == np.inf, rows.sizes(size)
        self._low = np.where(hard, rows.low - FEASIBLE * (sizes + np.abs(rows.low)), -np.inf)
        self._high = np.where(hard, rows.high + FEASIBLE * (sizes + np.abs(rows.high)), np.inf)
        alone = np.count_nonzero(self._M, axis=1) == 1
        self._boxes = np.flatnonzero(alone & (rows.mode < 0) & ~shifts.any(axis=(0, 1)))

    def check(self, k: int, box: Array, modes: BoolArray) -> tuple[str | None, BoolArray]:
        """Return why no mode can keep the rows of time k from a box, and the modes that can."""
        rows = self._rows
        least, most = _image(self._M, box)[:, None] + self._shifts
        holds = (rows.mode < 0) | (rows.mode == np.arange(len(modes))[:, None])
        under, over = holds & (most < self._low[k]), holds & (least > self._high[k])
        left: BoolArray = modes & ~(under | over).any(axis=1)
        if left.any():
            return None, left
        for j in np.flatnonzero(under[modes].all(axis=0)).tolist():
            reach = np.broadcast_to(most, holds.shape)[modes, j].max()
            return self._sentence(k, j, "lower", rows.low[k, j], f"above {reach:.6g}"), left
        for j in np.flatnonzero(over[modes].all(axis=0)).tolist():
            reach = np.broadcast_to(least, holds.shape)[modes, j].min()
            return self._sentence(k, j, "upper", rows.high[k, j], f"below {reach:.6g}"), left
        broken = np.flatnonzero((under | over)[modes].any(axis=0))
        names = list(dict.fromkeys(rows.names[j] for j in broken))
        listed = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        return f"At step {k}, every mode that the rules leave breaks one of: {listed}.", left

    def _sentence(self, k: int, j: int, side: str, limit: float, reach: str) -> str:
        return (
            f"The {side} limit {limit:.6g} of {self._rows.names[j]} cannot be kept at step {k}: no "
            f"schedule that keeps the limits until then gets {reach}."
        )

    def narrowed(self, k: int, box: Array) -> Array:
        """Return a box cut down by the rows of time k that bound one entry alone."""
        for j in self._boxes:
            entry = np.flatnonzero(self._M[j])[0]
            low, high = sorted(np.array([self._low[k, j], self._high[k, j]]) / self._M[j, entry])
            box[:, entry] = np.clip(box[:, entry], low, high)
        return box
