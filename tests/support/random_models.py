"""Small random models by their equations, as plain data.

An expression is a number, a name, or a tuple (operator, operands...). Data in time is a number,
("rows", values) or ("periodic", values).
"""

import numpy as np

LEVELS = [(0, 1), (0, 1), (0, 1), (0, 2.5), (1, 0), (-1, 1), (0, 1, 2), (0.5, -1, 3), (2, 0, 1)]


def draw(seed, extra=0):
    """A model whose data lasts `extra` steps beyond its horizon."""
    return _Draw(np.random.default_rng(seed), extra).model


class _Draw:
    def __init__(self, rng, extra):
        self.rng, self.extra = rng, extra
        self.horizon = self.pick([2, 3, 3, 4])
        self.devices, self.tasks, room = {}, {}, 100
        if self.chance(0.35):
            self.tasks["job"], room = self.task(), 30
        for name in ["a", "b", "c"][: self.pick([0, 1, 1, 2, 2, 3])]:
            levels = self.pick(LEVELS)
            if len(levels) ** self.horizon <= room:
                self.devices[name] = self.device(levels)
                room /= len(levels) ** self.horizon
        self.inputs = ["u", "v"][: self.pick([0, 1, 1, 2]) or int(not self.devices)]
        self.states = ["s", "t"][: self.pick([0, 1, 1, 1, 2, 2])]
        profiles = {"p": self.data(-1, 1.5), "q": self.data(0.5, 2)}  # q is positive
        self.requires = [self.requirement() for _ in range(self.pick([0, 1, 1, 2, 3]))]
        self.model = {
            "horizon": self.horizon,
            "dt": self.pick([0.25, 1.0]),
            "profiles": profiles,
            "devices": self.devices,
            "tasks": self.tasks,
            "inputs": {name: self.input(name) for name in self.inputs},
            "states": {name: self.state() for name in self.states},
            "requires": self.requires,
            "costs": [self.cost() for _ in range(self.pick([1, 2, 3]))],
            "outputs": {},
        }
        if self.states and self.chance(0.3):
            self.model["outputs"]["sensor"] = ("*", self.number(), self.pick(self.states))

    def chance(self, share):
        return self.rng.random() < share

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def number(self, low=-1.5, high=1.5):
        return round(float(self.rng.uniform(low, high)), 3) or 0.001

    def rows(self, low, high):
        count = self.horizon + self.pick([0, 1, 1, 3, self.extra + 1])
        return "rows", [self.number(low, high) for _ in range(count)]

    def data(self, low, high):
        cycle = "periodic", [self.number(low, high) for _ in range(self.pick([2, 3]))]
        return self.pick(
            [self.number(low, high), cycle, self.rows(low, high), self.rows(low, high)]
        )

    def mask(self):
        kind, values = self.rows(-1, 1.5)
        values = [value > 0 for value in values]
        return self.pick([(kind, values), (kind, values), ("periodic", [*values[:2], True])])

    def task(self):
        shape = [self.pick([0, 1, 2.5, -0.5]) for _ in range(self.pick([1, 2, 2, 3]))]
        shape = shape[: self.horizon]
        shape[self.rng.integers(len(shape))] = 1.5
        if self.chance(0.2) and not self.extra:
            return {"shape": shape}
        mask = [False] * self.pick([0, 0, 1])
        while len(mask) < self.horizon + self.extra:
            mask += [True] * (len(shape) + self.pick([0, 1, 1, 2])) + [False]
        if self.chance(0.3):
            return {"shape": shape, "during": ("periodic", mask)}
        return {"shape": shape, "during": ("rows", mask)}

    def device(self, levels):
        count = len(levels)
        table = [[self.number(0, 1) * (i != j) for j in range(count)] for i in range(count)]
        choices = {
            "start_cost": self.pick([self.number(0, 1), self.rows(0, 1), ("*", 0.4, "q")]),
            "switch_cost": self.pick([self.number(0, 0.5), table]),
            "max_starts": self.pick([0, 1, 1]),
            "min_dwell": self.pick([2, [self.pick([1, 2]) for _ in levels]]),
            "max_dwell": self.pick([2, 3]),
            "max_switches": self.pick([1, 2]),
            "max_uses": [self.pick([1, 2, 4]) for _ in levels],
            "allowed": [[i == j or self.chance(0.7) for j in range(count)] for i in range(count)],
        }
        device = {key: value for key, value in choices.items() if self.chance(0.18)}
        if self.chance(0.55):
            device["initial"] = self.pick(levels)
            if self.chance(0.25):
                device["initial_dwell"] = 1
        return {"levels": levels, **device}

    def limit(self, low, high):
        middle = self.number(low, high)
        return self.pick([middle, middle, self.rows(low, high), ("+", middle, ("*", 0.1, "p"))])

    def input(self, name):
        given = {"initial": self.pick([0, self.number()])}
        if self.chance(0.12):
            self.requires.append({"that": ("<=", ("abs", name), 2.0)})
            return given
        return given | {"min": self.pick([0, self.limit(-2, 0.2)]), "max": self.limit(0.6, 2)}

    def state(self):
        state = {"initial": self.number(), self.pick(["rate", "next"]): self.affine(most=4)}
        soft = self.chance(0.3)
        for key, span in {"min": (-4, -0.5), "max": (0.5, 4)}.items():
            if self.chance(0.45):
                state[key] = self.limit(*span)
                state |= {"soft": self.number(0.2, 3)} if soft else {}
        return state

    def condition(self):
        def about(name):
            if name in self.tasks:
                return "on", name
            levels = self.devices[name]["levels"]
            tests = [("==", name, self.pick(levels)), ("!=", name, self.pick(levels))]
            tests += [(">", name, min(levels)), ("<=", name, min(levels))]
            return self.pick(tests + [("on", name)] * 3 * (0 in levels))

        parts = [about(str(name)) for name in self.rng.permutation([*self.devices, *self.tasks])]
        parts = [("~", part) if self.chance(0.25) else part for part in parts]
        if len(parts) > 1 and self.chance(0.5):
            both = self.pick("&|"), parts[0], parts[1]
            return ("~", both) if self.chance(0.2) else both
        return parts[0]

    def factor(self, positive=False):
        low = 0.1 if positive else -1.2
        number = self.number(low, 1.2)
        moving = [("*", number, "q" if positive else "p"), ("/", number, "q"), self.rows(low, 1.2)]
        return self.pick(moving) if self.chance(0.35) else number

    def term(self, timeless=False, depth=0):
        """A product with one variable or more. With `timeless`, it has only states."""
        discrete = [*self.devices, *self.tasks]
        if (depth < 2 and self.chance(0.12)) or (timeless and not self.states):
            core = "total", self.affine(most=2, depth=depth + 1)
        elif timeless:
            core = self.pick(self.states)
        elif self.chance(0.12) and (self.inputs or self.devices):
            core = "change", self.pick([*self.inputs, *self.devices])
        else:
            core = self.pick(self.states + self.inputs * 2 + discrete)
        if discrete and not timeless and self.chance(0.25):
            core = "*", self.pick([self.pick(discrete), ("value", self.condition())]), core
            core = "+", core, ("*", self.number(), self.pick(discrete + self.inputs))
        return "*", self.factor(), core

    def affine(self, most=2, timeless=False, depth=0):
        total = self.term(timeless, depth)
        for _ in range(self.rng.integers(most)):
            total = self.pick("+-"), total, self.term(timeless, depth)
        return ("+", total, self.factor()) if self.chance(0.5) else total

    def hinge(self, timeless, depth=0):
        inner = self.affine(timeless=timeless)
        if depth < 1 and self.chance(0.2):
            nested = self.hinge(timeless, depth + 1)
            return ("total", nested) if self.chance(0.5) else ("positive", ("+", nested, inner))
        if self.devices and not timeless and self.chance(0.15):
            inner = "change", self.pick(list(self.devices))
        return self.pick(["abs", "positive"]), inner

    def peak(self, timeless):
        inner = self.hinge(timeless) if self.chance(0.25) else self.affine(timeless=timeless)
        return "peak", inner, self.pick([0, self.number(-2, 1)])

    def timing(self):
        """Whether a statement has only states, and whether it is final."""
        timeless = self.chance(0.3)
        return timeless, timeless and self.chance(0.35)

    def requirement(self):
        (timeless, final), discrete = self.timing(), bool(self.devices or self.tasks)
        if self.chance(0.06):
            return {"that": ("<=", self.peak(timeless), self.number(1, 3))}
        if discrete and self.chance(0.1):
            return {"that": self.condition(), "during": self.mask()}
        left, sense = self.affine(timeless=timeless), self.pick(["<=", ">="] * 4 + ["=="])
        if self.chance(0.35):
            sense = "<="
            for _ in range(self.pick([1, 1, 2, 3])):
                left = "+", left, ("*", self.factor(True), self.hinge(timeless))
        right = self.limit(-2.5, 0.3) if sense == ">=" else self.limit(-0.3, 2.5)
        options = {"final": True} if final else {}
        if not final and discrete and self.chance(0.45):
            options["when"] = self.condition()
        if not final and self.chance(0.3):
            options["during"] = self.mask()
        if self.chance(0.6 if sense == "==" else 0.25):
            options["soft"] = self.number(0.2, 3)
        return {"that": (sense, left, right), **options}

    def cost(self):
        (timeless, final), terms = self.timing(), []
        for _ in range(self.pick([1, 2])):
            kind = self.pick(["linear"] * 3 + ["square", "hinge"] * 2 + ["trade", "peak", "flat"])
            weight = self.factor(True)
            if (self.devices or self.tasks) and not timeless and self.chance(0.15):
                weight = "*", weight, ("value", self.condition())
            if kind == "square":
                terms.append(("*", weight, ("square", self.affine(timeless=timeless))))
            elif kind == "hinge":
                terms.append(("*", weight, self.hinge(timeless)))
            elif kind == "trade":
                sell = self.factor()
                buy = "+", sell, ("*", self.number(0.1, 1), self.pick([1, "q"]))
                terms.append(("trade", buy, sell, self.affine(timeless=timeless)))
            elif kind == "peak" and not final:
                terms.append(("*", self.number(0.1, 2), self.peak(timeless)))
            else:
                terms += [self.term(timeless)] + [self.factor()] * (kind == "flat")
        return {"terms": terms, "name": self.pick([None, "bill", "wear"]), "final": final}
