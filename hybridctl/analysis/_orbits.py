"""The cheapest periodic states and inputs along a given periodic schedule."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._tolerances import RESTING, UNCHARGED
from hybridctl.analysis._conic import EPS, frobenius, minimize
from hybridctl.analysis._stage import Stage

FAR = 1e7  # times the sizes, a limit is left out of a program, and only checked
_CONDITION = 1e9  # past which a condensed program's answer is not used


class Orbit(NamedTuple):
    """A `status` in Clarabel's words, and a checked run's `z` (p, d) and total `cost`."""

    status: str
    z: Array | None = None
    cost: float = np.inf


def floors(stage: Stage, words: IntArray) -> Array:
    """Return a floor (any,) under the total cost of each schedule (any, p), all at once.

    It is the optimum without limits, from the program in the first state and the inputs. With no
    input, the limits count too. It is -inf where that program is singular or badly conditioned,
    and inf where no run returns to its start.
    """
    (count, p), (_, n, d) = words.shape, stage.step.shape
    m, size = d - n - 1, n + p * (d - n - 1)
    weights, maps = stage.root.mT @ stage.root, []
    Z = np.tile(np.eye(d, size + 1), (count, 1, 1))  # z = Z [x(0); u(0); ...; u(p - 1); 1]
    H, g = np.zeros((count, size + 1, size + 1)), np.zeros((count, size + 1))
    for k, modes in enumerate(words.T):
        Z[:, n:] = np.eye(size + 1)[[*range(n + k * m, n + (k + 1) * m), size]]
        maps.append(Z.copy())
        if m:
            H += Z.mT @ weights[modes] @ Z
            g += np.einsum("wi,wij->wj", stage.price[modes], Z)
        Z[:, :n] = stage.step[modes] @ Z
    closing = Z[:, :n] - np.eye(n, size + 1)
    K, right = closing[..., :-1], -closing[..., -1]
    if m:
        K = np.block([[H[:, :-1, :-1], K.mT], [K, np.zeros((count, n, n))]])
        right = np.hstack([-H[:, :-1, -1] - g[:, :-1], right])
    regular = np.isfinite(np.linalg.slogdet(K)[1])
    inverse = np.linalg.inv(np.where(regular[:, None, None], K, np.eye(K.shape[1])))
    condition = (frobenius(K) + 1) * frobenius(inverse)
    if not m:  # unstable steps amplify the error in x(0); with inputs, K shows that already
        condition *= np.max([frobenius(Z) for Z in maps], axis=0) / np.sqrt(n)
    y = np.column_stack([np.einsum("wij,wj->wi", inverse[:, :size], right), np.ones(count)])
    noise, total = 1e-13 * condition, np.zeros(count)
    for Z, modes in zip(maps, words.T, strict=True):
        z = np.einsum("wij,wj->wi", Z, y)
        costs = _costs(stage, modes, z)
        total += costs.sum(axis=0) - noise * np.abs(costs).sum(axis=0)
        if not m and len(stage.soft):
            excess = _excess(stage, modes, z, RESTING + noise[:, None])
            total += (excess * np.where(excess > 0, stage.soft, 0)).sum(axis=1)
    doubtful = ~(regular & (condition < _CONDITION)) | np.isnan(total)
    total[doubtful] = -np.inf
    if len(rest := np.flatnonzero(doubtful & np.isfinite(closing).all(axis=(1, 2)))):
        total[rest[_never_closes(closing[rest])]] = np.inf
    return total


def _never_closes(closing: Array) -> BoolArray:
    """Mark the equations ``closing [y; 1] = 0`` (any, n, size + 1) that have no solution.

    An integrator that a schedule fills more than it drains is the usual case.
    """
    U, values, _ = np.linalg.svd(closing[..., :-1], full_matrices=False)
    singular, offsets = values + EPS * values[:, :1] <= 1e-13, closing[..., -1]
    left = np.abs(np.einsum("wij,wi->wj", U, offsets)) * singular
    return np.asarray(left.max(axis=1) > 1e-6 * (1 + np.abs(offsets).max(axis=1)))


def _costs(stage: Stage, modes: IntArray, z: Array) -> Array:
    """Return the tracking costs and the prices (2, any) of steps at z (any, d)."""
    residuals = np.einsum("wij,wj->wi", stage.root[modes], z)
    return np.array([np.square(residuals).sum(axis=1) / 2, (stage.price[modes] * z).sum(axis=1)])


def _excess(stage: Stage, modes: IntArray, z: Array, share: Array | float) -> Array:
    """Return by how much (any, r) steps pass the limits, less a `share` of the rows' terms."""
    limits = stage.limits[modes]
    terms = np.einsum("wij,wj->wi", np.abs(limits), np.abs(z).clip(1))
    return np.asarray((np.einsum("wij,wj->wi", limits, z) - share * terms).clip(0))


