"""The parts of the search that other strategies share."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.beam import beam
from hybridctl_search._stages.tree.lmi import Program, lmi_seconds
from hybridctl_search._stages.tree.local import local_search
from hybridctl_search._stages.tree.table import cheap_table

__all__ = ["lmi_weights", "local_search"]


def lmi_weights(pricer: Pricer) -> hc.Array:
    """Return the weights (N, q) that the LMI's dual gives the modes; each row sums to 1."""
    if lmi_seconds(pricer.model, pricer.form.automaton) == math.inf:
        raise hc.TooLargeError(
            "The LMI of this problem would need more than 500 MB. Use another relaxation."
        )
    budget, automaton = Budget(), pricer.form.automaton
    rough = beam(pricer, cheap_table(pricer.model, automaton.live, budget), 4, budget, 1)
    solution = Program(pricer, automaton, rough[0] if rough else None).solve(budget)
    if solution is None or not np.isfinite(solution.weights).all():
        raise hc.SolverError("Clarabel failed on the LMI. Use another relaxation.")
    return solution.weights
