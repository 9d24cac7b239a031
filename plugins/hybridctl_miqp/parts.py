"""A schedule from HiGHS, with no claim about it. For the built-in plugins only."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl_miqp._affine import Program
from hybridctl_miqp._box import find_box
from hybridctl_miqp._choice import device_groups
from hybridctl_miqp._program import Form
from hybridctl_miqp._solvers import Request, run_highs
from hybridctl_miqp._stages import Kinds, Stages

# Where the tangents of a square touch it, as shares of its residual's size.
_TOUCHES = np.array([-1, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 1])


def suggest(
    problem: hc.Problem, x0: hc.Array, gap: float, seconds: float, stop: Callable[[], bool]
) -> hc.IntArray | None:
    """Return the best modes (N,) that HiGHS finds in that time, or before it is told to `stop`.

    They keep the limits only to its tolerance, and it sees each square as a few of its tangents.
    """
    stages = Stages.of(problem, x0)
    kinds, sizes = Kinds.of(stages), [len(device.levels) for device in problem.system.devices]
    if (box := find_box(stages, kinds)) is None:
        return None
    groups = device_groups(sizes, stages, kinds, problem.tracks)
    form = Form(stages, kinds, box, groups, problem.tracks)
    if stop() or (program := form.builder.program()) is None:
        return None
    z = run_highs(_by_tangents(program), Request("HIGHS", gap, seconds, {}), stop).z
    return None if z is None else form.choice.modes(program.variables(z[: len(program.cost)]))


def _by_tangents(program: Program) -> Program:
    """Return a linear program, with a last variable for each square over its size squared."""
    F, f, count = program.F, program.f, len(program.f)
    if not count:
        return program
    size = abs(F).sum(axis=1) + np.abs(f)
    residuals, above = scipy.sparse.diags_array(1 / size) @ F, scipy.sparse.eye_array(count)
    # r² ≥ 2 t r - t², for the residual r over its size
    cuts = [[-2 * t * residuals, above] for t in _TOUCHES]
    lows = (2 * t * f / size - t * t for t in _TOUCHES)
    return program._replace(
        cost=np.append(program.cost, size**2),
        F=F[:0],
        f=f[:0],
        A=scipy.sparse.block_array([[program.A, None], *cuts], format="csr"),
        row_low=np.concatenate([program.row_low, *lows]),
        row_high=np.append(program.row_high, np.full(count * len(_TOUCHES), np.inf)),
        low=np.append(program.low, np.zeros(count)),
        high=np.append(program.high, np.full(count, np.inf)),
        integer=np.append(program.integer, np.zeros(count, bool)),
    )
