"""From a Model to the document of its file, and its place in those of results and states."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridctl._arrays import check_count
from hybridctl._equations import terms as t
from hybridctl._equations.model import Model
from hybridctl._equations.statement import Statement
from hybridctl._equations.terms import Sum, Symbol
from hybridctl._errors import ProblemError
from hybridctl._files.disk import VERSION
from hybridctl._files.equations import entries_of, model_from
from hybridctl._files.profiles import Tables
from hybridctl._problem.problem import Problem


def document_of_model(stated: Statement) -> dict[str, Any]:
    """Return the document that gives this very model again, if it is within a file's limits."""
    document = _Writer(stated).document()
    _model_of(document)
    return document


def model_entry(problem: Problem) -> dict[str, Any]:
    """Return what the file of a result or a state has beside a Problem that came from a Model."""
    if (view := problem._view) is None:
        return {}
    equations = document_of_model(view.stated)
    return {
        "model": {"equations": equations, "first": view.first, "given": spelt(dict(view.given))}
    }


def with_model(problem: Problem, document: Mapping[str, Any]) -> Problem:
    """Return the Problem of a result's or a state's file, with its Model if it has one."""
    if (entry := document.get("model")) is None:
        return problem
    lowered = _model_of(entry["equations"]).case().problem
    if _form(lowered) != _form(problem):
        raise ProblemError("Its problem is not the one that its model lowers to.")
    given = unspelt(entry["given"])
    named: Problem = lowered._view.on(problem, check_count("first", entry["first"]), given)
    return named


def _form(problem: Problem) -> tuple[object, ...]:
    blocks = [block.stem for block in problem._structure.blocks]
    return problem.system._sizes, blocks


def _model_of(document: Mapping[str, Any]) -> Model:
    return model_from(entries_of(document), _NoFiles(None, None, "clock" in document), Path())


class _NoFiles(Tables):
    """Reads only the series that a document itself holds."""

    def profile(self, key: str, given: Mapping[str, Any], folder: Path) -> Any:
        if "stamps" not in given:
            raise ProblemError(f"{key} names a table, which a saved model never does.")
        return super().profile(key, given, folder)


def unspelt(value: Any) -> Any:
    """Return what `spelt` was given, with lists for its arrays."""
    if isinstance(value, dict):
        return {key: unspelt(item) for key, item in value.items()}
    if isinstance(value, list):
        return [unspelt(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value


def spelt(value: Any) -> Any:
    """Return arrays as lists, with each infinity as a text, which JSON can hold."""
    if isinstance(value, dict):
        return {key: spelt(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | list | tuple):
        return [
            spelt(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)
        ]
    return str(value) if isinstance(value, float) and np.isinf(value) else value


class _Writer:
    """Writes an array that stands in an expression among the constants, under a name of its own."""

    def __init__(self, stated: Statement) -> None:
        self._stated, self._arrays = stated, dict[Symbol, str]()
        parts = stated.states, stated.inputs, stated.devices, stated.tasks
        taken = {*stated.profiles, *stated.outputs, *(x.name for part in parts for x in part)}
        names = (f"array_{j}" for j in itertools.count(1))
        self._free = (name for name in names if name not in taken)

    def _name(self, array: Symbol) -> str:
        if array not in self._arrays:
            self._arrays[array] = next(self._free)
        return self._arrays[array]

    def _text(self, terms: Sum) -> str:
        return t.exactly(terms, self._name)

    def _value(self, value: Any) -> Any:
        """Return an argument: a sum as a number, as an array or as a text."""
        if not isinstance(value, dict):
            return spelt(value)
        if (alone := t.lone(value)) and alone.kind == "array":
            return spelt(alone.value.plain(self._stated.clock))
        return value[t.UNIT] if list(value) == [t.UNIT] else self._text(value)

    def _table(self, **given: Any) -> dict[str, Any]:
        said = {key: x for key, x in given.items() if x is not None and x is not False}
        return {key: self._value(value) for key, value in said.items()}

    def document(self) -> dict[str, Any]:
        stated, clock = self._stated, self._stated.clock
        parts: dict[str, Any] = {"states": {}, "minimize": {}, "require": []}
        for symbol, state in stated.states.items():
            own = self._table(initial=state.initial, min=state.min, max=state.max, soft=state.soft)
            own["rate" if state.flows else "next"] = self._text(state.equation or {})
            parts["states"][symbol.name] = own
        parts["inputs"] = {
            key.name: self._table(min=x.min, max=x.max, initial=x.initial or None)
            for key, x in stated.inputs.items()
        }
        parts["devices"] = {
            key.name: self._table(**x._asdict() | {"rules": None}, levels=key.value, **x.rules)
            for key, x in stated.devices.items()
        }
        parts["tasks"] = {key.name: self._table(**x._asdict()) for key, x in stated.tasks.items()}
        parts["outputs"] = {name: self._text(terms) for name, terms in stated.outputs.items()}
        for x in stated.requirements:
            that = x.text or f"{self._text(x.left)} {x.relation} {self._text(x.right)}"
            more = {
                "when": x.when_text or None,
                "during": x.during,
                "final": x.final,
                "soft": x.soft,
            }
            parts["require"].append(self._table(that=that, **more))
        for name in dict.fromkeys(cost.name for cost in stated.costs):
            texts = [(self._text(x.terms), x.final) for x in stated.costs if x.name == name]
            items = [{"sum": text, "final": True} if final else text for text, final in texts]
            parts["minimize"][name or ""] = items if items[1:] else items[0]
        head = {
            "version": VERSION,
            "horizon": stated.horizon,
            "dt": stated.dt,
            "clock": clock and clock._plain(),
            "profiles": {key: spelt(x.plain(clock)) for key, x in stated.profiles.items()},
            "constants": {key: spelt(x.value.plain(clock)) for x, key in self._arrays.items()},
        }
        order = ("states", "inputs", "devices", "tasks", "outputs", "minimize", "require")
        whole = head | {key: parts[key] for key in order}
        return {key: value for key, value in whole.items() if value or key == "states"}
