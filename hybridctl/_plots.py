"""Pictures of runs and of policies. Nothing here shows a window; matplotlib loads on first use."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, as_array, as_vector, check_count
from hybridctl._errors import InfeasibleError, ProblemError, SolverError
from hybridctl._loop.result import Result
from hybridctl._loop.simulator import design_policy
from hybridctl._problem.problem import Feature, Problem, rows_from
from hybridctl._strategy.interfaces import Controller, Policy, Step, check_support
from hybridctl._strategy.registry import Spec, make_controller

_LINES: tuple[Any, ...] = (
    "-",
    "--",
    "-.",
    ":",
    (0, (8, 2)),
    (0, (5, 1, 1, 1, 1, 1)),
    (0, (1, 4)),
    (0, (3, 4)),
)
_MARKERS = "o*xs+^dv"


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def legend_beside(ax: Any, entries: Mapping[str, Any]) -> None:
    """Put a legend of handles, by label, to the right of the axes."""
    labels, columns = [literal(label) for label in entries], 1 + (len(entries) - 1) // 10
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
    ax.legend(list(entries.values()), labels, ncols=columns, **place)


def new_axes(size: tuple[float, float], **grid: Any) -> Any:
    """Return the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained", **grid)[1]


def plot(results: Result | Sequence[Result] | Mapping[str, Result], *, ax: Any = None) -> Any:
    """Draw a run, with its references and bounds, or several runs over each other.

    Parameters
    ----------
    results : Result, a sequence of them, or a mapping from labels to them
    ax : sequence of Axes, optional
        One each for the states, the inputs (if the plant has any) and the modes.

    Returns
    -------
    ndarray of Axes
    """
    runs = _labelled(results)
    first = next(iter(runs.values()))
    system, bounds = first.problem.system, first.problem.bounds
    panels = 3 if system.n_inputs else 2
    if ax is None:
        heights = [*[3, 2][: panels - 1], max(1.3, len(runs) / 4, min(system.n_modes / 3, 3))]
        ax = new_axes(
            (7.5, 0.8 * sum(heights) + 0.6), nrows=panels, sharex=True, height_ratios=heights
        )
    axes = np.ravel(ax)
    if len(axes) != panels:
        raise ProblemError(f"ax must be {panels} axes: plt.subplots({panels}, sharex=True).")
    _draw_signals(axes[0], runs, "state", first.problem.x_ref, (bounds.x_min, bounds.x_max))
    if system.n_inputs:
        _draw_signals(axes[1], runs, "input", first.problem.u_ref, (bounds.u_min, bounds.u_max))
    _draw_modes(axes[-1], runs)
    axes[-1].set_xlabel("step" if system.dt is None else "time")
    for panel in axes:
        panel.grid(alpha=0.25)
    return axes


def _labelled(results: Any) -> dict[str, Result]:
    named = isinstance(results, Mapping)
    listed = list(results.values() if named else results if np.iterable(results) else [results])
    if not listed or not all(isinstance(result, Result) for result in listed):
        raise ProblemError("plot() takes a Result, or a list or a mapping of them.")
    if len({result.problem.system.B.shape for result in listed}) > 1:
        raise ProblemError("Runs that are drawn together must have the same sizes n, m and q.")
    labels = [str(key) for key in results] if named else [r.controller for r in listed]
    if len(set(labels)) < len(labels):
        labels = [f"{j + 1}: {label}" for j, label in enumerate(labels)]
    return dict(zip(labels, listed, strict=True))


def _held(values: Any, length: int) -> Any:
    return (
        rows_from(values, 0, length)
        if len(values)
        else np.full((length, *values.shape[1:]), np.nan)
    )


