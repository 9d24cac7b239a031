"""The registry, the conformance checks and the template."""

import itertools
import json
import subprocess
import sys
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest

import hybridctl as hc
from hybridctl._strategy.registry import Registry, registry
from hybridctl.testing import _samples, checks, parametrize_with_checks
from scratch import PIP_INSTALL, environment

ROOT = Path(__file__).parents[2]


class Idle(hc.Controller):
    name = "idle"
    supports = frozenset({hc.Feature.REFERENCES, hc.Feature.OFFSETS, hc.Feature.MAX_USES})

    def choose(self, problem, step):
        return hc.Action(step.allowed_modes[0], np.zeros(problem.system.n_inputs))

    def design(self, problem, x0):
        return type(
            "IdlePolicy", (hc.Policy,), {"act": lambda _, step: self.choose(problem, step)}
        )()


class Residuals(hc.Relaxation):
    name = "residuals"

    def relax(self, problem, x0):
        system, N = problem.system, problem.horizon
        scores = np.tile(np.linalg.norm(system.A @ x0 + system.c, axis=1), (N, 1))
        return hc.Relaxed(np.tile(x0, (N + 1, 1)), np.zeros((N, system.n_inputs)), scores)


class Lowest(hc.Projection):
    name = "lowest"

    def project(self, problem, x0, relaxed):
        return problem.automaton.shortest_path(relaxed.scores)


def test_strategies_from_a_script_run_by_name(kreiss):
    for cls in (Idle, Residuals, Lowest):
        assert hc.register(cls) is cls
    assert "idle" in hc.available()["controllers"]
    assert not hc.solve(*kreiss, "idle").inputs.any()
    results = [
        hc.solve(*kreiss, "four-stage", relaxation=relaxation, projection=projection)
        for relaxation, projection in (("residuals", {"name": "lowest"}), (Residuals(), "min-norm"))
    ]
    assert results[0].cost == results[1].cost != hc.solve(*kreiss, "four-stage").cost


def test_running_a_cell_again_replaces_its_class_but_no_other():
    for _ in range(2):
        cls = hc.register(type("Mine", (Lowest,), {"__module__": "__main__"}))
    assert registry().find("projection", "lowest") is cls
    with pytest.raises(hc.PluginError, match="from __main__ and elsewhere"):
        hc.register(type("Other", (Lowest,), {"__module__": "elsewhere"}))
    with pytest.raises(hc.PluginError, match=r"hybridctl_sparse\) and"):
        hc.register(type("Thief", (Lowest,), {"name": "min-norm"}))
    with pytest.raises(hc.PluginError, match="must define project"):
        hc.register(type("Half", (hc.Projection,), {"name": "half"}))


def test_unknown_names_and_options_get_the_nearest():
    with pytest.raises(hc.PluginError, match="Did you mean 'four-stage'"):
        hc.make_controller("four_stage")
    with pytest.raises(hc.ProblemError, match="Did you mean 'time_limit'"):
        hc.make_controller({"name": "branch-and-bound", "timelimit": 1})
    with pytest.raises(hc.ProblemError, match="Did you mean 'passes'"):
        hc.make_controller("four-stage", relaxation={"name": "l1", "pases": 1})
    with pytest.raises(hc.ProblemError, match="already made"):
        hc.make_controller(Idle(), gap=1)


PLUGIN = """
import hybridctl as hc
class P(hc.Projection):
    name = {name!r}
    def project(self, problem, x0, relaxed): ...
{mark}
def {hook}(): return [P]
"""


