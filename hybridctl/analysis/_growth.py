"""The joint spectral radius under switching rules."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from hybridctl._arrays import Array, check_number, compact
from hybridctl._errors import TooLargeError, UnsupportedProblemError
from hybridctl._form.history import SwitchingLogic, caps_of
from hybridctl._loop.view import own_sizes
from hybridctl._model.stacks import Stack
from hybridctl._model.switching import Switching
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl.analysis._conic import sdp_work
from hybridctl.analysis._graph import Edges, recurrent_edges
from hybridctl.analysis._norms import Multinorm, proven_rate, search
from hybridctl.analysis._stage import STATIONARY, check_features, problem_of

_ENTRIES = 1_000_000  # in the products of one step of a search
_ROUNDS = 40
_BETTER = 1 + 1e-10


@dataclass(frozen=True)
class GrowthRate:
    """Proven bounds on the fastest growth a step.

    Attributes
    ----------
    lower, upper : float
        With `upper` below 1, every admissible schedule is stable. With `lower` above 1, the
        cycle is not.
    cycle : tuple of int
        The modes, in the order of time, whose repetition grows by `lower` a step.
    note : str
        What is left unproven, and why. It is empty if nothing is.
    """

    lower: float
    upper: float
    cycle: tuple[int, ...]
    note: str = ""


def growth_rate(
    system: SwitchedSystem | Problem | Any,
    switching: Switching | Stack | None = None,
    gap: float = 1e-3,
    time_limit: float = 10,
) -> GrowthRate:
    """Bound the joint spectral radius: the fastest growth a step of ``x(k+1) = A[i] x(k)``.

    Parameters
    ----------
    system : SwitchedSystem, Problem or Model
        Only A is read, and the rules of a Problem or Model unless `switching` is given.
    switching : Switching or per_device([...]), optional
        The dwell times and allowed changes that the schedules keep. Caps are refused.
    gap : float
        The ``upper - lower`` to reach. Below a rate of 1 it is a share of the rate, and above 10
        a share of a tenth of it. Round-off leaves about 1e-9.
    time_limit : float
        Seconds, after which the bounds so far are returned.
    """
    gap = max(check_number("gap", gap), 1e-9)
    deadline = time.monotonic() + check_number("time_limit", time_limit, strict=True)
    problem = _with_rules(system, switching)
    A = compact(problem.system._A)
    if len(A) == 1 and not SwitchingLogic.of(problem._logic.rulesets, 0).active:
        return bracket(A, Edges.free(1), gap, deadline)
    graph = recurrent_edges(problem)
    if len(graph.mode) * A[0].size > MAX_ENTRIES:
        raise TooLargeError(
            f"The rules' automaton has {len(graph.mode):,} edges, and edges x n^2 is limited to "
            f"{MAX_ENTRIES:,}. Sample more coarsely, so that the dwell times are fewer steps."
        )
    return bracket(problem.system.A, graph, gap, deadline)


def _with_rules(system: Any, switching: Switching | Stack | None) -> Problem:
    """Return a problem that has nothing but a system and its rules."""
    span = math.inf  # a cap of at least this cannot bind
    if not isinstance(system, SwitchedSystem):
        given = problem_of(system, "system must be a SwitchedSystem, a Problem or a Model")
        system, (n, m, _) = given.system, own_sizes(given)
        if system._largest[1][:n, m:].any():
            raise UnsupportedProblemError(
                "growth_rate needs each mode's A, but in a Model of this many modes, an added "
                "input stands for a device times a state or an input. Give a SwitchedSystem."
            )
        if switching is None:
            switching, span = given.switching, given.horizon
    R, forecast = 1 if system.n_inputs else None, 0 if system.forecast_names else None
    problem = Problem(system, 1, R=R, forecast=forecast, switching=switching)
    check_features("growth_rate", problem, STATIONARY)
    if any((caps_of(x.rules) < span).any() for x in problem._logic.rulesets):
        raise UnsupportedProblemError(
            "growth_rate cannot honour max_switches or max_uses, which count over a horizon. Give "
            "a switching without them: its upper bound holds with them too."
        )
    return problem


class _Part:
    """One diagonal block of the matrices, on one strongly connected component of the graph."""

    def __init__(self, A: Array, graph: Edges) -> None:
        # Scaling by powers of two is exact.
        largest = np.abs(A[np.unique(graph.mode)]).max(axis=0)
        coupling = largest * (1 - np.eye(len(largest)))
        units = scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]
        top = float((largest * (units / units[:, None])).max())
        self.scale = math.ldexp(1, math.frexp(top)[1] - 1) if top else 0.0
        self.norm = Multinorm.of(A * (units / units[:, None]) / (self.scale or 1), graph)
        self.upper = self.scale * (self.norm.stretch + self.norm.error) * (1 + 1e-11)
        self.lower = 0.0
        self._first = graph.some_cycle()
        self.cycle = graph.mode[self._first]
        self._depth, self._rounds = 2 * graph.n_nodes + 30, 0

    def refine(self, known: float, gap: float, deadline: float) -> bool:
        """Do one more round, beside a `known` rate. Return False if there is none to do."""
        self._rounds += 1
        if self._rounds > _ROUNDS:
            return False
        if self._rounds == 1:
            self._prove(self._first, deadline)
        norm, n, slack = self.norm, self.norm.B.shape[1], 0.9 * _share(known, gap)
        known, budget = known / self.scale, (deadline - time.monotonic()) / 10
        if self._rounds > 2 and sdp_work(len(norm.B), norm.graph.lifted_size(), n) < budget / 2:
            norm = norm.lifted() if norm.graph.lifted_size() > len(norm.B) else norm
        if self._rounds > 1 and sdp_work(norm.graph.n_nodes, len(norm.B), n) < budget:
            norm = norm.tightened(known * (1 + slack), min(deadline, time.monotonic() + 4 * budget))
        self.norm, fan = norm, int(np.bincount(norm.graph.source).max())
        effort, nodes = 2 ** min(self._rounds, 20), norm.graph.n_nodes
        widest = max(_ENTRIES // (fan * max(n, 5) ** 2), 1)
        # The first round is for a cycle, as a start for the LMIs.
        stop = deadline if self._rounds > 1 else min(deadline, time.monotonic() + budget / 10)
        self._search(known, slack, min(2 * nodes + 16 * effort, widest), self._depth, stop)
        if self._rounds > 1 and self.upper > max(self.lower, known * self.scale) * (1 + slack):
            # A narrow, deep search finds the long cycles of finely sampled plants.
            self._search(known, slack, min(4 + effort // 8, widest), min(64 * effort, 2048), stop)
        return True

    def _search(self, known: float, slack: float, width: int, depth: int, deadline: float) -> None:
        known = max(known, self.lower / self.scale)
        upper, cycles = search(self.norm, known, slack, width, depth, deadline)
        self.upper = min(self.upper, self.scale * upper)
        for rate, cycle in reversed(cycles):  # an estimate may be mere round-off
            if rate * self.scale <= self.lower * (1 + 1e-9):
                break
            if self._prove(cycle, deadline) and time.monotonic() > deadline:
                break

    def _prove(self, cycle: list[int], deadline: float) -> float:
        """Return a cycle's proven rate, and keep the cycle if it is the fastest so far."""
        if (lower := self.scale * proven_rate(self.norm, cycle, deadline)) > self.lower * _BETTER:
            self.lower, self.cycle = lower, self.norm.graph.mode[cycle]
        return lower


