"""When SDDP has converged."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InfeasibleError
from .cuts import pack
from .feasibility import Unsolved
from .gap import Gap, Survey
from .solution import CutPolicy, simulated, survey
from .training import SWEEP_POINTS, Trainer

_EXPLORATION = 200  # iterations for which states off the optimal paths may keep training going
_FEWEST_SWEEPS, _SWEPT = 3, 400  # or, once those paths are exact, sweeps and the states in them
_GAP_EVERY, _GAP_PATHS = 25, 400
# New cuts add little when they gain less than this many times `tolerance`.
_QUIET = 100
# With default options, a run this long stops once its error is within this share of the accuracy.
_SLOW, _SAFE = 300, 0.5
# An attempt to enumerate the policy's states may meet this many, and half as many more as training has cut at.
_FEW_STATES = 120


class Rules(NamedTuple):
    """`SDDP`'s options of the same names. `by_default` says that the user changed no rule and set no limit."""

    stall: int | None
    tolerance: float
    gap: float | None
    by_default: bool
    seed: int


class Stopping:
    """The stopping rules, for one run of a trainer. `history` is the solver's, with any earlier run's rows.

    Every rule is confirmed by a survey of the policy, which seeks out rare outcomes. A survey that
    finds too large a gap is not wasted: the trainer cuts wherever it found a residual.
    """

    def __init__(self, options: Rules, trainer: Trainer, provisional: Array, history: list[list[float]]) -> None:
        self.options, self.trainer, self.provisional, self.history = options, trainer, provisional, history
        self.gains: list[tuple[float, float]] = []
        self.gap: Gap | None = None  # of the cuts as they now are, if it was measured
        self._next_enumeration = self._next_measure = self._sweeps = 0

    def survey(self, start: tuple[int, Array] | None = None) -> Survey:
        trainer = self.trainer
        return survey(trainer.model, trainer.beliefs, pack(trainer.cuts) | {"provisional": self.provisional}, start)

    def measure(self) -> Gap:
        self.gap = self.gap or self.survey().measure(self.options.seed, len(self.history))
        return self.gap

    def reason(self, gains: tuple[float, float]) -> str:
        """After an iteration whose cuts rose by `gains`: why to stop, or nothing."""
        self.gains.append(gains)
        self.gap, count = None, len(self.gains)
        if self._exact():
            return "No state that the policy reaches has a Bellman residual."
        accuracy, claims = self.trainer.model.accuracy, []
        if count >= self._next_measure:
            if window := self._stalled():
                claims.append((accuracy, f"The bound stalled for {window} iterations."))
            if self.options.by_default and count >= _SLOW:
                claims.append((_SAFE * accuracy, f"The error is within the accuracy of {accuracy:g}."))
        if self.options.gap and count % _GAP_EVERY == 0 and self._simulated_gap() <= self.options.gap:
            claims.append((self.options.gap, f"The simulated value is within {self.options.gap:g} of the bound."))
        for allowed, text in claims:
            if self.measure().within(allowed):
                return text
        if claims:
            self._next_measure = count + 5 + count // 4
        if self.gap:
            self.trainer.learn(self.gap.visits)
            self.gap = None
        return ""

    def _exact(self) -> bool:
        """Whether the policy reaches few states, with no residual at any, and exploring finds nothing either."""
        trainer, count = self.trainer, len(self.gains)
        if not self.options.stall or trainer.forecasts or self.gains[-1][0] or count < self._next_enumeration:
            return False
        most, allowed = _FEW_STATES + trainer.work // 2, 2 * trainer.tolerance
        self.gap = self.survey().enumerate(most)
        self._next_enumeration = count + 1 + (count // 4 if self.gap else count)
        if not self.gap or not self.gap.within(allowed):
            return False
        if not trainer.boxed or count >= _EXPLORATION:
            return True
        explored, self.gap, cyclic = trainer.sweep(count), None, trainer.model.graph.cyclic
        self._sweeps += 1
        # Without a cycle each sweep is complete in itself, so a few of them do the work of many passes.
        swept = not cyclic and self._sweeps >= max(
            _FEWEST_SWEEPS, _SWEPT / SWEEP_POINTS / (len(trainer.backwards) or 1)
        )
        if swept or explored <= _QUIET * trainer.tolerance * trainer.scale:
            self.gap = self.survey().enumerate(most)
        self._next_enumeration = count + 1 + cyclic * (count // 2)
        return bool(self.gap and self.gap.within(allowed))

    def _stalled(self) -> int:
        """The number of iterations over which the bound has stalled, or 0."""
        options, gains, trainer = self.options, self.gains, self.trainer
        # The window grows with the run: a slow run needs longer to show that it has stopped.
        # It also gives every atom time to be drawn.
        window = max(options.stall or 0, len(gains) // 3, min(200, 2 * max(len(b.atoms) for b in trainer.beliefs)))
        if not options.stall or len(gains) <= window:
            return 0
        little = options.tolerance * trainer.scale
        if abs(self.history[-1][1] - self.history[-window - 1][1]) > little:
            return 0
        quiet, explored = np.mean(gains[-window:], axis=0) <= _QUIET * little
        return window if quiet and (explored or len(gains) >= _EXPLORATION) else 0

    def _simulated_gap(self) -> float:
        """How far the far end of the simulated value's interval is from the bound, as a share of it."""
        trainer, rng = self.trainer, np.random.default_rng([self.options.seed, len(self.history), 1])
        try:
            interval = simulated(
                CutPolicy(trainer.model, pack(trainer.cuts)), trainer.beliefs, _GAP_PATHS, rng
            ).interval
        except (InfeasibleError, Unsolved):
            return np.inf
        distance = max(trainer.model.sign * (end - self.history[-1][1]) for end in interval)
        return distance / trainer.scale if trainer.scale else np.inf if distance > 0 else 0.0
