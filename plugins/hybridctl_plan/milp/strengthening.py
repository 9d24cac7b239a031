"""What follows from the devices' having whole levels, and makes the linear relaxation tighter."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import tolerances
from hybridctl_plan.milp.choice import Choice
from hybridctl_plan.milp.data import ProblemData
from hybridctl_plan.programs.affine import Affine
from hybridctl_plan.programs.builder import Builder

_FINEST = 1000  # a common measure is at least the largest increment over this
_MOST_INCREMENTS = 200
_MOST_COMBINATIONS = 256  # of the settings in the hull of a step


def _common_measure(increments: hc.Array) -> float:
    """Return the greatest number of which all are whole multiples; 0 if there is no fair one."""
    increments = np.unique(np.abs(increments))
    if not 0 < increments[-1] < math.inf or len(increments) > _MOST_INCREMENTS:
        return 0.0
    shares = increments / increments[-1]
    parts = math.lcm(*(Fraction(x).limit_denominator(_FINEST).denominator for x in shares.tolist()))
    if parts > _FINEST or np.abs(shares * parts - np.round(shares * parts)).max() > 1e-11:
        return 0.0
    return float(increments[-1] / parts)


def with_whole_steps(data: ProblemData) -> ProblemData:
    """Round the hard limits on an integrator that only devices drive to the values it can take.

    If each setting adds a whole multiple of g to it, it always lies on a grid of spacing g.
    """
    rows, M, n = data.rows, data.M[0], len(data.x0)
    low, high = rows.low.copy(), rows.high.copy()
    kept = rows.on_state & (rows.soft == np.inf) & rows.has_state
    kept &= (data.M == M).all(axis=(0, 2))
    for j, group in enumerate(data.groups if kept.any() else ()):
        kept &= (M * (j == 0) == M[:, :n] @ group.AB).all(axis=(0, 1, 3))
    for j in np.flatnonzero(kept).tolist():
        added = [group.offset @ M[j, :n] for group in data.groups]
        if g := _common_measure(np.concatenate([x - x[:, :1] for x in added], axis=None)):
            first = data.drift @ M[j, :n] + sum(x[:, 0] for x in added)
            origin = M[j, :n] @ data.x0 + np.append(0, first.cumsum())
            size = np.abs(M[j]) @ data.sizes + np.abs(first).sum() + g * data.horizon * len(added)
            room = 100 * tolerances.FEASIBLE * (size + np.abs(origin))
            for side, sign in ((low, -1), (high, 1)):
                limit = sign * side[:, j]
                steps = np.floor((limit - sign * origin + room + 1e-9 * np.abs(limit)) / g)
                side[:, j] = sign * np.fmin(limit, sign * origin + g * steps + room / 50)
    return data._replace(rows=rows._replace(low=low, high=high))


def add_step_hulls(builder: Builder, choice: Choice, data: ProblemData) -> None:
    """Keep each step's settings in the convex hull of those that its rows on the levels admit."""
    rows = data.rows
    own = ~data.M.any(axis=(0, 2)) & (rows.mode < 0) & (rows.soft == np.inf)
    touched = np.array([np.ptp(group.shift, axis=1).any(axis=0) for group in data.groups]) & own
    shared = touched.sum(axis=0) > 1
    members = np.flatnonzero(touched[:, shared].any(axis=1))
    sizes = [data.groups[j].shift.shape[1] for j in members]
    # On devices that are only on or off, a solver's own cover cuts do as well, and sooner.
    if max(sizes, default=0) <= 2 or math.prod(sizes) > _MOST_COMBINATIONS:
        return
    settings = np.zeros((len(data.groups), math.prod(sizes)), np.int64)
    settings[members] = np.indices(sizes).reshape(len(sizes), -1)
    own &= ~np.delete(touched, members, axis=0).any(axis=0)
    terms = np.array(
        [x.shift[:, mine][..., own] for x, mine in zip(data.groups, settings, strict=True)]
    )
    values, room = terms.sum(axis=0), 100 * tolerances.FEASIBLE * np.abs(terms).sum(axis=0)
    inside = (values + room >= rows.low[:-1, None, own]) & (
        values - room <= rows.high[:-1, None, own]
    )
    admitted: Any = inside.all(axis=2)
    # Where the admitted combinations are all those of some settings, the hull is there already.
    marks = [
        settings[j] == np.arange(size)[:, None] for j, size in zip(members, sizes, strict=True)
    ]
    steps = np.prod([(admitted @ x.T).sum(axis=1) for x in marks], axis=0) > admitted.sum(axis=1)
    weights = builder.variables(0, np.where(admitted[steps], np.inf, 0))
    for j, x in zip(members, marks, strict=True):
        builder.require(Affine.total([weights.mapped(x), choice.taken[j][steps] * -1]), 0, 0)
