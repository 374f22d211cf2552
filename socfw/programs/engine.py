"""The way in for any program: one with integers goes to `integers`, which builds on `continuous`."""

from .continuous import ContinuousEngine
from .integers.mixed import solve_integers
from .program import Outcome, Program


class Engine(ContinuousEngine):
    """Solves a program, with or without integers, and checks the answer."""

    def solve(self, program: Program, *, cold: bool = False) -> Outcome:
        if program.integer is None or not program.integer.any():
            return super().solve(program, cold=cold)
        self.has_basis = False
        return solve_integers(program, self.deadline)
