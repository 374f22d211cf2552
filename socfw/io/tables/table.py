"""Finds the table among the cells: its header, its rows, and what each column holds."""

import re
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...errors import SocfwError, warn
from ..files import Source
from . import cells as cell_reader, dates, numbers, periods
from .cells import Cells
from .limits import HEAD_ROWS, VALUE_LENGTH

# What another code page's currency sign turns into in Windows-1252: cp1251's euro, or bytes that have no character.
_GARBLED = re.compile("[\u02c6\ufffd]")
_WITH_UNIT = re.compile(r"\D{0,5}\d[\d., ]*[.,]\d+\D{1,9}|[^\w#]{1,3}\d[\d., ]*")
_USGS_MISSING = ("Ice", "Eqp", "Ssn", "Dis", "Bkw", "Mnt", "Rat", "Dry", "Fld", "Pr", "***")  # why there is no value
_FORMAT = re.compile(r"string|float\d*|double|int(eger|\d+)?|numeric|yyyy[-/.]mm.*|(dd|mm)[-/.](dd|mm)[-/.]yy.*", re.I)
_SUMMARY = re.compile(
    r"(grand )?(total|sum|average|avg|mean|median|min|max|std|summe|média|media|moyenne)\b", re.IGNORECASE
)


def fold(name: Any) -> str:
    """A name without its case and spacing, for comparing."""
    return " ".join(numbers.tidy(str(name)).casefold().split())


def words(name: str) -> str:
    """A header as lower-case words, so that HourUTC and hour_utc read alike."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_\W]+", " ", name))


def kind_of(cell: str) -> str:
    """missing, number, date, time or text."""
    if numbers.is_missing(cell):
        return "missing"
    if numbers.read(cell):
        return "number"
    stamp = dates.read(cell)
    if stamp is None:
        return "text"
    return "date" if stamp.day_first or stamp.month_first else "time"


def _has_unit(cell: str) -> bool:
    """Whether the cell is a number with a unit or a sign that `numbers.read` does not know."""
    if len(cell) > VALUE_LENGTH:
        return False
    if _GARBLED.search(cell) and numbers.read(_GARBLED.sub("", cell)):
        return True
    return bool(_WITH_UNIT.fullmatch(cell))


def _declares_types(row: list[str]) -> bool:
    """The USGS puts each column's width and type under its header, as "5s 15s 20d 14n"."""
    types = [re.fullmatch(r"\d*([sdn])", cell.strip(), re.IGNORECASE) for cell in row]
    return len(row) > 1 and all(types) and len({found[1] for found in types if found}) > 1


def _column_kinds(rows: list[list[str]]) -> list[str]:
    kinds = []
    for column in zip(*rows):
        counts = Counter(column)
        filled = len(column) - counts["missing"]
        best = max(("number", "date", "time"), key=lambda kind: counts[kind])
        if not filled:
            kinds.append("missing")
        else:
            # A column with many bad values is still one of numbers, so that they are refused by line.
            kinds.append(best if counts[best] >= 0.3 * filled else "text")
    return kinds


def _numbers_the_columns(row: list[str]) -> bool:
    """A header such as "year, 1, 2, 3": a label, and a count. pandas heads a series with no name ",0"."""
    if row == ["", "0"]:
        return True
    counts = sorted(int(cell) for cell in row if cell.isascii() and cell.isdigit())
    return 3 <= len(counts) < len(row) and counts[0] <= 1 and counts == list(range(counts[0], counts[0] + len(counts)))


def _heads_with_times(row: list[str], above: list[str]) -> bool:
    """A label and then the hours of a day or some years, with no header above. Such numbers are not data."""
    years = [int(cell) for cell in row if re.fullmatch(r"(19|20)\d\d", cell)]
    counted = len(years) > 2 and set(np.diff(years)) in ({1}, {-1})
    labelled = not numbers.read(row[0]) and kind_of(row[0]) != "date"
    return labelled and sum(map(bool, above)) < sum(map(bool, row)) / 2 and (counted or bool(periods.runs(row)))


