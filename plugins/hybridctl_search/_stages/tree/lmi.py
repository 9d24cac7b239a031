"""The LMI bound: the best table of one symmetric matrix a cell, by semidefinite programming.

It maximises z0'L z0 at the root subject to, on every edge,
``blockdiag(I, Q - L) + [B A]' L_next [B A] - Σ λ g ⪰ 0``. Each g is a quadratic that the rows
keep nonnegative, with λ ≥ 0 (the S-procedure). L may be indefinite: asking for ``L ⪰ 0`` as well
can cost most of the bound, as it lets the dual add noise to the state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import hybridctl as hc
from hybridctl.kit import Automaton
from hybridctl_plan import Pricer
from hybridctl_plan.model import Model, Plan
from hybridctl_plan.rows import AFTER, FEASIBLE, PLACE, SIZE, SOFT
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.sdp import basis, solve_sdp
from hybridctl_search._stages.tree.table import number_cells

_SPREAD = 2e-5  # the weight of the traces, which keep the table high away from the best path
_LIMITED_SPREAD = 1e-4  # and where a prefix's QP looks for the table's low places
_FLOOR = 1e-3  # the share of its diagonal that is added to a scaling matrix
_ROUND_OFF = 1e-15
# Where the rows make a state infeasible, L could grow without end. A price and a cap on the
# multipliers prevent that.
_PRICE, _CAP = 1e-6, 1e4


class Solution(NamedTuple):
    """The solver's answer, which is only nearly feasible."""

    guess: hc.Array  # (cells, d, d), scaled
    multipliers: hc.Array  # (N, q, constraints)
    weights: hc.Array  # (N, q): the dual's share of each mode


def lmi_seconds(model: Model, automaton: Automaton) -> float:
    """Estimate the time to solve the program; inf if it would need more than about 500 MB."""
    live, (width, d) = automaton.live[:-1], model.BA.shape[2:]
    edges = int(live.sum(axis=0) @ (automaton.successor >= 0).sum(axis=1))
    block = width * (width + 1) // 2
    # The factorisation fills in among the cells of one step, as far as paths link them.
    cells, degree = live.sum(axis=1) * d * (d + 1) / 2, edges / live.sum()
    fronts = np.minimum(cells, degree**2 * d * (d + 1) / 2)
    if edges * (block**2 + 100) + cells @ fronts > 3e6:
        return math.inf
    return float(
        0.02 + edges * (3e-4 + 3e-6 * block**2 * max(degree / 3, 1)) + 3e-9 * cells @ fronts**2
    )


def _scaling(plan: Plan) -> hc.Array:
    """Return for each step an invertible root that is close to the plan's cost-to-go."""
    P = plan.roots.mT @ plan.roots
    if plan.corrections.any():  # active rows add to it
        free = np.einsum("ki,kij,kj->k", plan.states, P, plan.states)[:-1]
        extra = np.square(plan.corrections).sum(axis=1)[::-1].cumsum()[::-1]
        P[:-1] *= 1 + (extra / np.maximum(free, 1e-6 * extra + 1e-300))[:, None, None]
    diagonal = np.diagonal(P, axis1=1, axis2=2)
    # A state that costs nothing at one step takes its unit from the others.
    typical = diagonal.max(axis=0)
    typical = np.where(typical > 0, typical, typical.max() or 1.0)
    floor = _FLOOR * np.where(diagonal > 1e-12 * typical, diagonal, typical)
    return np.asarray(np.linalg.cholesky(P + floor[:, None] * np.eye(P.shape[1])).mT, float)


