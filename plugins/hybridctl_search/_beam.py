"""Beam search: good schedules from a bound table, in a time that is known beforehand."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.jit import Cube, Indices, Mask, Matrix, Stack, kernel
from hybridctl_plan.kernels import Model, Plan
from hybridctl_search._budget import Budget
from hybridctl_search._prefix import start
from hybridctl_search._table import Table
from hybridctl_search._tree import BOUND, NODES, expand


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


def beam(pricer: Pricer, table: Table, width: int, budget: Budget, count: int) -> list[hc.IntArray]:
    """Keep the `width` lowest prefixes at each step, and return the `count` best schedules."""
    model, automaton = pricer.model, pricer.form.automaton
    q, N = model.A.shape[1], len(pricer.plan.modes)
    Z, labels = start(model, pricer.z0)[None], np.array([[0.0, 0.0, 0.0, automaton.start]])
    width = max(min(width, 4_000_000 // max(q * Z.size, N)), 1)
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
        kept.append(order := order[labels[order, BOUND] < math.inf])
        Z, labels = children.reshape(-1, *Z.shape[1:])[order], labels[order]
        labels[:, BOUND] = 0  # ranks go by a prefix's own join, not by a bound that it inherits
    members = np.arange(min(count, len(Z)))
    schedules = np.empty((len(members), N), np.int64)
    for k in reversed(range(N)):
        members, schedules[:, k] = np.divmod(kept[k][members], q)
    return list(schedules)
