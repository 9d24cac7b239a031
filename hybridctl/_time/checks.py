"""Where rows are taken as steps: how their stamps disagree with that, and with each other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import BoolArray, IntArray
from hybridctl._time.spelling import in_one_year
from hybridctl._time.stamps import EPOCH, Readings, Stamps

_SECOND = 1_000_000  # all durations here are in microseconds
_MINUTE, _HOUR, _DAY = 60 * _SECOND, 3600 * _SECOND, 86400 * _SECOND
_MONTH = 2_629_746 * _SECOND  # the mean
_UNITS = (_SECOND, _MINUTE, _HOUR, _DAY, 7 * _DAY, _MONTH, 12 * _MONTH)  # that dt may be in
_JITTER = 0.01  # of a step


class Series(NamedTuple):
    """The stamps of some rows, with the `name` of their source and the `rows`' numbers there."""

    name: str
    readings: Readings
    rows: Sequence[int]


class Doubt(NamedTuple):
    """A warning's `text`. Its `kind` stays the same while the same slip is repeated."""

    kind: str
    text: str


class _Steps(NamedTuple):
    """The time from each stamp to the next, the usual size of that, and those that are not it."""

    lengths: IntArray
    usual: int
    odd: BoolArray

    @classmethod
    def between(cls, times: Any) -> _Steps:
        lengths = np.diff(times.astype(np.int64))
        sizes = np.sort(np.abs(lengths[lengths != 0]))
        usual = int(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0
        # Days differ by the hour of summer time, and months by up to three days.
        slack = 3 * _DAY + _HOUR if usual >= 28 * _DAY - _HOUR else _HOUR * (usual >= 23 * _HOUR)
        odd = np.abs(np.abs(lengths) - usual) > max(slack, _JITTER * usual)
        forwards = 2 * (lengths < 0).sum() <= len(sizes)
        return cls(lengths, usual, odd | (lengths <= 0 if forwards else lengths >= 0))


def _steps(stamps: Stamps) -> _Steps:
    """Return the steps in real time between the rows that have a stamp."""
    stamps = stamps.take(~np.isnat(stamps.wall))
    if stamps.calendar == "day":
        clock = stamps.wall.astype(np.int64) % _DAY
        steps = _Steps.between(np.unwrap(clock, period=_DAY))
        # With no date, a jump by an hour on any night may be summer time.
        shifted = (np.abs(steps.lengths - steps.usual) == _HOUR) & (clock[1:] <= 4 * _HOUR)
        if shifted.sum() > 1 + len(clock) * steps.usual // (150 * _DAY):
            return steps
        lengths = np.where(shifted, steps.usual, steps.lengths)
        return _Steps.between(np.cumsum(np.append(0, lengths)))
    if (instants := stamps.instants()) is not None:
        return _Steps.between(instants)
    steps = _Steps.between(stamps.wall)
    if np.isin(
        np.abs(steps.lengths[steps.odd]), (_HOUR + steps.usual, abs(_HOUR - steps.usual))
    ).any():
        for zoned in stamps.in_each_zone():
            steps = min(steps, _Steps.between(zoned.instants()), key=lambda x: x.odd.sum())
            if not steps.odd.any():
                break
    return steps


def settled(readings: Readings) -> Readings:
    """Return the readings of some dates under which the rows are most evenly spaced."""
    if len(readings) < 2:
        return readings
    counts = [int(_steps(x).odd.sum()) for x in readings]
    return tuple(x for x, count in zip(readings, counts, strict=True) if count == min(counts))


def spacing_doubts(series: Series, dt: float | None) -> list[Doubt]:
    """Return how the rows differ from steps of `dt`, in the reading that fits best."""
    return min((list(_doubts(series, x, dt)) for x in series.readings), key=len, default=[])


def _doubts(series: Series, stamps: Stamps, dt: float | None) -> Iterator[Doubt]:
    name, missing = series.name, np.isnat(stamps.wall)
    for k in np.flatnonzero(missing)[:1]:
        yield Doubt(
            "no time",
            f"In {name}, row {series.rows[k]} has no time, but it is read as a step. If it is a "
            "total or a note, delete it.",
        )
    lengths, usual, odd = _steps(stamps)
    stamped, apart = np.flatnonzero(~missing), _duration(usual)
    odd = odd & (np.diff(stamped) == 1)

    def row(j: Any) -> str:
        return f"row {series.rows[stamped[j]]}"

    def time(j: Any) -> str:
        return _shown(stamps, stamped[j])

    backwards = (lengths < 0).sum() > (lengths > 0).sum()
    if backwards:
        text = f"{name} runs backwards, from {time(0)} to {time(-1)}, but the first row is step 0."
        yield Doubt("order", f"{text[0].upper()}{text[1:]} Sort it.")
    j, before = int(odd.argmax()) if odd.any() else -1, "after" if backwards else "before"
    start = f"In {name}, {row(j + 1)} is not {apart} after the one {before}" if j >= 0 else ""
    if j >= 0 and lengths[j] == 0:
        yield Doubt(
            "doubled",
            (f"{start}: it" if usual else f"In {name}, {row(j + 1)}")
            + f" has the same time as {row(j)}, {time(j)}. Each row is one step, so look for a "
            "doubled row, or for two series that are read as one.",
        )
    elif j >= 0 and (lengths[j] < 0) != backwards:
        yield Doubt(
            "out of order",
            f"{start}: it is out of order, at {time(j + 1)} after {time(j)}. Each row is one step, "
            "so sort them, or look for two series that are read as one.",
        )
    elif j >= 0 and 2 * odd.sum() > len(odd):
        yield Doubt(
            "uneven",
            f"In {name}, the rows are not evenly spaced: they are from "
            f"{_duration(np.abs(lengths).min())} to {_duration(np.abs(lengths).max())} apart. "
            "Each row is one step, so resample them.",
        )
        return
    elif j >= 0:
        yield Doubt(
            "uneven",
            f"{start}, as the others are: it goes from {time(j)} to {time(j + 1)}. Each row is one "
            "step, so look for a row that is missing, or one too many.",
        )
    slack = 0.1 if usual >= 28 * _DAY - _HOUR else 0.05 if usual >= 23 * _HOUR else _JITTER
    if dt and usual and not any(math.isclose(dt * x, usual, rel_tol=slack) for x in _UNITS):
        yield Doubt(
            "spacing",
            f"In {name}, the rows are {apart} apart, which is not dt = {dt:g} in seconds, minutes, "
            "hours or days. Each row is one step, so give it a row for each dt.",
        )


def alignment_doubts(several: Sequence[Series]) -> dict[str, str]:
    """Return, by name, a doubt for each series whose rows are at other times than an earlier one's.

    Series that start unevenly or run backwards have their own doubts, and are left out.
    """
    even = [x for x in several if _is_even(x.readings[0])] if len(several) > 1 else []
    doubts = {}
    for j, later in enumerate(even):
        texts = (_misalignment(earlier, later) for earlier in even[:j])
        if text := next(filter(None, texts), ""):
            doubts[later.name] = text
    return doubts


def _is_even(stamps: Stamps) -> bool:
    steps = _steps(stamps)
    return bool(steps.usual and steps.lengths[0] > 0 and not steps.odd[0])


def _misalignment(one: Series, other: Series) -> str:
    """Say where two series first part, unless they agree under some reading of their dates."""
    pairs = list(itertools.product(one.readings, other.readings))
    partings = [_parting(*pair) for pair in pairs]
    if None in partings:
        return ""
    k, pair = max(zip(partings, pairs, strict=True), key=lambda x: x[0] or 0)
    first, second = (_shown(x, k or 0, zoned=True) for x in pair)
    cause = f"are at different times from step {k} on" if k else "start at different times"
    return (
        f"Two series {cause}: {one.name} at {first}, and {other.name} at {second}. Rows are "
        "matched by their position, so give both the same start and spacing."
    )


def _parting(one: Stamps, other: Stamps) -> int | None:
    """Return the first row at which two series are half a step or more apart, if there is one."""
    calendars, count = {one.calendar, other.calendar}, min(len(one.wall), len(other.wall))
    if "elapsed" in calendars and len(calendars) > 1:
        return None
    steps = [_steps(x) for x in (one, other)]
    times = [one.instants(), other.instants()]
    if times[0] is None or times[1] is None:
        times = [one.wall, other.wall]
    starts: list[Any] = [x[:1] for x in times if x is not None]
    if "year" in calendars:
        starts = list(in_one_year(np.concatenate(starts)))
    if np.isnat(gap := np.ravel(starts[1] - starts[0])[0]):
        return None
    gap = int(gap.astype(np.int64))
    if "day" in calendars:
        gap = (gap + _DAY // 2) % _DAY - _DAY // 2
    # The end of a span is also the instant at which the next begins, so either may be meant.
    gap = min(gap, gap - other.closing * steps[1].usual + one.closing * steps[0].usual, key=abs)
    count = min(count - 1, *(int(np.append(x.odd, True).argmax()) for x in steps))
    gaps = gap + np.cumsum(np.append(0, steps[1].lengths[:count] - steps[0].lengths[:count]))
    parted = np.flatnonzero(2 * np.abs(gaps) >= min(x.usual for x in steps))
    return int(parted[0]) if len(parted) else None


def _duration(length: Any) -> str:
    unit, word = (_DAY, "day(s)") if length >= _DAY else (_MINUTE, "min")
    return f"{length / unit:.4g} {word}" if length >= _MINUTE else f"{length / _SECOND:g} s"


def _shown(stamps: Stamps, k: int, *, zoned: bool = False) -> str:
    wall = stamps.wall[k]
    if stamps.calendar == "elapsed":
        return str((wall - EPOCH).item())
    text = str(wall.astype("M8[s]")).replace("T", " ").removesuffix(":00")
    text = text[{"day": 11, "year": 5}.get(stamps.calendar, 0) :]
    if zoned and (instants := stamps.instants()) is not None:
        text += f" (UTC{(wall - instants[k]) / np.timedelta64(1, 'h'):+g})"
    return text
