"""A problem's data for a run of any length, as a generator of code needs it."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray
from hybridctl._errors import UnsupportedProblemError
from hybridctl._form.rows import Rows
from hybridctl._form.stacking import stack_rows
from hybridctl._problem.coefficients import coefficients_of
from hybridctl._problem.problem import Problem


class Sources(NamedTuple):
    """The profiles with all their rows, and how the limits read them.

    Attributes
    ----------
    profiles : dict of str to (rows, width) ndarray
        A constant has one row. The limits of constraints are named like "constraints_0_min".
    on_states : frozenset of str
        Those that have a row for time N too.
    rows : Rows
        Like `Problem.rows`, but where a bound on the states varies, every state has a row.
    limits : tuple of (str, str, int)
        For each row, the profiles of its low and its high limit, and its column in them.
    ending : (r,) ndarray of bool
        The rows that hold on the last state alone.
    periods : mapping of str to int
        For each profile or coefficient that repeats, the number of its first rows that do.
    coefficients : mapping of str to ndarray
        All the rows of each coefficient that the horizon's one value does not tell: of an "A", a
        "B" or a matrix like "constraints_0_x" that moves, of a "Q", "R" or "S" that is periodic or
        longer than the horizon, and by the time at which a plan ends, of "Qf", "final_price" and
        a matrix like "terminal_0_x".
    """

    profiles: dict[str, Array]
    on_states: frozenset[str]
    rows: Rows
    limits: tuple[tuple[str, str, int], ...]
    ending: BoolArray
    periods: Mapping[str, int] = MappingProxyType({})
    coefficients: Mapping[str, Array] = MappingProxyType({})


def sources(problem: Problem, *, timed: bool = False) -> Sources:
    """Return where a problem's references, prices and limits come from at any step of a run.

    A caller that reads `periods` and `coefficients` says so by `timed`. For any other, a problem
    that has one of those raises `UnsupportedProblemError`.
    """
    data = problem._data
    structure, profiles = data.structure, dict(data.profiles)
    moving = {
        name: x
        for name, x in coefficients_of(data).items()
        if x.moving and (name in data.stated or name not in ("Q", "R", "S"))
    }
    periods = {name: len(x.rows) for name, x in {**data.stated, **moving}.items() if x.periodic}
    if not timed and (names := [*{**periods, **moving}]):
        raise UnsupportedProblemError(
            f"This takes neither periodic profiles nor coefficients that move: {', '.join(names)}."
        )
    if (prices := profiles["mode_price"]).shape[1] < (q := structure.specs["mode_price"].width):
        profiles["mode_price"] = np.broadcast_to(prices, (len(prices), q))
    matrices = structure.matrices
    if len(profiles["x_min"]) > 1 or len(profiles["x_max"]) > 1:
        bounded = tuple(sorted({*matrices.bounded, *range(problem.system.n_states)}))
        matrices = stack_rows(structure.system, structure.blocks, structure.soft, bounded, 1)
    limits = tuple(
        (low, high, int(column))
        for (low, high), columns, _, _ in matrices.pieces
        for column in np.arange(profiles[low].shape[1])[columns]
    )
    on_states = frozenset(name for name, spec in structure.specs.items() if spec.on_states)
    rows = matrices.lower(profiles, problem.horizon)
    coefficients = {name: x.rows for name, x in moving.items()}
    return Sources(profiles, on_states, rows, limits, matrices.ending(), periods, coefficients)
