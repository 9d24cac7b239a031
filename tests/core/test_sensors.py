"""Loops that work from outputs: the estimator's interface, its state, and readings by name."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

import hybridctl as hc
from hybridctl.testing import checks
from wandering import Wandering

A = np.array([[[0.9, 0.3], [0, 1.1]], [[0.6, 0], [0.4, 0.8]]])
B = np.array([[[0], [1.0]], [[1.0], [0]]])
C = np.array([[[1.0, 0], [0, 1]], [[1, 1], [0, 2]]])
NAMES = {"state_names": ["a", "b"], "input_names": ["push"], "output_names": ["y", "z"]}
PROBLEM = hc.Problem(
    hc.SwitchedSystem(A, B, C=C, **NAMES), 6, 1, 1, switching=hc.Switching(min_dwell=2)
)
KALMAN = {"name": "kalman", "process_cov": 0.01, "sensor_cov": [0.1, 0.2], "drift_cov": [0.01, 0]}
X0, NOISE = np.array([1.0, -2.0]), np.sin(np.arange(24.0)).reshape(12, 2) / 5


class Nudging(hc.Filter):
    def __init__(self, gain):
        self.gain = gain

    def start(self, x):
        return {"x": x}

    def correct(self, state, C, y):
        miss = np.nan_to_num(y - C @ state["x"])
        return {"x": state["x"] + self.gain * np.linalg.pinv(C) @ miss}

    def predict(self, state, mode, A, offset):
        return {"x": A @ state["x"] + offset}


@dataclass
class Nudge(hc.Estimator):
    name = "nudge"
    gain: float = 0.5
    kind: type = Nudging

    def design(self, plant):
        return self.kind(self.gain)


def test_an_outside_estimator_goes_by_name_mapping_or_instance(cli):
    hc.register(Nudge)
    assert hc.available()["estimators"] == ["kalman", "nudge"]
    assert json.loads(cli("list", "--json")[1])["estimators"]["nudge"]["options"][0] == "gain"
    for estimator, gain in [("nudge", 0.5), ({"name": "nudge", "gain": 1}, 1), (Nudge(0.2), 0.2)]:
        live = hc.Online(PROBLEM, Wandering(), estimator=estimator, estimate=[0, 0])
        live.step(y=X0)
        assert live.estimate == pytest.approx(gain * X0)


def test_the_outputs_are_by_the_mode_before_and_by_the_plants_own_c():
    exact, nominal = Nudge(1), hc.Simulator(PROBLEM).run("mpc", X0)
    run = hc.Simulator(PROBLEM, estimator=exact).run("mpc", X0, estimate=[9, 9])
    np.testing.assert_allclose(run.states, nominal.states, atol=1e-12)
    for plant, scale in [(hc.SwitchedSystem(A, B), 1), (hc.SwitchedSystem(A, B, C=2 * C), 2)]:
        run = hc.Simulator(PROBLEM, plant=plant, estimator=exact).run("mpc", X0)
        assert run.inputs[0] == pytest.approx(scale * nominal.inputs[0])


def test_online_and_python_control_do_as_the_simulator(tmp_path):
    noise = np.where(np.arange(24).reshape(12, 2) % 5 < 2, np.nan, NOISE)
    options = {"estimator": KALMAN, "estimate": [0, 0]}
    run = hc.Simulator(PROBLEM, estimator=KALMAN, noise=noise).run(
        "mpc", X0, steps=12, estimate=[0, 0]
    )
    outputs = np.einsum("kij,kj->ki", C[[0, *run.modes[:-1]]], run.states[:-1]) + noise
    live, file = hc.Online(PROBLEM, **options), tmp_path / "state.json"
    for k, y in enumerate(outputs):
        hc.save(live, file)
        live = hc.load_online(file)
        named = {name: x for name, x in zip("yz", y, strict=True) if x == x}
        action = live.step(named) if k % 2 else live.step(y=y)
        assert (action.mode, action["push"]) == (run.modes[k], pytest.approx(run.inputs[k, 0]))
    ct = pytest.importorskip("control")
    system = hc.to_iosystem(PROBLEM, "mpc", **options)
    assert system.input_labels == ["y", "z"]
    own = np.zeros(2)
    for k, y in enumerate(outputs):
        system.output(k, own, 0 * X0)  # as an interconnection asks, which must not count
        assert system.output(k, own, y) == pytest.approx([run.modes[k], *run.inputs[k]])
        own = system.dynamics(k, own, y)
    assert isinstance(system, ct.NonlinearIOSystem)


@pytest.mark.parametrize("controller", ["mpc", "branch-and-bound"])
def test_an_interconnection_with_a_delay_is_the_simulators_loop(controller):
    ct, system = pytest.importorskip("control"), hc.SwitchedSystem(A, B, C=[1, 0])
    problem = hc.Problem(system, 6, 1, 1, switching=hc.Switching(min_dwell=2))
    plant = ct.nlsys(
        lambda t, x, u, _: [*system.step(x[:2], int(x[2]), x[3:]), *u],
        lambda t, x, u, _: x[:1],
        inputs=["mode", "u[0]"],
        outputs=["y[0]"],
        states=4,
        dt=True,
    )
    options = {"estimator": "kalman", "delay": 1}
    closed = ct.interconnect(
        [plant, hc.to_iosystem(problem, controller, **options)], inplist=[], outlist=["y[0]"]
    )
    response = ct.input_output_response(closed, np.arange(7), 0, [*X0, 0, 0, 0, 0])
    run = hc.Simulator(problem, **options).run(controller, X0, estimate=[0, 0])
    np.testing.assert_allclose(response.states[:2].T, run.states, atol=1e-9)


def test_a_step_that_raises_changes_nothing(tmp_path):
    problem = PROBLEM.replace(bounds=hc.Bounds(x_min=-50, x_max=50, u_min=-9, u_max=9))
    live, clean = (hc.Online(problem, estimator=KALMAN, estimate=X0, delay=1) for _ in "12")
    faults = [{"y": [1e6, 1e6]}, {"y": X0, "x_ref": np.ones((3, 2))}, {"y": [np.inf, 0]}]
    for y in X0 + NOISE[:4]:
        for fault in faults:
            with pytest.raises(hc.HybridctlError):
                live.step(**fault)
        for loop, file in [(live, "live.json"), (clean, "clean.json")]:
            loop.step(y=y)
            hc.save(loop, tmp_path / file)
        live_run, clean_run = (
            json.loads((tmp_path / x).read_text())["online"]["run"]
            for x in ("live.json", "clean.json")
        )
        assert live_run | {"policy": None} == clean_run | {"policy": None}


def test_a_damaged_filter_is_refused(tmp_path):
    live, file = hc.Online(PROBLEM, estimator=KALMAN), tmp_path / "state.json"
    live.step(y=X0)
    hc.save(live, file)
    document = json.loads(file.read_text())
    document["online"]["run"]["loop"]["filtered"]["root"]["$array"][1] = [1, 9]
    file.write_text(json.dumps(document))
    with pytest.raises(hc.ProblemError, match="The filter's root has shape"):
        hc.load_online(file)


def test_covariances_with_labels_are_read_by_them_and_saved(tmp_path):
    pd = pytest.importorskip("pandas")
    labelled = KALMAN | {"sensor_cov": pd.Series({"z": 0.2, "y": 0.1})}
    live, plain = (hc.Online(PROBLEM, estimator=x) for x in (labelled, KALMAN))
    hc.save(live, tmp_path / "state.json")
    live = hc.load_online(tmp_path / "state.json")
    live.step(y=pd.Series({"z": 2.0, "y": 1.0}))
    plain.step(y=[1, 2])
    assert live.estimate.tolist() == plain.estimate.tolist()


@pytest.mark.parametrize(
    "y", [[1, None], [1, np.nan], {"y": 1}, {"y": 1, "z": None}, np.ma.array([1, 7], mask=[0, 1])]
)
def test_the_ways_to_say_that_a_reading_is_missing(y):
    live = hc.Online(PROBLEM, Wandering(), estimator="kalman", estimate=[0, 3])
    live.step(y=y)
    assert live.estimate == pytest.approx([0.5, 3])


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (None, {"y": X0}, "y is for a loop with an estimator"),
        (None, {"x": {"a": 1}}, "lacks the state 'b'"),
        (None, {"x": {"y": 1, "z": 1}}, "'y', which is no state"),
        (None, {"x": {"a": 1, "b": None}}, "must hold numbers"),
        (None, {"x": X0, "at": "2026-01-01"}, "needs a clock"),
        ("kalman", {"x": X0}, "takes the outputs"),
        ("kalman", {}, "takes the outputs"),
        ("kalman", {"x": {"y": 1}, "y": X0}, "both x and y"),
        ("kalman", {"x": {"a": 1}}, "'a', which is no output"),
        ("kalman", {"x": {"y": [1, 2]}}, "'y' must be one number"),
        ("kalman", {"x": {"y": "unavailable"}}, "must hold numbers"),
        ("kalman", {"y": [1, 2, np.nan]}, "vector of 2 entries"),
        ("kalman", {"y": [[1], [2, 3]]}, "ragged"),
        ("kalman", {"y": [1, np.inf]}, "infinity"),
    ],
)
def test_a_wrong_reading_is_refused(estimator, arguments, message):
    with pytest.raises(hc.ProblemError, match=message):
        hc.Online(PROBLEM, Wandering(), estimator=estimator).step(**arguments)


def test_wrong_arguments_are_refused():
    with pytest.raises(hc.ProblemError, match="this loop has none"):
        hc.Simulator(PROBLEM).run("mpc", X0, estimate=X0)
    with pytest.raises(hc.ProblemError, match="it is on the outputs"):
        hc.Simulator(PROBLEM, estimator="kalman", noise=np.zeros((6, 3)))
    with pytest.raises(hc.ProblemError, match="An estimator is a name"):
        hc.Online(PROBLEM, estimator=Nudging(1))
    with pytest.raises(hc.ProblemError, match="Did you mean 'push'"):
        hc.Online(PROBLEM, Wandering()).step(X0)["pushh"]


class Embedded(hc.Controller, hc.Policy):
    supports = frozenset(hc.Feature)

    def design(self, problem, x0):
        raise AssertionError

    def design_loop(self, problem, prior, estimator, delay):
        self.given, self.steps = (problem, prior.tolist(), estimator.name, delay), []
        return self

    def act(self, step):
        self.steps.append(step)
        return hc.Action(step.allowed_modes[-1], [1.0])


def test_a_policy_that_estimates_and_waits_by_itself_gets_the_raw_outputs():
    own, noise = Embedded(), np.array([[0, np.nan]] * 6)
    run = hc.Simulator(PROBLEM, estimator=KALMAN, delay=1, noise=noise).run(
        own, X0, estimate=[0, 1]
    )
    assert own.given == (PROBLEM, [0, 1], "kalman", 1)
    assert run.modes.tolist() == [0, 0, 1, 1, 1, 1]
    assert [(x.k, x.previous_mode) for x in own.steps] == [*enumerate([None, 0, 0, 1, 1])]
    np.testing.assert_array_equal(own.steps[4].x, [run.states[4].sum(), np.nan])


class Forgetful(Nudging):
    def predict(self, state, mode, A, offset):
        return {"x": A @ state["x"]}


class Deaf(Nudging):
    def correct(self, state, C, y):
        return state


class InPlace(Nudging):
    def predict(self, state, mode, A, offset):
        state["x"][:] = A @ state["x"] + offset
        return state


class Counting(Nudging):
    def correct(self, state, C, y):
        self.gain *= 0.999
        return super().correct(state, C, y)


class Trusting(Nudging):
    def correct(self, state, C, y):
        return {"x": state["x"] + self.gain * np.linalg.pinv(C) @ (y - C @ state["x"])}


class OneMode(Nudging):
    def predict(self, state, mode, A, offset):
        return super().predict(state, mode, vars(self).setdefault("A", A), offset)


class Listing(Nudging):
    def start(self, x):
        return {"x": list(x)}


class FalseDrift(Nudging):
    def __getattribute__(self, name):
        found = super().__getattribute__(name)
        if name not in ("start", "correct", "predict"):
            return found
        return lambda *arguments: found(*arguments) | {"drift": np.zeros(2)}


@pytest.mark.parametrize(
    ("kind", "label", "message"),
    [
        (Forgetful, "one output", "must follow each step's A, offset and C"),
        (Deaf, "one output", "From a prior that is 1 off"),
        (InPlace, "one output", "changes the state that it is given"),
        (Counting, "one output", "gives two answers"),
        (Trusting, "missing readings", "nan"),
        (OneMode, "modes", "must follow each step's A"),
        (OneMode, "moving coefficients", "must follow each step's A"),
        (Listing, "settings", "mapping from names to arrays"),
        (FalseDrift, "steady drift", "off a steady reading"),
        (float, "settings", "not a Filter"),
    ],
)
def test_the_kit_catches_a_wrong_estimator(kind, label, message):
    with pytest.raises(AssertionError, match=message):
        dict(checks(Nudge(kind=kind)))[label]()


@pytest.mark.parametrize("estimator", [Nudge(), {"name": "kalman", "drift_cov": [1, 0]}], ids=str)
def test_the_kit_passes_a_right_one(estimator):
    for _, check in checks(estimator):
        check()


def test_the_loop_names_an_estimator_at_fault():
    with pytest.raises(hc.SolverError, match="the estimator 'nudge' returned"):
        hc.Online(PROBLEM, estimator=Nudge(kind=Listing))


def sensed_run():
    noise = np.where(np.arange(24).reshape(12, 2) % 5 < 2, np.nan, NOISE)
    problem = PROBLEM.replace(system=hc.SwitchedSystem(A, B, C=[C[0], [[1, 0], [1, 2]]], **NAMES))
    return hc.Simulator(problem, estimator=KALMAN, noise=noise).run("mpc", X0, steps=12), noise


def test_a_run_has_its_readings_and_the_estimates_that_used_them():
    run, noise = sensed_run()
    exact = np.einsum("kij,kj->ki", run.problem.system.C[[0, *run.modes[:-1]]], run.states[:-1])
    np.testing.assert_allclose(run.outputs, exact + noise)
    live = hc.Online(run.problem, estimator=KALMAN, estimate=X0)
    for y, estimate in zip(run.outputs, run.estimates, strict=True):
        live.step(y=y)
        np.testing.assert_allclose(live.estimate, estimate)
    np.testing.assert_array_equal(run.to_pandas()["reading of z"][:-1], run.outputs[:, 1])
    plain = hc.solve(PROBLEM, X0)
    assert plain.outputs is plain.estimates is None


def test_a_failed_run_has_its_readings_so_far():
    loop = hc.Simulator(PROBLEM, estimator="kalman", noise=lambda k, rng: [0, 1 / (3 - k)])
    with pytest.raises(hc.ProblemError, match="failed at step 3") as caught:
        loop.run("mpc", X0)
    assert caught.value.partial.outputs.shape == caught.value.partial.estimates.shape == (3, 2)


@pytest.mark.parametrize("kind", ["json", "csv", "xlsx", "npz", "mat"])
def test_readings_and_estimates_are_saved(kind, tmp_path):
    run, _ = sensed_run()
    hc.save(run, tmp_path / f"run.{kind}")
    again = hc.load_result(tmp_path / f"run.{kind}")
    np.testing.assert_array_equal(again.outputs, run.outputs)
    np.testing.assert_array_equal(again.estimates, run.estimates)


def test_the_plot_has_readings_and_estimates_beside_the_states():
    run, _ = sensed_run()
    axes = hc.plot(run)
    assert [ax.get_ylabel() for ax in axes] == ["a", "b", "z", "push", "mode"]
    a, b, z = ({line.get_label(): line.get_ydata() for line in ax.lines} for ax in axes[:3])
    np.testing.assert_array_equal(a["reading of a"], run.outputs[:, 0])
    np.testing.assert_array_equal(b["estimate of b"], run.estimates[:, 1])
    np.testing.assert_array_equal(z["reading of z"], run.outputs[:, 1])
    assert "reading of b" not in b
    assert len(hc.plot([run, hc.solve(run.problem, X0)], signals=["outputs"], log=["y"])) == 1
    assert len(hc.plot(hc.solve(run.problem, X0))) == 3
