"""A problem with a clock, its runs, and their files and pictures."""

import csv
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import hybridctl as hc
from hybridctl._loop.columns import Column
from hybridctl.kit import Windows

ZONE = "Europe/Berlin"
CLOCK = hc.Clock("2026-10-25 01:30", "30 min", ZONE)
HOURS = pd.date_range("2026-10-24 23:00", periods=6, freq="h", tz="UTC")  # from 01:00 in Berlin
RISING = pd.Series(np.arange(6.0), HOURS)
MPC = {"name": "mpc", "inner": "greedy"}


def tank(names=("volume", "pump"), clock=CLOCK, **changes):
    devices = [hc.Device(names[1], [1 / 3])]
    system = hc.SwitchedSystem(0.9, E=-0.1, devices=devices, dt=0.5, state_names=names[:1])
    forecast = RISING[::-1] if clock else 1
    return hc.Problem(system, 4, Q=1, **{"forecast": forecast, "clock": clock} | changes)


def run(problem, steps=None):
    controller = {"name": "fixed-sequence", "modes": [1, 0, 1, 1]} if steps is None else MPC
    return hc.Simulator(problem).run(controller, [1], steps=steps)


def test_steps_get_means_and_times_get_instants():
    limit = hc.Constraint(x=1, max=RISING + 5)
    problem = tank(
        clock=hc.Clock("2026-10-25 01:15", "30 min", ZONE),
        x_ref=RISING,
        level_price=RISING,
        bounds=hc.Bounds(x_max=RISING + 5),
        constraints=[limit, hc.Constraint(x=1, levels=1, max=RISING + 5)],
        guards={1: limit},
    ).replace(Q=hc.per_step(RISING), Qf=1)
    problem = problem.replace(switch_cost=1)
    means, instants = [0, 0.5, 1, 1.5], [0, 0, 1, 1, 2]
    for rows in (problem.forecast, problem.level_price, problem.Q[:, 0]):
        assert rows.ravel().tolist() == means
    assert problem.x_ref.ravel().tolist() == instants
    for rows in (problem.bounds.x_max, problem.constraints[0].max):
        assert (rows[1:5, 0] - 5).tolist() == instants[1:]
    for rows in (problem.constraints[1].max, problem.guards[1][0].max):
        assert (rows[:4, 0] - 5).tolist() == means


def test_a_frame_is_read_by_its_labels_and_its_times():
    system = hc.SwitchedSystem(np.eye(2), state_names=["a", "b"])
    frame = pd.DataFrame({"b": RISING, "a": -RISING})
    assert hc.Problem(system, 1, 1, x_ref=frame, clock=CLOCK).x_ref.tolist() == [[0, 0], [-1, 1]]
    with pytest.raises(hc.ProblemError, match="x_ref has 1 column"):
        hc.Problem(system, 1, 1, x_ref=RISING, clock=CLOCK)


def test_a_mapping_gives_the_keys():
    gappy = {"values": RISING.where(RISING != 1), "fill": "linear", "resample": "linear"}
    assert tank(forecast=gappy).forecast.ravel().tolist() == [0.75, 1.25, 1.75, 2.25]
    timetable = {"stamps": ["02:30", "12:00"], "values": [1, 0], "repeat": "day"}
    assert tank(forecast=timetable).forecast.ravel().tolist() == [0, 0, 1, 0]
    with pytest.raises(hc.ProblemError, match=r"periodic.*repeat"):
        tank(forecast=hc.periodic(RISING))


def test_replace_reads_the_series_anew():
    problem = pickle.loads(pickle.dumps(tank()))
    assert problem.replace(Q=2).clock == CLOCK
    assert problem.replace(clock=CLOCK._shifted(3)).forecast.ravel().tolist() == [2, 2, 3, 3]
    assert problem.replace(clock=None).forecast.ravel().tolist() == [0, 1, 1, 2]
    with pytest.raises(hc.ProblemError, match=r"covers .* to 2026-10-25 06:00\+01:00, but"):
        problem.replace(horizon=12)
    with pytest.raises(hc.ProblemError, match="clock must be a Clock"):
        problem.replace(clock="2026-10-25")
    with pytest.warns(UserWarning, match="dt = 0.5 is not the clock's step, 15 min"):
        problem.replace(clock=hc.Clock(CLOCK.start, "15 min"))


def test_a_run_reads_on_as_far_as_the_data_goes():
    windows = Windows(problem := tank(), 2)
    for _ in range(3):
        windows.advance(0)
    window = windows.current(None)
    assert (window.clock, window.replace(Q=2).clock) == (CLOCK._shifted(3),) * 2
    assert window.replace(Q=2).forecast.ravel().tolist() == [2, 2]
    assert len(run(problem, 11).timestamps) == 12
    with pytest.raises(hc.ProblemError, match="covers"):
        run(problem, 12)
    for _ in range(8):
        windows.advance(0)
    with pytest.warns(UserWarning, match="data ends at 2026-10-25 06:00"):
        windows.current(None)


