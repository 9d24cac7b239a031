"""The matrices and weights of a problem by name, so that they can move and be replaced as profiles.

They are "A", "B", "Q", "R", "S", "Qf", "final_price", and those of the constraints, such as
"constraints_0_x", "guards_1_0_u" and "terminal_0_x".
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import ProblemError
from hybridctl._form.stacking import RowMatrices, stack_rows
from hybridctl._model.features import Feature, present
from hybridctl._model.labels import Labels
from hybridctl._model.limits import COLUMNS, Block, read_coefficients
from hybridctl._model.matrices import read_A, read_B, read_moving, with_mode_axis
from hybridctl._model.profiles import Profiles, read_course
from hybridctl._model.steps import Steps
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import WEIGHTS, Weights, factored, read_weight
from hybridctl._problem.data import HorizonData, Structure
from hybridctl._problem.inputs import idle_inputs, limited_inputs, singular_if_negligible

_AXES = {"B": ("state", "input"), "R": ("input", "input"), "S": ("state", "input")}


def coefficients_move(system: SwitchedSystem, matrices: RowMatrices) -> bool:
    """Whether A, B or a row's coefficient changes from step to step."""
    return system._moving or bool(matrices.moving)


def coefficients_of(data: HorizonData) -> dict[str, Steps]:
    """Return each coefficient for all times."""
    structure = data.structure
    found = {"A": structure.system._A_steps, "B": structure.system._B_steps}
    found |= data.weights.series() | {"final_price": Steps(structure.final_price[None])}
    found |= {name: block.coefficients[key] for name, (block, key) in _parts(structure).items()}
    return {name: data.stated.get(name, steps) for name, steps in found.items()}


def _parts(structure: Structure) -> dict[str, tuple[Block, str]]:
    """Return the block and the field of each constraint's matrix, by its name."""
    if "parts" not in structure.cache:
        pairs = ((block, key) for block in structure.blocks for key in block.coefficients)
        structure.cache["parts"] = {f"{block.stem}_{key}": (block, key) for block, key in pairs}
    parts: dict[str, tuple[Block, str]] = structure.cache["parts"]
    return parts


def at_the_end(name: str) -> bool:
    """Whether a profile or a coefficient is read at the end of a plan alone."""
    return name in ("Qf", "final_price") or name.startswith("terminal_")


def on_states(structure: Structure, name: str) -> bool:
    """Whether a profile or a coefficient is read at time N too."""
    if name in structure.specs:
        return structure.specs[name].on_states
    part = _parts(structure).get(name)
    return at_the_end(name) or (part is not None and part[0].on_states)


def read_coefficient(
    structure: Structure, name: str, value: Any, horizon: int, labels: Labels
) -> Steps:
    """Check a new value for a coefficient, which is constant or covers a horizon."""
    system = structure.system
    q, n, m = system._sizes
    if name in _parts(structure):
        block, key = _parts(structure)[name]
        shape, unit = block.coefficients[key].rows.shape[1:], COLUMNS[key]
        value = labels.ordered(name, value, ("row", unit))
        steps = read_coefficients(name, value, shape[1], unit, horizon, block.on_states)
        return _checked(name, steps, shape)
    if name == "final_price":
        value = labels.ordered(name, value, ("state",))
        return read_course(name, value, structure.specs["x_price"], horizon, True)
    value = labels.ordered(name, value, _AXES.get(name, ("state", "state")))
    if name in WEIGHTS:
        steps = read_weight(name, value, horizon, (q, n, m))
        return Steps.of(*steps)
    read = read_A if name == "A" else lambda x: read_B(x, n, q, bool(system.devices))
    steps = with_mode_axis(read_moving(name, value, read)).covering(name, horizon)
    if (count := steps.rows.shape[1]) > 1:
        system._numbering.require_list(f"One {name} for each mode", "Give one that all share.")
    return _checked(name, steps, (q if count > 1 else 1, n, n if name == "A" else m))


def _checked(name: str, steps: Steps, shape: tuple[int, ...]) -> Steps:
    if steps.rows.shape[1:] != shape:
        raise ProblemError(
            f"{name} has the shape {steps.rows.shape[1:]} at a step, and it must be {shape}. For "
            "one a step, write per_step([...])."
        )
    return steps


def values_at(structure: Structure, name: str, steps: Steps, k: int, horizon: int) -> Array:
    """Return the rows of a coefficient that a plan from step k reads, or one if they are equal."""
    if at_the_end(name):
        return steps.at(k + horizon)[None]
    if not steps.moving:
        return steps.rows
    late = on_states(structure, name)
    return Steps.of(steps.span(k, max(horizon, 1) + late), unread=late).rows


def restated(structure: Structure, values: Mapping[str, Steps]) -> Structure:
    """Return a structure with other `values` for some coefficients. Those of the end have one."""
    system, blocks, matrices = structure.system, structure.blocks, structure.matrices
    if "A" in values or "B" in values:
        own = {"A": system._A_steps, "B": system._B_steps}
        system = system._with(*(values.get(name, x) for name, x in own.items()))
    if not values.keys().isdisjoint(_parts(structure)):
        blocks = tuple(_restated_block(block, values) for block in blocks)
        matrices = stack_rows(system, blocks, structure.soft, matrices.bounded, 1)
    final_price = (
        values["final_price"].rows[0] if "final_price" in values else structure.final_price
    )
    features = structure.features - {Feature.MOVING_COEFFICIENTS} | present(
        {
            Feature.MOVING_COEFFICIENTS: coefficients_move(system, matrices),
            Feature.PRICES: final_price.any(),
        }
    )
    return replace(
        structure,
        system=system,
        blocks=blocks,
        matrices=matrices,
        final_price=final_price,
        features=features,
    )


def _restated_block(block: Block, values: Mapping[str, Steps]) -> Block:
    names = {key: f"{block.stem}_{key}" for key in block.coefficients}
    new: dict[str, Any] = {key: values[x] for key, x in names.items() if x in values}
    return block._replace(**new)


def reweighted(
    first: HorizonData,
    structure: Structure,
    weights: Weights,
    profiles: Profiles,
    values: Mapping[str, Array],
) -> Weights:
    """Return the weights of a later plan, in a run that started with the data `first`.

    They are factored anew if a stage weight has other `values`, or an idle input has got a part.
    """
    Qf, held = values["Qf"][0] if "Qf" in values else weights.Qf, weights.factors.held
    if values.keys().isdisjoint("QRS") and not (
        held.any() and (held & ~idle_inputs(structure.system, profiles, structure.blocks)).any()
    ):
        return weights.ending_in(Qf) if "Qf" in values else weights
    own = first.structure
    idle = idle_inputs(structure.system, profiles, structure.blocks)
    idle = idle & idle_inputs(own.system, first.profiles, own.blocks)
    limited = limited_inputs(first.profiles, own.blocks)
    limited = limited | limited_inputs(profiles, structure.blocks)
    Q, R, S = (values.get(name, x) for name, x in zip("QRS", weights[:3], strict=True))
    count = max(map(len, (Q, R, S)))
    Q, R, S = (Steps(x).span(0, count) for x in (Q, R, S))
    return singular_if_negligible(factored(Q, R, S, np.asarray(Qf), idle, limited), profiles)
