"""pandas objects whose labels are the system's names, in another order."""

import numpy as np
import pytest

import hybridctl as hc

pd = pytest.importorskip("pandas")
X, U, W, DEVICES, ROWS = ["a", "b", "c"], ["u", "v"], ["sun", "wind"], ["p", "q"], ["r", "s"]
MODES = ["off", "one", "two", "both"]
NAMES = {"state_names": X, "input_names": U, "forecast_names": W, "mode_names": MODES}


def plain(values, *axes):
    return np.array(values)


def rolled(values, *axes):
    """Return the values with labels, and each axis in another order."""
    labelled = pd.Series(values, axes[0]) if len(axes) == 1 else pd.DataFrame(values, *axes)
    return labelled.iloc[tuple(np.roll(range(len(axis)), 1) for axis in axes)]


def stated(given):
    rng = np.random.default_rng(0)

    def drawn(*axes):
        return given(rng.uniform(0.1, 0.2, [len(axis) for axis in axes]), *axes)

    devices = [hc.Device(name, drawn(X)) for name in DEVICES]
    system = hc.SwitchedSystem.from_continuous(
        drawn(X, X),
        [drawn(X, U) for _ in MODES],
        drawn(MODES, X),
        E=drawn(X, W),
        dt=1,
        devices=devices,
        **NAMES,
    )
    x = given(rng.uniform(size=(2, 3)), ROWS, X)
    rows = hc.Constraint(
        x=x.loc[ROWS] if given is rolled else x,
        u=drawn(ROWS, U),
        levels=drawn(ROWS, DEVICES),
        max=drawn(ROWS),
        soft=drawn(ROWS),
    )
    return hc.Problem(
        system,
        2,
        Q=hc.per_step([drawn(X) + 5, hc.per_mode(drawn(MODES) + 5)]),
        R=drawn(U) + 5,
        S=drawn(X, U),
        Qf=given(np.diag([1, 2, 3]) + 0.5, X, X),
        forecast=drawn(W),
        final_price=drawn(X),
        switch_cost=hc.per_device(drawn(DEVICES)),
        switching=hc.Switching(
            min_dwell=given([1, 2, 3, 4], MODES), allowed=given(np.tri(4), MODES, MODES)
        ),
        bounds=hc.Bounds(x_max=drawn(X), soft=drawn(X)),
        constraints=iter([rows]),
        terminal=hc.Constraint(x=drawn(X), max=1),
        guards={"two": hc.Constraint(u=drawn(U), max=1)},
    )


def test_every_argument_is_read_by_its_labels(tmp_path):
    for given in (plain, rolled):
        hc.save(stated(given), tmp_path / f"{given.__name__}.json")
    assert (tmp_path / "rolled.json").read_text() == (tmp_path / "plain.json").read_text()


SYSTEM = hc.SwitchedSystem(
    np.eye(3), devices=[hc.Device(name, [0, 0, 0]) for name in DEVICES], state_names=X
)


def test_a_column_and_a_matrix_with_one_labelled_axis():
    weight = pd.DataFrame(np.diag([3, 1, 2]), columns=["c", "a", "b"])
    problem = hc.Problem(SYSTEM, 2, Q=weight, x_ref=rolled([1, 2, 3], X).to_frame())
    assert problem.Qf.tolist() == np.diag([1, 2, 3]).tolist()
    assert problem.x_ref[0].tolist() == [1, 2, 3]


def test_without_names_the_labels_of_a_order_the_plant():
    system = hc.SwitchedSystem(pd.DataFrame(np.eye(3), X, X), c=rolled([1, 2, 3], X))
    assert system.c.tolist() == [[1, 2, 3]]


def test_labels_that_fit_in_part_are_refused():
    with pytest.raises(hc.ProblemError, match=r"bounds\.soft has 'b' at place 0"):
        hc.Problem(SYSTEM, 2, bounds=hc.Bounds(soft=pd.Series({"b": 1, "z": 2, "c": 3})))


def test_a_loop_reads_its_signals_by_their_labels():
    problem, push = hc.Problem(SYSTEM, 2, Q=1), rolled([1.0, 2, 3], X)
    for keywords in (
        {"disturbance": pd.DataFrame([push, push])},
        {"disturbance": lambda k, rng: push},
        {"plant": lambda k, x, mode, u: push},
    ):
        run = hc.Simulator(problem, **keywords).run("greedy", [0, 0, 0])
        assert run.states[1].tolist() == [1, 2, 3]
    live = hc.Online(problem.replace(switch_cost=1), "greedy")
    assert live.step([0, 0, 0], applied=pd.Series({"q": 1, "p": 0})).mode == 1
