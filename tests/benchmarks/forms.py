"""The form of `miqp` beside forms written by hand, and the default controller on field cases."""

import json
from pathlib import Path

import highspy
import numpy as np
from common import table, timed

import hybridctl as hc

GAP, SEEDS = 1e-4, 5
AS_MIQP = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


def _side(bound, k):
    return bound[k] if np.ndim(bound) == 2 else bound


def _states(model, case, pushes):
    """Add x(1..N), each driven by its step's push, within the bounds and the terminal set."""
    problem, x = case.problem, case.x0.tolist()
    A, E, bounds = problem.system.A[0], problem.system.E[0], problem.bounds
    for k, push in enumerate(pushes):
        sides = zip(_side(bounds.x_min, k + 1), _side(bounds.x_max, k + 1), strict=True)
        after = [model.addVariable(low, high) for low, high in sides]
        for a, drift in enumerate((E @ problem.forecast[k]).tolist()):
            carried = sum(entry * x[b] for b, entry in enumerate(A[a].tolist()) if entry)
            model.addConstr(after[a] - push[a] - carried == drift)
        x = after
    for row in problem.terminal:  # in these cases, a floor under the one state
        model.addConstr(x[0] >= np.ravel(row.min).item())


def _unit_commitment(model, on, dwell, start_cost=0.0, stop_cost=0.0):
    """Add turn-on and turn-off variables for a unit that has been off, and its dwell time."""
    starts = [model.addVariable(0, 1, start_cost) for _ in on]
    stops = [model.addVariable(0, 1, stop_cost) for _ in on]
    for k, now in enumerate(on):
        model.addConstr(starts[k] - stops[k] - now + (on[k - 1] if k else 0) == 0)
        recent = slice(max(k - dwell + 1, 0), k + 1)
        model.addConstr(model.qsum(starts[recent]) <= now)
        model.addConstr(model.qsum(stops[recent]) <= 1 - now)


def _pumps(model, case):
    problem = case.problem
    on = [[model.addBinary(price) for price in row] for row in problem.level_price.tolist()]
    flows = [device.effect.item() for device in problem.system.devices]
    for row in on:
        model.addConstr(model.qsum(row) <= np.ravel(problem.constraints[0].max).item())
    pushes = [[model.qsum(f * b for f, b in zip(flows, row, strict=True))] for row in on]
    _states(model, case, pushes)


def _heat_pump(model, case):
    problem = case.problem
    on = [model.addBinary(price) for price in problem.level_price[:, 0].tolist()]
    _unit_commitment(model, on, int(problem.switching.per_device[0].min_dwell[0]))
    _states(model, case, [[e * b for e in problem.system.devices[0].effect.tolist()] for b in on])


def _battery(model, case):
    problem, pushes = case.problem, []
    (gain, loss), most = problem.system.B.ravel().tolist(), problem.bounds.u_max.item()
    out = [model.addBinary() for _ in range(problem.horizon)]
    for price, discharging in zip(problem.u_price[:, 0].tolist(), out, strict=True):
        charge, discharge = model.addVariable(0, most, price), model.addVariable(0, most, -price)
        model.addConstr(charge <= most * (1 - discharging))
        model.addConstr(discharge <= most * discharging)
        pushes.append([gain * charge - loss * discharge])
    _unit_commitment(model, out, 1, problem.switch_cost[0, 1], problem.switch_cost[1, 0])
    _states(model, case, pushes)


def _modulating(model, case):
    problem, pushes = case.problem, []
    on = [model.addBinary() for _ in range(problem.horizon)]
    for price, running in zip(problem.u_price[:, 0].tolist(), on, strict=True):
        power = model.addVariable(0, 1, price)
        model.addConstr(power <= running)
        model.addConstr(power >= np.ravel(problem.guards[1][0].min).item() * running)
        pushes.append([gain * power for gain in problem.system.B[1, :, 0].tolist()])
    _unit_commitment(model, on, int(problem.switching.min_dwell[0]), problem.switch_cost[0, 1])
    _states(model, case, pushes)


