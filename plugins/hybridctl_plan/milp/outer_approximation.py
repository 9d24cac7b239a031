"""HiGHS as the solver of the rounds, with cuts in place of the squares."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl_plan.milp.formulation import Hull
from hybridctl_plan.milp.solve import Request
from hybridctl_plan.programs.builder import Answer, Program
from hybridctl_plan.programs.highs import Highs, Listener

_CUT_ROUNDS = 40
_SETTLED = 0.1  # the share of the gap by which the relaxation's cuts may fall short of the squares


class _Relay(Listener):
    def __init__(self, request: Request) -> None:
        self._request = request

    def improved(self, z: hc.Array) -> None:
        self._request.schedule(z)

    def should_stop(self, bound: float) -> bool:
        return self._request.stop(bound)


class OuterApproximation:
    """Runs HiGHS with the user's `options`. It keeps the cuts of one round for the next."""

    hull = Hull.PERSPECTIVE

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options
        self._numbers, self._slopes = np.zeros(0, np.int64), np.zeros(0)

    def __call__(self, program: Program, request: Request) -> Answer:
        """Solve a program. Most wrong verdicts arise in presolve, so they are confirmed without."""
        answer = self._solve(program, request, self._options)
        if answer.status in ("infeasible", "unbounded"):
            request = request._replace(seconds=request.seconds - answer.seconds)
            second = self._solve(program, request, {**self._options, "presolve": "off"})
            return second._replace(seconds=answer.seconds + second.seconds)
        return answer

    def _solve(self, program: Program, request: Request, options: Mapping[str, Any]) -> Answer:
        started, highs, listener = time.perf_counter(), Highs(program, options), _Relay(request)
        deadline, gap, bound = started + request.seconds, request.gap, -math.inf
        if len(program.squares.f):
            root = self._cut_relaxation(highs, request, deadline)
            if root.status != "optimal" or root.bound is None:
                return Answer(root.status, None, root.bound, time.perf_counter() - started)
            gap, bound = gap / 2, root.bound
            listener.should_stop(bound)
        answer = highs.solve(gap, deadline - time.perf_counter(), listener, request.start)
        if answer.z is not None and len(program.squares.f):
            slopes, short = highs.shortfalls()
            self._keep(program, np.flatnonzero(short > 1e-6), slopes[short > 1e-6])
        best = None if answer.bound is None else max(answer.bound, bound)
        return answer._replace(bound=best, seconds=time.perf_counter() - started)

    def _keep(self, program: Program, squares: hc.IntArray, slopes: hc.Array) -> None:
        self._numbers = np.append(self._numbers, program.squares.numbers[squares])
        self._slopes = np.append(self._slopes, slopes * program.unit**0.5)

    def _cut_relaxation(self, highs: Highs, request: Request, deadline: float) -> Answer:
        """Cut at the relaxation's solutions until they settle (Kelley), and then at the runs."""
        program, listener = highs.program, _Relay(request)
        (F, f, _, _, numbers), unit = program.squares, program.unit**0.5
        every, reach = np.arange(len(f)), abs(F).sum(axis=1) + np.abs(f)
        places = np.searchsorted(numbers, self._numbers).clip(max=len(f) - 1)
        known = numbers[places] == self._numbers
        highs.cut(places[known], self._slopes[known] / unit)
        first = len(highs.cuts[0])
        for _ in range(_CUT_ROUNDS):
            answer = highs.relax(deadline - time.perf_counter(), listener)
            if answer.status == "unbounded":
                highs.cut(np.tile(every, 2), np.append(-reach, reach))
                reach = 10 * reach
                continue
            if answer.status != "optimal" or answer.bound is None:
                return answer
            slopes, short = highs.shortfalls()
            wanted = _SETTLED * max(request.gap, 1e-7) * max(abs(answer.bound), 1)
            if short.clip(0).sum() <= wanted or _ == _CUT_ROUNDS - 1:
                break
            worth = short > max(wanted / len(f), 1e-7)
            highs.cut(every[worth], slopes[worth])
        if answer.status == "optimal" and program.integer.any():
            self._keep(program, highs.cuts[0][first:], highs.cuts[1][first:])
            for residuals in request.residuals:
                highs.cut(every[~np.isnan(residuals)], residuals[~np.isnan(residuals)])
        return answer
