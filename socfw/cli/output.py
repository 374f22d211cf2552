"""What the commands print. Results go to standard output; warnings and progress to standard error."""

import json
import math
import re
import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import SocfwWarning

_WIDEST_PROSE = 80  # characters: longer lines are hard to read


def printable(text: str) -> str:
    """Text from a user's file must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str, *, aside: bool = False) -> None:
    """Print a result, or with `aside` a remark on standard error, in what the terminal can encode."""
    stream = sys.stderr if aside else sys.stdout
    print(printable(text).encode(stream.encoding or "utf-8", "replace").decode(stream.encoding or "utf-8"), file=stream)


def tell(text: str, *, aside: bool = False) -> None:
    """Print sentences. A terminal gets them wrapped between words; a pipe or a log gets each line whole."""
    if (stream := sys.stderr if aside else sys.stdout) and stream.isatty():
        width = min(shutil.get_terminal_size().columns, _WIDEST_PROSE)
        wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
        text = "\n".join(map(wrapper.fill, text.split("\n")))
    say(text, aside=aside)


@contextmanager
def reporting_warnings() -> Iterator[list[str]]:
    """Print each warning once, plainly, and keep it for the JSON and the report."""
    notes: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            tell(f"Warning: {message}", aside=True)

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
    if isinstance(value, list):
        return f"[{', '.join(map(_cell, value))}]"
    if value is None:
        return "-"
    return f"{value + 0.0:.6g}" if isinstance(value, float) else str(value)


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """For rows of unlike things, so each number has its own digits."""
    from ..studies.sections import Column, text_table

    columns = [
        Column(heading, list(map(_cell, values)), not any(isinstance(value, str | list) for value in values))
        for heading, *values in zip(header, *(map(_plain, row) for row in rows))
    ]
    say(text_table(columns))
