"""A `TimeSeries` from a pandas object, and from plain data and back."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError, suggest
from hybridctl._time import spelling
from hybridctl._time.index import read_index
from hybridctl._time.series import Keys, TimeSeries
from hybridctl._time.zones import read_zone, zone_name

PLAIN_KEYS = ("stamps", "values", "ends", "constant", *Keys._fields)


def from_pandas(name: str, value: Any, **keys: Any) -> TimeSeries | None:
    """Return a Series or a DataFrame by its index of times, or None if it has no such index."""
    checked = Keys.of(name, keys)
    if not hasattr(value, "iloc") or not (readings := read_index(value.index, checked.date_order)):
        return None
    if zone := zone_name(getattr(value.index, "tz", None)):
        readings = tuple(replace(x, zone=read_zone(zone)) for x in readings)
    columns = [*map(str, value.columns)] if value.ndim == 2 else []
    values = _numbers(
        name, value.to_numpy(na_value=np.nan) if value.isna().any(axis=None) else value
    )
    return TimeSeries.of(name, readings, values, checked, columns=columns)


def to_plain(series: TimeSeries) -> dict[str, Any]:
    """Return a series as texts, numbers and lists, which TOML and JSON both hold."""
    stamps, keys = series.stamps, series.keys
    dated = stamps.calendar in ("dates", "year")

    def spelt(times: Any) -> list[str]:
        unit: Any = "us" if (times.astype(np.int64) % 1_000_000).any() else "s"
        texts = np.datetime_as_string(times, unit).tolist()
        return ["" if x == "NaT" else x if dated else x[11:] for x in texts]

    texts = spelt(stamps.wall)
    for k in np.flatnonzero(stamps.late) if dated and stamps.late is not None else ():
        day = np.datetime64(texts[k][:10]) - np.timedelta64(1, "D")
        texts[k] = f"{day}T{int(texts[k][11:13]) + 24}{texts[k][13:]}"
    if stamps.offsets is not None:
        offsets = stamps.offsets.tolist()
        names = {x: "" if x is None else str(datetime.timezone(x)) for x in set(offsets)}
        texts = [
            text + (names[x][3:] or (names[x] and "Z"))
            for text, x in zip(texts, offsets, strict=True)
        ]
    cells = np.where(
        np.isfinite(series.values), series.values.astype(object), series.values.astype(str)
    )
    plain = {"stamps": texts, "values": (cells[:, 0] if cells.shape[1] == 1 else cells).tolist()}
    if stamps.ends is not None:
        plain["ends"] = spelt(stamps.ends)
    plain |= keys._asdict() | {"stamp": "end" if stamps.closing else None, "date_order": None}
    plain["constant"] = list(series.constant) or None
    plain["timezone"] = zone_name(stamps.zone)
    return {key: value for key, value in plain.items() if value is not None}


def from_plain(name: str, plain: Mapping[str, Any]) -> TimeSeries:
    """Return the series of `to_plain`, which may also be written by hand.

    If its "values" are a pandas object with an index of times, it needs no "stamps".
    """
    for key in plain.keys() - set(PLAIN_KEYS):
        raise ProblemError(f"Unknown key {key!r} in {name}. {suggest(key, PLAIN_KEYS)}")
    if "stamps" not in plain and (series := from_pandas(name, plain.get("values"), **plain)):
        return series
    keys, stamps, ends = Keys.of(name, plain), plain.get("stamps"), plain.get("ends")
    values = _numbers(name, plain.get("values"))
    for cells in (stamps, stamps if ends is None else ends):
        if not isinstance(cells, list | tuple) or len(cells) != len(values):
            raise ProblemError(f"{name} needs a list of stamps, with one for each of its values.")
    parts = spelling.split(spelling.with_weekdays(stamps) if keys.repeat == "week" else stamps)  # type: ignore[arg-type]
    if ends is not None:
        parts = parts.until(spelling.split(ends))
    if not (readings := spelling.read(parts, order=keys.date_order)):
        raise ProblemError(f'The stamps of {name} must be like "2026-03-29 06:00" or "06:00".')
    constant = [j for j in range(values.shape[1]) if j in np.ravel(plain.get("constant", []))]
    return TimeSeries.of(name, readings, values, keys, constant=constant)


def _numbers(name: str, given: Any) -> Array:
    """Return values as an array (rows, width), with NaN for a missing one."""
    try:
        if (array := np.asarray(given)).dtype.kind not in "cmM":
            values = np.array(array, float)
            if values.size and values.ndim in (1, 2):
                return values.reshape(len(values), -1)
    except (TypeError, ValueError, OverflowError) as error:
        raise ProblemError(f"{name} must hold numbers, and NaN for none: {error}.") from None
    raise ProblemError(f"{name} must hold a real number, or a row of them, for each time.")
