"""The table in a JSON document, however deep: records, lines of records, columns, rows, or values by date."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...errors import SocfwError, suggest
from .. import documents
from . import dates, limits, numbers
from .origin import Origin

Row = dict[str, Any]
Path = tuple[str, ...]
_PEEK = 20  # so many values tell what a column holds
_SHORTEST_DAY = 23  # hours
# A count may be a time in seconds from 2001 to 2039, or in milliseconds once it is too large for seconds.
_UNIX_SECONDS, _UNIX_MILLISECONDS = (1e9, 2.2e9), 1e10


def _parsed(text: str, name: str) -> list[Any]:
    """The one document, or one for each line."""
    if documents.nesting(text) > documents.NESTING_LIMIT:
        raise SocfwError(f"{name} is nested more than {documents.NESTING_LIMIT} levels deep, the limit.")
    decoder, gap, found, end = json.JSONDecoder(), re.compile(r"\s*"), [], 0
    with documents.reading(name, "JSON"):
        while (blank := gap.match(text, end)) and blank.end() < len(text):
            document, end = decoder.raw_decode(text, blank.end())
            found.append(document)
    return found


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _fields(record: dict[str, Any], prefix: str = "") -> Row:
    """A record's plain values. Those of a record inside it are named as "price.amount"."""
    row: Row = {}
    for key, value in record.items():
        if _is_plain(value):
            row[prefix + key] = value
        elif isinstance(value, dict) and not _is_indexed(value):
            row |= _fields(value, f"{prefix}{key}.")
    return row


def _is_indexed(node: Any) -> bool:
    """Whether it is a mapping from dates or row numbers."""
    if not isinstance(node, dict) or not node:
        return False
    return all(re.fullmatch(r"-?\d+", key) or (key[:1].isdigit() and dates.read(key)) for key in node)


def _from_lists(lists: list[list[Any]], parent: dict[str, Any]) -> list[Row]:
    """Rows that are lists. Their headings and their index may stand beside them, or the headings come first."""
    names = next((parent[key] for key in ("columns", "column_names", "fields", "headers") if key in parent), None)
    if not isinstance(names, list) or len(names) != len(lists[0]):
        if all(isinstance(cell, str) and not numbers.read(cell) and not dates.read(cell) for cell in lists[0]):
            names, lists = lists[0], lists[1:]
        else:
            names = [f"column {k + 1}" for k in range(max(map(len, lists)))]
    names = [str(name.get("name", name.get("id", name)) if isinstance(name, dict) else name) for name in names]
    rows = [{name: cell for name, cell in zip(names, cells) if _is_plain(cell)} for cells in lists]
    if isinstance(index := parent.get("index"), list) and len(index) == len(rows):
        return [{"index": label} | row for label, row in zip(index, rows)]
    return rows


def _tables(node: Any, path: Path, parent: dict[str, Any], outer: Row) -> Iterator[tuple[Path, list[Row], Row]]:
    """Each table under `node`: its path, its rows, and the fields of the records that hold it, such as a station."""
    if isinstance(node, list) and node:
        if all(isinstance(item, dict) for item in node):
            rows = [_fields(item) for item in node]
            yield path, rows, outer
            for item, row in zip(node, rows):
                if not all(map(_is_plain, item.values())):
                    yield from _tables(item, path, {}, outer | row)
        elif all(isinstance(item, list) and item for item in node):
            yield path, _from_lists(node, parent), outer
        elif not path and all(map(_is_plain, node)):
            yield path, [{"value": item} for item in node], outer
    elif _is_indexed(node) and not any(isinstance(item, list) for item in node.values()):
        rows = [_fields(item) if isinstance(item, dict) else {"value": item} for item in node.values()]
        yield path, [{"date": key} | row for key, row in zip(node, rows)], outer
    elif isinstance(node, dict):
        indexed = {key: item for key, item in node.items() if _is_indexed(item) and all(map(_is_plain, item.values()))}
        if indexed:
            labels = dict.fromkeys(label for column in indexed.values() for label in column)
            yield path, [{"date": at} | {key: item.get(at) for key, item in indexed.items()} for at in labels], outer
        yield from _from_columns(node, path, outer)
        for key, item in node.items():
            if key not in indexed:
                yield from _tables(item, (*path, key), node, outer)


def _from_columns(node: dict[str, Any], path: Path, outer: Row) -> Iterator[tuple[Path, list[Row], Row]]:
    """The longest lists of plain values, side by side. One alone is numbered, as a day's prices may be."""
    lists = {key: item for key, item in node.items() if isinstance(item, list) and item and all(map(_is_plain, item))}
    if lists and not ("columns" in lists and "data" in node):
        length = max(map(len, lists.values()))
        columns = {key: item for key, item in lists.items() if len(item) == length}
        place = (*path, *columns) if len(columns) == 1 or not path else path
        if len(columns) == 1:
            if outer and length < _SHORTEST_DAY:
                return  # a record's flags or coordinates
            columns = {"index": list(range(length))} | columns
        yield place, [dict(zip(columns, cells)) for cells in zip(*columns.values())], outer


