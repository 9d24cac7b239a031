"""What `hybridctl solve` prints of a result."""

from __future__ import annotations

import numpy as np

from hybridctl._cli import output
from hybridctl._files.results import fields_of
from hybridctl._loop.result import Result

_LABEL = 13  # the width of the labels, as in a printed Result


def print_json(result: Result) -> None:
    """Print the fields, and the cost's parts if there is more to it than tracking."""
    parts = _parts(result)
    output.print_json(fields_of(result) | ({"cost_parts": parts} if parts else {}))


def print_text(result: Result) -> None:
    """Print the summary, with the cost by its parts."""
    for line in str(result).splitlines():
        print(line)
        if line.startswith("cost"):
            for name, value in filter(lambda part: part[1], _parts(result).items()):
                print(f"{'':<{_LABEL}}{value:<19.10g} {name}")
    output.print_wrapped(_figures(result), "stats".ljust(_LABEL))


def _parts(result: Result) -> dict[str, float]:
    if result.problem._view:  # its parts have the user's names, and are in the result itself
        return {}
    parts = result.problem.cost_parts(result.states, result.inputs, result.modes)
    return parts if any(value for name, value in parts.items() if name != "tracking") else {}


def _figures(result: Result) -> str:
    stats = dict(result.stats)
    if len(times := stats.get("step_seconds", ())):
        stats["median_step_seconds"] = np.median(times)
    scalars = ((key, value) for key, value in stats.items() if np.isscalar(value))
    return ", ".join(
        f"{key}={x:.4g}" if isinstance(x, float) else f"{key}={x!s}" for key, x in scalars
    )
