"""Problems with looser limits: for planning the least violation, and for explaining a conflict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, frozen
from hybridctl._form.stacking import stack_rows
from hybridctl._model.features import Feature
from hybridctl._model.limits import Block
from hybridctl._model.profiles import PRICES, Profiles
from hybridctl._model.weights import Weights, read_weights
from hybridctl._problem.data import HorizonData
from hybridctl._problem.problem import Problem, assemble
from hybridctl._problem.sizes import couplings, scales
from hybridctl._tolerances import RESTING

_COSTS = {Feature.PRICES, Feature.SWITCH_COSTS, Feature.CROSS_WEIGHT, Feature.NESTED_WEIGHTS}
_INPUT_SHARE = 1e-6  # of the violation that an input can undo, is what using it then costs


def _relaxable(window: Problem) -> BoolArray:
    rows, firm = window.rows, [x.firm for x in window._structure.blocks for _ in x.names]
    loose = np.append(np.ones(len(rows.soft) - len(firm), bool), ~np.array(firm, bool))
    return np.asarray((rows.soft == np.inf) & (rows.mode < 0) & rows.has_state & loose)


def least_violation(window: Problem, x: Array) -> Problem | None:
    """Return the problem whose cost is the sum of the amounts by which state limits are passed.

    Those are the hard limits that involve the state, guards apart, and it is None if there is none.
    Inputs keep a small weight, where they had one.
    """
    data, structure = window._data, window._structure
    if not _relaxable(window).any():
        return None
    soft, blocks = (
        np.where(structure.soft < np.inf, 0.0, 1.0),
        tuple(map(_softened, structure.blocks)),
    )
    structure = replace(
        structure,
        final_price=0 * structure.final_price,
        soft=soft,
        blocks=blocks,
        matrices=stack_rows(
            structure.system, blocks, soft, structure.matrices.bounded, data.horizon
        ),
        features=structure.features - _COSTS | {Feature.SOFT_LIMITS},
    )
    data = HorizonData(
        structure, data.horizon, _regularising_weights(window, x), _without_prices(data)
    )
    return assemble(data, replace(window._rules, charged=False), object(), window._x0_scale)


def _without_prices(data: HorizonData) -> Profiles:
    free = {name: frozen(np.zeros((1, data.structure.specs[name].width))) for name in PRICES}
    return {**data.profiles, **free}


def _softened(block: Block) -> Block:
    loose = block.mode < 0 and not block.firm
    relaxable = loose and block.x is not None and block.x.rows.any(axis=(0, 2))
    return block._replace(soft=np.where(block.soft < np.inf, 0.0, np.where(relaxable, 1.0, np.inf)))


def _regularising_weights(window: Problem, x: Array) -> Weights:
    (q, n, m), rows = window.system._sizes, window.rows
    size = scales(window, x)[n:]
    M = np.abs(rows.coefficients()).max(axis=0)[_relaxable(window)]
    gains = M[:, :n] @ couplings(window._data).gains + M[:, n:]
    size, gain = (np.where(part > 0, part, 1.0) for part in (size, gains.max(axis=0)))
    R = _INPUT_SHARE * gain / size * (not window.factors.singular)
    given = {"Q": None, "R": R, "S": None, "Qf": None}
    return read_weights(given, window.horizon, q, n, np.zeros((1, m), bool), np.ones(m, bool))[0]


def widened(window: Problem, states: Array, inputs: Array, modes: IntArray) -> Problem:
    """Return the window with its state limits moved out as far as a run of it passes them."""
    rows, outside = window.rows, np.array(window.rows.outside(states, inputs, modes))
    sizes = scales(window, states[0])
    room = RESTING * (rows.sizes_by_time(sizes) + np.abs(rows.shift_along(modes)).max(axis=0))
    data = _moved_out(window._data, (outside + room) * (outside > 0) * _relaxable(window))
    return assemble(data, window._rules, window.origin, window._x0_scale)


def with_only(problem: Problem, kept: BoolArray) -> Problem:
    """Return a problem with no prices, and only the low and high limits `kept` (2, N + 1, r)."""
    data = _moved_out(problem._data, np.where(kept, 0, np.inf))
    structure = replace(data.structure, final_price=0 * data.structure.final_price)
    data = HorizonData(structure, data.horizon, data.weights, _without_prices(data))
    return assemble(data, replace(problem._rules, charged=False), object(), problem._x0_scale)


def _moved_out(data: HorizonData, moves: Array) -> HorizonData:
    """Return the data with its low and high limits moved out by `moves` (2, N + 1, r)."""
    profiles, structure = dict(data.profiles), data.structure
    for side, sign in enumerate((-1, 1)):
        for keys, columns, own, times in structure.matrices.pieces:
            if moves[side, times, own].any():
                limits = np.array(data.profile(keys[side]))
                limits[:, columns] += sign * moves[side, : len(limits), own]
                profiles[keys[side]] = frozen(limits[-1:] if times.start == -1 else limits)
    moving = {Feature.PER_STEP_BOUNDS} if Feature.STATE_BOUNDS in structure.features else set()
    structure = replace(structure, features=structure.features | moving)
    return HorizonData(structure, data.horizon, data.weights, profiles)
