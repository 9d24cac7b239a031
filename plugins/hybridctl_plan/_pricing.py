"""The least cost of a given sequence of modes, limits included."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Automaton, Rows, scales
from hybridctl_plan.kernels import (
    charged,
    evaluate,
    rollout,
    saturate,
    signed_cost,
    sloped,
    switching_cost,
    tilt,
)
from hybridctl_plan.linalg import EPS
from hybridctl_plan.model import Model, Plan, writable

if TYPE_CHECKING:
    from hybridctl_plan.dual import Dual
    from hybridctl_plan.milp.data import ProblemData

_CLIPPED = 1e-9
_SWAMPED = 1e5  # times its size, is as far as a price may move the centre of an input's square


class Price(NamedTuple):
    """The cost of the inputs found (inf: none), and a proven bound (inf: none exist)."""

    cost: float
    bound: float


class _Solution(NamedTuple):
    """A schedule whose rows are active, with what it took a QP to find."""

    price: Price
    total: float
    modes: hc.IntArray
    corrections: hc.Array
    y: hc.Array


class Pricer:
    """Prices sequences of modes for one problem, from one state.

    After a call, `plan` holds the sequence, its Riccati roots and its trajectory.
    """

    def __init__(self, problem: hc.Problem, x0: hc.Array, model: Model | None = None) -> None:
        self.problem, self.form = problem, problem.normal_form
        self.model = Model.of(problem, x0) if model is None else model
        self.plan, self.live = Plan.empty(self.model), writable(self.form.automaton.live)
        self.x0, self.z0 = x0, self.form.lift(0, x0)
        self.offset = self.form.offset(self.z0)
        self.expired: Callable[[], bool] = bool  # a long QP asks this whether to give up
        self._best: _Solution | None = None

    def moved(self, problem: hc.Problem, x0: hc.Array) -> Pricer:
        """Return the pricer of the next window of a run, with this one's layout if it fits."""
        form, limited = problem.normal_form, len(self.model.rows)
        if (
            form.origin is not self.form.origin
            or problem.horizon != self.problem.horizon
            or (problem.rows is not self.problem.rows and (limited or len(problem.rows.mode)))
        ):
            return Pricer(problem, x0)
        return Pricer(problem, x0, self.model.sized(problem, x0))

    def within(self, automaton: Automaton, rows: Rows) -> Pricer:
        """Return a pricer with an automaton and rows that shut out no run from this x0."""
        model = self.model.within(automaton, rows).sized(self.problem, self.x0, rows)
        pricer = Pricer(self.problem, self.x0, model)
        pricer.form, pricer.live = replace(self.form, automaton=automaton), automaton.live
        pricer.expired = self.expired
        return pricer

    @cached_property
    def dual(self) -> Dual:
        """The multipliers of the last QP, from which the next one starts."""
        from hybridctl_plan.dual import Dual

        return Dual.empty(self.model, self.plan)

    @cached_property
    def _centres(self) -> hc.Array:
        """How far (m,) the prices move the centre of each input's square."""
        if self.form.potential is None:
            return np.zeros(self.plan.inputs.shape[1])
        moves = self.form.Uz[..., -1] - self.problem.u_ref[:, None]
        return np.asarray(np.abs(moves).max(axis=(0, 1)))

    @cached_property
    def swamped(self) -> bool:
        """Whether R is so small beside the prices that the normal form loses most of its digits."""
        if not self._centres.any():
            return False
        return bool(
            (self._centres > _SWAMPED * scales(self.problem, self.x0)[len(self.x0) :]).any()
        )

    @cached_property
    def fallback(self) -> ProblemData | None:
        """The data for a general solver, where the Riccati recursion could not keep the limits."""
        if not (len(self.model.rows) and self.swamped):
            return None
        from hybridctl_plan.milp.data import ProblemData

        return ProblemData.of(self.problem, self.x0)

    def cost(self, modes: hc.IntArray, cutoff: float = math.inf) -> float:
        """Return the cost of the modes (N,) with their best inputs; inf if there are none.

        A cost that is proven to be `cutoff` or more may come back as inf too.
        """
        return self.quote(modes, cutoff).cost

    def quote(self, modes: hc.IntArray, cutoff: float = math.inf) -> Price:
        """Like `cost`, with a bound."""
        plan, N, best = self.plan, len(self.plan.modes), self._best
        plan.modes[:] = modes
        if (paid := self.switching_cost(N) + self.offset) == math.inf:
            return Price(paid, paid)
        if len(self.model.rows) and self.fallback is not None:
            return self._by_general_solver(self.fallback)
        if best is not None and np.array_equal(best.modes, plan.modes):
            self._free(self.model, 0, N, self.z0, None)
            plan.corrections[:], self.dual.y[:], price = best.corrections, best.y, best.price
            rollout(self.model, plan, 0, N)
        else:
            price = self.price(0, N, self.z0, cutoff=cutoff - paid)
            if "dual" in vars(self) and price.cost + paid < (best.total if best else math.inf):
                kept = plan.modes.copy(), plan.corrections.copy(), self.dual.y.copy()
                self._best = _Solution(price, price.cost + paid, *kept)
        return Price(price.cost + paid, price.bound + paid)

    def _by_general_solver(self, data: ProblemData) -> Price:
        from hybridctl_plan.milp.schedule import best_inputs

        plan, n = self.plan, len(self.x0)
        self._free(self.model, 0, len(plan.modes), self.z0, None)
        try:
            found = best_inputs(data.along(plan.modes, 0, self.x0))
        except hc.SolverError:
            return Price(math.inf, -1e300)
        if found is None:
            return Price(math.inf, math.inf)
        plan.states[:, :n], plan.inputs[:] = found.y[:, :n] - self.form.x_ref, found.y[:-1, n:]
        cost = self.problem.cost(found.y[:, :n], plan.inputs, plan.modes)
        return Price(cost, cost - found.doubt)

    def switching_cost(self, last: int) -> float:
        """Return the switching cost of ``plan.modes[:last]``; inf if they are inadmissible."""
        model, start = self.model, self.form.automaton.start
        modes = self.plan.modes[:last]
        return switching_cost(model.successor, model.edge_cost, self.live, start, modes)

    def action(self, k: int) -> hc.Action:
        """Return the action at step k of the sequence that was priced last."""
        return hc.Action(int(self.plan.modes[k]), self.clip(self.plan.inputs[k], k))

    def clip(self, u: hc.Array, k: int | slice = 0) -> hc.Array:
        """Return the inputs of some steps within their bounds, which a QP keeps to round-off."""
        rows = self.problem.rows
        if self.form.potential is not None:  # what is left of two terms that cancel is zero
            u = u * (np.abs(u) > 32 * EPS * self._centres * (self.fallback is None))
        clipped: hc.Array = np.minimum(np.maximum(u, rows.u_low[k]), rows.u_high[k])
        return clipped

    def price(
        self,
        first: int,
        last: int,
        z: hc.Array,
        model: Model | None = None,
        *,
        final: hc.Array | None = None,
        cutoff: float = math.inf,
    ) -> Price:
        """Price ``plan.modes[first:last]`` from z, without switching costs and the offset.

        Short of the horizon, the cost-to-go is that of ``plan.roots[last]``, and ``final·z``.
        `model` replaces the limits.
        """
        model = self.model if model is None else model
        free, size = self._free(model, first, last, z, final)
        if not abs(free) < math.inf:
            return Price(math.inf, -math.inf)  # overflow
        extra = charged(model, self.plan, first, last) if len(model.rows) else 0.0
        if not extra or not self.plan.inputs.size:
            return Price(free + extra, free + extra)
        if free >= cutoff:
            return Price(math.inf, free)
        extra, bound = self._constrain(model, slice(first, last), size, cutoff - free)
        return Price(free + extra, free + bound)

    def bound(self, last: int, L: hc.Array, relief: hc.Array | None = None) -> float:
        """Bound the cost of ``plan.modes[:last]`` from x0 and then ½ z'Lz, for any symmetric L.

        `relief` has the S-procedure's terms, which are taken off each step's cost.
        """
        plan = self.plan
        plan.states[0] = self.z0
        free = signed_cost(self.model, plan, last, L, plan.pivots[:0] if relief is None else relief)
        if not abs(free) < math.inf:
            return -math.inf
        extra = charged(self.model, plan, 0, last)
        if extra and plan.inputs.size:
            extra = self._constrain(self.model, slice(0, last), abs(free), math.inf).bound
        return free + extra

    def _free(
        self, model: Model, first: int, last: int, z: hc.Array, final: hc.Array | None
    ) -> tuple[float, float]:
        """Run the modes under their best feedback; return the cost, and that of its squares."""
        plan = self.plan
        squares = evaluate(model, plan, first, last, z)
        if final is None and not len(model.slopes):
            return squares, squares
        final = np.zeros(len(z)) if final is None else final
        tilt(model, plan, first, last, final)
        squares = rollout(model, plan, first, last)
        with np.errstate(all="ignore"):
            linear = sloped(model, plan, first, last)[0] + float(final @ plan.states[last])
        return squares + linear, squares

    def _constrain(self, model: Model, steps: slice, size: float, cutoff: float) -> Price:
        """Solve the QP of the rows around the unconstrained run in `plan`; return what it adds."""
        from hybridctl_plan.active_set import CUT_OFF, UNFINISHED, solve

        plan, dual, first, last = self.plan, self.dual, steps.start, steps.stop
        width, count = plan.pivots.shape[2], model.rows.shape[1]
        # The active set gets about the time that the interior point would take.
        effort = 3e-3 + (last - first) * (4e-6 + 4e-8 * width * width * (width + count))
        status, cost, bound, _ = solve(model, plan, dual, first, last, cutoff, effort)
        if status == CUT_OFF:
            return Price(math.inf, bound)
        with np.errstate(all="ignore"):
            if status == UNFINISHED:
                from hybridctl_plan._interior import interior_point

                cost, more = interior_point(
                    model, plan, dual, steps, size, lambda low: low >= cutoff or self.expired()
                )
                if (bound := max(bound, more)) >= cutoff:
                    return Price(math.inf, bound)
            inputs = plan.inputs[steps]
            clipped = self.clip(inputs, steps)
            if cost < math.inf and self._negligible(np.abs(inputs - clipped), clipped):
                return Price(cost, min(bound, cost))
            found = plan.corrections[steps].copy()
            best = min((found, 0 * found), key=lambda start: self._saturated(model, steps, start))
            return Price(self._saturated(model, steps, best), bound)

    def _negligible(self, changes: hc.Array, inputs: hc.Array) -> bool:
        """Whether some changes (K, m) to the inputs leave their cost as it is."""
        most, size = changes.max(axis=0), np.abs(inputs).max(axis=0)
        return bool(
            (most <= _CLIPPED * size).all()
            or (most <= _CLIPPED * (size + scales(self.problem, self.x0)[len(self.x0) :])).all()
        )

    @cached_property
    def input_box(self) -> tuple[hc.Array, hc.Array]:
        """The inputs' bounds (N, m, 2), and the maps (T, q, m, m) from changes of u to w."""
        rows, Uw = self.problem.rows, self.form.Uw
        units = np.abs(Uw).max(axis=3, keepdims=True, initial=0)
        units = np.where(units > 0, units, np.inf)  # a held input
        inverse = np.ascontiguousarray(np.linalg.pinv(Uw / units) / units.mT)
        return np.ascontiguousarray(np.stack([rows.u_low, rows.u_high], axis=2)), inverse

    def _saturated(self, model: Model, steps: slice, corrections: hc.Array) -> float:
        """Run the feedback with some corrections, clipped; return what that adds to the cost.

        This stands in where the QP has lost its digits, as when a saturated plant diverges.
        """
        plan = self.plan
        plan.corrections[steps] = corrections
        saturate(model, plan, *self.input_box, steps.start, steps.stop)
        cost = float(np.square(plan.corrections[steps]).sum()) / 2
        cost += charged(model, plan, steps.start, steps.stop)
        return cost if cost < math.inf else math.inf
