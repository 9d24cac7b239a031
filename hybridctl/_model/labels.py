"""Values that carry labels, as pandas' frames and series do, put in the system's order.

An axis whose labels are the system's names is read by them. Labels that are none of those names
say nothing, and such an axis is read by position. So is an index of times, which is only checked,
unless there is a clock: the value then becomes a `TimeSeries`.
"""

from __future__ import annotations

import dataclasses
import inspect
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hybridctl._arrays import Array, as_vector
from hybridctl._errors import ProblemError
from hybridctl._model.stacks import Stack
from hybridctl._time.checks import Series, alignment_doubts, settled, spacing_doubts
from hybridctl._time.index import read_index
from hybridctl._time.series import TimeSeries
from hybridctl._time.sources import from_pandas, from_plain

if TYPE_CHECKING:
    from hybridctl._model.system import SwitchedSystem

# What the axes of each argument run over, or for a dataclass, those of its fields.
_ROWS = {
    "x": ("row", "state"),
    "u": ("row", "input"),
    "levels": ("row", "device"),
    "min": ("step", "row"),
    "max": ("step", "row"),
    "soft": ("row",),
}
_AXES: dict[str, Any] = {
    "A": ("state", "state"),
    "B": ("state", "input"),
    "E": ("state", "forecast"),
    "c": ("mode", "state"),
    "devices": {"effect": ("state",)},
    "Q": ("state", "state"),
    "R": ("input", "input"),
    "S": ("state", "input"),
    "Qf": ("state", "state"),
    "final_price": ("state",),
    "switch_cost": ("mode", "mode"),
    "x_ref": ("step", "state"),
    "u_ref": ("step", "input"),
    "forecast": ("step", "forecast"),
    "x_price": ("step", "state"),
    "u_price": ("step", "input"),
    "mode_price": ("step", "mode"),
    "level_price": ("step", "device"),
    "bounds": {
        **dict.fromkeys(("x_min", "x_max"), ("step", "state")),
        **dict.fromkeys(("u_min", "u_max"), ("step", "input")),
        "soft": ("state",),
    },
    "switching": {
        **dict.fromkeys(("min_dwell", "max_dwell", "max_uses"), ("mode",)),
        "allowed": ("mode", "mode"),
        "per_device": ("device",),
    },
    **dict.fromkeys(("constraints", "terminal", "guards"), _ROWS),
}


