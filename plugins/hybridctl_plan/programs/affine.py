"""Arrays of affine expressions in a program's variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import hybridctl as hc

MAX_TERMS = 30_000_000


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

    @classmethod
    def total(cls, parts: Sequence[Affine]) -> Affine:
        """Add up some arrays."""
        shape = np.broadcast_shapes(*(part.shape for part in parts))
        spread = [part._spread(shape) for part in parts]
        columns = np.concatenate([part.columns for part in spread], axis=-1)
        return cls(columns, np.concatenate([part.weights for part in spread], axis=-1))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    def _spread(self, shape: tuple[int, ...]) -> Affine:
        full = (*shape, self.weights.shape[-1])
        if full == self.weights.shape:
            return self
        if math.prod(full) > MAX_TERMS:
            raise hc.TooLargeError(
                f"The mixed-integer program would have more than {MAX_TERMS:,} terms. Shorten the "
                "horizon, or state the plant by its devices."
            )
        return Affine(np.broadcast_to(self.columns, full), np.broadcast_to(self.weights, full))

    def __getitem__(self, index: Any) -> Affine:
        return Affine(self.columns[index], self.weights[index])

    def __add__(self, other: Affine | ArrayLike) -> Affine:
        return Affine.total([self, other if isinstance(other, Affine) else Affine.constant(other)])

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

    def reshape(self, *shape: int) -> Affine:
        """Return the same entries in another shape."""
        full = (*shape, self.weights.shape[-1])
        return Affine(self.columns.reshape(full), self.weights.reshape(full))

    def sum(self, axis: int) -> Affine:
        """Add up along an axis."""
        axis %= len(self.shape)
        shape = (*np.delete(self.shape, axis), self.shape[axis] * self.weights.shape[-1])
        columns, weights = np.moveaxis(self.columns, axis, -2), np.moveaxis(self.weights, axis, -2)
        return Affine(columns.reshape(shape), weights.reshape(shape))

    def value(self, variables: hc.Array) -> hc.Array:
        """Return the array at some values of all the variables."""
        return np.asarray((variables[self.columns] * self.weights).sum(axis=-1))
