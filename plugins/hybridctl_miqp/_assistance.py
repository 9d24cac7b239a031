"""What "miqp" takes from the last plan, and from the other controllers where they apply."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

import hybridctl as hc
from hybridctl.kit import device_form, make_default
from hybridctl_plan import PlanPolicy, Pricer
from hybridctl_plan.structure import level_counts, strides

_GIVING_UP = hc.SolverError, hc.TooLargeError, hc.UnsupportedProblemError
_HELD_MODES = 8


def searchable(problem: hc.Problem) -> bool:
    """Whether the other controllers take a problem."""
    return make_default(problem).name == "branch-and-bound"


def needs_a_box(problem: hc.Problem) -> bool:
    """Whether the modes multiply the state or the input differently, or have guards."""
    tables = *device_form(problem, by_step=True)[:2], problem.factors.stage
    return hc.Feature.GUARDS in problem.features or any((x != x[:, :1]).any() for x in tables)


def plain_schedules(problem: hc.Problem, x0: hc.Array) -> Iterator[hc.IntArray]:
    """Yield the greedy schedule, and those that stay in one mode. Their cost bounds the box."""
    with contextlib.suppress(*_GIVING_UP):
        yield hc.solve(problem, x0, "greedy").modes
    for mode in range(min(problem.system.n_modes, _HELD_MODES)):
        scores = np.tile(np.arange(problem.system.n_modes) != mode, (problem.horizon, 1))
        yield problem.automaton.shortest_path(scores.astype(float))


def moved_on(problem: hc.Problem, earlier: hc.IntArray) -> Iterator[hc.IntArray]:
    """Yield the admissible schedule that is nearest to an `earlier` one less its first step."""
    wish = np.asarray(earlier, np.int64)[
        np.arange(1, problem.horizon + 1).clip(max=len(earlier) - 1)
    ]
    counts = level_counts(problem.system)
    with contextlib.suppress(hc.TooLargeError, hc.InfeasibleError):
        if any(track.device is None for track in problem.tracks):
            differs = np.arange(problem.system.n_modes) != wish[:, None]
            yield problem.automaton.shortest_path(differs.astype(float))
            return
        digits = wish[:, None] // strides(counts) % counts
        for track in problem.tracks:
            differs = np.arange(len(track.cost)) != digits[:, track.device, None]
            digits[:, track.device] = track.automaton.shortest_path(differs.astype(float))
        yield digits @ strides(counts)


def short_search(problem: hc.Problem, x0: hc.Array) -> hc.Policy | None:
    """Return the policy of a short "branch-and-bound", or raise its `InfeasibleError`."""
    with contextlib.suppress(*_GIVING_UP):
        search = hc.make_controller("branch-and-bound", node_limit=100_000, time_limit=1)
        return search.design(problem, x0)
    return None


def feedback(problem: hc.Problem, x0: hc.Array, modes: hc.IntArray) -> hc.Policy | None:
    """Return feedback along a schedule that may also change its modes."""
    with contextlib.suppress(*_GIVING_UP):
        if (policy := PlanPolicy(Pricer(problem, x0), modes, settled=True)).feasible:
            return policy
    return None
