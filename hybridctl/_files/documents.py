"""From a Problem to the document of its file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridctl._files.clocks import with_series
from hybridctl._files.disk import VERSION
from hybridctl._files.schema import NAMES, SECTIONS
from hybridctl._model.limits import Constraint
from hybridctl._model.stacks import Stack
from hybridctl._model.switching import Switching
from hybridctl._model.system import SwitchedSystem, arguments_of_system
from hybridctl._problem.problem import Problem, arguments_of

_FREE = dict.fromkeys(("c", "S", "x_ref", "u_ref", "final_price"), 0.0)
_FREE |= dict.fromkeys(("x_min", "u_min"), -np.inf) | dict.fromkeys(("x_max", "u_max"), np.inf)


def document_of(problem: Problem) -> dict[str, Any]:
    """Return the document that gives this very problem again. Free entries are left out."""
    given = arguments_of(problem)
    given["switch"] = given["switch_cost"]
    if not problem.system.n_inputs:
        given["R"] = given["S"] = None
    guards = [(mode, row) for mode, rows in given["guards"].items() for row in rows]
    document = _said(
        {
            "version": VERSION,
            "horizon": problem.horizon,
            "forecast": given["forecast"],
            "clock": problem.clock and problem.clock._plain(),
            "system": _system(problem.system),
            "cost": _said({key: given[key] for key in SECTIONS["cost"]}),
            "switching": _rules(given["switching"]),
            "bounds": _said(vars(given["bounds"])),
            "constraints": [_row(row) for row in given["constraints"]],
            "terminal": [_row(row) for row in given["terminal"]],
            "guards": [{"mode": mode} | _row(row) for mode, row in guards],
        }
    )
    return with_series(document, problem)


def _said(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries that say something."""

    def silent(key: str, value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return not value.size or (key in _FREE and bool((value == _FREE[key]).all()))
        return value is None or (isinstance(value, dict | list | tuple) and not value)

    return {key: _marked(value) for key, value in table.items() if not silent(key, value)}


def _system(system: SwitchedSystem) -> dict[str, Any]:
    given = arguments_of_system(system)
    nameless = SwitchedSystem(**{key: value for key, value in given.items() if key not in NAMES})
    plain = arguments_of_system(nameless)
    given |= {key: None for key in NAMES if given[key] == plain[key]}
    given["devices"] = [vars(device) for device in system.devices]
    given["outputs"] = given.pop("C")
    return _said(given)


def _marked(value: Any) -> Any:
    """Return a stack as a table. TOML has no None, so a device's lack of a cost is 0."""
    if not isinstance(value, Stack):
        return value
    if isinstance(value.items, np.ndarray):
        return {value.mark: value.items}
    return {value.mark: [0 if item is None else _marked(item) for item in value.items]}


def _rules(rules: Switching) -> dict[str, Any]:
    table = _said(vars(rules))
    whole = np.vectorize(lambda count: count if np.isinf(count) else int(count), [object])
    for key in table.keys() - {"allowed", "per_device"}:
        table[key] = whole(table[key]).tolist()
    return table | _said({"per_device": [_rules(item) for item in rules.per_device or ()]})


def _row(row: Constraint) -> dict[str, Any]:
    free = [not isinstance(x, Stack) and np.isinf(x).all() for x in (row.min, row.max)]
    return _said(vars(row) | ({"min": None} if free[0] else {"max": None} if free[1] else {}))
