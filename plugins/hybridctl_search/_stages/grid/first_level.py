"""Where the first level lies: around the reference and a known run, within what can be reached."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.reach import reachable_states
from hybridctl_plan.rows import by_step
from hybridctl_search._search import Search
from hybridctl_search._stages.grid.envelopes import curvatures, extent, rounding_errors, spread

MAX_STEP_EDGES = 1_500_000  # vertices × modes, as one step of a level cannot pause
_LEAST_CELLS = 6  # across the widest window, so that the limits are seen
_LARGEST = 1e80  # of a state: well inside the sizes at which the reachable boxes are cut off


class Aims(NamedTuple):
    """What the first level is laid out for."""

    loss: float = 0.1  # the share of the cost that it may lose between vertices
    edge: float = 8.0  # the weight on a state at its edge, in mean costs of a step
    vertices: float = 6e6  # at most


class FirstLevel(NamedTuple):
    """The `cell` (n,), the windows (2, N, n), and the rest of what the table needs.

    `margins` (N, r + 1) is how far each row is widened. For the others, see `Table` and `fill`.
    """

    cell: hc.Array
    windows: hc.Array
    margins: hc.Array
    bends: hc.Array
    prices: hc.Array
    exits: hc.Array


def first_level(
    search: Search, states: hc.Array, aims: Aims
) -> Generator[float, None, FirstLevel | None]:
    """Lay the level out from the `states` (N + 1, n) of the best schedule; None if too large."""
    (N, n), plant, cost, rows = states[1:].shape, search.plant, search.cost, search.problem.rows
    box = np.array(reachable_states(search.problem, search.x0).transpose(1, 0, 2))
    box = np.where(np.abs(box) < 1e100, box, [[[-1e100]], [[1e100]]])
    bends = (yield from curvatures(plant)).diagonal(axis1=1, axis2=2) / 2
    least = plant.mode_price.min(axis=1)
    excess = cost - least.sum() - np.vdot(plant.x_price, states)
    if not (np.isfinite(bends).all() and excess > 0):
        return None
    if np.abs([states, plant.x_ref]).max() > _LARGEST:
        return None
    exit_cost = aims.edge * excess / N
    half = np.sqrt(2 * exit_cost * spread(plant.G))
    near = np.sort([plant.x_ref, states], axis=0)[:, :-1] + [-half, half]
    widths = (np.minimum(near[1], box[1, :-1]) - np.maximum(near[0], box[0, :-1])).max(axis=0)
    # Between vertices the mean loss is a sixth of bend × cell², at each step and for each state.
    with np.errstate(divide="ignore"):
        cell = np.sqrt(6 * aims.loss * excess / n / bends[:-1].sum(axis=0))
    sizes = np.abs(states).max(axis=0)
    cell = np.maximum(np.minimum(cell, widths / _LEAST_CELLS), 1e-7 * sizes)
    cell = np.where(cell > 0, cell, 1e-100)
    E = yield from rounding_errors(plant, cell)
    for scale in (1.0, 2.0):
        radius = scale * extent(E, np.eye(n))
        domain = box + np.array([-radius, radius])
        windows = np.clip(domain[:, :-1], *near)
        vertices = (np.diff(windows, axis=0)[0] / (scale * cell) + 2).prod(axis=1)
        vertices *= plant.live[:-1].sum(axis=1)
        if vertices.sum() <= aims.vertices and vertices.max() * len(plant.c) <= MAX_STEP_EDGES:
            prices = least + (plant.x_price * domain).min(axis=0)[1:].sum(axis=1)
            exits = np.where((windows != domain[:, :-1]).any(axis=(0, 2)), exit_cost, np.inf)
            margins = np.pad(by_step(rows, scale * extent(E, rows.H)), ((0, 0), (0, 1)))
            return FirstLevel(
                scale * cell, windows, margins, np.array(bends, order="C"), prices, exits
            )
    return None
