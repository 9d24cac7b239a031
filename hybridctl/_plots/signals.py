"""What can be drawn of a run, and how it is shared among panels."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, rows_from
from hybridctl._equations.quantities import in_names
from hybridctl._errors import ProblemError, suggest
from hybridctl._loop.result import Result
from hybridctl._model.features import Feature
from hybridctl._model.stacks import Stack
from hybridctl._problem.data import HorizonData
from hybridctl._problem.problem import Problem, arguments_of

LANES = ("device", "mode")  # the kinds that are not drawn as curves
DATA = ("forecast", "price", "profile")  # the kinds that are the same in all runs
_OWN_PANELS = {
    "profile": 5,
    "state": 6,
    "output": 3,
    "input": 3,
    "constraint": 4,
    "forecast": 3,
}  # any more share one
_UNASKED = 10  # the most prices, and the most loads, that are drawn unasked


class Signal(NamedTuple):
    """The state, output, input, device, forecast, price or constraint's row with a `place`.

    That is its place among its kind. Or it is the mode. Its profiles have one entry a step,
    and the last one goes on.
    """

    name: str
    kind: str
    place: int
    profile: Array | None = None  # a forecast's or a price's own values, or else the reference
    limits: tuple[Array, ...] = ()
    soft: bool = False
    terms: tuple[tuple[str, Array], ...] = ()  # a row's coefficients, by the field of a Result
    levels: Sequence[float] = ()  # a device's
    task: bool = False  # whether that device is a task

    def values(self, run: Result) -> Any:
        """Return its value at each of a run's times. What holds over a step is kept to the end."""
        if self.kind in DATA:
            return held(self.profile, len(run.time), len(run.modes))
        if run.problem._view:
            return held(run[self.name], len(run.time))
        if self.kind == "output":
            return self._output(run, run.states)
        if self.terms:
            count = len(run.modes) + self.on_states
            return held(sum(getattr(run, x)[:count] @ row for x, row in self.terms), len(run.time))
        source = {"state": "states", "input": "inputs", "device": "levels"}.get(self.kind)
        return held(getattr(run, source)[:, self.place] if source else run.modes, len(run.time))

    def _output(self, run: Result, states: Array) -> Any:
        """Return C x for some states from time 0 on, which may lack the last columns."""
        C, before = run.problem.system._C, np.append(run.problem.initial_mode or 0, run.modes)
        whole = run.states[: len(states)].copy()
        whole[:, : states.shape[1]] = states
        return (C[before[: len(states)] % len(C), self.place] * whole).sum(axis=1)

    def estimates(self, run: Result) -> Any:
        """Return its estimate at each step of a run, or None if it has none."""
        if run.estimates is not None and self.kind == "output":
            return self._output(run, run.estimates)
        if run.estimates is not None and self.kind == "state":
            return run.estimates[:, self.place] if self.place < run.estimates.shape[1] else None
        return None

    def readings(self, run: Result) -> list[Array]:
        """Return the readings at each step of a run, of each output that is this signal."""
        if run.outputs is None or self.kind not in ("state", "output"):
            return []
        if self.kind == "output":
            return [run.outputs[:, self.place]]
        return list(run.outputs.T[measured_states(run.problem) == self.place])

    @property
    def on_states(self) -> bool:
        """Whether it has a value at each time, as against one that holds over each step."""
        return self.kind in ("state", "output") or [field for field, _ in self.terms] == ["states"]

    @property
    def moves(self) -> bool:
        return self.profile is not None and bool((self.profile != self.profile[0]).any())


Panel = list[Signal]


def held(values: Any, length: int, known: int | None = None) -> Any:
    """Return `length` values, of which those past the `known` ones repeat the last."""
    values = values[:known]
    return rows_from(values, 0, length) if len(values) else np.full(length, np.nan)


def measured_states(problem: Problem) -> Any:
    """Return the state (r,) that each output is in every mode, or -1 if it is none."""
    C = problem.system._C
    places = C[0].argmax(axis=1)
    return np.where((np.eye(C.shape[2])[places] == C).all(axis=(0, 2)), places, -1)


