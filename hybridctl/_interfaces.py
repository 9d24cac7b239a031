"""What a strategy implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

from hybridctl._arrays import Array, IntArray
from hybridctl._errors import UnsupportedProblemError
from hybridctl._problem import Feature, Problem


class Step(NamedTuple):
    """What a policy sees at step `k`.

    `x` (n,) is the measured state. `previous_mode` is None before a first mode. `allowed_modes`
    are those that break no rule now and, within the horizon, lead to no dead end.
    """

    k: int
    x: Array
    previous_mode: int | None
    allowed_modes: tuple[int, ...]


class Action(NamedTuple):
    """A policy's choice: a `mode` and an input `u` (m,), which is empty where there is no B."""

    mode: int
    u: Array


class Relaxed(NamedTuple):
    """A relaxed solution: `states` (N + 1, n), `inputs` (N, m) and `scores` (N, q).

    ``scores[k, i]`` is low where mode i fits step k.
    """

    states: Array
    inputs: Array
    scores: Array


class Policy(ABC):
    """The feedback law of one run. It may keep state from one step to the next.

    Attributes
    ----------
    horizon : int or None
        The number of steps for which it can act, or None for any number.
    lower_bound : float or None
        A proven bound on the best cost from the x0 that it was designed for.
    tolerance : float
        The gap that was asked for. A run within it of `lower_bound` is "optimal".
    stats : mapping
        Figures for `Result.stats`, read when the run has ended.
    """

    horizon: int | None = None
    lower_bound: float | None = None
    tolerance: float = 0.0
    stats: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def act(self, step: Step) -> Action:
        """Choose the mode and the input for one step."""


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
        )
