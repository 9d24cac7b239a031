"""Switching rules and switching costs, as the user states them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hybridctl._arrays import (
    Array,
    IntArray,
    Sealed,
    as_array,
    cached_property,
    check_count,
    frozen,
)
from hybridctl._errors import ProblemError
from hybridctl._model.features import Feature, present
from hybridctl._model.modes import Numbering
from hybridctl._model.stacks import Stack, per_device
from hybridctl._model.system import SwitchedSystem

_FREE = {"min_dwell": 1, "allowed": True}  # the value at which a rule forbids nothing
_FREE |= dict.fromkeys(("max_dwell", "max_switches", "max_uses"), np.inf)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class Switching:
    """Rules on the sequence of modes. ``None`` leaves a rule, or one mode's entry, free.

    On `Problem.switching` the rules from `min_dwell` to `max_uses` are filled in: a float or an
    array of shape (q,) or (q, q), with ``inf`` for no limit. Above 16,384 modes, those rules can
    only be `per_device`, and the plant's arrays have one entry for all modes.

    Parameters
    ----------
    initial_mode : int or str
        The mode before step 0, or its name. Leaving it at step 0 is a switch.
    initial_dwell : int
        The steps that `initial_mode` has already served. Without it, that mode has served its
        `min_dwell`, and its `max_dwell` counts from step 0.
    min_dwell, max_dwell : int or (q,) array_like
        Steps in a row in one mode. The horizon may cut the last run short.
    allowed : (q, q) array_like of bool
        The permitted changes, [from, to]. The diagonal is not read.
    max_switches : int
        A cap on the changes of mode over the horizon.
    max_uses : int or (q,) array_like
        A cap on the steps in each mode over the horizon.
    per_device : sequence of Switching or None
        Further rules, one entry a device, in which a mode is the index of that device's level.
        ``switching=per_device([...])`` is short for these alone.
    """

    initial_mode: Any = None
    min_dwell: Any = None
    max_dwell: Any = None
    allowed: Any = None
    max_switches: Any = None
    max_uses: Any = None
    initial_dwell: Any = None
    per_device: Any = None


@dataclass(frozen=True, eq=False)
class Ruleset(Sealed):
    """The filled-in rules and the switching costs (s, s) of the whole plant, or of one device.

    Its own s modes are the plant's, or the indices of the device's levels. A plant whose modes are
    not listed has only an initial mode, and its arrays have one entry for all modes.
    """

    numbering: Numbering  # the plant's
    device: int | None
    rules: Switching
    cost: Array

    def own(self, modes: Any) -> Any:
        """Return its own mode in one of the plant's, or in an array of them."""
        if (j := self.device) is None:
            return modes
        return modes // self.numbering.strides[j] % self.numbering.counts[j]

    @cached_property
    def choice(self) -> IntArray:
        """Its own mode (q,) in each of the plant's."""
        self.numbering.require_list("A graph of all the devices' rules, like track.choice,")
        choice: IntArray = frozen(self.own(np.arange(self.numbering.size)))
        return choice

    def features(self, horizon: int) -> frozenset[Feature]:
        rules = self.rules
        dwell = rules.min_dwell.max() > 1 or rules.max_dwell.min() < np.inf
        found = present(
            {
                Feature.SWITCH_COSTS: _distinct(self.cost).any(),
                Feature.DWELL_TIMES: dwell,
                Feature.INITIAL_DWELL: dwell and rules.initial_dwell is not None,
                Feature.ALLOWED_CHANGES: not _distinct(rules.allowed).all(),
                Feature.MAX_SWITCHES: rules.max_switches < horizon,
                Feature.MAX_USES: rules.max_uses.min() < horizon,
            }
        )
        return found | {Feature.DEVICE_RULES} if found and self.device is not None else found


def _distinct(table: Any) -> Any:
    """Return a table, or its first row if it only repeats that: (q, q) can be very large."""
    return table if table.strides[0] else table[:1]