def best_orbit(stage: Stage, modes: IntArray) -> Orbit:
    """Find the best states and inputs of one schedule (p,), and check them."""
    p, (_, n, d) = len(modes), stage.step.shape
    next_state = np.roll(np.kron(np.eye(p), np.eye(n, d - 1)), d - 1, axis=1)
    moves = scipy.linalg.block_diag(*stage.step[modes, :, :-1]) - next_state
    offsets = stage.step[modes, :, -1].ravel()
    x, _, rank, values = np.linalg.lstsq(moves, -offsets, rcond=1e-13)
    if rank == len(x) and values[-1] > 1e-13:
        return _checked(stage, modes, moves, np.asarray(x, float), "PrimalInfeasible")
    status, x = _program(stage, modes, moves, offsets)
    if status not in ("Solved", "AlmostSolved"):
        return Orbit(status)
    # An interior point stops short of a reference that is on a limit.
    guesses = [x, 0 * x] if np.abs(x).max() < 1e-4 else [x]
    orbits = (_checked(stage, modes, moves, guess, "Inaccurate") for guess in guesses)
    return min(orbits, key=lambda orbit: orbit.cost)


def _checked(stage: Stage, modes: IntArray, moves: Array, x: Array, if_outside: str) -> Orbit:
    """Return the periodic run nearest to x, or the status `if_outside` if it breaks a limit."""
    offsets, n = stage.step[modes, :, -1].ravel(), stage.step.shape[1]
    x = x - np.linalg.lstsq(moves, moves @ x + offsets, rcond=1e-13)[0]
    z, soft = np.column_stack([x.reshape(len(modes), -1), np.ones(len(modes))]), stage.soft < np.inf
    z[:, n:-1] = np.where(stage.held[modes], stage.rest, z[:, n:-1])
    terms = np.abs(moves) @ np.abs(x).clip(1) + np.abs(offsets)
    if (np.abs(moves @ x + offsets) > 1e-12 * terms).any():
        return Orbit("Inaccurate")
    if _excess(stage, modes, z, RESTING)[:, ~soft].any():
        return Orbit(if_outside)
    outside = _excess(stage, modes, z, 0) * (_excess(stage, modes, z, UNCHARGED) > 0)
    charges = outside[:, soft] @ stage.soft[soft]
    return Orbit("Solved", z, float(_costs(stage, modes, z).sum() + charges.sum()))


def _program(stage: Stage, modes: IntArray, moves: Array, offsets: Array) -> tuple[str, Array]:
    """Minimise the cost over all the steps' x and u, under ``moves [x; u; ...] + offsets = 0``."""
    size, limits = moves.shape[1], stage.limits[modes]
    near = (limits[..., -1] > -FAR) & (limits[..., :-1].any(axis=2) | (limits[..., -1] > 0))
    rows = scipy.linalg.block_diag(*limits[..., :-1])[near.ravel()]
    prices = np.broadcast_to(stage.soft, near.shape)[near]
    # A prohibitive price goes into its slack's unit, where the solver's scaling can meet it.
    units = np.sqrt(prices[prices < np.inf].clip(1))
    slacks = np.eye(len(prices))[:, prices < np.inf] / units
    extra, root = len(units), scipy.linalg.block_diag(*stage.root[modes, :, :-1])
    linear = stage.root[modes, :, -1].ravel() @ root + stage.price[modes, :-1].ravel()
    A = scipy.linalg.block_diag(np.vstack([moves, rows]), -np.eye(extra))
    A[len(moves) : len(moves) + len(rows), size:] = -slacks
    status, x = minimize(
        np.append(linear, prices[prices < np.inf] / units),
        A,
        np.concatenate([-offsets, -limits[..., -1][near], np.zeros(extra)]),
        P=np.pad(root.T @ root, (0, extra)),
        equations=len(moves),
    )
    return status, x[:size]
