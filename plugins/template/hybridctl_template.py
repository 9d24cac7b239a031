"""A hybridctl plugin to copy: one relaxation, one projection and one controller."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import check_count
from hybridctl_sparse import Penalty


class Huber(Penalty):
    """Huber's penalty on the Euclidean norm: quadratic near zero, linear beyond."""

    name = "huber"

    def penalty(self, f: Any) -> Any:
        import cvxpy as cp  # imported late, so that listing the strategies stays quick

        return cp.huber(cp.norm(f, 2, axis=1), 0.1)


@dataclass(frozen=True)
class Majority(hc.Projection):
    """The lowest scores, after each has borrowed a little from `reach` steps either side."""

    name = "majority"

    reach: int = 1

    def __post_init__(self) -> None:
        check_count("reach", self.reach)

    def project(self, problem: hc.Problem, x0: hc.Array, relaxed: hc.Relaxed) -> hc.IntArray:
        steps = np.arange(problem.horizon)
        near = np.abs(steps[:, None] - steps) <= self.reach
        smoothed = relaxed.scores + near @ relaxed.scores / (2 * self.reach + 1)
        return problem.automaton.shortest_path(smoothed)  # this obeys the switching rules


class BestSingleMode(hc.Controller):
    """The best of the schedules that never switch."""

    name = "best-single-mode"
    supports = frozenset({hc.Feature.OFFSETS, hc.Feature.CROSS_WEIGHT, hc.Feature.REFERENCES})

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        from hybridctl_plan import PlanPolicy, Pricer

        pricer = Pricer(problem, x0)
        schedules = [np.full(problem.horizon, mode) for mode in range(problem.system.n_modes)]
        return PlanPolicy(pricer, min(schedules, key=pricer.cost), switch=False)


@hc.hookimpl
def hybridctl_relaxations() -> list[type[hc.Relaxation]]:
    """Offer the relaxations."""
    return [Huber]


@hc.hookimpl
def hybridctl_projections() -> list[type[hc.Projection]]:
    """Offer the projections."""
    return [Majority]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer the controllers."""
    return [BestSingleMode]
