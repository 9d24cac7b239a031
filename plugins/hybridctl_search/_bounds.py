"""The kinds of bound table, behind one interface."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from hybridctl_search._search import Search
from hybridctl_search._table import Table, cell_seconds, cheap_table

_MAX_TABLE = 15_000_000  # numbers
_MAX_TABLE_SECONDS = 3.0


class Bound(Protocol):
    """A way to tighten a table."""

    name: str

    def seconds(self, search: Search, table: Table) -> float:
        """Estimate the time that `tighten` takes; inf if it cannot be done."""

    def tighten(self, search: Search, table: Table) -> Table | None:
        """Return a table that is nowhere lower, or None if that fails."""


def first_table(search: Search, every_node: bool) -> Table:
    """Return the cheap table, on the live cells or on those of `every_node` that is viable."""
    model, automaton, budget = search.pricer.model, search.pricer.form.automaton, search.budget
    mask = automaton.viable if every_node else automaton.live
    cells = np.count_nonzero(mask)
    share = _MAX_TABLE_SECONDS if budget.node_limit < np.inf else budget.time_limit * 0.3
    if cells * model.Gf.size < _MAX_TABLE and cells * cell_seconds(model) < max(share, 0.1):
        return cheap_table(model, mask, budget)
    # Too many cells: one root a step, with the rules and switching costs left out, is a bound too.
    free = np.zeros_like(model.successor[:1]), np.zeros_like(model.edge_cost[:1])
    ruleless = model._replace(successor=free[0], edge_cost=free[1])
    table = cheap_table(ruleless, np.ones((len(mask), 1), bool), budget)
    return table._replace(cell=np.repeat(table.cell, mask.shape[1], axis=1))


class LmiBound:
    """The table from the semidefinite program, made for this x0."""

    name = "lmi"

    def seconds(self, search: Search, table: Table) -> float:
        from hybridctl_search._lmi import lmi_seconds

        cells = table.cell[search.pricer.form.automaton.live]
        return lmi_seconds(search.pricer) if len(np.unique(cells)) == len(cells) else np.inf

    def tighten(self, search: Search, table: Table) -> Table | None:
        from hybridctl_search._lmi import Program

        try:
            with np.errstate(all="ignore"):
                program = Program(search.pricer, search.modes)
                L = program.table(search.budget)
        except np.linalg.LinAlgError:
            return None
        if L is None or not np.isfinite(L).all():
            return None
        signed = np.zeros((len(table.sizes), *L.shape[1:]))
        signed[table.cell[program.steps, program.nodes]] = L
        sizes = np.maximum(table.sizes, np.sqrt(np.abs(signed).max(axis=2)))
        return table._replace(signed=signed, sizes=sizes)


BOUNDS: tuple[Bound, ...] = (LmiBound(),)
