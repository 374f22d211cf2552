"""The one table in a zip."""

import io
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import PurePosixPath

from ...errors import SocfwError
from .. import files
from . import limits
from .origin import Origin

_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^/.])|/$")
_NOTES = re.compile(r"read_?-?me|licen[cs]e|meta_?dat|notes?\b|disclaimer|terms|citation|manifest", re.IGNORECASE)
_READERS = {".xlsx": "read_excel", ".xls": "read_excel", ".parquet": "read_parquet", ".json": "read_json"}
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".rdb", ".gz", ".jsonl", ".ndjson", *_READERS)
_MOST_LISTED = 12


def opened(content: bytes) -> zipfile.ZipFile | None:
    """None unless it is a zip of files. A workbook is a zip too, and its reader reports a damaged one."""
    if not content.startswith(files.ZIP):
        return None
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return None
    return None if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else archive


def _chosen(archive: zipfile.ZipFile, origin: Origin, sheet: str | None) -> str:
    names = [name for name in archive.namelist() if not _HIDDEN.search(name)]
    names = [name for name in names if sheet in (name, PurePosixPath(name).name)] or names
    names = [name for name in names if name.lower().endswith(_TABLES)] or names
    names = [name for name in names if not _NOTES.search(PurePosixPath(name).name)] or names
    if not names:
        raise SocfwError(f"{origin.name} is a zip with no table in it.")
    if len(names) == 1:
        return names[0]
    suffix = PurePosixPath(names[0]).suffix
    reader = _READERS.get(suffix.lower())
    options = "" if reader else ", sep=None, engine='python', dtype=str, encoding_errors='replace'"
    raise origin.through("zipfile", origin.handle).refusal(
        f"is a zip of {len(names):,} files, such as {names[:_MOST_LISTED]}. Choose one with sheet={names[0]!r} "
        "(--sheet), or join them if they are parts of one table.",
        f"pd.concat({{name: pd.{reader or 'read_csv'}(z.open(name){options}) "
        f"for z in [zipfile.ZipFile({origin.handle})] for name in {names!r}}}, names=['file'])",
        "table.reset_index('file')",
    )


def member(archive: zipfile.ZipFile, origin: Origin, sheet: str | None) -> tuple[bytes, Origin, str | None]:
    """The table's bytes and origin, and `sheet` unless it served to name the table."""
    info = archive.getinfo(_chosen(archive, origin, sheet))
    if info.file_size > limits.FILE_BYTES:
        raise files.too_large(origin.name, limits.FILE_BYTES, "unpacks to")
    # Other methods unpack a whole block at once, however large, so no limit would hold.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or info.flag_bits & 1:
        raise SocfwError(f"{origin.name} has a password or an unusual compression. Unzip it first.")
    name = f"{origin.name} ({info.filename!r})"
    try:
        with archive.open(info) as stream:
            content = files.read_bytes(stream, limits.FILE_BYTES, limits.LineWatch(name))
    except (zipfile.BadZipFile, EOFError, zlib.error, NotImplementedError, ValueError) as error:
        raise SocfwError(f"{origin.name} is a damaged or truncated zip ({error}). Download it again.") from None
    inner = origin.through("zipfile", f"zipfile.ZipFile({origin.handle}).open({info.filename!r})")
    named = sheet in (info.filename, PurePosixPath(info.filename).name)
    return content, replace(inner, name=name), None if named else sheet
