"""Marks that say what a list runs over: modes, steps or devices."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from hybridctl._errors import ProblemError

Unit = Literal["mode", "step", "device"]


@dataclass(frozen=True, repr=False)
class Stack:
    """Items that the user has marked as one a mode, one a step or one a device."""

    unit: Unit
    items: tuple[Any, ...]
    index: Any = field(default=None, compare=False)  # their labels, if they were a pandas series

    def __repr__(self) -> str:
        return f"per_{self.unit}({reprlib.repr(list(self.items))})"

    def counted(self, name: str, count: int) -> tuple[Any, ...]:
        """Return the items, if there are `count` of them."""
        if len(self.items) != count:
            raise ProblemError(
                f"{name} has {len(self.items)} entries, but per_{self.unit} needs one for each of "
                f"the {count} {self.unit}s."
            )
        return self.items


def per_mode(weights: Iterable[Any]) -> Stack:
    """Mark q weights, each a scalar, a diagonal or a matrix, as one for each mode."""
    return _marked("mode", weights)


def per_step(weights: Iterable[Any]) -> Stack:
    """Mark N weights, each a scalar, a diagonal, a matrix or a `per_mode`, as one for each step."""
    return _marked("step", weights)


def per_device(entries: Iterable[Any]) -> Stack:
    """Mark `Switching` rules, or switching costs, as one (or None) for each device.

    In each, a "mode" is the index of that device's level.
    """
    return _marked("device", entries)


def _marked(unit: Unit, items: Iterable[Any]) -> Stack:
    try:
        labelled: Any = items if hasattr(items, "iloc") and not hasattr(items, "columns") else None
        return Stack(unit, tuple(items), getattr(labelled, "index", None))
    except TypeError:
        raise ProblemError(f"per_{unit} takes a list, got {reprlib.repr(items)}.") from None
