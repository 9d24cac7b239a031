"""Replace tasks, totals, changes, peaks and hinges by states, inputs, devices and rows."""

from __future__ import annotations

import functools

from hybridctl._equations import tasks
from hybridctl._equations import terms as t
from hybridctl._equations.convexity import Hinge, parts_of
from hybridctl._equations.linear_model import Least, LinearModel, Row
from hybridctl._equations.statement import Statement, Task, Times, times_of_limit
from hybridctl._equations.terms import Sum, Symbol, Term, show


class Substitution:
    """Adds to a `LinearModel` what stands for each function and task, when it is first needed."""

    def __init__(self, statement: Statement, model: LinearModel) -> None:
        self._model = model
        self._tied: dict[Symbol, Symbol] = {}
        for symbol, task in statement.tasks.items():
            self._add_task(symbol, task, statement.horizon)

    def _add_task(self, symbol: Symbol, task: Task, horizon: int) -> None:
        """Add a device that starts a task, and a state for each later step of its shape."""
        model, shape, name = self._model, task.shape, f"task {symbol.name!r}"
        left = steps_left_of(symbol, task, horizon)
        inside, room, spare = (
            t.of_profile(
                derived(f"{j} steps left of {name}", functools.partial(tasks.at_least, j), left)
            )
            for j in (1, len(shape), len(shape) + 1)
        )
        phases = [start := t.of_device(model.add_device(f"start of {symbol.name}", {}))]
        for j in range(1, len(shape)):
            phases.append(
                t.of_variable(model.add_state(f"step {j} of {symbol.name}", 0, phases[-1]))
            )
        begun = model.add_state(f"{symbol.name} has begun", 0.0)
        by_now = t.add(t.of_variable(begun), start)
        model.set_next(begun, t.multiply(inside, by_now))
        due = t.subtract(inside, spare)
        for lesser, greater in ((start, room), (by_now, t.number(1.0)), (due, by_now)):
            model.rows.append(Row(f"the {name}", t.subtract(lesser, greater), Times.STEPS))
        model.late[symbol.name] = t.subtract(due, by_now)
        model.phases[symbol.name] = list(zip(phases, shape, strict=True))

    def _device(self, symbol: Symbol) -> Symbol:
        """Return a device as it is, and for a task one that has its value."""
        if symbol.kind != "device" and symbol not in self._tied:
            value = self._model.of_task(symbol)
            own = self._tied[symbol] = self._model.add_device(symbol.name, value, symbol.value)
            tie = t.subtract(t.of_device(own), value)
            self._model.rows.append(Row(f"the task {symbol.name!r}", tie, Times.STEPS, equal=True))
        return self._tied.get(symbol, symbol)

    def in_devices(self, terms: Sum) -> Sum:
        """Return a sum with a device in place of each task."""
        return {
            term._replace(devices=tuple(sorted((self._device(x), j) for x, j in term.devices))): a
            for term, a in t.nonzero(terms).items()
        }

    def linear(self, terms: Sum) -> Sum:
        """Return a sum with no hinge or square, in the linear model's variables."""
        parts = []
        for term, factor in t.nonzero(terms).items():
            symbol, devices = term.variable, term.devices
            if symbol is None and len(devices) == 1 and devices[0][0].kind != "device":
                parts.append(
                    t.multiply({Term(term.profiles): factor}, self._model.of_task(*devices[0]))
                )
            elif symbol is None or symbol.argument is None:
                parts.append(self.in_devices({term: factor}))
            else:
                coefficient = self.in_devices({term._replace(variable=None): factor})
                parts.append(t.multiply(coefficient, self._function(symbol)))
        return t.nonzero(t.add(*parts))

    def _function(self, symbol: Symbol) -> Sum:
        known = self._model.stands_for
        if symbol not in known:
            make = {"total": self._total, "change": self._change, "peak": self._peak}[symbol.kind]
            known[symbol] = make(symbol, show(t.of_variable(symbol)))
        return known[symbol]

    def _total(self, symbol: Symbol, name: str) -> Sum:
        amount = self.bound(symbol.argument, Times.STEPS, name)
        state = self._model.add_state(name, 0.0)
        self._model.set_next(state, t.add(t.of_variable(state), amount))
        return t.of_variable(state)

    def _change(self, symbol: Symbol, name: str) -> Sum:
        model, (variable,) = self._model, next(iter(symbol.argument)).symbols()
        initial = (model.inputs if variable.kind == "input" else model.devices)[variable].initial
        start = variable.value[0] if initial is None else initial
        before = model.add_state(f"last {variable.name}", start, symbol.argument)
        difference = t.subtract(symbol.argument, t.of_variable(before))
        if initial is None:
            return t.multiply(
                t.of_profile(derived("after step 0", tasks.after_start, {})), difference
            )
        return difference

    def _peak(self, symbol: Symbol, name: str) -> Sum:
        model, times = self._model, times_of_limit(symbol.argument)
        value = self.bound(symbol.argument, times, name)
        raised = model.add_input(f"next {name}", symbol.value)
        state = t.of_variable(model.add_state(name, symbol.value, t.of_variable(raised)))
        model.rows.append(Row(name, t.subtract(state, t.of_variable(raised)), Times.STEPS))
        if times is Times.STEPS:
            model.rows.append(Row(name, t.subtract(value, t.of_variable(raised)), times))
            model.least.append(Least(raised, (state, value)))
        else:
            model.rows.append(Row(name, t.subtract(value, state), times))
            model.least.append(Least(raised, (state,), (value,)))
        return state

    def sides(self, hinge: Hinge, times: Times, name: str) -> tuple[Sum, Sum]:
        """Return two linear sums, the greater of which is a hinge."""
        up, down = (self.in_devices(weight) for weight in (hinge.up, t.scale(hinge.down, -1.0)))
        argument = self.bound(hinge.argument, times, name)
        return t.nonzero(t.multiply(up, argument)), t.nonzero(t.multiply(down, argument))

    def bound(self, terms: Sum, times: Times, name: str) -> Sum:
        """Return a linear sum that is at least a convex one at some times, and can equal it.

        Each hinge max(a, b) becomes b plus a variable above 0 and a - b. `name` is for its row.
        """
        model, parts = self._model, parts_of(terms)
        found = [self.linear(parts.linear)]
        for hinge in parts.hinges:
            one, other = self.sides(hinge, times, name)
            sides = t.nonzero(t.subtract(one, other)), t.number(0.0)
            above = t.of_variable(own := model.add_input(label := show(hinge.written), 0.0))
            if times is Times.STEPS:
                model.least.append(Least(own, sides))
            else:  # only a state has a value at time N, so the step before chooses it
                above = t.of_variable(model.add_state(label, 0.0, above))
                model.least.append(Least(own, (), sides))
            held = Times.STATES if times is Times.END else times
            model.rows.append(Row(name, t.subtract(sides[0], above), held))
            found += [other, above]
        return t.add(*found)


def steps_left_of(symbol: Symbol, task: Task, horizon: int) -> Sum:
    """Return the profile of the steps that are left of a task's stretch, at each step."""
    name = f"task {symbol.name!r}"
    count = functools.partial(tasks.steps_left, name, len(task.shape), horizon)
    return t.of_profile(derived(f"steps left of {name}", count, task.during or t.number(1.0)))


def derived(name: str, function: object, argument: Sum) -> Symbol:
    """Return the profile ``function(data, the argument's table)``."""
    return Symbol("derived", name, argument, function)
