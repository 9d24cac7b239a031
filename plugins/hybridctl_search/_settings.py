"""The values that pass between the controller and a solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    """The state of a solve, as its callback sees it. `cost` is inf before a first schedule."""

    seconds: float
    nodes: int
    cost: float
    lower_bound: float
    gap: float
    stage: str


class Settings(NamedTuple):
    """The options of a solve. A limit that is not set is inf."""

    gap: float
    time_limit: float
    node_limit: float
    callback: Callable[[Progress], object] | None
    replanning: bool
