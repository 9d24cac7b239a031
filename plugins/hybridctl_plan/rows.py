"""A problem's rows as the kernels read them, and what they charge. For the built-in plugins only.

A *table* (1 or q, slots, m + n + 5) has the rows that hold in each mode: first those that hold in
all, in the same slots, then the mode's guards. The *limits* (N, r + 1, 2) are each row's low and
high at the step that decides it. Their last row is free, and pads a mode's guards.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Rows, tolerances
from hybridctl_plan.jit import Matrix, Vector, inlined

FEASIBLE = tolerances.FEASIBLE
# A row acts on [u(k); x(k)], or on [u(k); x(k+1)] if AFTER is 1. These columns follow its entries:
# what the mode adds to it, its price (inf: hard), its size, that flag, and its place in the limits.
SHIFT, SOFT, SIZE, AFTER, PLACE = range(-5, 0)


def by_step(rows: Rows, values: hc.Array) -> hc.Array:
    """Turn values (N + 1, r) by time into values (N, r) by the step that decides the row."""
    return np.where(rows.on_state, values[1:], values[:-1])


def limits_of(rows: Rows, origin: hc.Array | None = None) -> hc.Array:
    """Return the limits, for states that are measured from an `origin` (N + 1, n)."""
    limits = np.empty((len(rows.low) - 1, len(rows.H) + 1, 2))
    limits[:, -1] = -np.inf, np.inf
    for side, given in enumerate((rows.low, rows.high) if len(rows.H) else ()):
        limits[:, :-1, side] = by_step(rows, given if origin is None else given - origin @ rows.H.T)
    return limits


def table_of(rows: Rows, q: int, last: NDArray[np.bool_] | None = None) -> hc.Array:
    """Return the table, without its sizes. Rows for all modes that `last` (r,) marks go last."""
    (r, n), m = rows.H.shape, rows.G.shape[1]
    if not r:
        return np.zeros((1, 0, m + n + 5))
    flat = np.zeros((r + 1, m + n + 5))
    flat[:r, :m], flat[:r, m:SHIFT], flat[:r, SOFT] = rows.G, rows.H, rows.soft
    flat[:r, AFTER], flat[:, PLACE], flat[r, SOFT] = rows.on_state, np.arange(r + 1), np.inf
    common, late = rows.mode < 0, False if last is None else last
    guards = np.empty((len(rows.shift), 0), np.int64) if common.all() else _guards(rows.mode, q)
    head, tail = (np.flatnonzero(common & (late == which)) for which in (False, True))
    places = np.empty((len(guards), len(head) + guards.shape[1] + len(tail)), np.int64)
    early = places.shape[1] - len(tail)
    places[:, : len(head)], places[:, len(head) : early], places[:, early:] = head, guards, tail
    table = flat[places]
    table[..., SHIFT] = rows.shift[np.arange(len(places))[:, None] % len(rows.shift), places % r]
    return table


def _guards(mode: hc.IntArray, q: int) -> hc.IntArray:
    """Return the rows (q, most) that hold in each mode alone, padded with r."""
    own = np.flatnonzero(mode >= 0)
    own = own[np.argsort(mode[own], kind="stable")]
    ranks = np.arange(len(own)) - np.searchsorted(mode[own], mode[own])
    places = np.full((q, ranks.max() + 1), len(mode))
    places[mode[own], ranks] = own
    return places


def with_sizes(table: hc.Array, sizes: hc.Array) -> hc.Array:
    """Return a table with the `sizes` (r,) of its rows."""
    table = table.copy()
    table[..., SIZE] = sizes.take(table[..., PLACE].astype(np.int64), mode="clip")
    return table


@inlined
def charges(
    rows: Matrix, count: int, limits: Matrix, u: Vector, before: Vector, after: Vector
) -> float:
    """Return what a mode's first rows charge for one step: inf if a hard one is broken."""
    total, m = 0.0, len(u)
    for s in range(count):
        x, value = after if rows[s, AFTER] else before, rows[s, SHIFT]
        terms = abs(value)
        for c in range(rows.shape[1] + SHIFT):
            term = rows[s, c] * (u[c] if c < m else x[c - m])
            value += term
            terms += abs(term)
        place = int(rows[s, PLACE])
        excess = max(limits[place, 0] - value, value - limits[place, 1])
        if excess > FEASIBLE * (rows[s, SIZE] + terms):
            total += rows[s, SOFT] * excess
    return total
