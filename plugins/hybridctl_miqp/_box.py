"""Boxes around the optimal trajectory: the hull needs them, and they set the program's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_miqp._affine import power_of_two
from hybridctl_miqp._stages import Kinds, Stages

_FAR = 1e140  # stands for no limit, so that interval sums meet neither inf - inf nor 0 × inf
_BLUR = 1e-13  # the round-off of an interval sum
_CROSSED = 1e-9  # limits that cross by this share of their size leave no point between them
_FINEST = 1e-3  # the least unit of an entry, as a share of its size
_GRID = 2.0**-10  # the limits are rounded outwards to this share of the unit


class Run(NamedTuple):
    """A feasible run: its cost, and y (N + 1, w)."""

    cost: float
    y: hc.Array


class Box(NamedTuple):
    """Limits (N + 1, kinds, w) on ``y - centre`` in each kind of mode, where that is `possible`.

    The program's variables are ``(y - centre) / units``. `sizes` (w,) are those of the whole
    run, and `terms` (N + 1, w) those of each step. `valid` says that no limit is a guess.
    """

    low: hc.Array
    high: hc.Array
    possible: Any
    centre: hc.Array
    units: hc.Array
    terms: hc.Array
    sizes: hc.Array
    valid: bool


def _tightened(M: hc.Array, limits: hc.Array, box: hc.Array, sizes: hc.Array) -> tuple[Any, Any]:
    """Narrow boxes (2, ..., w) by the rows ``M y ≤ limits``, and say which still hold a point."""
    least = np.minimum(M * box[0][..., None, :], M * box[1][..., None, :])
    others, limits = 1 - np.eye(M.shape[-1]), limits[..., None]
    room = limits - least @ others + _BLUR * (np.abs(limits) + np.abs(least) @ others)
    ends = room / np.where(M == 0, 1, M)
    low = np.maximum(box[0], np.where(M < 0, ends, -_FAR).max(axis=-2, initial=-_FAR))
    high = np.minimum(box[1], np.where(M > 0, ends, _FAR).min(axis=-2, initial=_FAR))
    held = (low - high <= _CROSSED * (sizes + np.minimum(np.abs(low), np.abs(high)))).all(axis=-1)
    return np.array([np.minimum(low, high), np.maximum(low, high)]).clip(-_FAR, _FAR), held


def _hard_rows(stages: Stages, kinds: Kinds) -> tuple[hc.Array, hc.Array]:
    """Return the hard rows as ``M y ≤ limits``, with limits (N + 1, kinds, rows)."""
    least, most = kinds.span(stages.shift[None])
    limits = np.concatenate([stages.high[:, None] - least, most - stages.low[:, None]], axis=2)
    holds = ((stages.mode < 0) | (stages.mode == kinds.modes[:, None])) & (stages.soft == np.inf)
    limits = np.where(np.tile(holds, 2), limits, np.inf)
    used = np.isfinite(limits).any(axis=(0, 1))
    return np.vstack([stages.M, -stages.M])[used], limits[..., used]


def _reach(stages: Stages, kinds: Kinds, outer: hc.Array) -> tuple[hc.Array, Any] | None:
    """Follow the reachable intervals within `outer` (2, N + 1, w); None if they come to an end."""
    (M, limits), n, N = _hard_rows(stages, kinds), len(stages.x0), stages.horizon
    maps, offsets = kinds.pick(stages.AB), kinds.span(stages.offset)
    boxes, possible = _tightened(M, limits, outer[:, :, None], stages.sizes)
    possible[:-1] &= kinds.span(stages.open)[1]
    ahead, rows = _hull(boxes, possible)[..., :n], np.broadcast_to(M, (maps.shape[1], *M.shape))
    x = np.array([stages.x0, stages.x0])[:, None]
    for k in range(N):
        AB, (least, most) = maps[k % len(maps)], offsets[:, k % offsets.shape[1]]
        box, both = boxes[:, k], np.concatenate([rows, AB, -AB], axis=1)
        sides = np.hstack([limits[k], ahead[1, k + 1] - least, most - ahead[0, k + 1]])
        sides[:, len(M) :] += _BLUR * np.tile(np.abs(least) + np.abs(most), 2)
        box[0, :, :n], box[1, :, :n] = (
            np.maximum(box[0, :, :n], x[0]),
            np.minimum(box[1, :, :n], x[1]),
        )
        box[:], held = _tightened(both, sides, box, stages.sizes)
        possible[k] &= held
        if not possible[k].any():
            return None
        terms = np.sort([AB * box[0][:, None], AB * box[1][:, None]], axis=0)
        blur = _BLUR * np.abs(terms).sum(axis=3) * [[[-1]], [[1]]]
        x = _hull(terms.sum(axis=3) + blur + [least, most], possible[k])[:, None].clip(-_FAR, _FAR)
    boxes[:, N, :, :n] = np.clip(x, boxes[0, N, :, :n], boxes[1, N, :, :n])
    return boxes, possible


def _hull(boxes: hc.Array, possible: Any) -> hc.Array:
    """Return the box (2, ..., w) around those of the kinds (2, ..., kinds, w) that are possible."""
    low = boxes[0].min(axis=-2, where=possible[..., None], initial=_FAR)
    return np.array([low, boxes[1].max(axis=-2, where=possible[..., None], initial=-_FAR)])


def _reach_by_cost(stages: Stages, cost: float) -> hc.Array:
    """Return how far (N + 1, w) each entry can be from its reference in a run that cheap."""

    def radius(root: hc.Array) -> hc.Array:
        # An entry in a null direction gets the reach of the tiny ridge, which counts as none.
        scale = np.linalg.norm(root, axis=-2)
        unit = np.where(scale > 0, scale, 1.0)
        balanced = root / unit[..., None, :]
        inverse = np.linalg.inv(balanced.mT @ balanced + 1e-13 * np.eye(root.shape[-1]))
        spread = np.diagonal(inverse, axis1=-2, axis2=-1)
        reach = 1.001 * np.sqrt(2 * max(cost, 0) * np.abs(spread)) / unit
        return np.where((spread > 0) & (spread < 1e6), reach, _FAR)

    steps = np.broadcast_to(radius(stages.root).max(axis=1), stages.reference[1:].shape)
    return np.vstack([steps, radius(stages.final)])


def _outer(stages: Stages, known: Run | None) -> hc.Array:
    """Return the limits (2, N + 1, w) within which a run is as cheap as a known one."""
    reach = np.full(stages.reference.shape, _FAR)
    if known is not None and not stages.price.any():
        reach = _reach_by_cost(stages, known.cost - stages.mode_price.min(axis=1).sum())
    outer, n = stages.reference + np.array([-reach, reach]), len(stages.x0)
    outer[:, 0, :n], outer[:, -1, n:] = stages.x0, 0
    return np.asarray(outer)


def _sizes(stages: Stages, radius: hc.Array, known: Run | None) -> hc.Array:
    """Return how large (w,) each entry can be expected to get."""
    n, sizes = len(stages.x0), stages.sizes.copy()
    if known is not None:
        sizes = np.maximum(sizes, np.abs(known.y).max(axis=0))
    # Only its limits hold back an input that has no weight.
    loose = (stages.root == 0).all(axis=2).any(axis=(0, 1)) | (sizes == 0)
    sizes[n:] = np.maximum(sizes, np.where(loose & (radius < _FAR**0.5), radius, 0))[n:]
    gains = np.abs(stages.AB).max(axis=(0, 1))
    sizes[:n] = np.maximum(sizes[:n], np.minimum(gains[:, n:] @ sizes[n:], radius[:n]))
    return np.where((sizes == 0) & (radius < _FAR**0.5), radius, sizes)


def _terms(stages: Stages, most: hc.Array, sizes: hc.Array) -> hc.Array:
    """Return the `sizes` at each step (N + 1, w), which shrink where the states die away."""
    gains, offsets = np.abs(stages.AB).max(axis=1), np.abs(stages.offset).max(axis=1)
    terms = np.tile(sizes, (len(most), 1))
    summed = (gains @ most[:-1, :, None])[..., 0] + offsets
    terms[1:, : len(stages.x0)] = np.where(summed > 0, summed, np.inf)
    return np.minimum(terms, sizes)


def find_box(stages: Stages, kinds: Kinds, known: Run | None = None) -> Box | None:
    """Intersect the limits, the reachable intervals and what a known run's cost allows.

    It returns None if nothing is left.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        reached = _reach(stages, kinds, _outer(stages, known))
    if reached is None:
        return None
    boxes, possible = reached
    low, high = _hull(boxes, possible)
    centre = np.clip(stages.reference, low, high)
    radii = np.maximum(high - centre, centre - low)
    sizes = _sizes(stages, radii.max(axis=0), known)
    # In a box of too many sizes, the solver's tolerances leak more than the cost. A known run
    # tells the sizes much better than the data do.
    trusted, guess = (1e6, 300) if known is None else (1e3, 30)
    guesses = guess * np.where(sizes > 0, sizes, 1.0)
    wide = ~(radii <= trusted * sizes)
    radii = np.where(wide, np.minimum(radii, guesses), radii)
    boxes = boxes.clip((centre - radii)[:, None], (centre + radii)[:, None])
    terms, radius = _terms(stages, np.abs(centre) + radii, sizes), radii.max(axis=0)
    units = power_of_two(np.maximum(np.clip(radius, _FINEST * terms, terms), radii / 1e3))
    # Limits that all but meet, or all but touch the centre, would mislead a solver's presolve.
    low, high = (boxes - centre[:, None]) / (cell := units[:, None] * _GRID)
    valid = not (wide[:-1] & kinds.boxed).any()
    return Box(
        np.floor(low) * cell, np.ceil(high) * cell, possible, centre, units, terms, sizes, valid
    )
