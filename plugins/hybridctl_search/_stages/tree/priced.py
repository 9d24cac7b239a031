"""A table that sees the limits ahead, as prices: the multipliers of the best schedule's QP.

Take any multiplier y of the right sign, and at most a soft row's price in size. Then
``y (value - limit)`` is no more than what the row charges. So with these terms in place of its
rows the problem is no dearer, from any step and state. It has only prices, and its cheap table
bounds its cost-to-go.
"""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl.kit import repriced_form, tolerances
from hybridctl_plan import Pricer
from hybridctl_plan.model import Model
from hybridctl_plan.rows import AFTER, SIZE
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.table import Table, cheap_table, gain


def _terms(model: Model, y: hc.Array) -> tuple[hc.Array, hc.Array, hc.Array, hc.Array]:
    """Return the prices (N, q, m) on u(k), (N, n) on e(k) and on e(k+1), and constants (N, q)."""
    rows, m, width = model.tables, model.U.shape[2], model.BA.shape[2] - 1
    limits = model.slot_limits
    limit = np.where(y > 0, limits[..., 1], np.where(y < 0, limits[..., 0], 0))
    room = tolerances.FEASIBLE * np.abs(y) * (rows[..., SIZE] + np.abs(limit))
    constants = (y * (rows[..., width] - limit) - room).sum(axis=2)
    now, after = (
        ((y[:, :1] * (rows[:, :1, :, AFTER] == flag)) @ rows[:, 0, :, m:width])[:, 0]
        for flag in (0, 1)
    )
    return (y[:, :, None] @ rows[..., :m])[:, :, 0], now, after, constants


def priced_table(pricer: Pricer, y: hc.Array, table: Table, budget: Budget) -> hc.Array | None:
    """Return a matrix (cells, d, d) for each cell of a table, from multipliers y (N, q, slots).

    They must give the states the same prices in every mode.
    """
    terms, model, form = pricer.problem.terms, pricer.model, pricer.form
    on_u, now, after, constants = _terms(model, y)
    if not (on_u.any() or now.any() or after.any()):
        return None
    own = np.pad(now, ((0, 1), (0, 0)))
    on_e = own + np.pad(after, ((1, 0), (0, 0)))
    constants -= (on_e * form.x_ref).sum(axis=1, keepdims=True)[1:]
    on_e[0] = 0
    terms = terms._replace(
        x_price=terms.x_price + on_e,
        u_price=terms.u_price[:, None] + on_u,
        mode_price=terms.mode_price + constants,
    )
    try:
        dual = repriced_form(pricer.problem, terms)
        if dual.slopes is not None or dual.potential is None:
            return None
        free = Model.free(dual)._replace(successor=model.successor, edge_cost=model.edge_cost)
        roots = cheap_table(free, table.cell >= 0, budget).roots[:-1]
    except hc.HybridctlError:  # an overflow
        return None
    # The steps from k on pay no price on x(k), but the rows of step k still hold.
    linear = dual.potential + np.pad(own, ((0, 0), (0, 1)))
    size = np.abs(dual.potential[:, -1]).max() * (1 + gain(free, roots))
    linear[:, -1] -= 1e-13 * size
    linear = (linear if form.potential is None else linear - form.potential)[
        np.nonzero(table.cell >= 0)[0]
    ]
    L: hc.Array = roots.mT @ roots
    L[:, -1] += linear
    L[:, :, -1] += linear
    return L
