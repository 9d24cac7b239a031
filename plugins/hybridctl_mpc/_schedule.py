"""An open-loop plan: one restored from a saved state, or kept after a solve ran out of time."""

from __future__ import annotations

import numpy as np

import hybridctl as hc


class Schedule(hc.Policy):
    """Takes its `modes` and inputs where they are legal, and else the first action that is."""

    def __init__(self, window: hc.Problem, modes: hc.IntArray, inputs: hc.Array | None) -> None:
        self._window, self.modes, self.horizon = window, modes, window.horizon
        self._inputs = window.u_ref if inputs is None or not len(inputs) else inputs

    def act(self, step: hc.Step) -> hc.Action:
        planned = int(self.modes[min(step.k, len(self.modes) - 1)])
        u = self._inputs[min(step.k, len(self._inputs) - 1)]
        best: tuple[tuple[bool, bool], hc.Action] | None = None
        for mode in sorted(step.allowed_modes, key=lambda mode: mode != planned):
            action = hc.Action(mode, self._clipped(step.k, mode, u))
            broken = self._broken(step, action)
            if best is None or broken < best[0]:
                best = broken, action
            if not any(broken):
                break
        assert best is not None
        return best[1]

    def _holding(self, mode: int) -> hc.Array:
        rows = self._window.rows
        return np.asarray((rows.soft == np.inf) & ((rows.mode < 0) | (rows.mode == mode)))

    def _clipped(self, k: int, mode: int, u: hc.Array) -> hc.Array:
        """Move an input inside the rows of a mode that limit one of its entries alone."""
        rows, u = self._window.rows, np.array(u)
        alone = ~rows.H.any(axis=1) & (np.count_nonzero(rows.G, axis=1) == 1)
        for j in np.flatnonzero(alone & self._holding(mode)):
            entry = np.flatnonzero(rows.G[j])[0]
            limits = (
                np.array([rows.low[k, j], rows.high[k, j]]) - rows.shift[mode % len(rows.shift), j]
            )
            u[entry] = np.clip(u[entry], *np.sort(limits / rows.G[j, entry]))
        return u

    def _broken(self, step: hc.Step, action: hc.Action) -> tuple[bool, bool]:
        """Whether an action breaks a row without the state, and whether it breaks any other."""
        rows, mode = self._window.rows, action.mode
        values = rows.H @ step.x + rows.G @ action.u + rows.shift[mode % len(rows.shift)]
        outside = (values < rows.low[step.k]) | (values > rows.high[step.k])
        broken = outside & self._holding(mode) & ~rows.on_state
        return bool((broken & ~rows.H.any(axis=1)).any()), bool(broken.any())
