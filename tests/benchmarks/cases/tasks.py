"""Ordinary tasks as a `Model`. The same ones by hand, for HiGHS, are in `task_programs`.

A task holds its seeded data. Powers are in kW (the generators' in MW), and times in hours.
"""

from importlib.resources import files
from typing import NamedTuple

import numpy as np

import hybridctl as hc


class Task:
    """Some `hours` in steps of `dt`. A series has a row for each step, and one for the end."""

    begins = 0  # the hour of the day at step 0

    def __init__(self, seed=0, hours=24, dt=0.25):
        self.N, self.dt = round(hours / dt), dt
        self.hour = (self.begins + dt * np.arange(self.N + 1)) % 24
        self.rng = np.random.default_rng(seed)
        self.draw()

    def steps(self, hours):
        return max(round(hours / self.dt), 1)

    def between(self, first, last):
        return (self.hour - first) % 24 < (last - first) % 24

    def bump(self, hour, width):
        return np.exp(-((((self.hour - hour + 12) % 24 - 12) / width) ** 2))

    def noise(self, size):
        return self.rng.normal(0, size, self.N + 1)

    def weather(self):
        return self.rng.uniform(2, 8) - 4 * np.cos((self.hour - 4) * np.pi / 12) + self.noise(0.2)

    def tariff(self):
        return 0.22 + 0.08 * self.bump(8, 2) + 0.14 * self.bump(19, 2.5) + self.noise(0.01)

    def household(self):
        return 0.3 + 0.8 * self.bump(7, 1) + 1.8 * self.bump(19, 2) + abs(self.noise(0.15))


class Home(Task):
    """Solar panels, an export cap, a battery, and a heat pump that modulates from 0.8 to 3 kW.

    The battery loses 5% each way, never does both at once, and ends as full as it began. Buying
    costs a fee more than selling earns, and around noon both prices are negative.
    """

    def draw(self):
        self.outdoor, self.load = self.weather(), self.household()
        self.sun = (self.rng.uniform(9, 11) * self.bump(12.5, 3.2) - 0.3).clip(0)
        self.sell = self.tariff() - 0.14 - self.rng.uniform(0.22, 0.3) * self.bump(13, 2.5)
        self.buy, self.comfort = self.sell + 0.12, np.where(self.between(6, 22), 20, 18)

    def model(self):
        m = hc.Model(horizon=self.N, dt=self.dt)
        outdoor, load = m.profile("outdoor", self.outdoor), m.profile("load", self.load)
        buy, sell = m.profile("buy", self.buy), m.profile("sell", self.sell)
        solar = m.input("solar", min=0, max=m.profile("sun", self.sun))

        battery = m.state("battery", initial=5, min=0, max=10)
        charge, discharge = m.input("charge", min=0, max=5), m.input("discharge", min=0, max=5)
        charging = m.device("charging")
        m.rate(battery, 0.95 * charge - discharge / 0.95)
        m.require(charge == 0, when=~charging)
        m.require(discharge == 0, when=charging)
        m.require(battery >= 5, final=True)

        room = m.state("room", initial=20.5, min=self.comfort, max=23)
        floor = m.state("floor", initial=24)
        pump = m.input("pump", min=0, max=3)
        running = m.device("running", initial=0, min_dwell=self.steps(1))
        m.require(pump >= 0.8, when=running)
        m.require(pump == 0, when=~running)
        cop = 3 + 0.08 * outdoor
        m.rate(room, 0.35 * (floor - room) + 0.08 * (outdoor - room))
        m.rate(floor, 0.15 * (room - floor) + cop * pump / 5)

        grid = load + pump + charge - discharge - solar
        m.require(grid >= -2)
        m.minimize(self.dt * (buy * hc.positive(grid) - sell * hc.positive(-grid)), name="bill")
        return m


class Tank(Task):
    """A hot-water tank with a 3 kW element. Each draw is replaced by water at 10 degrees.

    It stays above 45 degrees, and each day, after one o'clock, above 60 for an hour.
    """

    def draw(self):
        self.price = self.tariff()
        use = self.bump(7, 0.8) + 0.3 * self.bump(13, 1) + 0.8 * self.bump(20.5, 1.2)
        self.draws = 0.2 * use * self.rng.uniform(0.5, 1.5, self.N + 1)  # tanks an hour
        self.day, self.instants = self.hour >= 1, self.steps(1) + 1  # an hour, with both its ends

    def model(self):
        m = hc.Model(horizon=self.N, dt=self.dt)
        price, draws = m.profile("price", self.price), m.profile("draws", self.draws)
        tank = m.state("tank", initial=50, min=45, max=75)
        element = m.device("element", initial=0, start_cost=0.01)
        m.rate(tank, 9 * element + 0.01 * (18 - tank) + draws * (10 - tank))
        disinfect = m.task("disinfect", [1] * self.instants, during=self.day)
        m.require(tank >= 60, when=disinfect)
        m.minimize(price * 3 * self.dt * element, name="bill")
        return m


