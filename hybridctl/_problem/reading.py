"""From the arguments of `Problem` to its checked data, and back."""

from __future__ import annotations

from typing import Any

from hybridctl._arrays import check_count, compact
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._form.history import SwitchingLogic
from hybridctl._form.stacking import bounded_entries, stack_rows
from hybridctl._model.features import Feature, present
from hybridctl._model.labels import Labels
from hybridctl._model.limits import Block, Bounds, read_constraints, read_soft, soft_argument
from hybridctl._model.profiles import (
    BOUNDS,
    PRICES,
    check_order,
    features_of,
    profile_specs,
    read_course,
    shortest,
)
from hybridctl._model.stacks import per_step
from hybridctl._model.steps import Steps
from hybridctl._model.switching import check_type, read_rulesets
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem
from hybridctl._model.weights import read_weights, weight_argument
from hybridctl._problem.coefficients import coefficients_move
from hybridctl._problem.counts import warn_of_counts
from hybridctl._problem.data import HorizonData, Structure, soft_rows
from hybridctl._problem.inputs import idle_inputs, limited_inputs, singular_if_negligible

MAX_HORIZON = 100_000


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
    courses = {name: read_course(name, values[name], x, N) for name, x in specs.items()}
    system._A_steps.covering("A", N)
    system._B_steps.covering("B", N)
    for pair in (("x_min", "x_max"), ("u_min", "u_max")):
        check_order(courses, pair, specs[pair[0]])
    blocks, limits = read_constraints(
        system, N, *(given[x] for x in ("constraints", "terminal", "guards"))
    )
    courses |= limits
    profiles = {name: x.unrolled(N + 1) for name, x in courses.items()}
    for block in blocks:
        specs |= block.specs()
    idle, limited = idle_inputs(system, profiles, blocks), limited_inputs(profiles, blocks)
    weights, stated = read_weights(given, N, system.n_modes, n, idle, limited)
    stated |= {name: x for name, x in courses.items() if x.periodic}
    blocks = tuple(_at_the_end(block, N, stated) for block in blocks)
    weights = singular_if_negligible(weights, profiles)
    logic = SwitchingLogic.of(read_rulesets(system, given["switching"], given["switch_cost"]), N)
    final_price = read_course("final_price", given["final_price"], specs["x_price"], N, True)
    stated |= {"final_price": final_price} if final_price.moving else {}
    soft = read_soft("soft", bounds.soft, n, "state")
    matrices = stack_rows(system, blocks, soft, bounded_entries(profiles), N)
    features = present(
        {
            Feature.OFFSETS: system._offsets.any(),
            Feature.DEVICES: system.devices,
            Feature.PRICES: final_price.rows.any(),
            Feature.MOVING_COEFFICIENTS: coefficients_move(system, matrices),
            Feature.SOFT_LIMITS: soft_rows(matrices),
        }
    )
    features |= features_of(profiles, specs) | weights.features | logic.features
    structure = Structure(system, logic, final_price.at(N), soft, blocks, matrices, specs, features)
    data = HorizonData(structure, N, weights, profiles, stated=stated)
    if system.devices:
        read_horizon(system, N, by_mode(data))
    labels.warn_of_times(system.dt)
    warn_of_counts(system, N, given, blocks)
    return data


def _at_the_end(block: Block, N: int, stated: dict[str, Steps]) -> Block:
    """Give a terminal block its coefficients of time N, and note in `stated` those of all times."""
    if block.feature is not Feature.TERMINAL or block.x is None or not block.x.moving:
        return block
    stated[f"{block.stem}_x"] = block.x
    return block._replace(x=Steps(block.x.at(N)[None]))


def by_mode(data: HorizonData) -> bool:
    """Whether a matrix, a weight, a price, a rule or a guard is given by mode, not by device."""
    structure, system = data.structure, data.structure.system
    stacks = system._E, system._own_c, data.profiles["mode_price"].T
    return (
        _stacked(system) > 1
        or any(len(compact(x)) > 1 for x in stacks)
        or data.weights.factors.stage.shape[1] > 1
        or Feature.GUARDS in structure.features
        or any(ruleset.device is None for ruleset in structure.logic.active)
    )


def _stacked(system: SwitchedSystem) -> int:
    """Return 1 if the modes share A and B, and otherwise their number."""
    return max(len(compact(x.rows.swapaxes(0, 1))) for x in (system._A_steps, system._B_steps))


def read_horizon(system: SwitchedSystem, horizon: int, listing: bool = False) -> int:
    """Return a horizon or a look-ahead within the limits; with `listing`, those for N q entries."""
    if not isinstance(system, SwitchedSystem):
        raise ProblemError(f"system must be a SwitchedSystem, got {type(system).__name__}.")
    (q, n, m), N = system._sizes, check_count("horizon", horizon, 1)
    stacked = _stacked(system) if system.devices else q
    entries = max(stacked * (n + m) ** 2, q if listing else len(system.devices))
    if N > MAX_HORIZON or N * entries > MAX_ENTRIES:
        raise TooLargeError(
            f"The horizon is {N:,}. The limits are {MAX_HORIZON:,} steps and N q (n + m)^2 <= "
            f"{MAX_ENTRIES:,} (where devices share A and B, N (n + m)^2, and N q if anything is "
            "given by mode). For a long run, give a short horizon to the controller 'mpc'."
        )
    return N


def limit_arguments(data: HorizonData) -> dict[str, Any]:
    """Return "bounds", "constraints", "terminal" and "guards", with all their profiles' rows."""
    structure = data.structure
    sides = {name: _whole(data, name) for name in BOUNDS}
    found: dict[str, Any] = {"constraints": [], "terminal": [], "guards": {}}
    for block in structure.blocks:
        ending = block.feature is Feature.TERMINAL
        block = block._replace(x=data.stated.get(f"{block.stem}_x", block.x))
        constraint = block.constraint(*(_whole(data, key, ending) for key in block.keys))
        if block.feature is Feature.GUARDS:
            found["guards"].setdefault(block.mode, []).append(constraint)
        else:
            found["terminal" if ending else "constraints"].append(constraint)
    return found | {"bounds": Bounds(**sides, soft=soft_argument(structure.soft))}


def profile_arguments(data: HorizonData) -> dict[str, Any]:
    """Return the forecast, the references and the prices, with all their rows."""
    names = ("forecast", "x_ref", "u_ref", *PRICES)
    final_price = data.stated.get("final_price") or Steps(data.structure.final_price[None])
    return {name: _whole(data, name) for name in names} | {"final_price": final_price.argument()}


def weight_arguments(data: HorizonData) -> dict[str, Any]:
    """Return "Q", "R", "S" and "Qf", with all their rows."""
    return {
        name: weight_argument(data.stated.get(name, x)) for name, x in data.weights.series().items()
    }


def _whole(data: HorizonData, name: str, marked: bool = False) -> Any:
    """Return a profile as an argument. Late in a run, a window has to repeat its last row."""
    if name in data.stated:
        return data.stated[name].argument()
    rows, spec = data.profiles[name], data.structure.specs[name]
    rows = rows if len(rows) == 1 else max(rows, data.profile(name), key=len)
    if rows.shape[1] < spec.width or (spec.scalar and len(rows) > 1):  # the same in every mode
        return per_step(rows[:, 0])
    return per_step(rows) if marked and len(rows) > 1 else shortest(rows)
