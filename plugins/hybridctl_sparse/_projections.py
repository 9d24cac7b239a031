"""Stage (c): the projections."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import hybridctl as hc
from hybridctl.kit import check_count


@dataclass(frozen=True)
class MinNorm(hc.Projection):
    """The paper's projection: the lowest score at each step, or under rules the lowest sum."""

    name = "min-norm"

    def project(self, problem: hc.Problem, x0: hc.Array, relaxed: hc.Relaxed) -> hc.IntArray:
        return problem.automaton.shortest_path(relaxed.scores)


@dataclass(frozen=True)
class SumUp(hc.Projection):
    """Sum-up rounding: take the admissible mode that is furthest behind its relaxed share.

    A mode's share of a step goes as the reciprocal of its score. For two modes and a norm, that
    is the blend of their next states which gives the relaxed one.
    """

    name = "sum-up"

    def project(self, problem: hc.Problem, x0: hc.Array, relaxed: hc.Relaxed) -> hc.IntArray:
        scores = relaxed.scores - np.minimum(relaxed.scores.min(axis=1, keepdims=True), 0)
        top = scores.max(axis=1, keepdims=True)
        shares = 1 / (scores / np.where(top > 0, top, 1) + 1e-12)
        shares /= shares.sum(axis=1, keepdims=True)
        automaton, owed = problem.automaton, np.zeros(problem.system.n_modes)
        modes, node = np.zeros(problem.horizon, np.int64), automaton.start
        for k in range(problem.horizon):
            owed += shares[k]
            modes[k], node = max(automaton.edges(k, node), key=lambda edge: owed[edge[0]])
            owed[modes[k]] -= 1
        return modes


@dataclass(frozen=True, kw_only=True)
class Lookahead(hc.Projection):
    """Step by step, price the best-scored modes by the true cost of the whole schedule.

    Each candidate is completed by the lowest scores that the rules admit after it.

    Parameters
    ----------
    candidates : int
        How many modes to price at each step.
    """

    name = "lookahead"

    candidates: int = 3

    def __post_init__(self) -> None:
        check_count("candidates", self.candidates, 1)

    def project(self, problem: hc.Problem, x0: hc.Array, relaxed: hc.Relaxed) -> hc.IntArray:
        from hybridctl_plan import Pricer

        automaton, pricer, scores = problem.automaton, Pricer(problem, x0), relaxed.scores
        modes, node = automaton.shortest_path(scores), automaton.start
        cost = pricer.cost(modes)
        for k in range(problem.horizon):
            edges = sorted(automaton.edges(k, node), key=lambda edge: scores[k, edge[0]])
            for mode, _ in edges[: int(self.candidates)]:
                if mode != modes[k]:
                    trial = automaton.shortest_path(scores, [*modes[:k], mode])
                    if (price := pricer.cost(trial)) < cost:
                        modes, cost = trial, price
            node = int(automaton.successor[node, modes[k]])
        return modes
