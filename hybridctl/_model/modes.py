"""The numbers of a plant's modes, and sets of them, with no list of the modes.

A mode is a mixed-radix number: the index of each device's level, with the last device varying
fastest. Tables with an entry for each mode exist only up to `MAX_LISTED` modes.
"""

from __future__ import annotations

import math
import numbers
import operator
import reprlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridctl._arrays import (
    Array,
    IntArray,
    Sealed,
    as_array,
    as_vector,
    cached_property,
    check_count,
    frozen,
)
from hybridctl._errors import ProblemError, TooLargeError, suggest

MAX_MODES = 2**62
MAX_LISTED = 16_384
MAX_EXACT = 2**53  # float64 holds every whole number up to here
BY_DEVICE = "Of the controllers, 'miqp' and 'mpc' take the devices one by one."


def too_many(what: str, count: int, instead: str) -> TooLargeError:
    """Return the error for something that has an entry for each of `count` modes."""
    return TooLargeError(
        f"{what} needs a list of the {count:,} modes, and at most {MAX_LISTED:,} are listed. "
        + instead
    )


@dataclass(frozen=True, eq=False)
class Numbering(Sealed):
    """Converts between a mode's number, its name and its devices' levels.

    Attributes
    ----------
    counts : tuple of int
        Each device's number of levels. A plant without devices has one entry, q.
    values : tuple of ndarray
        Each device's levels.
    given_names : tuple of str or None
        Without them, a mode's name is its number.
    """

    counts: tuple[int, ...]
    values: tuple[Array, ...] = ()
    given_names: tuple[str, ...] | None = None

    @cached_property
    def size(self) -> int:
        """The number of modes, q."""
        return math.prod(self.counts)

    @cached_property
    def listed(self) -> bool:
        """Whether there are few enough modes for tables with an entry for each."""
        return self.size <= MAX_LISTED

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """What each device's next level adds to the number of the mode."""
        return tuple(math.prod(self.counts[j + 1 :]) for j in range(len(self.counts)))

    def require_list(self, what: str, instead: str = BY_DEVICE) -> None:
        """Raise `TooLargeError` about `what`, with the advice `instead`, unless `listed`."""
        if not self.listed:
            raise too_many(what, self.size, instead)

    def indices(self, modes: Any) -> IntArray:
        """Return the index (..., devices) of each device's level in some modes (...)."""
        modes = np.asarray(modes, np.int64)
        if modes.size and not -self.size <= modes.min() <= modes.max() < self.size:
            raise IndexError(f"A mode is not one of 0 to {self.size - 1}.")
        return np.asarray(modes[..., None] // np.array(self.strides, np.int64) % self.counts)

    def number(self, indices: Sequence[int]) -> int:
        """Return the mode in which each device's level has an index."""
        return sum(int(i) * stride for i, stride in zip(indices, self.strides, strict=True))

    def levels(self, modes: Any) -> Array:
        """Return each device's level (..., devices) in some modes (...)."""
        return np.asarray(self.table[modes]) if self.listed else self._levels(modes)

    def _levels(self, modes: Any) -> Array:
        if not self.values:
            return np.zeros((*np.shape(modes), 0))
        starts = np.cumsum((0, *self.counts[:-1]))
        return np.asarray(np.concatenate(self.values)[self.indices(modes) + starts])

    @cached_property
    def table(self) -> Array:
        """Each device's level (q, devices) in each mode."""
        self.require_list("system.levels", "Use system.levels_of(modes), or result.levels.")
        return frozen(self._levels(np.arange(self.size)))

    def extremes(self, coefficients: Array) -> Array:
        """Return the least and the greatest (2, k) of ``levels @ coefficients`` (devices, k)."""
        ends = np.array([[x.min(), x.max()] for x in self.values]).T[..., None] * coefficients
        return np.array([ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)])

    def of_levels(self, name: str, levels: object) -> int:
        """Return the mode in which the devices have some levels (devices,)."""
        given = as_vector(name, levels, len(self.values))
        misses = [np.abs(own - level) for own, level in zip(self.values, given, strict=True)]
        if max(x.min() for x in misses) > 1e-6 * max(np.abs(x).max() for x in self.values):
            raise ProblemError(f"{name} is {given}, and the devices have no such levels.")
        return self.number([int(x.argmin()) for x in misses])

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each mode."""
        self.require_list("system.mode_names", "A mode's name is its number.")
        return self.given_names or tuple(map(str, range(self.size)))

    def name(self, mode: int) -> str:
        """Return one mode's name."""
        return str(mode) if self.given_names is None else self.given_names[mode]

    def read(self, name: str, mode: Any) -> int:
        """Return a mode that the user gives, under a `name`, by its number or its name."""
        if isinstance(mode, str):
            if self.given_names is not None and mode in self.given_names:
                return self.given_names.index(mode)
            plain = self.given_names is None and mode.isdecimal() and len(mode) < 20
            if plain and str(number := int(mode)) == mode and number < self.size:
                return number
            first = map(self.name, range(min(self.size, 50)))
            raise ProblemError(f"{name} is {mode!r}. {suggest(mode, first)}")
        if (number := check_count(name, mode)) >= self.size:
            raise ProblemError(f"{name} is {number}, but the modes are 0 to {self.size - 1}.")
        if number >= MAX_EXACT and not isinstance(mode, numbers.Integral):
            raise ProblemError(
                f"{name} is the float {mode!r}, which may have been rounded. From 2^53 on, a "
                "mode's number must be an integer."
            )
        return number

    def read_all(self, name: str, modes: Any) -> IntArray:
        """Return modes of any shape, given by their numbers, as an int64 array."""
        given = np.asarray(modes)
        if given.dtype.kind not in "iu":
            given = as_array(name, given)
            if (given % 1).any() or (given >= MAX_EXACT).any():
                raise ProblemError(f"{name} must be whole numbers, and from 2^53 on, integers.")
        if given.size and not 0 <= int(given.min()) <= int(given.max()) < self.size:
            raise ProblemError(f"{name} has a mode that is not one of 0 to {self.size - 1}.")
        return given.astype(np.int64)

    def product(self, indices: Sequence[Sequence[int]]) -> Sequence[int]:
        """Return the modes in which each device's level has one of its ascending `indices`.

        That is a tuple if the modes are `listed`, and otherwise a `ModeSet`.
        """
        modes = ModeSet(self.counts, tuple(map(tuple, indices)))
        return tuple(modes) if self.listed else modes

    @cached_property
    def every(self) -> Sequence[int]:
        """All the modes."""
        if self.listed:
            return tuple(range(self.size))
        return self.product([range(count) for count in self.counts])


