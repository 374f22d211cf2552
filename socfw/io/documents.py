"""JSON files that describe a problem: their limits, and errors that name the file."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import SocfwError
from . import files

SIZE_LIMIT, UNPACKED_LIMIT, NESTING_LIMIT = 2**27, 2**28, 64


def finite(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(float(value)):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(k for i, k in enumerate(keys) if k in keys[:i])!r} appears twice")
    return found


def nesting(text: str) -> int:
    """How deep the JSON nests, found without parsing it, since the parser recurses."""
    outside = re.sub(r'"[^"]*"', "", re.sub(r"\\.", "", text))
    marks = np.frombuffer(re.sub(r"[^\[\]{}]+", "", outside).encode(), dtype=np.uint8)
    opening = (marks == ord("[")) | (marks == ord("{"))
    return int(np.where(opening, np.int8(1), np.int8(-1)).cumsum(dtype=np.int32).max(initial=0))


@contextmanager
def reading(name: str, form: str) -> Iterator[None]:
    """Whatever is wrong with the file's content becomes an error that names it."""
    try:
        yield
    except SocfwError as error:
        raise SocfwError(f"{name}: {error}") from None
    except KeyError as error:
        raise SocfwError(f"{name} is not valid {form}: {error} is needed, but is missing or not defined.") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise SocfwError(f"{name} is not valid {form}: {error}.") from None


def read_json(path: files.Source, form: str) -> tuple[Any, bytes]:
    """The document, gzipped or not, and the file's bytes."""
    name, content = files.title(path), files.read_bytes(path, SIZE_LIMIT)
    text = files.decode(files.unpacked(content, name, UNPACKED_LIMIT), name)
    if nesting(text) > NESTING_LIMIT:
        raise SocfwError(f"{name} is nested more than {NESTING_LIMIT} levels deep, which no {form} file is.")
    with reading(name, form):
        return json.loads(text, object_pairs_hook=_unique), content
