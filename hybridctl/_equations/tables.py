"""The values of coefficients, by step and by mode."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hybridctl._arrays import Array, IntArray
from hybridctl._equations import terms as t
from hybridctl._equations.sources import Source
from hybridctl._equations.terms import Sum, Symbol, show
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._model.modes import MAX_LISTED
from hybridctl._model.system import MAX_ENTRIES
from hybridctl._time.clock import Clock

# Gives the index (q,) of a device's level in each mode.
Settings: TypeAlias = Callable[[Symbol], IntArray]
_MAX_PERIOD = 1_000_000


class Table(NamedTuple):
    """`values` (steps, modes, ...), where an axis of length 1 stands for all steps or all modes.

    After its last row it starts again if it is `periodic`, and else it keeps that row. Its data
    covers `known` steps. It `moves` if it has a profile, whose next values may differ.
    """

    values: Any
    periodic: bool = False
    known: float = math.inf
    moves: bool = False


class Data:
    """A model's profiles from step `start` on, for a plan of `horizon` steps.

    `sources` has each named profile. One with time stamps is sampled for `reach` steps at most.
    What is computed from them can be used for `lasts` steps, and must then be computed anew.
    The series that were `sampled` have values for the first `covers` steps.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        horizon: int,
        clock: Clock | None,
        start: int = 0,
        reach: int = 0,
    ) -> None:
        self.sources, self.horizon, self.start = sources, horizon, start
        self._clock, self._reach = clock and clock._shifted(start), max(reach, 2 * horizon)
        self._profiles: dict[tuple[Symbol, bool], Table] = {}
        self.whole = horizon  # the model's own, for which its profiles were given
        self.lasts = self.covers = math.inf
        self.state: dict[str, float] = {}  # the present one, where it is outside its limits
        self.sampled: list[Source] = []
        self.ends: dict[str, float] = {}  # how many steps each profile has values for

    def profile(self, symbol: Symbol, instants: bool) -> Table:
        """Return a profile's values at the `instants` 0, 1, ..., or else over the steps."""
        if (table := self._profiles.get((symbol, instants))) is None:
            table = self._profiles[symbol, instants] = self._computed(symbol, instants)
        return table

    def _computed(self, symbol: Symbol, instants: bool) -> Table:
        if symbol.kind in ("profile", "array"):
            source: Source = symbol.value or self.sources[symbol.name]
            if source.series is None or self._clock is None:
                values, known = source.rows(
                    self.start, self.horizon if source.origin else self.whole
                )
            else:  # in a loop, the last value goes on to the end of a look-ahead
                needed = 1 if self.start else self.horizon
                values, known = source.sampled(self._clock, needed, self._reach, instants)
                self.sampled.append(source)
                self.covers = min(self.covers, known)
                self.lasts = min(self.lasts, self._reach if known == math.inf else math.inf)
            if known < math.inf and (source.series or (source.values != values[-1]).any()):
                self.ends[symbol.name if symbol.kind == "profile" else source.name] = known
            return Table(values[:, None], source.periodic, known, True)
        inner = self.table(symbol.argument, instants)
        if symbol.kind == "derived":
            return symbol.value(self, inner)._replace(moves=True)  # type: ignore[no-any-return]
        if symbol.kind == "mask":
            return inner._replace(values=t.RELATIONS[symbol.value](inner.values, 0).astype(float))
        if symbol.kind != "power":
            values = np.abs(inner.values) if symbol.kind == "abs" else inner.values.clip(0)
            return inner._replace(values=values)
        with np.errstate(all="ignore"):
            return self.finite(
                inner._replace(values=inner.values**symbol.value), t.of_profile(symbol)
            )

    def table(self, terms: Sum, instants: bool, settings: Settings | None = None) -> Table:
        """Return the values (steps, modes) of a sum that has no variable."""
        used = t.nonzero(terms)
        symbols = list(dict.fromkeys(symbol for term in used for symbol in term.profiles))

        def value(*profiles: Array) -> Array:
            columns, total = dict(zip(symbols, profiles, strict=True)), np.zeros((1, 1))
            for term, factor in used.items():
                part: Any = functools.reduce(operator.mul, map(columns.get, term.profiles), factor)
                for device, index in term.devices:
                    assert settings is not None
                    at = settings(device)
                    level = np.array(device.value)[at] if index == t.LEVEL else at == index
                    check_entries(np.size(part) * (len(at) if np.shape(part)[1:] < (2,) else 1))
                    part = part * level[None]
                total = total + part
            return total

        with np.errstate(all="ignore"):
            return combined(self, value, *(self.profile(x, instants) for x in symbols))

    def finite(self, table: Table, terms: Sum, free: float | None = None) -> Table:
        """Return the table of some `terms`, if it has only finite numbers, or the `free` one."""
        wrong = ~np.isfinite(table.values) & (table.values != free)
        for k, mode in np.argwhere(wrong)[:1].tolist():
            raise ProblemError(
                f"{show(terms)} is {table.values[k, mode]} at step {self.start + k}; it must be a "
                "finite number."
            )
        return table

    def matrix(
        self,
        entries: Mapping[tuple[int, ...], Sum],
        shape: tuple[int, ...],
        instants: bool,
        settings: Settings | None = None,
        free: float | None = None,
    ) -> Table:
        """Return a table (steps, modes, *shape) of some entries; the others are `free`, or 0."""
        fixed, others = np.full(shape, free or 0.0), {}
        for index, terms in entries.items():
            if (value := t.as_number(terms)) is not None and math.isfinite(value):
                fixed[index] = value
            else:
                others[index] = self.finite(self.table(terms, instants, settings), terms, free)
        if not others:
            return Table(fixed[None, None])

        def filled(*values: Array) -> Array:
            whole = (*np.broadcast_shapes((1, 1), *{x.shape for x in values}), *shape)
            check_entries(math.prod(whole))
            array = np.full(whole, fixed)
            for index, entry in zip(others, values, strict=True):
                np.moveaxis(array, (0, 1), (-2, -1))[index] = entry
            return array

        return combined(self, filled, *others.values())


