"""Bounds, constraints, terminal sets and guards, as one kind of row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, compact, frozen, rows_from
from hybridctl._errors import TooLargeError
from hybridctl._model.features import Feature
from hybridctl._model.limits import Block
from hybridctl._model.profiles import Profiles
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem
from hybridctl._tolerances import ROUND_OFF


class Rows(NamedTuple):
    """Every limit of a problem. For each time k = 0..N and each row j::

        low[k, j] ≤ H[j] x(k) + G[j] u(k) + shift[mode(k), j] ≤ high[k, j]

    Attributes
    ----------
    H, G, shift : ndarray
        Shapes (r, n), (r, m) and (1 or q, r).
    mode : (r,) ndarray of int
        The mode in which the row holds, or -1 for all.
    soft : (r,) ndarray
        The price of each unit outside, or inf for a hard row.
    on_state : (r,) ndarray of bool
        Whether the row needs x(k) alone. The others are free at time N.
    names : tuple of str
        For messages.
    low, high : (N + 1, r) ndarray
        Infinite wherever the row does not hold.
    u_low, u_high : (N, m) ndarray
        The input bounds, which are among the rows too.
    """

    H: Array
    G: Array
    shift: Array
    mode: IntArray
    soft: Array
    on_state: BoolArray
    names: tuple[str, ...]
    low: Array
    high: Array
    u_low: Array
    u_high: Array

    def sizes(self, scales: Array) -> Array:
        """Return the size (..., r) of ``H x + G u``, from those of x and u (..., n + m)."""
        n = self.H.shape[1]
        return np.asarray(scales[..., :n] @ np.abs(self.H.T) + scales[..., n:] @ np.abs(self.G.T))

    def outside(self, states: Array, inputs: Array, modes: IntArray) -> tuple[Array, Array]:
        """Return how far (K + 1, r) a run is below each low limit, and above each high one."""
        values, K = states @ self.H.T, len(modes)
        values[:K] += inputs @ self.G.T + self.shift[modes % len(self.shift)]
        holds = np.ones(values.shape, bool)
        holds[:K] = (self.mode < 0) | (self.mode == modes[:, None])
        low, high = self.low[: len(values)], self.high[: len(values)]
        return np.maximum(low - values, 0) * holds, np.maximum(values - high, 0) * holds


class _Piece(NamedTuple):
    """Some `rows`, whose limits are some `columns` of two profiles, at some `times`."""

    keys: tuple[str, str]
    columns: Any
    rows: slice
    times: slice


class RowMatrices(NamedTuple):
    """The constant `fields` of `Rows`, and the profiles from which the limits are read."""

    fields: tuple[Array, Array, Array, IntArray, Array, BoolArray, tuple[str, ...]]
    pieces: tuple[_Piece, ...]
    bounded: tuple[int, ...]  # the entries of [x; u] that have a row

    @property
    def n_rows(self) -> int:
        """The number of rows, r."""
        return len(self.fields[0])

    def ending(self) -> BoolArray:
        """Mark the rows (r,) that hold on the last state alone."""
        marks = np.zeros(self.n_rows, bool)
        for piece in self.pieces:
            marks[piece.rows] = piece.times.start == -1
        return marks

    def lower(self, profiles: Profiles, N: int) -> Rows:
        """Return the rows of the first N steps of some profiles."""
        limits = np.empty((2, N + 1, self.n_rows))
        limits[0], limits[1] = -np.inf, np.inf
        for keys, columns, rows, times in self.pieces:
            for side, key in zip(limits, keys, strict=True):
                side[times, rows] = rows_from(profiles[key], 0, N + 1)[times, columns]
        box = (rows_from(profiles[key], 0, N) for key in ("u_min", "u_max"))
        return Rows(*self.fields, *frozen(limits), *box)


def bounded_entries(profiles: Profiles) -> tuple[int, ...]:
    """Return the entries of [x; u] that have a bound at some step."""
    sides = [
        np.isfinite(profiles[f"{x}_{side}"]).any(axis=0) for x in "xu" for side in ("min", "max")
    ]
    return tuple(np.flatnonzero(np.append(sides[0] | sides[1], sides[2] | sides[3])).tolist())


def stack_rows(
    system: SwitchedSystem, blocks: Sequence[Block], soft: Array, bounded: tuple[int, ...], N: int
) -> RowMatrices:
    """Put the rows of the `bounded` entries, whose states may be `soft` (n,), over the blocks."""
    (_, n, m), entries = system.B.shape, np.array(bounded, np.int64)
    xs, us = entries[entries < n], entries[entries >= n] - n
    boxes = _boxes(system, soft, xs, us) if bounded else []
    every = [*boxes, *((block, slice(None)) for block in blocks)]
    if (r := sum(len(block.names) for block, _ in every)) * N > MAX_ENTRIES:
        raise TooLargeError(
            f"The limits make {r:,} rows at each of {N:,} steps, past the limit of "
            f"{MAX_ENTRIES:,} in all. Give a shorter horizon to the controller 'mpc'."
        )
    H, G, levels = np.zeros((r, n)), np.zeros((r, m)), np.zeros((r, len(system.devices)))
    mode, prices, on_state = np.empty(r, np.int64), np.empty(r), np.empty(r, bool)
    pieces, done = [], 0
    for block, columns in every:
        rows = slice(done, done := done + len(block.names))
        for target, matrix in ((H, block.x), (G, block.u), (levels, block.levels)):
            target[rows] = 0 if matrix is None else matrix
        mode[rows], prices[rows], on_state[rows] = block.mode, block.soft, block.on_states
        times = slice(1, None) if block.on_states else slice(0, -1)
        last = block.feature is Feature.TERMINAL
        pieces.append(_Piece(block.keys, columns, rows, slice(-1, None) if last else times))
    shift, terms = system.levels @ levels.T, np.abs(system.levels) @ np.abs(levels.T)
    shift = compact(shift * (np.abs(shift) > ROUND_OFF * terms))  # as 0.1 + 0.2 - 0.3 is not zero
    names = tuple(name for block, _ in every for name in block.names)
    fields = frozen(H), frozen(G), frozen(shift), frozen(mode), frozen(prices), frozen(on_state)
    return RowMatrices((*fields, names), tuple(pieces), bounded)


def _boxes(
    system: SwitchedSystem, soft: Array, xs: IntArray, us: IntArray
) -> list[tuple[Block, Any]]:
    on_x = tuple(f"the bounds on {system.state_names[j]!r}" for j in xs)
    on_u = tuple(f"the bounds on {system.input_names[j]!r}" for j in us)
    x, u, hard = np.eye(system.n_states)[xs], np.eye(system.n_inputs)[us], np.full(len(us), np.inf)
    states = Block(Feature.STATE_BOUNDS, ("x_min", "x_max"), on_x, x, None, None, soft[xs])
    inputs = Block(Feature.INPUT_BOUNDS, ("u_min", "u_max"), on_u, None, u, None, hard)
    return [(block, columns) for block, columns in ((states, xs), (inputs, us)) if len(columns)]
