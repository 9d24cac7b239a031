"""Find the limits that conflict, by asking a solver about the problem with some left out."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from hybridctl._arrays import BoolArray
from hybridctl._errors import HybridctlError
from hybridctl._problem.problem import Problem
from hybridctl._problem.relaxing import with_only

Oracle: TypeAlias = Callable[[Problem, float], bool | None]
_NAMED = 4  # limits at most


def explain_conflict(problem: Problem, has_schedule: Oracle, seconds: float) -> str | None:
    """Return sentences on the first step by which every schedule breaks the limits, and on which.

    The problem must be proven infeasible. ``has_schedule(problem, seconds)`` answers for one with
    fewer limits, or returns None if it cannot tell in that time. The answer is None if the
    `seconds` are too few to tell anything.
    """
    rows, N, deadline = problem.rows, problem.horizon, time.perf_counter() + seconds
    # The number of steps that decides each limit. The terminal ones come after all others.
    steps = np.arange(N + 1)[:, None] + ~rows.on_state + problem._structure.matrices.ending()
    limits = np.isfinite([rows.low, rows.high]) & (rows.soft == np.inf)

    def ask(kept: BoolArray) -> bool | None:
        if (left := deadline - time.perf_counter()) <= 0:
            return None
        try:
            return has_schedule(with_only(problem, kept), left / 2)
        except HybridctlError:
            return None

    lasting, broken = 0, N + 1 if (limits & (steps > N)).any() else N
    while broken - lasting > 1:
        middle = N if broken > N else (lasting + broken) // 2
        if (answer := ask(limits & (steps <= middle))) is None:
            break
        lasting, broken = (middle, broken) if answer else (lasting, middle)
    limits &= steps <= broken
    # What is still infeasible without a limit does not need it (Chinneck's deletion filter).
    for side, j in np.argwhere(limits.any(axis=1) & (rows.mode < 0)).tolist():
        fewer = limits.copy()
        fewer[side, :, j] = False
        limits = fewer if ask(fewer) is False else limits
    if lasting == N:
        when = "Some schedule keeps the other limits, but none of those ends in the terminal set."
    elif broken <= N:
        lasts = f", though one does for {lasting}" if lasting else ""
        when = f"No schedule keeps them for the first {broken} step(s){lasts}."
    else:
        return None
    return f"{when} {_named(problem, limits)}".strip()


def _named(problem: Problem, limits: BoolArray) -> str:
    rows, names = problem.rows, []
    for j, side in np.argwhere(limits.any(axis=1).T & (rows.mode < 0)[:, None]).tolist():
        k = np.flatnonzero(limits[side, :, j])[-1]
        word, value = ("upper", rows.high[k, j]) if side else ("lower", rows.low[k, j])
        names.append(f"the {word} limit of {rows.names[j]} ({value:.6g} at step {k})")
    if len(names) < 2:
        return f"What cannot be kept is {names[0]}." if names else ""
    more = f", and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return f"These conflict: {'; '.join(names[:_NAMED])}{more}."
