"""An open-loop plan: one restored from a saved state, or kept after a solve ran out of time."""

from __future__ import annotations

from collections.abc import Iterator
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import nearest_mode


class Schedule(hc.Policy):
    """Takes its `modes` and inputs where they are legal, and else the first action that is.

    Where the modes are too many to list, it looks for that action by local search.
    """

    def __init__(self, window: hc.Problem, modes: hc.IntArray, inputs: hc.Array | None) -> None:
        self._window, self.modes, self.horizon = window, modes, window.horizon
        self._inputs = window.u_ref if inputs is None or not len(inputs) else inputs

    def act(self, step: hc.Step) -> hc.Action:
        planned = int(self.modes[min(step.k, len(self.modes) - 1)])
        u = self._inputs[min(step.k, len(self._inputs) - 1)]
        if not isinstance(step.allowed_modes, tuple):
            return self._local_search(step, planned, u)
        best: tuple[tuple[bool, bool], hc.Action] | None = None
        for mode in sorted(step.allowed_modes, key=lambda mode: mode != planned):
            excess, action = self._tried(step, mode, u)
            broken = excess[0] > 0, excess[1] > 0
            if best is None or broken < best[0]:
                best = broken, action
            if not any(broken):
                break
        assert best is not None
        return best[1]

    def _local_search(self, step: hc.Step, planned: int, u: hc.Array) -> hc.Action:
        """From the allowed mode nearest the plan, change a device at a time while that helps."""
        system = self._window.system
        excess, action = self._tried(step, nearest_mode(system, planned, step.allowed_modes), u)
        while any(excess):
            modes = (x for x in _neighbours(system, action.mode) if x in step.allowed_modes)
            best = min((self._tried(step, x, u) for x in modes), key=itemgetter(0), default=None)
            if best is None or not best[0] < excess:
                break
            excess, action = best
        return action

    def _holding(self, mode: int) -> NDArray[np.bool_]:
        rows = self._window.rows
        return np.asarray((rows.soft == np.inf) & ((rows.mode < 0) | (rows.mode == mode)))

    def _clipped(self, k: int, mode: int, u: hc.Array) -> hc.Array:
        """Move an input inside the rows of a mode that limit one of its entries alone."""
        rows = self._window.rows.at(k)
        u, shift = np.array(u), rows.shift_in(mode)
        alone = ~rows.H.any(axis=1) & (np.count_nonzero(rows.G, axis=1) == 1)
        for j in np.flatnonzero(alone & self._holding(mode)):
            entry = np.flatnonzero(rows.G[j])[0]
            limits = np.array([rows.low[k, j], rows.high[k, j]]) - shift[j]
            u[entry] = np.clip(u[entry], *np.sort(limits / rows.G[j, entry]))
        return u

    def _tried(
        self, step: hc.Step, mode: int, u: hc.Array
    ) -> tuple[tuple[float, float], hc.Action]:
        """Return how far an action passes the rows without the state and all rows, and the action.

        Its input is `u`, clipped for the mode.
        """
        rows, u = self._window.rows.at(step.k), self._clipped(step.k, mode, u)
        values = rows.H @ step.x + rows.G @ u + rows.shift_in(mode)
        outside = np.maximum(rows.low[step.k] - values, values - rows.high[step.k]).clip(0)
        outside = np.where(self._holding(mode) & ~rows.on_state, outside, 0)
        return (float(outside[~rows.H.any(axis=1)].sum()), float(outside.sum())), hc.Action(mode, u)


def _neighbours(system: hc.SwitchedSystem, mode: int) -> Iterator[int]:
    """Yield the modes in which one device has another level."""
    stride = 1
    for count in (len(device.levels) for device in reversed(system.devices)):
        own = mode // stride % count
        yield from (mode + (index - own) * stride for index in range(count) if index != own)
        stride *= count
