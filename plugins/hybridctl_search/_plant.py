"""A problem with no continuous input, laid out for kernels: its step, and a schedule's cost.

It is read straight from the problem's terms, rows and factors, so it needs no normal form.
"""

from __future__ import annotations

import math
import operator
from typing import Any, NamedTuple

from numpy.typing import NDArray

import hybridctl as hc
from hybridctl.kit import Rows, Terms, device_form, scales
from hybridctl_plan.jit import (
    ConstIndices,
    Cube,
    IndexTable,
    Mask,
    Matrix,
    Stack,
    Vector,
    inlined,
    kernel,
)
from hybridctl_plan.rows import charges, limits_of, table_of, with_sizes

_TINY = 1e-290  # a smaller state is taken as zero, as subnormal numbers are slow


class Plant(NamedTuple):
    """The arrays of a problem with no input. An axis of "1 or q" or "1 or N" is read by `at`.

    Every array is contiguous and writable, as numba's types ask, and none may be written to.
    """

    A: Stack  # (1 or N, 1 or q, n, n)
    c: Matrix  # (q, n)
    G: Stack  # (1 or N, 1 or q, r, n): the roots of Q, without their rows of zeros
    Gf: Matrix  # (r, n)
    successor: IndexTable  # (V, q)
    edge_cost: Matrix  # (V, q)
    drift: Cube  # (N, 1 or q, n)
    x_price: Matrix  # (N + 1, n)
    mode_price: Matrix  # (N, q)
    rows: Cube  # (1 or q, slots, n + 5): the table of `hybridctl_plan.rows`
    limits: Cube
    x_ref: Matrix  # (N + 1, n)
    live: Mask  # (N + 1, V)
    start: int
    x0: Vector


class PlantArrays(NamedTuple):
    """A plant's fields in groups, each after the parts of the problem that it is made from."""

    sources: tuple[object, ...]
    matrices: tuple[NDArray[Any], ...]
    terms: Terms
    linear: tuple[NDArray[Any], ...]
    rows: Rows
    table: hc.Array
    limits: hc.Array

    @classmethod
    def of(cls, problem: hc.Problem, last: PlantArrays | None) -> PlantArrays:
        """Make a problem's arrays. What it shares with the `last` window is not made again."""
        automaton, terms, rows = problem.automaton, problem.terms, problem.rows
        sources = problem.system, problem.factors, automaton.successor, automaton.cost
        alike = last is not None and all(map(operator.is_, sources, last.sources))
        matrices = last.matrices if last and alike else _matrices(problem)
        if last and alike and terms is last.terms and rows is last.rows:
            return last
        linear = _own(terms.drift), _own(terms.x_price), _own(terms.mode_price)
        table = last.table if last and rows.H is last.rows.H else table_of(rows, len(matrices[1]))
        limits = last.limits if last and rows is last.rows else limits_of(rows)
        return cls(sources, matrices, terms, linear, rows, table, limits)

    def plant(self, problem: hc.Problem, x0: hc.Array) -> Plant:
        """Return the plant of that problem, from `x0` (n,)."""
        automaton, table = problem.automaton, self.table
        if table.size:
            table = with_sizes(table, self.rows.sizes(scales(problem, x0)))
        own = problem.x_ref.copy(), _own(automaton.live), int(automaton.start), x0.copy()
        return Plant._make((*self.matrices, *self.linear, table, self.limits, *own))


def is_discrete(problem: hc.Problem) -> bool:
    """Whether a `Plant` can hold a problem: it has no input, and no row's coefficient moves."""
    moving = hc.Feature.MOVING_COEFFICIENTS in problem.features and problem.rows.moving
    return not (problem.system.n_inputs or moving)


def _own(array: NDArray[Any]) -> NDArray[Any]:
    return array if array.flags.carray else array.copy()


def _once(stack: hc.Array) -> hc.Array:
    """Keep one mode of a table by step and mode, if all are the same."""
    return stack[:, :1] if not stack.strides[1] or (stack == stack[:, :1]).all() else stack


def _matrices(problem: hc.Problem) -> tuple[NDArray[Any], ...]:
    system, automaton, Gf = problem.system, problem.automaton, problem.factors.Gf
    G = _once(problem.factors.G)
    roots = G[:, :, G.any(axis=(0, 1, 3))], Gf[Gf.any(axis=1)]
    return tuple(
        map(
            _own,
            (
                device_form(problem, by_step=True).A,
                system.c,
                *roots,
                automaton.successor,
                automaton.cost,
            ),
        )
    )


@inlined
def at(index: int, length: int) -> int:
    """Return where an axis of that length, which may be shared, has an entry."""
    return index if length > 1 else 0


@inlined
def _half_square(G: Matrix, x: Vector, x_ref: Vector) -> float:
    total = 0.0
    for a in range(len(G)):
        entry = 0.0
        for b in range(len(x)):
            entry += G[a, b] * (x[b] - x_ref[b])
        total += entry * entry
    return total / 2.0


@inlined
def tracking(plant: Plant, k: int, i: int, x: Vector) -> float:
    """Return the quadratic cost of x at step k in mode i; at k = N, the final one."""
    G = plant.Gf
    if k < len(plant.mode_price):
        G = plant.G[at(k, len(plant.G)), at(i, plant.G.shape[1])]
    return _half_square(G, x, plant.x_ref[k])


@inlined
def move(plant: Plant, k: int, i: int, x: Vector, out: Vector) -> float:
    """Take step k from x in mode i, into `out`, and return its prices and its soft charges.

    They include those on x(k+1). The answer is inf if a hard row is broken, and NaN on overflow.
    """
    A, drift = (
        plant.A[at(k, len(plant.A)), at(i, plant.A.shape[1])],
        plant.drift[k, at(i, plant.drift.shape[1])],
    )
    cost = plant.mode_price[k, i]
    for a in range(len(x)):
        total = plant.c[i, a] + drift[a]
        for b in range(len(x)):
            total += A[a, b] * x[b]
        out[a] = 0.0 if abs(total) < _TINY else total
        cost += plant.x_price[k + 1, a] * total
    if not abs(cost) < math.inf:
        return math.nan
    rows = plant.rows[at(i, len(plant.rows))]
    return float(cost + charges(rows, len(rows), plant.limits[k], x[:0], x, out))


@inlined
def step(plant: Plant, k: int, i: int, x: Vector, out: Vector) -> float:
    """Like `move`, with the quadratic cost of x: all that step k costs but its switch."""
    return tracking(plant, k, i, x) + move(plant, k, i, x, out)


@kernel
def schedule_cost(plant: Plant, modes: ConstIndices, states: Matrix) -> float:
    """Run the modes (N,) into `states` (N + 1, n), and return their cost.

    It is inf if they break a rule or a hard row, or overflow. The states are filled for as long
    as the rules are kept.
    """
    N, node, total = len(modes), plant.start, 0.0
    for a in range(len(plant.x0)):
        states[0, a] = plant.x0[a]
    for k in range(N):
        i = modes[k]
        target = plant.successor[node, i] if 0 <= i < len(plant.c) else -1
        if target < 0 or not plant.live[k + 1, target]:
            return math.inf
        total += plant.edge_cost[node, i] + step(plant, k, i, states[k], states[k + 1])
        node = target
    total += tracking(plant, N, 0, states[N])
    return total if abs(total) < math.inf else math.inf
