"""A mixed-integer program as plain lists, and HiGHS, SCIP and Gurobi at their defaults on it."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse


class Affine(dict):
    """Coefficients by variable. The constant's key is None."""

    def __add__(self, other):
        return dot([1, 1], [self, other])

    def __sub__(self, other):
        return dot([1, -1], [self, other])

    def __rmul__(self, factor):
        return dot([factor], [self])

    def terms(self):
        return [(j, a) for j, a in self.items() if j is not None and a]

    @property
    def constant(self):
        return self.get(None, 0.0)


def dot(factors, parts):
    """Return the weighted sum of some expressions or numbers."""
    out = Affine()
    for factor, part in zip(factors, parts, strict=True):
        if factor:
            for j, a in part.items() if isinstance(part, Affine) else [(None, part)]:
                out[j] = out.get(j, 0.0) + float(factor * a)
    return out


def total(parts):
    parts = list(parts)
    return dot([1] * len(parts), parts)


class Program:
    """Minimise the sum of `costs`, and half the sum of the squares of `squares`."""

    def __init__(self):
        self.ranges, self.binary, self.rows, self.costs, self.squares = [], [], [], [], []

    def variable(self, low=0.0, high=math.inf, binary=False):
        self.ranges.append((float(low), float(high)))
        self.binary.append(binary)
        return Affine({len(self.ranges) - 1: 1.0})

    def require(self, expression, low=-math.inf, high=math.inf):
        if low > -math.inf or high < math.inf:
            shift = expression.constant
            self.rows.append((expression.terms(), float(low - shift), float(high - shift)))

    def extent(self, expression):
        """Return the least and the greatest value within the variables' ranges."""
        ends = [sorted(a * end for end in self.ranges[j]) for j, a in expression.terms()]
        return (expression.constant + np.reshape(ends, (-1, 2)).sum(axis=0)).tolist()


class Solution(NamedTuple):
    """The solver's own seconds, its best cost and its bound, and the variables or None."""

    seconds: float
    cost: float
    bound: float
    values: object


class LicenceError(Exception):
    """The program is past the size that the solver's licence allows."""


def highs(program, gap, limit):
    import highspy

    cost, lp, count = total(program.costs), highspy.HighsLp(), len(program.ranges)
    entries = [(i, j, a) for i, (terms, _, _) in enumerate(program.rows) for j, a in terms]
    rows, columns, values = zip(*entries, strict=True)
    matrix = scipy.sparse.csc_array((values, (rows, columns)), (len(program.rows), count))
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = [cost.get(j, 0.0) for j in range(count)], cost.constant
    lp.col_lower_, lp.col_upper_ = zip(*program.ranges, strict=True)
    _, lp.row_lower_, lp.row_upper_ = zip(*program.rows, strict=True)
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    lp.integrality_ = [highspy.HighsVarType(int(binary)) for binary in program.binary]
    model = highspy.Highs()
    model.silent()
    model.passModel(lp)
    model.setOptionValue("mip_rel_gap", gap)
    model.setOptionValue("time_limit", float(limit))
    model.run()
    info = model.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Solution(model.getRunTime(), math.inf, info.mip_dual_bound, None)
    values = model.getSolution().col_value
    return Solution(model.getRunTime(), info.objective_function_value, info.mip_dual_bound, values)


def _add_rows(program, linear, add):
    for terms, low, high in program.rows:
        if low == high:
            add(linear(terms) == low)
            continue
        if low > -math.inf:
            add(linear(terms) >= low)
        if high < math.inf:
            add(linear(terms) <= high)


def scip(program, gap, limit):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    x = [
        model.addVar(vtype="CB"[binary], lb=low, ub=high)
        for (low, high), binary in zip(program.ranges, program.binary, strict=True)
    ]

    def linear(terms):
        return pyscipopt.quicksum(a * x[j] for j, a in terms)

    _add_rows(program, linear, model.addCons)
    cost = total(program.costs)
    objective = linear(cost.terms()) + cost.constant
    for square in program.squares:  # SCIP's objective is linear, so each has its epigraph
        root, above = model.addVar(lb=None), model.addVar()
        model.addCons(root == linear(square.terms()) + square.constant)
        model.addCons(root * root <= above)
        objective += above / 2
    model.setObjective(objective)
    model.setParams({"limits/gap": gap, "limits/time": limit})
    model.optimize()
    seconds, bound = model.getSolvingTime(), model.getDualbound()
    if not model.getNSols():
        return Solution(seconds, math.inf, bound, None)
    return Solution(seconds, model.getObjVal(), bound, [model.getVal(each) for each in x])


def gurobi(program, gap, limit):
    import gurobipy

    settings = {"OutputFlag": 0, "MIPGap": gap, "TimeLimit": limit}
    with gurobipy.Env(params=settings) as environment, gurobipy.Model(env=environment) as model:
        x = [
            model.addVar(low, high, vtype="CB"[binary])
            for (low, high), binary in zip(program.ranges, program.binary, strict=True)
        ]

        def linear(terms):
            return gurobipy.LinExpr([(a, x[j]) for j, a in terms])

        _add_rows(program, linear, model.addConstr)
        cost, *roots = (
            linear(each.terms()) + each.constant
            for each in [total(program.costs), *program.squares]
        )
        model.setObjective(cost + gurobipy.quicksum(0.5 * root * root for root in roots))
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise LicenceError from error
            raise
        if not model.SolCount:
            return Solution(model.Runtime, math.inf, -math.inf, None)
        return Solution(model.Runtime, model.ObjVal, model.ObjBound, [each.X for each in x])


SOLVERS = {"HiGHS": highs, "SCIP": scip, "Gurobi": gurobi}
