"""`read_samples`: a user's file of prices or inflows as a DataFrame, oldest row first."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...clock import HOUR, Zone, at_clock_change, zone_name, zone_named
from ...errors import SocfwError, warn
from ...noise.calendar import resampled
from ..files import Source
from . import cells, events, layouts, series
from .columns import Columns, year_by_month
from .periods import COUNTS, Run
from .stacking import stacked
from .table import Table, fold
from .times import Times, read_times
from .workbook import several_sheets

_BEGINS_AGAIN = 1 / 3  # of the rows: joined downloads overlap by fewer, and a second series repeats a half

_STAND_INS = [1.0 - 10**digits for digits in range(3, 9)]


def read_samples(
    path: Source,
    columns: str | int | Sequence[str | int] | None = None,
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    prefer: Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    time: str | int | None = None,
    resample: str | None = None,
    zone: str | None = None,
    known: Sequence[str] = (),
    stack: bool = False,
) -> pd.DataFrame:
    r"""Read samples from CSV, TSV, xlsx, xls, JSON, Parquet, one number a line, or a gzip or zip of these.

    The layout is detected. The keyword options settle what the file leaves ambiguous, and the error
    for such a file names the one that is needed.

    Args:
        path: A path, an open file, or "-" for standard input.
        columns: A name, a position from 1, or a list of them. By default, every column of numbers
            that is not a date or a counter.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        separator: The character between columns.
        encoding: The text encoding, for a file in neither Unicode nor Windows-1252.
        sheet: The worksheet's name; or which file of a zip, or which list of records in JSON.
        prefer: The columns to read if `columns` is not given and the file has them all.
        where: The series to take from a long table, as `{"Zone": "North"}`.
        time: The column that dates the rows, if there are several, such as UTC and local time.
        resample: Average the rows of each "hour", "day", "week", "month" or "quarter", or of a length such as
            "15min". Add ":sum" for amounts, as "month:sum". In a log of events, which has no time step, a period
            with no rows then sums to 0. ":events" says that the file is such a log.
        zone: The time zone to date the rows in, such as "Europe/Berlin". Times with an offset from UTC are
            converted to it, and others are taken to be in it already.
        known: Further columns to read, which are known in advance. Rows at the end that have only these are kept.
        stack: Read a column for each period of the day, such as 24 hours, as one series named "value". A table
            without such columns is read as usual, and so is a column that you name.

    Returns:
        One row a sample, oldest first, indexed by date if the file has dates. Rows with a missing
        value are left out with a warning, and counted in `attrs["skipped"]`. The dates are local times, and
        `attrs["zone"]` names their time zone if the file shows it.

    Example:
        >>> import io, socfw
        >>> file = io.StringIO("Date;Price\n02.01.2024;3,5\n01.01.2024;2,75\n")
        >>> socfw.read_samples(file)["Price"].tolist()
        [2.75, 3.5]
    """
    asked: list[Any] = []
    if columns is not None:
        asked = list(columns) if isinstance(columns, list | tuple) else [columns]
    wanted = [fold(name) for name in asked]
    loaded = cells.load(path, encoding=encoding, separator=separator, decimal=decimal, sheet=sheet, wanted=wanted)
    layouts.refuse_record_types(loaded)
    table = Table(loaded, asked, decimal)
    layouts.refuse_second_table(table)
    if where:
        series.keep_where(table, where)
    if not set(wanted) & set(map(fold, table.names)) and (wide := year_by_month(table)):
        if asked not in ([], ["value"]):
            raise SocfwError(
                f"{table.cells.name} is a year-by-month table, read as one column 'value'. Leave out the column."
            )
        return resampled(_frame(table, _from_months(table, *wide)), resample)
    if not asked and prefer and set(map(fold, prefer)) <= set(map(fold, table.names)):
        asked = list(prefer)
    known = [known] if isinstance(known, str) else list(known)
    # "value" is what a stacked series is called, and some such tables have a column of labels by that name.
    stack = stack and (not asked or (asked == ["value"] and bool(table.runs)))
    run = _periods_across(table) if stack else None
    found = Columns(table, [fold(name) for name in [*asked, *known]], run.places if run else ())
    times = read_times(found, dayfirst, time, zone_named(zone or loaded.zone))
    if times.local is None:
        layouts.check_rows_of_quantities(table, stack or len(asked) == 1)
    # Rows at many times of day are no days, and their 24 columns are something else, such as sites.
    if run and (times.local is None or pd.DatetimeIndex(times.local).hour.nunique() <= 2):
        return resampled(_frame(table, _from_periods(found, run, times, known), known), resample)
    if stack:
        layouts.refuse_to_stack(table)
    length, _, how = str(resample).strip().partition(":")
    is_log = how == "events" or (
        times.key is not None
        and times.local is not None
        and events.is_log(times.key, series.has_a_row_for_each(table, times.key))
    )
    summed = is_log and how in ("sum", "events")
    frame = _frame(table, _from_columns(found, asked, times, known, summed), known)
    # Samples on scattered days are a history like any other, unless they are summed.
    if summed or (is_log and resample is None and events.share_days(frame.index)):
        frame.attrs["events"] = True
        if not summed:
            warn("events", f"{table.cells.name} {events.ADVICE}")
    return resampled(frame, f"{length}:events" if summed else resample)


class _Samples(NamedTuple):
    """Samples in the file's order."""

    values: dict[str, np.ndarray]
    rows: np.ndarray  # each one's position in the table
    times: np.ndarray | None  # local, if the file has dates
    key: np.ndarray | None  # sorts them oldest first
    dated_by: str | None = None
    zone: Zone = None
    summed: bool = False  # they are events to add up, so they may share a time
    stacked: str | None = None  # the first and the last of the columns that were made one series


