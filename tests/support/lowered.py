"""A model with added states, lowered by hand: a room whose heater has a demand charge.

The user's are the state "room", the input "heat" and the device "fan". Added are the states "peak"
and "last" (the heat a step before, which warms the room too), and the input "rise" of the peak.
"""

from types import SimpleNamespace

import numpy as np

import hybridctl as hc

OUTDOOR = 5 + 3 * np.sin(np.arange(80) / 3)


class View:
    states, inputs, devices = 1, 1, 1
    x0 = np.array([18.0, 0.5, 0.25])

    def carry(self, k, x, mode, u, following, given):
        peak = max(x[1], u[0])
        return np.array([u[0], peak - x[1]]), np.array([following[0], peak, following[2]])

    def profiles(self, k, ahead, new, given):
        """It hands over no more rows than are needed, so it is stale at every step."""
        for name in new.keys() - {"outdoor"}:
            raise hc.ProblemError(f"{name!r} is no profile.")
        given = {"first": k, "rows": np.array(new["outdoor"], float)} if new else given
        rows = given["rows"].take(np.arange(ahead) + k - given["first"], mode="clip")
        return {"forecast": rows}, given

    def stale(self, k, ahead, given):
        return bool(given)

    def value(self, name, k, x, mode, u, given):
        return {"step": k, "peak": x[1]}[name]


class Room:
    def __init__(self, loss=0.1, outdoor=OUTDOOR):
        system = hc.SwitchedSystem(
            [[1 - loss, 0, 0.2], [0, 1, 0], [0, 0, 0]],
            [[0.5, 0], [0, 1], [1, 0]],
            E=[loss, 0, 0],
            C=[1, 0, 0],
            devices=[hc.Device("fan", [0.3, 0, 0])],
            state_names=["room", "peak", "last"],
            input_names=["heat", "rise"],
            output_names=["thermometer"],
        )
        self.problem = hc.Problem(
            system,
            5,
            [1, 0, 0],
            0.1,
            x_ref=[21, 0, 0],
            u_ref=[0, 20],  # the plans raise the peak by more than they need
            forecast=outdoor,
            level_price=0.5,
            bounds=hc.Bounds(u_min=0, u_max=[4, 9]),
            constraints=[hc.Constraint(x=[0, -1, 0], u=[1, -1], max=0)],
        )
        self.problem._set(_view=View())

    def case(self):
        return SimpleNamespace(problem=self.problem)
