"""Split the mode into groups of devices whose effects add up, so that no group lists all modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Rows, Track, device_form
from hybridctl_plan.milp.rules import open_modes
from hybridctl_plan.structure import level_counts, strides

_FEW_MODES = 8  # up to here, devices that multiply states share one hull, which is tighter
_DEAR = 1e6  # times another price


class Group(NamedTuple):
    """Some devices that take one of s settings at each step; or all the modes of a plant without.

    Each table has what a setting adds, and the first group's also have what all modes share. Only
    that one has weights and guards. Settings of one disjunct differ in offsets, prices and shifts
    alone, which are linear in the binaries.

    Attributes
    ----------
    devices : tuple of int
    digits : (s, devices) ndarray of int
        The index of each of its devices' levels.
    AB, root, offset : ndarray
        Shapes (1 or N, 1 or s, n, w), (1 or N, 1 or s, rows, w) and (1 or N, s, n).
    price, shift : ndarray
        Shapes (N, s) and (1 or N, s, r).
    open : (N, s) ndarray of bool
        Whether the rules leave a setting.
    guards : (s, r) ndarray of bool
        The rows that hold in a setting alone: the guards of its mode with the other devices at
        their first levels. Those devices change no guard, so the other modes' rows are repeats.
    disjunct : (s,) ndarray of int
    """

    devices: tuple[int, ...]
    digits: hc.IntArray
    AB: hc.Array
    root: hc.Array
    offset: hc.Array
    price: hc.Array
    shift: hc.Array
    open: Any
    guards: Any
    disjunct: hc.IntArray

    @property
    def firsts(self) -> hc.IntArray:
        """One setting of each disjunct."""
        return np.unique(self.disjunct, return_index=True)[1]

    @property
    def split(self) -> Any:
        """Mark the entries (w,) of [x; u] that its disjuncts multiply differently."""
        return np.any([(x != x[:, :1]).any(axis=(0, 1, 2)) for x in (self.AB, self.root)], axis=0)

    def pick(self, table: hc.Array) -> hc.Array:
        """Return a table (steps, 1 or s, ...) by disjunct."""
        return table[:, self.firsts % table.shape[1]]

    def span(self, table: hc.Array) -> hc.Array:
        """Return the least and the greatest (steps, disjuncts, ..., 2) of a table by setting."""
        order = np.argsort(self.disjunct, kind="stable")
        starts = np.searchsorted(self.disjunct[order], np.arange(self.disjunct.max() + 1))
        return np.stack(
            [f.reduceat(table[:, order], starts, 1) for f in (np.minimum, np.maximum)], -1
        )

    def own_modes(self, track: Track, counts: Sequence[int]) -> hc.IntArray | None:
        """Return a track's own mode (s,) in each setting, if this group decides it."""
        if track.device is None:
            return np.arange(len(self.digits)) if len(self.devices) == len(counts) else None
        mine = track.device in self.devices
        return self.digits[:, self.devices.index(track.device)] if mine else None


def _shared(table: hc.Array) -> hc.Array:
    """Cut a table (steps, modes, ...) down to one mode, and to one step, if they are all alike."""
    table = table[:1] if table.strides[0] == 0 else table
    return table[:, :1] if table.strides[1] == 0 or (table == table[:, :1]).all() else table


