"""A problem's data over y = [x; u], and what in them depends on the mode."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import scales
from hybridctl_miqp._rules import open_modes


def is_quadratic(problem: hc.Problem) -> bool:
    """Whether any weight is not zero."""
    return bool(problem.factors.stage.any() or problem.factors.Gf.any())


class Stages(NamedTuple):
    """With w = n + m, and with `AB`, `offset` and `root` indexed [1 or N, 1 or q]::

        x(k+1) = AB y(k) + offset
        cost = Σ ½ |root (y - reference)|² + ½ |final (y(N) - reference)|² + prices
        low ≤ M y + shift ≤ high, in the row's `mode` (-1: in all), or at the price `soft`

    `reference`, `price`, `low` and `high` have N + 1 rows. `sizes` (w,) and `levels` (rows,) are
    the sizes of y and of the shifts. `open` (N, q) marks the modes that the rules leave.
    """

    x0: hc.Array
    AB: hc.Array
    offset: hc.Array
    root: hc.Array
    final: hc.Array
    reference: hc.Array
    price: hc.Array
    mode_price: hc.Array
    M: hc.Array
    shift: hc.Array
    mode: hc.IntArray
    soft: hc.Array
    low: hc.Array
    high: hc.Array
    sizes: hc.Array
    levels: hc.Array
    open: Any

    @classmethod
    def of(cls, problem: hc.Problem, x0: hc.Array) -> Stages:
        system, terms, rows, factors = problem.system, problem.terms, problem.rows, problem.factors
        root, last = factors.stage, ((0, 1), (0, 0))
        root = root.take(range(problem.horizon), axis=0, mode="clip") if len(root) > 1 else root
        return cls(
            x0,
            _shared(np.concatenate([system.A, system.B], axis=2)[None]),
            _shared(system.c[None]) + _shared(terms.drift),
            _shared(root),
            np.pad(factors.Gf, ((0, 0), (0, system.n_inputs))),
            np.hstack([problem.x_ref, np.pad(problem.u_ref, last)]),
            np.hstack([terms.x_price, np.pad(terms.u_price, last)]),
            terms.mode_price,
            np.hstack([rows.H, rows.G]),
            rows.shift,
            rows.mode,
            rows.soft,
            rows.low,
            rows.high,
            scales(problem, x0),
            np.abs(rows.shift).max(axis=0),
            open_modes(problem.tracks, problem.horizon, system.n_modes),
        )

    @property
    def horizon(self) -> int:
        return len(self.mode_price)

    def along(self, modes: hc.IntArray, first: int, x: hc.Array) -> Stages:
        """Return the steps from `first` on, from the state x, as a plant with one mode."""
        steps, modes = np.arange(first, len(modes)), modes[first:]

        def taken(table: hc.Array) -> hc.Array:
            return np.asarray(table[steps % len(table), modes % table.shape[1], None])

        shift = np.pad(self.shift[modes % len(self.shift)], ((0, 1), (0, 0)))
        holds = (self.mode < 0) | (self.mode == np.append(modes, -1)[:, None])
        return self._replace(
            x0=x,
            AB=taken(self.AB),
            offset=taken(self.offset),
            root=taken(self.root),
            reference=self.reference[first:],
            price=self.price[first:],
            mode_price=taken(self.mode_price),
            open=np.ones((len(modes), 1), bool),
            shift=np.zeros((1, len(self.M))),
            mode=np.full(len(self.M), -1),
            low=np.where(holds, self.low[first:] - shift, -np.inf),
            high=np.where(holds, self.high[first:] - shift, np.inf),
        )


def _shared(table: hc.Array) -> hc.Array:
    """Cut a table (steps, modes, ...) down to one mode if they are all alike."""
    return table[:, :1] if table.strides[1] == 0 or (table == table[:, :1]).all() else table


class Kinds(NamedTuple):
    """Modes of one kind differ in offsets and prices alone, which are linear in the binaries.

    `labels` (q,) gives each mode's kind, and `modes` (kinds,) one mode of each. `split` (w,) marks
    the entries of y that the kinds treat differently, and `boxed` those that need finite limits.
    """

    labels: hc.IntArray
    modes: hc.IntArray
    split: Any
    boxed: Any

    @classmethod
    def of(cls, stages: Stages) -> Kinds:
        q, tables = stages.mode_price.shape[1], (stages.AB, stages.root)
        split = np.any([(x != x[:, :1]).any(axis=(0, 1, 2)) for x in tables], axis=0)
        guarded = np.where(np.isin(np.arange(q), stages.mode), np.arange(q), -1)
        marks = [np.moveaxis(x, 1, 0).reshape(q, -1) for x in tables if x.shape[1] > 1]
        marked = np.column_stack([guarded, *marks])
        _, modes, labels = np.unique(marked, axis=0, return_index=True, return_inverse=True)
        return cls(labels.ravel(), modes, split, split | stages.M[stages.mode >= 0].any(axis=0))

    def pick(self, table: hc.Array) -> hc.Array:
        """Return a table (steps, 1 or q, ...) by kind."""
        return table[:, self.modes % table.shape[1]]

    def span(self, table: hc.Array) -> hc.Array:
        """Return the least and the greatest (2, steps, kinds, ...) of a table by mode."""
        if table.shape[1] == 1:
            return np.array([self.pick(table)] * 2)
        order = np.argsort(self.labels, kind="stable")
        starts = np.searchsorted(self.labels[order], np.arange(len(self.modes)))
        return np.array([f.reduceat(table[:, order], starts, 1) for f in (np.minimum, np.maximum)])
