"""Collect variables, rows and costs into a sparse program whose numbers a solver can be given.

A solver works to absolute tolerances, so numbers far from 1 are taken out. Each such change is a
relaxation, and a bound on the program holds for what was stated:

- A limit that is far away is dropped.
- A row that its variables hardly move gives way by its round-off.
- A prohibitive price on a variable that starts at zero is lowered to a cap.
- A square that is negligible beside the cost is dropped.

Whoever solves the program must check its solution against what was stated.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

import hybridctl as hc
from hybridctl.kit import tolerances
from hybridctl_plan.programs.affine import Affine

FAR = 1e5  # a limit that is this many units away is dropped
NEGLIGIBLE = 1e-11  # a coefficient of a scaled row, or a square as a share of the cost
_RESOLUTION = 1e-5  # no row is magnified past this share of the quantities that meet in it
_FAINT = 1e-3  # a solver magnifies a scaled row with no larger entry, and its round-off with it
_TOLERANCE = 1e-6  # of a scaled row, as in the solvers
_COST_IN_UNITS = {False: 1e5, True: 1e3}  # by whether there are squares


class Squares(NamedTuple):
    """The cost ``Σ (F z + f)² / (S z + s)``, over the builder's squares with these `numbers`.

    A divisor is 1, or the share of a disjunct, in which case the term is a perspective function.
    """

    F: Any
    f: hc.Array
    S: Any
    s: hc.Array
    numbers: hc.IntArray


class Program(NamedTuple):
    """Minimise ``offset + cost·z`` and the `squares`, with ``row_low ≤ A z ≤ row_high`` in a box.

    The objective times `unit` is the stated cost. The builder's fixed variables are gone: `free`
    marks the others among the `fixed` values of all. `rows` has the builder's number of each row,
    and `row_units` what it was divided by. `capped` says whether a price was lowered.
    """

    offset: float
    cost: hc.Array
    squares: Squares
    A: Any
    row_low: hc.Array
    row_high: hc.Array
    low: hc.Array
    high: hc.Array
    integer: Any
    unit: float
    free: Any
    fixed: hc.Array
    rows: hc.IntArray
    row_units: hc.Array
    capped: bool

    def variables(self, z: hc.Array) -> hc.Array:
        """Return all the builder's variables, from the program's."""
        values = self.fixed.copy()
        values[self.free] = z
        return values


class Answer(NamedTuple):
    """A solver's best point, if any, and its bound on the objective, if that can be read.

    `status` is "optimal" (within the gap), "infeasible", "unbounded", "time limit", or the solver's
    own word.
    """

    status: str
    z: hc.Array | None
    bound: float | None
    seconds: float


def power_of_two(sizes: ArrayLike) -> hc.Array:
    """Round sizes to factors that cost no digit. A size of zero gives 1."""
    sizes = np.asarray(sizes, float)
    return np.asarray(2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


class Builder:
    """Collects variables, rows and costs. A variable should be of about the size 1."""

    def __init__(self) -> None:
        self._boxes = [np.array([[1.0], [1.0], [0.0]])]  # low, high, and whether it is whole
        self._count, self._row_count = 1, 0
        self._rows: list[Affine] = []
        self._limits = [np.zeros((3, 0))]  # low, high and size
        self._costs: list[Affine] = []
        self._residuals: list[Affine] = []
        self._shares: list[Affine] = []

    def variables(self, low: ArrayLike, high: ArrayLike, *, integer: bool = False) -> Affine:
        """Return new variables, in the shape of their limits."""
        box = np.array(np.broadcast_arrays(low, high, integer), float)
        self._boxes.append(box.reshape(3, -1))
        first, self._count = self._count, self._count + box[0].size
        columns = np.arange(first, self._count).reshape(*box.shape[1:], 1)
        return Affine(columns, np.ones(columns.shape))

    def require(
        self, rows: Affine, low: ArrayLike = -np.inf, high: ArrayLike = np.inf, size: ArrayLike = 0
    ) -> hc.IntArray:
        """Keep expressions within limits, and return their rows' numbers; -1 for one with no limit.

        `size` is that of the terms whose round-off they have.
        """
        limits = np.array([np.broadcast_to(x, rows.shape) for x in (low, high, size)], float)
        limited = (limits[0] > -np.inf) | (limits[1] < np.inf)
        self._rows.append(rows[limited])
        self._limits.append(limits[:, limited])
        numbers = np.where(limited, self._row_count + limited.cumsum().reshape(rows.shape) - 1, -1)
        self._row_count += int(limited.sum())
        return numbers

    def charge(self, terms: Affine) -> None:
        """Add all the entries to the cost."""
        self._costs.append(terms)

    def charge_squares(self, residuals: Affine, shares: Affine | float = 1.0) -> None:
        """Add the square of each entry, over its share, to the cost. They are numbered in turn."""
        self._residuals.append(residuals)
        self._shares.append(Affine.constant(np.zeros(residuals.shape)) + shares)

    def _matrix(self, blocks: list[Affine]) -> Any:
        lengths = [np.full(int(np.prod(x.shape)), x.weights.shape[-1]) for x in blocks]
        starts = np.concatenate([[0], *lengths]).cumsum()
        weights = np.concatenate([np.zeros(0), *(x.weights.ravel() for x in blocks)])
        columns = np.concatenate([np.zeros(0, np.int64), *(x.columns.ravel() for x in blocks)])
        matrix = scipy.sparse.csr_array((weights, columns, starts), (len(starts) - 1, self._count))
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def program(self, cost_size: float, cap: float = np.inf) -> Program | None:
        """Return the scaled program, or None if a row plainly cannot be kept.

        `cost_size` is about what the terms of a good solution add up to, and `cap` the most that
        a unit of a variable is to cost.
        """
        low, high, whole = np.hstack(self._boxes)
        free = low < high
        fixed, box, integer = np.where(free, 0, low), np.array([low[free], high[free]]), whole[free]
        A, limits, units = _scaled(self._matrix(self._rows), np.hstack(self._limits), free, fixed)
        kept = _absorb(A, limits, box, integer > 0)
        if kept is None or (low > high).any():
            return None
        prices = self._matrix(self._costs).sum(axis=0)
        squares, constant = self._squares(free, fixed, cost_size)
        offset, prices = prices @ fixed + constant, prices[free]
        dear = (prices > cap) & (box[0] == 0)
        unit = float(power_of_two(cost_size / _COST_IN_UNITS[len(squares.f) > 0]))
        squares = squares._replace(F=squares.F / unit**0.5, f=squares.f / unit**0.5)
        return Program(
            offset=float(offset / unit),
            cost=np.where(dear, cap, prices) / unit,
            squares=squares,
            A=A[kept],
            row_low=limits[0, kept],
            row_high=limits[1, kept],
            low=box[0],
            high=box[1],
            integer=integer > 0,
            unit=unit,
            free=free,
            fixed=fixed,
            rows=np.flatnonzero(kept),
            row_units=units[kept],
            capped=bool(dear.any()),
        )

    def _squares(self, free: Any, fixed: hc.Array, cost_size: float) -> tuple[Squares, float]:
        """Return the squares that count, and the sum of those that no variable moves."""
        residuals, shares = self._matrix(self._residuals), self._matrix(self._shares)
        F, f, S, s = residuals[:, free], residuals @ fixed, shares[:, free], shares @ fixed
        reach = abs(F).sum(axis=1) + np.abs(f)
        still = (np.diff(F.indptr) == 0) & (np.diff(S.indptr) == 0)
        kept = np.flatnonzero(~still & (reach**2 > NEGLIGIBLE * cost_size))
        return Squares(F[kept], f[kept], S[kept], s[kept], kept), float(f[still] @ f[still])


def _scaled(
    rows: Any, limits: hc.Array, free: Any, fixed: hc.Array
) -> tuple[Any, hc.Array, hc.Array]:
    """Return the rows on the free variables, each with a largest entry near 1, their limits, and
    what each was divided by."""
    A, largest = rows[:, free], np.zeros(rows.shape[0])
    owner = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    np.maximum.at(largest, owner, np.abs(A.data))
    scale = power_of_two(np.maximum(largest, _RESOLUTION * limits[2]))
    A.data /= scale[owner]
    A.data[np.abs(A.data) < NEGLIGIBLE] = 0
    A.eliminate_zeros()
    room = tolerances.ROUND_OFF * limits[2] * (largest < _FAINT * scale)
    sides = (limits[:2] - rows @ fixed + [-room, room]) / scale
    sides[0, sides[0] < -FAR], sides[1, sides[1] > FAR] = -np.inf, np.inf
    return A, sides, scale


def _absorb(A: Any, limits: hc.Array, box: hc.Array, integer: Any) -> Any:
    """Move the rows on one variable into the `box`. Mark those that stay; None if any fails."""
    counts = np.diff(A.indptr)
    single = np.flatnonzero(counts == 1)
    single = single[np.abs(A.data[A.indptr[single]]) > 0.5]
    columns, ends = A.indices[A.indptr[single]], limits[:, single] / A.data[A.indptr[single]]
    np.maximum.at(box[0], columns, ends.min(axis=0))
    np.minimum.at(box[1], columns, ends.max(axis=0))
    box[:, integer] = np.ceil(box[0, integer] - _TOLERANCE), np.floor(box[1, integer] + _TOLERANCE)
    broken = (counts == 0) & ((limits[0] > _TOLERANCE) | (limits[1] < -_TOLERANCE))
    if broken.any() or (box[0] > box[1] + _TOLERANCE).any():
        return None
    box.sort(axis=0)
    kept = (counts > 0) & np.isfinite(limits).any(axis=0)
    kept[single] = False
    return kept
