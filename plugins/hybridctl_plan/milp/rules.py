"""The switching rules and costs of one track, by turn-on inequalities (Rajan and Takriti)."""

from __future__ import annotations

from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import Track
from hybridctl_plan.programs.affine import Affine
from hybridctl_plan.programs.builder import Builder


def open_modes(track: Track, N: int) -> Any:
    """Mark the track's own modes (N, s) that can be reached at each step from where it stands."""
    (mode, must, _), allowed = track.run, track.rules.allowed
    own, present = np.ones((N, len(allowed)), bool), np.arange(len(allowed)) == mode
    own[0] = track.first & (allowed[mode] | (mode < 0))
    own[: int(min(must, N))] &= present
    if not allowed.all():
        for k in range(1, N):
            own[k] &= own[k - 1] @ allowed
    return own


def add_rules(builder: Builder, track: Track, taken: Affine) -> None:
    """Hold `taken` (N, s), which marks the track's own mode at each step, to its rules.

    It is zero already outside `open_modes`.
    """
    (N, s), rules, (mode, _, may) = taken.shape, track.rules, track.run
    steps, present = np.arange(N)[:, None], np.arange(s) == mode
    for own in range(s):
        _cap(builder, taken[:, own], track.left[:, own])
    lasting = rules.min_dwell.max() > 1 or rules.max_dwell.min() < N or may < N
    if not (lasting or track.cost.any() or track.left[:, s].min() < N):
        if not rules.allowed.all():  # each mode needs one before it, and one after it
            builder.require(taken[:-1].mapped(rules.allowed.T) - taken[1:], low=0)
            builder.require(taken[1:].mapped(rules.allowed) - taken[:-1], low=0)
        return
    # With no mode before it, step 0 is no switch, yet it starts a dwell.
    opening = (steps == 0) & (mode < 0)
    before = taken[np.maximum(np.arange(N) - 1, 0)] * ((steps > 0) | opening)
    entered = _switches(builder, track, taken, before + (steps == 0) * present)
    _cap(builder, entered.sum(1), track.left[:, s])
    started = entered + taken * opening
    for own in range(s):
        builder.require(_recent(started[:, own], rules.min_dwell[own]) - taken[:, own], high=0)
        late = steps[:, 0] >= (may if own == mode else rules.max_dwell[own])
        if late.any():
            recent = _recent(started[:, own], rules.max_dwell[own])
            builder.require(recent - taken[:, own], low=np.where(late, 0, -np.inf))


def _switches(builder: Builder, track: Track, taken: Affine, before: Affine) -> Affine:
    """Charge the changes of mode, and return whether each mode (N, s) is entered."""
    (N, s), cost = taken.shape, track.cost
    changes = track.rules.allowed & ~np.eye(s, dtype=bool)
    by_target = cost.max(axis=0)
    if s == 2:
        on = builder.variables(0, np.full((N, 1), changes[0, 1]))
        entered = on + (before - taken)[:, 1:] * [1, 0]
        builder.require(entered[:, 0], 0, np.inf if changes[1, 0] else 0)
    elif changes.sum() == s * (s - 1) and (cost == by_target)[changes].all():
        entered = builder.variables(0, np.ones((N, s)))
        builder.require(entered + before - taken, low=0)
        builder.require(entered + before, high=1)
    else:  # it matters where a change comes from, so each has its own flow
        source, target = np.nonzero(changes)
        flow, own = builder.variables(0, np.ones((N, len(source)))), np.arange(s)[:, None]
        entered, left = flow.mapped(own == target), flow.mapped(own == source)
        builder.require(before + entered - left - taken, 0, 0)
        builder.charge(flow * cost[source, target])
        return entered
    builder.charge(entered * by_target)
    return entered


def _recent(events: Affine, length: float) -> Affine:
    """Count the events (N,) among the last `length` steps, at each step."""
    N = events.shape[0]
    steps = np.arange(N)[:, None] - np.arange(int(min(length, N)))
    return (events[steps.clip(0)] * (steps >= 0)).sum(1)


def _cap(builder: Builder, events: Affine, left: hc.Array) -> None:
    """Keep the count of the events (N,) up to each step within what is `left` (N,)."""
    steps = np.arange(len(left))
    ends = np.flatnonzero((left <= steps) & (left < np.append(left[1:], np.inf)))
    if len(ends):
        builder.require(events.mapped(steps <= ends[:, None]), high=left[ends])
