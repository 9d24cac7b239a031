"""Run a solver on the program in rounds, make its schedules exact, and keep what is proven.

A solver keeps its rows only to a tolerance, and is given a relaxation of the problem. So its
schedule may prove infeasible, or dearer than it said. The next round then poses the program at the
scale of the best run, with tangents at each run so far, and with what was tried in vain cut off.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from typing import NamedTuple, Protocol

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_plan.milp.box import MODERATE, Box, find_box
from hybridctl_plan.milp.data import ProblemData, Run
from hybridctl_plan.milp.formulation import Formulation, Hull
from hybridctl_plan.milp.growth import errors_stay_small
from hybridctl_plan.milp.scale import Scale
from hybridctl_plan.milp.schedule import best_inputs
from hybridctl_plan.milp.strengthening import with_whole_steps
from hybridctl_plan.programs.builder import Answer, Program
from hybridctl_plan.programs.highs import Listener
from hybridctl_plan.reach import sweep

_TOLERANCE = 1e-6  # what a solver takes for no improvement, in the program's unit of cost
_MARGIN = {False: 1e-10, True: 1e-7}  # the share taken off a solver's bound, by whether quadratic
_WRONG = 1e-6  # a bound that is this share above a schedule's cost is the solver's mistake
_FEW_SCHEDULES = 500  # so few are priced one by one, where no solver's bound can be trusted
_ROUGH_GAP = 0.05  # for a first run, where the box is a guess until there is one
_IDLE_ROUNDS = 8  # in a row that gain nothing are the last


class Request(NamedTuple):
    """What a solver is asked for.

    Attributes
    ----------
    gap, seconds : float
    start : ndarray or None
        Values of the program's integers to start from.
    residuals : list of ndarray
        The residual of each of the program's squares in some good runs; NaN where it has no part.
    listener : Listener
        To be told of each better solution and of the bound, if the solver can.
    """

    gap: float
    seconds: float
    start: hc.Array | None
    residuals: list[hc.Array]
    listener: Listener


class Solver(Protocol):
    """A general solver, and the form of the `hull` that it is to get."""

    hull: Hull

    def __call__(self, program: Program, request: Request) -> Answer:
        """Solve a program."""


class Partner:
    """Whoever works on the same problem meanwhile. This one knows nothing, and never says stop.

    Its methods are called on the solver's threads.
    """

    def schedule(self) -> hc.IntArray | None:
        """Return the best modes (N,) that it knows."""
        return None

    def found(self, modes: hc.IntArray) -> None:
        """Take modes (N,) that keep the limits to the solver's tolerance."""

    def should_stop(self, bound: float) -> bool:
        """Take the bound so far, and return whether to stop."""
        return False


