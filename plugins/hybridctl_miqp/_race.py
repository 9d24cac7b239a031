"""HiGHS on both cores: one run looks for schedules, the other for the proof, and they share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import hybridctl as hc
from hybridctl_plan.jit import clock
from hybridctl_plan.milp.background import PROVING, Background
from hybridctl_plan.milp.outer_approximation import OuterApproximation
from hybridctl_plan.milp.solve import MixedIntegerSolve
from hybridctl_plan.structure import is_quadratic

_HEAD_START = 0.08  # seconds with no second run, whose set-up in Python would hold the first up
_POLL = 0.003
_LATE = 0.1  # past the time limit, a run is no longer waited for: HiGHS can overrun in its set-up
_GRACE = 0.05  # for the other run to end too, at the time limit


def race(
    problem: hc.Problem,
    x0: hc.Array,
    options: Mapping[str, Any],
    first: list[hc.IntArray],
    gap: float,
    seconds: float,
) -> MixedIntegerSolve:
    """Return the solve that ends first, with the best schedule and bound of both.

    With `options` of the user's, or squares, there is one run only. It starts from the `first`
    schedules.
    """
    alone = bool(options) or is_quadratic(problem)
    deadline, runs = clock() + seconds, [Background(problem, x0, options)]
    try:
        runs[0].start(gap, seconds, first)
        if not (alone or runs[0].wait(_HEAD_START)):
            runs.append(Background(problem, x0, PROVING, face=True))
            runs[1].start(gap, deadline - clock())
        found = _until_one_ends(runs, math.inf if options else deadline + _LATE)
        if (ended := next((run for run in runs if run.wait(0)), None)) is None:
            solve = MixedIntegerSolve(problem, x0, OuterApproximation(options))
            solve.status, solve.seconds = "time limit", runs[0].seconds()
            found[0] = found[0] + first
        elif ended.solve is None:
            assert ended.error is not None
            raise ended.error
        else:
            solve = ended.solve
        for other, modes in zip(runs, found, strict=True):
            if other is not ended and (solve.best is None or not solve.proven(gap)):
                other.cancel()
                other.wait(_GRACE * (ended is not None))
                for each in (*other.take_schedules()[:1], *modes):
                    solve.offer(each)
                solve.adopt(other.bound)
        return solve
    finally:
        for run in runs:
            run.cancel()


def _until_one_ends(runs: list[Background], deadline: float) -> list[list[hc.IntArray]]:
    """Hand each run's schedules to the other, and return the last of each."""
    last: list[list[hc.IntArray]] = [[] for _ in runs]
    while not any(run.wait(_POLL if len(runs) > 1 else 0.02) for run in runs):
        if clock() > deadline:
            break
        for j, run in enumerate(runs if len(runs) > 1 else ()):
            if found := run.take_schedules():
                last[j] = found[:1]
                runs[1 - j].tell(found[0])
    return last
