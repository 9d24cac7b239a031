"""Boxes around every run that could be the best. The hull needs them, and they set the units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Rows
from hybridctl_plan.milp.data import ProblemData, Run
from hybridctl_plan.programs.builder import power_of_two
from hybridctl_plan.reach import EVERYTHING, reachable, step_rows

MODERATE = 1e3  # times a size, is as far as a solver's numbers stay in proportion
_WIDEST = 1e4  # times an entry's size: in a wider box, a solver's tolerances leak too much
_GUESS = 100  # times its size, is the box that stands in for a wider one
_FINEST = 1e-3  # the least unit of an entry, as a share of its size
_ZERO = 1e-200  # of its size, is an entry that only the reachable boxes' allowance keeps from zero
_GRID = 2.0**-10  # the limits are rounded outwards to this share of the unit
_MOST_WORK = 2e7  # entries of rows in one sweep, up to which there is more than one


class Box(NamedTuple):
    """Limits on ``y - centre``. The program's variables are that over `units` (N + 1, w).

    Attributes
    ----------
    sides : list of (N, disjuncts, 2, w) ndarray
        For each group, the box of each disjunct that is `possible` (N, disjuncts).
    hull : (N + 1, 2, w) ndarray
        The box around them all.
    guessed : (N + 1, w) ndarray of bool
        Where these are guesses, as the true `radius` (w,) is too large.
    sizes, terms : ndarray
        The sizes (w,) of y in the whole run, and (N + 1, w) at each step.
    least_cost : float
        A bound on the cost of every run in the true box.
    """

    sides: list[hc.Array]
    possible: list[Any]
    hull: hc.Array
    guessed: Any
    radius: hc.Array
    centre: hc.Array
    units: hc.Array
    sizes: hc.Array
    terms: hc.Array
    least_cost: float


def _around(boxes: hc.Array, axis: Any) -> hc.Array:
    """Return the box around some boxes (..., 2, w)."""
    return np.stack([boxes[..., 0, :].min(axis=axis), boxes[..., 1, :].max(axis=axis)], axis=-2)


def _reach(
    data: ProblemData, rows: Rows, outer: hc.Array, open_settings: list[Any], sizes: hc.Array
) -> tuple[hc.Array, hc.Array]:
    """Return the boxes (N, cases, 2, w) and (N + 1, 2, w) within `outer`.

    A case is one disjunct of each group, and the last group's varies fastest.
    """
    n, w, groups = len(data.x0), len(sizes), data.groups
    shape = [len(x.firsts) for x in groups]
    split = [j for j, count in enumerate(shape) if count > 1]
    cases = np.zeros((len(groups), int(np.prod(shape))), np.int64)
    cases[split] = np.reshape(np.indices([shape[j] for j in split]), (len(split), cases.shape[1]))
    AB, offsets, shifts = np.zeros(1), data.drift[:, None, :, None], np.zeros(1)
    possible: Any = True
    for group, own, marks in zip(groups, cases, open_settings, strict=True):
        AB = AB + group.pick(group.AB)[:, own]
        offsets = offsets + group.span(group.offset)[:, own]
        shifts = shifts + group.span(group.shift)[:, own]
        possible = possible & group.span(marks)[:, own, 1]
    holds = (rows.mode < 0) | groups[0].guards[groups[0].firsts[cases[0]]]
    steps = step_rows(rows, AB, offsets, shifts, holds, sizes)
    marks = np.vstack([possible, np.ones(cases.shape[1], bool)])[..., None, None]
    sweeps = 3 if steps.limits.size * (n + w) < _MOST_WORK else 1
    reach = reachable(steps, data.x0, sweeps, None, np.where(marks, outer[:, None], -EVERYTHING))
    last = np.pad(reach.states[-1], ((0, 0), (0, 0), (0, w - n)))
    return reach.cases, np.concatenate([_around(reach.cases, 1), last])


def _stated(data: ProblemData) -> hc.Array:
    """Return the boxes (N + 1, first group's disjuncts, 2, w) of hard rows on one entry."""
    rows, M, joint = data.rows, data.M, data.groups[0]
    boxes = np.tile(EVERYTHING, (data.horizon + 1, len(joint.firsts), 1, M.shape[2]))
    shifted, used = (
        np.any([x.shift.any(axis=(0, 1)) for x in data.groups], axis=0),
        np.asarray(M.any(axis=0)),
    )
    for j in np.flatnonzero((used.sum(axis=1) == 1) & ~shifted & (rows.soft == np.inf)):
        a, own = np.flatnonzero(used[j])[0], joint.guards[joint.firsts, j] | (rows.mode[j] < 0)
        ends = np.sort([rows.low[:, j] / M[:, j, a], rows.high[:, j] / M[:, j, a]], 0)
        low, high = np.where(M[:, j, a] != 0, ends, EVERYTHING)[..., None]
        boxes[:, own, 0, a] = np.maximum(boxes[:, own, 0, a], low)
        boxes[:, own, 1, a] = np.minimum(boxes[:, own, 1, a], high)
    return boxes


def _curvatures(root: hc.Array) -> hc.Array:
    """Return a (..., w) with ``½ |root v|² ≥ Σ a v²``, for roots (..., rows, w)."""
    scale = np.linalg.norm(root, axis=-2)
    balanced = root / np.where(scale > 0, scale, 1.0)[..., None, :]
    # An entry in a null direction gets the reach of the tiny ridge, which counts as none.
    inverse = np.linalg.inv(balanced.mT @ balanced + 1e-13 * np.eye(root.shape[-1]))
    spread = np.diagonal(inverse, axis1=-2, axis2=-1)
    own = np.where((spread > 0) & (spread < 1e6), 1 / spread, 0)
    shared = np.linalg.eigvalsh(inverse * np.sqrt(own[..., None] * own[..., None, :]))[..., -1:]
    return np.asarray(0.499 * own * scale**2 / shared.clip(1))


class _SeparableBound:
    """A bound on the cost with one convex term for each entry, and its `least` in a box."""

    def __init__(self, data: ProblemData, hull: hc.Array) -> None:
        self._a = a = np.zeros(data.reference.shape)
        if (root := data.groups[0].root).size or data.final.size:
            a[:-1], a[-1] = _curvatures(root).min(axis=1), _curvatures(data.final)
        reference, price = data.reference, data.y_price
        self._best = np.where(price == 0, reference, reference - price / (2 * a))
        self._best = self._best.clip(hull[:, 0], hull[:, 1])
        error = np.where(a > 0, self._best - reference, 0)
        self._slope = 2 * a * error + price
        self._cheapest = [x.price.min(1, where=x.open, initial=np.inf) for x in data.groups]
        terms = np.concatenate([a * error**2, price * self._best, *self._cheapest], axis=None)
        self.least = float(
            np.nan_to_num(terms.sum() - 1e-14 * np.abs(terms).sum(), nan=-np.inf, neginf=-np.inf)
        )
        self._data = data

    def within(self, spare: float) -> tuple[Rows, hc.Array, list[Any]]:
        """Return the rows, the box and the settings of runs that cost at most `spare` more."""
        data, slope, rows = self._data, self._slope, self._data.rows
        root = np.sqrt(slope**2 + 4 * self._a * spare)
        down, up = (np.where(x >= 0, 2 * spare / (x + root), np.inf) for x in (-slope, slope))
        room = 1e-12 * np.abs(self._best)
        box = np.stack([self._best - down - room, self._best + up + room], axis=1)
        passed, hard = np.fmin(spare / rows.soft, np.inf), np.full(len(rows.soft), np.inf)
        rows = rows._replace(low=rows.low - passed, high=rows.high + passed, soft=hard)
        each = zip(data.groups, self._cheapest, strict=True)
        marks = [x.open & (x.price - least[:, None] <= spare) for x, least in each]
        return rows, np.where(np.isnan(box), EVERYTHING, box), marks


def _sizes(data: ProblemData, sizes: hc.Array, hull: hc.Array, radius: hc.Array) -> hc.Array:
    """Return how large (w,) each entry can be expected to get, from a first estimate."""
    n, rows, M = len(data.x0), data.rows, np.abs(data.M).max(axis=0)
    # What a row demands of its entries together, any one of them may have to give.
    least, most = (np.sum([f(x.shift, axis=1) for x in data.groups], 0) for f in (np.min, np.max))
    times = np.arange(data.horizon + 1) % len(least)  # no row with a shift holds at time N
    demands = np.maximum(rows.low - most[times], least[times] - rows.high).max(axis=0)
    demands = np.where((rows.mode < 0) & (rows.soft == np.inf), demands, 0)[:, None] / M
    demands = demands.min(axis=0, where=(demands > 0) & (M > 0), initial=np.inf)
    extent = np.abs(hull).max(axis=(0, 1))
    sizes[n:] = np.fmax(sizes, np.where(demands < np.inf, np.minimum(demands, extent), 0))[n:]
    # Only its limits hold back an input that has no weight.
    loose = (data.groups[0].root == 0).all(axis=2).any(axis=(0, 1)) & (radius <= MODERATE * sizes)
    sizes[n:] = np.where(loose, np.maximum(sizes, radius), sizes)[n:]
    # An input that nothing else sizes, such as one above a peak, follows the rows that it is in.
    shared = np.where(M > 0, (M @ sizes)[:, None] / M, 0).max(axis=0, initial=0)
    sizes[n:] = np.where((sizes == 0) & (radius == np.inf), shared, sizes)[n:]
    gains = np.sum([np.abs(x.AB).max(axis=(0, 1)) for x in data.groups], axis=0)
    sizes[:n] = np.maximum(sizes[:n], np.minimum(gains[:, n:] @ sizes[n:], radius[:n]))
    return np.where((sizes == 0) & (radius < np.inf), radius, sizes)


def _terms(data: ProblemData, most: hc.Array, sizes: hc.Array) -> hc.Array:
    """Return the `sizes` at each step (N + 1, w), which shrink where the states die away."""
    terms, n = np.tile(sizes, (len(most), 1)), len(data.x0)
    gains = sum(np.abs(x.AB).max(axis=1) for x in data.groups)
    summed = np.abs(data.drift) + sum(np.abs(x.offset).max(axis=1) for x in data.groups)
    summed = summed + (gains @ most[:-1, :, None])[..., 0]
    terms[1:, :n] = np.minimum(np.where(summed > _ZERO * sizes[:n], summed, np.inf), sizes[:n])
    # An entry that is all but zero keeps its unit, and a state that it drives must not get so small
    # a one that it drops out of its own equation.
    driven = _FINEST * (gains @ terms[:-1, :, None])[..., 0]
    terms[1:, :n] = np.maximum(terms[1:, :n], np.minimum(driven, sizes[:n]))
    return terms


@np.errstate(all="ignore")
def find_box(data: ProblemData, sizes: hc.Array, known: Run | None = None) -> Box | None:
    """Intersect the limits, what can be reached, and what a `known` run's cost allows.

    `sizes` (w,) is how large y is expected to get. The answer is None if no run is left.
    """
    outer = np.broadcast_to(EVERYTHING, (data.horizon + 1, 2, len(sizes)))
    cases, hull = _reach(data, data.rows, outer, [x.open for x in data.groups], sizes)
    if (hull[:, 0, 0] == np.inf).any():
        return None
    bound = _SeparableBound(data, hull)
    if known is not None and bound.least > -np.inf:
        spare = 1.001 * max(known.cost - bound.least, 0) + 1e-9 * known.terms + 1e-300
        cases, hull = _reach(data, *bound.within(spare), sizes)
        if (hull[:, 0, 0] == np.inf).any():
            return None
    stated = _stated(data)
    outer = _around(stated, 1)
    centre = data.reference.clip(hull[:, 0], hull[:, 1]).clip(outer[:, 0], outer[:, 1])
    centre[0, : len(data.x0)] = data.x0
    radii = np.abs(hull - centre[:, None]).max(axis=1)
    sizes = _sizes(data, sizes.copy(), hull, radius := radii.max(axis=0))
    guessed = ~(radii <= _WIDEST * sizes)
    radii = np.where(guessed, np.minimum(radii, _GUESS * np.where(sizes > 0, sizes, 1.0)), radii)
    terms = _terms(data, np.abs(centre) + radii, sizes)
    units = np.clip(radii.max(axis=0), _FINEST * terms, terms)
    units = power_of_two(np.maximum(units, radii / MODERATE))

    def outwards(boxes: hc.Array, limits: hc.Array) -> hc.Array:
        """Limits that all but meet, or all but touch the centre, would mislead a presolve."""
        steps = np.s_[: len(boxes), None, None]
        cells = (boxes - centre[steps]).clip(-radii[steps], radii[steps]) / (units[steps] * _GRID)
        whole = np.ceil(cells * [[-1], [1]]) * [[-1], [1]]
        limits = limits[: len(boxes)] - centre[steps]  # those that are stated stay exact
        return np.asarray((whole * units[steps] * _GRID).clip(limits[:, :, :1], limits[:, :, 1:]))

    sides: list[hc.Array] = []
    possible, before = [], 1
    for group in data.groups:
        count = len(group.firsts)
        own = _around(cases.reshape(len(cases), before, count, -1, *cases.shape[2:]), (1, 3))
        sides.append(outwards(own, outer[:, None] if sides else stated))
        possible.append(own[:, :, 0, 0] < np.inf)
        before *= count
    whole = outwards(hull[:, None], outer[:, None])[:, 0]
    return Box(sides, possible, whole, guessed, radius, centre, units, sizes, terms, bound.least)
