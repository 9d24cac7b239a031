"""From the document of a file with equations to its Model."""

from __future__ import annotations

import contextlib
import graphlib
import reprlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hybridctl._equations import terms as t
from hybridctl._equations.checks import RULES
from hybridctl._equations.expression import Expression, Operand, operand
from hybridctl._equations.model import Model
from hybridctl._equations.parser import Budget, names_in, parse
from hybridctl._errors import ProblemError
from hybridctl._files.building import read_flag
from hybridctl._files.clocks import read_clock
from hybridctl._files.disk import VERSION, check_version
from hybridctl._files.numbers import read_numbers
from hybridctl._files.profiles import Tables
from hybridctl._files.schema import recased

SECTIONS = ("states", "inputs", "devices", "tasks", "profiles", "constants", "outputs", "minimize")
KEYS = (
    "version",
    "description",
    "horizon",
    "dt",
    "x0",
    "clock",
    "controller",
    *SECTIONS,
    "require",
)
_PARTS = {
    "states": ("initial", "min", "max", "soft", "rate", "next"),
    "inputs": ("min", "max", "initial"),
    "devices": ("levels", "initial", "start_cost", "switch_cost", "max_starts", *RULES),
    "tasks": ("shape", "during"),
}
_NEEDED = {"states": "initial", "tasks": "shape"}
_IN_PROFILES = ("min", "max", "start_cost", "during")
_MAX_ENTRIES = 5_000  # in one section


def is_model(document: Mapping[str, Any]) -> bool:
    """Whether a document states a problem by its equations."""
    keys = {str(key).strip().lower() for key in document}
    if "problem" in keys or keys.isdisjoint(("states", "inputs", "tasks", "minimize")):
        return False
    if "system" in keys:
        raise ProblemError("A file has either [system], or equations with [states]; this has both.")
    return True


