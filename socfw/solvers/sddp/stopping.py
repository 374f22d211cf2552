"""When SDDP has converged: one of the `rules` claims that the error is small, and an estimate of the gap agrees."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import Array
from .gap import Gap, GapEstimator
from .inner_bound import TOLERANCE, affordable_points, inner_bound
from .packing import pack
from .solution import gap_estimator
from .training import Gains, Trainer

# The iterations for which states off the optimal paths may keep training going.
EXPLORATION = 200
# New cuts add little when they gain less than this many times `tolerance`.
QUIET = 100
# The iterations that show what cuts now gain.
RECENT = 10
# With integers, a run ends after this many claims in a row have failed with no gain.
_FRUITLESS = 2


class Progress:
    """What a rule may read of one run of a trainer.

    `history` has [seconds, bound] for each iteration, with those of any run that this one resumes. `gains` are for
    the iterations of this run.
    """

    def __init__(self, trainer: Trainer, provisional: Array, history: list[list[float]], seed: int) -> None:
        self.trainer, self.provisional, self.history, self.seed = trainer, provisional, history, seed
        self.gains: list[Gains] = []
        self.gap: Gap | None = None  # of the cuts as they now are, if it was measured

    def estimator(self, start: tuple[int, Array] | None = None) -> GapEstimator:
        """For the cuts as they now are."""
        trainer = self.trainer
        arrays = pack(trainer.cuts) | {"provisional": self.provisional}
        return gap_estimator(trainer.model, trainer.beliefs, arrays, start)

    def measure(self) -> Gap:
        self.gap = self.gap or self.estimator().measure(self.seed, len(self.history))
        return self.gap

    def stalled(self, window: int, moved: float, tolerance: float) -> bool:
        """Whether over so many iterations the bound `moved` by no more than that share, and new cuts added little."""
        history, scale = self.history, self.trainer.scale
        if len(self.gains) <= window or abs(history[-1][1] - history[-window - 1][1]) > moved * scale:
            return False
        on_path, exploring = np.mean(self.gains[-window:], axis=0) <= QUIET * tolerance * scale
        return bool(on_path and (exploring or len(self.gains) >= EXPLORATION))

    def prove(self, share: float) -> bool:
        """Whether an inner approximation that costs little beside the training is within this share of the bound.

        If it is, it gives the `gap`.
        """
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
        self.gap = gap._replace(size=max(width, 0.0), proved=True)
        return True


class Claim(NamedTuple):
    """The error is within this `share` of the objective. `reason` becomes the solution's message."""

    share: float
    reason: str


class StoppingRule(Protocol):
    def claim(self, progress: Progress) -> Claim | None:
        """Asked after each iteration."""


class Stopping:
    """Asks the rules in turn, and believes the first claim that an estimate of the gap confirms.

    An estimate that finds too large a gap is not wasted: the trainer cuts wherever it found a residual.
    """

    def __init__(self, rules: Sequence[StoppingRule], progress: Progress) -> None:
        self.rules, self.progress = rules, progress
        self._next_estimate = self._fruitless = 0

    def reason(self, gains: Gains) -> str:
        """After an iteration whose cuts rose by `gains`: why to stop, or nothing."""
        progress, backward = self.progress, self.progress.trainer.backward
        progress.gains.append(gains)
        progress.gap, count = None, len(progress.gains)
        due, refuted = count >= self._next_estimate, False
        for rule in self.rules:
            claim = rule.claim(progress)
            if claim and (due or progress.gap):
                if progress.measure().within(claim.share):
                    proved = not progress.measure().proved and progress.prove(claim.share)
                    return claim.reason + " The bracket proves the error." * proved
                refuted = due
        if refuted:  # estimates are costly, so the next one waits
            self._next_estimate = count + 5 + count // 4
        if progress.gap:
            gain = max(backward.learn(progress.gap.visits), *(g.on_path for g in progress.gains[-RECENT:]))
            self._fruitless = 0 if gain > backward.noticeable else self._fruitless + refuted
            progress.gap = None
        return ""

    @property
    def stuck(self) -> bool:
        """Whether integers leave a gap that no cut can close."""
        return self.progress.trainer.model.has_integers and self._fruitless >= _FRUITLESS
