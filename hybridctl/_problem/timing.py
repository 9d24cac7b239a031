"""A problem's clock, and those of its arguments that are read by time."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._model.labels import Labels, warn
from hybridctl._model.limits import Bounds, Constraint
from hybridctl._model.profiles import profile_specs
from hybridctl._model.stacks import Stack
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.reading import read_horizon
from hybridctl._time.clock import Clock, check_clock
from hybridctl._time.series import MAX_ROWS, TimeSeries

_AT_THE_END = ("Qf", "final_price", "terminal")


class _Source(NamedTuple):
    """A `series` that is read at the times from `first` on, or with None, over the steps."""

    series: TimeSeries
    first: int | None

    def rows(self, clock: Clock, steps: int, most: int | None = None) -> Array:
        if self.first is None:
            return self.series.means(clock, steps, most)
        return self.series.instants(clock, steps + 1, most, first=self.first)


class Timing(NamedTuple):
    """A `clock`, with the `arguments` of the problem that hold series, before they were sampled.

    `reaches` has each of those series, after the number of steps for which the problem has it.
    """

    clock: Clock
    arguments: Mapping[str, Any]
    reaches: tuple[tuple[float, _Source], ...] = ()

    @property
    def reach(self) -> float:
        """The number of steps for which the problem has all its series."""
        return min((steps for steps, _ in self.reaches), default=math.inf)

    def warn_of_the_end(self, step: int) -> None:
        """Warn that a loop has come to the `step` at which a series ends."""
        warn(
            f"The problem's data ends at {self.clock._shifted(step)._plain()['start']}, and its "
            "last values go on. Give new profiles, or start a loop on problem.replace(clock=...)."
        )

    def rows(self, system: SwitchedSystem, horizon: int, most: int) -> dict[str, Any]:
        """Return the `arguments` with rows for each series: at most `most`, or the horizon's."""
        sampler = _Sampler(system, horizon, self.clock, most)
        return {key: sampler.sampled(key, value) for key, value in self.arguments.items()}

    def check_run(self, steps: int) -> None:
        """Refuse a run that is longer than the data."""
        for reach, source in self.reaches:
            if steps > reach:
                source.rows(self.clock, steps, 0)
                raise TooLargeError(
                    f"{source.series.name}: a problem holds {reach:,} steps of it, and the run has "
                    f"{steps:,}. Run it in parts, each with problem.replace(clock=...)."
                )


def read_timing(given: dict[str, Any]) -> tuple[Timing | None, dict[str, Any]]:
    """Return the timing in the arguments of `Problem`, and those with rows for each series."""
    if (clock := check_clock(given["clock"])) is None:
        return None, given
    system = given["system"]
    sampler, timed = _Sampler(system, read_horizon(system, given["horizon"]), clock), {}
    given = Labels.of(system, timed=True).arguments(given)
    for key, value in given.items():
        count = len(sampler.reaches)
        given[key] = sampler.sampled(key, value)
        if len(sampler.reaches) > count:
            timed[key] = copy.deepcopy(value)
    if doubt := clock._dt_doubt(system.dt):
        warn(doubt)
    return Timing(clock, timed, tuple(sampler.reaches)), given


class _Sampler:
    """Puts rows in the place of each series within an argument, and notes how far they reach."""

    def __init__(
        self, system: SwitchedSystem, horizon: int, clock: Clock, most: int | None = None
    ) -> None:
        self._specs, self._horizon, self._clock = profile_specs(system), horizon, clock
        self._most = most
        self.reaches: list[tuple[float, _Source]] = []

    def sampled(self, key: str, value: Any) -> Any:
        """Return the argument `key`, or a field of `Bounds` of that name."""
        if (spec := self._specs.get(key)) is None:
            return self._within(key, value, self._horizon if key in _AT_THE_END else None)
        if isinstance(value, TimeSeries) and (width := value.values.shape[1]) != spec.width:
            raise ProblemError(
                f"{key} has {width} column(s), but needs one for each of the {spec.width} "
                f"{spec.unit}s."
            )
        return self._within(key, value, int(key != "x_ref") if spec.on_states else None)

    def _within(self, key: str, value: Any, first: int | None) -> Any:
        if isinstance(value, TimeSeries):
            return Stack("step", self._rows(_Source(value, first)))
        if isinstance(value, Stack) and isinstance(value.items, TimeSeries):
            return Stack("step", self._rows(_Source(value.items, first))[:, 0])
        if isinstance(value, Stack) and isinstance(value.items, tuple):
            items = tuple(self._within(key, item, first) for item in value.items)
            return dataclasses.replace(value, items=items)
        if isinstance(value, Bounds):
            return Bounds(**{name: self.sampled(name, x) for name, x in vars(value).items()})
        if isinstance(value, Constraint):
            first = 1 if key == "constraints" and value.u is value.levels is None else first
            return Constraint(**{x: self._within(x, y, first) for x, y in vars(value).items()})
        if key in ("constraints", "terminal", "guards") and isinstance(value, Mapping):
            return {mode: self._within(key, x, first) for mode, x in value.items()}
        if key in ("constraints", "terminal", "guards") and isinstance(value, list | tuple):
            return [self._within(key, x, first) for x in value]
        return value

    def _rows(self, source: _Source) -> Array:
        rows, keys = source.rows(self._clock, self._horizon, self._most), source.series.keys
        endless = keys.fill == "hold" and keys.repeat is None and len(rows) < MAX_ROWS
        self.reaches.append(
            (math.inf if endless else len(rows) - (source.first is not None), source)
        )
        return rows
