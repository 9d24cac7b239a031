"""The C around a controller: the filter, the delay, the fallback, and a Model's history.

For a longer sweep: python tests/support/sweep.py test_export_loops COUNT FIRST
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cortex
import enumerator
import hybridctl as hc
import mixtures
from exports import OBSERVER, STRICT, check, converter, inverter, program
from hybridctl._cli import app

EXACT = {"name": "mpc", "inner": {"gap": 1e-9}}


def both(problem, controller, x0, steps, folder, dtype="float64", estimate=None, **loop):
    """Return the runs of a controller and of its export, under the same noise."""
    wiring = {key: loop[key] for key in ("estimator", "delay") if key in loop}
    hc.export(problem, controller, folder, prefix="a", dtype=dtype, **wiring)
    prior = {} if estimate is None else {"estimate": estimate}
    return [
        hc.Simulator(problem, **loop).run(each, x0, steps=steps, rng=0, **prior)
        for each in (controller, {"name": "compiled", "folder": folder, "prefix": "a"})
    ]


def patchy(size, level):
    """Noise, with a fifth of the readings missing."""
    return lambda k, rng: np.where(rng.random(size) < 0.2, np.nan, rng.normal(0, level, size))


def test_an_inverter_runs_from_its_outputs_as_in_python(tmp_path):
    problem, x0 = inverter(period=100, N=3)
    loop = {"estimator": OBSERVER, "delay": 1, "noise": patchy(4, 0.01)}
    python, c = both(problem, EXACT, x0, 130, tmp_path, estimate=0.9 * x0, **loop)
    assert c.states == pytest.approx(python.states, abs=1e-9)
    assert check(problem, "mpc", tmp_path, "float32", estimator=OBSERVER, delay=1) >= 6
    files = [tmp_path / "H.c", tmp_path / "H_selftest.c"]
    assert cortex.Chip(cortex.build(files, tmp_path / "H.elf", *STRICT)).main() == 0


def test_a_measured_bus_voltage_keeps_the_bound(tmp_path):
    ripple = 1 + 0.05 * np.sin(4 * np.pi * np.arange(400) / 400)
    (fixed, x0), measured = inverter(), inverter(ripple)[0]
    python, c = both(measured, EXACT, x0, 25, tmp_path)
    assert c.states == pytest.approx(python.states, abs=1e-9)
    hc.export(fixed, "mpc", tmp_path, prefix="b")
    run = hc.Simulator(fixed).run(
        {"name": "compiled", "folder": tmp_path, "prefix": "b"}, x0, steps=25
    )
    assert c.stats["nodes"] < 3 * run.stats["nodes"]


def check_scaled(seed, folder):
    """Forecasts of either sign, far from the exported ones, scale what each choice adds."""
    rng = np.random.default_rng(seed)
    n, N, sizes = int(rng.integers(1, 4)), int(rng.integers(2, 6)), [(3,), (2, 3)][seed % 2]
    choices = np.indices(sizes).reshape(len(sizes), -1)
    E = sum(rng.normal(0, 0.4, (size, n, 2))[own] for size, own in zip(sizes, choices, strict=True))
    A = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    devices = [
        hc.Device(f"{j}", rng.normal(0, 0.2, n), range(size)) for j, size in enumerate(sizes)
    ]
    problem = hc.Problem(
        hc.SwitchedSystem(A, devices=devices, E=E),
        N,
        1,
        forecast=rng.normal(1, 0.2, (N, 2)),
        switch_cost=hc.per_device([rng.uniform(0.05, 0.3, (size, size)) for size in sizes]),
        x_price=rng.normal(0, 0.3, n) * (seed % 3 == 0),
    )
    loop = {"updates": lambda k, rng: {"forecast": rng.normal(0, 2, (N, 2))}, "delay": seed % 3}
    python, c = both(problem, EXACT, rng.normal(0, 3, n), 12, folder, **loop)
    assert "lay_places" in (folder / "a.c").read_text()
    assert c.modes.tolist() == python.modes.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_scaled_places_cut_off_no_best_plan(seed, tmp_path):
    check_scaled(seed, tmp_path)


def check_drawn(seed, folder):
    """Any problem, under a filter or a delay. Returns whether it could be compared."""
    d, rng = mixtures.draw(seed, without={"singular R"}), np.random.default_rng(seed)
    if not len(enumerator.sequences(d)) or not d.H[..., : d.n, : d.n].any():
        return False
    if seed % 4 == 1:
        d.A, d.H, d.E = d.A[:1], d.H[:1, :1], d.E if d.E is None else d.E[:1]
    d.mode_price = rng.normal(0, 0.1, (d.N + 20, d.q))  # so that no plans tie
    problem, x0 = mixtures.build(d)
    loop, r, own = (
        {"delay": int(rng.integers(seed % 3 == 0, 4))},
        int(rng.integers(1, 4)),
        problem.system,
    )
    if seed % 3:
        C, root = rng.normal(size=(d.q, r, d.n)), rng.normal(0, 0.1, (r, r - (seed % 5 == 0)))
        offsets = (
            {"c": d.c if len(d.c) > 1 else d.c[0], "devices": own.devices}
            if d.devices
            else {"c": own.c}
        )
        system = hc.SwitchedSystem(
            own.A, own.B if d.m else None, E=None if d.E is None else own.E, C=C, **offsets
        )
        drift = {"drift_cov": 0.01 * np.eye(d.n)[0]} if seed % 2 else {}
        kalman = {"name": "kalman", "process_cov": 0.01, "sensor_cov": root @ root.T, **drift}
        problem, loop = (
            problem.replace(system=system),
            loop | {"estimator": kalman, "noise": patchy(r, 0.05)},
        )
    try:
        python = hc.Simulator(problem, **loop).run(EXACT, x0, steps=d.N + 8, rng=0)
    except (hc.InfeasibleError, hc.ProblemError):
        return False
    with warnings.catch_warnings(action="ignore"):
        python, c = both(problem, EXACT, x0, d.N + 8, folder, **loop)
    assert c.modes.tolist() == python.modes.tolist()
    assert c.inputs == pytest.approx(python.inputs, rel=1e-4, abs=1e-5)
    program(folder, "a.c", "a_selftest.c")
    return True


def test_any_problem_runs_as_in_python(tmp_path):
    assert sum(check_drawn(seed, tmp_path) for seed in range(5)) >= 3


def test_a_law_with_a_filter_and_a_delay(tmp_path):
    case = hc.load("kreiss")
    system = hc.SwitchedSystem(case.problem.system.A, case.problem.system.B, C=[[1, 0.5]])
    problem, wiring = case.problem.replace(system=system), {"estimator": "kalman", "delay": 2}
    python, c = both(
        problem, "infinite-horizon", case.x0, 30, tmp_path, noise=patchy(1, 0.1), **wiring
    )
    assert c.states == pytest.approx(python.states)
    assert check(problem, "infinite-horizon", tmp_path, "float32", fallback=1, **wiring) >= 8


def test_compiled_refuses_another_loop(tmp_path):
    problem, x0 = inverter(N=1)
    hc.export(problem, "mpc", tmp_path, estimator=OBSERVER, delay=1)
    loops = {
        "delay of 1, and the loop one of 0": {"estimator": OBSERVER},
        "and the loop none": {"delay": 1},
        "other covariances": {"estimator": OBSERVER | {"sensor_cov": 2e-4}, "delay": 1},
    }
    for message, loop in loops.items():
        with pytest.raises(hc.ProblemError, match=message):
            hc.Simulator(problem, **loop).run({"name": "compiled", "folder": tmp_path}, x0)


DEAD_SENSOR = """
#include <math.h>
#include <stdio.h>
#include "a.h"

