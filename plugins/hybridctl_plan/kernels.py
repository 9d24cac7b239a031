"""The compiled algebra of one schedule. For the built-in plugins only."""

from __future__ import annotations

import math

from hybridctl_plan.jit import Cube, IndexTable, Indices, Mask, Matrix, Stack, Vector, kernel
from hybridctl_plan.linalg import EPS, TINY, absorb, apply, copy, dot, quadratic, triangularise
from hybridctl_plan.model import Model, Plan, rows_at, slots
from hybridctl_plan.rows import charges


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
            plan.corrections[k, j] = 0.0
            for c in range(j, plan.pivots.shape[2]):
                plan.pivots[k, j, c] = plan.R[j, c]


@kernel
def sweep_signed(model: Model, plan: Plan, first: int, last: int, L: Matrix, s_terms: Cube) -> bool:
    """Fill the pivots of some steps for a cost-to-go ½ z'Lz that may be indefinite.

    See `signed_cost` for `s_terms`. Returns whether the cost is clearly convex in the inputs.
    The roots get the matrices of the cost-to-go themselves.
    """
    d, m, W, H = len(L), plan.pivots.shape[1], plan.W, plan.R
    copy(L, plan.roots[last])
    for k in range(last - 1, first - 1, -1):
        t, i, P = k % len(model.A), plan.modes[k], plan.roots[k]
        BA, G = model.BA[t, i], model.G[t, i % model.G.shape[1]]
        apply(plan.roots[k + 1], BA, W)
        for a in range(m + d):
            for b in range(a, m + d):
                total = dot(BA[a], W[b], d)
                if len(s_terms):
                    total -= s_terms[k * model.A.shape[1] + i, a, b]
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
                    plan.corrections[k, a] = 0.0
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
    correction: Vector,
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
        total = correction[j]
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
def rollout(model: Model, plan: Plan, first: int, last: int) -> float:
    """Run the plan from states[first] and return its cost, up to and with roots[last]."""
    total, wz = 0.0, plan.R[0]
    for k in range(first, last):
        t, i, z = k % len(model.A), plan.modes[k], plan.states[k]
        BA, U, out = model.BA[t, i], model.U[t, i], plan.states[k + 1]
        steer(BA, U, plan.pivots[k], plan.corrections[k], z, out, plan.inputs[k], wz)
        total += half_square(model.G[t, i % model.G.shape[1]], z) + dot(wz, wz, len(U)) / 2.0
    return total + half_square(plan.roots[last], plan.states[last])


@kernel
def evaluate(model: Model, plan: Plan, first: int, last: int, z: Vector) -> float:
    """Run the modes from z under the best feedback for the squares, and return their cost."""
    for a in range(len(z)):
        plan.states[first, a] = z[a]
    sweep(model, plan, first, last)
    return rollout(model, plan, first, last)


@kernel
def clip(box: Matrix, inverse: Matrix, BA: Matrix, wz: Vector, u: Vector, out: Vector) -> None:
    """Move u into its bounds (m, 2), and with it the w of ``wz = [w; z]`` and the next state."""
    m = len(u)
    for j in range(m):
        inside = min(max(u[j], box[j, 0]), box[j, 1])
        for c in range(m):
            wz[c] += inverse[c, j] * (inside - u[j])
        u[j] = inside
    for a in range(len(out)):
        total = 0.0
        for c in range(len(BA)):
            total += BA[c, a] * wz[c]
        out[a] = total


@kernel
def saturate(model: Model, plan: Plan, box: Cube, inverse: Stack, first: int, last: int) -> None:
    """Run the plan with its inputs clipped, and set its corrections to those that this takes.

    The last step's [w; z] is left in ``plan.R[0]``.
    """
    wz = plan.R[0]
    for k in range(first, last):
        t, i, u, out = k % len(model.A), plan.modes[k], plan.inputs[k], plan.states[k + 1]
        BA, pivots = model.BA[t, i], plan.pivots[k]
        steer(BA, model.U[t, i], pivots, plan.corrections[k], plan.states[k], out, u, wz)
        clip(box[k], inverse[t, i], BA, wz, u, out)
        for j in range(len(u)):
            plan.corrections[k, j] = dot(pivots[j, j:], wz[j:], len(BA) - j)