class Table:
    """`body` has the data rows, indexed by row number; `names` and `kinds` describe its columns.

    `header` is the header's row number, if it has one, and `places` has each column's position in the file.
    `header_again` has the rows at which the header is repeated, as it is where downloads were joined.
    """

    def __init__(self, cells: Cells, wanted: list[str], decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise SocfwError(f"decimal must be '.' or ',', not {decimal!r}.")
        self.cells, self.decimal = cells, decimal
        frame = cells.frame
        filled = frame.to_numpy() != ""
        frame = frame.loc[filled.any(axis=1), filled.any(axis=0)]
        self.places: list[int] = list(frame.columns)
        frame = frame.set_axis(range(frame.shape[1]), axis=1)
        if declaring := [row for row, *line in frame.iloc[1:HEAD_ROWS].itertuples() if _declares_types(line)]:
            frame = frame.drop(declaring)
            frame = frame.mask(frame.isin(_USGS_MISSING), "")
        head = [[numbers.tidy(cell) for cell in row] for row in frame.iloc[:HEAD_ROWS].to_numpy()]
        types = [[kind_of(cell) for cell in row] for row in head]
        valued = [k for k, row in enumerate(types) if "number" in row and (k or not cells.has_names)]
        if not valued:
            if cells.separator and len(head) > 2 and all(re.search(r"\S\s+\S*\d", row[0]) for row in head[-2:]):
                raise cells.origin.refusal(
                    "holds no numbers between separators. Its columns seem to be lined up with spaces.",
                    f"pd.read_fwf({cells.origin.handle}, comment='#', dtype=str, encoding_errors='replace')",
                    "table",
                )
            shown = [k for k, row in enumerate(types) if "text" in row][:2]
            hint = f" {cells.where(frame.index[shown[-1]])} reads {str(head[shown[-1]])[:200]}." if shown else ""
            raise SocfwError(f"{cells.name} holds no numbers.{hint} If the file has them, set encoding or separator.")
        valued = valued[len(valued) // 4 :]  # titles may hold numbers too
        self.kinds = _column_kinds(types[valued[0] : valued[-1] + 1])
        for c, column in enumerate(zip(*head[valued[0] : valued[-1] + 1])):
            # Numbers in an unknown unit must be refused by line, not passed over for another column.
            if self.kinds[c] == "text" and all(_has_unit(cell) for cell in column if cell):
                self.kinds[c] = "number"
        if "number" not in self.kinds:
            self.kinds[types[valued[0]].index("number")] = "number"
        first, header = (1, 0) if cells.has_names else self._find_start(head, types, [fold(name) for name in wanted])
        self.headed = header is not None
        self.header = None if header is None else int(frame.index[header])
        self.names = head[header] if header is not None else [""] * len(self.kinds)
        if header and len(self.kinds) == 1 and fold(self.names[0]) not in map(fold, wanted):
            warn(
                "title",
                f"{cells.where(frame.index[header])}: took {self.names[0]!r} as the header, and the text above as "
                "a title.",
            )
        body = frame.iloc[first:]
        self.header_again = [] if header is None else self._repeats_of(frame.iloc[header], body)
        self.body = self._without_notes(body.drop(self.header_again) if self.header_again else body)
        self._check_widths()

    def _find_start(self, head: list[list[str]], types: list[list[str]], wanted: list[str]) -> tuple[int, int | None]:
        """The positions in `head` of the first row of data, and of the header if there is one."""
        typed = [c for c, kind in enumerate(self.kinds) if kind in ("number", "date", "time")]

        def is_data(k: int, wholly: bool) -> bool:
            row = [(types[k][c], self.kinds[c]) for c in typed]
            agree = sum(found == usual for found, usual in row)
            clash = sum(found not in (usual, "missing") for found, usual in row)
            labelled = clash > 0 or types[k][0] == "missing"
            if labelled and _numbers_the_columns(head[k]) and ("number", "number") in row:
                return False
            if _heads_with_times(head[k], head[k - 1] if k else []):
                return False
            if wholly:
                return agree > 0 and not clash
            return ("date", "date") in row or (agree >= max(clash, 1) and not any(usual == "date" for _, usual in row))

        first = next((k for k in range(len(head)) if is_data(k, True)), None)
        if first is None:
            first = next(k for k, row in enumerate(types) if "number" in row)
        while first and (is_data(first - 1, False) or set(types[first - 1]) == {"missing"}):
            first -= 1
        named = [k for k in range(first) if wanted and set(wanted) <= set(map(fold, head[k]))]
        header = named[-1] if named else first - 1
        # A row of units has fewer entries than the header above it, or has them in brackets. Formats are alike.
        if not named and header > 0:
            entries = [cell for cell in head[header] if cell]
            bracketed = all(cell[0] in "([" for cell in entries)
            above = sum(map(bool, head[header - 1]))
            if (
                bracketed
                or len(entries) < above
                or (len(entries) == above > 1 and any(map(_FORMAT.fullmatch, entries)))
            ):
                header -= 1
        if len(typed) == len(self.kinds) == 1 and header >= 0:
            # With one column, only the look of the text tells a header from a bad value.
            suspects = [
                k
                for k in range(header, first)
                if (k > header and head[k][0][:1] not in "([") or re.match(r"[-+]?\d+([.,]|\S{0,2}$)", head[k][0])
            ]
            if suspects:
                first, header = suspects[0], min(header, suspects[0] - 1)
        return first, header if header >= 0 else None

    def _repeats_of(self, header: pd.Series, body: pd.DataFrame) -> list[int]:
        key = self.kinds.index("number")
        return [row for row in body.index[body[key].to_numpy() == header[key]] if body.loc[row].equals(header)]

    def _without_notes(self, body: pd.DataFrame) -> pd.DataFrame:
        """Drop rows of spaces, and totals or notes under the table."""
        for c in (c for c, name in enumerate(self.names) if fold(name) == "yyyymm"):
            body = body[~body[c].str.strip().str.endswith("13")]  # the EIA's totals for a year
        key = self.kinds.index("date") if "date" in self.kinds else 0
        unkeyed = body[body[key].isin(["\t", "\xa0", *numbers.MISSING, *map(str.upper, numbers.MISSING)])]
        # Without a date, a row of dashes stands for nothing; in a plain list it is a missing value.
        timed = "date" in self.kinds or any(map(dates.part_named, self.names))

        def void(cell: str) -> bool:
            return numbers.is_missing(cell) if timed else not cell

        empty = [row for row, *cells in unkeyed.itertuples() if all(void(numbers.tidy(cell)) for cell in cells)]
        body = body.drop(empty) if empty else body
        while len(body) > 1 and len(self.kinds) > 1:
            last = [numbers.tidy(cell) for cell in body.iloc[-1]]
            types = [kind_of(cell) for cell in last]
            label = next((cell for cell, kind in zip(last, types) if kind == "text"), "")
            note = label and not {"number", "date"} & set(types) and types[0] == "text" and self.kinds[0] != "text"
            note = note or (
                not {"number", "date"} & set(types) and any(cell.casefold().startswith("end of") for cell in last)
            )
            if not (note or (_SUMMARY.match(label) and "date" not in types)):
                break
            warn(f"footer {len(body)}", f"{self.cells.where(body.index[-1])}: left out the closing row {label!r}.")
            body = body.iloc[:-1]
        return body

    def _check_widths(self) -> None:
        """A value with no header, past the last column, is usually half of a number cut at its comma."""
        if not self.headed or self.cells.separator != ",":
            return
        last = max(c for c, name in enumerate(self.names) if name or c == 0)
        for column in range(last + 1, len(self.names)):
            stray = self.body[column][self.body[column].str.strip() != ""]
            if len(stray) and kind_of(numbers.tidy(stray.iloc[0])) == "number":
                if column == len(self.names) - 1 == last + 1 and self.kinds[0] == "text":
                    continue
                raise SocfwError(
                    f"{self.cells.where(stray.index[0])} has more fields than the header. If a number there holds a "
                    "comma, put it in quotes, or save the file with semicolons."
                )

    @cached_property
    def runs(self) -> list[periods.Run]:
        """The columns of numbers whose headings count, as hours do."""
        return periods.runs([name * (kind in ("number", "missing")) for name, kind in zip(self.names, self.kinds)])

    def where(self, position: int) -> str:
        return self.cells.where(int(self.body.index[position]))

    def label(self, column: int) -> str:
        return self.names[column] or (f"column {column + 1}" if len(self.names) > 1 else "value")

    def values(self, column: int) -> np.ndarray:
        """The column's values, with NaN where one is missing."""
        codes, distinct = pd.factorize(self.body[column].to_numpy())
        if len(distinct) > 5000 and self.decimal != "," and (quick := _plain(distinct)) is not None:
            if self._mark(column, [numbers.read(numbers.tidy(c)) for c in distinct[:5000]], distinct, codes) == ".":
                return quick[codes]
        texts = [numbers.tidy(cell) for cell in distinct]
        readings = [numbers.read(text) for text in texts]
        mark, values, currency = self._mark(column, readings, distinct, codes), np.full(len(texts), np.nan), ""
        for k, (text, found) in enumerate(zip(texts, readings)):
            if numbers.is_missing(text):
                continue
            value = found and (found.point if mark == "." else found.comma)
            currency = currency or (found.currency if found else "")
            if found is None or (value is not None and not np.isfinite(value)):
                why = "is not a finite number"
            elif value is None:
                why = f"is not a number with the decimal mark {mark!r}"
            elif found.currency not in ("", currency):
                why = f"is not in {currency}, as earlier rows are"
            else:
                values[k] = value
                continue
            if _GARBLED.search(text):
                why += ", perhaps because the file needs encoding= (--encoding)"
            raise SocfwError(
                f"{self.where(int(np.argmax(codes == k)))}: {text[:60]!r} in {self.label(column)!r} {why}. "
                "Correct it, or empty the cell to skip the row."
            )
        return values[codes]

    @cached_property
    def _marks_of_all_columns(self) -> dict[str, int]:
        cells = self.body.iloc[:HEAD_ROWS, [c for c, kind in enumerate(self.kinds) if kind == "number"]]
        return numbers.proven_marks(numbers.read(numbers.tidy(cell)) for cell in cells.to_numpy().ravel())

    def _mark(self, column: int, readings: list[numbers.Reading | None], distinct: Any, codes: np.ndarray) -> str:
        """The decimal mark: as told, or as shown by this column, or by the other number columns."""
        if self.decimal:
            return self.decimal
        proven = numbers.proven_marks(readings)
        if any(proven.values()):
            return max(proven, key=lambda mark: proven[mark])
        unsure = [k for k, found in enumerate(readings) if found and found.point != found.comma]
        if not unsure:
            return "."
        proven = self._marks_of_all_columns
        if sum(map(bool, proven.values())) == 1:
            return max(proven, key=lambda mark: proven[mark])
        # 1.234 is a decimal, unless the file looks continental or it stands among the likes of 987. A program that
        # writes times as 2024-03-01T18:00 does not group thousands, whatever its separator.
        continental = (
            self.cells.separator == ";"
            and not self.body.iloc[0].str.match(r"\s*\d{4}-\d\d-\d\d(T| [\d:]{8}[.+Z])").any()
        )
        hundreds = any(found and found.point == found.comma and abs(found.point or 0) >= 100 for found in readings)
        if (
            all("," not in distinct[k] for k in unsure)
            and not continental
            and not (hundreds and self.cells.separator != ",")
        ):
            return "."
        found = readings[unsure[0]]
        raise SocfwError(
            f"{self.where(int(np.argmax(codes == unsure[0])))}: {distinct[unsure[0]].strip()!r} in "
            f"{self.label(column)!r} may be "
            f"{found and found.point:g} or {found and found.comma:g}. Set decimal='.' or ',' (--decimal)."
        )


def _plain(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, for a large column of ordinary numbers."""
    try:
        values = np.where(cells == "", "nan", cells).astype(float)
    except ValueError:
        return None
    return None if np.isinf(values).any() or "_" in "".join(cells) else values


def read_table(path: Source, *, decimal: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    r"""Read a table of parameters, as leniently as `read_samples` reads samples.

    Args:
        path: A path, an open file, or "-" for standard input.
        decimal: The decimal mark, "." or ",", if the file leaves it ambiguous.
        encoding: The text encoding, for a file in neither Unicode nor Windows-1252.

    Returns:
        The columns of numbers, indexed by the first column. All labels are in lower case, and
        missing numbers are NaN.

    Example:
        >>> import io, socfw
        >>> plants = socfw.read_table(io.StringIO("Plant,Capacity,Cost\nCoal,150,20.5\nGas,80,35\n"))
        >>> plants["cost"].to_dict()
        {'coal': 20.5, 'gas': 35.0}
    """
    table = Table(cell_reader.load(path, encoding=encoding, separator=None, decimal=decimal, sheet=None), [], decimal)
    if table.cells.sheets:
        raise SocfwError(f"{table.cells.name} has tables on the sheets {list(table.cells.sheets.values())}. Keep one.")
    kept = [
        c for c, kind in enumerate(table.kinds) if c and (kind == "number" or (kind == "missing" and table.names[c]))
    ]
    labels = [fold(cell) for cell in table.body[0]]
    index = table.values(0) if table.kinds[0] == "number" else labels
    frame = pd.DataFrame({fold(table.label(c)): table.values(c) for c in kept}, index=index)
    return frame[frame.notna().any(axis=1).to_numpy() | [not numbers.is_missing(label) for label in labels]]
