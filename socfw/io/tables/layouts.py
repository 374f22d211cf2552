"""Layouts that are not read. Each is refused with its cause, and with pandas that turns it into a plain table."""

import re
from typing import NoReturn

import numpy as np
import pandas as pd

from ...errors import SocfwError, warn
from . import dates, numbers, periods, series
from .cells import Cells
from .limits import HEAD_ROWS
from .table import Table, fold, kind_of

_TYPE_CODE = re.compile(r"[A-Z]{1,3}|\d{1,3}")
_MOST_TYPES = 8
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?")


def refuse_record_types(cells: Cells) -> None:
    """Meter and market files in which each row begins with a code that says what its other cells mean."""
    if cells.has_names or cells.frame.empty:
        return
    head = [[numbers.tidy(cell).removesuffix(".0") for cell in row] for row in cells.frame.iloc[:HEAD_ROWS].to_numpy()]
    rows = [row for row in head if sum(map(bool, row)) > 1]
    widths: dict[str, int] = {}
    for row in rows[1:]:
        widths[row[0]] = max(widths.get(row[0], 0), max(c + 1 for c, cell in enumerate(row) if cell))
    codes = list(dict.fromkeys(row[0] for row in rows))
    cause = f"has rows of several record types, told apart by the code that begins each: {', '.join(codes)}."
    options = f"header=None, names=range({cells.frame.shape[1]})" if cells.separator else "header=None, dtype=str"
    channel = next((row for row in rows if row[0] == "200" and row[8:9] in (["5"], ["15"], ["30"])), None)
    if channel and (cells.frame[0].iloc[:HEAD_ROWS] == "300").any():
        count = 1440 // int(channel[8])
        raise cells.refusal(
            f"{cause} It is a NEM12 meter file, in which each 300 row is a day of the channel in the 200 row above. "
            "The plain table has a column for each period, so read it with stack=True.",
            "table.assign(channel=(table[1] + ' ' + table[4]).where(table[0] == '200').ffill())"
            f".loc[(table[0] == '300') & (table[8].where(table[0] == '200').ffill() == {channel[8]!r}), "
            f"['channel', *range(1, {count + 2})]].set_axis(['channel', 'date', *range(1, {count + 1})], axis=1)",
            options,
        )
    if set(codes) == {"C", "I", "D"}:  # comments, headings and data: one table is read as any other
        headings = cells.frame[cells.frame[0].to_numpy() == "I"].drop_duplicates()
        if len(headings) > 1:
            names = headings[2].tolist()
            raise cells.refusal(
                f"{cause} Each I row heads another table: {names}. Put the one that you want in the second line.",
                f"table[table[2] == {names[0]!r}].pipe(lambda t: t[1:].set_axis(t.iloc[0], axis=1))"
                ".iloc[:, 4:].dropna(axis=1, how='all')",
                options,
            )
        return
    inner = {code: width for code, width in widths.items() if code != rows[-1][0] or len(head) == HEAD_ROWS}
    coded = 2 < len(codes) <= _MOST_TYPES and all(map(_TYPE_CODE.fullmatch, codes))
    # A header is as wide as its rows, whereas the record that opens such a file is short.
    if coded and len(set(inner.values())) > 1 and sum(map(bool, rows[0])) < max(inner.values()):
        commonest = max(codes, key=[row[0] for row in rows].count)
        if sum(row[0] == commonest for row in rows) > 1:
            raise cells.refusal(
                f"{cause} The commonest is {commonest}. Check that its rows are all of one series.",
                f"table[table[0] == {commonest!r}].iloc[:, 1:].dropna(axis=1, how='all').add_prefix('field ')",
                options,
            )


def _columns(table: Table, columns: list[int]) -> str:
    """Python that picks these columns by their positions in the file."""
    places = [table.places[c] for c in columns]
    together = places and places == list(range(places[0], places[-1] + 1))
    return f"{places[0]}:{places[-1] + 1}" if together else str(places)


def _refusal(table: Table, cause: str, tidied: str, last: int | None = None) -> SocfwError:
    """pandas reads from the header to the row `last`, and calls the methods `tidied` on that."""
    header, last = table.header or 1, last or int(table.body.index[-1])
    options = f"skiprows={header - 1}, " * (header > 1) + f"nrows={last - header}"
    options += ", skip_blank_lines=False" * bool(table.cells.separator)
    return table.cells.refusal(cause, f"table.dropna(how='all'){tidied}", options)


def refuse_second_table(table: Table) -> None:
    """Volumes under prices, say, with a header of their own."""
    key = table.kinds.index("date") if "date" in table.kinds else 0
    if kind_of(table.names[key]) != "text" or len(table.names) < 2 or table.kinds[key] == "text":
        return
    again = table.body.index[table.body[key].to_numpy() == table.names[key]]
    if len(again):
        raise second_table(table, again[0], "with other headings")


