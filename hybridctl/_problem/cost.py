"""The cost of a run, from the problem's own statement."""

from __future__ import annotations

import numpy as np

from hybridctl._arrays import Array, IntArray
from hybridctl._form.horizon_rules import HorizonRules
from hybridctl._model.features import Feature
from hybridctl._problem.data import HorizonData
from hybridctl._problem.roundoff import outside
from hybridctl._tolerances import UNCHARGED


def cost_parts(
    data: HorizonData, rules: HorizonRules, states: Array, inputs: Array, modes: IntArray
) -> dict[str, float]:
    """Return the parts of the cost of a run of `data.horizon` steps."""
    features, factors = data.structure.features, data.weights.factors
    e, v = tracking_errors(data, states, inputs)
    parts = {"tracking": squares(factors.stage, factors.Gf, e, v, modes)}
    parts |= {"prices": 0.0, "switching": 0.0, "soft limits": 0.0}
    if Feature.PRICES in features:
        parts["prices"] = float(
            sum(term.sum() for term in price_terms(data, states, inputs, modes))
        )
    if Feature.SWITCH_COSTS in features and len(modes):
        by_device = Feature.DEVICE_RULES in features
        indices = rules.logic.numbering.indices(modes) if by_device else modes
        for ruleset, run in zip(rules.logic.active, rules.state.runs, strict=True):
            own = modes if ruleset.device is None else indices[:, ruleset.device]
            before = np.append(own[0] if run.mode < 0 else run.mode, own[:-1])
            parts["switching"] += float(ruleset.cost[before, own].sum())
    if Feature.SOFT_LIMITS in features:
        soft, excess = data.rows.soft, outside(data, states, inputs, modes, UNCHARGED)
        parts["soft limits"] = float(excess.sum(axis=0)[soft < np.inf] @ soft[soft < np.inf])
    return parts


def tracking_errors(data: HorizonData, states: Array, inputs: Array) -> tuple[Array, Array]:
    """Return e (K + 1, n) and v (K, m) along a run."""
    if Feature.REFERENCES not in data.structure.features:
        return states, inputs
    return states - data.reference("x_ref"), inputs - data.reference("u_ref")


def price_terms(data: HorizonData, states: Array, inputs: Array, modes: IntArray) -> list[Array]:
    """Return the products of each price with what it falls on."""
    by_mode, numbering = data.profiles["mode_price"], data.structure.system._numbering
    own = modes % by_mode.shape[1]
    return [
        data.profile("x_price")[1:] * states[1:],
        data.structure.final_price * states[-1],
        data.profile("u_price") * inputs,
        by_mode[np.arange(len(modes)).clip(max=len(by_mode) - 1), own],
        data.profile("level_price") * numbering.levels(modes),
    ]


def residuals(stage: Array, e: Array, v: Array, modes: IntArray) -> Array:
    """Return ``stage [e; v]`` (K, n + m) along a run, for roots with the axes (1 or N, 1 or q)."""
    z = np.concatenate((e[:-1], v), axis=1)
    if stage.shape[:2] == (1, 1):
        return np.asarray(z.dot(stage[0, 0].T))
    head, own = min(len(stage) - 1, len(modes)), modes % stage.shape[1]
    z[:head] = np.einsum("kij,kj->ki", stage[np.arange(head), own[:head]], z[:head])
    for mode in np.unique(own[head:]):  # the last step's weight serves for all steps after
        steps = head + np.flatnonzero(own[head:] == mode)
        z[steps] = z[steps] @ stage[-1, mode].T
    return z


def squares(stage: Array, final: Array, e: Array, v: Array, modes: IntArray) -> float:
    """Sum the quadratic terms of a run through the weights' roots, in which nothing cancels."""
    steps, last = residuals(stage, e, v, modes), final.dot(e[-1])
    return float(np.vdot(steps, steps) + last.dot(last)) / 2
