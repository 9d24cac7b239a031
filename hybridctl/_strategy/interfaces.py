"""What a strategy implements."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hybridctl._arrays import Array, IntArray, as_array, frozen
from hybridctl._errors import HybridctlError, ProblemError, SolverError, UnsupportedProblemError
from hybridctl._model.features import Feature
from hybridctl._model.modes import BY_DEVICE, too_many
from hybridctl._problem.problem import Problem
from hybridctl._strategy.compilation import eager_compilation
from hybridctl._strategy.estimation import Estimator


class Step(NamedTuple):
    """What a policy sees at step `k`.

    `x` (n,) is the measured state. `previous_mode` is None before a first mode. `allowed_modes`
    are those that break no rule now and, within the horizon, lead to no dead end, in ascending
    order. They are a tuple, or above 16,384 modes, a sequence that answers ``in``, ``len``, truth
    and indexing, and that raises `TooLargeError` if a loop would list more than that many.
    """

    k: int
    x: Array
    previous_mode: int | None
    allowed_modes: Sequence[int]


class Action(NamedTuple):
    """A policy's choice: a `mode` and an input `u` (m,), which is left out if there is no B."""

    mode: int
    u: Array = frozen(np.zeros(0))


class Relaxed(NamedTuple):
    """A relaxed solution: `states` (N + 1, n), `inputs` (N, m) and `scores` (N, q).

    ``scores[k, i]`` is low where mode i fits step k.
    """

    states: Array
    inputs: Array
    scores: Array


class Policy(ABC):
    """The feedback law of one run. It may keep state from one step to the next.

    Steps come in order. Outside the Simulator (python-control, plots) one step may be asked about
    several times, and then the last call is the one that counts.

    Attributes
    ----------
    horizon : int or None
        The number of steps for which it can act, or None for any number.
    local : bool
        Whether it follows one plan, and so is good only near the x0 that it was designed for.
    lower_bound : float or None
        A proven bound on the best cost from the x0 that it was designed for.
    tolerance : float
        The gap that was asked for. A run within it of `lower_bound` is "optimal".
    stats : mapping
        Figures for `Result.stats`, read when the run has ended.
    lookahead : int or None
        The steps of each plan, if it replans over a receding horizon. Terminal constraints then
        hold at the end of each plan, and not at the end of the run.
    relaxed : bool
        Whether it has given up a limit on the states, as it could not keep it. The steps outside
        are then listed in `violations`, and are not its fault.
    logging : bool
        False in a loop with no end, where `stats` must not grow from step to step.
    """

    horizon: int | None = None
    local: bool = False
    lower_bound: float | None = None
    tolerance: float = 0.0
    stats: Mapping[str, Any] = MappingProxyType({})
    lookahead: int | None = None
    relaxed: bool = False
    logging: bool = True

    @abstractmethod
    def act(self, step: Step) -> Action:
        """Choose the mode and the input for one step."""

    def foresee(self, profiles: Mapping[str, Array]) -> None:
        """Take the profiles that replace the problem's own at the next `act`.

        Each has the shape (rows, width). Row 0 is that step's, and the last row goes on.
        """
        if profiles:
            raise UnsupportedProblemError(
                f"This controller cannot take a new {', '.join(profiles)} as it runs. Use 'mpc'."
            )

    def plan(self) -> tuple[Problem, Policy] | None:
        """Return the window and the policy behind the last action, if it replans."""
        return None

    def memory(self) -> Mapping[str, Any] | None:
        """Return what it has to know to go on after a restart, as numbers, lists and arrays.

        With None, a policy that has a `horizon` is led through its past steps again, and one that
        has none is taken to need nothing.
        """
        return None

    def recall(self, memory: Mapping[str, Any]) -> None:  # noqa: B027
        """Go on, as a new policy, from another's `memory`."""


