"""Move prices into the squares of a normal form, so that its algorithms need not know of them.

Going backwards, a linear term on the next state is pulled through the step, onto the input, the
state and the constant. On the input it completes the square ½ |w|². On the state it is pulled on
if the modes agree on it, or completes ½ |G z|² where G has weight. Of the constants, the least
goes to the offset and the rest into G. Each move is an identity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array
from hybridctl._form.terms import Terms

_GROWTH = 1e3  # past this over the horizon, a term that is pulled back would cancel too many digits
_ZERO = 1e-14  # what is left of a term below this share of it is round-off


class Squares(NamedTuple):
    """The arrays of a `NormalForm` with a row for each step, to be changed in place."""

    A: Array
    B: Array
    G: Array
    Uz: Array
    Uw: Array
    Gf: Array


def absorb(form: Squares, terms: Terms, x_ref: Array, moving: bool) -> tuple[Array | None, Array]:
    """Change the squares, and return the form's `slopes` and `potential`.

    `moving` says that the plant's own A differs from step to step.
    """
    N, q, d, _ = form.A.shape
    on_x = np.column_stack([terms.x_price, np.einsum("ki,ki->k", terms.x_price, x_ref)])
    on_u = terms.u_price if terms.u_price.ndim == 3 else terms.u_price[:, None]
    on_w = np.einsum("kij,kijm->kim", on_u, form.Uw)
    on_z = np.einsum("kij,kijd->kid", on_u, form.Uz) + on_x[:-1, None]
    on_z[..., -1] += terms.mode_price
    potential, slopes = np.zeros((N + 1, d)), np.zeros((N, q, d))
    potential[N] = on_x[N]
    if on_z[..., :-1].any() or potential[N, :-1].any():
        seen = form.A[: N if moving else 1, :, :-1, :-1]
        # The eigenvalues of single steps do not bound a product of different ones. These do.
        A = np.abs(seen[:, 0]).max(axis=0) if moving else seen[0, 0]
        mild = np.abs(np.linalg.eigvals(A)).max() ** N <= _GROWTH
        if not (mild and (seen == seen[:, :1]).all()):
            potential[N] = _complete(form.Gf, potential[N])
        for k in reversed(range(N)):
            later = potential[k + 1, :-1]
            on_w[k] += later @ form.B[k, :, :-1]
            on_z[k] += later @ form.A[k, :, :-1]
            if not (mild and _agree(on_z[k])):
                on_z[k] = _complete(form.G[k], on_z[k])
            kept = potential[k] if _agree(on_z[k]) else slopes[k]
            kept[..., :-1] = on_z[k, 0 if kept.ndim == 1 else slice(None), :-1]
    form.Uz[..., -1] -= np.einsum("kijm,kim->kij", form.Uw, on_w)
    form.A[..., -1] -= np.einsum("kidm,kim->kid", form.B, on_w)
    constants = on_z[..., -1] - np.square(on_w).sum(axis=2) / 2
    potential[:-1, -1] = least = constants.min(axis=1)
    form.G[..., -1, -1] = np.sqrt(2 * (constants - least[:, None]))
    potential[:, -1] = potential[::-1, -1].cumsum()[::-1]
    # A problem that starts at step k pays no price on x(k).
    return slopes if slopes.any() else None, potential - on_x


def _agree(on_z: Array) -> bool:
    """Whether the modes' terms (q, d) are the same but for their constants."""
    on_state = on_z[:, :-1]
    return bool((np.abs(on_state - on_state[0]) <= _ZERO * np.abs(on_state[0])).all())


def _complete(G: Array, linear: Array) -> Array:
    """Shift the roots G (..., d, d) to take up what they can of `linear` (..., d); return the rest.

    With ``G'y = h``, the sum ``½ |G e|² + h'e`` is ``½ |G e + y|² - ½ |y|²``.
    """
    root, h = G[..., :-1, :-1], linear[..., :-1]
    if not (root.any() and h.any()):
        return linear
    units = np.linalg.norm(root, axis=-2)
    units = np.where(units > 0, units, np.inf)
    y = (np.linalg.pinv(root.mT / units[..., None], 1e-5) @ (h / units)[..., None])[..., 0]
    parts = root * y[..., None]
    rest = h - parts.sum(axis=-2)
    rest[np.abs(rest) <= _ZERO * np.abs(parts).sum(axis=-2)] = 0
    G[..., :-1, -1] = y
    constant = linear[..., -1] - np.square(y).sum(axis=-1) / 2
    return np.concatenate([rest, constant[..., None]], axis=-1)
