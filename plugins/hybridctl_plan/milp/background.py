"""A mixed-integer solve by HiGHS on a thread of its own, which another solver can work beside."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl_plan.milp.outer_approximation import OuterApproximation
from hybridctl_plan.milp.solve import MixedIntegerSolve, Partner
from hybridctl_plan.programs.highs import OWN_THREAD

# HiGHS spends most of a short solve on smaller programs around its best schedule. Without them it
# is quicker to a proof, and slower to a good schedule where there is none to be had.
PROVING = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_pscost_minreliable": 1,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
}


class _QuickHandOver:
    """Shortens Python's switch interval while any of these threads runs.

    HiGHS needs the interpreter back after each relaxation and at each callback, and would wait
    5 ms for it every time while another thread runs Python.
    """

    _lock, _users, _usual = threading.Lock(), 0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            if not _QuickHandOver._users:
                _QuickHandOver._usual = sys.getswitchinterval()
                sys.setswitchinterval(min(self._usual, 2e-4))
            _QuickHandOver._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            _QuickHandOver._users -= 1
            if not _QuickHandOver._users:
                sys.setswitchinterval(self._usual)


class Background(Partner):
    """Solves a problem from `x0` (n,) once it is started, with some `options` for HiGHS.

    `face` is as for `OuterApproximation`.

    Attributes
    ----------
    bound : float
        Its lower bound so far, which is as sound as HiGHS's tolerances; inf if there is no run.
    allowed : threading.Event
        While this is clear it rests, from its next look on.
    solve : MixedIntegerSolve or None
        Its outcome, once it has ended without an `error`.
    """

    prepare = staticmethod(MixedIntegerSolve.prepare)

    def __init__(
        self, problem: hc.Problem, x0: hc.Array, options: Mapping[str, Any], face: bool = False
    ) -> None:
        self.bound, self.allowed = -math.inf, threading.Event()
        self.solve: MixedIntegerSolve | None = None
        self.error: Exception | None = None
        self._task = problem, x0, OuterApproximation(options, face)
        self._modes: hc.IntArray | None = None
        self._found: list[hc.IntArray] = []
        self._cutoff, self._cancelled, self._ended = math.inf, False, threading.Event()
        self._rested, self._idle_since = 0.0, math.inf

    def start(self, gap: float, seconds: float, first: list[hc.IntArray] | None = None) -> None:
        """Start the thread, which begins by pricing the `first` schedules."""
        self._started, arguments = time.perf_counter(), (gap, seconds, first or [])
        self.allowed.set()
        threading.Thread(None, self._work, OWN_THREAD, arguments).start()

    def tell(self, modes: hc.IntArray | None, cutoff: float = math.inf) -> None:
        """Give it the best schedule that is known, and the bound at which it may stop."""
        self._modes, self._cutoff = modes, cutoff

    def take_schedules(self) -> list[hc.IntArray]:
        """Return its last few new schedules, newest first. They keep the limits to a tolerance."""
        count = len(self._found)
        taken, self._found[:count] = self._found[:count], []
        return taken[:-4:-1]

    def wait(self, seconds: float) -> bool:
        """Wait up to that long for it to end, and return whether it has."""
        return self._ended.wait(seconds)

    def seconds(self) -> float:
        """Return the time for which it has run."""
        return min(time.perf_counter(), self._idle_since) - self._started - self._rested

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
            self._idle_since = time.perf_counter()
            self.allowed.wait()
            self._rested += time.perf_counter() - self._idle_since
            self._idle_since = math.inf
        return self._cancelled or self.bound >= self._cutoff

    def _work(self, gap: float, seconds: float, first: list[hc.IntArray]) -> None:
        try:
            with _QuickHandOver(), np.errstate(all="ignore"):
                solve = MixedIntegerSolve(*self._task, self)
                for modes in first:
                    solve.offer(modes)
                solve.run(gap, seconds - self.seconds())
            self._found += [] if solve.best is None else [solve.best.modes]
            self.bound, self.solve = max(self.bound, solve.bound), solve
        except Exception as error:
            self.error = error
        finally:
            self._idle_since = time.perf_counter()
            self._ended.set()
