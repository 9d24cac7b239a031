"""The arguments of a system that is made from another: sampled, or driven by its inputs' rates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridctl._arrays import Array, compact
from hybridctl._errors import ProblemError
from hybridctl._model.matrices import with_mode_axis
from hybridctl._model.sampling import hold, same_at_all_steps
from hybridctl._model.stacks import Stack
from hybridctl._model.steps import Steps, common_length

if TYPE_CHECKING:
    from hybridctl._model.system import SwitchedSystem


def sampled_arguments(flow: SwitchedSystem, dt: float) -> dict[str, Any]:
    """Return the matrices and the devices of a continuous-time system under a zero-order hold."""
    rates, gains = with_mode_axis(flow._A_steps), with_mode_axis(flow._B_steps)
    shape, shared = rates.rows.shape, rates.rows.shape[1] == 1
    unit = "mode" if not rates.moving else "step" if shared else "step and mode, number"
    held = hold(rates.rows.reshape(-1, *shape[2:]), dt, unit)
    A_steps, integrals = (rates._replace(rows=x.reshape(shape)) for x in held)
    integral = integrals.rows
    E = same_at_all_steps("E", integral @ compact(flow._E))
    c = same_at_all_steps("c", integral @ (flow._own_c if shared else flow.c)[..., None])[..., 0]
    effects = integral[:, 0] @ flow._effects.T * shared
    effects = same_at_all_steps("a device's effect", effects).T
    devices = [replace(x, effect=y) for x, y in zip(flow.devices, effects, strict=True)]
    B_steps = _combined(np.matmul, integrals, gains)
    return stacks_as_arguments(flow, A_steps, B_steps, c, E, flow._C) | {"devices": devices}


def rate_arguments(system: SwitchedSystem) -> dict[str, Any]:
    """Return the arguments of the system whose input is the change of u."""
    m = system.n_inputs
    n, rest = system.n_states, ((0, 0), (0, m), (0, 0))
    old_A, old_B, same = with_mode_axis(system._A_steps), with_mode_axis(system._B_steps), (0, 0)
    B = old_B._replace(rows=np.pad(old_B.rows, (same, *rest)))
    B.rows[:, :, n:] = np.eye(m)
    A = _combined(
        np.add,
        old_A._replace(rows=np.pad(old_A.rows, (same, same, (0, m), (0, m)))),
        B._replace(rows=np.pad(B.rows, (same, same, same, (n, 0)))),
    )
    c, E = np.pad(system._own_c, rest[:2]), np.pad(compact(system._E), rest)
    return dict(
        **stacks_as_arguments(system, A, B, c, E, np.pad(system._C, ((0, 0), (0, 0), (0, m)))),
        devices=[replace(x, effect=np.pad(x.effect, (0, m))) for x in system.devices],
        dt=system.dt,
        mode_names=system._numbering.given_names,
        state_names=(*system.state_names, *(f"last {name}" for name in system.input_names)),
        input_names=[f"change of {name}" for name in system.input_names],
        forecast_names=system.forecast_names,
        output_names=system.output_names,
    )


def stacks_as_arguments(
    like: SwitchedSystem, A: Steps, B: Steps, c: Array, E: Array, C: Array
) -> dict[str, Any]:
    """Return stacks of 1 or q as arguments with one reading, for the modes of a system."""

    def by_mode(stack: Array) -> Array:
        if like.devices:
            return stack[0] if len(stack) == 1 else stack
        return np.broadcast_to(stack, (like.n_modes, *stack.shape[1:]))

    def by_step(steps: Steps) -> Array | Stack:
        if not steps.moving:
            return by_mode(steps.rows[0])
        rows = by_mode(steps.rows.swapaxes(0, 1))
        return steps._replace(rows=rows.swapaxes(0, 1) if rows.ndim == 4 else rows).argument()

    outputs = C[0] if len(C) == 1 else C
    return {"A": by_step(A), "B": by_step(B), "c": by_mode(c), "E": by_mode(E), "C": outputs}


def _combined(join: Callable[[Array, Array], Array], first: Steps, second: Steps) -> Steps:
    """Return what `join` makes of two series of matrices at each step."""
    moving = [x for x in (first, second) if x.moving]
    count = common_length((first, second))
    if any(x.periodic for x in moving) and any(
        not x.periodic or count % len(x.rows) for x in moving
    ):
        raise ProblemError(
            "A and B both move, and have no common period. Make both periodic, or neither."
        )
    return Steps(join(first.span(0, count), second.span(0, count)), any(x.periodic for x in moving))
