"""A run's place in the rules as plain data, for a saved state, and back from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from hybridctl._arrays import Array, as_array, check_count
from hybridctl._errors import ProblemError
from hybridctl._form.history import History, Rulebook, Run
from hybridctl._model.switching import Switching


def read_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return a saved array of a known shape."""
    if (array := as_array(name, value)).shape != shape:
        raise ProblemError(f"{name} has shape {array.shape}, where the problem needs {shape}.")
    return array


def history_to(history: History) -> dict[str, Any]:
    """Return the last mode, each ruleset's run, and what it has spent within the caps' span."""
    runs = [[run.mode, run.must, run.may if run.may < math.inf else None] for run in history.runs]
    totals = history.totals[max(history.length - history.book.span, 0) : history.length]
    return {
        "mode": history.mode,
        "runs": runs,
        "spent": [list(x) for x in zip(*totals, strict=True)],
    }


def history_from(book: Rulebook, memory: Mapping[str, Any]) -> History:
    """Return the history that `history_to` described."""
    mode = None if memory["mode"] is None else check_count("mode", memory["mode"])
    if (mode or 0) >= book.n_modes:
        raise ProblemError(f"mode is {mode}, but the modes are 0 to {book.n_modes - 1}.")
    runs = tuple(_run(x.rules, *run) for x, run in zip(book.active, memory["runs"], strict=True))
    if not book.capped:
        return History(book, mode, runs, [], 0)
    length = len(memory["spent"][0])
    spent = [
        read_array("spent", rows, (length, len(x.cost) + 1))
        for x, rows in zip(book.active, memory["spent"], strict=True)
    ]
    return History(book, mode, runs, [list(x) for x in zip(*spent, strict=True)], length)


def _run(rules: Switching, mode: int, must: float, may: float | None) -> Run:
    """Return a run, if the rules could have led to it."""
    run, initial = (
        Run(int(mode), float(must), math.inf if may is None else float(may)),
        Run.initial(rules),
    )
    for first in [initial, *([Run.fresh(run.mode, rules)] if run.mode >= 0 else [])]:
        steps = first.may - run.may if first.may < math.inf else first.must - run.must
        if steps >= 0 and float(steps).is_integer() and first.later(steps) == run:
            return run
    raise ProblemError(f"The time served, {[mode, must, may]}, does not fit the switching rules.")
