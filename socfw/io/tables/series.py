"""Long tables, which hold several series: one row for each time and zone, node or component."""

import re
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import SocfwError, suggest, warn
from . import numbers
from .table import Table, fold, words

_MOST_LISTED = 20
_LONG = 0.2  # the share of rows with the time of another, above which a column is looked for that explains them
_STRAY = 0.02  # the share of rows that may repeat even so, as when the clocks go back
APART = 20  # groups of rows whose usual values differ by this factor, and never meet, may be different quantities
_SAYS_WHAT = re.compile(r"\b(units?|uom|einheit|unidade?|unité|currency|variable|measure|metric|parameter|indicator)\b")
_PRICE = re.compile(r"price|preis|precio|prix|pre[cç]o|prezzo|prijs|\bpris|\blmp\b")
_VOLUME = re.compile(r"volum|quantit|menge|energ[iíy]|demand|\bload\b")


def labels(table: Table, column: int) -> pd.Series:
    cells = table.body[column]
    return cells.map({cell: numbers.tidy(cell) for cell in cells.unique()})


def listed(values: pd.Series) -> str:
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
    names = [table.label(c) for c in range(len(table.names))]
    for name, wanted in where.items():
        if fold(name) not in map(fold, names):
            raise SocfwError(f"{table.cells.name} has no column {name!r} to choose rows by. {suggest(name, names)}")
        values = labels(table, [fold(label) for label in names].index(fold(name)))
        kept = values.isin([cell for cell in values.unique() if _same(cell, wanted)]).to_numpy()
        if not kept.any():
            raise SocfwError(f"{table.cells.name} has no row where {name} is {wanted!r}. It has {listed(values)}.")
        table.body = table.body[kept]


def name_quantities(names: pd.Series) -> bool:
    """Whether the labels of rows show different units, or a price and a volume."""
    texts = [fold(name) for name in names.unique()]
    units = {found[1] for text in texts if (found := re.search(r"[(\[]([^()\[\]]*)[)\]]$", text))}
    prices = [bool(_PRICE.search(text)) for text in texts]
    volumes = any(_VOLUME.search(text) and not price for text, price in zip(texts, prices))
    return (len(units) > 1 and any("/" in unit for unit in units)) or (any(prices) and volumes)


def warn_if_mixed(table: Table, values: np.ndarray, rows: np.ndarray) -> None:
    """Rows of different quantities need not share their times, or have any. `rows` has each value's row."""
    for column in (c for c, kind in enumerate(table.kinds) if kind == "text"):
        names = labels(table, column).iloc[rows]
        given = ~names.isin([name for name in names.unique() if numbers.is_missing(name)]).to_numpy() & ~np.isnan(
            values
        )
        if not 1 < len(set(map(str.casefold, names[given].unique()))) <= _MOST_LISTED:
            continue
        sizes = pd.Series(np.abs(values[given])).groupby(names[given].to_numpy()).agg(["median", "min", "max", "size"])
        low, high = (sizes.sort_values("median").iloc[k] for k in (0, -1))
        apart = 0 < APART * low["median"] <= high["median"] and low["max"] < high["min"] and sizes["size"].min() > 1
        if apart or _SAYS_WHAT.search(words(table.names[column])) or name_quantities(names[given]):
            warn(
                "mixed",
                f"The rows of {table.cells.name} may be different quantities, since {table.label(column)!r} is "
                f"{listed(names[given])}. They are read as one series. {_choose_one(table, column, names[given])}",
            )
            return


def _choose_one(table: Table, column: int, values: pd.Series) -> str:
    name, first = table.label(column), values.iloc[0]
    pair = f"{name}={first}"
    quoted = shlex.quote(pair) if re.search(r'["$`\\!]', pair) else f'"{pair}"'
    return f"Choose one series, as where={{{name!r}: {first!r}}} (--where {quoted})."


def has_a_row_for_each(table: Table, times: np.ndarray) -> bool:
    """Whether names tell apart all the rows that share a time, as in a table of several series and not in a log."""
    if pd.Series(times).duplicated().mean() < _LONG:
        return False
    texts = [c for c, kind in enumerate(table.kinds) if kind == "text" and table.body[c].nunique() <= len(times) / 2]
    return table.body[texts].assign(time=times).duplicated().mean() <= _STRAY


def refuse_if_long(table: Table, times: np.ndarray, repeats: int, chosen: list[int]) -> None:
    """Raise if some column tells apart the rows that share a time: mixed, they would pass for one series."""
    if repeats < _LONG * len(times):
        return
    found = []
    for column, kind in enumerate(table.kinds):
        if kind in ("text", "number") and column not in chosen:
            values = labels(table, column)
            if kind == "number" and not values.str.fullmatch(r"\d+").all():
                continue
            left = int(pd.DataFrame({"time": times, "value": values.to_numpy()}).duplicated().sum())
            # Each series has several rows, which a column of whole amounts need not.
            if left <= 0.75 * repeats and values.nunique() <= (len(times) if kind == "text" else len(times) // 3):
                found.append((kind != "text", values.nunique(), column, values))
    if found:
        *_, column, values = min(found, key=lambda entry: entry[:3])
        raise SocfwError(
            f"{table.cells.name} has several rows for each time, one for each {table.label(column)}: {listed(values)}. "
            f"{_choose_one(table, column, values)} If the rows are events to add up, such as sales, set "
            "resample='day:events' (--resample day:events)."
        )
