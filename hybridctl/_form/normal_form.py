"""The one form in which every method sees a problem, and its Riccati map."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hybridctl._arrays import ONE, Array, compact
from hybridctl._errors import TooLargeError, overflow_error
from hybridctl._form.automaton import Automaton
from hybridctl._form.prices import Squares, absorb
from hybridctl._form.rows import Rows
from hybridctl._form.terms import Terms
from hybridctl._model.factors import Factors
from hybridctl._model.system import MAX_ENTRIES, SwitchedSystem


@dataclass(frozen=True, eq=False)
class NormalForm:
    """A problem without its limits, as a switched linear-quadratic regulator on a graph.

    The state z (d,) is ``x - x_ref``, with a constant 1 appended where there are offsets,
    references, switching costs, prices or limits. The input w (m,) absorbs R, S and `u_ref`::

        z(k+1) = A z + B w        u = Uz z + Uw w
        cost = offset(z(0)) + Σ [½ |G z|² + ½ |w|² + slopes·z] + ½ |Gf z(N)|² + edge costs

    Quadratic forms are held as roots: F stands for ``P = F'F``, and the value ``½ |F z|²``. That
    keeps them semidefinite and halves the precision that is lost to cancellation.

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
    slopes : (T, q, d) ndarray or None
        What is left of the prices once the squares have taken their part. It is None unless a
        priced state without a weight meets modes that move it differently.
    potential : (N + 1, d) ndarray or None
        The `offset` of the steps from k on is ``potential[k] @ z(k)``. None without prices.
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
    slopes: Array | None = None
    potential: Array | None = None

    @property
    def horizon(self) -> int:
        """The number of steps, N."""
        return len(self.x_ref) - 1

    def lift(self, k: int, x: Array) -> Array:
        """Return the z (d,) of the state `x` (n,) at step k."""
        if len(x) == len(self.Gf):
            return np.array(x, float)
        return np.concatenate((x - self.x_ref[k], ONE))

    def offset(self, z0: Array) -> float:
        """Return the part of the cost that all runs from `z0` (d,) share. It may be negative."""
        return 0.0 if self.potential is None else float(self.potential[0] @ z0)

    def riccati(self, k: int, mode: int, F: Array, edge_cost: float = 0.0) -> tuple[Array, Array]:
        """Apply the Riccati map of step k and a mode to a batch of roots F (..., d, d).

        It maps the squares alone, and leaves out `slopes`.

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
        names = ("A", "B", "G", "Uz", "Uw", "slopes", "potential")
        arrays = {name: x for name in names if (x := getattr(self, name)) is not None}
        stages = {name: x[k % len(x) :] for name, x in arrays.items()}
        return replace(self, x_ref=self.x_ref[k:], automaton=automaton, **stages)


def linear_form(
    system: SwitchedSystem, factors: Factors, x_ref: Array, automaton: Automaton
) -> NormalForm:
    """Return the normal form of a problem whose state needs no constant."""
    G, Uw, Uz = factors[:3]
    check_size(system, len(G))
    if G.shape[1] < (q := system.n_modes):
        G, Uw, Uz = G.repeat(q, axis=1), Uw.repeat(q, axis=1), Uz.repeat(q, axis=1)
    with np.errstate(all="ignore"):
        A, B = system.A + system.B @ Uz, system.B @ Uw
        return _checked(NormalForm(A, B, G, Uz, Uw, factors.Gf, x_ref, automaton))


def affine_form(
    system: SwitchedSystem,
    factors: Factors,
    references: tuple[Array, Array],
    terms: Terms,
    rows: Rows,
    automaton: Automaton,
) -> NormalForm:
    """Return the normal form of any problem whose R is not singular."""
    (x_ref, u_ref), (q, n, m), d = references, system._sizes, system.n_states + 1
    idle, priced = np.clip(0.0, rows.u_low, rows.u_high), terms.priced()
    moving = (
        priced
        or system._moving
        or any(len(compact(x)) > 1 for x in (x_ref, u_ref, terms.drift, idle))
    )
    T = len(u_ref) if moving else len(factors.G)
    check_size(system, T)
    with np.errstate(all="ignore"):
        own_A, own_B = system._A_steps.span(0, T), system._B_steps.span(0, T)
        A, G = _padded(own_A, (T, q, d, d)), _padded(factors.G, (T, q, d, d))
        B, Uz = _padded(own_B @ factors.Uw, (T, q, d, m)), _padded(factors.Ue, (T, q, m, d))
        A[..., :n, n] = np.einsum("kqij,kj->kqi", own_A, x_ref[:T]) - x_ref[1 : T + 1, None]
        A[..., :n, n] += system.c + terms.drift[:T]
        A[..., n, n], Uz[..., n] = 1, np.where(factors.held, idle[:T, None], u_ref[:T, None])
        A[..., :n, :] += own_B @ Uz
        squares = Squares(
            A, B, G, Uz, _padded(factors.Uw, (T, q, m, m)), _padded(factors.Gf, (d, d))
        )
        slopes, potential = (
            absorb(squares, terms, x_ref, len(own_A) > 1) if priced else (None, None)
        )
        return _checked(NormalForm(*squares, x_ref, automaton, object(), slopes, potential))


def check_size(system: SwitchedSystem, steps: int) -> None:
    """Refuse a form of that many different steps, if it is too large."""
    system._numbering.require_list("The normal form")
    q, n, m = system._sizes
    if steps * q * (n + m) ** 2 > MAX_ENTRIES:
        raise TooLargeError(
            f"A matrix for each of {steps:,} steps and {q:,} modes is past the limit "
            f"N q (n + m)^2 <= {MAX_ENTRIES:,}. Use 'miqp', which takes devices one by one."
        )


def _checked(form: NormalForm) -> NormalForm:
    small = np.vdot(form.A, form.A) + np.vdot(form.B, form.B) < math.inf  # quicker than the sums
    if not (small or math.isfinite(form.A.sum() + form.B.sum())):
        raise overflow_error("the model, scaled by its weights,")
    if form.potential is not None and not math.isfinite(form.potential.sum() + form.G.sum()):
        raise overflow_error("the cost")
    return form


def _padded(matrices: Array, shape: tuple[int, ...]) -> Array:
    padded = np.zeros(shape)
    padded[..., : matrices.shape[-2], : matrices.shape[-1]] = matrices
    return padded
