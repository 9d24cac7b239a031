"""Give the stages their turns, as `_effort` shares them out."""

from __future__ import annotations

import importlib
import math
from dataclasses import dataclass

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_search import _advice, _effort, _grid
from hybridctl_search._discrete import turns
from hybridctl_search._discrete.plant import price
from hybridctl_search._state import Search, Stage

_TREE, _LAYERS = "hybridctl_search._tree", "hybridctl_search._layers"


@dataclass
class _Seat:
    """A package's stage, with its share of each round. It is imported when its turn comes."""

    package: str
    share: float
    delay: float = 0.0  # seconds of rounds that it sits out, unless no other stage is left
    stage: Stage | None = None

    def run(self, search: Search, seconds: float) -> bool:
        if self.stage is None:
            self.stage = search.budget.imported(self.package).stage(search)
        return self.stage is not None and self.stage.run(seconds)


def prepare(problem: hc.Problem) -> None:
    """Import what the stages need for such a problem, and compile or load their kernels."""
    importlib.import_module(f"{_TREE}.preparing").prepare(problem)
    if hc.Feature.PRICES in problem.features:
        importlib.import_module("hybridctl_plan.milp.outer_approximation")
    if not problem.system.n_inputs:
        load(price, turns.take_turn)
        _grid.prepare(problem)
        importlib.import_module(_LAYERS).prepare(problem)


def work(search: Search) -> None:
    """Run the stages until the search is done, or none has more to give."""
    first = turns.stage(search) if search.discrete else None
    if first is None and search.earlier is not None:
        _offer_last_plan(search)
    if first is not None and not first.run(_effort.first_look(search, first.step_seconds)):
        first = None
    if search.proven:
        return
    if not search.discrete and search.pricer.swamped and _advice.applies(search):
        _advice.stage(search).run(math.inf)
    tree = _Seat(_TREE, 1.0, _effort.tree_delay(search))
    seats = _seats(search, tree, first) if search.discrete else [tree]
    if _advice.applies(search):
        seats.append(_Seat(_advice.__name__, 1.0))
    if len(seats) > 1 or search.discrete:
        _take_rounds(search, seats)
    elif not search.done():
        tree.run(search, math.inf)
    # If a limit came first, the tree makes do. But a loop that is out of time has its last plan.
    late = search.earlier is not None and search.budget.seconds_left() <= 0
    if search.modes is None and not (search.proven or late):
        tree.run(search, 1e-9)


def _seats(search: Search, tree: _Seat, tangent: Stage | None) -> list[_Seat]:
    """Return the stages for a plant with no input, in the order of their turns."""
    hurried = tangent is not None and _effort.too_late_for_tree(search)
    seats = [] if hurried else [tree]
    if not hurried and _grid.applies(search.problem):
        seats.append(_Seat(_grid.__name__, _effort.GRID_SHARE, _effort.GRID_DELAY))
    if not hurried or _effort.linear(search):
        seats.append(_Seat(_LAYERS, *_effort.layers_turns(search)))
    if tangent is not None and (share := _effort.tangent_share(search) if seats else 1.0):
        seats.append(_Seat(turns.__name__, share, stage=tangent))
    return seats


def _offer_last_plan(search: Search) -> None:
    """Price the last window's plan, and hold as much time back for the policy, which does too."""
    started = search.budget.elapsed()
    search.offer(np.array(search.guess()))
    if not search.discrete:
        search.budget.time_limit -= search.budget.elapsed() - started


def _take_rounds(search: Search, seats: list[_Seat]) -> None:
    seconds, passed = _effort.FIRST_ROUND, 0.0
    while seats:
        passed = max(passed, min(seat.delay for seat in seats))
        for seat in [seat for seat in seats if seat.delay <= passed]:
            if search.done():
                return
            if not seat.run(search, seat.share * seconds if len(seats) > 1 else math.inf):
                seats.remove(seat)
        seconds, passed = min(2 * seconds, _effort.LONGEST_ROUND), passed + seconds
