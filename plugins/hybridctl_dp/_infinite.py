"""A stationary law by relaxed value iteration (Lincoln and Rantzer), with a certificate.

Let V(x) be the least ½ x'Px over a set, T the Bellman map, and W a matrix below every mode's
state weight. From V = 0, each iterate is T V pruned with the slack εW, so it stays below
(1 + ε) times the optimal cost. Once ``T V ≤ V + δ ½ x'Wx``, the law that attains T V lowers V by
at least 1 - δ of each stage's cost: it is stable, and costs at most V / (1 - δ).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import hybridctl as hc
from hybridctl.kit import NormalForm, Wiring, check_count, check_number, check_support
from hybridctl_c import export_law
from hybridctl_dp._sets import RiccatiSet, backup

_DIVERGED = 1e6  # roots this far above W's leave the certificate no digits


class _StationaryPolicy(hc.Policy):
    def __init__(self, law: RiccatiSet) -> None:
        self._law = law

    def act(self, step: hc.Step) -> hc.Action:
        return self._law.action(step.x)


@dataclass(frozen=True, kw_only=True)
class InfiniteHorizon(hc.Controller):
    """A stationary law for the infinite sum of the stage costs. The horizon and Qf play no part.

    It needs a positive definite Q. `Result.stats` has the certificate: "lyapunov" (count, n, n),
    whose least x'Px falls by the factor "decay_rate" or more at each step; "loss_bound" on the
    relative excess over the optimum, at every state; and "cost_bound" from x0.

    Parameters
    ----------
    loss : float
        The relative excess to certify.
    max_set : int
        The most matrices to keep.
    max_iterations : int
    time_limit : float
        Seconds, compilation apart. At any limit it raises `SolverError`, and claims nothing.
    """

    name = "infinite-horizon"
    supports = frozenset({hc.Feature.CROSS_WEIGHT})

    loss: float = 0.01
    max_set: int = 2000
    max_iterations: int = 10_000
    time_limit: float = 30.0

    def __post_init__(self) -> None:
        check_number("loss", self.loss, 1e-9)
        check_count("max_set", self.max_set, 1)
        check_count("max_iterations", self.max_iterations, 1)
        check_number("time_limit", self.time_limit, strict=True)

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Find and certify the law; `x0` (n,) serves only for "cost_bound"."""
        check_support(self, problem)
        W, delta = _least_weight(problem.normal_form), self._delta
        roots, law, iterations = self._iterate(problem.normal_form, W)
        height = np.linalg.norm(roots @ np.linalg.inv(W), 2, axis=(1, 2)).min() ** 2
        policy = _StationaryPolicy(law)
        policy.stats = {
            "lyapunov": roots.mT @ roots,
            "decay_rate": max(float(1 - (1 - delta) / height), 0.0),
            "loss_bound": self.loss,
            "cost_bound": float(np.square(roots @ x0).sum(axis=1).min() / 2 / (1 - delta)),
            "iterations": iterations,
        }
        return policy

    def export(
        self, problem: hc.Problem, *, prefix: str, dtype: str, wiring: Wiring | None = None
    ) -> Mapping[str, str]:
        """Find and certify the law, and return it as C."""
        check_support(self, problem)
        _, law, _ = self._iterate(problem.normal_form, _least_weight(problem.normal_form))
        return export_law(
            problem, law.roots, law.gains, law.modes, prefix=prefix, dtype=dtype, wiring=wiring
        )

    @property
    def _delta(self) -> float:
        """The δ that makes up the loss, where ε is half of it."""
        return 1 - (1 + self.loss / 2) / (1 + self.loss)

    def _iterate(self, form: NormalForm, W: hc.Array) -> tuple[hc.Array, RiccatiSet, int]:
        """Return the certified roots, the law that they give, and the number of iterations."""
        from hybridctl_dp._prune import all_covered, prune
        from hybridctl_plan.jit import clock

        epsilon, delta = self.loss / 2, self._delta
        deadline, inverse = clock() + self.time_limit, np.linalg.inv(W)
        edges = [(mode, 0) for mode in range(form.A.shape[1])]
        roots, certified, patience = np.zeros((1, *W.shape)), None, 30
        reason = f"within max_iterations={self.max_iterations}"
        for iteration in range(1, self.max_iterations + 1):
            law = backup(form, 0, 0, edges, {0: RiccatiSet.of(roots)})
            if all_covered(roots, law.roots, np.sqrt(delta) * W, deadline):
                certified = roots, law, iteration
                # One matrix is a plain Riccati iteration, cheap to take to its fixed point.
                if len(roots) > 1 or all_covered(roots, law.roots, 1e-7 * roots[0], deadline):
                    break
            if iteration == patience:  # the slack itself can keep the iterates from settling
                epsilon, patience = 0.7 * epsilon, 2 * patience
            kept = prune(law.roots, np.sqrt(epsilon) * W[None], self.max_set, deadline)
            if kept is None:
                reason = f"within max_set={self.max_set} and time_limit={self.time_limit:g} s"
                break
            roots = law.roots[kept]
            if np.abs(roots @ inverse).max(axis=(1, 2)).min() > _DIVERGED:
                reason = "as the cost-to-go grows past all bounds; it may not be stabilisable"
                break
        if certified is None:
            raise hc.SolverError(
                f"'infinite-horizon' found no stability certificate for this system {reason}. "
                f"Raise the limits or loss={self.loss:g}, or use 'mpc'."
            )
        return certified


def _least_weight(form: NormalForm) -> hc.Array:
    """Return the root of a positive definite matrix that is below each mode's state weight."""
    if len(form.G) > 1 and (
        (form.G[0] != form.G).any()
        or (form.Uw != form.Uw[0]).any()
        or (form.Uz != form.Uz[0]).any()
    ):
        raise hc.UnsupportedProblemError(
            "'infinite-horizon' does not support per-step weights. Give one weight, or one a mode."
        )
    G = form.G[0]
    mean = np.asarray(np.linalg.qr(np.concatenate(list(G)), mode="r"))
    sizes = np.linalg.norm(mean, axis=0)
    if sizes.all() and np.linalg.cond(mean / sizes) < 1e7:
        share = np.linalg.svd(G @ np.linalg.inv(mean), compute_uv=False).min()
        if share > 1e-7:
            return np.asarray(share * mean)
    raise hc.UnsupportedProblemError(
        "'infinite-horizon' does not support a singular Q: its certificate needs Q - S R⁻¹ S' to "
        "be positive definite in every mode. Add a small multiple of I to Q."
    )
