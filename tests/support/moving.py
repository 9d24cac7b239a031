"""Draws from `mixtures` whose coefficients, weights and profiles move, some of them periodically.

What moves is a `Timed` list with an item for each of `LENGTH` times, which the enumerator reads.
"""

import copy

import numpy as np

import hybridctl as hc
import mixtures

LENGTH = 16
_SIDES = ("x_min", "x_max", "u_min", "u_max")
_NO_RULES = dict.fromkeys(("initial_mode", "min_dwell", "max_dwell", "allowed", "max_switches"))


class Timed(list):
    """Items by time. With a `period`, they repeat."""

    period = None

    @classmethod
    def of(cls, items, period):
        timed = cls(items[k % (period or LENGTH)] for k in range(LENGTH))
        timed.period = period
        return timed

    def since(self, k):
        later = Timed(self[k:])
        later.period = self.period
        return later

    def marked(self, item=np.asarray):
        rows = np.array([item(x) for x in self])
        return hc.periodic(rows[: self.period]) if self.period else hc.per_step(rows)


def draw(seed, *, rules=True, **recipe):
    """Draw a mixture, and set some of its parts moving."""
    d, rng = mixtures.draw(seed, share=0.45, **recipe), np.random.default_rng([seed, 3])
    if not rules:
        d.switching, d.switch_cost = _NO_RULES | {"max_uses": None}, None

    def period():
        return int(rng.integers(2, 5)) if rng.random() < 0.4 else None

    def moved(value, share=0.5, low=0.3, zeros=0.0, by_entry=True):
        if value is None or rng.random() > share:
            return value
        shape = (LENGTH, *(np.shape(value) if by_entry else [1] * np.ndim(value)))
        kept = rng.random((LENGTH, *[1] * np.ndim(value))) >= zeros
        return Timed.of(value * rng.uniform(low, 1.4, shape) * kept, period())

    def profile(value, share=0.3):
        return moved(value, share) if np.ndim(value) == 1 else value

    d.A, d.B = moved(d.A, zeros=0.1), moved(d.B, low=-0.5, zeros=0.1) if d.m else d.B
    d.Qf, d.final_price = moved(d.Qf, 0.3, by_entry=False), moved(d.final_price, low=-1)
    for name in mixtures.PROFILES:
        setattr(d, name, profile(getattr(d, name)))
    if d.mode_price is None and rng.random() < 0.2:
        d.mode_price = Timed.of(rng.normal(size=(LENGTH, 1)), period())
    d.bounds |= {key: profile(d.bounds[key]) for key in _SIDES[1::2] if key in d.bounds}
    d.H_period = None
    if len(d.H) == 1 and isinstance(H := moved(d.H[0], 0.25, by_entry=False), Timed):
        d.H, d.H_period = np.array(H), H.period
    for row in (*d.constraints, *d.terminal, *(x for rows in d.guards.values() for x in rows)):
        row |= {key: moved(row[key], 0.6, -0.3, 0.1) for key in ("x", "u", "levels") if key in row}
        if not np.array_equal(row["min"], row["max"]) and np.min(row["min"]) < 0 < np.min(
            row["max"]
        ):
            row["max"] = profile(row["max"]) if np.max(row["min"]) < 0 else row["max"]
    for key in _SIDES[::2]:
        if key in d.bounds:
            d.bounds[key] = np.minimum(d.bounds[key], 0)
    return d


def _mapped(value, change):
    if isinstance(value, Timed):
        return change(value)
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list) else value


def _matrices(d, stack):
    if isinstance(stack, Timed):
        return stack.marked(lambda x: _matrices(d, x))
    return (
        stack[0]
        if len(stack) == 1 and d.devices
        else np.broadcast_to(stack, (d.q, *stack.shape[1:]))
    )


def _weight(d, H):
    steps = [hc.per_mode(step) if len(step) > 1 else step[0] for step in H]
    if d.H_period:
        return hc.periodic(steps[: d.H_period])
    return hc.per_step(steps) if len(steps) > 1 else steps[0]


def profiles(d):
    """Return all that a loop can replace, by its name."""
    marked, n = _mapped(vars(d), Timed.marked), d.n
    found = {name: marked[name] for name in (*mixtures.PROFILES, "Qf", "final_price")}
    found |= {"A": _matrices(d, d.A), "Q": _weight(d, d.H[..., :n, :n])}
    if d.m:
        found["B"] = _matrices(d, d.B)
        found |= {"R": _weight(d, d.H[..., n:, n:]), "S": _weight(d, d.H[..., :n, n:])}
    found |= {key: marked["bounds"].get(key) for key in _SIDES}
    rows = {kind: marked[kind] for kind in ("constraints", "terminal")}
    for stem, own in (rows | {f"guards_{i}": x for i, x in marked["guards"].items()}).items():
        for j, row in enumerate(own):
            found |= {f"{stem}_{j}_{key}": x for key, x in row.items() if key != "soft"}
    return {name: value for name, value in found.items() if value is not None}


def build(d):
    """Return the Problem and the x0 of a draw."""
    still = copy.copy(d)
    vars(still).update(_mapped(vars(d), lambda x: x[0]), H=d.H[:1], mode_price=None)
    (plain, x0), given, marked = mixtures.build(still), profiles(d), _mapped(vars(d), Timed.marked)
    c, E = (x if x is None or len(x) > 1 else x[0] for x in (d.c, d.E))
    system = hc.SwitchedSystem(given["A"], given.get("B"), c, E=E, devices=plain.system.devices)
    names = (*mixtures.PROFILES, "Q", "R", "S", "Qf", "final_price")
    problem = plain.replace(
        system=system,
        bounds=hc.Bounds(**marked["bounds"]),
        constraints=[hc.Constraint(**row) for row in marked["constraints"]],
        terminal=[hc.Constraint(**row) for row in marked["terminal"]],
        guards={i: [hc.Constraint(**row) for row in rows] for i, rows in marked["guards"].items()},
        **{name: given.get(name) for name in names},
    )
    return problem, x0


def later(d, k, x):
    """Return the draw of a plan that starts at step k, from the state x."""

    def rows(value, count=d.N + 1):
        if isinstance(value, np.ndarray) and value.ndim == 2:
            return value.take(range(k, k + count), axis=0, mode="clip")
        return value

    ahead = copy.copy(d)
    vars(ahead).update(_mapped(vars(d), lambda timed: timed.since(k)), x0=x)
    for name in mixtures.PROFILES:
        setattr(ahead, name, rows(getattr(ahead, name)))
    guards = (row for own in ahead.guards.values() for row in own)
    for row in (ahead.bounds, *ahead.constraints, *guards):
        row |= {key: rows(row[key]) for key in ("min", "max", *_SIDES) if key in row}
    ahead.H = d.H if len(d.H) == 1 else d.H.take(range(k, k + 8), axis=0, mode="clip")
    return ahead
