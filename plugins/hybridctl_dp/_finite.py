"""The dynamic programs over a finite horizon."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hybridctl as hc
from hybridctl.kit import (
    Cursor,
    NormalForm,
    check_count,
    check_number,
    check_support,
    overflow_error,
)
from hybridctl_dp._sets import RiccatiSet, backup

_UNBOUNDED = frozenset(
    {
        hc.Feature.OFFSETS,
        hc.Feature.CROSS_WEIGHT,
        hc.Feature.REFERENCES,
        hc.Feature.SWITCH_COSTS,
        hc.Feature.DWELL_TIMES,
        hc.Feature.ALLOWED_CHANGES,
        hc.Feature.MAX_SWITCHES,
        hc.Feature.MAX_USES,
    }
)


class SetPolicy(hc.Policy):
    """Acts by the least member of the set of each step and automaton node."""

    def __init__(self, form: NormalForm, reduce: Callable[[RiccatiSet], RiccatiSet]) -> None:
        self._form, self.horizon = form, form.horizon
        automaton = form.automaton
        self._cursor = Cursor(automaton)
        self._sets: list[dict[int, RiccatiSet]] = []
        later = dict.fromkeys(np.flatnonzero(automaton.live[-1]).tolist(), form.Gf[None])
        for k in reversed(range(form.horizon)):
            sets = {
                node: reduce(backup(form, k, node, automaton.edges(k, node), later))
                for node in np.flatnonzero(automaton.live[k]).tolist()
            }
            self._sets.insert(0, sets)
            later = {node: members.roots for node, members in sets.items()}
        sizes = [len(members.roots) for sets in self._sets for members in sets.values()]
        self.stats = {"matrices": sum(sizes), "largest_set": max(sizes)}

    def value(self, x: hc.Array) -> float:
        """Return the cost that the sets promise from the state `x` (n,) at step 0."""
        with np.errstate(over="ignore", invalid="ignore"):
            value = self._sets[0][self._form.automaton.start].values(self._form.lift(0, x)).min()
        if not np.isfinite(value):
            raise overflow_error("the cost")
        return float(value)

    def matrices(self, k: int) -> hc.Array:
        """Return the matrices P (count, d, d) of step k, whose least ½ z'Pz is the value."""
        roots = np.concatenate([members.roots for members in self._sets[k].values()])
        return roots.mT @ roots

    def act(self, step: hc.Step) -> hc.Action:
        members = self._sets[step.k][self._cursor.node(step.k, step.previous_mode)]
        return members.action(self._form.lift(step.k, step.x))


def _megabytes(form: NormalForm, matrices: float) -> float:
    d, m = form.B.shape[2:]
    return float(matrices * 8 * (d * d + m * d + d + 2) / 1e6)


@dataclass(frozen=True, kw_only=True)
class ExactDP(hc.Controller):
    """The full Riccati sets: the optimal feedback law for every state, at q^N matrices.

    Parameters
    ----------
    memory_limit : float
        Megabytes. A problem whose sets would need more is refused before any work.
    """

    name = "exact-dp"
    supports = _UNBOUNDED

    memory_limit: float = 500.0

    def __post_init__(self) -> None:
        check_number("memory_limit", self.memory_limit, strict=True)

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Build the sets; `x0` (n,) serves only for the bound."""
        check_support(self, problem)
        form = problem.normal_form
        automaton = form.automaton
        paths, total = automaton.live[-1].astype(float), 0.0
        for k in reversed(range(form.horizon)):
            paths = np.append(paths, 0)[automaton.successor].sum(axis=1) * automaton.live[k]
            total += paths.sum()
            if _megabytes(form, total) > self.memory_limit:
                raise hc.TooLargeError(
                    f"The Riccati sets of 'exact-dp' need more than its memory_limit of "
                    f"{self.memory_limit:g} MB. Use 'branch-and-bound', which proves the optimum "
                    "for one x0, or 'pruned-dp'."
                )
        policy = SetPolicy(form, lambda members: members)
        policy.lower_bound, policy.tolerance = policy.value(x0), 1e-10
        return policy


@dataclass(frozen=True, kw_only=True)
class PrunedDP(hc.Controller):
    """The Riccati sets without their redundant members: a law within `loss` at every state.

    A member is dropped when, scaled by 1 + ε, it is above a convex combination of those kept.
    Each step then overstates the value by at most that factor, and (1 + ε)^N = 1 + loss.

    Parameters
    ----------
    loss : float
        From every state, this law costs at most (1 + loss) times the optimum.
    max_set : int
        The most members that one set may keep.
    time_limit : float
        Seconds, compilation apart. Past either limit the problem is refused.
    """

    name = "pruned-dp"
    supports = _UNBOUNDED

    loss: float = 1e-4
    max_set: int = 1000
    time_limit: float = 10.0

    def __post_init__(self) -> None:
        check_number("loss", self.loss, 1e-12)
        check_count("max_set", self.max_set, 1)
        check_number("time_limit", self.time_limit, strict=True)

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Build the sets; `x0` (n,) serves only for the bound."""
        from hybridctl_dp._prune import prune

        check_support(self, problem)
        keep = 1 / (1 + 0.99 * self.loss)  # the rest is room for round-off
        slack = np.sqrt(np.expm1(-np.log(keep) / problem.horizon))
        deadline = time.perf_counter() + self.time_limit

        def reduce(members: RiccatiSet) -> RiccatiSet:
            kept = prune(members.roots, slack * members.roots, self.max_set, deadline)
            if kept is None:
                raise hc.TooLargeError(
                    f"At loss={self.loss:g}, the sets of 'pruned-dp' outgrow max_set="
                    f"{self.max_set} or time_limit={self.time_limit:g} s. Raise one, or use "
                    "'branch-and-bound', which proves the optimum for one x0."
                )
            return members.select(kept)

        policy = SetPolicy(problem.normal_form, reduce)
        policy.lower_bound, policy.tolerance = keep * policy.value(x0), 1 - 1 / (1 + self.loss)
        policy.stats = {**policy.stats, "loss_bound": self.loss}
        return policy
