"""Lay a problem out for the search in c/: its sizes, its tables, and which files it needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Sources, Wiring
from hybridctl_c._data import every, stages_of, timed_sources, with_stages
from hybridctl_c._profiles import Field, says_something, write_limits, write_profiles
from hybridctl_c._quadratic import (
    for_sizes,
    input_sizes,
    needs_qp,
    step_rows,
    strictly_convex,
    write_qp,
)
from hybridctl_c._rules import Digits, clipped_changes, padded, write_rules
from hybridctl_c._source import Source
from hybridctl_c._squares import Places, Pushed, Scaled, split, write_squares
from hybridctl_c._tiers import Tiers
from hybridctl_c._wiring import write_fallback

MOST_ENTRIES = 2_000_000  # in the tables, and in the state


class Layout(NamedTuple):
    """The hand-written `files` that follow the tables, and the `fields` of the profiles."""

    files: list[str]
    fields: list[Field]
    digits: list[int]
    tiers: Tiers


def lay_out(c: Source, problem: hc.Problem, wiring: Wiring) -> Layout:
    """Add all that the search reads, or refuse the problem."""
    data, digits, lookahead = timed_sources(problem), Digits.of(problem), c.sizes["HORIZON"]
    c.flags["QP"] = needs_qp(data)
    _check_size(problem, data, digits, lookahead)
    sized = for_sizes(problem, data)  # before any slight weight, which makes an input seem huge
    if c.flags["QP"]:
        problem = strictly_convex(c, problem, data, input_sizes(sized, data))
    _write_prices(c, problem, data, len(digits.sizes))
    convex = _convex(c, problem)
    scaled = Scaled.of(problem.system, digits.sizes, data.profiles["forecast"]) if convex else None
    pushes, offset = _write_plant(c, problem, scaled)
    places = scaled.places if scaled else None
    if convex and offset is not None and not scaled:
        places = Places.of(problem.system, pushes)
    tiers = Tiers.of(c, sized, data)
    tiers.write(c, data)
    changes = clipped_changes(c, digits, tiers.clip)
    c.sizes |= {"CONVEX": places is not None, "WEIGHT_STEPS": len(_weights(problem)[0])}
    if places is None or offset is None:
        c.macro("FREE", False)
        _write_weights(c, problem)
    else:
        parts = [split(*pair) for pair in zip(changes, places.coordinates, strict=True)]
        changes = changes if scaled else [rest for _, rest in parts]
        drifts = wiring.filter.export().drift if wiring.filter else np.zeros((0, 0))
        pushed = Pushed(offset, scaled.E if scaled else problem.system.E[0], drifts)
        write_squares(c, problem, places, [stiffness for stiffness, _ in parts], pushed)
        if scaled:
            scaled.write(c)
        else:
            c.reals("place", padded(places.coordinates, 0), "[digit][choice]: its coordinates.")
    write_rules(c, problem, digits, changes, lookahead)
    if wiring.fallback is not None:
        write_fallback(c, problem, digits, wiring.fallback)
    fields, names = write_profiles(c, with_stages(problem, data), lookahead + wiring.delay)
    write_limits(c, data, names, tiers)
    has = c.sizes
    if c.flags["QP"]:
        alike = offset is not None and stages_of(problem, "B")[0].shape[1] == 1
        alike = alike and all(x.shape[1] == 1 for x in _weights(problem))
        c.macro("SHARED", alike and not any(map(np.any, pushes)))
        write_qp(c, problem, data, input_sizes(sized, data), tiers.dearest)
    c.flags["PATHS"] = bool(has["CONVEX"] or c.flags["LEVEL_PRICED"] or c.flags["CHOICE_PRICED"])
    charges = has["ROWS"] or has["TIERS"] or has["MODE_PRICED"] or has["TRACKS"] > has["DIGITS"]
    has["CHARGED"] = bool(charges or not has["CONVEX"])
    return Layout(_files_for(c.known), fields, digits.sizes, tiers)


def _files_for(has: dict[str, int]) -> list[str]:
    names = ["numbers", "plant", "profiles", "rules", "paths"] + ["tiers"] * bool(has["TIERS"])
    if has["QP"]:
        names += ["qp"] + ["prices"] * has["PRICED"] + ["limited", "action"]
    else:
        names += ["inputs" if has["INPUTS"] else "states"] + ["limits"] * bool(has["ROWS"])
        names += ["convex"] if has["CONVEX"] else ["prices"] * has["PRICED"]
    names += ["search"] + ["fallback"] * has["FALLBACK"] + ["step"]
    return [f"{name}.c" for name in names]


def _convex(c: Source, problem: hc.Problem) -> bool:
    """Whether the squares serve a plant whose modes share their matrices.

    They follow schedules with no feedback, so a plant that grows fast would leave them no digits.
    """
    if problem.system.n_inputs or _weights(problem)[0].shape[:2] != (1, 1):
        return False
    if len(A := every(problem, "A")) > 1:
        return False
    growth = np.log(max(np.abs(np.linalg.eigvals(A[0])).max(), 1))
    return bool(growth * c.sizes["HORIZON"] <= -np.log(np.finfo(c.dtype).eps) / 4)


def _check_size(problem: hc.Problem, data: Sources, digits: Digits, lookahead: int) -> None:
    system, choices = problem.system, len(digits.sizes) * max(digits.sizes)
    side = system.n_states + 2 * system.n_inputs + len(digits.sizes)
    parts = {
        "profiles": sum(rows.size for rows in data.profiles.values()),
        "switching rules": sum(track.cost.size for track in problem.tracks),
        "matrices": sum(
            _compact(x).size
            for x in (every(problem, "A"), every(problem, "B"), *problem.factors[:3])
        ),
        "look-ahead": lookahead * (4 * choices + 3 * side**2),
    }
    if needs_qp(data):
        count, length = (
            lookahead * system.n_inputs,
            (lookahead + 1) * (system.n_states + system.n_inputs),
        )
        each = (count + 1) * (length + count) + lookahead * step_rows(data) // 4
        parts["QPs of the look-ahead"] = (lookahead + 1) * each
    if (total := sum(parts.values())) > MOST_ENTRIES:
        raise hc.TooLargeError(
            f"The export would hold about {total:,} numbers, past the limit of {MOST_ENTRIES:,}. "
            f"Most are for the {max(parts, key=lambda name: parts[name])}."
        )


def _compact(stack: hc.Array) -> hc.Array:
    """Keep one entry of the first axis if all are alike."""
    return stack[:1] if stack.strides[0] == 0 or (stack == stack[0]).all() else stack


def _weights(problem: hc.Problem) -> list[hc.Array]:
    """Return G, Uw, Ue and which inputs are used, each (steps, 1 or q, ...)."""
    factors = problem.factors
    stacks = [*factors[:3], np.where(factors.held, 0.0, 1.0)]
    steps = max(len(_compact(x)) for x in stacks)
    return [_compact(x[:steps].swapaxes(0, 1)).swapaxes(0, 1) for x in stacks]


def _write_prices(c: Source, problem: hc.Problem, data: Sources, digits: int) -> None:
    priced = (
        any(says_something(data, x) for x in ("x_price", "u_price")) or problem.final_price.any()
    )
    on_modes = says_something(data, "mode_price")
    c.sizes |= {"PRICED": bool(priced), "MODE_PRICED": on_modes and digits > 1}
    c.macro("CHOICE_PRICED", on_modes and digits == 1)
    c.macro("LEVEL_PRICED", says_something(data, "level_price"))
    if priced:
        c.reals("final_price", problem.final_price, "On the last state of the look-ahead.")


def write_dynamics(c: Source, problem: hc.Problem) -> None:
    """Add A and B."""
    for name in "AB":
        stages = stages_of(problem, name)[0].mT
        c.flags[f"{name}_MOVES"] = moves = len(stages) > 1
        if stages.size:
            c.reals(
                name, stages if moves else stages[0], "[stage]" * moves + "[mode][column][row]."
            )


def _write_plant(
    c: Source, problem: hc.Problem, scaled: Scaled | None
) -> tuple[list[hc.Array], hc.Array | None]:
    """Return what each digit's choices add to the state, and the offset if all else is shared."""
    system = problem.system
    A, E = stages_of(problem, "A")[0][0], _compact(system.E)
    if system.devices:
        pushes = [np.outer(device.levels, device.effect) for device in system.devices]
        effects = np.array([device.effect for device in system.devices])
        offset = system.c - system.levels @ effects
        noise = 1e-15 * (np.abs(system.c) + np.abs(system.levels) @ np.abs(effects)).max(axis=0)
        offset = offset[:1] if (np.abs(offset - offset[0]) <= noise).all() else offset
        offset = np.where(np.abs(offset) <= noise, 0, offset)
        levels = padded([np.asarray(device.levels) for device in system.devices], 0)
        c.reals("levels", levels, "[device][choice].")
    else:
        pushes, offset = [system.c - system.c[0]], system.c[:1]
    c.flags["SCALED"] = scaled is not None
    if scaled:
        pushes, offset, E = [x[:, -1] for x in scaled.pushes], scaled.offset[None], scaled.E[None]
    write_dynamics(c, problem)
    if E.size:
        c.reals("E", E.mT, "[mode][forecast][state].")
    c.reals("offset", offset, "[mode][state]: c, less the pushes.")
    c.reals("push", padded(pushes, 0), "[digit][choice][state].")
    return pushes, offset[0] if len(A) == len(E) == len(offset) == 1 else None


def _write_weights(c: Source, problem: hc.Problem) -> None:
    (G, Uw, Ue, used), Gf = _weights(problem), problem.factors.Gf
    kept = np.asarray(G.any(axis=(0, 1, 3)) | Gf.any(axis=1))
    kept[-1] |= not kept.any()
    c.macro("RANK", int(kept.sum()))
    c.macro("WEIGHT_MODES", G.shape[1])
    c.reals("G", G[:, :, kept], "[step][mode][square][state]: the root of the weight on the state.")
    c.reals("final_root", Gf[kept], "The root of Qf.")
    if n := problem.system.n_inputs and problem.system.n_states:
        c.flags |= {"CROSSED": bool(Ue.any()), "HOLDS": not used.all()}
        root = _compact(problem.factors.stage[: len(G), :, n:].swapaxes(0, 1)).swapaxes(0, 1)
        c.reals("input_root", root, "[step][mode][entry of w]: w from the errors of x and u.")
        c.reals("Uw", Uw.mT, "[step][mode][entry of w][input].")
        c.reals("Ue", Ue, "[step][mode][input][state].")
        c.reals("used", used, "[step][mode][input]: 0 if it has neither effect nor cost.")
