"""Long tables, which hold several series: one row for each time and zone, node or component."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import SocfwError, suggest
from . import numbers
from .table import Table, fold

_MOST_LISTED = 20
_LONG = 0.2  # the share of rows with the time of another, above which a column is looked for that explains them


def _values(table: Table, column: int) -> pd.Series:
    cells = table.body[column]
    return cells.map({cell: numbers.tidy(cell) for cell in cells.unique()})


def _listed(values: pd.Series) -> str:
    distinct = list(values.unique())
    more = f", and {len(distinct) - _MOST_LISTED:,} more" * (len(distinct) > _MOST_LISTED)
    return ", ".join(map(repr, distinct[:_MOST_LISTED])) + more


def _same(cell: str, wanted: Any) -> bool:
    if fold(cell) == fold(wanted):
        return True
    ours, theirs = numbers.read(cell), numbers.read(str(wanted))
    return bool(ours and theirs and ours.point is not None and ours.point == theirs.point)


def keep_where(table: Table, where: Any) -> None:
    """Keep the rows that have these values in these columns."""
    if not isinstance(where, Mapping):
        raise SocfwError(
            f"where must be a dict from a column to its value, such as {{'Zone': 'North'}}; got {where!r}."
        )
    labels = [table.label(c) for c in range(len(table.names))]
    for name, wanted in where.items():
        if fold(name) not in map(fold, labels):
            raise SocfwError(f"{table.cells.name} has no column {name!r} to choose rows by. {suggest(name, labels)}")
        values = _values(table, [fold(label) for label in labels].index(fold(name)))
        kept = values.isin([cell for cell in values.unique() if _same(cell, wanted)]).to_numpy()
        if not kept.any():
            raise SocfwError(f"{table.cells.name} has no row where {name} is {wanted!r}. It has {_listed(values)}.")
        table.body = table.body[kept]


def refuse_if_long(table: Table, times: np.ndarray, repeats: int, chosen: list[int]) -> None:
    """Raise if some column tells apart the rows that share a time: mixed, they would pass for one series."""
    if repeats < _LONG * len(times):
        return
    found = []
    for column, kind in enumerate(table.kinds):
        if kind in ("text", "number") and column not in chosen:
            values = _values(table, column)
            if kind == "number" and not values.str.fullmatch(r"\d+").all():
                continue
            left = int(pd.DataFrame({"time": times, "value": values.to_numpy()}).duplicated().sum())
            # Each series has several rows, which a column of whole amounts need not.
            if left <= 0.75 * repeats and values.nunique() <= (len(times) if kind == "text" else len(times) // 3):
                found.append((kind != "text", values.nunique(), column, values))
    if found:
        *_, column, values = min(found, key=lambda entry: entry[:3])
        name, first = table.label(column), values.iloc[0]
        raise SocfwError(
            f"{table.cells.name} has several rows for each time, one for each {name}: {_listed(values)}. Choose one "
            f'series, as where={{{name!r}: {first!r}}} (--where "{name}={first}").'
        )
