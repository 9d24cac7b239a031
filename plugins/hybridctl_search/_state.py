"""What the stages of one solve share, and what a stage is."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, Protocol

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_search._budget import Budget
from hybridctl_search._discrete.plant import Layout, Plant, price


class Stage(Protocol):
    """A method that improves a search's schedule or its bound, and can pause and go on."""

    @property
    def name(self) -> str:
        """What it is called."""

    def run(self, seconds: float) -> bool:
        """Do about that much more work, and return whether it has any more to give.

        The work is estimated from counts, not read off the clock, so that a solve repeats exactly.
        A stage adds to ``budget.nodes``, and looks at `Search.done` every 10 ms or so.
        """


class Search:
    """What is known so far: `modes` (None at first), their `cost`, and a proven `bound`.

    Both are in the problem's true cost, and may be negative.

    Attributes
    ----------
    discrete : bool
        Whether the plant has no continuous input.
    stage : str
        The name of the bound in use.
    margin : float
        The share of the cost by which a bound may fall short of it.
    kept : dict
        What the stages carry from window to window, each under its own key. It may have been made
        for another problem, which its owner checks.
    earlier : ndarray of int or None
        The last window's plan.
    tables : int
        The number of tables that had to be built from the problem's matrices.
    """

    def __init__(
        self,
        problem: hc.Problem,
        x0: hc.Array,
        gap: float,
        budget: Budget,
        *,
        replanning: bool = False,
        kept: dict[str, Any] | None = None,
        earlier: hc.IntArray | None = None,
    ) -> None:
        self.problem, self.x0, self.gap, self.budget = problem, x0, gap, budget
        self.replanning, self.kept = replanning, {} if kept is None else kept
        self.earlier = earlier
        self.modes: hc.IntArray | None = None
        self.cost, self.bound, self.stage, self.tables = math.inf, -math.inf, "", 0
        self.discrete = not problem.system.n_inputs
        self._plant: Plant | None = None
        # A little inside the gap, so that round-off in the run cannot carry it outside.
        self.margin = max(gap * 0.98, 2e-13)

    @cached_property
    def pricer(self) -> Pricer:
        """The pricer of schedules, in the normal form."""
        last = self.kept.get("pricer")
        pricer: Pricer = (Pricer if last is None else last.moved)(self.problem, self.x0)
        self.kept["pricer"] = pricer
        return pricer

    @property
    def plant(self) -> Plant:
        """The problem laid out for kernels, if it is `discrete`."""
        if self._plant is None:
            last = self.kept.get("layout")
            layout = self.kept["layout"] = Layout.of(self.problem, last)
            self.tables += last is None or layout.still is not last.still
            self._plant = layout.plant(self.problem, self.x0)
        return self._plant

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

    def offer(self, modes: hc.IntArray, cost: float | None = None) -> None:
        """Keep a schedule (N,) if it is the best so far. Without its `cost`, it is priced."""
        if cost is None and self.discrete:
            cost = price(self.plant, modes, np.empty(self.plant.x_ref.shape))
        elif cost is None:
            cost = self.pricer.cost(modes)
        if cost < self.cost:
            self.modes, self.cost = modes.copy(), cost

    def lift(self, bound: float, name: str) -> None:
        """Keep a proven bound on every schedule if it is the best so far; inf: there is none."""
        if bound > self.bound:
            self.bound, self.stage = bound, name

    @property
    def cutoff(self) -> float:
        """What a bound must reach to close the gap; inf while there is no schedule."""
        return self.cost * (1 - self.margin if self.cost >= 0 else 1 + self.margin)

    @property
    def open_gap(self) -> float:
        """The share of the cost that is not yet proven; 1 while there is no schedule."""
        cost, bound = self.cost, min(self.bound, self.cost)
        if cost == math.inf:
            return 1.0
        return 0.0 if bound == cost else (cost - bound) / abs(cost) if cost else math.inf

    @property
    def proven(self) -> bool:
        """Whether the gap is closed, or no schedule can exist."""
        return self.bound >= self.cutoff

    def done(self) -> bool:
        """Whether to stop. It looks at the clock, and reports to the callback."""
        return self.proven or self.budget.spent()


class Steps:
    """A stage made of a generator, which yields the seconds that each of its steps has taken."""

    def __init__(self, name: str, search: Search, steps: Iterator[float]) -> None:
        self.name, self._search, self._steps, self._credit = name, search, steps, 0.0

    def run(self, seconds: float) -> bool:
        """Take steps for about that long. One that overdraws is paid off by later turns."""
        self._credit += seconds
        with np.errstate(all="ignore"):
            while self._credit > 0 and not self._search.done():
                if (spent := next(self._steps, None)) is None:
                    return False
                self._credit -= spent
        return not self._search.proven
