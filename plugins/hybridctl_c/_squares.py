"""The sum of squares that bounds the search of a plant with no input and shared matrices.

c/convex.c says how it is used. With z = (x(k), v(k-1)), the squares that the steps from k on leave
once their own places v are free are ``½ |F z + carry|²``. One QR factorisation takes F a step
back, and its orthogonal factor does the same for `carry`. Nothing is inverted, so the quadratic
may be singular.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_c._data import timed_sources
from hybridctl_c._rules import padded
from hybridctl_c._source import Source

_WIDEST = 8  # coordinates of a mode; with more, the squares cost more than they save
_MOST_FED = 20_000  # entries in the map from the profiles to the aims


class Places(NamedTuple):
    """For each digit, its choices' coordinates (s, width); x gains ``coordinates @ basis``."""

    coordinates: list[hc.Array]
    basis: hc.Array

    @classmethod
    def of(cls, system: hc.SwitchedSystem, pushes: list[hc.Array]) -> Places | None:
        """Return the devices' levels, or coordinates in the span of the modes' `pushes`."""
        if system.devices:
            levels = [np.asarray(device.levels)[:, None] for device in system.devices]
            return cls(levels, np.array([device.effect for device in system.devices]))
        coordinates, basis = _spanned(pushes[0])
        return cls([coordinates], basis) if len(basis) <= _WIDEST else None


def _spanned(vectors: hc.Array) -> tuple[hc.Array, hc.Array]:
    """Return the coordinates (count, width) of some vectors in a basis (width, n) of their span."""
    units = np.abs(vectors).max(axis=0)
    U, values, V = np.linalg.svd(vectors / np.where(units > 0, units, 1), full_matrices=False)
    width = max(int((values > 1e-14 * values[0]).sum()), 1)
    return U[:, :width] * (values[0] > 0), values[:width, None] * V[:width] * units


class Scaled(NamedTuple):
    """A plant in which the forecast w scales what each digit's choices add to the state.

    A step adds ``offset + E w``, and for each digit ``(w, 1) @ pushes[digit][choice]``. Those have
    the `coordinates` (digits, s, p + 1, width). The `places` are for the problem's strongest w.
    """

    offset: hc.Array
    E: hc.Array
    pushes: list[hc.Array]
    coordinates: hc.Array
    places: Places

    @classmethod
    def of(cls, system: hc.SwitchedSystem, sizes: list[int], forecast: hc.Array) -> Scaled | None:
        """Split E and c by digit. Return None if E is shared, or is no sum over the digits."""
        if (system.E[0] == system.E).all():
            return None
        whole = np.concatenate([system.E.mT, system.c[:, None]], axis=1)
        mean, noise = whole.mean(axis=0), 1e-14 * len(sizes) * np.abs(whole).max(axis=0)
        by_digit, pushes, rest = (whole - mean).reshape(*sizes, *mean.shape), [], whole - mean
        for d, choice in enumerate(np.unravel_index(range(system.n_modes), sizes)):
            push = by_digit.mean(axis=tuple(e for e in range(len(sizes)) if e != d))
            pushes.append(np.where(np.abs(push) > noise, push, 0))
            rest -= push[choice]
        if (np.abs(rest) > noise).any():
            return None
        w = np.c_[forecast, np.ones(len(forecast))]
        reach = np.where(w.any(axis=0), np.abs(w).max(axis=0), 1)[:, None]
        spans = [_spanned((x * reach).reshape(-1, system.n_states)) for x in pushes]
        if max(len(basis) for _, basis in spans) > _WIDEST:
            return None
        own = [
            x.reshape(size, len(reach), -1) / reach
            for (x, _), size in zip(spans, sizes, strict=True)
        ]
        coordinates, basis = padded(own, 0), np.vstack([*padded([x for _, x in spans], 0)])
        gram = np.einsum("dsiw,dsjw->ij", coordinates, coordinates)
        w = w if np.einsum("ki,ij,kj->", w, gram, w) > 0 else np.ones((1, len(gram)))
        strongest = w[np.einsum("ki,ij,kj->k", w, gram, w).argmax()]
        places = [strongest @ x[:size] for x, size in zip(coordinates, sizes, strict=True)]
        mean = np.where(np.abs(mean) > noise, mean, 0)
        return cls(mean[-1], mean[:-1].T, pushes, coordinates, Places(places, basis))

    def write(self, c: Source) -> None:
        """Add the places and the pushes, as they depend on the forecast."""
        c.reals("place", self.coordinates[:, :, -1], "[digit][choice]: at a forecast of zero.")
        c.reals(
            "place_by", self.coordinates[:, :, :-1].mT, "[digit][choice][coordinate][forecast]."
        )
        c.reals("push_by", padded(self.pushes, 0)[:, :, :-1], "[digit][choice][forecast][state].")


class Pushed(NamedTuple):
    """Every mode adds ``offset + E w`` to the state, and ``drifts z`` to its first entries."""

    offset: hc.Array
    E: hc.Array
    drifts: hc.Array


