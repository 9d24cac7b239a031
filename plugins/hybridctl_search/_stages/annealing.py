"""The stage "annealing": simulated annealing on the schedule of a plant with no input.

It gives no bound. It is for plants with too many states to merge, on which beams are short-sighted
and no proof is to be had. Each run cools from the best schedule, for twice as long as the last.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import IndexTable, Indices, Matrix, Vector, inlined, kernel, load
from hybridctl_plan.rows import SHIFT, SOFT
from hybridctl_plan.structure import level_counts, strides
from hybridctl_search._plant import Plant, schedule_cost
from hybridctl_search._stages import Share, Stage

_COST, _LEAST = range(2)


class _Chain(NamedTuple):
    """The present schedule, a trial and the best so far, and the `costs` of the first and last."""

    modes: Indices
    trial: Indices
    best: Indices
    costs: Vector
    states: Matrix
    devices: IndexTable  # each one's number of levels, and what its next level adds to the mode


@inlined
def _propose(chain: _Chain, dice: Vector) -> None:
    """Give a device another level for a few steps, or swap its levels at two steps near by."""
    trial, N, device = chain.trial, len(chain.trial), int(dice[0] * len(chain.devices))
    count, stride = chain.devices[device, 0], chain.devices[device, 1]
    k, span = int(dice[1] * N), 1 + int(dice[2] ** 3 * 6)
    for j in range(N):
        trial[j] = chain.modes[j]
    level = trial[k] // stride % count
    if dice[3] < 0.5:
        j = min(k + span, N - 1)
        change = (trial[j] // stride % count - level) * stride
        trial[k] += change
        trial[j] -= change
    if dice[3] >= 0.5 or trial[k] == chain.modes[k]:
        level = (level + 1 + int(dice[4] * (count - 1))) % count
        for j in range(k, min(k + span, N)):
            trial[j] += (level - trial[j] // stride % count) * stride


@kernel
def anneal(plant: Plant, softened: Plant, chain: _Chain, dice: Matrix, allowed: Vector) -> None:
    """Try a move for each row of `dice`, and take it if it adds less than is `allowed` for it.

    Moves are judged on the `softened` plant, and the best schedule on the true one.
    """
    for move in range(len(dice)):
        _propose(chain, dice[move])
        cost = schedule_cost(softened, chain.trial, chain.states)
        if cost < chain.costs[_COST] + allowed[move]:
            chain.costs[_COST] = cost
            if cost < chain.costs[_LEAST]:
                cost = schedule_cost(plant, chain.trial, chain.states)
            for k in range(len(chain.modes)):
                chain.modes[k] = chain.trial[k]
                if cost < chain.costs[_LEAST]:
                    chain.best[k] = chain.trial[k]
            chain.costs[_LEAST] = min(cost, chain.costs[_LEAST])


def _softened(plant: Plant, price: float) -> Plant:
    """Cap each row's price at `price` for as much as a change of mode can move that row."""
    rows, following = plant.rows.copy(), plant.A[0] @ plant.x0 + plant.c + plant.drift[0]
    moved = np.abs(rows[..., :SHIFT]) @ np.ptp(following, axis=0) + np.ptp(rows[..., SHIFT], axis=0)
    rows[..., SOFT] = np.fmin(rows[..., SOFT], price / moved)
    return plant._replace(rows=rows)


class Annealing(Stage):
    """It joins late, so that a problem which can be proven loses little to it."""

    def share(self) -> Share | None:
        """Take a part of the effort on a plant with no input and many states."""
        search, tuning = self.search, self.search.tuning
        alone = len(search.settings.stages) == 1
        if not search.discrete or not (alone or len(search.x0) >= tuning.annealing_states):
            return None
        return Share(*tuning.annealing_linear if search.linear else tuning.annealing_quadratic)

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Compile or load its kernel."""
        if not problem.system.n_inputs:
            load(anneal)

    def steps(self) -> Iterator[float]:
        """Take runs until some in a row gain nothing."""
        search, tuning, plant = self.search, self.search.tuning, self.search.plant
        N, n, rng = search.problem.horizon, len(plant.x0), np.random.default_rng(0)
        counts = level_counts(search.problem.system)
        devices = np.column_stack([counts, strides(counts)])
        seconds = N * (2e-8 + 1e-9 * n * (n + plant.rows.shape[1] + plant.G.shape[2]))
        batch, idle = min(int(tuning.slice / seconds / 2) + 1, 100 * N), 0
        for run in itertools.count():
            start = np.array(search.guess()) if search.modes is None else search.modes
            modes, trial, best = np.tile(start, (3, 1))
            chain = _Chain(modes, trial, best, np.empty(2), np.empty((N + 1, n)), devices)
            step_cost = abs(schedule_cost(_softened(plant, 0.0), start, chain.states)) / N or 1.0
            if idle == tuning.idle_annealings or step_cost == math.inf:
                return
            softened = _softened(plant, tuning.annealing_penalty * step_cost)
            chain.costs[:] = math.inf, (before := search.cost)
            for share in np.geomspace(*tuning.temperatures, 10 * 2**run):
                allowed = rng.exponential(share * step_cost, batch)
                anneal(plant, softened, chain, rng.random((batch, 5)), allowed)
                search.offer(best)
                search.budget.nodes += batch
                yield batch * seconds
            idle = 0 if search.cost < before else idle + 1


STAGE = Annealing
