"""A controller that needs no solver, for tests of the loop itself."""

import numpy as np

import hybridctl as hc


class _Policy(hc.Policy):
    def __init__(self, problem):
        self._inputs = problem.system.n_inputs

    def act(self, step):
        rng = np.random.default_rng(step.k)
        mode = step.allowed_modes[rng.integers(len(step.allowed_modes))]
        return hc.Action(mode, rng.normal(size=self._inputs))


class Wandering(hc.Controller):
    """It takes an allowed mode and an input at random, by the step."""

    name = "wandering"
    supports = frozenset(hc.Feature)

    def design(self, problem, x0):
        return _Policy(problem)