@kernel
def tilt(model: Model, plan: Plan, first: int, last: int, final: Vector) -> None:
    """Shift the pivots, so that their feedback is best under the slopes and a last ``final·z``."""
    m, d, v, later = plan.inputs.shape[1], len(final), plan.W[0], plan.W[1]
    for a in range(d):
        later[a] = final[a]
    for k in range(last - 1, first - 1, -1):
        t, i = k % len(model.A), plan.modes[k]
        for c in range(m + d):  # the gradient in [w; z]
            v[c] = dot(model.BA[t, i, c], later, d)
        for j in range(m):
            along = v[j] / plan.pivots[k, j, j]
            for c in range(j + 1, m + d):
                v[c] -= along * plan.pivots[k, j, c]
            plan.pivots[k, j, m + d - 1] += along
        for a in range(d):
            later[a] = v[m + a] + (model.slopes[t, i, a] if len(model.slopes) else 0.0)


@kernel
def sloped(model: Model, plan: Plan, first: int, last: int) -> tuple[float, float]:
    """Return what the slopes add to the cost of the trajectory, and the size of its terms."""
    total = size = 0.0
    for k in range(first, last if len(model.slopes) else first):
        for a in range(len(model.Gf)):
            term = model.slopes[k % len(model.A), plan.modes[k], a] * plan.states[k, a]
            total += term
            size += abs(term)
    return total, size


@kernel
def _gross(BA: Matrix, G: Matrix, P: Matrix, pivots: Matrix, wz: Vector, later: Vector) -> float:
    """Return the size of all the products in a step of `sweep_signed`, at ``wz = [w; z]``."""
    m, d, total = len(pivots), len(P), 0.0
    for a in range(d):
        reach = weighed = 0.0
        for c in range(m + d):
            reach += abs(BA[c, a] * wz[c])
        for b in range(d):
            weighed += abs(G[a, b] * wz[m + b])
        later[a] = reach
        total += weighed * weighed
    for j in range(m):
        pivoted = 0.0
        for c in range(j, m + d):
            pivoted += abs(pivots[j, c] * wz[c])
        total += pivoted * pivoted
    return float(total + quadratic(P, later[:d])[1])


@kernel
def signed_cost(model: Model, plan: Plan, last: int, L: Matrix, s_terms: Cube) -> float:
    """Return a bound on the least cost, without rows, of the first modes and then ½ z'Lz.

    It is NaN if there is no least. The plan is left with that feedback and its trajectory.
    `s_terms` is empty, or has a matrix D for each step and mode such that ``[w; z]' D [w; z]`` is
    not negative where the hard rows hold. Half of that comes off, which can make the cost convex.
    """
    if not sweep_signed(model, plan, 0, last, L, s_terms):
        return math.nan
    zero = plan.roots[last]
    for a in range(len(L)):
        for b in range(len(L)):
            zero[a, b] = 0.0
    if len(model.slopes):
        tilt(model, plan, 0, last, zero[0])
    free = rollout(model, plan, 0, last)
    linear, size = sloped(model, plan, 0, last)
    value, terms = quadratic(L, plan.states[last])
    gross = 0.0
    for k in range(last):
        t, i, z, wz = k % len(model.A), plan.modes[k], plan.states[k], plan.R[0]
        BA, U, out = model.BA[t, i], model.U[t, i], plan.states[k + 1]
        steer(BA, U, plan.pivots[k], plan.corrections[k], z, out, plan.inputs[k], wz)
        G, P = model.G[t, i % model.G.shape[1]], plan.roots[k + 1] if k + 1 < last else L
        gross += _gross(BA, G, P, plan.pivots[k], wz, plan.W[0])
        if len(s_terms):
            less, more = quadratic(s_terms[k * model.A.shape[1] + i], wz[: len(BA)])
            value, terms = value - less, terms + more
    # The pivots are exact for a cost whose every product is off by its round-off. Under a tiny R
    # the free run goes so far, where it has no weight, that this outweighs all else.
    slip: float = 4.0 * plan.pivots.shape[2] * EPS * gross
    return free + linear + value - slip - 1e-10 * (free + terms + size)


@kernel
def charged(model: Model, plan: Plan, first: int, last: int) -> float:
    """Return what the rows charge for the trajectory: inf if a hard one is broken."""
    total, z = 0.0, plan.states
    for k in range(first, last if len(model.rows) else first):
        rows = model.rows[rows_at(model, k, plan.modes[k])]
        total += charges(rows, slots(model, k), model.limits[k], plan.inputs[k], z[k], z[k + 1])
    return total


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
