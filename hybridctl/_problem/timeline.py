"""A problem's data from any step of a run, with what a loop has replaced since."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, frozen
from hybridctl._errors import ProblemError, suggest
from hybridctl._model.labels import Labels
from hybridctl._model.profiles import BOUNDS, PRICES, Profiles, check_order, read_course, trimmed
from hybridctl._model.stacks import Stack
from hybridctl._model.steps import Steps
from hybridctl._model.weights import WEIGHTS, Weights, weight_argument
from hybridctl._problem.coefficients import (
    at_the_end,
    coefficients_of,
    read_coefficient,
    restated,
    reweighted,
    values_at,
)
from hybridctl._problem.data import HorizonData, Structure

# Beside an override that repeats, the entry of its name and this ending is [[its period]].
PERIOD = "_period"
_CACHE_KEY = {"x_ref": "x_ref", "u_ref": "u_ref"} | dict.fromkeys(("forecast", *PRICES), "terms")
_INHERITED = ("x_ref", "u_ref", "terms", "rows")  # other cache entries depend on all profiles


def override_of(overrides: Profiles, name: str) -> Steps:
    """Return one of some overrides for all times from theirs on."""
    if (period := overrides.get(name + PERIOD)) is None:
        return Steps(overrides[name])
    return Steps(overrides[name][: int(period.item())], True)


def advanced(overrides: Profiles) -> Profiles:
    """Return overrides as they stand one step later."""
    later = {}
    for name, rows in overrides.items():
        if name + PERIOD in overrides:
            later[name] = override_of(overrides, name).span(1, len(rows))
        else:
            later[name] = rows[1:] if len(rows) > 1 else rows
    return later


class _Restated(NamedTuple):
    """The `structure` and the `weights` that some `values` made of a `base` and its `own`."""

    base: Structure
    own: Weights
    values: Mapping[str, Array]
    structure: Structure
    weights: Weights


class Timeline:
    """Gives the `HorizonData` from any step of a run.

    `overrides` replace profiles and coefficients by name. Their row 0 is that step's.
    """

    def __init__(self, data: HorizonData) -> None:
        self._first = self._last = data
        self._base = data.structure  # the last one, before its coefficients were moved on
        profiles = {name: trimmed(rows) for name, rows in data.profiles.items()}
        self._periodic = {name: x for name, x in data.stated.items() if name in profiles}
        self._ends = {name: rows[-1:] for name, rows in profiles.items()}
        self._moving = {name: rows for name, rows in profiles.items() if len(rows) > 1}
        self._warned: set[tuple[str, str]] = set()  # the warnings that this run has had
        self._weights = data.weights.trimmed()
        self._end_weights = self._weights.steps(self._weights.length - 1)
        self._coefficients = coefficients_of(data)
        self._changing = {  # the weights of N steps are moved on as they are, with their factors
            name: x
            for name, x in self._coefficients.items()
            if x.moving and (name in data.stated or name not in WEIGHTS)
        }
        self._restated: _Restated | None = None

    def _profiles(self, k: int, horizon: int, overrides: Profiles) -> dict[str, Array]:
        profiles = self._ends.copy()
        for name, rows in self._moving.items():
            if k < len(rows) - 1:
                profiles[name] = rows[k:]
        for name, steps in self._periodic.items():
            profiles[name] = steps.span(k, horizon + 1)
        for name in overrides.keys() & profiles.keys():
            profiles[name] = override_of(overrides, name).unrolled(horizon + 1)
        return profiles

    def at(self, k: int, horizon: int, overrides: Profiles) -> HorizonData:
        """Return the data of `horizon` steps from step k.

        It inherits the last result's cache entries whose profiles have not changed.
        """
        last, profiles = self._last, self._profiles(k, horizon, overrides)
        settled = k >= self._weights.length - 1
        weights = self._end_weights if settled else self._weights.steps(k, max(horizon, 1))
        old = last.profiles
        moved = {_CACHE_KEY.get(name, "rows") for name, x in profiles.items() if x is not old[name]}
        base = self._first.structure
        if overrides:
            replaced = {name: profiles[name] for name in overrides.keys() & profiles.keys()}
            base = base.extended(replaced, profiles, self._base) if moved else self._base
        structure = base
        if self._changing or not overrides.keys().isdisjoint(self._coefficients):
            values = self._values(k, horizon, overrides)
            structure, weights = self._restate(base, weights, profiles, values)
        self._base = base
        alike = structure is last.structure and horizon == last.horizon
        if alike and not moved and weights is last.weights:
            return last
        self._last = data = HorizonData(
            structure, horizon, weights, profiles, None if overrides else self._first
        )
        cache = last.cache if alike else {}
        data.cache = {x: cache[x] for x in _INHERITED if x in cache and x not in moved}
        return data

    def rest(self, k: int, horizon: int) -> HorizonData:
        """Like `at` with no overrides, but with the rows of all later times, for a run on."""
        data, stated = self.at(k, horizon, {}), self._first.stated
        later = {
            name: x.since(k, horizon + 1) for name, x in (self._changing | self._periodic).items()
        }
        structure = restated(
            data.structure, {name: x for name, x in later.items() if name not in stated}
        )
        profiles = {name: later[name].unrolled(horizon + 1) for name in self._periodic}
        return replace(
            data,
            structure=structure,
            profiles={**data.profiles, **profiles},
            stated={name: later[name] for name in stated},
        )

    def _values(self, k: int, horizon: int, overrides: Profiles) -> dict[str, Array]:
        """Return the rows that a plan reads of each coefficient that moves or is replaced."""
        structure, replaced = self._first.structure, overrides.keys() & self._coefficients.keys()
        series = {name: (x, k) for name, x in self._changing.items()}
        series |= {name: (override_of(overrides, name), 0) for name in replaced}
        return {name: values_at(structure, name, *x, horizon) for name, x in series.items()}

    def _restate(
        self, base: Structure, own: Weights, profiles: Profiles, values: Mapping[str, Array]
    ) -> tuple[Structure, Weights]:
        """Return the structure and weights with some `values`: the last, if all is the same."""
        last = self._restated
        if not (
            last is not None
            and last.base is base
            and last.own is own
            and last.values.keys() == values.keys()
            and all(np.array_equal(x, last.values[name]) for name, x in values.items())
            and not (values.keys() & set("QRS") and profiles["u_price"].any())  # it bears on R
        ):
            structure = restated(base, {name: Steps(x) for name, x in values.items()})
            weights = reweighted(self._first, structure, own, profiles, values)
            if not weights.features <= structure.features:
                structure = replace(structure, features=structure.features | weights.features)
            last = self._restated = _Restated(base, own, values, structure, weights)
        return last.structure, last.weights

    def value(self, name: str, k: int, overrides: Profiles) -> Array:
        """Return the row of step k of one profile or coefficient."""
        if name in overrides:
            row: Array = overrides[name][0]
            return row
        return (self._coefficients.get(name) or self._first.course(name)).at(k)

    def dynamics(self, k: int, mode: int, overrides: Profiles) -> tuple[Array, Array, Array]:
        """Return A (n, n), B (n, m) and the offset (n,) of step k: x(k+1) = A x + B u + offset."""
        A, B, c, E = self._first.structure.system._matrices(mode, k)
        if "A" in overrides:
            A = overrides["A"][0, mode % overrides["A"].shape[1]]
        if "B" in overrides:
            B = overrides["B"][0, mode % overrides["B"].shape[1]]
        return A, B, c + E.dot(self.value("forecast", k, overrides)) if E.size else c

    def read(self, k: int, horizon: int, overrides: Profiles, given: Mapping[str, Any]) -> Profiles:
        """Check the profiles `given` at step k, and return `overrides` updated with them.

        They must cover `horizon` steps. At 0, they are overrides that were checked and saved.
        """
        structure, weights = self._first.structure, self._first.weights
        new, labels = dict(overrides), Labels.of(structure.system)
        given = given if horizon else _as_arguments(given)
        for name, value in given.items():
            if name not in structure.specs and name not in self._coefficients:
                names = [*structure.specs, *self._coefficients]
                raise ProblemError(f"{name!r} is no profile. {suggest(name, names)}")
            if value is not None:
                steps = self._read(name, value, horizon, labels)
                new.pop(name + PERIOD, None)
                new[name] = steps.unrolled(horizon + 1)
                if steps.periodic:
                    new[name + PERIOD] = frozen(np.full((1, 1), float(len(steps.rows))))
        profiles = self._profiles(k, horizon, new)
        for pair in (BOUNDS[:2], BOUNDS[2:], *(block.keys for block in structure.blocks)):
            if not given.keys().isdisjoint(pair):
                sides = {name: Steps(profiles[name][: horizon + 1]) for name in pair}
                check_order(sides, (pair[0], pair[1]), structure.specs[pair[0]])
        if "u_price" in given and (weights.factors.held & profiles["u_price"].any(axis=0)).any():
            raise ProblemError(
                "u_price falls on an input that has neither effect nor weight in some mode. Give "
                "the Problem itself a u_price on it."
            )
        labels.warn_of_times(structure.system.dt, self._warned)
        return new

    def _read(self, name: str, value: Any, horizon: int, labels: Labels) -> Steps:
        structure = self._first.structure
        if (spec := structure.specs.get(name)) is None:
            return read_coefficient(structure, name, value, horizon, labels)
        value = labels.ordered(name, value, ("step", spec.unit))
        return read_course(name, value, spec, horizon, at_the_end(name))


def _as_arguments(saved: Profiles) -> dict[str, Any]:
    """Return overrides in the form in which they are given."""
    series = {name: override_of(saved, name) for name in saved if not name.endswith(PERIOD)}
    return {
        name: weight_argument(x) if name in WEIGHTS else _marked(x) for name, x in series.items()
    }


def _marked(steps: Steps) -> Any:
    return Stack("period" if steps.periodic else "step", np.asarray(steps.rows))
