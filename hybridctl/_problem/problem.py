"""The optimal control problem."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, IntArray, as_array, check_count, frozen
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._form.automaton import Automaton, compile_rules
from hybridctl._form.normal_form import NormalForm, normal_form
from hybridctl._model.switching import (
    Bounds,
    Switching,
    complete_bounds,
    complete_switching,
    read_table,
)
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem
from hybridctl._model.weights import (
    Factors,
    Weight,
    factor_stage,
    per_mode,
    per_step,
    psd_root,
    read_matrix,
    read_weight,
    semidefinite,
)

MAX_HORIZON = 100_000


class Feature(StrEnum):
    """What a problem may have past the paper's. A controller lists those that it supports."""

    OFFSETS = "offsets"
    CROSS_WEIGHT = "cross weight"
    REFERENCES = "references"
    SWITCH_COSTS = "switching costs"
    DWELL_TIMES = "dwell times"
    ALLOWED_CHANGES = "allowed changes"
    MAX_SWITCHES = "max_switches"
    MAX_USES = "max_uses"
    STATE_BOUNDS = "state bounds"
    INPUT_BOUNDS = "input bounds"


RULES = frozenset(
    {Feature.DWELL_TIMES, Feature.ALLOWED_CHANGES, Feature.MAX_SWITCHES, Feature.MAX_USES}
)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Choose N modes and inputs for a system, so as to minimise::

        ½ e(N)'Qf e(N) + Σ_k [½ e'Q e + ½ v'R v + e'S v] + switching costs

    with ``e = x - x_ref`` and ``v = u - u_ref``.

    Parameters
    ----------
    system : SwitchedSystem
    horizon : int
        The number of steps, N.
    Q, R, S : array_like, per_mode([...]) or per_step([...])
        Shapes (n, n), (m, m) and (n, m). A scalar Q or R is a multiple of I, and a vector a
        diagonal. R is positive definite, except on inputs with neither effect nor cost in a mode.
    Qf : array_like, optional
        Shape (n, n). It defaults to Q where that is one matrix.
    x_ref, u_ref : array_like, optional
        Shapes (n,) or (N + 1, n), and (m,) or (N, m).
    switch_cost : float or (q, q) array_like, optional
        Charged in full at each change of mode, [from, to].
    switching : Switching, optional
    bounds : Bounds, optional

    Attributes
    ----------
    Q, R, S : ndarray
        Read-only, indexed [k, mode]: shapes (N, q, n, n), (N, q, m, m) and (N, q, n, m).
    Qf, x_ref, u_ref, switch_cost : ndarray
        Shapes (n, n), (N + 1, n), (N, m) and (q, q).
    switching, bounds
        The given ones, with every free entry filled in.
    features : frozenset of Feature
        What this problem has past the paper's.
    """

    system: SwitchedSystem
    horizon: int
    Qf: Array
    x_ref: Array
    u_ref: Array
    switch_cost: Array
    switching: Switching
    bounds: Bounds
    features: frozenset[Feature]
    _weights: tuple[Array, Array, Array]  # Q, R and S, with shapes (1 or N, 1 or q, ...)
    _factors: Factors
    _own_final: bool  # whether Qf was given
    _final: Array  # the root of Qf

    def __init__(
        self,
        system: SwitchedSystem,
        horizon: int,
        Q: Weight,
        R: Weight | None = None,
        *,
        Qf: ArrayLike | None = None,
        S: Weight | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        switch_cost: ArrayLike | None = None,
        switching: Switching | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        if not isinstance(system, SwitchedSystem):
            raise ProblemError(f"system must be a SwitchedSystem, got {type(system).__name__}.")
        q, n, m = system.B.shape
        N = check_count("horizon", horizon, 1)
        if N > MAX_HORIZON or N * q * (n + m) ** 2 > MAX_ENTRIES:
            raise TooLargeError(
                f"The horizon is {N:,}. The limits are {MAX_HORIZON:,} steps and N q (n + m)² ≤ "
                f"{MAX_ENTRIES:,}. For a long run, give a short horizon to the controller 'mpc'."
            )
        if R is None and m:
            raise ProblemError(f"R is missing, and the system has {m} input(s). Give R, say R=1.")
        Q = semidefinite("Q", read_weight("Q", Q, (n, n), N, q))
        R = semidefinite("R", read_weight("R", 0 if R is None else R, (m, m), N, q))
        S = read_weight("S", 0 if S is None else S, (n, m), N, q)
        if Qf is None and Q.shape[:2] != (1, 1):
            raise ProblemError("Qf is missing. It defaults to Q only where Q is one matrix.")
        vars(self).update(_own_final=Qf is not None)
        Qf = Q if Qf is None else semidefinite("Qf", read_matrix("Qf", Qf, (n, n))[None, None])
        costs = read_table("switch_cost", 0 if switch_cost is None else switch_cost, q)
        if (costs < 0).any():
            raise ProblemError(f"switch_cost has the entry {costs.min():g}; none may be negative.")
        with np.errstate(all="ignore"):
            factors, final = factor_stage(Q, R, S, system.B), psd_root(Qf[0, 0])
        vars(self).update(
            system=system,
            horizon=N,
            Qf=Qf[0, 0],
            x_ref=_read_reference("x_ref", x_ref, N + 1, n),
            u_ref=_read_reference("u_ref", u_ref, N, m),
            switch_cost=costs,
            switching=complete_switching(
                Switching() if switching is None else switching, system.mode_names
            ),
            bounds=complete_bounds(Bounds() if bounds is None else bounds, n, m),
            _weights=(Q, R, S),
            _factors=factors,
            _final=final,
        )
        vars(self).update(features=self._find_features())

    def _find_features(self) -> frozenset[Feature]:
        rules, bounds = self.switching, self.bounds
        present = {
            Feature.OFFSETS: self.system.c.any(),
            Feature.CROSS_WEIGHT: self._weights[2].any(),
            Feature.REFERENCES: self.x_ref.any() or self.u_ref.any(),
            Feature.SWITCH_COSTS: self.switch_cost.any(),
            Feature.DWELL_TIMES: rules.min_dwell.max() > 1 or rules.max_dwell.min() < np.inf,
            Feature.ALLOWED_CHANGES: not rules.allowed.all(),
            Feature.MAX_SWITCHES: rules.max_switches < self.horizon,
            Feature.MAX_USES: rules.max_uses.min() < self.horizon,
            Feature.STATE_BOUNDS: np.isfinite([bounds.x_min, bounds.x_max]).any(),
            Feature.INPUT_BOUNDS: np.isfinite([bounds.u_min, bounds.u_max]).any(),
        }
        return frozenset(feature for feature, found in present.items() if found)

    def _spread(self, weight: Array) -> Array:
        return np.broadcast_to(weight, (self.horizon, self.system.n_modes, *weight.shape[2:]))

    @property
    def Q(self) -> Array:
        """The state weights, shape (N, q, n, n)."""
        return self._spread(self._weights[0])

    @property
    def R(self) -> Array:
        """The input weights, shape (N, q, m, m)."""
        return self._spread(self._weights[1])

    @property
    def S(self) -> Array:
        """The cross weights, shape (N, q, n, m)."""
        return self._spread(self._weights[2])

    @cached_property
    def automaton(self) -> Automaton:
        """The switching rules and switching costs, as a graph."""
        if self.features & RULES or Feature.SWITCH_COSTS in self.features:
            return compile_rules(self.switching, self.switch_cost, self.horizon)
        return Automaton.free(self.system.n_modes, self.horizon)

    @cached_property
    def normal_form(self) -> NormalForm:
        """The problem, less its bounds, as the paper's problem on `automaton`."""
        affine = not self.features <= RULES | {Feature.CROSS_WEIGHT}
        return normal_form(
            self.system,
            self._factors,
            self._final,
            self.x_ref,
            self.u_ref,
            self.bounds,
            self.automaton,
            affine,
        )

    def cost(self, states: Array, inputs: Array, modes: IntArray) -> float:
        """Return the cost of a run: `states` (K + 1, n), `inputs` (K, m) and `modes` (K,).

        The terminal cost falls on the last state. Past the horizon, the last row of each
        reference and the last per-step weight go on.
        """
        e, v = tracking_errors(self, states, inputs)
        total = max(quadratic_cost(self._weights, self.Qf, e, v, modes), 0.0)
        if Feature.SWITCH_COSTS in self.features and len(modes):
            total += self.switch_cost[modes[:-1], modes[1:]].sum()
            if self.switching.initial_mode is not None:
                total += self.switch_cost[self.switching.initial_mode, modes[0]]
        return float(total)

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some of the constructor's arguments changed.

        A Qf that was left to default goes on following Q.
        """
        default: dict[str, Any] = {} if self._own_final else {"Qf": None}
        return Problem(**(arguments_of(self) | default | changes))

    def __repr__(self) -> str:
        features = ", ".join(feature for feature in Feature if feature in self.features)
        extras = f", with {features}" if features else ""
        return f"Problem({self.system!r}, horizon={self.horizon}{extras})"


def _read_reference(name: str, value: ArrayLike | None, rows: int, size: int) -> Array:
    given = as_array(name, 0 if value is None else value, stack=(2, "step"))
    if size == 1 and given.shape == (rows,):
        given = given[:, None]
    elif given.shape == (size, 1) != (rows, size):
        given = given[:, 0]
    if given.shape not in ((), (size,), (1, size), (rows, size)):
        raise ProblemError(
            f"{name} has shape {given.shape}; it must be ({size},), or ({rows}, {size}) for one "
            "row a step. To follow a longer reference, make the horizon as long, and give the "
            "controller 'mpc' its own, shorter horizon."
        )
    return frozen(np.full((rows, size), given))


def rows_from(array: Any, first: int, count: int) -> Any:
    """Return `count` rows from `first` on, repeating the last row where the array ends."""
    if first + count <= len(array):
        return array[first : first + count]
    return array.take(np.arange(first, first + count), axis=0, mode="clip")


def tracking_errors(problem: Problem, states: Array, inputs: Array) -> tuple[Array, Array]:
    """Return e (K + 1, n) and v (K, m) along a run."""
    if Feature.REFERENCES not in problem.features:
        return states, inputs
    return (
        states - rows_from(problem.x_ref, 0, len(states)),
        inputs - rows_from(problem.u_ref, 0, len(inputs)),
    )


def quadratic_cost(weights: Any, Qf: Array, e: Array, v: Array, modes: IntArray) -> float:
    """Sum the quadratic terms of a run, for weights Q, R, S of shapes (1 or N, 1 or q, ...)."""
    total = float(e[-1].dot(Qf).dot(e[-1])) / 2
    sides = (e[:-1], e[:-1], 0.5), (v, v, 0.5), (e[:-1], v, 1.0)
    for weight, (left, right, share) in zip(weights, sides, strict=True):
        if len(weight) > 1:  # by step; the last one serves for all steps after
            head = min(len(weight), len(modes))
            total += share * float(
                np.einsum("ki,kij,kj->", left[:head], weight[:head, 0], right[:head])
            )
            left, right = left[head:], right[head:]
        for mode in range(weight.shape[1]):
            rows = modes == mode if weight.shape[1] > 1 else slice(None)
            total += share * float(np.vdot(left[rows].dot(weight[-1, mode]), right[rows]))
    return float(total)


def arguments_of(problem: Problem) -> dict[str, Any]:
    """Return the constructor's arguments that give this problem again, in their shortest form."""
    weights = {
        name: per_step(w[:, 0]) if len(w) > 1 else per_mode(w[0]) if w.shape[1] > 1 else w[0, 0]
        for name, w in zip("QRS", problem._weights, strict=True)
    }
    references = {
        name: rows[0] if (rows == rows[0]).all() else rows
        for name, rows in (("x_ref", problem.x_ref), ("u_ref", problem.u_ref))
    }
    same = ("system", "horizon", "Qf", "switch_cost", "switching", "bounds")
    return {name: getattr(problem, name) for name in same} | weights | references
