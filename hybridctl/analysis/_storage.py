"""A lower bound on the mean cost of every bounded run, from a storage function at each node."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hybridctl._arrays import Array
from hybridctl._form.history import SwitchingLogic, caps_of
from hybridctl.analysis._conic import (
    congruences,
    definite,
    minimize,
    pack,
    placed,
    round_off,
    unpack,
)
from hybridctl.analysis._graph import Edges
from hybridctl.analysis._orbits import FAR
from hybridctl.analysis._stage import Stage, beside

_MARGINS = (1e-8, 1e-6, 1e-4)  # asked of the LMIs, so that an inexact answer still passes
_PAIRED = 12  # the most limits whose products are all used


def storage_bound(stage: Stage, graph: Edges, logic: SwitchingLogic) -> float:
    """Return a proven bound β, or -inf. The states, inputs and costs must be of size 1.

    On each edge, ``cost + V[target](next x) - V[source](x) - β`` is at least a sum of terms that
    no admissible step makes negative. The V are quadratic, so along a bounded run they cancel.
    """
    (_, n, d), count, nodes = stage.step.shape, len(graph.mode), graph.n_nodes
    one, i = np.eye(d)[-1], graph.mode
    corner = np.outer(one, one)
    after = np.concatenate([stage.step, np.broadcast_to(one, (len(stage.step), 1, d))], axis=1)[i]
    before = np.broadcast_to(np.vstack([np.eye(n, d), one]), after.shape)
    prices = stage.price[i] + graph.cost[:, None] * one
    cost = (stage.root.mT @ stage.root)[i] / 2 + _products(prices, one)
    forms, form_terms, most = _nonnegative_forms(stage)
    forms, most, overspent = forms[i], np.tile(most, count), _overspent(graph, logic)
    cost_terms = (np.abs(stage.root).mT @ _terms(stage.root, stage.terms.root))[i]
    cost_terms += _products(_terms(prices, stage.terms.price[i]), one)
    after_terms = _terms(after, np.pad(stage.terms.step[i], ((0, 0), (0, 1))))

    # The variables are the V, the forms' multipliers by edge, the caps' multipliers, and β.
    fall = congruences(before, graph.source, nodes) - congruences(after, graph.target, nodes)
    constants = np.kron(np.column_stack([-overspent, np.ones(count)]), pack(corner)[:, None])
    lmis = scipy.sparse.hstack(
        [fall, placed(pack(forms).mT, np.arange(count), count), scipy.sparse.csr_array(constants)]
    )
    first, size = fall.shape[1], lmis.shape[1]
    signed = scipy.sparse.eye_array(size, format="csr")[first:-1]
    capped = np.flatnonzero(most < FAR)
    A = scipy.sparse.vstack([-signed, signed[capped], lmis])
    for margin in _MARGINS:
        slack = pack(cost - margin * (np.eye(d) - corner)).ravel()
        b = np.concatenate([np.zeros(signed.shape[0]), most[capped], slack])
        _, x = minimize(np.append(np.zeros(size - 1), -1), A, b, lmis=(count, d))
        V = unpack(x[:first].reshape(nodes, -1))
        y = x[first : first + len(most)].clip(0, most).reshape(count, -1, 1, 1)
        tolls = (overspent * x[first + len(most) : -1].clip(0))[..., None, None] * corner
        Z = cost + after.mT @ V[graph.target] @ after - before.mT @ V[graph.source] @ before
        Z += tolls.sum(axis=1) - (y * forms).sum(axis=1)
        terms = cost_terms + np.abs(after.mT) @ np.abs(V[graph.target]) @ after_terms
        terms += before.mT @ np.abs(V[graph.source]) @ before
        terms += np.abs(tolls).sum(axis=1) + (y * form_terms[i]).sum(axis=1)
        if (bound := _least(Z, terms, forms.shape[1] + overspent.shape[1])) > -np.inf:
            return bound
    return -np.inf


def _least(Z: Array, terms: Array, sums: int) -> float:
    """Return a proven β with ``z'Z[e]z ≥ β`` for every edge and every z that ends in 1, or -inf."""
    unit, noise = np.eye(Z.shape[1]), round_off(terms, sums) + 1e-100
    shifted = Z - 4 * noise[:, None, None] * unit
    inner, edge = shifted[:, :-1, :-1], shifted[:, :-1, -1:]
    if inner.size and not definite(inner, 0):
        return -np.inf
    least = shifted[:, -1, -1] - (edge.mT @ np.linalg.solve(inner, edge))[:, 0, 0]
    # Each edge passes at its own least value, and so at the smallest of them.
    corners = (least - 1e-12 * np.abs(least))[:, None, None] * np.outer(unit[-1], unit[-1])
    passed = definite(Z - corners, round_off(terms + np.abs(corners), sums))
    return float(corners[:, -1, -1].min()) if passed else -np.inf


