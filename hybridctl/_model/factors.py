"""Check that weights are convex, and write them as sums of squares.

A matrix is judged and factored at a unit diagonal. So each entry is measured by its own size,
and the unit of one state neither excuses nor spoils the weight of another.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray, frozen
from hybridctl._errors import ProblemError, UnlimitedInput

_ROUNDED = 5e-7  # at a unit diagonal, entries may be this far off, as after float32
_NOISE = 1e-14  # an entry below this share of the largest may be round-off and nothing else
_FLOORS = (1e-26, 1e-20, 1e-14, _NOISE / _ROUNDED)  # for such diagonal entries, tried in turn


class Factors(NamedTuple):
    """The weights as sums of squares. All but `Gf` have the leading axes (1 or N, 1 or q).

    The stage cost is ``½ |stage [e; v]|²``, and the final one ``½ |Gf e|²``. Unless R is
    `singular`, the stage cost is also ``½ |G e|² + ½ |w|²``, where ``v = Uw w + Ue e``. `held`
    marks the inputs with neither effect nor cost.
    """

    G: Array
    Uw: Array
    Ue: Array
    held: BoolArray
    stage: Array
    Gf: Array
    singular: bool


class _Spectrum(NamedTuple):
    """``M = D V diag(values) V' D``, with the units (..., n) on the diagonal of D."""

    values: Array
    vectors: Array
    units: Array

    def indefinite(self) -> BoolArray:
        return np.asarray(self.values[..., 0] < -_ROUNDED * self.values.shape[-1])

    def root(self) -> Array:
        """Return the root of what is left once the directions within round-off of zero are cut."""
        noise = 2e-16 * (self.values.shape[-1] + 2) * self.values[..., -1:].clip(1)
        lengths = np.sqrt(np.where(self.values > noise, self.values, 0))
        return np.asarray(lengths[..., None] * self.vectors.mT * self.units[..., None, :])


def _at_units(M: Array, diagonal: Array) -> _Spectrum:
    units = np.sqrt(diagonal.clip(0))
    safe = np.where(units > 0, units, 1e-150)  # an entry beside a zero diagonal shows as huge
    with np.errstate(all="ignore"):
        balanced = (M / safe[..., None, :] / safe[..., :, None]).clip(-1e9, 1e9)
    return _Spectrum(*np.linalg.eigh(balanced), units)


def _spectrum(M: Array, terms: Array) -> _Spectrum:
    """Decompose M at the unit diagonal of the `terms` that made it.

    Only where that shows it indefinite are the smallest diagonal entries taken for round-off.
    """
    diagonal = np.diagonal(terms, axis1=-2, axis2=-1)
    spectrum = _at_units(M, diagonal)
    for floor in _FLOORS:
        if not (failed := spectrum.indefinite()).any():
            break
        lifted = np.maximum(diagonal, floor * diagonal.max(axis=-1, keepdims=True))
        spectrum = _at_units(M, np.where(failed[..., None], lifted, spectrum.units**2))
    return spectrum


def psd_root(M: Array) -> Array:
    """Return F (..., n, n) with ``F'F = M``, for M (..., n, n) semidefinite up to round-off."""
    return _spectrum(M, M).root() if M.size else np.zeros(M.shape)


def _first(name: str, faulty: BoolArray) -> tuple[str, tuple[int, int]]:
    """Name the first faulty matrix of a (steps, modes) table of them."""
    k, i = (int(index) for index in np.argwhere(faulty)[0])
    name += f" of mode {i}" if faulty.shape[1] > 1 else ""
    name += f" of step {k}" if faulty.shape[0] > 1 else ""
    return name, (k, i)


