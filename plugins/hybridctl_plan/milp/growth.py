"""How much a plant magnifies an error. If that is much, no solver's tolerance is small."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl_plan.milp.data import ProblemData

_MOST_GROWTH = 1e7


def _driven(data: ProblemData) -> NDArray[np.bool_]:
    """Mark the states (n,) that an input moves."""
    n, links = len(data.x0), np.any([x.AB.any(axis=(0, 1)) for x in data.groups], axis=0)
    driven = links[:, n:].any(axis=1)
    for _ in range(n):
        driven = driven | links[:, :n] @ driven
    return np.asarray(driven)


@np.errstate(all="ignore")
def errors_stay_small(data: ProblemData, modes: hc.IntArray | None, every_state: bool) -> bool:
    """Whether an error grows too little to carry a state across a limit.

    That is along some `modes` (N,), or without them, in each mode. Unless it is about
    `every_state`, it leaves out those that an input can bring back.
    """
    own = np.flatnonzero(every_state | ~_driven(data))
    if not (len(own) and data.rows.has_state.any()):
        return True
    groups = data.groups if modes is None else data.along(modes, 0, data.x0).groups
    A: hc.Array = np.zeros((1, 1, len(own), len(own)))
    for group in groups:  # a mode's A is the sum of one setting's from each group
        A = A[:, None] + group.AB[..., own[:, None], own][:, :, None]
        A = A.reshape(len(A), -1, *A.shape[3:])
    if len(data.groups[0].AB) > 1 and (A[0] != A).any():  # a later step may undo what has grown
        rates = np.log(np.abs(np.linalg.eigvals(A)).max(axis=(1, 2)).clip(1e-30))
        grown = np.append(0, rates.cumsum())
        if (grown - np.minimum.accumulate(grown)).max() >= np.log(_MOST_GROWTH):
            return False
        if A.shape[1] > 1:
            return True
        modes = np.zeros(len(A), np.int64)
    A = A.reshape(-1, *A.shape[2:])
    if modes is None or (A[0] == A).all():
        return bool(
            np.abs(np.linalg.eigvals(A if modes is None else A[0])).max() ** data.horizon
            < _MOST_GROWTH
        )
    product = np.nan_to_num(functools.reduce(np.matmul, A[::-1]))
    return bool(np.abs(np.linalg.eigvals(product)).max() < _MOST_GROWTH)
