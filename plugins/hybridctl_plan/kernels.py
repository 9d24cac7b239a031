"""The compiled algebra of one schedule. For the built-in plugins only."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import Cube, IndexTable, Indices, Mask, Matrix, Stack, Vector, kernel
from hybridctl_plan.linalg import TINY, absorb, apply, copy, dot, triangularise

FEASIBLE = 1e-12  # a bound may be passed by this share of the terms that meet at it
ROUND_OFF = 2e-14  # and it is widened by this share of the numbers that they may come from


class Model(NamedTuple):
    """A normal form and its bounds, laid out for the kernels. Step k is row ``k % T``."""

    A: Stack  # (T, q, d, d)
    BA: Stack  # (T, q, m + d, d): the columns of [B A]
    G: Stack  # (T, q or 1, d, d)
    U: Stack  # (T, q, m, m + d): u = U [w; z]
    Gf: Matrix
    successor: IndexTable
    edge_cost: Matrix
    x_ref: Matrix  # (N + 1, n)
    box: Matrix  # (2, n + m): the bounds on [x; u]; no rows if there are none

    @classmethod
    def of(cls, problem: hc.Problem, x0: hc.Array) -> Model:
        """Lay out a problem. `x0` (n,) sets only the scale of the round-off."""
        form, bounds = problem.normal_form, problem.bounds
        box = np.empty((0, 0))
        if not problem.features.isdisjoint((hc.Feature.STATE_BOUNDS, hc.Feature.INPUT_BOUNDS)):
            box = np.array([[*bounds.x_min, *bounds.u_min], [*bounds.x_max, *bounds.u_max]])
            box += ROUND_OFF * _sizes(problem, x0) * [[-1], [1]]
        G = form.G[:, :1]
        return cls(
            form.A.copy(),
            np.concatenate([form.B, form.A], axis=3).mT.copy(),
            (G if not form.G.strides[1] or (G == form.G).all() else form.G).copy(),
            np.ascontiguousarray(np.concatenate([form.Uw, form.Uz], axis=3)),
            np.array(form.Gf, order="C"),
            form.automaton.successor,
            form.automaton.cost,
            form.x_ref.copy(),
            box,
        )


def _sizes(problem: hc.Problem, x0: hc.Array) -> hc.Array:
    """Return the size (n + m,) of the terms whose sum is a state or an input, which may be 0."""
    system, form = problem.system, problem.normal_form
    x = np.abs(x0) + np.abs(problem.x_ref).max(axis=0) + np.abs(system.c).max(axis=0)
    u = np.abs(form.Uz).max(axis=(0, 1)) @ np.append(x, 1)
    x = x + np.abs(system.A).max(axis=0) @ x + np.abs(system.B).max(axis=0) @ u
    return np.concatenate([x, u])


class Plan(NamedTuple):
    """A schedule, its Riccati sequence and its trajectory."""

    modes: Indices  # (N,)
    roots: Cube  # (N + 1, d, d): the cost-to-go, without switching costs
    pivots: Cube  # (N, m, m + d): the input w costs an extra ½ |pivots [w; z]|²
    detours: Matrix  # (N, m): the values of pivots [w; z]; zero unless a bound is active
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


@kernel
def riccati(
    BA: Matrix, G: Matrix, edge: float, F: Matrix, out: Matrix, W: Matrix, R: Matrix
) -> None:
    """Map the root F one step back into `out`, adding an edge cost. R gets the pivots."""
    d = len(F)
    m = len(BA) - d
    apply(F, BA, W)
    absorb(W, m + d, d, m, R)
    for c in range(d):
        for a in range(d):
            W[m + c, d + a] = G[a, c]
        W[m + c, 2 * d] = 0.0
    W[m + d - 1, 2 * d] = math.sqrt(2.0 * edge)
    triangularise(W, m, d, 2 * d + 1, out)


@kernel
def sweep(model: Model, plan: Plan, first: int, last: int) -> None:
    """Fill the roots and pivots of steps `first` to `last` - 1, backwards from roots[last]."""
    if last == len(plan.modes):
        copy(model.Gf, plan.roots[last])
    for k in range(last - 1, first - 1, -1):
        t, i = k % len(model.A), plan.modes[k]
        G = model.G[t, i % model.G.shape[1]]
        riccati(model.BA[t, i], G, 0.0, plan.roots[k + 1], plan.roots[k], plan.W, plan.R)
        for j in range(plan.pivots.shape[1]):
            plan.detours[k, j] = 0.0
            for c in range(j, plan.pivots.shape[2]):
                plan.pivots[k, j, c] = plan.R[j, c]


@kernel
def sweep_signed(model: Model, plan: Plan, last: int, L: Matrix) -> bool:
    """Fill the pivots before `last` for a cost-to-go ½ z'Lz that may be indefinite.

    Returns whether the cost is clearly convex in the inputs. The roots are left meaningless.
    """
    d, m, P, W, H = len(L), plan.pivots.shape[1], plan.roots[0], plan.W, plan.R
    copy(L, P)
    for k in range(last - 1, -1, -1):
        t, i = k % len(model.A), plan.modes[k]
        BA, G = model.BA[t, i], model.G[t, i % model.G.shape[1]]
        apply(P, BA, W)
        for a in range(m + d):
            for b in range(a, m + d):
                total = dot(BA[a], W[b], d)
                for j in range(min(a, m)):
                    total -= H[j, a] * H[j, b]
                if a >= m:
                    for j in range(d):
                        total += G[j, a - m] * G[j, b - m]
                    P[a - m, b - m] = P[b - m, a - m] = total
                elif b > a:
                    plan.pivots[k, a, b] = H[a, b] = total / H[a, a]
                elif 1.0 + total > 1e-4:
                    plan.pivots[k, a, a] = H[a, a] = math.sqrt(1.0 + total)
                    plan.detours[k, a] = 0.0
                else:
                    return False
    return True


@kernel
def half_square(F: Matrix, z: Vector) -> float:
    """Return ½ |F z|²."""
    total = 0.0
    for a in range(len(F)):
        total += dot(F[a], z, len(z)) ** 2
    return total / 2.0


@kernel
def steer(
    BA: Matrix,
    U: Matrix,
    pivots: Matrix,
    detour: Vector,
    z: Vector,
    out: Vector,
    u: Vector,
    wz: Vector,
) -> None:
    """Take one step of the closed loop from z: fill `out`, u and ``wz = [w; z]``."""
    m, d = len(U), len(z)
    for a in range(d):
        wz[m + a] = z[a]
    for j in range(m - 1, -1, -1):
        total = detour[j]
        for c in range(j + 1, m + d):
            total -= pivots[j, c] * wz[c]
        wz[j] = total / pivots[j, j]
    for j in range(m):
        u[j] = dot(U[j], wz, m + d)
    for a in range(d):
        total = 0.0
        for c in range(m + d):
            total += BA[c, a] * wz[c]
        out[a] = 0.0 if abs(total) < TINY else total  # subnormal numbers are slow


@kernel
def state_excess(box: Matrix, A: Matrix, x_ref: Vector, before: Vector, after: Vector) -> float:
    """Return how far a state is outside its bounds, as a share of the terms that make it up."""
    worst = 0.0
    for a in range(len(x_ref)):
        x = after[a] + x_ref[a]
        excess = max(box[0, a] - x, x - box[1, a])
        if excess > 0.0:
            size = excess + abs(after[a]) + abs(x_ref[a])
            for b in range(len(before)):
                size += abs(A[a, b] * before[b])
            worst = max(worst, excess / size)
    return worst


@kernel
def rollout(model: Model, plan: Plan, first: int, last: int) -> float:
    """Run the plan from states[first] and return its cost, up to and with roots[last]."""
    total, wz = 0.0, plan.R[0]
    for k in range(first, last):
        t, i, z = k % len(model.A), plan.modes[k], plan.states[k]
        BA, U, out = model.BA[t, i], model.U[t, i], plan.states[k + 1]
        steer(BA, U, plan.pivots[k], plan.detours[k], z, out, plan.inputs[k], wz)
        total += half_square(model.G[t, i % model.G.shape[1]], z) + dot(wz, wz, len(U)) / 2.0
    return total + half_square(plan.roots[last], plan.states[last])


@kernel
def last_breach(model: Model, plan: Plan, first: int, last: int) -> int:
    """Return the last step from `first` on at which the trajectory breaks a bound, or -1."""
    box, n = model.box, model.x_ref.shape[1]
    if len(box):
        for k in range(last - 1, first - 1, -1):
            A = model.A[k % len(model.A), plan.modes[k]]
            if (
                state_excess(box, A, model.x_ref[k + 1], plan.states[k], plan.states[k + 1])
                > FEASIBLE
            ):
                return k
            for j in range(plan.inputs.shape[1]):
                u = plan.inputs[k, j]
                if max(box[0, n + j] - u, u - box[1, n + j]) > 1e-14 * abs(u):
                    return k
    return -1


@kernel
def evaluate(model: Model, plan: Plan, first: int, last: int, z: Vector) -> tuple[float, int]:
    """Run the modes from z under their best feedback; return the cost and the last breach."""
    for a in range(len(z)):
        plan.states[first, a] = z[a]
    sweep(model, plan, first, last)
    return rollout(model, plan, first, last), last_breach(model, plan, first, last)


@kernel
def switching_cost(
    successor: IndexTable, costs: Matrix, live: Mask, node: int, modes: Indices
) -> float:
    """Return the switching cost of the first modes from a node; inf if they are inadmissible."""
    total = 0.0
    for k in range(len(modes)):
        if not 0 <= modes[k] < successor.shape[1]:
            return math.inf
        total += costs[node, modes[k]]
        node = successor[node, modes[k]]
        if node < 0 or not live[k + 1, node]:
            return math.inf
    return total


@kernel
def sensitivity(model: Model, plan: Plan, first: int, M: Cube) -> None:
    """Fill M[detour, k, :], zero on entry, with the response of [x(k+1); u(k)] to each detour."""
    n, m, d = model.x_ref.shape[1], plan.inputs.shape[1], len(model.Gf)
    z, u, unit = plan.W[0][:d], plan.W[1], plan.W[2]
    for source in range(len(M)):
        for a in range(d):
            z[a] = 0.0
        for k in range(first + source // m, first + M.shape[1]):
            t, i = k % len(model.A), plan.modes[k]
            for j in range(m):
                unit[j] = 1.0 if (k - first) * m + j == source else 0.0
            steer(model.BA[t, i], model.U[t, i], plan.pivots[k], unit, z, z, u, plan.R[0])
            for a in range(n + m):
                M[source, k - first, a] = z[a] if a < n else u[a - n]


@kernel
def switching_tails(
    successor: IndexTable, costs: Matrix, live: Mask, modes: Indices, tails: Matrix
) -> None:
    """Set tails[k, node] to the switching cost of modes[k:] from there; inf if inadmissible."""
    N = len(modes)
    for k in range(N, -1, -1):
        for node in range(tails.shape[1]):
            tails[k, node] = 0.0 if live[k, node] else math.inf
            if k < N and live[k, node]:
                target = successor[node, modes[k]]
                rest = tails[k + 1, target] if target >= 0 else math.inf
                tails[k, node] = costs[node, modes[k]] + rest


@kernel
def choose(
    model: Model, plan: Plan, tails: Matrix, k: int, node: int, z: Vector, out: Matrix
) -> int:
    """Stage (d): return the mode that is cheapest from z at step k, before the plan's remainder.

    Row i of `out` gets mode i's cost (inf if inadmissible) and then its input, bounds apart.
    """
    t, d, m = k % len(model.A), len(z), plan.inputs.shape[1]
    W, R, F = plan.W, plan.R, plan.roots[k + 1]
    for i in range(len(out)):
        target = model.successor[node, i]
        out[i, 0] = math.inf if target < 0 else model.edge_cost[node, i] + tails[k + 1, target]
        if out[i, 0] < math.inf:
            apply(F, model.BA[t, i][:m], W)
            for a in range(d):
                R[m, a] = dot(model.A[t, i, a], z, d)
            for a in range(d):
                W[m, a] = dot(F[a], R[m], d)
            absorb(W, m + 1, d, m, R)
            out[i, 0] += dot(W[m], W[m], d) / 2.0 + half_square(model.G[t, i % model.G.shape[1]], z)
            wz = R[m]
            for a in range(d):
                wz[m + a] = z[a]
            for j in range(m - 1, -1, -1):
                wz[j] = -R[j, m]
                for c in range(j + 1, m):
                    wz[j] -= R[j, c] * wz[c]
                wz[j] /= R[j, j]
            for j in range(m):
                out[i, 1 + j] = dot(model.U[t, i, j], wz, m + d)
    best = int(plan.modes[k])
    least = out[best, 0] * (1.0 - 1e-14)  # a tie goes to the plan
    for i in range(len(out)):
        if out[i, 0] < least:
            best, least = i, out[i, 0]
    return best


@kernel
def rehearse(model: Model, plan: Plan, live: Mask, node: int, tails: Matrix, out: Matrix) -> int:
    """Fill the tails, and return for how many steps `choose` follows the plan on its own states."""
    switching_tails(model.successor, model.edge_cost, live, plan.modes, tails)
    for k in range(len(plan.modes)):
        if choose(model, plan, tails, k, node, plan.states[k], out) != plan.modes[k]:
            return k
        node = model.successor[node, plan.modes[k]]
    return len(plan.modes)