class Controller(ABC):
    """A strategy's settings. Its constructor's keywords are its options.

    Attributes
    ----------
    name : str
        The name by which users ask for it.
    supports : frozenset of Feature
        What it handles past the paper's problem. The Simulator refuses the rest for it.
    """

    name: ClassVar[str]
    supports: ClassVar[frozenset[Feature]] = frozenset()

    @abstractmethod
    def design(self, problem: Problem, x0: Array) -> Policy:
        """Return the policy for a run from `x0` (n,)."""

    def redesign(self, problem: Problem, x0: Array, previous: Policy | None) -> Policy:
        """Design for one window of a replanning run; `previous` is the last window's policy.

        Override it to carry work from one window to the next.
        """
        return self.design(problem, x0)

    def design_loop(
        self, problem: Problem, prior: Array, estimator: Estimator | None, delay: int
    ) -> Policy | None:
        """Return a policy that does a loop's estimating and delay itself, or None to leave them.

        A loop with an estimator or a delay asks this before `design`. Such a policy gets the raw
        outputs as `Step.x` if there is an estimator, with NaN for a missing one. Its `k`,
        `previous_mode` and profiles are those of the plant's present, and its `allowed_modes`
        those of the step at which the action is applied. `prior` (n,) is the estimator's.
        """
        return None

    def prepare(self, problem: Problem) -> None:
        """Import and compile what `design` will need, so that no step of a loop waits for it.

        By default it designs once, from the reference.
        """
        eager_compilation.set()
        with contextlib.suppress(HybridctlError):
            self.design(problem, problem.x_ref[0])

    def export(self, problem: Problem, *, prefix: str, dtype: str) -> Mapping[str, str]:
        """Return this controller as C source: the text of each file, by its name.

        Every name in it starts with `prefix`, and `dtype` is "float32" or "float64".
        """
        raise UnsupportedProblemError(
            f"{name_of(self)!r} cannot be exported as C. 'mpc' and 'infinite-horizon' can."
        )


class Relaxation(ABC):
    """Stages (a) and (b) of the four-stage method: a convex stand-in for the choice of modes."""

    name: ClassVar[str]

    @abstractmethod
    def relax(self, problem: Problem, x0: Array) -> Relaxed:
        """Solve the relaxed problem from `x0` (n,)."""


class Projection(ABC):
    """Stage (c) of the four-stage method: from a relaxed solution to modes."""

    name: ClassVar[str]

    @abstractmethod
    def project(self, problem: Problem, x0: Array, relaxed: Relaxed) -> IntArray:
        """Return modes (N,) that `problem.automaton` admits."""


def name_of(strategy: object) -> str:
    """Return a strategy's name, or its class's where it has none."""
    return str(getattr(strategy, "name", type(strategy).__name__))


def check_support(controller: Controller, problem: Problem) -> None:
    """Raise `UnsupportedProblemError` if the problem has a feature that the controller lacks."""
    if missing := problem.features.difference(controller.supports):
        raise UnsupportedProblemError(
            f"{name_of(controller)!r} does not support {', '.join(sorted(missing))}. "
            "Remove them from the problem, or use a controller that does ('hybridctl list')."
            + " A Model has a singular R if an input has no square in the cost, or with hc.peak."
            * (Feature.SINGULAR_R in missing and problem._view is not None)
        )


def check_listed(controller: Controller, problem: Problem) -> None:
    """Raise `TooLargeError` for a controller that lists the modes, if there are over 16,384."""
    if not (numbering := problem.system._numbering).listed:
        raise too_many(repr(name_of(controller)), numbering.size, BY_DEVICE)


def check_relaxed(relaxation: Relaxation, problem: Problem, relaxed: object) -> Relaxed:
    """Return what a relaxation gave, or raise `SolverError` if it is not a sound `Relaxed`."""
    (q, n, m), N = problem.system.B.shape, problem.horizon
    owner = f"The relaxation {name_of(relaxation)!r}"
    if not isinstance(relaxed, Relaxed):
        raise SolverError(f"{owner} returned {type(relaxed).__name__}, not a Relaxed.")
    parts = []
    for field, part, shape in zip(
        Relaxed._fields, relaxed, [(N + 1, n), (N, m), (N, q)], strict=True
    ):
        try:
            parts.append(as_array(field, part))
        except ProblemError as error:
            raise SolverError(f"{owner} is at fault: {error}") from None
        if parts[-1].shape != shape:
            raise SolverError(f"{owner} returned {field} of shape {parts[-1].shape}, not {shape}.")
    return Relaxed(*parts)


def check_modes(projection: Projection, problem: Problem, modes: Any) -> IntArray:
    """Return what a projection gave, or raise `SolverError` if it is not N admissible modes."""
    owner, given = f"The projection {name_of(projection)!r}", np.asarray(modes)
    N, q = problem.horizon, problem.system.n_modes
    if given.shape != (N,) or given.dtype.kind not in "iu" or not np.isin(given, range(q)).all():
        raise SolverError(f"{owner} must return {N} integers from 0 to {q - 1}, not {given!r}.")
    if (k := len(problem.automaton.walk(given.tolist())) - 1) < N:
        raise SolverError(
            f"{owner} returned modes that cannot obey the switching rules from step {k} on. "
            "problem.automaton.shortest_path(scores) gives admissible ones."
        )
    return given.astype(np.int64)
