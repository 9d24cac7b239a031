"""Give the stages their turns, in rounds that double, and log what each has gained."""

from __future__ import annotations

import functools
import importlib
import logging
import math

import hybridctl as hc
from hybridctl_search._search import Search
from hybridctl_search._stages import Share, Stage

_LOG = logging.getLogger("hybridctl")


@functools.cache
def stage_class(name: str) -> type[Stage]:
    """Return the stage of a name."""
    found: type[Stage] = importlib.import_module(f"hybridctl_search._stages.{name}").STAGE
    return found


class _Entry:
    """A stage with its share, and what its turns have taken and gained."""

    def __init__(self, name: str, stage: Stage, share: Share) -> None:
        self.name, self.stage, self.share = name, stage, share
        self.seconds, self.nodes = 0.0, 0
        self.cost, self.bound = math.inf, -math.inf  # the last ones that it gave

    def run(self, seconds: float) -> bool:
        search, budget = self.stage.search, self.stage.search.budget
        before = budget.elapsed(), budget.nodes, search.cost, search.certified_bound
        more = self.stage.run(seconds)
        self.seconds += budget.elapsed() - before[0]
        self.nodes += budget.nodes - before[1]
        if search.cost < before[2]:
            self.cost = search.cost
        if search.certified_bound > before[3]:
            self.bound = search.certified_bound
        return more


def run_stages(search: Search) -> None:
    """Run the stages until the search is done, or none has more to give."""
    entries: list[_Entry] = []
    try:
        waiting = _open(search, entries)
        if not search.proven:
            _take_rounds(search, waiting)
        for entry in entries if search.modes is None and not search.proven else ():
            entry.stage.last_resort()
    finally:
        for entry in entries:
            entry.stage.close()
        search.close()
    if _LOG.isEnabledFor(logging.INFO):
        _log(search, entries)


def _open(search: Search, entries: list[_Entry]) -> list[_Entry]:
    """Fill the `entries` of the stages that apply, and return those that go on to the rounds."""
    waiting = []
    for name in search.settings.stages:
        search.budget.imported(f"hybridctl_search._stages.{name}")
        stage = stage_class(name)(search)
        if (share := stage.share()) is None:
            continue
        entries.append(entry := _Entry(name, stage, share))
        if not share.opening or entry.run(share.opening):
            waiting.append(entry)
        if search.proven:
            break
    if not entries:
        raise hc.UnsupportedProblemError(
            f"None of the stages that were chosen ({', '.join(search.settings.stages)}) is for "
            "this kind of problem, or could set up within time_limit. Add 'tree', which takes "
            "every problem, or leave stages out."
        )
    return waiting


def _take_rounds(search: Search, entries: list[_Entry]) -> None:
    seconds, passed = search.tuning.first_round, 0.0
    while entries:
        active = [entry for entry in entries if entry.share.weight] or entries
        passed = max(passed, min(entry.share.delay for entry in active))
        for entry in [entry for entry in active if entry.share.delay <= passed]:
            if search.done():
                return
            if not entry.run((entry.share.weight or 1) * seconds if len(active) > 1 else math.inf):
                entries.remove(entry)
        seconds, passed = min(2 * seconds, search.tuning.longest_round), passed + seconds


def _log(search: Search, entries: list[_Entry]) -> None:
    for entry in entries:
        gains = [f"raised the bound to {entry.bound:.9g}"] * (entry.bound > -math.inf)
        gains += [f"lowered the cost to {entry.cost:.9g}"] * (entry.cost < math.inf)
        work = f"{entry.seconds:.3f} s, {entry.nodes:,} nodes, {' and '.join(gains) or 'no gain'}"
        work = work if entry.seconds else "had no turn"
        _LOG.info("stage %s: %s", entry.name, entry.stage.report() or work)
    outcome = search.cost, search.bound, search.source or "no stage", search.budget.elapsed()
    _LOG.info("search: cost %.9g, bound %.9g from %s, in %.3f s", *outcome)
