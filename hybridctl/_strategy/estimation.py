"""What an estimator implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from hybridctl._arrays import Array, as_array
from hybridctl._errors import ProblemError, UnsupportedProblemError
from hybridctl._model.factors import psd_root, semidefinite
from hybridctl._model.labels import Labels


class Observed(NamedTuple):
    """The plant as an estimator sees it: n states, of which r outputs are measured.

    `A` (any, n, n) has the state matrices of its modes and steps, and `C` (1 or q, r, n) the
    output matrices.
    """

    A: Array
    C: Array
    state_names: tuple[str, ...]
    output_names: tuple[str, ...]

    def covariance_root(self, name: str, value: object, unit: str = "state") -> Array:
        """Read a scalar, a diagonal or a matrix over each "state" or each "output".

        The result is a square matrix F for which F'F is that covariance.
        """
        names = self.state_names if unit == "state" else self.output_names
        given = as_array(name, Labels({unit: names}).ordered(name, value, (unit, unit)))
        if given.shape not in ((), (size := len(names),), (size, size)):
            raise ProblemError(
                f"{name} has shape {given.shape}; with {size} {unit}(s) it must be a scalar, a "
                f"diagonal of {size} entries or a ({size}, {size}) matrix."
            )
        matrix = given if given.ndim == 2 else np.eye(size) * given
        return psd_root(semidefinite(name, matrix[None, None])[0, 0])


class NoiseModel(NamedTuple):
    """A Kalman filter on the n states and d drifts z, described for an export.

    The next state gains ``drift @ z``, with `drift` (n, d), and z starts at zero and stays but for
    its noise. The others are roots F of covariances F'F: `process` and `initial` (n + d, n + d)
    over [x; z], and `sensor` (r, r).
    """

    process: Array
    sensor: Array
    initial: Array
    drift: Array


class Filter(ABC):
    """An estimator's equations for one plant. It keeps nothing: the loop holds its state.

    A state is a mapping from names to arrays, whose shapes never change. "x" (n,) is the estimate.
    "drift" (n,), if it is there, is an offset on each next state, with which "mpc" then plans.
    Each method returns a new state, and leaves the one that it was given as it is.
    """

    @abstractmethod
    def start(self, x: Array) -> Mapping[str, Array]:
        """Return the state before the first reading, for the prior `x` (n,)."""

    @abstractmethod
    def correct(self, state: Mapping[str, Array], C: Array, y: Array) -> Mapping[str, Array]:
        """Take in the reading `y` (r,) of ``C x``, in which NaN is an entry that is missing.

        It is not called at a step with no reading at all.
        """

    @abstractmethod
    def predict(
        self, state: Mapping[str, Array], mode: int, A: Array, offset: Array
    ) -> Mapping[str, Array]:
        """Go on by a step in a mode, in which the model takes x to ``A x + offset``.

        The `offset` (n,) has all that is known: the input, the devices and the forecast.
        """

    def export(self) -> NoiseModel:
        """Describe it for `hc.export`, if it is a Kalman filter."""
        raise UnsupportedProblemError("This estimator cannot be exported as C. 'kalman' can.")


class Estimator(ABC):
    """The settings of a state estimator. Its constructor's keywords are its options.

    Attributes
    ----------
    name : str
        The name by which users ask for it.
    """

    name: ClassVar[str]

    @abstractmethod
    def design(self, plant: Observed) -> Filter:
        """Return the filter for a plant."""
