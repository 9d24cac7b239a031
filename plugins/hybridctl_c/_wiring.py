"""The tables of the loop around a controller: the filter, the delay and the fallback."""

from __future__ import annotations

import zlib

import numpy as np

import hybridctl as hc
from hybridctl.kit import NoiseModel, Wiring, idle_action
from hybridctl_c._rules import Digits, padded
from hybridctl_c._source import Source

_PATIENCE = 10  # steps with no reading, or the look-ahead if longer, before the fallback is taken
_NEVER = 100_000_000  # steps to a fallback that cannot be reached


def plain(problem: hc.Problem) -> Wiring:
    """Return the wiring of a controller that acts at once on the measured state."""
    system = problem.system
    sizes = system.n_states, system.n_inputs, len(system.devices)
    return Wiring(None, 0, None, *sizes, np.zeros(system.n_states))


def fingerprint(noise: NoiseModel) -> int:
    """Return a number by which "compiled" knows a filter's covariances, to six digits."""
    roots = (noise.process, noise.sensor, noise.initial, noise.drift.T)
    cells = []
    for covariance in (F.T @ F for F in roots):
        units = np.sqrt(covariance.diagonal())
        with np.errstate(invalid="ignore"):
            correlation = np.nan_to_num(covariance / np.outer(units, units)).round(5) + 0.0
        cells += [f"{x:.5e}" for x in np.append(units, correlation)]
    return zlib.crc32(" ".join(cells).encode()) >> 1


def write_wiring(c: Source, problem: hc.Problem, wiring: Wiring) -> None:
    """Add what c/loop.c and c/filter.c read, apart from the plant."""
    system, noise = problem.system, wiring.filter and wiring.filter.export()
    own = {"OWN_STATES": wiring.states, "OWN_INPUTS": wiring.inputs, "OWN_DEVICES": wiring.devices}
    added = wiring.states < system.n_states
    looped = bool(noise or wiring.delay or added or wiring.inputs < system.n_inputs)
    c.sizes |= own
    c.flags |= {"LOOP": looped, "CARRIES": bool(noise) or added, "DELAY": 0, "OUTPUTS": 0}
    c.flags |= {"DRIFTS": 0, "FALLBACK": wiring.fallback is not None}
    c.flags["GUARDS"] = hc.Feature.GUARDS in problem.features
    if wiring.fallback is not None:
        c.sizes["FALLBACK_MODE"] = wiring.fallback
    if not looped:
        return
    c.sizes["DELAY"] = wiring.delay
    c.reals("x0", wiring.x0, "The estimate after a reset.")
    if wiring.delay:
        idle = (idle_action(problem, k) for k in range(wiring.delay))
        moves = [(mode, u) if len(u) else (mode,) for mode, u in idle]
        c.records("pfx_move", "idle", moves, "What the plant takes until the first action.")
    if noise:
        _write_filter(c, problem, noise)


def _write_filter(c: Source, problem: hc.Problem, noise: NoiseModel) -> None:
    C, shocks = problem.system.C, noise.process[noise.process.any(axis=1)]
    c.sizes |= {"OUTPUTS": len(noise.sensor), "ESTIMATED": len(noise.process)}
    c.sizes |= {"DRIFTS": noise.drift.shape[1], "ESTIMATOR": fingerprint(noise)}
    c.macro("SHOCKS", len(shocks))
    c.macro("FIRST_MODE", problem.initial_mode or 0, "whose C the first reading has")
    c.macro("PATIENCE_STEPS", max(_PATIENCE, c.sizes["HORIZON"]))
    cancelled = float(8 * np.finfo(c.dtype).eps) ** 2
    c.macro("CANCELLED", cancelled, "a share of a variance that is round-off")
    c.reals("C", C[:1] if (C[0] == C).all() else C, "[mode][output][state].")
    c.reals("initial_root", noise.initial.T, "Of the prior's covariance.")
    c.reals("sensor_root", noise.sensor.T, "Of the sensors' covariance.")
    if len(shocks):
        c.reals("process_root", shocks.T, "Of the covariance that each step adds.")
    if noise.drift.size:
        c.reals("drift_effect", noise.drift.T, "[drift][state].")


def write_fallback(c: Source, problem: hc.Problem, digits: Digits, mode: int) -> None:
    """Add how far each track's choices are from the fallback's, or refuse one out of reach."""
    from scipy.sparse.csgraph import dijkstra

    system, tables = problem.system, list[hc.Array]()
    safe = [*map(int, np.unravel_index(mode, digits.sizes)), mode]
    for t, tracks in enumerate(digits.tracks):
        size = digits.sizes[t] if t < len(digits.sizes) else system.n_modes
        allowed, dwell, first = np.ones((size, size), bool), np.ones(size), -1
        for track in tracks:
            allowed &= track.rules.allowed & (track.rules.max_uses > 0)
            dwell, first = np.maximum(dwell, track.rules.min_dwell), max(first, track.run.mode)
        # A change to a choice on the way costs its least dwell time. The fallback's own is free.
        entering = np.where(np.arange(size) == safe[t], 0, dwell)
        steps = dijkstra((allowed * np.maximum(entering, 1)).T, indices=[safe[t]])[0]
        reached = np.isfinite(dijkstra(allowed, indices=[first])[0]) if first >= 0 else True
        if (stuck := np.flatnonzero(np.isinf(steps) & reached)).size:
            of_device = t < len(system.devices)
            where = f"mode {stuck[0]}"
            if of_device:
                device = system.devices[t]
                where = f"level {device.levels[stuck[0]]:g} of the device {device.name!r}"
            raise hc.ProblemError(
                f"The switching rules leave no way from {where} to the fallback, mode {mode}."
            )
        table = np.c_[steps, steps + np.maximum(entering - 1, 0)]
        if t == len(digits.sizes):  # the plant's own way may lead a device away at first
            table *= 1 + sum(x[x < _NEVER].max() for x in tables)
        tables.append(table.clip(max=_NEVER))
    note = f"[track][choice][whether it is a change]: the steps from there to mode {mode}."
    c.integers("steps_to_safety", padded(tables, 0), note)