def _row_terms(model: Model, wz: hc.Array) -> tuple[hc.Array, hc.Array]:
    """Return quadratics (N, q, count, w, w), and a price (N, q, count) that caps each multiplier.

    `wz` (N, q, m + d, w) is a step's [w; z] in the variables of the quadratics. A hard row gives
    (y - low)(high - y), with a 1 in place of a free side. Each side of a soft row is a term of its
    own.
    """
    t, m = np.arange(len(wz)) % len(model.A), model.U.shape[2]
    u, z, one = model.U[t] @ wz, wz[:, :, m:], wz[:, :1, -1:]
    now, later = (np.concatenate([u, state], axis=2) for state in (z, model.BA[t].mT @ wz))
    tables = model.tables[: len(wz)]
    rows = np.broadcast_to(tables, (len(tables), now.shape[1], *tables.shape[2:]))
    entries, soft = rows[..., : now.shape[2]], rows[0, ..., SOFT]
    values = np.where(rows[..., AFTER, None], entries @ later, entries @ now)
    limits = model.limits[:, rows[0, ..., PLACE].astype(np.int64)]
    known, hard = np.isfinite(limits), soft == np.inf
    # A row may be a constant that lies round-off past its limit, and scaling would blow that up.
    room = 2 * FEASIBLE * (rows[..., SIZE, None] + np.abs(np.where(known, limits, 0)))
    limits = limits + room * hard[..., None] * [-1, 1]
    gaps = values[..., None, :] - np.where(known, limits, 0)[..., None] * one[..., None, :]
    low, high = np.moveaxis(np.where(known[..., None], gaps * [[1], [-1]], one[..., None, :]), 3, 0)
    twice = ~hard.all(axis=0)
    left = np.concatenate([low, high[:, :, twice]], axis=2)
    right = np.where(hard[..., None], high, one), np.broadcast_to(one, high.shape)[:, :, twice]
    terms = left[..., None] * np.concatenate(right, axis=2)[..., None, :]
    prices = np.where(known[..., 0] | (hard & known[..., 1]), soft, 0)
    prices = np.concatenate([prices, np.where(known[..., 1] & ~hard, soft, 0)[:, :, twice]], axis=2)
    return terms + terms.swapaxes(-1, -2), prices


