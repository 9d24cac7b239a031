"""The sizes at which a program is posed. They start as estimates, and follow the best run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.milp.box import MODERATE, Box
from hybridctl_plan.milp.data import ProblemData, Run
from hybridctl_plan.programs.builder import NEGLIGIBLE


class Scale(NamedTuple):
    """The `sizes` (w,) of y, and the sum of a good run's `cost_terms` if one is known.

    The cost is taken to be at least `floor` in size, as the cap on prices goes with that size.
    """

    sizes: hc.Array
    cost_terms: float | None = None
    floor: float = 0.0

    def cost_size(self, data: ProblemData, box: Box) -> float:
        """Return the size that the cost is expected to have."""
        joint, units = data.groups[0], box.units
        stakes = [np.abs(data.y_price[1:] * units[1:]), *(x.cost for x in data.tracks)]
        stakes += [
            np.abs(data.y_price[0] * units[0]),
            *(np.ptp(x.price, axis=1) for x in data.groups),
        ]
        linear = np.concatenate(stakes, axis=None)
        squares = np.square(joint.root * units[:-1, None, None]).sum(axis=(2, 3)).max(axis=1).sum()
        squares = float(squares + np.square(data.final * units[-1]).sum())
        if not (linear.any() or squares):
            linear = np.nan_to_num(data.rows.soft, posinf=0) * data.rows.sizes(box.sizes)
        linear = linear[linear > 0]
        if self.cost_terms is None:
            typical = float(np.median(linear)) * data.horizon if len(linear) else 0.0
            return max(typical + squares / 100, self.floor) or 1.0
        # A run that costs next to nothing says nothing of the size of what it saves.
        least = float(linear.min()) if len(linear) and not self.cost_terms else 0.0
        least = min(least, squares) if least and squares > NEGLIGIBLE * MODERATE * least else least
        return max(self.cost_terms, least, NEGLIGIBLE * squares, self.floor) or 1.0

    def fits(self, box: Box, run: Run) -> bool:
        """Whether a program in this box had numbers in proportion to a run's."""
        largest = np.abs(run.y).max(axis=0)
        too_small = largest > MODERATE * np.where(box.sizes > 0, box.sizes, 1.0)
        return not too_small.any()

    def fitted(self, run: Run) -> Scale:
        """Return the scale of a run."""
        return Scale(np.maximum(self.sizes, np.abs(run.y).max(axis=0)), run.terms, self.floor)

    def dearer(self, size: float, terms: float) -> Scale:
        """Return the scale after a cost of that `size` had too low a cap for a run's `terms`."""
        return self._replace(floor=min(max(MODERATE * size, (size * terms) ** 0.5), terms))

    def larger(self, box: Box) -> Scale:
        """Return the next scale to try for a program that had no least cost, or no room.

        It reaches to the nearest of the limits that were too far to be posed, and where there are
        none, a good deal further than this one.
        """
        sizes = np.where(box.sizes > 0, box.sizes, 1.0)
        far = np.where(box.guessed.any(axis=0), box.radius / sizes, np.nan)
        if (nearest := np.fmin.reduce(far)) < np.inf:
            return Scale(np.where(far <= 10 * nearest, box.radius, sizes), None, self.floor)
        return Scale(np.where(np.isnan(far), sizes, MODERATE * sizes), None, self.floor)
