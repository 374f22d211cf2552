"""The set of a linear program's optima, which is a face of its feasible set, and choices within it."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from .engine import Engine
from .program import Outcome, Program

# A dual is zero below this share of the usual cost, or at the rounding of the largest one, which may be a penalty.
_ZERO, _ROUNDING = 1e-8, 1e-13
_SAME = 1e-10  # of the largest column: the simplex method's rounding in a point
_MOST_ROUNDS = 60  # of substitution; a longer chain is quicker left to the solver


class Face:
    """`program` has only the optima of the one that `engine` has just solved, by the simplex method, as `outcome`."""

    def __init__(self, engine: Engine, program: Program, outcome: Outcome) -> None:
        self.engine, self.point, width = engine, outcome.point, len(program.cost)
        # These depend on the matrix alone, unlike the engine's own, which it keeps from earlier programs.
        units = np.exp2(engine.balance(program).relative)
        self.units, costs = units[:width], np.abs(program.cost * units[:width])
        costs = np.sort(costs[costs > 0]) if costs.any() else np.ones(1)
        self.usual_cost = costs[len(costs) // 2]
        duals = np.abs(np.concatenate([outcome.reduced_cost, outcome.prices])) * units
        held, binding = np.split(duals > max(_ZERO * self.usual_cost, _ROUNDING * costs[-1]), [width])
        sides = np.where(outcome.prices > 0, program.row_lower, program.row_upper)
        binding &= np.isfinite(sides)
        self.program = replace(
            program,
            lower=np.where(held, self.point, program.lower),
            upper=np.where(held, self.point, program.upper),
            row_lower=np.where(binding, sides, program.row_lower),
            row_upper=np.where(binding, sides, program.row_upper),
        )

    def fixes(self, columns: slice) -> bool:
        """Whether substitution alone shows that all optima agree in these columns. It mostly does, if they do."""
        program, rows = self.program, self.engine.balance(self.program).entries.all_rows
        free, places = program.lower < program.upper, program.matrix.indices
        live = (program.row_lower == program.row_upper)[rows] & (program.matrix.data != 0)
        for _ in range(_MOST_ROUNDS):
            if not free[columns].any():
                return True
            live &= free[places]
            rows, places = rows[live], places[live]
            live = np.bincount(rows)[rows] > 1
            if live.all():
                break
            free[places[~live]] = False
        return False

    def lowest(self, columns: slice, weights: Array) -> Outcome:
        """The optimum with the least weighted sum of these columns, each in its own unit."""
        cost = np.zeros(len(self.point))
        cost[columns] = self.usual_cost * weights / self.units[columns]
        return self.engine.solve(replace(self.program, cost=cost, offset=0.0))

    def varies(self, columns: slice, weights: Array) -> bool:
        """Whether the optima differ in these columns, as far as their sum with these weights can tell."""
        if self.fixes(columns):
            return False
        rounding = _SAME * np.abs(self.point / self.units).max() * self.units[columns]
        return any(
            end.status != "optimal" or (np.abs(end.point[columns] - self.point[columns]) > rounding).any()
            for end in (self.lowest(columns, side * weights) for side in (1, -1))
        )
