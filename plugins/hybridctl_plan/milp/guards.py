"""Gather the guards of different modes into rows that they can share."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import tolerances
from hybridctl_plan.milp.data import ProblemData


def bundles(data: ProblemData, split: Any) -> tuple[hc.Array, hc.Array, hc.Array]:
    """Return the bundles' rows, their limits and their soft prices.

    The first two have the shapes (1 or N, disjuncts, bundles, w) and (N, disjuncts, bundles).
    A bundle has one guard ``M y ≤ limit`` from each mode at most, and they agree on the entries
    that are not `split` (w,). A guard on split entries alone is a bundle by itself.
    """
    rows, joint, coefficients = data.rows, data.groups[0], data.M[: data.horizon]
    members: dict[object, list[tuple[int, hc.Array, hc.Array, float]]] = {}
    seen: Counter[object] = Counter()
    for j, setting in np.argwhere(joint.guards.T):
        own, shift = joint.disjunct[setting], joint.shift[:, setting, j]
        room = tolerances.FEASIBLE * abs(shift)  # as 0.1 + 0.2 is above 0.3
        for side, sign in ((rows.low, -1), (rows.high, 1)):
            row, limit = sign * coefficients[:, j], sign * (side[:-1, j] - shift) + room
            if np.isfinite(limit).any():
                whole = row[:, ~split] + 0.0  # which has no negative zero
                key = (whole.tobytes(), rows.soft[j]) if whole.any() else (j, sign)
                seen[own, key] += 1
                members.setdefault((key, seen[own, key]), []).append(
                    (own, row, limit, rows.soft[j])
                )
    M = np.zeros((len(coefficients), len(joint.firsts), len(members), len(split)))
    limits, soft = np.full((data.horizon, *M.shape[1:3]), np.inf), np.zeros(len(members))
    for b, bundle in enumerate(members.values()):
        for own, row, limit, soft[b] in bundle:
            M[:, :, b, ~split] = row[:, None, ~split]
            M[:, own, b], limits[:, own, b] = row, limit
    return M, limits, soft
