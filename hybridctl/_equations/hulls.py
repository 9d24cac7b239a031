"""State conditions and products with devices by linear rows, where the variables' limits allow it.

What is left is stated by mode: as guards, and as matrices and prices for each mode.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from hybridctl._equations import terms as t
from hybridctl._equations.linear_model import Least, LinearModel, Row
from hybridctl._equations.statement import Input, Times
from hybridctl._equations.substitution import derived
from hybridctl._equations.tables import Data, Table
from hybridctl._equations.terms import Sum, Symbol, Term, show

FEW_MODES = 256  # up to here a product is stated by mode, which adds no input to the problem
_FEW_DEVICES = 8


def is_plain(term: Term) -> bool:
    """Whether a term has no device, or is one device's level times numbers and profiles."""
    return not term.devices or (term.variable is None and [j for _, j in term.devices] == [t.LEVEL])


def in_levels(terms: Sum) -> Sum:
    """Return a sum in which each condition on a device with two levels is linear in its level."""
    parts = []
    for term, factor in terms.items():
        part = {term._replace(devices=()): factor}
        for device, index in term.devices:
            own = t.of_device(device, index)
            if index != t.LEVEL and len(device.value) <= 2:
                level, other = device.value[index], device.value[index - 1]
                rise = t.subtract(t.of_device(device), t.number(other))
                own = t.number(1.0) if level == other else t.scale(rise, 1 / (level - other))
            part = t.multiply(part, own)
        parts.append(part)
    return t.nonzero(t.add(*parts))


def _offsets_in_levels(terms: Sum) -> Sum:
    """Return a sum with `in_levels` applied to the terms that have one device and no variable."""
    own = {x: a for x, a in terms.items() if x.variable is None and len(x.devices) == 1}
    return t.add({x: a for x, a in terms.items() if x not in own}, in_levels(own))


