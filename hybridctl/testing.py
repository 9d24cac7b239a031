"""Conformance checks for Controllers, Relaxations, Projections and Estimators.

In a plugin's tests::

    @parametrize_with_checks(MyProjection(), MyController(option=3))
    def test_conformance(check):
        check()
"""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hybridctl._arrays import Array, frozen
from hybridctl._errors import (
    HybridctlError,
    SolverError,
    UnsupportedProblemError,
    import_extra,
)
from hybridctl._estimator_checks import check_some_plant, estimator_checks, require
from hybridctl._loop.result import Result
from hybridctl._loop.simulator import solve
from hybridctl._model.devices import Device
from hybridctl._model.features import Feature
from hybridctl._model.limits import Bounds, Constraint
from hybridctl._model.stacks import per_device, per_mode, per_step
from hybridctl._model.switching import Switching
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import (
    Controller,
    Projection,
    Relaxation,
    Relaxed,
    Step,
    check_modes,
    check_relaxed,
    name_of,
)
from hybridctl._strategy.registry import KINDS, kind_of, make, registry

__all__ = ["checks", "parametrize_with_checks"]

_A = np.array([[[0.9, 0.3], [0, 1.1]], [[0.6, 0], [0.4, 0.8]], [[1.0, -0.3], [0.3, 0.5]]])
_B = np.array([[[0], [1.0]], [[1.0], [0]], [[0.5], [0.5]]])
_X0, _N = frozen(np.array([1.0, -2.0])), 5
_TANK = {"x_min": [0.3, -2], "u_min": -1, "u_max": 1}
_LIMITS = {Feature.STATE_BOUNDS, Feature.INPUT_BOUNDS, Feature.CONSTRAINTS}
_LIMITS |= {Feature.TERMINAL, Feature.GUARDS}
_FREE_HOLD = "hold mode with R = 0"  # only for a controller that lists SINGULAR_R


def _linear_terms() -> dict[str, dict[str, Any]]:
    waves = np.sin(np.arange(3.0 * _N)).reshape(_N, 3)
    return {
        "forecast": {"system": SwitchedSystem(_A, _B, E=[1, -1]), "forecast": waves[:, 0]},
        "prices": {"x_price": [1, -1], "u_price": waves[:, 1], "mode_price": waves},
        "negative cost": {"mode_price": waves - 9, "final_price": [2, 1]},
        "price with no weight": {"Q": [0, 1], "Qf": 0, "x_price": [-3, 0]},
    }


def _devices() -> dict[str, dict[str, Any]]:
    devices = [Device("valve", [0, 0.8]), Device("stage", [-0.3, 0.2], (-1, 0, 1))]
    system = SwitchedSystem(_A[0], _B[0], devices=devices)
    rules = per_device([Switching(initial_mode=0, max_uses=[_N, 1]), Switching(min_dwell=2)])
    return {
        "devices": {"system": system},
        "level prices": {"system": system, "level_price": [1.5, -0.5]},
        "device rules": {"system": system, "switching": rules},
        "device costs": {"system": system, "switch_cost": per_device([0.5, None])},
        "limited levels": {"system": system, "constraints": [Constraint(levels=[1, 1], max=0)]},
    }


def _limits() -> dict[str, dict[str, Any]]:
    floor = np.linspace([-9, -0.5], [-9, 0.5], _N + 1)
    guards = {1: [Constraint(x=[1, 0], min=0.5)], 2: [Constraint(u=[1], min=-0.1, max=0.1)]}
    return {
        "per-step bounds": {"bounds": Bounds(x_min=floor)},
        "soft limits": {"bounds": Bounds(x_min=0.5, soft=2)},
        "constraints": {"constraints": [Constraint(x=[0.2, 0], u=[1], min=-0.1, max=0.1)]},
        "terminal": {"terminal": [Constraint(x=[1, 1], min=1)]},
        "guards": {"guards": guards},
        "moving coefficients": {
            "system": SwitchedSystem(per_step([_A * (1 - k / 8) for k in range(_N)]), _B),
            "constraints": [Constraint(u=per_step(range(1, _N + 1)), min=-0.6, max=0.6)],
        },
        "singular R": {"Q": 0, "Qf": 0, "R": 0, "u_price": 1, "bounds": Bounds(**_TANK)},
    }


