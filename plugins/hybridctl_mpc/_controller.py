"""The controller "mpc"."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import hybridctl as hc
from hybridctl import Feature
from hybridctl.kit import (
    Windows,
    Wiring,
    check_count,
    check_flag,
    check_support,
    eager_compilation,
    make_default,
)
from hybridctl_c import export_search
from hybridctl_mpc._planner import Planner
from hybridctl_mpc._policy import Replanner


@dataclass(frozen=True, kw_only=True)
class MPC(hc.Controller):
    """At each step, design the inner controller from the measured state and take its first action.

    Dwell times carry over from plan to plan. `max_switches` and `max_uses` hold over every N
    steps in a row, where N is the problem's horizon. Past their ends, profiles, weights and
    coefficients keep their last row, unless they are periodic.

    Parameters
    ----------
    inner : str, mapping or Controller, optional
        By default "branch-and-bound", or "miqp" where that refuses the look-ahead problem or finds
        it too large. A mapping with no name gives options to that default.
    horizon : int, optional
        The look-ahead, by default the problem's horizon. Qf, `final_price` and `terminal` fall on
        its last state.
    shrinking : bool
        Plan to the problem's fixed end instead: exact feedback for a finite task.
    node_limit, time_limit : optional
        The budget of each step. They set the inner controller's options of the same names. A step
        that finds no plan within `time_limit` goes on with the last one.
    on_infeasible : "raise" or "relax"
        What to do when no plan keeps the limits on the states: end the run with an error that
        carries it, or plan for the least violation, and then for the least cost. The rules, the
        guards and the limits on inputs always hold.
    """

    name = "mpc"
    supports = frozenset(
        {
            Feature.OFFSETS,
            Feature.CROSS_WEIGHT,
            Feature.REFERENCES,
            Feature.SWITCH_COSTS,
            Feature.DWELL_TIMES,
            Feature.ALLOWED_CHANGES,
            Feature.MAX_SWITCHES,
            Feature.MAX_USES,
            Feature.STATE_BOUNDS,
            Feature.INPUT_BOUNDS,
            Feature.FORECAST,
            Feature.PRICES,
            Feature.DEVICES,
            Feature.DEVICE_RULES,
            Feature.INITIAL_DWELL,
            Feature.NESTED_WEIGHTS,
            Feature.PER_STEP_BOUNDS,
            Feature.SOFT_LIMITS,
            Feature.CONSTRAINTS,
            Feature.TERMINAL,
            Feature.GUARDS,
            Feature.SINGULAR_R,
            Feature.MOVING_COEFFICIENTS,
        }
    )

    inner: str | Mapping[str, Any] | hc.Controller | None = None
    horizon: int | None = None
    shrinking: bool = False
    node_limit: int | None = None
    time_limit: float | None = None
    on_infeasible: str = "raise"

    def __post_init__(self) -> None:
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_count("horizon", self.horizon, 1))
        if check_flag("shrinking", self.shrinking) and self.horizon is not None:
            raise hc.ProblemError(
                "A shrinking horizon ends where the problem's does: drop horizon."
            )
        if self.on_infeasible not in ("raise", "relax"):
            raise hc.ProblemError(
                f"on_infeasible must be 'raise' or 'relax', got {self.on_infeasible!r}."
            )
        if (options := self._default_options()) is not None:
            shared = {key: options[key] for key in self._budget()}
            hc.make_controller("branch-and-bound", **shared)  # which checks them
            return
        inner: Any = hc.make_controller(self.inner or {})
        for key in self._budget().keys() - getattr(inner, "__dataclass_fields__", {}).keys():
            raise hc.ProblemError(f"The inner controller {inner.name!r} has no option {key}.")
        budgeted = dataclasses.replace(inner, **self._budget()) if self._budget() else inner
        object.__setattr__(self, "inner", budgeted)

    def _budget(self) -> dict[str, Any]:
        given = {"node_limit": self.node_limit, "time_limit": self.time_limit}
        return {key: value for key, value in given.items() if value is not None}

    def _default_options(self) -> dict[str, Any] | None:
        """Return the options of the default inner controller, or None if one is named."""
        if self.inner is None or (isinstance(self.inner, Mapping) and "name" not in self.inner):
            return {**(self.inner or {}), **self._budget()}
        return None

    def _parts(self, problem: hc.Problem) -> tuple[Windows, hc.Problem, hc.Controller]:
        """Return the windows of a run, the first of them, and the inner controller."""
        windows = Windows(problem, None if self.shrinking else self.horizon or problem.horizon)
        first, options = windows.current(None), self._default_options()
        inner = (
            hc.make_controller(self.inner or {})
            if options is None
            else make_default(first, **options)
        )
        check_support(inner, problem)
        return windows, first, inner

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Return the policy, which makes its first plan at its first step."""
        eager_compilation.set()
        windows, first, inner = self._parts(problem)
        planner = Planner(
            inner, self.time_limit, self.on_infeasible == "relax", self._default_options()
        )
        policy = Replanner(planner, windows)
        if self.shrinking:
            policy.horizon = problem.horizon
        else:
            policy.lookahead = first.horizon
        return policy

    def prepare(self, problem: hc.Problem) -> None:
        """Have the inner controller compile what it needs for the windows of a problem."""
        _, first, inner = self._parts(problem)
        with contextlib.suppress(hc.InfeasibleError):  # the first step says so
            Planner(inner, self.time_limit, self.on_infeasible == "relax").prepare(first)

    def export(
        self, problem: hc.Problem, *, prefix: str, dtype: str, wiring: Wiring | None = None
    ) -> Mapping[str, str]:
        """Return the files of a search in C that closes the gap, or stops at `node_limit`."""
        options = self._default_options()
        inner: Any = hc.make_controller(
            self.inner or {} if options is None else {"name": "branch-and-bound", **options}
        )
        if inner.name != "branch-and-bound":
            raise _not_in_c(f"inner={inner.name!r}", "The C has its own search: leave inner out.")
        if self.shrinking:
            raise _not_in_c("shrinking=True", "Give a horizon.")
        if inner.time_limit not in (None, type(inner)().time_limit) or self.time_limit is not None:
            raise _not_in_c("time_limit", "The C has no clock: give a node_limit.")
        if inner.callback is not None:
            raise _not_in_c("callback", "Leave it out.")
        if self.on_infeasible == "relax":
            raise _not_in_c(
                "on_infeasible='relax'",
                "Leave it out: where no plan keeps the limits, the C says so and passes them "
                "little. Or make them soft.",
            )
        lookahead = Windows(problem, self.horizon or problem.horizon).current(None).horizon
        return export_search(
            problem, lookahead, inner.node_limit, prefix=prefix, dtype=dtype, wiring=wiring
        )


def _not_in_c(option: str, advice: str) -> hc.UnsupportedProblemError:
    return hc.UnsupportedProblemError(f"'mpc' cannot be exported with {option}. {advice}")