def _share(rate: float, gap: float) -> float:
    """Return the gap as a share of a rate."""
    return gap / min(max(rate, 1), 10)


def _parts(A: Array, graph: Edges) -> Iterator[_Part]:
    """Yield the diagonal blocks, in an order of the states that makes A block triangular."""
    for component in graph.components():
        pattern = np.asarray(A[np.unique(component.mode)].any(axis=0))
        count, label = connected_components(pattern, connection="strong")
        for states in (np.flatnonzero(label == j) for j in range(count)):
            yield _Part(A[:, states[:, None], states], component)


def bracket(A: Array, graph: Edges, gap: float, deadline: float, level: float = 0) -> GrowthRate:
    """Bound the growth of the products of A (q, n, n) along the walks of a graph.

    With a `level`, stop as soon as the growth is known to be below or above it.
    """
    parts, notes = list(_parts(A, graph)), []
    while True:
        best, worst = max(parts, key=lambda x: x.lower), max(parts, key=lambda x: x.upper)
        lower, upper = best.lower, worst.upper
        if upper <= (lower * (1 + _share(lower, gap)) if lower else gap * min(worst.scale, 1)):
            break
        if level and not lower < level <= upper:
            break
        if time.monotonic() > deadline:
            notes.append("The time limit came before the gap was reached.")
            break
        if not worst.refine(max(lower, level * (1 - 1e-6)), gap, deadline):
            notes.append("The gap was not reached, as further rounds gain nothing.")
            break
    if lower <= 1 <= upper:
        notes.append("1 lies between the bounds, so stability is neither proven nor refuted.")
    return GrowthRate(lower, upper, _primitive(best.cycle.tolist()), " ".join(notes))


def _primitive(cycle: list[int]) -> tuple[int, ...]:
    """Return one period of a cycle, in its first rotation by lexical order."""
    period = next(k for k in range(1, len(cycle) + 1) if cycle[k:] + cycle[:k] == cycle)
    return tuple(min(cycle[k:period] + cycle[:k] for k in range(period)))