def _alone(problem: hc.Problem, adding: Sequence[hc.Array], fixed: Sequence[hc.Array]) -> list[int]:
    """Return the devices whose part in each of the `adding` tables is the same whatever the others
    do, and that change none of the `fixed` ones."""
    counts = level_counts(problem.system)
    if len(counts) < 2 or any(track.device is None for track in problem.tracks):
        return []
    adding, fixed = ([x for x in tables if x.shape[1] > 1] for tables in (adding, fixed))
    if not (adding or fixed):
        return list(range(len(counts)))
    modes = np.arange(problem.system.n_modes)

    def adds(own: hc.IntArray) -> bool:
        terms = (np.array([x, -x[:, modes - own], -x[:, own], x[:, 0 * own]]) for x in adding)
        return all((x == x[:, modes - own]).all() for x in fixed) and all(
            (np.abs(x.sum(axis=0)) <= 1e-14 * np.abs(x).sum(axis=0)).all() for x in terms
        )

    steps = enumerate(zip(strides(counts), counts, strict=True))
    return [j for j, (stride, count) in steps if adds(modes // stride % count * stride)]


def groups_of(problem: hc.Problem) -> tuple[list[Group], hc.Array]:
    """Return a problem's groups, and the offsets (N, n) of the forecast if all modes share them.

    The devices' effects, prices and coefficients in the rows add up by construction. The modes are
    listed only if something else is given by mode.
    """
    system, rows, N = problem.system, problem.rows, problem.horizon
    form = device_form(problem, by_step=True)
    root, counts = problem.factors.stage, level_counts(system)
    root = _shared(root.take(range(N), axis=0, mode="clip") if len(root) > 1 else root)
    root = root[:, :, root.any(axis=(0, 1, 3))]
    A, B, drift = (_shared(x) for x in (form.A, form.B, form.terms.drift))
    lead = np.broadcast_shapes(A.shape[:2], B.shape[:2])
    AB = np.concatenate([np.broadcast_to(x, (*lead, *x.shape[2:])) for x in (A, B)], axis=3)
    common = drift[:, 0] * (drift.shape[1] == 1)
    offset = form.c[None] + drift if drift.shape[1] > 1 else form.c[None]
    price, few = _shared(form.terms.mode_price), system.n_modes <= _FEW_MODES
    adding, fixed = [offset], [root]
    (fixed if few else adding).append(AB)
    # A difference from a prohibitive price would lose the digits of the ordinary ones.
    dear = np.abs(price).max() > _DEAR * np.abs(price).min(where=price != 0, initial=np.inf)
    (fixed if dear else adding).append(price)
    fixed += (
        [_guard_sets(rows, system.n_modes)]
        if len(counts) > 1 and rows.mode.max(initial=-1) >= 0
        else []
    )
    alone, level_price = _alone(problem, adding, fixed), problem.level_price
    together = tuple(j for j in range(len(counts)) if j not in alone)

    def group(devices: tuple[int, ...], first: bool) -> Group:
        digits = np.array(list(np.ndindex(*(counts[j] for j in devices))), np.int64)
        modes = digits @ strides(counts)[list(devices)]

        def own(table: hc.Array) -> hc.Array:
            taken: hc.Array = table[:, modes % table.shape[1]]
            return taken if first else taken - table[:, :1]

        levels, shift = system.levels_of(modes), rows.shifts(modes)[:N]
        mine = list(devices if system.devices else ())
        prices = np.zeros((N, len(modes))) + own(price) + level_price[:, mine] @ levels[:, mine].T
        if not first:  # setting 0 is mode 0, which the first group accounts for
            levels, shift = levels - levels[0], (shift - shift[:, :1]) * (rows.mode < 0)
        guards = (rows.mode == modes[:, None]) & first
        seen = AB if first or AB.shape[1] > 1 else AB[:1]  # the zeros of one step will do
        tables = _shared(own(seen)), _shared(own(root)) if first else root[:1, :1, :0]
        linear = own(offset) + levels @ form.effects, prices, shift, np.ones(prices.shape, bool)
        return Group(devices, digits, *tables, *linear, guards, _disjuncts(tables, guards))

    groups = [group(together, True), *(group((j,), False) for j in alone)]
    for track in problem.tracks:
        for each in groups:
            if (own := each.own_modes(track, counts)) is not None:
                each.open[:] &= open_modes(track, N)[:, own]
    return groups, np.broadcast_to(common, (N, system.n_states))


def _guard_sets(rows: Rows, q: int) -> hc.Array:
    """Number the modes (1, q), so that those with the same guards have the same number."""
    M, numbers = rows.coefficients(), dict[bytes, int]()
    sets = np.zeros((1, q))
    for mode in np.unique(rows.mode[rows.mode >= 0]):
        own, shift = rows.mode == mode, rows.shifts(np.array([mode]))[:, 0]
        parts = M[:, own], shift[:, own], rows.low[:, own], rows.high[:, own], rows.soft[own]
        key = b"".join((x + 0.0).tobytes() for x in parts)  # with no negative zero
        sets[0, mode] = numbers.setdefault(key, len(numbers) + 1)
    return sets


def _disjuncts(tables: Sequence[hc.Array], guards: Any) -> hc.IntArray:
    """Number the settings (s,) by their matrices. One with guards gets a number of its own."""
    s = len(guards)
    marks = [np.moveaxis(x, 1, 0).reshape(s, -1) for x in tables if x.shape[1] > 1]
    if not (marks or guards.any()):
        return np.zeros(s, np.int64)
    marked = np.column_stack([np.where(guards.any(axis=1), np.arange(s), -1), *marks])
    return np.asarray(np.unique(marked, axis=0, return_inverse=True)[1].ravel())