class CarAndDishes(Task):
    """A car that is home from 18 to 7 and leaves with 45 kWh, and a dishwasher from 20 to 6.

    The charger gives 4.2 to 11 kW or nothing, and the house's fuse allows 12.
    """

    begins = 12

    def draw(self):
        self.price, self.load = self.tariff(), self.household()
        self.home, self.window = self.between(18, 7), self.between(20, 6)
        self.driving = self.rng.uniform(2, 3) * ~self.home
        self.programme = np.array([2.0, 2.0, 0.2, 0.2, 0.3, 1.8, 1.8, 0.1])[:: round(4 * self.dt)]
        self.initial = 45 - 5 * self.driving.max()

    def model(self):
        m = hc.Model(horizon=self.N, dt=self.dt)
        price, load = m.profile("price", self.price), m.profile("load", self.load)
        home, driving = m.profile("home", self.home), m.profile("driving", self.driving)
        car = m.state("car", initial=self.initial, min=0, max=60)
        charger, charging = m.input("charger", min=0, max=11 * home), m.device("charging")
        m.rate(car, 0.92 * charger - driving)
        m.require(charger >= 4.2, when=charging)
        m.require(charger == 0, when=~charging)
        m.require(car >= 45, during=self.hour == 7)
        dishes = m.task("dishes", self.programme, during=self.window)
        grid = load + charger + dishes
        m.require(grid <= 12)
        m.minimize(price * self.dt * grid, name="bill")
        return m


class DemandCharge(Task):
    """A works with a battery and a kiln to fire in the day shift. It may not export.

    It pays for energy, for its greatest demand if that is above the month's 90 kW so far, for the
    battery's wear, and a standing charge.
    """

    def draw(self):
        self.price, self.shift = self.tariff(), self.between(6, 18)
        self.load = 40 + 60 * self.bump(10, 3) + 50 * self.bump(15, 2.5) + self.noise(4)
        self.firing = np.repeat([60.0, 35.0, 20.0], self.steps(1))

    def model(self):
        m = hc.Model(horizon=self.N, dt=self.dt)
        price, load = m.profile("price", self.price), m.profile("load", self.load)
        battery = m.state("battery", initial=50, min=10, max=100)
        charge, discharge = m.input("charge", min=0, max=50), m.input("discharge", min=0, max=50)
        m.rate(battery, 0.95 * charge - discharge / 0.95)
        m.require(battery >= 50, final=True)
        kiln = m.task("kiln", self.firing, during=self.shift)
        grid = load + kiln + charge - discharge
        m.require(grid >= 0)
        m.minimize(price * self.dt * grid, name="energy")
        m.minimize(9 * hc.peak(grid, so_far=90), name="demand")
        m.minimize(0.03 * self.dt * discharge, name="wear")
        m.minimize(0.4 * self.dt, name="standing")
        return m


class Unit(NamedTuple):
    least: float
    most: float
    ramp: float
    fuel: float
    idle: float
    start: float
    up: int
    down: int
    initial: float


