"""The least cost of a given sequence of modes, bounds included."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.kernels import (
    FEASIBLE,
    Model,
    Plan,
    evaluate,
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
        self.model = Model.of(problem) if model is None else model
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
        return self._within_bounds(model, first, last, *evaluate(model, self.plan, first, last, z))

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
        low, high = (model.box[0] - base).ravel(), (model.box[1] - base).ravel()
        # A row that the inputs barely move is left out if it holds up to round-off, as after
        # scaling that round-off would pass for a violation.
        reach = np.abs(response).max(axis=0)
        faint = (reach <= 1e-13 * reach.max(axis=0)).ravel()
        excess = np.maximum(low, -high).reshape(base.shape)
        broken = excess > FEASIBLE * np.abs(base).max(axis=0)
        if (broken & (reach < 1e-150)).any():
            return None, math.inf
        rows = (~faint | broken.ravel()) & (reach >= 1e-150).ravel() & (excess > -np.inf).ravel()
        return least_distance(M[rows], low[rows], high[rows])
