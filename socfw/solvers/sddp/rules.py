"""SDDP's stopping rules. To add one, write a function from `Progress` to a `Claim` or None, and list it in `RULES`.

A rule only claims that the error is small. Training stops if a survey of the policy confirms the claim.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError
from .feasibility import Unsolved
from .packing import pack
from .solution import CutPolicy, simulated
from .training import Gains, Trainer

# The iterations for which states off the optimal paths may keep training going.
EXPLORATION = 200
# New cuts add little when they gain less than this many times `tolerance`.
QUIET = 100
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
    threads: int = 1
    most_relaxed: int = 1  # iterations on the relaxation of any integers


class Progress(NamedTuple):
    """What a rule may read after an iteration."""

    options: Options
    trainer: Trainer
    history: list[list[float]]  # [seconds, bound] for each iteration, with those of any run that this one resumes
    gains: list[Gains]  # for each iteration of this run
    survey_due: bool  # false for a while after a claim has failed, because surveys are costly


class Claim(NamedTuple):
    """The error is within this `share` of the objective. `reason` becomes the solution's message."""

    share: float
    reason: str


def bound_stalled(progress: Progress) -> Claim | None:
    """The bound has hardly moved over a window of iterations, and new cuts add little."""
    options, trainer, history, gains, survey_due = progress
    if not options.stall or not survey_due:
        return None
    # The window grows with the run: a slow run needs longer to show that it has stopped.
    atoms = max(len(belief.atoms) for belief in trainer.beliefs)
    window = max(options.stall, len(gains) // 3, min(_LONGEST_WAIT, 2 * atoms))
    little = options.tolerance * trainer.scale
    if len(gains) <= window or abs(history[-1][1] - history[-window - 1][1]) > little:
        return None
    quiet, explored = np.mean(gains[-window:], axis=0) <= QUIET * little
    if quiet and (explored or len(gains) >= EXPLORATION):
        return Claim(trainer.model.accuracy, f"The bound stalled for {window} iterations.")
    return None


def accurate_enough(progress: Progress) -> Claim | None:
    """The user left it to the solver when to stop, and the run is long."""
    slow = _SLOW_WITH_INTEGERS if progress.trainer.model.has_integers else _SLOW
    if not (progress.options.by_default and progress.survey_due and len(progress.gains) >= slow):
        return None
    accuracy = progress.trainer.model.accuracy
    return Claim(_SAFE * accuracy, f"The error is within the accuracy of {accuracy:g}.")


def simulated_gap_closed(progress: Progress) -> Claim | None:
    """The far end of the simulated value's interval is within `gap` of the bound."""
    gap, trainer, history = progress.options.gap, progress.trainer, progress.history
    if not gap or len(progress.gains) % _GAP_EVERY:
        return None
    rng = np.random.default_rng([progress.options.seed, len(history), 1])
    try:
        interval = simulated(CutPolicy(trainer.model, pack(trainer.cuts)), trainer.beliefs, _GAP_PATHS, rng).interval
    except (InfeasibleError, Unsolved):
        return None
    distance = max(trainer.model.sign * (end - history[-1][1]) for end in interval)
    if distance <= gap * trainer.scale:
        return Claim(gap, f"The simulated value is within {gap:g} of the bound.")
    return None


# Asked after each iteration. The first claim to be confirmed gives the message.
RULES: tuple[Callable[[Progress], Claim | None], ...] = (bound_stalled, accurate_enough, simulated_gap_closed)
