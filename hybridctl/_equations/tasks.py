"""The masks that say when a task may start, and by when it must have started."""

from __future__ import annotations

import math

import numpy as np

from hybridctl._equations.tables import Data, Table, rows_of
from hybridctl._errors import ProblemError


def check_mask(mask: Table, name: str) -> Table:
    """Return a table with values from 0, for false, to 1. Those between are parts of a step."""
    for k in np.flatnonzero(~((mask.values >= 0) & (mask.values <= 1)))[:1].tolist():
        raise ProblemError(
            f"during of {name} must be a mask, with true or false for each step, but its row {k} "
            f"is {mask.values[k, 0]:g}."
        )
    return mask


def steps_left(name: str, length: int, horizon: int, data: Data, mask: Table) -> Table:
    """Return for each step how many steps of its stretch are left, that one included.

    A stretch is a run of steps throughout which the `mask` is true. The end of the data ends it,
    and the model's `horizon` ends a mask that is one number. One that is shorter than the task's
    `length` is refused, unless only the data's end beyond the plan cuts it short: that counts as
    no stretch.
    """
    check_mask(mask, name)
    period = len(mask.values) if mask.periodic and (mask.values < 1).any() else 0
    endless = mask.known == math.inf and (len(mask.values) == 1 or mask.periodic)
    known = horizon - data.start if endless else min(mask.known, len(mask.values))
    count = 2 * period or max(int(known), 0)
    if mask.known == math.inf and not endless:  # its last stretch may go on past its rows
        data.lasts = min(data.lasts, count - length)
    inside = np.append(rows_of(mask, count)[:, 0] >= 1, False)
    steps = np.arange(count + 1)
    left = np.minimum.accumulate(np.where(inside, count, steps)[::-1])[::-1] - steps
    begins = inside & ~np.append(data.start > 0, inside[:-1])
    for k in np.flatnonzero(begins & (left < length) & (steps <= (period or count))).tolist():
        if k + left[k] == count and (data.start or count > horizon):
            left[k:] = 0
        elif k < data.horizon:
            raise ProblemError(
                f"The {name} takes {length} steps, but its stretch from step {data.start + k} has "
                f"only {left[k]}."
            )
        else:
            data.lasts = min(data.lasts, k)
    return Table(left[: period or None, None].astype(float), bool(period))


def at_least(count: int, data: Data, left: Table) -> Table:
    """Return 1 where at least `count` steps are `left`, and else 0."""
    return left._replace(values=(left.values >= count).astype(float))


def after_start(data: Data, _: Table) -> Table:
    """Return 0 at the run's step 0, and 1 from then on."""
    return Table(np.array([[float(data.start > 0)], [1.0]]))
