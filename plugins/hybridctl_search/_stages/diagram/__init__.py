"""The stage "diagram": restricted and relaxed decision diagrams, for plants with no input.

A diagram has a layer for each step. Its labels are boxes of states, and those that lie close
together are merged. `refinement` makes ever wider diagrams, and `sweep` is one pass.
"""

from __future__ import annotations

import importlib
from collections.abc import Iterator

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_search._stages import Share, Stage
from hybridctl_search._stages.diagram import graph, sweep
from hybridctl_search._stages.diagram.potential import LINEAR_PROGRAM
from hybridctl_search._stages.diagram.refinement import Refinement
from hybridctl_search._stages.tangent import has_no_time_for_tables
from hybridctl_search._stages.tangent.bound import lay, measure_spread

_MOST_EDGES = 4_000_000  # of the automaton, over all steps
_EDGE_SECONDS = 3e-6  # to set up, which cannot pause
_MOST_FLAT_STATES = 3  # without a tangent, more states than these seldom merge


class Diagram(Stage):
    """With weights it comes after the tree, and the more so where no limit hinders that."""

    def share(self) -> Share | None:
        """Take most of the effort where the costs are linear."""
        search, tuning = self.search, self.search.tuning
        if not search.discrete or search.plant.G.shape[1] > 1:
            return None
        plant, N = search.plant, search.problem.horizon
        affordable = tuning.set_up_share * search.budget.seconds_left() / _EDGE_SECONDS
        if plant.successor.size * N > min(_MOST_EDGES, max(affordable, 1e4)):
            return None
        if plant.A.shape[1] > 1 and plant.x_price.any():
            return None
        if search.linear:
            return Share(*tuning.diagram_linear)
        if has_no_time_for_tables(search):
            return None
        if plant.A.shape[1] == 1:
            limited = plant.rows.size or tuning.short_horizon >= N
            return Share(*(tuning.diagram_limited if limited else tuning.diagram_free))
        weight, delay = tuning.diagram_flat_limited if plant.rows.size else tuning.diagram_flat_free
        return Share(weight if len(plant.x0) <= _MOST_FLAT_STATES else weight / 25, delay)

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Import the solver of its linear program, and compile or load its kernels."""
        if not problem.system.n_inputs:
            importlib.import_module(LINEAR_PROGRAM)
            importlib.import_module("hybridctl_plan.milp.strengthening")
            load(lay, measure_spread, sweep.advance, graph.settle, graph.compact)

    def steps(self) -> Iterator[float]:
        """Take passes until a single layer outgrows its room."""
        return Refinement(self.search).passes()


STAGE = Diagram
