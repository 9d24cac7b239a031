"""The manual's heat-pump service, in a house that differs from its model and on a bad timer."""

import itertools
import time
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy.linalg import expm

import hybridctl as hc
from surface import ROOT, blocks


class Outcome(NamedTuple):
    bill: float
    too_cold: float
    shortest_dwell: int
    restart_change: float
    seconds: list


def service_code():
    return next(code for _, code in blocks(ROOT / "docs" / "loops.md") if "def control(" in code)


def live_through(days, folder, exact=False):
    """Run the service for some days, whose middle is the night in which summer time starts.

    With `exact`, the same loop has no estimator and is told both temperatures.
    """
    code, rng, steps = service_code(), np.random.default_rng(0), round(48 * days)
    if exact:
        code = code.replace(", estimator=kalman", "").replace('{"thermometer": reading}', "reading")
    exec(code, service := {})
    first = pd.Timestamp("2026-03-29 01:00Z") - pd.Timedelta(hours=steps // 4)
    hours = pd.date_range(first, periods=steps // 2 + 40, freq="h")
    local = hours.tz_convert("Europe/Berlin")
    peaks = np.exp(-((local.hour - 8) ** 2) / 6) + 1.3 * np.exp(-((local.hour - 19) ** 2) / 6)
    prices = pd.Series(0.2 + 0.15 * peaks + rng.normal(0, 0.02, len(hours)), local)
    weather = pd.Series(4 - 4 * np.cos((hours.hour - 3) * np.pi / 12), hours)
    flow = expm(
        0.5 * np.block([[np.array([[-0.465, 0.35], [0.15, -0.15]]), np.eye(2)], [np.zeros((2, 4))]])
    )
    x, pump, levels, seconds, saved = np.array([20.0, 24.0]), 0.0, [], [], []
    bill = too_cold = change = 0.0

    def save(live, path):
        saved.append(live)
        real_save(live, path)

    def call(now, reading):
        nonlocal change
        ahead = slice(now - pd.Timedelta(hours=2), now + pd.Timedelta(hours=30))
        data, started = (prices[ahead][::-1], weather[ahead]), time.perf_counter()
        with mock.patch.object(hc, "save", save):
            level = service["control"](now, reading, *data, folder / "state.json")
        seconds.append(time.perf_counter() - started)
        if len(saved) == 2:  # the loop that was saved last takes the same step, with no restart
            old, given = saved.pop(0), reading if exact else {"thermometer": reading}
            old.step(given, at=now, price=data[0], outdoor=data[1])
            costs = old.result.cost, saved[0].result.cost
            change = max(change, abs(costs[0] - costs[1]) / max(*costs, 1e-9))
        return level

    real_save = hc.save
    for k in range(steps):
        begin = first + pd.Timedelta(minutes=30 * k)
        for repeat in range(0 if k % 23 == 22 else 2 if k % 17 == 16 else 1):
            reading = None if 10 <= k < 14 else x[0] + rng.normal(0, 0.1)
            pump = call(
                begin + pd.Timedelta(seconds=rng.integers(300) + 400 * repeat),
                x if exact else reading,
            )
        outdoor = np.interp(k / 2 + 0.25, np.arange(len(hours)), weather)
        x = flow[:2] @ [*x, 0.115 * outdoor, (1.3 + 0.04 * outdoor) * pump]
        end = (begin + pd.Timedelta(minutes=30)).tz_convert("Europe/Berlin")
        too_cold += 0.5 * max((20 if 7 <= end.hour < 22 else 18) - x[0], 0)
        bill += prices.iloc[k // 2] * 1.25 * pump
        levels.append(pump)
    dwells = [len(list(run)) for _, run in itertools.groupby(levels)][1:-1]
    return Outcome(bill, too_cold, min(dwells), change, seconds)
