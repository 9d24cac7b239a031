"""From a model to its Problem: by way of a linear model, whose form no profile's values change."""

from __future__ import annotations

from hybridctl._equations.arguments import Arguments
from hybridctl._equations.rewriting import rewritten
from hybridctl._equations.statement import Statement
from hybridctl._equations.view import View, data_of
from hybridctl._problem.problem import Problem


def lower(stated: Statement, steps: int = 0) -> Problem:
    """Return a model's Problem. Series with time stamps are sampled for `steps` and more."""
    data = data_of(stated, stated.profiles, stated.horizon, 0, steps)
    model = rewritten(stated, data)
    arguments = Arguments(model, data, stated.dt)
    problem = Problem(arguments.system(), stated.horizon, **arguments.problem, clock=stated.clock)
    return View(stated, model, data, arguments.row_names).on(problem)
