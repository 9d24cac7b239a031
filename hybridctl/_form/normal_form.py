"""The one form in which every method sees a problem, and its Riccati map."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hybridctl._arrays import ONE, Array
from hybridctl._errors import overflow_error
from hybridctl._form.automaton import Automaton
from hybridctl._model.switching import Bounds
from hybridctl._model.system import SwitchedSystem
from hybridctl._model.weights import Factors


@dataclass(frozen=True, eq=False)
class NormalForm:
    """A problem, less its bounds, as the paper's problem on a graph.

    The state z (d,) is ``x - x_ref``, with a constant 1 appended where there are offsets,
    references, switching costs or bounds. The input w (m,) absorbs R, S and `u_ref`::

        z(k+1) = A z + B w        cost = Σ ½ (|G z|² + |w|²) + ½ |Gf z(N)|² + edge costs
        u = Uz z + Uw w

    Quadratic forms are held as roots: F stands for ``P = F'F``, and the value ½ |F z|². That
    keeps them semidefinite and halves the digits that are lost to cancellation.

    Attributes
    ----------
    A, B, G, Uz, Uw : ndarray
        Shapes (T, q, d, d), (T, q, d, m), (T, q, d, d), (T, q, m, d) and (T, q, m, m), where T
        is N, or 1 if no step differs from another. Step k is row ``k % T``.
    Gf : (d, d) ndarray
    x_ref : (N + 1, n) ndarray
    automaton : Automaton
    origin : object
        Forms with the same origin share their graph and, counted from the end, their steps.
    """

    A: Array
    B: Array
    G: Array
    Uz: Array
    Uw: Array
    Gf: Array
    x_ref: Array
    automaton: Automaton
    origin: object = field(default_factory=object)

    @property
    def horizon(self) -> int:
        """The number of steps, N."""
        return len(self.x_ref) - 1

    def lift(self, k: int, x: Array) -> Array:
        """Return the z (d,) of the state `x` (n,) at step k."""
        if len(x) == len(self.Gf):
            return np.array(x, float)
        return np.concatenate((x - self.x_ref[k], ONE))

    def riccati(self, k: int, mode: int, F: Array, edge_cost: float = 0.0) -> tuple[Array, Array]:
        """Apply the Riccati map of step k and a mode to a batch of roots F (..., d, d).

        Returns
        -------
        roots : (..., d, d) ndarray
            The cost-to-go one step earlier, `edge_cost` included.
        gains : (..., m, d) ndarray
            The best input of the original problem is ``u = gains @ z``.
        """
        at = k % len(self.A), mode
        d, m = self.B[at].shape
        squares = np.zeros((*F.shape[:-2], m + 2 * d + 1, m + d))
        squares[..., :d, :m] = F @ self.B[at]
        squares[..., :d, m:] = F @ self.A[at]
        squares[..., d : d + m, :m] = np.eye(m)
        squares[..., d + m : -1, m:] = self.G[at]
        squares[..., -1, -1] = np.sqrt(2 * edge_cost)
        upper = np.asarray(np.linalg.qr(squares, mode="r"))
        if not np.isfinite(upper).all():
            raise overflow_error("the cost-to-go")
        K = np.linalg.solve(upper[..., :m, :m], upper[..., :m, m:])
        return upper[..., m:, m:].copy(), self.Uz[at] - self.Uw[at] @ K

    def tail(self, k: int, automaton: Automaton) -> NormalForm:
        """Return the steps from k on, under the automaton of those steps."""
        first = k % len(self.A)
        stages = {name: getattr(self, name)[first:] for name in ("A", "B", "G", "Uz", "Uw")}
        return replace(self, x_ref=self.x_ref[k:], automaton=automaton, **stages)


def normal_form(
    system: SwitchedSystem,
    factors: Factors,
    final: Array,
    x_ref: Array,
    u_ref: Array,
    bounds: Bounds,
    automaton: Automaton,
    affine: bool,
) -> NormalForm:
    """Reduce a checked problem to its normal form. `final` is the root of Qf."""
    A, (G, Uw, Uz, held) = system.A, factors
    with np.errstate(all="ignore"):
        B = system.B @ Uw
        if affine:
            moving = (x_ref != x_ref[0]).any() or (u_ref != u_ref[0]).any()
            T, (q, n, m) = len(u_ref) if moving else len(G), system.B.shape
            drift = np.einsum("qij,kj->kqi", A, x_ref[:T]) - x_ref[1 : T + 1, None] + system.c
            rest = np.where(held, np.clip(0.0, bounds.u_min, bounds.u_max), u_ref[:T, None])
            A, G = _padded(A, (T, q, n + 1, n + 1)), _padded(G, (T, q, n + 1, n + 1))
            B, Uz = _padded(B, (T, q, n + 1, m)), _padded(Uz, (T, q, m, n + 1))
            Uw, final = _padded(Uw, (T, q, m, m)), _padded(final, (n + 1, n + 1))
            A[..., :n, n], A[..., n, n], Uz[..., n] = drift, 1, rest
            A[..., :n, :] += system.B @ Uz
        else:
            A = A + system.B @ Uz
        if not math.isfinite(A.sum() + B.sum()):
            raise overflow_error("the model, scaled by its weights,")
    return NormalForm(A, B, G, Uz, Uw, final, x_ref, automaton)


def _padded(matrices: Array, shape: tuple[int, ...]) -> Array:
    padded = np.zeros(shape)
    padded[..., : matrices.shape[-2], : matrices.shape[-1]] = matrices
    return padded