class MixedIntegerSolve:
    """One problem from `x0` (n,), with the `best` run so far and a `bound` on all.

    Attributes
    ----------
    best : Run or None
    bound : float
        It is inf if there is no schedule, and -inf where nothing can be claimed.
    solver_bound : float or None
        The same without the doubts about a guessed box or the plant's growth.
    status : str
        That of the last round's `Answer`.
    seconds : float
        The solver's own time.
    """

    def __init__(
        self, problem: hc.Problem, x0: hc.Array, solver: Solver, partner: Partner | None = None
    ) -> None:
        self.problem, self.data = problem, ProblemData.of(problem, x0)
        self._posed = with_whole_steps(self.data)
        self._steady = functools.cache(functools.partial(errors_stay_small, self.data))
        self.best: Run | None = None
        self.bound, self.status, self.seconds = -math.inf, "infeasible", 0.0
        self.solver_bound: float | None = None
        self._solver, self._partner, self._scale = (
            solver,
            partner or Partner(),
            Scale(self.data.sizes),
        )
        self._unused: list[Run] = []  # whose tangents the solver has not had yet
        self._margin = _MARGIN[False]
        self._tried: dict[bytes, float] = {}  # a proven bound on the cost of each schedule
        self._excluded: dict[bytes, hc.IntArray] = {}

    @staticmethod
    def prepare() -> None:
        """Compile or load the kernel that a solve calls."""
        load(sweep)

    def offer(self, modes: hc.IntArray) -> None:
        """Price admissible modes (N,) exactly, and keep the run if it is the best."""
        if (key := modes.tobytes()) in self._tried:
            return
        self._tried[key], data, n = -math.inf, self.data, len(self.data.x0)
        with contextlib.suppress(hc.SolverError):
            if (found := best_inputs(data.along(modes, 0, data.x0))) is None:
                self._tried[key] = math.inf
                return
            y, doubt = found
            parts = self.problem.cost_parts(y[:, :n], y[:-1, n:], modes)
            cost, prices = sum(parts.values()), data.y_price * y
            each = zip(data.groups, data.settings(modes), strict=True)
            paid = [x.price[np.arange(len(own)), own] for x, own in each]
            terms = cost - parts["prices"] + np.abs(prices).sum() + np.abs(paid).sum()
            self._tried[key] = cost - doubt
            self._unused.append(run := Run(modes, y, cost, float(terms)))
            if self.best is None or cost < self.best.cost:
                self.best, self._scale = run, self._scale.fitted(run)
            if self.bound > cost + _WRONG * run.terms:  # the solver was wrong
                self.bound = -math.inf

    def run(self, gap: float, seconds: float) -> None:
        """Take rounds until the `gap` is closed, the `seconds` are over, or they gain no more."""
        self._deadline, idle = time.perf_counter() + seconds, 0
        while idle < _IDLE_ROUNDS:
            if (modes := self._partner.schedule()) is not None:
                self.offer(modes)
            before = self.best, self.solver_bound
            if not self._round(gap) or self._closed(gap) or self._stopped():
                break
            idle = idle + 1 if self.best is before[0] and self.solver_bound == before[1] else 0
        if not (self.proven(gap) or self._stopped() or self.solver_bound is None):
            self._enumerate()

    def proven(self, gap: float) -> bool:
        """Whether the `gap` is closed, or no schedule can exist."""
        return self._within(gap, self.bound) or self.bound == math.inf

    def _stopped(self) -> bool:
        if late := time.perf_counter() >= self._deadline:
            self.status = "time limit"
        return late or self._partner.should_stop(self.bound)

    def _within(self, gap: float, bound: float) -> bool:
        cost = math.nan if self.best is None else self.best.cost
        return cost - bound <= max(gap, 3 * self._margin) * abs(cost)

    def _enumerate(self) -> None:
        """Price every schedule, if there are few."""
        problem, N = self.problem, self.problem.horizon
        if N * math.log(problem.system.n_modes) > math.log(_FEW_SCHEDULES):
            return
        automaton = problem.automaton
        paths: list[tuple[list[int], int]] = [([], automaton.start)]
        for k in range(N):
            paths = [([*x, i], end) for x, node in paths for i, end in automaton.edges(k, node)]
        for modes, _ in paths:
            if self._stopped():
                return
            self.offer(np.array(modes))
        least = min(self._tried[np.array(modes).tobytes()] for modes, _ in paths)
        self.bound = max(self.bound, least * (1 - math.copysign(self._margin, least)))

    def _closed(self, gap: float) -> bool:
        if self.best is None or self.solver_bound is None:
            return self.best is not None
        return self._within(gap, self.bound if self._could_prove else self.solver_bound)

    def _round(self, gap: float) -> bool:
        """Ask the solver for a schedule, and return whether another round could help."""
        data, scale, known = self._posed, self._scale, self.best
        self._could_prove, self._margin, self._posed_at = True, _MARGIN[False], scale.cost_terms
        if (box := find_box(data, scale.sizes, known)) is None:
            return self._exhausted(True)
        size = scale.cost_size(data, box)
        form = Formulation(data, box, MODERATE * size, self._solver.hull)
        for modes in self._excluded.values():
            form.choice.exclude(data.settings(modes))
        if (program := form.builder.program(size, MODERATE * size)) is None:
            return self._exhausted(form.valid) or self._widen(box, form)
        self._margin, rough = _MARGIN[len(program.squares.f) > 0], not form.valid and known is None
        least = size / MODERATE if form.valid and self._trusted(box) else math.inf
        relay = _Relay(self, form, program, least)
        self._partner.should_stop(floor := min(box.least_cost, self._ceiling()))  # tell it at once
        answer = self._solver(program, self._request(relay, form, program, gap, rough))
        self.status, self.seconds = answer.status, self.seconds + answer.seconds
        if answer.bound is not None:
            self.bound = max(self.bound, floor)
        if answer.status == "infeasible":
            return self._exhausted(form.valid and answer.bound is not None) or self._widen(
                box, form
            )
        if answer.z is None:
            return answer.status == "unbounded" and self._widen(box, form)
        modes = form.modes(program.variables(answer.z))
        repeated = modes.tobytes() in self._tried
        for each in (modes, *relay.found[-3:] * bool(len(program.squares.f))):
            self.offer(each)
        sound = form.valid and self._trusted(box)
        self._could_prove = sound or self.best is not known
        if answer.bound is not None:
            # A program at the scale of a far dearer run has no digits left for the new best.
            coarse = self.best is not known and MODERATE * (self._scale.cost_terms or 0) < size
            bound = -math.inf if coarse else self._as_cost(answer.bound, program)
            self._lift(bound, sound, program.unit)
        paid = self._tried[modes.tobytes()]
        if (form.capped or program.capped) and repeated and paid < math.inf:
            self._scale = self._scale.dearer(size, max(abs(paid), size))
        if repeated or self.best is None or self.best is known:
            self._excluded[modes.tobytes()] = modes
        return answer.status == "optimal"

    def _request(
        self, relay: _Relay, form: Formulation, program: Program, gap: float, rough: bool
    ) -> Request:
        best, numbers = self.best, program.squares.numbers
        usable = best is not None and best.modes.tobytes() not in self._excluded
        start = relay.integers(best.modes) if best is not None and usable else None
        gap = max(0.9 * gap - 3 * self._margin, _ROUGH_GAP * rough)
        runs, self._unused = self._unused if len(numbers) else [], []
        residuals = [form.residuals(run)[numbers] / program.unit**0.5 for run in runs]
        return Request(gap, self._deadline - time.perf_counter(), start, residuals, relay)

    def adopt(self, bound: float) -> None:
        """Take the bound of another solve of the problem, unless a run is cheaper."""
        if self.best is None or bound <= self.best.cost + _WRONG * self.best.terms:
            self.bound = max(self.bound, bound if self.best is None else min(bound, self.best.cost))

    def _as_cost(self, bound: float, program: Program) -> float:
        bound = (bound - _TOLERANCE) * program.unit
        return bound - self._margin * abs(bound)

    def _ceiling(self) -> float:
        """Return a bound on the runs that the program leaves out: those cut off, and the dearer."""
        cut_off = (self._tried[key] for key in self._excluded)
        return min(math.inf if self.best is None else self.best.cost, *cut_off, math.inf)

    def _refuted(self, bound: float, unit: float) -> bool:
        """Whether a run in the program costs less than its bound. Presolve can cut runs off."""
        if (best := self.best) is None or best.modes.tobytes() in self._excluded:
            return False
        return math.inf > bound > best.cost + _WRONG * best.terms + _TOLERANCE * unit

    def _lift(self, bound: float, sound: bool, unit: float = 0.0) -> None:
        """Take a bound on the runs in the program, whose cost has that `unit`."""
        if self._refuted(bound, unit):
            return
        # A cost of zero has no relative gap, so there the solver's own tolerance is the gap.
        best, near = self.best, bound >= -3 * _TOLERANCE * unit
        if best is not None and abs(best.cost) <= 1e-12 * best.terms and near:
            bound = best.cost if self._scale.cost_terms == best.terms == self._posed_at else bound
        bound = min(bound, self._ceiling())
        self.solver_bound = max(
            bound, -math.inf if self.solver_bound is None else self.solver_bound
        )
        self.bound = max(self.bound, bound) if sound else self.bound

    def _exhausted(self, sound: bool) -> bool:
        """Note that the program has no solution. No further round can help."""
        self.status = "infeasible" if self.best is None else "optimal"
        if self.best is None or self.best.modes.tobytes() in self._excluded:
            self._lift(math.inf, sound and self._steady(True))
        return False

    def _widen(self, box: Box, form: Formulation) -> bool:
        """Go on at a larger scale, if the program was unbounded or its box only a guess."""
        if self.status == "unbounded" or (self.best is None and not form.valid):
            self._scale = self._scale.larger(box)
            return True
        return False

    def _trusted(self, box: Box) -> bool:
        """Whether a solver's tolerances are small beside the best run, in a box's units."""
        in_proportion = self.best is None or self._scale.fits(box, self.best)
        return in_proportion and self._steady(False)


