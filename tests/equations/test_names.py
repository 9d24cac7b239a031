"""Results, messages and files speak the user's names, and show nothing that the lowering added."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import hybridctl as hc

NAMES = ["tank", "car", "heater", "dishes", "sensor", "price"]


def home():
    m = hc.Model(8, dt=0.5)
    price = m.profile("price", [3, 2, 1, 1, 2, 4, 4, 1])
    tank = m.state("tank", 50, min=[None] * 4 + [48] * 5, max=70)
    car = m.input("car", min=0, max=3)
    heater = m.device("heater", initial=0, start_cost=0.1 * price, max_starts=1)
    dishes = m.task("dishes", [2, 0.5, 1], during=np.arange(8) >= 2)
    m.output("sensor", tank + 1)
    m.rate(tank, 0.05 * (20 - tank) + 6 * heater)
    m.require(hc.total(car) >= 4, final=True)
    m.require(abs(hc.change(car)) <= 2)
    m.require(~(heater & dishes))
    grid = car + dishes + 2 * heater
    m.minimize(np.linspace(1, 2, 8) * price * grid, name="energy")
    m.minimize(2 * hc.peak(grid), name="demand")
    return m


@pytest.fixture(scope="module")
def result():
    return hc.solve(home())


def test_the_named_parts_are_those_of_the_run(result):
    grid = result["car"] + result["dishes"] + 2 * result["heater"]
    assert result["energy"] == pytest.approx(np.linspace(1, 2, 8) * result["price"] @ grid)
    assert result["demand"] == pytest.approx(2 * grid.max())
    starts = np.diff(result["heater"], prepend=0).clip(0) @ result["price"] * 0.1
    assert result.cost == pytest.approx(result["energy"] + result["demand"] + starts)
    assert result["sensor"] == pytest.approx(result["tank"] + 1)


def test_printing_tables_and_plots_have_only_the_users_names(result, tmp_path):
    assert result.states.shape[1] > 5
    labels = [line.split()[0] for line in str(result).splitlines() if line.startswith(" ")]
    assert labels == ["energy", "demand", "(switching)", "heater", "dishes"]
    assert list(result.to_pandas()) == NAMES
    hc.save(result, tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == ["time", *NAMES, "hybridctl"]
    axes = hc.plot(result)
    assert [ax.get_ylabel() for ax in axes] == ["tank", "sensor", "car", "", "price"]
    assert [x.get_text().split()[0] for x in axes[3].get_yticklabels()] == ["heater", "dishes"]
    response = result.to_control()
    assert (response.state_labels, response.input_labels) == (["tank"], ["car"])


@pytest.mark.parametrize("kind", ["json", "csv", "xlsx", "npz", "mat"])
def test_a_saved_result_keeps_its_names(result, tmp_path, kind):
    hc.save(result, tmp_path / f"run.{kind}")
    loaded = hc.load_result(tmp_path / f"run.{kind}")
    assert str(loaded) == str(result)
    assert all(np.array_equal(loaded[name], result[name]) for name in [*NAMES, "energy"])


@pytest.mark.parametrize("kind", ["toml", "json"])
def test_a_saved_model_lowers_to_the_same_problem(tmp_path, kind):
    m = home()
    m.minimize(m["tank"] * 0.01, final=True)
    m.minimize(m["tank"] * 0.01)
    m.input('odd "name" `1`', min=hc.periodic([0, -np.inf]), max=abs(m["price"] - 2) / 3)
    hc.save(m, tmp_path / f"model.{kind}")
    loaded = hc.load(tmp_path / f"model.{kind}")
    assert str(loaded.model) == str(m)
    for name, case in (("a", m.case()), ("b", loaded)):
        hc.save(hc.Case(case.problem, case.x0), tmp_path / f"{name}.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()


FILE = """
version = 3
horizon = 6
dt = 1
[profiles]
outdoor = { file = "weather.csv", columns = ["temperature"] }
open = [0, 0, 1, 1, 1, 1]
[constants]
leak = "loss * (outdoor - room)"
loss = "1 / 10"
comfort = 19
[states.room]
initial = "comfort + 1"
rate = "leak + 2.4 * pump"
min = "comfort - open"
[devices.pump]
min_dwell = 2
[minimize]
bill = "0.5 * pump"
[[require]]
that = "room <= 30"
during = "open"
"""


@pytest.fixture
def write(tmp_path):
    def write(old="", new=""):
        (tmp_path / "weather.csv").write_text("temperature\n" + "5\n4\n3\n" * 2)
        (tmp_path / "house.toml").write_text(FILE.replace(old, new, 1))
        return tmp_path / "house.toml"

    return write


def test_a_file_states_what_python_does(write, cli):
    m = hc.Model(6, 1)
    room, pump = m.state("room", 20, min=[19, 19, 18, 18, 18, 18]), m.device("pump", min_dwell=2)
    m.rate(room, 0.1 * (np.array([5, 4, 3] * 2) - room) + 2.4 * pump)
    m.minimize(0.5 * pump)
    case = hc.load(write())
    assert hc.solve(case.model)["bill"] == hc.solve(m).cost > 0
    assert hc.solve(hc.load(write(), constants={"comfort": 5}).model).cost == 0
    assert hc.solve(hc.load(write(), profiles={"outdoor": 25}, horizon=3).model).cost == 0
    code, out, _ = cli("solve", write(), "--json", "--x0", "28", "--plot", "a.png")
    assert (code, json.loads(out)["values"]["room"][0]) == (0, 28)
    assert cli("solve", write(), "-c", "mpc", "--set", "horizon=3", "--noise", "0.001")[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.4 * pump", "2.4 * pmp", "states.room.rate, at character 14: There is no name 'pmp'"),
        ('"1 / 10"', '"leak / 10"', "The constants use each other"),
        ("comfort = 19", "comfort = 19\nroom = 1", "has the name 'room' twice"),
        ("min_dwell", "min_dwel", "in [devices.pump]. Did you mean 'min_dwell'"),
        ('initial = "comfort + 1"', "", "[states.room] lacks initial"),
        ('"comfort + 1"', '"outdoor"', "states.room.initial must be a number"),
        ('"0.5 * pump"', '"-room ** 2"', "minimize.bill: The cost is not convex"),
        ('"room <= 30"', '"room"', "require[0]: room is no limit"),
        ("rate =", 'next = "room"\nrate =', "has an equation already"),
        ("[states.room]", "[system]\nA = 1\n[states.room]", "this has both"),
        ("version = 3", "version = 4", "version"),
        ("horizon = 6", "", "lacks horizon"),
        ("horizon = 6", "horizon = 7", "has 6 value(s)"),
    ],
)  # fmt: skip
def test_a_mistake_in_a_file_is_shown_with_its_key(write, old, new, message):
    with pytest.raises(hc.ProblemError) as caught:
        hc.load(write(old, new))
    assert message in str(caught.value)


def test_an_infeasible_model_names_the_limits_that_conflict():
    m = hc.Model(12)
    car, other = m.input("car", min=0, max=7), m.input("other", min=0, max=1)
    wash = m.task("wash", [2, 2], during=np.arange(12) < 5)
    m.require(hc.total(car) >= 22, during=np.arange(13) == 5)
    m.require(car + wash <= 5)
    m.require(hc.total(other) <= 3)
    with pytest.raises(hc.InfeasibleError) as caught:
        hc.solve(m)
    message = str(caught.value)
    assert all(
        x in message for x in ("total(car) >= 22", "car + wash <= 5", "task 'wash'", "step 5")
    )
    assert "other" not in message


def test_a_conflict_names_a_limit_under_a_condition():
    m = hc.Model(6)
    tank, heat = m.state("tank", 50), m.input("heat", min=0, max=2)
    m.next(tank, tank + heat)
    m.require(tank >= 60, when=m.task("boost", [1, 1]))
    with pytest.raises(hc.InfeasibleError) as caught:
        hc.solve(m)
    assert all(x in str(caught.value) for x in ("tank >= 60 when boost", "'heat'", "step 4"))


def test_the_order_of_a_files_costs_does_not_matter(write):
    costs = 'sold = "-positive(20 - room)"\nbought = "2 * positive(room - 20)"'
    result = hc.solve(hc.load(write('bill = "0.5 * pump"', costs)).model)
    assert result["sold"] == pytest.approx(-(20 - result["room"][1:]).clip(0).sum())


def test_a_printed_result_shows_what_soft_limits_and_starts_cost():
    m = hc.Model(3)
    x, pump = m.state("x", 0, min=2, soft=10), m.device("pump", initial=0, start_cost=0.5)
    m.next(x, x + pump)
    m.require(x <= 0, when=pump, during=[1, 1, 0], soft=3)
    m.minimize(0.25 * pump)
    parts = [line.split(")") for line in str(hc.solve(m)).splitlines() if line.startswith("  (")]
    assert {a.strip(" ("): float(b) for a, b in parts} == {
        "not named": 0.5,
        "soft limits": 13,
        "switching": 0.5,
    }


def test_a_task_may_share_a_panel_with_an_input(result):
    (ax,) = hc.plot(result, signals=[["car", "dishes"]])
    assert ax.lines[1].get_ydata()[:-1].tolist() == result["dishes"].tolist()


def test_a_models_files_of_format_3_still_open():
    """Results and states hold the lowered problem, so a new lowering needs a migration."""
    folder = Path(__file__).parents[1] / "formats" / "3" / "model"
    assert hc.solve(hc.load(folder / "model.toml").model).cost == pytest.approx(34.634275, rel=1e-5)
    for name in ("result.json", "result.csv"):
        assert hc.load_result(folder / name)["energy"] == pytest.approx(26)
    live = hc.load_online(folder / "state.json")
    live.step({"sensor": 48})
    assert live.estimate == pytest.approx([47.688029])
    assert live.result.cost == pytest.approx(30.802319, rel=1e-4)
