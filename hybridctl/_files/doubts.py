"""What a file may have meant otherwise than it was read."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hybridctl._arrays import Array, compact
from hybridctl._model.limits import Constraint
from hybridctl._model.stacks import Stack
from hybridctl._problem.problem import Problem


def plant_doubts(problem: Problem, entries: Mapping[str, Any], timed: bool) -> Iterator[str]:
    """Yield the doubts about a plant. With `timed`, its source does not say how time runs."""
    system = problem.system
    if entries.get("R") is not None and not system.n_inputs and np.size(entries["R"]):
        yield (
            "There is an R but no B, so the plant has no continuous input and R is not used. If "
            "it has one, give B (from a workspace: --map B=NAME, or B=NAME,NAME for one a mode)."
        )
    yield from _flat_guards(problem)
    A, has_period = compact(system._A_steps.rows[0]), system.dt is not None
    decaying = has_period and (np.diagonal(A, axis1=1, axis2=2) < 0).all()
    unsaid = (timed or decaying) and entries.get("continuous") is None
    if unsaid and _looks_continuous(A, has_period):
        yield (
            "A looks like a continuous-time model, but is taken as discrete. To sample it, give "
            "continuous=True and dt (--continuous --dt ...). If it is discrete, say so by "
            "continuous=False (--discrete)."
        )


def _flat_guards(problem: Problem) -> Iterator[str]:
    """Two guards that face each other in one mode were likely meant for two modes."""
    by_mode, numbering = problem.guards, problem.system._numbering
    if len(by_mode) == numbering.size:
        return
    for mode, guards in by_mode.items():
        if any(_face(*pair) for pair in itertools.permutations(guards[:20], 2)):
            yield (
                f"Two guards leave the mode {numbering.name(mode)!r} no room between them, and "
                "another mode has none. Check the mode of each guard."
            )


def _face(one: Constraint, other: Constraint) -> bool:
    """Whether two constraints have the same rows, and one starts where the other ends, or above."""
    if any(isinstance(x, Stack) for x in (*vars(one).values(), *vars(other).values())):
        return False
    if not all(np.array_equal(getattr(one, x), getattr(other, x)) for x in ("x", "u", "levels")):
        return False
    low, high = np.atleast_2d(one.min, other.max)
    return bool((low[: len(high)] >= high[: len(low)]).all())


def _looks_continuous(A: Array, has_period: bool) -> bool:
    """Sampling puts the eigenvalues near 1, and a flow has them around or to the left of 0.

    The unit of time scales a flow, so its size cannot speak against one. In a unit much shorter
    than the plant's time constants, it is so small that a discrete model would forget its state.
    """
    with np.errstate(all="ignore"):
        try:
            values = np.linalg.eigvals(A)
        except np.linalg.LinAlgError:
            return False
        growth = np.abs(values).max()
        if 0 < np.abs(A).max() < 0.01:
            return True
        leftward = values.real <= 1e-9 * growth
        if has_period:
            return bool((values.real.sum(axis=1) <= 1e-9 * growth).all() or growth > 5)
        return bool(leftward.all() and growth > 0)
