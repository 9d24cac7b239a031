"""The controller "four-stage"."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import check_flag, check_modes, check_relaxed, make_projection, make_relaxation

_REPEATS = 50  # of stage (d)


@dataclass(frozen=True, kw_only=True)
class FourStage(hc.Controller):
    """The paper's method: relax, project onto modes, and choose each mode anew online.

    Parameters
    ----------
    relaxation, projection : str, mapping or instance
        Stages (a) and (b), and stage (c).
    polish : bool
        Repeat stage (d) on its own modes, and then search locally, in polynomial time.
    """

    name = "four-stage"
    supports = frozenset(
        {
            hc.Feature.OFFSETS,
            hc.Feature.CROSS_WEIGHT,
            hc.Feature.REFERENCES,
            hc.Feature.SWITCH_COSTS,
            hc.Feature.DWELL_TIMES,
            hc.Feature.ALLOWED_CHANGES,
            hc.Feature.MAX_SWITCHES,
            hc.Feature.MAX_USES,
            hc.Feature.STATE_BOUNDS,
            hc.Feature.INPUT_BOUNDS,
            hc.Feature.FORECAST,
            hc.Feature.PRICES,
            hc.Feature.DEVICES,
            hc.Feature.DEVICE_RULES,
            hc.Feature.INITIAL_DWELL,
            hc.Feature.NESTED_WEIGHTS,
            hc.Feature.PER_STEP_BOUNDS,
            hc.Feature.SOFT_LIMITS,
            hc.Feature.CONSTRAINTS,
            hc.Feature.TERMINAL,
        }
    )

    relaxation: str | Mapping[str, Any] | hc.Relaxation = "reweighted-l2"
    projection: str | Mapping[str, Any] | hc.Projection = "min-norm"
    polish: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "relaxation", make_relaxation(self.relaxation))
        object.__setattr__(self, "projection", make_projection(self.projection))
        check_flag("polish", self.polish)

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Run stages (a) to (c) from `x0` (n,), and return stage (d)."""
        from hybridctl_plan import PlanPolicy, Pricer

        relaxation, projection = make_relaxation(self.relaxation), make_projection(self.projection)
        pricer = Pricer(problem, x0)
        relaxed = check_relaxed(relaxation, problem, relaxation.relax(problem, x0))
        modes = check_modes(projection, problem, projection.project(problem, x0, relaxed))
        cost = pricer.cost(modes)
        # Modes that break the bounds get their stage (d) now, as it may still find a way.
        for _ in range(_REPEATS if self.polish else int(cost == math.inf)):
            chosen = _modes_taken(PlanPolicy(Pricer(problem, x0, pricer.model), modes), problem, x0)
            price = pricer.cost(chosen)
            if (chosen == modes).all() or (price >= cost and cost < math.inf):
                break
            modes, cost = chosen, price
        if self.polish:
            from hybridctl_search.parts import local_search

            modes, cost = local_search(pricer, modes)
        policy = PlanPolicy(pricer, modes)
        if not policy.feasible:
            raise hc.SolverError(
                "'four-stage' found no schedule that keeps the bounds. It is a heuristic, so one "
                "may exist: try 'branch-and-bound'."
            )
        return policy


def _modes_taken(policy: hc.Policy, problem: hc.Problem, x: hc.Array) -> hc.IntArray:
    """Return the modes that a plan's policy takes on the model."""
    modes, previous = np.zeros(problem.horizon, np.int64), problem.initial_mode
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(problem.horizon):
            previous, u = policy.act(hc.Step(k, x, previous, ()))
            modes[k], x = previous, problem.system.step(x, previous, u, problem.forecast[k])
    return modes