@pytest.mark.parametrize("kind", ["toml", "json"])
@pytest.mark.parametrize("clock", [CLOCK._shifted(3), hc.Clock("2026-10-25 01:30", "30 min")])
def test_a_problem_is_saved_with_its_clock(tmp_path, kind, clock):
    forecast = RISING if clock.timezone else RISING.tz_localize(None)
    limit = hc.Constraint(x=1, max=forecast + 5)
    limits = {"constraints": [hc.Constraint(x=1, min=-9), limit], "guards": {1: limit, 0: limit}}
    limits |= {"bounds": hc.Bounds(x_max=forecast + 6), "terminal": limit}
    problem = tank(clock=clock, forecast=forecast, level_price=forecast / 9, **limits)
    hc.save(problem, path := tmp_path / f"tank.{kind}")
    loaded = hc.load(path).problem
    assert loaded.clock == clock
    assert np.array_equal(run(loaded, 6).states, run(problem, 6).states)
    later = hc.load(path, clock={"start": clock._shifted(1).start}).problem
    assert np.array_equal(later.forecast[:-1], problem.forecast[1:])
    for rows in (later.rows, loaded.replace(clock=later.clock).rows):
        assert np.array_equal(rows.high, problem.replace(clock=later.clock).rows.high)
        assert not np.array_equal(rows.high, problem.rows.high)
    hc.save(hc.Online(problem, MPC), tmp_path / "state.json")
    assert hc.load_online(tmp_path / "state.json").step([1]).mode in (0, 1)


def test_a_result_shows_the_clocks_time(tmp_path):
    result = run(tank())
    times = pd.date_range("2026-10-25 01:30", periods=5, freq="30min", tz=ZONE)
    assert result.timestamps.tolist() == result.to_pandas().index.tolist() == times.tolist()
    assert str(result.timestamps.tz) == ZONE
    assert result.time.tolist() == [0, 0.5, 1, 1.5, 2]
    assert run(tank(clock=None)).timestamps is None
    hc.save(result, tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text("utf-8-sig").splitlines()))
    assert [row["time"] for row in rows] == [x.isoformat() for x in times]
    assert "This column is no part of the schedule" in rows[0]["hybridctl"][:60]

    from matplotlib.dates import num2date

    axes = hc.plot(result)
    assert num2date(axes[0].lines[0].get_xdata()) == times.tz_convert("UTC").tolist()
    axes[-1].figure.canvas.draw()
    assert axes[-1].get_xlabel() == f"time ({ZONE})"
    assert "01:30" in [label.get_text() for label in axes[-1].get_xticklabels()]
    assert hc.plot([result, run(tank(clock=None))])[0].lines[0].get_xdata()[-1] == 2


@pytest.mark.parametrize("kind", ["json", "csv", "xlsx", "npz", "mat"])
@pytest.mark.parametrize("clock", [CLOCK, None])
def test_a_result_loads_back(tmp_path, kind, clock):
    hc.save(result := run(tank(("=a_x0041_", "b\x01"), clock)), path := tmp_path / f"run.{kind}")
    loaded = hc.load_result(path)
    assert (loaded.problem.clock, loaded.cost) == (clock, result.cost)
    pd.testing.assert_frame_equal(loaded.to_pandas(), result.to_pandas(), check_exact=True)


def test_a_workbook_has_times_numbers_and_text(tmp_path):
    hc.save(result := run(tank(("=1+1", "#N/A"))), tmp_path / "run.xlsx")
    book = pytest.importorskip("openpyxl").load_workbook(tmp_path / "run.xlsx")
    time, volume, _, _, pump, offset = book.active.columns
    assert [(x[0].value, x[0].data_type) for x in (volume, pump)] == [("=1+1", "s"), ("#N/A", "s")]
    assert [x.value for x in time[1:]] == result.timestamps.tz_localize(None).tolist()
    assert [x.value for x in offset[1:]] == ["+02:00"] * 3 + ["+01:00"] * 2
    assert [x.value for x in volume[1:]] == result.states.ravel().tolist()
    assert [x.value for x in pump[1:]] == [1, 0, 1, 1, None]
    assert dict(book["summary"].values)["cost"] == result.cost


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_table_of_other_columns_still_loads(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(hc.Result, "_columns", lambda x: [Column("twice", "output", 2 * x.modes)])
    hc.save(result := run(tank()), path := tmp_path / f"run.{kind}")
    assert np.array_equal(hc.load_result(path).states, result.states)
    table = pd.read_csv(path) if kind == "csv" else pd.read_excel(path, engine="openpyxl")
    assert table["twice"][:4].tolist() == result.to_pandas()["twice"][:4].tolist() == [2, 0, 2, 2]


def test_the_example_goes_from_two_downloads_to_a_schedule(cli, tmp_path):
    code, out, err = cli("solve", "day_ahead", "--json", "--plot", "day.png", "--out", "day.xlsx")
    assert (code, err, json.loads(out)["status"]) == (0, "", "optimal")
    assert json.loads(out)["timestamps"][-1] == "2026-03-30T00:00:00+02:00"
    assert (tmp_path / "day.png").stat().st_size
    assert (tmp_path / "day.xlsx").stat().st_size < 30_000
    problem = hc.load_result(tmp_path / "day.xlsx").problem
    weather, prices = hc.load("day_ahead").tables
    prices = pd.read_csv(prices, sep=";", decimal=",")[::-1]
    day = prices[prices["From"].str.startswith("29.03.")].iloc[:, 2].to_numpy()
    assert np.allclose(problem.level_price.ravel(), 0.000625 * day.repeat(4))
    weather = pd.read_csv(weather, index_col=0, parse_dates=True).resample("450s").interpolate()
    assert np.allclose(problem.forecast, weather["2026-03-28 23:00":][1::2][:92])


def test_the_command_line_moves_the_start(cli):
    flags = "--start", "2026-03-28 12:00", "--horizon", 8, "--x0", "21,25", "--json"
    assert (
        json.loads(cli("solve", "day_ahead", *flags)[1])["timestamps"][0][:16] == "2026-03-28T12:00"
    )
    assert "[clock] lacks step" in cli("solve", "kreiss", "--start", "now")[2]


def test_tables_are_read_without_pandas_or_the_systems_zones():
    code = "import sys, zoneinfo, hybridctl as hc; assert not zoneinfo.TZPATH; hc.load('day_ahead')"
    code = f"import os; os.environ['PYTHONTZPATH'] = ''; {code}; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
