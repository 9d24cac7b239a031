"""Sparse linear and quadratic programs: their builder, and the solvers that need no extra.

For the built-in plugins only. cvxpy would take longer to build these programs than HiGHS takes to
solve them.
"""
