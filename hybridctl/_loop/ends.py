"""Warn when a run is longer than a profile or a per-step weight."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

from hybridctl._model.profiles import Profiles
from hybridctl._problem.problem import Problem


class ProfileEnds:
    """The first step for which each time-varying profile, and each weight by step, has no row.

    With `own` it starts with the problem's profiles and weights, and otherwise empty.
    """

    def __init__(self, problem: Problem, own: bool = True) -> None:
        data = problem._data
        self._specs, self._steps = data.structure.specs, dict[str, int]()
        if own:
            self.replace(0, data.profiles, data.profiles)
            weights = zip("QRS", data.weights[:3], strict=True)
            self._steps |= {name: len(rows) for name, rows in weights if len(rows) > 1}

    def replace(self, k: int, given: Mapping[str, Any], profiles: Profiles) -> None:
        """Note the checked `profiles` of those names that are `given` a value at step k."""
        for name in (name for name, value in given.items() if value is not None):
            self._steps.pop(name, None)
            if (count := len(profiles[name])) > 1:  # step k needs the row of x(k + 1)
                self._steps[name] = k + count - self._specs[name].on_states

    def renew(self, k: int, before: Profiles, profiles: Profiles) -> None:
        """Note those of the `profiles` of step k that are not as they were `before`."""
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
