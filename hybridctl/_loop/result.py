"""The outcome of a run."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from hybridctl._arrays import Array, IntArray, cached_property
from hybridctl._equations.quantities import Quantity, in_names, other_costs
from hybridctl._errors import ProblemError, UnknownName, encodable, import_extra, suggest
from hybridctl._loop.columns import (
    Column,
    frame_of,
    model_columns,
    plain_columns,
    sensor_columns,
    time_index,
)
from hybridctl._loop.view import own_sizes
from hybridctl._model.modes import MAX_EXACT
from hybridctl._problem.display import clock_text, html_table
from hybridctl._problem.problem import Problem

_LABEL = 13  # the width of the labels of a printed Result


class Status(StrEnum):
    """What is known of a run's cost.

    "optimal": the gap asked for is proven. "limit": the method stopped short of that, with a
    valid bound. "heuristic": nothing is proven.
    """

    OPTIMAL = "optimal"
    LIMIT = "limit"
    HEURISTIC = "heuristic"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A closed-loop run of K steps; K is the horizon unless `steps` was given.

    Attributes
    ----------
    time : (K + 1,) ndarray
        The step times dt, or the step itself where the system has no dt.
    timestamps : pandas.DatetimeIndex or None
        Those times by the problem's clock, if it has one.
    states : (K + 1, n) ndarray
    inputs : (K, m) ndarray
    modes : (K,) ndarray of int
    levels : (K, devices) ndarray
        Each device's level in those modes.
    cost : float
        Computed from the trajectory.
    lower_bound, gap : float or None
        A proven bound on the best cost, and ``(cost - lower_bound) / abs(cost)``. Both are None
        for a heuristic, a disturbed run or another plant.
    status : Status
    stats : dict
        "seconds" for the whole run, "design_seconds", and the controller's own figures.
    violations : ndarray of int
        The steps at which a hard limit is broken, as after a disturbance.
    controller : str
        The controller's name.
    problem : Problem
    outputs, estimates : (K, r) and (K, n) ndarray, or None
        With an estimator, each step's readings, NaN where missing, and the estimate that has used
        them.
    """

    time: Array
    states: Array
    inputs: Array
    modes: IntArray
    cost: float
    lower_bound: float | None
    gap: float | None
    status: Status
    stats: dict[str, Any]
    violations: IntArray
    controller: str
    problem: Problem
    outputs: Array | None = None
    estimates: Array | None = None

    @property
    def levels(self) -> Array:
        """Each device's level at each step, shape (K, devices)."""
        return self.problem.system._numbering.levels(self.modes)

    @property
    def timestamps(self) -> Any:
        """The K + 1 times by the problem's clock, as a pandas DatetimeIndex; None without one."""
        clock = self.problem.clock
        return None if clock is None else time_index(clock, len(self.time))

    def _columns(self) -> list[Column]:
        """Return the columns of its tables, less the time: for pandas, CSV and .xlsx alike."""
        return (model_columns if self.problem._view else plain_columns)(self) + sensor_columns(self)

    @cached_property
    def _named(self) -> tuple[list[Quantity], dict[str, float]]:
        """Its quantities by the user's names, and the sum of each named cost."""
        return in_names(self.problem, self.states, self.inputs, self.modes)

    @cached_property
    def _values(self) -> dict[str, Any]:
        quantities, costs = self._named
        return {x.name: x.values for x in quantities} | costs

    def __getitem__(self, name: str) -> Any:
        """Return a state, input, device, task, output or profile over time, or a named cost's sum.

        States and outputs have K + 1 values, and the others K; so has a Model's profile, unless
        only the states' times read it.
        """
        if not isinstance(name, str) or name not in self._values:
            raise UnknownName(f"The result has no {name!r}. {suggest(name, self._values)}")
        return self._values[name]

    __iter__ = None  # or Python would take it for a sequence, by __getitem__

    def to_pandas(self) -> Any:
        """Return a DataFrame of K + 1 rows by time: the states, the inputs, the levels and "mode".

        A run with an estimator has its readings and estimates too. The last row has only the
        states. With a clock, the index is `timestamps`.
        """
        return frame_of(self)

    def to_control(self) -> Any:
        """Return a python-control `TimeResponseData`, with time on the last axis.

        The outputs are the states (n, K + 1). The inputs (m, K + 1) hold their last value once
        more; without a continuous input, the mode is the input, or past 2^53 modes, the levels are.
        ``params["modes"]`` has the modes. It needs the extra `control`.
        """
        control, system = import_extra("control", "control"), self.problem.system
        n, m, _ = own_sizes(self.problem)
        states, inputs, names = self.states[:, :n], self.inputs[:, :m], system.input_names[:m]
        lanes = [x for x in self._named[0] if x.levels]
        if not names and lanes and (system.n_modes > MAX_EXACT or self.problem._view):
            inputs, names = np.transpose([x.values for x in lanes]), tuple(x.name for x in lanes)
        elif not names:
            inputs, names = self.modes[:, None].astype(float), ("mode",)
        return control.TimeResponseData(
            self.time,
            states.T,
            states.T,
            np.vstack([inputs, inputs[-1:]]).T,
            issiso=False,
            output_labels=signal_names(system.state_names[:n]),
            state_labels=signal_names(system.state_names[:n]),
            input_labels=signal_names(names),
            title=self.controller,
            params={"modes": self.modes},
        )

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap={self.gap:.1e}"
        outcome = f"{self.status}, cost={self.cost:.10g}{gap}"
        return f"Result({self.controller!r}, {outcome}, steps={len(self.modes)})"

    def __str__(self) -> str:
        return "\n".join(f"{label:<{_LABEL}}{text}" for label, text in _summary(self))

    def _repr_html_(self) -> str:
        return html_table(_summary(self))


