"""The limits of one solve."""

from __future__ import annotations

import importlib
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType

from hybridctl_plan.jit import clock

SLICE = 0.01  # seconds of compiled work between two looks at the clock and at Ctrl-C
_imported: dict[str, ModuleType] = {}  # unlike sys.modules, it holds none that is half imported


@dataclass
class Budget:
    """Counts nodes and seconds against their limits. The clock stands while kernels compile.

    Every stage sizes its work by counts, and the clock only cuts work short or skips an LMI. That
    is why a solve with `node_limit` and no time limit repeats exactly.
    """

    time_limit: float = math.inf
    node_limit: float = math.inf
    nodes: int = 0
    watcher: Callable[[], None] | None = None  # called at every look at the clock
    meanwhile: Callable[[], bool] | None = None  # work for the wait on a solver; True if it is moot
    started: float = field(default_factory=clock)
    excused: float = 0.0  # seconds of imports, which are not charged either

    def imported(self, name: str) -> ModuleType:
        """Return a module. If it has yet to be imported, the time for that is not charged."""
        if name not in _imported:
            new, started = name not in sys.modules, self.elapsed()
            _imported[name] = importlib.import_module(name)
            seconds = new * (self.elapsed() - started)
            self.started, self.excused = self.started + seconds, self.excused + seconds
        return _imported[name]

    def elapsed(self) -> float:
        return clock() - self.started

    def seconds_left(self) -> float:
        return self.time_limit - self.elapsed()

    def slice(self) -> float:
        """Return the estimated seconds of work to do before the next look at the clock."""
        left = self.seconds_left()
        return SLICE if left > 2 * SLICE else max(left / 2, 1e-5)

    def expired(self) -> bool:
        """Whether the time is up."""
        if self.watcher is not None:
            self.watcher()
        return self.seconds_left() <= 0

    def spent(self) -> bool:
        """Whether the time or the nodes are used up."""
        return self.nodes >= self.node_limit or self.expired()
