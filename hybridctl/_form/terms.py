"""Forecasts and prices, as linear terms by step and mode."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, compact, frozen, rows_from
from hybridctl._errors import TooLargeError
from hybridctl._model.modes import BY_DEVICE
from hybridctl._model.profiles import Profiles
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem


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


def own_terms(system: SwitchedSystem, profiles: Profiles, final_price: Array, N: int) -> Terms:
    """Return the terms of N steps, with a `mode_price` (N, 1 or q) that leaves out the levels'."""
    x_price = np.array(rows_from(profiles["x_price"], 0, N + 1))
    x_price[0] = 0
    x_price[-1] += final_price
    w = rows_from(profiles["forecast"], 0, N)
    return Terms(
        frozen(np.einsum("qij,kj->kqi", compact(system._E), w)),
        frozen(x_price),
        rows_from(profiles["u_price"], 0, N),
        rows_from(compact(profiles["mode_price"][:N].T).T, 0, N),
    )


def with_level_prices(system: SwitchedSystem, own: Terms, level_price: Array) -> Terms:
    """Return the `own_terms` with the prices (N, devices) of the levels in `mode_price` (N, q)."""
    check_table("problem.terms", system, len(level_price), f"Use kit.device_form. {BY_DEVICE}")
    return Terms(*own[:3], frozen(own.mode_price + level_price @ system.levels.T))


def check_table(what: str, system: SwitchedSystem, steps: int, instead: str) -> None:
    """Refuse a table with an entry for each step and mode, if it is too large."""
    system._numbering.require_list(what, instead)
    if steps * system.n_modes > MAX_ENTRIES:
        raise TooLargeError(
            f"{what} needs an entry for each of {steps:,} steps and {system.n_modes:,} modes, past "
            f"the limit of {MAX_ENTRIES:,}. {instead}"
        )
