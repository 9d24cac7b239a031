"""Load ahead of time all that the tree could turn to."""

from __future__ import annotations

import importlib

import hybridctl as hc
from hybridctl_plan.jit import load
from hybridctl_plan.preparing import load_kernels, may_need_qp
from hybridctl_plan.reach import sweep
from hybridctl_search._tree import beam, descent, local, table


def prepare(problem: hc.Problem) -> None:
    """Import the LMI's solver, and compile or load the kernels for such a problem."""
    importlib.import_module("hybridctl_search._tree.lmi")
    load_kernels(problem)
    load(table._fill, descent.appraise, descent.descend, beam._widen, local._score, local._advance)
    if may_need_qp(problem):
        from hybridctl_search._tree import refine, refined_beam, runs

        importlib.import_module("hybridctl_search._tree.multipliers")
        importlib.import_module("hybridctl_search._tree.priced")
        load(refine.descend_refined, refined_beam.widen, runs._widen, sweep)
