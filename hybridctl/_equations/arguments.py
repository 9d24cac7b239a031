"""The arguments of the Problem that a linear model and its data make."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from hybridctl._arrays import Array
from hybridctl._equations import terms as t
from hybridctl._equations.dynamics import coefficients, dynamics_of
from hybridctl._equations.hulls import is_plain
from hybridctl._equations.linear_model import LinearModel, Row, Square
from hybridctl._equations.statement import Times
from hybridctl._equations.tables import Data, Table, combined, rows_of, settings_among
from hybridctl._equations.tasks import check_mask
from hybridctl._equations.terms import Sum, Symbol, Term
from hybridctl._model.devices import Device
from hybridctl._model.limits import Bounds, Constraint
from hybridctl._model.stacks import per_device, per_mode, per_step, periodic
from hybridctl._model.switching import Switching
from hybridctl._model.system import SwitchedSystem


class Arguments:
    """The `problem`'s arguments, but for its system, and those of them that are `profiles`.

    The profiles stand under the names by which a loop replaces them.
    """

    def __init__(self, model: LinearModel, data: Data, dt: float | None) -> None:
        self._model, self._data, self._dt = model, data, dt
        self._states, self._inputs = list(model.states), list(model.inputs)
        self._settings = settings_among(list(model.devices))
        self.profiles: dict[str, Any] = {}
        self.row_names: dict[str, str] = {}  # by the stem of each constraint's profiles
        self._dynamics = dynamics_of(model, data, self._settings, dt)
        self._matrices = [self._matrix(key, getattr(self._dynamics, key)) for key in "AB"]
        self.problem: dict[str, Any] = {"constraints": [], "terminal": [], "guards": {}}
        self.problem |= self._prices() | self._weights() | self._rules()
        self.problem["forecast"] = self._profile("forecast", self._dynamics.forecast)
        self.problem["bounds"] = self._bounds()
        for row in model.rows:
            self._add_row(row)

    def system(self) -> SwitchedSystem:
        model, found, outputs = self._model, self._dynamics, list(self._model.outputs.values())
        shape = len(outputs), len(self._states)
        C = self._data.matrix(coefficients(outputs, self._states), shape, True, self._settings)
        pairs = zip(model.devices, found.effects, strict=True)
        return SwitchedSystem(
            self._matrices[0],
            self._matrices[1] if self._inputs else None,
            self._by_mode(found.c),
            E=self._by_mode(found.E) if found.forecast_names else None,
            devices=[Device(symbol.name, effect, symbol.value) for symbol, effect in pairs],
            dt=self._dt,
            state_names=[symbol.name for symbol in self._states],
            input_names=[symbol.name for symbol in self._inputs],
            forecast_names=_distinct(found.forecast_names),
            C=self._by_mode(C.values[0]) if outputs else None,
            output_names=list(model.outputs) or None,
        )

    def _by_mode(self, stack: Array) -> Any:
        """Return a stack of 1 or q in the form that has one reading."""
        return stack[0] if len(stack) == 1 and self._model.devices else stack

    def _profile(self, name: str, table: Table, stacked: bool = False) -> Any:
        """Return a table as a profile or, if it is `stacked`, as `per_step`."""
        values, rows = table.values, self._data.horizon + 1
        if not values.size:
            return None
        if 1 < len(values) < rows and not table.periodic:
            values = rows_of(table, rows)
        value: Any = values[:, 0] if values.shape[1] == 1 else values
        if len(values) == 1:
            value = value[0]
        else:
            value = per_step(value) if stacked else value
            value = periodic(value) if table.periodic else value
        if table.moves:
            self.profiles[name] = value
        return value

    def _matrix(self, name: str, table: Table) -> Any:
        value = self._profile(name, table, stacked=True)
        return self._by_mode(table.values[0]) if len(table.values) == 1 else value

    def _vector(
        self, name: str, entries: dict[Symbol, Sum], of: list[Symbol], instants: bool, **how: Any
    ) -> Any:
        """Return the profile with an entry for each of some symbols, or None if it has none."""
        own: dict[tuple[int, ...], Sum] = {
            (j,): entries[x] for j, x in enumerate(of) if x in entries
        }
        table = self._data.matrix(own, (len(of),), instants, free=how.get("free"))
        return self._profile(name, table, how.get("stacked", False)) if own else None

    def _prices(self) -> dict[str, Any]:
        states, inputs, devices = self._states, self._inputs, list(self._model.devices)
        steps, times, end = (
            t.by_variable(self._model.prices.get(x, {}))
            for x in (Times.STEPS, Times.STATES, Times.END)
        )
        levels, rest = _split_levels(steps.pop(None, {}))
        by_mode = self._data.finite(self._data.table(rest, False, self._settings), rest)
        alike = by_mode.values.shape[1] == 1
        by_mode = by_mode if alike else by_mode._replace(values=by_mode.values[:, None])
        return {
            "x_price": self._vector("x_price", times, states, True),  # type: ignore[arg-type]
            "final_price": self._vector("final_price", end, states, True, stacked=True),  # type: ignore[arg-type]
            "u_price": self._vector("u_price", steps, inputs, False),  # type: ignore[arg-type]
            "level_price": self._vector("level_price", levels, devices, False),
            "mode_price": self._profile("mode_price", by_mode, alike) if rest else None,
        }

    def _weights(self) -> dict[str, Any]:
        """Return Q, R, S, Qf and the references. The factor 2 undoes the ½ of a Problem's cost."""
        squares, n, references = self._model.squares, len(self._states), self._model.references
        stage = self._form(
            [x for x in squares if x.times is not Times.END], self._states + self._inputs
        )
        final = self._form([x for x in squares if x.times is not Times.STEPS], self._states)
        x, u = slice(n), slice(n, None)
        found = {"Qf": self._profile("Qf", final, True)}
        for name, block in {"Q": (x, x), "R": (u, u), "S": (x, u)}.items():
            table = stage._replace(values=stage.values[..., *block])
            value = self._profile(name, table, True) if table.moves or table.values.any() else None
            by_mode = len(table.values) == 1 < table.values.shape[1] and value is not None
            found[name] = per_mode(table.values[0]) if by_mode else value
            if table.moves and by_mode:
                self.profiles[name] = found[name]
        return found | {
            "x_ref": self._vector("x_ref", references, self._states, True),
            "u_ref": self._vector("u_ref", references, self._inputs, False),
        }

    def _form(self, squares: list[Square], variables: list[Symbol]) -> Table:
        data, width = self._data, len(variables)
        total = Table(np.zeros((1, 1, width, width)))

        def added(total: Array, weight: Array, row: Array) -> Array:
            return np.asarray(total + 2 * weight.clip(0)[..., None, None] * row.mT * row)

        for weight, base, times in squares:
            instants = times is not Times.STEPS
            row = data.matrix(coefficients([base], variables), (1, width), instants, self._settings)
            scale = data.finite(data.table(weight, instants, self._settings), weight)
            total = combined(data, added, total, scale, row)
        return total

    def _rules(self) -> dict[str, Any]:
        devices = self._model.devices
        rules = [
            Switching(
                initial_mode=None if x.initial is None else key.value.index(x.initial), **x.rules
            )
            for key, x in devices.items()
        ]
        costs = [device.switch_cost for device in devices.values()]
        return {"switching": per_device(rules), "switch_cost": per_device(costs)} if rules else {}

    def _bounds(self) -> Bounds:
        sides = {}
        for letter, part in (("x", self._model.states), ("u", self._model.inputs)):
            for side, free in (("min", -math.inf), ("max", math.inf)):
                given = {key: getattr(x, side) for key, x in part.items()}
                limits = {key: terms for key, terms in given.items() if terms is not None}
                name = f"{letter}_{side}"
                sides[name] = self._vector(name, limits, list(part), letter == "x", free=free)
        return Bounds(**sides, soft=[state.soft for state in self._model.states.values()])

    def _add_row(self, row: Row) -> None:
        """Add a row as a constraint, or if it differs by mode, as a guard of each mode."""
        data, instants = self._data, row.times is not Times.STEPS
        first = next((a for term, a in row.terms.items() if term.variable or term.devices), 1.0)
        sign = math.copysign(1.0, first)  # so that a message shows "x >= 1" with a lower limit of 1
        terms = t.scale(row.terms, sign)
        guard = row.when is not None or not all(map(is_plain, terms))
        rest = t.by_variable(terms).get(None, {})
        levels, rest = ({}, rest) if guard else _split_levels(rest)
        parts = {}
        for key, columns in (("x", self._states), ("u", self._inputs)):
            if entries := coefficients([terms], columns):
                parts[key] = data.matrix(entries, (1, len(columns)), instants, self._settings)
        if levels or not (instants or guard or "u" in parts) or not parts:
            # Zeros, if there is nothing else to say that it holds at the steps.
            key, columns = ("levels", list(self._model.devices))
            key, columns = (key, columns) if columns else ("u", self._inputs)
            key, columns = ("x", self._states) if instants else (key, columns)
            own: dict[tuple[int, ...], Sum] = {(0, columns.index(x)): a for x, a in levels.items()}
            parts[key] = data.matrix(own, (1, len(columns)), instants)
        limit = data.table(t.scale(rest, -1.0), instants, self._settings)
        data.finite(limit, rest, None if row.equal else sign * math.inf)
        mask = check_mask(data.table(row.during or t.number(1.0), instants), row.name)
        for key, free in (("min", -math.inf), ("max", math.inf)):
            if row.equal or free * sign > 0:
                parts[key] = combined(data, functools.partial(_masked, free), limit, mask)
        if not guard:
            kind = "terminal" if row.times is Times.END else "constraints"
            self._add_constraint(self.problem[kind], kind, row, parts, 0)
            return
        holds = data.table(t.number(1.0) if row.when is None else row.when, False, self._settings)
        for mode in np.flatnonzero(
            np.broadcast_to(holds.values[0] > 0.5, self._model.n_modes)
        ).tolist():
            self._add_constraint(
                self.problem["guards"].setdefault(mode, []), f"guards_{mode}", row, parts, mode
            )

    def _add_constraint(
        self, others: list[Any], stem: str, row: Row, parts: dict[str, Table], mode: int
    ) -> None:
        given = {}
        for key, table in parts.items():
            own = table._replace(values=table.values[:, mode % table.values.shape[1], None])
            stacked = key not in ("min", "max") or row.times is Times.END
            given[key] = self._profile(f"{stem}_{len(others)}_{key}", own, stacked)
        self.row_names[f"{stem}_{len(others)}"] = row.name
        others.append(Constraint(**given, soft=row.soft))


def _masked(free: float, limit: Array, mask: Array) -> Array:
    return np.where(mask > 0, limit, free)[..., None]


def _split_levels(terms: Sum) -> tuple[dict[Symbol, Sum], Sum]:
    """Return the coefficient of each device's level in a sum with no variable, and the rest."""
    levels: dict[Symbol, Sum] = {}
    rest: Sum = {}
    for term, factor in terms.items():
        if term.devices and is_plain(term):
            levels.setdefault(term.devices[0][0], {})[Term(term.profiles)] = factor
        else:
            rest[term] = factor
    return levels, rest


def _distinct(names: list[str]) -> list[str]:
    return [name if names.count(name) == 1 else f"{name} ({j})" for j, name in enumerate(names)]
