"""The tables of the QP at each node, for a plant with inputs and limits; see c/qp.c."""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl.kit import Sources, scales
from hybridctl_c._data import every
from hybridctl_c._source import Source

_FLIGHT = 16  # times its size: if a price could move an input further, it comes in parts


def needs_qp(data: Sources) -> bool:
    """Whether a plant has inputs, and limits on them or on its states."""
    rows = data.rows
    return bool(rows.G.shape[1] and (rows.G.any() or rows.H.any()))


def input_sizes(problem: hc.Problem, data: Sources) -> hc.Array:
    """Return about how far (m,) each input goes: to its bounds, unless those are far out."""
    n = problem.system.n_states
    usual = scales(problem, np.zeros(n))[n:]
    sides = np.abs(np.vstack([data.profiles["u_min"], data.profiles["u_max"]]))
    near = sides < np.where(usual > 0, 1e3 * usual, 1e15)
    sizes = np.maximum(usual, sides.max(axis=0, where=near, initial=0))
    return np.where(sizes > 0, sizes, 1.0)


def _slopes(problem: hc.Problem, data: Sources, steps: int) -> tuple[hc.Array, hc.Array]:
    """Return about the price (m,) and the curvature (m,) that a look-ahead gives each input."""
    A = every(problem, "A")[0]
    A = A / max(np.abs(np.linalg.eigvals(A)).max(), 1)
    weight = np.maximum(np.einsum("kqii->kqi", problem.Q).max(axis=(0, 1)), problem.Qf.diagonal())
    x_price = np.abs(data.profiles["x_price"]).max(axis=0) + np.abs(problem.final_price)
    price, moved = (
        np.abs(data.profiles["u_price"]).max(axis=0),
        np.abs(every(problem, "B")).max(axis=0),
    )
    curvature = np.einsum("kqii->kqi", problem.R).max(axis=(0, 1))
    for _ in range(steps):
        price, curvature = price + x_price @ np.abs(moved), curvature + weight @ moved**2
        moved = A @ moved
    return price, curvature


def strictly_convex(c: Source, problem: hc.Problem, data: Sources) -> hc.Problem:
    """Give a slight weight to the inputs that have none, as a dual method needs one.

    At an input's full size it costs `flat` times the least that any input can change the cost.
    """
    sizes, (price, curvature) = (
        input_sizes(problem, data),
        _slopes(problem, data, 1 + len(problem.Qf)),
    )
    effects = price * sizes + curvature * sizes**2 / 2
    if not effects.any():
        soft = data.rows.soft * (
            np.abs(data.rows.G) @ sizes
            + np.abs(data.rows.H) @ np.abs(every(problem, "B")).max(axis=0) @ sizes
        )
        others = [soft, data.profiles["mode_price"], data.profiles["level_price"]]
        effects = np.abs(np.concatenate([*others, *(x.cost for x in problem.tracks)], axis=None))
    least = effects.min(where=effects > 0, initial=np.inf)
    floor = c.precision.flat * (least if least < np.inf else 1) / sizes**2
    R = problem.R[: len(problem.factors.G), : problem.factors.G.shape[1]]
    lacking = np.linalg.eigvalsh(R / np.sqrt(np.outer(floor, floor)))[..., 0] < 1
    c.flags["FLAT"] = bool(lacking.any() or problem.factors.singular)
    if not c.flags["FLAT"]:
        return problem
    R = R + np.diag(np.maximum(floor, 1e-12 * np.einsum("kqii->kqi", R).max(axis=(0, 1))))
    return problem.replace(R=R)


def step_rows(data: Sources) -> int:
    """Return the most rows that hold at one step."""
    modes = data.rows.mode
    return int((modes < 0).sum() + np.bincount(modes[modes >= 0]).max(initial=0))


def write_qp(c: Source, problem: hc.Problem, data: Sources, dearest: float) -> None:
    """Add the sizes and the numbers of the QP. `dearest` is the problem's largest charge."""
    z, sizes, Uw = c.sizes, input_sizes(problem, data), problem.factors.Uw
    N, m = z["HORIZON"], z["INPUTS"]
    flight = _slopes(problem, data, N)[0] * np.square(Uw).sum(axis=3).max(axis=(0, 1)) / sizes
    c.flags["STAGED"] = bool(z["PRICED"] and flight.max() > _FLIGHT)
    stages = 8 * c.flags["STAGED"]
    z["STEP_ROWS"] = step_rows(data)
    laying = c.known["RANK"] + (stages + 1) * z["PRICED"]
    each = 20 + N * (2 * laying + (4 + stages) * (z["STEP_ROWS"] + m))
    nodes = z["NODE_LIMIT"] + N * (z["DIGITS"] + z["CHOICES"])
    z["ITERATION_LIMIT"] = min(4 * each + nodes * (2 * (laying + m) + 8), 2**31 - 1 - 2**24)
    c.macro("QP_ITERATIONS", each, "the most for one QP")
    c.macro("ACTION_ITERATIONS", 8 * z["STEP_ROWS"], "and for the nearest input")
    c.macro("DEPENDENT", c.precision.dependent**2, "a row that yields less depends on others")
    c.macro("STEEP", c.precision.steep * dearest, "the price of a hard limit that must be passed")
    c.reals("input_size", sizes, "About how far each input goes.")
    off_diagonal = np.asarray((Uw * (1 - np.eye(m))).any(axis=(0, 1)))
    mixed = off_diagonal.any(axis=0) | off_diagonal.any(axis=1)
    alone = ~mixed & ~problem.factors.Ue.any(axis=(0, 1, 3))
    c.integers("alone", alone, "Whether an input's weight involves no other input and no state.")
