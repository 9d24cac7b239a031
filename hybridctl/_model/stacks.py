"""Marks that say what a list runs over: modes, steps or devices."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hybridctl._errors import ProblemError

Unit = Literal["mode", "step", "period", "device"]


@dataclass(frozen=True, repr=False)
class Stack:
    """Items that the user has marked as one a mode, one a step or one a device.

    The unit "period" stands for steps that repeat. An array's rows stay one array.
    """

    unit: Unit
    items: Any
    index: Any = field(default=None, compare=False)  # their labels, if they were a pandas series

    def __repr__(self) -> str:
        return f"{self.mark}({reprlib.repr(list(self.items[:7]))})"

    @property
    def mark(self) -> str:
        """The name of the function that makes it, which is its key in a file too."""
        return _mark(self.unit)

    def counted(self, name: str, count: int) -> tuple[Any, ...]:
        """Return the items, if there are `count` of them."""
        if len(self.items) != count:
            raise ProblemError(
                f"{name} has {len(self.items)} entries, but per_{self.unit} needs one for each of "
                f"the {count} {self.unit}s."
            )
        return tuple(self.items)


def per_mode(weights: Iterable[Any]) -> Stack:
    """Mark q weights, each a scalar, a diagonal or a matrix, as one for each mode."""
    return _marked("mode", weights)


def per_step(weights: Iterable[Any]) -> Stack:
    """Mark a list, or an array's first axis, as having one item for each step.

    The items are weights, matrices (each may be a `per_mode`), or the rows of a profile. There may
    be more than the horizon needs, which a longer run reads on.
    """
    return _marked("step", weights)


def periodic(rows: Iterable[Any] | Stack) -> Stack:
    """Mark the rows of a profile, or the items of a `per_step`, as repeating for ever.

    Row 0 belongs to time 0. A row that is one number stands for all the profile's columns.
    """
    if not isinstance(rows, Stack):
        frame: Any = rows if hasattr(rows, "iterrows") else None
        return _marked("period", rows if frame is None else [x for _, x in frame.iterrows()])
    if rows.unit not in ("step", "period"):
        raise ProblemError(f"periodic takes rows by step, got {rows!r}. Put that inside each row.")
    return Stack("period", rows.items, rows.index)


def per_device(entries: Iterable[Any]) -> Stack:
    """Mark `Switching` rules, or switching costs, as one (or None) for each device.

    In each, a "mode" is the index of that device's level.
    """
    return _marked("device", entries)


def _marked(unit: Unit, items: Iterable[Any]) -> Stack:
    if type(items) is np.ndarray and items.ndim and unit in ("step", "period"):
        return Stack(unit, items.copy())
    try:
        labelled: Any = items if hasattr(items, "iloc") and not hasattr(items, "columns") else None
        return Stack(unit, tuple(items), getattr(labelled, "index", None))
    except TypeError:
        raise ProblemError(f"{_mark(unit)} takes a list, got {reprlib.repr(items)}.") from None


def _mark(unit: Unit) -> str:
    return "periodic" if unit == "period" else f"per_{unit}"
