"""The Model: a problem by its equations."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import Any

from hybridctl._arrays import check_count, check_flag, check_number
from hybridctl._equations import checks
from hybridctl._equations import terms as t
from hybridctl._equations.convexity import check_convex, check_costs
from hybridctl._equations.expression import Expression, Operand, operand
from hybridctl._equations.listing import lines_of
from hybridctl._equations.lowering import lower
from hybridctl._equations.sources import read_source
from hybridctl._equations.statement import (
    Cost,
    Input,
    Requirement,
    State,
    Statement,
    Task,
    Times,
)
from hybridctl._equations.substitution import steps_left_of
from hybridctl._equations.tables import Data
from hybridctl._equations.terms import Sum, Symbol
from hybridctl._errors import ProblemError, TooLargeError, UnknownName, encodable, suggest
from hybridctl._problem.display import html_table
from hybridctl._problem.reading import MAX_HORIZON
from hybridctl._strategy.case import Case
from hybridctl._time.clock import Clock, check_clock

_RESERVED = ("x", "y", "at", "applied")  # the other arguments of Online.step


class Model:
    """A problem by its equations, in names of your own.

    `solve`, `Simulator`, `Online`, `export` and `save` take it as they take a `Problem`.
    Expressions are sums of terms: numbers, profiles and devices, times at most one state or input.
    ``model[name]`` gives a state, input, device, task or profile again.

    Parameters
    ----------
    horizon : int
        The number of steps, N.
    dt : float, optional
        The length of a step, in the unit of the rates. It scales no cost.
    clock : Clock, optional
        When step 0 begins, and how long a step is. Data with time stamps is then read by time.

    Examples
    --------
    >>> m = hc.Model(horizon=24, dt=1)
    >>> room, heater = m.state("room", initial=20, min=19), m.device("heater")
    >>> m.rate(room, 0.1 * (5 - room) + 2.5 * heater)
    >>> m.minimize(0.3 * heater, name="bill")
    >>> hc.solve(m)["heater"].shape
    (24,)
    """

    def __init__(
        self, horizon: int, dt: float | None = None, *, clock: Clock | None = None
    ) -> None:
        if (horizon := check_count("horizon", horizon, 1)) > MAX_HORIZON:
            raise TooLargeError(f"The horizon is {horizon:,}, and the limit is {MAX_HORIZON:,}.")
        dt = None if dt is None else check_number("dt", dt, strict=True)
        self._stated = Statement(horizon, dt, check_clock(clock))
        self._data = Data(self._stated.profiles, horizon, clock)
        self._owner, self._case = uuid.uuid4().hex, None  # type: str, Case | None
        self._handles: dict[str, Expression] = {}

    @property
    def horizon(self) -> int:
        """The number of steps, N."""
        return self._stated.horizon

    @property
    def dt(self) -> float | None:
        """The length of a step, in the unit of the rates."""
        return self._stated.dt

    @property
    def clock(self) -> Clock | None:
        """The `Clock`, or None."""
        return self._stated.clock

    def state(
        self, name: str, initial: float, min: Any = None, max: Any = None, soft: float | None = None
    ) -> Expression:
        """Add a state, and return it. `rate` or `next` then gives its equation.

        Parameters
        ----------
        initial : float
            Its value at time 0, which may be outside the limits.
        min, max : float, array_like or expression in profiles, optional
            Limits at the times 1..N. Row k of an array belongs to time k.
        soft : float, optional
            A price for each unit outside the limits, at each time. Without it they are hard.
        """
        symbol, what = Symbol("state", self._new(name)), f"the state {name!r}"
        limits = checks.limits(self._terms, self._data, what, min, max, instants=True)
        start = checks.finite(f"initial of {what}", initial)
        self._stated.states[symbol] = State(start, *limits, checks.price(f"soft of {what}", soft))
        return self._handle(name, t.of_variable(symbol))

    def input(self, name: str, min: Any = None, max: Any = None, initial: float = 0) -> Expression:
        """Add a continuous input, and return it.

        `min` and `max` are as for a state, at the steps 0..N-1. `initial` is its value before
        step 0, which only `change` reads.
        """
        symbol, what = Symbol("input", self._new(name)), f"the input {name!r}"
        limits = checks.limits(self._terms, self._data, what, min, max, instants=False)
        self._stated.inputs[symbol] = Input(*limits, checks.finite(f"initial of {what}", initial))
        return self._handle(name, t.of_variable(symbol))

    def device(
        self,
        name: str,
        levels: Sequence[float] = (0, 1),
        initial: float | None = None,
        start_cost: Any = None,
        switch_cost: Any = None,
        *,
        max_starts: int | None = None,
        **rules: Any,
    ) -> Expression:
        """Add something that runs at one of a few levels, and return its level.

        ``device == level`` is 1 while it is at that level. Alone as a condition, it is true while
        its level is not 0.

        Parameters
        ----------
        levels : sequence of float
            By default, off and on.
        initial : float, optional
            The level before step 0. Without it, step 0 is no change and no start.
        start_cost : float, array_like or expression in profiles, optional
            Charged on leaving the first level.
        switch_cost : float or (levels, levels) array_like, optional
            Charged at each change of level, [from, to].
        max_starts : int, optional
            A cap on the starts over the horizon, and in a loop over every N steps in a row.
        **rules
            `min_dwell`, `max_dwell`, `initial_dwell`, `allowed`, `max_switches` and `max_uses`, as
            in `Switching`. A list has an entry for each level.
        """
        symbol, stated = checks.device(self._new(name), levels, initial, switch_cost, rules)
        if max_starts is not None:
            stated = stated._replace(max_starts=check_count(f"max_starts of {name!r}", max_starts))
        if start_cost is not None:
            what = f"start_cost of {name!r}"
            cost = checks.not_negative(self._data, what, self._terms(start_cost, what))
            stated = stated._replace(start_cost=cost)
        self._stated.devices[symbol] = stated
        return self._handle(name, t.of_device(symbol))

    def task(self, name: str, shape: Sequence[float], during: Any = None) -> Expression:
        """Add a job that runs once, unbroken, in each stretch of time, and return its value.

        That is 0 unless it runs. As a condition it means that it runs.

        Parameters
        ----------
        shape : sequence of float
            Its value at each step of a run, such as the power of a dishwasher's programme.
        during : mask, optional
            The stretches are the runs of steps at which it is true, and they end with its rows.
            Without it, the one stretch is the horizon.
        """
        symbol, values = checks.task(self._new(name), shape)
        stated = Task(values, self._mask(f"the task {name!r}", during, instants=False))
        self._data.table(steps_left_of(symbol, stated, self.horizon), False)
        self._stated.tasks[symbol] = stated
        return self._handle(name, t.of_device(symbol))

    def profile(self, name: str, values: Any, **keys: Any) -> Expression:
        """Add data that may change by step, and return it. A loop can replace it by its name.

        Parameters
        ----------
        values : float, array_like, periodic([...]), pandas.Series or mapping
            Row k belongs to time k, and N rows are enough. A mapping names a table as a problem
            file does: ``{"file": "prices.csv", "columns": ["price"]}``.
        **keys
            How data with time stamps is read: `resample`, `fill`, `repeat`, `stamp`, `timezone`,
            and for a table `time_column` and `where`.
        """
        if self._new(name) in _RESERVED:
            raise ProblemError(f"A profile cannot be named {name!r}, as Online.step has that name.")
        source = read_source(f"The profile {name!r}", values, self.clock, keys)
        source.check(self.clock, self.horizon)
        self._stated.profiles[name] = source
        return self._handle(name, t.of_profile(Symbol("profile", name)))

    def rate(self, state: Expression, e: Any) -> None:
        """Give a state's dx/dt, which is sampled exactly with all else held over the step."""
        if self.dt is None:
            raise ProblemError("A rate needs the length of a step. Give the Model a dt.")
        self._equation("rate", state, e)

    def next(self, state: Expression, e: Any) -> None:
        """Give a state's value a step later. It is held while the other states are sampled."""
        self._equation("next", state, e)

    def require(
        self,
        condition: Any,
        when: Any = None,
        during: Any = None,
        final: bool = False,
        soft: float | None = None,
    ) -> None:
        """Add a limit. In states and profiles alone it holds at the times 1..N, else at 0..N-1.

        Parameters
        ----------
        condition : comparison
            With ``<=``, ``>=`` or ``==``; or a condition on devices, such as ``~(a & b)``.
        when : condition on devices, optional
            The limit then holds at each step k at which that is true, on x(k) and u(k).
        during : mask, optional
            The limit holds only where it is true, as in ``price < 0.2``. Row k belongs to time k.
        final : bool
            Whether it holds at time N only. It then takes no input or device.
        soft : float, optional
            A price for each unit by which it is broken, at each time. Without it, it is hard.
        """
        left, relation, right, text = checks.comparison(condition)
        sides = self._terms(left, "A limit"), relation, self._terms(right, "A limit")
        limit = Requirement(*sides, text, final=check_flag("final", final))
        if when is not None:
            truth, text = checks.when(when)
            limit = limit._replace(when=self._terms(truth, "when"), when_text=text)
        mask = self._mask(f"the limit {limit.name}", during, limit.times is not Times.STEPS)
        limit = limit._replace(during=mask, soft=checks.price(f"soft of {limit.name}", soft))
        checks.requirement(self._data, limit)
        check_convex(limit.excess, limit.times, self._data, f"The limit {limit.name}")
        self._stated.requirements.append(limit)
        self._case = None

    def minimize(self, e: Any, name: str | None = None, final: bool = False) -> None:
        """Add a cost. Calls add up, and ``result[name]`` is the sum of those with that name.

        A square in states alone counts at the times 0..N, another term in states alone at 1..N, a
        peak once, and all else at the steps 0..N-1. With `final` it counts at time N only, and
        takes no input or device. `dt` scales nothing.
        """
        if name is not None and all(name != cost.name for cost in self._stated.costs):
            self._new(name)
        cost = Cost(self._terms(e, "A cost"), name, check_flag("final", final))
        checks.cost(self._data, cost)
        check_costs([*self._stated.costs, cost], self._data)
        self._stated.costs.append(cost)
        self._case = None

    def output(self, name: str, e: Any) -> Expression:
        """Add something that is measured, and return it.

        It is linear in the states. A device in it has its level of the step before.
        """
        terms = checks.output(f"The output {self._new(name)!r}", self._terms(e, "An output"))
        self._stated.outputs[name] = terms
        return self._handle(name, terms)

    def case(self) -> Case:
        """Return the `Case` that the model lowers to: a Problem, and x0 from the initial values.

        The model's states, inputs and devices come first in it, in their order, and then any that
        the lowering added.
        """
        if self._case is None:
            problem = lower(self._stated.copy())
            self._case = Case(problem, problem._view.x0, model=self)
        return self._case

    def __getitem__(self, name: str) -> Expression:
        if name not in self._handles:
            raise UnknownName(f"The model has no {name!r}. {suggest(name, self._handles)}")
        return self._handles[name]

    __iter__ = None

    def __repr__(self) -> str:
        stated = self._stated
        parts = ("states", "inputs", "devices", "tasks", "profiles")
        counts = (f", {key}={len(x)}" for key in parts if (x := getattr(stated, key)))
        return f"Model(horizon={self.horizon}{''.join(counts)})"

    def __str__(self) -> str:
        return encodable("\n".join(f"{label:<10}{text}" for label, text in lines_of(self._stated)))

    def _repr_html_(self) -> str:
        return html_table(lines_of(self._stated), code=True)

    def _new(self, name: Any) -> str:
        """Return a name, if it is free."""
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"A name must be a string that is not empty, got {name!r}.")
        if name in self._handles or any(name == cost.name for cost in self._stated.costs):
            raise ProblemError(f"The model has the name {name!r} already. Choose another.")
        return name

    def _handle(self, name: str, terms: Sum) -> Expression:
        self._handles[name], self._case = Expression(terms, self._owner), None
        return self._handles[name]

    def _terms(self, e: Any, what: str, free: float | None = None) -> Sum:
        """Return the terms of an expression of this model, or of numbers."""
        own: Operand = operand(e, what, free)
        if own._owner not in (None, self._owner):
            raise ProblemError(f"{own!r} belongs to another model.")
        for symbol in t.symbols_in(terms := own._value()):
            if symbol.kind == "array":
                symbol.value.check(self.clock, self.horizon)
        return terms

    def _mask(self, what: str, during: Any, instants: bool) -> Sum | None:
        if during is None:
            return None
        return checks.mask(self._data, what, self._terms(during, f"during of {what}"), instants)

    def _equation(self, kind: str, state: Any, e: Any) -> None:
        symbol = t.lone(self._terms(state, "A state")) if isinstance(state, Expression) else None
        if symbol is None or symbol.kind != "state":
            raise ProblemError(f"{kind}() takes what state() returned first, got {state!r}.")
        if (stated := self._stated.states[symbol]).equation is not None:
            raise ProblemError(f"The state {symbol.name!r} has an equation already.")
        what = f"The {kind} of {symbol.name!r}"
        terms = checks.linear(what, self._terms(e, what))
        self._stated.states[symbol] = stated._replace(equation=terms, flows=kind == "rate")
        self._case = None
