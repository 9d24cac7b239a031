"""The optimal control problem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, IntArray, Sealed, cached_property, frozen, rows_from
from hybridctl._errors import ProblemError, UnsupportedProblemError
from hybridctl._form.automaton import Automaton
from hybridctl._form.graphs import Graphs
from hybridctl._form.normal_form import NormalForm, affine_form, linear_form
from hybridctl._form.rows import Rows
from hybridctl._form.start import Present, Start, Track
from hybridctl._form.terms import Terms
from hybridctl._model.factors import Factors
from hybridctl._model.features import RULES, Feature
from hybridctl._model.limits import Bounds, Constraint, Constraints, Guards
from hybridctl._model.profiles import BOUNDS
from hybridctl._model.stacks import Stack
from hybridctl._model.switching import Switching, cost_argument, joined, without_free
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Weight
from hybridctl._problem.cost import cost_parts
from hybridctl._problem.course import Course
from hybridctl._problem.reading import limit_arguments, profile_arguments, read_course

# With no other feature, the normal form's state needs no constant.
_LINEAR = RULES | {
    Feature.CROSS_WEIGHT,
    Feature.DEVICES,
    Feature.DEVICE_RULES,
    Feature.INITIAL_DWELL,
    Feature.NESTED_WEIGHTS,
}


def _profile(name: str, doc: str) -> Any:
    return property(lambda self: self._course.profile(name), doc=doc)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Sealed):
    """Choose N modes and inputs for a system, so as to minimise::

        ½ e(N)'Qf e(N) + Σ_k [½ e'Q e + ½ v'R v + e'S v]
            + prices + switching costs + the charges of soft limits

    with ``e = x - x_ref`` and ``v = u - u_ref``.

    A profile is a scalar, a vector, or one row a step: N + 1 rows for one on x, and otherwise N.
    It may have more, which a longer run reads on.

    Parameters
    ----------
    system : SwitchedSystem
    horizon : int
        The number of steps, N.
    Q, R, S : array_like, per_mode([...]) or per_step([...]), optional
        Shapes (n, n), (m, m) and (n, m). A scalar Q or R is a multiple of I, and a vector a
        diagonal. R is positive definite, except on inputs that have a limit, or that have
        neither effect nor cost in a mode.
    Qf : array_like, optional
        Shape (n, n). It defaults to Q where that is one matrix.
    x_ref, u_ref, forecast : profile, optional
        Widths n, m and p.
    x_price, u_price, mode_price, level_price : profile, optional
        Linear costs of any sign: on x(1..N), on u, on being in a mode, and on each device's level.
    final_price : (n,) array_like, optional
        A further price on x(N).
    switch_cost : float, (q, q) array_like or per_device([...]), optional
        Charged in full at each change of mode, [from, to].
    switching : Switching or per_device([...]), optional
    bounds : Bounds, optional
    constraints, terminal : sequence of Constraint, optional
        A constraint on x alone holds on x(1..N), and any other at the steps 0..N-1. A terminal
        one holds on x(N).
    guards : mapping from a mode's number or name to a sequence of Constraint, optional
        A mode may be taken at step k only where these hold at x(k) and u(k).

    Attributes
    ----------
    features : frozenset of Feature
        What this problem has past the paper's.
    origin : object
        Problems with the same origin differ only in their profiles and in where they start in the
        rules, as the windows of a run do. What depends on the matrices alone can be kept on it.
    """

    system: SwitchedSystem
    horizon: int
    features: frozenset[Feature]
    origin: object
    _course: Course
    _start: Start
    _seen: Array | None  # in a window, the size (n,) of the terms that made its first state

    def __init__(
        self,
        system: SwitchedSystem,
        horizon: int,
        Q: Weight | None = None,
        R: Weight | None = None,
        *,
        Qf: ArrayLike | None = None,
        S: Weight | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
        x_price: ArrayLike | None = None,
        u_price: ArrayLike | None = None,
        mode_price: ArrayLike | None = None,
        level_price: ArrayLike | None = None,
        final_price: ArrayLike | None = None,
        switch_cost: ArrayLike | Stack | None = None,
        switching: Switching | Stack | None = None,
        bounds: Bounds | None = None,
        constraints: Constraints | None = None,
        terminal: Constraints | None = None,
        guards: Guards | None = None,
    ) -> None:
        course = read_course(system, horizon, dict(locals()))
        book, N = course.still.book, course.horizon
        start = Start(Graphs(book, N, False), Present.of(book.start(), N), N)
        self._join(course, start, object(), None)

    def _join(self, course: Course, start: Start, origin: object, seen: Array | None) -> Problem:
        still = course.still
        self._set(
            system=still.system,
            horizon=course.horizon,
            features=still.features,
            origin=origin,
            _course=course,
            _start=start,
            _seen=seen,
        )
        return self

    def _spread(self, weight: Array) -> Array:
        rows = weight if len(weight) == 1 else rows_from(weight, 0, self.horizon)
        return np.broadcast_to(rows, (self.horizon, self.system.n_modes, *weight.shape[2:]))

    @property
    def Q(self) -> Array:
        """The state weights, shape (N, q, n, n)."""
        return self._spread(self._course.weights.Q)

    @property
    def R(self) -> Array:
        """The input weights, shape (N, q, m, m)."""
        return self._spread(self._course.weights.R)

    @property
    def S(self) -> Array:
        """The cross weights, shape (N, q, n, m)."""
        return self._spread(self._course.weights.S)

    @property
    def Qf(self) -> Array:
        """The final weight, shape (n, n)."""
        return self._course.weights.Qf

    @property
    def x_ref(self) -> Array:
        """The state reference, shape (N + 1, n)."""
        return self._course.reference("x_ref")

    @property
    def u_ref(self) -> Array:
        """The input reference, shape (N, m)."""
        return self._course.reference("u_ref")

    forecast = _profile("forecast", "The forecast, shape (N, p).")
    x_price = _profile("x_price", "The prices on the states, shape (N + 1, n); row 0 is not read.")
    u_price = _profile("u_price", "The prices on the inputs, shape (N, m).")
    mode_price = _profile("mode_price", "The prices on the modes, shape (N, q).")
    level_price = _profile("level_price", "The prices on the levels, shape (N, devices).")

    @property
    def final_price(self) -> Array:
        """The further price on x(N), shape (n,)."""
        return self._course.still.final_price

    @cached_property
    def switch_cost(self) -> Array:
        """The switching costs (q, q), [from, to], those of the devices included."""
        whole, *devices = self._course.still.book.rulesets
        return frozen(sum((x.cost[np.ix_(x.choice, x.choice)] for x in devices), whole.cost))

    @property
    def initial_mode(self) -> int | None:
        """The mode before step 0, if it is known."""
        return self._start.present.mode

    @cached_property
    def switching(self) -> Switching:
        """The given rules, filled in. In a window they show, of the past, only the last mode."""
        return joined(self._rules())

    def _rules(self) -> list[Switching]:
        rulesets, mode = self._course.still.book.rulesets, self.initial_mode
        if mode is None or not self._start.graphs.replanning:
            return [x.rules for x in rulesets]
        now = {"initial_dwell": None}
        return [replace(x.rules, initial_mode=int(x.choice[mode]), **now) for x in rulesets]

    @cached_property
    def bounds(self) -> Bounds:
        """The given bounds, filled in: each side a vector, or one row for each time."""
        course, given = self._course, limit_arguments(self._course)["bounds"]
        moving = {name: course.profile(name) for name in BOUNDS if len(course.profiles[name]) > 1}
        bounds: Bounds = replace(given, **moving)
        return bounds

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The given constraints, with arrays for their parts."""
        return tuple(limit_arguments(self._course)["constraints"])

    @property
    def terminal(self) -> tuple[Constraint, ...]:
        """The given terminal constraints, likewise."""
        return tuple(limit_arguments(self._course)["terminal"])

    @property
    def guards(self) -> dict[int, list[Constraint]]:
        """The given guards, by the number of their mode."""
        return dict(limit_arguments(self._course)["guards"])

    @property
    def factors(self) -> Factors:
        """The weights as sums of squares."""
        return self._course.weights.factors

    @property
    def terms(self) -> Terms:
        """The forecast and all the prices, as linear terms by step and mode."""
        return self._course.terms

    @property
    def rows(self) -> Rows:
        """The bounds, constraints, terminal sets and guards, as one kind of row."""
        return self._course.rows

    @property
    def tracks(self) -> tuple[Track, ...]:
        """The factors of `automaton`: the plant, and each device, if it has a rule or a cost."""
        return self._start.tracks

    @property
    def automaton(self) -> Automaton:
        """The switching rules and switching costs, as a graph."""
        return self._start.automaton

    @property
    def first_modes(self) -> tuple[int, ...]:
        """The modes that the rules admit at step 0. It needs no product of the devices' rules."""
        return self._start.first_modes

    @cached_property
    def normal_form(self) -> NormalForm:
        """The problem, less its limits, as the paper's problem on `automaton`."""
        known, automaton = self._course.known, self.automaton
        if "whole" in known:  # a window that ends where an earlier one does
            whole: NormalForm = known["whole"].normal_form
            return whole.tail(whole.horizon - self.horizon, automaton)
        if "form" in known:
            shared: NormalForm = known["form"]
            return replace(shared, automaton=automaton)
        if self.factors.singular:
            raise UnsupportedProblemError("A problem with a singular R has no normal form.")
        if self.features <= _LINEAR:
            form = linear_form(self.system, self.factors, self.x_ref, automaton)
        else:
            form = repriced_form(self, self.terms)
        known["form"] = form
        return form

    def cost_parts(self, states: Array, inputs: Array, modes: IntArray) -> dict[str, float]:
        """Return the "tracking", "prices", "switching" and "soft limits" parts of `cost`."""
        modes = np.asarray(modes, np.int64)
        return cost_parts(self._course.over(len(modes)), self._start, states, inputs, modes)

    def cost(self, states: Array, inputs: Array, modes: IntArray) -> float:
        """Return the cost of a run: `states` (K + 1, n), `inputs` (K, m) and `modes` (K,).

        The terminal cost falls on the last state. Past their ends, the last row of each profile
        and the last per-step weight go on.
        """
        return sum(self.cost_parts(states, inputs, modes).values())

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some of the constructor's arguments changed.

        A Qf that was left to default goes on following Q. Profiles keep their extra rows.
        """
        default: dict[str, Any] = {} if self._course.weights.own_final else {"Qf": None}
        try:
            return Problem(**(arguments_of(self) | default | changes))
        except ProblemError as error:
            system = changes.get("system")
            if not isinstance(system, SwitchedSystem) or system.B.shape == self.system.B.shape:
                raise
            raise ProblemError(
                f"{error} The new system has other sizes, but replace() keeps each argument in the "
                "old ones, defaults too. Make a new Problem."
            ) from None

    def __repr__(self) -> str:
        features = ", ".join(feature for feature in Feature if feature in self.features)
        extras = f", with {features}" if features else ""
        return f"Problem({self.system!r}, horizon={self.horizon}{extras})"


def repriced_form(problem: Problem, terms: Terms) -> NormalForm:
    """Return the normal form under any `terms`, whose `u_price` may be by mode too: (N, q, m)."""
    references = problem.x_ref, problem.u_ref
    return affine_form(
        problem.system, problem.factors, references, terms, problem.rows, problem.automaton
    )


def assemble(course: Course, start: Start, origin: object, seen: Array | None) -> Problem:
    """Return the problem of two halves that are checked already."""
    return Problem.__new__(Problem)._join(course, start, origin, seen)


def arguments_of(problem: Problem) -> dict[str, Any]:
    """Return the constructor's arguments that give this problem again, in their shortest form.

    The forecast, a price, a switching rule or the switching costs are None if they say nothing.
    """
    course, system = problem._course, problem.system
    profiles = {
        name: rows if name.endswith("_ref") or rows.any() else None
        for name, rows in profile_arguments(course).items()
    }
    if system.E.shape[2] and profiles["forecast"] is None:
        profiles["forecast"] = np.zeros(system.E.shape[2])
    rules = {
        "switching": joined([without_free(rules) for rules in problem._rules()]),
        "switch_cost": cost_argument(course.still.book.rulesets),
    }
    head = {"system": system, "horizon": problem.horizon}
    return head | course.weights.arguments() | profiles | rules | limit_arguments(course)
