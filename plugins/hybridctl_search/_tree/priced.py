"""A table that sees the limits ahead, as prices: the multipliers of the best schedule's QP.

Take any multiplier y of the right sign, and at most a soft row's price in size. Then
``y (value - limit)`` is no more than what the row charges. So with these terms in place of its
rows the problem is no dearer, from any step and state. It has only prices, and its cheap table
bounds its cost-to-go.
"""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl.kit import tolerances
from hybridctl_plan import Pricer
from hybridctl_plan.model import AFTER, PLACE, SIZE, Model
from hybridctl_search._budget import Budget
from hybridctl_search._tree.table import Table, cheap_table, gain

_UNLIMITED = dict.fromkeys(
    ("bounds", "constraints", "terminal", "guards", "switching", "switch_cost", "level_price")
)


def _terms(model: Model, y: hc.Array) -> tuple[hc.Array, hc.Array, hc.Array]:
    """Return the prices (N, m + n) on [u(k); e(k)] and on e(k+1), and the constants (N, 1 or q).

    Rows that hold in one mode alone are left out.
    """
    rows, width = model.rows[0], model.BA.shape[2] - 1
    y = y * (model.rows[..., PLACE] == rows[:, PLACE]).all(axis=0)
    limits = model.limits[:, rows[:, PLACE].astype(np.int64)]
    limit = np.where(y > 0, limits[..., 1], np.where(y < 0, limits[..., 0], 0))
    room = tolerances.FEASIBLE * np.abs(y) * (rows[:, SIZE] + np.abs(limit))
    constants = y @ model.rows[..., width].T - (y * limit + room).sum(axis=1, keepdims=True)
    now, after = ((y * (rows[:, AFTER] == flag)) @ rows[:, :width] for flag in (0, 1))
    return now, after[:, model.U.shape[2] :], constants


def priced_table(pricer: Pricer, y: hc.Array, table: Table, budget: Budget) -> hc.Array | None:
    """Return a matrix (cells, d, d) for each cell of a table, from multipliers y (N, slots)."""
    problem, model, form = pricer.problem, pricer.model, pricer.form
    (now, after, constants), m = _terms(model, y), model.U.shape[2]
    if not (now.any() or after.any()):
        return None
    own, x_ref = np.pad(now[:, m:], ((0, 1), (0, 0))), form.x_ref
    on_e = own + np.pad(after, ((1, 0), (0, 0)))
    constants = constants - (on_e * x_ref).sum(axis=1, keepdims=True)[1:]
    try:
        priced = problem.replace(
            **_UNLIMITED,
            x_price=problem.terms.x_price + on_e,
            final_price=None,
            u_price=problem.terms.u_price + now[:, :m],
            mode_price=problem.terms.mode_price + constants,
        )
        if (dual := priced.normal_form).slopes is not None or dual.potential is None:
            return None
        free = Model.of(priced, pricer.x0)._replace(
            successor=model.successor, edge_cost=model.edge_cost
        )
        roots = cheap_table(free, table.cell >= 0, budget).roots[:-1]
    except hc.HybridctlError:  # a price on a held input, or an overflow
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
