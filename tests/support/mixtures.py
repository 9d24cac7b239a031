"""Seeded small problems that mix every feature, drawn as plain data.

A draw holds the constructors' arguments as arrays, lists and dicts. `build` hands them to
hybridctl, and `enumerator` works from the same draw without it.
"""

import itertools
import math
from types import SimpleNamespace

import numpy as np

import hybridctl as hc

PARTS = frozenset(
    {"forecast", "prices", "devices", "device rules", "initial_dwell", "nested weights"}
    | {"bounds", "per-step bounds", "soft", "constraints", "terminal", "guards", "singular R"}
)
ROWS = frozenset({"bounds", "constraints", "terminal", "guards"})
PROFILES = ("forecast", "x_ref", "u_ref", "x_price", "u_price", "mode_price", "level_price")


class _Dice:
    def __init__(self, seed, share, without):
        assert set(without) <= PARTS, f"The parts are {sorted(PARTS)}."
        self.rng, self.share, self.without = np.random.default_rng([seed, 2]), share, without

    def has(self, part=None, share=None):
        return self.rng.random() < (share or self.share) and part not in self.without

    def profile(self, rows, width, draw, moving=True):
        """One constant row, or one row a step, at times with more rows than are needed."""
        if moving and self.has(share=0.5):
            return draw((rows + self.rng.choice([0, 0, 3]), width))
        return draw((width,))

    def normal(self, scale=1.0):
        return lambda shape: self.rng.normal(0, scale, shape)

    def sides(self, rows, width, scale, free=0.25, moving=True):
        """A lower and an upper profile that do not cross."""
        low = self.profile(rows, width, lambda s: -scale * self.rng.uniform(-0.1, 1, s), moving)
        high = self.profile(rows, width, lambda s: scale * self.rng.uniform(0.2, 1, s), moving)
        for side, none in ((low, -np.inf), (high, np.inf)):
            side[self.rng.random(side.shape) < free] = none
        return low, high


def _plant(dice, d, inputs):
    rng = dice.rng
    d.n, d.m = int(rng.integers(1, 4)), int(rng.choice([0, 0, 1, 1, 2]))
    d.m = d.m if inputs is None else max(d.m, 1) * inputs
    d.devices, d.q = [], int(rng.choice([1, 2, 2, 2, 3, 3]))
    if dice.has("devices"):
        sizes = [(2,), (3,), (2, 2), (2, 2), (2, 3)][rng.integers(5)]
        levels = [np.sort(rng.choice([-1, 0, 0.5, 1, 2], size, replace=False)) for size in sizes]
        d.devices = [(rng.normal(0, 0.6, d.n), own) for own in levels]
        d.q = math.prod(sizes)
    longest = min(int(math.log(100 if d.m else 260, max(d.q, 2))), 7)
    d.N = int(max(rng.integers(1, longest + 1, 2)))

    def stack(scale, shape, shared):
        return rng.normal(0, scale, (1 if dice.has(share=shared) else d.q, *shape))

    shared = 0.75 if d.devices else 0.3
    d.A, d.B = stack(0.7, (d.n, d.n), shared), stack(1, (d.n, d.m), shared)
    d.A[:, 0] *= rng.random() > 0.15
    d.c = stack(0.5, (d.n,), shared) * dice.has(share=0.8 if len(d.A) == 1 else None)
    d.E = d.forecast = None
    if dice.has("forecast"):
        p = int(rng.integers(1, 3))
        d.E, d.forecast = stack(0.5, (d.n, p), 0.7), dice.profile(d.N, p, dice.normal())


