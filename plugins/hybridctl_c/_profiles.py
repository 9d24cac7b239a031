"""The profiles and the limits as tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Sources, scales
from hybridctl_c._source import Source

_TERMS = ("x_ref", "u_ref", "forecast", "x_price", "u_price", "mode_price", "level_price")


class Field(NamedTuple):
    """An array of the struct of profiles."""

    name: str
    rows: int
    width: int


def says_something(data: Sources, name: str) -> bool:
    """Whether a profile varies, or is not zero."""
    return len(data.profiles[name]) > 1 or bool(data.profiles[name].any())


def write_profiles(c: Source, data: Sources, lookahead: int) -> tuple[list[Field], list[str]]:
    """Add the problem's own rows. Return the fields of those that vary, and the names of all."""
    always = {"x_ref", "u_ref", "forecast", *(("x_price", "u_price") * c.sizes["PRICED"])}
    terms = [
        x for x in _TERMS if data.profiles[x].size and (x in always or says_something(data, x))
    ]
    names = terms + list(dict.fromkeys(name for limit in data.limits for name in limit[:2]))
    fields, records, pool, start = [], [], [], 0
    for name in names:
        rows, side = data.profiles[name], {"_min": -1, "_max": 1}.get(name[-4:], 0)
        given = (lookahead + (name in data.on_states)) * (len(rows) > 1)
        fields += [Field(name, given, rows.shape[1])] * bool(given)
        rows = rows[: np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1) + 2]
        at = f"offsetof(pfx_profiles, {name})" if given else 0
        unread = name in data.on_states and name != "x_ref"
        records.append((start, *rows.shape, given, at, unread, side))
        far = side * rows >= c.precision.huge  # a limit that far out is none
        pool.append(np.where(far, np.copysign(np.inf, rows), rows).ravel())
        start += rows.size
    for name in dict.fromkeys([*terms, "forecast"]):
        c.macro(name.upper(), names.index(name) if name in terms else 0)
    longest = max(c.sizes["SPAN"], *(len(rows) for rows in data.profiles.values()))
    c.macro("LAST_TIME", max(longest, c.sizes["WEIGHT_STEPS"]))
    c.sizes["PROFILES"] = len(names)
    c.records("pfx_source", "sources", records, f"The profiles: {', '.join(names)}.")
    c.reals("own_rows", np.concatenate(pool), "The problem's own rows of each.")
    return fields, names


def write_limits(c: Source, problem: hc.Problem, data: Sources, names: list[str]) -> None:
    """Add the rows of the limits. `names` are those of the profiles, in order."""
    rows = data.rows
    c.sizes |= {"ROWS": len(rows.H), "HARD": bool(np.isinf(rows.soft).any())}
    if not len(rows.H):
        return
    reach = scales(problem, np.zeros(problem.system.n_states))
    sizes = rows.sizes(np.fmin(reach, _moves(problem, data, reach) * c.sizes["HORIZON"]))
    soft = np.where(np.isinf(rows.soft), -1.0, rows.soft)
    each = zip(data.limits, rows.mode, rows.on_state, data.ending, soft, sizes, strict=True)
    records = [(names.index(a), names.index(b), column, *rest) for (a, b, column), *rest in each]
    c.macro("ROUND_OFF", c.precision.round_off)
    dearly = max(1e12, 1e9 * _step_cost(problem, data, reach))
    c.macro("DEARLY", min(dearly, 1e-7 * c.precision.huge))  # room for a large excess
    c.records("pfx_limit", "rows", records, "low <= H x + shift[mode] <= high.")
    c.reals("H", rows.H, "[row][state].")
    c.reals("shift", rows.shift, "[mode][row]: what the devices' levels add.")


def _moves(problem: hc.Problem, data: Sources, reach: hc.Array) -> hc.Array:
    """Return the most (n + m,) that a step adds to each state, from states as large as `reach`.

    A state's own reference makes no round-off, and the C sees how large the state itself is.
    """
    system, n = problem.system, problem.system.n_states
    others = np.abs(system.A).max(axis=0) * (1 - np.eye(n))
    forecast = np.abs(system.E).max(axis=0) @ np.abs(data.profiles["forecast"]).max(axis=0)
    return np.append(others @ reach[:n] + np.abs(system.c).max(axis=0) + forecast, reach[n:])


def _step_cost(problem: hc.Problem, data: Sources, reach: hc.Array) -> float:
    """Return about the most that a step costs, at states as large as `reach`."""
    system, rows, x = problem.system, data.rows, reach[: problem.system.n_states]
    most = {name: np.abs(data.profiles[name]).max(axis=0) for name in _TERMS}
    with np.errstate(over="ignore"):
        parts = [
            x @ (np.abs(problem.Q).max(axis=(0, 1)) + np.abs(problem.Qf)) @ x,
            (most["x_price"] + np.abs(problem.final_price)) @ x,
            most["mode_price"].max(),
            most["level_price"] @ np.abs(system.levels).max(axis=0),
            np.where(np.isinf(rows.soft), 0, rows.soft) @ rows.sizes(reach),
            *(track.cost.max() for track in problem.tracks),
        ]
    return float(np.nanmax(parts))
