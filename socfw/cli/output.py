"""What the commands print. Results go to standard output; warnings and progress to standard error."""

import json
import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import SocfwWarning


def printable(text: str) -> str:
    """Text from a user's file must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str, *, aside: bool = False) -> None:
    """Print a result, or with `aside` a remark on standard error, in what the terminal can encode."""
    stream = sys.stderr if aside else sys.stdout
    print(printable(text).encode(stream.encoding or "utf-8", "replace").decode(stream.encoding or "utf-8"), file=stream)


@contextmanager
def reporting_warnings() -> Iterator[list[str]]:
    """Print each warning once, plainly, and keep it for the JSON and the report."""
    notes: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            say(f"Warning: {message}", aside=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SocfwWarning)
        warnings.showwarning = show
        yield notes


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(content: dict[str, Any], notes: list[str]) -> None:
    print(json.dumps(_plain(content | {"warnings": notes}), indent=2, allow_nan=False))


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value))


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Columns are never cut: in a narrow terminal a long line wraps instead."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    values = [[_plain(value) for value in row] for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for k, name in enumerate(header):
        table.add_column(
            Text(name), justify="left" if any(isinstance(row[k], str | list) for row in values) else "right"
        )
    for row in values:
        table.add_row(*(Text(_cell(value)) for value in row))
    Console(width=1000).print(table)
