"""A problem's checked data: its constant structure, and its profiles over a horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hybridctl._arrays import Array, Sealed, cached_property, rows_from
from hybridctl._form.history import SwitchingLogic
from hybridctl._form.rows import Rows
from hybridctl._form.stacking import RowMatrices, bounded_entries, stack_rows
from hybridctl._form.terms import Terms, own_terms, with_level_prices
from hybridctl._model.features import Feature
from hybridctl._model.limits import Block
from hybridctl._model.profiles import (
    BOUNDS,
    Profiles,
    ProfileSpec,
    features_of,
)
from hybridctl._model.steps import Steps
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Weights


@dataclass(frozen=True, eq=False)
class Structure(Sealed):
    """The parts of a problem that its windows share, unless a coefficient moves or is replaced."""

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
    `stated` has what those do not tell of later times, by name: the periodic profiles, the weights
    with further rows, and what depends on when a plan ends.
    """

    structure: Structure
    horizon: int
    weights: Weights
    profiles: Profiles
    source: HorizonData | None = None  # the run's data at step 0, if this is a later part of it
    stated: Mapping[str, Steps] = field(default_factory=dict)

    @cached_property
    def cache(self) -> dict[str, Any]:
        return {}

    def over(self, horizon: int) -> HorizonData:
        """Return the data from the same first step, over another horizon."""
        if horizon == self.horizon:
            return self
        if self.stated:
            from hybridctl._problem.timeline import Timeline

            return Timeline(self).at(0, horizon, {})
        return HorizonData(self.structure, horizon, self.weights, self.profiles)

    def profile(self, name: str) -> Array:
        """Return a profile with one row for each time of the horizon at which it holds."""
        count = self.horizon + self.structure.specs[name].on_states
        rows: Array = rows_from(self.profiles[name], 0, count)
        return rows

    def course(self, name: str) -> Steps:
        """Return a profile for all times."""
        return self.stated.get(name) or Steps(self.profiles[name])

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
