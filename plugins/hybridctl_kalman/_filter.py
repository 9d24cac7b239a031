"""The estimator "kalman": a square-root filter in array form.

The covariance is kept as a root S, with P = S'S, and is changed only by orthogonal
transformations. So it is semidefinite by construction, and as Householder's QR errs in each column
by that column's own size, the units of the states and outputs do not matter. See Kailath, Sayed
and Hassibi, Linear Estimation, chapter 12.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

import hybridctl as hc
from hybridctl import Array
from hybridctl.kit import NoiseModel, Observed
from hybridctl_kalman._drifts import check_drifts

_CANCELLED = 1e-13  # a standard deviation below this share of its terms is zero


@dataclass(frozen=True, kw_only=True, eq=False)
class Kalman(hc.Estimator):
    """The time-varying Kalman filter along the modes taken, which can estimate a drift too.

    Each covariance is a scalar, a diagonal or a matrix, and may be singular.

    Parameters
    ----------
    process_cov : array_like
        Of what disturbs the state at each step.
    sensor_cov : array_like
        Of the noise on the outputs.
    initial_cov : array_like
        Of the prior's error.
    drift_cov : array_like, optional
        Of each step of the random walk of an unknown offset on the next state. The offset starts
        at zero, with this covariance. Its rank is the number of drifts, which the outputs must
        tell apart.
    """

    name = "kalman"

    process_cov: ArrayLike = 1.0
    sensor_cov: ArrayLike = 1.0
    initial_cov: ArrayLike = 1.0
    drift_cov: ArrayLike | None = None

    def design(self, plant: Observed) -> hc.Filter:
        """Return the filter, once the covariances fit the plant."""
        read = plant.covariance_root
        drift = read("drift_cov", 0 if self.drift_cov is None else self.drift_cov)
        drift = drift[drift.any(axis=1)].T
        check_drifts(plant, drift)
        n, d = drift.shape
        process, initial = np.eye(n + d), np.eye(n + d)
        process[:n, :n] = read("process_cov", self.process_cov)
        initial[:n, :n] = read("initial_cov", self.initial_cov)
        sensor = read("sensor_cov", self.sensor_cov, "output")
        return _SquareRoot(NoiseModel(process, sensor, initial, drift))


class _SquareRoot(hc.Filter):
    """Its state has the "mean" of the states and the drifts, and the "root" of their covariance."""

    def __init__(self, noise: NoiseModel) -> None:
        from scipy.linalg.lapack import dgeqrf, dtrtrs

        self._qr, self._solve, self._noise = dgeqrf, dtrtrs, noise
        (n, d), r = noise.drift.shape, len(noise.sensor)
        self._n, self._size, self._drifts = n, n + d, d > 0
        self._exact = not noise.sensor.any(axis=1).all()  # some sum of outputs has no noise
        self._upper = np.triu(np.ones((n + d, n + d)))
        self._F = np.eye(n + d)
        self._F[:n, n:] = noise.drift
        self._moved = np.vstack([np.zeros((n + d, n + d)), noise.process])
        self._measured = np.zeros((n + d + r, r + n + d))
        self._measured[n + d :, :r] = noise.sensor

    def _state(self, mean: Array, root: Array) -> dict[str, Array]:
        if not self._drifts:
            return {"x": mean, "mean": mean, "root": root}
        drift = self._noise.drift.dot(mean[self._n :])
        return {"x": mean[: self._n], "drift": drift, "mean": mean, "root": root}

    def start(self, x: Array) -> Mapping[str, Array]:
        return self._state(np.append(x, np.zeros(self._size - self._n)), self._noise.initial.copy())

    def predict(
        self, state: Mapping[str, Array], mode: int, A: Array, offset: Array
    ) -> Mapping[str, Array]:
        """Triangularise [S F'; process root], whose square is F P F' + Q."""
        n, size = self._n, self._size
        if self._drifts:
            F = self._F.copy()
            F[:n, :n] = A
            mean = F.dot(state["mean"])
            mean[:n] += offset
        else:
            F, mean = A, A.dot(state["mean"]) + offset
        array = self._moved.copy()
        state["root"].dot(F.T, array[:size])
        return self._state(mean, self._qr(array)[0][:size] * self._upper)

    def correct(self, state: Mapping[str, Array], C: Array, y: Array) -> Mapping[str, Array]:
        """Take [S C', S; sensor root, 0] to [X, Y; 0, S].

        X'X is the covariance of the innovation, and the gain is Y' X'⁻¹.
        """
        S, size, r = state["root"], self._size, len(y)
        array, innovation = self._measured.copy(), y - C.dot(state["x"])
        array[:size, :r] = (S[:, : self._n] if self._drifts else S).dot(C.T)
        array[:size, r:] = S
        if self._exact or math.isnan(sum(y.tolist())):
            kept = np.flatnonzero(~np.isnan(y)).tolist()
            if self._exact:
                terms = np.abs(S[:, : self._n]).dot(np.abs(C.T)).sum(axis=0)
                kept = self._informative(array, kept, terms + np.abs(array[size:, :r]).sum(axis=0))
            if not kept:
                return state
            array, innovation = array[:, [*kept, *range(r, r + size)]], innovation[kept]
            r = len(kept)
        R = self._qr(array)[0]
        if r == 1:
            mean = state["mean"] + R[0, 1:] * (innovation[0] / R[0, 0])
        else:
            mean = state["mean"] + self._solve(R[:r, :r], innovation, trans=1)[0].dot(R[:r, r:])
        root = R[r : r + size, r:] * self._upper
        if self._exact:
            root *= np.abs(root) > _CANCELLED * np.abs(S).sum(axis=0)
        return self._state(mean, root)

    def _informative(self, array: Array, readings: list[int], terms: Array) -> list[int]:
        """Leave out each reading that the estimate and the readings before it give exactly."""
        kept: list[int] = []
        for j in readings:
            deviation = self._qr(array[:, [*kept, j]])[0][len(kept), -1]
            if abs(deviation) > _CANCELLED * terms[j]:
                kept.append(j)
        return kept

    def export(self) -> NoiseModel:
        return self._noise