class Labels:
    """Puts values in the order of some `names`, by unit, and notes their time indices.

    If `timed`, it gives a `TimeSeries` for each value whose steps have such an index.
    """

    def __init__(self, names: Mapping[str, Sequence[Any]], timed: bool = False) -> None:
        self._names, self._by_time = dict(names), timed
        self._timed: list[Series] = []

    @classmethod
    def of(cls, system: SwitchedSystem, timed: bool = False) -> Labels:
        """Return those of a system's names."""
        names = {x: getattr(system, f"{x}_names") for x in ("state", "input", "forecast")}
        names["mode"] = system.mode_names if system._numbering.listed else ()
        return cls(names | {"device": [device.name for device in system.devices]}, timed)

    def arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return arguments of `Problem` or `SwitchedSystem`, with all their parts in order."""
        return {
            key: self.ordered(key, value, _AXES[key]) if key in _AXES else value
            for key, value in given.items()
        }

    def ordered(self, name: str, value: Any, axes: Any) -> Any:
        """Return a value in order, given the units that its `axes` run over, such as "state"."""
        if value is None or not (self._by_time or "pandas" in sys.modules):
            return value
        if isinstance(value, Stack):
            return self._stack(name, value, axes)
        if isinstance(axes, dict):
            return self._parts(name, value, axes)
        if hasattr(value, "iloc"):
            value = self._labelled(name, value, axes)
            return (self._by_time and axes[0] == "step" and from_pandas(name, value)) or value
        if self._by_time and axes[0] == "step" and isinstance(value, Mapping):
            if hasattr(rows := value.get("values"), "iloc"):
                value = {**value, "values": self._labelled(name, rows, axes)}
            return from_plain(name, value)
        if isinstance(value, list | tuple) and any(hasattr(item, "iloc") for item in value):
            return [self.ordered(f"{name}[{j}]", x, axes) for j, x in enumerate(value)]
        return value

    def _parts(self, name: str, value: Any, fields: dict[str, Any]) -> Any:
        """Order the fields of a dataclass, or of each in a list or a mapping."""
        if isinstance(value, Mapping):
            return {key: self._parts(f"{name}[{key!r}]", x, fields) for key, x in value.items()}
        if isinstance(value, Iterable) and not isinstance(value, str):
            return [self._parts(f"{name}[{j}]", x, fields) for j, x in enumerate(value)]
        if not dataclasses.is_dataclass(value) or isinstance(value, type):
            return value
        parts = {key: getattr(value, key) for key in fields if hasattr(value, key)}
        # A constraint's rows are named by the first of its matrices that has labels for them.
        frames = (parts[key] for key in parts if fields[key][0] == "row" and key != "soft")
        self._names["row"] = next(filter(None, map(_row_names, frames)), [])
        parts = {key: self.ordered(f"{name}.{key}", x, fields[key]) for key, x in parts.items()}
        return dataclasses.replace(value, **parts)

    def _stack(self, name: str, stack: Stack, axes: Any) -> Stack:
        if hasattr(items := stack.items, "shape") or isinstance(items, TimeSeries):
            return stack
        if self._by_time and stack.index is not None and read_index(stack.index):
            if stack.unit == "period":
                raise ProblemError(
                    f"{name} is periodic, whose rows are steps, but has time stamps. Give "
                    '{"values": series, "repeat": "day"}, or a plain array.'
                )
            values = sys.modules["pandas"].Series(items, stack.index)
            return Stack(stack.unit, from_pandas(name, values))
        if stack.index is not None:
            items = tuple(items[j] for j in self._places(name, stack.index, stack.unit))
        if stack.unit != "device":  # a device's own modes have no names
            items = tuple(self.ordered(name, item, axes) for item in items)
        return Stack(stack.unit, items)

    def _labelled(self, name: str, value: Any, axes: tuple[str, ...]) -> Any:
        def named(labels: Any, unit: str) -> bool:
            return labels.dtype.kind in "OU" and not set(self._names.get(unit, ())).isdisjoint(
                labels
            )

        if value.ndim == 1:  # it may run along any one of the axes
            unit = next((x for x in reversed(axes) if named(value.index, x)), axes[0])
            return value.iloc[self._places(name, value.index, unit)]
        rows, columns = axes if len(axes) == 2 else ("", *axes)
        turned = named(value.index, columns) and not named(value.index, rows)
        if turned and not named(value.columns, columns):
            value = value.T
        down, across = (
            self._places(name, value.index, rows),
            self._places(name, value.columns, columns),
        )
        if rows == columns and len(down) == len(across):  # one axis' labels may speak for both
            down = down if named(value.index, rows) else across
            across = across if named(value.columns, columns) else down
        return value.iloc[down, across]

    def _places(self, name: str, index: Any, unit: str) -> Any:
        """Return where each of a unit's names is in an index, or else the index's own order."""
        if unit == "step" and (readings := settled(read_index(index))):
            self._timed.append(Series(f"the index of {name}", readings, range(len(index))))
        names = list(self._names.get(unit, ()))
        labels = list(index) if names else []
        if labels and len(labels) == len(set(names)) and set(labels) == set(names):
            return index.get_indexer(names)
        for j, label in enumerate(labels):
            if isinstance(label, str) and label in names and label not in names[j : j + 1]:
                raise ProblemError(
                    f"{name} has {label!r} at place {j}, but that is {unit} {names.index(label)}. "
                    f"Label its entries {', '.join(names[:20])}, or give a plain array."
                )
        return range(len(index))

    def warn_of_times(self, dt: float | None, said: set[tuple[str, str]] | None = None) -> None:
        """Warn where the time indices seen so far are not steps of `dt` from one start.

        `said` holds the warnings of earlier calls, which are not given again.
        """
        said = set() if said is None else said
        doubts = [(x.name, *doubt) for x in self._timed for doubt in spacing_doubts(x, dt)]
        doubts += [(name, "start", text) for name, text in alignment_doubts(self._timed).items()]
        for name, kind, text in doubts:
            if (name, kind) not in said:
                warn(text)
                said.add((name, kind))


def in_order(name: str, value: Any, system: SwitchedSystem, *axes: str) -> Any:
    """Return one value in the system's order, given the units that its axes run over."""
    if not isinstance(value, list | tuple) and not hasattr(value, "iloc"):
        return value
    labels = Labels.of(system)
    value = labels.ordered(name, value, axes)
    labels.warn_of_times(system.dt)
    return value


def read_state(name: str, value: Any, system: SwitchedSystem) -> Array:
    """Return a state (n,), by its labels if it has any."""
    return as_vector(name, in_order(name, value, system, "state"), system.n_states)


def plant_in_order(given: Mapping[str, Any]) -> list[Any]:
    """Return A, B, c, E and the devices out of the arguments of `SwitchedSystem`, in order.

    Without `state_names`, the labels of A's rows give the order of the states.
    """
    names = {x: given[f"{x}_names"] for x in ("state", "input", "mode", "forecast")}
    names = {x: [*map(str, y)] for x, y in names.items() if isinstance(y, Collection)}
    first = given["A"][0] if isinstance(given["A"], list | tuple) and given["A"] else given["A"]
    found = Labels({"state": _row_names(first)} | names).arguments(given)
    return [found[key] for key in ("A", "B", "c", "E", "devices")]


def _row_names(value: Any) -> list[str]:
    """Return the labels of a frame's rows if they are different strings, and otherwise none."""
    labels = list(value.index) if hasattr(value, "iloc") and value.ndim == 2 else []
    return labels if len({x for x in labels if isinstance(x, str)}) == len(labels) else []


def warn(text: str) -> None:
    """Give a `UserWarning` that points to the user's code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "hybridctl":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, UserWarning, stacklevel=level)
