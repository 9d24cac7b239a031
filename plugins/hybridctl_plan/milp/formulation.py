"""The mixed-integer program, in the problem's own terms.

What the modes add (offsets, prices, levels) is linear in the binaries. An entry of y = [x; u] that
they multiply differently is the sum of one copy for each disjunct, which is zero unless that one is
taken: the convex hull of each step (Balas). Where a licence is too small for that, no entry is
split, and big-M rows stand in.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.milp.box import MODERATE, Box
from hybridctl_plan.milp.choice import Choice
from hybridctl_plan.milp.data import ProblemData, Run
from hybridctl_plan.milp.guards import bundles
from hybridctl_plan.milp.rules import add_rules
from hybridctl_plan.milp.strengthening import add_step_hulls
from hybridctl_plan.programs.affine import Affine
from hybridctl_plan.programs.builder import Builder

_MOST_COPIES = 20_000  # for perspective functions


class Hull(enum.Enum):
    """Which entries get a copy for each disjunct: none, those that need one, or all that can."""

    BIG_M = enum.auto()
    PLAIN = enum.auto()
    PERSPECTIVE = enum.auto()


class _Squares(NamedTuple):
    """The residuals ``M y + c`` of some `steps`, by disjunct. They are `apart` in a perspective."""

    M: hc.Array  # (1 or steps, disjuncts, rows, w)
    c: hc.Array  # (steps, disjuncts, rows)
    steps: slice
    apart: bool


def _sized(M: hc.Array, units: hc.Array) -> hc.Array:
    """Return the size (times, rows) of ``M y``, for M (1 or times, rows, w) and `units` of y."""
    return np.asarray((np.abs(M) @ units[..., None])[..., 0])


class Formulation:
    """A problem posed in a `builder`, over the expressions `y` (N + 1, w) and a `choice`.

    A setting costs at most `cap` more than the cheapest of its step. `valid` is False if the
    program rests on a box that is a guess, and so may lack the optimum.
    """

    def __init__(self, data: ProblemData, box: Box, cap: float, hull: Hull = Hull.PLAIN) -> None:
        self._data, self._box, self.builder = data, box, Builder()
        groups, joint = data.groups, data.groups[0]
        self._possible = [
            may[:, x.disjunct] & x.open for x, may in zip(groups, box.possible, strict=True)
        ]
        self.choice = Choice(self.builder, self._possible)
        self._shares = [
            self.choice.indicator(j, x.disjunct, len(x.firsts)) for j, x in enumerate(groups)
        ]
        self._split = [x.split for x in groups]
        boxed = np.any(self._split, axis=0) | data.M[:, data.rows.mode >= 0].any(axis=(0, 1))
        self._apart = bool(
            hull is Hull.PERSPECTIVE
            and (joint.root.size or data.final.size)
            and len(joint.firsts) > 1
            and box.sides[0].size <= 2 * _MOST_COPIES
            and not box.guessed.any()
        )
        self._split[0] = (self._split[0] | self._apart) & (hull is not Hull.BIG_M)
        self._copies = [self._add_copies(j) for j in range(len(groups))]
        self._whole = self._add_whole()
        self.y = self._whole + self._copies[0].sum(1) + box.centre
        self._add_dynamics()
        self.capped = self._add_prices(cap)
        self._squares = self._add_squares()
        boxed |= self._add_limits()
        if (data.rows.mode >= 0).any():
            self._add_guards()
        if hull is Hull.PERSPECTIVE:
            add_step_hulls(self.builder, self.choice, data)
        for track in data.tracks:
            for j, group in enumerate(groups):
                if (own := group.own_modes(track, data.counts)) is not None:
                    add_rules(self.builder, track, self.choice.indicator(j, own, len(track.cost)))
        self.valid = not (box.guessed & boxed)[: data.horizon].any()

    def modes(self, variables: hc.Array) -> hc.IntArray:
        """Return the modes (N,) of a solution."""
        return self._data.modes(self.choice.settings(variables))

    def residuals(self, run: Run) -> hc.Array:
        """Return the residual of each of the builder's squares in a run; NaN if it has no part."""
        joint, found = self._data.groups[0], []
        taken = np.append(joint.disjunct[self._data.settings(run.modes)[0]], 0)
        for M, c, steps, apart in self._squares:
            values = (M @ run.y[steps, None, :, None])[..., 0] + c
            own = (taken[steps, None] == np.arange(c.shape[1]))[..., None]
            found.append(np.where(own, values, np.nan) if apart else (values * own).sum(axis=1))
        return np.concatenate([np.zeros(0), *found], axis=None)

    def _add_whole(self) -> Affine:
        """Return ``y - centre`` where the first group does not split it, and zero elsewhere."""
        free, n = np.ones(self._box.centre.shape, bool), len(self._data.x0)
        free[:-1, self._split[0]] = free[0, :n] = free[-1, n:] = False
        reach = np.where(free, np.inf, 0)
        return self.builder.variables(-reach, reach) * self._box.units

    def _add_copies(self, j: int) -> Affine:
        """Return a group's copies (N + 1, disjuncts, w) of ``y - centre`` where it splits that."""
        box, last = self._box, ((0, 1), (0, 0), (0, 0))
        if not self._split[j].any():
            return Affine.constant(np.zeros((len(box.centre), 1, 1)))
        used = box.possible[j][..., None] & self._split[j]
        sides = box.sides[j] / box.units[:-1, None, None]
        low, high = (np.pad(np.where(used, sides[:, :, side], 0), last) for side in (0, 1))
        copies = self.builder.variables(np.minimum(low, 0), np.maximum(high, 0))
        for side, sign in ((low, -1), (high, 1)):
            steps, disjuncts, _ = at = np.nonzero(side)
            excess = copies[at] - self._shares[j][steps, disjuncts] * side[at]
            self.builder.require(excess * sign, high=0)
        return copies * box.units[:, None]

    def _image(self, j: int, M: hc.Array, c: hc.Array | float = 0) -> Affine:
        """Return ``M y + c`` at each step, for a group's matrices (1 or N, disjuncts, rows, w)."""
        centre, split = (M @ self._box.centre[:-1, None, :, None])[..., 0] + c, self._split[j]
        if not split.any() and (M[:, :1] != M).any():
            return self._big_m(M, centre)
        parts = [self._shares[j].mapped((centre - centre[:, :1]).mT) + centre[:, 0]]
        if not j:  # the other groups' matrices are zero where they are not split
            parts.append(self._whole[:-1].mapped(M[:, 0]))
        if split.any():
            parts.append(self._copies[j][:-1, :, split].mapped(M[..., split]).sum(1))
        return Affine.total(parts)

    def _big_m(self, M: hc.Array, centre: hc.Array) -> Affine:
        """Return ``M (y - box.centre) + centre`` with no copies: smaller, but not as tight."""
        box, differs, shares = self._box, (M[:, :1] != M).any(axis=(0, 1, 3)), self._shares[0]
        possible, size = box.possible[0][..., None], box.units[:-1] @ np.abs(M).max(axis=(0, 1)).T
        reach = np.where(np.ones(centre[:, 0].shape, bool) & differs, np.inf, 0)
        image: Affine = self.builder.variables(-reach, reach) * size
        error = image[:, None] - self._whole[:-1, None].mapped(M)
        for sign in (-1, 1):
            # [k, the disjunct that is taken, the disjunct of the row]
            change = sign * (M[:, :, None] - M[:, None])
            ends = np.maximum(*(change * box.sides[0][:, :, None, None, side] for side in (0, 1)))
            most = np.where(possible[..., None], ends.sum(axis=4), 0).transpose(0, 2, 3, 1)
            excess = error * sign - shares[:, None].mapped(most)
            self.builder.require(excess, high=np.where(possible & differs, 0, np.inf))
        shared = self._whole[:-1].mapped(M[:, 0] * ~differs[:, None])
        return shared + image + shares.mapped((centre - centre[:, :1]).mT) + centre[:, 0]

    def _add_dynamics(self) -> None:
        data, box, n = self._data, self._box, len(self._data.x0)
        parts = [self.choice.select(x.offset for x in data.groups) + data.drift]
        for j, group in enumerate(data.groups):
            if not j or self._split[j].any():
                parts.append(self._image(j, group.pick(group.AB)))
            if j and self._split[j].any():
                apart = self.y - box.centre - self._copies[j].sum(1)
                self.builder.require(apart[:-1, self._split[j]], 0, 0)
        self.builder.require(self.y[1:, :n] - Affine.total(parts), 0, 0, box.terms[1:, :n])

    def _add_prices(self, cap: float) -> bool:
        """Charge the prices, and return whether a setting's was lowered."""
        self.builder.charge(self.y * self._data.y_price)
        tables, capped = [], False
        for group, may in zip(self._data.groups, self._possible, strict=True):
            least = group.price.min(axis=1, where=may, initial=group.price.max(), keepdims=True)
            price = np.where(may, group.price, least)
            tables.append(np.minimum(price, least + cap)[..., None])
            capped |= bool((price > least + cap).any())
        self.builder.charge(self.choice.select(tables))
        return capped

    def _add_squares(self) -> list[_Squares]:
        data, box, N, half = self._data, self._box, self._data.horizon, 0.5**0.5
        root, final = half * data.groups[0].pick(data.groups[0].root), half * data.final[None, None]
        blocks = [
            _Squares(M, -(M @ data.reference[steps, None, :, None])[..., 0], steps, apart)
            for M, steps, apart in ((root, np.s_[:N], self._apart), (final, np.s_[N:], False))
        ]
        blocks = [x for x in (self._shared_out(*blocks) if self._apart else blocks) if x.c.size]
        for M, c, steps, apart in blocks:
            if apart:
                shares = self._shares[0][steps, :, None]
                centre = (M @ box.centre[steps, None, :, None])[..., 0] + c
                self.builder.charge_squares(
                    self._copies[0][steps].mapped(M) + shares * centre, shares
                )
            elif steps.start == N:
                self.builder.charge_squares(self.y[steps].mapped(M[:, 0]) + c[:, 0])
            else:
                self.builder.charge_squares(self._image(0, M, c))
        return blocks

    def _shared_out(self, stage: _Squares, final: _Squares) -> list[_Squares]:
        """Give half of each state's cost to the step before, if its disjunct decides the state."""
        data, joint, n, N = self._data, self._data.groups[0], len(self._data.x0), self._data.horizon
        offset, on_x = joint.span(joint.offset), ~stage.M[..., n:].any(axis=(0, 1, 3))
        others = any(x.offset.any() or x.AB.any() for x in data.groups[1:])
        if others or joint.root.shape[1] > 1 or (offset[..., 0] != offset[..., 1]).any():
            return [stage, final]
        AB = np.broadcast_to(joint.pick(joint.AB), (N, len(joint.firsts), *joint.AB.shape[2:]))
        offset = offset[..., :1] + data.drift[:, None, :, None]
        weights = np.where(on_x & (np.arange(N) > 0)[:, None], 0.5**0.5, 1)[:, None]
        leaving = stage._replace(M=stage.M * weights[..., None], c=stage.c * weights)

        def reaching(M: hc.Array, c: hc.Array, steps: slice) -> _Squares:
            M = M[..., :n]
            return _Squares(M @ AB[steps], (M @ offset[steps])[..., 0] + c, steps, True)

        later = leaving.M[1:, :, on_x], leaving.c[1:, :, on_x]
        return [leaving, reaching(*later, np.s_[: N - 1]), reaching(*final[:2], np.s_[N - 1 : N])]

    def _slack(self, price: hc.Array, limited: Any, unit: hc.Array) -> Affine:
        """Return how far each row may pass its limit, which is zero if it is hard."""
        soft = price < np.inf
        slack = self.builder.variables(0, np.where(limited & soft, np.inf, 0))
        slack *= np.where(unit > 0, unit, 1.0)
        self.builder.charge(slack * np.where(soft, price, 0))
        return slack

    def _add_limits(self) -> Any:
        """Add the rows that hold in every mode, and mark the entries (w,) whose box that took."""
        data, box, rows, N = self._data, self._box, self._data.rows, self._data.horizon
        always, steps = rows.mode < 0, [*range(N), 0]  # no row with a shift holds at time N
        coefficients = data.M
        size = np.abs(coefficients) @ box.sizes
        shifts = np.abs(np.hstack([x.shift for x in data.groups])).max(axis=1)
        shifts = shifts if len(shifts) == 1 else shifts[steps]
        big = always & ((size > 0) & (shifts > MODERATE * size)).any(axis=0)
        size = size + np.where(size > 0, np.minimum(shifts, size), shifts)
        if (plain := always & ~big & (rows.soft == np.inf)).any():
            shift = self.choice.select(x.shift[..., plain] for x in data.groups)[steps]
            values = self.y.mapped(coefficients[:, plain]) + shift
            self.builder.require(values, rows.low[:, plain], rows.high[:, plain], size[:, plain])
        if (rest := always & ~plain).any():
            for side, sign in ((rows.low, -1), (rows.high, 1)):
                M, limit = sign * coefficients[:, rest], sign * side[:, rest]
                tables = [sign * x.shift[..., rest] for x in data.groups]
                if big.any():
                    tables = self._tightened(tables, M[:N], limit, big[rest])
                unit = _sized(M, box.units) + np.where(M.any(axis=2), 0, size[:, rest])
                # A row that every run passes by far needs a slack of about that size.
                ends = box.hull[:, :, None] + box.centre[:, None, None]
                least = (M[:, None] * ends).min(axis=1).sum(axis=2) - limit
                least[:N] += sum(x.min(axis=1) for x in tables)
                unit = np.maximum(unit, least / MODERATE)
                slack = self._slack(rows.soft[rest], limit < np.inf, unit)
                values = self.y.mapped(M) + self.choice.select(tables)[steps] - slack
                self.builder.require(values, high=limit, size=size[:, rest])
        return coefficients[:, big].any(axis=(0, 1))

    def _tightened(
        self, shifts: list[hc.Array], M: hc.Array, limit: hc.Array, big: Any
    ) -> list[hc.Array]:
        """Raise the shifts of a user's `big`-M rows as far as the box leaves a row redundant."""
        box = self._box.hull[:-1] + self._box.centre[:-1, None]
        excess = np.maximum(box[:, :1] * M, box[:, 1:] * M).sum(axis=2) - limit[:-1]
        excess = (excess + np.sum([x.max(axis=1) for x in shifts], axis=0)).clip(0)[:, None]
        return [
            np.where(big, np.maximum(x, x.max(axis=1, keepdims=True) - excess), x) for x in shifts
        ]

    def _add_guards(self) -> None:
        """Keep each bundle of guards below the limit of the disjunct that is taken.

        A disjunct with no guard in the bundle has the greatest value in its box for a limit.
        """
        box = self._box
        M, limits, soft = bundles(self._data, self._split[0])
        ends = [
            M * (box.sides[0][:, :, side] + box.centre[:-1, None])[:, :, None] for side in (0, 1)
        ]
        limited = np.isfinite(limits).any(axis=1)
        limits = np.minimum(limits, np.maximum(*ends).sum(axis=3))
        limits = np.where(box.possible[0][..., None], limits, 0)
        sizes = np.abs(M).max(axis=1)
        slack = self._slack(soft, limited, _sized(sizes, box.units[:-1]))
        excess = self._image(0, M) - self._shares[0].mapped(limits.mT) - slack
        self.builder.require(excess, high=np.where(limited, 0, np.inf), size=sizes @ box.sizes)
