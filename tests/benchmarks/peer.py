"""A Problem as the mixed-integer program that an expert would write. It shares no code with miqp.

Devices that only add to the state have their own binaries, so their modes are never listed. Dwell
times and start costs use the turn-on inequalities of Rajan and Takriti. Where A, B or the guards
differ by mode, each step is the convex hull of its modes within a box (Balas).
"""

import math

import numpy as np

from .program import SOLVERS, Affine, LicenceError, Program, dot, total

LISTED = 16_384  # past this many modes, the devices share A, B and E


def _row(profile, k):
    return profile[k] if np.ndim(profile) == 2 else profile


def _varies(stack):
    return (stack != stack[0]).any(axis=0)


def _maps(problem):
    """Return [A B] and [c E] for each mode, or once if the modes differ only by their devices."""
    system = problem.system
    n, m, p = system.n_states, system.n_inputs, problem.forecast.shape[1]
    effects = np.reshape([device.effect for device in system.devices], (-1, n))
    if system.n_modes > LISTED:
        points = np.eye(1 + n + m + p)[:, 1:]
        c, *ends = (system.step(v[:n], 0, v[n : n + m], v[n + m :]) for v in points)
        AB, E = np.hsplit((ends - c).T, [n + m])
        return AB[None], np.c_[c - [x.levels[0] for x in system.devices] @ effects, E][None]
    AB = np.concatenate([system.A, system.B], axis=2)
    own = system.c - system.levels @ effects
    cE = np.concatenate([own[..., None], system.E], axis=2)
    alike = np.allclose(own, own[0], rtol=0, atol=1e-12 * np.abs(system.c).max())
    alike &= not (_varies(AB).any() or _varies(system.E).any() or problem.guards)
    alike &= not (problem.mode_price.any() or any(x.device is None for x in problem.tracks))
    if system.devices and alike:
        return AB[:1], cE[:1]
    cE[..., 0] = system.c
    return AB, cE


