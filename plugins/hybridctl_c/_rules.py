"""The switching rules as tables, track by track.

A mode is chosen digit by digit: a digit is a device, or the mode itself where there are none.
Each digit is a track, and rules on the whole of a plant with several devices are one track more.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Track
from hybridctl_c._source import Source

_MOST_EDGES = 50_000  # in the graphs that foresee dead ends
_LONGEST = 2**31 - 2  # steps that a C long can count


class Digits(NamedTuple):
    """Each digit's number of choices, and the tracks with rules: None for a free digit."""

    sizes: list[int]
    tracks: list[list[Track]]

    @classmethod
    def of(cls, problem: hc.Problem) -> Digits:
        """Split a problem's modes into digits."""
        system = problem.system
        sizes = [len(device.levels) for device in system.devices] or [system.n_modes]
        tracks: list[list[Track]] = [[] for _ in sizes]
        for track in problem.tracks:
            if track.device is None and len(sizes) > 1:
                tracks.append([track])
            else:
                tracks[track.device or 0].append(track)
        return cls(sizes, tracks)

    def changes(self, t: int) -> hc.Array:
        """Return the cost (1 + s, s) of each choice: first after none, then after each choice.

        It has only the first row if the choice before does not matter.
        """
        size = self.sizes[t] if t < len(self.sizes) else math.prod(self.sizes)
        if all(x.rules.allowed.all() and not x.cost.any() for x in self.tracks[t]):
            return np.zeros((1, size))
        cost = sum(np.where(x.rules.allowed, x.cost, np.inf) for x in self.tracks[t])
        return np.vstack([np.zeros(size), np.where(np.eye(size, dtype=bool), 0, cost)])


def padded(tables: list[hc.Array], fill: float) -> hc.Array:
    """Stack tables of unequal shapes."""
    stack = np.full((len(tables), *np.max([x.shape for x in tables], axis=0)), fill, float)
    for target, table in zip(stack, tables, strict=True):
        target[tuple(map(slice, table.shape))] = table
    return stack


def _stacked(changes: list[hc.Array], fill: float) -> hc.Array:
    linked = any(len(x) > 1 for x in changes)
    return padded(
        [x.repeat(x.shape[1] + 1, 0) if linked and len(x) == 1 else x for x in changes], fill
    )


def clipped_changes(c: Source, digits: Digits, clip: float) -> list[hc.Array]:
    """Return each digit's switching costs up to `clip`, and add a table of what is past it."""
    changes = [digits.changes(d) for d in range(len(digits.sizes))]
    if clip == math.inf:
        return changes
    rest = [np.where(np.isinf(x), 0, x - clip).clip(0) for x in changes]
    c.reals("change_clipped_off", _stacked(rest, 0), "Switching costs past PFX_CLIP.")
    return [np.where(np.isinf(x), x, x.clip(max=clip)) for x in changes]


def write_rules(
    c: Source, problem: hc.Problem, digits: Digits, changes: list[hc.Array], lookahead: int
) -> None:
    """Add the rules' tables. `changes` are the digits' costs that no other table charges."""
    sizes, count = digits.sizes, len(digits.sizes)
    table = _stacked(changes, np.inf)
    c.sizes |= {"DIGITS": count, "CHOICES": max(sizes), "BEFORE": table.shape[1]}
    c.sizes |= {"TRACKS": len(digits.tracks), "SPAN": problem.horizon}
    c.integers("choices", sizes, "How many choices each digit has.")
    strides = [math.prod(sizes[d + 1 :]) for d in range(count)]
    c.integers("stride", strides, "A mode is the sum of choice * stride.")
    c.reals(
        "change", table, "[digit][1 + choice before][choice]: switching costs, less the squares."
    )
    if len(digits.tracks) > count:
        c.reals("whole_change", digits.changes(count), "[1 + mode before][mode]: the plant's own.")
    ruling = [_ruling(tracks) for tracks in digits.tracks]
    mode = problem.initial_mode
    before = [-1] * count if mode is None else np.unravel_index(mode, sizes)
    _write_runs(c, ruling, [int(choice) for choice in before])
    caps = _write_caps(c, ruling, problem.horizon)
    _write_graphs(c, ruling, min(lookahead, problem.horizon), {t for t, _, _ in caps})
    barred = not all(track.rules.allowed.all() for track in problem.tracks)
    c.flags["RULED"] = bool(barred or caps or c.sizes["DWELLS"] or c.sizes["NODES"])


