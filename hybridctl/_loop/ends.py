"""Warn when a run is longer than a profile, or than a coefficient that moves."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

from hybridctl._model.profiles import Profiles
from hybridctl._problem.coefficients import coefficients_of, on_states
from hybridctl._problem.problem import Problem
from hybridctl._problem.timeline import PERIOD


class ProfileEnds:
    """The first step for which each profile or coefficient that moves has no row.

    With `own` it starts with the problem's own, and otherwise empty.
    """

    def __init__(self, problem: Problem, own: bool = True) -> None:
        data = problem._data
        self._structure, self._steps = data.structure, dict[str, int]()
        self._view = problem._view
        if own and self._view:
            self._steps = self._view.ends({})
        elif own:
            series = {name: data.course(name) for name in data.profiles} | coefficients_of(data)
            finite = {name: x.rows for name, x in series.items() if x.moving and not x.periodic}
            self.replace(0, finite, finite)

    def replace(self, k: int, given: Mapping[str, Any], profiles: Profiles) -> None:
        """Note the checked `profiles` of those names that are `given` a value at step k."""
        for name in (name for name, value in given.items() if value is not None):
            self._steps.pop(name, None)
            if (count := len(profiles[name])) > 1 and name + PERIOD not in profiles:
                self._steps[name] = k + count - on_states(self._structure, name)  # row k + 1 too

    def renew(self, k: int, before: Profiles, profiles: Profiles, given: Mapping[str, Any]) -> None:
        """Note those of the `profiles` of step k that are not as they were `before`.

        A Model's are noted by its own names, from those that it was `given`.
        """
        if self._view:
            self._steps = self._view.ends(given) if given else self._steps
            return
        new = {name: rows for name, rows in profiles.items() if rows is not before.get(name)}
        self.replace(k, new, profiles)

    def warn(self, first: int, stop: int) -> None:
        """Log those whose rows end before one of the steps from `first` to before `stop`."""
        if not self._steps:
            return
        for k in sorted({k for k in self._steps.values() if first <= k < stop}):
            logging.getLogger("hybridctl").warning(
                "hybridctl: the rows of %s end before step %d, so the last one goes on.",
                " and ".join(name for name, end in self._steps.items() if end == k),
                k,
            )
