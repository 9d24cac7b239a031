"""Local search: windows, swaps, and shifts of switching times, each priced by a join."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.jit import Cube, IndexTable, Indices, Mask, Matrix, Vector, kernel
from hybridctl_plan.kernels import switching_tails
from hybridctl_plan.linalg import copy
from hybridctl_plan.model import Model, Plan, rows_at, slots
from hybridctl_plan.rows import charges
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.prefix import charge, join, move, start, step_seconds

_GAIN = 1e-13  # a change must save this share of the cost
_SWEEPS = 50
_PREFIX, _TRIAL, _SCRATCH = range(3)


class _Walk(NamedTuple):
    """The plan's prefix and a trial that branches off it."""

    Z: Cube  # (3, r + 1, d)
    cost: Vector  # (2,)
    node: Indices  # (2,)
    tails: Matrix  # (N + 1, V)


@kernel
def advance(model: Model, live: Mask, plan: Plan, walk: _Walk, which: int, k: int, i: int) -> bool:
    """Take step k in mode i, if the rules and the rows permit."""
    t, node, Z, before = k % len(model.A), walk.node[which], walk.Z[which], walk.Z[_SCRATCH]
    target = model.successor[node, i]
    if target < 0 or not live[k + 1, target]:
        return False
    paid = charge(model.G[t, i % model.G.shape[1]], Z, before, plan.W, plan.R)
    move(model.A[t, i], model.BA[t, i], before, Z, plan.W)
    if len(model.rows) and len(Z) == 1:
        rows = model.rows[rows_at(model, k, i)]
        paid += charges(rows, slots(model, k), model.limits[k], Z[0, :0], before[0], Z[0])
    walk.cost[which] += paid + model.edge_cost[node, i]
    walk.node[which] = target
    return paid != math.inf


@kernel
def score(
    model: Model, live: Mask, plan: Plan, walk: _Walk, k: int, moves: IndexTable, scores: Matrix
) -> int:
    """Price each move from step k, and return the steps taken. A mode of -1 ends a move.

    ``scores[row, j]`` gets the cost if the plan resumes after j + 1 steps of that move.
    """
    steps = 0
    for row in range(len(moves)):
        copy(walk.Z[_PREFIX], walk.Z[_TRIAL])
        walk.cost[_TRIAL], walk.node[_TRIAL] = walk.cost[_PREFIX], walk.node[_PREFIX]
        for j in range(min(moves.shape[1], len(plan.modes) - k)):
            if moves[row, j] < 0 or not advance(
                model, live, plan, walk, _TRIAL, k + j, moves[row, j]
            ):
                break
            steps += 1
            rest = join(plan.roots[k + j + 1], walk.Z[_TRIAL], plan.W, plan.R)
            if rest >= 0.0:
                rest += walk.tails[k + j + 1, walk.node[_TRIAL]]
                scores[row, j] = walk.cost[_TRIAL] + rest
    return steps


def _windows(q: int, reach: int) -> hc.IntArray:
    """Return every sequence of a few modes, padded with -1."""
    width = min(max(int(math.log(100) / math.log(max(q, 2))), 1), 4, reach)
    moves = np.full((q**width, reach), -1)
    moves[:, :width] = list(itertools.product(range(q), repeat=width))
    return moves


def _moves(ahead: hc.IntArray, windows: hc.IntArray, q: int) -> hc.IntArray:
    """Return the changes to try at one step, given the plan's next reach + 1 modes."""
    reach = windows.shape[1]
    held = np.repeat(np.arange(q)[:, None], reach, axis=1)
    delayed = held.copy()  # a step is inserted, so that the switches after it come later
    delayed[:, 1:] = ahead[: reach - 1]
    # Swaps go to the first and last steps of the later runs: within a run, cost varies smoothly.
    edge = ahead[1:] != ahead[:-1]
    edge[1:] |= edge[:-1].copy()
    partners = np.flatnonzero(edge & (ahead[:-1] != ahead[0]) & (ahead[:-1] >= 0))[:12]
    swapped = np.where(np.arange(reach) <= partners[:, None], ahead[:-1], -1)
    swapped[:, 0], swapped[np.arange(len(partners)), partners] = ahead[partners], ahead[0]
    return np.concatenate([windows, held, delayed, ahead[None, 1:], swapped])


