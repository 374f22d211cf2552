"""Picks one grid from what was tried on each axis alone, and says how far it is from the finest of them all.

A ladder's last rung shows the error of those before it, which are often good enough. As the axes' sizes multiply,
taking them saves most of the last solve.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....arrays import TINY, Array

_INTERPLAY = 0.5  # of the move that the separate axes did not foretell: the most of it that may be still to come


class Rung(NamedTuple):
    """Knots for some axes, and the objective with those while the other axes are coarse."""

    knots: dict[int, Array]
    objective: float

    @property
    def size(self) -> int:
        return math.prod(map(len, self.knots.values()))


def cheapest(ladders: Sequence[Sequence[Rung]], room: float, quick: float, most: Callable[[], float]) -> list[Rung]:
    """A rung of each ladder, within `room` of the last ones in all. Nothing is saved below `quick` points,
    and above the `most` it is saved whatever the error.
    """
    chosen = [ladder[-1] for ladder in ladders]

    def off(k: int, rung: Rung) -> float:
        return abs(rung.objective - ladders[k][-1].objective)

    while (size := math.prod(rung.size for rung in chosen)) > quick:
        left = np.inf if size > most() else room - sum(off(k, rung) for k, rung in enumerate(chosen))
        steps = [
            (math.log(chosen[k].size / rung.size) / max(dearer, TINY), k, step)
            for k, ladder in enumerate(ladders)
            for step, rung in enumerate(ladder)
            if rung.size < chosen[k].size and (dearer := off(k, rung) - off(k, chosen[k])) < left
        ]
        if not steps:
            break
        _, k, step = max(steps)
        chosen[k] = ladders[k][step]
    return chosen


def distance(
    ladders: Sequence[Sequence[Rung]], rungs: Sequence[Rung], left: Sequence[float], base: float, objective: float
) -> float:
    """From the `objective` on these rungs to that on the last ones. `left` is each last rung's own error.

    `base` is the objective with every axis coarse. Axes that interact did so on the way from there, and do so for the
    rest of the way in proportion. Each axis was tried while the others were coarse, so their moves need not cancel.
    """
    gone = np.array([rung.objective - base for rung in rungs])
    to_go = np.array([ladder[-1].objective - rung.objective for ladder, rung in zip(ladders, rungs)])
    share = ((np.abs(to_go) + left) / np.maximum(np.abs(gone), TINY)).max()
    unforetold = abs(objective - base - gone.sum())
    return float(np.abs(to_go).sum() + min(share, _INTERPLAY) * unforetold)
