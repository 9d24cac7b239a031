"""What the stages of one solve share: the problem, the best schedule and the best bound."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_search._budget import Budget
from hybridctl_search._plant import Plant, PlantArrays, is_discrete, schedule_cost
from hybridctl_search._settings import Settings

_CONTRADICTED = 1e-6  # a general solver's bound is wrong if it is this share above a cost


class Search:
    """One solve of a `problem` from `x0` (n,).

    A stage reports to it by `offer` and `lift`, and asks it whether it is `done`.

    Attributes
    ----------
    modes : (N,) ndarray of int or None
        The best schedule so far.
    cost, bound : float
        That schedule's cost (inf before there is one), and a lower bound on every schedule's (inf:
        there is none). Both are in the problem's true cost, and may be negative.
    certified_bound : float
        The best bound that does not rest on a general solver's tolerances.
    source : str
        The name of what gave `bound`.
    discrete : bool
        Whether the plant has no continuous input, and no coefficient of a row moves.
    margin : float
        The share of the cost by which a bound may fall short of it.
    second_core : bool
        Whether a stage may use `pool` now.
    kept : dict
        What the stages carry from one step of a loop to the next, each under its own key. It may
        have been made for another problem, which its owner checks.
    earlier : ndarray of int or None
        The last step's plan.
    tables : int
        The number of tables that had to be built from the problem's matrices.
    """

    def __init__(
        self,
        problem: hc.Problem,
        x0: hc.Array,
        settings: Settings,
        kept: dict[str, Any] | None = None,
        earlier: hc.IntArray | None = None,
    ) -> None:
        self.problem, self.x0, self.settings, self.tuning = problem, x0, settings, settings.tuning
        self.budget = Budget(settings.time_limit, settings.node_limit, self.tuning.slice)
        self.kept, self.earlier = {} if kept is None else kept, earlier
        self.modes: hc.IntArray | None = None
        self.cost, self.bound, self.source, self.tables = math.inf, -math.inf, "", 0
        self.certified_bound, self._certified_source = -math.inf, ""
        self.discrete, self.second_core = is_discrete(problem), settings.threads > 1
        self._plant: Plant | None = None
        # A little inside the gap, so that round-off in the run cannot carry it outside.
        self.margin = max(settings.gap * 0.98, 2e-13)

    def offer(self, modes: hc.IntArray, cost: float | None = None) -> None:
        """Keep a schedule (N,) if it is the best so far. Without its `cost`, that is worked out."""
        if cost is None and self.discrete:
            cost = schedule_cost(self.plant, modes, np.empty(self.plant.x_ref.shape))
        elif cost is None:
            cost = self.pricer.cost(modes)
        if cost < self.cost:
            self.modes, self.cost = modes.copy(), cost
            if self.bound > cost + _CONTRADICTED * abs(cost):
                self.bound, self.source = self.certified_bound, self._certified_source

    def lift(self, bound: float, source: str, *, certified: bool = True) -> None:
        """Keep a lower bound on the cost if it is the best so far; inf: there is no schedule."""
        if certified and bound > self.certified_bound:
            self.certified_bound, self._certified_source = bound, source
        if bound > self.bound and (
            certified or bound <= self.cost + _CONTRADICTED * abs(self.cost)
        ):
            self.bound, self.source = bound, source

    def done(self) -> bool:
        """Whether to stop. It looks at the clock, and reports to the callback."""
        return self.proven or self.budget.spent()

    @property
    def cutoff(self) -> float:
        """What a bound must reach to close the gap; inf while there is no schedule."""
        return self.cost * (1 - self.margin if self.cost >= 0 else 1 + self.margin)

    @property
    def proven(self) -> bool:
        """Whether the gap is closed, or no schedule can exist."""
        return self.bound >= self.cutoff

    def gap_to(self, bound: float) -> float:
        """Return the share of the cost that a bound leaves open; 1 while there is no schedule."""
        if (cost := self.cost) == math.inf:
            return 1.0
        return 0.0 if bound >= cost else (cost - bound) / abs(cost) if cost else math.inf

    @cached_property
    def pricer(self) -> Pricer:
        """What works out the cost of a schedule, with its best inputs."""
        last = self.kept.get("pricer")
        pricer: Pricer = (Pricer if last is None else last.moved)(self.problem, self.x0)
        self.kept["pricer"] = pricer
        return pricer

    @property
    def plant(self) -> Plant:
        """The problem's arrays for kernels, if it is `discrete`."""
        if self._plant is None:
            last = self.kept.get("plant")
            arrays = self.kept["plant"] = PlantArrays.of(self.problem, last)
            self.tables += last is None or arrays.matrices is not last.matrices
            self._plant = arrays.plant(self.problem, self.x0)
        return self._plant

    @property
    def linear(self) -> bool:
        """Whether the plant has no input and no weight."""
        return self.discrete and not (self.plant.G.size or self.plant.Gf.size)

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        """The second core: one thread, which starts when it is first given work."""
        return ThreadPoolExecutor(1, "hybridctl-search")

    def close(self) -> None:
        """End the second thread, if there is one."""
        if "pool" in vars(self):
            self.pool.shutdown()

    def guess(self) -> list[int]:
        """Return modes that keep the rules, and follow the last plan from its second step.

        Past its end, or without one, the mode is held for as long as it may be.
        """
        automaton, mode = self.problem.automaton, self.problem.initial_mode or 0
        wishes = [] if self.earlier is None else self.earlier.tolist()
        successor, live, node, modes = automaton.successor, automaton.live, automaton.start, []
        for k in range(1, len(live)):
            mode = wishes[k] if k < len(wishes) else mode
            target = successor.item(node, mode)
            if target < 0 or not live.item(k, target):
                mode, target = next(automaton.edges(k - 1, node))
            modes.append(mode)
            node = target
        return modes
