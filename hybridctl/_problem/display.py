"""Tables for notebooks."""

from __future__ import annotations

import html
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from hybridctl._errors import encodable
from hybridctl._model.features import Feature

if TYPE_CHECKING:
    from hybridctl._problem.problem import Problem
    from hybridctl._time.clock import Clock

_MOST_NAMES = 12
_LEFT = 'style="text-align: left"'


def html_table(rows: Iterable[tuple[str, str]], *, code: bool = False) -> str:
    """Return an HTML table of labels and texts, none of which is read as markup or as TeX."""
    cell = "<code>{}</code>" if code else "{}"
    lines = (
        f"<tr><th {_LEFT}>{html.escape(label.strip())}</th>"
        f"<td {_LEFT}>{cell.format(html.escape(text))}</td></tr>"
        for label, text in rows
    )
    return encodable(f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>')


def problem_rows(problem: Problem) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for a problem's horizon, each kind of its signals, and features."""
    system = problem.system
    yield "horizon", f"{problem.horizon} steps" + (f" of {system.dt:g}" if system.dt else "")
    if problem.clock is not None:
        yield "clock", clock_text(problem.clock)
    signals = {
        "states": system.state_names,
        "inputs": system.input_names,
        "devices": [device.name for device in system.devices],
        "forecasts": system.forecast_names,
        "outputs": system.output_names,
    }
    yield from ((kind, _listed(names)) for kind, names in signals.items() if names)
    yield "modes", f"{system.n_modes:,}" if system.devices else _listed(system.mode_names)
    if problem.features:
        yield "features", ", ".join(x for x in Feature if x in problem.features)


def clock_text(clock: Clock) -> str:
    """Return a clock's start, zone and step in words."""
    start, step, *zone = clock._plain().values()
    return f"{' '.join([start, *zone])}, in steps of {step}"


def _listed(names: Sequence[str]) -> str:
    more = f", ... ({len(names):,} in all)" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more
