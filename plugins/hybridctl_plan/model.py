"""A normal form and its rows, laid out for the kernels. For the built-in plugins only."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Automaton, NormalForm, Rows, scales
from hybridctl_plan.jit import Cube, IndexTable, Indices, Matrix, Stack, inlined
from hybridctl_plan.rows import PLACE, by_step, limits_of, table_of, with_sizes

_NONE = np.empty((0, 0, 0))
_NO_ROWS = _NONE, _NONE, 0, 0


class Model(NamedTuple):
    """What the kernels read. Step k is row ``k % T``; nothing may be written to."""

    A: Stack  # (T, q, d, d)
    BA: Stack  # (T, q, m + d, d): the columns of [B A]
    G: Stack  # (T, q or 1, d, d)
    U: Stack  # (T, q, m, m + d): u = U [w; z]
    Gf: Matrix
    successor: IndexTable
    edge_cost: Matrix
    x_ref: Matrix  # (N + 1, n)
    slopes: Cube  # (T, q, d), or empty
    rows: Cube  # the table of `hybridctl_plan.rows`, on z with its constant; empty if there is none
    limits: Cube
    early: int  # the number of slots that count before the last step
    stride: int  # the entries of `rows` that each step has to itself; 0 if all steps share them

    @classmethod
    def of(cls, problem: hc.Problem, x0: hc.Array) -> Model:
        """Lay out a problem. `x0` (n,) sets only the sizes of the rows."""
        form = problem.normal_form
        model = cls.free(form, problem.factors.G.shape[1] == 1 and form.potential is None)
        if form.A.shape[2] == len(x0):  # rows come with the constant
            return model
        return model._with_rows(problem.rows).sized(problem, x0)

    @classmethod
    def free(cls, form: NormalForm, alike: bool = False) -> Model:
        """Lay out a normal form, with no rows. If `alike`, its modes are known to share G."""
        G = form.G[:, :1]
        return cls(
            form.A.copy(),
            np.concatenate([form.B, form.A], axis=3).mT.copy(),
            (G if alike or (G == form.G).all() else form.G).copy(),
            np.ascontiguousarray(np.concatenate([form.Uw, form.Uz], axis=3)),
            np.array(form.Gf, order="C"),
            writable(form.automaton.successor),
            writable(form.automaton.cost),
            form.x_ref.copy(),
            _NONE if form.slopes is None else form.slopes.copy(),
            *_NO_ROWS,
        )

    def within(self, automaton: Automaton, rows: Rows) -> Model:
        """Return the model with another automaton, and other rows that are yet to be sized."""
        successor, cost = writable(automaton.successor), writable(automaton.cost)
        return self._replace(successor=successor, edge_cost=cost)._with_rows(rows)

    def _with_rows(self, rows: Rows) -> Model:
        if not len(rows.mode):
            return self
        limits = limits_of(rows, self.x_ref)
        late = np.isinf(limits[:-1, :-1]).all(axis=(0, 2)) & (rows.mode < 0)
        table = table_of(rows, self.A.shape[1], late)
        early, stride = table.shape[1] - int(late.sum()), len(table) // len(limits) * rows.moving
        return self._replace(rows=table, limits=limits, early=early, stride=stride)

    def sized(self, problem: hc.Problem, x0: hc.Array, own: Rows | None = None) -> Model:
        """Return the model with the sizes that its rows, or its `own`, have from `x0` (n,)."""
        if not len(self.rows):
            return self
        rows = problem.rows if own is None else own
        sizes = by_step(rows, rows.sizes_by_time(scales(problem, x0)))
        return self._replace(rows=with_sizes(self.rows, sizes))

    @property
    def tables(self) -> hc.Array:
        """The `rows` with the axes (1 or N, 1 or q, slots, columns)."""
        return self.rows.reshape(-1, self.stride or len(self.rows), *self.rows.shape[1:])

    def rows_along(self, modes: hc.IntArray, first: int = 0) -> hc.Array:
        """Return the rows (K, slots, columns) of K steps from `first` on, in some modes."""
        steps = np.arange(first, first + len(modes))
        return np.asarray(self.rows[steps * self.stride + modes % (self.stride or len(self.rows))])

    @property
    def slot_limits(self) -> hc.Array:
        """The low and high (N, q or 1, slots, 2) of each mode's rows."""
        return self.limits[:, self.tables[0, ..., PLACE].astype(np.int64)]

    @property
    def plain(self) -> bool:
        """Whether the squares are all that there is."""
        return not (len(self.rows) or len(self.slopes))


def writable(array: NDArray[Any]) -> NDArray[Any]:
    """Return an array as the kernels' types ask for it, which a read-only memory map is not."""
    return array if array.flags.carray else np.array(array, order="C")


class Plan(NamedTuple):
    """A schedule, its Riccati sequence and its trajectory."""

    modes: Indices  # (N,)
    roots: Cube  # (N + 1, d, d): the cost-to-go of the squares, without switching costs
    pivots: Cube  # (N, m, m + d): the input w costs an extra ½ |pivots [w; z]|²
    corrections: Matrix  # (N, m): the values of pivots [w; z]; zero unless a row is active
    states: Matrix  # (N + 1, d)
    inputs: Matrix  # (N, m)
    W: Matrix
    R: Matrix

    @classmethod
    def empty(cls, model: Model) -> Plan:
        """Allocate one."""
        N, d, m = len(model.x_ref) - 1, len(model.Gf), model.U.shape[2]
        return cls(
            np.zeros(N, np.int64),
            np.empty((N + 1, d, d)),
            np.empty((N, m, m + d)),
            np.zeros((N, m)),
            np.empty((N + 1, d)),
            np.empty((N, m)),
            np.empty((m + d + 1, 2 * d + m + 1)),
            np.empty((m + d + 1, m + d + 1)),
        )


@inlined
def rows_at(model: Model, k: int, i: int) -> int:
    """Return where `rows` has those of step k in mode i."""
    return k * model.stride + i % (model.stride if model.stride else len(model.rows))


@inlined
def slots(model: Model, k: int) -> int:
    """Return how many of a mode's rows count at step k."""
    return model.early if k + 1 < len(model.limits) else model.rows.shape[1]
