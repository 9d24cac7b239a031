"""A lower bound on the cost-to-go that is interpolated between the vertices of a grid.

Take any feasible schedule, with its states x(k). Let f_k(y) be what its modes would cost from a
state y at step k, but with the soft charges of its own run. This is a quadratic, whose Hessian is
below U_k (`envelopes.curvatures`). The table L keeps

    L_k(y) ≤ f_k(y)  at the schedule's node, for every y with y - x(k) in E_k,

where E_k (`envelopes.rounding_errors`) holds all that rounding to a cell's corners at each step
adds up to.

Between vertices. Write y as the mean of its cell's corners v, each coordinate drawn apart with the
odds t : 1 - t. For a quadratic, the mean of f(v) is f(y) + ½ Σ_a f_aa h_a² t_a (1 - t_a). So the
mean of the corners' values, less that sum with U for f's Hessian, is below f(y). The loss is of
second order in the cell h, and it is the same for every schedule.

At a vertex. The value is the least over the modes of the step's cost and L_{k+1}, with each row
widened by its reach over E. The schedule's own mode passes that test, and is charged no more than
on its own run. A corner with no value thus shows that no such schedule passes through the cell.

Outside the grid. Each level has a window for each step and node, and the finest one that holds y
answers; a coarser level has the wider E. Outside them all, f_k(y) is at least the weight on y, the
least prices of the step, and the least that f_{k+1} is anywhere.

So any windows give a bound, and L_0(x0) is below the cost of every schedule.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hybridctl_plan.jit import IndexTable, Matrix, Vector, inlined, kernel
from hybridctl_search._plant import Plant, step, tracking


class Table(NamedTuple):
    """The levels, from coarse to fine. A window's row is ``(level N + k) V + node``."""

    values: Vector
    cells: Matrix  # (levels, n)
    corners: Matrix  # (windows, n): the first vertex
    shapes: IndexTable  # (windows, n + 1): the vertices along each axis, and where the values start
    bends: Matrix  # (N + 1, n): half the diagonal of U
    floors: Vector  # (N,): the least prices of the step, and the least cost after it
    scratch: Matrix  # (4, n)


@inlined
def _floor(plant: Plant, table: Table, k: int, y: Vector) -> float:
    least = math.inf
    for i in range(plant.G.shape[1]):
        least = min(least, tracking(plant, k, i, y))
    return float(least + table.floors[k])


@inlined
def _interpolate(table: Table, row: int, first: int) -> float:
    """Return the mean of a cell's corners, at the shares in the scratch."""
    n, total = table.cells.shape[1], 0.0
    for corner in range(1 << n):
        index, stride, weight = first, 1, 1.0
        for a in range(n):
            up, t = corner >> a & 1, table.scratch[0, a]
            index += up * stride
            weight *= t if up else 1.0 - t
            stride *= table.shapes[row, a]
        total += weight * table.values[index]
    return total if total < math.inf else math.inf


@inlined
def look_up(plant: Plant, table: Table, k: int, node: int, y: Vector) -> float:
    """Return L_k(y) at a node."""
    N, n = len(table.floors), len(y)
    if k == N:
        return tracking(plant, N, 0, y)
    for level in range(len(table.cells) - 1, -1, -1):
        row = (level * N + k) * len(plant.successor) + node
        first, stride, loss = table.shapes[row, n], 1, 0.0
        for a in range(n):
            h = table.cells[level, a]
            along = (y[a] - table.corners[row, a]) / h
            if not 0.0 <= along < table.shapes[row, a] - 1:
                stride = 0
                break
            whole = int(along)
            t = table.scratch[0, a] = along - whole
            loss += table.bends[k, a] * h * h * t * (1.0 - t)
            first += whole * stride
            stride *= table.shapes[row, a]
        if stride:
            return _interpolate(table, row, first) - loss
    return _floor(plant, table, k, y)


@kernel
def fill(plant: Plant, table: Table, first: int, last: int, exits: Vector) -> None:
    """Fill the finest level, from step `last` - 1 back to `first`. The plant's rows are widened.

    The first level also completes `floors`, which holds only the prices until then. Outside its
    window of step k, the weight on a state is at least ``exits[k]``.
    """
    (N, q), (V, n) = plant.mode_price.shape, (len(plant.successor), len(plant.x0))
    level, v, y, place = len(table.cells) - 1, table.scratch[1], table.scratch[2], table.scratch[3]
    for k in range(last - 1, first - 1, -1):
        least = math.inf
        for node in range(V):
            row, count = (level * N + k) * V + node, 1
            for a in range(n):
                count *= table.shapes[row, a]
                v[a], place[a] = table.corners[row, a], 0.0
            for index in range(count):
                best = math.inf
                for i in range(q):
                    target = plant.successor[node, i]
                    if target >= 0 and plant.live[k + 1, target]:
                        cost = plant.edge_cost[node, i] + step(plant, k, i, v, y)
                        if cost < math.inf:
                            best = min(best, cost + look_up(plant, table, k + 1, target, y))
                table.values[table.shapes[row, n] + index] = best
                least = min(least, best)
                for a in range(n):  # on to the next vertex, as an odometer does
                    place[a] = place[a] + 1.0 if place[a] + 1.0 < table.shapes[row, a] else 0.0
                    v[a] = table.corners[row, a] + place[a] * table.cells[level, a]
                    if place[a] > 0.0:
                        break
        if level == 0 and k > 0:
            for a in range(n):
                least -= table.bends[k, a] * table.cells[0, a] ** 2 / 4.0
            table.floors[k - 1] += min(least, exits[k] + table.floors[k])
