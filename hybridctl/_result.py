"""The outcome of a run."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from hybridctl._arrays import Array, IntArray
from hybridctl._problem import Problem


class Status(StrEnum):
    """What is known of a run's cost.

    "optimal": the gap asked for is proven. "limit": the method stopped short of that, with a
    valid bound. "heuristic": nothing is proven.
    """

    OPTIMAL = "optimal"
    LIMIT = "limit"
    HEURISTIC = "heuristic"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A closed-loop run of K steps; K is the horizon unless `steps` was given.

    Attributes
    ----------
    time : (K + 1,) ndarray
        The step times dt, or the step itself where the system has no dt.
    states : (K + 1, n) ndarray
    inputs : (K, m) ndarray
    modes : (K,) ndarray of int
    cost : float
        Computed from the trajectory.
    lower_bound, gap : float or None
        A proven bound on the best cost, and ``(cost - lower_bound) / cost``. Both are None for a
        heuristic, a disturbed run or another plant.
    status : Status
    stats : dict
        "seconds" for the whole run, "design_seconds", and the controller's own figures.
    violations : ndarray of int
        The steps whose state is outside its bounds, as after a disturbance.
    controller : str
        The controller's name.
    problem : Problem
    """

    time: Array
    states: Array
    inputs: Array
    modes: IntArray
    cost: float
    lower_bound: float | None
    gap: float | None
    status: Status
    stats: dict[str, Any]
    violations: IntArray
    controller: str
    problem: Problem
