"""Bytes in and out: size limits, gzip, text encodings and atomic writes."""

import codecs
import gzip
import io
import os
import sys
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import SocfwError

Watch = Callable[[bytes], None]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def title(source: Any) -> str:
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
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        plain = _drain(gzip.GzipFile(fileobj=io.BytesIO(content)), limit, watch)
    except (OSError, EOFError, zlib.error) as error:
        raise SocfwError(f"{name} is a damaged or truncated gzip file ({error}).") from None
    if plain is None:
        raise too_large(name, limit, "unpacks to")
    return plain


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """By its byte-order mark, else as UTF-8, else as Windows-1252, in which digits are what they are
    in every legacy code page."""
    if encoding is None:
        encoding = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:2000].count(0) > len(content[:2000]) / 4:
        encoding = "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise SocfwError(f"{name} cannot be read as {encoding}: {error}. Set encoding (--encoding).") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\ufeff", "")


def write_atomically(path: Any, content: bytes) -> None:
    """The file is either as it was or whole, whenever the process is killed."""
    if not isinstance(path, str | os.PathLike):
        raise SocfwError(f"Expected a path, not {type(path).__name__}.")
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a device or a pipe must not be replaced
            return
        try:
            with open(temporary, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                os.chmod(temporary, target.stat().st_mode)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise SocfwError(f"Cannot write {path}: {error.strerror or error}.") from None