def second_table(table: Table, row: int, how: str) -> SocfwError:
    """The refusal of a table whose header is at this row, below the first."""
    key = table.kinds.index("date") if "date" in table.kinds else 0
    above = table.body.loc[: row - 1, key]
    last = next((at for at, cell in above[::-1].items() if kind_of(numbers.tidy(cell)) == table.kinds[key]), None)
    place = table.cells.where(row).removeprefix(f"{table.cells.name}, ")
    return _refusal(table, f"has a second table, {how}, from {place}. The first can be kept alone.", "", last)


def refuse_several_runs(table: Table, runs: list[periods.Run]) -> NoReturn:
    """Prices for each hour, say, and then volumes for each hour."""
    spans = " and ".join(f"{table.label(run.places[0])!r} to {table.label(run.places[-1])!r}" for run in runs[:3])
    others = {c for run in runs[1:] for c in run.places}
    kept = [c for c in range(len(table.names)) if c not in others]
    cause = f"has {len(runs)} series, each with a column for each period: {spans}. The first can be kept alone."
    raise _refusal(table, cause, f".iloc[:, {_columns(table, kept)}]")


def _times_across(table: Table) -> tuple[list[int], str]:
    """The columns whose headings are times, and what they count."""
    numeric = [c for c, kind in enumerate(table.kinds) if kind in ("number", "missing")]
    for name, fits in (
        ("date", lambda heading: kind_of(heading) == "date" or re.fullmatch(r"(19|20)\d{6}", heading)),
        ("year", lambda heading: re.fullmatch(r"(19|20)\d\d", heading)),
        ("month", dates.month_number),
    ):
        if len(found := [c for c in numeric if fits(table.names[c])]) > 2:
            return found, name
    for run in table.runs:
        return run.places, "day" if len(run.places) == 31 and not run.by_clock else "period"
    return [], ""


def _melted(table: Table, cause: str, across: list[int], name: str) -> SocfwError:
    others = [c for c, heading in enumerate(table.names) if c < across[0] or (heading and table.kinds[c] == "text")]
    parts = f"list(table.columns[{_columns(table, others)}]), list(table.columns[{_columns(table, across)}])"
    return _refusal(table, cause, f".melt({parts}, {name!r}, 'amount').dropna(subset='amount')")


def check_rows_of_quantities(table: Table, one_series: bool) -> None:
    """In a table with time across and no dates down, a column may hold a price, then a volume, and so on."""
    across, name = _times_across(table)
    texts = [c for c, kind in enumerate(table.kinds) if kind == "text"]
    for column in texts if across else []:
        labels = series.labels(table, column)
        # Rows such as "Scenario 1" and "Scenario 2", or days of the week, are samples of one thing.
        words = {re.sub(r"\d+", "", fold(label)) for label in labels.unique()} - {""}
        if len(words) < 2 or all(_WEEKDAY.fullmatch(word) or dates.month_number(word) for word in words):
            continue
        cause = f"has a row for each quantity ({series.listed(labels)}) and a column for each {name}"
        if not one_series and not series.name_quantities(labels):
            warn("mixed", f"{table.cells.name} {cause}. Each row is read as one sample of all the columns.")
            return
        cause += ", so a column would mix them."
        if table.body.duplicated(texts).any():
            raise _melted(table, cause, across, name)
        headings = f"t.iloc[:, {_columns(table, texts)}].fillna('').agg(' '.join, axis=1)"
        turned = f"t.iloc[:, {_columns(table, across)}].set_axis({headings}).T"
        raise _refusal(table, cause, f".pipe(lambda t: {turned}).reset_index(names={name!r})")
    if one_series and table.runs and not texts and len(table.body) > 1:
        sizes = pd.DataFrame({c: table.values(c) for c in across}).abs().median(axis=1)
        if 0 < series.APART * sizes.min() <= sizes.max():
            warn(
                "mixed", f"The rows of {table.cells.name} differ so much in size that they may be different quantities."
            )


def refuse_to_stack(table: Table) -> None:
    """Where one series was asked for, and time runs across the columns in some other way than through a day."""
    across, name = _times_across(table)
    if across and np.isin(across, [c for c, kind in enumerate(table.kinds) if kind == "number"]).sum() > 1:
        cause = (
            f"has the columns {table.label(across[0])!r} to {table.label(across[-1])!r}, which are not the periods of "
            "each row's day. If each is a series, choose one with columns= (--column). If they are one, join them."
        )
        raise _melted(table, cause, across, name)
