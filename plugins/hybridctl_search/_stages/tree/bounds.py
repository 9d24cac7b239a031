"""The tables of the tree: the cheap one, and what the stronger ones add to a table."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hybridctl as hc
from hybridctl.kit import Automaton
from hybridctl_search._stages.tree.context import Context
from hybridctl_search._stages.tree.multipliers import by_mode
from hybridctl_search._stages.tree.priced import priced_table
from hybridctl_search._stages.tree.table import HUGE, Table, cell_seconds, cheap_table

LMI = "hybridctl_search._stages.tree.lmi"  # imported when it is needed, as its solver loads slowly
# Under a node limit, these stand in for shares of the time limit, so that a solve repeats.
_TABLE_SECONDS, _LMI_SECONDS = 3.0, 5.0


def _affordable(context: Context, under_node_limit: float) -> float:
    """Return the seconds that one table may take."""
    search = context.search
    timed = search.budget.node_limit == math.inf
    return search.tuning.table_share * search.budget.time_limit if timed else under_node_limit


def first_table(context: Context, every_node: bool) -> Table:
    """Return the cheap table, on the live cells or on those of `every_node` that is viable."""
    model, automaton, search = context.pricer.model, context.pricer.form.automaton, context.search
    mask, seconds = (
        automaton.viable if every_node else automaton.live,
        _affordable(context, _TABLE_SECONDS),
    )
    cells = min(
        search.tuning.largest_table / model.Gf.size, max(seconds, 0.05) / cell_seconds(model)
    )
    if np.count_nonzero(mask) <= cells:
        return cheap_table(model, mask, search.budget)
    # The squares are never negative, so leaving some out gives a bound too: first the rules and the
    # switching costs, for one root a step, and then the steps past those that can be afforded.
    N = len(mask) - 1
    K = int(min(max(cells, 1), N))
    free, final = Automaton.free(model.A.shape[1], K), model.Gf * (K == N)
    ruleless = model._replace(successor=free.successor, edge_cost=free.cost, Gf=final)
    table = cheap_table(ruleless, free.live, search.budget)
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
        """What the statistics call it."""
        return "branch lmi" if self.depth else "lmi"

    def _automaton(self, context: Context) -> Automaton:
        form = context.pricer.form
        return form.automaton if self.rules else Automaton.free(form.A.shape[1], form.horizon)

    def seconds(self, context: Context) -> float:
        """Estimate the time that `tighten` takes; inf if it cannot be done."""
        lmi = context.search.budget.imported(LMI)
        return float(lmi.lmi_seconds(context.pricer.model, self._automaton(context)))

    def tighten(
        self, context: Context, table: Table, path: list[int], meanwhile: Callable[[], bool] = bool
    ) -> Table | None:
        """Return a table that is nowhere lower, or None. `path` is where the search now is.

        `meanwhile` is called while the solver works, and returns whether to give that up.
        """
        search, pricer = context.search, context.pricer
        prefix = path[: round(self.depth * pricer.form.horizon)]
        try:
            with np.errstate(all="ignore"):
                lmi = search.budget.imported(LMI)
                program = lmi.Program(pricer, self._automaton(context), search.modes, prefix)
                L = program.table(search.budget, meanwhile)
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
        if pricer.model.U.size and len(pricer.model.rows):
            table = table._replace(s_terms=np.array([program.s_terms(), *table.s_terms]))
        return with_signed(table, signed)


def lmi_bounds(context: Context, table: Table) -> list[LmiBound]:
    """Return the LMI tables to turn to, in order."""
    tuning, cells = context.search.tuning, table.cell[context.pricer.form.automaton.live]
    if table.roots.size >= tuning.largest_table / 10 or len(table.sizes) < len(table.cell):
        return []
    apart = len(np.unique(cells)) == len(cells) and bool(tuning.lmi_depths)
    rules = apart and LmiBound().seconds(context) < _affordable(context, _LMI_SECONDS)
    return [LmiBound(rules, depth) for depth in tuning.lmi_depths]


def priced_seconds(context: Context) -> float:
    """Estimate the time that `with_priced_table` takes."""
    model, live = context.pricer.model, context.pricer.live
    step = 3e-5 + 2e-7 * model.A.shape[1] * model.rows.shape[1]
    return float(1e-3 + np.count_nonzero(live) * cell_seconds(model) + step * len(live))


def with_priced_table(context: Context, table: Table) -> Table | None:
    """Add the cheap table with the limits ahead priced by the best schedule's multipliers."""
    search, pricer = context.search, context.pricer
    whole = len(table.sizes) == np.count_nonzero(table.cell >= 0)
    if search.modes is None or not (whole and pricer.model.U.size and len(pricer.model.rows)):
        return None
    pricer.cost(search.modes)
    with np.errstate(all="ignore"):
        L = priced_table(pricer, by_mode(pricer), table, search.budget)
    if L is None or not (np.abs(L) < HUGE).all():
        return None
    L[table.cell[-1][table.cell[-1] >= 0]] = np.nan  # a leaf gets its exact cost, not a bound
    if len(table.s_terms):  # each is to stay with its LMI
        table = table._replace(s_terms=np.array([0 * table.s_terms[0], *table.s_terms]))
    return with_signed(table, L[:, None])


def with_signed(table: Table, signed: hc.Array) -> Table:
    """Return the table with a further matrix (cells, 1, d, d) for each cell, to be tried first."""
    sizes = np.fmax(table.sizes, np.sqrt(np.abs(signed).max(axis=(1, 3))))
    return table._replace(signed=np.concatenate([signed, table.signed], axis=1), sizes=sizes)