def semidefinite(name: str, M: Array) -> Array:
    """Check weights (steps, modes, n, n), and return them with their round-off removed."""
    if not M.size:
        return frozen(M)
    largest = np.abs(M).max(axis=(2, 3), keepdims=True)
    own = np.sqrt(np.abs(np.diagonal(M, axis1=2, axis2=3)))
    room = 1e-9 * largest + _ROUNDED * own[..., None] * own[..., None, :]
    if (skew := (np.abs(M / 2 - M.mT / 2) > room).any(axis=(2, 3))).any():
        raise ProblemError(f"{_first(name, skew)[0]} is not symmetric. Give (M + M.T) / 2.")
    M = np.where(M.mT == M, M, M / 2 + M.mT / 2)
    lowest = np.diagonal(M, axis1=2, axis2=3).min(axis=2)
    spectrum, negative = _spectrum(M, M), lowest < -_NOISE * largest[..., 0, 0]
    if (indefinite := negative | spectrum.indefinite()).any():
        owner, at = _first(name, indefinite)
        cause = (
            f"it has {lowest[at]:.3g} on its diagonal"
            if negative[at]
            else "its entries off the diagonal are too large for those on it"
        )
        raise ProblemError(f"{owner} is indefinite: {cause}. It must be positive semidefinite.")
    if (mend := (spectrum.values[..., 0] < -1e-14 * M.shape[-1]) | (lowest < 0)).any():
        clipped = spectrum.root().mT @ spectrum.root()
        M = np.where(mend[..., None, None], clipped / 2 + clipped.mT / 2, M)
    return frozen(M)


def _singular(R: Array) -> BoolArray:
    if not R.size:
        return np.zeros(R.shape[:2], bool)
    return np.asarray(_at_units(R, np.diagonal(R, axis1=2, axis2=3)).values[..., 0] < 1e-13)


def _too_large(indefinite: BoolArray) -> ProblemError:
    return ProblemError(
        f"{_first('S', indefinite)[0]} is too large: it makes the stage cost [[Q, S], [S', R]] "
        "indefinite. Q - S inv(R) S' must be positive semidefinite."
    )


def factor(Q: Array, R: Array, S: Array, Qf: Array, idle: BoolArray, limited: BoolArray) -> Factors:
    """Check that the stage cost is convex and bounded below, and factor it.

    `idle` (1 or q, m) and `limited` (m,) are as for `read_weights`.
    """
    held, (n, m) = idle & ~(R.any(axis=2) | S.any(axis=2)), S.shape[2:]
    lead = np.broadcast_shapes(Q.shape[:2], held.shape[:2])
    filled, stage = R + held[..., None] * np.eye(m), np.zeros((*lead, n + m, n + m))
    if singular := bool(_singular(filled).any()):
        if (unbounded := _singular(filled[..., ~limited, :][..., ~limited])).any():
            raise UnlimitedInput(
                f"{_first('R', unbounded)[0]} is singular on inputs that have no limit, "
                "so the cost or the best input could be unbounded. Give them u_min and "
                "u_max, or make R positive definite."
            )
        stage[..., :n, :n], stage[..., :n, n:] = Q, S
        stage[..., n:, :n], stage[..., n:, n:] = S.mT, R
        if (spectrum := _spectrum(stage, stage)).indefinite().any():
            raise _too_large(spectrum.indefinite())
        stage, G = spectrum.root(), psd_root(Q)
        Uw, Ue = np.zeros((1, 1, m, m)), np.zeros((1, 1, m, n))
    else:
        upper = np.linalg.cholesky(filled).mT
        Uw = np.linalg.inv(upper) * ~held[..., None]
        cross = Uw.mT @ S.mT
        explained = cross.mT @ cross if S.any() else 0.0
        spectrum = _spectrum(Q - explained, np.maximum(Q, explained))
        if spectrum.indefinite().any():
            raise _too_large(spectrum.indefinite())
        G, Ue = spectrum.root(), -Uw @ cross
        stage[..., :n, :n], stage[..., n:, :n] = G, cross
        stage[..., n:, n:] = upper * ~held[..., None]
    parts: list[Any] = [G, Uw, Ue, held]
    G, Uw, Ue, held = (np.broadcast_to(x, (*lead, *x.shape[2:])) for x in parts)
    return Factors(G, Uw, Ue, held, frozen(stage), frozen(psd_root(Qf)), singular)