def check_type(name: str, value: object, kind: Any) -> None:
    """Refuse a value that is not of a dataclass, and show that class's keywords."""
    if not isinstance(value, kind):
        keys = ", ".join(f"{field.name}=" for field in fields(kind))
        raise ProblemError(f"{name} must be {kind.__name__}({keys}), got {type(value).__name__}.")


def _counts(name: str, value: object, q: int, low: int, free: float) -> Array:
    if value is None:
        return frozen(np.full(q, free))
    counts = as_array(name, value, free=free)
    if counts.shape not in ((), (q,), (1, q), (q, 1)):
        raise ProblemError(
            f"{name} has shape {counts.shape}; give a scalar, or one entry for each of the {q} "
            "modes."
        )
    counts = np.full(q, counts.ravel())
    for i in np.flatnonzero(np.isfinite(counts)):
        check_count(f"{name} of mode {i}", float(counts[i]), low)
    return frozen(counts)


def _table(name: str, value: object, q: int) -> Array:
    """Return a (q, q) table [from, to] with a zero diagonal."""
    table = as_array(name, value)
    if table.shape not in ((), (q, q)):
        raise ProblemError(f"{name} has shape {table.shape}; it must be ({q}, {q}), [from, to].")
    return frozen(np.where(np.eye(q, dtype=bool), 0.0, table))


def _read_cost(value: object, q: int) -> Array:
    if value is None:
        return np.broadcast_to(0.0, (q, q))
    if ((cost := _table("switch_cost", value, q)) < 0).any():
        raise ProblemError(f"switch_cost has the entry {cost.min():g}; none may be negative.")
    return cost


def _read_allowed(value: Any, q: int) -> Any:
    whole = isinstance(value, np.ndarray) and value.shape == (q, q)
    if value is None or (whole and (_distinct(value) == 1).all()):
        return np.broadcast_to(True, (q, q))
    allowed = _table("allowed", value, q)
    if ((allowed != 0) & (allowed != 1)).any():
        raise ProblemError("allowed must hold only true and false (or 1 and 0), [from, to].")
    return frozen((allowed + np.eye(q)) > 0)


def _complete(rules: Switching, numbering: Numbering) -> Switching:
    """Check the rules against the modes, and fill in the free ones."""
    initial, served = rules.initial_mode, rules.initial_dwell
    q = numbering.size if numbering.listed else 1
    min_dwell = frozen(_counts("min_dwell", rules.min_dwell, q, 0, -np.inf).clip(1))
    max_dwell = _counts("max_dwell", rules.max_dwell, q, 1, np.inf)
    for i in np.flatnonzero(min_dwell > max_dwell):
        raise ProblemError(
            f"min_dwell of mode {i} ({min_dwell[i]:g}) exceeds its max_dwell ({max_dwell[i]:g})."
        )
    cap = rules.max_switches
    uncapped = cap is None or (isinstance(cap, float) and cap == np.inf)
    return Switching(
        initial_mode=None if initial is None else numbering.read("initial_mode", initial),
        initial_dwell=None if served is None else min(check_count("initial_dwell", served), 2**53),
        min_dwell=min_dwell,
        max_dwell=max_dwell,
        allowed=_read_allowed(rules.allowed, q),
        max_switches=np.inf if uncapped else float(min(check_count("max_switches", cap), 2**53)),
        max_uses=_counts("max_uses", rules.max_uses, q, 0, np.inf),
    )


def read_rulesets(system: SwitchedSystem, switching: Any, cost: Any) -> tuple[Ruleset, ...]:
    """Return the whole plant's ruleset, and then each device's if any are given."""
    if isinstance(switching, Stack):
        switching = Switching(per_device=switching)
    check_type("switching", switching := Switching() if switching is None else switching, Switching)
    by_device, numbering = isinstance(cost, Stack), system._numbering
    rulesets = [_read_plant(numbering, switching, None if by_device else cost)]
    if by_device or switching.per_device is not None:
        each = zip(
            _by_device("switching", switching.per_device, system),
            _by_device("switch_cost", cost if by_device else None, system),
            strict=True,
        )
        rulesets += [_read_device(system, j, *given) for j, given in enumerate(each)]
        rulesets = _agree_on_the_start(numbering, rulesets)
    for ruleset in rulesets:
        if ruleset.rules.initial_dwell is not None and ruleset.rules.initial_mode is None:
            raise ProblemError(
                "initial_dwell is the time served in initial_mode, which is missing."
            )
    return tuple(rulesets)


