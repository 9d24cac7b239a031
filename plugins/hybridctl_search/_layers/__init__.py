"""Searches that go a step at a time, and merge what is nearly alike, for plants with no input.

One goes forwards over boxes of states (`refinement`). Where A differs by mode and the states have
prices, the other goes backwards over planes of the cost to go (`envelopes`).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_search._discrete.tangent import lay, measure_spread
from hybridctl_search._layers import envelopes, graph, planes, sweep
from hybridctl_search._layers.refinement import Refinement
from hybridctl_search._state import Search, Stage

_MOST_EDGE_STEPS = 4_000_000


class _Steps:
    """A stage made of a generator, which yields the seconds that each of its steps has taken."""

    def __init__(self, name: str, search: Search, steps: Iterator[float]) -> None:
        self.name, self._search, self._steps, self._credit = name, search, steps, 0.0

    def run(self, seconds: float) -> bool:
        self._credit += seconds
        with np.errstate(all="ignore"):
            while self._credit > 0 and not self._search.done():
                if (spent := next(self._steps, None)) is None:
                    return False
                self._credit -= spent
        return not self._search.proven


def stage(search: Search) -> Stage | None:
    """Return the layers' stage of a search, if they have a bound for its plant."""
    plant = search.plant
    if plant.G.shape[1] > 1 or plant.successor.size * len(plant.drift) > _MOST_EDGE_STEPS:
        return None
    if len(plant.A) == 1 or not plant.x_price.any():
        return _Steps("layers", search, Refinement(search).passes())
    if plant.G.size or plant.Gf.size or len(plant.x0) > planes.MOST_STATES:
        return None
    return _Steps("envelope", search, envelopes.passes(search))


def prepare(problem: hc.Problem) -> None:
    """Compile or load the kernels that the stage could need for such a problem."""
    load(lay, measure_spread, sweep.advance, graph.settle)
    if (problem.system.A[0] != problem.system.A).any():
        load(planes.recede)
