"""The schedule: a lane for each device, or the modes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridctl._loop.result import Result
from hybridctl._plots.axes import legend_beside, literal
from hybridctl._plots.signals import Panel, Signal

_MARKERS = "o*xs+^dv"
_LANE = 0.75  # of the distance between two lanes


def draw_modes(ax: Any, runs: Mapping[str, Result], mode: Signal) -> None:
    """Draw each run's modes as steps."""
    entries = {}
    for i, (label, run) in enumerate(runs.items()):
        style: dict[str, Any] = {"color": "0.2"}
        if len(runs) > 1:
            marker = _MARKERS[i % len(_MARKERS)] if len(run.modes) <= 60 else None
            style = {"color": f"C{i}", "marker": marker, "mfc": "none", "lw": 1}
        shift = 0.3 * ((i + 0.5) / len(runs) - 0.5)  # so that equal schedules all show
        modes = mode.values(run) + shift
        (entries[label],) = ax.step(run.time, modes, where="post", markevery=slice(-1), **style)
    numbering = run.problem.system._numbering
    ticks = range(0, numbering.size, 1 + numbering.size // 12)
    ax.set_yticks(ticks, [literal(numbering.name(i)) for i in ticks])
    ax.set(ylabel="mode", ylim=(-0.4, numbering.size - 0.6))
    if len(runs) > 1:
        legend_beside(ax, entries)


def draw_devices(ax: Any, runs: Mapping[str, Result], panel: Panel) -> None:
    """Draw a lane for each device, filled from level 0. Several runs share it in strips."""
    entries, labels = {}, []
    height = _LANE / len(runs)
    for lane, signal in enumerate(panel):
        low, high = min(*signal.levels, 0), max(*signal.levels, 0)
        span = "" if (low, high) == (0, 1) else f"\n{low:g} to {high:g}"
        labels.append(literal(signal.name + span))
        ax.axhspan(-lane, _LANE - lane, color="0.5", alpha=0.08, lw=0)
        for i, (label, run) in enumerate(runs.items()):
            floor, scale = _LANE - lane - height * (i + 1), height / (high - low or 1)
            tops = floor + scale * (signal.values(run) - low)
            entries[label] = ax.fill_between(
                run.time, floor - scale * low, tops, step="post", color=f"C{i}", alpha=0.8, lw=0.4
            )
    ax.set_yticks(_LANE / 2 - np.arange(len(panel)), labels)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(0.85 - len(panel), _LANE + 0.15)
    if len(runs) > 1:
        legend_beside(ax, entries)
