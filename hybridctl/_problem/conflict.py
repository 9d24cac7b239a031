"""Find the limits that conflict, by asking a solver about the problem with some left out."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from hybridctl._arrays import BoolArray
from hybridctl._errors import HybridctlError
from hybridctl._problem.problem import Problem
from hybridctl._problem.relaxing import with_only

Oracle: TypeAlias = Callable[[Problem, float], bool | None]
_IN_A_LOOP = 1.0  # seconds at most
_NAMED = 8  # limits at most
_GUARD = re.compile(r"(row \d+ of )?guards\[")
_OF_A_PROBLEM = ("the bounds on", "row ", "constraints[", "terminal[")  # how their names start


def explain_conflict(
    problem: Problem, has_schedule: Oracle, seconds: float, known: str | None = None
) -> str | None:
    """Return sentences on the first step by which every schedule breaks the limits, and on which.

    The problem must be proven infeasible. ``has_schedule(problem, seconds)`` answers for one with
    fewer limits, or returns None if it cannot tell in that time. The answer is None if the
    `seconds` are too few to tell anything. What is `known` already, from `explain_infeasible`,
    comes first, and is enough unless the limits have names of the user's own.
    """
    if known and (problem._view is None or problem._rules.graphs.replanning):
        return known
    seconds = min(seconds, _IN_A_LOOP) if problem._rules.graphs.replanning else seconds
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
    # Many are tried at once, and split in two where that fails.
    trials = [_limits(problem, limits)]
    while trials:
        group = trials.pop()
        fewer = limits & ~np.any([np.zeros_like(limits[:, 0]), *group], axis=0)[:, None]
        if ask(fewer) is False:
            limits = fewer
        elif len(group) > 1:
            trials += [group[: len(group) // 2], group[len(group) // 2 :]]
    if lasting == N:
        when = "Some schedule keeps the other limits, but none of those ends in the terminal set."
    elif broken <= N:
        lasts = f", though one does for {lasting}" if lasting else ""
        when = f"No schedule keeps them for the first {broken} step(s){lasts}."
    else:
        return known
    return f"{known or when} {_named(problem, limits)}".strip()


def _limits(problem: Problem, kept: BoolArray) -> list[BoolArray]:
    """Mark the sides and rows (2, r) of each limit that is `kept` (2, N + 1, r) at some step.

    Rows with one name are one limit, as are those that a Model made of one. A Problem's own guards
    are left out: they say what the plant is.
    """
    names, used = np.array(problem.rows.names, object), kept.any(axis=1)
    used &= (problem.rows.mode < 0) | np.array([not _GUARD.match(x) for x in names], bool)
    limits = []
    for name in dict.fromkeys(names[used.any(axis=0)]):
        own = used & (names == name)
        whole = own.any(axis=0).sum() > 1
        limits += [own] if whole else [own & (np.arange(2) == side)[:, None] for side in (0, 1)]
    return [members for members in limits if members.any()]


def _named(problem: Problem, kept: BoolArray) -> str:
    rows, names = problem.rows, []
    for members in _limits(problem, kept):
        side, j = np.argwhere(members)[0]
        k = np.flatnonzero((kept & members[:, None]).any(axis=(0, 2)))[-1]
        word, value = ("upper", rows.high[k, j]) if side else ("lower", rows.low[k, j])
        if rows.names[j].startswith(_OF_A_PROBLEM):
            names.append(f"the {word} limit of {rows.names[j]} ({value:.6g} at step {k})")
        else:
            names.append(f"{rows.names[j]} (up to step {k})")
    if len(names) < 2:
        return f"What cannot be kept is {names[0]}." if names else ""
    more = f", and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return f"These conflict: {'; '.join(names[:_NAMED])}{more}."
