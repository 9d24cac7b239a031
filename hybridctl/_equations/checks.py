"""Check each part of a model where it is written, so that an error points at that line."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from hybridctl._arrays import as_array, check_number
from hybridctl._equations import terms as t
from hybridctl._equations.expression import Comparison, Expression, Operand, is_linear
from hybridctl._equations.statement import Cost, Requirement, Switch, at_steps, has_peak
from hybridctl._equations.tables import Data, combined
from hybridctl._equations.tasks import check_mask
from hybridctl._equations.terms import Sum, Symbol, show
from hybridctl._errors import ProblemError, TooLargeError, suggest
from hybridctl._model.devices import Device
from hybridctl._model.stacks import per_device
from hybridctl._model.switching import Switching, read_rulesets
from hybridctl._model.system import MAX_SIZE, SwitchedSystem

RULES = tuple(x.name for x in fields(Switching) if x.name not in ("initial_mode", "per_device"))


def finite(what: str, value: Any) -> float:
    array = as_array(what, value)
    if array.size != 1:
        raise ProblemError(f"{what} must be one number, got {reprlib.repr(value)}.")
    return float(array.item())


def price(what: str, value: Any) -> float | None:
    """Return the price of a soft limit, or None for a hard one."""
    if isinstance(value, bool | np.bool_):
        raise ProblemError(f"{what} is a price for each unit outside, such as 10; got {value}.")
    hard = value is None or (isinstance(value, float) and value == math.inf)
    return None if hard else check_number(what, value)


def _in_profiles(what: str, terms: Sum, advice: str = "") -> Sum:
    if not t.is_data(terms):
        raise ProblemError(f"{what} may have only numbers and profiles, got {show(terms)}.{advice}")
    return terms


def limits(
    read: Callable[..., Sum], data: Data, what: str, low: Any, high: Any, instants: bool
) -> tuple[Sum | None, Sum | None]:
    """Return the min and the max of a state or an input, each None if it is free."""
    sides, tables = [], []
    for side, value, free in (("min", low, -math.inf), ("max", high, math.inf)):
        name, terms = f"{side} of {what}", None
        if value is not None and not (isinstance(value, float) and value == free):
            terms = _in_profiles(name, read(value, name, free), " State that limit by require().")
            tables.append(data.finite(data.table(terms, instants), terms, free))
        sides.append(terms)
    if len(tables) == 2:
        both = combined(data, lambda *x: np.hstack(np.broadcast_arrays(*x)), *tables).values
        first = int(instants and len(both) > 1)
        for k in (first + np.flatnonzero(both[first:, 0] > both[first:, 1]))[:1]:
            when = f" at step {data.start + k}" * (len(both) > 1)
            raise ProblemError(
                f"min of {what} ({both[k, 0]:g}) exceeds its max ({both[k, 1]:g}){when}."
            )
    return sides[0], sides[1]


def not_negative(data: Data, what: str, terms: Sum) -> Sum:
    values = data.finite(data.table(_in_profiles(what, terms), False), terms).values[:, 0]
    for k in np.flatnonzero(values < 0)[:1]:
        when = f" at step {data.start + k}" * (len(values) > 1)
        raise ProblemError(f"{what} is {values[k]:g}{when}; it may not be negative.")
    return terms


def mask(data: Data, what: str, terms: Sum, instants: bool) -> Sum:
    _in_profiles(f"during of {what}", terms, " A condition on devices goes to when=.")
    check_mask(data.table(terms, instants), what)
    return terms or t.number(0.0)


def device(name: str, levels: Any, initial: Any, cost: Any, rules: Any) -> tuple[Symbol, Switch]:
    """Return a device's symbol, and its rules as plain data."""
    for key in sorted(rules.keys() - set(RULES)):
        valid = (*RULES, "levels", "initial", "start_cost", "switch_cost", "max_starts")
        raise ProblemError(f"The device {name!r} has no argument {key!r}. {suggest(key, valid)}")
    alone = SwitchedSystem(0, devices=[Device(name, 0, levels)])
    values, index = tuple(alone.devices[0].levels.tolist()), None
    if initial is not None:
        if (initial := finite(f"initial of the device {name!r}", initial)) not in values:
            raise ProblemError(
                f"initial of the device {name!r} is {initial:g}, which is not among its levels "
                f"{reprlib.repr(values)}."
            )
        index = values.index(initial)
    elif rules.get("initial_dwell") is not None:
        raise ProblemError(
            f"initial_dwell of {name!r} is the time served at initial, which is missing."
        )
    given = {key: value for key, value in rules.items() if value is not None}
    own = per_device([Switching(initial_mode=index, **given)])
    ruleset = read_rulesets(alone, own, per_device([cost]))[1]
    kept = {key: np.asarray(getattr(ruleset.rules, key)).tolist() for key in given}
    table = ruleset.cost if ruleset.cost.any() else None
    return Symbol("device", name, value=values), Switch(kept, initial, switch_cost=table)


