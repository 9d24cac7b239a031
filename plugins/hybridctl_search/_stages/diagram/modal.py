"""A plant with linear costs in the coordinates of A's eigenvectors, where a box stays a box.

In the plant's own coordinates, the box around a box's image is larger at each step than the image.
Here the state is ``z = S⁻¹ x`` exactly, for the eigenvectors S as they were computed. What their
round-off adds to a step is bounded over all runs, and each box is widened by that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.linalg import EPS
from hybridctl_plan.rows import SIZE, SOFT
from hybridctl_search._plant import Plant

_CONDITION = 100.0  # of the eigenvectors, with each state in units of its own size


class Modal(NamedTuple):
    """The `plant` in z, which is about ``to_z @ x``, and the errors of that."""

    plant: Plant
    to_z: hc.Array  # (n, n)
    round_off: hc.Array  # (n,): of z(0), and of each step
    misses: hc.Array  # (slots,): of the value of each row on the state


def modal(plant: Plant, size: hc.Array) -> Modal | None:
    """Return the plant in z, if its eigenvalues are real and none grows. No run passes `size`."""
    n, A = len(size), plant.A[0, 0]
    if plant.A.size > A.size or plant.G.size or plant.Gf.size or (np.diag(np.diag(A)) == A).all():
        return None
    if not ((size > 1e-100) & (size < 1e100)).all():
        return None
    try:
        rates, vectors = np.linalg.eig(A * size / size[:, None])
        if rates.imag.any() or abs(rates).max() > 1 + 1e-9 or np.linalg.cond(vectors) > _CONDITION:
            return None
    except np.linalg.LinAlgError:
        return None
    rates, S, T = rates.real, size[:, None] * vectors.real, np.linalg.inv(vectors.real) / size
    # With so low a condition, twice T's entries bound what S⁻¹ does to anything of these sizes.
    eps, most, H = (n + 2) * EPS, 2 * abs(T) @ size, plant.rows[..., :n]
    pushes = abs(plant.c).max(axis=0) + abs(plant.drift).max(axis=(0, 1)) + size
    errors = (abs(A @ S - S * rates) + eps * (abs(A) @ abs(S) + abs(S * rates))) @ most
    errors += (abs(np.eye(n) - S @ T) + 2 * eps * abs(S) @ abs(T)) @ pushes
    round_off, terms = 2 * abs(T) @ size * (errors / size).max(), abs(H) @ abs(S) @ most
    rows = np.concatenate([H @ S, plant.rows[..., n:]], axis=2)
    # A row's room goes with its terms in x. That of a soft one must also cover its error.
    hard = rows[..., SOFT] == math.inf
    rows[..., SIZE] = np.maximum(rows[..., SIZE], np.where(hard, abs(H) @ size, n * terms))
    moved = {name: getattr(plant, name) @ T.T for name in ("c", "drift", "x_ref", "x0")}
    plant = plant._replace(
        A=np.diag(rates)[None, None], rows=rows, x_price=plant.x_price @ S, **moved
    )
    return Modal(plant, T, round_off, eps * terms[0])
