"""Every number that decides how a solve spends its effort. No bound's validity rests on one.

Seconds of work are estimates, made from counts, unless a comment says "by the clock". A stage's
weight is its share of each round, and its delay the seconds of rounds that pass before its first.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The numbers, by the part of the search that reads them."""

    # The scheduler. A round gives each stage its weight times these seconds, which double.
    first_round: float = 0.01
    longest_round: float = 0.25
    slice: float = 0.01  # of compiled work, between two looks at the clock and at Ctrl-C
    set_up_share: float = 0.5  # of the time limit, is the most that a stage may need to start
    short_horizon: int = 30  # up to here, a depth-first search on the tangent can hope to end
    explaining: float = 5.0  # by the clock, for finding the limits that conflict

    # The stage "tangent"
    tangent_weight: float = 2.0  # on a short horizon
    tangent_long_weight: float = 0.05
    tangent_linear_weight: float = 0.1
    dive_share: float = 3.0  # a dive's work, over that of the Frank-Wolfe steps before it
    most_ascent_steps: int = 2000
    few_schedules: int = 5000  # so few are quicker to try than a table is to consult

    # The stage "tree"
    tree_linear_delay: float = 0.2  # its tables know little of a cost without weights
    first_look: float = 0.002  # of its first search, past its dive to a leaf
    first_qp_look: float = 0.007  # and with QPs, where what follows takes milliseconds
    first_deepening: float = 0.03  # each later turn of deepening is twice as long
    narrowing: bool = True  # by the reachable boxes
    beam_widths: tuple[int, ...] = (12, 48)  # of the first beams
    beam: bool = True
    feedback_beam: bool = True
    qp_beam_width: int = 8
    local_search: bool = True
    priced_tables: bool = True
    lmi_depths: tuple[float, ...] = (0, 0.2, 0.3, 0.15, 0.4, 0.25, 0.35, 0.1)  # of the horizon
    first_lmi_share: float = 0.15  # of an LMI's time, is spent on searching before it is solved
    later_lmi_share: float = 1.0
    table_share: float = 0.5  # of the time limit, is the most that one table may take
    largest_table: int = 15_000_000  # numbers
    work_scale: float = 1.0  # times the estimate of one step in the tree

    # The stage "diagram": its weight and delay with linear costs, with limits or a short horizon,
    # and otherwise; and the last two where A differs by mode, so that it has no tangent.
    diagram_linear: tuple[float, float] = (25.0, 0.0)
    diagram_limited: tuple[float, float] = (1.0, 0.03)
    diagram_free: tuple[float, float] = (0.5, 0.6)
    diagram_flat_limited: tuple[float, float] = (0.5, 0.3)
    diagram_flat_free: tuple[float, float] = (0.5, 1.2)
    first_width: int = 30  # labels a layer
    width_growth: float = 2.0  # from pass to pass
    restricted_width: float = 0.15  # over the next relaxed pass's
    pruned_share: float = 0.4  # of a diagram must be cut off, for it to guide the next pass
    two_core_width: int = 8000  # from here on, a layer's work is worth sharing
    most_edges: int = 14_000_000  # in the two diagrams that are held at a time, 36 bytes each
    eigenvector_boxes: bool = True

    # The stages "grid", "planes" and "hull"
    grid_weight: float = 6.0
    grid_delay: float = 0.03  # so that easy problems never load it
    planes_weight: float = 25.0
    plane_shares: tuple[float, ...] = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11, 1e-13)  # lowered by these
    hull_weight: float = 5.0
    hull_delay: float = 0.03
    most_vertices: int = 2000  # at one step and node

    # The stage "guards"
    guards_weight: float = 10.0
    guards_period: int = 200  # branchings from one dive to the next
    most_multipliers: int = 20_000_000  # in the open nodes

    # The stage "annealing"
    annealing_states: int = 5  # with fewer, the diagram merges well enough to find the optimum
    annealing_linear: tuple[float, float] = (8.0, 0.2)  # its weight and delay
    annealing_quadratic: tuple[float, float] = (0.3, 1.0)
    temperatures: tuple[float, float] = (0.3, 0.02)  # first and last, over a step's mean cost
    annealing_penalty: float = 30.0  # likewise, for passing a limit by what one move can do
    idle_annealings: int = 5

    # The stage "highs", by the clock
    highs_delay: float = 0.05
    highs_priced_delay: float = 0.015  # with prices and inputs
    highs_patience: float = 0.3  # with no input, it waits this long while the gap shrinks
    highs_trial: float = 0.2  # with no bound yet, it runs for this long before it may have to rest
    highs_lead: float = 2.0  # it rests while its gap is this many times theirs, and theirs shrinks
