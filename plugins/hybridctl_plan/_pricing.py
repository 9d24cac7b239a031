"""The least cost of a given sequence of modes, bounds included."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.kernels import (
    ROUND_OFF,
    Model,
    Plan,
    evaluate,
    half_square,
    last_breach,
    rollout,
    sensitivity,
    sweep_signed,
    switching_cost,
)

MAX_QP_ENTRIES = 20_000_000


class Price(NamedTuple):
    """The cost of the inputs found (inf: none), and a proven bound (inf: none exist)."""

    cost: float
    bound: float


class Pricer:
    """Prices sequences of modes for one problem, from one state.

    After a call, `plan` holds the sequence, its Riccati roots and its trajectory.
    """

    def __init__(self, problem: hc.Problem, x0: hc.Array, model: Model | None = None) -> None:
        self.problem, self.form = problem, problem.normal_form
        self.model = Model.of(problem, x0) if model is None else model
        self.plan = Plan.empty(self.model)
        self.z0 = self.form.lift(0, x0)

    def cost(self, modes: hc.IntArray) -> float:
        """Return the cost of the modes (N,) with their best inputs; inf if there are none."""
        self.plan.modes[:] = modes
        paid = self.switching_cost(len(modes))
        return (
            paid if paid == math.inf else paid + self.price(0, len(self.plan.modes), self.z0).cost
        )

    def switching_cost(self, last: int) -> float:
        """Return the switching cost of ``plan.modes[:last]``; inf if they are inadmissible."""
        rules = self.form.automaton
        return switching_cost(
            rules.successor, rules.cost, rules.live, rules.start, self.plan.modes[:last]
        )

    def action(self, k: int) -> hc.Action:
        """Return the action at step k of the sequence that was priced last."""
        return hc.Action(int(self.plan.modes[k]), self.clip(self.plan.inputs[k]))

    def clip(self, u: hc.Array) -> hc.Array:
        """Return the input (m,) moved into its bounds, which a QP keeps only to round-off."""
        bounds = self.problem.bounds
        clipped: hc.Array = np.minimum(np.maximum(u, bounds.u_min), bounds.u_max)
        return clipped

    def price(self, first: int, last: int, z: hc.Array, model: Model | None = None) -> Price:
        """Price ``plan.modes[first:last]`` from z, without switching costs.

        Short of the horizon, ``plan.roots[last]`` is the cost-to-go. `model` replaces the bounds.
        """
        model = self.model if model is None else model
        free, breach = evaluate(model, self.plan, first, last, z)
        price = self._within_bounds(model, first, last, free, breach)
        if breach >= 0 and price.bound < math.inf and math.isfinite(free):
            inputs = self.plan.inputs[first:last]
            clipped, natural = self.clip(inputs), np.abs(self.form.Uw).max() * math.sqrt(2 * free)
            slack = 1e-9 * (np.abs(clipped).max() + natural)
            if price.cost == math.inf or (np.abs(inputs - clipped) > slack).any():
                return Price(self._saturated(model, first, last), price.bound)
        return price

    def _saturated(self, model: Model, first: int, last: int) -> float:
        """Run the free feedback, clipped, and return its cost; inf if a state bound breaks.

        This stands in where the QP has lost its digits, as when a saturated plant diverges.
        """
        plan, m = self.plan, self.plan.inputs.shape[1]
        with np.errstate(all="ignore"):
            for k in range(first, last):
                at = k % len(model.U), plan.modes[k]
                plan.detours[k] = 0
                rollout(model, plan, k, k + 1)
                U, z, plan.inputs[k] = model.U[at], plan.states[k], self.clip(plan.inputs[k])
                wz = np.append(np.linalg.pinv(U[:, :m]) @ (plan.inputs[k] - U[:, m:] @ z), z)
                plan.detours[k] = np.triu(plan.pivots[k]) @ wz
                plan.states[k + 1] = wz @ model.BA[at]
            cost = float(np.square(plan.detours[first:last]).sum()) / 2
        cost += half_square(plan.roots[first], plan.states[first])
        return cost if cost < math.inf and last_breach(model, plan, first, last) < 0 else math.inf

    def bound(self, last: int, L: hc.Array) -> float:
        """Bound the cost of ``plan.modes[:last]`` from x0 and then ½ z'Lz, for any symmetric L."""
        plan = self.plan
        if not sweep_signed(self.model, plan, last, L):
            return 0.0
        plan.states[0], plan.roots[last] = self.z0, 0
        free, z = rollout(self.model, plan, 0, last), plan.states[last]
        # Without roots, round-off goes with the size of the terms, and is amplified by the pivots.
        free += z @ L @ z / 2 - 1e-10 * (free + np.abs(z) @ np.abs(L) @ np.abs(z))
        return self._within_bounds(
            self.model, 0, last, free, last_breach(self.model, plan, 0, last)
        ).bound

    def _within_bounds(
        self, model: Model, first: int, last: int, free: float, breach: int
    ) -> Price:
        """Bend the free trajectory in `plan`, whose cost is `free`, into the bounds."""
        plan, cost, bound = self.plan, free, free
        if not math.isfinite(free):
            return Price(math.inf, 0.0)
        covered, base = first, None
        # Past the last step at which a bound is active, the free feedback is optimal. So the QP
        # covers only the steps up to there, and grows if its solution breaks a later bound.
        while breach >= 0:
            if not plan.inputs.size:
                return Price(math.inf, math.inf)
            if base is None:
                x = plan.states[first + 1 : last + 1, : model.x_ref.shape[1]]
                base = np.hstack([x + model.x_ref[first + 1 : last + 1], plan.inputs[first:last]])
            covered = min(max(breach + 3, first + (covered - first) * 3 // 2), last)
            detours, extra = self._detours(model, first, base[: covered - first])
            bound = free + extra
            if detours is None:
                return Price(math.inf, bound)
            plan.detours[first:covered] = detours.reshape(covered - first, -1)
            rollout(model, plan, first, last)
            cost = free + float(detours @ detours) / 2
            breach = last_breach(model, plan, covered, last)
        return Price(cost, bound)

    def _detours(self, model: Model, first: int, base: hc.Array) -> tuple[hc.Array | None, float]:
        """Solve the QP around the free trajectory `base`, in the coordinates of its feedback.

        There the Hessian is I, and the responses are those of a stabilised loop.
        """
        from hybridctl_plan._qp import least_distance

        size = len(base) * self.plan.inputs.shape[1]
        if size * base.size > MAX_QP_ENTRIES:
            raise hc.TooLargeError(
                f"The bounds are active over {len(base):,} steps, which makes a QP of more than "
                f"{MAX_QP_ENTRIES:,} entries. Shorten the horizon, or use 'mpc'."
            )
        response = np.zeros((size, *base.shape))
        sensitivity(model, self.plan, first, response)
        M = response.reshape(size, -1).T
        # Without this room, a violation that is only round-off could pass for infeasibility.
        room, n = ROUND_OFF * np.maximum.accumulate(np.abs(base)), model.x_ref.shape[1]
        low, high = (model.box[0] - base - room).ravel(), (model.box[1] - base + room).ravel()
        excess, movable = np.maximum(low, -high), np.abs(M).max(axis=1) > 1e-150
        if (excess[~movable] > 0).any():
            return None, math.inf
        rows = movable & (excess > -np.inf)
        on_states = np.arange(base.size) % base.shape[1] < n
        return least_distance(M[rows], low[rows], high[rows], on_states[rows])
