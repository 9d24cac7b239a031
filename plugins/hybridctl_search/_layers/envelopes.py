"""The planes' stage of a search: backward passes, each more exact than the last."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hybridctl_search._layers.planes import FAILED, Envelope, recede
from hybridctl_search._state import Search

SHARES = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11, 1e-13)  # by which the planes are lowered at each step
_MOST_PLANES = 3_000_000
_COMPARISON_SECONDS = 2e-9


def passes(search: Search) -> Iterator[float]:
    """Offer each pass's best schedule and its bound, and yield the seconds spent."""
    plant, budget = search.plant, search.budget
    envelope, N = Envelope.empty(plant, _MOST_PLANES), search.problem.horizon
    for share in SHARES:
        cell, used = plant.live[:-1].size, 1
        while cell:
            before, work = used, budget.slice() / _COMPARISON_SECONDS
            cell, used, done = recede(plant, envelope, cell, used, share, work)
            budget.nodes += used - before
            yield done * _COMPARISON_SECONDS + 2e-5
            if cell == FAILED:
                return
        first, last = envelope.cells[plant.start]
        values = envelope.planes[first:last] @ np.append(plant.x0, 1)
        plane, modes = first + int(values.argmin()), np.empty(N, np.int64)
        for k in range(N):
            modes[k], plane = envelope.steps[plane]
        search.offer(modes)
        if math.isfinite(bound := float(values.min())):
            search.lift(bound, "envelope")
        yield 1e-6 * N
