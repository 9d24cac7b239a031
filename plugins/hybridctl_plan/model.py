"""A normal form and its rows, laid out for the kernels. For the built-in plugins only."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Automaton, NormalForm, Rows, scales, tolerances
from hybridctl_plan.jit import Cube, IndexTable, Indices, Matrix, Stack, Vector, inlined, kernel

FEASIBLE = tolerances.FEASIBLE
# A row acts on [u(k); z(k)], or on [u(k); z(k+1)] if AFTER is 1. These columns follow its entries:
# its price (inf: hard), its own size, that flag, and its place in `Model.limits`.
SOFT, SIZE, AFTER, PLACE = range(-4, 0)
_NONE = np.empty((0, 0, 0))
_NO_ROWS = _NONE, _NONE, 0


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
    rows: Cube  # (q or 1, slots, m + d + 4): the rows that hold in a mode; empty if there are none
    limits: Cube  # (N, r + 1, 2): each row's low and high at each step. The last is always free.
    early: int  # the number of slots that count before the last step

    @classmethod
    def of(cls, problem: hc.Problem, x0: hc.Array) -> Model:
        """Lay out a problem. `x0` (n,) sets only the sizes of the rows."""
        form = problem.normal_form
        model = cls.free(form, problem.factors.G.shape[1] == 1 and form.potential is None)
        if form.A.shape[2] == len(x0):  # rows come with the constant
            return model
        rows, limits, early = _lay_out(problem.rows, form.x_ref, form.A.shape[1])
        return model._replace(rows=rows, limits=limits, early=early).sized(problem, x0)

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
        laid, limits, early = _lay_out(rows, self.x_ref, self.A.shape[1])
        graph = writable(automaton.successor), writable(automaton.cost)
        return Model(*self[:5], *graph, self.x_ref, self.slopes, laid, limits, early)

    def sized(self, problem: hc.Problem, x0: hc.Array, own: Rows | None = None) -> Model:
        """Return the model with the sizes that its rows, or its `own`, have from `x0` (n,)."""
        if not len(self.rows):
            return self
        sizes = (problem.rows if own is None else own).sizes(scales(problem, x0))
        rows, sizes = self.rows.copy(), np.append(sizes, 0)
        rows[..., SIZE] = sizes[rows[..., PLACE].astype(np.int64)]
        return self._replace(rows=rows)

    @property
    def slot_limits(self) -> hc.Array:
        """The low and high (N, q or 1, slots, 2) of each mode's rows."""
        return self.limits[:, self.rows[..., PLACE].astype(np.int64)]

    @property
    def plain(self) -> bool:
        """Whether the squares are all that there is."""
        return not (len(self.rows) or len(self.slopes))


def writable(array: NDArray[Any]) -> NDArray[Any]:
    """Return an array as the kernels' types ask for it, which a read-only memory map is not."""
    return array if array.flags.carray else np.array(array, order="C")


def by_step(rows: Rows, values: hc.Array) -> hc.Array:
    """Turn values (N + 1, r) by time into values (N, r) by the step that decides the row."""
    return np.where(rows.on_state, values[1:], values[:-1])


def _lay_out(rows: Rows, x_ref: hc.Array, q: int) -> tuple[hc.Array, hc.Array, int]:
    """Return the last three fields of a model."""
    (r, n), m = rows.H.shape, rows.G.shape[1]
    if not r:
        return _NO_ROWS
    limits, centre = np.empty((len(x_ref) - 1, r + 1, 2)), x_ref @ rows.H.T
    limits[:, :r, 0] = by_step(rows, rows.low - centre)
    limits[:, :r, 1] = by_step(rows, rows.high - centre)
    limits[:, r] = -np.inf, np.inf
    table = np.zeros((r + 1, m + n + 5))
    table[:r, :m], table[:r, m : m + n], table[:r, SOFT] = rows.G, rows.H, rows.soft
    table[:r, AFTER], table[:, PLACE], table[r, SOFT] = rows.on_state, np.arange(r + 1), np.inf
    common, late = rows.mode < 0, np.isinf(limits[:-1, :r]).all(axis=(0, 2))
    guards = np.empty((len(rows.shift), 0), np.int64) if common.all() else _guards(rows.mode, q)
    first, last = (np.flatnonzero(common & (late == which)) for which in (False, True))
    places = np.empty((len(guards), len(first) + guards.shape[1] + len(last)), np.int64)
    early = places.shape[1] - len(last)
    places[:, : len(first)], places[:, len(first) : early], places[:, early:] = first, guards, last
    laid = table[places]
    modes = np.arange(len(places))[:, None] % len(rows.shift)
    laid[..., m + n] = rows.shift[modes, places % r]
    return laid, limits, early


def _guards(mode: hc.IntArray, q: int) -> hc.IntArray:
    """Return the rows (q, most) that hold in each mode alone, padded with r."""
    own = np.flatnonzero(mode >= 0)
    own = own[np.argsort(mode[own], kind="stable")]
    ranks = np.arange(len(own)) - np.searchsorted(mode[own], mode[own])
    places = np.full((q, ranks.max() + 1), len(mode))
    places[mode[own], ranks] = own
    return places


class Plan(NamedTuple):
    """A schedule, its Riccati sequence and its trajectory."""

    modes: Indices  # (N,)
    roots: Cube  # (N + 1, d, d): the cost-to-go of the squares, without switching costs
    pivots: Cube  # (N, m, m + d): the input w costs an extra ½ |pivots [w; z]|²
    detours: Matrix  # (N, m): the values of pivots [w; z]; zero unless a row is active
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
def slots(model: Model, k: int) -> int:
    """Return how many of a mode's rows count at step k."""
    return model.early if k + 1 < len(model.limits) else model.rows.shape[1]


@kernel
def charges(
    rows: Matrix, count: int, limits: Matrix, u: Vector, before: Vector, after: Vector
) -> float:
    """Return what the first rows charge for one step: inf if a hard one is broken."""
    total = 0.0
    for s in range(count):
        value = terms = 0.0
        for c in range(len(u) + len(before)):
            a = c - len(u)
            term = rows[s, c] * (u[c] if a < 0 else after[a] if rows[s, AFTER] else before[a])
            value += term
            terms += abs(term)
        place = int(rows[s, PLACE])
        excess = max(limits[place, 0] - value, value - limits[place, 1])
        if excess > FEASIBLE * (rows[s, SIZE] + terms):
            total += rows[s, SOFT] * excess
    return total
