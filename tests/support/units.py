"""A draw from `mixtures` in other units, or about another origin."""

import copy

import numpy as np

from enumerator import at


def moved(d, sx, su):
    """Return the draw in the variables x - sx and u - su, and what that takes off its cost."""
    d, shifts = copy.deepcopy(d), {"x": sx, "u": su}
    d.c, d.x0 = d.c + d.A @ sx - sx + d.B @ su, d.x0 - sx
    for letter, shift in shifts.items():
        reference = getattr(d, f"{letter}_ref")
        if shift.any():
            setattr(d, f"{letter}_ref", -shift if reference is None else reference - shift)
        for key in d.bounds.keys() & {f"{letter}_min", f"{letter}_max"}:
            d.bounds[key] = d.bounds[key] - shift
    for row in _rows(d):
        change = sum(row[letter] @ shift for letter, shift in shifts.items() if letter in row)
        row["min"], row["max"] = row["min"] - change, row["max"] - change
    if d.x_price is not None or d.u_price is not None:
        d.mode_price = np.array(
            [
                np.full(d.q, np.sum(at(d.x_price, k + 1) * sx) + np.sum(at(d.u_price, k) * su))
                + at(d.mode_price, k)
                for k in range(d.N + 4)
            ]
        )
    return d, float(np.sum(at(d.final_price, 0) * sx))


def _rows(d):
    return [*d.constraints, *d.terminal, *(row for rows in d.guards.values() for row in rows)]


def rescaled(d, dx, du):
    """Return the draw in the variables dx x and du u."""
    d, both = copy.deepcopy(d), np.append(dx, du)
    d.A, d.B, d.c, d.x0 = d.A * dx[:, None] / dx, d.B * dx[:, None] / du, d.c * dx, d.x0 * dx
    d.H, d.Qf = d.H / np.outer(both, both), d.Qf / np.outer(dx, dx)
    d.devices = [(effect * dx, levels) for effect, levels in d.devices]
    factors = {"E": dx[:, None], "x_ref": dx, "u_ref": du}
    for name, factor in (
        factors | {"x_price": 1 / dx, "final_price": 1 / dx, "u_price": 1 / du}
    ).items():
        if getattr(d, name) is not None:
            setattr(d, name, getattr(d, name) * factor)
    for key, value in d.bounds.items():
        if key == "soft":
            d.bounds[key] = [price and price / unit for price, unit in zip(value, dx, strict=True)]
        else:
            d.bounds[key] = value * (dx if key[0] == "x" else du)
    for row in _rows(d):
        row.update({key: row[key] / unit for key, unit in (("x", dx), ("u", du)) if key in row})
    return d