BY_HAND = {
    "pumps": _pumps,
    "battery": _battery,
    "modulating": _modulating,
    "heat_pump_band_96": _heat_pump,
}


def _by_hand(name, case, settings):
    model = highspy.Highs()
    model.silent()
    BY_HAND[name](model, case)
    for option, value in {"mip_rel_gap": GAP, "time_limit": 10.0, **settings}.items():
        model.setOptionValue(option, value)
    model.run()
    return model.getObjectiveValue(), model.getRunTime()


def beside_hand_written(folder, seeds=SEEDS):
    """HiGHS on both forms, in turns."""
    files = {name: Path(folder or "") / "field" / f"{name}.json" for name in BY_HAND}
    if not all(file.exists() for file in files.values()):
        return "This needs the field cases."
    rows, lost = [], []
    for name, file in files.items():
        case, times = hc.load(file), []
        for seed in range(seeds):
            options = {"random_seed": seed}
            whole, ours = timed(hc.solve, case.problem, case.x0, "miqp", gap=GAP, options=options)
            costs, theirs = zip(
                *(_by_hand(name, case, options | x) for x in ({}, AS_MIQP)), strict=True
            )
            assert np.allclose(costs, ours.cost, rtol=2 * GAP, atol=0), (name, ours.cost, costs)
            times.append([whole, ours.stats["solver_seconds"], *theirs])
        _, ours, *theirs = medians = np.median(times, axis=0)
        ratios = " and ".join(f"{ours / seconds:.2f}" for seconds in theirs)
        rows.append([f"`{name}`", *(f"{seconds:.3f}" for seconds in medians), ratios])
        lost += [f"`{name}`"] * bool(ours > 1.5 * min(theirs))
    header = [
        "case",
        "whole `miqp` call",
        "HiGHS in it",
        "by hand",
        "by hand, same settings",
        "ratios",
    ]
    return (
        f"Seconds to a gap of {GAP:g}, under `miqp` and on a tight form written for each case in "
        "`tests/benchmarks/forms.py`. `miqp` turns two of HiGHS's heuristics off, so that form is "
        f"run both ways. Each time is the median over {seeds} of HiGHS's random seeds.\n\n"
        f"{table(header, rows)}\n\n"
        f"More than 1.5 times slower than either: {', '.join(lost) or 'none'}."
    )


def defaults(folder, names=None):
    """Each field case, with no option."""
    field = Path(folder or "") / "field"
    if not (field / "expected.json").exists():
        return "This needs the field cases."
    expected, rows, missed = json.loads((field / "expected.json").read_text()), [], []
    for name in names or sorted(expected):
        case, listed = hc.load(field / f"{name}.json"), expected[name]["cost"]
        try:
            result = hc.solve(case.problem, case.x0)
        except hc.HybridctlError as error:
            rows.append([f"`{name}`", "-", type(error).__name__, "-", "-", "-", "-"])
            missed.append(f"`{name}`")
            continue
        excess, bound = (result.cost - listed) / abs(listed), result.lower_bound
        seconds = result.stats["seconds"] - result.stats.get("compile_seconds", 0)
        gap = "-" if bound is None else f"{result.gap:.1e}"
        figures = f"{result.cost:.7g}", f"{excess:+.1e}", gap, f"{seconds:.3g}"
        rows.append([f"`{name}`", f"`{result.controller}`", result.status, *figures])
        if excess > 0.05 or bound is None or bound > listed + 1e-6 * abs(listed):
            missed.append(f"`{name}`")
    header = ["case", "controller", "status", "cost", "over the listed cost", "gap", "s"]
    return (
        "`hc.solve(problem, x0)`, so at the default gap and time limit. Compiling is left out.\n\n"
        f"{table(header, rows)}\n\n"
        f"More than 5% over the listed cost, or with no valid bound: {', '.join(missed) or 'none'}."
    )
