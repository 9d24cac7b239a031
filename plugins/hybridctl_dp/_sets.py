"""Value functions that are the least of a set of quadratics, and their Bellman step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import NormalForm

_BATCH = 200_000  # numbers in the roots that are mapped at once; it caps the scratch memory


class RiccatiSet(NamedTuple):
    """The value ``min_j ½ |roots[j] z|²``, reached by mode ``modes[j]`` and ``u = gains[j] z``.

    The shapes are (count, d, d), (count, m, d) and (count,).
    """

    roots: hc.Array
    gains: hc.Array
    modes: hc.IntArray

    def values(self, z: hc.Array) -> hc.Array:
        """Return the value (count,) of each member at `z` (d,)."""
        images = (self.roots.reshape(-1, len(z)) @ z).reshape(len(self.roots), -1)
        values: hc.Array = np.einsum("ji,ji->j", images, images) / 2
        return values

    def action(self, z: hc.Array) -> hc.Action:
        """Return the action of the member that is least at `z` (d,)."""
        size = np.abs(z).max()  # at unit size the squares neither underflow nor overflow
        best = self.values(z / size if size else z).argmin()
        return hc.Action(int(self.modes[best]), self.gains[best] @ z)

    def select(self, members: hc.IntArray) -> RiccatiSet:
        """Return the set of the members with the given indices."""
        return RiccatiSet(self.roots[members], self.gains[members], self.modes[members])


def backup(
    form: NormalForm,
    k: int,
    node: int,
    edges: Iterable[tuple[int, int]],
    later: Mapping[int, hc.Array],
) -> RiccatiSet:
    """Return the set of a node at step k, from the roots (count, d, d) of the `later` nodes.

    `edges` are the node's pairs (mode, next node).
    """
    edges = list(edges)
    d, m = form.B.shape[2:]
    count = sum(len(later[target]) for _, target in edges)
    result = RiccatiSet(np.empty((count, d, d)), np.empty((count, m, d)), np.empty(count, np.int64))
    done, batch = 0, max(_BATCH // d**2, 1)
    for mode, target in edges:
        for first in range(0, len(later[target]), batch):
            roots = later[target][first : first + batch]
            rows = slice(done, done := done + len(roots))
            with np.errstate(over="ignore", invalid="ignore"):
                mapped = form.riccati(k, mode, roots, form.automaton.cost[node, mode])
            result.roots[rows], result.gains[rows] = mapped
            result.modes[rows] = mode
    return result