def _terms(rows: Array, constants: Array) -> Array:
    """Return the sizes of some rows' entries (..., d), with the terms (...) of the last ones."""
    return beside(np.abs(rows[..., :-1]), np.abs(rows[..., -1]) + constants)


def _products(a: Array, b: Array) -> Array:
    """Return the symmetric matrices (..., d, d) of the forms ``(a z) (b z)``."""
    outer = a[..., :, None] * b[..., None, :]
    return (outer + outer.mT) / 2


def _nonnegative_forms(stage: Stage) -> tuple[Array, Array, Array]:
    """Return forms (q, any, d, d) that may be taken off a step's cost, their terms and their caps.

    They are the hard limits' slacks, on the next state too, and their products, which are not
    negative. A soft limit's slack may be taken up to its price, as its charge makes up for that.
    """
    q, n, d = stage.step.shape
    one, ahead = np.eye(d)[-1], (stage.soft == np.inf) & stage.on_state

    def extended(rows: Array, step: Array) -> Array:
        following = rows[:, ahead, :n] @ step + rows[:, ahead, -1:] * one
        return np.concatenate([rows, following, np.broadcast_to(one, (q, 1, d))], axis=1)

    slacks = extended(-stage.limits, stage.step)
    terms = extended(_terms(stage.limits, stage.terms.limits), _terms(stage.step, stage.terms.step))
    far = slacks[..., -1] > FAR
    slacks[far] = terms[far] = one
    most, last = np.append(stage.soft, np.full(ahead.sum() + 1, np.inf)), slacks.shape[1] - 1
    hard = np.flatnonzero(most[:-1] == np.inf)
    a, b = hard[np.array(np.triu_indices(len(hard), 1))]
    if len(hard) > _PAIRED:  # then only the two sides of a row
        normals = slacks[0, :, :-1]
        kept = (normals[a] == -normals[b]).all(axis=1) & normals[a].any(axis=1)
        a, b = a[kept], b[kept]
    a, b = np.append(np.arange(last + 1), a), np.append(np.full(last + 1, last), b)
    sizes = _products(terms[:, a], np.abs(slacks[:, b])) + _products(
        np.abs(slacks[:, a]), terms[:, b]
    )
    return _products(slacks[:, a], slacks[:, b]), sizes, most[a]


def _overspent(graph: Edges, logic: SwitchingLogic) -> Array:
    """Return what each edge spends of each cap (E, any), less the mean that the cap allows.

    A switch counts only where the edge's node tells the mode before.
    """
    columns = []
    for ruleset in logic.active:
        caps, own = caps_of(ruleset.rules), ruleset.own(graph.mode)
        stays = np.isin(graph.source * len(caps) + own, graph.target * len(caps) + own)
        for j in np.flatnonzero(caps < logic.span):
            columns.append((own == j if j < len(caps) - 1 else ~stays) - caps[j] / logic.span)
    return np.reshape(columns, (-1, len(graph.mode))).T
