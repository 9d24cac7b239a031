"""A problem's data for a run of any length, as a generator of code needs it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray
from hybridctl._form.rows import Rows, stack_rows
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
    """

    profiles: dict[str, Array]
    on_states: frozenset[str]
    rows: Rows
    limits: tuple[tuple[str, str, int], ...]
    ending: BoolArray


def sources(problem: Problem) -> Sources:
    """Return where a problem's references, prices and limits come from at any step of a run."""
    structure, profiles = problem._structure, dict(problem._data.profiles)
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
    return Sources(profiles, on_states, rows, limits, matrices.ending())
