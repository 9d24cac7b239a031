"""Forecasts and prices, as linear terms by step and mode."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, compact, frozen, rows_from
from hybridctl._model.profiles import Profiles
from hybridctl._model.system import SwitchedSystem


class Terms(NamedTuple):
    """Every linear term of a problem.

    Attributes
    ----------
    drift : (N, 1 or q, n) ndarray
        What the forecast adds to x(k+1) in each mode.
    x_price : (N + 1, n) ndarray
        On x(k). Row 0 is zero, and the final price is in the last.
    u_price : (N, m) ndarray
    mode_price : (N, q) ndarray
        On being in a mode, the prices of its devices' levels included.
    """

    drift: Array
    x_price: Array
    u_price: Array
    mode_price: Array

    def priced(self) -> bool:
        """Whether any price is not zero."""
        return any(prices.any() for prices in self[1:])


def lower_terms(system: SwitchedSystem, profiles: Profiles, final_price: Array, N: int) -> Terms:
    """Return the terms of the first N steps of some profiles."""
    x_price = np.array(rows_from(profiles["x_price"], 0, N + 1))
    x_price[0] = 0
    x_price[-1] += final_price
    w, levels = (rows_from(profiles[name], 0, N) for name in ("forecast", "level_price"))
    return Terms(
        frozen(np.einsum("qij,kj->kqi", compact(system.E), w)),
        frozen(x_price),
        rows_from(profiles["u_price"], 0, N),
        frozen(rows_from(profiles["mode_price"], 0, N) + levels @ system.levels.T),
    )
