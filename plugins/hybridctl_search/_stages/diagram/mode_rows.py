"""Rows in which no state takes part, such as a cap on the devices' total power, as prices.

What they charge depends on the step and the mode alone, so the tangent can see it ahead of time.
"""

from __future__ import annotations

import math

import numpy as np

from hybridctl_plan.linalg import EPS
from hybridctl_plan.rows import AFTER, FEASIBLE, PLACE, SHIFT, SIZE, SOFT
from hybridctl_search._plant import Plant

CLOSED = 1e100  # the price of a mode that breaks a hard row; no schedule pays it, so any will do


def mode_rows_as_prices(plant: Plant) -> Plant:
    """Return a plant in which no schedule that keeps the hard rows is dearer.

    A soft one of these rows charges nothing more. A hard one still holds.
    """
    rows = plant.rows.copy()
    stateless = ~rows[..., :SHIFT].any(axis=2) & (rows[..., AFTER] == 0)
    if not stateless.any():
        return plant
    prices, closed = plant.mode_price.copy(), np.zeros(plant.mode_price.shape, bool)
    for s in np.flatnonzero(stateless.any(axis=0)):
        value, soft, size, place = rows[:, s, [SHIFT, SOFT, SIZE, PLACE]].T
        limits = plant.limits[:, place.astype(np.int64)]
        nearest = np.clip(value, limits[..., 0], limits[..., 1])
        excess = np.abs(value - nearest) * stateless[:, s]
        passed = excess > 2 * FEASIBLE * (size + np.abs(value))
        charge = np.where(soft < math.inf, soft, 0) * excess * passed
        prices += charge - 8 * EPS * (charge + np.abs(prices)) * (charge > 0)
        closed |= passed & (soft == math.inf)
    prices[closed] = CLOSED
    rows[stateless & (rows[..., SOFT] < math.inf), SOFT] = 0
    return plant._replace(mode_price=prices, rows=rows)
