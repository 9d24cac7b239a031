"""Profiles, devices, constraints and guards: what they mean, and how bad ones are refused."""

import numpy as np
import pytest

import hybridctl as hc
from hybridctl.kit import make_default

S, C = hc.SwitchedSystem, hc.Constraint
DEVICES = [hc.Device("pump", [1, 0]), hc.Device("fan", [0, 2], levels=(-1, 0, 1))]
PLANT = S(0.5 * np.eye(2), [1, 1], [0.5, 0], E=[1, 2], devices=DEVICES)


def stated(**changes):
    return hc.Problem(**{"system": PLANT, "horizon": 3, "R": 1, "forecast": 0} | changes)


def test_the_modes_are_the_combinations_with_the_last_device_fastest():
    assert PLANT.levels.tolist() == [[0, -1], [0, 0], [0, 1], [1, -1], [1, 0], [1, 1]]
    assert PLANT.c[3].tolist() == [1.5, -2]
    assert (PLANT.A.shape, PLANT.E.shape) == ((6, 2, 2), (6, 2, 1))
    assert PLANT.step(np.array([2, 2]), 5, np.ones(1), np.array([10])).tolist() == [13.5, 24]


@pytest.mark.parametrize("A", [[[-1, 1], [0, -2]], np.arange(-12, 12).reshape(6, 2, 2) / 9])
def test_forecasts_and_devices_are_sampled_as_inputs_are(A):
    system = S.from_continuous(A, c=[1, 2], E=[3, 4], devices=DEVICES, dt=0.3)
    B = S.from_continuous(np.broadcast_to(A, (6, 2, 2)), [np.eye(2)] * 6, dt=0.3).B
    np.testing.assert_allclose(system.E[..., 0], B @ [3, 4])
    drive = [1, 2] + system.levels * [1, 2]
    np.testing.assert_allclose(system.c, (B @ drive[..., None])[..., 0], atol=1e-15)


def test_the_input_of_rates_moves_the_same_plant():
    rates, w = PLANT.with_input_rates(), np.array([0.7])
    following = rates.step(np.array([1, 2, 3]), 4, np.array([0.25]), w)
    assert following.tolist() == [*PLANT.step(np.array([1, 2]), 4, np.array([3.25]), w), 3.25]
    assert (rates.levels == PLANT.levels).all()
    with pytest.raises(hc.ProblemError, match="no B"):
        S(1).with_input_rates()


def test_twelve_devices_with_dwell_times_need_no_product():
    system = S(np.eye(12), devices=[hc.Device(f"d{j}", row) for j, row in enumerate(np.eye(12))])
    rules, costs = hc.per_device([hc.Switching(min_dwell=3)] * 12), hc.per_device([1] * 12)
    problem = hc.Problem(system, 96, switching=rules, switch_cost=costs).replace(level_price=1)
    assert len(problem.tracks) == 12
    assert make_default(problem, gap=1e-3, node_limit=5).name == "miqp"
    modes = np.repeat([0, 4095], 48)
    parts = problem.cost_parts(np.zeros((97, 12)), np.zeros((96, 0)), modes)
    assert parts == {"tracking": 0, "prices": 48 * 12, "switching": 12, "soft limits": 0}


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        (2, [[2]] * 3),
        ([1, 2, 3], [[1], [2], [3]]),
        ([[1], [2], [3], [4]], [[1], [2], [3]]),
        ([[5]], [[5]] * 3),
    ],
)
def test_ways_to_write_a_profile_of_width_one(given, rows):
    assert stated(forecast=given).forecast.tolist() == rows


@pytest.mark.parametrize("given", [[1, 2], [[1, 2]], [[1], [2]]])
def test_a_row_or_a_column_of_the_width_is_constant(given):
    assert stated(horizon=2, level_price=given).level_price.tolist() == [[1, 2]] * 2


