"""The picture of one run, or of several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybridctl._errors import ProblemError
from hybridctl._loop.result import Result
from hybridctl._model.features import RULES, Feature
from hybridctl._plots.axes import date_numbers, legend_beside, new_axes, show_dates
from hybridctl._plots.curves import draw_curves
from hybridctl._plots.lanes import draw_devices, draw_modes
from hybridctl._plots.signals import (
    LANES,
    Panel,
    Signal,
    chosen_panels,
    compact_panels,
    full_panels,
    measured_states,
    named,
    signals_of,
)
from hybridctl._problem.problem import Problem

# Programs count on the axes of such a problem being those of the states, the inputs and the mode.
_COMPACT = RULES | {
    Feature.OFFSETS,
    Feature.CROSS_WEIGHT,
    Feature.REFERENCES,
    Feature.SWITCH_COSTS,
    Feature.STATE_BOUNDS,
    Feature.INPUT_BOUNDS,
}


def plot(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    ax: Any = None,
    signals: str | Sequence[str | Sequence[str]] | None = None,
    log: bool | str | Sequence[str] = False,
) -> Any:
    """Draw a run, with its references, bands and violations, or several runs over each other.

    A run with an estimator has its estimates and readings beside the states, and a panel for each
    output that is no state. If every run has a clock, the axis shows dates and times,
    in the zone of the first.

    Parameters
    ----------
    results : Result, a sequence of them, or a mapping from labels to them
    ax : sequence of Axes, optional
        One for each panel. Without `signals`, one each for the states, the inputs (if the plant
        has any) and the modes will do.
    signals : sequence, optional
        One entry a panel: a name, or a list of names. The names are those of the states, outputs,
        inputs, devices and forecasts, "mode", "price of ...", "constraints[0]", and the groups
        "states", "outputs", "inputs", "constraints", "devices", "prices" and "forecasts". "all"
        gives a panel for each state and input, a lane for each device, and beneath them the prices,
        the forecasts and the constraints that hold a load. That is the default, but for a problem
        with only weights, rules and constant bounds: "states", "inputs" and "mode". A Model has
        its own names, and the group "profiles".
    log : bool or sequence of str
        Whether the states, or else the named signals, have a logarithmic scale.

    Returns
    -------
    ndarray of Axes
    """
    runs = _labelled(results)
    problem = next(iter(runs.values())).problem
    known = signals_of(problem, max(len(run.modes) for run in runs.values()))
    sensed = any(run.outputs is not None for run in runs.values())
    panels = _panels(problem, known, sensed, signals, None if ax is None else np.size(ax))
    scaled = _scaled(known, log)
    axes = np.ravel(_new_axes(panels, runs) if ax is None else ax)
    clocks = [run.problem.clock for run in runs.values() if run.problem.clock is not None]
    if dated := len(clocks) == len(runs):
        pairs = zip(runs.items(), clocks, strict=True)
        runs = {key: replace(run, time=date_numbers(x, len(run.time))) for (key, run), x in pairs}
    for one, panel in zip(axes, panels, strict=True):
        _draw(one, runs, panel, any((x.kind, x.name) in scaled for x in panel))
    if len(runs) > 1 and not any(panel[0].kind in LANES for panel in panels):
        legend_beside(axes[-1], _run_keys(runs))
    axes[-1].set_xlabel("step" if problem.system.dt is None else "time")
    if dated:
        show_dates(axes, clocks[0])
    elif ax is None:
        axes[-1].ticklabel_format(axis="x", scilimits=(-3, 6), useMathText=True)
    if ax is None:
        axes[0].figure.align_ylabels()
    return axes


def _labelled(results: Any) -> dict[str, Result]:
    named = isinstance(results, Mapping)
    listed = list(results.values() if named else results if np.iterable(results) else [results])
    if not listed or not all(isinstance(result, Result) for result in listed):
        raise ProblemError("plot() takes a Result, or a list or a mapping of them.")
    if len(set(map(_shape, listed))) > 1:
        raise ProblemError(
            "Runs that are drawn together must have the same sizes n, m and q, or if they are of "
            "models, the same names."
        )
    labels = [str(key) for key in results] if named else [r.controller for r in listed]
    if len(set(labels)) < len(labels):
        labels = [f"{j + 1}: {label}" for j, label in enumerate(labels)]
    return dict(zip(labels, listed, strict=True))


def _shape(result: Result) -> tuple[object, ...]:
    system = result.problem.system
    if result.problem._view:
        return tuple(x[:2] for x in result._named[0] if x.kind != "profile")
    return *system._sizes, len(system.devices)


def _panels(
    problem: Problem, known: list[Signal], sensed: bool, choice: Any, count: int | None
) -> list[Panel]:
    """Return the chosen panels, or else the usual ones, for `count` axes if they are given.

    A run that is `sensed` has readings, of which those that are no state need panels.
    """
    outputs = (
        np.flatnonzero(measured_states(problem) < 0).tolist() if sensed or problem._view else []
    )
    if choice is not None:
        layouts = [chosen_panels(known, choice, outputs)]
    elif problem._view:
        layouts = [full_panels(known, outputs)]
    else:
        layouts = [compact_panels(known), full_panels(known, outputs)]
        layouts = layouts if problem.features <= _COMPACT and not sensed else layouts[::-1]
        layouts.append(full_panels([x for x in known if x.kind != "constraint"]))
    for panels in layouts:
        if count in (None, len(panels)):
            return panels
    count = len(layouts[0])
    raise ProblemError(f"ax must be {count} axes: plt.subplots({count}, sharex=True).")


def _scaled(known: list[Signal], log: Any) -> set[tuple[str, str]]:
    """Return the kind and the name of each signal that has a logarithmic scale."""
    if isinstance(log, bool | np.bool_):
        return {(x.kind, x.name) for x in known if log and x.kind == "state"}
    names = log if isinstance(log, list | tuple) else [log]
    return {(x.kind, x.name) for name in names for x in named(known, name)}


def _new_axes(panels: list[Panel], runs: Mapping[str, Result]) -> Any:
    modes = next(iter(runs.values())).problem.system.n_modes

    def height(panel: Panel) -> float:
        if panel[0].kind == "mode":
            return max(1, len(runs) / 5, min(modes / 4, 2.4))
        if panel[0].kind == "device":
            return max(0.7, len(panel) * max(0.3, 0.15 * len(runs)), len(runs) / 5)
        tall = {"state": 1.5, "output": 1.5, "input": 1.2, "constraint": 1.2}.get(
            panel[0].kind, 1.0
        )
        return max(tall * (1.5 if panel[1:] or len(panels) < 3 else 1), min(len(panel), 10) / 5)

    heights = [height(panel) for panel in panels]
    return new_axes((8, sum(heights) + 0.8), nrows=len(panels), sharex=True, height_ratios=heights)


def _draw(ax: Any, runs: Mapping[str, Result], panel: Panel, log: bool) -> None:
    if panel[0].kind == "device":
        draw_devices(ax, runs, panel)
    elif panel[0].kind == "mode":
        draw_modes(ax, runs, panel[0])
    else:
        draw_curves(ax, runs, panel, log)
    if panel[0].kind in LANES:  # any hard limit, be it a guard or a constraint on many states
        for run in (run for run in runs.values() if len(run.violations)):
            place = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            marks = ax.scatter(
                run.time[run.violations],
                [1] * len(run.violations),
                20,
                "tab:red",
                marker="x",
                **place,
            )
            if len(runs) == 1:
                legend_beside(ax, {"violation": marks})
    ax.grid(alpha=0.25, axis="x" if panel[0].kind == "device" else "both")


def _run_keys(runs: Mapping[str, Result]) -> dict[str, Any]:
    from matplotlib.lines import Line2D

    return {label: Line2D([], [], color=f"C{i}") for i, label in enumerate(runs)}