def _read_plant(numbering: Numbering, rules: Switching, cost: Any) -> Ruleset:
    if numbering.listed:
        return Ruleset(
            numbering, None, _complete(rules, numbering), _read_cost(cost, numbering.size)
        )
    given = {key: (getattr(rules, key), free) for key, free in _FREE.items()}
    for key, (value, free) in (given | {"switch_cost": (cost, 0)}).items():
        if value is not None and (as_array(key, value, free=np.inf) != free).any():
            argument = key if key == "switch_cost" else "switching"
            numbering.require_list(
                f"{key} of the whole plant", f"State it by device: {argument}=per_device([...])."
            )
    start = replace(rules, **dict.fromkeys(_FREE))
    return Ruleset(numbering, None, _complete(start, numbering), _read_cost(None, 1))


def _by_device(name: str, value: Any, system: SwitchedSystem) -> tuple[Any, ...]:
    if value is None:
        return (None,) * len(system.devices)
    stack = value if isinstance(value, Stack) else per_device(value)
    if stack.unit != "device":
        raise ProblemError(f"{name} cannot be per_{stack.unit}. It takes per_device([...]).")
    if not system.devices:
        raise ProblemError(f"{name} is per_device, but the system has no devices.")
    return stack.counted(name, len(system.devices))


def _read_device(system: SwitchedSystem, j: int, rules: Any, cost: Any) -> Ruleset:
    device = system.devices[j]
    try:
        check_type("switching", rules := Switching() if rules is None else rules, Switching)
        if rules.per_device is not None:
            raise ProblemError("per_device does not nest.")
        own = Numbering((len(device.levels),))
        return Ruleset(system._numbering, j, _complete(rules, own), _read_cost(cost, own.size))
    except ProblemError as error:
        raise ProblemError(
            f"For the device {device.name!r}, whose modes are the indices of its levels: {error}"
        ) from None


def _agree_on_the_start(numbering: Numbering, rulesets: list[Ruleset]) -> list[Ruleset]:
    """Let the plant's initial mode give the devices' theirs, or all of theirs give the plant's."""
    mode, *indices = (x.rules.initial_mode for x in rulesets)
    if mode is None:
        only = [0 if count == 1 else i for i, count in zip(indices, numbering.counts, strict=True)]
        if None in only or all(i is None for i in indices):
            return rulesets
        mode = numbering.number(only)
    if any(x.rules.initial_mode not in (None, x.own(mode)) for x in rulesets):
        raise ProblemError("initial_mode of the plant and of its devices disagree. Give only one.")
    return [replace(x, rules=replace(x.rules, initial_mode=x.own(mode))) for x in rulesets]


def joined(rules: list[Switching]) -> Switching:
    """Return the plant's rules with its devices', which follow them, inside."""
    return replace(rules[0], per_device=tuple(rules[1:])) if rules[1:] else rules[0]


def without_free(rules: Switching) -> Switching:
    """Return filled-in rules with None for each rule that says nothing."""
    values = {key: _distinct(np.atleast_1d(getattr(rules, key))) for key in _FREE}
    return replace(rules, **{key: None for key in _FREE if (values[key] == _FREE[key]).all()})


def cost_argument(rulesets: tuple[Ruleset, ...]) -> Array | Stack | None:
    """Return the switching costs in their shortest form."""
    whole, *devices = (x.cost if _distinct(x.cost).any() else None for x in rulesets)
    return per_device(devices) if any(cost is not None for cost in devices) else whole
