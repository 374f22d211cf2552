"""Standard output and error on a full disk: the command still does its work and writes its files."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..errors import SocfwError
from ..writing import NO_ROOM, cannot_write


class _Guarded:
    """A stream that notes the lack of room as its `fault`, and discards what follows."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.fault: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            self.fault = error
            discard(self._stream)

    def write(self, text: str) -> int:
        with self._noting():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._noting():
            self._stream.flush()


def discard(stream: Any) -> None:
    """Otherwise Python fails again at exit, when it flushes what is left."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def guarded_errors() -> Iterator[None]:
    """Remarks that cannot be written are lost, and no more."""
    stream = sys.stderr
    sys.stderr = stream and _Guarded(stream)
    try:
        yield
    finally:
        sys.stderr = stream


@contextmanager
def guarded_output() -> Iterator[None]:
    """A result that could not be printed is an error, once the command has done the rest."""
    if (stream := sys.stdout) is None:
        yield
        return
    sys.stdout = guard = _Guarded(stream)
    try:
        yield
    finally:
        sys.stdout = stream
        guard.flush()
        if guard.fault and isinstance(sys.exception(), SystemExit | None):
            raise SocfwError(cannot_write("to standard output", guard.fault))
