"""Value functions that are the least of a set of quadratics, and their Bellman step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import NormalForm

_BATCH = 200_000  # numbers in the roots that are mapped at once; it caps the scratch memory


class RiccatiSet(NamedTuple):
    """The value ``min_j ½ |roots[j] z|² + slopes[j]·z``, by ``modes[j]`` and ``u = gains[j] z``.

    The shapes are (count, d, d), (count, m, d), (count,) and, if there are slopes, (count, d).
    """

    roots: hc.Array
    gains: hc.Array
    modes: hc.IntArray
    slopes: hc.Array | None = None

    @classmethod
    def of(cls, roots: hc.Array) -> RiccatiSet:
        """Return the value with these roots (count, d, d), where no action is taken."""
        count, d, _ = roots.shape
        return cls(roots, np.zeros((count, 0, d)), np.zeros(count, np.int64))

    def values(self, z: hc.Array) -> hc.Array:
        """Return the value (count,) of each member at `z` (d,)."""
        images = (self.roots.reshape(-1, len(z)) @ z).reshape(len(self.roots), -1)
        values: hc.Array = np.einsum("ji,ji->j", images, images) / 2
        # The last entry of z is its constant, so that a multiple of z scales both terms alike.
        return values if self.slopes is None else values + self.slopes @ z * z[-1]

    def action(self, z: hc.Array) -> hc.Action:
        """Return the action of the member that is least at `z` (d,)."""
        size = np.abs(z).max()  # at unit size the squares neither underflow nor overflow
        best = self.values(z / size if size else z).argmin()
        return hc.Action(int(self.modes[best]), self.gains[best] @ z)

    def select(self, members: hc.IntArray | slice) -> RiccatiSet:
        """Return the set of the members with the given indices."""
        slopes = None if self.slopes is None else self.slopes[members]
        return RiccatiSet(self.roots[members], self.gains[members], self.modes[members], slopes)


def backup(
    form: NormalForm,
    k: int,
    node: int,
    edges: Iterable[tuple[int, int]],
    later: Mapping[int, RiccatiSet],
) -> RiccatiSet:
    """Return the set of a node at step k, from those of the `later` nodes.

    `edges` are the node's pairs (mode, next node).
    """
    edges = list(edges)
    d, m = form.B.shape[2:]
    count = sum(len(later[target].roots) for _, target in edges)
    slopes = None if form.slopes is None else np.empty((count, d))
    roots, gains, modes = (
        np.empty((count, d, d)),
        np.empty((count, m, d)),
        np.empty(count, np.int64),
    )
    done, batch = 0, max(_BATCH // d**2, 1)
    for mode, target in edges:
        for first in range(0, len(later[target].roots), batch):
            after = later[target].select(slice(first, first + batch))
            rows = slice(done, done := done + len(after.roots))
            with np.errstate(over="ignore", invalid="ignore"):
                mapped = form.riccati(k, mode, after.roots, form.automaton.cost[node, mode])
                roots[rows], gains[rows], modes[rows] = *mapped, mode
                if form.slopes is not None and slopes is not None:
                    pulled, push = _pull_back(form, k, mode, after)
                    slopes[rows] = pulled + form.slopes[k % len(form.slopes), mode]
                    gains[rows, :, -1] += push
    return RiccatiSet(roots, gains, modes, slopes)


def _pull_back(form: NormalForm, k: int, mode: int, after: RiccatiSet) -> tuple[hc.Array, hc.Array]:
    """Return what the later slopes s add to the slopes (count, d) and inputs (count, m) at step k.

    The squares in w are ``½ |η|²`` with ``η = T w + C z``, and the slope on η is ``t = T⁻ᵀ B's``.
    So the best η is -t, and leaves ``s'A z - t'C z - ½ |t|²``.
    """
    at, (count, d, _) = (k % len(form.A), mode), after.roots.shape
    A, B, m = form.A[at], form.B[at], form.B.shape[3]
    s = np.zeros((count, d)) if after.slopes is None else after.slopes
    basis, T = np.linalg.qr(np.hstack([after.roots @ B, np.broadcast_to(np.eye(m), (count, m, m))]))
    t = np.linalg.solve(T.mT, (s @ B)[..., None])
    slopes = s @ A - (t.mT @ basis[:, :d].mT @ after.roots @ A)[:, 0]
    slopes[:, -1] -= np.square(t).sum(axis=(1, 2)) / 2
    return slopes, -(form.Uw[at] @ np.linalg.solve(T, t))[..., 0]
