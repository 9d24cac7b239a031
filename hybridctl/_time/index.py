"""The stamps of a pandas index. pandas is not imported: the index's own methods serve."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hybridctl._time import spelling
from hybridctl._time.stamps import EPOCH, Readings, Stamps


def read_index(index: Any, order: str | None = None) -> Readings:
    """Return each reading of an index of times, periods, intervals or text; none for another."""
    if index.nlevels > 1:
        levels = (read_index(index.get_level_values(j), order) for j in range(index.nlevels))
        return next(filter(None, levels), ())
    if not len(index):
        return ()
    if hasattr(index, "to_timestamp"):
        return _spans(index.to_timestamp(), (index + 1).to_timestamp())
    if hasattr(index, "left"):
        return _spans(index.left, index.right)
    if hasattr(index, "tz_localize"):
        wall = index.tz_localize(None).to_numpy("M8[us]")
        offsets = None if index.tz is None else wall - index.tz_convert(None).to_numpy("M8[us]")
        return (Stamps(wall, offsets=offsets),)
    if index.dtype.kind == "m":
        return (Stamps(EPOCH + index.to_numpy("m8[us]"), "elapsed"),)
    if index.dtype.kind in "OUM":
        return spelling.read(spelling.split(index.tolist()), str(index.name), order=order)
    return ()


def _spans(starts: Any, ends: Any) -> Readings:
    pairs = zip(read_index(starts), read_index(ends), strict=True)
    return tuple(replace(start, ends=end.wall) for start, end in pairs)
