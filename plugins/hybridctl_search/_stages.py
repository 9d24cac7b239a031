"""The escalation: each stage runs only if those before it have left the gap open."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hybridctl_search._beam import beam
from hybridctl_search._bounds import BOUNDS
from hybridctl_search._local import local_search
from hybridctl_search._search import Deepening, Pass, Search
from hybridctl_search._table import Table

_SHORT = 0.01  # seconds of the first search, past its first dives


def escalate(search: Search, table: Table) -> None:
    """Work on a search until it is done, starting from the cheap table."""
    search.stage = "cheap"
    first = Pass(search, table)
    dive = search.pricer.plan.modes.size * search.pricer.model.A.shape[1] * search.node_seconds
    if not search.proven:
        first.run(_SHORT + 20 * dive)
    if not search.done() and not first.finished:
        with ThreadPoolExecutor(1, "hybridctl-search") as pool:
            _persevere(search, table, pool)
    if search.modes is None and search.bound < math.inf:
        scores = np.zeros((search.pricer.form.horizon, search.pricer.model.A.shape[1]))
        search.offer(search.pricer.form.automaton.shortest_path(scores, first.path()))


def _persevere(search: Search, table: Table, pool: ThreadPoolExecutor) -> None:
    """Alternate better schedules, deeper searches and stronger bounds, doubling the effort."""
    budget, waiting = search.budget, list(BOUNDS)
    deepening, effort = Deepening(search, table), 0.03
    _improve(search, table, effort / 3)
    while not (search.done() or deepening.exhausted):
        deepening.run(effort, pool)
        if search.done():
            return
        # A bound is bought once the search has cost a fair share of its price.
        price = waiting[0].seconds(search, table) if waiting else math.inf
        if price < 8 * effort:
            bound = waiting.pop(0)
            if price < budget.seconds_left() / 1.5:
                search.stage = bound.name
                if (tighter := bound.tighten(search, table)) is not None:
                    table, deepening = tighter, Deepening(search, tighter)
                    _improve(search, table, 0.01)
                    continue
        _improve(search, table, effort / 4)
        effort *= 2


def _improve(search: Search, table: Table, seconds: float) -> None:
    """Spend about that long on a beam, then search locally from its best schedule."""
    pricer = search.pricer
    width = int(
        seconds / (2 * search.join_seconds * pricer.plan.modes.size * pricer.model.A.shape[1])
    )
    if search.proven:
        return
    before = search.cost
    for modes in beam(
        pricer, table, max(width, 4), search.budget, 8 if pricer.model.box.size else 1
    ):
        search.offer(modes)
    if search.modes is not None and (search.cost < before or not search.polished):
        search.offer(*local_search(pricer, search.modes, search.budget))
        search.polished = True
