"""Add levels to the table, each finer than the last, where runs may still beat the best one."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

import hybridctl as hc
from hybridctl_search._plant import Plant, schedule_cost
from hybridctl_search._search import Search
from hybridctl_search._stages.grid.beam import Beam, advance
from hybridctl_search._stages.grid.first_level import MAX_STEP_EDGES, FirstLevel
from hybridctl_search._stages.grid.table import Table, fill

MAX_VERTICES = 40_000_000  # over all levels
_MAX_SLOTS = 5_000_000  # of a beam, over all steps
_SLOTS = 32, 900  # the least and the most at a node
_PADDING = 3.0  # around a window, in cells of the level before
RATIOS = 1.2, 1.5, 3.0  # of one cell to the next: the least that pays, the least tried, the most


class Levels:
    """A search's `table`, which starts with no level."""

    def __init__(self, search: Search) -> None:
        self._search = search
        plant = self._plant = self._wide = search.plant
        (N, self._q), n = plant.mode_price.shape, len(plant.x0)
        self._pace = 1e-8 * (2 + n + plant.rows.shape[1]) + 2e-9 * n * 2**n  # of one edge
        windows = np.zeros((0, n)), np.zeros((0, n + 1), np.int64)
        rest = np.zeros((N + 1, n)), np.zeros(N), np.zeros((4, n))
        self.table = Table(np.zeros(0), np.zeros((0, n)), *windows, *rest)
        self._counts = np.zeros(plant.live[1:].shape)  # the finest level's vertices

    def states(self) -> hc.Array:
        """Return the states (N + 1, n) of the best schedule."""
        assert self._search.modes is not None
        schedule_cost(self._plant, self._search.modes, states := np.empty(self._plant.x_ref.shape))
        return states

    def begin(self, first: FirstLevel) -> None:
        """Add the first level."""
        self._first = first
        self.table = self.table._replace(bends=first.bends, floors=first.prices.copy())
        low, high = np.where(self._plant.live[:-1, :, None], first.windows[:, :, None], np.nan)
        self.add(first.cell, low, high)

    def _shapes(self, cell: hc.Array, low: hc.Array, high: hc.Array) -> hc.Array:
        """Return the vertices (N, V, n) along each axis. Step 0 has x0 alone."""
        shapes = np.where(high >= low, np.floor((high - low) / cell) + 2, 0)
        shapes[0] = self._plant.live[0, :, None]
        return shapes

    def add(self, cell: hc.Array, low: hc.Array, high: hc.Array) -> None:
        """Add a level with the windows (N, V, n) from `low` to `high`."""
        table, plant, n = self.table, self._plant, len(cell)
        shapes, corners = self._shapes(cell, low, high), np.where(high >= low, low, 0)
        corners[0], self._counts = plant.x0, shapes.prod(axis=2)
        ends = len(table.values) + self._counts.cumsum()
        values = np.empty(int(ends[-1]))
        values[: len(table.values)] = table.values
        rows = np.column_stack([shapes.reshape(-1, n), ends - self._counts.ravel()])
        self.table = table._replace(
            values=values,
            cells=np.vstack([table.cells, cell]),
            corners=np.vstack([table.corners, corners.reshape(-1, n)]),
            shapes=np.vstack([table.shapes, rows.astype(np.int64)]),
        )
        margins = self._first.margins * (cell[0] / self._first.cell[0])
        self._wide = plant._replace(limits=plant.limits + margins[..., None] * [-1, 1])

    def _slices(self, edges: hc.Array) -> Iterator[tuple[int, int]]:
        """Cut steps with so many `edges` each into ranges that take a slice of the budget."""
        ends, first = np.cumsum(edges * self._pace), 0
        while first < len(edges):
            limit = (ends[first - 1] if first else 0) + self._search.budget.slice()
            last = max(int(np.searchsorted(ends, limit)), first + 1)
            yield first, last
            first = last

    def _spend(self, edges: float) -> float:
        self._search.budget.nodes += int(edges)
        return float(edges * self._pace + 1e-5)

    def fill(self) -> Generator[float, None, float]:
        """Fill the finest level, and return its bound."""
        plant, table, N = self._plant, self.table, len(self._counts)
        edges = self._counts.sum(axis=1)[::-1] * self._q
        for done, end in self._slices(edges):
            fill(self._wide, table, N - end, N - done, self._first.exits)
            yield self._spend(edges[done:end].sum())
        bound = table.values.item(table.shapes[plant.start - self._counts.size, -1])
        # No partial sum of a path that could beat the best one is larger than these terms.
        prices = 2 * np.abs(plant.mode_price.min(axis=1)).sum()
        terms = abs(self._search.cost) + prices + np.abs(plant.x_price * self.states()).sum()
        # A vertex is placed to the round-off in the state, and its neighbours may be far dearer.
        misplaced = np.vdot(table.bends * table.cells[0], np.abs(self.states()))
        return float(bound - 1e-15 * ((N + 100) * terms + 4 * misplaced))

    def _beam(self, plant: Plant, ceiling: float) -> Generator[float, None, Beam]:
        """Run a beam that takes a small share of the finest level's work."""
        slots = np.clip(self._counts.sum() / plant.live.sum() / 16, *_SLOTS)
        slots = min(slots, _MAX_SLOTS / plant.live.size, MAX_STEP_EDGES / 4 / plant.successor.size)
        beam = Beam.start(plant, max(round(slots ** (1 / len(plant.x0))), 2))
        for first, last in self._slices(np.full(len(plant.drift), len(beam.children))):
            yield self._spend(advance(plant, self.table, beam, first, last, ceiling))
        return beam

    def lead(self) -> Iterator[float]:
        """Look for a better schedule."""
        ceiling = self._search.cost if len(self.table.cells) else math.inf
        if (modes := (yield from self._beam(self._plant, ceiling)).best()) is not None:
            self._search.offer(modes)

    def finer(self, bound: float) -> Generator[float, None, bool]:
        """Add the level that should close the gap above a bound, or as fine a one as fits."""
        search, cell = self._search, self.table.cells[-1]
        if search.proven or search.modes is None:
            return False
        gap, wanted = search.cost - bound, search.cost - search.cutoff
        beam = yield from self._beam(self._wide, search.cost + gap / 4)
        best = np.arange(len(search.modes) + 1), search.problem.automaton.walk(search.modes)
        beam.low[best] = np.minimum(beam.low[best], states := self.states())
        beam.high[best] = np.maximum(beam.high[best], states)
        low, high = beam.low[:-1] - _PADDING * cell, beam.high[:-1] + _PADDING * cell
        ratio = np.clip(math.sqrt(gap / (0.6 * wanted)) if wanted else math.inf, *RATIOS[1:])
        while ratio >= RATIOS[0]:
            counts = self._shapes(cell / ratio, low, high).prod(axis=2).sum(axis=1)
            fits = counts.sum() + len(self.table.values) <= MAX_VERTICES
            if fits and counts.max() * self._q <= MAX_STEP_EDGES:
                self.add(cell / ratio, low, high)
                return True
            ratio /= 1.1
        return False