@functools.cache
def _samples() -> dict[str, tuple[Problem, Array]]:
    """Return small problems, each with one feature or corner that makes a difference to it."""
    plain = Problem(SwitchedSystem(_A, _B), _N, 1, 1, Qf=1)
    holding = SwitchedSystem(_A, _B * [[[0]], [[1]], [[1]]])
    changes: dict[str, dict[str, Any]] = {
        "plain": {},
        "one step": {"horizon": 1},
        "one mode": {
            "system": SwitchedSystem(_A[:1], _B[:1]),
            "switching": None,
            "switch_cost": None,
        },
        "no input": {
            "system": SwitchedSystem(_A),
            "R": None,
            "S": None,
            "u_ref": None,
            "bounds": None,
        },
        "per-step weights": {"Q": per_step(range(1, _N + 1))},
        "hold mode": {"system": holding, "R": per_mode([3, 1, 2])},
        _FREE_HOLD: {"system": holding, "R": per_mode([0, 1, 2])},
        "offsets": {"system": SwitchedSystem(_A, _B, c=[[0.5, 0], [0, -0.5], [0.2, 0.2]])},
        "cross weight": {"S": [0.3, -0.4]},
        "references": {"x_ref": np.linspace([0, 0], [1, -1], _N + 1), "u_ref": 0.2},
        "switching costs": {"switch_cost": 0.4, "switching": Switching(initial_mode=2)},
        "dwell times": {"switching": Switching(min_dwell=2, max_dwell=2)},
        "allowed changes": {
            "switching": Switching(initial_mode=1, allowed=[[1, 0, 0], [0, 1, 1], [0, 0, 1]])
        },
        "max_switches": {"switching": Switching(max_switches=1)},
        "max_uses": {"switching": Switching(max_uses=2)},
        "input bounds": {"bounds": Bounds(u_min=-0.3, u_max=0.3)},
        "state bounds": {"bounds": Bounds(x_min=[None, -0.5])},
        **_linear_terms(),
        **_devices(),
        **_limits(),
        "initial_dwell": {"switching": Switching(initial_mode=0, initial_dwell=1, min_dwell=3)},
        "nested weights": {"Q": per_step([per_mode([1, k, 2]) for k in range(_N)])},
    }
    samples = {label: (plain.replace(**change), _X0) for label, change in changes.items()}
    return samples | {"zero state": (plain, frozen(np.zeros(2)))}


def _run(controller: Controller, problem: Problem, x0: Array) -> Result | None:
    """Return the run, or None where the controller refuses or gives up in a permitted way."""
    try:
        return solve(problem, x0, controller)
    except UnsupportedProblemError:
        declared = problem.features and problem.features <= controller.supports
        require(not declared, "It refuses a feature that it lists in `supports`.")
        require(problem is not _samples()["plain"][0], "It refuses the paper's own problem.")
    except SolverError as error:
        if error._caught or not problem.features & _LIMITS:
            raise
    return None


def _check_controller(controller: Controller, problem: Problem, x0: Array) -> None:
    if (result := _run(controller, problem, x0)) is None:
        return
    if result.lower_bound is not None:
        optimum = solve(problem, x0, gap=1e-10).cost
        message = f"Its lower bound {result.lower_bound} is above the optimum {optimum}."
        require(result.lower_bound <= optimum + 1e-8 * abs(optimum), message)
    again = solve(problem, x0, controller)
    require(np.isclose(again.cost, result.cost), "A second run of the same problem differs.")
    policy, previous = controller.design(problem, x0), problem.initial_mode
    for k, node in enumerate(problem.automaton.walk(result.modes)[:-1]):
        allowed = problem.automaton.modes(k, node)
        step = Step(k, result.states[k], previous, allowed)
        first, second = policy.act(step), policy.act(step)
        same = first.mode == second.mode and np.allclose(first.u, second.u)
        require(same, f"Asked about step {k} twice, its policy gives two actions.")
        previous = int(result.modes[k])


