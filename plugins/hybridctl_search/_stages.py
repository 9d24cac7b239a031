"""Give the stages their turns, as `_effort` shares them out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_search import _effort
from hybridctl_search._discrete import turns
from hybridctl_search._discrete.plant import price
from hybridctl_search._state import Search, Stage


@dataclass
class _Seat:
    """A stage with its share of each round. It is made when its first turn comes."""

    make: Callable[[Search], Stage | None]
    share: float
    stage: Stage | None = None

    def run(self, search: Search, seconds: float) -> bool:
        self.stage = self.stage or self.make(search)
        return self.stage is not None and self.stage.run(seconds)


def _tree(search: Search) -> Stage | None:
    from hybridctl_search import _tree

    return _tree.stage(search)


def prepare(problem: hc.Problem) -> None:
    """Import what the stages need for such a problem, and compile or load their kernels."""
    if not problem.system.n_inputs:
        load(price, turns.take_turn)


def work(search: Search) -> None:
    """Run the stages until the search is done, or none has more to give."""
    seats = []
    if search.discrete and (first := turns.stage(search)) is not None:
        more = first.run(_effort.first_look(search, first.step_seconds))
        if search.proven:
            return
        if more and (share := _effort.tangent_share(search)):
            seats.append(_Seat(turns.stage, share, first))
    elif search.earlier is not None:
        search.offer(np.array(search.guess()))
    tree = _Seat(_tree, 1.0)
    _take_rounds(search, [tree, *seats])
    if search.modes is None and not search.proven:  # a limit came first, and the tree makes do
        tree.run(search, 1e-9)


def _take_rounds(search: Search, seats: list[_Seat]) -> None:
    seconds = _effort.FIRST_ROUND
    while seats:
        for seat in list(seats):
            if search.done():
                return
            if not seat.run(search, seat.share * seconds if len(seats) > 1 else math.inf):
                seats.remove(seat)
        seconds = min(2 * seconds, _effort.LONGEST_ROUND)
