"""Convert a `History` to numbers and lists for a saved state, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from hybridctl._arrays import Array, as_array, check_count
from hybridctl._errors import ProblemError
from hybridctl._form.history import Dwell, History, SwitchingLogic
from hybridctl._model.switching import Switching


def read_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return a saved array of a known shape."""
    if (array := as_array(name, value)).shape != shape:
        raise ProblemError(f"{name} has shape {array.shape}, where the problem needs {shape}.")
    return array


def history_to(history: History) -> dict[str, Any]:
    """Return the last mode, each ruleset's dwell, and what it has spent within the caps' span."""
    runs = [[run.mode, run.must, run.may if run.may < math.inf else None] for run in history.runs]
    totals = history.totals[max(history.length - history.logic.span, 0) : history.length]
    return {
        "mode": history.mode,
        "runs": runs,
        "spent": [list(x) for x in zip(*totals, strict=True)],
    }


def history_from(logic: SwitchingLogic, memory: Mapping[str, Any]) -> History:
    """Return the history that `history_to` described."""
    mode = None if memory["mode"] is None else check_count("mode", memory["mode"])
    if (mode or 0) >= logic.numbering.size:
        raise ProblemError(f"mode is {mode}, but the modes are 0 to {logic.numbering.size - 1}.")
    runs = tuple(_run(x.rules, *run) for x, run in zip(logic.active, memory["runs"], strict=True))
    if not logic.capped:
        return History(logic, mode, runs, [], 0)
    length = len(memory["spent"][0])
    spent = [
        read_array("spent", rows, (length, len(x.cost) + 1))
        for x, rows in zip(logic.active, memory["spent"], strict=True)
    ]
    return History(logic, mode, runs, [list(x) for x in zip(*spent, strict=True)], length)


def _run(rules: Switching, mode: int, must: float, may: float | None) -> Dwell:
    """Return a saved dwell, or raise `ProblemError` if the rules could not have led to it."""
    run, initial = (
        Dwell(int(mode), float(must), math.inf if may is None else float(may)),
        Dwell.initial(rules),
    )
    for first in [initial, *([Dwell.fresh(run.mode, rules)] if run.mode >= 0 else [])]:
        steps = first.may - run.may if first.may < math.inf else first.must - run.must
        if steps >= 0 and float(steps).is_integer() and first.later(steps) == run:
            return run
    raise ProblemError(f"The time served, {[mode, must, may]}, does not fit the switching rules.")
