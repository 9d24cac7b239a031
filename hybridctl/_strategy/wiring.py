"""What an export is told of the loop around its controller."""

from __future__ import annotations

from typing import NamedTuple

from hybridctl._arrays import Array
from hybridctl._strategy.estimation import Filter


class Wiring(NamedTuple):
    """How an exported controller meets its plant.

    Attributes
    ----------
    filter : Filter or None
        It estimates the states from the outputs. With None, they are measured.
    delay : int
        The steps from the choice of an action until it is applied.
    fallback : int or None
        The mode to go to while the input is bad.
    states, inputs, devices : int
        How many are the user's. Those come first, and a Model's lowering added the rest.
    x0 : (n,) ndarray
        The whole state at a reset.
    """

    filter: Filter | None
    delay: int
    fallback: int | None
    states: int
    inputs: int
    devices: int
    x0: Array
