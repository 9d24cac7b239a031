"""`best_cycle` against enumeration, with each schedule's inputs from DAQP."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import hybridctl as hc
from hybridctl.analysis import _storage, best_cycle
from periodic import draw_rules, keeps_caps, keeps_rules
from sweep import sweep

ROOM = hc.SwitchedSystem.from_continuous(A=-0.1, c=[[1.0], [3.0]], dt=0.5)
THERMOSTAT = hc.Problem(
    ROOM,
    40,
    Q=1,
    x_ref=21,
    switch_cost=0.5,
    switching=hc.Switching(initial_mode=0, min_dwell=3),
    bounds=hc.Bounds(x_max=22),
)
HORIZON = 7


def draw(seed):
    rng = np.random.default_rng(seed)
    q, n, m = int(rng.integers(2, 4)), int(rng.integers(1, 4)), int(rng.integers(0, 2))

    def some(chance, value, otherwise=0):
        return value if rng.random() < chance else np.full(np.shape(value), otherwise, float)

    A = rng.normal(size=(q, n, n))
    A *= rng.uniform(0.4, 1.15) / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    caps = {"max_switches": int(rng.integers(2, 6))} if rng.random() < 0.15 else {}
    caps |= {"max_uses": rng.integers(3, 7, q).tolist()} if rng.random() < 0.15 else {}
    return SimpleNamespace(
        A=A if rng.random() < 0.6 else A[[0] * q],
        B=rng.normal(size=(q, n, m)),
        c=rng.normal(size=(q, n)),
        Q=rng.uniform(0.1, 2, (q, n)),
        R=rng.uniform(0.1, 2),
        x_ref=some(0.7, rng.normal(size=n)),
        x_price=some(0.3, rng.normal(size=n)),
        u_price=some(0.3, rng.normal(size=m)),
        mode_price=some(0.3, rng.normal(size=q)),
        switch=some(0.5, rng.uniform(0, 0.3, (q, q))) * (1 - np.eye(q)),
        x_max=some(0.5, rng.uniform(0.3, 3, n), np.inf),
        x_min=some(0.5, -rng.uniform(0.3, 3, n), -np.inf),
        soft=some(0.3, rng.uniform(0.5, 3), np.inf),
        u_max=some(0.6, rng.uniform(0.1, 1), np.inf),
        guard=some(0.3, rng.normal(size=n)),
        rules=draw_rules(rng, q),
        caps=caps,
    )


def build(d, units=1.0, origin=0.0, money=1.0):
    """State the problem in ``units * (x + origin)``."""
    n, m = d.B.shape[1:]
    s, o = np.broadcast_to(units, n), np.broadcast_to(origin, n)
    B = d.B * s[:, None] if m else None
    system = hc.SwitchedSystem(d.A * s[:, None] / s, B, (d.c + o - d.A @ o) * s)
    inputs = {"R": money * d.R, "u_price": money * d.u_price} if m else {}
    box = {"u_min": -d.u_max, "u_max": d.u_max} if m else {}
    return hc.Problem(
        system,
        HORIZON,
        Q=hc.per_mode(money * d.Q / s**2),
        Qf=0,
        x_ref=(d.x_ref + o) * s,
        x_price=money * d.x_price / s,
        mode_price=money * (d.mode_price - d.x_price @ o),
        switch_cost=money * d.switch,
        switching=hc.Switching(**d.rules, **d.caps),
        bounds=hc.Bounds(
            x_min=(d.x_min + o) * s, x_max=(d.x_max + o) * s, soft=money * d.soft / s, **box
        ),
        guards={0: hc.Constraint(x=d.guard / s, max=0.2 + d.guard @ o)} if d.guard.any() else None,
        **inputs,
    )


def mean_cost(d, word, x, u):
    """Return the mean cost of states (p, n) and inputs (p, m), or inf if they break a limit."""
    word = np.array(word)
    outside = np.maximum(np.maximum(x - d.x_max, d.x_min - x), 0)
    hard = [np.abs(u) - d.u_max, x[word == 0] @ d.guard - 0.2, outside * (d.soft == np.inf)]
    if max(part.max(initial=0) for part in hard) > 1e-7:
        return np.inf
    total = (d.Q[word] * (x - d.x_ref) ** 2).sum() / 2 + d.R * (u**2).sum() / 2
    total += (x @ d.x_price + u @ d.u_price + d.mode_price[word]).sum()
    total += d.switch[np.roll(word, 1), word].sum()
    return (total + (d.soft * outside.sum() if d.soft < np.inf else 0)) / len(word)


def least_cost(d, word):
    """Return a schedule's least mean cost. The periodic states are ``X u + x0``."""
    import daqp

    p, (_, n, m), word = len(word), d.B.shape, list(word)
    loop, drive = np.eye(p * n).reshape(p, n, p, n), np.zeros((p, n, p, m))
    for k, i in enumerate(word):
        loop[(k + 1) % p, :, k] -= d.A[i]
        drive[(k + 1) % p, :, k] = d.B[i]
    inverse = np.linalg.inv(loop.reshape(p * n, -1))
    X, x0 = inverse @ drive.reshape(p * n, -1), inverse @ np.roll(d.c[word], 1, axis=0).ravel()
    u = np.zeros(p * m)
    if m:
        Q, slacks = d.Q[word].ravel(), np.eye(p * n)[:, : p * n * int(d.soft < np.inf)]
        H = np.diag(np.append(np.full(p, d.R), np.full(slacks.shape[1], 1e-7)))
        H[:p, :p] += X.T @ (Q[:, None] * X)
        f = X.T @ (Q * (x0 - np.tile(d.x_ref, p)) + np.tile(d.x_price, p)) + d.u_price
        guard, own = np.kron(np.diag(np.equal(word, 0)), d.guard), np.eye(len(H))
        rows = [
            (np.hstack([X, -slacks]), np.tile(d.x_max, p) - x0),
            (np.hstack([-X, -slacks]), x0 - np.tile(d.x_min, p)),
            (guard @ X @ own[:p], 0.2 - guard @ x0),
            (np.vstack([own[:p], -own[:p]]), np.full(2 * p, d.u_max)),
            (-own[p:], np.zeros(len(H) - p)),
        ]
        G, h = (np.concatenate(part) for part in zip(*rows, strict=True))
        f = np.append(f, np.full(len(H) - p, d.soft))
        y, _, flag, _ = daqp.solve(H, f, G, h.clip(max=1e30), primal_tol=1e-9)
        if flag < 0:
            return np.inf
        u = y[:p]
    return mean_cost(d, word, (X @ u + x0).reshape(p, n), u.reshape(p, m))