def _from_months(table: Table, years: np.ndarray, months: dict[int, int]) -> _Samples:
    values = np.column_stack([table.values(c) for c in months.values()]).ravel()
    since_1970 = 12 * (years[:, None] - 1970) + np.array(list(months)) - 1
    times = since_1970.ravel().astype("datetime64[M]").astype("datetime64[us]")
    series.refuse_if_long(table, years, len(years) - len(np.unique(years)), list(months.values()))
    return _Samples({"value": values}, np.repeat(np.arange(len(table.body)), len(months)), times, times)


def _periods_across(table: Table) -> Run | None:
    numeric = [c for c, kind in enumerate(table.kinds) if kind == "number"]
    if not table.headed and "date" in table.kinds and len(numeric) in COUNTS:
        return Run(numeric, np.arange(len(numeric)), len(numeric), False)
    runs = [run for run in table.runs if run.in_a_day]
    if len(runs) > 1:
        layouts.refuse_several_runs(table, runs)
    return runs[0] if runs else None


def _from_periods(found: Columns, run: Run, days: Times, known: list[str]) -> _Samples:
    table = found.table
    if days.local is not None:
        series.refuse_if_long(table, days.local, len(days.local) - len(np.unique(days.local)), run.places)
    values, rows, times = stacked(table, run, days.local, days.zone)
    columns = {"value": values} | {table.label(c): table.values(c)[rows] for c in found.choose(known)}
    span = f"{table.label(run.places[0])!r} to {table.label(run.places[-1])!r}"
    return _Samples(columns, rows, times, times, days.column, days.zone, stacked=span)


def _from_columns(found: Columns, asked: list[Any], times: Times, known: list[str], summed: bool) -> _Samples:
    table = found.table
    chosen = list(found.choose(asked) or found.values)
    chosen += [column for column in found.choose(known) if column not in chosen]
    if not chosen:
        raise SocfwError(
            f"{table.cells.name} has dates or a counter, but no column of samples. Name one with columns= (--column)."
        )
    labels = [table.label(c) for c in chosen]
    counts = Counter(labels)
    values = {
        label if counts[label] == 1 else f"{label} ({c + 1})": table.values(c) for c, label in zip(chosen, labels)
    }
    if times.local is not None and times.key is not None and not summed:
        series.refuse_if_long(table, times.key, _repeats(times.local, times.key), chosen if asked else [])
    return _Samples(values, np.arange(len(table.body)), *times, summed=summed)


