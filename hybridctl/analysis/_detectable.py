"""Prove that a run whose steps cost less and less converges to the reference."""

from __future__ import annotations

import contextlib
import time
import warnings

import numpy as np

from hybridctl._arrays import Array
from hybridctl._errors import UnsupportedProblemError
from hybridctl.analysis._graph import Edges
from hybridctl.analysis._growth import bracket
from hybridctl.analysis._lqr import lqr_gain, state_units
from hybridctl.analysis._stage import Stage

_SECONDS = 5  # for each proof of stability
_STABLE = 1 - 1e-6  # which leaves room for the round-off in an observer's matrices
_RANK = 1e-7  # a smaller singular value of a weight's root counts as zero


def check_detectable(stage: Stage) -> None:
    """Refuse a problem in which a run may stay away from the reference at next to no cost.

    Modes that cost a fixed amount wherever their limits hold are taken finitely often. If the
    others weigh every state, that is the proof. Otherwise they must all hold the reference, and
    have observers from the weighted outputs that are stable under any switching.
    """
    n = stage.step.shape[1]
    modes = [i for i in range(len(stage.step)) if not _always_costs(stage, i)]
    blind = [i for i in modes if _free_directions(stage.root[i, :, :-1])[:n].any()]
    if not blind:
        return
    if not all(stage.holds(i, stage.equilibrium(i)) for i in modes):
        raise _refusal("some modes do not hold the reference, and may move those states for free")
    outputs = []
    for i in modes:
        (A, B), (C, D) = (np.hsplit(M[:, :-1], [n]) for M in (stage.step[i], stage.root[i]))
        if _free_directions(D)[B.any(axis=0)].any():
            raise _refusal("an input with no weight may move those states")
        lengths = np.linalg.norm(D, axis=0).clip(1e-150)
        cheapest = -np.linalg.lstsq(D / lengths, C)[0] / lengths[:, None]
        seen, terms = C + D @ cheapest, np.abs(C) + np.abs(D) @ np.abs(cheapest)
        outputs.append((A + B @ cheapest, seen, seen * (np.abs(seen) > _RANK * terms.max(axis=0))))
    # An observer is designed without what may be round-off, and is checked with it.
    A, C, sure = map(np.array, zip(*outputs, strict=True))
    units = state_units(np.abs(A).max(axis=0), np.abs(sure).max(axis=0))
    A, C, sure = A * units / units[:, None], C * units, sure * units
    for observer in (lambda A, _: -A, _kalman):  # the first makes A + L C least
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            gains = np.array(list(map(observer, A, sure))) @ np.linalg.pinv(sure, _RANK)
            errors = np.unique(A + gains @ C, axis=0)
            deadline = time.monotonic() + _SECONDS
            if bracket(errors, Edges.free(len(errors)), 0, deadline, _STABLE).upper < _STABLE:
                return
    raise _refusal("it is undetectable, or not proven detectable under switching")


def _refusal(reason: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"with_terminal cannot prove convergence. Q leaves some states unweighted, and {reason}. "
        "Give every state a weight, however small."
    )


def _free_directions(root: Array) -> Array:
    """Return a basis (d, any) of a root's null space, in units where its columns have length 1."""
    _, values, vectors = np.linalg.svd(root / np.linalg.norm(root, axis=0).clip(1e-150))
    basis = vectors[(values > _RANK).sum() :].T
    return np.where(np.abs(basis) > 1e-13, basis, 0)


def _always_costs(stage: Stage, mode: int) -> bool:
    """Whether one of a mode's hard limits shuts out every state and input that costs nothing."""
    root, limits = stage.root[mode, :, :-1], stage.limits[mode]
    origin = np.eye(limits.shape[1])[-1]
    broken = (limits[:, -1] > stage.limit_noise(mode, origin)) & (stage.soft == np.inf)
    rows = limits[broken & ~stage.on_state, :-1] / np.linalg.norm(root, axis=0).clip(1e-150)
    along = np.abs(rows @ _free_directions(root)).sum(axis=1)
    return bool((along <= 1e-13 * np.abs(rows).sum(axis=1)).any())


def _kalman(A: Array, C: Array) -> Array:
    """Return ``L C`` for the L of a Kalman filter with precise sensors."""
    _, values, rows = np.linalg.svd(C)
    C = rows[: (values > _RANK * values[0]).sum()]
    noise = np.diag(np.repeat([1, 1e-2], [len(A), len(C)]))
    return np.asarray(lqr_gain(A.T, C.T, noise[:, : len(A)], noise[:, len(A) :]).T @ C)
