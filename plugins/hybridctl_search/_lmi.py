"""The LMI bound: the best table of one symmetric matrix a cell, by semidefinite programming.

It maximises z0'L z0 at the root subject to, on every edge,
``blockdiag(I, Q - L) + [B A]' L_next [B A] ⪰ 0``. L may be indefinite: asking for ``L ⪰ 0`` as
well can cost most of the bound, as it lets the dual add noise to the state.
"""

from __future__ import annotations

import contextlib
import math
import threading
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_search._budget import SLICE, Budget
from hybridctl_search._table import number_cells

_SPREAD = 1e-4  # the weight of the traces, which keep the table high away from the best path
_FLOOR = 1e-3  # the share of its diagonal that is added to a scaling matrix
_ROUND_OFF = 2e-15


class Solution(NamedTuple):
    """The solver's scaled matrices (cells, d, d), and its dual's weight (N, q) on each mode."""

    guess: hc.Array
    weights: hc.Array


def lmi_seconds(pricer: Pricer) -> float:
    """Estimate the time to solve the program; inf if it would need more than about 500 MB."""
    live, (width, d) = pricer.form.automaton.live[:-1], pricer.model.BA.shape[2:]
    edges = int(live.sum(axis=0) @ (pricer.model.successor >= 0).sum(axis=1))
    block = width * (width + 1) // 2
    # The factorisation fills in among the cells of one step, up to those that paths link.
    fronts = np.minimum(live.sum(axis=1), 50.0) * d * (d + 1) / 2
    fill = live.sum(axis=1) * d * (d + 1) / 2 * fronts
    if edges * (block**2 + 100) + fill.sum() > 4e6:
        return math.inf
    return float(0.02 + edges * (3e-4 + 3.5e-6 * block**2) + 6e-9 * fill @ fronts)


def _scaling(roots: hc.Array) -> hc.Array:
    """Return for each step an invertible root that is close to the given one."""
    P = roots.mT @ roots
    diagonal = np.diagonal(P, axis1=1, axis2=2)
    # A state that costs nothing at one step takes its unit from the others.
    typical = diagonal.max(axis=0)
    typical = np.where(typical > 0, typical, typical.max() or 1.0)
    floor = _FLOOR * np.where(diagonal > 1e-12 * typical, diagonal, typical)
    return np.asarray(np.linalg.cholesky(P + floor[:, None] * np.eye(P.shape[1])).mT, float)


def _basis(d: int) -> hc.Array:
    """Return the orthonormal basis (d (d + 1) / 2, d, d) of Clarabel's triangular layout."""
    rows, columns = np.tril_indices(d)
    basis = np.zeros((len(rows), d, d))
    entry = np.where(rows == columns, 1, math.sqrt(0.5))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = entry
    return basis