def task(name: str, shape: Any) -> tuple[Symbol, tuple[float, ...]]:
    """Return a task's symbol, whose levels are 0 and the values of its shape, and that shape."""
    array = as_array(f"shape of the task {name!r}", shape)
    if array.ndim != 1 or not array.size:
        raise ProblemError(
            f"shape of the task {name!r} must list its value at each step, such as [2, 0.2, 2]; "
            f"got {reprlib.repr(shape)}."
        )
    if array.size > MAX_SIZE:
        raise TooLargeError(
            f"The task {name!r} has {array.size:,} steps; the limit is {MAX_SIZE:,}."
        )
    values = tuple(array.tolist())
    return Symbol("task", name, value=tuple(dict.fromkeys((0.0, *values)))), values


def _first(terms: Sum, wrong: Callable[[Sum], bool]) -> str | None:
    """Return the text of a sum's first term that is wrong."""
    return next((show({x: a}) for x, a in terms.items() if wrong({x: a})), None)


def linear(what: str, terms: Sum) -> Sum:
    if term := _first(terms, lambda x: not is_linear(x)):
        raise ProblemError(
            f"{what} must be linear, but it has {term}. abs(), positive(), peak() and squares "
            "belong in costs, or on the lesser side of a limit. For two cases, add a device and "
            "two limits."
        )
    return terms


def output(what: str, terms: Sum) -> Sum:
    def unmeasured(alone: Sum) -> bool:
        (term,) = alone
        by_task = any(device.kind != "device" for device, _ in term.devices)
        return bool(term.profiles) or by_task or at_steps({term._replace(devices=()): 1.0})

    if term := _first(linear(what, terms), unmeasured):
        raise ProblemError(f"{what} may have only states, devices and numbers, but it has {term}.")
    return terms


def when(value: Any) -> tuple[Expression, str]:
    """Return a condition on devices as a sum that is 1 or 0, and its text."""
    if not isinstance(value, Operand) or any(term.profiles for term in value._truth()):
        raise ProblemError(
            f"when must be a condition on devices, such as pump or gear == 2; got "
            f"{reprlib.repr(value)}. A mask of times goes to during=."
        )
    return _condition(value)


def _condition(value: Operand) -> tuple[Expression, str]:
    truth, text = Expression(value._truth(), value._owner), value._spelt()
    return truth, text[1:-1] if text.startswith("(") else text


def comparison(value: Any) -> tuple[Expression, str, Expression, str]:
    """Return the two sides of a limit and their relation, and its text if it is a condition."""
    if not isinstance(value, Operand):
        raise ProblemError(
            "require() takes a comparison in the model's quantities, such as room >= 19; got "
            f"{reprlib.repr(value)}."
        )
    if isinstance(value, Comparison):
        left, right = (Expression(x, value._owner) for x in (value._left, value._right))
        if value._relation in ("<=", ">=", "=="):
            return left, value._relation, right, ""
        if any(term.variable or term.profiles for term in (*value._left, *value._right)):
            raise ProblemError(f"{value!r} is no limit. Write it with <=, >= or ==.")
    elif any(term.variable for term in value._value()):
        raise ProblemError(f"{value!r} is no limit. Compare it with <=, >= or ==.")
    truth, text = _condition(value)
    nameless = any(symbol.kind == "array" for symbol in t.symbols_in(truth._value()))
    return truth, ">=", Expression(t.number(1.0)), "" if nameless else text


def requirement(data: Data, limit: Requirement) -> None:
    what, terms = f"The limit {limit.name}", limit.excess
    if t.is_data(terms) and limit.when is None and not limit.text:
        raise ProblemError(f"{what} has no state, input or device.")
    if term := _first(terms, lambda x: any(y.variable and y.variable.kind == "power" for y in x)):
        raise ProblemError(f"{what} has the square {term}. Squares belong in costs.")
    if limit.relation == "==":
        linear(what, terms)
    if limit.final:
        _at_the_end(what, t.add(terms, limit.when or {}))
    elif has_peak(terms):
        _once(data, what, t.add(terms, limit.when or {}, limit.during or {}))


def cost(data: Data, stated: Cost) -> None:
    if stated.final:
        _at_the_end("The cost", stated.terms)
    else:
        _once(data, "The cost", {x: a for x, a in stated.terms.items() if has_peak({x: a})})


def _at_the_end(what: str, terms: Sum) -> None:
    if term := _first(terms, at_steps):
        raise ProblemError(
            f"{what} is final, but it has {term}, and no input or device has a value at time N. "
            "For a sum over the steps, use hc.total()."
        )


def _once(data: Data, what: str, terms: Sum) -> None:
    """Refuse anything beside a peak that has more than one value."""
    for term in terms:
        for symbol in term.symbols():
            if symbol in term.profiles:
                values = data.profile(symbol, False).values
                if (values == values[0]).all():
                    continue
            elif symbol.kind in ("peak", "positive"):
                _once(data, what, symbol.argument if symbol.kind == "positive" else {})
                continue
            raise ProblemError(
                f"{what} joins a peak, which counts once, with {show({term: 1.0})}, which changes "
                "by step. To weigh the steps, put the weight inside peak(); to read it at time N, "
                "give final=True."
            )