def signals_of(problem: Problem, steps: int = 0) -> list[Signal]:
    """Return all the signals, from the top of a picture to its bottom, for runs of `steps`."""
    if problem._view:
        return _of_model(problem, max(steps, problem.horizon))
    system, given = problem.system, arguments_of(problem)
    soft = np.broadcast_to(
        np.inf if given["bounds"].soft is None else given["bounds"].soft, system.n_states
    )
    given |= vars(given["bounds"])
    data = problem._data.over(max(steps, problem.horizon))
    for key, spec in data.structure.specs.items():
        if isinstance(given.get(key), Stack):
            given[key] = np.broadcast_to(rows := data.profile(key), (len(rows), spec.width))

    def column(key: str, j: int) -> Array:
        rows = np.atleast_2d(given[key])[:, j]
        unread = key in ("x_min", "x_max", "x_price") and len(rows) > 1
        return np.append(rows[1], rows[1:]) if unread else rows

    signals = []
    for letter, kind in (("x", "state"), ("u", "input")):
        for j, name in enumerate(getattr(system, f"{kind}_names")):
            limits = column(f"{letter}_min", j), column(f"{letter}_max", j)
            tracked = np.any(given[f"{letter}_ref"]) and _weighed(problem, kind)[j]
            aim = column(f"{letter}_ref", j) if tracked else None
            signals.append(Signal(name, kind, j, aim, limits, kind == "state" and soft[j] < np.inf))
    signals += [Signal(name, "output", j) for j, name in enumerate(system.output_names)]
    signals += _constraints(problem, data)
    devices = [device.name for device in system.devices]
    signals += [Signal(x.name, "device", j, levels=x.levels) for j, x in enumerate(system.devices)]
    signals.append(Signal("mode", "mode", 0))
    priced = {"x": system.state_names, "u": system.input_names, "level": devices}
    modes = [f"mode {x}" for x in system.mode_names] if system._numbering.listed else ["any mode"]
    for what, names in (priced | {"mode": modes}).items():
        for j, name in enumerate(names if given[f"{what}_price"] is not None else ()):
            if (prices := column(f"{what}_price", j)).any():
                signals.append(Signal(f"price of {name}", "price", j, prices))
    forecasts = enumerate(system.forecast_names)
    return signals + [Signal(name, "forecast", j, column("forecast", j)) for j, name in forecasts]


def _of_model(problem: Problem, steps: int) -> list[Signal]:
    """Return the signals of a Model, by the user's names. A task has a lane, as a device has."""
    _, n, m = problem.system._sizes
    idle = np.zeros((steps + 1, n)), np.zeros((steps, m)), np.zeros(steps, np.int64)
    signals = list[Signal]()
    for x in in_names(problem, *idle)[0]:  # the limits and the profiles are those of any run
        kind = "device" if x.kind == "task" else x.kind
        place, profile = (
            len(_of_kind(signals, kind)),
            x.values if kind == "profile" else x.reference,
        )
        signals.append(
            Signal(x.name, kind, place, profile, x.limits, x.soft, (), x.levels, x.kind == "task")
        )
    return signals


def _constraints(problem: Problem, data: HorizonData) -> list[Signal]:
    """Return the value of each row of the constraints, with its limits."""
    signals = list[Signal]()
    for block in (x for x in problem._structure.blocks if x.feature is Feature.CONSTRAINTS):
        if any(x.moving for x in block.coefficients.values()):
            continue
        parts = {"states": block.x, "inputs": block.u, "levels": block.levels}
        sides = [data.profiles[key] for key in block.keys]
        if block.on_states:  # row 0 is not read
            sides = [np.vstack([x[1:2], x[1:]]) if len(x) > 1 else x for x in sides]
        for j, name in enumerate(block.names):
            terms = tuple((field, x.rows[0, j]) for field, x in parts.items() if x is not None)
            limits, soft = tuple(x[:, j] for x in sides), block.soft[j] < np.inf
            signals.append(Signal(name, "constraint", len(signals), None, limits, soft, terms))
    return signals