def split(change: hc.Array, places: hc.Array) -> tuple[float, hc.Array]:
    """Split switching costs (1 + s, s) into ``½ stiffness |change of place|²`` and a rest ≥ 0."""
    if len(change) == 1:
        return 0.0, change
    # Before any choice the place is zero. That row's squares are given back, plus a constant.
    squares = np.square(np.vstack([0 * places[0], places])[:, None] - places).sum(axis=2) / 2
    apart = (squares[1:] > 1e-12 * squares.max()) & np.isfinite(change[1:])
    stiffness = float((change[1:][apart] / squares[1:][apart]).min()) if apart.any() else 0.0
    rest = change - stiffness * squares
    rest[0] -= rest[0].min()
    return stiffness, rest.clip(0)


def write_squares(
    c: Source, problem: hc.Problem, places: Places, stiffness: list[float], pushed: Pushed
) -> None:
    """Add the tables of the squares."""
    A, G, Gf = problem.system.A[0], problem.factors.G[0, 0], problem.factors.Gf
    (count, n), width = places.basis.shape, places.coordinates[0].shape[1]
    spring = np.diag(np.sqrt(np.repeat(stiffness, width)))
    F, roots, gains, sweeps = np.zeros((n + count, n + count)), [], [], []
    for k in range(c.sizes["HORIZON"]):
        weight = G if k else Gf
        on_next = np.vstack([F[:, :n], weight])  # the rows that x(k+1) enters
        on_v = on_next @ places.basis.T + np.vstack([F[:, n:], np.zeros((n, count))])
        stack = np.block(
            [
                [on_v[:, ::-1], on_next @ A, np.zeros((len(on_v), count))],
                [spring[:, ::-1], np.zeros((count, n)), -spring],
            ]
        )
        turn, upper = np.linalg.qr(stack)
        order = [*range(count, len(upper)), *range(count - 1, -1, -1)]  # carry, then aim
        turn, F = turn[: len(on_v), order], upper[count:, count:]
        roots.append(upper[:count, :count][::-1, ::-1])
        gains.append(upper[:count, count:][::-1])
        sweeps.append((turn[: n + count], -weight.T @ turn[n + count :], on_next.T @ turn))
    c.sizes |= {"WIDTH": width, "COORDINATES": count}
    c.reals("basis", places.basis, "What a unit of each coordinate adds to the state.")
    c.reals("stiffness", stiffness, "Each digit's weight on the square of a change of place.")
    c.reals("Q", [G.T @ G, Gf.T @ Gf], "Q and Qf.")
    c.reals("root", roots[::-1], "[step][square][coordinate].")
    c.reals("gain", gains[::-1], "[step][square][entry of x(k), then of v(k-1)].")
    # If the places went on without end, the nearest would be within half a gap of each aim.
    gaps = [np.diff(np.sort(x, axis=0), axis=0).max(axis=0, initial=0) for x in places.coordinates]
    halves = np.diagonal(roots, axis1=1, axis2=2) * np.concatenate(gaps) / 2
    c.macro("ROUNDING", float(np.square(halves).sum() / 2))
    _write_aims(c, problem, pushed, sweeps[::-1])


def _write_aims(
    c: Source, problem: hc.Problem, pushed: Pushed, sweeps: Sequence[tuple[hc.Array, ...]]
) -> None:
    """Add the aims with no slope, as a linear map of the profiles, if that is small enough.

    `sweeps` take the carry, x_ref and the drift of each step to the earlier carry and the aim.
    With prices on x the best real-valued places may not exist, so the C takes an anchor instead.
    """
    profiles, N, count = timed_sources(problem).profiles, len(sweeps), c.sizes["COORDINATES"]
    x_ref, forecast, (offset, E, drifts) = profiles["x_ref"], profiles["forecast"], pushed
    weighted = problem.factors.G[0, 0].any(axis=0) | problem.factors.Gf.any(axis=0)
    moving = np.append(weighted & (len(x_ref) > 1), E.any(axis=0) & (len(forecast) > 1))
    free = not c.sizes["PRICED"] and N * N * count * moving.sum() <= _MOST_FED
    c.macro("FREE", bool(free))
    if not free:
        return
    still, fed, drifted = np.zeros(N * count), [], np.zeros((drifts.shape[1], N * count))
    carried = np.zeros((len(sweeps[0][0]), N * count))  # the aims that a unit of carry gives
    for k, (carry, reference, drift) in enumerate(sweeps):
        onward = np.vstack([carried, np.eye(count, N * count, k * count)])
        inputs, carried = np.vstack([reference, E.T @ drift]) @ onward, carry @ onward
        still += offset @ drift @ onward + (np.append(x_ref[0], forecast[0]) * ~moving) @ inputs
        fed.append(inputs[moving])
        drifted += drifts.T @ drift[: len(drifts)] @ onward
    spare = -N * count % 4  # whole vectors, for processors that have them
    c.macro("FEEDS", int(moving.sum()))
    c.reals("still_aim", np.pad(still, (0, spare)), "The aims that the constant profiles give.")
    if drifts.size:
        c.reals("drift_aim", np.pad(drifted, ((0, 0), (0, spare))), "[drift][aim].")
    if moving.any():
        n = len(weighted)
        feeds = [(1, j) if j < n else (0, j - n) for j in np.flatnonzero(moving)]
        c.integers("feeds", feeds, "The columns that move: of x_ref (1), or of the forecast (0).")
        c.reals("fed", np.pad(fed, ((0, 0), (0, 0), (0, spare))), "[step][column][aim].")
