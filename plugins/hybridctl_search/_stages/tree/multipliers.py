"""Multipliers for the rows of every mode, from those of one schedule's QP.

The schedule says nothing of the modes that it does not take. A row on the inputs alone may have a
multiplier for each mode, so it gets the one that it would have if that step took that mode. These
are only guesses: any in their ranges give a valid table.
"""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.model import Model
from hybridctl_plan.rows import AFTER, PLACE, SOFT

_FEWEST_MOVES, _MOST_MOVES = 3, 60
_WORK = 200_000  # multipliers that further moves may look at, in all
_SETTLED = 1e-9  # the share of a step's first gain at which its moves end


def by_mode(pricer: Pricer) -> hc.Array:
    """Return multipliers (N, q, slots), around the schedule that was priced last.

    Those of a row with states are the same in all modes, and zero if it holds in one alone.
    """
    model, plan, y = pricer.model, pricer.plan, pricer.dual.y
    rows, m = model.tables, model.U.shape[2]
    direct = np.all(rows[..., m : model.BA.shape[2] - 1] == 0, axis=3)
    shared = y * ((rows[..., PLACE] == rows[:, :1, :, PLACE]) & ~direct).all(axis=1)
    # With the costates as prices, a step costs ½ |w|² + slope·w, and its rows are a w + b.
    a = rows[..., :m] @ model.U[..., :m]
    b = (rows[..., :m] @ model.U[..., m:] + rows[..., m:SOFT]) @ plan.states[:-1, None, :, None]
    slope = model.BA[:, :, :m] @ _costates(pricer)[1:, None, :, None]
    slope += a.mT @ shared[:, None, :, None]
    a = a * direct[..., None]
    own = _ascend(model, a, (b - a @ slope)[..., 0])
    return np.asarray(own + shared[:, None])


def _costates(pricer: Pricer) -> hc.Array:
    """Return the gradients (N + 1, d) of the schedule's Lagrangian in each state, from there on."""
    model, plan, m = pricer.model, pricer.plan, pricer.model.U.shape[2]
    t, modes = np.arange(len(plan.modes)) % len(model.A), plan.modes
    rows, G = model.rows_along(modes), model.G[t, modes % model.G.shape[1]]
    now, after = (
        np.einsum("ks,ksc->kc", pricer.dual.y * (rows[..., AFTER] == flag), rows[..., :SOFT])
        for flag in (0, 1)
    )
    G = np.concatenate([G, model.Gf[None]])
    costates: hc.Array = (G.mT @ G @ plan.states[..., None])[..., 0]
    costates[:-1] += now[:, m:] + np.einsum("kj,kjd->kd", now[:, :m], model.U[t, modes, :, m:])
    costates[:-1] += model.slopes[t, modes] if len(model.slopes) else 0
    costates[1:] += after[:, m:]
    for k, A in reversed(list(enumerate(model.A[t, modes]))):
        costates[k] += costates[k + 1] @ A
    return costates


@np.errstate(divide="ignore", invalid="ignore")
def _ascend(model: Model, a: hc.Array, values: hc.Array) -> hc.Array:
    """Solve many small duals at once, each time moving the multiplier of each that gains most.

    The rows of a step and mode have the values ``values - a a'y``; a is (T, q, slots, m).
    """
    limits = model.slot_limits
    curvature = np.square(a).sum(axis=3)
    reach = np.where(curvature > 0, model.tables[..., SOFT], 0)
    y, first = np.zeros(values.shape), None
    for _ in range(min(_FEWEST_MOVES + _WORK // y.size, _MOST_MOVES)):
        low, high = (y + (values - limits[..., side]) / curvature for side in (0, 1))
        target = np.fmin(np.fmax(high, 0), reach) + np.fmax(np.fmin(low, 0), -reach)
        gains = np.square(target - y) * curvature
        best = gains.argmax(axis=2)[..., None]
        gain = np.take_along_axis(gains, best, 2)
        first = gain if first is None else first
        if not (gain > _SETTLED * first).any():
            break
        moves = np.where(np.arange(a.shape[-2]) == best, target - y, 0)
        y = np.where(moves != 0, target, y)
        values = values - (a @ (a.mT @ moves[..., None]))[..., 0]
    return np.where(np.isfinite(y), y, 0)
