"""The estimator "kalman": a square-root filter in array form.

The covariance is kept as a root L, with P = L L', and is changed only by orthogonal
transformations. So it is semidefinite by construction, and as Householder's QR errs in each row of
L by that row's own size, the units of the states and outputs do not matter. See Kailath, Sayed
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
    """Its state has the "mean" of the states and the drifts, and the "root" L of their covariance.

    Its arrays are the transposes of those that are triangularised, so LAPACK works in place.
    """

    def __init__(self, noise: NoiseModel) -> None:
        from scipy.linalg.lapack import dgeqrf, dtrtrs

        self._qr, self._solve, self._noise = dgeqrf, dtrtrs, noise
        (n, d), r = noise.drift.shape, len(noise.sensor)
        self._n, self._size, self._drifts = n, n + d, d > 0
        self._exact = not noise.sensor.any(axis=1).all()  # some sum of outputs has no noise
        self._lower, self._work = np.tri(n + d), 32 * (n + d + r)
        self._F = np.eye(n + d)
        self._F[:n, n:] = noise.drift
        self._moved = np.hstack([np.zeros((n + d, n + d)), noise.process.T]).copy("C")
        self._measured = np.zeros((r + n + d, n + d + r))
        self._measured[:r, n + d :] = noise.sensor.T

    def _state(self, mean: Array, root: Array) -> dict[str, Array]:
        if not self._drifts:
            return {"x": mean, "mean": mean, "root": root}
        drift = self._noise.drift.dot(mean[self._n :])
        return {"x": mean[: self._n], "drift": drift, "mean": mean, "root": root}

    def start(self, x: Array) -> Mapping[str, Array]:
        mean = np.append(x, np.zeros(self._size - self._n))
        return self._state(mean, self._noise.initial.T.copy())

    def predict(
        self, state: Mapping[str, Array], mode: int, A: Array, offset: Array
    ) -> Mapping[str, Array]:
        """Take [F L, process root], whose square is F P F' + Q, to [L, 0]."""
        n, size = self._n, self._size
        if self._drifts:
            F = self._F.copy()
            F[:n, :n] = A
            mean = F.dot(state["mean"])
            x = mean[:n]
            x += offset
        else:
            F, x = A, A.dot(state["mean"]) + offset
            mean = x
        array = self._moved.copy()
        array[:, :size] = F.dot(state["root"])
        array = self._qr(array.T, self._work, True)[0].T
        return {**state, "x": x, "mean": mean, "root": array[:, :size] * self._lower}

    def correct(self, state: Mapping[str, Array], C: Array, y: Array) -> Mapping[str, Array]:
        """Take [C L, sensor root; L, 0] to [X, 0; Y, L].

        X X' is the covariance of the innovation, and the gain is Y X⁻¹.
        """
        L, size, r = state["root"], self._size, len(y)
        array, innovation = self._measured.copy(), y - C.dot(state["x"])
        array[:r, :size] = C.dot(L[: self._n] if self._drifts else L)
        array[r:, :size] = L
        if self._exact or math.isnan(sum(y.tolist())):
            kept = np.flatnonzero(~np.isnan(y)).tolist()
            if self._exact:
                terms = np.abs(C).dot(np.abs(L[: self._n])).sum(axis=1)
                kept = self._informative(array, kept, terms + np.abs(array[:r, size:]).sum(axis=1))
            if not kept:
                return state
            array, innovation = array[[*kept, *range(r, r + size)]], innovation[kept]
            r = len(kept)
        array = self._qr(array.T, self._work, True)[0].T
        if r == 1:
            mean = state["mean"] + array[1:, 0] * (innovation.item() / array.item(0))
        else:
            whitened = self._solve(array[:r, :r], innovation, True)[0]
            mean = state["mean"] + array[r:, :r].dot(whitened)
        root = array[r:, r : r + size] * self._lower
        if self._exact:
            root *= np.abs(root) > _CANCELLED * np.abs(L).sum(axis=1, keepdims=True)
        return self._state(mean, root)

    def _informative(self, array: Array, readings: list[int], terms: Array) -> list[int]:
        """Leave out each reading that the estimate and the readings before it give exactly."""
        kept: list[int] = []
        for j in readings:
            deviation = self._qr(array[[*kept, j]].T)[0][len(kept), -1]
            if abs(deviation) > _CANCELLED * terms[j]:
                kept.append(j)
        return kept

    def export(self) -> NoiseModel:
        return self._noise
