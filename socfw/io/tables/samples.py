"""`read_samples`: a user's file of prices or inflows as a DataFrame, oldest row first."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import SocfwError, suggest, warn
from . import cells, dates, numbers
from .table import Table, fold

_DATED = re.compile(r"\b(date|datetime|timestamp|time|data|datum|fecha|period|epoch|ds|ts)\b")
_COUNTING = re.compile(r"index|idx|id|no\.?|nr\.?|#|row|t|i|step|stage|week|quarter|minute|obs|unnamed: \d+")


class _Columns:
    """Sorts a table's columns into the time, counters, and those that may be samples."""

    def __init__(self, table: Table, wanted: list[str], dayfirst: bool | None) -> None:
        self.table, self.dayfirst = table, dayfirst
        self.dated = [c for c, kind in enumerate(table.kinds) if kind == "date"]
        self.parts: dict[str, int] = {}
        self.counters: list[int] = []
        self.numeric_dates: np.ndarray | None = None
        self.values: list[int] = []
        numeric = [c for c, kind in enumerate(table.kinds) if kind == "number"]
        for c, name in enumerate(table.names):
            if (
                dates.part_named(name)
                and table.kinds[c] in ("number", "text")
                and (table.kinds[c] == "number" or dates.part_named(name) == "month")
            ):
                self.parts[dates.part_named(name) or ""] = c
            elif c in numeric and not self._orders_rows(c, len(numeric) > 1, fold(name) in wanted):
                self.values.append(c)

    def _orders_rows(self, c: int, others: bool, wanted: bool) -> bool:
        table, name = self.table, fold(self.table.names[c]).replace("_", " ")
        named, counting = bool(_DATED.search(name)), bool(_COUNTING.fullmatch(name))
        if not (named or counting or c == 0):
            return False
        try:
            values = table.values(c)
        except SocfwError:
            return False
        steps = np.diff(values)
        ordered = not np.isnan(values).any() and bool((steps >= 0).all() or (steps <= 0).all())
        whole = not np.nan_to_num(values % 1).any()
        if (
            not np.isnan(values).any()
            and (named or (ordered and others))
            and not self.dated
            and self.numeric_dates is None
        ):
            found = dates.from_numbers(values, named) if others or name != "data" else None
            if found is not None and (ordered or name != "data"):
                self.numeric_dates = found
                self.dated.append(c)
                return True
        consecutive = ordered and whole and len(values) > 2 and bool((np.abs(steps) == 1).all())
        if consecutive and others and not wanted and 1800 <= values.min() and values.max() <= 2200:
            self.parts["year"] = c
            return True
        counter = (
            consecutive
            and others
            and (values.min() <= 1 or not name)
            or ordered
            and others
            and table.headed
            and not name
        )
        if not wanted and (counter or (counting and whole) or (named and ordered and (others or name != "data"))):
            self.counters.append(c)
            return True
        return False

    def _whole(self, part: str) -> np.ndarray:
        c, table = self.parts[part], self.table
        if table.kinds[c] == "text":
            values = table.body[c].map(lambda cell: dates.month_number(numbers.tidy(cell)) or np.nan).to_numpy(float)
        else:
            values = table.values(c)
        low, high = {"year": (1500, 2250), "month": (1, 12), "day": (1, 31), "hour": (0, 25)}[part]
        for k in np.flatnonzero(~((values >= low) & (values <= high) & (values % 1 == 0)))[:1]:
            raise SocfwError(
                f"{table.where(k)}: {table.body[c].iloc[k]!r} is not a {part}. Correct or remove that row."
            )
        return values.astype(np.int64)

    def times(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each row's local time if the file has dates, and the key that puts the rows in order."""
        table, offsets = self.table, np.zeros(1)
        if self.numeric_dates is not None:
            local = self.numeric_dates
        elif self.dated:
            local, offsets = dates.parse_column(table.body[self.dated[0]], self.dayfirst, table.where)
        elif "year" in self.parts and 1500 <= np.nanmax(table.values(self.parts["year"])):
            months = 12 * (self._whole("year") - 1970) + (self._whole("month") - 1 if "month" in self.parts else 0)
            days = self._whole("day") - 1 if {"month", "day"} <= self.parts.keys() else 0
            local = (months.astype("datetime64[M]").astype("datetime64[D]") + days).astype("datetime64[us]")
        else:
            counters = [table.values(c) for c in (*self.counters, *self.parts.values()) if table.kinds[c] == "number"]
            return None, next((values for values in counters if (np.diff(values) < 0).all()), None)
        if (local == local.astype("datetime64[D]")).all():
            if "time" in table.kinds:
                clocks = table.body[table.kinds.index("time")].map(lambda cell: dates.read(numbers.tidy(cell)))
                for k in np.flatnonzero(clocks.isna())[:1]:
                    raise SocfwError(f"{table.where(k)}: the time is missing or misspelt. Correct or remove that row.")
                local = local + np.array([round(1e6 * stamp.seconds) for stamp in clocks], dtype="timedelta64[us]")
            elif "hour" in self.parts:
                hours = self._whole("hour")
                # Hours numbered 1 to 24 name the hour by its end.
                local = local + (hours - (hours.min() == 1 and hours.max() >= 24)).astype("timedelta64[h]")
        return local, local - offsets.astype("timedelta64[s]")

    def choose(self, columns: list[Any]) -> list[int]:
        table, chosen = self.table, []
        labels = [table.label(c) for c in range(len(table.names))]
        for name in columns:
            found = [c for c, label in enumerate(labels) if label == name] or [
                c for c, label in enumerate(labels) if fold(label) == fold(name)
            ]
            if not found and str(name).isdigit() and 1 <= int(name) <= len(labels):
                found = [int(name) - 1]
            if len(found) != 1:
                many = f"has {len(found)} columns named {name!r}. Give its position instead, from 1."
                raise SocfwError(
                    f"{table.cells.name} " + (many if found else f"has no column {name!r}. {suggest(name, labels)}")
                )
            if found[0] in (*self.dated, *self.parts.values()) or table.kinds[found[0]] == "time":
                raise SocfwError(
                    f"The column {labels[found[0]]!r} of {table.cells.name} holds dates or times, not samples."
                )
            chosen.append(found[0])
        return chosen


def _by_month(table: Table) -> tuple[np.ndarray, dict[int, int]] | None:
    """The years of a year-by-month table, and the column of each month in it."""
    named = {c: dates.month_number(name) for c, name in enumerate(table.names)}
    months = {month: c for c, month in named.items() if month}
    if len(months) < 4:
        months = {int(name): c for c, name in enumerate(table.names) if name.isascii() and name.isdigit()}
        if sorted(months) != list(range(1, 13)):
            return None
    others = [c for c, kind in enumerate(table.kinds) if kind == "number" and c not in months.values()]
    year = next((c for c in others if dates.part_named(table.names[c]) == "year"), 0)
    if year not in others or np.nanmin(years := table.values(year)) < 1500:
        return None
    for k in np.flatnonzero(~(years <= 2250) | (years % 1 != 0))[:1]:
        raise SocfwError(f"{table.where(k)}: the year is missing or wrong. Correct or remove that row.")
    return years.astype(int), dict(sorted(months.items()))


def read_samples(
    path: Any,
    columns: Any = None,
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    prefer: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx or one number a line; "-" is standard input.

    `columns` is a name, a position from 1, or a list of them. By default it is `prefer` if the file
    has all those columns, and otherwise every column of numbers that is not a date or a counter.
    Dates become the index. Rows with a missing value are left out with a warning, and counted in
    `attrs["skipped"]`. The other options settle what the file leaves ambiguous.
    """
    asked = [] if columns is None else list(columns) if isinstance(columns, list | tuple) else [columns]
    table = Table(
        cells.load(path, encoding=encoding, separator=separator, decimal=decimal, sheet=sheet), asked, decimal
    )
    rows = np.arange(len(table.body))
    if not any(fold(name) in map(fold, table.names) for name in asked) and (wide := _by_month(table)):
        years, months = wide
        if asked not in ([], ["value"]):
            raise SocfwError(
                f"{table.cells.name} is a year-by-month table, read as one column 'value'. Leave out the column."
            )
        data = {"value": np.column_stack([table.values(c) for c in months.values()]).ravel()}
        stamps = (12 * (years[:, None] - 1970) + np.array(list(months)) - 1).ravel().astype("datetime64[M]")
        local: Any = stamps.astype("datetime64[us]")
        key, rows = local, np.repeat(rows, len(months))
    else:
        if not asked and prefer and set(map(fold, prefer)) <= set(map(fold, table.names)):
            asked = list(prefer)
        found = _Columns(table, [fold(name) for name in asked], dayfirst)
        chosen = found.choose(asked) or found.values
        if not chosen:
            raise SocfwError(
                f"{table.cells.name} has dates or a counter, but no column of samples. Name one with columns= "
                "(--column)."
            )
        labels = [table.label(c) for c in chosen]
        counts = Counter(labels)
        data = {
            label if counts[label] == 1 else f"{label} ({c + 1})": table.values(c) for c, label in zip(chosen, labels)
        }
        local, key = found.times()
    frame = pd.DataFrame(data, index=None if local is None else pd.DatetimeIndex(local, name="date"))
    missing = frame.isna().any(axis=1).to_numpy()
    if missing.all():
        raise SocfwError(f"{table.cells.name} has no row with a value in {' and '.join(map(repr, data))}.")
    if missing.any():
        first, count = int(missing.argmax()), int(missing.sum())
        when = "" if local is None else f" ({str(frame.index[first]).removesuffix(' 00:00:00')})"
        warn(
            "skipped",
            f"Skipped {count:,} row{'s' * (count > 1)} with an empty or missing value in "
            f"{' or '.join(repr(name) for name in frame.columns[frame.isna().any()])}"
            f"{', the first at' if count > 1 else ':'} {table.where(rows[first])}{when}.",
        )
    order = np.arange(len(frame))
    if key is not None:
        # Reverse first, so that rows with the same time end up oldest first too.
        order = order[::-1] if key[0] > key[-1] else order
        order = order[np.argsort(key[order], kind="stable")]
        if (repeats := int((key[order][1:] == key[order][:-1]).sum())) and local is not None:
            warn(
                "repeated",
                f"{table.cells.name} has {repeats:,} row(s) with the date of another. All are kept, as one series.",
            )
    frame = frame.iloc[order[~missing[order]]]
    frame = frame.reset_index(drop=True) if local is None else frame
    frame.attrs["skipped"] = int(missing.sum())
    return frame
