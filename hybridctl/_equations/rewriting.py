"""From what the user stated to a `LinearModel`."""

from __future__ import annotations

import itertools

import numpy as np

from hybridctl._arrays import Array
from hybridctl._equations import terms as t
from hybridctl._equations.convexity import Hinge, parts_of
from hybridctl._equations.hulls import Hulls
from hybridctl._equations.linear_model import LinearModel, Row, Square
from hybridctl._equations.statement import Requirement, Statement, Times, summed
from hybridctl._equations.substitution import Substitution
from hybridctl._equations.tables import Data
from hybridctl._equations.terms import Sum, Symbol, Term, show
from hybridctl._errors import ProblemError
from hybridctl._tolerances import ROUND_OFF

_MOST_HINGES = 2  # in a limit that is written out as a row for each choice of their sides
_PARALLEL = 1e-3  # squares at a smaller angle meet so far away that a reference there loses digits


def rewritten(statement: Statement, data: Data) -> LinearModel:
    """Return the linear model of a statement. Its form holds for any values of the profiles."""
    if not statement.states and not (statement.inputs or statement.devices or statement.tasks):
        raise ProblemError("The model has no state, input, device or task.")
    for symbol in (x for x, state in statement.states.items() if state.equation is None):
        raise ProblemError(
            f"The state {symbol.name!r} has no equation. Give its rate, or its next value."
        )
    parts = statement.states, statement.inputs, statement.devices
    names = {symbol.name for part in parts for symbol in part}
    model = LinearModel(statement.states.copy(), statement.inputs.copy(), parts[2].copy(), names)
    own = Substitution(statement, model)
    for symbol, state in statement.states.items():
        model.set_next(symbol, own.linear(state.equation or {}))
    model.outputs = {key: model.homogeneous(own.linear(x)) for key, x in statement.outputs.items()}
    for requirement in statement.requirements:
        _add_limit(model, own, requirement)
    for times, terms in summed(statement.costs):
        _add_cost(model, own, terms, times)
    for device in statement.devices:
        _add_starts(model, device)
    Hulls(model, data).apply()
    _add_references(model, statement.clock is not None)
    _accumulate(model)
    if not model.states:
        model.homogeneous(t.number(1.0))  # a Problem has at least one state
    return model


def _add_limit(model: LinearModel, own: Substitution, limit: Requirement) -> None:
    name, parts, times = f'"{limit.name}"', parts_of(limit.excess), limit.times
    slopes = [t.as_number(side) for hinge in parts.hinges for side in (hinge.up, hinge.down)]
    rest = t.as_number(parts.linear)
    # Soft rows are each charged, which is right only if no two can be broken at once.
    apart = len(slopes) == 2 and all(x is not None and x >= 0 for x in (*slopes, rest and -rest))
    if len(parts.hinges) <= _MOST_HINGES and (limit.soft is None or apart):
        sides = itertools.product(*(own.sides(hinge, times, name) for hinge in parts.hinges))
        sums = [t.nonzero(t.add(own.linear(parts.linear), *choice)) for choice in sides]
    else:
        sums = [own.bound(limit.excess, times, name)]
    when = None if limit.when is None else own.in_devices(limit.when)
    for terms in sums:
        if (value := t.as_number(terms)) is None or value > 0 or len(sums) == 1:
            equal = limit.relation == "=="
            model.rows.append(Row(name, terms, times, equal, limit.soft, when, limit.during))


def _add_cost(model: LinearModel, own: Substitution, terms: Sum, times: Times) -> None:
    parts = parts_of(terms)
    model.charge(own.linear(parts.linear), times)
    for hinge in parts.hinges:
        slopes = t.as_number(hinge.up), t.as_number(hinge.down)
        if not _as_switch_cost(model, hinge.argument, *slopes, power=1):
            _add_hinge(model, own, hinge, times)
    for weight, base in parts.squares:
        if not _as_switch_cost(model, base, t.as_number(weight), t.as_number(weight), power=2):
            model.squares.append(Square(own.in_devices(weight), own.linear(base), times))


def _add_hinge(model: LinearModel, own: Substitution, hinge: Hinge, times: Times) -> None:
    """Charge a hinge by soft rows, whose price is the slope if that is a number, and else 1."""
    name, (up, down) = show(hinge.written), (t.as_number(x) for x in (hinge.up, hinge.down))
    if up is not None and down is not None and min(up, down) >= 0:
        argument = own.bound(hinge.argument, times, name)
        sides = [(argument, up), (t.scale(argument, -1.0), down)][: 1 if up == down else 2]
        model.rows += [Row(name, x, times, up == down, price) for x, price in sides if price]
        return
    above, below = own.sides(hinge, times, name)
    if hinge.up == hinge.down:
        model.rows.append(Row(name, above, times, True, 1.0))
        return
    above, below = (above, below) if above else (below, above)
    model.rows.append(Row(name, t.nonzero(t.subtract(above, below)), times, soft=1.0))
    model.charge(below, times)


