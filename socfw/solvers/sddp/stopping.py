"""When SDDP has converged: a survey of the policy finds it exact, or confirms the claim of one of the `rules`."""

import math

import numpy as np

from ...arrays import Array
from .gap import Gap, Survey
from .inner_bound import TOLERANCE, affordable_points, inner_bound
from .packing import pack
from .rules import EXPLORATION, QUIET, RULES, Options, Progress
from .solution import survey
from .training import SWEEP_POINTS, Gains, Trainer

# Once the optimal paths are exact, exploring ends after this many sweeps, with this many states in all.
# A curved cost needs many more cuts for its slopes to be right.
_FEWEST_SWEEPS, _SWEPT, _SWEPT_IF_CURVED = 3, 400, 2000
# An attempt to enumerate the policy's states may meet this many, and half as many more as training has cut at.
_FEW_STATES = 120
# The iterations that show what cuts now gain; and the failed surveys in a row, with no gain, that end a run.
_RECENT, _FRUITLESS = 10, 2
# A bracket ends training at this many times `tolerance`. It is first tried here, and then at twice the iterations.
_BRACKET, _FIRST_BRACKET = 10, 16


class Stopping:
    """Applies the stopping rules to one run of a trainer. `history` is the solver's, with any earlier run's rows.

    Every rule is confirmed by a survey of the policy, which seeks out rare outcomes. A survey that
    finds too large a gap is not wasted: the trainer cuts wherever it found a residual.
    """

    def __init__(self, options: Options, trainer: Trainer, provisional: Array, history: list[list[float]]) -> None:
        self.options, self.trainer, self.provisional, self.history = options, trainer, provisional, history
        self.gains: list[Gains] = []
        self.gap: Gap | None = None  # of the cuts as they now are, if it was measured
        self._next_enumeration = self._next_measure = self._sweeps = 0
        self._next_bracket, self._fruitless = _FIRST_BRACKET, 0

    def survey(self, start: tuple[int, Array] | None = None) -> Survey:
        """A survey of the cuts as they now are."""
        trainer = self.trainer
        return survey(trainer.model, trainer.beliefs, pack(trainer.cuts) | {"provisional": self.provisional}, start)

    def measure(self) -> Gap:
        self.gap = self.gap or self.survey().measure(self.options.seed, len(self.history))
        return self.gap

    def reason(self, gains: Gains) -> str:
        """After an iteration whose cuts rose by `gains`: why to stop, or nothing."""
        self.gains.append(gains)
        self.gap, count = None, len(self.gains)
        if self._exact():
            return "No new cut would improve the value at any state that the policy reaches."
        if count >= self._next_bracket and self._nearly_still():
            self._next_bracket = 2 * count
            if self._proved(share := _BRACKET * self.options.tolerance):
                # The bracket says nothing of states off the policy's paths, which a longer run would have explored.
                for sweep in range(_FEWEST_SWEEPS if self.trainer.model.graph.cyclic else self._sweeps_wanted()):
                    self.trainer.sweep(count + sweep)
                return f"The bracket is narrower than {share:g} of the objective."
        progress = Progress(self.options, self.trainer, self.history, self.gains, count >= self._next_measure)
        claims = [claim for rule in RULES if (claim := rule(progress))]
        for claim in claims:
            if self.measure().within(claim.share):
                proved = not self.measure().proved and self._proved(claim.share)
                return claim.reason + " The bracket proves the error." * proved
        if claims:
            self._next_measure = count + 5 + count // 4
        if self.gap:
            gain = max(self.trainer.backward.learn(self.gap.visits), *(g.on_path for g in self.gains[-_RECENT:]))
            self._fruitless = 0 if gain > self.trainer.backward.noticeable else self._fruitless + bool(claims)
            self.gap = None
        return ""

    @property
    def stuck(self) -> bool:
        """Whether integers leave a gap that no cut can close."""
        return self.trainer.model.has_integers and self._fruitless >= _FRUITLESS

    def _nearly_still(self) -> bool:
        """Whether the last iterations suggest that a bracket could be narrow enough."""
        trainer, little = self.trainer, self.options.tolerance * self.trainer.scale
        if not self.options.stall or trainer.forecasts:
            return False
        on_path, exploring = np.mean(self.gains[-_RECENT:], axis=0) <= QUIET * little
        still = abs(self.history[-1][1] - self.history[-_RECENT][1]) <= _BRACKET * little
        return bool(still and on_path and (exploring or len(self.gains) >= EXPLORATION))

    def _proved(self, share: float) -> bool:
        """Whether an inner approximation that costs little beside the training is within this share of the bound."""
        trainer, model = self.trainer, self.trainer.model
        most = affordable_points(trainer.cuts, trainer.backward.work)
        if not most or self.provisional.any() or model.has_integers:
            return False
        # A bracket says nothing of the policy, and a poor policy's costs would inflate the scale.
        if not (gap := self.measure()).within(max(share, model.accuracy)):
            return False
        high = inner_bound(model, trainer.beliefs, trainer.cuts, gap.visits, most)
        width = high - model.sign * self.history[-1][1] + 2 * TOLERANCE * gap.scale
        if width > min(share, model.accuracy) * gap.scale:
            return False
        self.gap = Gap(max(width, 0.0), gap.scale, [], proved=True)
        return True

    def _sweeps_wanted(self) -> int:
        """Without a cycle each sweep is complete in itself, so a few of them do the work of many passes."""
        trainer = self.trainer
        curved = any(len(held.program.pairs) and held.resolver.pivoting for held in trainer.cuts)
        states = _SWEPT_IF_CURVED if curved else _SWEPT
        return max(_FEWEST_SWEEPS, math.ceil(states / SWEEP_POINTS / (len(trainer.backward.nodes) or 1)))

    def _exact(self) -> bool:
        """Whether the policy reaches few states, with no residual at any, and exploring finds nothing either."""
        trainer, count = self.trainer, len(self.gains)
        if not self.options.stall or trainer.forecasts or self.gains[-1].on_path or count < self._next_enumeration:
            return False
        most, allowed = _FEW_STATES + trainer.backward.work // 2, 2 * trainer.tolerance
        self.gap = self.survey().enumerate(most)
        self._next_enumeration = count + 1 + (count // 4 if self.gap else count)
        if not self.gap or not self.gap.within(allowed):
            return False
        if not trainer.boxed or count >= EXPLORATION:
            return True
        explored, self.gap, cyclic = trainer.sweep(count), None, trainer.model.graph.cyclic
        self._sweeps += 1
        swept = not cyclic and self._sweeps >= self._sweeps_wanted()
        if swept or explored <= QUIET * trainer.tolerance * trainer.scale:
            self.gap = self.survey().enumerate(most)
        self._next_enumeration = count + 1 + (count // 2 if cyclic else 0)
        return bool(self.gap and self.gap.within(allowed))