@dataclass(frozen=True, repr=False)
class ModeSet(Sequence[int]):
    """The modes, in ascending order, in which each device's level has one of its `indices`.

    It answers ``in``, ``len``, truth and indexing at any size. Iterating over more than 16,384
    modes raises `TooLargeError`.
    """

    counts: tuple[int, ...]
    indices: tuple[tuple[int, ...], ...]

    def __len__(self) -> int:
        return math.prod(map(len, self.indices))

    def __contains__(self, mode: Any) -> bool:
        try:
            rest = operator.index(mode)
        except TypeError:
            return False
        for count, own in zip(reversed(self.counts), reversed(self.indices), strict=True):
            rest, index = divmod(rest, count)
            if index not in own:
                return False
        return rest == 0

    def __getitem__(self, place: Any) -> Any:
        places = range(len(self))[place]
        if isinstance(places, range):
            self._check_length(len(places))
            return tuple(self[j] for j in places)
        mode, stride = 0, 1
        for count, own in zip(reversed(self.counts), reversed(self.indices), strict=True):
            places, j = divmod(places, len(own))
            mode, stride = mode + own[j] * stride, stride * count
        return mode

    def __iter__(self) -> Iterator[int]:
        self._check_length(len(self))
        modes = np.zeros(1 if self else 0, np.int64)
        for count, own in zip(self.counts, self.indices, strict=True):
            modes = np.add.outer(modes * count, np.array(own, np.int64)).ravel()
        return iter(modes.tolist())

    def __reversed__(self) -> Iterator[int]:
        return reversed(tuple(self))

    def index(self, mode: Any, start: int = 0, stop: int = MAX_MODES) -> int:
        return tuple(self).index(mode, start, stop)

    @staticmethod
    def _check_length(count: int) -> None:
        if count > MAX_LISTED:
            advice = f"Ask `mode in allowed_modes` instead. {BY_DEVICE}"
            raise too_many("A loop over allowed_modes", count, advice)

    def __repr__(self) -> str:
        return f"<{len(self):,} modes, with the level indices {reprlib.repr(self.indices)}>"


def nearest(numbering: Numbering, mode: int, allowed: Sequence[int]) -> int:
    """Return the first of the `allowed` modes in which the fewest devices differ from a mode."""
    if isinstance(allowed, ModeSet):
        pairs = zip(numbering.indices(mode).tolist(), allowed.indices, strict=True)
        return numbering.number([index if index in own else own[0] for index, own in pairs])
    differences = numbering.levels(list(allowed)) != numbering.levels(mode)
    return allowed[int(differences.sum(axis=1).argmin())]
