"""A problem's data over y = [x; u], by groups of devices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Rows, Track, device_form, scales, tolerances
from hybridctl_plan.milp.groups import Group, groups_of
from hybridctl_plan.structure import level_counts, strides


class Run(NamedTuple):
    """A run that keeps the hard limits: its `modes` (N,), `y` (N + 1, w) and `cost`.

    `terms` is the sum of the sizes of the terms in that cost.
    """

    modes: hc.IntArray
    y: hc.Array
    cost: float
    terms: float


class ProblemData(NamedTuple):
    """With w = n + m, and with `AB`, `offset`, `root`, `price` and `shift` summed over the groups::

        x(k+1) = AB y(k) + offset + drift
        cost = Σ ½ |root (y - reference)|² + ½ |final (y(N) - reference)|² + y_price·y + price
        rows.low ≤ M y + shift ≤ rows.high

    `reference` and `y_price` have N + 1 rows. `sizes` (w,) is an estimate of y's. `counts` has each
    device's number of levels.
    """

    x0: hc.Array
    groups: list[Group]
    counts: list[int]
    tracks: tuple[Track, ...]
    drift: hc.Array
    final: hc.Array
    reference: hc.Array
    y_price: hc.Array
    rows: Rows
    sizes: hc.Array
    input_names: tuple[str, ...]

    @classmethod
    def of(cls, problem: hc.Problem, x0: hc.Array) -> ProblemData:
        """Take a problem apart, for a run from `x0` (n,)."""
        (groups, drift), Gf, last = groups_of(problem), problem.factors.Gf, ((0, 1), (0, 0))
        terms = device_form(problem, by_step=True).terms
        return cls(
            x0,
            groups,
            level_counts(problem.system),
            problem.tracks,
            drift,
            np.pad(Gf[Gf.any(axis=1)], ((0, 0), (0, problem.system.n_inputs))),
            np.hstack([problem.x_ref, np.pad(problem.u_ref, last)]),
            np.hstack([terms.x_price, np.pad(terms.u_price, last)]),
            problem.rows,
            scales(problem, x0),
            problem.system.input_names,
        )

    @property
    def horizon(self) -> int:
        """The number of steps, N."""
        return len(self.drift)

    @property
    def M(self) -> hc.Array:
        """The rows' coefficients (1 or N + 1, r, w)."""
        return self.rows.coefficients()

    def settings(self, modes: hc.IntArray) -> list[hc.IntArray]:
        """Return each group's settings in some modes."""
        digits = modes[:, None] // strides(self.counts) % self.counts
        own = ((list(x.devices), [self.counts[j] for j in x.devices]) for x in self.groups)
        return [digits[:, devices] @ strides(counts) for devices, counts in own]

    def modes(self, settings: list[hc.IntArray]) -> hc.IntArray:
        """Return the modes in which the groups have some settings."""
        each, steps = zip(self.groups, settings, strict=True), strides(self.counts)
        return np.asarray(np.sum([x.digits[own] @ steps[list(x.devices)] for x, own in each], 0))

    def along(self, modes: hc.IntArray, first: int, x: hc.Array) -> ProblemData:
        """Return the steps from `first` on, from the state x, as a plant with one mode.

        Its cost leaves out the prices of the modes and of switching.
        """
        steps, rows, joint = np.arange(first, len(modes)), self.rows.since(first), self.groups[0]
        each = list(zip(self.groups, self.settings(modes[first:]), strict=True))

        def taken(table: hc.Array, own: hc.IntArray) -> hc.Array:
            return np.asarray(table[steps % len(table), own % table.shape[1], None])

        AB = np.sum([taken(x.AB, own) for x, own in each], axis=0)
        offset = np.sum([taken(x.offset, own) for x, own in each], axis=0)
        shifts = np.pad([taken(x.shift, own)[:, 0] for x, own in each], ((0, 0), (0, 1), (0, 0)))
        shift, terms = shifts.sum(axis=0), np.abs(shifts).sum(axis=0)
        shift *= np.abs(shift) > 1e-14 * terms
        # Where no input can make up for it, a limit gives way by the round-off of its shift.
        share = tolerances.ROUND_OFF * (len(self.sizes) == len(x))
        room = terms * np.where(rows.coefficients().any(axis=2), share, tolerances.FEASIBLE)
        holds = (rows.mode < 0) | np.pad(joint.guards[each[0][1]], ((0, 1), (0, 0)))
        rows = rows._replace(
            mode=np.full(len(rows.mode), -1),
            low=np.where(holds, rows.low - shift - room, -np.inf),
            high=np.where(holds, rows.high - shift + room, np.inf),
        )
        none, free = np.zeros((1, len(rows.mode))), np.zeros((len(steps), 1))
        tables = AB, taken(joint.root, each[0][1]), offset, free, none[None], free == 0, none > 0
        only = Group((), np.zeros((1, 0), np.int64), *tables, np.zeros(1, np.int64))
        course = self.drift[first:], self.final, self.reference[first:], self.y_price[first:]
        return ProblemData(x, [only], [], (), *course, rows, self.sizes, self.input_names)
