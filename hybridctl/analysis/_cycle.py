"""The periodic run of least mean cost, and a bound on that of every run."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridctl._arrays import Array, IntArray, check_count, frozen
from hybridctl._errors import InfeasibleError, ProblemError, SolverError, TooLargeError
from hybridctl._loop.view import own_sizes
from hybridctl._model.features import Feature
from hybridctl._problem.problem import Problem
from hybridctl._problem.sizes import scales
from hybridctl.analysis._conic import sdp_work
from hybridctl.analysis._graph import Edges, recurrent_edges
from hybridctl.analysis._orbits import best_orbit, floors
from hybridctl.analysis._stage import (
    STATIONARY,
    Stage,
    check_features,
    power_of_two,
    problem_of,
    read_stage,
)
from hybridctl.analysis._storage import storage_bound
from hybridctl.analysis._words import periodic_schedules, within_caps

MAX_PERIOD = 1000
MAX_PROGRAMS = 50_000  # schedules of one period that need a QP each
_MAX_WORK = 5e9  # schedules × p × the entries of a step's condensed matrices × their height
_SDP_SECONDS = (0.25, 20)  # the estimates up to which a graph is lifted, and is used at all
_ZERO = 1e-20  # a smaller cost is round-off, beside the unit of cost
_TIE = 1e-9  # a longer cycle must be cheaper by this share


@dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic run of p steps, and a bound on what any run can gain on it.

    Attributes
    ----------
    modes, states, inputs : ndarray
        Shapes (p,), (p + 1, n) and (p, m). The last state is the first again.
    cost : float
        The mean cost a step, with the switch from the last mode to the first.
    lower_bound : float
        No bounded run within the rules and limits has a lower mean cost in the limit.
    note : str
        What is left unproven, and whether the cycle needs feedback. It is empty if neither.
    """

    modes: IntArray
    states: Array
    inputs: Array
    cost: float
    lower_bound: float
    note: str = ""

    @property
    def gap(self) -> float:
        """``(cost - lower_bound) / abs(cost)``. At a cost of zero, it is 0 or inf."""
        excess = max(self.cost - self.lower_bound, 0)
        return excess / abs(self.cost) if self.cost else math.inf if excess else 0.0


def best_cycle(problem: Problem | Any, max_period: int = 12) -> Cycle:
    """Return the periodic run of least mean cost a step, among those of up to `max_period` steps.

    It keeps the switching rules and the limits. The caps hold over every N steps in a row, as
    under "mpc". `Qf`, `final_price` and `terminal` play no part.

    Parameters
    ----------
    problem : Problem or Model
        It must be the same at every step.
    max_period : int

    Raises
    ------
    InfeasibleError
        If there is no such run.
    TooLargeError
        If there are too many schedules. The message names a `max_period` that will do.
    """
    problem, max_period = problem_of(problem), check_count("max_period", max_period, 1)
    check_features("best_cycle", problem, STATIONARY | {Feature.PER_STEP_BOUNDS})
    stage, graph = read_stage("best_cycle", problem, terminal=False), recurrent_edges(problem)
    n, schedules = problem.system.n_states, _schedules(problem, graph, max_period)
    sizes = power_of_two(scales(problem, stage.reference[:n]))
    with np.errstate(all="ignore"):
        scaled, unit = stage.scaled(np.zeros(len(sizes)), sizes)
        modes, z, cost, undecided = _cheapest(scaled, [(x, costs / unit) for x, costs in schedules])
        run, cost = z[:, :-1] * sizes, cost * unit if abs(cost) > _ZERO else 0.0
        bound = _lower_bound(problem, stage, graph, run, sizes, cost)
        turn = functools.reduce(lambda M, i: stage.step[i, :, :n] @ M, modes, np.eye(n))
    if bound > cost + 1e-6 * (abs(cost) + unit):
        raise SolverError(f"The cycle's cost {cost:g} contradicts the lower bound {bound:g}.")
    notes = {
        "Without feedback, runs do not converge to this cycle.": not np.isfinite(turn).all()
        or np.abs(np.linalg.eigvals(turn)).max() > 1 - 1e-12,
        "The states that the Model adds return to their start too, so a total cannot grow.": (
            own_sizes(problem)[0] < n
        ),
        f"The QP solver left {undecided} schedules undecided.": undecided,
        "There is no lower bound: no storage function passed its check, or its program is too "
        "large. Bounds on both sides of each state and input help.": bound == -np.inf,
    }
    run = run + stage.reference
    return Cycle(
        frozen(modes.astype(np.int64)),
        frozen(np.vstack([run[:, :n], run[:1, :n]])),
        frozen(run[:, n:]),
        cost,
        min(bound, cost),  # the cycle keeps its limits only to round-off
        " ".join(note for note, holds in notes.items() if holds),
    )


