"""Bounds, constraints, terminal sets and guards, as one kind of row."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, compact, frozen
from hybridctl._errors import UnsupportedProblemError
from hybridctl._model.modes import BY_DEVICE, Numbering, too_many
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

    Notes
    -----
    Where a coefficient is `moving`, `H`, `G`, `levels`, `shift` and `shift_in` raise
    `UnsupportedProblemError`. `at`, `coefficients` and `shifts` work either way.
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

    @property
    def moving(self) -> bool:
        """Whether a coefficient changes in time."""
        return False

    @property
    def has_state(self) -> BoolArray:
        """Mark the rows (r,) in which a state takes part at some time."""
        return np.asarray(self.H.any(axis=1))

    def at(self, k: int) -> Rows:
        """Return the rows with the coefficients of time k. The limits keep all their times."""
        return self

    def since(self, k: int) -> Rows:
        """Return the rows of the times from k on."""
        limits: dict[str, Any] = {
            x: getattr(self, x)[k:] for x in ("low", "high", "u_low", "u_high")
        }
        return self._replace(**limits)

    def coefficients(self) -> Array:
        """Return [H G] by time, shape (1 or N + 1, r, n + m)."""
        return np.concatenate((self.H, self.G), axis=1)[None]

    def shifts(self, modes: IntArray) -> Array:
        """Return the shift by time (1 or N + 1, s, r) in each of s modes."""
        return self.shift_in(modes)[None]

    def shift_along(self, modes: IntArray) -> Array:
        """Return the shift (K, r) at each step of a run through K modes."""
        return self.shift_in(modes)

    def sizes_by_time(self, scales: Array) -> Array:
        """Like `sizes`, for each time: (1 or N + 1, r) from scales (n + m,) or (N + 1, n + m)."""
        sizes = self.sizes(scales)
        return sizes if sizes.ndim == 2 else sizes[None]

    def _values(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        """Return ``H x`` (K + 1, r) and ``G u`` (K, r) along a run."""
        return states @ self.H.T, inputs @ self.G.T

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
        """Return the size (..., r) of ``H x + G u``, from those of x and u (..., n + m).

        A coefficient that moves counts at its largest.
        """
        n = self.H.shape[1]
        return np.asarray(scales[..., :n] @ np.abs(self.H.T) + scales[..., n:] @ np.abs(self.G.T))

    def outside(self, states: Array, inputs: Array, modes: IntArray) -> tuple[Array, Array]:
        """Return how far (K + 1, r) a run is below each low limit, and above each high one."""
        (values, driven), K = self._values(states, inputs), len(modes)
        values[:K] += driven + self.shift_along(modes)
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


def _moved(name: str) -> Any:
    def refuse(_: Rows) -> Array:
        raise UnsupportedProblemError(
            f"The limits' coefficients move from step to step, and this needs one rows.{name} "
            "for all steps. That of time k is in rows.at(k)."
        )

    return property(refuse)


class MovingRows(Rows):
    """Rows whose slots of H, G and `levels` have a first axis of 1 or N + 1 times.

    The slot of `shift` holds the numbering of the modes.
    """

    __slots__ = ()
    H, G, shift, levels = map(_moved, ("H", "G", "shift", "levels"))

    @property
    def _parts(self) -> tuple[Array, Array, Array]:
        return self[0], self[1], self[11]

    @property
    def _numbering(self) -> Numbering:
        return cast("Numbering", self[2])

    @property
    def moving(self) -> bool:
        return True

    @property
    def has_state(self) -> BoolArray:
        return np.asarray(self[0].any(axis=(0, 2)))

    def at(self, k: int) -> Rows:
        H, G, levels = (x[k % len(x)] for x in self._parts)
        shift = shift_slot(self._numbering, levels)
        return kind_of_rows(shift)._make((H, G, shift, *self[3:11], levels))

    def since(self, k: int) -> Rows:
        H, G, levels = (x[k % len(x) :] for x in self._parts)
        return super().since(k)._replace(H=H, G=G, levels=levels)

    def coefficients(self) -> Array:
        times = max(len(self[0]), len(self[1]))
        return np.concatenate([np.broadcast_to(x, (times, *x.shape[1:])) for x in self[:2]], axis=2)

    def shifts(self, modes: IntArray) -> Array:
        return _shift(self._numbering.levels(modes), self[11])

    def shift_along(self, modes: IntArray) -> Array:
        return _shift(self._numbering.levels(modes)[:, None], self[11][: len(modes)])[:, 0]

    def _shift_terms(self) -> Array:
        largest = np.abs(self[11]).max(axis=0)
        pairs = zip(self._numbering.values, largest.T, strict=True)
        return np.vstack([np.zeros(len(largest)), *(np.outer(*pair) for pair in pairs)])

    def sizes(self, scales: Array) -> Array:
        return np.asarray(scales @ np.abs(self.coefficients()).max(axis=0).T)

    def sizes_by_time(self, scales: Array) -> Array:
        return np.asarray((np.abs(self.coefficients()) @ scales[..., None])[..., 0])

    def _values(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        on_x, on_u = (M[: len(y)] @ y[..., None] for M, y in ((self[0], states), (self[1], inputs)))
        return on_x[..., 0], on_u[..., 0]


def kind_of_rows(shift: Array | Numbering) -> type[Rows]:
    """Return the class of constant rows that have this in the slot of `shift`."""
    return _UnlistedRows if isinstance(shift, Numbering) else Rows


def shift_slot(numbering: Numbering, levels: Array) -> Array | Numbering:
    """Return the shifts (1 or q, r) of some coefficients, or the numbering if they are too many."""
    if not levels.any():
        return frozen(np.zeros((1, len(levels))))
    return frozen(compact(_shift(numbering.table, levels))) if numbering.listed else numbering


def _shift(levels: Array, coefficients: Array) -> Array:
    """Return what some levels (..., devices) add (..., r) to rows, with round-off set to zero."""
    shift, terms = levels @ coefficients.mT, np.abs(levels) @ np.abs(coefficients.mT)
    return np.asarray(shift * (np.abs(shift) > ROUND_OFF * terms))  # 0.1 + 0.2 - 0.3 is not zero
