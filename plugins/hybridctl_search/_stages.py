"""The escalation: each stage runs only if those before it have left the gap open."""

from __future__ import annotations

import contextlib
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hybridctl_search._beam import beam, saturated_beam
from hybridctl_search._bounds import stronger_bounds
from hybridctl_search._budget import Budget
from hybridctl_search._local import local_search
from hybridctl_search._search import Deepening, Pass, Search
from hybridctl_search._table import Table

_SHORT = 0.002  # seconds of a first search, past its dive to a leaf
_FIRST_SHARE, _LATER_SHARE = 0.15, 2.0


def escalate(search: Search, table: Table) -> None:
    """Work on a search until it is done, starting from the cheap table."""
    search.stage = "cheap"
    first = Pass(search, table)
    if not search.proven:
        first.run(_SHORT + 1.5 * search.dive_seconds)
    for width in (12, 48):
        if not (first.finished or search.done()):
            # A better schedule spares the search most of its dives, and a small beam finds one.
            _offer_beams(search, table, width, negligible=1 - search.keep)
            first.run(_SHORT + 4 * search.dive_seconds)
    if not (first.finished or search.done()):
        with ThreadPoolExecutor(1, "hybridctl-search") as pool:
            _persevere(search, table, pool)
    if search.modes is None and search.bound < math.inf:  # a limit came before the first leaf
        _make_do(search, table, first.path())


def _make_do(search: Search, table: Table, path: list[int]) -> None:
    """Find some schedule: by one dive if that is brief, else any that starts along the path."""
    N, q = search.pricer.form.horizon, search.pricer.model.A.shape[1]
    brief = N * (5e-5 + 2 * q * search.join_seconds) < 0.05
    for modes in beam(search.pricer, table, 1, Budget(), 1) if brief else ():
        search.offer(modes)
    if search.modes is None:
        search.offer(search.pricer.form.automaton.shortest_path(np.zeros((N, q)), path))


def _persevere(search: Search, table: Table, pool: ThreadPoolExecutor) -> None:
    """Search on, and buy each stronger bound once the search has cost a share of its price."""
    effort, share = 0.03 + 4 * search.dive_seconds, _FIRST_SHARE
    deepening = Deepening(search, table)
    _improve(search, table, effort / 3)
    for bound in [*stronger_bounds(search, table), None]:
        price = math.inf if bound is None else bound.seconds(search)
        due, share = share * price, _LATER_SHARE
        while due > 0 and not deepening.over():
            deepening.run(min(effort, due), pool)
            if (due := due - effort) > 0:
                _improve(search, table, effort / 4)
                effort *= 2
        if bound is None or deepening.over():
            return
        if 1.5 * price < search.budget.seconds_left() and (
            tighter := bound.tighten(search, table, deepening.path())
        ):
            if table.signed.size:
                deepening.adopt(tighter)
            else:  # the first LMI changes every bound, so the ceilings start anew
                deepening = Deepening(search, tighter)
            search.stage, table = bound.name, tighter
            _improve(search, table, 0.01)


def _improve(search: Search, table: Table, seconds: float) -> None:
    """Spend about that long on a beam, then search locally from the best schedule if it is new."""
    if search.done():
        return
    nodes = search.pricer.form.horizon * search.pricer.model.A.shape[1]
    _offer_beams(search, table, max(int(seconds / (2 * search.join_seconds * nodes)), 8))
    if search.modes is not None and search.cost < search.polished:
        search.offer(*local_search(search.pricer, search.modes, search.budget))
        search.polished = search.cost


def _offer_beams(search: Search, table: Table, width: int, negligible: float = 0.0) -> None:
    pricer, budget = search.pricer, search.budget
    count = 4 if pricer.model.box.size else 1
    schedules = beam(pricer, table, width, budget, count, negligible)
    if search.needs_qp:
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            schedules += saturated_beam(pricer, table, width, budget, count)
    for modes in schedules:
        if not budget.expired():
            search.offer(modes)
