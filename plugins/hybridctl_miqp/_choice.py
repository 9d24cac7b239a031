"""The binaries: one set for each device, or for devices that act only together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import Track
from hybridctl_miqp._affine import Affine, Builder
from hybridctl_miqp._stages import Kinds, Stages


def device_groups(
    sizes: Sequence[int], stages: Stages, kinds: Kinds, tracks: Sequence[Track]
) -> list[hc.IntArray]:
    """Split the mode into parts, each a map (q,) to its own value, of which all tables are sums.

    `sizes` are the devices' numbers of levels. Those that change the kind of the mode, or whose
    effect depends on another's level, make one part together.
    """
    modes = np.arange(len(kinds.labels))
    if len(sizes) < 2 or any(track.device is None for track in tracks):
        return [modes]
    levels, alone = np.unravel_index(modes, sizes), []
    tables = [x for x in (stages.offset, stages.mode_price, stages.shift[None]) if x.shape[1] > 1]
    noises = [1e-14 * np.abs(table).max(axis=1, keepdims=True) for table in tables]
    for j, level in enumerate(levels):
        own = level * int(np.prod(sizes[j + 1 :]))  # the mode with only this device's level
        adds = all(
            (np.abs(x - x[:, modes - own] - x[:, own] + x[:, :1]) <= noise).all()
            for x, noise in zip(tables, noises, strict=True)
        )
        if adds and (kinds.labels == kinds.labels[modes - own]).all():
            alone.append(j)
    groups = [levels[j] for j in alone]
    if rest := [j for j in range(len(sizes)) if j not in alone]:
        groups.append(np.ravel_multi_index([levels[j] for j in rest], [sizes[j] for j in rest]))
    return groups


class Choice:
    """For each group, which of its values is taken at each step. `possible` is (N, q)."""

    def __init__(self, builder: Builder, groups: Sequence[hc.IntArray], possible: Any) -> None:
        self._builder, self._groups = builder, groups
        self._firsts = [np.unique(own, return_index=True)[1] for own in groups]
        self._taken = [self._binaries(own, possible) for own in groups]

    def _binaries(self, own: hc.IntArray, possible: Any) -> Affine:
        size = own.max() + 1
        may = possible[:, np.argsort(own)].reshape(len(possible), size, -1).any(axis=2)
        must = may & (may.sum(axis=1, keepdims=True) == 1)
        if size == 2:
            return self._builder.variables(must[:, 1:], may[:, 1:], integer=True) * [-1, 1] + [1, 0]
        taken = self._builder.variables(must, may, integer=True)
        self._builder.require(taken.sum(1), 1, 1)
        return taken

    def select(self, table: hc.Array) -> Affine:
        """Return the entries (N, size) of a table (1 or N, 1 or q, size) in the modes taken."""
        total = Affine.constant(np.zeros((self._taken[0].shape[0], 1)) + table[:, 0])
        if table.shape[1] > 1:
            for firsts, taken in zip(self._firsts, self._taken, strict=True):
                total += taken.mapped((table[:, firsts] - table[:, :1]).mT)
        return total

    def indicator(self, labels: hc.IntArray) -> Affine:
        """Return whether each label is taken (N, labels), for labels (q,) that one group sets."""
        if not labels.any():
            return Affine.constant(np.ones((self._taken[0].shape[0], 1)))
        each = zip(self._groups, self._firsts, self._taken, strict=True)
        mine, taken = next((labels[f], z) for own, f, z in each if (labels[f][own] == labels).all())
        return taken.mapped(mine == np.arange(labels.max() + 1)[:, None])

    def exclude(self, modes: hc.IntArray) -> None:
        """Forbid one sequence of modes (N,)."""
        steps = np.arange(len(modes))
        same = [z[steps, own[modes]] for own, z in zip(self._groups, self._taken, strict=True)]
        agreed = sum(same[1:], same[0])[None].sum(1)
        self._builder.require(agreed, high=len(same) * len(modes) - 1)

    def modes(self, variables: hc.Array) -> hc.IntArray:
        """Return the modes (N,) of a solution."""
        each = zip(self._firsts, self._taken, strict=True)
        return np.asarray(np.sum([f[z.value(variables).argmax(axis=1)] for f, z in each], axis=0))
