"""A fitted process's parameters as lines of text."""

import numpy as np

from ..arrays import Array
from ..clock import Season
from .history import History

_MOST_LINES = 24


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in rows]


def by_season(history: History, season: Season, parameters: dict[str, Array]) -> list[str]:
    """A table for each noise, from parameters that are seasons by noises. Of very many seasons, some are shown."""
    seasons, lines = np.unique(history.seasons), []
    shown = seasons[:: -(-len(seasons) // _MOST_LINES)]
    for k in range(history.values.shape[1]):
        rows = [[str(s), *(f"{values[s, k]:.4g}" for values in parameters.values())] for s in shown]
        table = [[season if isinstance(season, str) else "season", *parameters], *rows]
        lines += [f"{history.label(k)}:"] * (history.values.shape[1] > 1)
        lines += aligned([row if season else row[1:] for row in table])
    return lines
