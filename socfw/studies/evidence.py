"""What the episodes say about the candidates: who is expected to do best, how surely, and which rows can tell."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from .ranking import interval, overlapping

_EPISODES_FOR_A_PRICE = 5
_ROUNDS = (1 / 6, 1 / 2)  # the shares of the episodes, and of what is at stake, after which losers are dropped
_FEWEST_TELLING = 8  # episodes that matter: with fewer, one drought or spike may decide


class Record(NamedTuple):
    """A candidate's result in each episode so far, higher being better, and how far each state moved in it."""

    gains: Array
    moves: Array

    def first(self, count: int) -> "Record":
        return Record(self.gains[:count], self.moves[:count])


def lead_of(one: Record, other: Record, linked: int, confidence: float) -> dict[str, float]:
    """The mean and the interval of one candidate's gain over another, on the episodes that both played.

    In a continuous run, what is bought in one stretch is sold in another. That swamps the gain with noise, and at the
    end with a loss. So the state is valued, at the price that best explains the differences.
    """
    count = min(len(one.gains), len(other.gains))
    ahead, moves = one.gains[:count] - other.gains[:count], one.moves[:count] - other.moves[:count]
    if moves.any() and count >= _EPISODES_FOR_A_PRICE * (1 + moves.any(axis=0).sum()):
        ahead = ahead - moves @ np.linalg.lstsq(moves - moves.mean(axis=0), ahead - ahead.mean())[0]
    return interval(ahead, overlapping(linked), confidence)


def round_ends(records: Mapping[str, Record], count: int, linked: int) -> list[int]:
    """The episodes after which a loser may be dropped, and then all. `records` are of some that played them all.

    An episode's stake is how far those differ in it, from one another and from their usual result. Quiet rows hold
    little of it, so they cannot tell who will do best in a drought.
    """
    if not records:
        return [count]
    gains = np.array([record.gains for record in records.values()])
    stakes = np.ptp(gains, axis=0) + np.abs(gains - np.median(gains, axis=1, keepdims=True)).mean(axis=0)
    total, episodes = np.cumsum(stakes), np.arange(1, count + 1)
    telling = total**2 / np.maximum(np.cumsum(stakes**2), TINY) / (1 + linked) >= _FEWEST_TELLING
    ends = set()
    for share in _ROUNDS:
        enough = telling & (episodes >= share * count) & (total >= share * total[-1])
        ends |= set(episodes[enough & (episodes <= count - _FEWEST_TELLING)][:1].tolist())
    return [*sorted(ends), count]
