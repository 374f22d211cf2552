"""Whose code a module holds, and what a function reads."""

import dis
import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
_BUILT_IN = ("socfw", "problems")


@cache
def _is_library_file(path: str) -> bool:
    return path.startswith(_LIBRARY_FOLDERS) or "site-packages" in path or "dist-packages" in path


def is_built_in(name: str) -> bool:
    # A user's own problems.py is not our package.
    top = name.split(".")[0]
    return top == "socfw" or (top in _BUILT_IN and hasattr(sys.modules.get(top), "ROSPClosedForm"))


def is_library(name: str) -> bool:
    module = sys.modules.get(name)
    if name == "__main__" or module is None:
        return False
    path = getattr(module, "__file__", None)
    return _is_library_file(path) if path else name.split(".")[0] in sys.stdlib_module_names


def codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


def globals_read(code: CodeType) -> list[str]:
    """A list that is only appended to is a log, not an input."""
    steps = [step for part in codes(code) for step in dis.get_instructions(part)]
    loads = [(a.argval, b.argval) for a, b in zip(steps, steps[1:]) if a.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    return sorted({name for name, then in loads if not (isinstance(then, str) and then == "append")})


def imported_inside(function: FunctionType) -> list[ModuleType]:
    """The user's modules that its body imports. They are imported now, so that a first call changes nothing."""
    found = []
    for part in codes(function.__code__):
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:]):
            if step.opname != "IMPORT_NAME":
                continue
            with suppress(ImportError, ValueError):  # the function may well expect that
                name = importlib.util.resolve_name(
                    "." * level.argval + step.argval, function.__globals__.get("__package__")
                )
                top = name.split(".")[0]
                spec = importlib.util.find_spec(top)
                others = top == "socfw" or top in sys.stdlib_module_names
                if spec and not others and not _is_library_file(spec.origin or ""):
                    found += [importlib.__import__(name, fromlist=members.argval or ())]
    return found


def is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is cell.cell_contents
    except ValueError:
        return False