def _check_shift(controller: Controller) -> None:
    """Moving the origin changes nothing, unless references, offsets or forecasts are ignored."""
    problem, shift = _samples()["plain"][0], np.array([5.0, -3.0])
    c = shift - _A @ shift
    ways: dict[str, dict[str, Any]] = {
        "offsets": {"system": SwitchedSystem(_A, _B, c)},
        "a forecast": {"system": SwitchedSystem(_A, _B, E=c[..., None] / 2), "forecast": 2},
    }
    for way, change in ways.items():
        moved = problem.replace(x_ref=shift, **change)
        if moved.features <= controller.supports:
            costs = solve(problem, _X0, controller).cost, solve(moved, _X0 + shift, controller).cost
            message = f"Moving the origin by {way} changes its cost: {costs}."
            require(np.isclose(*costs, rtol=1e-3), message)


def _check_prices(controller: Controller) -> None:
    """A price on u is a reference for it, but for a constant. The constant makes it negative."""
    problem = _samples()["plain"][0]
    priced, aimed = problem.replace(u_price=-0.7, mode_price=-9), problem.replace(u_ref=0.7)
    if priced.features | aimed.features <= controller.supports:
        a, b = (solve(each, _X0, controller).cost for each in (priced, aimed))
        a += _N * (9 + 0.7**2 / 2)
        require(np.isclose(a, b, rtol=1e-2), f"A price and its reference cost {a} and {b}.")


def _check_relaxation(relaxation: Relaxation, problem: Problem, x0: Array) -> None:
    first, second = (
        check_relaxed(relaxation, problem, relaxation.relax(problem, x0)) for _ in "12"
    )
    require(np.allclose(first.states[0], x0, atol=1e-6), "Its states do not start at x0.")
    require(np.allclose(first.scores, second.scores), "A second call gives other scores.")


def _check_score_order(relaxation: Relaxation) -> None:
    """Mode 1 keeps the state where it is wanted; modes 0 and 2 throw it far off, two ways."""
    system = SwitchedSystem([0.5 * np.eye(2)] * 3, _B, c=[[9, 9], [0, 0], [-9, -9]])
    problem = Problem(system, _N, 1, 1)
    scores = check_relaxed(relaxation, problem, relaxation.relax(problem, _X0 / 10)).scores
    best = scores[:, 1] < scores[:, [0, 2]].min(axis=1)
    require(
        best.all(),
        f"Its scores are not lowest for the mode that fits. Mode 1 is expected at every step, but "
        f"step {best.argmin()} has the scores {scores[best.argmin()]}; lower is better. The "
        f"problem is Problem(SwitchedSystem(A={system.A[0].tolist()}, B={_B.tolist()}, "
        f"c={system.c.tolist()}), {_N}, Q=1, R=1), from x0 = {(_X0 / 10).tolist()}. Only mode 1 "
        "has no offset, so only it keeps the state near zero.",
    )


def _relaxed(problem: Problem, x0: Array, scores: Array) -> Relaxed:
    states = np.linspace(x0, 0 * x0, problem.horizon + 1)
    inputs = np.zeros((problem.horizon, problem.system.n_inputs))
    return Relaxed(frozen(states), frozen(inputs), frozen(scores))


def _check_projection(projection: Projection, problem: Problem, x0: Array) -> None:
    shape, rng = (problem.horizon, problem.system.n_modes), np.random.default_rng(0)
    for scores in (np.zeros(shape), *rng.random((4, *shape))):
        relaxed = _relaxed(problem, x0, scores)
        first, second = (projection.project(problem, x0, relaxed) for _ in "12")
        same = np.array_equal(check_modes(projection, problem, first), second)
        require(same, "A second call gives other modes.")


