"""Tells the columns that date or count a table's rows from those that hold samples."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import SocfwError, suggest, warn
from . import dates, numbers, periods
from .limits import HEAD_ROWS
from .table import Table, fold, words

_DATED = re.compile(r"\b(date|datetime|timestamp|time|data|datum|fecha|period|epoch|ds|ts|yyyymm(dd)?(hh)?)\b")
_ZONED = re.compile(
    r"(hour|minutes?\d*|time|date|date time|time stamp|delivery date|start) ?(utc|gmt|cet|local|[a-z]{2})?"
)
_IDENTIFIES = re.compile(r"(\b(no|nr|code|number)|id)$")
_COUNTING = re.compile(r"index|idx|id|no\.?|nr\.?|#|row|t|i|step|stage|week|quarter|minute|obs|unnamed: \d+")
_PART_OF_HOUR = re.compile(r"interval|period|quarter( hour)?|qh?|viertelstunde|cuarto|kwartier")


def _begins_with_date_parts(table: Table) -> bool:
    """Whether the first three columns hold a year, a month and a day, under no headings or under YY, MM and DD."""
    if (
        len(table.names) < 4
        or [*map(fold, table.names[1:3])] not in (["", ""], ["mm", "dd"])
        or table.kinds[:3] != ["number"] * 3
    ):
        return False
    head = table.body.iloc[:HEAD_ROWS]
    spelt = head[0].str.strip() + " " + head[1].str.strip() + " " + head[2].str.strip()
    return bool(spelt.str.fullmatch(r"(19|20)\d\d (0?[1-9]|1[0-2]) (0?[1-9]|[12]\d|3[01])").all())


class Columns:
    """Sorts a table's columns, by position, into the time, counters, and those that may be samples.

    Attributes:
        dated: Columns of whole dates.
        parts: The columns that hold the "year", "month", "day", "hour" or "interval" alone.
        counters: Columns that number the rows.
        numeric_dates: By column, the dates that were written as numbers.
        period: The column that counts the periods of each day, whatever its heading, and each row's period.
        values: The other columns of numbers.
    """

    def __init__(self, table: Table, wanted: list[str], stacked: Sequence[int] = ()) -> None:
        self.table = table
        self.dated = [c for c, kind in enumerate(table.kinds) if kind == "date"]
        self.parts: dict[str, int] = {}
        self.counters: list[int] = []
        self.numeric_dates: dict[int, np.ndarray] = {}
        self.values: list[int] = []
        numeric = [c for c, kind in enumerate(table.kinds) if kind == "number"]
        unnamed = dict(enumerate(("year", "month", "day"))) if _begins_with_date_parts(table) else {}
        for c, name in enumerate(table.names):
            if c in stacked:
                continue
            part, kind = dates.part_named(name) or unnamed.get(c), table.kinds[c]
            # A header such as "Hours" may as well be over samples, unless it counts beside a date.
            if (
                part in ("hour", "interval")
                and not dates.is_plain_part(name)
                and (fold(name) in wanted or not self._counts(c))
            ):
                part = None
            if part == "day" and self._spells_days(c):
                part = None
            if part and (kind == "number" or (kind == "text" and part == "month")):
                self.parts[part] = c
            elif kind == "number" and not self._orders_rows(c, len(numeric) > 1, fold(name) in wanted):
                self.values.append(c)
        self.period = None if stacked else self._find_period(wanted)

    def _find_period(self, wanted: list[str]) -> tuple[int, periods.Run] | None:
        table = self.table
        day = self.dated[:1] or [self.parts[part] for part in ("year", "month", "day") if part in self.parts]
        if not (self.dated or len(day) == 3) or "time" in table.kinds:
            return None
        days = table.body.groupby(day).ngroup().to_numpy()
        if days.max() >= len(days) / 2:
            return None
        free = [c for c, name in enumerate(table.names) if c not in day and fold(name) not in wanted]
        if "hour" in self.parts and "interval" not in self.parts:
            for c in (c for c in free if _PART_OF_HOUR.fullmatch(words(table.names[c])) and table.kinds[c] == "number"):
                if table.body.groupby([*day, self.parts["hour"]])[c].nunique().median() in (2, 4, 12):
                    self._take_as_interval(c)
        named = [self.parts[part] for part in ("hour", "interval") if part in self.parts]
        for c in [] if len(named) == 2 else named or free:
            if run := periods.down_a_column(table.body[c], days):
                self._take_as_interval(c)
                return c, run
        return None

    def _take_as_interval(self, c: int) -> None:
        self.parts["interval"] = c
        self.values = [other for other in self.values if other != c]

    def _spells_days(self, c: int) -> bool:
        """As 20240131."""
        return bool(self.table.body[c].iloc[:HEAD_ROWS].str.fullmatch(r"\s*(19|20)\d\d[01]\d[0-3]\d\s*").all())

    def _counts(self, c: int) -> bool:
        return bool(self.dated) and bool(
            self.table.body[c].iloc[:HEAD_ROWS].map(numbers.tidy).str.fullmatch(r"\d{1,3}[Xx*]?").all()
        )

    def _orders_rows(self, c: int, others: bool, wanted: bool) -> bool:
        """Whether a column of numbers is a date, a year or a counter. If so, it is recorded as that.

        `others` says that the table has other columns of numbers, and `wanted` that the user asked for this one.
        """
        table, name = self.table, fold(self.table.names[c]).replace("_", " ")
        named = bool(_DATED.search(name) or _ZONED.fullmatch(words(table.names[c])))
        counting = bool(_COUNTING.fullmatch(name))
        if others and not wanted and _IDENTIFIES.search(name) and table.body[c].nunique() == 1:
            self.counters.append(c)
            return True
        if not (named or counting or c == 0 or (not wanted and self._spells_days(c))):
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
        first = not self.dated or (bool(self.numeric_dates) and named)
        if complete and may_be_time and first and (named or (ordered and others)):
            if (times := dates.from_numbers(values, named)) is not None:
                self.numeric_dates[c] = times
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

    def whole(self, part: str) -> np.ndarray:
        """Each row's year, month, day or hour, checked."""
        c, table = self.parts[part], self.table
        if table.kinds[c] == "text":
            values = table.body[c].map(lambda cell: dates.month_number(numbers.tidy(cell)) or np.nan).to_numpy(float)
        elif part == "hour" and (again := table.body[c].str.fullmatch(r"\s*\d\d?[Xx*]\s*")).any():
            # The hour that repeats when the clocks go back.
            values = pd.to_numeric(
                table.body[c].mask(again, table.body[c].str.strip("Xx* ")), errors="coerce"
            ).to_numpy(float)
        else:
            values = table.values(c)
        low, high = {
            "year": (dates.FIRST_YEAR, dates.LAST_YEAR),
            "month": (1, 12),
            "day": (1, 31),
            "hour": (0, 25),
            "interval": (1, 300),
        }[part]
        valid = (values >= low) & (values <= high) & (values % 1 == 0)
        if not valid.all():
            k = int(valid.argmin())
            raise SocfwError(
                f"{table.where(k)}: {table.body[c].iloc[k]!r} is not a {part}. Correct or remove that row."
            )
        return values.astype(np.int64)

    def named(self, columns: list[Any]) -> list[int]:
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
            chosen.append(found[0])
        return chosen

    def choose(self, columns: list[Any]) -> list[int]:
        """`named`, for samples."""
        table, chosen = self.table, self.named(columns)
        for column in chosen:
            if column in (*self.dated, *self.parts.values()) or table.kinds[column] == "time":
                raise SocfwError(
                    f"The column {table.label(column)!r} of {table.cells.name} holds dates or times, not samples."
                )
        return chosen


def year_by_month(table: Table) -> tuple[np.ndarray, dict[int, int]] | None:
    """The years of a year-by-month table, and the column of each month in it, from the year's first.

    A water year is named for the year in which it ends, so its first months are counted below 1.
    """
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
    order = sorted(months, key=lambda month: months[month])
    if order[0] > order[-1] and order == sorted(order, key=lambda month: (month - order[0]) % 12):
        if not re.search(r"water|\bwy\b|hydro", words(table.names[year])):
            warn(
                "year",
                f"The years of {table.cells.name} begin in month {order[0]}. Each is taken to be named for its end.",
            )
        months = {month - 12 * (month >= order[0]): c for month, c in months.items()}
    return years.astype(int), dict(sorted(months.items()))
