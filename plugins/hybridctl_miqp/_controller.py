"""The controller "miqp"."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import hybridctl as hc
from hybridctl.kit import check_number


@dataclass(frozen=True, kw_only=True)
class MIQP(hc.Controller):
    """A mixed-integer program, for a general solver. The solver's modes get exact inputs.

    Where the modes differ in A, B, the weights or their guards, the program needs a box around
    the trajectory. It then claims a bound only if the limits, or the cost of a good run, give a
    moderate one. It reads the bounds of HiGHS, SCIP and Gurobi.

    Parameters
    ----------
    solver : str, optional
        By default SCIP for a quadratic cost if the extra `scip` is installed, and otherwise HiGHS.
        Any of cvxpy's solvers may be named that takes such a program.
    gap : float
        The gap to prove.
    time_limit : float or None
        Seconds, for HiGHS, SCIP and Gurobi.
    options : mapping, optional
        The solver's own settings, as for cvxpy's `solve`. They add to those above.
    """

    name = "miqp"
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
            hc.Feature.PRICES,
            hc.Feature.DEVICES,
            hc.Feature.DEVICE_RULES,
            hc.Feature.INITIAL_DWELL,
            hc.Feature.NESTED_WEIGHTS,
            hc.Feature.PER_STEP_BOUNDS,
            hc.Feature.SOFT_LIMITS,
            hc.Feature.CONSTRAINTS,
            hc.Feature.TERMINAL,
            hc.Feature.GUARDS,
            hc.Feature.MOVING_COEFFICIENTS,
            hc.Feature.SINGULAR_R,
        }
    )

    solver: str | None = None
    gap: float = 1e-5
    time_limit: float | None = 10.0
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_number("gap", self.gap, 0, 1)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, strict=True)
        if not isinstance(self.solver, str | None) or not isinstance(self.options, Mapping | None):
            raise hc.ProblemError("solver must be a name, and options a mapping.")

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Solve the program from `x0` (n,)."""
        return self._solve(problem, x0, None)

    def redesign(self, problem: hc.Problem, x0: hc.Array, previous: hc.Policy | None) -> hc.Policy:
        """Solve a window, starting from the last window's plan moved on by a step."""
        if type(self).design is not MIQP.design:  # a subclass's own is still called at each step
            return self.design(problem, x0)
        return self._solve(problem, x0, getattr(previous, "modes", None))

    def _solve(self, problem: hc.Problem, x0: hc.Array, earlier: hc.IntArray | None) -> hc.Policy:
        started = time.perf_counter()
        from hybridctl_miqp._design import design
        from hybridctl_miqp._solvers import choose_solver, make_solver

        options = self.options or {}
        make_solver(name := choose_solver(problem, self.solver, options), options)
        limits = self.gap, self.time_limit or math.inf
        importing = time.perf_counter() - started
        return design(problem, x0, name, options, *limits, importing, earlier)

    def prepare(self, problem: hc.Problem) -> None:
        """Import the solver and what else `design` will need."""
        from hybridctl_miqp._design import prepare
        from hybridctl_miqp._solvers import choose_solver

        options = self.options or {}
        prepare(problem, choose_solver(problem, self.solver, options), options)
