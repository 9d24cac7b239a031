"""Run an exported search from many states, each after a reset, and read its whole plans."""

import ctypes
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import hybridctl as hc
from hybridctl_c import _records
from hybridctl_c._build import compiler

DRIVER = """
#define _POSIX_C_SOURCE 199309L
#include <time.h>
#include "a.c"

void batch(int count, int runs, long iterations, const a_real *x, double *out)
{
    static a_state s;
    a_action a;
    struct timespec from, to;
    for (int run = 0; run < runs; run++)
        for (int i = 0; i < count; i++) {
            double *row = out + i * (5 + A_INPUTS + A_HORIZON * (1 + A_INPUTS));
            a_reset(&s);
            if (iterations >= 0) s.iteration_limit = iterations;
            clock_gettime(CLOCK_MONOTONIC, &from);
            *row++ = a_step(&s, x + i * A_STATES, 0, &a);
            clock_gettime(CLOCK_MONOTONIC, &to);
            double seconds = to.tv_sec - from.tv_sec + 1e-9 * (to.tv_nsec - from.tv_nsec);
            if (run == 0 || seconds < *row) *row = seconds;
            *++row = a.nodes, *++row = a.iterations, *++row = a.mode;
            for (int j = 0; j < A_INPUTS; j++) *++row = a.u[j];
            for (int k = 0; k < A_HORIZON; k++) {
                *++row = 0;
                for (int d = 0; d < A_DIGITS; d++) *row += s.plan[k][d] * a_stride[d];
                for (int j = 0; j < A_INPUTS; j++) *++row = s.u[k][j];
            }
        }
}
"""


class Batch(NamedTuple):
    """A row for each state. `mode` and `u` are the action, and `modes` and `inputs` the plan."""

    status: np.ndarray
    seconds: np.ndarray
    nodes: np.ndarray
    iterations: np.ndarray
    mode: np.ndarray
    u: np.ndarray
    modes: np.ndarray
    inputs: np.ndarray


def exported(problem, dtype, optimise="-O0", **options):
    """Export `mpc` for a plant with inputs and limits. Return a function from states to a Batch."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (  # the self-test is not run, and solving its steps is most of an export's time
            mock.patch.multiple(_records, STEPS=1, _OUTSIDE=0, _TRIES=1),
            warnings.catch_warnings(action="ignore"),
        ):
            hc.export(problem, {"name": "mpc", **options}, folder, prefix="a", dtype=dtype)
        (folder / "batch.c").write_text(DRIVER)
        flags = ["-std=c99", optimise, "-shared", "-fPIC", "-o", folder / "batch.so"]
        subprocess.run([*compiler(), *flags, folder / "batch.c"], check=True)
        library = ctypes.CDLL(str(folder / "batch.so"))
    N, m = options.get("horizon", problem.horizon), problem.system.n_inputs

    def run(states, runs=1, iteration_limit=-1):
        x, out = np.array(states, dtype), np.zeros((len(states), 5 + m + N * (1 + m)))
        addresses = (ctypes.c_void_p(v.ctypes.data) for v in (x, out))
        library.batch(len(x), runs, ctypes.c_long(iteration_limit), *addresses)
        status, _, nodes, iterations, mode = out[:, :5].T.astype(int)
        plans, u = out[:, 5 + m :].reshape(len(x), N, 1 + m), out[:, 5 : 5 + m]
        modes, inputs = plans[..., 0].astype(int), plans[..., 1:]
        return Batch(status, out[:, 1], nodes, iterations, mode, u, modes, inputs)

    return run


def plan_cost(problem, x, modes, inputs):
    """Return the cost of a plan's own inputs, and how far it passes a hard limit."""
    system, states, drift = problem.system, [np.asarray(x, float)], problem.terms.drift
    for k, (i, u) in enumerate(zip(modes, inputs, strict=True)):
        push = system.B[i] @ u + system.c[i] + drift[k, i % drift.shape[1]]
        states.append(system.A[i] @ states[-1] + push)
    outside = np.maximum(*problem.rows.outside(np.array(states), inputs, modes))
    passed = outside[:, np.isinf(problem.rows.soft)].max(initial=0)
    return sum(problem.cost_parts(np.array(states), inputs, modes).values()), passed


def input_excess(problem, mode, u):
    """Return how far a first action passes the hard limits on the inputs alone."""
    rows = problem.rows
    own = ~rows.H.any(axis=1) & np.isinf(rows.soft) & np.isin(rows.mode, (-1, mode))
    values = rows.G @ u + rows.shift_in(mode)
    return np.maximum(rows.low[0] - values, values - rows.high[0])[own].max(initial=0)
