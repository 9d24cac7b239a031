"""The README of an export: how to call it, its memory and its worst-case work."""

from __future__ import annotations

import math
from collections.abc import Sequence

import hybridctl as hc
from hybridctl_c._profiles import Field
from hybridctl_c._source import Source, inert, prefixed, written

_LISTED = 32  # names


def page(
    c: Source, problem: hc.Problem, fields: list[Field], work: str, prefix: str, mark: str
) -> str:
    """Return the README."""
    arrays = ", ".join(f"`{name}[{rows}][{width}]`" for name, rows, width in fields)
    profiles = (
        f"In the place of `NULL` you may pass a `pfx_profiles` with {arrays}. Row 0 is the "
        "present. The columns are the states, inputs, forecasts, modes, devices or a limit's rows, "
        "in the order of the signals below. A free side of a limit is `INFINITY` or `-INFINITY`, "
        "from math.h. With `NULL` the problem's own rows move on one a step, and keep the last."
        if fields
        else "No profile varies, so the third argument is always `NULL`."
    )
    memory = (
        f"- RAM: `pfx_state` takes about {_state_bytes(c):,} bytes on a 32-bit target. There is "
        "no heap, no recursion and no writable global, so the stack is small and bounded.\n"
        f"- Flash: about {c.table_bytes:,} bytes of constant tables in {c.dtype}, and the code."
    )
    text = prefixed(written("README.md", profiles=profiles, memory=memory, work=work), prefix)
    system = problem.system
    names = {"x": system.state_names, "a.u": system.input_names}
    names |= {"a.levels": tuple(device.name for device in system.devices)}
    names |= {"a.mode": () if system.devices else system.mode_names}
    names |= {"forecast": system.forecast_names}
    lines = [f"- `{key}`: {_listed(values)}" for key, values in names.items() if values]
    if system.devices:
        lines.append("- `a.mode` counts the combinations of levels, the last device's fastest.")
    period = f"Call it once every {system.dt:g} units of time. " if system.dt else ""
    signals = f"## Signals\n\n{period}In order, from 0:\n\n" + "\n".join(lines)
    return f"<!-- {mark} -->\n\n{text}\n{signals}\n"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{inert(x)}`" for x in names[:_LISTED]) + ", ..." * (len(names) > _LISTED)


def _state_bytes(c: Source) -> int:
    """Add up the fields of c/state.h."""
    z = c.sizes
    if "DIGITS" not in z:
        return 8
    N, n, m, slots = z["HORIZON"], z["STATES"], z["INPUTS"], z["HORIZON"] * z["DIGITS"]
    words = 9 + slots + (N + 1) * z["TRACKS"] * (1 + 2 * z["DWELLS"]) + 2 * z["PROFILES"]
    words += (N + 1) * z["CAPS"] + bool(z["CAPS"]) + z["TRACKS"] * bool(z["NODES"])
    reals = 1 + slots * ((2 + z["CHARGED"]) * z["CHOICES"] + z["BEFORE"] + 1) + N * z["MODE_PRICED"]
    reals += (N + 1) * (2 * z["CHARGED"] + ((n + m + 1) * (n + 2 * m) + n + m if m else n)) + m
    reals += (6 * N + 1) * z["COORDINATES"] if z["CONVEX"] else (N + 1) * (2 * n + 1) * z["PRICED"]
    reals += 2 * z["TIERS"] * (slots * (z["CHOICES"] + 1) + N + 2)
    words += 2 * z["HARD"]
    small = z["SPAN"] * z["CAPS"] + N * z["CHOICES"] * z["CHARGED"]
    return 16 * math.ceil((4 * words + c.precision.size * reals + small) / 16)


def search_work(c: Source, digits: list[int], capped: bool) -> str:
    """Say how much a step of the search can take."""
    z = c.sizes
    N, n, m, limit = z["HORIZON"], z["STATES"], z["INPUTS"], z["NODE_LIMIT"]
    dive = N * (len(digits) + max(digits)) * (1 + z["HARD"])
    node = n * (n + z["FORECASTS"] + len(digits) + 2 * z["ROWS"]) + max(digits) * (4 + z["CAPS"])
    if z["CONVEX"]:
        node += z["COORDINATES"] * (n + 2 * z["COORDINATES"]) + max(digits) * z["WIDTH"] ** 2
    else:
        node += 4 * n * (n + m + 1) * (n + 2 * m) if m else 2 * n * n
    choice = "a device's level" if z["DEVICES"] else "a mode"
    text = (
        f"It looks {N} steps ahead. A node is the choice of {choice} at one of them, and takes up "
        f"to about {node:,} multiply-adds. `a.nodes` counts them. A step also lays its bound and "
        f"makes a first dive, of up to {dive:,} nodes, which counts as one."
    )
    if capped:
        return (
            f"{text}\n\nIn the worst case a step takes {limit:,} nodes (`PFX_NODE_LIMIT`), or "
            f"about {(limit + dive) * node:,} multiply-adds. Time it on the target; "
            "`s.node_limit` may be set after a reset."
        )
    return (
        f"{text}\n\n**There is no node limit.** In the worst case a step tries all "
        f"{z['MODES']}^{N} plans, and stops only at {limit:,} nodes. For real time, export it "
        "with `node_limit`, or set `s.node_limit` after a reset."
    )


def law_work(c: Source) -> str:
    """Say how much a step of a law takes."""
    count, n = c.sizes["NODE_LIMIT"], c.sizes["STATES"]
    return (
        f"Every step, the worst case included, evaluates {count:,} quadratics: about "
        f"{(count * (n + 1) + c.sizes['INPUTS']) * n:,} multiply-adds."
    )
