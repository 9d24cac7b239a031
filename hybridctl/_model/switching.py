"""Switching rules and bounds, as the user states them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hybridctl._arrays import Array, as_array, check_count, frozen
from hybridctl._errors import ProblemError, suggest


@dataclass(frozen=True, eq=False, kw_only=True)
class Switching:
    """Rules on the sequence of modes. ``None`` leaves a rule, or one mode's entry, free.

    On `Problem.switching` every rule but `initial_mode` is filled in: a float or an array of
    shape (q,) or (q, q), with ``inf`` for no limit.

    Parameters
    ----------
    initial_mode : int or str
        The mode before step 0, or its name. Leaving it at step 0 is a switch. It has served its
        `min_dwell`, and its `max_dwell` counts from step 0.
    min_dwell, max_dwell : int or (q,) array_like
        Steps in a row in one mode. The horizon may cut the last run short.
    allowed : (q, q) array_like of bool
        The permitted changes, [from, to]. The diagonal is not read.
    max_switches : int
        A cap on the changes of mode over the horizon.
    max_uses : int or (q,) array_like
        A cap on the steps in each mode over the horizon.
    """

    initial_mode: Any = None
    min_dwell: Any = None
    max_dwell: Any = None
    allowed: Any = None
    max_switches: Any = None
    max_uses: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Bounds:
    """Boxes on the states x(1..N) and the inputs u(0..N-1).

    ``None`` or an infinity leaves a side free, for all entries or for one. On `Problem.bounds`
    all four are arrays, with infinities for the free sides.

    Parameters
    ----------
    x_min, x_max : float or (n,) array_like
    u_min, u_max : float or (m,) array_like
    """

    x_min: Any = None
    x_max: Any = None
    u_min: Any = None
    u_max: Any = None


def _each(name: str, value: object, size: int, unit: str, free: float) -> Array:
    array = as_array(name, value, free=free)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.shape not in ((), (size,)):
        raise ProblemError(
            f"{name} has shape {array.shape}; give a scalar, or one entry for each of the "
            f"{size} {unit}s."
        )
    return frozen(np.full(size, array))


def _counts(name: str, value: object, q: int, low: int, free: float) -> Array:
    counts = _each(name, value, q, "mode", free)
    for i in np.flatnonzero(np.isfinite(counts)):
        check_count(f"{name} of mode {i}", float(counts[i]), low)
    return counts


def read_table(name: str, value: object, q: int) -> Array:
    """Return a (q, q) table [from, to] with a zero diagonal."""
    table = as_array(name, value)
    if table.shape not in ((), (q, q)):
        raise ProblemError(f"{name} has shape {table.shape}; it must be ({q}, {q}), [from, to].")
    return frozen(np.where(np.eye(q, dtype=bool), 0.0, table))


def _check_type(name: str, value: object, kind: type[Switching] | type[Bounds]) -> None:
    if not isinstance(value, kind):
        keys = ", ".join(f"{field.name}=" for field in fields(kind))
        raise ProblemError(f"{name} must be {kind.__name__}({keys}), got {type(value).__name__}.")


def complete_switching(rules: Switching, names: tuple[str, ...]) -> Switching:
    """Check the rules against the modes, and fill in the free ones."""
    _check_type("switching", rules, Switching)
    initial, q = rules.initial_mode, len(names)
    if isinstance(initial, str):
        if initial not in names:
            raise ProblemError(f"initial_mode is {initial!r}. {suggest(initial, names)}")
        initial = names.index(initial)
    if initial is not None and (initial := check_count("initial_mode", initial)) >= q:
        raise ProblemError(f"initial_mode is {initial}, but the modes are 0 to {q - 1}.")
    min_dwell = frozen(_counts("min_dwell", rules.min_dwell, q, 0, -np.inf).clip(1))
    max_dwell = _counts("max_dwell", rules.max_dwell, q, 1, np.inf)
    for i in np.flatnonzero(min_dwell > max_dwell):
        raise ProblemError(
            f"min_dwell of mode {i} ({min_dwell[i]:g}) exceeds its max_dwell ({max_dwell[i]:g})."
        )
    allowed = read_table("allowed", 1 if rules.allowed is None else rules.allowed, q)
    if ((allowed != 0) & (allowed != 1)).any():
        raise ProblemError("allowed must hold only true and false (or 1 and 0), [from, to].")
    cap = rules.max_switches
    uncapped = cap is None or (isinstance(cap, float) and cap == np.inf)
    return Switching(
        initial_mode=initial,
        min_dwell=min_dwell,
        max_dwell=max_dwell,
        allowed=frozen((allowed + np.eye(q)) > 0),
        max_switches=np.inf if uncapped else float(min(check_count("max_switches", cap), 2**53)),
        max_uses=_counts("max_uses", rules.max_uses, q, 0, np.inf),
    )


def complete_bounds(bounds: Bounds, n: int, m: int) -> Bounds:
    """Check the bounds against n states and m inputs, and fill in the free sides."""
    _check_type("bounds", bounds, Bounds)
    sides = {}
    for letter, size, unit in (("x", n, "state"), ("u", m, "input")):
        low_name, high_name = f"{letter}_min", f"{letter}_max"
        given = getattr(bounds, low_name), getattr(bounds, high_name)
        low = sides[low_name] = _each(low_name, given[0], size, unit, -np.inf)
        high = sides[high_name] = _each(high_name, given[1], size, unit, np.inf)
        if not size and any(side is not None and np.size(side) for side in given):
            raise ProblemError("u_min or u_max is given, but the system has no input (no B).")
        for j in np.flatnonzero(low > high):
            raise ProblemError(
                f"{low_name} of {unit} {j} ({low[j]:g}) exceeds its {high_name} ({high[j]:g})."
            )
    return Bounds(**sides)
