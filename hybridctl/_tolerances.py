"""The tolerances on limits, which must agree among the solvers and the Simulator.

Each is a share of a row's own size: ``rows.sizes(scales(problem, x0))`` plus its limit, or the
terms that meet in it where those have grown larger. None depends on the unit of a state or an
input, or on a larger quantity beside it. Each leaves room for the one before.
"""

ROUND_OFF = 2e-14  # bounds and proofs of infeasibility hold for limits that are this much wider
FEASIBLE = 1e-11  # a solver counts a limit as kept if it is passed by less
RESTING = 1e-9  # the Simulator allows this, as a state that rests on zero has no size of its own
REFEREE = 1e-7  # and on top of it, this share of the terms that the run really had
