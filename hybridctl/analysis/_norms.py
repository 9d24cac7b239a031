"""A quadratic norm at each node of a graph of matrices, and the bounds on growth that it gives."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from hybridctl._arrays import Array, IntArray
from hybridctl.analysis._conic import (
    EPS,
    congruences,
    definite,
    frobenius,
    minimize,
    pack,
    round_off,
    unpack,
)
from hybridctl.analysis._graph import Edges

_MAX_DEPTH = 20_000
_EIGEN_WORK = 4_000_000  # cycles × n³, in one step of a search
_BISECTIONS = 10
_FLATTEST = 1e-6  # the least eigenvalue of a new form, in the last one's coordinates


def spectral_norms(M: Array) -> Array:
    """Return the largest singular values (...) of matrices, to a few units of round-off."""
    return np.asarray(np.sqrt(np.linalg.eigvalsh(M.mT @ M)[..., -1].clip(0)))


class Multinorm(NamedTuple):
    """Matrices `A` (q, n, n) on the edges of a `graph`, with the norm ``|inv(W[v]) x|`` at node v.

    `B` (E, n, n) are the edges' matrices in those coordinates, and `stretch` is their greatest
    norm. The computed ``B[e] @ M`` is within ``error * |M|`` of the exact product.
    """

    A: Array
    graph: Edges
    W: Array
    B: Array
    stretch: float
    error: float

    @classmethod
    def of(cls, A: Array, graph: Edges, W: Array | None = None) -> Multinorm:
        """Return the norms of any invertible W (V, n, n), by default the Euclidean ones."""
        n, own = A.shape[1], A[graph.mode]
        if W is None:
            W, B, error = np.broadcast_to(np.eye(n), (graph.n_nodes, n, n)), own, np.zeros(1)
        else:
            before, after = W[graph.source], W[graph.target]
            B = np.asarray(np.linalg.solve(after, own @ before), float)
            terms = np.abs(own) @ np.abs(before) + np.abs(after) @ np.abs(B)
            residual = frobenius(own @ before - after @ B) + (n + 2) * EPS * frobenius(terms)
            values = np.linalg.svd(W, compute_uv=False)
            least = values[:, -1] - 4 * n * EPS * values[:, 0]
            error = residual / least.clip(1e-150)[graph.target]
        error = error + (n + 2) * math.sqrt(n) * EPS * frobenius(B)
        return cls(A, graph, W, B, float(spectral_norms(B).max()), float(error.max()))

    def lifted(self) -> Multinorm:
        """Return the same norms on the line graph, where they can depend on one more past mode."""
        return Multinorm.of(self.A, self.graph.lifted(), self.W[self.graph.target])

    def tightened(self, target: float, deadline: float) -> Multinorm:
        """Return norms of less stretch, by bisection on LMIs, down to a `target` at the most."""
        best, low, trial = self, target, max(target, self.stretch / 10)
        for _ in range(_BISECTIONS):
            if best.stretch - low <= (best.stretch - target) / 20 or time.monotonic() > deadline:
                break
            found = best._within(trial, deadline)
            if found.stretch + found.error < best.stretch + best.error:
                best = found
            low = trial if found.stretch > trial else low
            trial = (low + best.stretch) / 2
        return best

    def _within(self, rate: float, deadline: float) -> Multinorm:
        """Maximise t with ``P[source] - B'P[target]B / rate² ⪰ t I``, at a fixed sum of traces."""
        graph, (count, n, _) = self.graph, self.B.shape
        nodes, unit = graph.n_nodes, pack(np.eye(n))
        rise = congruences(self.B / rate, graph.target, nodes)
        rise -= congruences(np.broadcast_to(np.eye(n), self.B.shape), graph.source, nodes)
        units = np.tile(unit, nodes)
        blocks: Any = [
            [scipy.sparse.csr_array(units[None] / nodes), None],
            [rise, scipy.sparse.csr_array(np.tile(unit, count)[:, None])],
            [-scipy.sparse.eye_array(len(units)), None],
        ]
        A = scipy.sparse.block_array(blocks)
        b = np.concatenate([[n], np.zeros(rise.shape[0]), -_FLATTEST * units])
        cost, seconds = np.append(0 * units, -1), deadline - time.monotonic()
        _, x = minimize(cost, A, b, equations=1, lmis=(count + nodes, n), seconds=seconds)
        values, vectors = np.linalg.eigh(unpack(x[:-1].reshape(nodes, -1)))
        roots = np.sqrt(values.clip(_FLATTEST / 2, n * nodes))
        W = self.W @ (vectors / roots[:, None])
        in_range = np.abs(np.log10(frobenius(W))).max() < 80  # so no square over- or underflows
        return Multinorm.of(self.A, graph, W) if in_range else self


