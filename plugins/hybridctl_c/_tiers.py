"""Find the prices that are too dear to share one sum with the other costs; see c/tiers.c."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Sources, scales
from hybridctl_c._data import every
from hybridctl_c._quadratic import needs_qp
from hybridctl_c._source import Source

_HEADROOM = 16  # times the ordinary costs, is as much of a price as the bounds see
_FAR = 1e15  # a limit past this stands for none, and says nothing of its row's size
_MILD, _STEEP = 1e2, 1e4  # the gaps of a tempered problem, and how much one of them may be widened


class Tiers(NamedTuple):
    """The sizes of a problem's charges.

    Attributes
    ----------
    starts : list of float
        The amount past which each tier of dear charges begins.
    gaps : list of float
        The ratio of each such tier's least charge to the largest one beneath it.
    dearest : float
        The largest charge.
    clip : float
        What the bounds see of a dear price or switching cost, or inf if there is none.
    sizes : (r,) ndarray
        How far the look-ahead can move each row of the limits, or 0 if that is not known.
    units : (r,) ndarray
        A likely violation of each row: that, or else 1, but at least a tenth of its limit.
    """

    starts: list[float]
    gaps: list[float]
    dearest: float
    clip: float
    sizes: hc.Array
    units: hc.Array

    @classmethod
    def of(cls, c: Source, problem: hc.Problem, data: Sources) -> Tiers:
        """Sort the charges by size, and begin a tier at a gap far above the start of the last."""
        system, rows, N = problem.system, data.rows, c.sizes["HORIZON"]
        reach = scales(problem, np.zeros(system.n_states))
        sizes = rows.sizes(np.fmin(reach, _moves(problem, data, reach) * N))
        levels = np.abs(system.levels).max(axis=0)
        kinds = [data.profiles["mode_price"], data.profiles["level_price"] * levels]
        kinds += [x.cost for x in problem.tracks]
        tracking = _tracking(problem, data, np.where(reach > 0, reach, 1), N)
        prices = np.concatenate([np.abs(x).ravel() if tracking else _typical(x) for x in kinds])
        units = _units(data, sizes)
        soft = (rows.soft * units)[rows.soft < np.inf]
        charges = np.unique(np.concatenate([[tracking], prices, soft]).clip(tracking))
        charges = charges[charges > 0] if charges.any() else np.ones(1)
        starts, gaps, least = [], [], charges[0]
        for i in np.flatnonzero(charges[1:] > _HEADROOM * charges[:-1]):
            below, charge = charges[i : i + 2].tolist()
            if charge > c.precision.dear * least:
                starts.append(_HEADROOM * below)
                gaps.append(charge / below)
                least = charge
        clip = starts[0] if starts and prices.max(initial=0) > starts[0] else math.inf
        return cls(starts, gaps, float(charges[-1]), clip, sizes, units)

    def write(self, c: Source, data: Sources) -> None:
        """Add the number of sums, and where each begins."""
        hard, clips = bool(np.isinf(data.rows.soft).any()), self.clip < math.inf
        # Alone, hard limits need no sum of their own, if one price is sure to outweigh the cost.
        dearly = c.precision.huge * 1e-7
        apart = hard and bool(self.starts or c.flags["QP"] or self.dearest > 1e-12 * dearly)
        c.sizes |= {"HARD": hard, "TIERS": len(self.starts) + apart}
        c.macro("DEARLY", dearly, "the price of a violation, where it has no sum of its own")
        c.macro("DEAR", len(self.starts))
        c.macro("CLIPS", clips)
        c.macro("ROUND_OFF", c.precision.round_off)
        if clips:
            c.macro("CLIP", self.clip)
            c.reals("tier_from", self.starts, "The amount past which a charge goes to each sum.")

    def tempered(self, problem: hc.Problem, data: Sources, soften: bool, steep: int) -> hc.Problem:
        """Return the problem with only a mild gap beneath each tier, but for the tier `steep`.

        With `soften`, the hard limits become soft ones, as the last tier.
        """
        gaps = np.array([*self.gaps, 1.0])
        mild = np.append(np.minimum(self.gaps, _MILD), _MILD)
        wanted = np.where(np.arange(len(gaps)) == steep, _MILD * _STEEP, mild)
        factors, units = np.cumprod([1, *(wanted / gaps)]), self.units

        def scaled(price: hc.Array, unit: Any = 1) -> hc.Array:
            return np.asarray(price * factors[np.searchsorted(self.starts, np.abs(price) * unit)])

        soft = scaled(data.rows.soft, units)
        if soften:
            soft = np.where(np.isinf(soft), factors[-1] * self.dearest / units, soft)
        by_row = {(low, j): price for (low, _, j), price in zip(data.limits, soft, strict=True)}

        def repriced(limit: Any, stem: str) -> Any:
            columns = range(data.profiles[f"{stem}_min"].shape[1])
            prices = [by_row.get((f"{stem}_min", j), np.inf) for j in columns]
            return dataclasses.replace(limit, soft=prices)

        def each(limits: Any, stem: str) -> list[hc.Constraint]:
            return [repriced(limit, f"{stem}_{j}") for j, limit in enumerate(limits)]

        levels = np.abs(problem.system.levels).max(axis=0)
        sides = ("x_min", "x_max", *("u_min", "u_max") * bool(problem.system.n_inputs))
        box = hc.Bounds(**{side: data.profiles[side] for side in sides})
        by_device = {x.device: scaled(x.cost) for x in problem.tracks if x.cost.any()}
        return problem.replace(
            bounds=repriced(box, "x"),
            constraints=each(problem.constraints, "constraints"),
            terminal=each(problem.terminal, "terminal"),
            guards={i: each(guards, f"guards_{i}") for i, guards in problem.guards.items()},
            mode_price=scaled(data.profiles["mode_price"]),
            level_price=scaled(data.profiles["level_price"], levels) if len(levels) else None,
            switch_cost=by_device.get(None)
            if by_device.keys() <= {None}
            else hc.per_device([by_device.get(d) for d in range(len(levels))]),
        )


def _units(data: Sources, sizes: hc.Array) -> hc.Array:
    """A row that the look-ahead hardly moves can still start far outside its limit."""
    limits = [
        min(np.abs(data.profiles[side][:, j]).min() for side in sides) for *sides, j in data.limits
    ]
    return np.maximum(np.where(sizes > 0, sizes, 1), [x / 10 if x < _FAR else 0 for x in limits])


def _typical(prices: hc.Array) -> hc.Array:
    """Return the sizes of some prices, less the lowest tenth: a tariff may come near zero."""
    sizes = np.sort(np.abs(prices[prices != 0]))
    return sizes[len(sizes) // 10 :]


def _moves(problem: hc.Problem, data: Sources, reach: hc.Array) -> hc.Array:
    """Return the most (n + m,) that a step adds to each state, from states as large as `reach`.

    A state's own reference makes no round-off, and the C sees how large the state itself is.
    """
    system, n = problem.system, problem.system.n_states
    others = np.abs(every(problem, "A")).max(axis=0) * (1 - np.eye(n))
    forecast = np.abs(system.E).max(axis=0) @ np.abs(data.profiles["forecast"]).max(axis=0)
    pushes = np.abs(system.c).max(axis=0) + np.abs(every(problem, "B")).max(axis=0) @ reach[n:]
    return np.append(others @ reach[:n] + pushes + forecast, reach[n:])


def _tracking(problem: hc.Problem, data: Sources, reach: hc.Array, steps: int) -> float:
    """Return about what the states cost, as another mode moves them over some steps."""
    system, n = problem.system, problem.system.n_states
    forecast = np.abs(data.profiles["forecast"]).max(axis=0)
    push = np.ptp(system.c, axis=0) + np.ptp(system.E, axis=0) @ forecast
    A, B = every(problem, "A"), every(problem, "B")
    push += np.ptp(A, axis=0) @ reach[:n] + np.ptp(B, axis=0) @ reach[n:]
    A = A[0] / max(np.abs(np.linalg.eigvals(A[0])).max(), 1)
    weight = np.maximum(np.einsum("kqii->kqi", problem.Q).max(axis=(0, 1)), problem.Qf.diagonal())
    price = np.abs(data.profiles["x_price"]).max(axis=0) + np.abs(problem.final_price)
    x, cost, u = np.zeros(n), 0.0, reach[n:] * needs_qp(data)
    push += np.abs(every(problem, "B")).max(axis=0) @ u
    cost += steps * np.abs(data.profiles["u_price"]).max(axis=0) @ u
    cost += steps * np.einsum("kqii->kqi", problem.R).max(axis=(0, 1)) @ u**2 / 2
    with np.errstate(all="ignore"):
        for _ in range(steps):
            x = A @ x + push
            cost += weight @ x**2 / 2 + price @ np.abs(x)
    return float(np.nan_to_num(cost))
