"""The conformance checks of an Estimator. They ask only what holds for any good observer."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, frozen
from hybridctl._errors import ProblemError, UnsupportedProblemError
from hybridctl._strategy.estimation import Estimator, Filter, Observed

_STEPS, _X0 = 300, frozen(np.array([1.0, -2.0]))
_CLOSELY = 20  # the steps at which each call is checked


def require(condition: object, message: str) -> None:
    """Raise AssertionError unless a condition holds."""
    if not condition:
        raise AssertionError(message)


def _turn(angle: float) -> Array:
    """Return a rotation: it forgets no error, so only the readings can remove one."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


class _Sample(NamedTuple):
    """A plant with `modes` modes. If it has one mode and several `A`, they follow each other."""

    A: list[Array]
    C: list[Any]
    modes: int = 1
    gaps: bool = False

    @property
    def observed(self) -> Observed:
        C = frozen(np.array(self.C, float))
        return Observed(frozen(np.array(self.A)), C, ("a", "b"), ("y", "z")[: C.shape[1]])


_BOTH, _TURNS = [[1, 0.5], [0, 2]], [_turn(0.6), _turn(0.9)]
_SAMPLES = {
    "one output": _Sample(_TURNS[:1], [[[1, 0.5]]]),
    "two outputs": _Sample(_TURNS[:1], [_BOTH]),
    "modes": _Sample(_TURNS, [[[1, 0.5]]], modes=2),
    "modes and two outputs": _Sample(_TURNS, [_BOTH], modes=2),
    "C by mode": _Sample(_TURNS, [[[1, 0.5]], [[0.8, 0.1]]], modes=2),
    "moving coefficients": _Sample(_TURNS, [[[1, 0.5]]]),
    "missing readings": _Sample(_TURNS[:1], [_BOTH], gaps=True),
}


def _designed(estimator: Estimator, sample: _Sample) -> Filter | None:
    """Return the filter, or None if the estimator refuses the plant, as its options may not fit."""
    try:
        designed = estimator.design(sample.observed)
    except (ProblemError, UnsupportedProblemError):
        return None
    require(isinstance(designed, Filter), f"design() returned {designed!r}, not a Filter.")
    return designed


def _shapes(what: str, state: Any) -> dict[str, tuple[int, ...]]:
    arrays = isinstance(state, Mapping) and all(
        isinstance(key, str) and isinstance(x, np.ndarray) and x.dtype.kind in "biuf"
        for key, x in state.items()
    )
    require(arrays, f"{what} returned {state!r}. Only a mapping from names to arrays can be saved.")
    require(all(np.isfinite(x).all() for x in state.values()), f"{what} returned {state!r}.")
    shapes = {key: x.shape for key, x in state.items()}
    fitting = shapes.get("x") == shapes.get("drift", _X0.shape) == _X0.shape
    require(fitting, f'{what} returned the shapes {shapes}; "x" and "drift" must be (2,).')
    return shapes


def _applied(method: Callable[..., Any], state: Mapping[str, Array], *arguments: Any) -> Any:
    """Call a filter's method twice, and check that it is a function of its arguments alone."""
    what, kept = f"{method.__name__}()", {key: x.copy() for key, x in state.items()}
    first = method(state, *arguments)
    require(_shapes(what, first) == _shapes(what, kept), f"{what} changes the state's shapes.")
    same = state.keys() == kept.keys() and all(np.array_equal(state[x], kept[x]) for x in kept)
    require(same, f"{what} changes the state that it is given, so a failed step would count.")
    first = {key: x.copy() for key, x in first.items()}
    second = method(kept, *arguments)
    same = all(np.array_equal(first[key], second[key]) for key in first)
    require(same, f"Called twice, {what} gives two answers. Keep all that changes in the state.")
    return first


def _errors(designed: Filter, sample: _Sample, prior: Array) -> Array:
    """Return the error of the estimate at each step of a run without noise."""
    rng, plant, x, mode, errors = np.random.default_rng(0), sample.observed, _X0, 0, []
    _shapes("start()", state := designed.start(prior.copy()))
    for k in range(_STEPS):
        C = plant.C[mode % len(plant.C)]
        y = np.where(sample.gaps & (rng.random(len(C)) < 0.3), np.nan, C @ x)
        call: Any = _applied if k < _CLOSELY else operator.call
        if not np.isnan(y).all():
            state = call(designed.correct, state, C, y)
        errors.append(np.abs(state["x"] - x).max())
        mode = int(rng.integers(sample.modes))
        A, offset = plant.A[mode if sample.modes > 1 else k % len(plant.A)], rng.normal(size=2)
        state, x = call(designed.predict, state, mode, A, offset), A @ x + offset
    return np.array(errors)


def _check_sample(sample: _Sample, estimator: Estimator) -> None:
    if (designed := _designed(estimator, sample)) is None:
        return
    errors = _errors(designed, sample, _X0)
    require(
        errors.max() < 1e-6,
        f"From the true state and exact readings, its estimate is {errors.max():.3g} off at step "
        f"{errors.argmax()}. It must follow each step's A, offset and C, and pass over a NaN.",
    )
    last = _errors(designed, sample, _X0 + 1)[-1]
    require(
        last < 0.1, f"From a prior that is 1 off, it is {last:.3g} off after {_STEPS} readings."
    )


def check_some_plant(estimator: Estimator, *_: object) -> None:
    """Run an estimator on the first plant that it takes, of which there must be one."""
    for sample in _SAMPLES.values():
        if (designed := _designed(estimator, sample)) is not None:
            _errors(designed, sample, _X0 + 1)
            return
    raise AssertionError("It refuses every plant of two states and one or two outputs.")


def _check_drift(estimator: Estimator) -> None:
    """Under a steady push, an estimate with a drift must come to predict the reading."""
    sample = _Sample([np.array([[0.5, 0.3], [0.2, 0.4]])], [[[1, 0.2]]])
    if (designed := _designed(estimator, sample)) is None:
        return
    (A,), (C,), state = sample.observed.A, sample.observed.C, designed.start(0 * _X0)
    if "drift" in state:
        for _ in range(20 * _STEPS):
            state = designed.predict(designed.correct(state, C, C @ _X0), 0, A, 0 * _X0)
        resting = np.linalg.solve(np.eye(2) - A, state["drift"])
        miss = abs(C @ (resting - _X0)).item() + abs(C @ (state["x"] - _X0)).item()
        require(miss < 0.1, f"With its drift the model rests {miss:.3g} off a steady reading.")


def estimator_checks() -> Iterator[tuple[str, Callable[[Estimator], None]]]:
    """Yield each check's label, and the function that applies it to an estimator."""
    for label, sample in _SAMPLES.items():
        yield label, functools.partial(_check_sample, sample)
    yield "steady drift", _check_drift
