"""The named columns of a run, from which each of its tables is made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hybridctl._errors import import_extra

if TYPE_CHECKING:
    from hybridctl._loop.result import Result
    from hybridctl._time.clock import Clock


class Column(NamedTuple):
    """The `values` of a run of K steps at each of its K + 1 times, or else over each step.

    They are an array of floats or integers, or a list of texts. `kind` is "state", "input", "mode",
    "mode_name" or "level" for those of the problem, and any other word for others.
    """

    name: str
    kind: str
    values: Any


def plain_columns(result: Result) -> list[Column]:
    """Return the states, the inputs, the mode with its name, and each device's level."""
    system = result.problem.system

    def each(kind: str, names: Sequence[str], rows: Any) -> list[Column]:
        return [Column(name, kind, x) for name, x in zip(names, rows.T, strict=True)]

    names = {mode: system._numbering.name(mode) for mode in set(result.modes.tolist())}
    return [
        *each("state", system.state_names, result.states),
        *each("input", system.input_names, result.inputs),
        Column("mode", "mode", result.modes),
        Column("mode_name", "mode_name", [names[mode] for mode in result.modes.tolist()]),
        *each("level", [device.name for device in system.devices], result.levels),
    ]


def sensor_columns(result: Result) -> list[Column]:
    """Return the readings and the estimates of a run that had an estimator."""
    if result.outputs is None or result.estimates is None:
        return []
    system = result.problem.system
    parts = (
        ("reading", system.output_names, result.outputs),
        ("estimate", system.state_names, result.estimates),
    )
    return [
        Column(f"{kind} of {name}", kind, values)
        for kind, names, rows in parts
        for name, values in zip(names, rows.T, strict=False)
    ]


def model_columns(result: Result) -> list[Column]:
    """Return a column for each name of the Model that a run is of."""
    kinds = {"device": "level"}
    return [Column(x.name, kinds.get(x.kind, x.kind), x.values) for x in result._named[0]]


def time_index(clock: Clock, count: int) -> Any:
    """Return a clock's times 0 to `count` - 1 as a pandas DatetimeIndex named "time"."""
    pandas = import_extra("pandas", "pandas")
    index = pandas.DatetimeIndex(clock._instants(count).astype("M8[us]"), name="time")
    return index if clock._zone is None else index.tz_localize("UTC").tz_convert(clock._zone)


def frame_of(result: Result) -> Any:
    """Return a DataFrame of a run's columns by time, with the mode last and not its name."""
    pandas = import_extra("pandas", "pandas")
    count = len(result.time)

    def padded(values: Any) -> Any:
        if isinstance(values, list):
            return values + [None] * (count - len(values))
        missing = np.arange(count) >= len(values)
        whole = np.append(values, np.zeros(count - len(values), values.dtype))
        if values.dtype.kind == "i":
            return pandas.arrays.IntegerArray(whole, missing)
        return np.where(missing, np.nan, whole)

    columns = [x for x in result._columns() if x.kind != "mode_name"]
    columns.sort(key=lambda x: x.kind == "mode")
    index = pandas.Index(result.time, name="time") if (x := result.timestamps) is None else x
    frame = pandas.DataFrame({j: padded(x.values) for j, x in enumerate(columns)}, index=index)
    return frame.set_axis([x.name for x in columns], axis=1)
