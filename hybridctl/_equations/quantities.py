"""A run in the names of its Model, with nothing that the lowering added."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, IntArray, frozen
from hybridctl._equations import terms as t
from hybridctl._equations.evaluation import Evaluation
from hybridctl._equations.statement import Requirement, Statement, Times, by_times
from hybridctl._equations.terms import Sum, Symbol
from hybridctl._equations.view import View
from hybridctl._problem.problem import Problem


class Quantity(NamedTuple):
    """A "state", "input", "device", "task", "output" or "profile" over a run of K steps.

    It has K + 1 `values` if it is read at the times, and K if over the steps. So have its `limits`
    and its `reference`.
    """

    name: str
    kind: str
    values: Array
    limits: tuple[Array, ...] = ()
    soft: bool = False
    reference: Array | None = None
    levels: tuple[float, ...] = ()


def in_names(
    problem: Problem, states: Array, inputs: Array, modes: IntArray
) -> tuple[list[Quantity], dict[str, float]]:
    """Return a run's quantities and named costs. A plain Problem has its system's names."""
    if (view := problem._view) is not None:
        run = view.evaluation(problem, states, inputs, modes)
        return _of_model(view, run), _named_costs(view.stated, run)
    system, steps = problem.system, len(modes)
    C = system._C[np.append(problem.initial_mode or 0, modes) % len(system._C)]
    parts = {
        "profile": (
            system.forecast_names,
            problem._data.over(max(steps, 1)).profile("forecast")[:steps],
        ),
        "output": (system.output_names, np.einsum("kij,kj->ki", C, states)),
        "input": (system.input_names, inputs),
        "state": (system.state_names, states),
    }
    levels = zip(system.devices, system._numbering.levels(modes).T, strict=True)
    found = [Quantity(x.name, "device", values, levels=tuple(x.levels)) for x, values in levels]
    for kind, (names, rows) in parts.items():  # of two with one name, the later one has it
        found += [Quantity(name, kind, values) for name, values in zip(names, rows.T, strict=True)]
    return found, {}


def _of_model(view: View, run: Evaluation) -> list[Quantity]:
    stated, found = view.stated, []
    squared = {term.variable for square in view.model.squares for term in square.base}
    for symbol in (*stated.states, *stated.inputs):
        instants, aim = symbol.kind == "state", view.model.references.get(symbol)
        reference = run.of(aim, instants) if aim and symbol in squared else None
        values = run.of(t.of_variable(symbol), instants)
        found.append(
            Quantity(symbol.name, symbol.kind, values, *_limits(stated, symbol, run), reference)
        )
    for symbol in (*stated.devices, *stated.tasks):
        values = run.of(t.of_device(symbol), False)
        found.append(Quantity(symbol.name, symbol.kind, values, levels=symbol.value))
    found += [Quantity(name, "output", run.measured(x)) for name, x in stated.outputs.items()]
    at_times = _read_at_times_only(stated)
    for name in stated.profiles:
        values = run.of(t.of_profile(Symbol("profile", name)), name in at_times)
        found.append(Quantity(name, "profile", values))
    return [x._replace(values=frozen(x.values)) for x in found]


def _named_costs(stated: Statement, run: Evaluation) -> dict[str, float]:
    """Return the sum of the costs under each name."""
    sums: dict[str, float] = {}
    for terms, name, final in stated.costs:
        if name is not None:
            sums[name] = sums.get(name, 0.0) + run.cost(terms, final)
    return sums


def other_costs(
    problem: Problem, states: Array, inputs: Array, modes: IntArray
) -> dict[str, float]:
    """Return the sums of the costs with no name, and of the soft limits, in a run of a Model."""
    stated, run = problem._view.stated, problem._view.evaluation(problem, states, inputs, modes)
    limits, charges = list(stated.requirements), 0.0
    for symbol, x in stated.states.items():
        sides = (
            (side, relation)
            for side, relation in ((x.min, ">="), (x.max, "<="))
            if side is not None
        )
        limits += [
            Requirement(t.of_variable(symbol), rel, side, soft=x.soft) for side, rel in sides
        ]
    for x in (limit for limit in limits if limit.soft):
        instants = x.times is not Times.STEPS
        excess, *masks = (
            run.of(y, instants)
            for y in (x.excess, *(m for m in (x.when, x.during) if m is not None))
        )
        passed = np.abs(excess) if x.relation == "==" else excess.clip(0)
        passed = np.where(np.all(np.array(masks) > 0, axis=0), passed, 0)
        charges += x.soft * passed[-1 if x.times is Times.END else int(instants) :].sum()
    unnamed = sum(run.cost(x.terms, x.final) for x in stated.costs if x.name is None)
    return {"(not named)": unnamed, "(soft limits)": float(charges)}


def _limits(stated: Statement, symbol: Symbol, run: Evaluation) -> tuple[tuple[Array, ...], bool]:
    """Return a variable's limits, with those that `require` puts on it, and if any is soft."""
    instants, own = symbol.kind == "state", stated.states.get(symbol) or stated.inputs[symbol]
    soft, sides = getattr(own, "soft", None) is not None, []
    for side, sign, relation in ((own.min, -1, ">="), (own.max, 1, "<=")):
        limit = sign * run.of({t.UNIT: sign * math.inf} if side is None else side, instants)
        for x in stated.requirements:
            alone = t.lone(x.left) == symbol and t.is_data(x.right) and x.when is None
            if alone and x.relation == relation and not x.final:
                holds = run.of(x.during or t.number(1.0), instants) > 0
                limit = np.minimum(limit, np.where(holds, sign * run.of(x.right, instants), np.inf))
                soft |= x.soft is not None
        if instants and len(limit) > 1:
            limit[0] = limit[1]  # it is not read at time 0
        sides.append(sign * limit)
    return tuple(sides), soft


def _read_at_times_only(stated: Statement) -> set[str]:
    uses: list[tuple[bool, Sum | None]] = []
    for state in stated.states.values():
        uses += [(True, state.min), (True, state.max), (False, state.equation)]
    uses += [(False, side) for x in stated.inputs.values() for side in (x.min, x.max)]
    uses += [(False, x.start_cost) for x in stated.devices.values()]
    uses += [(False, x.during) for x in stated.tasks.values()]
    for x in stated.requirements:
        uses += [(x.times is not Times.STEPS, terms) for terms in (x.excess, x.during)]
    for cost in stated.costs:
        uses += [(key is not Times.STEPS, x) for key, x in by_times(cost.terms, cost.final).items()]
    names: dict[bool, set[str]] = {True: set(), False: set()}
    for instants, terms in uses:
        for symbol in t.symbols_in(terms or {}):
            names[instants].add(symbol.name)
            if symbol.kind == "total":
                names[False] |= {inner.name for inner in t.symbols_in(symbol.argument)}
    return names[True] - names[False]