int main(void)
{
    static a_state s;
    a_action a;
    a_reset(&s);
    for (int k = 0; k < 30; k++) {
        const a_real reading[2] = {k < 4 || k == 29 ? %s : (a_real)NAN, 0};
        int status = a_step(&s, reading, NULL, &a);
        printf("%%d %%d\\n", status, a.mode);
    }
    return 0;
}
"""


def with_dead_sensor(problem, reading, folder, **options):
    hc.export(problem, "mpc", folder, prefix="a", **options)
    (folder / "main.c").write_text(DEAD_SENSOR % reading)
    return np.array(program(folder, "main.c", "a.c").split(), int).reshape(-1, 2).T.tolist()


@pytest.mark.parametrize(("wiring", "first"), [({}, 4), ({"estimator": "kalman", "delay": 1}, 14)])
def test_a_lasting_nan_leads_to_the_fallback_by_the_shortest_way(wiring, first, tmp_path):
    """From "full" the way to "off" is by "half", which has to last, or by the slower "purge"."""
    allowed = [[1, 1, 1, 1], [1, 1, 0, 1], [1, 0, 1, 0], [0, 1, 1, 1]]
    system = hc.SwitchedSystem(
        [0.9] * 4, c=[0, 1, 0, 2], C=[[1]], mode_names=["off", "half", "purge", "full"]
    )
    rules = hc.Switching(allowed=allowed, min_dwell=[1, 2, 3, 6], initial_mode=1, initial_dwell=2)
    problem = hc.Problem(system, 4, 1, x_ref=50, switching=rules)
    statuses, modes = with_dead_sensor(problem, 10, tmp_path, fallback="off", **wiring)
    assert statuses == [0] * first + [3] * (29 - first) + [0]
    full = max(first, 6)
    assert modes == [3] * full + [1] * 2 + [0] * (27 - full) + [3]


def test_each_device_goes_to_its_fallback(tmp_path):
    safe = {"phase 0": -1, "phase 1": 1}
    problem = converter()
    modes = with_dead_sensor(problem, -2, tmp_path, fallback=safe)[1]
    assert problem.system.levels[modes[3:7]].tolist() == [
        [1, -1, -1],
        [0, 0, -1],
        *[[-1, 1, -1]] * 2,
    ]


def _house():
    """A total and a ramp add states, which the C has to carry."""
    m = hc.Model(horizon=5, dt=0.5)
    outdoor = m.profile("outdoor", 5 + 3 * np.sin(np.arange(40)))
    room, pump = m.state("room", initial=18), m.device("pump", min_dwell=2, initial=0)
    heater = m.input("heater", min=0, max=2)
    m.rate(room, 0.1 * (outdoor - room) + 2 * pump + heater)
    m.require(abs(hc.change(heater)) <= 0.4)
    m.require(hc.total(pump) <= 6)
    m.minimize((room - 21) ** 2 + 0.3 * heater**2 + 0.2 * pump)
    m.output("thermostat", room)
    return m


@pytest.mark.parametrize("wiring", [{}, {"estimator": "kalman", "delay": 1}])
def test_a_models_history_is_carried_in_the_c(wiring, tmp_path):
    python, c = both(_house(), EXACT, None, 14, tmp_path, **wiring)
    assert c["pump"].tolist() == python["pump"].tolist()
    assert c["heater"] == pytest.approx(python["heater"], abs=1e-6)
    assert c["pump"].sum() == 6
    assert "#define A_STATES 1\n" in (tmp_path / "a.h").read_text()
    assert "`forecast`: `outdoor`" in (tmp_path / "README.md").read_text()
    assert "against the optimum" in program(tmp_path, "a.c", "a_selftest.c")


@pytest.mark.parametrize("bounds", [None, hc.Bounds(u_min=-0.5, u_max=0.5)])
def test_matrices_that_move(bounds, tmp_path):
    rng = np.random.default_rng(0)
    A, B = rng.normal(0, 0.6, (3, 2, 2, 2)), rng.normal(size=(7, 2, 2, 1))
    system = hc.SwitchedSystem(hc.periodic(A), hc.per_step(B), C=[[1, 0.5]])
    problem = hc.Problem(system, 4, 1, 0.1, x_ref=[1, 2], x_price=[0.3, -0.2], bounds=bounds)
    python, c = both(
        problem, EXACT, [1, -1], 12, tmp_path, estimator="kalman", delay=1, noise=patchy(1, 0.1)
    )
    assert c.states == pytest.approx(python.states)
    assert "against the optimum" in program(tmp_path, "a.c", "a_selftest.c")


def test_a_task_runs_at_the_exported_prices(tmp_path):
    m = hc.Model(horizon=6)
    price = m.profile("price", np.linspace(2, 1, 12))
    dishes, room = m.task("dishes", [2, 1], during=np.arange(12) < 5), m.state("room", initial=19)
    m.next(room, 0.9 * room + dishes)
    m.minimize(price * dishes)
    python, c = both(m, EXACT, None, 6, tmp_path)
    assert c["dishes"].tolist() == python["dishes"].tolist() == [0, 0, 0, 2, 1, 0]
    live = hc.Online(m, {"name": "compiled", "folder": tmp_path})
    with pytest.raises(hc.UnsupportedProblemError, match="new A"):
        live.step({"room": 19}, price=np.linspace(1, 2, 12))


def test_a_peak_is_refused(tmp_path):
    m = hc.Model(horizon=3)
    x, u = m.state("x", initial=0), m.input("u", min=0, max=1)
    m.next(x, x + u)
    m.minimize((x - 1) ** 2 + hc.peak(u))
    with pytest.raises(hc.UnsupportedProblemError, match=r"hc\.peak"):
        hc.export(m, "mpc", tmp_path)


def test_the_command_exports_mpc_where_only_miqp_could_solve(tmp_path):
    plant = hc.SwitchedSystem([[[1.0]]], [[[1.0]]])
    problem = hc.Problem(plant, 2, u_price=1, bounds=hc.Bounds(x_min=0, u_min=0, u_max=1))
    hc.save(problem, tmp_path / "a.toml")
    assert hc.load(tmp_path / "a.toml").controller["name"] == "miqp"
    assert command("export", tmp_path / "a.toml", "--out", tmp_path) == 0
    assert (tmp_path / "controller.c").exists()


def command(*words):
    return CliRunner().invoke(app, [*map(str, words)]).exit_code


def test_the_flags(tmp_path):
    hc.save(inverter(period=20, N=2)[0], tmp_path / "a.toml")
    flags = ["--estimator", "kalman:sensor_cov=[1,1,2,2],process_cov=1e-4", "--delay", "2"]
    flags += ["--fallback", "phase a=0,phase b=0,phase c=0"]
    assert command("export", tmp_path / "a.toml", "--out", tmp_path, *flags) == 0
    header = (tmp_path / "controller.h").read_text()
    assert all(x in header for x in ("OUTPUTS 4\n", "DELAY 2\n", "FALLBACK_MODE 13\n"))


if __name__ == "__main__":
    (count, first), compared = map(int, sys.argv[1:]), 0
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                compared += check_drawn(seed, Path(scratch))
                check_scaled(seed, Path(scratch))
            except Exception as error:
                print(f"seed {seed}: {type(error).__name__}: {str(error)[:600]}", flush=True)
    print(f"{compared} runs compared")
