"""Plants from the literature. Horizons, and some weights and periods, are chosen here."""

import numpy as np
import scipy.linalg

import hybridctl as hc

sampled = hc.SwitchedSystem.from_continuous


def example(name, **changes):
    case = hc.load(name)
    return case.problem.replace(**changes), case.x0


def batch_reactor():
    """Walsh and Ye, IEEE Control Systems Magazine 21(1), 2001, with one actuator a step."""
    A = [
        [1.38, -0.2077, 6.715, -5.676],
        [-0.5814, -4.29, 0, 0.675],
        [1.067, 4.273, -6.654, 5.893],
        [0.048, 4.273, 1.343, -2.104],
    ]
    B = np.array([[0, 5.679, 1.136, 1.136], [0, 0, -3.146, 0]])[..., None]
    C = np.array([[1, 0, 1, -1], [0, 1, 0, 0]])
    return hc.Problem(sampled(A, B, dt=0.1), 100, C.T @ C, 0.01, Qf=1), [-1, 1, 0.5, -0.5]


def cross_weight():
    """Tangsun/AE575_Project."""
    B = [[[1, 1], [2, 1]], [[2, 0], [1, 2]], [[1, 0], [2, 2]]]
    system = sampled([[[-1, a], [-1, a]] for a in (1, 2, 3)], B, dt=0.02)
    return hc.Problem(system, 100, 0.04, 0.04, S=0.02 * np.eye(2), Qf=1), [2, 1]


def fuller():
    """Fuller's problem from mintoc.de, with a dwell time."""
    system, x_ref = sampled([[0, 1], [0, 0]], c=[[0, 1], [0, -1]], dt=1 / 80), np.zeros((81, 2))
    x_ref[-1, 0], rules = 0.01, hc.Switching(min_dwell=4)
    return hc.Problem(system, 80, [0.025, 0], Qf=2, x_ref=x_ref, switching=rules), [0.01, 0]


def heating():
    """Five rooms in a ring, one heated at a time: Mouelhi, Girard and Goessler, HSCC 2013."""
    neighbours = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
    walls, heater = 0.05 * (neighbours - 2 * np.eye(5)) - 0.005 * np.eye(5), 0.01 * np.eye(6, 5)
    outdoor, supply = 10, 50
    system = sampled(
        [walls - np.diag(h) for h in heater], c=0.005 * outdoor + supply * heater, dt=5
    )
    return hc.Problem(system, 30, 1, x_ref=21, switch_cost=0.1), [20, 21, 22, 20.5, 21.5]


def three_actuators():
    """Vasudevan, Gonzalez, Bajcsy and Sastry, SIAM J. Control Optim., 2013, with no bounds."""
    A = [[1.0979, -0.0105, 0.0167], [-0.0105, 1.0481, 0.0825], [0.0167, 0.0825, 1.154]]
    B = np.array([[0.9801, -0.1987, 0], [0.1743, 0.8601, -0.4794], [0.0952, 0.4699, 0.8776]])
    return hc.Problem(sampled(A, B[..., None], dt=1 / 24), 48, 0, 0.02 / 24, Qf=2, x_ref=1), [0] * 3


def two_mode():
    """Li et al., arXiv:2309.14560."""
    system = hc.SwitchedSystem([[[2, 1], [0, 1]], [[2, 1], [0, 0.5]]], [[[1], [1]], [[1], [2]]])
    return hc.Problem(system, 100, 1, 1), [1, 1]


def two_mode_bounded():
    bounds = hc.Bounds(x_min=-5, x_max=5, u_min=-1, u_max=1)
    return two_mode()[0].replace(horizon=30, bounds=bounds), [1.2, 1.5]


def two_unstable():
    """Stellato, Ober-Blöbaum and Goulart, IEEE TAC 62(10), 2017."""
    system = sampled([[[-1, 0], [1, 2]], [[1, 1], [1, -2]]], dt=0.01)
    return hc.Problem(system, 100, 0.02, Qf=0, switching=hc.Switching(max_switches=5)), [1, 1]


def drugs_final():
    """The cells left after 160 days of the therapies of Chapman et al., CDC 2018."""
    return example("drugs", horizon=320, Q=0, Qf=0, final_price=[1, 1])


def drugs_total():
    return example("drugs", horizon=320, Q=0, Qf=0, x_price=1)


