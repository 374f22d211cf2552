"""Writes a file so that a kill cannot leave half of it."""

import errno
import os
import uuid
from pathlib import Path
from typing import Any

from .errors import SocfwError

NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def cannot_write(place: Any, error: OSError) -> str:
    remedy = " Free some space, or write to another disk." if error.errno in NO_ROOM else ""
    return f"Cannot write {place}: {error.strerror or error}.{remedy}"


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
        raise SocfwError(cannot_write(path, error)) from None
