"""Bytes in and out: size limits, gzip, text encodings and atomic writes."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Callable
from typing import IO, Any, TypeAlias

from ..errors import SocfwError

FilePath: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = FilePath | IO[Any]  # "-" is standard input
Watch = Callable[[bytes], None]
# The bytes with which each kind of file begins. An .xlsx is a zip; an .xls or an encrypted workbook is OLE.
GZIP, ZIP, OLE, PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15"
_JSON = re.compile(r"""\s*(\{\s*["}]|\[\s*([\[{\]]|(-?[\d.eE+-]+|null|"[^"]*")\s*,))""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def title(source: Any) -> str:
    """What messages call the source."""
    if hasattr(source, "read"):
        return str(getattr(source, "name", "the input"))
    return "standard input" if source == "-" else str(source)


def too_large(name: str, limit: int, how: str = "is") -> SocfwError:
    return SocfwError(f"{name} {how} over the limit of {limit / 2**20:,.0f} MiB. Split it or thin it out.")


def _drain(stream: Any, limit: int, watch: Watch | None) -> bytes | None:
    """Everything in the stream, or None as soon as it passes the limit. `watch` sees each piece, and may raise."""
    chunks, size = [], 0
    while chunk := stream.read(2**22):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size += len(chunks[-1])
        if size > limit:
            return None
        if watch:
            watch(chunks[-1])
    return b"".join(chunks)


def read_bytes(source: Any, limit: int, watch: Watch | None = None) -> bytes:
    """From a path, an open file, or "-" for standard input."""
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise SocfwError(f"Expected a path or an open file, not {type(source).__name__}.")
    try:
        if hasattr(source, "read") or source == "-":
            content = _drain(getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else source, limit, watch)
        else:
            with open(source, "rb") as file:
                content = None if os.fstat(file.fileno()).st_size > limit else _drain(file, limit, watch)
    except OSError as error:
        raise SocfwError(f"Cannot read {title(source)}: {error.strerror or error}.") from None
    if content is None:
        raise too_large(title(source), limit)
    return content


def unpacked(content: bytes, name: str, limit: int, watch: Watch | None = None) -> bytes:
    """The content, gunzipped if it is gzip."""
    if not content.startswith(GZIP):
        return content
    try:
        plain = _drain(gzip.GzipFile(fileobj=io.BytesIO(content)), limit, watch)
    except (OSError, EOFError, zlib.error) as error:
        raise SocfwError(f"{name} is a damaged or truncated gzip file ({error}).") from None
    if plain is None:
        raise too_large(name, limit, "unpacks to")
    return plain


def _unicode_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32 by its byte-order mark, or UTF-16 by the zero byte that goes with each digit."""
    for mark, codec in _MARKS:
        if content.startswith(mark):
            return codec
    head = content[:2000]
    if head.count(0) <= len(head) / 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def is_json(content: bytes) -> bool:
    """By how it begins, which a title such as [Prices] does not share."""
    head = content[:2000]
    return bool(_JSON.match(head.decode(_unicode_encoding(head) or "utf-8", errors="replace").lstrip("\ufeff")))


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    return decoded(content, name, encoding)[0]


def decoded(content: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text and its encoding: as told, else as UTF-16 or UTF-32 if it is, else as UTF-8, else as Windows-1252."""
    # Not charset-normalizer: a table of numbers has too few letters to guess from. Of the 21 Windows-1252
    # files in benchmarks/readers.py it decodes 3 rightly (an accented header turns Arabic or Chinese), and 12
    # when it may choose among five encodings only. It then does better than this on cp1251 and Shift-JIS,
    # whose names need `encoding` here. Digits are the same in all of these.
    if encoding is None:
        encoding = _unicode_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise SocfwError(f"{name} cannot be read as {encoding}: {error}. Set encoding (--encoding).") from None
        text, encoding = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), "cp1252"
    return text.replace("\ufeff", ""), encoding or "utf-8"
