"""SDDP's stopping rules. To add one, write a `StoppingRule` and list it in `stopping_rules`."""

from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError
from .feasibility import Unsolved
from .packing import pack
from .solution import CutPolicy, simulated
from .stopping import EXPLORATION, QUIET, RECENT, Claim, Progress, StoppingRule
from .training import Trainer

# An attempt to enumerate the policy's states may meet this many, and half as many more as training has cut at.
_FEW_STATES = 120
# A bracket ends training at this many times `tolerance`. It is first tried here, and then at twice the iterations.
_BRACKET, _FIRST_BRACKET = 10, 16
# A stall must last until each atom has had two turns to be drawn, or for this many iterations.
_LONGEST_WAIT = 200
# With default options, a run this long stops once its error is within this share of the accuracy.
_SLOW, _SLOW_WITH_INTEGERS, _SAFE = 300, 30, 0.5
# The iterations between simulations of the policy, and the paths in each.
_GAP_EVERY, _GAP_PATHS = 25, 400


class Options(NamedTuple):
    """`SDDP`'s options of the same names. `by_default` says that the user changed no rule and set no limit."""

    stall: int | None
    tolerance: float
    gap: float | None
    by_default: bool
    seed: int
    threads: int
    most_relaxed: int  # iterations on the relaxation of any integers


def stopping_rules(options: Options, trainer: Trainer) -> list[StoppingRule]:
    """In the order in which they are asked."""
    rules: list[StoppingRule] = []
    if options.stall and not trainer.forecasts:  # a forecast's paths are soon exact, but the data's are not
        rules += [NoResidual(), BracketClosed(options.tolerance)]
    if options.stall:
        atoms = max(len(belief.atoms) for belief in trainer.beliefs)
        rules.append(BoundStalling(max(options.stall, min(_LONGEST_WAIT, 2 * atoms)), options.tolerance))
    if options.by_default:
        rules.append(AccurateEnough(_SLOW_WITH_INTEGERS if trainer.model.has_integers else _SLOW))
    if options.gap:
        rules.append(Statistical(options.gap))
    return rules


class NoResidual:
    """The policy reaches few states, with no Bellman residual at any, and sweeps of the others find nothing either."""

    def __init__(self) -> None:
        self._next_try = self._sweeps = 0

    def claim(self, progress: Progress) -> Claim | None:
        trainer, count = progress.trainer, len(progress.gains)
        if progress.gains[-1].on_path or count < self._next_try:
            return None
        if not self._exact(progress):
            self._next_try = count + 1 + (count // 4 if progress.gap else count)
            return None
        if trainer.explorable and count < EXPLORATION:
            quiet = trainer.sweep(count) <= QUIET * trainer.tolerance * trainer.scale
            progress.gap, self._sweeps = None, self._sweeps + 1
            swept = not trainer.model.graph.cyclic and self._sweeps >= trainer.sweeps_wanted
            if not ((quiet or swept) and self._exact(progress)):
                return None
        return Claim(2 * trainer.tolerance, "No new cut would improve the value at any state that the policy reaches.")

    def _exact(self, progress: Progress) -> bool:
        progress.gap = progress.estimator().enumerate(_FEW_STATES + progress.trainer.backward.work // 2)
        return progress.gap is not None and progress.gap.within(2 * progress.trainer.tolerance)


class BracketClosed:
    """An inner approximation, tried once the bound is nearly still, proves that the optimum is close to it."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self._next_try = tolerance, _FIRST_BRACKET

    def claim(self, progress: Progress) -> Claim | None:
        count, share = len(progress.gains), _BRACKET * self.tolerance
        if count < self._next_try or not progress.stalled(RECENT, share, self.tolerance):
            return None
        self._next_try = 2 * count
        if not progress.prove(share):
            return None
        # The bracket says nothing of states off the policy's paths, which a longer run would have explored.
        for sweep in range(progress.trainer.sweeps_wanted):
            progress.trainer.sweep(count + sweep)
        return Claim(share, f"The bracket is narrower than {share:g} of the objective.")


class BoundStalling(NamedTuple):
    """The bound has hardly moved over so many iterations, and new cuts add little."""

    iterations: int
    tolerance: float

    def claim(self, progress: Progress) -> Claim | None:
        if not progress.stalled(self.iterations, self.tolerance, self.tolerance):
            return None
        return Claim(progress.trainer.model.accuracy, f"The bound stalled for {self.iterations} iterations.")


class AccurateEnough(NamedTuple):
    """After so many iterations, an error well within the accuracy will do."""

    iterations: int

    def claim(self, progress: Progress) -> Claim | None:
        if len(progress.gains) < self.iterations:
            return None
        accuracy = progress.trainer.model.accuracy
        return Claim(_SAFE * accuracy, f"The error is within the accuracy of {accuracy:g}.")


class Statistical(NamedTuple):
    """The far end of the simulated value's interval is within `gap` of the bound."""

    gap: float

    def claim(self, progress: Progress) -> Claim | None:
        if len(progress.gains) % _GAP_EVERY:
            return None
        trainer, history = progress.trainer, progress.history
        policy = CutPolicy(trainer.model, pack(trainer.cuts))
        rng = np.random.default_rng([progress.seed, len(history), 1])
        try:
            interval = simulated(policy, trainer.beliefs, _GAP_PATHS, rng).interval
        except (InfeasibleError, Unsolved):
            return None
        if max(trainer.model.sign * (end - history[-1][1]) for end in interval) <= self.gap * trainer.scale:
            return Claim(self.gap, f"The simulated value is within {self.gap:g} of the bound.")
        return None
