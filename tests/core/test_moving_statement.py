"""Stating, reading, replacing and saving what moves by step or repeats."""

import pickle

import numpy as np
import pytest
from scipy.linalg import expm

import hybridctl as hc
import moving
from hybridctl._problem.problem import arguments_of
from hybridctl._problem.roundoff import outside
from hybridctl.kit import Windows, device_form, explain_infeasible, sources

MOVING = hc.Feature.MOVING_COEFFICIENTS
DECAY = hc.per_step([0.5, 1.0, 0.25])


def tank(A=DECAY, N=3, **more):
    system = hc.SwitchedSystem(A, devices=[hc.Device("heater", [1.0])])
    return hc.Problem(system, N, **{"level_price": 1} | more)


def steered(B=1.0, N=3, **more):
    return hc.Problem(hc.SwitchedSystem(1, B), N, **{"Q": 1, "R": 1} | more)


def test_equal_rows_are_a_constant():
    row = hc.Constraint(x=hc.per_step([7, 2, 2, 2]), max=9)  # x(0) is a fact
    problem = tank(hc.periodic([0.5, 0.5]), constraints=[row])
    assert MOVING not in problem.features
    assert (problem.system.A.tolist(), problem.rows.H.tolist()) == ([[[0.5]]] * 2, [[2]])


def test_no_reader_gets_one_step_for_all():
    problem = tank(constraints=[hc.Constraint(levels=hc.per_step([1, 2, 3]), max=2)])
    system, rows = problem.system, problem.rows
    for read in (
        lambda: system.A,
        lambda: system.matrices(0),
        lambda: system.step(np.ones(1), 0, np.zeros(0)),
        lambda: rows.H,
        lambda: rows.shift_in(1),
        lambda: device_form(problem),
        lambda: sources(problem),
    ):
        with pytest.raises(hc.UnsupportedProblemError, match="move"):
            read()
    assert [system.matrices(1, k=k)[0].item() for k in (0, 2, 9)] == [0.5, 0.25, 0.25]
    assert rows.at(2).shift.tolist() == [[0], [3]]


@pytest.mark.parametrize("name", ["greedy", "four-stage", "exact-dp", "pruned-dp"])
def test_the_other_controllers_refuse(name):
    with pytest.raises(hc.UnsupportedProblemError, match="moving coefficients"):
        hc.solve(steered(hc.per_step([1, 2, 3])), [1], name)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tank(N=4), "A has 3 rows, but needs one for each of the times 0 to 3"),
        (lambda: tank(hc.per_step([1, np.nan, 1])), "A of step 1 .* NaN"),
        (lambda: tank(hc.per_step([1, np.eye(2), 1])), "A of step 1 has shape"),
        (lambda: tank(hc.periodic([])), "no rows"),
        (lambda: hc.SwitchedSystem(1, c=DECAY), "c cannot be per_step"),
        (lambda: tank(constraints=hc.Constraint(x=DECAY, max=1)), "times 0 to 3"),
        (lambda: tank(Qf=DECAY), "Qf has 3 rows"),
        (lambda: tank(Qf=hc.periodic([1, -1])), "Qf of step 1 is indefinite"),
        (lambda: tank(Qf=0, Q=hc.per_mode([hc.periodic([1, 2])] * 2)), "periodic goes outside"),
        (lambda: tank(terminal=hc.Constraint(x=1, min=[1, 2, 3, 4])), "unless as per_step"),
        (lambda: tank(mode_price=hc.periodic([[1, 2, 3]])), "each of the 2 modes"),
        (
            lambda: tank(bounds=hc.Bounds(x_min=hc.periodic([0, 2]), x_max=hc.periodic([3, 3, 1]))),
            "exceeds its x_max .* at step 5",
        ),
        (lambda: hc.SwitchedSystem.from_continuous(DECAY, c=1, dt=1), "c would move too"),
    ],
)
def test_a_bad_statement_is_named(make, words):
    with pytest.raises(hc.ProblemError, match=words):
        make()


def test_each_step_is_sampled_exactly_and_keeps_its_input_rates():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, 3, 2, 2)), rng.normal(size=(3, 2, 1))
    system = hc.SwitchedSystem.from_continuous(
        hc.periodic([hc.per_mode(x) for x in A]), hc.periodic(B), dt=0.3
    )
    rates = system.with_input_rates()
    for k, mode in np.ndindex(8, 3):
        exact = expm(np.block([[A[k % 2, mode], B[k % 3]], [np.zeros((1, 3))]]) * 0.3)
        assert np.hstack(system.matrices(mode, k=k)[:2]) == pytest.approx(exact[:2])
        assert rates.matrices(mode, k=k)[0] == pytest.approx(exact)


def test_an_infeasible_step_is_named_by_its_own_coefficients():
    problem = tank(constraints=[hc.Constraint(x=hc.per_step([1, 1, 1, 0.5]), min=1)])
    assert "at step 3" in explain_infeasible(problem, np.array([1.0]))
    assert "above 0.8125" in explain_infeasible(problem, np.array([1.0]))


