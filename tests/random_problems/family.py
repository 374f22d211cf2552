"""What a family of problems states, in plain units, and the random draws that families share."""

from typing import Any, NamedTuple

import numpy as np


class Variable(NamedTuple):
    """A state or control. `loose` names the bounds whose removal provably leaves the optimum as it is."""

    lower: Any
    upper: Any
    initial: Any = None
    integer: bool = False
    loose: tuple = ()
    early: bool = False


UPPER, BOTH = ("upper",), ("lower", "upper")
BINARY = Variable(0, 1, integer=True)


class Outcomes(NamedTuple):
    """A discrete noise, with a value or a row of values for each outcome."""

    values: np.ndarray
    chances: np.ndarray


class Horizon(NamedTuple):
    """`moves[i, j]` is the chance that node j follows node i. The first node is 0."""

    kind: str
    moves: np.ndarray

    @property
    def nodes(self):
        return len(self.moves)


class Family:
    """The constructor draws a problem from a generator, and `optimum()` solves it without socfw.

    `objective`, `transition`, `bounds` and `terminal` are those of a `socfw.Problem`. Constraints are
    expressions, so that a change of units can scale them.
    """

    sense, discount = "min", 1.0
    #: `noise` is `Outcomes` or a frozen SciPy distribution. Those in `volumes` change with the unit of volume.
    noises, volumes, noise = (), (), None
    #: "SDP", "MPC" or "CVaR", and the tail of the last. A tail of 1 is the mean.
    method, tail = "SDP", 1.0
    #: The constant that switches a control off, where there is one. Any larger one means the same.
    big_m = None
    #: Whether the first limit has a multiplier far below the penalty, so that a slack in it stays unused.
    elastic = False

    def bounds(self, s):
        return {}

    def limits(self, s):
        """Expressions that must be at most zero."""
        return []

    def terminal(self, s):
        return 0.0

    def draw_horizon(self, rng, kinds, stages=(3, 30)):
        kind = str(rng.choice(kinds))
        self.discount = rng.uniform(0.8, 0.96)
        if kind == "finite":
            moves = np.eye(rng.integers(stages[0], stages[1] + 1), k=1)
            self.discount = 1.0 if rng.random() < 0.5 else rng.uniform(0.9, 1)
        elif kind == "markov":
            size = rng.integers(2, 4)
            moves = 0.5 * np.eye(size) + 0.5 * rng.dirichlet(np.ones(size), size)
        else:
            moves = np.roll(np.eye(1 if kind == "stationary" else rng.integers(2, 7)), 1, axis=1)
        self.horizon = Horizon(kind, moves)

    def draw_method(self, rng, *, mpc=True):
        draw = rng.random()
        if draw < 0.15:
            self.method, self.tail = "CVaR", rng.uniform(0.15, 0.8)
        elif draw < 0.27 and mpc:
            self.method = "MPC"

    def believed(self):
        """The outcomes that the method plans for."""
        values, chances = self.noise
        return Outcomes((chances @ values)[None], np.ones(1)) if self.method == "MPC" else self.noise


EVERY_HORIZON = ("finite", "finite", "stationary", "periodic", "markov")


def outcomes(rng, values, rare=None):
    """Random chances for `values`. One time in five, the last gives way to the rare outcome."""
    values, chances = np.array(values, dtype=float), rng.dirichlet(np.full(len(values), 4.0))
    if rare is not None and rng.random() < 0.2:
        values[-1], chances[-1] = rare, 10 ** rng.uniform(-3, -2)
    return Outcomes(values, chances / chances.sum())
