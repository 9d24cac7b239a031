"""The README of an export: how to call it, its memory and its worst-case work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import hybridctl as hc
from hybridctl_c._memory import state_bytes
from hybridctl_c._profiles import Field
from hybridctl_c._pruning import resolved
from hybridctl_c._source import Source, inert, prefixed, written

_LISTED = 32  # names


def page(
    c: Source,
    problem: hc.Problem,
    fields: list[Field],
    work: str,
    texts: Mapping[str, str],
    prefix: str,
) -> str:
    """Return the README for the `texts` of the header and the code."""
    arrays = ", ".join(f"`{name}[{rows}][{width}]`" for name, rows, width in fields)
    profiles = (
        f"In the place of `NULL` you may pass a `pfx_profiles` with {arrays}. Row 0 is the "
        "present. The columns are the states, inputs, forecasts, modes, devices or a limit's rows, "
        "in the order of the signals below. A free side of a limit is `INFINITY` or `-INFINITY`, "
        "from math.h. With `NULL` the problem's own rows move on one a step, and keep the last "
        "or, if they are periodic, repeat."
        if fields
        else "No profile varies, so the third argument is always `NULL`."
    )
    ram = 16 * -(-state_bytes(texts["pfx.h"], c.known, c.precision.size) // 16)
    tables = c.table_bytes(texts["pfx.c"])
    memory = (
        f"- RAM: `pfx_state` takes about {ram:,} bytes on a 32-bit target. There is "
        "no heap, no recursion and no writable global, so the stack is small and bounded.\n"
        f"- Flash: about {tables:,} bytes of constant tables in {c.dtype}, and the code."
    )
    text = prefixed(
        resolved(written("README.md", profiles=profiles, memory=memory, work=work), c.known), prefix
    )
    system = problem.system
    z, states = c.known, system.state_names[: c.sizes["OWN_STATES"]]
    names = (
        {"y": system.output_names, f"{prefix}_estimate(&s)": states}
        if z["OUTPUTS"]
        else {"x": states}
    )
    names |= {"a.u": system.input_names[: z["OWN_INPUTS"]]}
    names |= {"a.levels": tuple(device.name for device in system.devices[: z["OWN_DEVICES"]])}
    names |= {"a.mode": () if system.devices else system.mode_names}
    names |= {"forecast": system.forecast_names}
    lines = [f"- `{key}`: {_listed(values)}" for key, values in names.items() if values]
    if system.devices:
        lines.append("- `a.mode` counts the combinations of levels, the last device's fastest.")
    period = f"Call it once every {system.dt:g} units of time. " if system.dt else ""
    signals = f"## Signals\n\n{period}In order, from 0:\n\n" + "\n".join(lines)
    return f"{text}\n{signals}\n"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{inert(x)}`" for x in names[:_LISTED]) + ", ..." * (len(names) > _LISTED)


def search_work(c: Source, digits: list[int], capped: bool) -> str:
    """Say how much a step of the search can take."""
    z = c.known
    N, n, m, limit = z["HORIZON"], z["STATES"], z["INPUTS"], z["NODE_LIMIT"]
    dive = N * (len(digits) + max(digits)) * (1 + z["HARD"] + z.get("GUARDED", 0))
    node = n * (n + z["FORECASTS"] + len(digits) + 2 * z["ROWS"]) + max(digits) * (4 + z["CAPS"])
    if z["CONVEX"]:
        node += z["COORDINATES"] * (n + 2 * z["COORDINATES"]) + max(digits) * z["WIDTH"] ** 2
    elif z["QP"]:
        node += N * (n + m) * ((N + 1) * m + 2 * (n + m) + z["STEP_ROWS"])
    else:
        node += 4 * n * (n + m + 1) * (n + 2 * m) if m else 2 * n * n
    choice, most = "a device's level" if z["DEVICES"] else "a mode", (limit + dive) * node
    text = (
        f"It looks {N} steps ahead. A node is the choice of {choice} at one of them, and takes up "
        f"to about {node:,} multiply-adds. `a.nodes` counts them. A step also lays its bound and "
        f"makes a first dive, of up to {dive:,} nodes, which counts as one."
    )
    if z["QP"]:
        each = N * (n + m) * (3 * N * m + z["STEP_ROWS"])
        most += each * z["ITERATION_LIMIT"]
        text += (
            f"\n\nA node also solves a QP, by iterations of up to about {each:,} multiply-adds. "
            f"`a.iterations` counts them, and a step takes at most {z['ITERATION_LIMIT']:,} "
            "(`PFX_ITERATION_LIMIT`). `s.iteration_limit` may be set after a reset."
        )
    if z["QP"] and z["COUPLED"]:
        text += (
            f" To keep the limits on several inputs, it takes up to {2 * z['ACTION_ITERATIONS']:,} "
            "small ones more, and with no plan as many for each mode."
        )
    text += _loop_work(c)
    if capped:
        return (
            f"{text}\n\nIn the worst case a step takes {limit:,} nodes (`PFX_NODE_LIMIT`), or "
            f"about {most:,} multiply-adds. Time it on the target; "
            "`s.node_limit` may be set after a reset."
        )
    return (
        f"{text}\n\n**There is no node limit.** In the worst case a step tries all "
        f"{z['MODES']}^{N} plans, and stops only at {limit:,} nodes. For real time, export it "
        "with `node_limit`, or set `s.node_limit` after a reset."
    )


def _loop_work(c: Source) -> str:
    z = c.known
    if not (z["OUTPUTS"] or z["DELAY"]):
        return ""
    work = (z["DELAY"] + 1) * z["STATES"] * (z["STATES"] + z["INPUTS"] + z["FORECASTS"])
    if z["OUTPUTS"]:
        rows = z["OUTPUTS"] + z["ESTIMATED"]
        work += rows * (rows + z["STATES"]) * (rows + z["SHOCKS"])
    return f"\n\nThe state that it plans from takes about {work:,} multiply-adds more at each step."


def law_work(c: Source) -> str:
    """Say how much a step of a law takes."""
    count, n = c.sizes["NODE_LIMIT"], c.sizes["STATES"]
    return (
        f"Every step, the worst case included, evaluates {count:,} quadratics: about "
        f"{(count * (n + 1) + c.sizes['INPUTS']) * n:,} multiply-adds."
    ) + _loop_work(c)
