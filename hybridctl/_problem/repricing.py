"""A problem under other prices, as a Lagrangian relaxation needs it."""

from __future__ import annotations

from hybridctl._form.normal_form import NormalForm, affine_form
from hybridctl._form.terms import Terms
from hybridctl._problem.problem import Problem


def repriced_form(problem: Problem, terms: Terms) -> NormalForm:
    """Return the normal form with other `terms`, whose `u_price` may be by mode too: (N, q, m)."""
    references = problem.x_ref, problem.u_ref
    return affine_form(
        problem.system, problem.factors, references, terms, problem.rows, problem.automaton
    )