def _as_switch_cost(
    model: LinearModel, argument: Sum, up: float | None, down: float | None, power: int
) -> bool:
    """Charge a hinge or a square of one device's change as its switching cost, if it is that."""
    if len(terms := t.nonzero(argument)) != 1 or up is None or down is None or min(up, down) < 0:
        return False
    ((term, factor),) = terms.items()
    symbol = t.lone({term: 1.0})
    device = t.lone(symbol.argument) if symbol and symbol.kind == "change" else None
    if device is None or device.kind != "device":
        return False
    steps = factor * np.subtract.outer(device.value, device.value).T
    _add_switch_cost(model, device, np.where(steps > 0, up, down) * np.abs(steps) ** power)
    return True


def _add_switch_cost(model: LinearModel, device: Symbol, table: Array) -> None:
    old = model.devices[device]
    total = table if old.switch_cost is None else table + old.switch_cost
    model.devices[device] = old._replace(switch_cost=total)


def _add_starts(model: LinearModel, device: Symbol) -> None:
    """Charge and count a device's starts. A number for their cost is a switching cost."""
    stated, name = model.devices[device], f"max_starts of {device.name!r}"
    cost = stated.start_cost or {}
    if value := t.as_number(cost):
        table = np.zeros((len(device.value),) * 2)
        table[0, 1:] = value
        _add_switch_cost(model, device, table)
    if value is not None and stated.max_starts is None:
        return
    off, was_off = t.of_device(device, 0), float(stated.initial == device.value[0])
    before = t.of_variable(model.add_state(f"{device.name} was off", was_off, off))
    rise = t.subtract(before, off)
    if stated.max_starts is None:
        model.rows.append(Row("start_cost", t.multiply(cost, rise), Times.STEPS, soft=1.0))
        return
    # A device that is on at each start, so that the cap spans N steps of a loop as max_uses does.
    start = t.of_device(
        model.add_device(
            f"start of {device.name}",
            t.multiply(before, t.unless(off)),
            max_uses=[None, stated.max_starts],
        )
    )
    for lesser, greater in ((rise, start), (start, before), (t.add(start, off), t.number(1.0))):
        model.rows.append(Row(name, t.subtract(lesser, greater), Times.STEPS))
    if value is None:
        model.charge(t.multiply(cost, start), Times.STEPS)


def _add_references(model: LinearModel, clocked: bool) -> None:
    """Take the offsets out of the squares: into references if all squares can be zero at once."""
    for square in [x for x in model.squares if not any(term.variable for term in x.base)]:
        if (
            len(square.base) ** 2 * len(square.weight) <= t.MAX_TERMS
            and square.times is Times.STEPS
        ):
            model.charge(t.multiply(square.weight, t.multiply(*[square.base] * 2)), square.times)
            model.squares.remove(square)
    references = _references(model.squares, clocked)
    for j, square in enumerate(model.squares):
        linear = {term: a for term, a in square.base.items() if term.variable}
        base = model.homogeneous(square.base) if references is None else linear
        model.squares[j] = square._replace(base=base)
    model.references = references or {}


def _references(squares: list[Square], clocked: bool) -> dict[Symbol, Sum] | None:
    terms = dict.fromkeys(term for square in squares for term in square.base)
    variables, offsets = ([x for x in terms if bool(x.variable) is side] for side in (True, False))
    if not offsets:
        return {}
    if any(x.devices for x in terms) or any(x.profiles for x in variables):
        return None
    stepwise = (term for x in squares if x.times is Times.STEPS for term in x.base)
    mixed = any(term.variable and term.variable.kind == "state" for term in stepwise)
    if clocked and mixed and any(x.profiles for x in offsets):
        return None  # a state's reference is read at instants, and these squares over steps
    L, r = (
        np.array([[x.base.get(j, 0.0) for j in side] for x in squares])
        for side in (variables, offsets)
    )
    rows = np.abs(L).max(axis=1, initial=np.finfo(float).tiny)[:, None]
    if not L.any(axis=1).all():
        return None
    solution = np.linalg.lstsq(L / rows, -r / rows, rcond=_PARALLEL)[0]
    solution *= np.abs(solution) > np.finfo(float).eps * np.abs(solution).max(axis=0)
    if (np.abs(L @ solution + r) > ROUND_OFF * (np.abs(L) @ np.abs(solution) + np.abs(r))).any():
        return None
    pairs = zip(variables, solution.tolist(), strict=True)
    return {
        x.variable: t.nonzero(dict(zip(offsets, row, strict=True)))
        for x, row in pairs
        if x.variable
    }


def _accumulate(model: LinearModel) -> None:
    """Move the terms that have no price in a Problem into a state that holds a step's cost."""

    def priced(term: Term) -> bool:
        return term.variable is None or (term.variable.kind == "input" and not term.devices)

    terms = t.nonzero(model.prices.get(Times.STEPS, {}))
    model.prices[Times.STEPS] = {term: a for term, a in terms.items() if priced(term)}
    if others := {term: a for term, a in terms.items() if not priced(term)}:
        model.charge(t.of_variable(model.add_state("cost of the step", 0.0, others)), Times.STATES)
    for times in (Times.STATES, Times.END):
        model.prices[times] = t.nonzero(model.homogeneous(model.prices.get(times, {})))
