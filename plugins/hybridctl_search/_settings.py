"""The values that pass between the controller and a solve."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from hybridctl_search._tuning import Tuning

# The stages, in the order of their turns. Each is the class `STAGE` of that module in `_stages`.
STAGE_NAMES = (
    "tangent",
    "highs",
    "tree",
    "guards",
    "grid",
    "diagram",
    "planes",
    "hull",
    "annealing",
)
EARLIER_NAMES = {"layers": "diagram", "advice": "highs"}


class Progress(NamedTuple):
    """The state of a solve, as its callback sees it. `cost` is inf before a first schedule."""

    seconds: float
    nodes: int
    cost: float
    lower_bound: float
    gap: float
    stage: str


class Settings(NamedTuple):
    """The options of a solve. A limit that is not set is inf.

    `replanning` says that it is one step of a loop, whose time limit is a deadline.
    """

    gap: float = 1e-6
    time_limit: float = math.inf
    node_limit: float = math.inf
    callback: Callable[[Progress], object] | None = None
    replanning: bool = False
    stages: tuple[str, ...] = STAGE_NAMES
    threads: int = 2
    tuning: Tuning = Tuning()