def test_a_long_profile_is_kept_and_read_on():
    problem = stated(x_ref=np.arange(12).reshape(6, 2), u_price=[1, 2, 3, 4])
    assert problem.x_ref.shape == (4, 2)
    assert problem.replace(R=2).replace(horizon=4).u_price.ravel().tolist() == [1, 2, 3, 4]
    parts = problem.cost_parts(np.zeros((7, 2)), np.ones((6, 1)), np.ones(6, int))
    assert parts["prices"] == 1 + 2 + 3 + 4 + 4 + 4


def test_every_part_of_the_cost_by_hand():
    problem = hc.Problem(
        S(1, 1, devices=[hc.Device("pump", 1, (0, 2))]),
        2,
        hc.per_step([hc.per_mode([2, 4]), 6]),
        Qf=0,
        x_price=[99, 1, 2],
        u_price=-1,
        mode_price=[[10, 20], [30, 40]],
        level_price=100,
        final_price=0.5,
        switch_cost=hc.per_device([[[0, 7], [9, 0]]]),
        switching=hc.Switching(initial_mode=0),
        bounds=hc.Bounds(x_max=3, soft=1000, u_min=-5, u_max=5),
        constraints=[C(x=1, levels=1, max=2, soft=0.25)],
        terminal=[C(x=1, min=7, soft=0.125)],
    )
    parts = problem.cost_parts(np.array([[1.0], [4], [5]]), np.ones((2, 1)), np.array([1, 0]))
    assert parts == pytest.approx(
        {
            "tracking": 2 + 48,
            "prices": 14 - 2 + 50 + 200 + 2.5,
            "switching": 16,
            "soft limits": 3000 + 0.75 + 0.25,
        }
    )


def test_a_problems_own_attributes_state_it_again(kreiss):
    problem = stated(
        Q=hc.per_step([hc.per_mode(range(6)), 1, 2]),
        Qf=1,
        switching=hc.per_device([hc.Switching(min_dwell=2, initial_mode=1), None]),
        bounds=hc.Bounds(x_min=np.arange(8).reshape(4, 2), soft=[1, None]),
        guards={2: C(x=[1, 0], max=[1, 2, 3])},
    )
    keys = ("Q", "R", "S", "Qf", "switching", "switch_cost", "bounds", "guards", "constraints")
    again = stated(**{key: getattr(problem, key) for key in keys})
    assert again.features == problem.features
    assert (again.Q == problem.Q).all()
    assert (again.rows.low == problem.rows.low).all()
    assert (again.automaton.successor == problem.automaton.successor).all()
    plain, x0 = kreiss
    assert hc.solve(hc.Problem(plain.system, 15, Q=plain.Q, R=1), x0).cost == hc.solve(*kreiss).cost


