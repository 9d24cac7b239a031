"""Beam search: good schedules from a bound table, in a time that is known beforehand."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.jit import Cube, Indices, Mask, Matrix, Stack, kernel
from hybridctl_plan.kernels import Model, Plan
from hybridctl_search._budget import Budget
from hybridctl_search._tree.descent import BOUND, COST, NODES, expand
from hybridctl_search._tree.prefix import start
from hybridctl_search._tree.table import Table


@kernel
def _widen(
    model: Model,
    live: Mask,
    table: Table,
    plan: Plan,
    k: int,
    Z: Cube,
    labels: Matrix,
    children: Stack,
    below: Cube,
    charged: Matrix,
    counters: Indices,
) -> None:
    for j in range(len(Z)):
        W, R = plan.W, plan.R
        expand(
            model,
            live,
            table,
            k,
            Z[j],
            labels[j],
            children[j],
            below[j],
            math.inf,
            charged,
            W,
            R,
            counters,
        )


def beam(
    pricer: Pricer, table: Table, width: int, budget: Budget, count: int, negligible: float = 0.0
) -> list[hc.IntArray]:
    """Keep the `width` lowest prefixes at each step, and return the `count` best schedules.

    Once the cost still to come is below the `negligible` share of the whole, it keeps only one.
    """
    model, automaton = pricer.model, pricer.form.automaton
    q, N = model.A.shape[1], len(pricer.plan.modes)
    Z, labels = start(model, pricer.z0)[None], np.array([[0.0, 0.0, 0.0, automaton.start]])
    width = max(min(width, 2_000_000 // max(q * (Z.size + 4), N // 4)), 1)
    charged, kept = Z[0].copy(), []
    for k in range(N):
        if budget.spent():
            return []
        children, below = np.empty((len(Z), q, *Z.shape[1:])), np.empty((len(Z), q, 4))
        counters = np.zeros(3, np.int64)
        _widen(
            model,
            automaton.live,
            table,
            pricer.plan,
            k,
            Z,
            labels,
            children,
            below,
            charged,
            counters,
        )
        budget.nodes += int(counters[NODES])
        labels = below.reshape(-1, 4)
        order = np.argsort(labels[:, BOUND], kind="stable")[:width]
        order = order[labels[order, BOUND] < math.inf]
        if (
            len(order)
            and abs(1 - labels[order[0], COST] / (labels[order[0], BOUND] or math.nan)) < negligible
        ):
            order = order[:1]
        kept.append(order)
        Z, labels = children.reshape(-1, *Z.shape[1:])[order], labels[order]
        labels[:, BOUND] = 0  # ranks go by a prefix's own join, not by a bound that it inherits
    return _traced(kept, q, count)


def _traced(kept: list[hc.IntArray], q: int, count: int) -> list[hc.IntArray]:
    """Follow the best leaves back; an entry of `kept` is parent × q + mode."""
    members = np.arange(min(count, len(kept[-1])))
    schedules = np.empty((len(members), len(kept)), np.int64)
    for k in reversed(range(len(kept))):
        members, schedules[:, k] = np.divmod(kept[k][members], q)
    return list(schedules)


def saturated_beam(
    pricer: Pricer, table: Table, width: int, budget: Budget, count: int
) -> list[hc.IntArray]:
    """Like `beam`, but over actual runs: each input is the table's feedback, clipped to its bounds.

    `beam` lets a prefix use any inputs, which misleads it where they saturate.
    """
    model, automaton = pricer.model, pricer.form.automaton
    (q, m), n, d = model.U.shape[1:3], model.x_ref.shape[1], len(model.Gf)
    z, cost, nodes, kept = pricer.z0[None, :, None], np.zeros(1), np.array([automaton.start]), []
    width = max(min(width, 500_000 // (q * (m + d) ** 2)), 1)
    for k in range(pricer.form.horizon):
        if budget.spent():
            return []
        targets = automaton.successor[nodes]
        parent, mode = np.nonzero((targets >= 0) & automaton.live[k + 1, targets])
        budget.nodes += len(parent)
        cost = cost[parent] + automaton.cost[nodes[parent], mode]
        z, nodes, t = z[parent], targets[parent, mode], k % len(model.A)
        cells, Uw, Uz = table.cell[k + 1, nodes], model.U[t, :, :, :m], model.U[t, mode, :, m:]
        B, drift = model.BA[t, mode, :m].mT, model.A[t, mode] @ z
        cheap = table.roots[cells].mT @ table.roots[cells]
        values = np.concatenate([cheap[:, None], table.signed[cells]], axis=1)
        P = values[
            np.arange(len(z)), (drift.mT[:, None] @ values @ drift[:, None]).argmax(axis=1).ravel()
        ]
        P = np.where(np.linalg.eigvalsh(B.mT @ P @ B)[:, :1, None] > -0.9, P, cheap)
        w = -np.linalg.solve(np.eye(m) + B.mT @ P @ B, B.mT @ P @ drift)
        u = Uw[mode] @ w + Uz @ z
        w += np.linalg.pinv(Uw)[mode] @ (pricer.clip(u[..., 0])[..., None] - u)
        G = model.G[t, mode % model.G.shape[1]]
        cost += (np.square(G @ z).sum(axis=(1, 2)) + np.square(w).sum(axis=(1, 2))) / 2
        z = drift + B @ w
        x = z[:, :n, 0] + model.x_ref[k + 1]
        outside = ((x < model.box[0, :n]) | (x > model.box[1, :n])).any(axis=1)
        rest = (z.mT[:, None] @ values @ z[:, None]).max(axis=1).ravel() / 2
        order = np.lexsort((cost + rest, outside))[:width]  # a QP may yet mend those outside
        kept.append((parent * q + mode)[order])
        z, cost, nodes = z[order], cost[order], nodes[order]
    return _traced(kept, q, count)
