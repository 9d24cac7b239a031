"""Long horizons under a quadratic cost. The converters are per unit, and their numbers are ours."""

import numpy as np

import hybridctl as hc

from .published import example, sampled


def boost(N):
    return example("converter", horizon=N)


def _regulated(N, flows, sources, storage, duty, band):
    """Hold ``storage dx/dt = flows[i] x + sources[i]`` within `band` of its mean at `duty`."""
    A, c = np.divide(flows, np.c_[storage]), np.divide(sources, storage)
    shares, band = [duty, 1 - duty], np.array(band)
    mean = np.linalg.solve(np.tensordot(shares, A, 1), -(shares @ c))
    system = sampled(A, c=c, dt=0.5, mode_names=["closed", "open"])
    bounds = hc.Bounds(x_min=mean - band, x_max=mean + band)
    problem = hc.Problem(system, N, (0.25 / band) ** 2, x_ref=mean, switch_cost=0.01, bounds=bounds)
    return problem, mean - band / 4


def buck_boost(N):
    """The states are the coil's current and the output's voltage."""
    flows = [[[-0.05, 0], [0, -1]], [[-0.05, -1], [1, -1]]]
    return _regulated(N, flows, [[1, 0], [0, 0]], [3, 70], 0.45, [0.25, 0.05])


def cuk(N):
    """The states are the first coil's current, the coupling voltage, and the output's two."""
    closed = [[-0.05, 0, 0, 0], [0, 0, -1, 0], [0, 1, -0.05, -1], [0, 0, 1, -1]]
    opened = [[-0.05, -1, 0, 0], [1, 0, 0, 0], [0, 0, -0.05, -1], [0, 0, 1, -1]]
    band = [0.25, 0.25, 0.25, 0.05]
    return _regulated(N, [closed, opened], [[1, 0, 0, 0]] * 2, [3, 20, 3, 70], 0.45, band)


def thermostat(N):
    """The manual's thermostat."""
    room = sampled(A=-0.1, c=[[1.0], [3.0]], dt=0.5)
    rules, bounds = hc.Switching(initial_mode=0, min_dwell=3), hc.Bounds(x_max=22)
    return hc.Problem(room, N, 1, x_ref=21, switch_cost=0.5, switching=rules, bounds=bounds), [18]
