"""Steps of mpc on a drive and on a converter."""

import tracemalloc

import numpy as np

import hybridctl as hc
from benchmarks.cases import converters, published
from benchmarks.common import table


def drive(steps=800):
    (moving, x0), rows = published.drive(), []
    limit = np.array([1.05, 1.05, np.inf, np.inf])
    limited = moving.replace(bounds=hc.Bounds(x_min=-limit, x_max=limit))
    runs = {
        "still reference": (moving.replace(x_ref=moving.x_ref[0]), x0, steps),
        "moving": (moving, x0, steps),
        "from rest": (moving, x0 * [0, 0, 1, 1], min(steps, 100)),
        "with a current limit": (limited, x0, steps),
    }
    for horizon in (3, 5, 10):
        times = {name: [] for name in runs}
        for _ in range(3):
            for name, (problem, x, count) in runs.items():
                run = hc.Simulator(problem).run({"name": "mpc", "horizon": horizon}, x, steps=count)
                times[name].extend(1e6 * run.stats["step_seconds"])
        cells = ["{:.0f} / {:.0f}".format(*np.percentile(x, [50, 99])) for x in times.values()]
        ratio = np.median(times["moving"]) / np.median(times["still reference"])
        rows.append([horizon, *cells, f"{ratio:.2f}"])
    return (
        f"A step of `mpc` on `drive` (27 modes), in µs: the median / the 99th percentile of three "
        f"runs of {steps:,} steps, taken in turns. From rest, the first 100 steps count. The limit "
        "is 1.05 on each axis of the current.\n\n"
        + table(["look-ahead", *runs, "moving over still"], rows)
    )


def converter(steps=3000):
    problem, x0 = converters.boost(10)
    loop, peaks = hc.Simulator(problem), {}
    times = 1e6 * loop.run("mpc", x0, steps=steps).stats["step_seconds"]
    for count in (steps // 3, steps):
        tracemalloc.start()
        loop.run("mpc", x0, steps=count)
        peaks[count] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    (median, tail), growth = np.percentile(times, [50, 99]), np.ptp(list(peaks.items()), axis=0)
    return (
        f"Over {steps:,} steps of `converter`, ten steps ahead, the median step takes {median:.0f} "
        f"µs and the 99th percentile {tail:.0f} µs. Each further step adds "
        f"{growth[1] / growth[0]:.0f} bytes to the peak memory."
    )
