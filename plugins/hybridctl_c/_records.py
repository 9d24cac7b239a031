"""The steps of a self-test, solved by the toolbox's own search, which shares no code with the C."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import Windows, Wiring, replay, scales, with_drift
from hybridctl_c._data import every, rows_at, timed_sources
from hybridctl_c._observing import Loop
from hybridctl_c._quadratic import input_sizes
from hybridctl_c._source import Source
from hybridctl_c._tiers import Tiers

STEPS = 12
_OUTSIDE = 4  # more steps, from states past a hard limit or a dear one
_RADII = (0.03, 0.3, 1.0, 0.1)  # of the states around the reference, in turn
_TRIES = 4  # states at each step, to find one at which a mode is clearly the best
_NODES, _SECONDS = 50_000, 2  # for each solve


class Record(NamedTuple):
    """One step, as c/selftest.c describes it. `status` is "OPTIMAL", "LIMIT" or "INFEASIBLE".

    `x` is the whole state that is planned from, and `reading` what the C is given.
    """

    x: hc.Array
    status: str
    mode: int
    clear: bool
    u: hc.Array
    legal: Iterable[int]
    box: tuple[hc.Array, ...] = ()
    reading: hc.Array = np.zeros(0)
    estimate: hc.Array = np.zeros(0)


class _Moment(NamedTuple):
    """The modes before a step, and the estimated drift if there is one."""

    past: list[int]
    drift: hc.Array | None


class _Windows:
    """The look-aheads of a problem at any moment."""

    def __init__(self, c: Source, problem: hc.Problem) -> None:
        self._data, self._lookahead = timed_sources(problem), c.sizes["HORIZON"]
        planned = with_drift(problem) if c.known["DRIFTS"] else problem
        self._first, self._width = Windows(planned, self._lookahead), planned.system.E.shape[2]

    def at(self, now: _Moment, first: list[int] | None, **profiles: hc.Array) -> hc.Problem:
        """Return the window whose step 0 may take only the modes `first`, if any are given."""
        windows = self._first.copy()
        for mode in now.past:
            windows.advance(mode)
        if now.drift is not None:
            own = rows_at(self._data, "forecast", len(now.past), self._lookahead)
            drift = np.pad(now.drift, (0, self._width - own.shape[1] - len(now.drift)))
            profiles["forecast"] = np.hstack([own, np.tile(drift, (len(own), 1))])
        return windows.current(None if first is None else tuple(first), profiles=profiles)


def record_search(
    c: Source, problem: hc.Problem, wiring: Wiring, tiers: Tiers
) -> tuple[list[Record], hc.Array]:
    """Solve the windows of a run whose states jump about, so that many modes come up.

    The second result is the filter's prior.
    """
    rng, loop = np.random.default_rng(0), Loop(problem, wiring, c.dtype)
    windows, records, tempered = _Windows(c, problem), list[Record](), _Tempered(c, problem, tiers)
    prior = (
        loop.start(_state(windows.at(_Moment([], None), None), 0.0, rng))
        if wiring.filter
        else np.zeros(0)
    )
    for k in range(
        STEPS + _OUTSIDE * bool(c.sizes["HARD"] or (c.sizes["TIERS"] and c.sizes["ROWS"]))
    ):
        present = windows.at(_Moment(loop.taken, None), None)
        tried, sought = [], ["OPTIMAL"] if k < STEPS else ["OPTIMAL", "INFEASIBLE"]
        for attempt in range(_TRIES):
            x = _state(present, _RADII[(k + attempt) % len(_RADII)], rng)
            reading = loop.reading(x if k < STEPS else _outside(present, x, rng))
            x, past, filtered = loop.ahead(reading)
            window = windows.at(now := _Moment(past, filtered.get("drift")), None)
            if not (legal := _legal(window)):
                continue
            record = _solved(c, windows, now, x, legal)
            if not record.clear and record.status in sought:
                record = tempered.decided(record, now)
            if c.sizes["NODES"] and len(past) < problem.horizon:  # which a window does not foresee
                record = _foreseen(c, problem, windows, record, now)
            box = (window.rows.u_low[0], window.rows.u_high[0]) * c.flags["QP"]
            tried.append(record._replace(box=box, reading=reading, estimate=filtered["x"]))
            if record.clear or record.status == "LIMIT":
                break
        if not tried:
            break
        record = max(tried, key=lambda x: (x.clear, x.status == "OPTIMAL"))
        records.append(record := record._replace(u=record.u.astype(c.dtype).astype(float)))
        loop.act(record.reading, record.mode, record.u)
    if not records:
        raise hc.InfeasibleError("The switching rules leave no mode for the first step.")
    if all(record.status == "INFEASIBLE" for record in records[:STEPS]):
        warnings.warn(
            "No plan keeps the hard limits from any state of the self-test, so it checks no "
            "decision within them. Try the export with the controller 'compiled'.",
            stacklevel=2,
        )
    return records, prior


def _state(window: hc.Problem, radius: float, rng: np.random.Generator) -> hc.Array:
    """Draw a state near the reference and within the bounds of the next step.

    A state with no weight and no band lies near where the others would bring it to rest.
    """
    system, box, n = window.system, window.bounds, window.system.n_states
    low, high = (np.atleast_2d(side)[:2][-1] for side in (box.x_min, box.x_max))
    size = scales(window, np.zeros(n))[:n]
    spread = radius * np.minimum(np.where(size > 0, size, 1), (high - low) / 2)
    x = window.x_ref[0].clip(low + spread, high - spread)
    free = np.isinf(high - low) & ~window.Q[0].any(axis=(0, 1))
    decay = np.eye(n) - every(window, "A").mean(axis=0)
    push = system.c.mean(axis=0) + window.terms.drift[0].mean(axis=0)
    while free.any() and np.linalg.svd(own := decay[free][:, free], compute_uv=False).min() > 1e-4:
        x[free] += np.linalg.solve(own, (push - decay @ x)[free])
        rest, x = x, x.clip(low + spread, high - spread)
        if (x == rest)[free].all():
            break
        free &= x == rest
    return np.asarray(x + spread * rng.uniform(-1, 1, n))


def _outside(window: hc.Problem, x: hc.Array, rng: np.random.Generator) -> hc.Array:
    """Move a state past one of the limits that are not far from it."""
    rows = window.rows
    size = rows.sizes(scales(window, x))
    limits = np.array([rows.low[1:].max(axis=0), rows.high[1:].min(axis=0)]) - rows.shift[0]
    near = np.abs(limits - rows.H @ x) < 1e3 * size
    if not len(found := np.argwhere(near & rows.H.any(axis=1))):
        return x
    side, j = rng.choice(found)
    beyond = max(size[j], abs(limits[side, j] - rows.H[j] @ x)) * rng.uniform(0.2, 2)
    value = limits[side, j] + (beyond if side else -beyond)
    return np.asarray(x + rows.H[j] * (value - rows.H[j] @ x) / (rows.H[j] @ rows.H[j]))


class _Tempered:
    """Decides steps at which a dear charge or a violation hides the rest, even in float64.

    A plan that is the best with a mild gap beneath each tier, and again with any one gap made
    steep, pays the least of each in turn. So it stays the best at wider gaps, by no less a margin.
    """

    def __init__(self, c: Source, problem: hc.Problem, tiers: Tiers) -> None:
        self._c, self._dear = c, len(tiers.starts)
        tempered = functools.partial(tiers.tempered, problem, timed_sources(problem))
        self._windows = functools.cache(lambda *gaps: _Windows(c, tempered(*gaps)))

    def decided(self, record: Record, now: _Moment) -> Record:
        """Return a step with the mode that is clearly the best, if one is."""
        soften = record.status == "INFEASIBLE" and bool(self._c.sizes["HARD"])
        if not (tiers := range(self._dear + soften)) or (soften and self._c.flags["QP"]):
            return record
        mild, legal = self._windows(soften, -1), list(record.legal)
        run, bound = _best(mild.at(now, legal), record.x, 1e-9)
        if run is None or not _is_clear(
            mild, now, run, bound, legal, self._c.precision.margin / 10
        ):
            return record
        for steep in tiers:
            window = self._windows(soften, steep).at(now, legal)
            parts = window.cost_parts(run.states, run.inputs, run.modes).values()
            if sum(parts) - _best(window, record.x, 1e-9)[1] > 1e-8 * sum(map(abs, parts)):
                return record
        return record._replace(mode=int(run.modes[0]), clear=True, u=run.inputs[0])


def _legal(window: hc.Problem) -> list[int]:
    """Return the modes that break no rule at once."""
    legal = np.ones(window.system.n_modes, bool)
    for track in window.tracks:
        (before, must, may), left = track.run, track.left[0]
        stays, own = np.arange(len(track.cost)) == before, left[:-1] >= 1
        if before >= 0:
            own &= np.where(stays, may > 0, track.rules.allowed[before] & (must <= 0 < left[-1]))
        legal &= own[track.choice]
    return list(np.flatnonzero(legal).tolist())


def _foreseen(
    c: Source, problem: hc.Problem, windows: _Windows, record: Record, now: _Moment
) -> Record:
    """Solve a step again among the modes after which the rules can be kept to the horizon."""
    alive, past = list(record.legal), now.past
    for track in problem.tracks:
        try:
            walk = track.automaton.walk(track.choice[past].tolist())
        except (hc.TooLargeError, hc.InfeasibleError):
            continue
        own = track.automaton.modes(len(past), walk[-1]) if len(walk) > len(past) else ()
        alive = [mode for mode in alive if track.choice[mode] in own] or alive
    if record.mode in alive:
        return record
    again = _solved(c, windows, now, record.x, alive)
    return again._replace(status="LIMIT", clear=False, legal=record.legal)


def _best(window: hc.Problem, x: hc.Array, gap: float) -> tuple[hc.Result | None, float]:
    """Return the best plan that is found, and a bound."""
    if window.factors.singular:
        solver = hc.make_controller("miqp", gap=max(gap, 1e-7), time_limit=_SECONDS)
    else:
        solver = hc.make_controller("branch-and-bound", gap=gap, node_limit=_NODES)
    try:
        policy = solver.design(window, x)
        run = replay(window, policy, x)
    except hc.InfeasibleError:
        return None, math.inf
    except (hc.SolverError, hc.TooLargeError):
        return None, -math.inf
    return run, -math.inf if policy.lower_bound is None else policy.lower_bound


def _solved(c: Source, windows: _Windows, now: _Moment, x: hc.Array, legal: list[int]) -> Record:
    window = windows.at(now, legal)
    run, bound = _best(window, x, 1e-9)
    if run is None:
        idle = np.clip(0.0, window.rows.u_low[0], window.rows.u_high[0])
        return Record(x, "INFEASIBLE" if bound > 0 else "LIMIT", legal[0], False, idle, legal)
    clear = _is_clear(windows, now, run, bound, legal, c.precision.margin)
    return Record(x, "OPTIMAL", int(run.modes[0]), clear, run.inputs[0], legal)


def _is_clear(
    windows: _Windows, now: _Moment, run: hc.Result, bound: float, legal: list[int], margin: float
) -> bool:
    """Whether a plan is proven, and every other first mode costs a `margin` of its size more."""
    window = run.problem
    parts = window.cost_parts(run.states, run.inputs, run.modes).values()
    cost, size = sum(parts), sum(map(abs, parts))
    proven = cost - bound <= (margin / 4 if window.factors.singular else 1e-8) * size
    if not proven or len(legal) == 1:
        return proven
    price = np.array(window.mode_price)  # it must stay the best first mode at a small surcharge
    price[0, run.modes[0]] += 4 * margin * size or 1.0
    rival = windows.at(now, legal, mode_price=price)
    return _best(rival, run.states[0], margin / 4)[1] > cost + margin * size


def record_law(
    c: Source,
    problem: hc.Problem,
    wiring: Wiring,
    roots: hc.Array,
    gains: hc.Array,
    modes: hc.IntArray,
) -> tuple[list[Record], hc.Array]:
    """Evaluate a law at states in all directions. The second result is the filter's prior."""
    units = np.linalg.norm(roots, axis=1).mean(axis=0)
    states = np.random.default_rng(0).normal(size=(STEPS, len(units))) / units
    loop, records, legal = Loop(problem, wiring, c.dtype), [], range(c.sizes["MODES"])
    prior = loop.start(states[-1])
    for state in states:
        x, _, filtered = loop.ahead(reading := loop.reading(state))
        values = np.square(roots @ x).sum(axis=1)
        best = values.argmin()
        clear = (values <= values[best] * (1 + c.precision.margin / 100)).sum() == 1
        mode, u = int(modes[best]), (gains[best] @ x).astype(c.dtype).astype(float)
        records.append(Record(x, "OPTIMAL", mode, clear, u, legal, (), reading, filtered["x"]))
        loop.act(reading, mode, u)
    return records, prior


