"""The regions of the state space in which a policy takes each mode."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, as_array, check_count
from hybridctl._errors import InfeasibleError, ProblemError, SolverError
from hybridctl._loop.design import design_policy
from hybridctl._model.labels import read_state
from hybridctl._plots.axes import legend_beside, literal, new_axes
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Controller, Policy, Step, check_support
from hybridctl._strategy.registry import Spec, make_controller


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
    origin = problem.x_ref[0] if through is None else read_state("through", through, system)
    mode_at, costly = _first_mode(problem, controller, origin)
    size = check_count(
        "resolution", (41 if costly else 151) if resolution is None else resolution, 2
    )
    sides, modes = np.linspace(box[:, 0], box[:, 1], size), np.full((size, size), -1)
    for row, column in np.ndindex(size, size):
        x = origin.copy()
        x[list(plane)] = sides[column, 0], sides[row, 1]
        with contextlib.suppress(InfeasibleError, SolverError):
            modes[row, column] = mode_at(x)
    ax = new_axes((5.8, 4.5)) if ax is None else ax
    numbering, seen = system._numbering, np.unique(modes[modes >= 0]).tolist()
    # Each listed mode has its own colour in every picture. Of more, only those that occur get one.
    shown = list(range(system.n_modes)) if numbering.listed else seen or [0]
    colours = {i: to_rgba(f"C{j}", 0.75 / (1 + j // 10)) for j, i in enumerate(shown)}
    places, cmap = np.searchsorted(shown, modes), ListedColormap(list(colours.values()))
    ax.pcolormesh(
        *sides.T, np.where(modes < 0, np.nan, places), cmap=cmap, vmin=-0.5, vmax=len(shown) - 0.5
    )
    ax.set_xlabel(literal(system.state_names[plane[0]]))
    ax.set_ylabel(literal(system.state_names[plane[1]]))
    legend_beside(ax, {f"mode {numbering.name(i)}": Patch(color=colours[i]) for i in seen})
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
    allowed = problem.first_modes

    def mode_at(x: Array) -> int:
        acting = policy or design_policy(controller, problem, x, 1)
        return acting.act(Step(0, x, problem.initial_mode, allowed)).mode

    return mode_at, policy is None
