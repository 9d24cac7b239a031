"""The stage "hull": the convex hull of what can be reached, for linear costs on a few states.

With no input and no weight, all that the rest of a schedule costs is linear in the point
``[x; cost so far]``. So at each step and node, only the vertices of the convex hull of those points
can lead to the least cost, and the others are dropped. Limits are left out: they only add to it.

A dropped point lies within `_ERROR` of the hull, by each coordinate's size. What that can change
comes off the bound: it times the steepest slope of the cost-to-go, whose hull is found alike.
"""

from __future__ import annotations

import importlib
from collections.abc import Generator, Iterator

import numpy as np

import hybridctl as hc
from hybridctl_search._stages import Share, Stage
from hybridctl_search._stages.planes import has_linear_cost_to_go

_MOST_STATES = 3
_ERROR = 1e-10
_FLAT = 1e-13  # points that spread less than this in a direction count as not spread in it


class _TooManyError(Exception):
    """The vertices are too many, or cannot be told."""


def _vertices(points: hc.Array, most: int) -> hc.IntArray:
    """Return the indices of the vertices of the hull of some points (count, d)."""
    from scipy.spatial import ConvexHull, QhullError

    if not np.abs(points).max() < 1e150:
        raise _TooManyError
    if len(points) <= points.shape[1] + 2:
        return np.arange(len(points))
    size = np.abs(points).max(axis=0)
    centred = (points - points.mean(axis=0)) / np.where(size > 0, size, 1)
    basis, spread, _ = np.linalg.svd(centred, full_matrices=False)
    if (rank := np.count_nonzero(np.abs(basis).max(axis=0) * spread > _FLAT)) < 2:
        return np.unique([basis[:, 0].argmin(), basis[:, 0].argmax()])
    try:
        hull = ConvexHull(basis := basis[:, :rank])
    except QhullError:
        raise _TooManyError from None
    outside = (basis @ hull.equations[:, :-1].T + hull.equations[:, -1]).max()
    if len(hull.vertices) > most or outside * spread[0] > _ERROR / 100:
        raise _TooManyError
    return hull.vertices.astype(np.int64)


class Hull(Stage):
    """One pass backwards for the slopes, and one forwards for the schedule and its bound."""

    def share(self) -> Share | None:
        """Wait a little, as "planes" is quicker where it succeeds."""
        search = self.search
        applies = len(search.x0) <= _MOST_STATES and has_linear_cost_to_go(search)
        return Share(search.tuning.hull_weight, search.tuning.hull_delay) if applies else None

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Import Qhull."""
        if hc.Feature.PRICES in problem.features and not problem.system.n_inputs:
            importlib.import_module("scipy.spatial")

    def steps(self) -> Iterator[float]:
        """Take both passes, unless a hull gets too many vertices."""
        self.search.budget.imported("scipy.spatial")
        try:
            yield from self._forwards((yield from self._slopes()))
        except _TooManyError:
            return

    def _reduced(self, points: hc.Array) -> Generator[float, None, hc.IntArray]:
        kept = _vertices(points, self.search.tuning.most_vertices)
        self.search.budget.nodes += len(points)
        yield 1e-4 + len(points) * (1e-6 + 3e-9 * len(kept))
        return kept

    def _slopes(self) -> Generator[float, None, hc.Array]:
        """Return the steepest slope (N + 1, n + 1) of any remainder's cost, at each time."""
        plant = self.search.plant
        slopes, steepest = (
            np.zeros((1, len(plant.x0))),
            np.ones((len(plant.x_price), len(plant.x0) + 1)),
        )
        for k in reversed(range(len(steepest))):
            steepest[k, :-1] = 2 * np.abs(slopes).max(axis=0) + np.abs(plant.x_price[k])
            slopes = np.vstack([*((slopes + plant.x_price[k]) @ plant.A[0])])
            slopes = slopes[(yield from self._reduced(slopes))]
        return steepest

    def _forwards(self, steepest: hc.Array) -> Iterator[float]:
        search, plant, automaton = self.search, self.search.plant, self.search.problem.automaton
        points, nodes, loss, links = np.append(plant.x0, 0)[None], np.array([plant.start]), 0.0, []
        for k, drift in enumerate(plant.drift):
            targets = automaton.successor[nodes]
            parents, modes = np.nonzero((targets >= 0) & automaton.live[k + 1, targets])
            A, offsets = plant.A[0, modes], (plant.c + drift)[modes]
            x = np.einsum("pab,pb->pa", A, points[parents, :-1]) + offsets
            paid = plant.edge_cost[nodes[parents], modes] + plant.mode_price[k, modes]
            terms = np.einsum("pab,pb->pa", np.abs(A), np.abs(points[parents, :-1])) + np.abs(
                offsets
            )
            sizes = np.column_stack([terms, np.abs(points[parents, -1]) + np.abs(paid)]).max(axis=0)
            loss += _ERROR * float(sizes @ steepest[k + 1])
            points = np.column_stack([x, points[parents, -1] + paid + x @ plant.x_price[k + 1]])
            nodes, kept = targets[parents, modes], []
            for node in np.unique(nodes):
                own = np.flatnonzero(nodes == node)
                kept.append(own[(yield from self._reduced(points[own]))])
            order = np.concatenate(kept)
            points, nodes = points[order], nodes[order]
            links.append((parents[order], modes[order]))
        best, schedule = int(points[:, -1].argmin()), np.empty(len(links), np.int64)
        search.lift(float(points[best, -1]) - loss, "hull")
        for k, (parents, modes) in reversed(list(enumerate(links))):
            schedule[k], best = modes[best], parents[best]
        search.offer(schedule)


STAGE = Hull
