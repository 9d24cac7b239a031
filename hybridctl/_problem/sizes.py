"""An estimate of how large each state and input gets in a good run, for the solvers.

It starts from what the problem forces on a run: x0, the references, the offsets, and the limits
that shut out zero. A limit that may never bind, or a price over R, can only make a size smaller;
the least of those stands in where nothing else gives one. Every formula here scales with the unit
of the quantity that it sizes, and with no other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, compact
from hybridctl._problem.data import HorizonData
from hybridctl._problem.problem import Problem

_DEPTH = 30  # steps over which an input is followed to the states that it moves
_REMEMBERED = 1e4  # times its limits, is the largest size that a state's past can give it


class Couplings(NamedTuple):
    """The largest sizes over the modes: A (n, n), B (n, m), c (n,) and E (n, p).

    `gains` (n, m) is how much an input first moves a state, and `Q` (n,) and `R` (m,) are the
    largest diagonals of the weights.
    """

    A: Array
    B: Array
    c: Array
    E: Array
    gains: Array
    Q: Array
    R: Array


def couplings(data: HorizonData) -> Couplings:
    """Return how strongly each state and input acts on the states and on the cost."""
    cache, system, weights = data.structure.cache, data.structure.system, data.weights
    if "couplings" not in cache:
        A, B = system._largest
        c, E = (np.abs(compact(x)).max(axis=0) for x in (system._offsets, system._E))
        gains = B
        for _ in range(min(len(A), _DEPTH) * (not B.all())):
            gains = np.where(gains > 0, gains, A @ gains)
        Q, R = (np.diagonal(w, axis1=2, axis2=3).max(axis=(0, 1)) for w in (weights.Q, weights.R))
        cache["couplings"] = Couplings(A, B, c, E, gains, np.maximum(Q, weights.Qf.diagonal()), R)
    found: Couplings = cache["couplings"]
    return found


class _Floor(NamedTuple):
    """The `sizes` (n + m,) that the profiles force, and the `nearest` (n + m,) of their limits.

    `widest` (m,) is how far an input's limits let it go. `caps` (n,) are the most that a window may
    remember of a state's size.
    """

    sizes: Array
    nearest: Array
    widest: Array
    caps: Array


def _floor(data: HorizonData) -> _Floor:
    if "floor" not in data.cache:
        links, rows, shifts = couplings(data), data.rows, data.rows._shift_terms()
        x, u, w, price, x_price = (
            np.abs(data.profiles[name]).max(axis=0)
            for name in ("x_ref", "u_ref", "forecast", "u_price", "x_price")
        )
        by_time = np.abs(rows.coefficients())
        n, weights = len(x), by_time.max(axis=0)
        alone = (weights > 0) & (np.count_nonzero(weights, axis=1) == 1)[:, None]
        always = (rows.mode < 0) & (rows.soft == np.inf) & ~shifts.any(axis=0)
        own = alone & always[:, None]
        sides = np.abs(np.nan_to_num([rows.low, rows.high], posinf=0, neginf=0)).max(axis=1)
        stated = np.vstack([sides, np.abs(shifts)])
        price = price + (x_price + np.abs(data.structure.final_price)) @ links.gains
        with np.errstate(all="ignore"):
            near = np.maximum(rows.low, -rows.high).max(axis=0)[:, None] / weights
            far = np.maximum(-rows.low[:-1], rows.high[:-1]).max(axis=0)[:, None] / weights
            least = stated.min(axis=0, where=stated > 0, initial=np.inf)[:, None] / weights
            nearest = least.min(axis=0, initial=np.inf)
            nearest[n:] = np.fmin(nearest[n:], np.where(price > 0, price / links.R, np.inf))
        steady = (by_time == weights).all(axis=0)
        widest = far.min(axis=0, where=own & steady, initial=np.inf)[n:]
        caps = (sides.max(axis=0)[:, None] / np.where(alone, weights, np.inf)).max(0, initial=0)[:n]
        data.cache["floor"] = _Floor(
            np.maximum(np.append(x + links.c + links.E @ w, u), near.max(0, where=own, initial=0)),
            nearest,
            np.where(widest > 0, widest, np.inf),  # an input that is pinned has its usual round-off
            np.where(caps > 0, _REMEMBERED * caps, np.inf),
        )
    found: _Floor = data.cache["floor"]
    return found


def memory_caps(data: HorizonData) -> Array:
    """Return the largest size (n,) of each state that leaves its limits their meaning."""
    return _floor(data.source or data).caps


def data_scales(data: HorizonData, x: Array) -> Array:
    """Return `scales` for states that have been as large as `x` (n,)."""
    links, n = couplings(data), len(x)
    floor, nearest, widest, _ = _floor(data.source or data)
    x, u = np.maximum(np.abs(x), floor[:n]), np.minimum(floor[n:], widest)
    with np.errstate(all="ignore"):
        x = _passed_on(links.A, x)
        if len(u):
            # An input is as large as its weight lets it be, but no larger than would move a state
            # by its whole size, or than its limits.
            moved = (links.gains > 0) & (x > 0)[:, None]
            steps = x[:, None] / links.gains
            whole = steps.max(axis=0, where=moved, initial=0)
            worth = np.sqrt((links.Q * x * x) @ moved / (links.R + links.Q @ np.square(links.B)))
            natural = np.where(worth > 0, worth, steps.min(axis=0, where=moved, initial=np.inf))
            u = np.maximum(u, np.minimum(np.minimum(natural, whole), widest))
            if not u.all():
                through = (nearest[:n, None] / links.gains).min(axis=0)
                limited = np.minimum(nearest[n:], through)
                u = np.where((u > 0) | np.isinf(limited), u, limited)
        x = _passed_on(links.A, np.maximum(x, links.A @ x + links.B @ u))
    return np.fmin(np.concatenate((x, u)), 1e300)


def _passed_on(A: Array, x: Array) -> Array:
    """Give each state that has no size that of the states which drive it."""
    for _ in range(_DEPTH):
        if x.all() or ((following := np.where(x > 0, x, A @ x)) == x).all():
            break
        x = following
    return x


def scales(problem: Problem, x0: Array) -> Array:
    """Return the size (n + m,) of each state and input in a run from `x0` (n,).

    A size follows its own quantity's unit and no other. A window remembers the terms that its
    first state was summed from, so that round-off is still seen as such in a state at rest.
    """
    x0_scale = problem._x0_scale
    return data_scales(problem._data, x0 if x0_scale is None else np.maximum(np.abs(x0), x0_scale))