class Hulls:
    """Rewrites a linear model in place."""

    def __init__(self, model: LinearModel, data: Data) -> None:
        self._model, self._data, self._many = model, data, model.n_modes > FEW_MODES
        self._products: dict[Term, Symbol | None] = {}
        self._indicators: dict[Symbol, list[Sum]] = {}
        self._ranges: dict[Symbol, tuple[Sum, Sum]] = {}

    def apply(self) -> None:
        model = self._model
        rows, model.rows = model.rows, []
        for row in rows:
            for own in _clauses(row) or self._unconditional(
                row._replace(terms=in_levels(row.terms))
            ):
                terms = self._without_products(own.terms) if own.when is None else own.terms
                model.rows.append(own._replace(terms=terms))
        for symbol, state in model.states.items():
            model.states[symbol] = state._replace(equation=_offsets_in_levels(state.equation or {}))
        model.prices = {times: _offsets_in_levels(x) for times, x in model.prices.items()}
        if not self._many:
            return
        self._in_dynamics()
        model.prices = {key: self._without_products(x) for key, x in model.prices.items()}
        for j, square in enumerate(model.squares):
            model.squares[j] = square._replace(base=self._without_products(square.base, _no_device))

    def _in_dynamics(self) -> None:
        states = self._model.states
        flowing = {symbol for symbol, state in states.items() if state.flows}
        flow = [x for key in flowing for x in states[key].equation or {} if x.variable in flowing]
        if any(term.devices for term in flow):
            return  # the matrix exponential is by mode, whatever else is done
        moves = any(term.profiles for term in flow)
        for symbol, state in list(states.items()):
            keep = _no_device if moves and state.flows else _is_effect
            self._model.set_next(symbol, self._without_products(state.equation or {}, keep))

    def _unconditional(self, row: Row) -> list[Row]:
        """Return a row under a condition z as ``terms ≤ (the most that they can be) * (1 - z)``."""
        if row.when is None:
            return [row]
        unless = in_levels(t.subtract(t.number(1.0), row.when))
        if not (self._many or all(map(is_plain, [*unless, *row.terms]))):
            return [row]
        rows = []
        for terms in (row.terms, t.scale(row.terms, -1.0))[: 1 + row.equal]:
            if (most := self._most(terms)) is None:
                return [row]
            if t.nonzero(room := _positive(most)):
                terms = t.nonzero(t.subtract(terms, t.multiply(room, unless)))
                rows.append(row._replace(terms=terms, equal=False, when=None))
        return rows

    def _most(self, terms: Sum) -> Sum | None:
        """Return the most that a sum can be at each step, from the limits on its factors."""
        found = []
        for symbol, coefficient in t.by_variable(self._without_products(terms)).items():
            by_device: dict[Symbol | None, Sum] = {}
            for term, factor in coefficient.items():
                if not is_plain(term._replace(variable=symbol)):
                    return None
                device = term.devices[0][0] if term.devices else None
                by_device.setdefault(device or symbol, {})[Term(term.profiles)] = factor
            for own, slope in by_device.items():
                if own is None:
                    found.append(slope)
                    continue
                for sign in (1.0, -1.0):
                    if t.nonzero(part := _positive(t.scale(slope, sign))):
                        if (limit := self._limit(own, sign > 0)) is None:
                            return None
                        found.append(t.scale(t.multiply(part, limit), sign))
        return t.add(*found)

    def _limit(self, symbol: Symbol, upper: bool) -> Sum | None:
        """Return a limit that a variable or a level keeps at each step, if one is known."""
        model, extreme = self._model, max if upper else min
        if symbol.kind == "device":
            return t.number(extreme(symbol.value))
        if symbol in self._ranges:
            return self._ranges[symbol][upper]
        if symbol.kind == "input":
            limit = (model.inputs[symbol].min, model.inputs[symbol].max)[upper]
            finite = limit is not None and np.isfinite(self._data.table(limit, False).values).all()
            return limit if finite else None
        state = model.states[symbol]
        if symbol in model.added:  # it holds the last value of something that may have a limit
            if state.equation is None or symbol in t.by_variable(state.equation):
                return None
            most = self._most(t.scale(state.equation, 1.0 if upper else -1.0))
            limit = most and t.scale(most, 1.0 if upper else -1.0)
        else:
            limit = (state.min, state.max)[upper] if self._many and state.soft is None else None
        if limit is None or (value := t.as_number(limit)) is None:
            return None
        value = extreme(value, state.initial)
        if symbol in model.added:
            return t.number(value)
        model.assumed[symbol, upper] = value
        widened = functools.partial(_widened, symbol.name, extreme, value)
        return t.of_profile(derived(f"{extreme.__name__} of {symbol.name}", widened, {}))

    def _without_products(self, terms: Sum, keep: object = is_plain) -> Sum:
        """Above `FEW_MODES`, return a sum with an input for each product that is not to `keep`."""
        if not self._many:
            return terms
        assert callable(keep)
        parts = []
        for term, factor in self._on_off(in_levels(terms), keep).items():
            product = None if keep(term) else self._product(term._replace(profiles=()))
            parts.append({Term(term.profiles, (), product) if product else term: factor})
        return t.nonzero(t.add(*parts))

    def _on_off(self, terms: Sum, keep: object) -> Sum:
        """Return a sum whose products have only devices with two levels."""
        assert callable(keep)
        parts = []
        for term, factor in terms.items():
            if keep(term) or is_plain(term):
                parts.append({term: factor})
                continue
            part = {term._replace(devices=()): factor}
            for device, index in term.devices:
                own = t.of_device(device)
                if len(device.value) > 2:
                    flags = self._flags(device)
                    level = t.add(*map(t.scale, flags, device.value))
                    own = level if index == t.LEVEL else flags[index]
                part = t.multiply(part, own)
            parts.append(part)
        return t.nonzero(t.add(*parts))

    def _flags(self, device: Symbol) -> list[Sum]:
        """Return for each level of a device a sum, linear in on/off devices, that is 1 at it."""
        if device not in self._indicators:
            model, name = self._model, f"the levels of {device.name!r}"
            flags = [
                t.of_device(model.add_device(f"{device.name} == {x:g}", t.of_device(device, j)))
                for j, x in enumerate(device.value)
                if j
            ]
            flags.insert(0, t.subtract(t.number(1.0), t.add(*flags)))
            level = t.subtract(t.of_device(device), t.add(*map(t.scale, flags, device.value)))
            model.rows.append(Row(name, t.scale(flags[0], -1.0), Times.STEPS))
            model.rows.append(Row(name, t.nonzero(level), Times.STEPS, equal=True))
            self._indicators[device] = flags
        return self._indicators[device]

    def _product(self, term: Term) -> Symbol | None:
        """Return an input that equals a product of levels and a variable, if that has limits."""
        if term not in self._products:
            self._products[term] = self._add_product(term)
        return self._products[term]

    def _add_product(self, term: Term) -> Symbol | None:
        model, name, ((device, _), *others) = self._model, show({term: 1.0}), term.devices
        level, least, most = t.of_device(device), min(device.value), max(device.value)
        if not others and term.variable is None:
            own = model.add_input(name, least, most)
            model.rows.append(Row(name, t.subtract(t.of_variable(own), level), Times.STEPS, True))
        else:
            rest = Term((), tuple(others), term.variable)
            if is_plain(rest) and others:
                factor, other = {rest: 1.0}, others[0][0]
            elif (other := self._product(rest) if others else term.variable) is None:  # type: ignore[assignment]
                return None
            else:
                factor = t.of_variable(other)
            low, high = self._limit(other, False), self._limit(other, True)
            if low is None or high is None:
                return None
            own = model.add_input(name)
            # McCormick's rows, which are exact as the level is at one of its two ends.
            for a, b, sign in (
                (least, low, 1),
                (most, high, 1),
                (least, high, -1),
                (most, low, -1),
            ):
                plane = t.add(t.scale(factor, a), t.multiply(b, t.subtract(level, t.number(a))))
                excess = t.scale(t.subtract(plane, t.of_variable(own)), sign)
                model.rows.append(Row(name, t.nonzero(excess), Times.STEPS))
            corners = [t.scale(b, a) for a in (least, most) for b in (low, high)]
            self._ranges[own] = (
                t.scale(_greatest([t.scale(x, -1.0) for x in corners]), -1.0),
                _greatest(corners),
            )
            if None not in map(t.as_number, self._ranges[own]):  # which tells a solver its size
                model.inputs[own] = Input(*self._ranges[own])
        model.least.append(Least(own, ({term: 1.0},)))
        return own