def test_many_devices_take_a_moving_plant_and_a_price_for_all_modes():
    sizes, fees = np.linspace(1, 2, 20), [5.0, -7.0, 1e3]
    system = hc.SwitchedSystem(DECAY, devices=[hc.Device(f"p{j}", x) for j, x in enumerate(sizes)])
    most = hc.Constraint(levels=hc.per_step(np.outer([1, 9, 9], np.ones(20))), max=2)
    given = {"level_price": 1, "constraints": [most], "terminal": hc.Constraint(x=1, min=0.9)}
    problem = hc.Problem(system, 3, mode_price=hc.per_step(fees), **given)
    for controller in (None, {"name": "mpc", "shrinking": True}):
        result = hc.solve(problem.replace(), [0], controller)
        assert result.levels.sum(axis=1).tolist() == [2, 0, 0]
        assert result.cost == pytest.approx(2 + sum(fees))


def test_a_periodic_run_never_runs_out_with_a_filter_and_a_delay(caplog):
    def run(mark):
        system = hc.SwitchedSystem(mark([0.9, 0.5, 1.1]), mark([1, 2]), E=1, C=1)
        problem = hc.Problem(
            system, 4, mark([1, 3]), 1, Qf=mark([1, 5, 9]), forecast=mark([0, 1, 0, -1, 2])
        )
        filtered = {"name": "kalman", "process_cov": 0.1, "sensor_cov": 0.1, "drift_cov": 0.1}
        return hc.Simulator(problem, estimator=filtered, delay=1).run("mpc", [3], steps=20)

    repeating, written = run(hc.periodic), run(lambda x: hc.per_step(np.resize(x, 40)))
    assert "end before" not in caplog.text
    assert repeating.states == pytest.approx(written.states)
    assert repeating.estimates == pytest.approx(repeating.states[:-1])
    assert repeating.cost == pytest.approx(written.cost)


def test_a_run_past_the_rows_gets_a_notice(caplog):
    hc.Simulator(tank()).run("mpc", [0], steps=5)
    assert "the rows of A end before step 3" in caplog.text


def test_an_input_that_gains_an_effect_is_used():
    problem = steered(0.0, R=None, bounds=hc.Bounds(u_min=-1, u_max=1))
    live = hc.Online(problem)
    assert live.step([3]).u == 0
    assert live.step([3], B=hc.per_step([2, 0, 0])).u == pytest.approx(-1)


def test_a_bad_replacement_changes_nothing():
    live = hc.Online(steered())
    for given in ({"A": np.eye(2)}, {"B": hc.per_step([1, 2])}, {"Q": -1}, {"R": 0}, {"AA": 1}):
        with pytest.raises(hc.ProblemError):
            live.step([1], **given)
    assert live.step([1]).u == hc.Online(steered()).step([1]).u


def _windows(problem):
    """Yield all that the first windows of a run show."""
    windows = Windows(problem, problem.horizon)
    for _ in range(7):
        window = windows.current(None)
        rows, modes = window.rows, np.arange(window.system.n_modes)
        yield (*device_form(window, by_step=True), window.Q, window.R, window.S, window.Qf)
        yield rows.coefficients(), rows.shifts(modes), rows.low, rows.high, window.x_ref
        windows.advance(0)


@pytest.mark.parametrize("kind", ["toml", "json", "pickle"])
def test_all_of_it_is_saved(tmp_path, kind):
    for seed in range(25):
        problem = moving.build(moving.draw(seed, rules=False))[0]
        if kind == "pickle":
            again = pickle.loads(pickle.dumps(problem))
        else:
            hc.save(problem, tmp_path / f"a.{kind}")
            again = hc.load(tmp_path / f"a.{kind}").problem
        assert again.features == problem.features
        np.testing.assert_equal(list(_windows(again)), list(_windows(problem)))


def test_a_period_may_come_from_a_table(tmp_path):
    (tmp_path / "day.csv").write_text("price\n1\n2\n4\n")
    (tmp_path / "a.toml").write_text(
        'horizon = 5\n[system]\nA = { periodic = [0.5, "1/4"] }\n'
        '[cost]\nmode_price = { periodic = { file = "day.csv", columns = ["price"] } }\n'
    )
    problem = hc.load(tmp_path / "a.toml").problem
    assert problem.mode_price.ravel().tolist() == [1, 2, 4, 1, 2]
    assert sources(problem, timed=True).periods == {"mode_price": 3, "A": 2}
    assert arguments_of(problem)["mode_price"].mark == "periodic"


def test_a_plot_repeats_a_period():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    row = hc.Constraint(levels=hc.periodic([1, 2]), max=2)
    problem = tank(level_price=hc.periodic([1, 2]), constraints=[row])
    (ax,) = hc.plot(hc.Simulator(problem).run("mpc", [0], steps=6), signals=["price of heater"])
    assert ax.lines[0].get_ydata()[:6].tolist() == [1, 2] * 3
    pyplot.close("all")


def test_a_large_coefficient_at_one_step_excuses_no_other():
    row = hc.Constraint(x=hc.per_step([1, 1, 1, 1e9]), max=0)
    problem = hc.Problem(hc.SwitchedSystem([[0.0]], c=[[1], [-1]]), 3, constraints=[row])
    run = np.array([[-1.0], [1], [1], [-1]]), np.zeros((3, 0)), np.array([0, 0, 1])
    assert outside(problem._data, *run, 1e-7).ravel().tolist() == [0, 1, 1, 0]
