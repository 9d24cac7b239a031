"""What the Kalman filter costs, and what its drift gains."""

import tempfile
import time
from pathlib import Path

import numpy as np

import hybridctl as hc
from benchmarks.common import table
from week import live_through

PLAIN = {"name": "kalman", "process_cov": 1e-4, "sensor_cov": 0.01}


class Idle(hc.Controller, hc.Policy):
    """It takes no time, so that the loop's own shows."""

    supports = frozenset(hc.Feature)
    _action = hc.Action(0, np.zeros(1))

    def design(self, problem, x0):
        return self

    def act(self, step):
        return self._action


def _microseconds(problem, estimator, steps):
    """Return the time of a step in the Simulator, and in Online."""
    n, r = problem.system.n_states, problem.system.n_outputs
    loop, live = (
        hc.Simulator(problem, estimator=estimator),
        hc.Online(problem, Idle(), estimator=estimator),
    )
    reading = {"y": np.ones(r)} if estimator else {"x": np.ones(n)}
    started = time.process_time()
    loop.run(Idle(), np.ones(n), steps=steps)
    between = time.process_time()
    for _ in range(steps):
        live.step(**reading)
    return np.diff([started, between, time.process_time()]) * 1e6 / steps


def cost(steps=2000, turns=9):
    rows, rng = [], np.random.default_rng(0)
    for n, r, drifts in [(2, 1, 0), (2, 1, 1), (4, 2, 0), (4, 2, 2), (10, 3, 0), (30, 10, 0)]:
        A = 0.9 * np.linalg.qr(rng.normal(size=(2, n, n)))[0]
        system = hc.SwitchedSystem(A, np.ones((2, n, 1)), E=np.ones(n), C=rng.normal(size=(r, n)))
        problem = hc.Problem(system, 10, 1, 1, forecast=1)
        kalman = PLAIN | {"drift_cov": 1e-4 * (np.arange(n) < drifts)}
        times = [[_microseconds(problem, x, steps) for x in (None, kalman)] for _ in range(turns)]
        without, filtered = np.min(times, axis=0)
        rows.append([n, r, drifts, *(f"{x:.0f}" for x in filtered - without)])
    return (
        f"The microseconds that `kalman` adds to a step, at the best of {turns} runs of {steps:,} "
        "steps with and without it.\n\n"
        + table(["states", "outputs", "drifts", "Simulator", "`Online`"], rows)
    )


def wrong_model(steps=384):
    def house(loss):
        A = [[-0.35 - loss, 0.35], [0.15, -0.15]]
        return hc.SwitchedSystem.from_continuous(A, [0, 1], E=[loss, 0], C=[1, 0], dt=0.25)

    heater = hc.Bounds(u_min=0, u_max=3)
    problem = hc.Problem(house(0.1), 24, [1, 0], 1e-9, x_ref=[21, 0], forecast=2, bounds=heater)
    plain, drifting = (
        abs(21 - loop.run("mpc", [21, 26], steps=steps).states[-1, 0])
        for kalman in (PLAIN, PLAIN | {"drift_cov": [1e-4, 0]})
        for loop in [hc.Simulator(problem, plant=house(0.115), estimator=kalman)]
    )
    return (
        "The house of the page on loops has a modulating heater and one thermometer, and loses 15% "
        f"more heat than its model. After {steps // 96} days the room is {plain:.2f} K off its set "
        f"point with a plain filter, and {drifting:.0e} K off with `drift_cov`."
    )


def service():
    rows = []
    for label in ("The true state", "One thermometer"):
        with tempfile.TemporaryDirectory() as folder:
            week = live_through(7, Path(folder), exact=label == "The true state")
        figures = f"{week.bill:.2f}", f"{week.too_cold:.2f}", week.shortest_dwell
        rows.append(
            [label, *figures, f"{week.restart_change:.0e}", f"{1e3 * np.median(week.seconds):.0f}"]
        )
    header = [
        "Fed with",
        "Bill",
        "Too cold, K·h",
        "Shortest dwell",
        "Change by a restart",
        "Call, ms",
    ]
    return (
        "The [manual's service](loops.md#in-your-own-loop) over a week with a change of clocks. "
        "The house loses 15% more heat than the model says, and the thermometer has a noise of "
        "0.1 K and is out for two hours. Every 23rd call is missed, every 17th comes twice, and "
        "each loads the state from its file. The change is the greatest share by which a plan's "
        "cost differs from that of the loop that was saved; the gap asked for is 1e-5.\n\n"
        + table(header, rows)
    )