def _house(dt, power, levels):
    """DyadLang/DyadControlSystems.jl: a wall, a room, a floor and water, with a row each `dt` h."""
    A = np.array([[-5.5, 4, 0, 0], [4, -24, 20, 0], [0, 20, -32, 12], [0, 0, 12, -12]]) / 72
    pump = hc.Device("pump", [0, 0, 0, 0.1666 * power], levels)
    outdoor = """2.7 2.2 2 1.5 1 1.4 1.9 1.6 1.5 1.3 1.5 1 1.9 3.8 4.9 2 2.6 2 1.8 1.2 .8 .9 .6 .6
        .2 .1 0 -.4 -.9 -1.5 -1.6 -1.2 -1.1 -1.3 -1.3 -.6 -.6 -.4 -.6 -.6 -.7 -.9 -1.1 -1 -1.3 -2.1
        -2.6 -3.1"""
    price = """66.31 53.18 49.77 49.75 55.27 63.03 95.82 111.66 113.93 111.02 109.19 107.38 106.05
        102.12 101.26 100.94 106.01 107.78 106.79 98.46 58.21 37.47 32.67 30.94 27.8 26.27 25.72
        25.47 25.66 26.16 26.91 30.86 36.25 37.47 36.41 36.29 34.13 33.47 32.49 32.31 33.92 39.72
        67.16 39.71 34.61 33.02 32.45 32.35"""
    outdoor, price = (np.array(x.split(), float).repeat(round(1 / dt)) for x in (outdoor, price))
    system = sampled(A, E=[1.5 / 72, 0, 0, 0], devices=[pump], dt=dt)
    return system, {"forecast": outdoor, "level_price": price * power * dt}


def heat_pump_band(N=192):
    """That house with an on/off pump, a dwell time and a comfort band, for up to two days."""
    (system, profiles), hour = _house(0.25, 4, (0, 1)), np.arange(N + 1) / 4 % 24
    low = np.full((N + 1, 4), -np.inf)
    low[:, 1] = np.where((hour >= 6) & (hour < 22), 20, 18)
    rules = hc.per_device([hc.Switching(min_dwell=4, initial_mode=0)])
    bounds = hc.Bounds(x_min=low, x_max=[None, 22, None, None])
    problem = hc.Problem(system, N, switching=rules, bounds=bounds, **profiles)
    return problem, [15.3, 20.5, 21.5, 22.8]


def heat_pump_staged():
    """That house with five power levels, and its authors' weights."""
    (system, profiles), room = _house(1, 1, range(5)), np.array([0, 1, 0, 0])
    return hc.Problem(system, 24, 80 * room, Qf=800 * room, x_ref=20 * room, **profiles), [18] * 4


def reservoir():
    """Kowalik and Rzemieniak, Sustainability 13(6), 2021, with a final level."""
    flows, powers = [75, 133, 157, 176, 59, 69, 120], [15, 37, 33, 33, 22, 33, 22]
    demand = """44.62 31.27 26.22 27.51 31.5 46.18 69.47 100.36 131.85 148.51 149.89 142.21 132.09
        129.29 124.06 114.68 109.33 115.76 126.95 131.48 138.86 131.91 111.53 70.43"""
    tariff = np.repeat([0.169, 0.283, 0.169, 0.336, 0.169], [7, 6, 3, 5, 3])
    pumps = [hc.Device(f"pump {j}", [flow]) for j, flow in enumerate(flows)]
    return hc.Problem(
        hc.SwitchedSystem([[1]], E=[-1], devices=pumps),
        24,
        forecast=np.array(demand.split(), float),
        level_price=np.outer(tariff, powers),
        bounds=hc.Bounds(x_min=523.5, x_max=1500),
        constraints=[hc.Constraint(levels=np.ones(7), max=6)],
        terminal=[hc.Constraint(x=1, min=550)],
    ), [550]


def rotation():
    """Bemporad and Morari, Automatica 35(3), 1999."""
    turn = 0.4 * np.array([[1, 3**0.5], [-(3**0.5), 1]])
    system = hc.SwitchedSystem([turn, turn.T], [[[0], [1]]] * 2)
    bounds = hc.Bounds(x_min=-10, x_max=10, u_min=-1, u_max=1)
    guards = {0: hc.Constraint(x=[1, 0], max=0), 1: hc.Constraint(x=[1, 0], min=0)}
    return hc.Problem(system, 20, 1, 1, bounds=bounds, guards=guards), [-5, 5]


def _pendulum(sides, N, speed):
    """TobiaMarcucci/pympc: upright, with a soft wall at 0.1 on each of `sides`.

    The final weight is the free mode's LQR, and the terminal set is invariant under that law.
    """
    free, B = np.array([[1, 0.01], [0.1, 1]]), np.array([[0], [0.01]])
    P = scipy.linalg.solve_discrete_are(free, B, np.eye(2), 1)
    K = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ free)
    angles = np.array([np.linalg.matrix_power(free - B @ K, k)[0] for k in range(24)])
    A = [free, *[free - [[0, 0], [1, 0]]] * len(sides)]
    system = hc.SwitchedSystem(A, [B] * len(A), [[0, 0.1 * side] for side in (0, *sides)])
    clear = [hc.Constraint(x=[side, 0], max=0.1) for side in sides]
    guards = {j + 1: hc.Constraint(x=[side, 0], min=0.1) for j, side in enumerate(sides)}
    terminal = [hc.Constraint(x=side * angles, max=0.1) for side in sides]
    terminal += [hc.Constraint(x=K, min=-4, max=4), hc.Constraint(x=angles[:2], min=-0.2)]
    bounds = hc.Bounds(x_min=[-0.2, -speed], x_max=[0.2, speed], u_min=-4, u_max=4)
    guards = {0: clear} | guards
    return hc.Problem(system, N, 1, 1, Qf=P, bounds=bounds, guards=guards, terminal=terminal)