class Program:
    """The LMI of a problem, in coordinates in which its numbers are near 1.

    Each step's state is scaled by the cost-to-go of some good `modes` (N,), and each edge's input
    is measured from their feedback. Without them, any admissible modes serve. With a `prefix`,
    the table is the best for the schedules that start so; after it, it holds for all.
    """

    def __init__(
        self,
        pricer: Pricer,
        automaton: Automaton,
        modes: hc.IntArray | None,
        prefix: Sequence[int] = (),
    ) -> None:
        model, N, depth = pricer.model, pricer.form.horizon, len(prefix)
        q, m = model.U.shape[1:3]
        self._spread = _LIMITED_SPREAD if m and len(model.rows) else _SPREAD
        live = automaton.live.copy()
        live[: depth + 1] = False
        live[np.arange(depth + 1), automaton.walk(prefix)] = True
        cell, steps, nodes = number_cells(live)
        count = int(np.searchsorted(steps, N))  # the cells before the last step are the unknowns
        self.steps, self.nodes = steps[:count], nodes[:count]
        targets = automaton.successor[self.nodes]
        later = np.where(targets >= 0, cell[self.steps[:, None] + 1, targets], -1)
        later[:depth][np.arange(q) != np.reshape(prefix, (-1, 1))] = -1
        self._source, self._mode = np.nonzero(later >= 0)
        self._k = steps[self._source]
        self._target = np.minimum(later[self._source, self._mode], count)

        anyhow = pricer.form.automaton.shortest_path(np.zeros((N, q))) if modes is None else modes
        if pricer.cost(anyhow) == math.inf:
            pricer.plan.corrections[:] = 0
        self._scale = scale = _scaling(pricer.plan)
        self._z0 = scale[0] @ pricer.z0
        unscale, t = np.linalg.inv(scale), np.arange(N) % len(model.A)
        BA = scale[1:, None] @ model.BA[t].mT
        B, A = BA[..., :m], BA[..., m:] @ unscale[:-1, None]
        unit = np.linalg.inv(np.linalg.cholesky(np.eye(m) + B.mT @ B)).mT
        # An edge's matrices act on [input; state], scaled. w and z are those of the normal form.
        w = np.concatenate([unit, -unit @ unit.mT @ B.mT @ A], axis=3)
        z = np.broadcast_to(np.pad(unscale[:-1, None], ((0, 0), (0, 0), (0, 0), (m, 0))), BA.shape)
        wz, one = np.concatenate([w, z], axis=2), z[:, :1, -1:]
        self._flow = BA @ wz
        self._spans = np.abs(scale[1:, None]) @ np.abs(model.BA[t].mT) @ np.abs(wz)  # of its terms
        G, final = model.G[t] @ z, model.Gf @ unscale[N] @ self._flow[N - 1]
        stage = w.mT @ w + G.mT @ G
        if len(model.slopes):
            linear = one.mT @ model.slopes[t, :, None] @ z
            stage += linear + linear.mT
        stage[N - 1] += final.mT @ final
        charge = 2 * automaton.cost[self.nodes[self._source], self._mode]
        self._stage = (
            stage[self._k, self._mode] + charge[:, None, None] * (one.mT @ one)[self._k, 0]
        )

        self._terms, self._caps = np.zeros((N, q, 0, *stage.shape[2:])), np.zeros((N, q, 0))
        self._model, self._multipliers = model, self._caps
        if len(model.rows):
            terms, prices = _row_terms(model, wz)
            self._norms = np.maximum(np.linalg.norm(terms, axis=(3, 4)), 1e-300)
            self._terms = terms / self._norms[..., None, None]
            self._caps = np.minimum(prices * self._norms, _CAP)

    def _constraints(self, margin: float) -> tuple[Any, hc.Array]:
        """Return A and b: ``b - A [L; λ]`` is each edge's matrix, and then λ's two limits."""
        N, q, d, width = self._flow.shape
        small, large = basis(d), basis(width)
        p, block, edges, count = len(small), len(large), len(self._k), len(self.steps)
        flat, flow = large.reshape(block, -1), self._flow[:, :, None]
        images = (flow.mT @ small @ flow).reshape(N, q, p, -1) @ flat.T
        inner = np.flatnonzero(self._target < count)
        starts = np.searchsorted(inner, np.arange(edges + 1))
        blocks = images[self._k[inner], self._mode[inner]].mT, self._target[inner], starts
        ahead = scipy.sparse.bsr_array(blocks, shape=(edges * block, count * p))
        own = scipy.sparse.csr_array((np.ones(edges), (np.arange(edges), self._source)))
        corner = np.einsum("aij,bij->ab", large[:, -d:, -d:], small).round(12)
        A = scipy.sparse.kron(own, corner, "csr") - ahead.tocsr()
        room = margin * corner @ np.trace(small, axis1=1, axis2=2)
        b = (self._stage.reshape(edges, -1) @ flat.T - room).ravel()
        if size := len(used := np.flatnonzero(self._caps)):
            terms = self._terms.reshape(N * q, -1, width * width) @ flat.T
            pairs = self._k * q + self._mode
            shape = edges * block, self._caps.size
            priced = scipy.sparse.bsr_array((terms[pairs].mT, pairs, np.arange(edges + 1)), shape)
            identity, caps = scipy.sparse.eye_array(size), self._caps.ravel()[used]
            units = np.maximum(caps, 1)
            capped = scipy.sparse.diags_array(1 / units)
            rows: Any = [[A, priced.tocsc()[:, used]], [None, -identity], [None, capped]]
            A = scipy.sparse.block_array(rows)
            b = np.concatenate([b, np.zeros(size), caps / units])
        return A.tocsr(), b

    def solve(
        self, budget: Budget, margin: float = 0.0, meanwhile: Callable[[], bool] = bool
    ) -> Solution | None:
        """Solve, with each matrix `margin` below its Riccati images; None if the solver fails."""
        N, q, d, width = self._flow.shape
        small, edges, count = basis(d), len(self._k), len(self.steps)
        z = self._z0 / (math.hypot(*self._z0) or 1.0)
        gains = np.tile(np.trace(small, axis1=1, axis2=2) * self._spread / count, (count, 1))
        gains[0] += small @ z @ z
        cost = np.append(-gains, np.full(np.count_nonzero(self._caps), _PRICE))
        answer = solve_sdp(cost, *self._constraints(margin), width, edges, budget, meanwhile)
        if answer is None:
            return None
        (x, dual), traces = answer, np.trace(basis(width), axis1=1, axis2=2)
        weights, multipliers = np.zeros((N, q)), np.zeros(self._caps.shape)
        multipliers[self._caps != 0] = x[gains.size :]
        mass = dual[: edges * len(traces)].reshape(edges, -1) @ traces
        np.add.at(weights, (self._k, self._mode), mass.clip(0))
        return Solution(
            np.tensordot(x[: gains.size].reshape(gains.shape), small, 1),
            multipliers,
            weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300),
        )

    def table(self, budget: Budget, meanwhile: Callable[[], bool] = bool) -> hc.Array | None:
        """Return a valid table (cells, d, d) for the normal form, or None if the solver gives none.

        Mending one step can break the step before by more. Where that eats the bound, the
        program is solved again with a wider margin.
        """
        best, needed = None, 0.0
        for margin in (1e-7, 1e-5):
            started = budget.elapsed()
            if (
                needed > budget.seconds_left()
                or (solution := self.solve(budget, margin, meanwhile)) is None
            ):
                break
            needed = budget.elapsed() - started
            if self._value(L := self._repaired(solution, budget)) > self._value(best):
                best, self._multipliers = L, solution.multipliers.clip(0, self._caps)
            if self._value(best) >= 0.98 * self._value(solution.guess):
                break
        if best is None:
            return None
        scale = self._scale[self.steps]
        return scale.mT @ best @ scale

    def s_terms(self) -> hc.Array:
        """Return the hard rows' terms (N q, m + d, m + d) on [w; z], by the table's multipliers.

        None is negative where its rows hold. Less those, each prefix's cost with the table's is
        convex in its inputs.
        """
        N, q, _, width = self._flow.shape
        if not self._multipliers.size:
            return np.zeros((N * q, width, width))
        terms, prices = _row_terms(self._model, np.tile(np.eye(width), (N, q, 1, 1)))
        weights = self._multipliers * (prices == np.inf) * (self._norms > 1e-100) / self._norms
        return np.asarray(np.einsum("kic,kicab->kiab", weights, terms).reshape(-1, width, width))

    def _value(self, L: hc.Array | None) -> float:
        return -math.inf if L is None else float(self._z0 @ L[0] @ self._z0)

    def _repaired(self, solution: Solution, budget: Budget) -> hc.Array | None:
        """Return valid matrices near any solution, or None if there are none.

        Zero is feasible, so shrinking the solution moves it inside. The best shrinking is kept.
        """
        best = None
        priced = np.einsum("kic,kicab->kiab", solution.multipliers.clip(0, self._caps), self._terms)
        for keep in 1 - np.array([1e-7, 1e-5, 1e-3, 0.03, 0.5]):
            if keep * self._value(solution.guess) < self._value(best):
                break
            L = self._lowered(keep * solution.guess, keep * priced, budget)
            if self._value(L) > self._value(best):
                best = L
        return best

    def _lowered(self, guess: hc.Array, priced: hc.Array, budget: Budget) -> hc.Array | None:
        """Going backwards, take from each matrix whatever it has above a Riccati image."""
        N, q, d, width = self._flow.shape
        m, L = width - d, np.concatenate([guess, np.zeros((1, d, d))])
        ends = np.searchsorted(self._k, np.arange(N + 1))
        for k in reversed(range(N)):
            edges = slice(ends[k], ends[k + 1])
            modes, stage, later = self._mode[edges], self._stage[edges], L[self._target[edges]]
            flow, bounds = self._flow[k, modes], priced[k, modes]
            H = stage - bounds + flow.mT @ later @ flow
            sizes = (
                np.abs(stage)
                + np.abs(bounds)
                + np.abs(flow.mT) @ np.abs(later) @ self._spans[k, modes]
            )
            sizes = sizes + sizes.mT
            H -= _ROUND_OFF * (sizes + sizes.mT).sum(axis=2)[:, None] * np.eye(width)
            if (
                budget.expired()
                or not np.isfinite(H).all()
                or (np.linalg.eigvalsh(H[:, :m, :m]) < 1e-12).any()
            ):
                return None
            taken = H[:, m:, :m] @ np.linalg.solve(H[:, :m, :m], H[:, :m, m:])
            images = H[:, m:, m:] - (taken + taken.mT) / 2
            for mode in range(q):
                cells = self._source[edges][modes == mode]
                own, image = L[cells], images[modes == mode]
                excess, vectors = np.linalg.eigh(own - image)
                lowered = own - (vectors * excess.clip(0)[:, None]) @ vectors.mT
                round_off = _ROUND_OFF * (np.abs(own) + np.abs(image)).sum(
                    axis=(1, 2), keepdims=True
                )
                L[cells] = (lowered + lowered.mT) / 2 - round_off * np.eye(d)
        # Numbers this far from 1 mean that the scaling has failed, and with it the margins above.
        return L[:-1] if max(np.abs(L).max(), self._spans.max()) < 1e9 else None
