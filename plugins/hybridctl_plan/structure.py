"""Facts about a problem that need no solver to be imported. For the built-in plugins only."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

import hybridctl as hc


def is_quadratic(problem: hc.Problem) -> bool:
    """Whether any weight is not zero."""
    return bool(problem.factors.stage.any() or problem.factors.Gf.any())


def level_counts(system: hc.SwitchedSystem) -> list[int]:
    """Return each device's number of levels. A plant without devices counts as one."""
    return [len(device.levels) for device in system.devices] or [system.n_modes]


def strides(counts: Sequence[int]) -> hc.IntArray:
    """Return what each device's next level adds to the number of the mode."""
    return np.array([math.prod(counts[j + 1 :]) for j in range(len(counts))], np.int64)