def entries_of(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a document under the documented spelling of its first keys."""
    check_version(next((x for key, x in document.items() if key.lower() == "version"), VERSION))
    return recased(document, KEYS, "a file with equations")


def model_from(document: Mapping[str, Any], tables: Tables, folder: Path) -> Model:
    """Return the Model of a document's entries. The paths of its `tables` are from `folder`."""
    return _Reader(document, tables, folder).model


@contextlib.contextmanager
def _under(key: str) -> Iterator[None]:
    """Put a key before the message of an error, unless the parser has."""
    try:
        yield
    except ProblemError as error:
        if str(error).startswith(key):
            raise
        raise ProblemError(f"{key}: {error}") from None


class _Reader:
    """Builds a `model`: its profiles, then its parts, and then the equations among them."""

    def __init__(self, top: Mapping[str, Any], tables: Tables, folder: Path) -> None:
        if top.get("horizon") is None:
            raise ProblemError("It lacks horizon, the number of steps.")
        self._top, self._tables, self._folder, self._budget = top, tables, folder, Budget()
        sizes = (read_numbers(key, top.get(key)) for key in ("horizon", "dt"))
        model = self.model = Model(*sizes, clock=read_clock(top.get("clock")))
        self._names: dict[str, Any] = {}
        for name, value in self._section("profiles").items():
            self._names[name] = model.profile(name, self._values(f"profiles.{name}", value))
        self._constants = self._section("constants")
        self._add_constants(last=False)
        equations = [x for section in _PARTS for x in self._add_parts(section)]
        self._add_constants(last=True)
        for name, text in self._section("outputs").items():
            with _under(key := f"outputs.{name}"):
                self._add(name, model.output(name, self._expression(key, text)))
        for key, give, state, text in equations:
            with _under(key):
                give(state, self._expression(key, text))
        self._add_limits()
        self._add_costs()

    def _section(self, key: str) -> dict[str, Any]:
        if not isinstance(table := self._top.get(key) or {}, Mapping):
            raise ProblemError(f"{key} must be a table by name, got {reprlib.repr(table)}.")
        if len(table) > _MAX_ENTRIES:
            raise ProblemError(f"{key} has {len(table):,} entries; the limit is {_MAX_ENTRIES:,}.")
        return dict(table)

    def _add(self, name: str, value: Operand) -> None:
        if name in self._names:
            raise ProblemError(f"The file has the name {name!r} twice.")
        self._names[name] = value

    def _values(self, key: str, value: Any) -> Any:
        """Return a profile as `Model.profile` takes it. In JSON, null is a limit's infinity."""
        if isinstance(value, Mapping) and [str(x).lower() for x in value] == ["periodic"]:
            return {"periodic": self._values(key, next(iter(value.values())))}
        if isinstance(value, Mapping):
            return self._tables.profile(key, value, self._folder)
        return read_numbers(key, value, flags=True)

    def _expression(self, key: str, value: Any) -> Any:
        """Return a text as an expression, and anything else as a profile."""
        if not isinstance(value, str) or value.strip().lower() in ("inf", "-inf"):
            return self._values(key, value)
        if value.lstrip().startswith("["):
            return read_numbers(key, value)
        return parse(key, value, self._names.__getitem__, self._names, self._budget)

    def _numbers(self, key: str, value: Any) -> Any:
        """Return numbers, each of which may be an expression in constants."""
        if isinstance(value, list):
            return [self._numbers(key, item) for item in value]
        if not isinstance(found := self._expression(key, value), Operand):
            return found
        if not isinstance(found, Expression) or (number := t.as_number(found._value())) is None:
            raise ProblemError(f"{key} must be a number, got {reprlib.repr(value)}.")
        return number

    def _add_constants(self, last: bool) -> None:
        """Add the constants whose names are known by now, each after those that it uses."""
        left = self._constants
        uses = {key: names_in(x) if isinstance(x, str) else set() for key, x in left.items()}
        later = {name for section in _PARTS for name in self._section(section)} - self._names.keys()
        try:
            order = list(
                graphlib.TopologicalSorter(
                    {k: x & left.keys() for k, x in uses.items()}
                ).static_order()
            )
        except graphlib.CycleError as error:
            raise ProblemError(
                f"The constants use each other: {', '.join(error.args[1][1:])}."
            ) from None
        for name in order:
            if not last and not later.isdisjoint(uses[name]):
                later.add(name)
                continue
            with _under(key := f"constants.{name}"):
                self._add(name, operand(self._expression(key, left.pop(name))))

    def _add_parts(self, section: str) -> Iterator[tuple[str, Callable[..., None], Any, Any]]:
        """Add the parts of one kind, and yield their equations."""
        add = getattr(self.model, section.removesuffix("s"))
        for name, table in self._section(section).items():
            key = f"{section}.{name}"
            given = {
                k: x
                for k, x in recased(table, _PARTS[section], f"[{key}]").items()
                if x is not None
            }
            equations = {kind: given.pop(kind) for kind in ("rate", "next") if kind in given}
            if _NEEDED.get(section, "") not in ("", *given):
                raise ProblemError(f"[{key}] lacks {_NEEDED[section]}.")
            with _under(key):
                for own, value in given.items():
                    read = self._expression if own in _IN_PROFILES else self._numbers
                    given[own] = read(f"{key}.{own}", value)
                self._add(name, part := add(name, **given))
            for kind, text in equations.items():
                yield f"{key}.{kind}", getattr(self.model, kind), part, text

    def _add_limits(self) -> None:
        for key, item in _listed("require", self._top.get("require")):
            item = {"that": item} if isinstance(item, str) else item
            given = recased(item, ("that", "when", "during", "final", "soft"), key)
            if "that" not in given:
                raise ProblemError(f'{key} lacks that, the limit itself, such as "room >= 19".')
            with _under(key):
                that, when, during = (
                    self._expression(f"{key}.{x}", given.get(x)) for x in ("that", "when", "during")
                )
                final, soft = read_flag("final", given.get("final", False)), given.get("soft")
                self.model.require(that, when, during, final, self._numbers(f"{key}.soft", soft))

    def _add_costs(self) -> None:
        """Add the costs. One that is convex only with a later one, as a sale is, waits for that."""
        costs = self._section("minimize").items()
        waiting = []
        for name, (key, item) in (
            (k, x) for k, value in costs for x in _listed(f"minimize.{k}", value)
        ):
            given = (
                recased(item, ("sum", "final"), key) if isinstance(item, Mapping) else {"sum": item}
            )
            with _under(key):
                final = read_flag("final", given.get("final", False))
                cost = self._expression(key, given.get("sum")), name or None, final
            try:
                self.model.minimize(*cost)
            except ProblemError:
                waiting.append((key, cost))
        for key, cost in waiting:
            with _under(key):
                self.model.minimize(*cost)


def _listed(key: str, value: Any) -> list[tuple[str, Any]]:
    if not isinstance(value, list):
        return [] if value is None else [(key, value)]
    if len(value) > _MAX_ENTRIES:
        raise ProblemError(f"{key} has {len(value):,} entries; the limit is {_MAX_ENTRIES:,}.")
    return [(f"{key}[{j}]", item) for j, item in enumerate(value)]
