"""The saved state of a controller in the user's own loop."""

import json
import os

import numpy as np
import pytest

import hybridctl as hc

MPC = {"name": "mpc", "horizon": 4}


@pytest.fixture
def problem(kreiss):
    return kreiss[0].replace(switching=hc.Switching(min_dwell=3))


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def test_a_restart_at_every_step_changes_no_action(problem, tmp_path):
    steady, restarted = hc.Online(problem, MPC), hc.Online(problem, MPC)
    rng, x = np.random.default_rng(0), np.array([1.0, 2.0])
    for k in range(9):
        hc.save(restarted, tmp_path / "state.json")
        json.loads((tmp_path / "state.json").read_text(), parse_constant=refuse)
        restarted = hc.load_online(tmp_path / "state.json")
        told = {"x_ref": rng.normal(size=(12, 2)), "u_max": np.inf} if k == 2 else {}
        action, again = steady.step(x, **told), restarted.step(x, **told)
        assert (action.mode, action.u.tolist()) == (again.mode, again.u.tolist())
        x = problem.system.step(x, *action)


def test_a_policys_own_memory_comes_back_exactly(problem, tmp_path):
    memory = {
        "gains": np.array([[1 / 3, -np.inf], [np.nan, 5e-324]]),
        "counts": np.zeros((0, 2), np.int64),
        "best": np.inf,
        "by mode": {0: [True, None], (1, 2): "inf", "$array": 2**70},
    }
    recalled = []

    class Policy(hc.Policy):
        def act(self, step):
            return hc.Action(0, np.zeros(1))

        def memory(self):
            return memory

        def recall(self, memory):
            recalled.append(memory)

    @hc.register
    class Remembering(hc.Controller):
        name, supports = "remembering", problem.features

        def design(self, problem, x0):
            return Policy()

    live = hc.Online(problem, "remembering")
    live.step([1, 2])
    hc.save(live, tmp_path / "state.json")
    hc.load_online(tmp_path / "state.json")
    np.testing.assert_equal(recalled, [memory])
    assert (recalled[0]["counts"].dtype, recalled[0]["counts"].shape) == (np.int64, (0, 2))


def test_a_state_that_cannot_be_saved_leaves_the_last_one_whole(problem, tmp_path, monkeypatch):
    file, live = tmp_path / "state.json", hc.Online(problem, MPC)
    hc.save(live, file)
    before, inner = file.read_bytes(), {"name": "branch-and-bound", "callback": lambda _: False}
    with pytest.raises(hc.ProblemError, match=r"controller\.inner\.callback .* cannot be saved"):
        hc.save(hc.Online(problem, MPC | {"inner": inner}), file)
    with pytest.raises(hc.ProblemError, match="extension"):
        hc.save(live, tmp_path / "state.toml")
    live.step([1, 2])

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        hc.save(live, file)
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [before]


def test_each_loader_names_the_right_one(problem, tmp_path):
    hc.save(hc.Online(problem, MPC), state := tmp_path / "state.json")
    hc.save(problem, plain := tmp_path / "problem.json")
    for load, file in ((hc.load, state), (hc.load_result, state)):
        with pytest.raises(hc.ProblemError, match="load_online"):
            load(file)
    with pytest.raises(hc.ProblemError, match=r"no loop's state.*load\(\)"):
        hc.load_online(plain)
    document = json.loads(state.read_text())
    document["online"]["controller"] = MPC | {"inner": {"name": "compiled", "folder": "."}}
    state.write_text(json.dumps(document))
    with pytest.raises(hc.ProblemError, match="would run that code"):
        hc.load_online(state)


def places(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_a_damaged_state_raises_only_the_toolboxs_errors(problem, tmp_path):
    file, live = tmp_path / "state.json", hc.Online(problem, MPC)
    live.step([1, 2], x_ref=np.arange(12.0).reshape(6, 2))
    hc.save(live, file)
    document, refused = json.loads(file.read_text()), 0
    for table, key in list(places(document["online"])):
        kept = table[key]
        for table[key] in (None, -1, 1e300, "a", [], {}):
            file.write_text(json.dumps(document))
            try:
                hc.load_online(file).step([1, 2])
            except hc.HybridctlError:
                refused += 1
        table[key] = kept
    assert refused > 100