def combined(data: Data, function: Callable[..., Any], *tables: Table) -> Table:
    """Return a function of some tables' values, which it gets with equally many rows, or with 1."""
    moving = [table for table in tables if len(table.values) > 1]
    periods = [len(table.values) for table in moving if table.periodic]
    periodic = bool(moving) and len(periods) == len(moving)
    length = math.lcm(*periods) if periodic else max((len(x.values) for x in moving), default=1)
    if periodic and length > _MAX_PERIOD:
        raise TooLargeError(
            f"Profiles with the periods {sorted(set(periods))} repeat together only after "
            f"{length:,} steps, and the limit is {_MAX_PERIOD:,}."
        )
    if periods and not periodic:
        length = max(length, data._reach + 1)
        data.lasts = min(data.lasts, length - 1)  # a plan of k steps reads row k
    values = (x.values if len(x.values) in (1, length) else rows_of(x, length) for x in tables)
    known = min((table.known for table in tables), default=math.inf)
    return Table(function(*values), periodic, known, any(table.moves for table in tables))


def rows_of(table: Table, count: int, first: int = 0) -> Any:
    """Return a table's values at `count` steps, from the `first` on."""
    steps = np.arange(first, first + count)
    return table.values.take(steps % len(table.values) if table.periodic else steps, 0, mode="clip")


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise TooLargeError(
            f"The model's coefficients, by step and by setting of the devices, are {count:,} "
            f"numbers, and the limit is {MAX_ENTRIES:,}. Give shorter profiles, or fewer devices."
        )


def settings_among(devices: list[Symbol]) -> Settings:
    """Return the settings of all the modes of some devices, of which the last varies fastest."""
    counts = [len(device.value) for device in devices]

    @functools.cache
    def settings(device: Symbol) -> IntArray:
        if (q := math.prod(counts)) > MAX_LISTED:
            raise TooLargeError(
                f"The device {device.name!r} multiplies a state, a square or a variable with no "
                "limits, or it is the condition of a limit on such a variable. That takes a list "
                f"of the devices' {q:,} settings, and the limit is {MAX_LISTED:,}. Give numbers "
                "for the hard min and max of those variables, or use fewer devices."
            )
        j = devices.index(device)
        return np.arange(q) // math.prod(counts[j + 1 :]) % counts[j]

    return settings


def settings_of(terms: Sum) -> Settings:
    """Return the settings of the devices in a sum."""
    return settings_among(sorted({device for term in terms for device, _ in term.devices}))