def _weights(dice, d):
    """Draw H (1 or N, 1 or q, n + m, n + m), the weight on [e; v], and Qf."""
    rng, n, m = dice.rng, d.n, d.m
    steps, modes = [(1, 1), (1, 1), (1, d.q), (d.N, 1)][rng.integers(4)]
    if dice.has("nested weights", 0.15):
        steps, modes = d.N, d.q
    factors = rng.normal(size=(steps, modes, n + m, n + m))
    factors[..., 0] *= rng.random() > 0.25  # a state without weight
    d.H = factors.mT @ factors + np.diag([0] * n + [0.1] * m)
    if not dice.has():
        d.H[..., :n, n:] = d.H[..., n:, :n] = 0
    final = rng.normal(size=(rng.integers(0, n + 1), n))
    d.Qf = final.T @ final
    if dice.has(share=0.25):  # no weight on the states
        d.H[..., :n, :] = d.H[..., :n] = d.Qf[:] = 0
    d.singular = bool(m) and dice.has("singular R", 0.25) and "bounds" not in dice.without
    if d.singular:
        first = n + rng.integers(m)
        d.H[..., first:, :] = d.H[..., first:] = 0
    d.x_ref = dice.profile(d.N + 1, n, dice.normal()) if dice.has() else None
    d.u_ref = dice.profile(d.N, m, dice.normal()) if dice.has() and m else None


def _prices(dice, d):
    priced = dice.has("prices", 0.55 if d.H.any() else 0.9)
    shapes = {"x_price": d.n, "u_price": d.m, "mode_price": d.q, "level_price": len(d.devices)}
    for name, width in shapes.items():
        profile = dice.profile(d.N + (name == "x_price"), width, dice.normal())
        setattr(d, name, profile if priced and width and dice.has(share=0.55) else None)
    d.final_price = dice.rng.normal(size=d.n) if priced and dice.has() else None


