"""Load ahead of time what pricing and following a schedule need. For the built-in plugins only."""

from __future__ import annotations

import hybridctl as hc
from hybridctl.kit import device_form
from hybridctl_plan import kernels
from hybridctl_plan.jit import load


def may_need_qp(problem: hc.Problem) -> bool:
    """Whether limits on a plant with inputs, or prices that stay slopes, can come into play."""
    priced = hc.Feature.PRICES in problem.features
    sloped = priced and device_form(problem, by_step=True).A.shape[:2] != (1, 1)
    return sloped or bool(problem.system.n_inputs and len(problem.rows.mode))


def load_kernels(problem: hc.Problem) -> None:
    """Compile or load the kernels that `Pricer` and `PlanPolicy` could call for such a problem."""
    load(kernels.evaluate, kernels.switching_cost, kernels.switching_tails)
    load(kernels.choose, kernels.rehearse)
    if len(problem.rows.mode):
        load(kernels.charged)
    if may_need_qp(problem):
        from hybridctl_plan import _interior, active_set, dual

        load(kernels.tilt, kernels.rollout, kernels.sloped, kernels.saturate, active_set.solve)
        load(dual.refutes, dual.checked_bound, dual.measure, _interior._sweep)
