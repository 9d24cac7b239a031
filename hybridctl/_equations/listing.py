"""A model as lines of text, for printing."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hybridctl._equations.statement import Statement
from hybridctl._equations.terms import show


def lines_of(stated: Statement) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each part of a model."""
    yield "horizon", _line(f"{stated.horizon} steps", dt=stated.dt, clock=stated.clock)
    if stated.profiles:
        yield "profiles", ", ".join(stated.profiles)
    for symbol, state in stated.states.items():
        limits = {"min": state.min, "max": state.max, "soft": state.soft}
        yield "state", _line(symbol.name, initial=state.initial, **limits)
        if state.equation is not None:
            yield "", f"{'rate' if state.flows else 'next'} = {show(state.equation)}"
    for symbol, given in stated.inputs.items():
        yield (
            "input",
            _line(symbol.name, min=given.min, max=given.max, initial=given.initial or None),
        )
    for symbol, device in stated.devices.items():
        more = {key: value for key, value in device._asdict().items() if key != "rules"}
        rules = {key: _short(value) for key, value in (more | device.rules).items()}
        yield "device", _line(symbol.name, levels=symbol.value, **rules)
    for symbol, task in stated.tasks.items():
        yield "task", _line(symbol.name, **task._asdict())
    for name, terms in stated.outputs.items():
        yield "output", f"{name} = {show(terms)}"
    for limit in stated.requirements:
        yield (
            "require",
            _line(limit.name + ", at the end" * limit.final, during=limit.during, soft=limit.soft),
        )
    for cost in stated.costs:
        name = "" if cost.name is None else f"{cost.name} = "
        yield "minimize", name + show(cost.terms) + ", at the end" * cost.final


def _short(value: Any) -> Any:
    """Return a rule as one number, if it is the same for every level, or for every change."""
    if not isinstance(value, list | np.ndarray):
        return value
    entries = np.asarray(value)
    entries = entries[~np.eye(len(entries), dtype=bool)] if entries.ndim == 2 else entries
    return entries[0].item() if len(set(entries.tolist())) == 1 else value


def _line(head: str, **given: Any) -> str:
    return ", ".join([head, *(f"{key}={_word(x)}" for key, x in given.items() if x is not None)])


def _word(value: Any) -> str:
    if isinstance(value, dict):
        return show(value)
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_word, value[:12]))}{', ...' * (len(value) > 12)}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
