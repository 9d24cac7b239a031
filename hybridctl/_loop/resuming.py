"""The state of an `Online` as plain data and arrays, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridctl._arrays import Array, check_count
from hybridctl._errors import HybridctlError, ProblemError
from hybridctl._loop.observer import Belief
from hybridctl._loop.online import Online
from hybridctl._loop.referee import LoopState
from hybridctl._loop.stepper import Moment
from hybridctl._loop.view import own_sizes
from hybridctl._problem.memory import history_from, history_to, read_array
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Step
from hybridctl._strategy.registry import spec_of


def state_of(live: Online) -> dict[str, Any]:
    """Return all that `restored` needs: a Problem, and otherwise plain data and arrays."""
    controller, estimator = ({"name": x} if isinstance(x, str) else spec_of(x) for x in live._specs)
    state = {"problem": live.problem, "controller": controller, "run": None}
    if estimator is not None:
        state |= {"estimator": estimator, "estimate": live._prior[: own_sizes(live.problem)[0]]}
    if live._stepper.delay:
        state["delay"] = live._stepper.delay
    if (now := live._last) is not None:
        state["run"] = _run_of(live, now)
    return state


def _run_of(live: Online, now: Moment) -> dict[str, Any]:
    at, prior, waiting, given, design, told, belief, action, planned = now
    assert design is not None
    assert belief is not None
    assert action is not None
    memory = design.policy.memory()
    return _place_of(at) | {
        "x0": design.x0,
        "x": belief.x,
        "mode": action[0],
        "profiles": dict(at.overrides),
        "policy": memory,
        "past": live._past if memory is None else [],
        "loop": {
            "origin": _place_of(design.origin),
            "u": action[1],
            "reading": live._reading,
            "prior": prior._asdict(),
            "filtered": belief.filtered,
            "waiting": waiting,
            "told": told,
            "given": given,
            "planned": planned,
        },
    }


def _place_of(at: LoopState) -> dict[str, Any]:
    return {"step": at.k, "before": at.mode, "nodes": at.nodes, "rules": history_to(at.history)}


def restored(state: Mapping[str, Any]) -> Online:
    """Return the `Online` whose `state_of` this is."""
    options = {key: state[key] for key in ("estimator", "estimate", "delay") if key in state}
    live = Online(state["problem"], state["controller"], **options)
    try:
        if (run := state["run"]) is not None:
            _resume(live, run)
    except HybridctlError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ProblemError(f"The saved run is damaged ({type(error).__name__}: {error}).") from None
    return live


class _Reader:
    """Checks the parts of a saved run against a problem, and against a new filter's state."""

    def __init__(self, problem: Problem, fresh: Belief) -> None:
        self._problem, self._system, self._fresh = problem, problem.system, fresh.filtered

    def state(self, name: str, value: Any) -> Array:
        return read_array(name, value, (self._system.n_states,))

    def mode(self, name: str, value: Any) -> int | None:
        return None if value is None else self._system._numbering.read(name, value)

    def action(self, mode: Any, u: Any) -> tuple[int, Array]:
        return self._system._numbering.read("mode", mode), read_array(
            "u", u, (self._system.n_inputs,)
        )

    def place(self, saved: Mapping[str, Any]) -> LoopState:
        nodes = saved["nodes"] and tuple(check_count("nodes", j) for j in saved["nodes"])
        history = history_from(self._problem._logic, saved["rules"])
        k, before = check_count("step", saved["step"]), self.mode("before", saved["before"])
        return LoopState(k, before, history, nodes or None, {})

    def belief(self, x: Any, filtered: Any, came: Any = None) -> Belief:
        if came is not None:
            came = self.state("x", came[0]), *self.action(came[1], came[2]), dict(came[3])
        if self._fresh is None:
            return Belief(self.state("x", x), None, came)
        for key, fresh in self._fresh.items():
            read_array(f"The filter's {key}", filtered[key], np.shape(fresh))
        return Belief(self.state("x", x), dict(filtered), came)


def _resume(live: Online, run: Mapping[str, Any]) -> None:
    stepper, start = live._stepper, live._stepper.start(live._prior)
    read, system = _Reader(live.problem, start.prior), live.problem.system
    x0, at = read.state("x0", run["x0"]), read.place(run)
    if (loop := run.get("loop")) is None:  # format 2 had neither a filter nor a delay
        loop = {"origin": None, "u": np.zeros(system.n_inputs), "reading": run["x"], "told": ()}
        loop |= {"prior": {"x": run["x"], "filtered": None}, "filtered": None, "given": {}}
        loop |= {"waiting": [], "planned": (run["x"], run["before"])}
    origin = start.at if loop["origin"] is None else read.place(loop["origin"])
    design = stepper.design(start.prior, origin, x0)
    if design.embedded:
        raise ProblemError(f"{stepper.name!r} keeps its own filter, which cannot be restored.")
    nodes = stepper.ends_with(design)
    origin = origin if origin.k else origin._replace(nodes=nodes)
    if run["policy"] is not None:
        design.policy.recall(run["policy"])
    past = origin
    for k, (x, mode) in enumerate(run["past"]):
        if k:
            past = stepper.referee.after(past, system._numbering.read("past", mode))
        live._past.append((x := read.state("past", x), past.mode))
        allowed = stepper.referee.always_allowed or stepper.referee.allowed(past)
        design.policy.act(Step(k, x.copy(), past.mode, allowed))
    given = dict(loop["given"])
    if run["profiles"]:
        at = stepper.override(at, run["profiles"], 0)
        live._ends.renew(at.k, {}, at.overrides, given)
    if len(loop["waiting"]) != stepper.delay:
        raise ValueError(f"{len(loop['waiting'])} actions wait, under a delay of {stepper.delay}")
    live._reading = live._sensed.read("reading", loop["reading"])
    live._last = Moment(
        at,
        read.belief(**loop["prior"]),
        tuple(read.action(*action) for action in loop["waiting"]),
        given,
        design._replace(origin=design.origin._replace(nodes=origin.nodes)),
        tuple(system._numbering.read("told", mode) for mode in loop["told"]),
        read.belief(run["x"], loop["filtered"]),
        read.action(run["mode"], loop["u"]),
        (read.state("planned", loop["planned"][0]), read.mode("planned", loop["planned"][1])),
    )
