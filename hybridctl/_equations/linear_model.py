"""A model with only linear terms and squares, which is what a Problem can state."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hybridctl._equations import terms as t
from hybridctl._equations.statement import Input, State, Switch, Times
from hybridctl._equations.terms import Sum, Symbol


class Row(NamedTuple):
    """``terms ≤ 0``, or ``terms = 0`` if it is `equal`, while `when` and `during` are true."""

    name: str
    terms: Sum
    times: Times
    equal: bool = False
    soft: float | None = None
    when: Sum | None = None
    during: Sum | None = None


class Square(NamedTuple):
    """The cost ``weight * base ** 2``."""

    weight: Sum
    base: Sum
    times: Times


class Least(NamedTuple):
    """An added `input`, whose true value is the greatest of some sums, now and a step `later`."""

    input: Symbol
    now: tuple[Sum, ...]
    later: tuple[Sum, ...] = ()


@dataclass
class LinearModel:
    """The user's states, inputs and devices, followed by those that the lowering added.

    `stands_for` has the linear sum for each total, change and peak. A square's base is measured
    from the `references`. `phases` has, for each step of each task, a sum that is 1 while the task
    is at that step, and its value there.
    """

    states: dict[Symbol, State]
    inputs: dict[Symbol, Input]
    devices: dict[Symbol, Switch]
    taken: set[str]  # the names in use
    outputs: dict[str, Sum] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    prices: dict[Times, Sum] = field(default_factory=dict)
    squares: list[Square] = field(default_factory=list)
    references: dict[Symbol, Sum] = field(default_factory=dict)
    least: list[Least] = field(default_factory=list)
    stands_for: dict[Symbol, Sum] = field(default_factory=dict)
    phases: dict[str, list[tuple[Sum, float]]] = field(default_factory=dict)
    equals: dict[Symbol, Sum] = field(default_factory=dict)  # the added devices' levels
    late: dict[str, Sum] = field(default_factory=dict)  # 1 if a task has not begun in time
    added: set[Symbol] = field(default_factory=set)  # the added states
    assumed: dict[tuple[Symbol, bool], float] = field(default_factory=dict)  # that rows rest on

    @property
    def n_modes(self) -> int:
        return math.prod(len(device.value) for device in self.devices)

    def _symbol(self, kind: str, name: str, value: Any = None) -> Symbol:
        while name in self.taken:
            name += "'"
        self.taken.add(name)
        return Symbol(kind, name, value=value)

    def add_state(self, name: str, initial: float, equation: Sum | None = None) -> Symbol:
        """Add a state with the next value `equation`."""
        self.states[symbol := self._symbol("state", name)] = State(initial, equation=equation)
        self.added.add(symbol)
        return symbol

    def set_next(self, state: Symbol, equation: Sum) -> None:
        self.states[state] = self.states[state]._replace(equation=equation)

    def add_input(self, name: str, low: float | None = None, high: float | None = None) -> Symbol:
        limits = (None if x is None else t.number(x) for x in (low, high))
        self.inputs[symbol := self._symbol("input", name)] = Input(*limits)  # type: ignore[arg-type]
        return symbol

    def add_device(
        self, name: str, equals: Sum, levels: tuple[float, ...] = (0.0, 1.0), **rules: Any
    ) -> Symbol:
        """Add a device that rows hold to a sum; or a task's start, which `equals` nothing."""
        self.devices[symbol := self._symbol("device", name, levels)] = Switch(rules, levels[0])
        self.equals[symbol] = equals
        return symbol

    def of_task(self, symbol: Symbol, index: int = t.LEVEL) -> Sum:
        """Return a task's value, whether it runs, or whether it is at a level, from its phases."""
        phases = [
            (x, value if symbol.kind == "task" else 1.0) for x, value in self.phases[symbol.name]
        ]
        if index == t.LEVEL:
            return t.nonzero(t.add(*(t.scale(x, value) for x, value in phases)))
        level = symbol.value[index]
        parts = (t.scale(x, (value == level) - (level == 0)) for x, value in phases)
        return t.nonzero(t.add(t.number(float(level == 0)), *parts))

    def charge(self, terms: Sum, times: Times) -> None:
        self.prices[times] = t.add(self.prices.get(times, {}), terms)

    def homogeneous(self, terms: Sum) -> Sum:
        """Return a sum whose terms with no variable are multiplied by a state that is always 1."""
        rest = {term: a for term, a in t.nonzero(terms).items() if term.variable is None}
        if rest and _ONE not in self.stands_for:
            self.stands_for[_ONE] = t.of_variable(self.add_state("1", 1.0, t.number(1.0)))
        others = {term: a for term, a in terms.items() if term.variable}
        return t.add(others, t.multiply(rest, self.stands_for.get(_ONE, {})))


_ONE = Symbol("number", "1")