def _own_rules(dice, size, N, initial):
    rng = dice.rng

    def maybe(value):
        return value if dice.has(share=0.7 * dice.share) else None

    low = maybe(rng.integers(1, 4, size))
    rules = {
        "initial_mode": int(rng.integers(size)) if initial else None,
        "min_dwell": low,
        "max_dwell": maybe((1 if low is None else low) + rng.integers(0, 3, size)),
        "allowed": maybe(rng.random((size, size)) < 0.7),
        "max_switches": maybe(int(rng.integers(0, 4))),
        "max_uses": maybe(
            rng.integers(N // size, N + 1, size) - (rng.random(size) < 0.1) * (size < N)
        ),
    }
    if initial and dice.has("initial_dwell", 0.5):
        most = 3 if rules["max_dwell"] is None else rules["max_dwell"][rules["initial_mode"]]
        rules["initial_dwell"] = int(rng.integers(1, most + 1))
    return rules


def _rules(dice, d):
    """Draw the rules and the switching costs, each for the whole plant or as a list by device."""
    rng, sizes = dice.rng, [len(levels) for _, levels in d.devices]
    d.switch_cost, initial = None, dice.has(share=0.5)
    if dice.has():
        d.switch_cost = rng.random((d.q, d.q))
        if sizes and dice.has("device rules", 0.7):
            d.switch_cost = [rng.random((s, s)) if dice.has(share=0.7) else None for s in sizes]
    d.switching = _own_rules(dice, d.q, d.N, initial)
    if sizes and dice.has("device rules", 0.7):
        alike = isinstance(d.switch_cost, np.ndarray)  # a first mode is then whole, or absent
        d.switching = [
            _own_rules(dice, s, d.N, initial if alike else dice.has(share=0.5))
            if alike or dice.has(share=0.8)
            else None
            for s in sizes
        ]


def _soft(dice, count):
    return dice.rng.uniform(0.1, 5, count) if dice.has("soft") else None


def _bounds(dice, d):
    d.bounds, moving = {}, dice.has("per-step bounds", 0.5)
    if dice.has("bounds"):
        d.bounds["x_min"], d.bounds["x_max"] = dice.sides(d.N + 1, d.n, 3, moving=moving)
        if (soft := _soft(dice, d.n)) is not None:
            d.bounds["soft"] = [price if dice.has(share=0.8) else None for price in soft]
    if d.m and (dice.has("bounds") or d.singular):
        free = 0 if d.singular else 0.2
        d.bounds["u_min"], d.bounds["u_max"] = dice.sides(d.N, d.m, 1, free, moving)


def _constraint(dice, d, kind):
    rng, count = dice.rng, int(dice.rng.integers(1, 3))
    widths = {"x": d.n, "u": d.m, "levels": len(d.devices)}
    names = [name for name, width in widths.items() if width and dice.has(share=0.55)]
    names = names if names and kind != "terminal" else ["x"]
    row = {name: rng.normal(size=(count, widths[name])) for name in names}
    for matrix in row.values():
        matrix[:, 1:] *= dice.has(share=0.7)
    rows = d.N + (kind == "constraints" and names == ["x"])
    row["min"], row["max"] = dice.sides(rows, count, 3, moving=kind != "terminal")
    if "u" in row and dice.has(share=0.08):
        row["min"] = row["max"] = rng.normal(0, 0.3, count)
    if kind != "guards" and (soft := _soft(dice, count)) is not None:
        row["soft"] = soft if dice.has(share=0.5) else soft[0]
    return row


def _guards(dice, d):
    """Draw slabs that share their faces, as in a piecewise-affine plant, or unrelated sets."""
    if dice.has(share=0.5):
        across = dice.rng.normal(size=(1, d.n))
        faces = [-np.inf, *np.sort(dice.rng.normal(0, 0.7, d.q - 1)), np.inf]
        slabs = enumerate(itertools.pairwise(np.array(faces)[:, None]))
        return {i: [{"x": across, "min": low, "max": high}] for i, (low, high) in slabs}
    return {i: [_constraint(dice, d, "guards")] for i in range(d.q) if dice.has(share=0.6)}


def draw(seed, *, share=0.35, without=(), inputs=None):
    """Draw a problem in which each feature has about the probability `share`.

    `without` names `PARTS` to leave out, and `inputs` says whether the plant has any.
    """
    dice, d = _Dice(seed, share, without), SimpleNamespace()
    _plant(dice, d, inputs)
    for part in (_weights, _prices, _rules, _bounds):
        part(dice, d)
    for kind in ("constraints", "terminal"):
        count = dice.rng.integers(1, 3) * dice.has(kind, 0.7 * share)
        setattr(d, kind, [_constraint(dice, d, kind) for _ in range(count)])
    d.guards = _guards(dice, d) if dice.has("guards", 0.7 * share) else {}
    d.x0 = dice.rng.normal(size=d.n)
    return d


def _marked(weights):
    steps = [hc.per_mode(step) if len(step) > 1 else step[0] for step in weights]
    return hc.per_step(steps) if len(steps) > 1 else steps[0]


def _system(d):
    def matrices(stack):
        return stack if len(stack) > 1 else stack[0]

    devices = [hc.Device(f"device {j}", *device) for j, device in enumerate(d.devices)]
    return hc.SwitchedSystem(
        matrices(d.A) if devices else np.broadcast_to(d.A, (d.q, d.n, d.n)),
        np.broadcast_to(d.B, (d.q, d.n, d.m)) if d.m else None,
        matrices(d.c),
        E=None if d.E is None else matrices(d.E),
        **({"devices": devices} if devices else {}),
    )


def build(d):
    """Return the Problem and the x0 of a draw."""
    n, switching, cost = d.n, d.switching, d.switch_cost
    if isinstance(switching, list):
        switching = hc.per_device([own and hc.Switching(**own) for own in switching])
    else:
        switching = hc.Switching(**switching)
    weights = {"R": _marked(d.H[..., n:, n:]), "S": _marked(d.H[..., :n, n:])} if d.m else {}
    problem = hc.Problem(
        _system(d),
        d.N,
        _marked(d.H[..., :n, :n]),
        Qf=d.Qf,
        final_price=d.final_price,
        switch_cost=hc.per_device(cost) if isinstance(cost, list) else cost,
        switching=switching,
        bounds=hc.Bounds(**d.bounds),
        constraints=[hc.Constraint(**row) for row in d.constraints],
        terminal=[hc.Constraint(**row) for row in d.terminal],
        guards={i: [hc.Constraint(**row) for row in rows] for i, rows in d.guards.items()},
        **weights,
        **{name: getattr(d, name) for name in PROFILES},
    )
    return problem, d.x0
