"""Tells the columns that date or count a table's rows from those that hold samples."""

import re
from typing import Any

import numpy as np

from ...errors import SocfwError, suggest
from . import dates, numbers
from .table import Table, fold

_DATED = re.compile(r"\b(date|datetime|timestamp|time|data|datum|fecha|period|epoch|ds|ts)\b")
_COUNTING = re.compile(r"index|idx|id|no\.?|nr\.?|#|row|t|i|step|stage|week|quarter|minute|obs|unnamed: \d+")


class Columns:
    """Sorts a table's columns, by position, into the time, counters, and those that may be samples.

    Attributes:
        dated: Columns of whole dates.
        parts: The columns that hold the "year", "month", "day" or "hour" alone.
        counters: Columns that number the rows.
        numeric_dates: The dates, if they were written as numbers.
        values: The other columns of numbers.
    """

    def __init__(self, table: Table, wanted: list[str], dayfirst: bool | None) -> None:
        self.table, self.dayfirst = table, dayfirst
        self.dated = [c for c, kind in enumerate(table.kinds) if kind == "date"]
        self.parts: dict[str, int] = {}
        self.counters: list[int] = []
        self.numeric_dates: np.ndarray | None = None
        self.values: list[int] = []
        numeric = [c for c, kind in enumerate(table.kinds) if kind == "number"]
        for c, name in enumerate(table.names):
            part, kind = dates.part_named(name), table.kinds[c]
            if part and (kind == "number" or (kind == "text" and part == "month")):
                self.parts[part] = c
            elif kind == "number" and not self._orders_rows(c, len(numeric) > 1, fold(name) in wanted):
                self.values.append(c)

    def _orders_rows(self, c: int, others: bool, wanted: bool) -> bool:
        """Whether a column of numbers is a date, a year or a counter. If so, it is recorded as that.

        `others` says that the table has other columns of numbers, and `wanted` that the user asked for this one.
        """
        table, name = self.table, fold(self.table.names[c]).replace("_", " ")
        named, counting = bool(_DATED.search(name)), bool(_COUNTING.fullmatch(name))
        if not (named or counting or c == 0):
            return False
        try:
            values = table.values(c)
        except SocfwError:
            return False
        steps = np.diff(values)
        complete = not np.isnan(values).any()
        ordered = complete and bool((steps >= 0).all() or (steps <= 0).all())
        whole = not np.nan_to_num(values % 1).any()
        # "Data" is Portuguese and Italian for date, but it may as well head the samples.
        may_be_time = name != "data" or (others and ordered)
        if complete and may_be_time and not self.dated and (named or (ordered and others)):
            self.numeric_dates = dates.from_numbers(values, named)
            if self.numeric_dates is not None:
                self.dated.append(c)
                return True
        consecutive = ordered and whole and len(values) > 2 and bool((np.abs(steps) == 1).all())
        if consecutive and others and not wanted and 1800 <= values.min() and values.max() <= 2200:
            self.parts["year"] = c
            return True
        row_number = consecutive and others and (values.min() <= 1 or not name)
        unnamed_index = ordered and others and table.headed and not name
        named_counter = (counting and whole) or (named and ordered and may_be_time)
        if not wanted and (row_number or unnamed_index or named_counter):
            self.counters.append(c)
            return True
        return False

    def _whole(self, part: str) -> np.ndarray:
        """Each row's year, month, day or hour, checked."""
        c, table = self.parts[part], self.table
        if table.kinds[c] == "text":
            values = table.body[c].map(lambda cell: dates.month_number(numbers.tidy(cell)) or np.nan).to_numpy(float)
        else:
            values = table.values(c)
        low, high = {"year": (dates.FIRST_YEAR, dates.LAST_YEAR), "month": (1, 12), "day": (1, 31), "hour": (0, 25)}[
            part
        ]
        valid = (values >= low) & (values <= high) & (values % 1 == 0)
        if not valid.all():
            k = int(valid.argmin())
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
        elif "year" in self.parts and dates.FIRST_YEAR <= np.nanmax(table.values(self.parts["year"])):
            months = 12 * (self._whole("year") - 1970) + (self._whole("month") - 1 if "month" in self.parts else 0)
            days = self._whole("day") - 1 if {"month", "day"} <= self.parts.keys() else 0
            local = (months.astype("datetime64[M]").astype("datetime64[D]") + days).astype("datetime64[us]")
        else:
            counters = [table.values(c) for c in (*self.counters, *self.parts.values()) if table.kinds[c] == "number"]
            return None, next((values for values in counters if (np.diff(values) < 0).all()), None)
        if (local == local.astype("datetime64[D]")).all():
            if "time" in table.kinds:
                clocks = table.body[table.kinds.index("time")].map(lambda cell: dates.read(numbers.tidy(cell)))
                if clocks.isna().any():
                    k = int(clocks.isna().argmax())
                    raise SocfwError(f"{table.where(k)}: the time is missing or misspelt. Correct or remove that row.")
                local = local + np.array([round(1e6 * stamp.seconds) for stamp in clocks], dtype="timedelta64[us]")
            elif "hour" in self.parts:
                hours = self._whole("hour")
                if hours.min() == 1 and hours.max() >= 24:
                    hours = hours - 1  # hours numbered 1 to 24 name the hour by its end
                local = local + hours.astype("timedelta64[h]")
        return local, local - offsets.astype("timedelta64[s]")

    def choose(self, columns: list[Any]) -> list[int]:
        """The columns that the user named: exactly, else in any case, else by position from 1."""
        table, chosen = self.table, []
        labels = [table.label(c) for c in range(len(table.names))]
        for name in columns:
            found = [c for c, label in enumerate(labels) if label == name] or [
                c for c, label in enumerate(labels) if fold(label) == fold(name)
            ]
            if not found and str(name).isdigit() and 1 <= int(name) <= len(labels):
                found = [int(name) - 1]
            if not found:
                raise SocfwError(f"{table.cells.name} has no column {name!r}. {suggest(name, labels)}")
            if len(found) > 1:
                raise SocfwError(
                    f"{table.cells.name} has {len(found)} columns named {name!r}. Give its position instead, from 1."
                )
            if found[0] in (*self.dated, *self.parts.values()) or table.kinds[found[0]] == "time":
                raise SocfwError(
                    f"The column {labels[found[0]]!r} of {table.cells.name} holds dates or times, not samples."
                )
            chosen.append(found[0])
        return chosen


def year_by_month(table: Table) -> tuple[np.ndarray, dict[int, int]] | None:
    """The years of a year-by-month table, and the column of each month in it."""
    named = {c: dates.month_number(name) for c, name in enumerate(table.names)}
    months = {month: c for c, month in named.items() if month}
    if len(months) < 4:
        months = {int(name): c for c, name in enumerate(table.names) if name.isascii() and name.isdigit()}
        if sorted(months) != list(range(1, 13)):
            return None
    others = [c for c, kind in enumerate(table.kinds) if kind == "number" and c not in months.values()]
    year = next((c for c in others if dates.part_named(table.names[c]) == "year"), 0)
    if year not in others or np.nanmin(years := table.values(year)) < dates.FIRST_YEAR:
        return None
    valid = (years <= dates.LAST_YEAR) & (years % 1 == 0)
    if not valid.all():
        k = int(valid.argmin())
        raise SocfwError(f"{table.where(k)}: the year is missing or wrong. Correct or remove that row.")
    return years.astype(int), dict(sorted(months.items()))
