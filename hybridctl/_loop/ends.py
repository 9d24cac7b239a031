"""Say when a run outlasts the rows of something that changes from step to step."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

from hybridctl._model.profiles import Profiles
from hybridctl._problem.problem import Problem


class Ends:
    """The first step for which each moving profile, and each weight by step, has no row.

    It starts with the problem's own, or without `own`, with none.
    """

    def __init__(self, problem: Problem, own: bool = True) -> None:
        course = problem._course
        self._layouts, self._steps = course.still.layouts, dict[str, int]()
        if own:
            self.replace(0, course.profiles, course.profiles)
            weights = zip("QRS", course.weights[:3], strict=True)
            self._steps |= {name: len(rows) for name, rows in weights if len(rows) > 1}

    def replace(self, k: int, given: Mapping[str, Any], profiles: Profiles) -> None:
        """Note the checked `profiles` of those names that are `given` a value at step k."""
        for name in (name for name, value in given.items() if value is not None):
            self._steps.pop(name, None)
            if (count := len(profiles[name])) > 1:  # step k needs the row of x(k + 1)
                self._steps[name] = k + count - self._layouts[name].on_states

    def warn(self, first: int, stop: int) -> None:
        """Log those whose rows end before one of the steps from `first` to before `stop`."""
        for k in sorted({k for k in self._steps.values() if first <= k < stop}):
            logging.getLogger("hybridctl").warning(
                "hybridctl: the rows of %s end before step %d, so the last one goes on.",
                " and ".join(name for name, end in self._steps.items() if end == k),
                k,
            )
