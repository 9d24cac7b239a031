"""A panel of states, inputs, prices or forecasts, with their references, bands and violations."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridctl._loop.result import Result
from hybridctl._plots.axes import legend_beside, literal
from hybridctl._plots.signals import DATA, Panel, Signal, held
from hybridctl._tolerances import REFEREE

_LINES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (1, 4)))
_GREY: dict[str, Any] = {"color": "0.3"}
_KEYS: dict[str, dict[str, Any]] = {
    "estimate": {"linestyle": (0, (3, 1, 1, 1)), "lw": 1.1},
    "reading": {"linestyle": "", "marker": "o", "ms": 3.5, "mew": 0, "alpha": 0.6},
    "reference": {"linestyle": "--", "lw": 0.8},
    "bound": {"linestyle": ":", "lw": 1.2},
    "violation": {"linestyle": "", "marker": "x", "ms": 5, "color": "tab:red"},
    "soft violation": {"linestyle": "", "marker": ".", "ms": 4, "color": "tab:orange"},
}


def draw_curves(ax: Any, runs: Mapping[str, Result], panel: Panel, log: bool) -> None:
    """One run has a colour a signal. Several have a colour a run, and a line style a signal."""
    from matplotlib.lines import Line2D

    longest, entries, tones = max(runs.values(), key=lambda run: len(run.time)), {}, []
    sensed = []
    for j, signal in enumerate(panel):
        given = signal.kind in DATA
        by_signal = len(runs) == 1 or given
        style = _LINES[(j // 10 if by_signal else j) % len(_LINES)]
        tones.append(f"C{j}" if by_signal and (panel[1:] or not given) else "0.3")
        for i, run in enumerate([longest] if given else runs.values()):
            line = {"linestyle": style, "color": tones[j] if by_signal else f"C{i}"}
            ax.plot(
                run.time, signal.values(run), label=literal(signal.name), **line, **_steps(signal)
            )
            sensed += _draw_sensed(ax, run, signal, line["color"])
        if panel[1:]:
            entries[signal.name] = Line2D([], [], linestyle=style, color=tones[j])
    keys = sensed + _draw_aims(ax, longest, panel, tones if panel[1:] else ["0.3"], log)
    for run in runs.values():
        keys += [key for signal in panel if (key := _mark_outside(ax, run, signal))]
    entries |= {key: Line2D([], [], **(_GREY | _KEYS[key])) for key in keys}
    kinds = {signal.kind for signal in panel}
    label = panel[0].name if len(panel) == 1 else kinds.pop() if len(kinds) == 1 else ""
    size = "small" if len(label) > (18 if panel[0].kind == "state" else 12) else "medium"
    ax.set_ylabel(literal(textwrap.fill(label, 17, max_lines=3, placeholder="...")), size=size)
    if entries:
        legend_beside(ax, entries)


def _draw_sensed(ax: Any, run: Result, signal: Signal, color: str) -> list[str]:
    """Draw a signal's estimate and readings, and return the keys that the legend needs for them."""
    drawn = [("estimate", signal.estimates(run)), *(("reading", y) for y in signal.readings(run))]
    drawn = [(key, values) for key, values in drawn if values is not None]
    for key, values in drawn:
        label = literal(f"{key} of {signal.name}")
        ax.plot(run.time[:-1], values, label=label, color=color, **_KEYS[key])
    return [key for key, _ in drawn]


def _steps(signal: Signal) -> dict[str, str]:
    return {"drawstyle": "default" if signal.on_states else "steps-post"}


def _draw_aims(ax: Any, run: Result, panel: Panel, tones: list[str], log: bool) -> list[str]:
    """Draw the references and the bounds, and return the keys that the legend needs for them."""
    keys, length, lines = [], len(run.time), []
    for signal, tone in zip(panel, tones, strict=True):
        if signal.limits and signal.profile is not None:
            aim = held(signal.profile, length, length - (not signal.on_states))
            ax.plot(run.time, aim, color=tone, **_KEYS["reference"], **_steps(signal))
            keys.append("reference")
    if log:
        _scale_logarithmically(ax)
    low, high = ax.dataLim.intervaly
    reach = 4 * (high - low or abs(high) or 1)  # a bound further off would flatten the run
    for signal, tone in zip(panel, tones, strict=True):
        for looser, side in zip((np.fmin, np.fmax), signal.limits, strict=False):
            limit = held(side, length, length - (not signal.on_states))
            time, limit = _outline(run.time, limit, looser if signal.on_states else None)
            shown = np.where((low - reach < limit) & (limit < high + reach), limit, np.nan)
            lines.append((time, shown))
            if np.isfinite(shown).any():
                ax.plot(time, shown, color=tone, **_KEYS["bound"], **_steps(signal))
                keys.append("bound")
    if len(panel) == 1 and "bound" in keys and not np.array_equal(lines[0][1], lines[1][1]):
        _shade_outside(ax, lines)
    return keys


def _outline(time: Any, limit: Any, looser: Any) -> tuple[Any, Any]:
    """A state's limit holds at the samples, so between two of them the looser one is drawn."""
    if looser is None or (limit == limit[0]).all():
        return time, limit
    between = looser(limit[:-1], limit[1:])
    corners = np.column_stack([np.append(limit[0], between), limit, np.append(between, limit[-1])])
    return time.repeat(3), corners.ravel()


def _scale_logarithmically(ax: Any) -> None:
    """Where values are zero or negative, the scale is linear in a narrow strip around zero."""
    values = np.concatenate([line.get_ydata() for line in ax.lines])
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not (values <= 0).any():
        ax.set_yscale("log")
    elif sizes.size:
        strip = 10 ** np.floor(np.log10(max(sizes.min(), 1e-8 * sizes.max())))
        ax.set_yscale("symlog", linthresh=strip)
        ax.yaxis.get_major_locator().set_params(numticks=7)


def _shade_outside(ax: Any, limits: list[Any]) -> None:
    ax.margins(y=0.1)
    edges = ax.get_ylim()
    for (time, limit), edge in zip(limits, edges, strict=True):
        ax.fill_between(time, limit, edge, step="post", color="0.5", alpha=0.15, lw=0)
    ax.set_ylim(edges)


def _mark_outside(ax: Any, run: Result, signal: Signal) -> str | None:
    """Mark where a state or a row is outside its band, and return the legend's key if ever."""
    if signal.kind not in ("state", "constraint"):
        return None
    values = signal.values(run)
    low, high = (held(side, len(values)) for side in signal.limits)
    outside = np.maximum(low - values, values - high) > REFEREE * np.abs(values).max()
    outside[0 if signal.on_states else -1] = False
    if not signal.soft:
        outside &= np.isin(np.arange(len(values)), run.violations)
    if not outside.any():
        return None
    key = "soft violation" if signal.soft else "violation"
    ax.plot(run.time[outside], values[outside], **_KEYS[key])
    return key
