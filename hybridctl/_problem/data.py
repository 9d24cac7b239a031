"""A problem's checked data: its constant structure, and its profiles over a horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridctl._arrays import Array, Sealed, cached_property, rows_from
from hybridctl._errors import ProblemError, suggest
from hybridctl._form.history import SwitchingLogic
from hybridctl._form.rows import RowMatrices, Rows, bounded_entries, stack_rows
from hybridctl._form.terms import Terms, own_terms, with_level_prices
from hybridctl._model.features import Feature
from hybridctl._model.labels import Labels
from hybridctl._model.limits import Block
from hybridctl._model.profiles import (
    BOUNDS,
    PRICES,
    Profiles,
    ProfileSpec,
    check_order,
    features_of,
    read_profile,
    trimmed,
)
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Weights

_CACHE_KEY = {"x_ref": "x_ref", "u_ref": "u_ref"} | dict.fromkeys(("forecast", *PRICES), "terms")
_INHERITED = ("x_ref", "u_ref", "terms", "rows")  # other cache entries depend on all profiles


@dataclass(frozen=True, eq=False)
class Structure(Sealed):
    """The parts of a problem that are the same at every step, which all its windows share."""

    system: SwitchedSystem
    logic: SwitchingLogic
    final_price: Array
    soft: Array  # (n,), the prices of the state bounds, with inf for a hard one
    blocks: tuple[Block, ...]  # the constraints, terminal constraints and guards
    matrices: RowMatrices
    specs: dict[str, ProfileSpec]
    features: frozenset[Feature]  # those of the profiles that it was made with too

    @cached_property
    def cache(self) -> dict[str, Any]:
        """Values that were computed from the structure alone, by name."""
        return {}

    def extended(self, overrides: Profiles, profiles: Profiles, last: Structure) -> Structure:
        """Return the structure with the rows and features that `overrides` add.

        `profiles` are all the profiles, overrides included. If the result would equal `last` or
        this structure, that object is returned, so that its cache stays in use.
        """
        features, matrices = self.features | features_of(overrides, self.specs), self.matrices
        if not overrides.keys().isdisjoint(BOUNDS):
            bounded = tuple(sorted({*matrices.bounded, *bounded_entries(profiles)}))
            if bounded != matrices.bounded:
                matrices = last.matrices
                if bounded != matrices.bounded:
                    matrices = stack_rows(self.system, self.blocks, self.soft, bounded, 1)
                features |= {Feature.SOFT_LIMITS} if soft_rows(matrices) else set()
        for structure in (last, self):
            if features == structure.features and matrices is structure.matrices:
                return structure
        return replace(self, matrices=matrices, features=features)


def soft_rows(matrices: RowMatrices) -> bool:
    """Whether any row is soft."""
    return bool((matrices.fields[4] < np.inf).any())


@dataclass(eq=False)
class HorizonData(Sealed):
    """The `weights` and `profiles` of a problem, with row 0 its first step, over a `horizon`.

    `terms`, `rows` and the references are computed on first use, and kept in `cache`.
    """

    structure: Structure
    horizon: int
    weights: Weights
    profiles: Profiles
    source: HorizonData | None = None  # the run's data at step 0, if this is a later part of it

    @cached_property
    def cache(self) -> dict[str, Any]:
        return {}

    def over(self, horizon: int) -> HorizonData:
        """Return the same weights and profiles over another horizon."""
        if horizon == self.horizon:
            return self
        return HorizonData(self.structure, horizon, self.weights, self.profiles)

    def profile(self, name: str) -> Array:
        """Return a profile with one row for each time of the horizon at which it holds."""
        count = self.horizon + self.structure.specs[name].on_states
        rows: Array = rows_from(self.profiles[name], 0, count)
        return rows

    def reference(self, name: str) -> Array:
        rows: Array | None = self.cache.get(name)
        if rows is None:
            rows = self.cache[name] = self.profile(name)
        return rows

    @property
    def own_terms(self) -> Terms:
        """The linear terms, less the prices of the levels. They need no list of the modes."""
        terms: Terms | None = self.cache.get("own terms")
        if terms is None:
            system, final_price = self.structure.system, self.structure.final_price
            terms = own_terms(system, self.profiles, final_price, self.horizon)
            self.cache["own terms"] = terms
        return terms

    @property
    def terms(self) -> Terms:
        terms: Terms | None = self.cache.get("terms")
        if terms is None:
            system, prices = self.structure.system, self.profile("level_price")
            terms = self.cache["terms"] = with_level_prices(system, self.own_terms, prices)
        return terms

    @property
    def rows(self) -> Rows:
        rows: Rows | None = self.cache.get("rows")
        if rows is None:
            rows = self.cache["rows"] = self.structure.matrices.lower(self.profiles, self.horizon)
        return rows


class Timeline:
    """Gives the `HorizonData` from any step of a run. `overrides` replace profiles by name."""

    def __init__(self, data: HorizonData) -> None:
        self._first = self._last = data
        profiles = {name: trimmed(rows) for name, rows in data.profiles.items()}
        self._ends = {name: rows[-1:] for name, rows in profiles.items()}
        self._moving = {name: rows for name, rows in profiles.items() if len(rows) > 1}
        self._warned: set[tuple[str, str]] = set()  # the warnings that this run has had
        self._weights = data.weights.trimmed()
        self._end_weights = self._weights.steps(self._weights.length - 1)

    def _profiles(self, k: int, overrides: Profiles) -> dict[str, Array]:
        profiles = self._ends.copy()
        for name, rows in self._moving.items():
            if k < len(rows) - 1:
                profiles[name] = rows[k:]
        profiles.update(overrides)
        return profiles

    def at(self, k: int, horizon: int, overrides: Profiles) -> HorizonData:
        """Return the data of `horizon` steps from step k.

        It inherits the last result's cache entries whose profiles have not changed.
        """
        last, profiles = self._last, self._profiles(k, overrides)
        settled = k >= self._weights.length - 1
        weights = self._end_weights if settled else self._weights.steps(k, horizon)
        old = last.profiles
        moved = {_CACHE_KEY.get(name, "rows") for name, x in profiles.items() if x is not old[name]}
        structure = self._first.structure
        if overrides:
            structure = (
                structure.extended(overrides, profiles, last.structure) if moved else last.structure
            )
        alike = structure is last.structure and horizon == last.horizon
        if alike and not moved and weights is last.weights:
            return last
        self._last = data = HorizonData(
            structure, horizon, weights, profiles, None if overrides else self._first
        )
        cache = last.cache if alike else {}
        data.cache = {x: cache[x] for x in _INHERITED if x in cache and x not in moved}
        return data

    def read(self, k: int, horizon: int, overrides: Profiles, given: Mapping[str, Any]) -> Profiles:
        """Check the profiles `given` at step k, and return `overrides` updated with them."""
        structure, weights = self._first.structure, self._first.weights
        ending = {key for x in structure.blocks if x.feature is Feature.TERMINAL for key in x.keys}
        new, labels = dict(overrides), Labels.of(structure.system)
        for name, value in given.items():
            if name not in structure.specs:
                raise ProblemError(f"{name!r} is no profile. {suggest(name, structure.specs)}")
            if value is not None:
                span, spec = None if name in ending else horizon, structure.specs[name]
                value = labels.ordered(name, value, ("step", spec.unit))
                new[name] = read_profile(name, value, spec, span)
        profiles = self._profiles(k, new)
        for pair in (BOUNDS[:2], BOUNDS[2:], *(block.keys for block in structure.blocks)):
            if not given.keys().isdisjoint(pair):
                sides = {name: profiles[name][: horizon + 1] for name in pair}
                check_order(sides, (pair[0], pair[1]), structure.specs[pair[0]])
        if "u_price" in given and (weights.factors.held & profiles["u_price"].any(axis=0)).any():
            raise ProblemError(
                "u_price falls on an input that has neither effect nor weight in some mode. Give "
                "the Problem itself a u_price on it."
            )
        labels.warn_of_times(structure.system.dt, self._warned)
        return new
