"""A controller in a service's loop: some days of a house."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import hybridctl as hc

DAYS, AHEAD, DWELL = 4, 96, 4
SETTINGS = {"name": "mpc", "horizon": AHEAD, "inner": {"gap": 1e-4}}


def season():
    """The house of the README, under weather and a tariff that varies by day."""
    rng, hour = np.random.default_rng(0), np.arange((DAYS + 1) * 96 + 1) / 4
    days, clock = np.arange(DAYS + 2) * 24, hour % 24
    outdoor = np.interp(hour, days, rng.normal(4, 2, len(days))) - 3 * np.cos(
        (hour - 4) * np.pi / 12
    )
    peaks = 0.19 + 0.15 * ((clock >= 7) & (clock < 21))
    tariff = peaks * np.repeat(rng.uniform(0.85, 1.15, len(hour) // 4 + 1), 4)[: len(hour)]
    comfort = np.where((clock >= 6) & (clock < 22), 20.0, 17.0)
    house = hc.SwitchedSystem.from_continuous(
        [[-0.45, 0.35], [0.15, -0.15]], E=[0.1, 0], devices=[hc.Device("pump", [0, 1.3])], dt=0.25
    )
    return hc.Problem(
        house,
        AHEAD,
        forecast=outdoor,
        level_price=tariff / 2,
        switching=hc.per_device([hc.Switching(min_dwell=DWELL, initial_mode=0)]),
        constraints=[hc.Constraint(x=[1, 0], min=comfort, max=23, soft=1)],
    )


def _run(problem, decide):
    """Drive the true house, and return the modes and the parts of the cost."""
    whole = problem.replace(horizon=DAYS * 96)
    states, modes = [np.array([20, 24.5])], []
    for k, w in enumerate(whole.forecast):
        modes.append(decide(k, states[-1]))
        states.append(problem.system.step(states[-1], modes[-1], np.zeros(0), w))
    return np.array(modes), whole.cost_parts(np.array(states), np.zeros((len(modes), 0)), modes)


def _served(problem, state_file):
    """Run under forecasts whose error grows with the lead, with a restart a day if given a file."""
    rng, truth = np.random.default_rng(1), problem.replace(horizon=(DAYS + 1) * 96).forecast
    live, seconds, resident = hc.Online(problem, SETTINGS), [], []

    def decide(k, x):
        nonlocal live
        if k % 96 == 0:
            resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6)
            if state_file:
                hc.save(live, state_file)
                live = hc.load_online(state_file)
        forecast = truth[k : k + AHEAD, 0] + rng.normal(0, 0.15, AHEAD).cumsum()
        started = time.perf_counter()
        mode = live.step(x, forecast=forecast).mode
        seconds.append(time.perf_counter() - started)
        return mode

    return *_run(problem, decide), seconds, resident


def _thermostat(problem, margin):
    """Switch on below the comfort limit of two hours ahead plus a margin, and off 0.5 above."""
    low, on, served = problem.constraints[0].min[:, 0], 0, DWELL

    def decide(k, x):
        nonlocal on, served
        target = low[k : k + 9].max() + margin
        wanted = int(x[0] < target + 0.5 * on) if served >= DWELL else on
        on, served = wanted, served + 1 if wanted == on else 1
        return on

    return _run(problem, decide)[1]


def house():
    problem = season()
    with tempfile.TemporaryDirectory() as folder:
        modes, parts, seconds, resident = _served(problem, Path(folder) / "state.json")
    changed = int((_served(problem, None)[0] != modes).sum())
    short = int((np.diff(np.flatnonzero(np.diff(modes))) < DWELL).sum())
    plain = min(
        (_thermostat(problem, x) for x in np.arange(0, 2, 0.1)), key=lambda x: sum(x.values())
    )
    median, tail = 1e3 * np.percentile(seconds, [50, 99])
    return (
        f"The house of the README runs in `hc.Online` for {DAYS} days of quarter hours, "
        f"with a look-ahead of {AHEAD}, a gap of 1e-4, a soft band, a new noisy forecast at every "
        f"step and a saved restart each day. The median step takes {median:.1f} ms, and the 99th "
        f"percentile {tail:.0f} ms. {short} dwell times are broken, and {changed} actions differ "
        f"from those of a run with no restart. The process holds {resident[1]:.0f} MB on the "
        f"second day and {resident[-1]:.0f} MB on the last. The bill is {parts['prices']:.2f}, "
        f"with {parts['soft limits'] / 4:.2f} degree hours outside the band. A thermostat that "
        f"starts two hours early, at the best of 20 set points, pays {plain['prices']:.2f}, with "
        f"{plain['soft limits'] / 4:.2f}."
    )


def loop():
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that the memory is its own
        return fresh.submit(house).result()
