"""A problem's rows as the kernels read them, and what they charge. For the built-in plugins only.

A *table* (1 or q, slots, m + n + 5) has the rows that hold in each mode: first those that hold in
all, in the same slots, then the mode's guards. The *limits* (N, r + 1, 2) are each row's low and
high at the step that decides it. Their last row is free, and pads a mode's guards.

Where the rows' coefficients move, the tables of the N steps follow each other: (N s, slots, ...),
with s = 1 or q.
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
    """Turn values (N + 1, r, ...) by time into those (N, r, ...) of the step that decides the row.

    Values of one time stand for all, and stay as they are.
    """
    if len(values) == 1:
        return values
    after = rows.on_state if values.ndim == 2 else rows.on_state[:, None]
    return np.where(after, values[1:], values[:-1])


def limits_of(rows: Rows, origin: hc.Array | None = None) -> hc.Array:
    """Return the limits, for states that are measured from an `origin` (N + 1, n)."""
    limits = np.empty((len(rows.low) - 1, len(rows.mode) + 1, 2))
    limits[:, -1], at_origin = (-np.inf, np.inf), None
    if origin is not None and not rows.moving:
        at_origin = origin @ rows.H.T
    elif origin is not None:
        at_origin = (rows.coefficients()[..., : origin.shape[1]] @ origin[..., None])[..., 0]
    for side, given in enumerate((rows.low, rows.high) if len(rows.mode) else ()):
        limits[:, :-1, side] = by_step(rows, given if at_origin is None else given - at_origin)
    return limits


def table_of(rows: Rows, q: int, last: NDArray[np.bool_] | None = None) -> hc.Array:
    """Return the table, without its sizes. Rows for all modes that `last` (r,) marks go last."""
    M, (N, m) = by_step(rows, rows.coefficients()), rows.u_low.shape
    (_, r, w), n = M.shape, M.shape[2] - m
    if not r:
        return np.zeros((1, 0, w + 5))
    shift = rows.shifts(np.arange(q))[:N] if rows.moving else rows.shift[None]
    shift = shift[:, :1] if rows.moving and (shift == shift[:, :1]).all() else shift
    flat = np.zeros((N if rows.moving else 1, r + 1, w + 5))
    flat[:, :r, :m], flat[:, :r, m:SHIFT], flat[:, :r, SOFT] = M[..., n:], M[..., :n], rows.soft
    flat[:, :r, AFTER], flat[..., PLACE] = rows.on_state, np.arange(r + 1)
    flat[:, r, SOFT], common, late = np.inf, rows.mode < 0, False if last is None else last
    guards = np.empty((shift.shape[1], 0), np.int64) if common.all() else _guards(rows.mode, q)
    head, tail = (np.flatnonzero(common & (late == which)) for which in (False, True))
    places = np.empty((len(guards), len(head) + guards.shape[1] + len(tail)), np.int64)
    early = places.shape[1] - len(tail)
    places[:, : len(head)], places[:, len(head) : early], places[:, early:] = head, guards, tail
    table = flat.take(places, axis=1)
    table[..., SHIFT] = shift[:, np.arange(len(places))[:, None] % shift.shape[1], places % r]
    return table.reshape(-1, *table.shape[2:])


def _guards(mode: hc.IntArray, q: int) -> hc.IntArray:
    """Return the rows (q, most) that hold in each mode alone, padded with r."""
    own = np.flatnonzero(mode >= 0)
    own = own[np.argsort(mode[own], kind="stable")]
    ranks = np.arange(len(own)) - np.searchsorted(mode[own], mode[own])
    places = np.full((q, ranks.max() + 1), len(mode))
    places[mode[own], ranks] = own
    return places


def with_sizes(table: hc.Array, sizes: hc.Array) -> hc.Array:
    """Return a table with the `sizes` of its rows: (r,), or (1 or N, r) by step."""
    table, sizes = table.copy(), sizes if sizes.ndim == 2 else sizes[None]
    places = table[: len(table) // len(sizes), :, PLACE].astype(np.int64)
    table[..., SIZE] = sizes.take(places, axis=1, mode="clip").reshape(table.shape[:2])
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
