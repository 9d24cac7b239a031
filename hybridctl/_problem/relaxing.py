"""The two problems by which a window with no schedule is planned for the least violation.

The limits that give way are the hard ones that involve the state, guards apart.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, frozen
from hybridctl._form.rows import Rows, stack_rows
from hybridctl._model.features import Feature
from hybridctl._model.limits import Block
from hybridctl._model.profiles import PRICES
from hybridctl._model.weights import Weights, read_weights
from hybridctl._problem.course import Course
from hybridctl._problem.problem import Problem, assemble
from hybridctl._problem.sizes import couplings, scales
from hybridctl._tolerances import RESTING

_COSTS = {Feature.PRICES, Feature.SWITCH_COSTS, Feature.CROSS_WEIGHT, Feature.NESTED_WEIGHTS}
_INPUT_SHARE = 1e-6  # of the violation that an input can undo, is what using it then costs


def _yielding(rows: Rows) -> BoolArray:
    return np.asarray((rows.soft == np.inf) & (rows.mode < 0) & rows.H.any(axis=1))


def least_violation(window: Problem, x: Array) -> Problem | None:
    """Return the problem whose cost is the sum of the amounts by which state limits are passed.

    Inputs keep a slight weight, where they had one. It is None if there is no such limit.
    """
    course, still = window._course, window._course.still
    if not _yielding(window.rows).any():
        return None
    soft, blocks = np.where(still.soft < np.inf, 0.0, 1.0), tuple(map(_softened, still.blocks))
    still = replace(
        still,
        final_price=0 * still.final_price,
        soft=soft,
        blocks=blocks,
        matrices=stack_rows(still.system, blocks, soft, still.matrices.bounded, course.horizon),
        features=still.features - _COSTS | {Feature.SOFT_LIMITS},
    )
    free = {name: frozen(np.zeros((1, still.layouts[name].width))) for name in PRICES}
    course = Course(still, course.horizon, _slight_weights(window, x), {**course.profiles, **free})
    return assemble(course, replace(window._start, charged=False), object(), window._seen)


def _softened(block: Block) -> Block:
    yields = block.mode < 0 and block.x is not None and block.x.any(axis=1)
    return block._replace(soft=np.where(block.soft < np.inf, 0.0, np.where(yields, 1.0, np.inf)))


def _slight_weights(window: Problem, x: Array) -> Weights:
    (q, n, m), rows = window.system.B.shape, window.rows
    size = scales(window, x)[n:]
    gains = (np.abs(rows.H) @ couplings(window._course).gains + np.abs(rows.G))[_yielding(rows)]
    size, gain = (np.where(part > 0, part, 1.0) for part in (size, gains.max(axis=0)))
    boxed = np.asarray(np.isfinite(rows.u_high - rows.u_low).all(axis=0))
    R = _INPUT_SHARE * gain / size * ~(boxed & window.factors.singular)
    given = {"Q": None, "R": R, "S": None, "Qf": None}
    return read_weights(given, window.horizon, np.zeros((q, m), bool), n, boxed)


def widened(window: Problem, states: Array, inputs: Array, modes: IntArray) -> Problem:
    """Return the window with its state limits moved out as far as a run of it passes them."""
    course, rows = window._course, window.rows
    room, profiles = RESTING * rows.sizes(scales(window, states[0])), dict(course.profiles)
    for side, outside in enumerate(rows.outside(states, inputs, modes)):
        moves = (2 * side - 1) * (outside + room) * (outside > 0) * _yielding(rows)
        for keys, columns, own, times in course.still.matrices.pieces:
            if moves[:, own].any():
                limits = np.array(course.profile(keys[side]))
                limits[:, columns] += moves[: len(limits), own]
                profiles[keys[side]] = frozen(limits[-1:] if times.start == -1 else limits)
    moving = {Feature.PER_STEP_BOUNDS} if Feature.STATE_BOUNDS in window.features else set()
    still = replace(course.still, features=window.features | moving)
    course = Course(still, course.horizon, course.weights, profiles)
    return assemble(course, window._start, window.origin, window._seen)
