"""The tolerances on limits, which must agree among the solvers and the Simulator.

Each is a share of a row's size. A solver estimates that size beforehand, as
``rows.sizes(scales(problem, x0))``, and adds the terms that meet in the row. The Simulator takes
it from the run alone. Neither depends on the unit of a state or an input, or on a larger quantity
beside it. Each tolerance leaves room for the one before.
"""

ROUND_OFF = 2e-14  # bounds and proofs of infeasibility hold for limits that are this much wider
FEASIBLE = 1e-11  # a solver counts a limit as kept if it is passed by less
UNCHARGED = 1e-10  # a run pays nothing for a soft limit that it passes by less
RESTING = 1e-9  # the Simulator allows this to a quantity on zero, which has no size of its own
REFEREE = 1e-7  # and to any other, this share of the terms that the run really had
