"""The values of a model's profiles: rows by step, or a series with time stamps."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybridctl._arrays import Array, as_array, frozen
from hybridctl._errors import ProblemError, suggest
from hybridctl._model.stacks import Stack, periodic
from hybridctl._time.clock import Clock
from hybridctl._time.series import Keys, TimeSeries
from hybridctl._time.sources import from_pandas, from_plain, to_plain

_TABLE_KEYS = ("time_column", "where")


@dataclass(frozen=True, eq=False)
class Source:
    """One profile: `values` (rows,), whose row 0 belongs to the step `origin`, or a `series`.

    A pandas object with times has both, as it is read by time only under a clock. One row is a
    constant. `name` is for messages.
    """

    name: str
    values: Array | None
    series: TimeSeries | None = None
    periodic: bool = False
    constant: bool = False
    origin: int = 0

    def rows(self, start: int, horizon: int) -> tuple[Array, float]:
        """Return the values from a step on, and for how many steps they are known.

        Past their end the last one goes on. Of N + 1 values, the last is for the time at which
        step N - 1 ends, and not for a further step.
        """
        if self.values is None:
            raise ProblemError(f"{self.name} has time stamps or gaps. Give the Model a clock.")
        passed, count = start - self.origin, len(self.values)
        if self.periodic or self.constant:
            return np.roll(self.values, -passed), math.inf
        return self.values[min(passed, count - 1) :], count - (count == horizon + 1) - passed

    def sampled(
        self, clock: Clock, horizon: int, reach: int, instants: bool
    ) -> tuple[Array, float]:
        """Return the series at a clock's instants or over its steps, and the steps that it covers.

        That is infinite if it goes on beyond the `reach`.
        """
        assert self.series is not None
        if instants:
            rows = self.series.instants(clock, horizon + 1, reach + 1, first=1)
        else:
            rows = self.series.means(clock, horizon, reach)
        steps = len(rows) - instants
        return rows[:, 0], steps if steps < reach else math.inf

    def check(self, clock: Clock | None, horizon: int) -> None:
        """Refuse values that do not cover a horizon."""
        if self.series is not None and clock is not None:
            try:
                self.series.means(clock, horizon, horizon)
            except ProblemError as error:
                try:  # it may yet serve as a limit on the states
                    self.series.instants(clock, horizon + 1, horizon + 1, first=1)
                except ProblemError:
                    raise error from None
        elif (known := self.rows(self.origin, horizon)[1]) < horizon:
            raise ProblemError(
                f"{self.name} has {known} value(s), and the horizon needs {horizon}. For a pattern "
                "that repeats, give hc.periodic(values)."
            )

    def plain(self, clock: Clock | None) -> Any:
        """Return it as a file has it, but for its `origin`."""
        if self.series is not None and clock is not None:
            return to_plain(self.series)
        assert self.values is not None
        if self.periodic:
            return {"periodic": self.values}
        return float(self.values[0]) if self.constant else self.values


def read_source(
    name: str,
    given: Any,
    clock: Clock | None,
    keys: Mapping[str, Any],
    free: float | None = None,
    like: Source | None = None,
) -> Source:
    """Return a profile from any of the forms that `Model.profile` takes.

    An entry None stands for the `free` value of a limit. A pandas object is read by the keys of
    the profile that it is `like`.
    """
    keys = {key: value for key, value in keys.items() if value is not None}
    for key in sorted(keys.keys() - {*Keys._fields, *_TABLE_KEYS}):
        raise ProblemError(
            f"{name} has no key {key!r}. {suggest(key, (*Keys._fields, *_TABLE_KEYS))}"
        )
    if isinstance(given, Mapping) and set(given) == {"periodic"}:
        given = periodic(given["periodic"])
    elif isinstance(given, Mapping) and "stamps" in given:
        given, keys = from_plain(name, {**given, **keys}), {}
    elif isinstance(given, Mapping):
        given, keys = _from_table(name, {**given, **keys}, clock), {}
    usual = like.series.keys._asdict() if like and like.series else {}
    series = given if isinstance(given, TimeSeries) else from_pandas(name, given, **usual | keys)
    for key in keys:
        if series is None or clock is None or key in _TABLE_KEYS:
            needs = "a table" if key in _TABLE_KEYS else "time stamps, and a Model with a clock"
            raise ProblemError(f"{name} has the key {key}, which needs {needs}.")
    if series is None:
        return _from_rows(name, given, free)
    if series.values.shape[1] != 1:
        raise ProblemError(f"{name} has {series.values.shape[1]} columns. Give one.")
    if series is given or np.isnan(series.values).any():
        return Source(name, None, series)
    return replace(_from_rows(name, given, free), series=series)


def _from_rows(name: str, given: Any, free: float | None) -> Source:
    unit = given.unit if isinstance(given, Stack) else None
    given = given.items if unit in ("step", "period") else given
    values = as_array(name, given, free=free or _infinity_in(given))
    if not values.size or values.size != max(values.shape, default=1):
        raise ProblemError(f"{name} has shape {values.shape}; give a number, or one for each step.")
    return Source(name, frozen(values.ravel()), None, unit == "period", not values.ndim)


def _infinity_in(given: Any) -> float | None:
    """Return the infinity that some values have, as those of a limit may where it is free."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if (raw := np.asarray(given)).dtype.kind == "f":
            return next(iter(raw[np.isinf(raw)].tolist()), None)
    return None


def _from_table(name: str, spec: Mapping[str, Any], clock: Clock | None) -> Any:
    from hybridctl._files.profiles import Tables

    tables = Tables(None, None, clock is not None)
    found = tables.profile(name, spec, Path())
    for path, doubt in tables.doubts(None):
        logging.getLogger("hybridctl").warning("hybridctl: in %s, %s", path, doubt)
    return found
