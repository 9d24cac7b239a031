"""The limits of one solve."""

from __future__ import annotations

import importlib
import math
import sys
from collections.abc import Callable
from types import ModuleType

from hybridctl_plan.jit import clock

_imported: dict[str, ModuleType] = {}  # unlike sys.modules, it holds none that is half imported


class Budget:
    """Counts nodes and seconds against their limits. The clock stands while kernels compile.

    Every stage but "highs" sizes its work by counts, and the clock only cuts work short or skips
    an LMI. That is why a solve with `node_limit` and no time limit repeats exactly.

    Attributes
    ----------
    watchers : list of callable
        Called at every look at the clock.
    importing : float
        The seconds of imports, which are not charged either.
    """

    def __init__(
        self, time_limit: float = math.inf, node_limit: float = math.inf, slice: float = 0.01
    ) -> None:
        self.time_limit, self.node_limit, self._slice = time_limit, node_limit, slice
        self.watchers: list[Callable[[], None]] = []
        self.nodes, self.importing, self._started = 0, 0.0, clock()

    def imported(self, name: str) -> ModuleType:
        """Return a module. If it has yet to be imported, the time for that is not charged."""
        if name not in _imported:
            new, started = name not in sys.modules, clock()
            _imported[name] = importlib.import_module(name)
            self.importing += new * (clock() - started)
        return _imported[name]

    def elapsed(self) -> float:
        """Return the seconds that are charged so far."""
        return clock() - self._started - self.importing

    def seconds_left(self) -> float:
        """Return the seconds until the time limit."""
        return self.time_limit - self.elapsed()

    def slice(self) -> float:
        """Return the estimated seconds of work to do before the next look at the clock."""
        return max(min(self._slice, self.seconds_left() / 2), 1e-5)

    def expired(self) -> bool:
        """Whether the time is up."""
        for watcher in self.watchers:
            watcher()
        return self.seconds_left() <= 0

    def spent(self) -> bool:
        """Whether the time or the nodes are used up."""
        return self.nodes >= self.node_limit or self.expired()
