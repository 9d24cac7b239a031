"""What the parts of the tree's stage work on."""

from __future__ import annotations

import math

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_search._search import Search
from hybridctl_search._stages.tree.prefix import step_seconds


class Context:
    """A `search`, a `pricer` of its problem, and estimates of the time that the tree's steps take.

    The pricer may have fewer nodes and more rows than the search's own, which hold only from x0.

    Attributes
    ----------
    with_qps : bool
        Whether each prefix gets a QP, as joins do not see rows on inputs, or slopes.
    join_seconds : float
    whole_dive_seconds, dive_seconds : float
        For a dive to a leaf; and the time to allow for one, as with QPs it is not all waited for.
    """

    def __init__(self, search: Search, pricer: Pricer) -> None:
        self.search, self.pricer, model = search, pricer, pricer.model
        self.with_qps = bool(len(model.slopes) or (len(model.rows) and model.U.size))
        self.join_seconds = search.tuning.work_scale * step_seconds(model) / 2
        N, q = search.problem.horizon, model.A.shape[1]
        self.whole_dive_seconds: float = (
            N * q * (2 + self.with_qps * (10 + 3 * N)) * self.join_seconds
        )
        longest = search.tuning.first_deepening if self.with_qps else math.inf
        self.dive_seconds = min(self.whole_dive_seconds, longest)

    def offer(self, modes: hc.IntArray) -> None:
        """Offer the search a schedule (N,) whose cost is not known yet."""
        search = self.search
        search.offer(modes, None if search.discrete else self.pricer.cost(modes, search.cost))