def _draw_signals(
    ax: Any, runs: dict[str, Result], kind: str, reference: Array, limits: Any
) -> None:
    """One run has a colour a signal. Several have a colour a run, and a line style a signal."""
    from matplotlib.lines import Line2D

    longest, single = max(runs.values(), key=lambda run: len(run.time)), len(runs) == 1
    names = getattr(longest.problem.system, f"{kind}_names")
    shape = {"drawstyle": "steps-post"} if kind == "input" else {}
    tracked = reference.any() or (
        kind == "state" and Feature.REFERENCES in longest.problem.features
    )
    entries = {}
    for j, name in enumerate(names):
        style = _LINES[(j // 10 if single else j) % len(_LINES)]
        tone = f"C{j}" if single else "0.3"
        for i, run in enumerate(runs.values()):
            values = _held(getattr(run, f"{kind}s")[:, j], len(run.time))
            ax.plot(
                run.time,
                values,
                linestyle=style,
                color=f"C{j if single else i}",
                label=literal(name),
                **shape,
            )
        entries[name] = Line2D([], [], linestyle=style, color=tone)
        if tracked:
            ax.plot(
                longest.time,
                _held(reference[:, j], len(longest.time)),
                "--",
                color=tone,
                lw=0.8,
                **shape,
            )
    low, high = ax.dataLim.intervaly
    reach = 4 * (high - low or abs(high) or 1)  # a bound further off would flatten the run
    near = [(j, y) for side in limits for j, y in enumerate(side) if low - reach < y < high + reach]
    for j, y in near:
        ax.axhline(y, linestyle=":", color=f"C{j}" if single else "0.3", lw=1.2)
    if tracked:
        entries["reference"] = Line2D([], [], linestyle="--", color="0.3", lw=0.8)
    if near:
        entries["bound"] = Line2D([], [], linestyle=":", color="0.3", lw=1.2)
    ax.set_ylabel(kind)
    legend_beside(ax, entries)


def _draw_modes(ax: Any, runs: dict[str, Result]) -> None:
    entries = {}
    for i, (label, run) in enumerate(runs.items()):
        style: dict[str, Any] = {"color": "0.2"}
        if len(runs) > 1:
            marker = _MARKERS[i % len(_MARKERS)] if len(run.modes) <= 60 else None
            style = {"color": f"C{i}", "marker": marker, "mfc": "none", "lw": 1}
        shift = 0.3 * ((i + 0.5) / len(runs) - 0.5)  # so that equal schedules all show
        modes = _held(run.modes, len(run.time)) + shift
        (entries[label],) = ax.step(run.time, modes, where="post", markevery=slice(-1), **style)
    names = run.problem.system.mode_names
    ticks = range(0, len(names), 1 + len(names) // 12)
    ax.set_yticks(ticks, [literal(names[i]) for i in ticks])
    ax.set(ylabel="mode", ylim=(-0.4, len(names) - 0.6))
    if len(runs) > 1:
        legend_beside(ax, entries)


def plot_regions(
    problem: Problem,
    controller: Spec | Controller | Policy,
    *,
    limits: ArrayLike = ((-1, 1), (-1, 1)),
    plane: tuple[int, int] = (0, 1),
    through: ArrayLike | None = None,
    resolution: int | None = None,
    ax: Any = None,
) -> Any:
    """Colour a plane of the state space by the mode that a policy takes at step 0.

    It is blank where the policy finds no action.

    Parameters
    ----------
    controller : str, mapping, Controller or Policy
        A controller is designed once, or at every point if its policy follows one plan.
    limits : (2, 2) array_like
        The ranges of the two states that `plane` picks.
    through : (n,) array_like, optional
        The values of the other states; by default those of the reference.
    resolution : int, optional
        Points along each side: by default 151, or 41 with a design at every point.

    Returns
    -------
    Axes
    """
    from matplotlib.colors import ListedColormap, to_rgba
    from matplotlib.patches import Patch

    system, box = problem.system, as_array("limits", limits)
    if box.shape != (2, 2) or (box[:, 0] >= box[:, 1]).any():
        raise ProblemError(f"limits must be ((low, high), (low, high)), got {box.tolist()}.")
    if len(plane) != 2 or len(set(plane) & set(range(system.n_states))) != 2:
        raise ProblemError(f"plane must be two of the states 0 to {system.n_states - 1}: {plane}.")
    origin = problem.x_ref[0] if through is None else as_vector("through", through, system.n_states)
    mode_at, costly = _first_mode(problem, controller, origin)
    size = check_count(
        "resolution", (41 if costly else 151) if resolution is None else resolution, 2
    )
    sides, modes = np.linspace(box[:, 0], box[:, 1], size), np.full((size, size), np.nan)
    for row, column in np.ndindex(size, size):
        x = origin.copy()
        x[list(plane)] = sides[column, 0], sides[row, 1]
        with contextlib.suppress(InfeasibleError, SolverError):
            modes[row, column] = mode_at(x)
    ax = new_axes((5.8, 4.5)) if ax is None else ax
    colours = [to_rgba(f"C{i}", 0.75 / (1 + i // 10)) for i in range(system.n_modes)]
    ax.pcolormesh(*sides.T, modes, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5)
    ax.set_xlabel(literal(system.state_names[plane[0]]))
    ax.set_ylabel(literal(system.state_names[plane[1]]))
    seen = [i for i in range(system.n_modes) if (modes == i).any()]
    legend_beside(ax, {f"mode {system.mode_names[i]}": Patch(color=colours[i]) for i in seen})
    return ax


def _first_mode(
    problem: Problem, controller: Any, origin: Array
) -> tuple[Callable[[Array], int], bool]:
    """Return the mode at step 0 as a function of the state, and whether each call is a design."""
    policy = controller if isinstance(controller, Policy) else None
    if policy is None:
        check_support(controller := make_controller(controller), problem)
        with contextlib.suppress(InfeasibleError):  # other points may be feasible
            policy = design_policy(controller, problem, origin, 1)
        policy = None if policy is None or policy.local else policy
    allowed = problem.automaton.modes(0, problem.automaton.start)

    def mode_at(x: Array) -> int:
        acting = policy or design_policy(controller, problem, x, 1)
        return acting.act(Step(0, x, problem.switching.initial_mode, allowed)).mode

    return mode_at, policy is None
