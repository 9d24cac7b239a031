"""Hand a semidefinite program to Clarabel, under a budget."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl_search._budget import Budget

_SOLVER_SHARE = 0.8  # of the time left; the rest is for using its answer


def basis(d: int) -> hc.Array:
    """Return the orthonormal basis (d (d + 1) / 2, d, d) of Clarabel's triangular layout."""
    rows, columns = np.tril_indices(d)
    matrices, index = np.zeros((len(rows), d, d)), np.arange(len(rows))
    entry = np.where(rows == columns, 1, math.sqrt(0.5))
    matrices[index, rows, columns] = matrices[index, columns, rows] = entry
    return matrices


def solve_sdp(
    cost: hc.Array,
    A: Any,
    b: hc.Array,
    width: int,
    blocks: int,
    budget: Budget,
    meanwhile: Callable[[], bool],
) -> tuple[hc.Array, hc.Array] | None:
    """Minimise cost'x with ``b - A x`` in `blocks` semidefinite cones, and its rest nonnegative.

    Returns the last primal and dual iterates, whatever the status, or None if there are none.
    Clarabel runs in a thread. This one calls `meanwhile`, which may say to give up, and watches the
    clock.
    """
    if not (np.isfinite(A.data).all() and np.isfinite(b).all() and np.isfinite(cost).all()):
        return None
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    # The program is scaled already, and the repair makes up for a rough answer.
    settings.equilibrate_enable = settings.iterative_refinement_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
    settings.direct_solve_method, settings.max_threads, settings.max_iter = "faer", 1, 60
    cones = [clarabel.PSDTriangleConeT(width)] * blocks
    cones.append(clarabel.NonnegativeConeT(len(b) - blocks * width * (width + 1) // 2))
    P, A = scipy.sparse.csc_matrix((len(cost), len(cost))), scipy.sparse.csc_matrix(A)
    answers, abandoned = [], threading.Event()
    stop = budget.elapsed() + _SOLVER_SHARE * budget.seconds_left()

    def work() -> None:
        with contextlib.suppress(BaseException):  # a panic in Clarabel is a BaseException
            solver = clarabel.DefaultSolver(P, cost, A, b, cones, settings)
            solver.set_termination_callback(lambda _: abandoned.is_set() or budget.elapsed() > stop)
            answer = solver.solve()
            answers.append((np.array(answer.x), np.array(answer.z)))

    thread = threading.Thread(target=work, name="hybridctl-lmi")
    try:
        thread.start()
        while thread.is_alive() and not (budget.expired() or meanwhile()):
            thread.join(budget.slice())
    finally:
        abandoned.set()
    return answers[0] if answers and all(np.isfinite(part).all() for part in answers[0]) else None