class Program:
    """The LMI of a problem, in coordinates in which its numbers are near 1.

    Each step's state is scaled by the cost-to-go of some good `modes` (N,), and each edge's input
    is measured from their feedback. Without them, any admissible modes serve.
    """

    def __init__(self, pricer: Pricer, modes: hc.IntArray | None) -> None:
        model, N, m = pricer.model, pricer.form.horizon, pricer.model.U.shape[2]
        if modes is None:
            modes = pricer.form.automaton.shortest_path(np.zeros((N, model.A.shape[1])))
        pricer.cost(modes)
        cell, steps, nodes = number_cells(pricer.form.automaton.live)
        count = int(np.searchsorted(steps, N))  # the cells before the last step are the unknowns
        self.steps, self.nodes = steps[:count], nodes[:count]
        targets = model.successor[self.nodes]
        later = np.where(targets >= 0, cell[self.steps[:, None] + 1, targets], -1)
        self._source, self._mode = np.nonzero(later >= 0)
        self._k = steps[self._source]
        self._target = np.minimum(later[self._source, self._mode], count)

        self._scale = scale = _scaling(pricer.plan.roots)
        unscale, t = np.linalg.inv(scale), np.arange(N) % len(model.A)
        BA = scale[1:, None] @ model.BA[t].mT
        B, A = BA[..., :m], BA[..., m:] @ unscale[:-1, None]
        unit = np.linalg.inv(np.linalg.cholesky(np.eye(m) + B.mT @ B)).mT
        w = np.concatenate([unit, -unit @ unit.mT @ B.mT @ A], axis=3)
        self._flow = B @ w
        self._flow[..., m:] += A
        G = model.G[t] @ unscale[:-1, None]
        stage = w.mT @ w
        stage[..., m:, m:] += G.mT @ G
        final = model.Gf @ unscale[N] @ self._flow[N - 1]
        stage[N - 1] += final.mT @ final
        self._stage, one = stage[self._k, self._mode], unscale[self._k, -1]
        charge = 2 * model.edge_cost[self.nodes[self._source], self._mode]
        self._stage[:, m:, m:] += charge[:, None, None] * one[:, :, None] * one[:, None, :]
        self._z0 = scale[0] @ pricer.z0

    def solve(self, budget: Budget, margin: float = 0.0) -> Solution | None:
        """Return the solver's answer, which is only nearly feasible; None if it has none.

        `margin` keeps each matrix that far below its Riccati images, in scaled units.
        """
        N, q, d, width = self._flow.shape
        small, large = _basis(d), _basis(width)
        p, block, edges, count = len(small), len(large), len(self._k), len(self.steps)
        flat, flow = large.reshape(block, -1), self._flow[:, :, None]
        images = (flow.mT @ small @ flow).reshape(N, q, p, -1) @ flat.T
        inner = np.flatnonzero(self._target < count)
        starts = np.searchsorted(inner, np.arange(edges + 1))
        blocks = images[self._k[inner], self._mode[inner]].mT, self._target[inner], starts
        ahead = scipy.sparse.bsr_array(blocks, shape=(edges * block, count * p))
        own = scipy.sparse.csr_array((np.ones(edges), (np.arange(edges), self._source)))
        corner = np.einsum("aij,bij->ab", large[:, -d:, -d:], small).round(12)
        constraints = scipy.sparse.kron(own, corner, "csr") - ahead.tocsr()
        room = margin * corner @ np.trace(small, axis1=1, axis2=2)
        limits = (self._stage.reshape(edges, -1) @ flat.T - room).ravel()

        z = self._z0 / (np.linalg.norm(self._z0) or 1.0)
        objective = np.tile(np.trace(small, axis1=1, axis2=2) * _SPREAD / count, (count, 1))
        objective[0] += small @ z @ z
        answer = _clarabel(-objective.ravel(), constraints, limits, width, budget)
        if answer is None:
            return None
        mass = np.reshape(answer.z, (edges, block)) @ np.trace(large, axis1=1, axis2=2)
        weights = np.zeros((N, q))
        np.add.at(weights, (self._k, self._mode), mass.clip(0))
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return Solution(np.tensordot(np.reshape(answer.x, (count, p)), small, 1), weights)

    def table(self, budget: Budget) -> hc.Array | None:
        """Return a valid table (cells, d, d), unscaled, or None if the solver gives none.

        Mending one step can break the step before by more. Where that eats the bound, the
        program is solved again with a wider margin.
        """
        best, needed = None, 0.0
        for margin in (1e-7, 1e-5):
            started = budget.elapsed()
            if needed > budget.seconds_left() or (solution := self.solve(budget, margin)) is None:
                break
            needed = budget.elapsed() - started
            L = self.repair(solution.guess)
            if self._value(L) > self._value(best):
                best = L
            if self._value(best) >= 0.98 * self._value(solution.guess):
                break
        return None if best is None else self.unscaled(best)

    def unscaled(self, L: hc.Array) -> hc.Array:
        """Return matrices (cells, d, d) in the coordinates of the normal form."""
        scale = self._scale[self.steps]
        return scale.mT @ L @ scale

    def _value(self, L: hc.Array | None) -> float:
        return -math.inf if L is None else float(self._z0 @ L[0] @ self._z0)

    def repair(self, guess: hc.Array) -> hc.Array | None:
        """Return valid matrices near any guess (cells, d, d), or None if there are none.

        Zero is feasible, so shrinking the guess moves it inside. The best shrinking is kept.
        """
        best = None
        for shrink in (1e-7, 1e-5, 1e-3, 0.03, 0.5):
            if (1 - shrink) * self._value(guess) < self._value(best):
                break
            if self._value(L := self._lowered(guess * (1 - shrink))) > self._value(best):
                best = L
        return best

    def _lowered(self, guess: hc.Array) -> hc.Array | None:
        """Going backwards, take from each matrix whatever it has above a Riccati image."""
        N, q, d, width = self._flow.shape
        m, L = width - d, np.concatenate([guess, np.zeros((1, d, d))])
        ends = np.searchsorted(self._k, np.arange(N + 1))
        for k in reversed(range(N)):
            edges = slice(ends[k], ends[k + 1])
            flow, later = self._flow[k, self._mode[edges]], L[self._target[edges]]
            H = self._stage[edges] + flow.mT @ later @ flow
            terms = np.abs(self._stage[edges]) + np.abs(flow.mT) @ np.abs(later) @ np.abs(flow)
            H -= _ROUND_OFF * terms.sum(axis=2)[:, None] * np.eye(width)
            if not np.isfinite(H).all() or (np.linalg.eigvalsh(H[:, :m, :m]) < 1e-12).any():
                return None
            taken = H[:, m:, :m] @ np.linalg.solve(H[:, :m, :m], H[:, :m, m:])
            images = H[:, m:, m:] - (taken + taken.mT) / 2
            for mode in range(q):
                chosen = self._mode[edges] == mode
                cells = self._source[edges][chosen]
                excess, vectors = np.linalg.eigh(L[cells] - images[chosen])
                L[cells] -= (vectors * excess.clip(0)[:, None]) @ vectors.mT
        return L[:-1]


