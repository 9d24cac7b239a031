"""Feedback along a plan: stage (d) of the four-stage method."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl.kit import Cursor, overflow_error
from hybridctl_plan._pricing import Pricer
from hybridctl_plan.kernels import Plan, choose, rehearse

_ON_PLAN = 1e-13  # a state this near the planned one, relatively, gets the planned action
_NEAR_PLAN = 1e-10  # and under bounds, one this near needs no new QP
_WIDER = 2e-8  # bounds widened by this share absorb round-off, and still pass the Simulator


class PlanPolicy(hc.Policy):
    """Follows a sequence of modes with its Riccati gains, from whatever state it meets.

    With `switch`, each step takes the mode that is cheapest before the rest of the plan, among
    those that keep the rest admissible. Under bounds the inputs come from a QP. Where no input
    can keep the state bounds to the end, as after a disturbance, it keeps them for one step, and
    failing that it keeps the input bounds alone.

    Parameters
    ----------
    pricer : Pricer
        The problem and x0. The policy takes it over.
    modes : (N,) ndarray of int
        An admissible sequence.
    switch : bool
        Whether the mode is chosen anew at each step.
    settled : bool
        Whether the plan is known to be good, so that under bounds no QP is solved while the
        state stays on it.

    Attributes
    ----------
    modes : (N,) ndarray of int
    feasible : bool
        Whether the plan keeps the bounds from x0.
    """

    local = True

    def __init__(
        self, pricer: Pricer, modes: hc.IntArray, *, switch: bool = True, settled: bool = False
    ) -> None:
        self.modes, self.horizon = modes, len(modes)
        self._pricer, self._form, self._switch = pricer, pricer.form, switch
        model, plan, automaton = pricer.model, pricer.plan, pricer.form.automaton
        plan.modes[:] = modes
        price = pricer.price(0, len(modes), pricer.z0)
        self.feasible = price.cost < math.inf
        if not self.feasible and not (len(model.box) and price.bound > 0):
            raise overflow_error("the cost")
        self._model, self._plan, self._cursor = model, plan, Cursor(automaton)
        self._settled = settled and self.feasible
        self._tails = np.empty(automaton.live.shape)
        self._options = np.empty((model.A.shape[1], 1 + model.U.shape[2]))
        agreed = rehearse(model, plan, automaton.live, automaton.start, self._tails, self._options)
        inputs = plan.inputs
        if len(model.box):
            agreed, inputs = len(modes) * self._settled, pricer.clip(inputs)
        # Looking an action up costs a fifth of working it out.
        states = plan.states[:agreed, : model.x_ref.shape[1]] + model.x_ref[:agreed]
        self._rehearsed = states.tolist(), inputs
        self._planned, self._deviated = plan.modes.tolist(), False

    def act(self, step: hc.Step) -> hc.Action:
        """Choose the mode and the input for one step."""
        k, x, previous, _ = step
        node, (states, inputs) = self._cursor.node(k, previous), self._rehearsed
        self._deviated = k > 0 and (self._deviated or previous != self._planned[k - 1])
        if k < len(states) and not self._deviated:
            seen = x.tolist()
            if math.dist(seen, states[k]) <= _ON_PLAN * math.hypot(*seen):
                return hc.Action(self._planned[k], inputs[k].copy())
        z, options = self._form.lift(k, x), self._options
        if len(self._model.box):
            return self._act_within_bounds(k, node, z)
        mode = choose(self._model, self._plan, self._tails, k, node, z, options)
        mode = mode if self._switch else self._planned[k]
        return hc.Action(mode, options[mode, 1:].copy())

    def _act_within_bounds(self, k: int, node: int, z: hc.Array) -> hc.Action:
        plan, options, planned = self._plan, self._options, self._planned[k]
        if self._settled and not self._deviated:
            size = np.abs(plan.states[: k + 1]).max(axis=0)
            if (np.abs(z - plan.states[k]) <= _NEAR_PLAN * size).all():
                m = plan.inputs.shape[1]
                pivots, U = np.triu(plan.pivots[k]), self._model.U[k % len(self._model.U), planned]
                gain = U[:, m:] - U[:, :m] @ np.linalg.solve(pivots[:, :m], pivots[:, m:])
                return self._clipped(planned, plan.inputs[k] + gain @ (z - plan.states[k]))
        free = choose(self._model, plan, self._tails, k, node, z, options)
        order = [int(i) for i in np.argsort(options[:, 0]) if options[i, 0] < math.inf]
        order = [planned, *(i for i in order if i != planned and self._switch)]
        for box, last in self._fallbacks(k):
            if action := self._cheapest(k, last, node, z, order, box):
                return action
        return self._clipped(free, options[free, 1:])

    def _cheapest(
        self, k: int, last: int, node: int, z: hc.Array, order: list[int], box: hc.Array
    ) -> hc.Action | None:
        """Return the action that starts the cheapest remainder that keeps `box` up to `last`."""
        pricer, model = self._pricer, self._model._replace(box=box)
        if pricer.plan is self._plan:
            pricer.plan = Plan.empty(model)
        least, action = math.inf, None
        for mode in order:
            if self._options[mode, 0] < least:  # the cost without bounds is a lower bound
                pricer.plan.modes[:] = self._plan.modes
                pricer.plan.modes[k], pricer.plan.roots[last] = mode, self._plan.roots[last]
                cost = pricer.price(k, last, z, model).cost + model.edge_cost[node, mode]
                cost += self._tails[k + 1, model.successor[node, mode]]
                if cost < least * (1 - 1e-12):
                    least, action = cost, pricer.action(k)
        return action

    def _fallbacks(self, k: int) -> list[tuple[hc.Array, int]]:
        """Return ever weaker bounds, each with the step up to which it is to hold."""
        box, n, N = self._model.box, self._model.x_ref.shape[1], len(self.modes)
        wider, free = box.copy(), box.copy()
        wider[:, :n] += _WIDER * np.abs(box[:, :n]) * [[-1], [1]]
        free[:, :n] = [[-np.inf], [np.inf]]
        return [(box, N), (wider, N), (wider, k + 1), (free, N)]

    def _clipped(self, mode: int, u: hc.Array) -> hc.Action:
        return hc.Action(mode, self._pricer.clip(u))
