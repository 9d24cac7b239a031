"""Values with a row for each step, whose last row goes on, or which repeat for ever."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from hybridctl._arrays import Array, as_array, compact, frozen, rows_from
from hybridctl._errors import ProblemError
from hybridctl._model.stacks import Stack

_LONGEST_CYCLE = 100_000  # steps, over which several periods are set side by side


class Steps(NamedTuple):
    """Checked `rows` (count, ...), of which row k belongs to time k. A constant has one.

    If they are `periodic` they repeat, and otherwise the last one goes on.
    """

    rows: Array
    periodic: bool = False

    @classmethod
    def of(cls, rows: Array, periodic: bool = False, unread: int = 0) -> Steps:
        """Return some rows, or one if all are equal. The first `unread` count if they recur."""
        read = rows if periodic or len(rows) == 1 else rows[unread:]
        if len(constant := compact(read)) == 1:
            return cls(frozen(constant.copy()))
        return cls(frozen(rows), periodic)

    @property
    def moving(self) -> bool:
        return len(self.rows) > 1

    def at(self, k: int) -> Array:
        """Return the row of time k."""
        count = len(self.rows)
        row: Array = self.rows[k % count if self.periodic else min(k, count - 1)]
        return row

    def span(self, first: int, count: int) -> Array:
        """Return the rows of `count` times from `first` on, or a constant's one row."""
        rows = self.rows
        if len(rows) == 1:
            return rows
        if self.periodic and (first := first % len(rows)) + count > len(rows):
            return frozen(rows[np.arange(first, first + count) % len(rows)])
        taken: Array = rows_from(rows, first, count)
        return taken

    def since(self, first: int, count: int) -> Steps:
        """Return them from the time `first` on, with `count` rows at least unless they repeat."""
        length = len(self.rows) if self.periodic else max(len(self.rows) - first, count)
        return self._replace(rows=self.span(first, length))

    def unrolled(self, count: int) -> Array:
        """Return all the rows, repeated up to `count` if they are periodic."""
        return self.span(0, max(count, len(self.rows))) if self.periodic else self.rows

    def covering(self, name: str, count: int) -> Steps:
        """Return them if they have a row for each of `count` times, and refuse them otherwise."""
        if self.moving and not self.periodic and len(self.rows) < count:
            raise ProblemError(
                f"{name} has {len(self.rows)} rows, but needs one for each of the times 0 to "
                f"{count - 1} (or more rows). To repeat them, write periodic([...])."
            )
        return self

    def argument(self) -> Array | Stack:
        """Return them as the constructors take them."""
        if not self.moving:
            constant: Array = self.rows[0]
            return constant
        return Stack("period" if self.periodic else "step", self.rows)


def by_step(value: object) -> TypeGuard[Stack]:
    """Whether a value is marked by `per_step` or `periodic`."""
    return isinstance(value, Stack) and value.unit in ("step", "period")


def common_length(series: Iterable[Steps]) -> int:
    """Return a number of times in which some series show how they combine."""
    series = list(series)
    cycle = math.lcm(*(len(x.rows) for x in series if x.periodic))
    start = max((len(x.rows) - 1 for x in series if not x.periodic), default=0)
    return max(start + min(cycle, _LONGEST_CYCLE), *(len(x.rows) for x in series))


def read_steps(name: str, stack: Stack, read: Callable[[Any], Array], unread: int = 0) -> Steps:
    """Check the items of a stack by step, each as `read` does, or a `per_mode` of such.

    Items of one shape are read at once, if all that `read` does to the first is to reshape it.
    """
    if not len(stack.items):
        raise ProblemError(f"{name} is {stack!r}, which has no rows.")
    with contextlib.suppress(ProblemError):  # the items, one by one, say which is at fault
        array = as_array(name, stack.items)
        if (first := read(array[0])).size == array[0].size:
            return Steps.of(array.reshape(len(array), *first.shape), stack.unit == "period", unread)
    items = [_read_item(f"{name} of step {k}", x, read) for k, x in enumerate(stack.items)]
    full = max((item.shape for item in items), key=len)
    for k, item in enumerate(items):
        if item.shape not in (full, full[-2:]):
            raise ProblemError(
                f"{name} of step {k} has shape {item.shape}, but that of another step has {full}."
            )
    rows = np.array([np.broadcast_to(item, full) for item in items])
    return Steps.of(rows, stack.unit == "period", unread)


def _read_item(name: str, item: Any, read: Callable[[Any], Array]) -> Array:
    try:
        if not isinstance(item, Stack):
            return read(item)
        if item.unit != "mode" or not len(item.items):
            raise ProblemError(f"It cannot be {item!r}.")
        return read(as_array("It", [read(x) for x in item.items], stack=(3, "mode")))
    except ProblemError as error:
        raise ProblemError(f"{name} is at fault. {error}") from None
