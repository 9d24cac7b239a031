"""What the models of `random_models` mean, worked out without hybridctl.

`Run` follows the equations along one schedule. Each value is a vector: a constant, then a
coefficient for each unknown, which is an input that is not given or a variable above a maximum.
`optimum` solves that convex program for every schedule.
"""

import itertools
import math
import operator

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import expm

TOLERANCE = 2e-6
COMPARE = {"==": operator.eq, "!=": operator.ne, ">": operator.gt, "<=": operator.le}
ONE = np.eye(1, 160)[0]


def row(data, k):
    if not isinstance(data, tuple):
        return data
    kind, values = data
    return values[k % len(values) if kind == "periodic" else min(k, len(values) - 1)]


def has(e, test, skip=()):
    if test(e):
        return True
    inner = isinstance(e, tuple) and e[0] not in ("rows", "periodic", *skip)
    return inner and any(has(part, test, skip) for part in e[1:])


def calls(e, function):
    return has(e, lambda part: isinstance(part, tuple) and part[0] == function)


def summands(e):
    """The terms of a product, multiplied out as far as they may count at different times."""
    if isinstance(e, tuple) and e[0] == "+":
        return summands(e[1]) + summands(e[2])
    if isinstance(e, tuple) and e[0] == "*":
        return [("*", a, b) for a in summands(e[1]) for b in summands(e[2])]
    return [e]


def stretches(task, horizon, steps):
    """The possible starts in each stretch that begins within the steps."""
    during = task.get("during", ("rows", [True] * horizon))
    count = len(during[1]) if during[0] == "rows" else steps + 2 * len(during[1])
    runs = [list(ks) for on, ks in itertools.groupby(range(count), lambda k: row(during, k)) if on]
    return [ks[: len(ks) - len(task["shape"]) + 1] for ks in runs if ks[0] < steps]


def phases(task, horizon, steps):
    """Each way to do a task: at each step the place in its shape, or None."""
    ways = []
    for starts in itertools.product(*stretches(task, horizon, steps)):
        place = {start + i: i for start in starts for i in range(len(task["shape"]))}
        ways.append(tuple(place.get(k) for k in range(steps)))
    return list(dict.fromkeys(ways))


def changes(device, levels):
    """(step, from, to) by the levels' indices, at each step."""
    places = [device["levels"].index(x) for x in (device.get("initial", levels[0]), *levels)]
    return [(k, *pair) for k, pair in enumerate(itertools.pairwise(places))]


def legal(device, levels, horizon):
    def rule(key, level, default):
        value = device.get(key, default)
        return value[level] if isinstance(value, list) else value

    moves = changes(device, levels)
    served = device.get("initial_dwell", 0)
    excused = "initial_dwell" not in device
    for _, old, new in moves:
        if old != new:
            if served < rule("min_dwell", old, 1) and not (excused and "initial" in device):
                return False
            if "allowed" in device and not device["allowed"][old][new]:
                return False
            served, excused = 0, False
        served += 1
        if served > rule("max_dwell", new, math.inf):
            return False
    for first in range(len(moves)):
        span = [move[1:] for move in moves[first : first + horizon]]
        uses = [new for _, new in span]
        if (
            sum(old != new for old, new in span) > device.get("max_switches", math.inf)
            or sum(old == 0 != new for old, new in span) > device.get("max_starts", math.inf)
            or any(uses.count(new) > rule("max_uses", new, math.inf) for new in uses)
        ):
            return False
    return True


def schedules(model, steps, past=None):
    """Every legal schedule of the devices and tasks that begins as `past` does."""
    ways, horizon = {}, model["horizon"]
    for name, device in model["devices"].items():
        done = tuple((past or {}).get(name, ()))
        rests = itertools.product(device["levels"], repeat=steps - len(done))
        ways[name] = [done + rest for rest in rests if legal(device, done + rest, horizon)]
    for name, task in model["tasks"].items():
        done = list((past or {}).get(name, ()))
        ways[name] = [
            way
            for way in phases(task, horizon, steps)
            if np.allclose([0 if i is None else task["shape"][i] for i in way[: len(done)]], done)
        ]
    return [dict(zip(ways, each, strict=True)) for each in itertools.product(*ways.values())]


