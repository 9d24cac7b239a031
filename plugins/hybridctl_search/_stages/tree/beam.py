"""Beam search: good schedules from a bound table, in a time that is known beforehand."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.jit import Cube, Indices, Mask, Matrix, Stack, kernel
from hybridctl_plan.model import Model, Plan
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.descent import BOUND, COST, NODES, expand
from hybridctl_search._stages.tree.prefix import start
from hybridctl_search._stages.tree.table import Table


@kernel
def widen(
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
    """Fill in the children of each prefix of k steps."""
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
        widen(
            model,
            pricer.live,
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
    return traced(kept, q, count)


def traced(kept: list[hc.IntArray], q: int, count: int) -> list[hc.IntArray]:
    """Follow the best leaves back; an entry of `kept` is parent × q + mode."""
    members = np.arange(min(count, len(kept[-1])))
    schedules = np.empty((len(members), len(kept)), np.int64)
    for k in reversed(range(len(kept))):
        members, schedules[:, k] = np.divmod(kept[k][members], q)
    return list(schedules)
