"""From a model to its Problem: by way of a linear model, whose form no profile's values change."""

from __future__ import annotations

from hybridctl._equations import terms as t
from hybridctl._equations.arguments import Arguments
from hybridctl._equations.linear_model import LinearModel, Row
from hybridctl._equations.rewriting import rewritten
from hybridctl._equations.statement import Statement, Times
from hybridctl._equations.tables import Data
from hybridctl._equations.view import View, data_of
from hybridctl._errors import TooLargeError, UnlimitedInput
from hybridctl._problem.problem import Problem


def lower(stated: Statement, steps: int = 0, state: dict[str, float] | None = None) -> Problem:
    """Return a model's Problem. Series with time stamps are sampled for `steps` and more.

    `state` has those entries of x0 that `View.outside` finds.
    """
    data = data_of(stated, stated.profiles, stated.horizon, 0, steps)
    data.state = state or {}
    model = rewritten(stated, data)
    try:
        return _problem(stated, model, data)
    except UnlimitedInput:
        # A row that never holds says that this is meant. The solver tells if the cost is unbounded.
        never = t.number(0.0)
        model.rows += [
            Row(x.name, t.of_variable(x), Times.STEPS, during=never) for x in stated.inputs
        ]
        return _problem(stated, model, data)
    except TooLargeError as error:
        added = len(model.states) - len(stated.states), len(model.devices) - len(stated.devices)
        if not any(added):
            raise
        raise TooLargeError(
            f"{error} The counts include the {added[0]} state(s) and {added[1]} device(s) that "
            "stand for the model's tasks, max_starts and functions."
        ) from None


def _problem(stated: Statement, model: LinearModel, data: Data) -> Problem:
    arguments = Arguments(model, data, stated.dt)
    problem = Problem(arguments.system(), stated.horizon, **arguments.problem, clock=stated.clock)
    return View(stated, model, data, arguments.row_names).on(problem)
