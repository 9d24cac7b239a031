"""Arrays of affine expressions, and the sparse program that they are collected into.

cvxpy would take longer to build these programs than HiGHS takes to solve them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

import hybridctl as hc

MAX_TERMS = 30_000_000
_RESOLUTION = 1e-5  # no row is magnified past this share of the quantities that meet in it
_TOLERANCE = 1e-6  # of a scaled row, as in the solvers
_NEGLIGIBLE = 1e-13  # a coefficient of a scaled row
_FAR = 1e9  # a scaled limit past this stands for none, and would only spoil the solver's digits


@dataclass(frozen=True)
class Affine:
    """An array of sums of ``weights × variables[columns]``, over a last axis that is hidden.

    Column 0 is the constant 1. It broadcasts and is indexed like a NumPy array.
    """

    columns: hc.IntArray
    weights: hc.Array

    @classmethod
    def constant(cls, values: ArrayLike) -> Affine:
        weights = np.asarray(values, float)[..., None]
        return cls(np.zeros(weights.shape, np.int64), weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    def _spread(self, shape: tuple[int, ...]) -> Affine:
        full = (*shape, self.weights.shape[-1])
        if np.prod(full, dtype=float) > MAX_TERMS:
            raise hc.TooLargeError(
                f"The program of 'miqp' would have more than {MAX_TERMS:,} terms. Shorten the "
                "horizon, or state the plant by its devices."
            )
        return Affine(np.broadcast_to(self.columns, full), np.broadcast_to(self.weights, full))

    def __getitem__(self, index: Any) -> Affine:
        return Affine(self.columns[index], self.weights[index])

    def __add__(self, other: Affine | ArrayLike) -> Affine:
        other = other if isinstance(other, Affine) else Affine.constant(other)
        shape = np.broadcast_shapes(self.shape, other.shape)
        a, b = self._spread(shape), other._spread(shape)
        columns = np.concatenate([a.columns, b.columns], axis=-1)
        return Affine(columns, np.concatenate([a.weights, b.weights], axis=-1))

    def __sub__(self, other: Affine | ArrayLike) -> Affine:
        return self + (other * -1 if isinstance(other, Affine) else -np.asarray(other, float))

    def __mul__(self, factors: ArrayLike) -> Affine:
        factors = np.asarray(factors, float)
        whole = self._spread(np.broadcast_shapes(self.shape, factors.shape))
        return Affine(whole.columns, whole.weights * factors[..., None])

    def mapped(self, M: Any) -> Affine:
        """Multiply the last axis by matrices (..., rows, size), and skip their common zeros."""
        used = np.asarray(M.any(axis=tuple(range(M.ndim - 2))))
        picks = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max(initial=0)]
        entries = self[(slice(None),) * (len(self.shape) - 1) + (picks,)]
        weights: hc.Array = M[..., np.arange(len(picks))[:, None], picks]
        return (entries * weights).sum(-1)

    def sum(self, axis: int) -> Affine:
        """Add up along an axis."""
        axis %= len(self.shape)
        shape = (*np.delete(self.shape, axis), self.shape[axis] * self.weights.shape[-1])
        columns, weights = np.moveaxis(self.columns, axis, -2), np.moveaxis(self.weights, axis, -2)
        return Affine(columns.reshape(shape), weights.reshape(shape))

    def value(self, variables: hc.Array) -> hc.Array:
        """Return the array at some values of all the variables."""
        return np.asarray((variables[self.columns] * self.weights).sum(axis=-1))


class Program(NamedTuple):
    """Minimise ``offset + cost·z + |F z + f|²`` over ``row_low ≤ A z ≤ row_high`` and a box.

    The objective times `unit` is the problem's cost. The variables that the builder had fixed are
    gone: `free` marks the others among the `fixed` values of all.
    """

    offset: float
    cost: hc.Array
    F: Any
    f: hc.Array
    A: Any
    row_low: hc.Array
    row_high: hc.Array
    low: hc.Array
    high: hc.Array
    integer: Any
    unit: float
    free: Any
    fixed: hc.Array

    def variables(self, z: hc.Array) -> hc.Array:
        """Return all the builder's variables, from the program's."""
        values = self.fixed.copy()
        values[self.free] = z
        return values


def power_of_two(sizes: ArrayLike) -> hc.Array:
    """Round sizes to factors that cost no digit. A size of zero gives 1."""
    sizes = np.asarray(sizes, float)
    return np.asarray(2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


class Builder:
    """Collects variables, rows and costs. A variable should be of about the size 1."""

    def __init__(self) -> None:
        self._boxes = [np.array([[1.0], [1.0], [0.0]])]  # low, high, and whether it is whole
        self._count = 1
        self._rows: list[Affine] = []
        self._limits = [np.zeros((3, 0))]  # low, high and size
        self._costs: list[Affine] = []
        self._squares: list[Affine] = []

    def variables(self, low: ArrayLike, high: ArrayLike, *, integer: bool = False) -> Affine:
        """Return new variables, in the shape of their limits."""
        box = np.array(np.broadcast_arrays(low, high, integer), float)
        self._boxes.append(box.reshape(3, -1))
        first, self._count = self._count, self._count + box[0].size
        columns = np.arange(first, self._count).reshape(*box.shape[1:], 1)
        return Affine(columns, np.ones(columns.shape))

    def require(
        self, rows: Affine, low: ArrayLike = -np.inf, high: ArrayLike = np.inf, size: ArrayLike = 0
    ) -> None:
        """Keep expressions within limits. `size` is that of the terms whose round-off they have."""
        limits = np.array([np.broadcast_to(x, rows.shape) for x in (low, high, size)], float)
        limited = (limits[0] > -np.inf) | (limits[1] < np.inf)
        self._rows.append(rows[limited])
        self._limits.append(limits[:, limited])

    def charge(self, terms: Affine) -> None:
        """Add all the entries to the cost."""
        self._costs.append(terms)

    def charge_squares(self, residuals: Affine) -> None:
        """Add half the square of each entry to the cost."""
        self._squares.append(residuals[np.asarray(residuals.weights.any(axis=-1))] * 0.5**0.5)

    def _matrix(self, blocks: list[Affine]) -> Any:
        matrices = [scipy.sparse.csr_array((0, self._count))]
        for block in blocks:
            rows, terms = int(np.prod(block.shape)), block.weights.shape[-1]
            data = block.weights.ravel(), block.columns.ravel(), np.arange(rows + 1) * terms
            matrices.append(scipy.sparse.csr_array(data, (rows, self._count)))
        matrix = scipy.sparse.vstack(matrices, "csr").copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def program(self, cost_size: float | None = None) -> Program | None:
        """Return the scaled program, or None if a row plainly cannot be kept.

        `cost_size` is about what the terms of a good solution add up to, if that is known.
        """
        low, high, integer = np.hstack(self._boxes)
        free = low < high
        fixed, box = np.where(free, 0, low), np.array([low[free], high[free]])
        A, limits = _scaled(self._matrix(self._rows), np.hstack(self._limits), free, fixed)
        kept = _absorb(A, limits, box, integer[free] > 0)
        if kept is None or (low > high).any():
            return None
        prices, squares = self._matrix(self._costs).sum(axis=0), self._matrix(self._squares)
        F, f = squares[:, free], squares @ fixed
        moving = np.diff(F.indptr) > 0
        offset, F, f = prices @ fixed + f[~moving] @ f[~moving], F[moving], f[moving]
        unit = _cost_unit(prices[free], F, f, cost_size)
        objective = float(offset / unit), prices[free] / unit, F / unit**0.5, f / unit**0.5
        rows = A[kept], limits[0, kept], limits[1, kept]
        return Program(*objective, *rows, box[0], box[1], integer[free] > 0, unit, free, fixed)


def _scaled(rows: Any, limits: hc.Array, free: Any, fixed: hc.Array) -> tuple[Any, hc.Array]:
    """Return the rows on the free variables, each with a largest entry near 1, and their limits."""
    A, largest = rows[:, free], np.zeros(rows.shape[0])
    owner = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    np.maximum.at(largest, owner, np.abs(A.data))
    scale = power_of_two(np.maximum(largest, _RESOLUTION * limits[2]))
    A.data /= scale[owner]
    A.data[np.abs(A.data) < _NEGLIGIBLE] = 0
    A.eliminate_zeros()
    sides = (limits[:2] - rows @ fixed) / scale
    sides[0, sides[0] < -_FAR], sides[1, sides[1] > _FAR] = -np.inf, np.inf
    return A, sides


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


def _cost_unit(prices: hc.Array, F: Any, f: hc.Array, size: float | None) -> float:
    """Return the unit in which the solvers' absolute tolerances are a small share of the cost."""
    if len(f):
        most = float(F.data @ F.data + f @ f + np.abs(prices).sum())
        return (most / 100 if size is None else max(size, 1e-10 * most)) / 100
    typical = np.median(np.abs(prices[prices != 0])) if prices.any() else 0.0
    if size:
        return float(power_of_two(max(size / 1e5, typical / 1e8)))
    # Prices of a fair size stay as they are, so that a solver can see that they are round numbers.
    return 1.0 if 8 <= typical <= 1e5 else float(power_of_two(typical / 1024))
