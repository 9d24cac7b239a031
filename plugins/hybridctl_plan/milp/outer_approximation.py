"""HiGHS as the solver of the rounds, with cuts in place of the squares.

The relaxation is cut at its solutions until they settle (Kelley), and then rounded by a dive. If
that schedule is not within the gap of the relaxation, HiGHS's branch and cut starts from it.

A linear program is first searched on its relaxation's optimal face. That is small, and most often
empty at a glance. Where it is not, its schedule is optimal, and branch and cut is slow to find it.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl_plan.milp.formulation import Hull
from hybridctl_plan.milp.solve import Request
from hybridctl_plan.programs.builder import Answer, Program
from hybridctl_plan.programs.highs import Highs, Listener

_CUT_ROUNDS = 30
_SETTLED = 0.1  # the share of the gap by which the cuts may fall short of the squares
_DIVE_SHARE = 0.2  # of the fractional integers, are fixed at each step of a dive
_DIVE_STEPS = 40
_FACE_SHARE = 0.2  # of the time left
_FACE_NODES = 300


class _Restricted(Listener):
    """Passes on a known `bound`, as that of a part of the program holds for no more than that."""

    def __init__(self, listener: Listener, bound: float) -> None:
        self._listener, self._bound = listener, bound

    def improved(self, z: hc.Array) -> None:
        self._listener.improved(z)

    def should_stop(self, bound: float) -> bool:
        return self._listener.should_stop(self._bound)


class OuterApproximation:
    """Runs HiGHS with some `options` of its own. It keeps the cuts of one round for the next.

    With `face`, its first round begins on the optimal face.
    """

    hull = Hull.PERSPECTIVE

    def __init__(self, options: Mapping[str, Any], face: bool = False) -> None:
        self._options, self._face = options, face
        self._numbers, self._slopes = np.zeros(0, np.int64), np.zeros(0)

    def __call__(self, program: Program, request: Request) -> Answer:
        """Solve a program. Most wrong verdicts arise in presolve, so they are confirmed without."""
        started = time.perf_counter()
        self._request, self._deadline = request, started + request.seconds
        answer = self._solve(Highs(program, self._options, request.listener))
        if answer.status in ("infeasible", "unbounded"):
            plain = {**self._options, "presolve": "off"}
            answer = self._solve(Highs(program, plain, request.listener))
        return answer._replace(seconds=time.perf_counter() - started)

    def _left(self) -> float:
        return self._deadline - time.perf_counter()

    def _solve(self, highs: Highs) -> Answer:
        request, program = self._request, highs.program
        (_, f, _, _, numbers), unit = program.squares, program.unit**0.5
        if not len(f):
            found = self._on_face(highs) if self._face and program.integer.any() else None
            return found or highs.solve(request.gap, self._left(), request.start)
        places = np.searchsorted(numbers, self._numbers).clip(max=len(f) - 1)
        known = numbers[places] == self._numbers
        highs.cut(places[known], self._slopes[known] / unit)
        for residuals in request.residuals:
            highs.cut(np.flatnonzero(~np.isnan(residuals)), residuals[~np.isnan(residuals)])
        answer = self._branched(highs)
        self._numbers, self._slopes = numbers[highs.cuts[0]], highs.cuts[1] * unit
        return answer

    def _on_face(self, highs: Highs) -> Answer | None:
        """Return a solution within the gap of the relaxation, if a short search finds one."""
        request, root, self._face = self._request, highs.relax(self._left()), False
        if root.status != "optimal" or root.bound is None:
            return None
        room, listener = request.gap * abs(root.bound), _Restricted(request.listener, root.bound)
        options = {**self._options, "mip_max_nodes": _FACE_NODES}
        face = Highs(highs.optimal_face(max(room / 2, 1e-6)), options, listener)
        if (z := face.solve(request.gap / 2, _FACE_SHARE * self._left()).z) is None:
            return None
        close = face.program.cost @ z + face.program.offset <= root.bound + room
        return root._replace(z=z) if close else None

    def _branched(self, highs: Highs) -> Answer:
        request, root = self._request, self._relaxed(highs, _CUT_ROUNDS)
        if root.status != "optimal" or root.bound is None:
            return root._replace(z=None)
        if not highs.program.integer.any():
            return root
        if request.listener.should_stop(root.bound):
            return root._replace(status="time limit", z=None)
        start = request.start
        if start is None and (dived := self._dive(highs, root)) and dived.z is not None:
            request.listener.improved(start := dived.z)
            value = highs.objective()
            if value - root.bound <= request.gap * abs(value):
                return dived._replace(bound=root.bound)
        highs.release()
        answer = highs.solve(request.gap / 2, self._left(), start)
        if answer.z is not None:
            self._cut(highs, 0.0)
        return answer._replace(
            bound=None if answer.bound is None else max(answer.bound, root.bound)
        )

    def _cut(self, highs: Highs, allowed: float) -> bool:
        """Cut at the last solution, unless the cuts fall short by less; return whether it did."""
        slopes, short = highs.shortfalls()
        if short.clip(0).sum() <= allowed:
            return False
        worth = np.flatnonzero(short > max(allowed / len(short), 1e-7))
        highs.cut(worth, slopes[worth])
        return len(worth) > 0

    def _relaxed(self, highs: Highs, rounds: int) -> Answer:
        """Solve the relaxation, with up to that many rounds of cuts."""
        F, f, *_ = highs.program.squares
        answer, reach = highs.relax(self._left()), None
        for _ in range(rounds):
            if answer.status == "unbounded":
                reach = abs(F).sum(axis=1) + np.abs(f) if reach is None else 10 * reach
                highs.cut(np.tile(np.arange(len(f)), 2), np.append(-reach, reach))
            elif answer.status != "optimal" or answer.bound is None:
                break
            elif self._request.listener.should_stop(-np.inf):
                return answer._replace(status="time limit", bound=None)
            elif not self._cut(
                highs, _SETTLED * max(self._request.gap, 1e-7) * max(abs(answer.bound), 1)
            ):
                break
            answer = highs.relax(self._left())
        return answer

    def _dive(self, highs: Highs, answer: Answer) -> Answer | None:
        """Fix the integers that are nearest to 1, a few at a time, until none is fractional."""
        whole = np.flatnonzero(highs.program.integer)
        for _ in range(_DIVE_STEPS):
            if answer.status != "optimal" or answer.z is None:
                break
            z: hc.Array = answer.z[whole]
            if not len(open_ := np.flatnonzero(np.abs(z - z.round()) > 1e-6)):
                highs.fix(whole, z.round())
                answer = self._relaxed(highs, _CUT_ROUNDS)
                return answer if answer.status == "optimal" else None
            chosen = open_[np.argsort(-z[open_])[: int(_DIVE_SHARE * len(open_)) + 1]]
            chosen = chosen[: max(np.count_nonzero(z[chosen] > 0.5), 1)]
            highs.fix(whole[chosen], np.ones(len(chosen)))
            if (answer := self._relaxed(highs, 1)).status == "infeasible":
                highs.fix(whole[chosen], np.zeros(len(chosen)), len(chosen) > 1)
                answer = self._relaxed(highs, 1)
        return None
