"""From the arguments of `Problem` to its checked data, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridctl._arrays import BoolArray, check_count, compact
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._form.history import SwitchingLogic
from hybridctl._form.rows import bounded_entries, stack_rows
from hybridctl._model.features import Feature, present
from hybridctl._model.labels import Labels
from hybridctl._model.limits import Block, Bounds, read_constraints, read_soft, soft_argument
from hybridctl._model.profiles import (
    BOUNDS,
    PRICES,
    Profiles,
    check_order,
    features_of,
    profile_specs,
    read_profile,
    shortest,
)
from hybridctl._model.switching import check_type, read_rulesets
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem
from hybridctl._model.weights import Weights, read_weights
from hybridctl._problem.counts import warn_of_counts
from hybridctl._problem.data import HorizonData, Structure, soft_rows

MAX_HORIZON = 100_000
# R is negligible if a price puts an input's unconstrained optimum this many times past its bounds.
_NEGLIGIBLE_R = 1e5


def read_data(system: SwitchedSystem, horizon: int, given: dict[str, Any]) -> HorizonData:
    """Check the arguments of `Problem`, all but the first two of which are `given` by name."""
    N, n = read_horizon(system, horizon), system.n_states
    given = (labels := Labels.of(system)).arguments(given)
    check_type("bounds", bounds := Bounds() if given["bounds"] is None else given["bounds"], Bounds)
    if system._E.shape[2] and given["forecast"] is None:
        raise ProblemError(
            f"The system has an E, but forecast is missing. Give ({N}, {system._E.shape[2]}) with "
            "one row a step, or a constant such as forecast=0."
        )
    specs, values = profile_specs(system), given | vars(bounds)
    profiles = {name: read_profile(name, values[name], x, N) for name, x in specs.items()}
    for pair in (("x_min", "x_max"), ("u_min", "u_max")):
        check_order(profiles, pair, specs[pair[0]])
    blocks, limits = read_constraints(
        system, N, *(given[x] for x in ("constraints", "terminal", "guards"))
    )
    profiles |= limits
    for block in blocks:
        specs |= block.specs()
    idle, limited = _idle(system, profiles, blocks), _limited(profiles, blocks)
    weights = read_weights(given, N, system.n_modes, n, idle, limited)
    weights = _singular_if_negligible(weights, profiles)
    logic = SwitchingLogic.of(read_rulesets(system, given["switching"], given["switch_cost"]), N)
    final_price = read_profile("final_price", given["final_price"], specs["x_price"], None)[0]
    soft = read_soft("soft", bounds.soft, n, "state")
    matrices = stack_rows(system, blocks, soft, bounded_entries(profiles), N)
    features = present(
        {
            Feature.OFFSETS: system._offsets.any(),
            Feature.DEVICES: system.devices,
            Feature.PRICES: final_price.any(),
            Feature.SOFT_LIMITS: soft_rows(matrices),
        }
    )
    features |= features_of(profiles, specs) | weights.features | logic.features
    structure = Structure(system, logic, final_price, soft, blocks, matrices, specs, features)
    data = HorizonData(structure, N, weights, profiles)
    if system.devices:
        read_horizon(system, N, by_mode(data))
    labels.warn_of_times(system.dt)
    warn_of_counts(system, N, given, blocks)
    return data


def by_mode(data: HorizonData) -> bool:
    """Whether a matrix, a weight, a price, a rule or a guard is given by mode, not by device."""
    structure, system = data.structure, data.structure.system
    stacks = system._A, system._B, system._E, system._own_c, data.profiles["mode_price"].T
    return (
        any(len(compact(x)) > 1 for x in stacks)
        or data.weights.factors.stage.shape[1] > 1
        or Feature.GUARDS in structure.features
        or any(ruleset.device is None for ruleset in structure.logic.active)
    )


def read_horizon(system: SwitchedSystem, horizon: int, listing: bool = False) -> int:
    """Return a horizon or a look-ahead within the limits; with `listing`, those for N q entries."""
    if not isinstance(system, SwitchedSystem):
        raise ProblemError(f"system must be a SwitchedSystem, got {type(system).__name__}.")
    (q, n, m), N = system._sizes, check_count("horizon", horizon, 1)
    stacked = max(len(compact(x)) for x in (system._A, system._B)) if system.devices else q
    entries = max(stacked * (n + m) ** 2, q if listing else len(system.devices))
    if N > MAX_HORIZON or N * entries > MAX_ENTRIES:
        raise TooLargeError(
            f"The horizon is {N:,}. The limits are {MAX_HORIZON:,} steps and N q (n + m)^2 <= "
            f"{MAX_ENTRIES:,} (where devices share A and B, N (n + m)^2, and N q if anything is "
            "given by mode). For a long run, give a short horizon to the controller 'mpc'."
        )
    return N


def _singular_if_negligible(weights: Weights, profiles: Profiles) -> Weights:
    """Count R as singular where it is nothing beside a price: completing that square cancels."""
    price = np.abs(profiles["u_price"]).max(axis=0)
    if not price.any():
        return weights
    reach = np.maximum(-profiles["u_min"].min(axis=0), profiles["u_max"].max(axis=0))
    least = np.diagonal(weights.R, axis1=2, axis2=3).min(axis=(0, 1))
    if ((price / _NEGLIGIBLE_R / np.where(reach > 0, reach, np.inf)) > least).any():
        return weights._replace(factors=weights.factors._replace(singular=True))
    return weights


def _idle(system: SwitchedSystem, profiles: Profiles, blocks: Sequence[Block]) -> BoolArray:
    """Mark the inputs (1 or q, m) that in a mode have no effect, price or part in a constraint."""
    idle = np.asarray(~(system._B.any(axis=1) | profiles["u_price"].any(axis=0)))
    for block in blocks:
        if block.u is not None:
            if block.mode >= 0 and len(idle) == 1:
                idle = idle.repeat(system.n_modes, axis=0)
            idle[slice(None) if block.mode < 0 else block.mode] &= ~block.u.any(axis=0)
    return idle


def _limited(profiles: Profiles, blocks: Sequence[Block]) -> BoolArray:
    """Mark the inputs (m,) that a limit may hold back, so that they need no weight."""
    limited = np.isfinite(profiles["u_min"]).all(axis=0)
    limited |= np.isfinite(profiles["u_max"]).all(axis=0)
    on_states = np.isfinite(profiles["x_min"]).any() or np.isfinite(profiles["x_max"]).any()
    for block in blocks:
        on_states |= block.x is not None
        limited |= block.u is not None and block.u.any(axis=0)
    return np.asarray(limited | (on_states & profiles["u_price"].any(axis=0)))


def limit_arguments(data: HorizonData) -> dict[str, Any]:
    """Return "bounds", "constraints", "terminal" and "guards", with all their profiles' rows."""
    structure = data.structure
    sides = {name: _whole(data, name) for name in BOUNDS}
    found: dict[str, Any] = {"constraints": [], "terminal": [], "guards": {}}
    for block in structure.blocks:
        constraint = block.constraint(*(_whole(data, key) for key in block.keys))
        if block.feature is Feature.GUARDS:
            found["guards"].setdefault(block.mode, []).append(constraint)
        else:
            found["terminal" if block.feature is Feature.TERMINAL else "constraints"].append(
                constraint
            )
    return found | {"bounds": Bounds(**sides, soft=soft_argument(structure.soft))}


def profile_arguments(data: HorizonData) -> dict[str, Any]:
    """Return the forecast, the references and the prices, with all their rows."""
    names = ("forecast", "x_ref", "u_ref", *PRICES)
    return {name: _whole(data, name) for name in names} | {
        "final_price": data.structure.final_price
    }


def _whole(data: HorizonData, name: str) -> Any:
    """Return a profile as an argument. Late in a run, a window has to repeat its last row."""
    rows = data.profiles[name]
    return shortest(rows if len(rows) == 1 else max(rows, data.profile(name), key=len))
