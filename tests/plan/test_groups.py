"""Devices that no guard depends on keep binaries of their own."""

import itertools

import numpy as np
import pytest

import hybridctl as hc
from hybridctl_plan.milp.groups import groups_of


def guarded(seed):
    """Three devices, and guards that follow some of them, in one of several spellings."""
    rng = np.random.default_rng(seed)
    levels = [(0, 1), (1, 2), (0, 1, 3)][: 3 - seed % 2]
    devices = [hc.Device(f"d{j}", rng.normal(size=2), x) for j, x in enumerate(levels)]
    system = hc.SwitchedSystem(0.8 * np.eye(2), [[1], [0.3]], devices=devices)
    deciding = sorted(rng.choice(len(levels), rng.integers(3), replace=False).tolist())
    guards, rows = {}, {}
    for mode, own in enumerate(system.levels):
        key = tuple(own[deciding])
        rows.setdefault(key, (rng.normal(size=2), rng.uniform(0.5, 2), rng.choice([None, 2.0])))
        x, most, soft = rows[key]
        idle = np.eye(len(levels))[0] * (own[0] == 0) * 5  # a coefficient on a level of 0
        guards[mode] = [hc.Constraint(x=x, levels=idle, max=most, soft=soft)]
    problem = hc.Problem(
        system,
        2,
        Q=float(seed % 3 == 0),
        R=0.1 * (seed % 3 == 0),
        x_price=rng.normal(size=2),
        level_price=rng.normal(size=len(levels)),
        bounds=hc.Bounds(u_min=-1, u_max=1),
        guards=guards,
    )
    return problem, tuple(deciding)


@pytest.mark.parametrize("seed", range(1, 7))
def test_only_the_devices_that_decide_the_guards_share_a_group(seed):
    problem, deciding = guarded(seed)
    assert groups_of(problem)[0][0].devices == deciding
    x0, costs = np.zeros(2), []
    for modes in itertools.product(range(problem.system.n_modes), repeat=2):
        costs.append(cost_along(problem, modes, x0))
    result = hc.solve(problem, x0, "miqp")
    assert (result.status, result.cost) == ("optimal", pytest.approx(min(costs), abs=1e-4))


def cost_along(problem, modes, x0):
    from scipy.optimize import minimize

    def run(z):
        states = [x0]
        for mode, u in zip(modes, z[:2], strict=True):
            states.append(problem.system.step(states[-1], mode, np.array([u])))
        return np.array(states)

    rows = [problem.guards[mode][0] for mode in modes]
    prices = np.array([0 if x.soft is None else x.soft[0] for x in rows])

    def room(z):
        return np.array([x.max[0] - x.x[0] @ y for x, y in zip(rows, run(z), strict=False)]) + z[2:]

    def cost(z):
        parts = problem.cost_parts(run(z), z[:2, None], np.array(modes))
        return parts["tracking"] + parts["prices"] + prices @ z[2:]

    bounds = [(-1, 1)] * 2 + [(0, None if price else 0) for price in prices]
    found = minimize(
        cost, np.zeros(4), bounds=bounds, constraints={"type": "ineq", "fun": room}, tol=1e-10
    )
    return found.fun if (room(found.x) > -1e-7).all() else np.inf
