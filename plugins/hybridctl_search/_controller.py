"""The controller "branch-and-bound"."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import hybridctl as hc
from hybridctl.kit import check_count, check_listed, check_number, eager_compilation, suggest
from hybridctl_search._settings import EARLIER_NAMES, STAGE_NAMES, Progress, Settings
from hybridctl_search._tuning import Tuning


def _read_stages(given: Any) -> tuple[str, ...]:
    """Return the named stages in the order of their turns. One text may have several, by commas."""
    names = [x.strip() for x in given.split(",")] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple | set) and names):
        raise hc.ProblemError(f"stages must be a list of some of {STAGE_NAMES}, got {given!r}.")
    chosen = [EARLIER_NAMES.get(name := str(x).lower(), name) for x in names]
    if unknown := [name for name in chosen if name not in STAGE_NAMES]:
        raise hc.ProblemError(f"stages has {unknown[0]!r}. {suggest(unknown[0], STAGE_NAMES)}")
    return tuple(name for name in STAGE_NAMES if name in chosen)


@dataclass(frozen=True, kw_only=True)
class BranchAndBound(hc.Controller):
    """Search the mode sequences from x0, and prove the best one optimal.

    Its stages take turns, with HiGHS beside them, and share their schedules and bounds. Its policy
    is feedback along the plan.

    Parameters
    ----------
    gap : float
        The relative gap to prove.
    time_limit : float or None
        Seconds, compilation apart. At a limit, the best schedule comes back with a valid bound.
    node_limit : int or None
        The number of prefixes to evaluate. With ``time_limit=None``, a solve repeats exactly.
    callback : callable, optional
        Called with a `Progress` about ten times a second, and at the end. By returning True it
        stops the solve, as a limit would.
    stages : sequence of str, optional
        Run only these, of "tangent", "highs", "tree", "guards", "grid", "diagram", "planes",
        "hull" and "annealing".
    threads : int
        The cores to use. It has work for two at most.
    """

    name = "branch-and-bound"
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
            hc.Feature.DEVICES,
            hc.Feature.DEVICE_RULES,
            hc.Feature.INITIAL_DWELL,
            hc.Feature.NESTED_WEIGHTS,
            hc.Feature.PRICES,
            hc.Feature.PER_STEP_BOUNDS,
            hc.Feature.SOFT_LIMITS,
            hc.Feature.CONSTRAINTS,
            hc.Feature.TERMINAL,
            hc.Feature.GUARDS,
            hc.Feature.MOVING_COEFFICIENTS,
        }
    )

    gap: float = 1e-6
    time_limit: float | None = 10.0
    node_limit: int | None = None
    callback: Callable[[Progress], object] | None = None
    stages: Sequence[str] | None = None
    threads: int = 2
    _tuning: ClassVar[Tuning] = Tuning()

    def __post_init__(self) -> None:
        check_number("gap", self.gap, 0, 1)
        if self.time_limit not in (None, float("inf")):
            check_number("time_limit", self.time_limit, strict=True)
        if self.node_limit is not None:
            check_count("node_limit", self.node_limit, 1)
        if self.callback is not None and not callable(self.callback):
            raise hc.ProblemError(f"callback must be a function, got {self.callback!r}.")
        check_count("threads", self.threads, 1)
        if self.stages is not None:
            object.__setattr__(self, "stages", _read_stages(self.stages))
            if self.stages == ("highs",) and self.node_limit is not None:
                raise hc.ProblemError("The stage 'highs' does not run under a node_limit.")

    def prepare(self, problem: hc.Problem) -> None:
        """Compile or load every kernel that a solve of such a problem could call."""
        check_listed(self, problem)
        from hybridctl_search._solve import prepare

        prepare(problem, tuple(self.stages or STAGE_NAMES))

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Solve the problem from `x0` (n,)."""
        return self._solve(problem, x0, None, replanning=False)

    def redesign(self, problem: hc.Problem, x0: hc.Array, previous: hc.Policy | None) -> hc.Policy:
        """Solve a window, with the last window's tables and its plan moved on by a step."""
        return self._solve(problem, x0, previous, replanning=True)

    def _solve(
        self, problem: hc.Problem, x0: hc.Array, previous: hc.Policy | None, replanning: bool
    ) -> hc.Policy:
        check_listed(self, problem)
        started, loaded = time.perf_counter(), "hybridctl_search._solve" in sys.modules
        from hybridctl_search._solve import solve

        importing = 0.0 if loaded else time.perf_counter() - started
        if self.node_limit is not None:  # to repeat, it needs the compiled kernels' round-off
            eager_compilation.set()
        limits = self.time_limit or math.inf, self.node_limit or math.inf
        stages = tuple(self.stages or STAGE_NAMES)
        settings = Settings(
            self.gap, *limits, self.callback, replanning, stages, self.threads, self._tuning
        )
        return solve(settings, problem, x0, previous, importing)