class _Search:
    """The best schedule so far, and sweeps over its steps that try to improve it."""

    def __init__(self, pricer: Pricer, modes: hc.IntArray, budget: Budget) -> None:
        self.pricer, self.budget = pricer, budget
        self.modes, self.cost = modes.copy(), pricer.cost(modes)
        self.q, N = pricer.model.A.shape[1], len(modes)
        self.reach = int(
            np.clip(1e-3 / (self.q * step_seconds(pricer.model)), min(N, 4), min(N, 48))
        )

    @property
    def target(self) -> float:
        """The cost that a change must beat."""
        size = abs(self.cost) + abs(self.pricer.offset)
        return self.cost - _GAIN * size if size < math.inf else math.inf

    def attempt(self, k: int, segment: hc.IntArray) -> bool:
        """Keep the change if it is cheaper at its true price."""
        modes = self.modes.copy()
        modes[k : k + len(segment)] = segment
        self.budget.nodes += len(modes)
        cost = self.pricer.cost(modes, self.target)
        if better := cost < self.target:
            self.modes, self.cost = modes, cost
        return better

    def sweep_by_joins(self) -> None:
        """At each step, take the best of all the moves. Joins do not see the later rows."""
        pricer, model, automaton = self.pricer, self.pricer.model, self.pricer.form.automaton
        live, windows = pricer.live, _windows(self.q, self.reach)
        Z = np.array([start(model, pricer.z0)] * 3)
        walk = _Walk(Z, np.zeros(2), np.full(2, automaton.start), np.empty(live.shape))
        stale = True
        for k in range(len(self.modes)):
            if self.budget.spent():
                return
            if stale:
                pricer.cost(self.modes)
                switching_tails(model.successor, model.edge_cost, live, self.modes, walk.tails)
                padded, stale = np.append(self.modes, np.full(self.reach + 1, -1)), False
            moves = _moves(padded[k : k + self.reach + 1], windows, self.q)
            scores = np.full(moves.shape, math.inf)
            self.budget.nodes += score(model, live, pricer.plan, walk, k, moves, scores)
            for _ in range(4 if len(model.rows) else 1):
                row, j = divmod(int(scores.argmin()), self.reach)
                if not scores[row, j] + pricer.offset < self.target:
                    break
                stale = True
                if self.attempt(k, moves[row, : j + 1]):
                    break
                scores[scores <= scores[row, j] * (1 + _GAIN)] = math.inf
            advance(model, live, pricer.plan, walk, _PREFIX, k, self.modes[k])

    def sweep_by_prices(self) -> None:
        """Try each single change and each swap of neighbours at its true price."""
        for k in range(len(self.modes)):
            for segment in [*np.arange(self.q)[:, None], self.modes[k : k + 2][::-1]]:
                if self.budget.spent():
                    return
                if segment[0] != self.modes[k]:
                    self.attempt(k, segment)


def local_search(
    pricer: Pricer, modes: hc.IntArray, budget: Budget | None = None
) -> tuple[hc.IntArray, float]:
    """Improve admissible modes (N,) until no move helps; return them and their cost.

    The cost is inf if neither they nor a neighbour keep the limits. At most 50 sweeps are made,
    so the time is polynomial.
    """
    search = _Search(pricer, modes, budget or Budget())
    for _ in range(_SWEEPS):
        before = search.cost
        pricer.cost(search.modes)
        if pricer.plan.corrections.any() or before == math.inf or len(pricer.model.slopes):
            search.sweep_by_prices()
        else:
            search.sweep_by_joins()
        if not search.cost < before:
            break
    return search.modes, search.cost