def _clauses(row: Row) -> list[Row]:
    """Return a hard row on on/off devices alone as a row for each setting that it forbids.

    There are none if that takes more than a few.
    """
    terms = t.add(row.terms, row.when or {})
    devices = sorted({device for term in terms for device, _ in term.devices})
    products = [term for term in terms if len(term.devices) > 1]
    if row.soft is not None or any(term.profiles or term.variable for term in terms):
        return []
    if not (products or row.when is not None) or any(len(x.value) != 2 for x in devices):
        return []
    rest = {term: a for term, a in row.terms.items() if term not in products}
    alone = row.when is None and len(products) == 1 and terms[products[0]] > 0
    if alone and not in_levels(rest) and all(sorted(x.value) == [0, 1] for x in devices):
        return [_forbidding(row, dict(products[0].devices))]  # as a | b | c is, of any length
    if len(devices) > _FEW_DEVICES:
        return []
    rows = []
    for setting in itertools.product((0, 1), repeat=len(devices)):
        at = dict(zip(devices, setting, strict=True))
        value, applies = t.value_at(row.terms, at), row.when is None or t.value_at(row.when, at)
        if applies and (value > 0 or (row.equal and value < 0)):
            rows.append(_forbidding(row, at))
    return rows if len(rows) <= 2 * _FEW_DEVICES else []


def _forbidding(row: Row, setting: dict[Symbol, int]) -> Row:
    """Return the row under which at least one of some devices is not as in a setting."""
    same = t.add(*(t.of_device(*pair) for pair in setting.items()), t.number(1.0 - len(setting)))
    return row._replace(terms=in_levels(same), equal=False, when=None)


def _widened(name: str, extreme: Any, limit: float, data: Data, _: Table) -> Table:
    """Return a state's limit, moved out to the present state: only later ones have to keep it."""
    return Table(np.array([[extreme(limit, data.state.get(name, limit))]]))


def _no_device(term: Term) -> bool:
    return not term.devices


def _is_effect(term: Term) -> bool:
    return not term.devices or (is_plain(term) and not term.profiles)


def _positive(terms: Sum) -> Sum:
    """Return max(terms, 0) of a sum in numbers and profiles."""
    value = t.as_number(terms)
    if value is None:
        return t.of_profile(t.function("positive", terms))
    return t.number(max(value, 0.0))


def _greatest(sums: list[Sum]) -> Sum:
    greatest = sums[0]
    for other in sums[1:]:
        greatest = t.nonzero(t.add(greatest, _positive(t.subtract(other, greatest))))
    return greatest