def soft_wall():
    return _pendulum([1], 20, 1.5), [0, 0.8]


def two_walls():
    return _pendulum([1, -1], 30, 1), [0.09, 0.7]


def gears_by_speed(N=15):
    """The 800 kg car of Corona and De Schutter, 2008, follows a leader at 20 m/s.

    The speed sets the gear and the piece of the drag. The guards limit the acceleration too.
    """
    speeds = [3.94, 9.235, 12.855, 16.93, 22.92, 23.315, 32.47, 45.84]
    push = np.array([4057, 2945, 2116, 1607, 1607, 1166, 838]) / 800
    drag = np.repeat([8.595, 37.245], [4, 3]) / 800
    offset = (drag - drag[0]) * 22.92 - 0.098
    system = hc.SwitchedSystem(
        [[[1, 1], [0, 1 - d]] for d in drag], [[[0], [b]] for b in push], np.outer(offset, [0, 1])
    )
    guards = {
        i: hc.Constraint(
            x=[[0, 1], [0, -drag[i]]],
            u=[[0], [push[i]]],
            min=[speeds[i], -2 - offset[i]],
            max=[speeds[i + 1], 2.5 - offset[i]],
        )
        for i in range(7)
    }
    leader = np.c_[3000 + 20 * np.arange(N + 1), np.full(N + 1, 20)]
    bounds = hc.Bounds(x_min=[0, speeds[0]], x_max=[10_000, speeds[-1]], u_min=-1, u_max=1)
    return hc.Problem(system, N, [2, 0.2], 2, x_ref=leader, bounds=bounds, guards=guards), [
        3000,
        10,
    ]


def satellite():
    """Axehill and Hansson, CDC 2004: a reaction wheel and two on/off thrusters."""
    thrusters = [hc.Device("forward", [0, 1, 0]), hc.Device("reverse", [0, -1, 0])]
    A, x_ref = [[0, 1, 0], [0, 0, 0], [0, 0, 0]], np.outer(np.arange(21) >= 5, [0.5, 0, 0])
    system = sampled(A, [[0], [2.5], [-10]], devices=thrusters, dt=0.1)
    return hc.Problem(system, 20, [1e4, 0.02, 0.2], 20, x_ref=x_ref, level_price=10), [0, 0, 0]


def drive():
    """A three-level drive follows a rotating current for three periods, per unit.

    The machine is that of Stellato, Geyer and Goulart, by way of osqp/miosqp. The states are the
    stator's current and the rotor's flux.
    """
    Rs, Rr, Xm, Vdc, speed, dt = 0.0108, 0.0091, 2.3489, 1.93, 0.9911, 2 * np.pi / 800
    Xr = 0.1104 + Xm
    D, eye = 0.6266, np.eye(2)  # D is Xs Xr - Xm², to four digits
    rotor = speed * np.array([[0, -1], [1, 0]]) - Rr / Xr * eye
    stator = -(Rs * Xr**2 + Rr * Xm**2) / (Xr * D) * eye
    A = np.block([[stator, -Xm / D * rotor], [Xm * Rr / Xr * eye, rotor]])

    def circle(angles):
        return np.c_[np.cos(angles), np.sin(angles), np.zeros((len(angles), 2))]

    effects = Xr / D * Vdc / 3 * circle(2 * np.pi / 3 * np.arange(3))
    phases = [hc.Device(f"phase {x}", e, (-1, 0, 1)) for x, e in zip("abc", effects, strict=True)]
    x0 = np.array([0.596879027, 0.808996036, 0.887775385, -0.215810344])
    jumps = np.subtract.outer(range(3), range(3))
    return hc.Problem(
        sampled(A, devices=phases, dt=dt),
        5,
        [2, 2, 0, 0],
        x_ref=np.hypot(*x0[:2]) * circle(np.arctan2(x0[1], x0[0]) + dt * np.arange(2411)),
        switch_cost=hc.per_device([0.03 * jumps**2] * 3),
        switching=hc.per_device([hc.Switching(initial_mode=1, allowed=abs(jumps) < 2)] * 3),
    ), x0


def growth(N=200):
    """The worst schedule for two stable oscillators, after Geromel and Colaneri."""
    system = sampled([[[0, 1], [-10, -1]], [[0, 1], [-0.1, -0.5]]], dt=0.1)
    return hc.Problem(system, N, final_price=[-1, 0]), [1, 0]
