"""Searches that go a step at a time, and merge what is nearly alike, for plants with no input.

One goes forwards over boxes of states (`refinement`). Where A differs by mode and the states have
prices, the other goes backwards over planes of the cost to go (`envelopes`).
"""

from __future__ import annotations

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_search._discrete.tangent import lay, measure_spread
from hybridctl_search._layers import envelopes, graph, planes, sweep
from hybridctl_search._layers.refinement import Refinement
from hybridctl_search._state import Search, Stage, Steps

_MOST_EDGE_STEPS = 4_000_000


def stage(search: Search) -> Stage | None:
    """Return the layers' stage of a search, if they have a bound for its plant."""
    plant = search.plant
    if plant.G.shape[1] > 1 or plant.successor.size * len(plant.drift) > _MOST_EDGE_STEPS:
        return None
    if len(plant.A) == 1 or not plant.x_price.any():
        return Steps("layers", search, Refinement(search).passes())
    if plant.G.size or plant.Gf.size or len(plant.x0) > planes.MOST_STATES:
        return None
    return Steps("envelope", search, envelopes.passes(search))


def prepare(problem: hc.Problem) -> None:
    """Compile or load the kernels that the stage could need for such a problem."""
    load(lay, measure_spread, sweep.advance, graph.settle, graph.compact)
    if (problem.system.A[0] != problem.system.A).any():
        load(planes.recede)
