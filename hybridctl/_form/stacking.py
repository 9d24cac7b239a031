"""Stack the bounds and the blocks of constraints into `Rows`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, frozen, rows_from
from hybridctl._errors import TooLargeError
from hybridctl._form.rows import MovingRows, Rows, kind_of_rows, shift_slot
from hybridctl._model.features import Feature
from hybridctl._model.limits import Block
from hybridctl._model.profiles import Profiles
from hybridctl._model.steps import Steps
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem


class _Piece(NamedTuple):
    """Some `rows`, whose limits are some `columns` of two profiles, at some `times`."""

    keys: tuple[str, str]
    columns: Any
    rows: slice
    times: slice


class RowMatrices(NamedTuple):
    """The constant `fields` of `Rows`, and the profiles from which the limits are read.

    Each of `moving` has some rows of H (0), G (1) or the levels (2), which are zero in the fields.
    """

    fields: tuple[Array, Array, Any, IntArray, Array, BoolArray, tuple[str, ...]]
    levels: Array
    pieces: tuple[_Piece, ...]
    bounded: tuple[int, ...]  # the entries of [x; u] that have a row
    moving: tuple[tuple[int, slice, Steps], ...] = ()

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
        if not self.moving:
            return kind_of_rows(self.fields[2])._make(
                (*self.fields, *frozen(limits), *box, self.levels)
            )
        parts = [x[None] for x in (*self.fields[:2], self.levels)]
        for which in {which for which, _, _ in self.moving}:
            _check_size(parts[which].size, N, "coefficients")
            parts[which] = parts[which].repeat(N + 1, axis=0)
        for which, rows, steps in self.moving:
            parts[which][:, rows] = steps.span(0, N + 1)
        H, G, levels = map(frozen, parts)
        return MovingRows._make((H, G, *self.fields[2:], *frozen(limits), *box, levels))


def _check_size(count: int, N: int, what: str) -> None:
    if count * N > MAX_ENTRIES:
        raise TooLargeError(
            f"The limits make {count:,} {what} at each of {N:,} steps, past the limit of "
            f"{MAX_ENTRIES:,} in all. Give a shorter horizon to the controller 'mpc'."
        )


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
    _check_size(r := sum(len(block.names) for block, _ in every), N, "rows")
    H, G, levels = np.zeros((r, n)), np.zeros((r, m)), np.zeros((r, len(system.devices)))
    mode, prices, on_state = np.empty(r, np.int64), np.empty(r), np.empty(r, bool)
    pieces, moving, done = [], [], 0
    for block, columns in every:
        rows = slice(done, done := done + len(block.names))
        for which, steps in enumerate((block.x, block.u, block.levels)):
            if steps is not None and steps.moving:
                moving.append((which, rows, steps))
            elif steps is not None:
                (H, G, levels)[which][rows] = steps.rows[0]
        mode[rows], prices[rows], on_state[rows] = block.mode, block.soft, block.on_states
        times = slice(1, None) if block.on_states else slice(0, -1)
        last = block.feature is Feature.TERMINAL
        pieces.append(_Piece(block.keys, columns, rows, slice(-1, None) if last else times))
    shift = system._numbering if moving else shift_slot(system._numbering, levels)
    names = tuple(name for block, _ in every for name in block.names)
    fields = frozen(H), frozen(G), shift, frozen(mode), frozen(prices), frozen(on_state)
    return RowMatrices((*fields, names), frozen(levels), tuple(pieces), bounded, tuple(moving))


def _boxes(
    system: SwitchedSystem, soft: Array, xs: IntArray, us: IntArray
) -> list[tuple[Block, Any]]:
    on_x = tuple(f"the bounds on {system.state_names[j]!r}" for j in xs)
    on_u = tuple(f"the bounds on {system.input_names[j]!r}" for j in us)
    x, u = Steps(np.eye(system.n_states)[None, xs]), Steps(np.eye(system.n_inputs)[None, us])
    hard = np.full(len(us), np.inf)
    states = Block(Feature.STATE_BOUNDS, ("x_min", "x_max"), on_x, x, None, None, soft[xs])
    inputs = Block(Feature.INPUT_BOUNDS, ("u_min", "u_max"), on_u, None, u, None, hard)
    return [(block, columns) for block, columns in ((states, xs), (inputs, us)) if len(columns)]
