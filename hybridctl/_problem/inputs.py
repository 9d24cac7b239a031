"""Which inputs need a weight, given their effects, prices and limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hybridctl._arrays import BoolArray
from hybridctl._model.limits import Block
from hybridctl._model.profiles import Profiles
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Weights

# R is negligible if a price puts an input's unconstrained optimum this many times past its bounds.
_NEGLIGIBLE_R = 1e5


def singular_if_negligible(weights: Weights, profiles: Profiles) -> Weights:
    """Count R as singular where it is nothing beside a price: completing that square cancels."""
    price = np.abs(profiles["u_price"]).max(axis=0)
    if not price.any():
        return weights
    reach = np.maximum(-profiles["u_min"].min(axis=0), profiles["u_max"].max(axis=0))
    least = np.diagonal(weights.R, axis1=2, axis2=3).min(axis=(0, 1))
    if ((price / _NEGLIGIBLE_R / np.where(reach > 0, reach, np.inf)) > least).any():
        return weights._replace(factors=weights.factors._replace(singular=True))
    return weights


def idle_inputs(system: SwitchedSystem, profiles: Profiles, blocks: Sequence[Block]) -> BoolArray:
    """Mark the inputs (1 or q, m) that in a mode have no effect, price or part in a constraint."""
    idle = np.asarray(~(system._B_steps.rows.any(axis=(0, 2)) | profiles["u_price"].any(axis=0)))
    for block in blocks:
        if block.u is not None:
            if block.mode >= 0 and len(idle) == 1:
                idle = idle.repeat(system.n_modes, axis=0)
            idle[slice(None) if block.mode < 0 else block.mode] &= ~block.u.rows.any(axis=(0, 1))
    return idle


def limited_inputs(profiles: Profiles, blocks: Sequence[Block]) -> BoolArray:
    """Mark the inputs (m,) that a limit may hold back, so that they need no weight."""
    limited = np.isfinite(profiles["u_min"]).all(axis=0)
    limited |= np.isfinite(profiles["u_max"]).all(axis=0)
    on_states = np.isfinite(profiles["x_min"]).any() or np.isfinite(profiles["x_max"]).any()
    for block in blocks:
        on_states |= block.x is not None
        limited |= block.u is not None and block.u.rows.any(axis=(0, 1))
    return np.asarray(limited | (on_states & profiles["u_price"].any(axis=0)))
