"""Rows in which no state takes part, such as a cap on the devices' total power, as prices.

What they charge depends on the step and the mode alone, so the tangent can see it ahead of time.
"""

from __future__ import annotations

import math

import numpy as np

from hybridctl_plan.linalg import EPS
from hybridctl_search._discrete.plant import FEASIBLE, MODE, ON_STATE, SIZE, SOFT, Plant

CLOSED = 1e100  # the price of a mode that breaks a hard row; no schedule pays it, so any will do


def levels_as_prices(plant: Plant) -> Plant:
    """Return a plant in which no schedule that keeps the hard rows is dearer.

    A soft one of these rows charges nothing more. A hard one still holds.
    """
    (N, q), rows, n = plant.mode_price.shape, plant.rows, len(plant.x0)
    stateless = ~rows[:, :n].any(axis=1) & (rows[:, MODE] != ON_STATE)
    if not stateless.any():
        return plant
    prices, closed = plant.mode_price.copy(), np.zeros((N, q), bool)
    for j in np.flatnonzero(stateless):
        value, (soft, size, mode) = plant.shift[:, j], rows[j, [SOFT, SIZE, MODE]]
        nearest = np.clip(value, plant.low[:-1, j, None], plant.high[:-1, j, None])
        excess = np.abs(value - nearest) * ((mode < 0) | (np.arange(q) == mode))
        excess *= excess > 2 * FEASIBLE * (np.maximum(size, np.abs(value)) + np.abs(nearest))
        if soft < math.inf:
            charge = soft * excess
            prices += charge - 8 * EPS * (charge + np.abs(prices)) * (charge > 0)
        else:
            closed |= excess > 0
    prices[closed] = CLOSED
    rows = rows.copy()
    rows[stateless & (rows[:, SOFT] < math.inf), SOFT] = 0
    return plant._replace(mode_price=prices, rows=rows)
