"""The profiles and the limits as tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Sources
from hybridctl_c._data import rows_at
from hybridctl_c._source import Source
from hybridctl_c._tiers import Tiers

_TERMS = ("x_ref", "u_ref", "forecast", "x_price", "u_price", "mode_price", "level_price")
_STAGES = ("A_stage", "B_stage")


class Field(NamedTuple):
    """An array of the struct of profiles."""

    name: str
    rows: int
    width: int


def says_something(data: Sources, name: str) -> bool:
    """Whether a profile varies, or is not zero."""
    return len(data.profiles[name]) > 1 or bool(data.profiles[name].any())


def _near(c: Source, limits: hc.Array, side: int | hc.IntArray) -> hc.Array:
    """Take a limit that is too far out for the type, on its `side` of -1 or 1, for none."""
    return np.where(side * limits >= c.precision.huge, np.copysign(np.inf, limits), limits)


def write_profiles(c: Source, data: Sources, lookahead: int) -> tuple[list[Field], list[str]]:
    """Add the problem's own rows. Return the fields of those that vary, and the names of all.

    `lookahead` counts from the plant's present, so it has the delay in it.
    """
    always = {"x_ref", "u_ref", "forecast", *(("x_price", "u_price") * c.sizes["PRICED"])}
    terms = [
        x for x in _TERMS if data.profiles[x].size and (x in always or says_something(data, x))
    ]
    terms += [name for name in _STAGES if name in data.profiles]
    sides = list(dict.fromkeys(name for limit in data.limits for name in limit[:2]))
    c.flags["MOVING_LIMITS"] = any(len(data.profiles[name]) > 1 for name in sides)
    names = terms + sides * c.flags["MOVING_LIMITS"]
    c.flags["PERIODIC"] = periodic = any(
        x in data.periods and len(data.profiles[x]) > 1 for x in names
    )
    fields, records, pool, start = [], [], [], 0
    for name in names:
        rows, side = data.profiles[name], {"_min": -1, "_max": 1}.get(name[-4:], 0)
        given = (lookahead + (name in data.on_states)) * (len(rows) > 1 and name not in _STAGES)
        fields += [Field(name, given, rows.shape[1])] * bool(given)
        if period := data.periods.get(name, 0) * (len(rows) > 1):  # a look-ahead never wraps round
            rows = rows_at(data, name, 0, period + lookahead)
        else:
            rows = rows[: np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1) + 2]
        at = f"offsetof(pfx_profiles, {name})" if given else 0
        unread = name in data.on_states and name != "x_ref"
        records.append((start, *rows.shape, given, at, unread, side, *[period] * periodic))
        pool.append(_near(c, rows, side).ravel())
        start += rows.size
    for name in dict.fromkeys([*terms, "forecast"]):
        c.macro(name.upper(), names.index(name) if name in terms else 0)
    longest = max(c.sizes["SPAN"], *(len(rows) for rows in data.profiles.values()))
    c.macro("LAST_TIME", max(longest, c.sizes["WEIGHT_STEPS"]))
    c.sizes["PROFILES"], c.flags["VARYING"] = (
        len(names),
        any(len(data.profiles[x]) > 1 for x in names),
    )
    c.records("pfx_source", "sources", records, f"The profiles: {', '.join(names)}.")
    c.reals("own_rows", np.concatenate(pool), "The problem's own rows of each.")
    return fields, names


def write_limits(c: Source, data: Sources, names: list[str], tiers: Tiers) -> None:
    """Add the rows of the limits. `names` are those of the profiles."""
    rows = data.rows
    c.sizes["ROWS"] = len(rows.H)
    c.flags |= {"ON_STATES": bool(rows.on_state.any()), "ON_STEPS": not rows.on_state.all()}
    c.flags |= {"ENDING": bool(data.ending.any()), "SHIFTED": bool(rows.shift.any())}
    c.flags["SOFT"] = bool(np.isfinite(rows.soft).any())
    if not len(rows.H):
        return
    tier = np.searchsorted([*tiers.starts, np.finfo(float).max], rows.soft * tiers.units) - 1
    rate = np.where(np.isinf(rows.soft), 1 / tiers.units, rows.soft)
    columns = [rows.mode, rows.on_state, data.ending, tier, rate, tiers.sizes]
    if c.flags["QP"]:
        on_inputs = np.isinf(rows.soft) & ~rows.H.any(axis=1) & ~rows.on_state
        only = np.where(np.count_nonzero(rows.G, axis=1) > 1, -1, np.abs(rows.G).argmax(axis=1))
        by_mode = (rows.mode >= 0) | np.ptp(rows.shift, axis=0).astype(bool)
        columns += [1 / tiers.units, by_mode, on_inputs, only]
        c.flags["GUARDED"] = bool((~on_inputs & (rows.mode >= 0)).any())
        c.flags["COUPLED"] = bool((on_inputs & (only < 0)).any())
    records = []
    for (low, high, j), *rest in zip(data.limits, *columns, strict=True):
        if c.flags["MOVING_LIMITS"]:
            records.append((names.index(low), names.index(high), j, *rest))
        else:
            sides = np.array([data.profiles[low][0, j], data.profiles[high][0, j]])
            records.append((*_near(c, sides, np.array([-1, 1])), *rest))
    c.records("pfx_limit", "rows", records, "low <= H z + shift[mode] <= high.")
    if c.flags["QP"]:
        c.reals("H", np.hstack([rows.H, rows.G]), "[row][entry of z = (x, u)].")
    else:
        c.reals("H", rows.H, "[row][entry of z = x].")
    c.reals("shift", rows.shift, "[mode][row]: what the devices' levels add.")