@pytest.mark.parametrize(
    ("changes", "feature"),
    [
        ({"forecast": 1}, "FORECAST"),
        ({"final_price": 1}, "PRICES"),
        ({"mode_price": 1}, "PRICES"),
        ({"R": None, "bounds": hc.Bounds(u_min=0, u_max=1)}, "SINGULAR_R"),
        ({"bounds": hc.Bounds(u_max=[1, 2, 3])}, "PER_STEP_BOUNDS"),
        ({"bounds": hc.Bounds(x_max=1, soft=2)}, "SOFT_LIMITS"),
        ({"constraints": [C(levels=[1, 1], max=1)]}, "CONSTRAINTS"),
        ({"terminal": [C(x=[1, 1], max=1)]}, "TERMINAL"),
        ({"guards": {0: [C(u=1, max=1)]}}, "GUARDS"),
        ({"switch_cost": hc.per_device([1, None])}, "DEVICE_RULES"),
        (
            {"switching": hc.Switching(initial_mode=0, initial_dwell=1, min_dwell=2)},
            "INITIAL_DWELL",
        ),
        ({"R": hc.per_step([hc.per_mode(range(1, 7)), 1, 2])}, "NESTED_WEIGHTS"),
    ],
)
def test_each_addition_is_a_feature_that_an_older_controller_refuses(changes, feature):
    class Older(hc.Controller):
        name, supports = "older", frozenset(hc.Feature) - {hc.Feature[feature]}
        design = None

    assert hc.Feature[feature] not in stated().features
    with pytest.raises(hc.UnsupportedProblemError, match=hc.Feature[feature]):
        hc.solve(stated(**changes), [0, 0], Older())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"forecast": None}, "has an E, but forecast is missing"),
        ({"forecast": [1, 2]}, r"forecast has shape \(2,\).*\(3, 1\)"),
        ({"x_price": np.ones((3, 2))}, r"x_price has shape \(3, 2\).*\(4, 2\)"),
        ({"level_price": np.ones((3, 3))}, r"level_price has shape \(3, 3\).*\(3, 2\)"),
        ({"final_price": np.eye(4, 2)}, "final_price.*no rows by step"),
        ({"u_price": [1, np.nan, 1]}, "u_price has NaN"),
        ({"system": S(np.eye(2), [1, 1]), "forecast": 1}, "no forecast"),
        ({"system": S(1), "R": None, "forecast": None, "level_price": 1}, "no devices"),
        ({"R": None, "u_price": -1}, "R is missing.*unbounded"),
        ({"R": 0, "u_price": -1}, "singular on inputs that have no limit.*unbounded"),
        ({"bounds": hc.Bounds(u_min=[0, 2, 0], u_max=1)}, "u_min of input 0.*at step 1"),
        ({"bounds": hc.Bounds(x_max=1, soft=-1)}, "none may be negative"),
        ({"bounds": hc.Bounds(x_max=1, soft=True)}, "soft is a price"),
        ({"constraints": [C(x=[1, 1])]}, r"constraints\[0\] has neither min nor max"),
        ({"constraints": [C(max=1)]}, "needs x, u or levels"),
        ({"constraints": [C(x=[1, 1, 1], max=1)]}, r"constraints\[0\].x has shape \(3,\)"),
        ({"constraints": [C(x=np.eye(2), u=1, max=1)]}, "x has 2, u has 1"),
        ({"constraints": [C(x=[1, 1], max=[1, 2, 3])]}, r"\[0\].max has shape \(3,\).*\(4, 1\)"),
        ({"constraints": [C(u=1, min=2, max=1)]}, "exceeds"),
        ({"constraints": [{"x": [1, 1]}]}, r"must be Constraint\(x="),
        ({"terminal": [C(u=1, max=1)]}, "neither u nor levels"),
        ({"terminal": [C(x=[1, 1], max=[1, 2, 3, 4])]}, "no rows by step"),
        ({"guards": {6: []}}, "modes are 0 to 5"),
        ({"guards": [C(u=1, max=1)]}, "guards must be a mapping"),
        ({"switching": hc.Switching(initial_dwell=1)}, "initial_mode, which is missing"),
        ({"switching": hc.per_device([None])}, "each of the 2 devices"),
        ({"switching": hc.per_mode([None] * 6)}, "takes per_device"),
        ({"switch_cost": hc.per_device([1, np.ones((2, 2))])}, r"device 'fan'.*\(3, 3\)"),
        (
            {
                "switching": hc.Switching(
                    initial_mode=0, per_device=[hc.Switching(initial_mode=1)] * 2
                )
            },
            "disagree",
        ),
        ({"Q": hc.per_device([1, 1])}, "cannot be per_device"),
        ({"Qf": hc.per_mode([1, 1])}, r"per_mode\(\[1, 1\]\)"),
        ({"x_ref": hc.per_step([1, 2])}, "x_ref has 2 rows, but needs one for each"),
    ],
)
def test_a_bad_statement_is_named(changes, message):
    with pytest.raises(hc.ProblemError, match=message) as caught:
        stated(**changes)
    assert "Stack" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[0.9]], "c": np.ones((24, 2, 1))}, r"c has shape \(24, 2, 1\).*forecast"),
        ({"A": [0.9, 0.8], "c": np.ones(24)}, "A has 2, c has 24.*forecast"),
        ({"A": np.eye(2), "E": np.ones((24, 1))}, r"E has shape \(24, 1\).*forecast="),
        ({"A": [1, 1, 1], "devices": [hc.Device("a", 1)]}, "devices has 2, A has 3"),
        ({"A": 1, "devices": [hc.Device("a", 1)] * 2}, "names must be different"),
        ({"A": 1, "devices": [hc.Device("a", [1, 1])]}, "effect of device 'a'"),
        ({"A": 1, "devices": [hc.Device("a", 1, (1, 1))]}, "levels of device 'a'"),
        ({"A": 1, "devices": ["pump"]}, "list of Device"),
    ],
)
def test_a_bad_plant_is_named(arguments, message):
    with pytest.raises(hc.ProblemError, match=message):
        S(**arguments)