class Form(Program):
    """The program of a problem. `box` bounds abs(x) and abs(u) where the problem does not.

    Without `hull`, modes are told apart by big-M rows, which take fewer variables.
    """

    def __init__(self, problem, x0, box=None, hull=True):
        super().__init__()
        self.problem, N, system = problem, problem.horizon, problem.system
        self.AB, self.cE = _maps(problem)
        self.by_device = bool(system.devices) and len(self.AB) == 1
        self._add_variables(x0, box or (math.inf, math.inf))
        self._add_choices()
        for k in range(N):
            if self.by_device:
                self._add_step(k)
            else:
                (self._add_hull if hull else self._add_big_m)(k)
        for track in problem.tracks:
            self._add_rules(track)
        self._add_limits()
        self._add_costs()

    def _add_variables(self, x0, box):
        problem, bounds = self.problem, self.problem.bounds
        hard = np.isinf(math.inf if bounds.soft is None else bounds.soft)
        self.x, self.u = [[Affine({None: float(value)}) for value in x0]], []
        for k in range(problem.horizon):
            low = np.maximum(
                np.where(hard, _row(bounds.x_min, k + 1), -np.inf), np.negative(box[0])
            )
            high = np.minimum(np.where(hard, _row(bounds.x_max, k + 1), np.inf), box[0])
            for rows in problem.constraints:  # a hard row on one state is a bound too
                if rows.u is None and rows.levels is None and rows.soft is None:
                    for h, *sides in zip(rows.x, *self._sides(rows, k + 1), strict=True):
                        if len(where := np.flatnonzero(h)) == 1:
                            least, most = sorted(np.divide(sides, h[a := where[0]]))
                            low[a], high[a] = max(low[a], least), min(high[a], most)
            self.x.append(list(map(self.variable, low, high)))
            low = np.maximum(_row(bounds.u_min, k), np.negative(box[1]))
            self.u.append(list(map(self.variable, low, np.minimum(_row(bounds.u_max, k), box[1]))))

    @staticmethod
    def _sides(rows, k):
        return _row(rows.min, k), _row(rows.max, k)

    def _one_of(self, count):
        """Return `count` indicators that add up to one."""
        if count == 2:
            on = self.variable(0, 1, binary=True)
            return [dot([1, -1], [1, on]), on]
        indicators = [self.variable(0, 1, binary=True) for _ in range(count)]
        self.require(total(indicators), 1, 1)
        return indicators

    def _add_choices(self):
        """Add z[k][mode], or else only y[k][device][level]; v[k][device] is the level's value."""
        system, steps = self.problem.system, range(self.problem.horizon)
        if self.by_device:
            self.y = [[self._one_of(len(x.levels)) for x in system.devices] for _ in steps]
        else:
            self.z = [self._one_of(system.n_modes) for _ in steps]
            at = [
                np.equal.outer(x.levels, system.levels[:, d]) for d, x in enumerate(system.devices)
            ]
            self.y = [[[dot(modes, z) for modes in device] for device in at] for z in self.z]
        self.v = [[dot(x.levels, y[d]) for d, x in enumerate(system.devices)] for y in self.y]

    def _drift(self, k):
        return self.cE @ [1, *self.problem.forecast[k]]

    def _add_step(self, k):
        effects = np.transpose([device.effect for device in self.problem.system.devices])
        for a, drift in enumerate(self._drift(k)[0]):
            moved = dot([*self.AB[0, a], *effects[a]], self.x[k] + self.u[k] + self.v[k])
            self.require(self.x[k + 1][a] - moved, drift, drift)

    def _rows(self, rows, k):
        """Return a Constraint's factors of (x, u, v), its two sides and its prices, by row."""
        system, (low, high) = self.problem.system, self._sides(rows, k)
        widths = {"x": system.n_states, "u": system.n_inputs, "levels": len(system.devices)}
        parts = [
            np.zeros((len(low), width)) if getattr(rows, key) is None else getattr(rows, key)
            for key, width in widths.items()
        ]
        soft = np.broadcast_to(math.inf if rows.soft is None else rows.soft, len(low))
        return zip(np.hstack(parts), low, high, soft, strict=True)

    def _guards(self, k):
        """Yield each guard's mode, its factors of (x, u), and its two sides."""
        width, levels = self.AB.shape[2], self.problem.system.levels
        for mode, group in self.problem.guards.items():
            for h, low, high, soft in (row for rows in group for row in self._rows(rows, k)):
                if soft < math.inf:
                    raise NotImplementedError("The peer takes no soft guard.")
                yield mode, h[:width], *np.subtract([low, high], h[width:] @ levels[mode])

    def _finite_extent(self, expression):
        if not np.isfinite(extent := self.extent(expression)).all():
            raise ValueError("The modes differ on an unbounded state or input: give a box.")
        return extent

    def _between(self, expression, low, high, z):
        """Require low z <= expression <= high z."""
        if low > -math.inf:
            self.require(dot([1, -low], [expression, z]), low=0)
        if high < math.inf:
            self.require(dot([1, -high], [expression, z]), high=0)

    def _add_hull(self, k):
        """Give each mode its own copy of those entries of (x, u) that the modes treat apart."""
        point, z, guards = self.x[k] + self.u[k], self.z[k], list(self._guards(k))
        split = np.any([*_varies(self.AB), *(h != 0 for _, h, _, _ in guards)], axis=0)
        copies = [[0.0] * len(point) for _ in z]
        for b in np.flatnonzero(split):
            low, high = self._finite_extent(point[b])
            for copy, chosen in zip(copies, z, strict=True):
                copy[b] = self.variable(min(low, 0), max(high, 0))
                self._between(copy[b], low or -math.inf, high or math.inf, chosen)
            self.require(total(copy[b] for copy in copies) - point[b], 0, 0)
        for mode, h, low, high in guards:
            self._between(dot(h, copies[mode]), low, high, z[mode])
        drift = self._drift(k)
        for a, apart in enumerate(_varies(self.AB)):
            moved = [dot(AB[a] * apart, copy) for AB, copy in zip(self.AB, copies, strict=True)]
            moved += [dot(self.AB[0, a] * ~apart, point), dot(drift[:, a], z)]
            self.require(self.x[k + 1][a] - total(moved), 0, 0)

    def _add_big_m(self, k):
        point, z, drift = self.x[k] + self.u[k], self.z[k], self._drift(k)
        implied = [(mode, dot(h, point), low, high) for mode, h, low, high in self._guards(k)]
        for a, apart in enumerate(_varies(self.AB).any(axis=1)):
            rests = [self.x[k + 1][a] - dot(AB[a], point) for AB in self.AB]
            if apart:
                implied += [(i, rest, drift[i, a], drift[i, a]) for i, rest in enumerate(rests)]
            else:
                self.require(rests[0] - dot(drift[:, a], z), 0, 0)
        ranges = {}  # modes that limit the same expression share its two rows
        for mode, expression, low, high in implied:
            extent = np.tile(self._finite_extent(expression), (len(z), 1))
            sides = ranges.setdefault(frozenset(expression.items()), extent)
            sides[mode] = max(sides[mode, 0], low), min(sides[mode, 1], high)
        for items, sides in ranges.items():
            self.require(Affine(items) - dot(sides[:, 0], z), low=0)
            self.require(Affine(items) - dot(sides[:, 1], z), high=0)

    def _add_changes(self, before, now, cost, allowed):
        """Charge a step's change of mode, and return the indicators of turning each mode on."""
        s, others = len(now), ~np.eye(len(now), dtype=bool)
        entering = cost.max(axis=0, where=others, initial=0)
        if s > 2 and allowed[others].all() and (cost == entering)[others].all():
            on = [self.variable(0, 1) for _ in now]
            self.costs.append(dot(entering, on))
            for j in range(s):
                self.require(on[j] - now[j] + before[j], low=0)
                self.require(on[j] + before[j], high=1)
            return on
        flows = {(i, j): self.variable(0, 1) for i, j in np.argwhere(allowed & others).tolist()}
        self.costs.append(dot([cost[pair] for pair in flows], flows.values()))
        on = [total(flow for pair, flow in flows.items() if pair[1] == j) for j in range(s)]
        for j in range(1, s):  # mode 0's balance follows from the others'
            off = total(flow for pair, flow in flows.items() if pair[0] == j)
            self.require(on[j] - off - now[j] + before[j], 0, 0)
        return on

    def _add_rules(self, track):
        y = self.z if track.device is None else [y[track.device] for y in self.y]
        rules, (last, must, may), s = track.rules, track.run, len(y[0])
        past = [Affine({None: float(j == last)}) for j in range(s)]
        on = [y[0] if last < 0 else self._add_changes(past, y[0], track.cost, rules.allowed)]
        on += [
            self._add_changes(*y[k - 1 : k + 1], track.cost, rules.allowed)
            for k in range(1, len(y))
        ]
        for j in range(s):
            for k, now in enumerate(y):
                recent = total(x[j] for x in on[int(max(k + 1 - rules.min_dwell[j], 0)) : k + 1])
                self.require(now[j] - recent, low=float(j == last and k < must))
                if rules.max_dwell[j] < math.inf and (j != last or k >= may):
                    recent = total(
                        x[j] for x in on[int(max(k + 1 - rules.max_dwell[j], 0)) : k + 1]
                    )
                    self.require(now[j] - recent, high=0)
            self.require(total(now[j] for now in y), high=rules.max_uses[j])
        self.require(total(map(total, on[last < 0 :])), high=rules.max_switches)

    def _limit(self, expression, low, high, soft):
        if soft == math.inf:
            return self.require(expression, low, high)
        for sign, side in ((1, high), (-1, -low)):
            if side < math.inf:
                excess = self.variable()
                self.costs.append(dot([soft], [excess]))
                self.require(dot([sign, -1], [expression, excess]), high=side)
        return None

    def _add_limits(self):
        problem, bounds, N = self.problem, self.problem.bounds, self.problem.horizon
        groups = [(rows, range(N)) for rows in problem.constraints]
        for rows, steps in groups + [(rows, [N - 1]) for rows in problem.terminal]:
            later = rows.u is None and rows.levels is None
            for k in steps:
                for h, *limit in self._rows(rows, k + later):
                    self._limit(dot(h, self.x[k + later] + self.u[k] + self.v[k]), *limit)
        for a in np.flatnonzero(np.isfinite(bounds.soft)) if bounds.soft is not None else ():
            for k in range(1, N + 1):
                low, high = _row(bounds.x_min, k)[a], _row(bounds.x_max, k)[a]
                self._limit(self.x[k][a], low, high, bounds.soft[a])

    def _add_squares(self, H, point, reference):
        diagonal = not (H - np.diag(H.diagonal())).any()
        values, vectors = (H.diagonal(), np.eye(len(H))) if diagonal else np.linalg.eigh(H)
        errors = [x - float(r) for x, r in zip(point, reference, strict=True)]
        for value, vector in zip(values, vectors.T, strict=True):
            if value > 0:
                self.squares.append(dot(value**0.5 * vector, errors))

    def _add_costs(self):
        problem, N = self.problem, self.problem.horizon
        self.costs.append(dot(problem.final_price, self.x[N]))
        for k in range(N):
            prices = [*problem.x_price[k + 1], *problem.u_price[k], *problem.level_price[k]]
            self.costs.append(dot(prices, self.x[k + 1] + self.u[k] + self.v[k]))
            if not self.by_device:
                self.costs.append(dot(problem.mode_price[k], self.z[k]))
        if not quadratic(problem):
            return
        for k, (Q, R, S) in enumerate(zip(problem.Q, problem.R, problem.S, strict=True)):
            if any(_varies(weight).any() for weight in (Q, R, S)):
                raise NotImplementedError("The peer takes no weights by mode.")
            H, aim = (
                np.block([[Q[0], S[0]], [S[0].T, R[0]]]),
                [*problem.x_ref[k], *problem.u_ref[k]],
            )
            self._add_squares(H, self.x[k] + self.u[k], aim)
        self._add_squares(problem.Qf, self.x[N], problem.x_ref[N])

    def run(self, values):
        """Return the states, inputs and modes of a solution."""

        def read(expressions):
            return [x.constant + sum(a * values[j] for j, a in x.terms()) for x in expressions]

        modes = []
        for choices in self.y if self.by_device else [[z] for z in self.z]:
            modes.append(0)
            for indicators in choices:
                modes[-1] = modes[-1] * len(indicators) + int(np.argmax(read(indicators)))
        return np.array(list(map(read, self.x))), np.array(list(map(read, self.u))), modes


