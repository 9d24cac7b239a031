"""Problems to export, and strict builds of the exported C."""

import re
import subprocess
import sys

import numpy as np
from scipy.linalg import expm

import hybridctl as hc
import mixtures
from hybridctl_c._build import compiler

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wdouble-promotion", "-Werror"]
ZIG = [sys.executable, "-m", "ziglang", "cc"]


def run(*command):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def program(folder, *sources):
    """Build and run, under the sanitizers that the compiler has."""
    checks = "undefined" if compiler() == ZIG else "address,undefined"
    flags = ["-std=c99", *STRICT, f"-fsanitize={checks}", "-fno-sanitize-recover=all"]
    headers = [x.read_text() for x in sorted(folder.glob("*.h"))]
    objects = [folder / f"{hash((*headers, (folder / x).read_text()))}.o" for x in sources]
    for source, built in zip(sources, objects, strict=True):
        if not built.exists():
            run(*compiler(), *flags, "-c", folder / source, "-o", built)
    run(*compiler(), *flags, *objects, "-o", folder / "program")
    return run(folder / "program")


def check(problem, controller, folder, dtype, **options):
    hc.export(problem, controller, folder, prefix="H", dtype=dtype, **options)
    for source in ("H.c", "H_selftest.c"):
        build = [*STRICT, "-c", "-o", folder / "H.o"]
        run(*ZIG, "-x", "c++", "-std=c++11", *build, folder / source)
        run(*compiler(), "-std=c99", "-O2", *build, folder / source)
    return int(re.search(r"(\d+) of them", program(folder, "H.c", "H_selftest.c"))[1])


LIMITS = mixtures.ROWS | {"singular R"}


def drawn(seed):
    """A third have inputs, and a third share their matrices as a converter does."""
    if seed % 3 == 0:
        return mixtures.draw(seed, inputs=True, without=LIMITS, share=0.45)
    d = mixtures.draw(seed, inputs=False, share=0.45)
    if seed % 3 == 1:
        d.A, d.H, d.E = d.A[:1], d.H[:1, :1], d.E if d.E is None else d.E[:1]
        d.c = d.c[:1] if d.devices else np.random.default_rng(seed).normal(0, 0.5, (d.q, d.n))
    return d


def converter(N=5, rows=60, switch=0.03, **changes):
    """Three three-level phases drive a current round a circle."""
    angles = 2 * np.pi / 3 * np.arange(3)
    effects = 0.05 * np.c_[np.cos(angles), np.sin(angles)]
    devices = [hc.Device(f"phase {j}", effect, (-1, 0, 1)) for j, effect in enumerate(effects)]
    jumps, turn = np.subtract.outer(range(3), range(3)), 0.05 * np.arange(rows)
    problem = hc.Problem(
        hc.SwitchedSystem(0.98 * np.eye(2), devices=devices),
        N,
        2,
        x_ref=np.c_[np.cos(turn), np.sin(turn)],
        switch_cost=hc.per_device([switch * jumps**2] * 3),
        switching=hc.per_device([hc.Switching(initial_mode=1, allowed=abs(jumps) < 2)] * 3),
    )
    return problem.replace(**changes)


def inverter(bus=None, period=400, N=5):
    """A three-level inverter feeds a grid through an LCL filter, per unit. Returns it and its x0.

    The states are the inverter's current, the capacitor's voltage and the grid's current, each on
    two axes, and the currents are measured. `bus` (period,) makes the bus voltage a forecast.
    """
    L1, C, L2, R, dt = 0.15, 0.1, 0.1, 0.01, 2 * np.pi / period
    flow = np.array([[-R / L1, -1 / L1, 0], [1 / C, 0, -1 / C], [0, 1 / L2, -R / L2]])
    sources = np.array([[1 / L1, 0], [0, 0], [0, -1 / L2]])
    step = np.kron(expm(dt * np.block([[flow, sources], [np.zeros((2, 5))]]))[:3], np.eye(2))
    A, driven, E = np.split(step, [6, 8], axis=1)
    angles = 2 * np.pi / 3 * np.arange(3)
    effects = 0.7 * np.c_[np.cos(angles), np.sin(angles)] @ driven.T
    voltage = 0.9 + (R + 1j * L2) * 0.8
    turn = np.exp(1j * dt * np.arange(period))[:, None]
    x_ref, forecast = (
        (turn * [0.8 + 1j * C * voltage, voltage, 0.8]).view(float),
        0.9 * turn.view(float),
    )
    if bus is not None:
        levels = np.indices((3, 3, 3)).reshape(3, -1).T - 1
        E = np.dstack([np.broadcast_to(E, (27, 6, 2)), levels @ effects])
        effects, forecast = 0 * effects, np.c_[forecast, bus]
    phases = [hc.Device(f"phase {x}", e, (-1, 0, 1)) for x, e in zip("abc", effects, strict=True)]
    jumps = np.subtract.outer(range(3), range(3))
    return hc.Problem(
        hc.SwitchedSystem(A, devices=phases, E=E, C=np.eye(6)[[0, 1, 4, 5]]),
        N,
        [1, 1, 4, 4, 8, 8],
        x_ref=hc.periodic(x_ref),
        forecast=hc.periodic(forecast),
        switch_cost=hc.per_device([0.01 * jumps**2] * 3),
        switching=hc.per_device([hc.Switching(initial_mode=1, allowed=abs(jumps) < 2)] * 3),
        constraints=[hc.Constraint(x=np.eye(2, 6), min=[-0.85] * 2, max=0.85, soft=100)],
    ), x_ref[0]


OBSERVER = {"name": "kalman", "process_cov": 1e-6, "sensor_cov": 1e-4, "initial_cov": 0.01}