def _clarabel(cost: hc.Array, A: Any, b: hc.Array, width: int, budget: Budget) -> Any:
    """Run Clarabel in a thread, so that this one sees the clock and Ctrl-C."""
    if not (np.isfinite(A.data).all() and np.isfinite(b).all() and np.isfinite(cost).all()):
        return None
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    # The program is scaled already, and the repair makes up for a rough answer.
    settings.equilibrate_enable = settings.iterative_refinement_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
    settings.direct_solve_method, settings.max_threads, settings.max_iter = "faer", 1, 60
    cones = [clarabel.PSDTriangleConeT(width)] * (2 * len(b) // (width * (width + 1)))
    P, A = scipy.sparse.csc_matrix((len(cost), len(cost))), scipy.sparse.csc_matrix(A)
    answers, abandoned = [], threading.Event()
    soft_stop = 0.7 * budget.seconds_left() + budget.elapsed()  # leaves time to use the iterate

    def work() -> None:
        with contextlib.suppress(BaseException):  # a panic in Clarabel is a BaseException
            solver = clarabel.DefaultSolver(P, cost, A, b, cones, settings)
            solver.set_termination_callback(
                lambda _: abandoned.is_set() or budget.elapsed() > soft_stop
            )
            answers.append(solver.solve())

    thread = threading.Thread(target=work, name="hybridctl-lmi")
    try:
        thread.start()
        while thread.is_alive() and not budget.expired():
            thread.join(SLICE)
    finally:
        abandoned.set()
    # Whatever the status, a finite iterate is a guess like any other.
    if answers and np.isfinite(answers[0].x).all() and np.isfinite(answers[0].z).all():
        return answers[0]
    return None