class Run:
    """A schedule's states, costs and limits. Limits before the step `since` are left out."""

    def __init__(self, model, steps, schedule, inputs, since=0, terminal=True):
        self.model, self.steps, self.schedule, self.since = model, steps, schedule, since
        self.count, self.below, self.zero, self.squares, self.known = 1, [], [], [], {}
        self.costs = dict.fromkeys([None, "bill", "wear"], 0 * ONE)
        self.values = {name: [s["initial"] * ONE] for name, s in model["states"].items()}
        for name in model["inputs"]:
            given = [value * ONE for value in inputs.get(name, ())]
            self.values[name] = given + [self.unknown() for _ in range(steps - len(given))]
        for k in range(steps):
            self.advance(k)
        for name, part in (model["states"] | model["inputs"]).items():
            for key, sense in ("min", ">="), ("max", "<="):
                if key in part:
                    self.require((sense, name, part[key]), soft=part.get("soft"))
        for requirement in model["requires"]:
            if terminal or "soft" in requirement or not requirement.get("final"):
                self.require(**requirement)
        for cost in model["costs"]:
            for term in cost["terms"]:
                for part in summands(term):
                    self.charge(part, cost["name"], cost["final"])
        for name, device in model["devices"].items():
            table = device.get("switch_cost", 0)
            for k, old, new in changes(device, schedule[name]):
                price = table[old][new] if isinstance(table, list) else table * (old != new)
                start = self.at(device.get("start_cost", 0), k) * (old == 0 != new)
                self.costs[None] = self.costs[None] + price * ONE + start

    def unknown(self):
        self.count += 1
        return np.eye(1, len(ONE), self.count - 1)[0]

    def greatest(self, *values):
        if not any(value[1:].any() for value in values):
            return max(value[0] for value in values) * ONE
        above = self.unknown()
        self.below += [value - above for value in values]
        return above

    def times(self, e):
        """The times 1..N for what has states alone, and otherwise the steps."""
        model = self.model
        acts = [*model["inputs"], *model["devices"], *model["tasks"]]
        acted = has(e, lambda part: part in acts, skip=["total"])
        stated = calls(e, "total") or has(e, lambda part: part in list(model["states"]))
        return range(1, self.steps + 1) if stated and not acted else range(self.steps)

    def holds(self, condition, k):
        kind, first, *rest = condition
        if kind == "on" and first in self.model["tasks"]:
            return self.schedule[first][k] is not None
        if kind == "on":
            return self.schedule[first][k] != 0
        if kind in COMPARE:
            return COMPARE[kind](self.schedule[first][k], rest[0])
        truths = [self.holds(part, k) for part in condition[1:]]
        return {"~": not truths[0], "&": all(truths), "|": any(truths)}[kind]

    def named(self, name, k):
        if name in self.values:
            return self.values[name][k]
        if name in self.model["profiles"]:
            return row(self.model["profiles"][name], k) * ONE
        level = self.schedule[name][k]
        if name in self.model["tasks"]:
            level = 0 if level is None else self.model["tasks"][name]["shape"][level]
        return level * ONE

    def at(self, e, k):
        """The value of an expression at time k."""
        match e:
            case str():
                return self.named(e, k)
            case ("+", a, b):
                return self.at(a, k) + self.at(b, k)
            case ("-", a, b):
                return self.at(a, k) - self.at(b, k)
            case ("*", a, b):
                a, b = self.at(a, k), self.at(b, k)
                return a * b[0] if a[1:].any() else a[0] * b
            case ("/", a, b):
                return self.at(a, k) / self.at(b, k)[0]
            case ("value", condition):
                return self.holds(condition, k) * ONE
            case ("change", name):
                part = (self.model["inputs"] | self.model["devices"])[name]
                if k == 0 and "initial" not in part:
                    return 0 * ONE
                return self.at(name, k) - (self.at(name, k - 1) if k else part["initial"] * ONE)
            case ("total", a):
                if k and (id(e), k) not in self.known:
                    self.known[id(e), k] = self.at(e, k - 1) + self.at(a, k - 1)
                return self.known[id(e), k] if k else 0 * ONE
            case ("abs", a):
                value = self.at(a, k)
                return self.greatest(value, -value)
            case ("positive", a):
                return self.greatest(self.at(a, k), 0 * ONE)
            case ("trade", buy, sell, a):
                value = self.at(a, k)
                return self.greatest(self.at(buy, k)[0] * value, self.at(sell, k)[0] * value)
            case ("peak", a, so_far):
                return self.greatest(so_far * ONE, *(self.at(a, j) for j in self.times(a)))
        return row(e, k) * ONE

    def advance(self, k):
        states = self.model["states"]
        flowing = [name for name in states if "rate" in states[name]]
        now = {name: self.values[name][k] for name in flowing}
        new = {name: self.at(s["next"], k) for name, s in states.items() if "next" in s}

        def rates(unit):
            for name in flowing:
                self.values[name][k] = ONE * (name == unit)
            return np.array([self.at(states[name]["rate"], k) for name in flowing])

        if n := len(flowing):
            drive = rates(None)
            block = np.eye(2 * n, k=n)
            block[:n, :n] = np.transpose([(rates(name) - drive)[:, 0] for name in flowing])
            flow = expm(block * self.model["dt"])[:n]
            new |= zip(flowing, flow @ np.vstack([*now.values(), drive]), strict=True)
        for name in states:
            self.values[name][k:] = [now.get(name, self.values[name][k]), new[name]]

    def require(self, that, when=None, during=True, final=False, soft=None):
        times = range(self.steps) if when else self.times(that)
        first = self.since + times.start
        for k in [self.steps] if final or calls(that, "peak") else times:
            if not row(during, k) or (when and not self.holds(when, k)):
                continue
            if that[0] in ("on", "~", "&", "|", "!=", ">"):
                self.below.append(ONE * (not self.holds(that, k)))
                continue
            excess = (self.at(that[1], k) - self.at(that[2], k)) * (-1 if that[0] == ">=" else 1)
            if soft:
                other = -excess if that[0] == "==" else 0 * ONE
                self.costs[None] = self.costs[None] + soft * self.greatest(excess, other)
            elif k >= first or final or calls(that, "peak"):
                (self.zero if that[0] == "==" else self.below).append(excess)

    def charge(self, term, name, final):
        times, square = self.times(term), calls(term, "square")
        if square and times.start:
            times = range(self.steps + 1)
        for k in [self.steps] if final or calls(term, "peak") else times:
            if not square:
                self.costs[name] = self.costs[name] + self.at(term, k)
                continue
            weight, value = self.at(term[1], k)[0], self.at(term[2][1], k)
            self.squares.append(math.sqrt(weight) * value * (np.arange(len(ONE)) > 0))
            self.costs[name] = self.costs[name] + weight * value[0] * (2 * value - value[0] * ONE)

    def least(self):
        """The least cost over the unknowns: infinite if the limits cannot be kept."""
        n, cost = self.count, sum(self.costs.values())
        zero, below, roots = (
            np.reshape(rows, (-1, len(ONE)))[:, :n]
            for rows in (self.zero, self.below, self.squares)
        )
        free = [np.abs(rows[:, 1:]).sum(axis=1) > 1e-12 for rows in (zero, below)]
        if max([0, *abs(zero[~free[0], 0]), *below[~free[1], 0]]) > TOLERANCE:
            return math.inf
        if n == 1:
            return cost[0]
        rows = np.vstack([zero[free[0]], below[free[1]]])
        cones = [clarabel.ZeroConeT(free[0].sum()), clarabel.NonnegativeConeT(free[1].sum())]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        hessian = sparse.csc_matrix(np.triu(2 * roots[:, 1:].T @ roots[:, 1:]))
        program = hessian, cost[1:n], sparse.csc_matrix(rows[:, 1:]), -rows[:, 0], cones, settings
        found = clarabel.DefaultSolver(*program).solve()
        if "PrimalInfeasible" in str(found.status):
            return math.inf
        assert "Solved" in str(found.status), found.status
        return cost[0] + found.obj_val


def optimum(model, steps, past=None, since=0):
    """The least cost over `steps`, where `past` gives the first values of what acts, by name."""
    runs = (Run(model, steps, way, past or {}, since) for way in schedules(model, steps, past))
    return min((run.least() for run in runs), default=math.inf)
