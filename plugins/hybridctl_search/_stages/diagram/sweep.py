"""One pass over the horizon, which makes a finer graph from a coarser one.

A label of the new graph has a box that holds the states of its prefixes, and the one label of the
coarse graph that they all reach. So the coarse graph's edges are the only ones to try, and its
`rest` cuts off a child long before the child's own cost would.

The children of a layer are sorted into cells of a grid, which is as fine as the width allows. A
*relaxed* pass merges those of one cell and one coarse label into the box around them, at their
least value: its graph is again a bound. A *restricted* pass keeps only the most promising child of
each cell and node: its boxes stay points, and its paths are schedules.
"""

from __future__ import annotations

from hybridctl_plan.jit import inlined, kernel
from hybridctl_search._plant import Plant
from hybridctl_search._stages.diagram.cells import count_tiers, join_labels, lay_tiers, merge, sort
from hybridctl_search._stages.diagram.children import branch, join_edges
from hybridctl_search._stages.diagram.graph import Graph
from hybridctl_search._stages.diagram.layer import CELL, FAILED, GROUPS, Guide, Sweep

# The phases of a layer. Each part takes its share of those in SHARED, and the first the others.
BRANCH, _RANK, _SORT, _MERGE, _CLOSE = range(5)
SHARED = BRANCH, _SORT, _MERGE
_FINEST, _COARSEST = 1e-12, 1e12  # cells, in units of `Potential.weights`


@inlined
def _close(sweep: Sweep, fine: Graph, k: int, aim: int) -> int:
    """Enter the labels, and steer the grid towards `aim` of them. Return the next phase."""
    one, other = sweep.counts[0, GROUPS], sweep.counts[-1, GROUPS]
    groups = one + (len(sweep.counts) - 1) * other
    if min(one, other) == FAILED or groups > 2 * aim:
        sweep.grid[CELL] *= 1.5
        return _MERGE if sweep.grid[CELL] <= _COARSEST else FAILED
    if fine.layers[k + 1] + groups > len(fine.value):
        return FAILED
    if groups < fine.first[fine.layers[k + 1]] - fine.first[fine.layers[k]] or groups > aim:
        sweep.grid[CELL] = max(sweep.grid[CELL] * max(groups / aim, 0.5) ** 0.3, _FINEST)
    join_labels(sweep, fine, k, groups)
    return BRANCH


@kernel
def advance(
    plant: Plant,
    guide: Guide,
    sweep: Sweep,
    fine: Graph,
    slack: float,
    k: int,
    phase: int,
    part: int,
    work: int,
) -> tuple[int, int, int]:
    """Go on from a phase of layer k. Return the next layer and phase, and the children made.

    It stops after the layer in which it has made `work` children, or after each phase if there are
    two parts. A child is dropped if it would cost `slack` or more over the tangent's bound.
    """
    made, coarse, parts = 0, guide.coarse, len(sweep.counts)
    while k < len(plant.drift):
        labels = coarse.layers[k + 2] - coarse.layers[k + 1]
        kinds = labels if sweep.relaxed else len(plant.successor)
        aim, tiers, following = sweep.width + kinds, count_tiers(sweep, kinds), phase + 1
        if phase == BRANCH:
            branch(plant, guide, sweep, fine, k, part, slack)
        elif phase == _RANK:
            count = join_edges(sweep, fine, k)
            if count == FAILED:
                return FAILED, phase, made
            lay_tiers(sweep, tiers, count, slack)
            made += count + 1
        elif phase == _SORT:
            sort(sweep, coarse, k, kinds, tiers, part)
        elif phase == _MERGE:
            merge(guide, sweep, fine, k, kinds, tiers, part)
        else:
            following = _close(sweep, fine, k, aim)
            if following == FAILED:
                return FAILED, phase, made
            k += following == BRANCH
        phase = following
        if parts > 1 or (phase == BRANCH and made >= work):
            break
    return k, phase, made