def _check_clear_scores(projection: Projection) -> None:
    """Scores that single out the optimal schedule must lead to it."""
    problem, x0 = _samples()["plain"]
    best = solve(problem, x0, gap=1e-10)
    relaxed = Relaxed(best.states, best.inputs, frozen(1 - np.eye(3)[best.modes]))
    modes = projection.project(problem, x0, relaxed)
    require(np.array_equal(modes, best.modes), f"Clear scores for {best.modes} give {modes}.")


def _check_settings(strategy: Any, exercise: Callable[..., None]) -> None:
    """A strategy holds settings only, which can be sent to a study's workers."""
    from joblib.externals.loky.backend.reduction import dumps

    kind_of(type(strategy))
    copy = pickle.loads(dumps(strategy))
    before = repr(vars(copy))
    exercise(copy, _samples()["plain"][0].replace(horizon=_N - 1), _X0 * 2)
    require(repr(vars(copy)) == before, "A run changes it. It must hold settings only.")


_CHECKS: dict[str, tuple[Callable[..., None], dict[str, Callable[..., None]]]] = {
    "controller": (
        _check_controller,
        {"moved origin": _check_shift, "price as reference": _check_prices},
    ),
    "relaxation": (_check_relaxation, {"order of scores": _check_score_order}),
    "projection": (_check_projection, {"clear scores": _check_clear_scores}),
}
# No relaxation or projection is given these.
_PAST_PARTS = {Feature.GUARDS, Feature.SINGULAR_R, Feature.MOVING_COEFFICIENTS}


def _asserted(check: Callable[..., None], *arguments: Any) -> None:
    try:
        check(*arguments)
    except HybridctlError as error:
        raise AssertionError(f"{type(error).__name__}: {error}") from error


def _on_sample(check: Callable[..., None], strategy: Any, problem: Problem, x0: Array) -> None:
    try:
        _asserted(check, strategy, problem, x0)
    except AssertionError as error:
        error.add_note(f"The problem is {problem!r}, from x0 = {x0.tolist()}.")
        raise


def _made(strategy: Any) -> Any:
    if isinstance(strategy, str | Mapping):
        name = strategy if isinstance(strategy, str) else strategy.get("name")
        kinds = [kind for kind in KINDS if name in registry().names(kind)]
        return make(kinds[0] if kinds else "controller", strategy, {})
    return strategy() if isinstance(strategy, type) else strategy


def checks(strategy: Any) -> Iterator[tuple[str, Callable[[], None]]]:
    """Yield (label, check) for a strategy, its class or its name.

    A fault raises AssertionError.
    """
    strategy = _made(strategy)
    kind = next((kind for kind, base in KINDS.items() if isinstance(strategy, base)), None)
    if kind == "estimator":
        yield "settings", functools.partial(_asserted, _check_settings, strategy, check_some_plant)
        for label, check in estimator_checks():
            yield label, functools.partial(_asserted, check, strategy)
        return
    each, specials = _CHECKS[kind or kind_of(type(strategy))]
    yield "settings", functools.partial(_asserted, _check_settings, strategy, each)
    for name, sample in _samples().items():
        if name == _FREE_HOLD and Feature.SINGULAR_R not in getattr(strategy, "supports", ()):
            continue
        if kind == "controller" or not sample[0].features & _PAST_PARTS:
            yield name, functools.partial(_on_sample, each, strategy, *sample)
    for label, special in specials.items():
        yield label, functools.partial(_asserted, special, strategy)


def parametrize_with_checks(*strategies: Any) -> Any:
    """Return a pytest mark that gives a test's argument `check` each check of the strategies."""
    pytest = import_extra("pytest", "test")
    cases = [
        pytest.param(check, id=f"{name_of(strategy)}: {label}")
        for strategy in map(_made, strategies)
        for label, check in checks(strategy)
    ]
    return pytest.mark.parametrize("check", cases)
