"""One step of a problem that is the same at every step, as matrices by mode."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray
from hybridctl._equations.model import Model
from hybridctl._errors import ProblemError, TooLargeError, UnsupportedProblemError
from hybridctl._files import Case
from hybridctl._loop.view import view_of
from hybridctl._model.features import RULES, Feature
from hybridctl._model.profiles import trimmed
from hybridctl._model.system import MAX_ENTRIES
from hybridctl._problem.problem import Problem

_AT_REST = 1e-12  # a share of the terms, within which their sum counts as zero
TRACKING = frozenset(
    {
        Feature.OFFSETS,
        Feature.CROSS_WEIGHT,
        Feature.REFERENCES,
        Feature.STATE_BOUNDS,
        Feature.INPUT_BOUNDS,
        Feature.FORECAST,
        Feature.DEVICES,
        Feature.NESTED_WEIGHTS,
        Feature.SOFT_LIMITS,
        Feature.CONSTRAINTS,
        Feature.TERMINAL,
        Feature.GUARDS,
        Feature.SINGULAR_R,
    }
)
SWITCHING = RULES | {Feature.SWITCH_COSTS, Feature.DEVICE_RULES, Feature.INITIAL_DWELL}
STATIONARY = TRACKING | SWITCHING | {Feature.PRICES}


def problem_of(given: Any, wanted: str = "problem must be a Problem or a Model") -> Problem:
    """Return a Problem, or that of a Case or a Model."""
    case = given.case() if isinstance(given, Model) else given
    problem = case.problem if isinstance(case, Case) else case
    if not isinstance(problem, Problem):
        raise ProblemError(f"{wanted}, got {type(given).__name__}.")
    return problem


def check_features(
    function: str,
    problem: Problem,
    honoured: frozenset[Feature],
    reason: str = "It needs a problem that is the same at every step.",
) -> None:
    """Refuse a problem with any feature but the `honoured` ones."""
    if others := problem.features - honoured:
        raise UnsupportedProblemError(
            f"{function} does not support {', '.join(sorted(others))}. {reason}"
        )


class Terms(NamedTuple):
    """The sizes of the terms that the last columns of a `Stage`'s matrices were summed from."""

    step: Array
    root: Array
    price: Array
    limits: Array


class Stage(NamedTuple):
    """A step in each mode i, as a function of ``z = [x - x_ref; u - u_ref; 1]``, of length d.

    Attributes
    ----------
    reference : (d - 1,) ndarray
        ``[x_ref; u_ref]``.
    step : (q, n, d) ndarray
        The next ``x - x_ref`` is ``step[i] z``.
    root, price : ndarray
        Shapes (q, any, d) and (q, d). The cost is ``½ |root[i] z|² + price[i] z``, with the
        charges of soft limits.
    limits : (q, r, d) ndarray
        One side of a row each, ``limits[i] z ≤ 0``. One that does not hold in a mode is -1 ≤ 0.
    soft : (r,) ndarray
        Their prices, with inf for a hard one.
    on_state : (r,) ndarray of bool
        Whether they hold on the next state too, whatever the next mode.
    names : tuple of str
    held : (q, m) ndarray of bool
        The inputs with neither effect nor cost.
    rest : (m,) ndarray
        The ``u - u_ref`` of an input that is held.
    terms : Terms
    """

    reference: Array
    step: Array
    root: Array
    price: Array
    limits: Array
    soft: Array
    on_state: BoolArray
    names: tuple[str, ...]
    held: BoolArray
    rest: Array
    terms: Terms

    def equilibrium(self, mode: int) -> Array:
        """Return the z (d,) at x_ref whose input comes nearest to holding it there at no cost."""
        n, step, root = self.step.shape[1], self.step[mode], self.root[mode]
        z = np.concatenate([np.zeros(n), self.rest * self.held[mode], [1]])
        free = n + np.flatnonzero(~(root[:, n:-1].any(axis=0) | self.held[mode]))
        if len(free) and not self.holds(mode, z):
            z[free] = np.linalg.lstsq(step[:, free], -step[:, -1])[0]
        return z

    def holds(self, mode: int, z: Array) -> bool:
        """Whether a step from z (d,) ends at x_ref, to round-off."""
        terms = self.terms.step[mode] + np.abs(self.step[mode]) @ np.abs(z)
        return bool((np.abs(self.step[mode] @ z) <= _AT_REST * terms).all())

    def limit_noise(self, mode: int, z: Array) -> Array:
        """Return how near (r,) to each limit z (d,) counts as on it."""
        terms = self.terms.limits[mode] + np.abs(self.limits[mode]) @ np.abs(z)
        return np.asarray(_AT_REST * terms)

    def scaled(self, centre: Array, sizes: Array, cost: float = 0) -> tuple[Stage, float]:
        """Return the stage in ``(z - centre) / sizes``, and the unit in which its cost is.

        Both are (d - 1,), and the sizes are powers of two. Each limit gets a normal of length
        about 1, and the unit is at least a typical `cost`. A held input is given a square that is
        zero where it rests.
        """
        (_, n, d), T = self.step.shape, np.diag(np.append(sizes, 1))
        T[:-1, -1] = centre
        step = (self.step @ T - centre[:n, None] * np.eye(d)[-1]) / sizes[:n, None]
        root, price, limits = self.root @ T, self.price @ T, self.limits @ T
        lengths = np.abs(limits[..., :-1]).max(axis=(0, 2), initial=0)
        lengths = power_of_two(np.where(lengths > 0, lengths, self.terms.limits.max(axis=0)))
        slope = np.square(root[..., :-1]).sum(axis=1) + np.abs(price[:, :-1])
        unit = float(power_of_two(np.sqrt(max(slope.max(), abs(cost))))) ** 2
        resting = (T[n:-1] - np.outer(self.rest, T[-1])) / sizes[n:, None]
        root = np.concatenate([root / np.sqrt(unit), self.held[..., None] * resting], axis=1)
        limits, soft = limits / lengths[:, None], self.soft * lengths / unit
        shift, old = np.abs(T[:, -1]), self.terms
        terms = Terms(
            (old.step + np.abs(self.step) @ shift + shift[:n]) / sizes[:n],
            np.abs(root) @ np.append(shift[:-1] / sizes, 1),
            (old.price + np.abs(self.price) @ shift) / unit,
            (old.limits + np.abs(self.limits) @ shift) / lengths,
        )
        stage = self._replace(step=step, root=root, price=price / unit, terms=terms)
        return stage._replace(limits=limits, soft=soft, rest=-resting[:, -1]), unit

    def pruned(self) -> Stage:
        """Return the stage without the states that never act on the cost or on a limit."""
        n, price = self.step.shape[1], self.price[:, None]
        kept = np.abs(np.concatenate([self.root, price, self.limits], axis=1)).sum(axis=(0, 1)) > 0
        kept[n:] = True
        while (more := self.step[:, kept[:n]].any(axis=(0, 1)) & ~kept).any():
            kept |= more
        return self._replace(
            step=self.step[:, kept[:n]][..., kept],
            root=self.root[..., kept],
            price=self.price[:, kept],
            limits=self.limits[..., kept],
            terms=self.terms._replace(step=self.terms.step[:, kept[:n]]),
        )