def enumerated(d, periods):
    words = (w for p in periods for w in itertools.product(range(len(d.A)), repeat=p))
    return min(
        (
            least_cost(d, w)
            for w in words
            if w[0] == min(w) and keeps_rules(w, **d.rules) and keeps_caps(w, HORIZON, **d.caps)
        ),
        default=np.inf,
    )


def check(seed, _=None):
    d, rng = draw(seed), np.random.default_rng([seed, 1])
    n, longest = len(d.x_ref), 12 - 2 * len(d.A)
    units, origin, money = (
        10 ** rng.uniform(-4, 4, n),
        50 * rng.normal(size=n),
        10 ** rng.uniform(-5, 5),
    )
    units, origin, money = (units, origin, money) if seed % 2 else (1, 0, 1)
    best = enumerated(d, range(1, 6))
    try:
        found = best_cycle(build(d, units, origin, money), 5)
    except hc.InfeasibleError:
        assert best == np.inf
        return "infeasible"
    x, u, word = found.states / units - origin, found.inputs, found.modes
    assert found.cost / money == pytest.approx(best, rel=1e-5, abs=1e-7)
    assert found.cost / money == pytest.approx(mean_cost(d, word, x[:-1], u), rel=1e-7, abs=1e-8)
    following = d.A[word] @ x[:-1, :, None] + d.B[word] @ u[..., None]
    assert following[..., 0] + d.c[word] == pytest.approx(x[1:], abs=1e-8)
    assert keeps_rules(word, **d.rules)
    longer = enumerated(d, range(6, longest + 1))
    assert -np.inf < found.lower_bound / money <= min(best, longer) + 1e-8
    assert "undecided" not in found.note
    return "passed" if found.gap > 1e-4 else "closed"


@pytest.mark.parametrize("seed", range(14))
def test_it_matches_enumeration_and_no_longer_cycle_passes_its_bound(seed):
    pytest.importorskip("daqp")
    check(seed)


def test_the_thermostats_best_cycle_is_proven_among_all_runs():
    found = best_cycle(THERMOSTAT, 20)
    assert (len(found.modes), found.modes.sum(), found.note) == (20, 11, "")
    assert 0 < found.gap < 1e-5
    laps = [
        THERMOSTAT.cost(
            np.resize(found.states[:-1], (20 * k + 1, 1)),
            np.zeros((20 * k, 0)),
            np.tile(found.modes, k),
        )
        for k in (1, 2)
    ]
    assert laps[1] - laps[0] == pytest.approx(20 * found.cost)


