"""python-control, pandas and matplotlib."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hybridctl as hc

ct = pytest.importorskip("control")


def modes_of(system, dt):
    return [ct.ss(A, B, np.eye(2), 0, dt) for A, B in zip(system.A, system.B, strict=True)]


def test_from_statespace_keeps_and_checks_dt(kreiss):
    system, convert = kreiss[0].system, hc.SwitchedSystem.from_statespace
    assert convert(modes_of(system, 0.2)).dt == 0.2
    assert convert(modes_of(system, True)).dt is None
    sampled = convert(modes_of(system, 0), dt=0.2)
    np.testing.assert_allclose(sampled.B[1], ct.c2d(modes_of(system, 0)[1], 0.2).B)
    for periods, dt, message in (
        ((0, 0), None, "Give dt"),
        ((0, 1), 1, "mix"),
        ((1, 2), None, "one period"),
        ((1, 1), 2, "one period"),
    ):
        with pytest.raises(hc.ProblemError, match=message):
            convert([modes_of(system, period)[0] for period in periods], dt=dt)


def closed_loop(problem, controller):
    system = problem.system
    plant = ct.nlsys(
        lambda t, x, u, _: system.step(x, int(u[0]), u[1:]),
        inputs=["mode", *system.input_names],
        outputs=list(system.state_names),
        states=system.n_states,
        dt=system.dt or True,
        name="plant",
    )
    return ct.interconnect(
        [plant, hc.to_iosystem(problem, controller)], inplist=[], outlist=list(system.state_names)
    )


@pytest.mark.parametrize(
    ("name", "controller", "steps"),
    [
        ("kreiss", "branch-and-bound", 15),
        ("kreiss", "four-stage", 15),
        ("kreiss", "infinite-horizon", 25),
        ("drugs", {"name": "mpc", "horizon": 6}, 60),
        ("network", {"name": "mpc", "shrinking": True}, 30),
        ("converter", {"name": "mpc", "horizon": 6}, 50),  # the probe at x = 0 is infeasible
        ("converter", "branch-and-bound", 40),
    ],
)
def test_a_loop_in_python_control_gives_the_simulators_trajectory(name, controller, steps):
    case = hc.load(name)
    expected, loop = (
        hc.Simulator(case.problem).run(controller, case.x0, steps=steps),
        closed_loop(case.problem, controller),
    )
    for _ in range(2):
        response = ct.input_output_response(loop, expected.time, 0, [*case.x0, 0, 0])
        np.testing.assert_allclose(response.outputs.T, expected.states, rtol=1e-9, atol=1e-12)


def test_a_failure_inside_python_control_is_raised(kreiss):
    with pytest.raises(hc.UnsupportedProblemError, match="'mpc'"):
        ct.input_output_response(closed_loop(kreiss[0], "greedy"), np.arange(20), 0, [1, 2, 0, 0])
    with pytest.raises(hc.InfeasibleError):
        ct.input_output_response(
            closed_loop(hc.load("converter").problem, "mpc"), np.arange(2) / 2, 0, [9, 9, 0, 0]
        )


def test_to_control_and_to_pandas(kreiss):
    result = hc.solve(*kreiss)
    response, frame = result.to_control(), result.to_pandas()
    assert (response.states == result.states.T).all()
    assert response.inputs.shape == (1, 16)
    assert list(frame.columns) == ["x[0]", "x[1]", "u[0]", "mode"]
    assert frame["mode"].iloc[:-1].tolist() == result.modes.tolist()
    assert frame.iloc[-1].isna().tolist() == [False, False, True, True]
    case = hc.load("drugs")
    result = hc.solve(case.problem, case.x0)
    assert (result.to_control().inputs[0, :-1] == result.modes).all()


def test_each_missing_extra_gives_its_install_hint(kreiss, monkeypatch):
    from hybridctl import study

    result = hc.solve(*kreiss)
    uses = {
        ("control", "control"): result.to_control,
        ("pandas", "pandas"): result.to_pandas,
        ("pyscipopt", "scip"): lambda: hc.solve(*kreiss, "miqp", solver="scip"),
        ("distributed", "dask"): lambda: study.run("greedy", "kreiss", client="unused"),
    }
    for (module, extra), use in uses.items():
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(hc.PluginError, match=rf"pip install .*\[{extra}\]"):
            use()


def test_a_run_is_drawn_with_its_reference_and_bounds_on_the_given_axes():
    case = hc.load("converter")
    result, axes = hc.solve(case.problem, case.x0), plt.subplots(2)[1]
    assert (hc.plot(result, ax=axes) == axes).all()
    levels = {line.get_ydata()[0] for line in axes[0].lines}
    assert levels == {1.2, 5.6, 1.35, 5.65, 1.15, 1.55, 5.45, 5.85}
    assert (axes[1].lines[0].get_ydata()[:-1] == result.modes).all()
    with pytest.raises(hc.ProblemError, match="2 axes"):
        hc.plot(result, ax=axes[0])


def test_a_distant_bound_does_not_flatten_the_plot(kreiss):
    problem = kreiss[0].replace(bounds=hc.Bounds(u_min=-2, u_max=1000))
    low, high = hc.plot(hc.solve(problem, kreiss[1]))[1].get_ylim()
    assert low < -2 < high < 1


def test_names_stay_text_in_plots(kreiss):
    A, B = kreiss[0].system.A, kreiss[0].system.B
    names = {"mode_names": [r"$\bad$", "[bold]"], "state_names": ["_hidden", "$a^$"]}
    problem = kreiss[0].replace(system=hc.SwitchedSystem(A, B, **names))
    axes = hc.plot(
        {r"$\oops$": hc.solve(problem, [1, 2]), "b": hc.solve(problem, [1, 2], "greedy")}
    )
    axes[0].figure.canvas.draw()  # raises if a name is read as mathematics
    hc.plot_regions(problem, "greedy", resolution=5).figure.canvas.draw()
    assert axes[0].get_legend().get_texts()[0].get_text() == "_hidden"


def test_mode_regions():
    system = hc.SwitchedSystem([np.diag([0, 1]), np.diag([1, 0])])  # each mode clears one state
    ax = hc.plot_regions(
        hc.Problem(system, 1, 1), "exact-dp", limits=[(0, 3), (0.5, 1.5)], resolution=4
    )
    assert ax.collections[0].get_array().tolist() == [[1, 0, 0, 0]] * 2 + [[1, 1, 0, 0]] * 2


def test_the_regions_of_a_planner_are_those_of_the_exact_law(kreiss):
    problem = kreiss[0].replace(horizon=6)
    maps = [
        hc.plot_regions(problem, name, resolution=10) for name in ("branch-and-bound", "exact-dp")
    ]
    assert (maps[0].collections[0].get_array() == maps[1].collections[0].get_array()).all()
