"""The dynamic programs over a finite horizon."""

from __future__ import annotations

import contextlib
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
    tolerances,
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
        hc.Feature.FORECAST,
        hc.Feature.PRICES,
        hc.Feature.DEVICES,
        hc.Feature.DEVICE_RULES,
        hc.Feature.INITIAL_DWELL,
        hc.Feature.NESTED_WEIGHTS,
    }
)


class SetPolicy(hc.Policy):
    """Acts by the least member of the set of each step and automaton node."""

    def __init__(self, form: NormalForm, reduce: Callable[[RiccatiSet], RiccatiSet]) -> None:
        self._form, self.horizon = form, form.horizon
        automaton = form.automaton
        self._cursor = Cursor(automaton)
        self._sets: list[dict[int, RiccatiSet]] = []
        last = RiccatiSet.of(form.Gf[None])
        later = dict.fromkeys(np.flatnonzero(automaton.live[-1]).tolist(), last)
        for k in reversed(range(form.horizon)):
            later = {
                node: reduce(backup(form, k, node, automaton.edges(k, node), later))
                for node in np.flatnonzero(automaton.live[k]).tolist()
            }
            self._sets.insert(0, later)
        sizes = [len(members.roots) for sets in self._sets for members in sets.values()]
        self.stats = {"matrices": sum(sizes), "largest_set": max(sizes)}

    def value(self, x: hc.Array) -> float:
        """Return the cost that the sets promise from `x` (n,) at step 0, less the form's offset."""
        with np.errstate(over="ignore", invalid="ignore"):
            value = self._sets[0][self._form.automaton.start].values(self._form.lift(0, x)).min()
        if not np.isfinite(value):
            raise overflow_error("the cost")
        return float(value)

    def bound(self, x: hc.Array, share: float = 1.0) -> float:
        """Return the cost from `x` (n,) with a share of the value, less their round-off."""
        form, value = self._form, self.value(x)
        if not (offset := form.offset(form.lift(0, x))):
            return share * value
        # The squares cancel against the offset, the more so the further an input outweighs its R.
        roots = max(np.abs(form.G[..., :-1]).max(), np.abs(form.Gf[:, :-1]).max())
        gain = np.abs(form.B).max(initial=0) * roots
        return float(offset + share * value - tolerances.ROUND_OFF * abs(offset) * (1 + gain / 4))

    def matrices(self, k: int) -> hc.Array:
        """Return the matrices P (count, d, d) of step k, of the value's squares ½ z'Pz."""
        roots = np.concatenate([members.roots for members in self._sets[k].values()])
        return roots.mT @ roots

    def act(self, step: hc.Step) -> hc.Action:
        members = self._sets[step.k][self._cursor.node(step.k, step.previous_mode)]
        return members.action(self._form.lift(step.k, step.x))


def _megabytes(form: NormalForm, matrices: float) -> float:
    d, m = form.B.shape[2:]
    return float(matrices * 8 * (d * d + m * d + 2 * d + 2) / 1e6)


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
        policy.lower_bound, policy.tolerance = policy.bound(x0), 1e-10
        return policy


@dataclass(frozen=True, kw_only=True)
class PrunedDP(hc.Controller):
    """The Riccati sets without their redundant members: a law within `loss` at every state.

    A member is dropped when, scaled by 1 + ε, it is above a convex combination of those kept.
    Each step then overstates the value by at most that factor, and (1 + ε)^N = 1 + loss.

    With prices, that factor is on what the cost exceeds a linear function of the state by, and ε is
    cut until `loss` holds from x0. Where a priced state has no weight, and the modes move it
    differently, the excess may be negative: then no member is dropped.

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
        check_support(self, problem)
        form = problem.normal_form
        policy, bound = self._sets(form, x0, self.loss)
        if form.potential is None:
            policy.stats = {**policy.stats, "loss_bound": self.loss}
        elif (cost := policy.bound(x0)) - bound > self.loss / (1 + self.loss) * abs(cost):
            share = min(abs(cost), abs(bound)) / abs(policy.value(x0) or 1.0)
            with contextlib.suppress(hc.TooLargeError):
                policy, bound = self._sets(form, x0, max(self.loss * min(share, 1) / 2, 1e-12))
        policy.lower_bound, policy.tolerance = bound, 1 - 1 / (1 + self.loss)
        return policy

    def _sets(self, form: NormalForm, x0: hc.Array, loss: float) -> tuple[SetPolicy, float]:
        """Return the law for a loss, and its bound from x0."""
        from hybridctl_dp._prune import prune
        from hybridctl_plan.jit import clock

        keep = 1 / (1 + 0.99 * loss) if form.slopes is None else 1.0  # the rest is for round-off
        slack = np.sqrt(np.expm1(-np.log(keep) / form.horizon))
        deadline = clock() + self.time_limit

        def reduce(members: RiccatiSet) -> RiccatiSet:
            if form.slopes is None:
                kept = prune(members.roots, slack * members.roots, self.max_set, deadline)
                if kept is not None:
                    return members.select(kept)
            elif len(members.roots) <= self.max_set and clock() < deadline:
                return members
            hint = " None can be dropped while a priced state has no weight."
            raise hc.TooLargeError(
                f"At loss={self.loss:g}, the sets of 'pruned-dp' outgrow max_set={self.max_set} or "
                f"time_limit={self.time_limit:g} s.{hint * (form.slopes is not None)} Raise one, "
                "or use 'branch-and-bound', which proves the optimum for one x0."
            )

        policy = SetPolicy(form, reduce)
        return policy, policy.bound(x0, keep)
