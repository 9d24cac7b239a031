"""The loop of a self-test: from a reading to the state and the modes that a plan starts from."""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl.kit import Wiring, idle_action
from hybridctl_c._data import rows_at, timed_sources


class Loop:
    """Follows a run in float64, with the toolbox's own filter. `taken` has the plant's modes."""

    def __init__(self, problem: hc.Problem, wiring: Wiring, dtype: str) -> None:
        self._problem, self._wiring, self._dtype = problem, wiring, dtype
        self._data, self._x = timed_sources(problem), np.array(wiring.x0)
        self._waiting = [idle_action(problem, k) for k in range(wiring.delay)]
        self.taken: list[int] = []
        self._filtered = wiring.filter.start(self._x[: wiring.states]) if wiring.filter else {}

    def start(self, x: hc.Array) -> hc.Array:
        """Take the user's part of a state as the filter's prior, and return that."""
        prior = x[: self._wiring.states].astype(self._dtype).astype(float)
        if self._wiring.filter:
            self._filtered = self._wiring.filter.start(prior)
        return prior

    def _outputs(self) -> hc.Array:
        mode = self.taken[-1] if self.taken else self._problem.initial_mode or 0
        return np.asarray(self._problem.system.C[mode])

    def reading(self, x: hc.Array) -> hc.Array:
        """Return what is measured where the user's states are those of `x`."""
        n = self._wiring.states
        seen = self._outputs() @ np.append(x[:n], self._x[n:]) if self._wiring.filter else x[:n]
        return seen.astype(self._dtype).astype(float)

    def _corrected(self, reading: hc.Array) -> dict[str, hc.Array]:
        if not self._wiring.filter:
            return {"x": reading}
        C, n = self._outputs(), self._wiring.states
        own = reading - C[:, n:] @ self._x[n:]
        return dict(self._wiring.filter.correct(self._filtered, C[:, :n], own))

    def ahead(self, reading: hc.Array) -> tuple[hc.Array, list[int], dict[str, hc.Array]]:
        """Return the whole state and all the modes after the delay, and the filter's state."""
        filtered, modes = self._corrected(reading), list(self.taken)
        x = np.append(filtered["x"], self._x[self._wiring.states :])
        for mode, u in self._waiting:
            modes.append(self._guarded(len(modes), x, mode, u))
            x = self._following(len(modes) - 1, x, modes[-1], u)
            x[: self._wiring.states] += filtered.get("drift", 0)
        return x, modes, filtered

    def act(self, reading: hc.Array, mode: int, u: hc.Array) -> None:
        """Go on by a step, at which an action was chosen."""
        filtered, n = self._corrected(reading), self._wiring.states
        (mode, u), *self._waiting = *self._waiting, hc.Action(mode, u)
        self._x = self._following(len(self.taken), np.append(filtered["x"], self._x[n:]), mode, u)
        if self._wiring.filter:
            A = self._matrix("A", len(self.taken), mode)[:n, :n]
            offset = self._x[:n] - A @ filtered["x"]
            self._filtered = self._wiring.filter.predict(filtered, mode, A, offset)
        self.taken.append(mode)

    def _matrix(self, name: str, k: int, mode: int) -> hc.Array:
        moves = name in self._data.coefficients
        stack = rows_at(self._data, name, k, 1)[0] if moves else getattr(self._problem.system, name)
        return np.asarray(stack[mode % len(stack)])

    def _following(self, k: int, x: hc.Array, mode: int, u: hc.Array) -> hc.Array:
        system, w = self._problem.system, rows_at(self._data, "forecast", k, 1)[0]
        pushed = self._matrix("B", k, mode) @ u + system.c[mode] + system.E[mode] @ w
        return np.asarray(self._matrix("A", k, mode) @ x + pushed)

    def _guarded(self, k: int, x: hc.Array, mode: int, u: hc.Array) -> int:
        """Return a mode if its guards hold, or else the first whose guards do."""
        rows, shut = self._data.rows, set()
        for j in np.flatnonzero(rows.mode >= 0):
            *sides, column = self._data.limits[j]
            low, high = (rows_at(self._data, str(side), k, 1)[0, column] for side in sides)
            value = rows.H[j] @ x + rows.G[j] @ u + rows.shift_in(rows.mode[j])[j]
            if not low - 1e-11 * abs(value) <= value <= high + 1e-11 * abs(value):
                shut.add(rows.mode[j])
        return next(
            (i for i in (mode, *range(self._problem.system.n_modes)) if i not in shut), mode
        )
