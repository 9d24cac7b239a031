"""Feedback along a plan: stage (d) of the four-stage method."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Cursor, overflow_error, scales, tolerances
from hybridctl_plan._pricing import Pricer
from hybridctl_plan.kernels import choose, rehearse, switching_tails
from hybridctl_plan.model import Model
from hybridctl_plan.rows import by_step

# A state whose every entry is close to the planned one gets the planned action. Without limits,
# math.isclose's 1e-9 will do, as the loss is its square.
_on_plan = partial(math.isclose, rel_tol=1e-12)
_NEAR_PLAN = 1e-9  # and under limits, one this near needs no new QP
_WIDER = 0.2  # limits widened by this share of what the Simulator allows absorb round-off


class PlanPolicy(hc.Policy):
    """Follows a sequence of modes with its Riccati gains, from whatever state it meets.

    With `switch`, each step takes the mode that is cheapest before the rest of the plan, among
    those that keep the rest admissible. Under limits the inputs come from a QP. Where no input
    can keep the limits to the end, as after a disturbance, it keeps them without the later
    guards, or for one step, and failing that it keeps the guards and the inputs' limits alone.

    Parameters
    ----------
    pricer : Pricer
        The problem and x0. The policy takes it over.
    modes : (N,) ndarray of int
        An admissible sequence.
    switch : bool
        Whether the mode is chosen anew at each step.
    settled : bool
        Whether the plan is known to be good, so that under limits no QP is solved while the
        state stays on it.

    Attributes
    ----------
    modes : (N,) ndarray of int
    feasible : bool
        Whether the plan keeps the limits from x0.
    """

    local = True

    def __init__(
        self, pricer: Pricer, modes: hc.IntArray, *, switch: bool = True, settled: bool = False
    ) -> None:
        self.modes, self.horizon = modes, len(modes)
        self._pricer, self._form, self._switch = pricer, pricer.form, switch
        model, plan, automaton = pricer.model, pricer.plan, pricer.form.automaton
        pricer.expired = bool
        price = pricer.quote(modes)
        self.feasible = price.cost < math.inf
        if price.cost == math.inf and price.bound == -math.inf:
            raise overflow_error("the cost")
        self._model, self._plan, self._cursor = model, plan, Cursor(automaton)
        self._settled = settled and self.feasible
        self._general: hc.Policy | None = None
        if len(model.rows) and pricer.fallback is not None:
            from hybridctl_plan.milp.schedule import SchedulePolicy

            states = plan.states[:, : len(pricer.x0)] + model.x_ref
            y = np.hstack([states, np.pad(plan.inputs, ((0, 1), (0, 0)))])
            self._general = SchedulePolicy(pricer.problem, pricer.fallback, modes, y)
            return
        self._tails = np.empty(automaton.live.shape)
        self._options = np.empty((model.A.shape[1], 1 + model.U.shape[2]))
        if model.plain:
            inputs = plan.inputs
            agreed = rehearse(model, plan, pricer.live, automaton.start, self._tails, self._options)
        else:
            agreed, inputs = len(modes) * self._settled, pricer.clip(plan.inputs, slice(None))
            switching_tails(model.successor, model.edge_cost, pricer.live, plan.modes, self._tails)
        # Looking an action up costs a fifth of working it out.
        states = plan.states[:agreed, : model.x_ref.shape[1]] + model.x_ref[:agreed]
        self._rehearsed = states.tolist(), inputs, math.isclose if model.plain else _on_plan
        self._ruled = len(automaton.successor) > 1
        self._planned, self._deviated = plan.modes.tolist(), False

    def act(self, step: hc.Step) -> hc.Action:
        """Choose the mode and the input for one step."""
        if self._general is not None:
            return self._general.act(step)
        k, x, previous, allowed = step
        node = self._cursor.node(k, previous) if self._ruled else 0
        self._deviated = k > 0 and (self._deviated or previous != self._planned[k - 1])
        states, inputs, near = self._rehearsed
        if k < len(states) and not self._deviated and all(map(near, x.tolist(), states[k])):
            return tuple.__new__(hc.Action, (self._planned[k], inputs[k].copy()))
        z, options = self._form.lift(k, x), self._options
        if not self._model.plain:
            return self._nudged(k, z) or self._act_within_limits(k, node, z, allowed)
        mode = choose(self._model, self._plan, self._tails, k, node, z, options)
        mode = mode if self._switch else self._planned[k]
        return hc.Action(mode, options[mode, 1:].copy())

    @cached_property
    def _near(self) -> hc.Array:
        """How far (N + 1, d) from the plan each state may be, by its own size so far."""
        pricer, n = self._pricer, len(self._pricer.x0)
        near: hc.Array = _NEAR_PLAN * np.maximum.accumulate(np.abs(self._plan.states))
        near[:, :n] += tolerances.FEASIBLE / 10 * scales(pricer.problem, pricer.x0)[:n]
        return near

    @cached_property
    def _gains(self) -> hc.Array:
        """The plan's feedback (N, m, d) from z to u."""
        plan, m = self._plan, self._plan.inputs.shape[1]
        U = self._model.U[np.arange(len(plan.modes)) % len(self._model.U), plan.modes]
        pivots = np.triu(plan.pivots)
        gains: hc.Array = U[..., m:] - U[..., :m] @ np.linalg.solve(
            pivots[..., :m], pivots[..., m:]
        )
        return gains

    @cached_property
    def _followed(self) -> tuple[hc.Array, hc.Array]:
        """The plan's states and inputs, as last worked out. Round-off drifts while u saturates."""
        return self._plan.states.copy(), self._plan.inputs.copy()

    def _nudged(self, k: int, z: hc.Array) -> hc.Action | None:
        """Return the planned action, corrected for round-off, if the state is near the plan."""
        states, inputs = self._followed
        error = z - states[k]
        if self._deviated or not self._settled or not (np.abs(error) <= self._near[k]).all():
            return None
        u = inputs[k] + self._gains[k] @ error
        return hc.Action(self._planned[k], self._pricer.clip(u, k))

    @cached_property
    def _trial(self) -> Pricer:
        """A pricer for the rest of the run, which leaves the plan as it is."""
        trial = Pricer(self._pricer.problem, self._pricer.x0, self._model)
        if "dual" in vars(self._pricer):
            trial.dual.y[:] = self._pricer.dual.y
        return trial

    def _act_within_limits(
        self, k: int, node: int, z: hc.Array, allowed: Sequence[int]
    ) -> hc.Action:
        model, planned, free = self._model, self._planned[k], self._options[:, 0]
        choose(model, self._plan, self._tails, k, node, z, self._options)
        allowed = allowed or self._form.automaton.modes(k, node)
        order = sorted(allowed, key=lambda i: (i != planned, free[i]))
        kept = [i for i in order if free[i] < math.inf and (self._switch or i == planned)]
        # Guards can force the plant off the rules, or close every mode that the plan allows.
        guarded = hc.Feature.GUARDS in self._pricer.problem.features
        others = [i for i in order if i not in kept and (guarded or not kept)]
        edges = model.edge_cost[node]
        paid = edges + self._tails[k + 1, model.successor[node]]
        for limits, last in self._fallbacks(k):
            weaker = model._replace(limits=limits)
            action = self._cheapest(weaker, k, last, z, kept, paid)
            if not action and (last == k + 1 or not kept):
                action = self._cheapest(weaker, k, last, z, others, edges)
            if action:
                return action
        u = self._options[kept[0], 1:] if kept else self._plan.inputs[k]
        return hc.Action((kept or order)[0], self._pricer.clip(u, k))

    def _cheapest(
        self, model: Model, k: int, last: int, z: hc.Array, order: list[int], paid: hc.Array
    ) -> hc.Action | None:
        """Return the action that starts the cheapest remainder which keeps the rows to `last`."""
        pricer, least, action = self._trial, math.inf, None
        pricer.plan.modes[:] = self._plan.modes
        for mode in order:
            cutoff = least - 1e-12 * abs(least) if action else least  # a tie goes to the plan
            if len(model.slopes) or not cutoff <= self._options[mode, 0] < math.inf:
                pricer.plan.modes[k], pricer.plan.roots[last] = mode, self._plan.roots[last]
                cost = pricer.price(k, last, z, model, cutoff=cutoff - paid[mode]).cost + paid[mode]
                if cost < cutoff:
                    least, action = cost, pricer.action(k)
                    if mode == self._planned[k] and last == len(self.modes):
                        states, inputs = self._followed
                        states[k + 1 :], inputs[k:] = (
                            pricer.plan.states[k + 1 :],
                            pricer.plan.inputs[k:],
                        )
        return action

    def _fallbacks(self, k: int) -> Iterator[tuple[hc.Array, int]]:
        """Yield ever weaker limits, each with the step up to which it is to hold."""
        N, rows = len(self.modes), self._pricer.problem.rows
        yield self._model.limits, N
        if not len(rows.mode):
            return
        yield self._wider, N
        guards, on_states = rows.mode >= 0, rows.has_state & (rows.soft == np.inf)
        if guards.any():
            yield self._freed(guards, k + 1), N
        yield self._wider, k + 1
        limits = self._freed(on_states | guards, k)
        limits[k, :-1][guards] = self._wider[k, :-1][guards]
        yield limits, N
        if guards.any():
            yield limits, k + 1

    def _freed(self, rows: NDArray[np.bool_], first: int) -> hc.Array:
        """Return the wider limits without some rows (r,), from a step on."""
        limits = self._wider.copy()
        limits[first:, np.flatnonzero(rows)] = -np.inf, np.inf
        return limits

    @cached_property
    def _wider(self) -> hc.Array:
        """The limits, with those on states moved out by less than the Simulator allows."""
        problem, limits = self._pricer.problem, self._model.limits.copy()
        rows = problem.rows
        resting = tolerances.RESTING * by_step(
            rows, rows.sizes_by_time(scales(problem, self._pricer.x0))
        )
        moved = rows.has_state & (rows.soft == np.inf)
        for side, given in enumerate((rows.low, rows.high)):
            room = _WIDER * (tolerances.REFEREE * np.abs(by_step(rows, given)) + resting)
            limits[:, :-1, side] += (2 * side - 1) * np.where(moved, room, 0)
        return limits
