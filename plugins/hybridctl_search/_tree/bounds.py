"""The kinds of bound table, behind one interface."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

import hybridctl as hc
from hybridctl.kit import Automaton
from hybridctl_search._effort import TABLE_SHARE
from hybridctl_search._state import Search
from hybridctl_search._tree.table import HUGE, Table, cell_seconds, cheap_table

_MAX_TABLE = 15_000_000  # numbers
_MAX_TABLE_SECONDS = 3.0
_DEPTHS = (0.2, 0.3, 0.15, 0.4, 0.25, 0.35, 0.1)  # of the branchings, as shares of the horizon


class Bound(Protocol):
    """A way to tighten a table."""

    @property
    def name(self) -> str:
        """What the statistics call it."""

    def seconds(self, search: Search) -> float:
        """Estimate the time that `tighten` takes; inf if it cannot be done."""

    def tighten(self, search: Search, table: Table, path: list[int]) -> Table | None:
        """Return a table that is nowhere lower, or None. `path` is where the search now is."""


def first_table(search: Search, every_node: bool) -> Table:
    """Return the cheap table, on the live cells or on those of `every_node` that is viable."""
    model, automaton, budget = search.pricer.model, search.pricer.form.automaton, search.budget
    mask = automaton.viable if every_node else automaton.live
    share = _MAX_TABLE_SECONDS if budget.node_limit < math.inf else TABLE_SHARE * budget.time_limit
    affordable = min(_MAX_TABLE / model.Gf.size, max(share, 0.05) / cell_seconds(model))
    if np.count_nonzero(mask) <= affordable:
        return cheap_table(model, mask, budget)
    # The squares are never negative, so leaving some out gives a bound too: first the rules and the
    # switching costs, for one root a step, and then the steps past those that can be afforded.
    N = len(mask) - 1
    K = int(min(max(affordable, 1), N))
    free, final = Automaton.free(model.A.shape[1], K), model.Gf * (K == N)
    table = cheap_table(
        model._replace(successor=free.successor, edge_cost=free.cost, Gf=final), free.live, budget
    )
    # If all steps are alike, the K steps that count can start anywhere.
    rows = np.arange(N + 1) - (N - K if len(model.A) == 1 else 0)
    return table._replace(cell=np.repeat(rows.clip(0, K)[:, None], mask.shape[1], axis=1))


@dataclass(frozen=True)
class LmiBound:
    """The table of the semidefinite program, made for this x0.

    Without `rules` it has one matrix a step, which is looser and quicker. With a `depth`, it is
    made for the branch that the search is in, from that share of the horizon on.
    """

    rules: bool = True
    depth: float = 0.0

    @property
    def name(self) -> str:
        return "branch lmi" if self.depth else "lmi"

    def _automaton(self, search: Search) -> Automaton:
        form = search.pricer.form
        return form.automaton if self.rules else Automaton.free(form.A.shape[1], form.horizon)

    def seconds(self, search: Search) -> float:
        from hybridctl_search._tree.lmi import lmi_seconds

        return lmi_seconds(search.pricer.model, self._automaton(search))

    def tighten(self, search: Search, table: Table, path: list[int]) -> Table | None:
        from hybridctl_search._tree.lmi import Program

        automaton = self._automaton(search)
        prefix = path[: round(self.depth * search.pricer.form.horizon)]
        try:
            with np.errstate(all="ignore"):
                program = Program(search.pricer, automaton, search.modes, prefix)
                L = program.table(search.budget)
        except np.linalg.LinAlgError:
            return None
        if L is None or not np.isfinite(L).all():
            return None
        L[: len(prefix)] = np.nan  # along the prefix, it holds for one mode only
        signed = np.full((len(table.sizes), 1, *L.shape[1:]), np.nan)
        if self.rules:
            signed[table.cell[program.steps, program.nodes], 0] = L
        else:
            steps, nodes = np.nonzero(table.cell[:-1] >= 0)
            signed[table.cell[steps, nodes], 0] = L[steps]
        if search.pricer.model.U.size and len(search.pricer.model.rows):
            table = table._replace(relief=np.array([program.relief(), *table.relief]))
        return _with_signed(table, signed)


@dataclass(frozen=True)
class PricedBound:
    """The cheap table, with the limits ahead priced by the best schedule's multipliers."""

    name = "priced"

    def seconds(self, search: Search) -> float:
        model, live = search.pricer.model, search.pricer.live
        step = 3e-5 + 2e-7 * model.A.shape[1] * model.rows.shape[1]
        return float(1e-3 + np.count_nonzero(live) * cell_seconds(model) + step * len(live))

    def tighten(self, search: Search, table: Table, path: list[int]) -> Table | None:
        from hybridctl_search._tree.multipliers import by_mode
        from hybridctl_search._tree.priced import priced_table

        pricer, whole = search.pricer, len(table.sizes) == np.count_nonzero(table.cell >= 0)
        if search.modes is None or not (whole and pricer.model.U.size and len(pricer.model.rows)):
            return None
        pricer.cost(search.modes)
        with np.errstate(all="ignore"):
            L = priced_table(pricer, by_mode(pricer), table, search.budget)
        if L is None or not (np.abs(L) < HUGE).all():
            return None
        L[table.cell[-1][table.cell[-1] >= 0]] = np.nan  # a leaf gets its exact cost, not a bound
        if len(table.relief):  # each is to stay with its LMI
            table = table._replace(relief=np.array([0 * table.relief[0], *table.relief]))
        return _with_signed(table, L[:, None])


def _with_signed(table: Table, signed: hc.Array) -> Table:
    """Return the table with a further matrix (cells, 1, d, d) for each cell, to be tried first."""
    sizes = np.fmax(table.sizes, np.sqrt(np.abs(signed).max(axis=(1, 3))))
    return table._replace(signed=np.concatenate([signed, table.signed], axis=1), sizes=sizes)


def stronger_bounds(search: Search, table: Table) -> Iterator[Bound]:
    """Yield the bounds to turn to, in order."""
    automaton, budget = search.pricer.form.automaton, search.budget
    cells = table.cell[automaton.live]
    patience = 10.0 if budget.node_limit < math.inf else budget.time_limit
    rules = (
        len(np.unique(cells)) == len(cells) and LmiBound().seconds(search) < TABLE_SHARE * patience
    )
    if table.roots.size < _MAX_TABLE / 10 and len(table.sizes) >= len(table.cell):
        for depth in (0.0, *_DEPTHS):
            yield LmiBound(rules, depth)