def _repeats(local: np.ndarray, key: np.ndarray) -> int:
    """The rows that have the time of another, except for the hour that repeats when the clocks go back."""
    times, first, counts = np.unique(key, return_index=True, return_counts=True)
    if len(times) == len(key) or len(times) < 2:
        return len(key) - len(times)
    step = int(np.diff(times).min() / np.timedelta64(1, "s"))
    twice = (counts == 2) & at_clock_change(local[first], np.zeros(len(times), dtype=int), step)
    # If more than an hour of one night repeats, the cause is something else.
    _, night, length = np.unique(local[first][twice].astype("datetime64[D]"), return_inverse=True, return_counts=True)
    return len(key) - len(times) - int((length[night] * step <= HOUR).sum())


def _oldest_first(samples: _Samples, table: Table) -> np.ndarray:
    order, key = np.arange(len(samples.rows)), samples.key
    repeats = 0 if key is None or samples.times is None else _repeats(samples.times, key)
    if table.cells.sheets and ((repeats and not samples.summed) or samples.times is None):
        raise several_sheets(table.cells.name, list(table.cells.sheets.values()))
    if key is None:
        return order
    if key[0] > key[-1]:
        order = order[::-1]  # so that rows with the same time end up oldest first too
    if repeats and not samples.summed:
        if table.header_again and repeats >= _BEGINS_AGAIN * len(key):
            raise layouts.second_table(table, table.header_again[0], "for the same times")
        warn(
            "repeated",
            f"{table.cells.name} has {repeats:,} row(s) with the date of another. All are kept, as one series. If it "
            "holds two, such as prices and volumes, give each its own column.",
        )
    if not repeats and samples.times is not None:
        # The second run through a repeated hour belongs after all of the first.
        again = pd.Series(key[order]).duplicated().to_numpy()
        hour_ends = key[order].astype("datetime64[h]") + np.timedelta64(1, "h") - np.timedelta64(1, "us")
        return order[np.lexsort((key[order], np.where(again, hour_ends, key[order])))]
    return order[np.argsort(key[order], kind="stable")]


def _warn_of_stand_ins(frame: pd.DataFrame) -> None:
    """Some gauges write -9999 for a missing value. A market's floor may be that too, so it is kept."""
    for name, values in frame.items():
        nines = values.isin(_STAND_INS)
        if nines.any() and values[nines].max() < 10 * min(values[~nines].min(), 0):
            warn(
                "nines",
                f"{name!r} is {values[nines].iloc[0]:.0f} in {nines.sum():,} row(s). If that means a missing value, "
                "empty those cells.",
            )


def _frame(table: Table, samples: _Samples, known: Sequence[str] = ()) -> pd.DataFrame:
    """The samples in order, without the rows that miss a value. The last rows may miss all but the `known` ones."""
    dated = samples.times is not None
    frame = pd.DataFrame(samples.values, index=pd.DatetimeIndex(samples.times, name="date") if dated else None)
    is_known = np.array([fold(name) in map(fold, known) for name in frame])
    missing = frame.loc[:, ~is_known | is_known.all()].isna().any(axis=1).to_numpy().copy()
    if known and not missing.all():
        times = np.arange(len(frame)) if samples.key is None else samples.key
        missing &= (times <= times[~missing].max()) | frame.loc[:, is_known].isna().all(axis=1).to_numpy()
    if missing.all():
        raise SocfwError(f"{table.cells.name} has no row with a value in {' and '.join(map(repr, samples.values))}.")
    if missing.any():
        first, count = int(missing.argmax()), int(missing.sum())
        names = " or ".join(repr(name) for name in frame.columns[frame.isna().any()])
        place = table.where(samples.rows[first])
        if dated:
            place += f" ({str(frame.index[first]).removesuffix(' 00:00:00')})"
        if count == 1:
            warn("skipped", f"Skipped 1 row with an empty or missing value in {names}: {place}.")
        else:
            warn("skipped", f"Skipped {count:,} rows with an empty or missing value in {names}, the first at {place}.")
    _warn_of_stand_ins(frame)
    series.warn_if_mixed(table, next(iter(samples.values.values())), samples.rows)
    order = _oldest_first(samples, table)
    frame = frame.iloc[order[~missing[order]]]
    if not dated:
        frame = frame.reset_index(drop=True)
    frame.attrs["skipped"] = int(missing.sum())
    if samples.stacked:
        frame.attrs["stacked"] = samples.stacked
    if samples.dated_by:
        frame.attrs["time"] = samples.dated_by
    if dated and samples.zone is not None:
        frame.attrs["zone"] = zone_name(samples.zone)
    return frame