class _Relay(Listener):
    """Passes schedules and bounds between a running solver and a solve's partner.

    A bound within `least` of zero may be noise at the program's scale, and is held back.
    """

    def __init__(
        self, solve: MixedIntegerSolve, form: Formulation, program: Program, least: float
    ) -> None:
        self._solve, self._form, self._program, self._least = solve, form, program, least
        self._partner, self._ceiling = solve._partner, solve._ceiling()
        self.found: list[hc.IntArray] = []
        self._seen = set(solve._tried)

    def integers(self, modes: hc.IntArray) -> hc.Array:
        """Return the program's variables, with the integers of some modes."""
        self._form.choice.assign(self._solve.data.settings(modes), z := self._program.fixed.copy())
        return np.asarray(z[self._program.free])

    def improved(self, z: hc.Array) -> None:
        self.found.append(modes := self._form.modes(self._program.variables(z)))
        if modes.tobytes() not in self._seen:
            self._seen.add(modes.tobytes())
            self._partner.found(modes)

    def suggestion(self) -> hc.Array | None:
        if (modes := self._partner.schedule()) is None or modes.tobytes() in self._seen:
            return None
        self._seen.add(modes.tobytes())
        return self.integers(modes)

    def should_stop(self, bound: float) -> bool:
        solve, bound = self._solve, self._solve._as_cost(bound, self._program)
        sound = abs(bound) > self._least and not solve._refuted(bound, self._program.unit)
        return self._partner.should_stop(
            max(solve.bound, min(bound, self._ceiling) if sound else -math.inf)
        )


class _FirstSchedule(Partner):
    """Stops a solve at its first schedule."""

    def __init__(self) -> None:
        self._any = False

    def found(self, modes: hc.IntArray) -> None:
        self._any = True

    def should_stop(self, bound: float) -> bool:
        return self._any


def has_schedule(problem: hc.Problem, x0: hc.Array, solver: Solver, seconds: float) -> bool | None:
    """Return whether any schedule keeps the limits from `x0` (n,); None if that stays unknown."""
    solve = MixedIntegerSolve(problem, x0, solver, _FirstSchedule())
    solve.run(1.0, seconds)
    return True if solve.best is not None else False if solve.bound == math.inf else None
