"""Follow the switching rules along a run of any length."""

from __future__ import annotations

from collections import deque

import numpy as np

from hybridctl._arrays import Array
from hybridctl._form.automaton import Run, caps_of
from hybridctl._model.switching import Switching


class History:
    """What the rules need to know of the modes applied so far.

    The caps hold over every `window` steps in a row, so up to that length over the whole run.
    """

    def __init__(self, rules: Switching, window: int) -> None:
        self.run = Run.initial(rules)
        self._rules, self._window = rules, window
        self._caps = caps_of(rules)
        self._capped = bool((self._caps < window).any())
        self._totals = deque([np.zeros_like(self._caps)], maxlen=window)  # running sums of spending

    def left(self, ahead: int) -> Array:
        """Return what the next `ahead` steps may spend of each cap, shape (q + 1,)."""
        past = min(max(self._window - ahead, 0), len(self._totals) - 1)
        left: Array = self._caps - (self._totals[-1] - self._totals[-1 - past])
        return left

    def objection(self, mode: int) -> str | None:
        """Name the rule that forbids taking a mode next, if one does."""
        if self._capped:
            left = self.left(1)
            if left[mode] < 1:
                return "max_uses"
            if left[-1] < 1 and self.run.mode not in (-1, mode):
                return "max_switches"
        return self.run.objection(mode, self._rules)

    def allowed(self) -> tuple[int, ...]:
        """Return the modes that break no rule at the next step."""
        return tuple(i for i in range(len(self._caps) - 1) if self.objection(i) is None)

    def advance(self, mode: int) -> None:
        """Record a step."""
        if self._capped:
            totals = self._totals[-1].copy()
            totals[mode] += 1
            totals[-1] += self.run.mode not in (-1, mode)
            self._totals.append(totals)
        self.run = self.run.after(mode, self._rules)
