"""The tables of the QP at each node, for a plant with inputs and limits; see c/qp.c."""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl.kit import Sources, scales
from hybridctl_c._data import every
from hybridctl_c._source import Source

_FAR = 1e15  # a bound past this stands for none
_FLIGHT = 16  # times its size: if a price could move an input further, it comes in parts


def needs_qp(data: Sources) -> bool:
    """Whether a plant has inputs, and limits on them or on its states."""
    rows = data.rows
    return bool(rows.G.shape[1] and (rows.G.any() or rows.H.any()))


def for_sizes(problem: hc.Problem, data: Sources) -> hc.Problem:
    """Drop the prices that only press an input against its one bound, and so give it no size."""
    price, low, high = (data.profiles[x] for x in ("u_price", "u_min", "u_max"))
    floored, capped = (low > -_FAR).all(axis=0), (high < _FAR).all(axis=0)
    toward = np.where(floored, price, -price)
    pressed = (floored != capped) & (toward >= 0).all(axis=0) & price.any(axis=0)
    if not pressed.any():
        return problem
    return problem.replace(u_price=np.abs(price).max(axis=0) * ~pressed)


def input_sizes(problem: hc.Problem, data: Sources) -> hc.Array:
    """Return about how far (m,) each input goes: to its bounds, unless those are far out."""
    n = problem.system.n_states
    usual = scales(problem, np.zeros(n))[n:]
    sides = np.abs(np.vstack([data.profiles["u_min"], data.profiles["u_max"]]))
    near = sides < np.where(usual > 0, 1e3 * usual, _FAR)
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


def strictly_convex(c: Source, problem: hc.Problem, data: Sources, sizes: hc.Array) -> hc.Problem:
    """Give a slight weight to the inputs that have none, as a dual method needs one.

    At an input's full size it costs `flat` times the least that any input can change the cost.
    """
    price, curvature = _slopes(problem, data, 1 + len(problem.Qf))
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
    c.flags["LOOSE"] = False
    if not c.flags["FLAT"]:
        return problem
    # Far past its size, the weight on an input would be more than a `margin` of the true costs.
    margin, rows = c.precision.margin, data.profiles
    trusted = margin * price / floor + sizes * np.sqrt(2 * margin / c.precision.flat)
    trusted[floor <= margin * curvature] = np.inf
    limited = np.maximum(rows["u_max"][0] - rows["u_ref"][0], rows["u_ref"][0] - rows["u_min"][0])
    c.flags["LOOSE"] = bool((limited > trusted).any())
    c.reals("trusted", trusted, "How far from u_ref an input's added weight stays slight.")
    R = R + np.diag(np.maximum(floor, 1e-12 * np.einsum("kqii->kqi", R).max(axis=(0, 1))))
    return problem.replace(R=R)


def _units(problem: hc.Problem, data: Sources, sizes: hc.Array) -> hc.Array:
    """Return how much (m,) of each input does as much as all, in a state or row that it shares."""
    effects = np.abs(np.vstack([*every(problem, "B"), data.rows.G])) * sizes
    shared = effects[np.count_nonzero(effects, axis=1) > 1]
    share = (shared / shared.sum(axis=1, keepdims=True)).max(axis=0, initial=0)
    return sizes / np.where(share > 0, share.clip(1e-12), 1)


def step_rows(data: Sources) -> int:
    """Return the most rows that hold at one step."""
    modes = data.rows.mode
    return int((modes < 0).sum() + np.bincount(modes[modes >= 0]).max(initial=0))


def write_qp(
    c: Source, problem: hc.Problem, data: Sources, sizes: hc.Array, dearest: float
) -> None:
    """Add the numbers of the QP, given the inputs' `sizes` and the problem's largest charge."""
    z, Uw = c.sizes, problem.factors.Uw
    N, m = z["HORIZON"], z["INPUTS"]
    (price, curvature), give = _slopes(problem, data, N), np.square(Uw).sum(axis=3).max(axis=(0, 1))
    flight = price * give / sizes
    units = _units(problem, data, sizes)
    spread = (curvature * units**2).max() * (give / units**2).max()
    c.flags["UNEVEN"] = bool(c.flags["FLAT"] or spread * c.precision.dependent > 0.1)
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
    c.macro("FAINT", 10 * c.precision.dependent, "a smaller share of a row is round-off")
    c.macro("STEEP", c.precision.steep * dearest, "the price of a hard limit that must be passed")
    c.reals("input_size", sizes, "About how far each input goes.")
    c.reals("input_unit", units, "Amounts of them that have like effects.")
    off_diagonal = np.asarray((Uw * (1 - np.eye(m))).any(axis=(0, 1)))
    mixed = off_diagonal.any(axis=0) | off_diagonal.any(axis=1)
    alone = ~mixed & ~problem.factors.Ue.any(axis=(0, 1, 3))
    c.integers("alone", alone, "Whether an input's weight involves no other input and no state.")