def test_broken_plugins_are_reported_and_the_others_load(tmp_path, monkeypatch):
    good = {"name": "fine", "mark": "@hc.hookimpl", "hook": "hybridctl_projections"}
    sources = {
        "a_crash": "import not_there",
        "b_typo": PLUGIN.format(**good | {"hook": "hybridctl_projection"}),
        "c_unmarked": PLUGIN.format(**good | {"mark": ""}),
        "d_wrong_kind": PLUGIN.format(**good | {"hook": "hybridctl_controllers"}),
        "e_good": PLUGIN.format(**good),
        "f_twin": PLUGIN.format(**good | {"name": "twin"}),
        "g_twin": PLUGIN.format(**good | {"name": "twin"}),
    }
    for module, source in sources.items():
        (tmp_path / f"{module}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    found = Registry(EntryPoint(module, module, "hybridctl") for module in sources)
    causes = ["not_there", "Did you mean 'hybridctl_projections'", "no hook", "is no controller"]
    for module, cause, failure in zip(sources, causes, found.failures, strict=False):
        assert module in failure
        assert cause in failure
    assert len(found.failures) == 4
    assert found.find("projection", "fine").__module__ == "e_good"
    with pytest.raises(hc.PluginError, match="from f_twin and g_twin"):
        found.find("projection", "twin")
    with pytest.raises(hc.PluginError, match=r"Unknown controller.*a_crash failed"):
        found.find("controller", "missing")


def test_listing_imports_no_heavy_package():
    code = "import sys, hybridctl; hybridctl.available(); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"cvxpy", "numba", "matplotlib", "scipy"} & set(modules.stdout.split())


# "compiled" runs one problem's export, so it has no settings that serve all the samples.
BUILT_IN = [name for name in itertools.chain(*hc.available().values()) if name != "compiled"]


@parametrize_with_checks(*BUILT_IN, Residuals, Lowest)
def test_conformance(check):
    check()


def test_the_samples_have_every_feature_and_a_negative_cost():
    assert frozenset().union(*(x.features for x, _ in _samples().values())) == set(hc.Feature)
    assert hc.solve(*_samples()["negative cost"], "exact-dp").cost < 0


def broken(base, **members):
    return type("Broken", (base,), members)()


def _boasts(self, problem, x0):
    policy = Idle.design(self, problem, x0)
    policy.lower_bound = hc.solve(problem, x0).cost + 0.01
    return policy


def _ignores(**arguments):
    """An exact controller that claims every feature, but designs for other `arguments`."""

    def design(self, problem, x0):
        policy = hc.make_controller("exact-dp").design(problem.replace(**arguments), x0)
        policy.lower_bound = None
        return policy

    return broken(Idle, design=design, supports=frozenset(hc.Feature))


def _remembers(self, problem, x0, relaxed):
    self.last = x0
    return Lowest.project(self, problem, x0, relaxed)


def _relaxed_with(**changes):
    def relax(self, problem, x0):
        relaxed = Residuals.relax(self, problem, x0)
        return relaxed._replace(
            **{key: change(getattr(relaxed, key)) for key, change in changes.items()}
        )

    return broken(Residuals, relax=relax)


@pytest.mark.parametrize(
    ("strategy", "label"),
    [
        (
            broken(Idle, choose=lambda _, p, step: hc.Action(0, np.zeros(p.system.n_inputs))),
            "max_uses",
        ),
        (broken(Idle, choose=lambda _, p, step: hc.Action(0, [-step.x[0]])), "moved origin"),
        (broken(Idle, choose=lambda *_: hc.Action(0, np.random.default_rng().random(1))), "plain"),
        (broken(Idle, design=_boasts), "plain"),
        (broken(Idle, design=_boasts, supports=frozenset(hc.Feature)), "negative cost"),
        (_ignores(forecast=None, system=_samples()["plain"][0].system), "moved origin"),
        (_ignores(u_price=None), "price as reference"),
        (_ignores(switching=None), "device rules"),
        (_ignores(switching=None), "initial_dwell"),
        (_ignores(bounds=None), "per-step bounds"),
        (_ignores(constraints=None), "constraints"),
        (_ignores(constraints=None), "limited levels"),
        (_ignores(terminal=None), "terminal"),
        (_ignores(guards=None), "guards"),
        (_relaxed_with(scores=np.negative), "order of scores"),
        (_relaxed_with(scores=np.transpose), "plain"),
        (_relaxed_with(states=np.zeros_like), "plain"),
        (_relaxed_with(scores=lambda scores: scores * np.nan), "plain"),
        (broken(Lowest, project=lambda _, p, x0, r: r.scores.argmin(axis=1)), "dwell times"),
        (
            broken(Lowest, project=lambda _, p, x0, r: p.automaton.shortest_path(-r.scores)),
            "clear scores",
        ),
        (broken(Lowest, project=_remembers), "settings"),
    ],
)
def test_broken_strategies_fail_their_check(strategy, label):
    with pytest.raises(AssertionError):
        dict(checks(strategy))[label]()


def test_the_template_installs_passes_its_tests_and_runs_from_the_command_line(tmp_path):
    run, template = environment(tmp_path, with_hybridctl=True), ROOT / "plugins" / "template"
    run(*PIP_INSTALL, template)
    settings = "--set", "relaxation=huber", "--set", "projection=majority", "--set", "polish=true"
    out, _ = run("hybridctl", "solve", "kreiss", "-c", "four-stage", *settings, "--json")
    assert json.loads(out)["cost"] < 8.6
    assert "passed" in run("pytest", "-p", "no:cacheprovider", template / "tests")[0]
