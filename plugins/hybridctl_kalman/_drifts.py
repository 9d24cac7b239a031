"""Whether the outputs can tell some drifts apart."""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl import Array
from hybridctl.kit import Observed

_TRIED = 64  # state matrices, spread over those that the plant has
_SWEEPS = 200  # of the scaling of rows and columns
_SETTLED = 0.02  # the share by which no entry changes in the last sweep
_SINGULAR = 1e-10


def check_drifts(plant: Observed, drift: Array) -> None:
    """Refuse drifts, the columns of `drift` (n, d), of which some sum leaves no trace on y.

    A steady drift z is hidden if there is an x with (A - I) x + drift z = 0 and C x = 0. One of the
    plant's state matrices must hide none, from the outputs of all modes together.
    """
    (n, d), r = drift.shape, len(plant.output_names)
    if not d:
        return
    names = [name for name, row in zip(plant.state_names, drift, strict=True) if row.any()]
    advice = "Give drift_cov as a diagonal, with zeros for the states that have no drift."
    if d > r:
        raise hc.ProblemError(
            f"drift_cov has {d} drifts, on {', '.join(names)}, and {r} output(s) cannot tell them "
            f"apart. {advice}"
        )
    C = np.unique(plant.C.reshape(-1, n), axis=0)
    for A in plant.A[:: -(-len(plant.A) // _TRIED)]:
        change = A - np.eye(n)
        change[np.diag_indices(n)] *= np.abs(change.diagonal()) > 1e-15
        M = _balanced(np.block([[change, drift], [C, np.zeros((len(C), d))]]))
        if _rank(M) == _rank(M[:, :n]) + d:
            return
    raise hc.ProblemError(
        f"drift_cov has a drift on {', '.join(names)} that the outputs cannot tell from another "
        f"drift, or from a wrong state. Put it on a state that it moves in the long run and that "
        f"shows in the outputs. {advice}"
    )


def _balanced(M: Array) -> Array:
    """Scale the rows and the columns to one length, so that no unit decides a rank."""
    for _ in range(_SWEEPS):
        before = M
        for axis in (0, 1):
            lengths = np.linalg.norm(M, axis=axis, keepdims=True)
            M = M / np.where(lengths > 0, lengths, 1)
        if (np.abs(M - before) <= _SETTLED * np.abs(M)).all():
            break
    return M


def _rank(M: Array) -> int:
    return int(np.linalg.matrix_rank(M, tol=_SINGULAR))
