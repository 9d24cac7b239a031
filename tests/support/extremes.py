"""Give a draw from `mixtures` the numbers that people write for "no limit", "never" and "free".

Each change returns the changed draw and a twin with ordinary numbers and the same optimum, which
is the one that the enumerator is given. It returns None where it does not fit the draw.
"""

import copy
import math

import numpy as np

import enumerator

_SIDES = (("min", -1), ("max", 1))


def _rows(d):
    return [*d.constraints, *d.terminal, *(row for rows in d.guards.values() for row in rows)]


def _with_far_limits(d, far, loosen):
    """Put `far()` on every free side, and with `loosen` on some sides of the inputs' bounds."""
    d = copy.deepcopy(d)
    for letter, width in (("x", d.n), ("u", d.m)):
        for side, sign in _SIDES if width else ():
            given = d.bounds.get(key := f"{letter}_{side}", np.full(width, sign * np.inf))
            free = np.isinf(given) | (key in loosen)
            d.bounds[key] = np.where(free, sign * far(), given)
    for row in _rows(d):
        for side, sign in _SIDES:
            row[side] = np.where(np.isinf(row[side]), sign * far(), row[side])
    return d


def _settled(one, other):
    """Whether each schedule costs the same in two draws. Costs are convex in the limits, so no
    further widening then changes them."""
    costs = [np.array(list(enumerator.all_costs(d).values())) for d in (one, other)]
    return np.allclose(*costs, rtol=1e-9, atol=1e-9)


def far_limits(d, rng):
    """Limits of 1e5 to 1e20 that never bind."""
    loosen = [key for key in ("u_min", "u_max") if d.singular and rng.random() < 0.5]
    twin = _with_far_limits(d, lambda: 300, loosen)
    if loosen and not _settled(twin, _with_far_limits(d, lambda: 1000, loosen)):
        loosen = []
    return _with_far_limits(d, lambda: 10 ** rng.uniform(5, 20), loosen), twin if loosen else d


def dear_soft_limits(d, rng):
    """A price of 1e6 to 1e15 on limits that the optimum keeps."""

    def priced(price):
        other = copy.deepcopy(d)
        if "x_min" in other.bounds:
            other.bounds["soft"] = [price] * d.n
        for row in (*other.constraints, *other.terminal):
            row["soft"] = price
        return other

    if not ("x_min" in d.bounds or d.constraints or d.terminal):
        return None
    hard = priced(None)
    best = enumerator.optimum(hard)
    # The optimum rises with the price, and never past that of the hard limits.
    if best == math.inf or enumerator.optimum(priced(1e3)) < best - 1e-8 * (1 + abs(best)):
        return None
    return priced(10 ** rng.uniform(6, 15)), hard


def dear_modes(d, rng):
    """A price of 1e6 to 1e15 on modes that the optimum does not take."""
    closed = rng.random((d.N, d.q)) < 0.3
    closed[np.arange(d.N), rng.integers(d.q, size=d.N)] = False
    prices = np.array([enumerator.at(d.mode_price, k) + np.zeros(d.q) for k in range(d.N)])
    other, twin = copy.deepcopy(d), copy.deepcopy(d)
    other.mode_price = np.where(closed, 10 ** rng.uniform(6, 15), prices)
    twin.mode_price = np.where(closed, 1e5, prices)
    return (other, twin) if closed.any() and enumerator.optimum(twin) < 1e4 else None


def tiny_weights(d, rng):
    """An R of 1e-14 to 1e-8, on inputs that other limits and weights hold to ordinary sizes."""
    if not d.m:
        return None
    other, weight = copy.deepcopy(d), 10 ** rng.uniform(-14, -8)
    other.H[..., d.n :, :] = other.H[..., d.n :] = 0
    other.singular = True
    if rng.random() < 0.5 and "u_min" in other.bounds:  # the same limits, as a constraint
        sides = {side: other.bounds.pop(f"u_{side}") for side, _ in _SIDES}
        other.constraints.append({"u": np.eye(d.m), **sides})
    twin = _with_far_limits(other, lambda: 100, [])
    if not _settled(twin, _with_far_limits(other, lambda: 300, [])):
        return None
    costs = (enumerator.all_costs(x).values() for x in (d, twin))
    if any(a < b == math.inf for a, b in zip(*costs, strict=True)):  # the enumerator has failed
        return None
    for x in (other, twin):
        x.H[..., d.n :, d.n :] = weight * np.eye(d.m)
    return other, twin


CHANGES = far_limits, dear_soft_limits, dear_modes, tiny_weights
