"""Turn what the user gives into checked numbers and read-only float64 arrays."""

from __future__ import annotations

import dataclasses
import math
import numbers
import reprlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from hybridctl._errors import ProblemError

Array: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]

ONE = np.ones(1)
_AnyArray = TypeVar("_AnyArray", bound=NDArray[Any])


def frozen(array: _AnyArray) -> _AnyArray:
    """Make an array read-only, in place."""
    array.setflags(write=False)
    return array


class _Cached:
    """`functools.cached_property` without Python 3.11's lock, which all instances would share."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self._function.__name__] = self._function(instance)
        return value


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:
    cached_property = _Cached


class Sealed:
    """Base of the frozen dataclasses whose copies and pickles are read-only too, with no caches."""

    def __getstate__(self) -> dict[str, Any]:
        fields: Any = getattr(self, "__dataclass_fields__", ())
        return {name: getattr(self, name) for name in fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _seal(state)
        self._set(**state)

    def _set(self, **fields: Any) -> None:
        """Give a new instance its fields."""
        vars(self).update(fields)


def _seal(value: Any) -> None:
    if isinstance(value, np.ndarray):
        frozen(value)
    elif isinstance(value, tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            _seal(item)
    elif dataclasses.is_dataclass(value) and not isinstance(value, Sealed):
        _seal(vars(value))


def compact(stack: _AnyArray) -> _AnyArray:
    """Return a stack's first entry alone, as a stack of one, if all its entries are the same."""
    alike = len(stack) < 2 or not stack.strides[0] or (stack == stack[0]).all()
    return cast("_AnyArray", stack[:1]) if alike else stack


def rows_from(array: Any, first: int, count: int) -> Any:
    """Return `count` rows from `first` on, repeating the last row where the array ends."""
    if first + count <= len(array):
        return array[first : first + count]
    if len(array) == 1:
        return frozen(array.repeat(count, axis=0))
    return frozen(array.take(np.arange(first, first + count), axis=0, mode="clip"))


def as_array(
    name: str, value: object, *, stack: tuple[int, str] | None = None, free: float | None = None
) -> Array:
    """Copy `value` to a read-only, real, finite float64 array.

    Parameters
    ----------
    name
        What the messages call the value.
    stack
        ``(ndim, unit)``: at that many dimensions the first axis counts modes or steps, and a
        message says which one is at fault.
    free
        The infinity that is allowed, and that ``None`` stands for.
    """
    raw = _rectangular(name, value, stack[1] if stack else "row")
    if raw.dtype == object:
        raw = _from_objects(name, raw, free)
    if raw.dtype.kind not in "biufc":
        raise ProblemError(f"{name} must hold numbers, got {reprlib.repr(value)}.")
    bad = ~np.isfinite(raw)
    if free is not None:
        bad &= raw != free
    if raw.dtype.kind == "c":
        bad |= raw.imag != 0
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        entry = raw[index]
        if stack and raw.ndim == stack[0]:
            name, index = f"{name} of {stack[1]} {index[0]}", index[1:]
        kind = "a complex value" if entry.imag else "NaN" if np.isnan(entry) else "an infinity"
        where = f" at {list(index)}" if index else ""
        raise ProblemError(f"{name} has {kind} ({entry}){where}; it must be real and finite.")
    return frozen(np.array(raw.real, dtype=np.float64, order="C"))


def _rectangular(name: str, value: object, unit: str) -> NDArray[Any]:
    if isinstance(value, list | tuple):
        value = [_dense(name, item) for item in value]
    value = _dense(name, value)
    try:
        return np.asarray(value)
    except ValueError:
        items = value if isinstance(value, list) else []
    shapes = [_rectangular(f"{name} of {unit} {i}", x, "row").shape for i, x in enumerate(items)]
    odd = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), None)
    if odd is None:
        raise ProblemError(f"{name} is not a rectangular array of numbers.")
    raise ProblemError(
        f"{name} is ragged: {unit} {odd} has shape {shapes[odd]}, but {unit} 0 has shape "
        f"{shapes[0]}. They must all have one shape."
    )


def _dense(name: str, value: Any) -> Any:
    if hasattr(value, "fill_value") and np.ma.is_masked(value):
        raise ProblemError(f"{name} has masked entries. Fill those gaps, as with .filled(value).")
    return value.toarray() if hasattr(value, "toarray") else value


def _from_objects(name: str, raw: NDArray[Any], free: float | None) -> NDArray[Any]:
    entries = [free if entry is None else entry for entry in raw.ravel()]
    for entry in entries:
        if not isinstance(entry, numbers.Number):
            raise ProblemError(f"{name} must hold numbers, but it has {reprlib.repr(entry)}.")
    try:
        return np.array(entries, dtype=complex).reshape(raw.shape)
    except OverflowError:
        raise ProblemError(f"{name} has a number too large for float64.") from None


def as_vector(name: str, value: object, size: int) -> Array:
    """Return a vector of shape (size,), given as a row, a column or, for size 1, a scalar."""
    if (
        type(value) is np.ndarray
        and value.shape == (size,)
        and value.dtype == np.float64
        and math.isfinite(sum(value.tolist()))
    ):
        return frozen(value.copy())  # the usual case, at a third of the time
    array = as_array(name, value)
    if array.size != size or (array.ndim > 1 and (array.ndim > 2 or 1 not in array.shape)):
        raise ProblemError(f"{name} must be a vector of {size} entries, got shape {array.shape}.")
    return array.reshape(size)


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return an option as a finite float from `low` (above it, if `strict`) to below `high`."""
    if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if (low < number if strict else low <= number) and number < high:
            return number
    span = f"{'above' if strict else 'of at least'} {low:g}"
    span += f" and below {high:g}" if high < math.inf else ""
    raise ProblemError(f"{name} must be a finite number {span}, got {reprlib.repr(value)}.")


def check_count(name: str, value: Any, low: int = 0) -> int:
    """Return an option as an int of at least `low`; a float such as 1e6 will do."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float | np.floating) and float(value).is_integer()
    )
    if isinstance(value, bool) or not whole or value < low:
        raise ProblemError(
            f"{name} must be a whole number of at least {low}, got {reprlib.repr(value)}."
        )
    return int(value)


def check_flag(name: str, value: object) -> bool:
    """Return an option that must be true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ProblemError(f"{name} must be true or false, got {reprlib.repr(value)}.")
    return bool(value)
