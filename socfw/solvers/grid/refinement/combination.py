"""Picks one grid from what was tried on each axis alone, and says how far it is from the finest of them all.

Each axis has a sequence of ever finer trials. The last shows the error of those before it, which are often good
enough. As the axes' sizes multiply, taking them saves most of the last solve.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....arrays import TINY, Array

_INTERPLAY = 0.5  # of the move that the separate axes did not foretell: the most of it that may be still to come


class Trial(NamedTuple):
    """Knots for some axes, and the objective with those while the other axes are coarse."""

    knots: dict[int, Array]
    objective: float

    @property
    def size(self) -> int:
        return math.prod(map(len, self.knots.values()))


def cheapest(sequences: Sequence[Sequence[Trial]], room: float, quick: float, most: Callable[[], float]) -> list[Trial]:
    """A trial of each axis, within `room` of the last ones in all. Nothing is saved below `quick` points,
    and above the `most` it is saved whatever the error.
    """
    chosen = [sequence[-1] for sequence in sequences]

    def off(k: int, trial: Trial) -> float:
        return abs(trial.objective - sequences[k][-1].objective)

    while (size := math.prod(trial.size for trial in chosen)) > quick:
        left = np.inf if size > most() else room - sum(off(k, trial) for k, trial in enumerate(chosen))
        steps = [
            (math.log(chosen[k].size / trial.size) / max(dearer, TINY), k, step)
            for k, sequence in enumerate(sequences)
            for step, trial in enumerate(sequence)
            if trial.size < chosen[k].size and (dearer := off(k, trial) - off(k, chosen[k])) < left
        ]
        if not steps:
            break
        _, k, step = max(steps)
        chosen[k] = sequences[k][step]
    return chosen


def distance(
    sequences: Sequence[Sequence[Trial]], picked: Sequence[Trial], left: Sequence[float], base: float, objective: float
) -> float:
    """From the `objective` on the `picked` trials to that on the last ones. `left` is each last trial's own error.

    `base` is the objective with every axis coarse. Axes that interact did so on the way from there, and do so for the
    rest of the way in proportion. Each axis was tried while the others were coarse, so their moves need not cancel.
    """
    gone = np.array([trial.objective - base for trial in picked])
    to_go = np.array([sequence[-1].objective - trial.objective for sequence, trial in zip(sequences, picked)])
    share = ((np.abs(to_go) + left) / np.maximum(np.abs(gone), TINY)).max()
    unforetold = abs(objective - base - gone.sum())
    return float(np.abs(to_go).sum() + min(share, _INTERPLAY) * unforetold)