def _is_load(signal: Signal) -> bool:
    """Whether a row's limits move, or it is a balance whose other side is not zero."""
    low, high = signal.limits
    return bool((low != low[0]).any() or (high != high[0]).any() or low[0] == high[0] != 0)


def _weighed(problem: Problem, kind: str) -> Any:
    """Mark the states or the inputs that have a weight, without which a reference means nothing."""
    weights = problem._data.weights.Q if kind == "state" else problem._data.weights.R
    return weights.any(axis=(0, 1, 2)) | (kind == "state" and problem.Qf.any(axis=0))


def _of_kind(signals: Iterable[Signal], kind: str) -> Panel:
    return [signal for signal in signals if signal.kind == kind]


def compact_panels(signals: list[Signal]) -> list[Panel]:
    """Return a panel for all the states, one for all the inputs, and one for the mode."""
    return [panel for kind in ("state", "input", "mode") if (panel := _of_kind(signals, kind))]


def full_panels(signals: list[Signal], outputs: Sequence[int] = ()) -> list[Panel]:
    """Return a panel for each state, input and of some `outputs`, the lanes, and the data."""
    prices = [signal for signal in _of_kind(signals, "price") if signal.moves][:_UNASKED]
    lanes = _of_kind(signals, "device") or _of_kind(signals, "mode")
    loads = _spread([*filter(_is_load, _of_kind(signals, "constraint"))][:_UNASKED], "constraint")
    measured = [x for x in _of_kind(signals, "output") if x.place in outputs]
    shown = [[x] for x in measured] if len(measured) <= _OWN_PANELS["output"] else [measured]
    panels = [*_spread(signals, "state"), *shown, *_spread(signals, "input"), lanes, prices]
    panels += _spread([signal for signal in signals if signal.moves], "profile")
    return [panel for panel in (*panels, *_spread(signals, "forecast"), *loads) if panel]


def _spread(signals: list[Signal], kind: str) -> list[Panel]:
    """Give each its own panel, or among many, those that have a limit or a moving reference."""
    own, most = _of_kind(signals, kind), _OWN_PANELS[kind]
    if len(own) <= most:
        return [[signal] for signal in own]
    watched = [x.place for x in own if x.moves or any(np.isfinite(y).any() for y in x.limits)]
    alone = watched[: most - 1] if len(watched) < len(own) else []
    return [*([own[j]] for j in alone), [x for x in own if x.place not in alone]]


def chosen_panels(signals: list[Signal], choice: Any, outputs: Sequence[int] = ()) -> list[Panel]:
    """Return a panel for each name, or list of names, in a choice."""
    if isinstance(choice, str):
        choice = [choice]
    if not isinstance(choice, Sequence) or not choice:
        raise ProblemError(f"signals must be a list of names, got {reprlib.repr(choice)}.")
    panels = []
    for item in choice:
        if isinstance(item, str) and item == "all" and all(x.name != item for x in signals):
            panels += full_panels(signals, outputs)
            continue
        names = item if isinstance(item, list | tuple) and item else [item]
        panels.append([signal for name in names for signal in named(signals, name)])
        if any(signal.kind not in LANES for signal in panels[-1]):  # a task is an amount too
            panels[-1] = [x._replace(kind="input") if x.task else x for x in panels[-1]]
        kinds = {signal.kind for signal in panels[-1]}
        if len(kinds) > 1 and not kinds.isdisjoint(LANES):
            raise ProblemError(f"The devices and the mode need panels of their own: {item!r}.")
    return panels


def named(signals: list[Signal], name: Any) -> Panel:
    """Return the signal with a name, or those of a kind, such as "states"."""
    groups = {
        f"{x.kind}s": _of_kind(signals, x.kind) for x in {x.kind: x for x in signals}.values()
    }
    groups |= {signal.name: [signal] for signal in reversed(signals)}
    if not isinstance(name, str) or name not in groups:
        raise ProblemError(f"There is no signal {name!r}. {suggest(name, list(groups)[:60])}")
    return groups[name]
