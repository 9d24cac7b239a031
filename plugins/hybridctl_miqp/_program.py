"""The mixed-integer program, in the problem's own terms so that it shares little with the search.

What the modes add (offsets, prices, levels) is linear in the binaries. An entry of y = [x; u] that
they multiply differently is the sum of one copy for each kind of mode, which is zero unless that
kind is taken: the convex hull of each step (Balas). Where a licence is too small for that, no entry
is split, and big-M rows stand in.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import Track
from hybridctl_miqp._affine import Affine, Builder
from hybridctl_miqp._box import Box
from hybridctl_miqp._choice import Choice
from hybridctl_miqp._rules import add_rules
from hybridctl_miqp._stages import Kinds, Stages


class Form:
    """A problem posed in a `builder`, over the expressions `y` (N + 1, w) and a `choice`."""

    def __init__(
        self,
        stages: Stages,
        kinds: Kinds,
        box: Box,
        groups: Sequence[hc.IntArray],
        tracks: Sequence[Track] = (),
    ) -> None:
        self._stages, self._kinds, self._box = stages, kinds, box
        self.builder = Builder()
        self.choice = Choice(self.builder, groups, box.possible[:-1, kinds.labels] & stages.open)
        self._taken = self.choice.indicator(kinds.labels)
        self._whole, self._copies = self._add_whole(), self._add_copies()
        self.y = self._whole + self._copies.sum(1) + box.centre
        self._add_dynamics()
        self._add_costs()
        self._add_limits()
        if (stages.mode >= 0).any():
            self._add_guards()
        for track in tracks:
            add_rules(self.builder, track, self.choice.indicator(track.choice))

    def _add_whole(self) -> Affine:
        """Return ``y - centre`` where it is not split, and zero elsewhere."""
        free, n = np.ones(self._box.centre.shape, bool), len(self._stages.x0)
        free[:-1, self._kinds.split] = free[0, :n] = free[-1, n:] = False
        reach = np.where(free, np.inf, 0)
        return self.builder.variables(-reach, reach) * self._box.units

    def _add_copies(self) -> Affine:
        """Return the copies (N + 1, kinds, w) of ``y - centre`` where it is split."""
        box = self._box
        used = box.possible[..., None] & self._kinds.split
        used[-1] = False
        low, high = np.where(used, np.array([box.low, box.high]) / box.units[:, None], 0)
        copies = self.builder.variables(np.minimum(low, 0), np.maximum(high, 0))
        for side, sign in ((low[:-1], -1), (high[:-1], 1)):
            steps, kinds, _ = at = np.nonzero(side)
            self.builder.require((copies[at] - self._taken[steps, kinds] * side[at]) * sign, high=0)
        return copies * box.units[:, None]

    def _image(self, M: hc.Array, origin: hc.Array | float = 0) -> Affine:
        """Return ``M (y - origin)`` at each step, for the matrices (1 or N, kinds, rows, w)."""
        centre = (M @ (self._box.centre - origin)[:-1, None, :, None])[..., 0]
        if not self._kinds.split.any() and (M[:, :1] != M).any():
            return self._big_m(M, centre)
        image = self._whole[:-1].mapped(M[:, 0]) + self._by_kind(centre)
        if (split := self._kinds.split).any():
            image += self._copies[:-1, :, split].mapped(M[..., split]).sum(1)
        return image

    def _big_m(self, M: hc.Array, centre: hc.Array) -> Affine:
        """Return ``M (y - box.centre) + centre`` with no copies: smaller, but not as tight."""
        box, differs = self._box, (M[:, :1] != M).any(axis=(0, 1, 3))
        possible, size = box.possible[:-1, :, None], box.units[:-1] @ np.abs(M).max(axis=(0, 1)).T
        reach = np.where(np.ones(centre[:, 0].shape, bool) & differs, np.inf, 0)
        image: Affine = self.builder.variables(-reach, reach) * size
        error = image[:, None] - self._whole[:-1, None].mapped(M)
        for sign in (-1, 1):
            # [k, the kind that is taken, the kind of the row]
            change = sign * (M[:, :, None] - M[:, None])
            ends = np.maximum(*(change * side[:-1, :, None, None] for side in (box.low, box.high)))
            most = np.where(possible[..., None], ends.sum(axis=4), 0).transpose(0, 2, 3, 1)
            excess = error * sign - self._taken[:, None].mapped(most)
            self.builder.require(excess, high=np.where(possible & differs, 0, np.inf))
        shared = self._whole[:-1].mapped(M[:, 0] * ~differs[:, None])
        return shared + image + self._by_kind(centre)

    def _by_kind(self, table: hc.Array) -> Affine:
        return self._taken.mapped((table - table[:, :1]).mT) + table[:, 0]

    def _add_dynamics(self) -> None:
        stages, n = self._stages, len(self._stages.x0)
        following = self._image(self._kinds.pick(stages.AB)) + self.choice.select(stages.offset)
        self.builder.require(self.y[1:, :n] - following, 0, 0, self._box.terms[1:, :n])

    def _add_costs(self) -> None:
        stages, builder = self._stages, self.builder
        builder.charge(self.y * stages.price)
        builder.charge(self.choice.select(stages.mode_price[..., None]))
        builder.charge_squares(self._image(self._kinds.pick(stages.root), stages.reference))
        builder.charge_squares((self.y[-1] - stages.reference[-1]).mapped(stages.final))

    def _slack(self, price: hc.Array, limited: Any, unit: hc.Array) -> Affine:
        """Return how far each row may pass its limit, which is zero if it is hard."""
        soft = price < np.inf
        slack = self.builder.variables(0, np.where(limited & soft, np.inf, 0))
        slack *= np.where(unit > 0, unit, 1.0)
        self.builder.charge(slack * np.where(soft, price, 0))
        return slack

    def _add_limits(self) -> None:
        stages, box, N = self._stages, self._box, self._stages.horizon
        always = stages.mode < 0
        M, shift, soft = stages.M[always], stages.shift[:, always], stages.soft[always]
        low, high, levels = stages.low[:, always], stages.high[:, always], stages.levels[always]
        # No row with a shift holds at time N.
        values = self.y.mapped(M) + self.choice.select(shift[None])[[*range(N), 0]]
        size, hard = np.abs(M) @ box.sizes + levels, soft == np.inf
        self.builder.require(values[:, hard], low[:, hard], high[:, hard], size[hard])
        if not hard.all():
            for side, sign in ((low, -1), (high, 1)):
                limit = np.where(hard, np.inf, sign * side)
                slack = self._slack(soft, limit < np.inf, box.units @ np.abs(M.T) + levels)
                self.builder.require(values * sign - slack, high=limit, size=size)

    def _add_guards(self) -> None:
        """Keep each bundle of guards below the limit of the kind that is taken.

        A kind with no guard in the bundle has the greatest value in its box for a limit.
        """
        box = self._box
        M, limits, soft = _bundles(self._stages, self._kinds)
        ends = [M * (side + box.centre[:, None])[:-1, :, None] for side in (box.low, box.high)]
        limited = np.isfinite(limits).any(axis=1)
        limits = np.minimum(limits, np.maximum(*ends).sum(axis=3))
        limits = np.where(box.possible[:-1, :, None], limits, 0)
        sizes = np.abs(M).max(axis=0)
        slack = self._slack(soft, limited, box.units[:-1] @ sizes.T)
        excess = self._image(M[None]) - self._taken.mapped(limits.mT) - slack
        self.builder.require(excess, high=np.where(limited, 0, np.inf), size=sizes @ box.sizes)


def _bundles(stages: Stages, kinds: Kinds) -> tuple[hc.Array, hc.Array, hc.Array]:
    """Return the guards as rows (kinds, bundles, w), limits (N, kinds, bundles) and soft prices.

    A bundle has one row ``M y ≤ limit`` from each mode at most, and they agree on the entries that
    are not split. A row on copies alone is a bundle by itself.
    """
    members: dict[object, list[tuple[int, hc.Array, hc.Array, float]]] = {}
    seen: Counter[object] = Counter()
    for j in np.flatnonzero(stages.mode >= 0):
        kind, shift = (
            kinds.labels[stages.mode[j]],
            stages.shift[stages.mode[j] % len(stages.shift), j],
        )
        for side, sign in ((stages.low, -1), (stages.high, 1)):
            row, limit = sign * stages.M[j], sign * (side[:-1, j] - shift)
            if np.isfinite(limit).any():
                whole = row[~kinds.split]
                key = (tuple(whole), stages.soft[j]) if whole.any() else (j, sign)
                seen[kind, key] += 1
                members.setdefault((key, seen[kind, key]), []).append(
                    (kind, row, limit, stages.soft[j])
                )
    M = np.zeros((len(kinds.modes), len(members), len(kinds.split)))
    limits, soft = np.full((stages.horizon, *M.shape[:2]), np.inf), np.zeros(len(members))
    for b, bundle in enumerate(members.values()):
        for kind, row, limit, soft[b] in bundle:
            M[:, b, ~kinds.split], M[kind, b], limits[:, kind, b] = row[~kinds.split], row, limit
    return M, limits, soft