def test_an_integrator_settles_where_it_is_cheapest():
    tank = hc.SwitchedSystem(1, E=-1, devices=[hc.Device("pump", 3)])
    rules = hc.per_device([hc.Switching(min_dwell=2)])
    found = best_cycle(hc.Problem(tank, 9, Q=2, x_ref=7, forecast=1, switching=rules))
    assert found.modes.tolist() == [0, 0, 0, 0, 1, 1]
    assert found.states[:, 0] == pytest.approx([9, 8, 7, 6, 5, 7, 9])
    assert found.cost == pytest.approx(10 / 6)
    assert "Without feedback" in found.note


def test_linear_costs_get_a_bound():
    house = hc.SwitchedSystem(0.9, devices=[hc.Device("heater", 4)])
    problem = hc.Problem(house, 9, level_price=2, bounds=hc.Bounds(x_min=18, x_max=1e20))
    found = best_cycle(problem)
    assert found.cost == pytest.approx(1)
    assert 0.9 - 1e-6 < found.lower_bound <= 1


def test_a_state_that_costs_nothing_and_a_prohibitive_price_spoil_nothing():
    cart = hc.SwitchedSystem([[1, 0.1], [0, 0.9]], c=[[0, -1], [0, 1]])
    found = best_cycle(hc.Problem(cart, 5, Q=[0, 1], mode_price=[0.1, 0.2]), 6)
    assert (found.modes.tolist(), found.gap < 1e-6) == ([0, 1], True)
    house, band = hc.SwitchedSystem(0.9, c=[[0], [4]]), hc.Bounds(x_min=18, x_max=21, soft=1e9)
    found = best_cycle(hc.Problem(house, 5, mode_price=[0, 1], bounds=band), 6)
    assert found.cost == pytest.approx(1e9 * (4 / 0.19 - 21) / 2 + 0.5)


@pytest.mark.parametrize("function", [best_cycle, hc.analysis.with_terminal])
@pytest.mark.parametrize(
    "moving",
    [
        {"x_ref": hc.periodic([0, 0, 0, 0, 0, 1])},
        {"Q": hc.per_step([1, 1, 1, 1, 2])},
        {"constraints": hc.Constraint(x=hc.per_step([[1]] * 5 + [[2]]), max=1)},
        {"system": hc.SwitchedSystem(hc.per_step([[[0.5]], [[0.5]], [[3]]]))},
    ],
)
def test_what_moves_only_past_the_horizon_is_refused_too(function, moving):
    plain = {"system": hc.SwitchedSystem(0.5), "horizon": 2, "Q": 1, "Qf": 1}
    with pytest.raises(hc.UnsupportedProblemError, match="same at every step"):
        function(hc.Problem(**plain | moving))


def thermostat(outdoor=10):
    model = hc.Model(horizon=8, dt=0.5)
    room, on = model.state("room", 18, max=22), model.device("on", min_dwell=3, switch_cost=0.5)
    model.rate(room, 0.1 * (model.profile("outdoor", outdoor) - room) + 2 * on)
    model.minimize(0.5 * (room - 21) ** 2)
    return model, on


def test_a_model_is_taken_unless_its_profiles_move():
    model, on = thermostat()
    found = best_cycle(model, 6)
    assert (found.cost, found.note) == (pytest.approx(best_cycle(THERMOSTAT, 6).cost), "")
    model.require(hc.total(on) <= 4, final=True)
    assert "a total cannot grow" in best_cycle(model, 6).note
    for outdoor in (np.repeat([10, 0], 100), hc.periodic([10] * 100 + [0])):
        with pytest.raises(hc.UnsupportedProblemError, match="move in time"):
            best_cycle(thermostat(outdoor)[0])


def test_caps_raise_the_bound():
    found = best_cycle(THERMOSTAT.replace(switching=hc.Switching(max_uses=[None, 10])))
    assert found.modes.mean() == 0.25
    assert found.cost >= found.lower_bound > 17


def test_a_held_input_rests_as_near_zero_as_it_may():
    system = hc.SwitchedSystem([[[0.5]], [[2.0]]], [[[0.0]], [[1.0]]])
    R, bounds = hc.per_mode([0, 1]), hc.Bounds(u_min=0.5, u_max=2)
    found = best_cycle(hc.Problem(system, 5, Q=1, R=R, bounds=bounds), 3)
    assert (found.modes.tolist(), found.inputs[0, 0]) == ([0], pytest.approx(0.5, abs=1e-5))
    assert found.cost == pytest.approx(0, abs=1e-9)


def test_the_end_of_the_horizon_plays_no_part():
    ended = THERMOSTAT.replace(Qf=50, final_price=9, terminal=hc.Constraint(x=1, max=0))
    assert best_cycle(ended, 6).cost == pytest.approx(best_cycle(THERMOSTAT, 6).cost)


