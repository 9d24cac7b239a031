"""A mixed-integer solve by HiGHS on a thread of its own, which another solver can work beside."""

from __future__ import annotations

import contextlib
import math
import threading
import time

import numpy as np

import hybridctl as hc
from hybridctl_plan.milp.outer_approximation import OuterApproximation
from hybridctl_plan.milp.solve import MixedIntegerSolve, Partner


class Background(Partner):
    """Starts solving a problem from `x0` (n,) to a `gap`, with some `modes` (N,) to beat, if any.

    Attributes
    ----------
    bound : float
        Its lower bound so far, which is as sound as HiGHS's tolerances; inf if there is no
        schedule.
    allowed : threading.Event
        While this is clear it rests, from its next look on.
    """

    def __init__(
        self, problem: hc.Problem, x0: hc.Array, gap: float, modes: hc.IntArray | None
    ) -> None:
        self.bound, self.allowed = -math.inf, threading.Event()
        self._modes, self._cutoff, self._cancelled = modes, math.inf, False
        self._found: list[hc.IntArray] = []
        self._error: Exception | None = None
        self._started, self._rested, self._resting_since = time.perf_counter(), 0.0, math.inf
        self._ended = math.inf
        self.allowed.set()
        self._thread = threading.Thread(None, self._work, "hybridctl-highs", (problem, x0, gap))
        self._thread.start()

    prepare = staticmethod(MixedIntegerSolve.prepare)

    def tell(self, modes: hc.IntArray | None, cutoff: float) -> None:
        """Give it the best schedule that is known, and the bound at which it may stop."""
        self._modes, self._cutoff = modes, cutoff

    def take_schedules(self) -> list[hc.IntArray]:
        """Return its last few new schedules. They keep the limits to HiGHS's tolerance."""
        count = len(self._found)
        taken, self._found[:count] = self._found[:count], []
        return taken[:-4:-1]

    def wait(self, seconds: float) -> bool:
        """Wait up to that long for it to end, and return whether it has."""
        self._thread.join(seconds)
        if self._error is not None:
            raise self._error
        return not self._thread.is_alive()

    def seconds(self) -> float:
        """Return the time for which it has run."""
        return (
            min(time.perf_counter(), self._resting_since, self._ended)
            - self._started
            - self._rested
        )

    def cancel(self) -> None:
        """Make it stop at its next look."""
        self._cancelled = True
        self.allowed.set()

    def schedule(self) -> hc.IntArray | None:
        return self._modes

    def found(self, modes: hc.IntArray) -> None:
        self._found.append(modes)

    def should_stop(self, bound: float) -> bool:
        self.bound = max(self.bound, bound)
        if not self.allowed.is_set():
            self._resting_since = time.perf_counter()
            self.allowed.wait()
            self._rested += time.perf_counter() - self._resting_since
            self._resting_since = math.inf
        return self._cancelled or self.bound >= self._cutoff

    def _work(self, problem: hc.Problem, x0: hc.Array, gap: float) -> None:
        try:
            with contextlib.suppress(hc.HybridctlError), np.errstate(all="ignore"):
                solve = MixedIntegerSolve(problem, x0, OuterApproximation({"threads": 1}), self)
                solve.run(gap, math.inf)
                self._found += [] if solve.best is None else [solve.best.modes]
                self.bound = max(self.bound, solve.bound)
        except Exception as error:
            self._error = error
        self._ended = time.perf_counter()