def _with_times(column: pd.Series, first: bool) -> pd.Series:
    """Unix time, which JSON has in place of dates, as dates. It runs one way, or its heading leaves no doubt."""
    if not all(re.fullmatch(r"-?\d{1,13}", str(cell)) for cell in column):
        return column
    counts = column.map(int)
    size, named = counts.abs().max(), column.name in ("date", "index")
    if not (named or counts.is_monotonic_increasing or counts.is_monotonic_decreasing):
        return column
    recent = 1000 * _UNIX_SECONDS[0] < counts.min() and size < 1000 * _UNIX_SECONDS[1]
    if _UNIX_MILLISECONDS < size and (recent or not (counts % 1000).any()) and (first or named):
        return pd.to_datetime(counts, unit="ms", utc=True)
    if _UNIX_SECONDS[0] < counts.min() and size < _UNIX_SECONDS[1] and first and not (counts % 60).any():
        return pd.to_datetime(counts, unit="s", utc=True)
    return column


def _holds(column: pd.Series, reader: Any) -> bool:
    return any(reader(str(cell)) for cell in column.dropna().iloc[:_PEEK])


def _joined(parts: list[tuple[list[Row], Row]], name: str) -> pd.DataFrame | None:
    """The rows at one path, if they hold numbers. The outer fields are kept if they differ or are dates."""
    headings = {key for rows, outer in parts for row in [outer, *rows] for key in row}
    limits.check_count(name, sum(len(rows) for rows, _ in parts), len(headings))
    frame = pd.DataFrame([row for rows, _ in parts for row in rows], dtype=object)
    if not any(key != "index" and _holds(column, numbers.read) for key, column in frame.items()):
        return None
    for place, (key, column) in enumerate(list(frame.items())):
        frame[key] = _with_times(column, place == 0 and frame.shape[1] > 1)
    for key, column in pd.DataFrame([outer for rows, outer in parts for _ in rows], dtype=object).items():
        if column.nunique() > 1 or _holds(column, dates.read):
            frame[f"outer {key}" if key in frame else key] = column
    return frame


def _promise(frame: pd.DataFrame, wanted: list[str]) -> tuple[bool, ...]:
    """Sorts the tables of one document, so that a list of stations or of links gives way to the samples."""
    columns = [column for _, column in frame.items()]
    timed = any(_holds(column, dates.read) or re.search("date|time", str(column.name).lower()) for column in columns)
    named = bool(wanted) and set(wanted) <= {str(name).casefold() for name in frame}
    return named, timed, len(frame) > 1


def _choose(tables: dict[Path, pd.DataFrame], name: str, sheet: str | None, wanted: list[str]) -> Path | None:
    titles = {".".join(path) or ".": path for path in tables}
    if sheet is not None:
        if sheet not in titles:
            raise SocfwError(f"{name} has no list of records at {sheet!r}. {suggest(sheet, titles)}")
        return titles[sheet]
    promise = {path: _promise(table, wanted) for path, table in tables.items()}
    highest = max(promise.values(), default=None)
    best = [path for path, score in promise.items() if score == highest]
    # Records that hold long lists of records, as stations hold readings, are not the samples.
    holders = {
        path[:k] for path in best for k in range(len(path)) if len(tables[path]) >= 2 * len(tables.get(path[:k], ()))
    }
    best = [path for path in best if path not in holders]
    if len(best) > 1:
        listed = [title for title, path in titles.items() if path in best][:_PEEK]
        raise SocfwError(
            f"{name} has several lists of records: {listed}. Choose one, as sheet={listed[0]!r} (--sheet)."
        )
    return best[0] if best else None


def _reader(node: Any, path: Path, opening: str, columns: list[str]) -> str:
    """As `Cells.reader`, where the path leads to one list of records."""
    for key in path:
        if isinstance(node, list) and len(node) == 1:
            node, opening = node[0], f"{opening}[0]"
        if not isinstance(node, dict) or key not in node:
            return ""
        node, opening = node[key], f"{opening}[{key!r}]"
    listed = isinstance(node, list) and all(isinstance(item, dict) for item in node)
    return f"pd.json_normalize({opening}).reindex(columns={columns!r}" if listed else ""


def read(text: str, origin: Origin, sheet: str | None, wanted: list[str]) -> tuple[pd.DataFrame, str]:
    """The table at the path `sheet`, as "data.prices", or else the only one that may hold the samples.

    The second result is its `Cells.reader`.
    """
    found, opening = _parsed(text, origin.name), f"[json.loads(line) for line in {origin.handle} if line.strip()]"
    document, opening = (found, opening) if len(found) > 1 else (found[0], f"json.load({origin.handle})")
    parts: dict[Path, list[tuple[list[Row], Row]]] = defaultdict(list)
    for place, rows, outer in _tables(document, (), {}, {}):
        parts[place].append((rows, outer))
    tables = {at: table for at, pieces in parts.items() if (table := _joined(pieces, origin.name)) is not None}
    if (path := _choose(tables, origin.name, sheet, wanted)) is None:
        raise origin.through("json", origin.handle).refusal(
            "is JSON with no list of records that hold numbers. Its values can be listed, each beside its key.",
            f"pd.json_normalize({{'json': {opening}}})",
            "table.melt(var_name='key').explode('value')",
        )
    return tables[path], _reader(document, path, opening, list(tables[path]))