class Generators(Task):
    """Units that meet a demand with 10% in reserve. Starts are capped, and dearer by day.

    They are after the ten of Kazarlis, Bakirtzis and Petridis (IEEE Trans. Power Systems 11(1),
    1996), with linear costs. The ramps, the caps and the demand are ours.
    """

    UNITS = (
        Unit(150, 455, 160, 16.4, 1000, 4500, 8, 8, 300),
        Unit(25, 162, 70, 20.3, 450, 900, 6, 6, 0),
        Unit(20, 80, 50, 22.8, 370, 170, 3, 3, 0),
        Unit(10, 55, 55, 26.1, 660, 30, 1, 1, 0),
        Unit(150, 455, 160, 17.4, 970, 5000, 8, 8, 300),
        Unit(20, 130, 60, 16.9, 700, 550, 5, 5, 0),
        Unit(20, 130, 60, 16.8, 680, 560, 5, 5, 0),
        Unit(25, 85, 50, 27.8, 480, 260, 3, 3, 0),
        Unit(10, 55, 55, 27.4, 665, 30, 1, 1, 0),
        Unit(10, 55, 55, 27.9, 670, 30, 1, 1, 0),
    )

    def __init__(self, seed=0, hours=24, units=10):
        self.count = units
        super().__init__(seed, hours, dt=1)

    def draw(self):
        self.units = [
            unit._replace(fuel=unit.fuel * self.rng.uniform(0.95, 1.05))
            for unit in self.UNITS[: self.count]
        ]
        share = 0.42 + 0.42 * self.bump(11, 4) + 0.36 * self.bump(19.5, 2.5) + self.noise(0.01)
        self.demand = share * sum(unit.most for unit in self.units)
        self.wage, self.starts = 1 + 0.5 * self.bump(13, 5), -(-self.N // 24)

    def model(self):
        m = hc.Model(horizon=self.N)
        demand, wage = m.profile("demand", self.demand), m.profile("wage", self.wage)
        supply = capacity = 0
        for j, unit in enumerate(self.units):
            on = m.device(
                f"on {j}",
                initial=int(unit.initial > 0),
                min_dwell=[unit.down, unit.up],
                start_cost=unit.start * wage,
                max_starts=self.starts,
            )
            power = m.input(f"power {j}", min=0, max=unit.most, initial=unit.initial)
            m.require(power >= unit.least, when=on)
            m.require(power == 0, when=~on)
            m.require(abs(hc.change(power)) <= unit.ramp)
            m.minimize(unit.fuel * power + unit.idle * on, name="fuel")
            supply += power
            capacity += unit.most * on
        m.require(supply == demand)
        m.require(capacity >= 1.1 * demand)
        return m


class Rooms(Task):
    """Rooms in a row. An open valve passes heat by the difference to the supply, at 45 degrees."""

    begins = 5

    def __init__(self, seed=0, hours=24, dt=0.25, rooms=4):
        self.count = rooms
        super().__init__(seed, hours, dt)

    def draw(self):
        self.outdoor, self.price = self.weather(), self.tariff() / 3
        self.gain = self.rng.uniform(0.07, 0.09, self.count)
        self.loss = self.rng.uniform(0.04, 0.06, self.count)
        self.comfort = np.where(self.between(6, 22), 20, 17)

    def model(self):
        m = hc.Model(horizon=self.N, dt=self.dt)
        outdoor, price = m.profile("outdoor", self.outdoor), m.profile("price", self.price)
        rooms = [
            m.state(f"room {j}", initial=20.5, min=self.comfort, max=23) for j in range(self.count)
        ]
        for j, room in enumerate(rooms):
            heat = self.gain[j] * m.device(f"valve {j}") * (45 - room)
            walls = sum(0.05 * (other - room) for other in rooms[max(j - 1, 0) : j + 2])
            m.rate(room, heat + walls + self.loss[j] * (outdoor - room))
            m.minimize(price * self.dt * 2 * heat, name="bill")  # a room takes 2 kWh a degree
        return m


class Example:
    """An example of the package, whose twin is its matrix form. A seed above 0 moves x0."""

    def __init__(self, seed=0, steps=None):
        self.case = hc.load(files("hybridctl") / "examples" / f"{type(self).__name__.lower()}.toml")
        self.N = steps or self.case.problem.horizon
        self.x0 = self.case.x0 + (seed > 0) * np.random.default_rng(seed).uniform(-0.04, 0.04, 2)

    def matrices(self):
        return self.case.problem.replace(horizon=self.N), self.x0


class Wall(Example):
    def model(self):
        m = hc.Model(horizon=self.N, dt=0.05)
        position = m.state("position", initial=self.x0[0], min=-1, max=0.75)
        speed = m.state("speed", initial=self.x0[1], min=-4, max=4)
        force, contact = m.input("force", min=-3, max=3), m.device("contact")
        m.rate(position, speed)
        m.rate(speed, force - contact * (60 * (position - 0.5) + 3 * speed))
        m.require(position >= 0.5, when=contact)
        m.require(position <= 0.5, when=~contact)
        m.minimize(5 * position**2 + 0.5 * speed**2 + 0.05 * force**2)
        m.minimize(45 * position**2 + 4.5 * speed**2, final=True)
        return m


class Converter(Example):
    def model(self):
        inductor, capacitor, r_inductor, r_capacitor, r_load = 3, 70, 0.05, 0.005, 1
        m = hc.Model(horizon=self.N, dt=0.5)
        current = m.state("current", initial=self.x0[0], min=1.15, max=1.55)
        voltage = m.state("voltage", initial=self.x0[1] / 5, min=1.09, max=1.17)
        opened = m.device("open", switch_cost=0.01)
        share = r_load / (r_load + r_capacitor)
        output = share * (voltage + r_capacitor * current)
        m.rate(current, (1 - r_inductor * current - opened * output) / inductor)
        m.rate(voltage, share * (opened * current - voltage / r_load) / capacitor)
        m.minimize(0.5 * (current - 1.35) ** 2 + 12.5 * (voltage - 1.13) ** 2)
        return m
