"""How much a plant magnifies an error. If that is much, no solver's tolerance is small."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl_plan.milp.data import ProblemData

_MOST_GROWTH = 1e7
_MOST_PAIRS = 4096  # of a schedule and its next mode, that are compared at a step


def _paths(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark (n, n) whether the column's state is the row's, or moves it through some `links`."""
    paths = np.eye(len(links)) + links
    for _ in range(len(links).bit_length()):
        paths = np.sign(paths @ paths)
    return paths > 0


def _driven(data: ProblemData) -> NDArray[np.bool_]:
    """Mark the states (1 or N, n) that the inputs of each step move, then or later."""
    n, links = len(data.x0), np.asarray(sum(x.AB.any(axis=1) for x in data.groups)) > 0
    paths = _paths(np.asarray(links[..., :n].any(axis=0)))
    return np.asarray(links[..., n:].any(axis=2) @ paths.T)


def _balanced(A: hc.Array) -> hc.Array:
    """Return matrices (..., n, n) with only their feedback loops, in the units that even those out.

    What one state merely passes on to another is no growth, however large it is in their units.
    """
    largest = np.abs(A).max(axis=(0, 1))
    paths = _paths(largest > 0)
    loops = paths & paths.T
    between = largest * loops * (1 - np.eye(len(largest)))
    units = scipy.linalg.matrix_balance(between, permute=False, separate=True)[1][0]
    return np.asarray(A * loops * units / units[:, None])


def _sums_stay_small(A: hc.Array, horizon: int) -> bool:
    """Whether errors of 1 at each step stay small in x(k+1) = A x(k), for A (1 or N, s, n, n).

    It follows their covariance along the worst schedule that it knows to end in each mode. With
    several modes, that is a search and no bound: the joint spectral radius is out of reach.
    """
    _, s, n, _ = A.shape
    gains, noise = (A.mT @ A).reshape(len(A), s, -1), np.eye(n)
    covariances, kept = noise[None], max(_MOST_PAIRS // s, 1)
    for k in range(horizon):
        traces = gains[k % len(A)] @ covariances.reshape(len(covariances), -1).T
        if not traces.max() < _MOST_GROWTH**2:
            return False
        modes = np.argsort(-traces.max(axis=1))[:kept]
        taken = A[k % len(A), modes]
        covariances = taken @ covariances[traces[modes].argmax(axis=1)] @ taken.mT + noise
    return True


@np.errstate(all="ignore")
def errors_stay_small(data: ProblemData, every_state: bool) -> bool:
    """Whether an error grows too little to carry a state across a limit.

    That is in any schedule, as a solver may cut off a better one than it finds. Unless it is about
    `every_state`, it leaves out a state at the steps where an input can bring it back.
    """
    left = every_state | ~_driven(data)
    own = np.flatnonzero(left.any(axis=0))
    if not (len(own) and data.rows.has_state.any()):
        return True
    A: hc.Array = np.zeros((1, 1, len(own), len(own)))
    for group in data.groups:  # a mode's A is the sum of one setting's from each group
        A = A[:, None] + group.AB[..., own[:, None], own][:, :, None]
        A = A.reshape(len(A), -1, *A.shape[3:])
    A = A * left[:, None, own, None]
    if (A[0] == A).all():
        A = A[:1]
        if not np.abs(np.linalg.eigvals(A)).max() ** data.horizon < _MOST_GROWTH:
            return False
    return bool((A[0, 0] == A).all()) or _sums_stay_small(_balanced(A), data.horizon)
