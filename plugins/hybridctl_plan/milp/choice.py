"""The binaries: one set for each group of devices."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl_plan.programs.affine import Affine
from hybridctl_plan.programs.builder import Builder


class Choice:
    """For each group, which setting is `taken` (N, s), among those that are `possible` (N, s)."""

    def __init__(self, builder: Builder, possible: Sequence[Any]) -> None:
        self._builder = builder
        self.taken = [self._binaries(may) for may in possible]

    def _binaries(self, may: Any) -> Affine:
        must = may & (may.sum(axis=1, keepdims=True) == 1)
        if may.shape[1] == 1:
            return Affine.constant(np.ones(may.shape))
        if may.shape[1] == 2:
            return self._builder.variables(must[:, 1:], may[:, 1:], integer=True) * [-1, 1] + [1, 0]
        taken = self._builder.variables(must, may, integer=True)
        self._builder.require(taken.sum(1), 1, 1)
        return taken

    def select(self, tables: Iterable[hc.Array]) -> Affine:
        """Add up the entries (N, size) of each group's table (1 or N, s, size) that are taken."""
        base, parts = np.zeros((self.taken[0].shape[0], 1)), []
        for table, taken in zip(tables, self.taken, strict=True):
            base = base + table[:, 0]
            if (changes := table - table[:, :1]).any():
                parts.append(taken.mapped(changes.mT))
        return Affine.total([Affine.constant(base), *parts])

    def indicator(self, group: int, labels: hc.IntArray, count: int) -> Affine:
        """Return whether each of `count` labels is taken (N, count), for a group's labels (s,)."""
        if count == 1:
            return Affine.constant(np.ones((self.taken[0].shape[0], 1)))
        return self.taken[group].mapped(labels == np.arange(count)[:, None])

    def exclude(self, settings: Sequence[hc.IntArray]) -> None:
        """Forbid one schedule, given by each group's settings (N,)."""
        steps = np.arange(len(settings[0]))
        same = [z[steps, own] for own, z in zip(settings, self.taken, strict=True)]
        self._builder.require(Affine.total(same)[None].sum(1), high=len(same) * len(steps) - 1)

    def settings(self, variables: hc.Array) -> list[hc.IntArray]:
        """Return each group's settings (N,) in a solution."""
        return [z.value(variables).argmax(axis=1) for z in self.taken]

    def assign(self, settings: Sequence[hc.IntArray], variables: hc.Array) -> None:
        """Set the binaries among all the `variables` to a schedule's."""
        for own, z in zip(settings, self.taken, strict=True):
            marks = own[:, None] == np.arange(z.shape[1])
            if z.shape[1] > 1:  # of two settings, only the second has a variable
                first = int(z.shape[1] == 2)
                variables[z.columns[:, first:, 0]] = marks[:, first:]
