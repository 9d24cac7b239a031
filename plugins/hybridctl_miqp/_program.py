"""The big-M program, in the problem's own terms so that it shares little with the search."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl.kit import Automaton, psd_root
from hybridctl_miqp._box import Box, references, stage_weights


class Program(NamedTuple):
    """A cvxpy problem whose value times `unit` is the cost, and its binaries (N, q)."""

    problem: Any
    choice: Any
    unit: float


def build(problem: hc.Problem, box: Box) -> Program:
    """Pose the problem over y = ([x; u] - reference) / units."""
    system, N, n = problem.system, problem.horizon, problem.system.n_states
    centre, units = references(problem), box.units
    unit = box.cost if 0 < box.cost < math.inf else 1.0
    low, high = (box.low - centre) / units, (box.high - centre) / units
    slack = 1e-9 * (1 + np.abs(low) + np.abs(high))  # for the round-off in the limits themselves
    low[1:], high[1:] = low[1:] - slack[1:], high[1:] + slack[1:]
    y, choice = cp.Variable(low.shape), cp.Variable((N, system.n_modes), boolean=True)
    constraints = [y >= low, y <= high, cp.sum(choice, axis=1) == 1]

    def tie(target: Any, limits: Any, maps: hc.Array, offsets: hc.Array) -> None:
        """Make target[k] = maps[k, i] y[k] + offsets[k, i] in the mode i of step k."""
        middle, radius = (high + low)[:-1, None, :, None] / 2, (high - low)[:-1, None, :, None] / 2
        image, spread = (maps @ middle)[..., 0] + offsets, (np.abs(maps) @ radius)[..., 0]
        bottom, top = limits or ((image - spread).min(axis=1), (image + spread).max(axis=1))
        shared = (maps == maps[:, :1]).all()
        for i in range(1 if shared else system.n_modes):
            blocks = [scipy.sparse.coo_array(maps[0, i]), *maps[1:, i]]
            mapped = scipy.sparse.block_diag(blocks, "csr") @ cp.vec(y[:-1], order="C")
            residual = target - cp.reshape(mapped, target.shape, order="C")
            if shared:  # only the offsets differ, and they are linear in the binaries
                terms = [cp.multiply(offsets[:, j], choice[:, [j]]) for j in range(system.n_modes)]
                constraints.append(residual == sum(terms))
            else:
                off, residual = 1 - choice[:, [i]], residual - offsets[:, i]
                constraints.append(residual <= cp.multiply(top - (image - spread)[:, i], off))
                constraints.append(residual >= cp.multiply(bottom - (image + spread)[:, i], off))

    AB = np.concatenate([system.A, system.B], axis=2)
    drift = np.einsum("qij,kj->kqi", AB, centre[:-1]) + system.c - centre[1:, None, :n]
    dynamics = np.broadcast_to(AB * units / units[:n, None], (N, *AB.shape))
    tie(y[1:, :n], (low[1:, :n], high[1:, :n]), dynamics, drift / units[:n])

    factors = psd_root(stage_weights(problem)) * units / math.sqrt(2 * unit)
    factors = factors[:, :, factors.any(axis=(0, 1, 3))]
    cost = cp.sum(cp.square(psd_root(problem.Qf) * units[:n] / math.sqrt(2 * unit) @ y[-1, :n]))
    if factors.size:
        residuals = cp.Variable((N, factors.shape[2]))
        tie(residuals, None, factors, np.zeros(factors.shape[:3]))
        cost += cp.sum(cp.square(residuals))
    if len(problem.automaton.successor) > 1 or (problem.automaton.successor < 0).any():
        cost += _flow(problem.automaton, choice, constraints) / unit
    return Program(cp.Problem(cp.Minimize(cost), constraints), choice, unit)


def _flow(automaton: Automaton, choice: Any, constraints: list[Any]) -> Any:
    """Send a unit of flow through the automaton along the modes; return its switching cost."""
    (N, q), V = choice.shape, len(automaton.successor)
    k, node = np.nonzero(automaton.live[:-1])
    targets = automaton.successor[node]
    cell, mode = np.nonzero((targets >= 0) & automaton.live[k[:, None] + 1, targets])
    k, node, target = k[cell], node[cell], targets[cell, mode]
    flow = cp.Variable(len(k), nonneg=True)

    def summed(rows: hc.IntArray, count: int) -> Any:
        return scipy.sparse.csr_array((np.ones(len(k)), (rows, np.arange(len(k)))), (count, len(k)))

    balance = summed(k * V + node, (N + 1) * V) - summed((k + 1) * V + target, (N + 1) * V)
    cells = np.flatnonzero(automaton.live[:-1])
    constraints.append(balance[cells] @ flow == (cells < V))
    constraints.append(summed(k * q + mode, N * q) @ flow == cp.vec(choice, order="C"))
    return automaton.cost[node, mode] @ flow
