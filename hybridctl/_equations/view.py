"""What a loop and a Result need to know of the Model that their Problem came from."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from hybridctl._arrays import Array, IntArray, check_count, frozen
from hybridctl._equations import checks
from hybridctl._equations import terms as t
from hybridctl._equations.arguments import Arguments
from hybridctl._equations.convexity import check_convex, check_costs
from hybridctl._equations.evaluation import Evaluation
from hybridctl._equations.linear_model import LinearModel
from hybridctl._equations.sources import Source, read_source
from hybridctl._equations.statement import Statement
from hybridctl._equations.tables import Data
from hybridctl._errors import ProblemError, suggest
from hybridctl._model.limits import Block
from hybridctl._model.modes import Numbering
from hybridctl._problem.problem import Problem, assemble

# A loop's profiles as they stood when it last replaced some. It is empty until then.
Given: TypeAlias = Mapping[str, Any]


class _Record(Mapping[str, Any]):
    """A `Given` that keeps its `data`, and makes the plain values for a file only when asked."""

    def __init__(self, data: Data, stated: Statement) -> None:
        self.data, self._stated = data, stated

    def __getitem__(self, key: str) -> Any:
        if key != "profiles":
            return {"step": self.data.start, "ahead": self.data.horizon}[key]
        sources, stated = self.data.sources.items(), self._stated
        new = ((name, x) for name, x in sources if x is not stated.profiles[name])
        return {name: [x.origin, x.plain(stated.clock)] for name, x in new}

    def __iter__(self) -> Iterator[str]:
        return iter(("step", "ahead", "profiles"))

    def __len__(self) -> int:
        return 3


def data_of(stated: Statement, sources: Any, horizon: int, start: int, steps: int = 0) -> Data:
    """Return the profiles from a step on, if the model is convex under them."""
    longest = max((len(task.shape) for task in stated.tasks.values()), default=0)
    data = Data(sources, horizon, stated.clock, start, steps + 2 * horizon + longest)
    data.whole = stated.horizon
    check_costs(stated.costs, data)
    for limit in stated.requirements:
        check_convex(limit.excess, limit.times, data, f"The limit {limit.name}")
    for symbol, device in stated.devices.items():
        checks.not_negative(data, f"start_cost of {symbol.name!r}", device.start_cost or {})
    return data


class View:
    """A Problem in the terms of its Model.

    The first `states`, `inputs` and `devices` of the Problem are the user's, and the lowering added
    the others. The Problem's step 0 is the step `first` of the run.
    """

    _numbering: Numbering

    def __init__(
        self, stated: Statement, model: LinearModel, data: Data, row_names: Mapping[str, str]
    ) -> None:
        self.stated, self.model, self.first = stated, model, 0
        self._data, self._row_names = data, row_names
        self._loaded: tuple[Given, Data] = {}, data
        self.states, self.inputs = len(stated.states), len(stated.inputs)
        self.devices = len(stated.devices)
        remembering = {*stated.inputs}
        for symbol in list(model.states)[self.states :]:
            if remembering >= t.by_variable(model.states[symbol].equation or {}).keys() - {None}:
                remembering.add(symbol)
        self._lasting = np.array([symbol not in remembering for symbol in model.states])
        self.x0 = frozen(np.array([state.initial for state in model.states.values()], float))

    @property
    def carry(self) -> Callable[..., tuple[Array, Array]] | None:
        """The function that makes a step's added entries exact, if they may not be."""
        return self._carry if self.model.least else None

    @property
    def given(self) -> Given:
        """The profiles of this Problem, as a loop keeps them."""
        return _Record(self._data, self.stated)

    def on(self, problem: Problem, first: int = 0, given: Given | None = None) -> Problem:
        """Return a Problem of this form with the view on it, and with the user's names on its rows.

        Its step 0 is the step `first` of a loop that has some profiles `given`.
        """
        view, data, structure = copy.copy(self), problem._data, problem._structure
        view.first, view._data, view._numbering = (
            first,
            self._under(given or {}),
            problem.system._numbering,
        )
        blocks = tuple(
            x._replace(names=(self._row_names[x.stem],), firm=self._is_firm(x))
            for x in structure.blocks
        )
        *fields, old = structure.matrices.fields
        names = (*old[: len(old) - len(blocks)], *(x.names[0] for x in blocks))
        matrices = structure.matrices._replace(fields=(*fields, names))  # type: ignore[arg-type]
        data = replace(data, structure=replace(structure, blocks=blocks, matrices=matrices))
        named = assemble(data, problem._rules, problem.origin, problem._x0_scale)
        named._set(_view=view, _timing=problem._timing, _first_step=problem._first_step)
        return named

    def _is_firm(self, block: Block) -> bool:
        """Whether a row has no state but those that remember inputs and levels, as a ramp has."""
        return block.x is None or not block.x.rows[..., self._lasting].any()

    def _under(self, given: Given) -> Data:
        """Return the profiles of a loop, which may have been read from a file."""
        if isinstance(given, _Record):
            return given.data
        if given and given is not self._loaded[0]:
            sources = dict(self.stated.profiles)
            for name, (origin, values) in given["profiles"].items():
                sources[name] = self._read(name, values, check_count("step", origin), sources)
            ahead, step = (check_count(key, given[key]) for key in ("ahead", "step"))
            data = data_of(self.stated, sources, ahead, step)
            Arguments(self.model, data, self.stated.dt)  # by which it learns how long it lasts
            self._loaded = given, data
        return self._loaded[1] if given else self._data

    def _read(self, name: str, values: Any, k: int, sources: Mapping[str, Source]) -> Source:
        if name not in sources:
            raise ProblemError(f"{name!r} is no profile. {suggest(name, sources)}")
        what, like = f"The profile {name!r}", self.stated.profiles[name]
        return replace(read_source(what, values, self.stated.clock, {}, like=like), origin=k)

    def lasts(self, steps: int) -> bool:
        """Whether the Problem was computed for a run of some steps. Refuse one past the data."""
        if steps > self._data.covers:
            for source in self._data.sampled:
                source.check(self.stated.clock, steps)
        return steps <= self._data.lasts

    def ends(self, given: Given) -> dict[str, int]:
        """Return the first step for which each profile that moves has no value."""
        data = self._under(given)
        return {name: data.start + int(known) for name, known in data.ends.items()}

    def outside(self, x: Array, given: Given) -> dict[str, float]:
        """Return those of the states in `x` (n,) that are past a limit which some rows rest on."""
        known, found = self._under(given).state, {}
        for (symbol, upper), limit in self.model.assumed.items():
            value, sign = float(x[list(self.model.states).index(symbol)]), 1 if upper else -1
            if sign * value > max(sign * limit, sign * known.get(symbol.name, limit)):
                found[symbol.name] = value
        return found

    def stale(self, k: int, ahead: int, given: Given) -> bool:
        """Whether a plan of `ahead` steps from step k reads past what was computed."""
        data = self._under(given)
        return k + ahead > data.start + data.lasts or k >= data.start + data.covers

    def profiles(
        self, k: int, ahead: int, new: Mapping[str, Any], given: Given, x: Array | None = None
    ) -> tuple[dict[str, Any], Given]:
        """Return the Problem's profiles from step k on, and the model's, with some `new` ones.

        They are to hold for a plan from the state `x` (n,).
        """
        stated, sources = self.stated, dict(self._under(given).sources)
        for name, values in new.items():
            sources[name] = self._read(name, values, k, sources)
            sources[name].check(stated.clock and stated.clock._shifted(k), ahead)
        data = data_of(stated, sources, ahead, k)
        data.state = {} if x is None else self.outside(x, _Record(data, stated))
        return Arguments(self.model, data, stated.dt).profiles, _Record(data, stated)

    def _step(
        self, k: int, x: Array, mode: int, u: Array, after: Array, given: Given
    ) -> Evaluation:
        data, levels = self._under(given), self._numbering.levels(mode)
        run = np.array([x, after]), u[None], levels[None]
        return Evaluation(self.model, data, k - data.start, run, {})

    def standing(self, mode: int) -> int:
        """Return a mode that stands for another step, in which it starts no task."""
        devices, indices = self.model.devices, self._numbering.indices(mode).tolist()
        kept = (
            0 if self.model.equals.get(x) == {} else j
            for x, j in zip(devices, indices, strict=False)
        )
        return int(self._numbering.number(list(kept))) if self.model.equals else mode

    def overdue(self, k: int, x: Array, mode: int, u: Array, given: Given) -> set[str]:
        """Return the names of the tasks that a step leaves no time for in their stretch."""
        step = self._step(k, x, mode, u, x, given)
        return {name for name, late in self.model.late.items() if step.of(late, False)[0] > 0.5}

    def completed(self, k: int, x: Array, mode: int, u: Array, given: Given) -> tuple[int, Array]:
        """Return an action with the added devices and inputs at the values that the others give.

        A plan's action has those already, but one that the plant took in its place may not.
        """
        for j, symbol in enumerate(self.model.devices):
            if terms := self.model.equals.get(symbol):
                level = self._step(k, x, mode, u, x, given).of(terms, False)[0]
                indices = self._numbering.indices(mode).tolist()
                indices[j] = int(np.abs(np.subtract(symbol.value, level)).argmin())
                mode = int(self._numbering.number(indices))
        return mode, self._carry(k, x, mode, u, x, given)[0] if self.model.least else u

    def _carry(
        self, k: int, x: Array, mode: int, u: Array, following: Array, given: Given
    ) -> tuple[Array, Array]:
        """Return a step's inputs and its next state, with the added entries at their true values.

        A plan may leave slack in them, as when it raises a peak before it has to.
        """
        model, u, following = self.model, u.copy(), following.copy()
        inputs, states = list(model.inputs), list(model.states)
        for symbol, now, later in model.least:
            step = self._step(k, x, mode, u, following, given)
            values = [step.of(x, False)[0] for x in now] + [step.of(x, True)[1] for x in later]
            u[inputs.index(symbol)] = max(values)
            step = self._step(k, x, mode, u, following, given)
            for j in range(self.states, len(states)):
                if symbol in t.by_variable(equation := model.states[states[j]].equation or {}):
                    following[j] = step.of(equation, False)[0]
        return u, following

    def value(self, name: str, k: int, x: Array, mode: int, u: Array, given: Given) -> float:
        """Return a task's value at a step."""
        tasks = {task.name: task for task in self.stated.tasks}
        if name not in tasks:
            names = [*tasks, *(x.name for x in (*self.stated.inputs, *self.stated.devices))]
            raise ProblemError(f"{name!r} is no input, device or task. {suggest(name, names)}")
        return float(self._step(k, x, mode, u, x, given).of(t.of_device(tasks[name]), False)[0])

    def evaluation(
        self, problem: Problem, states: Array, inputs: Array, modes: IntArray
    ) -> Evaluation:
        """Return the values of the model's expressions in a run of its Problem."""
        pairs = zip(self.model.devices, problem._stated_rules()[1:], strict=False)
        before = {x: x.value[own.initial_mode] for x, own in pairs if own.initial_mode is not None}
        run = states, inputs, problem.system._numbering.levels(modes)
        return Evaluation(self.model, self._data, self.first - self._data.start, run, before)
