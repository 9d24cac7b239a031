"""Bounds, constraints, terminal sets and guards, as one kind of row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, compact, frozen, rows_from
from hybridctl._errors import TooLargeError
from hybridctl._model.features import Feature
from hybridctl._model.limits import Block
from hybridctl._model.modes import BY_DEVICE, Numbering, too_many
from hybridctl._model.profiles import Profiles
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem
from hybridctl._tolerances import ROUND_OFF


class Rows(NamedTuple):
    """Every limit of a problem. For each time k = 0..N and each row j::

        low[k, j] ≤ H[j] x(k) + G[j] u(k) + shift[mode(k), j] ≤ high[k, j]

    Attributes
    ----------
    H, G, shift : ndarray
        Shapes (r, n), (r, m) and (1 or q, r). Above 16,384 modes, `shift` raises `TooLargeError` if
        a row involves the devices. `shift_in` works at every size.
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
    levels : (r, devices) ndarray
        The coefficients on the devices' levels, from which `shift` was computed.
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
    levels: Array = frozen(np.zeros((0, 0)))

    def shift_in(self, modes: Any) -> Array:
        """Return the shift (..., r) in a mode, or in an array of modes (...)."""
        shift: Array = self.shift[modes % len(self.shift)]
        return shift

    def shift_range(self) -> Array:
        """Return the least and the greatest shift (2, r) of each row."""
        return np.array([self.shift.min(axis=0), self.shift.max(axis=0)])

    def _shift_terms(self) -> Array:
        """Return numbers (any, r) that show the sizes of each row's shift; zeros if it has none."""
        return self.shift

    def sizes(self, scales: Array) -> Array:
        """Return the size (..., r) of ``H x + G u``, from those of x and u (..., n + m)."""
        n = self.H.shape[1]
        return np.asarray(scales[..., :n] @ np.abs(self.H.T) + scales[..., n:] @ np.abs(self.G.T))

    def outside(self, states: Array, inputs: Array, modes: IntArray) -> tuple[Array, Array]:
        """Return how far (K + 1, r) a run is below each low limit, and above each high one."""
        values, K = states @ self.H.T, len(modes)
        values[:K] += inputs @ self.G.T + self.shift_in(modes)
        holds = np.ones(values.shape, bool)
        holds[:K] = (self.mode < 0) | (self.mode == modes[:, None])
        low, high = self.low[: len(values)], self.high[: len(values)]
        return np.maximum(low - values, 0) * holds, np.maximum(values - high, 0) * holds


class _UnlistedRows(Rows):
    """Rows on the levels of more modes than are listed. The slot of `shift` holds the numbering."""

    __slots__ = ()

    @property
    def _numbering(self) -> Numbering:
        return cast("Numbering", self[2])

    @property
    def shift(self) -> Array:
        advice = f"Use rows.shift_in(modes), or rows.levels. {BY_DEVICE}"
        raise too_many("rows.shift", self._numbering.size, advice)

    def shift_in(self, modes: Any) -> Array:
        return _shift(self._numbering.levels(modes), self.levels)

    def shift_range(self) -> Array:
        return self._numbering.extremes(self.levels.T)

    def _shift_terms(self) -> Array:
        pairs = zip(self._numbering.values, self.levels.T, strict=True)
        return np.vstack([np.outer(values, column) for values, column in pairs])


def _shift(levels: Array, coefficients: Array) -> Array:
    """Return what some levels (..., devices) add (..., r) to rows, with round-off set to zero."""
    shift, terms = levels @ coefficients.T, np.abs(levels) @ np.abs(coefficients.T)
    return np.asarray(shift * (np.abs(shift) > ROUND_OFF * terms))  # 0.1 + 0.2 - 0.3 is not zero


class _Piece(NamedTuple):
    """Some `rows`, whose limits are some `columns` of two profiles, at some `times`."""

    keys: tuple[str, str]
    columns: Any
    rows: slice
    times: slice


class RowMatrices(NamedTuple):
    """The constant `fields` of `Rows`, and the profiles from which the limits are read."""

    fields: tuple[Array, Array, Any, IntArray, Array, BoolArray, tuple[str, ...]]
    levels: Array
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
        kind = _UnlistedRows if isinstance(self.fields[2], Numbering) else Rows
        return kind._make((*self.fields, *frozen(limits), *box, self.levels))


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
    (_, n, m), entries = system._sizes, np.array(bounded, np.int64)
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
    shift: Array | Numbering = system._numbering
    if not (system.devices and levels.any()):
        shift = frozen(np.zeros((1, r)))
    elif system._numbering.listed:
        shift = frozen(compact(_shift(system.levels, levels)))
    names = tuple(name for block, _ in every for name in block.names)
    fields = frozen(H), frozen(G), shift, frozen(mode), frozen(prices), frozen(on_state)
    return RowMatrices((*fields, names), frozen(levels), tuple(pieces), bounded)


def _boxes(
    system: SwitchedSystem, soft: Array, xs: IntArray, us: IntArray
) -> list[tuple[Block, Any]]:
    on_x = tuple(f"the bounds on {system.state_names[j]!r}" for j in xs)
    on_u = tuple(f"the bounds on {system.input_names[j]!r}" for j in us)
    x, u, hard = np.eye(system.n_states)[xs], np.eye(system.n_inputs)[us], np.full(len(us), np.inf)
    states = Block(Feature.STATE_BOUNDS, ("x_min", "x_max"), on_x, x, None, None, soft[xs])
    inputs = Block(Feature.INPUT_BOUNDS, ("u_min", "u_max"), on_u, None, u, None, hard)
    return [(block, columns) for block, columns in ((states, xs), (inputs, us)) if len(columns)]
