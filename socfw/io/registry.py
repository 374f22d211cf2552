"""Problems that installed packages register under the entry-point group `socfw.problems`."""

import importlib
import importlib.util
import sys
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from ..errors import SocfwError, suggest

_ALIAS = "_socfw_installed_"


def registered() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="socfw.problems")}


def registered_name(kind: type) -> str | None:
    target = f"{kind.__module__.removeprefix(_ALIAS)}:{kind.__qualname__}"
    return next((name for name, entry in registered().items() if entry.value == target), None)


def registered_class(name: str) -> Any:
    entries = registered()
    if name not in entries:
        raise SocfwError(f"There is no registered problem {name!r}. {suggest(name, sorted(entries))}")
    entry = entries[name]
    top, dot, rest = entry.module.partition(".")
    return getattr(importlib.import_module(_installed_package(entry, top) + dot + rest), entry.attr)


def _installed_package(entry: EntryPoint, top: str) -> str:
    """The name under which the installed package can be imported, even past a user's file of that name."""
    roots = [Path(str(entry.dist.locate_file("")))] if entry.dist else []
    relative = Path(*entry.module.split("."))
    home = next(
        (root / top for root in [*roots, *map(Path, sys.path)] if (root / relative).with_suffix(".py").exists()), None
    )
    found = getattr(sys.modules[top], "__spec__", None) if top in sys.modules else importlib.util.find_spec(top)
    if home is None or not home.is_dir():
        return top
    if found and found.origin and Path(found.origin).parent.resolve() == home.resolve():
        return top  # nothing hides it
    if _ALIAS + top not in sys.modules:
        import_file(_ALIAS + top, home / "__init__.py")
    return _ALIAS + top


def import_file(name: str, path: Path) -> Any:
    """Import a file under a name of our choosing. Workers cannot import that name, so they get it by value."""
    import cloudpickle

    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise SocfwError(f"{path} is not a Python file.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)
    return module
