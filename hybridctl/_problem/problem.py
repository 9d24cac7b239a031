"""The optimal control problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, IntArray, Sealed, cached_property, frozen, rows_from
from hybridctl._errors import ProblemError, UnsupportedProblemError
from hybridctl._form.automaton import Automaton
from hybridctl._form.graphs import Graphs
from hybridctl._form.history import SwitchingLogic
from hybridctl._form.horizon_rules import HorizonRules, RuleState, Track
from hybridctl._form.normal_form import NormalForm, affine_form, linear_form
from hybridctl._form.rows import Rows
from hybridctl._form.terms import Terms, check_table
from hybridctl._model.factors import Factors
from hybridctl._model.features import RULES, Feature
from hybridctl._model.limits import Bounds, Constraint, Constraints, Guards
from hybridctl._model.modes import BY_DEVICE
from hybridctl._model.profiles import BOUNDS
from hybridctl._model.stacks import Stack
from hybridctl._model.switching import Switching, cost_argument, joined, without_free
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Weight
from hybridctl._problem.cost import cost_parts
from hybridctl._problem.data import HorizonData, Structure
from hybridctl._problem.display import html_table, problem_rows
from hybridctl._problem.reading import (
    limit_arguments,
    profile_arguments,
    read_data,
    weight_arguments,
)
from hybridctl._problem.timing import Timing, read_timing
from hybridctl._time.clock import Clock

# With no other feature, the normal form's state needs no constant.
_LINEAR = RULES | {
    Feature.CROSS_WEIGHT,
    Feature.DEVICES,
    Feature.DEVICE_RULES,
    Feature.INITIAL_DWELL,
    Feature.NESTED_WEIGHTS,
}


def _profile(name: str, doc: str) -> Any:
    return property(lambda self: self._data.profile(name), doc=doc)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Sealed):
    """A problem by its matrices: choose N modes and inputs for a system, at the least cost.

    The cost is::

        ½ e(N)'Qf e(N) + Σ_k [½ e'Q e + ½ v'R v + e'S v]
            + prices + switching costs + the charges of soft limits

    with ``e = x - x_ref`` and ``v = u - u_ref``.

    A profile is a scalar, a vector, or one row a step: N + 1 rows for one on x, and otherwise N.
    It may have more, which a longer run reads on. As `periodic(rows)` it repeats for ever. In that
    and in `per_step(rows)`, a row may be one number for all columns.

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
        Shape (n, n). It defaults to Q where that is one matrix. As `per_step([...])`, like
        `final_price` and the parts of a terminal constraint, row k is for a plan that ends at k.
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
    clock : Clock, optional
        With it, a pandas object with a time index is read by time: as its mean over each step, or
        for what holds on x(1..N) and for `x_ref`, as its value at each time.

    Attributes
    ----------
    features : frozenset of Feature
        What it has besides linear modes and a quadratic cost, such as prices or dwell times. A
        controller takes the problem if its `supports` has them all.
    origin : object
        A key for caches. Problems whose `origin` is the same object have the same system, horizon,
        weights, row matrices and rules, as the look-ahead problems of one "mpc" run do. Their
        profiles, initial modes, dwell times served and caps spent may differ.

    Notes
    -----
    Above 16,384 modes, the weights, prices, rules and limits cannot be by mode: state them by
    device. `Q`, `R`, `S`, `mode_price`, `switch_cost`, `terms`, `automaton` and `normal_form`,
    which have an entry for each mode, then raise `TooLargeError`.
    """

    system: SwitchedSystem
    horizon: int
    features: frozenset[Feature]
    origin: object
    _data: HorizonData  # the weights and profiles, with the structure that they belong to
    _rules: HorizonRules  # the switching rules, from their state before step 0
    _x0_scale: Array | None  # in a window, the size (n,) of the terms that x0 was summed from
    _timing: Timing | None = None
    _first_step: int = 0  # in a window, the step of the clock at which it starts
    _view: Any = None  # the Model that it was lowered from, for loops and results; or None

    def __init__(
        self,
        system: SwitchedSystem,
        horizon: int,
        Q: Weight | None = None,
        R: Weight | None = None,
        *,
        Qf: ArrayLike | Stack | None = None,
        S: Weight | None = None,
        x_ref: ArrayLike | Stack | None = None,
        u_ref: ArrayLike | Stack | None = None,
        forecast: ArrayLike | Stack | None = None,
        x_price: ArrayLike | Stack | None = None,
        u_price: ArrayLike | Stack | None = None,
        mode_price: ArrayLike | Stack | None = None,
        level_price: ArrayLike | Stack | None = None,
        final_price: ArrayLike | Stack | None = None,
        switch_cost: ArrayLike | Stack | None = None,
        switching: Switching | Stack | None = None,
        bounds: Bounds | None = None,
        constraints: Constraints | None = None,
        terminal: Constraints | None = None,
        guards: Guards | None = None,
        clock: Clock | None = None,
    ) -> None:
        timing, given = read_timing(dict(locals()))
        data = read_data(system, horizon, given)
        self._set(_timing=timing)
        logic, N = data.structure.logic, data.horizon
        rules = HorizonRules(Graphs(logic, N, False), RuleState.of(logic.start(), N), N)
        self._join(data, rules, object(), None)

    def _join(
        self, data: HorizonData, rules: HorizonRules, origin: object, x0_scale: Array | None
    ) -> Problem:
        structure = data.structure
        self._set(
            system=structure.system,
            horizon=data.horizon,
            features=structure.features,
            origin=origin,
            _data=data,
            _rules=rules,
            _x0_scale=x0_scale,
        )
        return self

    @property
    def clock(self) -> Clock | None:
        """The clock, if there is one. That of a look-ahead problem starts at its own step 0."""
        return None if self._timing is None else self._timing.clock._shifted(self._first_step)

    @property
    def _structure(self) -> Structure:
        """The parts that are the same at every step: the system, the rows' matrices, the rules."""
        return self._data.structure

    @property
    def _logic(self) -> SwitchingLogic:
        """The rules and switching costs of the plant and of each device."""
        return self._data.structure.logic

    def _spread(self, weight: Array) -> Array:
        self.system._numbering.require_list(
            "A weight by step and mode", f"Use problem.factors.stage. {BY_DEVICE}"
        )
        rows = weight if len(weight) == 1 else rows_from(weight, 0, self.horizon)
        return np.broadcast_to(rows, (self.horizon, self.system.n_modes, *weight.shape[2:]))

    @property
    def Q(self) -> Array:
        """The state weights, shape (N, q, n, n)."""
        return self._spread(self._data.weights.Q)

    @property
    def R(self) -> Array:
        """The input weights, shape (N, q, m, m)."""
        return self._spread(self._data.weights.R)

    @property
    def S(self) -> Array:
        """The cross weights, shape (N, q, n, m)."""
        return self._spread(self._data.weights.S)

    @property
    def Qf(self) -> Array:
        """The final weight, shape (n, n)."""
        return self._data.weights.Qf

    @property
    def x_ref(self) -> Array:
        """The state reference, shape (N + 1, n)."""
        return self._data.reference("x_ref")

    @property
    def u_ref(self) -> Array:
        """The input reference, shape (N, m)."""
        return self._data.reference("u_ref")

    forecast = _profile("forecast", "The forecast, shape (N, p).")
    x_price = _profile("x_price", "The prices on the states, shape (N + 1, n); row 0 is not read.")
    u_price = _profile("u_price", "The prices on the inputs, shape (N, m).")
    level_price = _profile("level_price", "The prices on the levels, shape (N, devices).")

    @property
    def mode_price(self) -> Array:
        """The prices on the modes, shape (N, q)."""
        check_table("problem.mode_price", self.system, self.horizon, "Use problem.level_price.")
        return np.broadcast_to(
            self._data.profile("mode_price"), (self.horizon, self.system.n_modes)
        )

    @property
    def final_price(self) -> Array:
        """The further price on x(N), shape (n,)."""
        return self._structure.final_price

    @cached_property
    def switch_cost(self) -> Array:
        """The switching costs (q, q), [from, to], those of the devices included."""
        self.system._numbering.require_list("problem.switch_cost", "Use each track's cost.")
        whole, *devices = self._logic.rulesets
        return frozen(sum((x.cost[np.ix_(x.choice, x.choice)] for x in devices), whole.cost))

    @property
    def initial_mode(self) -> int | None:
        """The mode before step 0, if it is known."""
        return self._rules.state.mode

    @cached_property
    def switching(self) -> Switching:
        """The switching rules, with an array or a number in place of each that was left out.

        In a look-ahead problem, `initial_mode` is the last mode applied. The dwell time served and
        the caps spent are in `tracks` only.
        """
        return joined(self._stated_rules())

    def _stated_rules(self) -> list[Switching]:
        rulesets, mode = self._logic.rulesets, self.initial_mode
        if mode is None or not self._rules.graphs.replanning:
            return [x.rules for x in rulesets]
        now = {"initial_dwell": None}
        return [replace(x.rules, initial_mode=int(x.own(mode)), **now) for x in rulesets]

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds. Each side is a vector, or one row for each time, with inf for no bound."""
        data, given = self._data, limit_arguments(self._data)["bounds"]
        moving = {name: data.profile(name) for name in BOUNDS if len(data.profiles[name]) > 1}
        bounds: Bounds = replace(given, **moving)
        return bounds

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints, with an array for each matrix and limit that was given."""
        return tuple(limit_arguments(self._data)["constraints"])

    @property
    def terminal(self) -> tuple[Constraint, ...]:
        """The terminal constraints, in the same form as `constraints`."""
        return tuple(limit_arguments(self._data)["terminal"])

    @property
    def guards(self) -> dict[int, list[Constraint]]:
        """The guards by the number of their mode, in the same form as `constraints`."""
        return dict(limit_arguments(self._data)["guards"])

    @property
    def factors(self) -> Factors:
        """Square roots of the weights, which give each quadratic term as a sum of squares."""
        return self._data.weights.factors

    @property
    def terms(self) -> Terms:
        """What the forecast adds to the next state, and all the prices, by step and mode."""
        return self._data.terms

    @property
    def rows(self) -> Rows:
        """All bounds, constraints and guards, as rows ``low ≤ H x + G u + shift ≤ high``."""
        return self._data.rows

    @property
    def tracks(self) -> tuple[Track, ...]:
        """One `Track` for the plant and for each device, if it has a rule or a switching cost."""
        return self._rules.tracks

    @property
    def automaton(self) -> Automaton:
        """The graph whose paths of N edges are the mode sequences that obey all the rules."""
        return self._rules.automaton

    @property
    def first_modes(self) -> Sequence[int]:
        """The modes that the switching rules admit at step 0, as in `Step.allowed_modes`."""
        return self._rules.first_modes

    @cached_property
    def normal_form(self) -> NormalForm:
        """An equivalent problem with linear dynamics and a sum of squares for its stage cost.

        It leaves out `rows`. It raises `UnsupportedProblemError` if R is singular.
        """
        self.system._numbering.require_list("The normal form")
        cache, automaton = self._data.cache, self.automaton
        if "first window" in cache:  # a shrinking horizon: this is the tail of the first window
            whole: NormalForm = cache["first window"].normal_form
            return whole.tail(whole.horizon - self.horizon, automaton)
        if "form" in cache:
            shared: NormalForm = cache["form"]
            return replace(shared, automaton=automaton)
        if self.factors.singular:
            raise UnsupportedProblemError("A problem with a singular R has no normal form.")
        if self.features <= _LINEAR:
            form = linear_form(self.system, self.factors, self.x_ref, automaton)
        else:
            form = repriced_form(self, self.terms)
        cache["form"] = form
        return form

    def cost_parts(self, states: Array, inputs: Array, modes: IntArray) -> dict[str, float]:
        """Return the "tracking", "prices", "switching" and "soft limits" parts of `cost`."""
        modes = np.asarray(modes, np.int64)
        return cost_parts(self._data.over(len(modes)), self._rules, states, inputs, modes)

    def cost(self, states: Array, inputs: Array, modes: IntArray) -> float:
        """Return the cost of a run: `states` (K + 1, n), `inputs` (K, m) and `modes` (K,).

        The terminal cost falls on the last state. Past their ends, the last row of each profile
        and the last per-step weight go on, unless they are periodic.
        """
        return sum(self.cost_parts(states, inputs, modes).values())

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some of the constructor's arguments changed.

        A Qf that was left to default goes on following Q. Profiles keep their extra rows, and
        those with time stamps are read anew by the clock.
        """
        default: dict[str, Any] = {} if self._data.weights.own_final else {"Qf": None}
        if self._timing is not None and changes.get("clock", True) is not None:
            default |= self._timing.arguments
        try:
            return Problem(**(arguments_of(self) | default | changes))
        except ProblemError as error:
            system = changes.get("system")
            if not isinstance(system, SwitchedSystem) or system._sizes == self.system._sizes:
                raise
            raise ProblemError(
                f"{error} The new system has other sizes, but replace() keeps each argument in the "
                "old ones, defaults too. Make a new Problem."
            ) from None

    def __repr__(self) -> str:
        features = ", ".join(feature for feature in Feature if feature in self.features)
        extras = f", with {features}" if features else ""
        return f"Problem({self.system!r}, horizon={self.horizon}{extras})"

    def _repr_html_(self) -> str:
        return html_table(problem_rows(self))


def repriced_form(problem: Problem, terms: Terms) -> NormalForm:
    """Return the normal form under any `terms`, whose `u_price` may be by mode too: (N, q, m)."""
    references = problem.x_ref, problem.u_ref
    return affine_form(
        problem.system, problem.factors, references, terms, problem.rows, problem.automaton
    )


def assemble(
    data: HorizonData, rules: HorizonRules, origin: object, x0_scale: Array | None
) -> Problem:
    """Return a Problem made of data and rules that are checked already."""
    return Problem.__new__(Problem)._join(data, rules, origin, x0_scale)


def arguments_of(problem: Problem) -> dict[str, Any]:
    """Return the constructor's arguments that give this problem again, in their shortest form.

    The forecast, a price, a switching rule or the switching costs are None at their defaults.
    """
    data, system = problem._data, problem.system
    profiles = {
        name: rows if name.endswith("_ref") or isinstance(rows, Stack) or rows.any() else None
        for name, rows in profile_arguments(data).items()
    }
    if system._E.shape[2] and profiles["forecast"] is None:
        profiles["forecast"] = np.zeros(system._E.shape[2])
    rules = {
        "switching": joined([without_free(rules) for rules in problem._stated_rules()]),
        "switch_cost": cost_argument(data.structure.logic.rulesets),
    }
    head = {"system": system, "horizon": problem.horizon, "clock": problem.clock}
    return head | weight_arguments(data) | profiles | rules | limit_arguments(data)
