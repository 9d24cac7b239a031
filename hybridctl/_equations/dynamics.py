"""The system of a linear model: its rates sampled exactly, beside its next values."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array
from hybridctl._equations import terms as t
from hybridctl._equations.hulls import is_plain
from hybridctl._equations.linear_model import LinearModel
from hybridctl._equations.tables import Data, Settings, Table, check_entries, combined
from hybridctl._equations.terms import Sum, Symbol, Term, show
from hybridctl._errors import ProblemError
from hybridctl._model.sampling import hold


class Dynamics(NamedTuple):
    """``x(k+1) = A x + B u + c + levels @ effects + E forecast``, by step and mode.

    `c` (1 or q, n), `effects` (devices, n) and `E` (1 or q, n, p) are the same at every step.
    """

    A: Table
    B: Table
    c: Array
    effects: Array
    E: Array
    forecast: Table
    forecast_names: list[str]


def coefficients(sums: list[Sum], columns: list[Symbol]) -> dict[tuple[int, ...], Sum]:
    """Return the coefficients of some variables in some sums, by [sum, variable]."""
    index = {symbol: j for j, symbol in enumerate(columns)}
    return {
        (i, index[symbol]): coefficient
        for i, terms in enumerate(sums)
        for symbol, coefficient in t.by_variable(terms).items()
        if symbol in index
    }


def dynamics_of(model: LinearModel, data: Data, settings: Settings, dt: float | None) -> Dynamics:
    """Return a linear model's dynamics. All but the flowing states is held over a step."""
    states, inputs = list(model.states), list(model.inputs)
    n, equations = len(states), [state.equation or {} for state in model.states.values()]
    flows = [j for j, state in enumerate(model.states.values()) if state.flows]
    on_x = coefficients(equations, states)
    inside = [(i, j) for i, j in on_x if i in flows and j in flows]
    block: dict[tuple[int, ...], Sum] = {
        (flows.index(i), flows.index(j)): on_x.pop((i, j)) for i, j in inside
    }
    rates = data.matrix(block, (len(flows),) * 2, False, settings)
    both = combined(data, lambda F: _sampled(F, flows, n, dt), rates)
    free, integral = (both._replace(values=both.values[:, :, j]) for j in (0, 1))
    held = data.matrix(on_x, (n, n), False, settings)
    driven = data.matrix(coefficients(equations, inputs), (n, len(inputs)), False, settings)
    A = combined(data, lambda P, G, M: P + _product(G, M), free, integral, held)
    B = combined(data, _product, integral, driven)
    offsets = [t.by_variable(terms).get(None, {}) for terms in equations]
    rest = _moving_offsets if integral.moves else _offsets
    return Dynamics(A, B, *rest(model, data, settings, offsets, integral))


def _product(left: Array, right: Array) -> Array:
    steps, modes = np.broadcast_shapes(left.shape[:2], right.shape[:2])
    check_entries(steps * modes * left.shape[2] * right.shape[3])
    return left @ right


def _sampled(rates: Array, flows: list[int], n: int, dt: float | None) -> Array:
    """Return exp(rates dt) and its integral, within matrices of all states: (..., 2, n, n)."""
    check_entries(rates.shape[0] * rates.shape[1] * 2 * n * n)
    both = np.zeros((*rates.shape[:2], 2, n, n))
    both[:, :, 1] = np.eye(n)
    if flows and dt is not None:
        flat = rates.reshape(-1, *rates.shape[2:])
        distinct, which = np.unique(flat, axis=0, return_inverse=True)
        try:
            sampled = np.stack(hold(distinct, dt), axis=1)
        except ProblemError:
            raise ProblemError(
                f"Sampling the rates at dt = {dt:g} overflows. Shorten dt."
            ) from None
        both[..., np.c_[flows], flows] = sampled[which.reshape(rates.shape[:2])]
    return both


def _grouped(offsets: list[Sum], key: Any) -> dict[Any, dict[tuple[int, ...], Sum]]:
    """Return the terms of each state's offset by the first of ``key(term)``, each as its second."""
    groups: dict[Any, dict[tuple[int, ...], Sum]] = {}
    for i, terms in enumerate(offsets):
        for term, factor in terms.items():
            group, rest = key(term)
            groups.setdefault(group, {}).setdefault((i, 0), {})[rest] = factor
    return groups


def _side_by_side(columns: list[Array], n: int) -> Array:
    """Return columns (1 or q, n) as matrices (1 or q, n, columns)."""
    return np.stack(np.broadcast_arrays(*columns), axis=2) if columns else np.zeros((1, n, 0))


def _offsets(
    model: LinearModel, data: Data, settings: Settings, offsets: list[Sum], integral: Table
) -> tuple[Array, Array, Array, Table, list[str]]:
    """Give each product of profiles a forecast, and each device its effect where it has one."""
    n, G = len(offsets), integral.values[0]

    def key(term: Term) -> tuple[Term, Term]:
        if term.devices and not term.profiles and is_plain(term) and len(G) == 1:
            return term, t.UNIT
        return Term(term.profiles), Term(devices=term.devices)

    columns = {
        group: (G @ data.matrix(entries, (n, 1), False, settings).values[0])[..., 0]
        for group, entries in _grouped(offsets, key).items()
    }
    none = np.zeros((1, n))
    effects = [columns.pop(next(iter(t.of_device(x))), none)[0] for x in model.devices]
    c = columns.pop(t.UNIT, none)
    forecast = data.matrix({(j,): {x: 1.0} for j, x in enumerate(columns)}, (len(columns),), False)
    names = [show({term: 1.0}) for term in columns]
    return (
        c,
        np.reshape(effects, (-1, n)),
        _side_by_side(list(columns.values()), n),
        forecast,
        names,
    )


def _moving_offsets(
    model: LinearModel, data: Data, settings: Settings, offsets: list[Sum], integral: Table
) -> tuple[Array, Array, Array, Table, list[str]]:
    """Give a forecast to what each product of devices, or else each mode, adds to each state."""
    n, q = len(offsets), integral.values.shape[1]
    flows = [state.flows for state in model.states.values()]
    whole = q > 1  # the integral is by mode, so the devices' parts do not add up

    def key(term: Term) -> tuple[Term, Term]:
        return (t.UNIT, term) if whole else (Term(devices=term.devices), Term(term.profiles))

    columns, forecasts, names = [], [], []
    for group, entries in _grouped(offsets, key).items():
        added = combined(data, _product, integral, data.matrix(entries, (n, 1), False, settings))
        spreads = any(flows[i] for i, _ in entries)
        shares = np.eye(q) if whole else data.table({group: 1.0}, False, settings).values
        for i, symbol in enumerate(model.states):
            if (i, 0) in entries or (spreads and flows[i]):
                for mode, share in enumerate(shares):
                    columns.append(np.outer(share, np.eye(n)[i]))
                    forecasts.append(added._replace(values=added.values[:, mode : mode + 1, i]))
                    cause = f"mode {mode}" if whole else show({group: 1.0})
                    names.append(f"{cause} on {symbol.name}")

    def stacked(*values: Array) -> Array:
        return np.concatenate(np.broadcast_arrays(*values), 2) if values else np.zeros((1, 1, 0))

    forecast, none = combined(data, stacked, *forecasts), np.zeros((len(model.devices), n))
    return np.zeros((1, n)), none, _side_by_side(columns, n), forecast, names