def _ruling(tracks: list[Track]) -> Track | None:
    """A lone device shares its track with the plant, and then one of them has only a cost."""

    def rules(track: Track) -> bool:
        own = track.rules
        limits = np.hstack([own.max_dwell, own.max_uses, own.max_switches])
        return bool((own.min_dwell > 1).any() or np.isfinite(limits).any() or not own.allowed.all())

    return max(tracks, key=lambda x: (rules(x), x.run.mode >= 0), default=None)


def _steps(count: hc.Array | float) -> hc.Array:
    return np.where(np.isinf(count), -1, np.minimum(count, _LONGEST))


def _write_runs(c: Source, tracks: list[Track | None], before: list[int]) -> None:
    """`before` is each digit's choice before step 0, for those that have no track to say so."""
    none = np.zeros(1)
    must = [none if x is None else x.rules.min_dwell - 1 for x in tracks]
    may = [none + np.inf if x is None else x.rules.max_dwell - 1 for x in tracks]
    dwells = any(x.any() for x in must) or any(np.isfinite(x).any() for x in may)
    c.sizes["DWELLS"] = dwells
    runs = [(before[t], 0, math.inf) if x is None else x.run for t, x in enumerate(tracks)]
    fields = [[mode, *(int(_steps(x)) for x in counts if dwells)] for mode, *counts in runs]
    c.records("pfx_run", "first_run", fields, "Each track before step 0.")
    if dwells:
        widest = np.zeros(c.sizes["CHOICES"])
        must_table, may_table = padded([*must, widest], 0)[:-1], padded([*may, widest], np.inf)[:-1]
        c.integers("must", _steps(must_table.clip(max=_LONGEST)), "[track][choice]: min_dwell - 1.")
        c.integers("may", _steps(may_table), "[track][choice]: max_dwell - 1, or -1 for none.")


def _write_caps(c: Source, tracks: list[Track | None], span: int) -> list[tuple[int, int, int]]:
    caps = [
        (t, choice, int(most))
        for t, track in enumerate(tracks)
        if track is not None
        for choice, most in enumerate([track.rules.max_switches, *track.rules.max_uses], -1)
        if most < span
    ]
    c.sizes["CAPS"] = len(caps)
    if caps:
        c.records("pfx_cap", "caps", caps, "max_switches and max_uses.")
    return caps


def _write_graphs(c: Source, tracks: list[Track | None], ahead: int, capped: set[int]) -> None:
    """Add the graphs of those tracks that can run into a dead end.

    The search misses one that lies past the look-ahead, or if it is cut short. A graph never gets
    a cap's budget back, so those of the `capped` tracks hold to the horizon only.
    """
    first, following, lasts, done = [], [], [], 0
    for track in tracks:
        first.append(-1)
        with contextlib.suppress(hc.TooLargeError, hc.InfeasibleError):
            if (
                track is None
                or (done * len(track.cost) + track.automaton.successor.size) > _MOST_EDGES
            ):
                continue
            graph = track.automaton
            if graph.forced is not None and not graph.viable.all():
                first[-1] = done + graph.start
                following.append(done + graph.forced)
                lasts.append(graph.viable.sum(axis=0) - 1)
                done += len(graph.forced)
    c.sizes["NODES"] = done
    if done:
        widest = np.zeros(c.sizes["CHOICES"])  # the search asks about a digit's unused choices too
        table = padded([*(row for rows in following for row in rows), widest], 0)[:-1]
        c.integers("first_node", first, "Each track's node before step 0, or -1 if it needs none.")
        c.integers("next_node", table, "[node][choice]: the graph of the rules.")
        c.integers("lasts", np.concatenate(lasts), "How many steps can follow a node.")
        foresight = [0 if t in capped else ahead - 1 for t in range(len(tracks))]
        c.integers("foresight", foresight, "How many must follow an action, at any time.")