def _too_many(period: int, what: str) -> TooLargeError:
    advice = f"Give max_period={period - 1}, or dwell times." if period > 1 else "Reduce the model."
    return TooLargeError(f"There are too many {what} at a period of {period}. {advice}")


def _schedules(problem: Problem, graph: Edges, max_period: int) -> list[tuple[IntArray, Array]]:
    """Return the schedules of each period with their switching costs, or refuse at once."""
    (q, n, m), found, work = problem.system._sizes, [], 0.0
    if max_period > MAX_PERIOD:
        raise TooLargeError(f"max_period is {max_period:,}, and the limit is {MAX_PERIOD:,}.")
    for words, costs in itertools.islice(periodic_schedules(graph, q), max_period):
        kept, p = within_caps(problem._logic, words), words.shape[1]
        work += kept.sum() * p * (n + p * m + 1) ** 2 * (n + m + len(problem.rows.names) + 4)
        if work > _MAX_WORK:
            break
        found.append((words[kept], costs[kept]))
    if len(found) < max_period:
        raise _too_many(len(found) + 1, "schedules to list")
    return found


def _cheapest(
    stage: Stage, schedules: list[tuple[IntArray, Array]]
) -> tuple[IntArray, Array, float, int]:
    """Solve the schedules of each period in the order of their floors, while those may win.

    Return the best one, its z (p, d) and its mean cost, and the count of those left undecided.
    """
    (_, n, d), ranked = stage.step.shape, []
    for p, (words, switching) in enumerate(schedules, 1):
        chunk = max(2_000_000 // (p * d * (d + p * (d - n - 1)) + stage.limits[0].size), 1)
        parts = [floors(stage, words[j : j + chunk]) for j in range(0, len(words), chunk)]
        ranked.append((np.concatenate([[], *parts]) + switching) / p)
        if (ranked[-1] == -np.inf).sum() > MAX_PROGRAMS:
            raise _too_many(p, "schedules that need a QP each")
    best, cutoff, undecided = None, np.inf, 0
    for p, ((words, switching), least) in enumerate(zip(schedules, ranked, strict=True), 1):
        for tried, j in enumerate(np.argsort(least, kind="stable")):
            if least[j] >= cutoff:
                break
            if tried == 100 and (least < cutoff).sum() > MAX_PROGRAMS:
                raise _too_many(p, "schedules that need a QP each")
            status, z, total = best_orbit(stage, words[j])
            if status == "DualInfeasible":
                raise ProblemError(
                    f"The mean cost is unbounded below, along the modes {words[j].tolist()}. "
                    "Bound the states and inputs that have a price."
                )
            undecided += z is None and status != "PrimalInfeasible"
            if z is not None and (cost := float(total + switching[j]) / p) < cutoff:
                best, cutoff = (words[j], z, cost), cost - _TIE * abs(cost) - _ZERO
    if best is not None:
        return *best, undecided
    if undecided:
        raise SolverError(f"No cycle was found, but the QP solver left {undecided} undecided.")
    cause = "limits" if any(len(words) for words, _ in schedules) else "switching rules"
    raise InfeasibleError(
        f"No run of a period up to {len(schedules)} returns to its start within the {cause}. "
        "A longer max_period may admit one."
    )


def _lower_bound(
    problem: Problem, stage: Stage, graph: Edges, run: Array, sizes: Array, cost: float
) -> float:
    """Return the best bound over the lifts of the graph, posed around a good `run` (p, n + m)."""
    bound = -math.inf if stage.price[:, :-1].any() else float(stage.price[:, -1].min())
    spread = np.ptp(run, axis=0).clip(sizes / 64)
    local, unit = stage.scaled(run.mean(axis=0), power_of_two(spread), cost)
    d, (worthwhile, most) = int(stage.step.shape[2]), _SDP_SECONDS

    def seconds(nodes: int, edges: int) -> float:
        return sdp_work(nodes, edges, d) + 2e-6 * edges * len(stage.soft) * d * d

    if seconds(graph.n_nodes, len(graph.mode)) > most:
        graph = Edges.free(len(stage.step))  # without the rules, the bound is weaker but valid
    if seconds(graph.n_nodes, len(graph.mode)) > most:
        return bound
    while cost - bound > 1e-6 * abs(cost):
        priced, edges = graph._replace(cost=graph.cost / unit), len(graph.mode)
        found = storage_bound(local.pruned(), priced, problem._logic)
        bound, lifted = max(bound, unit * found), graph.lifted_size()
        if found == -np.inf or lifted < 1.05 * edges or seconds(edges, lifted) > worthwhile:
            break
        graph = graph.lifted()
    return bound
