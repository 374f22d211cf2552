"""A file of any format as a rectangle of strings."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...errors import SocfwError
from .. import files
from . import archive, delimited, limits, parquet, records, workbook
from .origin import Origin


@dataclass
class Cells:
    """`frame` is indexed by row number, from 1. `separator` is None unless the file is delimited text.

    Where several sheets were joined, `sheets` has each one's title, by the number that its rows were raised by.
    JSON and Parquet name their columns, and those names are row 0. Parquet may name a time `zone` too.
    `reader` is a call of pandas that reads the same cells, without its closing bracket; or empty if no one call does.
    """

    origin: Origin
    frame: pd.DataFrame
    separator: str | None
    reader: str
    sheets: dict[int, str] = field(default_factory=dict)
    zone: str | None = None

    @property
    def name(self) -> str:
        return self.origin.name

    @property
    def has_names(self) -> bool:
        return 0 in self.frame.index

    def where(self, row: int) -> str:
        """The row's place in the file, for a message."""
        if self.sheets:
            before = max(shift for shift in self.sheets if shift < row)
            return f"{self.name}, sheet {self.sheets[before]!r}, row {row - before}"
        if self.separator is None:
            return f"{self.name}, row {row}"
        earlier = self.frame.loc[: row - 1]
        breaks_in_cells = sum("".join(earlier[column]).count("\n") for column in earlier)
        return f"{self.name}, line {row + breaks_in_cells}"

    def refusal(self, cause: str, tidied: str, options: str) -> SocfwError:
        """For a layout that is not understood. pandas reads the file with `options`, as `table`, and then `tidied`."""
        if not self.reader:
            return SocfwError(f"{self.name} {cause} Flatten it with pandas.json_normalize, and save it as CSV.")
        opening = f"{self.reader})" if self.has_names else f"{self.reader}, {options})"
        # A semicolon is kept, because it tells how to read a number such as 1.234.
        return self.origin.refusal(cause, opening, tidied, ";" if self.separator == ";" else ",")


def load(
    source: files.Source,
    *,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    sheet: str | None,
    wanted: list[str] | None = None,
) -> Cells:
    """The format is told by the content. Of several tables in JSON, that with the `wanted` columns is taken."""
    origin = Origin.of(source)
    content, origin = _gunzipped(files.read_bytes(source, limits.FILE_BYTES, limits.LineWatch(origin.name)), origin)
    if zipped := archive.opened(content):
        content, origin, sheet = archive.member(zipped, origin, sheet)
        content, origin = _gunzipped(content, origin)
        if archive.opened(content):
            raise SocfwError(f"{origin.name} is a zip inside a zip. Unzip the outer one first.")
    name = origin.name
    if content.startswith((files.ZIP, files.OLE)):
        frame, sheets = workbook.read(content, name, sheet)
        reader = f"pd.read_excel({origin.handle}, sheet_name={sheets[0]!r}"
        return Cells(origin, frame, None, reader, sheets if len(sheets) > 1 else {})
    if content.startswith(files.PARQUET):
        frame = parquet.read(content, name)
        if frame.index.names == [None] and frame.index.dtype.kind == "i":
            return _from_frame(origin, frame, f"pd.read_parquet({origin.handle}")
        return _from_frame(
            origin, frame.reset_index(allow_duplicates=True), f"pd.read_parquet({origin.handle}).reset_index("
        )
    is_json = files.is_json(content)
    text, encoding = files.decoded(content, name, encoding)
    del content  # a large file should not be held twice
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x00\x1a")
    if is_json:
        frame, reader = records.read(text, origin, sheet, wanted or [])
        return _from_frame(origin.through("json", origin.handle), frame, reader)
    _refuse_markup(text, origin)
    frame, separator = delimited.read(text, name, separator, decimal)
    parting = r"\s+" if separator == " " else separator
    decoding = "" if encoding == "utf-8" else f", encoding={encoding!r}, encoding_errors='replace'"
    reader = f"pd.read_csv({origin.handle}, sep={parting!r}{decoding}, dtype=str, index_col=False"
    return Cells(origin, frame, separator, reader)


def _gunzipped(content: bytes, origin: Origin) -> tuple[bytes, Origin]:
    if not content.startswith(files.GZIP):
        return content, origin
    plain = files.unpacked(content, origin.name, limits.FILE_BYTES, limits.LineWatch(origin.name))
    return plain, origin.through("gzip", f"gzip.open({origin.handle})")


def _from_frame(origin: Origin, frame: pd.DataFrame, reader: str) -> Cells:
    cells = np.empty((len(frame) + 1, frame.shape[1]), dtype=object)
    for place, (name, column) in enumerate(frame.items()):
        codes, distinct = pd.factorize(column)
        cells[0, place] = workbook.as_text(name)
        cells[1:, place] = np.array([*map(workbook.as_text, distinct), ""], dtype=object)[codes]  # -1 is missing
    limits.check_cells(origin.name, cells[1:])
    zones = {str(column.dt.tz) for _, column in frame.items() if column.dtype.kind == "M"}
    zone = zones.pop() if len(zones) == 1 else ""
    named = re.fullmatch(r"\w+(/[\w-]+)+", zone)  # any other is told by the offsets
    return Cells(origin, pd.DataFrame(cells, dtype=object), None, reader, zone=zone if named else None)


def _refuse_markup(text: str, origin: Origin) -> None:
    head = text[:200_000]
    if not re.match(r"\s*<[?!\w][^<>]*>\s*<", head):
        return
    if re.search(r"<(html|table)\b", head, re.IGNORECASE) and not re.search("<Workbook", head):
        raise origin.refusal(
            "is a web page, which a failed download may be too. If it shows the table, pip install lxml.",
            f"max(pd.read_html({origin.handle}), key=len)",
            "table",
        )
    # The rows are the commonest element that has attributes or other elements.
    tags = Counter(re.findall(r"<(?:\w+:)?([\w.-]+)(?=\s+[^<>]*=[^<>]*/>|(?:\s[^<>]*)?>\s*<\w)", head))
    path = ".//{*}" + max(reversed(tags), key=tags.__getitem__, default="*")
    raise origin.refusal(
        "is XML, which socfw does not read.", f"pd.read_xml({origin.handle}, xpath={path!r}, parser='etree')", "table"
    )
