"""The stages of the search, a module or a folder each, and the shape that they all have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_search._search import Search


class Share(NamedTuple):
    """When a stage gets its turns. All three are in estimated seconds.

    Attributes
    ----------
    weight : float
        Its turn in each round is this times the round's length. At 0 it has turns only once no
        other stage is left.
    delay : float
        It sits out the rounds until they add up to this, unless no other stage is left.
    opening : float
        A first turn, before the rounds and before any later stage is asked for its share.
    """

    weight: float
    delay: float = 0.0
    opening: float = 0.0


class Stage(ABC):
    """A method that improves a search's schedule or its bound, and that can pause and go on.

    One is made for each solve. A subclass defines `share` and `steps`.

    Attributes
    ----------
    search : Search
    credit : float
        The seconds that are left of its turn. A step that overdraws them is paid off later.
    """

    def __init__(self, search: Search) -> None:
        self.search, self.credit = search, 0.0
        self._steps: Iterator[float] | None = None

    @abstractmethod
    def share(self) -> Share | None:
        """Return its share of the effort, or None if it has nothing for this problem."""

    @abstractmethod
    def steps(self) -> Iterator[float]:
        """Do the work, and yield the estimated seconds of each piece, about every 10 ms.

        Estimates come from counts and not from the clock, so that a solve repeats exactly. Results
        go to ``search.offer`` and ``search.lift``, and the count of work to
        ``search.budget.nodes``.
        """

    def last_resort(self) -> None:  # noqa: B027
        """Offer any schedule, at once, as the search has ended without one."""

    def close(self) -> None:  # noqa: B027
        """Stop what it has running on other threads."""

    def report(self) -> str | None:
        """Return its line in the log, if the scheduler could not see its work."""
        return None

    @staticmethod  # noqa: B027
    def prepare(problem: hc.Problem) -> None:
        """Import and compile what a solve of such a problem could call."""

    def run(self, seconds: float) -> bool:
        """Take steps for about that long, and return whether there are more."""
        self._steps, self.credit = self._steps or self.steps(), self.credit + seconds
        with np.errstate(all="ignore"):
            while self.credit > 0:
                if (spent := next(self._steps, None)) is None:
                    return False
                self.credit -= spent
                if self.search.done():
                    break
        return True
