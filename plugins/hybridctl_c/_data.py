"""A problem's profiles and matrices over a run of any length."""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl.kit import Sources, sources


def timed_sources(problem: hc.Problem) -> Sources:
    """Return a problem's profiles, which may repeat. Of coefficients, only A and B may move."""
    data = sources(problem, timed=True)
    if moving := [name for name in data.coefficients if name not in ("A", "B")]:
        raise hc.UnsupportedProblemError(
            f"The export does not support coefficients that move: {', '.join(moving)}. In C only "
            "profiles, A and B can change from step to step. Make them constant, or run the "
            "controller by Online."
        )
    return data


def rows_at(data: Sources, name: str, k: int, count: int) -> hc.Array:
    """Return some rows of a profile, or of a matrix that moves, from step k on."""
    rows, steps = data.profiles.get(name, data.coefficients.get(name)), np.arange(k, k + count)
    assert rows is not None
    return rows.take(steps % data.periods[name] if name in data.periods else steps, 0, mode="clip")


def stages_of(problem: hc.Problem, name: str) -> tuple[hc.Array, hc.IntArray]:
    """Return the distinct values (stages, 1 or q, n, any) of "A" or "B", and each row's stage."""
    rows = timed_sources(problem).coefficients.get(name)
    rows = getattr(problem.system, name)[None] if rows is None else rows
    shared = rows.strides[1] == 0 or (rows == rows[:, :1]).all()
    rows = rows[:, :1] if shared else rows
    if len(rows) == 1:
        return rows, np.zeros(1, np.int64)
    distinct, stage = np.unique(rows, axis=0, return_inverse=True)
    return distinct, stage.ravel()


def every(problem: hc.Problem, name: str) -> hc.Array:
    """Return the matrices (any, n, any) that "A" or "B" is, over the modes and the steps."""
    return np.concatenate(stages_of(problem, name)[0])


def with_stages(problem: hc.Problem, data: Sources) -> Sources:
    """Return the sources with a profile more for each matrix that moves: its stage at each step."""
    moving = [name for name in data.coefficients if len(stages_of(problem, name)[0]) > 1]
    stages = {
        f"{name}_stage": stages_of(problem, name)[1][:, None].astype(float) for name in moving
    }
    periods = {f"{name}_stage": data.periods[name] for name in moving if name in data.periods}
    return data._replace(profiles=data.profiles | stages, periods={**data.periods, **periods})