def signal_names(names: Sequence[str]) -> list[str]:
    """Return names as python-control takes them: it keeps "." for itself, so that becomes "_"."""
    signals = [name.replace(".", "_") for name in names]
    if len(set(signals)) < len(signals):
        raise ProblemError(
            f"python-control would see the same name twice in {signals}. Rename one."
        )
    return signals


def _summary(result: Result) -> list[tuple[str, str]]:
    rows = [("controller", result.controller), ("status", str(result.status))]
    rows.append(("cost", f"{result.cost:.16g}"))
    rows += _cost_parts(result) if result.problem._view else []
    if result.lower_bound is not None:
        rows += [("lower bound", f"{result.lower_bound:.16g}"), ("gap", f"{result.gap:.1e}")]
    if (clock := result.problem.clock) is not None:
        rows.append(("clock", clock_text(clock)))
    rows += _schedule(result)
    if len(result.violations):
        count, first = len(result.violations), result.violations[0]
        rows.append(("violations", f"limits broken at {count} step(s), first at {first}"))
    return [(encodable(label), encodable(text)) for label, text in rows]


def _cost_parts(result: Result) -> list[tuple[str, str]]:
    """Return a row for each named cost and for the other parts, unless one is the whole."""
    others = other_costs(result.problem, result.states, result.inputs, result.modes)
    parts = [*result._named[1].items(), *others.items()]
    parts.append(("(switching)", result.cost - sum(value for _, value in parts)))
    least = 1e-7 * sum(abs(value) for _, value in parts)
    parts = [x for j, x in enumerate(parts) if j < len(result._named[1]) or abs(x[1]) > least]
    if [name for name, _ in parts] == ["(not named)"]:
        return []
    width = max([_LABEL, *(len(name) + 3 for name, _ in parts)])
    return [(f"  {name} ".ljust(width), f"{value:.10g}") for name, value in parts]


def _schedule(result: Result) -> list[tuple[str, str]]:
    """Return a row for the modes, or one for each device's levels."""
    system, steps = result.problem.system, len(result.modes)
    if not (system.devices or result.problem._view):
        words = (
            system.mode_names[i] + f"*{count}" * (count > 1) for i, count in _runs(result.modes)
        )
        return [("modes", f"{_cut(words, 48)}  ({steps} steps)")]
    lanes = [x for x in result._named[0] if x.levels]
    width = max([_LABEL, *(len(x.name) + 3 for x in lanes)])
    rows = [("levels", f"over {steps} steps, as level*steps") if lanes else ("steps", str(steps))]
    for lane in lanes:
        words = (f"{level:g}*{count}" for level, count in _runs(lane.values))
        rows.append((f"  {lane.name} ".ljust(width), _cut(words, max(76 - width, 20))))
    return rows


def _runs(values: Iterable[Any]) -> Iterator[tuple[Any, int]]:
    return ((value, len(list(run))) for value, run in itertools.groupby(values))


def _cut(words: Iterable[str], width: int) -> str:
    """Join as many words as fit in a width, and then "..."."""
    kept: list[str] = []
    for word in words:
        if len(" ".join([*kept, word])) > width:
            return " ".join([*kept, "..."])
        kept.append(word)
    return " ".join(kept)
