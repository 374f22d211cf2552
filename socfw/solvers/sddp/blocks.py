"""Shares a long path among threads, as blocks of stages that touch no program in common.

Each block begins from what the block beside it left in the last iteration. That lag costs less than threads within each
stage would, where they wait for each other and for Python.
"""

from collections.abc import Mapping
from itertools import pairwise

from .forward import Path
from .layers import Layer

_SHORTEST = 12  # stages in a block. With shorter ones, the lag is a large part of the horizon.


def blocks_of(path: Path, layers: Mapping[int, Layer], jobs: int) -> list[range]:
    """Ranges of the path's steps, with one step left out between neighbours. Empty if the path must stay whole."""
    if jobs == 1 or len(path) < _SHORTEST * jobs:
        return []
    edges = [(len(path) + 1) * k // jobs for k in range(jobs + 1)]
    blocks = [range(start, stop - 1) for start, stop in pairwise(edges)]
    met = [[layers[path[step][0]] for step in block] for block in blocks]
    touched = [{node for layer in part for node in (*layer.nodes, *layer.children)} for part in met]
    return blocks if len(set().union(*touched)) == sum(map(len, touched)) else []
