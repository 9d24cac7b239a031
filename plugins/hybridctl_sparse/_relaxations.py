"""Stages (a) and (b): the relaxations."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

import hybridctl as hc
from hybridctl.kit import check_count, check_number


@dataclass(frozen=True, kw_only=True)
class Penalty(hc.Relaxation):
    """Base of the relaxations that minimise ``γ₁ cost + γ₂ Σ w[k, i] penalty(f_i(k))``.

    ``f_i(k) = x(k+1) - A_i x(k) - B_i u(k) - c_i`` is how far step k is from mode i. A subclass
    states `penalty`, and `reweight` if it has its own. Per-mode weights are averaged, limits are
    as wide as any mode has them, and a cheaper mode's penalty weighs more.

    Parameters
    ----------
    gamma1, gamma2 : float
        The weights of the cost and of the penalty.
    epsilon : float
        Keeps the reweighting finite.
    passes : int
        The number of solves. The first has unit weights.
    """

    gamma1: float = 1.0
    gamma2: float = 1.0
    epsilon: float = 1e-6
    passes: int = 2

    def __post_init__(self) -> None:
        for option in ("gamma1", "gamma2", "epsilon"):
            check_number(option, getattr(self, option), strict=True)
        check_count("passes", self.passes, 1)

    @abstractmethod
    def penalty(self, f: Any) -> Any:
        """Map one mode's residuals (N, n) to a convex, nonnegative cvxpy expression (N,)."""

    def reweight(self, scores: hc.Array) -> hc.Array:
        """Map the last pass's penalties (N, q) to the next weights (N, q)."""
        weights = 1 / (scores + self.epsilon)
        weights /= weights.sum(axis=1, keepdims=True)
        return weights

    def relax(self, problem: hc.Problem, x0: hc.Array) -> hc.Relaxed:
        """Solve the passes from `x0` (n,)."""
        from hybridctl_sparse._cone_program import ConeProgram

        program = ConeProgram(problem, x0, self.penalty, self.gamma2 / self.gamma1)
        relaxed = program.solve(np.ones((problem.horizon, problem.system.n_modes)))
        for _ in range(int(self.passes) - 1):
            relaxed = program.solve(self.reweight(relaxed.scores))
        return relaxed


def _row_norms(f: Any, order: float) -> Any:
    import cvxpy as cp

    return cp.norm(f, order, axis=1)


class ReweightedL2(Penalty):
    """The paper's relaxation: Euclidean norms, reweighted."""

    name = "reweighted-l2"

    def penalty(self, f: Any) -> Any:
        return _row_norms(f, 2)


@dataclass(frozen=True, kw_only=True)
class GroupL2(ReweightedL2):
    """Euclidean norms, unweighted."""

    name = "group-l2"

    passes: int = 1


class L1(Penalty):
    """Sums of absolute values, reweighted."""

    name = "l1"

    def penalty(self, f: Any) -> Any:
        return _row_norms(f, 1)


class LInf(Penalty):
    """Largest absolute values, reweighted."""

    name = "linf"

    def penalty(self, f: Any) -> Any:
        return _row_norms(f, np.inf)


@dataclass(frozen=True)
class Lmi(hc.Relaxation):
    """Mode weights from the dual of the LMI bound. It sees the rules and the switching costs.

    The scores are the reciprocal weights. The trajectory is that of the heaviest admissible modes.
    """

    name = "lmi"

    def relax(self, problem: hc.Problem, x0: hc.Array) -> hc.Relaxed:
        """Solve the semidefinite program from `x0` (n,)."""
        from hybridctl_plan import Pricer
        from hybridctl_search.parts import lmi_weights

        pricer = Pricer(problem, x0)
        scores = 1 / np.maximum(lmi_weights(pricer), 1e-9)
        pricer.cost(problem.automaton.shortest_path(scores))
        states = pricer.plan.states[:, : len(x0)] + problem.x_ref
        return hc.Relaxed(states, pricer.plan.inputs, scores)
