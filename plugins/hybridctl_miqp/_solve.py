"""Solve the program, make its schedule exact, and decide what may be claimed of it."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import explain_infeasible
from hybridctl_miqp._affine import Program
from hybridctl_miqp._box import find_box
from hybridctl_miqp._choice import device_groups
from hybridctl_miqp._peers import Peers
from hybridctl_miqp._policy import SchedulePolicy, best_run
from hybridctl_miqp._program import Form
from hybridctl_miqp._solvers import Answer, LicenceError, Request, backend
from hybridctl_miqp._stages import Kinds, Stages, is_quadratic

_ROUNDS = 8
_NOTICED = 0.05  # seconds of importing and compiling
_MARGIN = {False: 1e-10, True: 1e-7}  # the share taken off a solver's bound, by whether quadratic
_WRONG = 1e-6  # a bound that is this share above a schedule's cost is the solver's mistake


class _Plan(NamedTuple):
    cost: float
    policy: hc.Policy


def prepare(problem: hc.Problem, solver: str) -> None:
    """Import the solver, and compile what the other controllers lend."""
    backend(solver)
    if Peers(problem, problem.x_ref[0]).apply:
        for name in ("branch-and-bound", "greedy"):
            hc.make_controller(name).prepare(problem)


class Solve:
    """One design, in rounds.

    A solver keeps its rows only to a tolerance. So its schedule may prove infeasible, or dearer
    than it said. That schedule is then priced exactly, cut off, and the solver asked again.
    """

    def __init__(self, problem: hc.Problem, x0: hc.Array, request: Request) -> None:
        self._problem, self._request, self._run = problem, request, backend(request.solver)
        self._stages = stages = Stages.of(problem, x0)
        self._kinds, self._peers = Kinds.of(stages), Peers(problem, x0)
        sizes = [len(device.levels) for device in problem.system.devices]
        self._groups = device_groups(sizes, stages, self._kinds, problem.tracks)
        self._known = self._peers.plain_run() if self._kinds.boxed.any() else None
        self._margin = _MARGIN[is_quadratic(problem)]
        self._tried: list[hc.IntArray] = []
        self._best: _Plan | None = None
        self._bound: float | None = None
        self._status, self._seconds = "infeasible", 0.0
        self._noise = self._resolution = 0.0  # costs that round-off, and the solver, cannot see
        self._cost_size = abs(self._known.cost) if self._known else None
        self._valid = True
        if self._known and not np.isfinite([problem.rows.u_low, problem.rows.u_high]).all():
            box = find_box(stages, self._kinds)  # a proof is not to rest on that run's cost alone
            self._valid = box is not None and box.valid

    def policy(self, importing: float) -> hc.Policy:
        """Return the policy of the solver's best schedule, after some seconds of `importing`."""
        for _ in range(_ROUNDS):
            with contextlib.suppress(*[hc.SolverError] * (self._best is not None)):
                if self._round() and not self._closed() and self._seconds < self._request.seconds:
                    continue
            break
        if self._best is None:
            raise self._failure()
        cost, policy = self._best
        stats = {
            "solver": self._request.solver,
            "solver_status": self._status,
            "solver_seconds": self._seconds,
        }
        if self._bound is not None:
            bound = cost if abs(cost - self._bound) <= self._noise else self._bound
            claim = min(bound, cost) - self._margin * abs(cost)
            priced = hc.Feature.PRICES in self._problem.features
            stats["solver_bound"] = claim if priced else max(claim, 0.0)
            if self._valid and claim > -math.inf and self._stands(bound, claim, cost):
                policy.lower_bound, policy.tolerance = claim, self._request.gap
        if (loading := importing + self._peers.compile_seconds()) > _NOTICED:
            stats["compile_seconds"] = loading
        policy.stats = stats
        return policy

    def _stands(self, bound: float, claim: float, cost: float) -> bool:
        """On a badly scaled program, presolve can cut the optimum off and still report a proof."""
        rival = min(self._peers.searched_cost(), self._known.cost if self._known else math.inf)
        return bound <= cost + _WRONG * abs(cost) and claim <= rival + self._noise

    def _closed(self) -> bool:
        if self._best is None or self._bound is None:
            return self._best is not None
        share = max(self._request.gap - 2 * self._margin, 3 * self._margin)
        # A first round did not know the size of the cost, so a second one may see more.
        unseen = self._noise + 2 * self._resolution * (len(self._tried) > 1)
        return self._best.cost - self._bound <= share * abs(self._best.cost) + unseen

    def _round(self) -> bool:
        """Ask the solver for a schedule that is not yet tried; return whether to go on."""
        answer, modes = self._ask()
        self._seconds += answer.seconds
        exhausted = answer.status == "infeasible"
        self._status = "optimal" if exhausted and self._best else answer.status
        if answer.bound is not None and (self._bound is not None or not self._tried):
            rest = math.inf if exhausted else answer.bound
            bound = min(rest, self._best.cost if self._best else math.inf)
            self._bound = bound if self._bound is None else max(self._bound, bound)
        if modes is None:
            return False
        self._tried.append(modes)
        try:
            self._follow(modes)
        except hc.SolverError:  # its cost is unknown, so no later bound may leave it out
            self._valid = False
        return answer.status == "optimal"

    def _ask(self) -> tuple[Answer, hc.IntArray | None]:
        """Return the solver's answer, with its bound as a cost, and its modes."""
        nothing = Answer("infeasible", None, math.inf, 0.0), None
        if (box := find_box(self._stages, self._kinds, self._known)) is None:
            return nothing
        self._valid &= box.valid
        form = Form(self._stages, self._kinds, box, self._groups, self._problem.tracks)
        for tried in self._tried:
            form.choice.exclude(tried)
        if (program := form.builder.program(self._cost_size)) is None:
            return nothing
        request = self._request._replace(
            gap=max(0.9 * self._request.gap - 3 * self._margin, 0.0),
            seconds=self._request.seconds - self._seconds,
        )
        try:
            answer = self._run(program, request)
        except LicenceError:
            if not self._kinds.split.any():
                raise
            self._kinds = self._kinds._replace(split=np.zeros_like(self._kinds.split))
            return self._ask()
        if answer.status == "infeasible" and (again := request.without_presolve(answer.seconds)):
            second = self._run(program, again)
            answer = second._replace(seconds=answer.seconds + second.seconds)
        modes = None if answer.z is None else form.choice.modes(program.variables(answer.z))
        return answer._replace(bound=self._as_cost(answer, program)), modes

    def _as_cost(self, answer: Answer, program: Program) -> float | None:
        """Return the bound, less what the solver takes for no improvement. Zero stays zero."""
        if answer.z is not None:
            terms = abs(program.offset) + np.abs(program.cost) @ np.abs(answer.z)
            self._noise = 1e-12 * float(terms) * program.unit
        self._resolution = (1e-7 if len(program.f) else 1e-6) * program.unit
        if answer.bound is None:
            return None
        bound = answer.bound * program.unit
        return bound - self._resolution * (abs(bound) > self._noise)

    def _follow(self, modes: hc.IntArray) -> None:
        """Price a schedule exactly, and keep it if it is the best."""
        problem, stages, n = self._problem, self._stages, len(self._stages.x0)
        if followed := self._peers.follow(modes):
            plan = _Plan(*followed)
        elif (y := best_run(stages.along(modes, 0, stages.x0))) is not None:
            cost = problem.cost(y[:, :n], y[:-1, n:], modes)
            plan = _Plan(cost, SchedulePolicy(problem, stages, modes, y))
        else:
            return
        if self._best is None or plan.cost < self._best.cost:
            self._best, self._cost_size = plan, abs(plan.cost)

    def _failure(self) -> hc.HybridctlError:
        problem, solver = self._problem, self._request.solver
        for track in problem.tracks:
            with contextlib.suppress(hc.TooLargeError):
                _ = track.automaton  # it raises InfeasibleError if its rules alone admit nothing
        reason = explain_infeasible(problem, self._stages.x0)
        infeasible = self._status == "infeasible" and self._known is None
        refuted = infeasible and self._peers.searched_cost() < math.inf
        if reason or (infeasible and self._valid and not refuted):
            return hc.InfeasibleError(
                "No schedule obeys the switching rules and keeps the bounds and constraints. "
                + (reason or f"{solver} has proven it. Loosen them, or make a limit soft.")
            )
        if self._status == "time limit":
            return hc.SolverError(
                f"'miqp' found no schedule before {solver} ran out of time, after "
                f"{self._seconds:.3g} s. Raise time_limit, or shorten the horizon."
            )
        return hc.SolverError(
            f"'miqp' found no schedule that keeps the limits ({solver}: {self._status}), which "
            "does not prove that there is none. Bound the states and inputs more closely, or try "
            "'branch-and-bound'."
        )
