"""A problem's two halves: what stands still, and the course of its profiles over a horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybridctl._arrays import Array, Sealed, cached_property, rows_from
from hybridctl._errors import ProblemError, suggest
from hybridctl._form.history import Rulebook
from hybridctl._form.rows import Matrices, Rows, bounded_entries, stack_rows
from hybridctl._form.terms import Terms, lower_terms
from hybridctl._model.features import Feature
from hybridctl._model.labels import Labels
from hybridctl._model.limits import Block
from hybridctl._model.profiles import (
    BOUNDS,
    PRICES,
    Layout,
    Profiles,
    check_order,
    features_of,
    read_profile,
    trimmed,
)
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Weights

_PART_OF = {"x_ref": "x_ref", "u_ref": "u_ref"} | dict.fromkeys(("forecast", *PRICES), "terms")
_OWN_PARTS = ("x_ref", "u_ref", "terms", "rows")  # all else that is known hangs on every profile


@dataclass(frozen=True, eq=False)
class Still(Sealed):
    """What no step of a run changes."""

    system: SwitchedSystem
    book: Rulebook
    final_price: Array
    soft: Array  # (n,), of the state bounds
    blocks: tuple[Block, ...]
    matrices: Matrices
    layouts: dict[str, Layout]
    features: frozenset[Feature]  # those of the profiles that it was made with too

    @cached_property
    def known(self) -> dict[str, Any]:
        """What has been worked out from it."""
        return {}

    def covering(self, told: Profiles, profiles: Profiles, last: Still) -> Still:
        """Return it with the rows and features that the `told` ones among some profiles need.

        That is the `last` such answer again, if that fits.
        """
        features, matrices = self.features | features_of(told, self.layouts), self.matrices
        if not told.keys().isdisjoint(BOUNDS):
            bounded = tuple(sorted({*matrices.bounded, *bounded_entries(profiles)}))
            if bounded != matrices.bounded:
                matrices = last.matrices
                if bounded != matrices.bounded:
                    matrices = stack_rows(self.system, self.blocks, self.soft, bounded, 1)
                features |= {Feature.SOFT_LIMITS} if soft_rows(matrices) else set()
        for still in (last, self):
            if features == still.features and matrices is still.matrices:
                return still
        return replace(self, matrices=matrices, features=features)


def soft_rows(matrices: Matrices) -> bool:
    """Whether any row is soft."""
    return bool((matrices.fields[4] < np.inf).any())


@dataclass(eq=False)
class Course(Sealed):
    """The `weights` and `profiles` from the present on, and their lowering over a `horizon`.

    `known` holds what has been worked out so far. A later course inherits what has not moved.
    """

    still: Still
    horizon: int
    weights: Weights
    profiles: Profiles
    source: Course | None = None  # the course of step 0, if this is only a later part of it

    @cached_property
    def known(self) -> dict[str, Any]:
        return {}

    def over(self, horizon: int) -> Course:
        """Return the same course over another horizon."""
        if horizon == self.horizon:
            return self
        return Course(self.still, horizon, self.weights, self.profiles)

    def profile(self, name: str) -> Array:
        """Return a profile with one row for each time of the horizon at which it holds."""
        count = self.horizon + self.still.layouts[name].on_states
        rows: Array = rows_from(self.profiles[name], 0, count)
        return rows

    def reference(self, name: str) -> Array:
        rows: Array | None = self.known.get(name)
        if rows is None:
            rows = self.known[name] = self.profile(name)
        return rows

    @property
    def terms(self) -> Terms:
        terms: Terms | None = self.known.get("terms")
        if terms is None:
            terms = lower_terms(
                self.still.system, self.profiles, self.still.final_price, self.horizon
            )
            self.known["terms"] = terms
        return terms

    @property
    def rows(self) -> Rows:
        rows: Rows | None = self.known.get("rows")
        if rows is None:
            rows = self.known["rows"] = self.still.matrices.lower(self.profiles, self.horizon)
        return rows


class Timeline:
    """Gives the course from any step of a run, with some profiles replaced by `told` ones."""

    def __init__(self, course: Course) -> None:
        self._first = self._last = course
        profiles = {name: trimmed(rows) for name, rows in course.profiles.items()}
        self._ends = {name: rows[-1:] for name, rows in profiles.items()}
        self._moving = {name: rows for name, rows in profiles.items() if len(rows) > 1}
        self._said: set[tuple[str, str]] = set()  # the warnings that this run has had
        self._weights = course.weights.trimmed()
        self._end_weights = self._weights.steps(self._weights.length - 1)

    def _profiles(self, k: int, told: Profiles) -> dict[str, Array]:
        profiles = self._ends.copy()
        for name, rows in self._moving.items():
            if k < len(rows) - 1:
                profiles[name] = rows[k:]
        profiles.update(told)
        return profiles

    def at(self, k: int, horizon: int, told: Profiles) -> Course:
        """Return the course of `horizon` steps from step k."""
        last, profiles = self._last, self._profiles(k, told)
        settled = k >= self._weights.length - 1
        weights = self._end_weights if settled else self._weights.steps(k, horizon)
        old = last.profiles
        moved = {_PART_OF.get(name, "rows") for name, x in profiles.items() if x is not old[name]}
        still = self._first.still
        if told:
            still = still.covering(told, profiles, last.still) if moved else last.still
        alike = still is last.still and horizon == last.horizon
        if alike and not moved and weights is last.weights:
            return last
        self._last = course = Course(
            still, horizon, weights, profiles, None if told else self._first
        )
        known = last.known if alike else {}
        course.known = {x: known[x] for x in _OWN_PARTS if x in known and x not in moved}
        return course

    def read(self, k: int, horizon: int, told: Profiles, given: Mapping[str, Any]) -> Profiles:
        """Return `told` with the profiles that are `given` at step k, for a look-ahead."""
        still, weights = self._first.still, self._first.weights
        ending = {key for x in still.blocks if x.feature is Feature.TERMINAL for key in x.keys}
        new, labels = dict(told), Labels.of(still.system)
        for name, value in given.items():
            if name not in still.layouts:
                raise ProblemError(f"{name!r} is no profile. {suggest(name, still.layouts)}")
            if value is not None:
                span, layout = None if name in ending else horizon, still.layouts[name]
                value = labels.ordered(name, value, ("step", layout.unit))
                new[name] = read_profile(name, value, layout, span)
        profiles = self._profiles(k, new)
        for pair in (BOUNDS[:2], BOUNDS[2:], *(block.keys for block in still.blocks)):
            if not given.keys().isdisjoint(pair):
                sides = {name: profiles[name][: horizon + 1] for name in pair}
                check_order(sides, (pair[0], pair[1]), still.layouts[pair[0]])
        if "u_price" in given and (weights.factors.held & profiles["u_price"].any(axis=0)).any():
            raise ProblemError(
                "u_price falls on an input that has neither effect nor weight in some mode. Give "
                "the Problem itself a u_price on it."
            )
        labels.warn_of_times(still.system.dt, self._said)
        return new
