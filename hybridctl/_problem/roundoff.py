"""How far a run may pass a limit by round-off alone.

It is worked out from the numbers of the run itself, and from none of the estimates in `sizes`,
so that a solver's wrong guess at a size cannot also excuse its answer.
"""

from __future__ import annotations

import numpy as np

from hybridctl._arrays import Array, IntArray
from hybridctl._form.rows import Rows
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.data import HorizonData
from hybridctl._tolerances import RESTING

_NO_LIMIT = 1e5  # a bound from here on may stand for "no limit", and says nothing of a size
_DEPTH = 30  # steps over which an input is followed to the states that it moves


def term_sizes(data: HorizonData, states: Array, inputs: Array, modes: IntArray) -> Array:
    """Return the size (K + 1, n + m) of the terms that each state and input was summed from."""
    system = data.structure.system
    x = np.abs(states) + np.abs(data.reference("x_ref"))
    u = np.abs(inputs) + np.abs(data.reference("u_ref"))
    causes = np.hstack([x[:-1], u, np.ones((len(u), 1)), np.abs(data.profile("forecast"))])
    width = x.shape[1] + u.shape[1]
    for mode in np.unique(modes).tolist():
        steps, (A, B, c, E) = np.flatnonzero(modes == mode), system._matrices(mode, 0)
        first = width * system._moving  # the terms of an A and a B that move are added below
        effects = np.concatenate((A, B, c[:, None], E), axis=1)[:, first:]
        x[steps + 1] += causes[steps, first:] @ np.abs(effects).T
    if system._moving:
        parts = np.split(causes[:, :width], [x.shape[1]], axis=1)
        for series, values in zip((system._A_steps, system._B_steps), parts, strict=True):
            M = series.span(0, len(modes))
            M = M[np.arange(len(modes)) % max(len(M), 1), modes % M.shape[1]]
            x[1:] += (np.abs(M) @ values[..., None])[..., 0]
    return np.hstack([x, np.vstack([u, np.zeros(u.shape[1])])])


def resting_sizes(system: SwitchedSystem, rows: Rows, largest: Array) -> Array:
    """Return sizes (n + m,) for quantities that rest on zero, from the `largest` (n + m,) of all.

    An input takes the size that would move a state by all of its own, or that of its bounds. A
    state takes the size of what drives it.
    """
    A, B = system._largest
    x, gains = largest[: len(A)], B
    bounds = np.abs([rows.u_low[0], rows.u_high[0]])
    with np.errstate(all="ignore"):
        for _ in range(min(len(A), _DEPTH)):
            x, gains = np.where(x > 0, x, A @ x), np.where(gains > 0, gains, A @ gains)
        moving = (x[:, None] / gains).max(axis=0, where=gains > 0, initial=0)
        u = np.max([largest[len(A) :], moving, *np.where(bounds < _NO_LIMIT, bounds, 0)], axis=0)
        u = np.where(bounds.any(axis=0), np.minimum(u, bounds.max(axis=0)), u)
        return np.asarray(np.fmin(np.append(np.max([x, A @ x, gains @ u], axis=0), u), 1e300))


def allowance(share: float, terms: Array, limits: Array, resting: Array) -> Array:
    """Return how far rows may pass their `limits`: a `share` of those and of the rows' `terms`.

    A row that rests on a limit of zero has no size of its own. It may be off by all its terms, if
    those are next to nothing beside its `resting` size.
    """
    at_rest = (limits == 0) & (terms <= RESTING * resting)
    return np.where(at_rest, RESTING * resting, share * (terms + np.abs(limits)))


def outside(
    data: HorizonData, states: Array, inputs: Array, modes: IntArray, share: float
) -> Array:
    """Return how far (K + 1, r) a run is outside each row, or 0 within the `allowance`."""
    rows = data.rows
    below, above = rows.outside(states, inputs, modes)
    if not (excess := below + above).any() or not len(modes):  # x0 alone has no round-off
        return excess
    largest = term_sizes(data, states, inputs, modes)
    terms = rows.sizes_by_time(np.maximum.accumulate(largest))
    terms[:-1] += np.abs(rows.shift_along(modes))
    resting = rows.sizes_by_time(resting_sizes(data.structure.system, rows, largest.max(axis=0)))
    limits = np.where(below > 0, rows.low, rows.high)
    return np.where(excess > allowance(share, terms, limits, resting), excess, 0.0)
