"""The controller "miqp"."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import hybridctl as hc
from hybridctl.kit import check_number


@dataclass(frozen=True, kw_only=True)
class MIQP(hc.Controller):
    """A big-M mixed-integer program, through cvxpy. The solver's modes get exact inputs.

    It claims a bound only where the inputs are bounded or absent, so that a moderate big-M is
    valid, and only from a solver whose dual bound it can read (SCIP, Gurobi).

    Parameters
    ----------
    solver : str
        Any of cvxpy's mixed-integer solvers. SCIP comes with the extra `scip`.
    gap : float
        The gap to prove. SCIP and Gurobi are asked for a tenth of it, as their tolerances take
        their share.
    time_limit : float or None
        Seconds of the solver's own time, for SCIP and Gurobi.
    options : mapping, optional
        Passed on to cvxpy's `solve`, as for another solver's limits.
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
        }
    )

    solver: str = "SCIP"
    gap: float = 1e-5
    time_limit: float | None = 10.0
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_number("gap", self.gap, 0, 1)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, strict=True)
        if not isinstance(self.solver, str) or not isinstance(self.options, Mapping | None):
            raise hc.ProblemError("solver must be a name, and options a mapping.")

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Solve the program from `x0` (n,)."""
        from hybridctl_miqp._solve import solve

        return solve(self, problem, x0)
