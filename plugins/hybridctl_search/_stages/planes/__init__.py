"""The stage "planes": the cost-to-go as the least of some planes, in passes ever more exact."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_plan.reach import reachable_states, sweep
from hybridctl_search._search import Search
from hybridctl_search._stages import Share, Stage
from hybridctl_search._stages.planes.planes import FAILED, MOST_STATES, Envelope, recede

_MOST_PLANES, _MOST_EDGES = 3_000_000, 4_000_000
_COMPARISON_SECONDS = 2e-9


def has_linear_cost_to_go(search: Search) -> bool:
    """Whether the cost is linear in a priced state that the modes multiply differently.

    Their A must not move.
    """
    if not (search.linear and search.plant.A.shape[1] > 1 and search.plant.x_price.any()):
        return False
    edges = search.plant.successor.size * search.problem.horizon
    return len(search.plant.A) == 1 and edges <= _MOST_EDGES


class Planes(Stage):
    """Each pass goes backwards over the horizon, and ends in a schedule and a bound."""

    def share(self) -> Share | None:
        """Take most of the effort, as the tree's tables know little of such a cost."""
        applies = len(self.search.x0) <= MOST_STATES and has_linear_cost_to_go(self.search)
        return Share(self.search.tuning.planes_weight) if applies else None

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Compile or load its kernels."""
        system = problem.system
        if (
            hc.Feature.PRICES in problem.features
            and not system.n_inputs
            and hc.Feature.MOVING_COEFFICIENTS not in problem.features
            and np.ptp(system.A, 0).any()
        ):
            load(recede, sweep)

    def steps(self) -> Iterator[float]:
        """Lower the planes by less in each pass."""
        search, plant, N = self.search, self.search.plant, self.search.problem.horizon
        if not np.isfinite(boxes := reachable_states(search.problem, search.x0)).all():
            return
        envelope = Envelope.empty(plant, boxes[:-1], _MOST_PLANES)
        for share in search.tuning.plane_shares:
            cell, used = plant.live[:-1].size, 1
            while cell:
                before, work = used, search.budget.slice() / _COMPARISON_SECONDS
                cell, used, done = recede(plant, envelope, cell, used, share, work)
                search.budget.nodes += used - before
                yield done * _COMPARISON_SECONDS + 2e-5
                if cell == FAILED:
                    return
            first, last = envelope.cells[plant.start]
            values = envelope.planes[first:last] @ np.append(plant.x0, 1)
            plane, modes = first + int(values.argmin()), np.empty(N, np.int64)
            for k in range(N):
                modes[k], plane = envelope.steps[plane]
            search.offer(modes)
            if math.isfinite(bound := float(values.min())):
                search.lift(bound, "planes")
            yield 1e-6 * N


STAGE = Planes