def test_too_many_devices_are_refused_at_once():
    with pytest.raises(hc.TooLargeError, match=r"2\^62"):
        S(1, devices=[hc.Device(str(j), 1) for j in range(63)])


def test_modes_that_label_their_states_in_another_order_are_aligned():
    control = pytest.importorskip("control")
    A, B = np.array([[1.0, 2], [3, 4]]), np.array([[5.0], [6]])
    first = control.ss(A, B, np.eye(2), 0, dt=1, states=["a", "b"])
    second = control.ss(A[::-1, ::-1], B[::-1], np.eye(2), 0, dt=1, states=["b", "a"])
    system = S.from_statespace([first, second])
    assert (system.A == A).all()
    assert (system.B == B).all()
    with pytest.raises(hc.ProblemError, match="state_labels differ"):
        S.from_statespace([first, control.ss(A, B, np.eye(2), 0, dt=1, states=["b", "c"])])


def test_labelled_values_are_read_by_the_systems_names():
    pd = pytest.importorskip("pandas")
    system = S(
        np.eye(2),
        E=np.eye(2),
        devices=DEVICES,
        state_names=["a", "b"],
        forecast_names=["sun", "wind"],
    )
    weather = pd.DataFrame({"wind": [1, 2], "sun": [3, 4]})
    prices = pd.Series({"fan": 5, "pump": 6})
    problem = hc.Problem(system, 2, forecast=weather, level_price=prices)
    assert problem.forecast.tolist() == [[3, 1], [4, 2]]
    assert problem.level_price[0].tolist() == [6, 5]
    assert hc.solve(problem, pd.Series({"b": 7, "a": 8})).states[0].tolist() == [8, 7]
    (live := hc.Online(problem, "mpc")).step(pd.Series({"b": 7, "a": 8}), forecast=2 * weather)
    assert live.result.states[0].tolist() == [8, 7]
    assert live.result.problem.forecast.tolist() == [[6, 2], [8, 4]]
    other = weather.set_axis(["u", "v"], axis=1)
    assert problem.replace(forecast=other).forecast.tolist() == [[1, 3], [2, 4]]
    with pytest.raises(hc.ProblemError, match="'wind' at place 0, but that is forecast 1"):
        problem.replace(forecast=weather.rename(columns={"sun": "solar"}))


def test_a_masked_entry_is_a_gap():
    prices = np.ma.masked_equal([1.0, -999, 2], -999)
    for value in (prices, [[1], prices[1:2], [2]]):
        with pytest.raises(hc.ProblemError, match="u_price has masked entries"):
            stated(u_price=value)
    assert stated(u_price=np.ma.masked_equal([1, 2, 3], 0)).u_price.T.tolist() == [[1, 2, 3]]


def test_replacing_the_system_by_one_of_other_sizes_says_so():
    with pytest.raises(hc.ProblemError, match="The new system has other sizes"):
        stated().replace(system=PLANT.with_input_rates())