def power_of_two(sizes: Array) -> Array:
    """Return the nearest powers of two, by which scaling is exact, or 1 for a size of 0."""
    return np.asarray(2 ** np.round(np.log2(np.where(sizes > 0, sizes, 1))))


def read_stage(function: str, problem: Problem, terminal: bool) -> Stage:
    """Return a problem's stage, with or without its `terminal` rows. Refuse one that moves."""
    data, system, rows = problem._data, problem.system, problem.rows
    moving = [name for name, x in data.profiles.items() if len(trimmed(x)) > 1]
    moving += [name for name in data.stated if name not in moving]
    if (view := view_of(problem)) and not moving and view.stale(sys.maxsize, 0, {}):
        moving = ["the Model's profiles"]  # later than the lowering has looked
    if moving := moving + ["the weights"] * (data.weights.trimmed().length > 1):
        raise UnsupportedProblemError(
            f"{function} needs a problem that is the same at every step, but these move in time: "
            f"{', '.join(moving)}. Give constants, such as their means."
        )
    system._numbering.require_list(function)
    q, n, m = system._sizes
    if q * (n + m + 1) * (n + m + 2 * len(rows.names)) > MAX_ENTRIES:
        raise TooLargeError(
            f"{function} lists each mode's matrices and limits, and takes {MAX_ENTRIES:,} entries."
        )
    reference, w = np.append(problem.x_ref[0], problem.u_ref[0]), problem.forecast[0]
    AB = np.concatenate([system.A, system.B], axis=2)
    drift = AB @ reference + system.c + system.E @ w - reference[:n]
    terms = np.abs(AB) @ np.abs(reference) + np.abs(system.c) + np.abs(system.E) @ np.abs(w)

    price = np.append(data.profiles["x_price"][0], problem.u_price[0])
    fixed = data.profiles["mode_price"][0] + system.levels @ problem.level_price[0]
    prices = np.column_stack([np.tile(price, (q, 1)), fixed + price @ reference])
    price_terms = np.abs(system.levels) @ np.abs(problem.level_price[0]) + np.abs(fixed)
    price_terms += np.abs(price) @ np.abs(reference)

    low, high = rows.low.max(axis=0), rows.high.min(axis=0)
    wanted = terminal | ~problem._structure.matrices.ending()
    side, j = np.nonzero(np.isfinite([high, low]) & wanted)
    sign, limit = 1 - 2 * side, np.where(side, low[j], high[j])
    HG, shift = np.hstack([rows.H, rows.G])[j], rows.shift_in(np.arange(q))[:, j]
    limits = beside(np.broadcast_to(HG, (q, *HG.shape)), HG @ reference + shift - limit)
    limits *= sign[:, None]
    limit_terms = np.abs(HG) @ np.abs(reference) + np.abs(shift) + np.abs(limit)
    idle = (rows.mode[j] >= 0) & (rows.mode[j] != np.arange(q)[:, None])
    limits[idle], limit_terms[idle] = -np.eye(n + m + 1)[-1], 0

    root = np.broadcast_to(problem.factors.stage[0], (q, n + m, n + m))
    return Stage(
        reference,
        beside(AB, drift),
        beside(root, np.zeros((q, n + m))),
        prices,
        limits,
        rows.soft[j],
        rows.on_state[j],
        tuple(rows.names[k] for k in j),
        np.broadcast_to(problem.factors.held[0], (q, m)),
        np.clip(0, rows.u_low[0], rows.u_high[0]) - reference[n:],
        Terms(terms + np.abs(reference[:n]), np.zeros((q, n + m)), price_terms, limit_terms),
    )


def beside(matrices: Array, column: Array) -> Array:
    """Return matrices (..., r, d - 1) with one more column (..., r)."""
    return np.concatenate([matrices, column[..., None]], axis=-1)