def test_a_wrong_answer_of_the_solver_gives_no_false_bound(monkeypatch):
    solve, rng = _storage.minimize, np.random.default_rng(0)

    def spoilt(*arguments, **options):
        status, x = solve(*arguments, **options)
        return status, np.append(x[:-1] * rng.normal(1, 0.01, len(x) - 1), 1e3)

    monkeypatch.setattr(_storage, "minimize", spoilt)
    assert best_cycle(THERMOSTAT, 6).lower_bound <= 0.29102
    monkeypatch.setattr(
        _storage, "minimize", lambda c, *_, **__: ("Solved", np.arange(len(c)) * 9.0)
    )
    found = best_cycle(THERMOSTAT.replace(Q=0, x_price=1), 6)
    assert found.lower_bound < 11
    assert ("no lower bound" in found.note) == (found.lower_bound == -np.inf)


@pytest.mark.parametrize(
    ("problem", "period", "error", "message"),
    [
        (THERMOSTAT, 0, hc.ProblemError, "max_period"),
        (THERMOSTAT, 10**6, hc.TooLargeError, "limit is 1,000"),
        (ROOM, 4, hc.ProblemError, "must be a Problem"),
        (THERMOSTAT.replace(x_ref=np.arange(41)), 4, hc.UnsupportedProblemError, "in time: x_ref"),
        (
            THERMOSTAT.replace(Q=hc.per_step(range(40)), Qf=0),
            4,
            hc.UnsupportedProblemError,
            "weights",
        ),
        (THERMOSTAT.replace(bounds=hc.Bounds(x_min=20, x_max=21)), 9, hc.InfeasibleError, "limits"),
        (
            THERMOSTAT.replace(switching=hc.Switching(min_dwell=4, max_dwell=4)),
            7,
            hc.InfeasibleError,
            "rules",
        ),
        (hc.Problem(hc.SwitchedSystem(1), 3, x_price=1), 2, hc.ProblemError, "unbounded below"),
        (
            hc.Problem(hc.SwitchedSystem(0.5, c=np.ones((200, 1))), 3),
            12,
            hc.TooLargeError,
            "max_period=2",
        ),
    ],
)
def test_refusals(problem, period, error, message):
    with pytest.raises(error, match=message):
        best_cycle(problem, period)


@pytest.mark.parametrize(("a", "dwell"), [(3, 20), (10, 9), (1.5, 50)])
@pytest.mark.parametrize("bounds", [None, hc.Bounds(x_min=-3, x_max=3)])
def test_the_round_off_of_an_unstable_plant_prunes_no_cycle(a, dwell, bounds):
    def cost(word):
        x, states = 0, []
        for mode in word[::-1] * 3:  # backwards, it is stable
            states.append(x := (x - (-1.1, 0.7)[mode]) / a)
        return np.square(states[-len(word) :]).mean() / 2

    system = hc.SwitchedSystem(a, c=[[-1.1], [0.7]])
    rules = hc.Switching(min_dwell=dwell, max_dwell=dwell + 1)
    found = best_cycle(hc.Problem(system, 3, Q=1, switching=rules, bounds=bounds), 2 * dwell + 2)
    words = ([0] * (dwell + i) + [1] * (dwell + j) for i in (0, 1) for j in (0, 1))
    assert found.cost == pytest.approx(min(map(cost, words)))


@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": hc.Bounds(u_min=0)},
        {"x_ref": 2, "u_ref": 1, "bounds": hc.Bounds(x_max=2, u_max=3)},
        {"system": hc.SwitchedSystem(0.5, 0), "R": 0, "bounds": hc.Bounds(u_min=1, u_max=2)},
        {"system": hc.SwitchedSystem(0.5, [[[1]], [[2]]]), "mode_price": [0, 5]},
    ],
)
def test_rest_at_no_cost_has_no_gap(changes):
    plain = {"system": hc.SwitchedSystem(0.5, 1), "horizon": 3, "Q": 1, "R": 1}
    found = best_cycle(hc.Problem(**plain | changes), 3)
    assert (len(found.modes), found.cost, found.gap) == (1, 0, 0)


def test_growth_that_swamps_the_identity_is_not_taken_for_an_integrator():
    system = hc.SwitchedSystem([[4, 4], [4, 4]], c=[[1, -1], [-1, 1]])
    rules = hc.Switching(min_dwell=10, max_dwell=10)
    assert best_cycle(hc.Problem(system, 3, Q=1, switching=rules), 20).cost == pytest.approx(1)


if __name__ == "__main__":
    sweep(check, __doc__)