def records_text(c: Source, problem: hc.Problem, records: list[Record], prior: hc.Array) -> str:
    """Return the tables of a self-test."""
    table, rows, share = Source(c.dtype), [], math.sqrt(c.precision.margin) / 3
    slack = np.abs([x.u for x in records]).max(axis=0) * share
    if c.flags["QP"]:  # a limit can pin an input to zero in every record
        slack = np.maximum(slack, c.precision.margin * input_sizes(problem, timed_sources(problem)))
        if c.flags["FLAT"]:  # the best input may not be unique
            slack[:] = np.inf
    for _, status, mode, clear, u, legal, box, reading, estimate in records:
        bits = np.packbits(np.isin(range(c.sizes["MODES"]), list(legal)), bitorder="little")
        last = [np.where(abs(x) < c.precision.huge, x, np.copysign(np.inf, x)) for x in box]
        last += [estimate] * bool(c.known["OUTPUTS"])
        rows.append(
            (reading, f"PFX_{status}", mode, clear, [*u, 0.0], [*(slack + 1e-30), 0.0], bits, *last)
        )
    table.macro("RECORDS", len(rows))
    table.records("pfx_record", "records", rows, "One run, with the problem's own profiles.")
    if c.known["OUTPUTS"]:
        sizes = np.abs([x.estimate for x in records]).max(axis=0)
        table.reals("prior", prior, "The estimate before the first reading.")
        table.reals("estimate_slack", sizes * share + 1e-30, "How far an estimate may be off.")
    return table.text()
