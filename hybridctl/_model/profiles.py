"""Profiles: what may change from step to step.

A checked profile has the shape (rows, width). Row k belongs to time k, and the last row goes on
for ever, so a constant has one row. A periodic one is written out as far as the horizon needs it.
A price that is the same in every mode may have a single column.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from hybridctl._arrays import Array, as_array, compact, frozen
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._model.features import Feature
from hybridctl._model.modes import MAX_LISTED
from hybridctl._model.stacks import Stack
from hybridctl._model.steps import Steps, by_step, common_length
from hybridctl._model.system import SwitchedSystem

Profiles: TypeAlias = Mapping[str, Array]
PRICES = ("x_price", "u_price", "mode_price", "level_price")
BOUNDS = ("x_min", "x_max", "u_min", "u_max")
_LACKS = {
    "input": "input (no B)",
    "forecast": "forecast (no E)",
    "device": "devices",
}


class ProfileSpec(NamedTuple):
    """The shape and the meaning of one profile, by which it is checked."""

    width: int
    unit: str  # what a column stands for
    on_states: bool  # whether it has N + 1 rows
    feature: Feature
    free: float = 0.0  # the default: no price, no reference or no limit
    scalar: bool = False  # whether it is one number, as its modes are too many to list


def profile_specs(system: SwitchedSystem) -> dict[str, ProfileSpec]:
    """Return the specs of the profiles that any problem of a system may have."""
    (q, n, m), listed = system._sizes, system._numbering.listed
    return {
        "forecast": ProfileSpec(system._E.shape[2], "forecast", False, Feature.FORECAST),
        "x_ref": ProfileSpec(n, "state", True, Feature.REFERENCES),
        "u_ref": ProfileSpec(m, "input", False, Feature.REFERENCES),
        "x_price": ProfileSpec(n, "state", True, Feature.PRICES),
        "u_price": ProfileSpec(m, "input", False, Feature.PRICES),
        "mode_price": ProfileSpec(
            q if listed else 1, "mode", False, Feature.PRICES, scalar=not listed
        ),
        "level_price": ProfileSpec(len(system.devices), "device", False, Feature.PRICES),
        "x_min": ProfileSpec(n, "state", True, Feature.STATE_BOUNDS, -np.inf),
        "x_max": ProfileSpec(n, "state", True, Feature.STATE_BOUNDS, np.inf),
        "u_min": ProfileSpec(m, "input", False, Feature.INPUT_BOUNDS, -np.inf),
        "u_max": ProfileSpec(m, "input", False, Feature.INPUT_BOUNDS, np.inf),
    }


def read_course(
    name: str, value: object, spec: ProfileSpec, horizon: int, marked: bool = False
) -> Steps:
    """Return a profile that covers a horizon. If it must be `marked`, it is otherwise constant."""
    if not by_step(value):
        return Steps(read_profile(name, value, spec, None if marked else horizon))
    given = as_array(name, value.items, stack=(2, "step"), free=spec.free or None)
    if not spec.width:
        return Steps(read_profile(name, given, spec, horizon))
    rows = given[:, None] if given.ndim == 1 else given
    if spec.scalar and rows.shape[1:] != (1,):
        raise _by_mode_refused(name, given)
    if rows.shape[1:] not in ((1,), (spec.width,)) or not len(rows):
        raise ProblemError(
            f"{name} is {value.mark}(...) of shape {given.shape}. Each row must be one number, or "
            f"have one for each of the {spec.width} {spec.unit}s."
        )
    steps = Steps.of(rows, value.unit == "period", _unread(spec))
    if not (name == "mode_price" and steps.moving):
        full = np.broadcast_to(steps.rows, (len(steps.rows), spec.width))
        steps = steps._replace(rows=frozen(full.copy()))
    return steps.covering(name, horizon + spec.on_states)


def _unread(spec: ProfileSpec) -> int:
    """Return how many rows at the start count for nothing, as x(0) is a fact."""
    return int(spec.on_states and spec.feature is not Feature.REFERENCES)


def _by_mode_refused(name: str, given: Array) -> TooLargeError:
    return TooLargeError(
        f"{name} has shape {given.shape}, but above {MAX_LISTED:,} modes it can only be one "
        "number, or per_step([...]) of numbers. Put the prices on the devices, by level_price."
    )


def read_profile(name: str, value: object, spec: ProfileSpec, horizon: int | None) -> Array:
    """Return a profile that covers a horizon, or with None, one that must be constant."""
    width = spec.width
    if value is None:
        return frozen(np.full((1, width), spec.free))
    if isinstance(value, Stack):
        raise ProblemError(f"{name} cannot be {value.mark}(...); {_wanted(spec, horizon)}.")
    given = as_array(name, value, stack=(2, "step"), free=spec.free or None)
    if spec.scalar and given.size != 1:
        raise _by_mode_refused(name, given)
    if not width:
        if given.size and not (name == "u_ref" and given.ndim == 0):
            raise ProblemError(f"{name} is given, but the system has no {_LACKS[spec.unit]}.")
        return frozen(np.zeros((1, 0)))
    if given.shape in ((), (width,), (1, width), (width, 1)):
        return frozen(np.full((1, width), given.ravel()))
    rows = given[:, None] if width == 1 == given.ndim else given
    if horizon is None or rows.shape[1:] != (width,) or len(rows) < horizon + spec.on_states:
        short = spec.on_states and rows.shape == (horizon, width)
        hint = " Add a row for the time at which the last step ends." * short
        raise ProblemError(f"{name} has shape {given.shape}; {_wanted(spec, horizon)}.{hint}")
    return rows if len(constant := compact(rows[_unread(spec) :])) > 1 else constant


def _wanted(spec: ProfileSpec, horizon: int | None) -> str:
    constant = f"give a scalar, or one entry for each of the {spec.width} {spec.unit}s"
    if horizon is None:
        ending = spec.feature is Feature.TERMINAL or (
            spec.on_states and spec.feature is Feature.PRICES
        )
        return f"{constant}. It takes no rows by step" + ", unless as per_step([...])" * ending
    rows = horizon + spec.on_states
    span = f"the times 0 to {rows - 1}"
    return f"{constant}, or ({rows}, {spec.width}) with a row for each of {span} (or more rows)"


def check_order(profiles: Mapping[str, Steps], names: tuple[str, str], spec: ProfileSpec) -> None:
    """Refuse a lower limit that is above its upper limit at some step."""
    sides = [profiles[name] for name in names]
    count = common_length(sides) if sides[0].moving or sides[1].moving else 1
    first = int(spec.on_states and count > 1)
    low, high = (side.span(first, count) for side in sides)
    if (crossed := low > high).any():
        (k, j), (low, high) = np.argwhere(crossed)[0], np.broadcast_arrays(low, high)
        when = f" at step {first + k}" if len(low) > 1 else ""
        raise ProblemError(
            f"{names[0]} of {spec.unit} {j} ({low[k, j]:g}) exceeds its {names[1]} "
            f"({high[k, j]:g}){when}."
        )


def features_of(profiles: Profiles, specs: Mapping[str, ProfileSpec]) -> frozenset[Feature]:
    """Return the features that some profiles bring."""
    found = set()
    for name, rows in profiles.items():
        if len(rows) > 1 or (rows != specs[name].free).any():
            found.add(specs[name].feature)
        if len(rows) > 1 and name in BOUNDS:
            found.add(Feature.PER_STEP_BOUNDS)
    return frozenset(found)


def trimmed(rows: Array) -> Array:
    """Return a profile without the repeats of its last row."""
    changes = np.flatnonzero((rows != rows[-1]).any(axis=1))
    return rows[: changes[-1] + 2 if len(changes) else 1]


def shortest(rows: Array) -> Array:
    """Return a profile as an argument: a vector if it is constant."""
    return rows[0] if len(rows) == 1 else rows