def quadratic(problem):
    """Whether the cost has a quadratic part, as it then has on almost every run."""
    rng, N, system = np.random.default_rng(0), problem.horizon, problem.system
    states, inputs = (
        rng.normal(size=(N + 1, system.n_states)),
        rng.normal(size=(N, system.n_inputs)),
    )
    modes = rng.integers(system.n_modes, size=N)
    return problem.cost_parts(states, inputs, modes)["tracking"] > 0


def free_solver(problem):
    return "SCIP" if quadratic(problem) else "HiGHS"


def solve(problem, x0, solver, box=None, gap=1e-4, limit=10):
    """Return a solver's Solution, or None if its licence takes neither the hull nor big-M rows.

    The problem's own charge for the solver's run must lie between the solver's bound and its cost.
    """
    for hull in (True, False):
        form = Form(problem, x0, box, hull)
        try:
            solution = SOLVERS[solver](form, gap, limit)
        except LicenceError:
            continue
        if solution.values is None:
            return solution
        cost = problem.cost(*form.run(solution.values))
        room = 1e-4 * (1 + abs(cost))
        if not solution.bound - room <= cost <= solution.cost + room:
            raise RuntimeError(f"{solver} reports {solution[1:3]} for a run that costs {cost}.")
        return solution
    return None