def search(
    norm: Multinorm, known: float, slack: float, width: int, depth: int, deadline: float
) -> tuple[float, list[tuple[float, list[int]]]]:
    """Run Gripenberg's branch and bound over the walks from every node.

    A walk's value is the least ``|product| ** (1 / length)`` of its prefixes. It is a leaf once
    that is within a share `slack` of the `known` rate or of a faster cycle's, or if it is not
    among the `width` of the greatest norm. Leaves cut every long walk into pieces, so their
    greatest value bounds the growth. Past `depth` steps, it ends as soon as that cannot fall.
    Return that bound, and closed walks after their estimated rates, which rise.
    """
    graph, B = norm.graph, norm.B
    starts = ends = np.arange(graph.n_nodes)
    products = np.broadcast_to(np.eye(B.shape[1]), (len(starts), *B.shape[1:]))
    logs, values = np.zeros(len(starts)), np.full(len(starts), np.inf)
    history: list[tuple[IntArray, IntArray]] = []
    leaves, peaks, rate, cycles = 0.0, [], 0.0, []
    for length in range(1, _MAX_DEPTH):
        parents, edges = graph.leaving(ends)
        products, starts, ends = B[edges] @ products[parents], starts[parents], graph.target[edges]
        norms = spectral_norms(products).clip(1e-150)
        products, logs = products / norms[:, None, None], logs[parents] + np.log(norms)
        own = np.exp(logs / length)
        values = np.minimum(values[parents], own)
        if len(closed := np.flatnonzero((starts == ends) & (own > max(known, rate)))):
            closed = closed[np.argsort(-own[closed])[: 1 + _EIGEN_WORK // B.shape[1] ** 3]]
            radii = np.abs(np.linalg.eigvals(products[closed])).max(axis=1)
            if (rates := own[closed] * radii ** (1 / length)).max() > rate * (1 + 1e-10):
                rate, j = float(rates.max()), closed[rates.argmax()]
                cycles.append((rate, _walk([*history, (parents, edges)], j)))
        beyond = values > max(known, rate) * (1 + slack)
        order = np.lexsort((-own, ~beyond))
        kept = order[: min(width, int(beyond.sum()))]
        leaves = max(leaves, values[order[len(kept) :]].max(initial=0))
        products, logs, values = products[kept], logs[kept], values[kept]
        starts, ends = starts[kept], ends[kept]
        history.append((parents[kept], edges[kept]))
        if not len(kept) or (length > depth and values.max() <= leaves):
            break
        if time.monotonic() > deadline or length * len(kept) > max(depth, 1000) * width:
            break
        peaks.append(logs.max())
    bound = max(leaves, values.max(initial=0))
    return _with_round_off(bound, np.array(peaks), norm.error), cycles


def _walk(history: Sequence[tuple[IntArray, IntArray]], j: int) -> list[int]:
    walk = []
    for parents, edges in reversed(history):
        walk.append(int(edges[j]))
        j = parents[j]
    return walk[::-1]


def _with_round_off(bound: float, peaks: Array, error: float) -> float:
    """Return a bound on the exact products' growth, from one on the computed leaves.

    `peaks` are the logarithms of the greatest norms among the walks of 1, 2, ... steps that were
    continued. For any g ≥ `bound`, let those norms be at most C g^length, with C ≥ 1. By
    induction on the length, every exact product is then at most C (g + C² error)^length.
    """
    rates = bound + np.append(0, np.geomspace(1e-16, 1, 65))
    excess = peaks - np.log(rates)[:, None] * np.arange(1, len(peaks) + 1)
    best = (rates + np.exp(2 * excess.max(axis=1, initial=0).clip(max=300)) * error).min()
    return float(best) * (1 + 1e-11)  # for the norms, and the sums of their logarithms


def proven_rate(norm: Multinorm, cycle: Sequence[int], deadline: float = math.inf) -> float:
    """Return a proven lower bound on a cycle's growth a step.

    If ``M'HM - r²H`` is positive definite and ``x'Hx > 0`` for some x, then that form grows by
    more than r² with each application of M. So M's spectral radius is at least r. It is also at
    least the mean of its eigenvalues, which round-off moves little even if they are defective.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        M, error, exponent = _product(norm.B[list(cycle)], norm.error)
        if not error < 1:
            return 0.0
        unit, radius = np.eye(len(M)), np.abs(np.linalg.eigvals(M)).max()
        least = max(abs(M.trace()) / len(M) - error - 2 * len(M) * EPS * frobenius(M), 0)
        for r in radius * (1 - np.geomspace(1e-12, 0.5, 13)):
            if r <= least or (r < 0.999999 * radius and time.monotonic() > deadline):
                break
            try:
                H = scipy.linalg.solve_discrete_lyapunov(M.T / r, -unit)
            except (np.linalg.LinAlgError, ValueError):
                continue
            H = H / 2 + H.T / 2
            noise = round_off(np.abs(M.T) @ np.abs(H) @ np.abs(M) + r * r * np.abs(H))
            noise += frobenius(H) * error * (2 * frobenius(M) + error)
            rises = definite(M.T @ H @ M - r * r * H, noise)
            if rises and np.linalg.eigvalsh(H)[-1] > round_off(np.abs(H)):
                least = r
                break
    return float(2 ** (exponent / len(cycle)) * least ** (1 / len(cycle)) * (1 - 1e-13))


def _product(factors: Array, error: float) -> tuple[Array, float, int]:
    """Return M, e and k such that ``2**k M`` is within ``2**k e`` of the product of some factors.

    The first of the factors (any, n, n) is on the right, and each is known to within `error`.
    """
    M, exponent, half = factors[0], 0, len(factors) // 2
    if half:
        (right, e, j), (left, f, k) = (_product(x, error) for x in np.split(factors, [half]))
        a, b = float(frobenius(left)), float(frobenius(right))
        M, error, exponent = left @ right, a * e + f * b + e * f + (len(M) + 1) * EPS * a * b, j + k
    shift = math.frexp(np.abs(M).max())[1]
    return np.ldexp(M, -shift), float(np.ldexp(error, -shift)), exponent + shift
