"""A digest of everything that a setting's behaviour depends on, the same in any process.

A user's code counts with all that it reads: attributes, class attributes, closures and globals. Our own
parts count by their options, and a library's code by name. What cannot be seen into is refused.
"""

import enum
import hashlib
import inspect
from collections import defaultdict
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..errors import SocfwError
from ..model.model import Model
from ..model.problem import Interface
from .library_parts import array_parts, distribution_parts, is_scipy_distribution, object_parts, table_parts
from .origins import codes, globals_read, imported_inside, is_built_in, is_filled, is_library
from .own_parts import own_parts, without_caches

# What Python itself puts in a class.
_CLASS_MACHINERY = {"_abc_impl", "_is_protocol", "__annotate_func__", "__repr__", "__replace__"}
_CONTAINERS = dict, list, tuple, set, frozenset
# With these, code can read an attribute that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__"}


class Opaque(Exception):
    """`path` gathers the names that lead to the object, innermost first."""

    def __init__(self, value: Any) -> None:
        self.kind, self.path = f"{type(value).__module__}.{type(value).__qualname__}", list[str]()


class Digester:
    """Digests values, and notes in `modules` the user's modules whose code it met."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._own_packages: set[str] = set()
        self._known: dict[int, tuple[Any, str]] = {}  # the value is held so that its id is not reused
        self._depth = 0

    def __call__(self, value: Any) -> str:
        if value is None or type(value) in (str, bytes, bool):
            return repr(value)
        if type(value) is int or (isinstance(value, np.integer) and not isinstance(value, np.timedelta64)):
            return hex(value)
        if type(value) in (float, np.float64, np.float32, np.float16):
            return hex(int(value)) if float(value).is_integer() else repr(float(value))
        if id(value) not in self._known:
            self._known[id(value)] = value, f"a cycle to depth {self._depth}"
            self._depth += 1
            try:
                text = "\n".join(map(self, self._parts(value)))
            except Opaque as error:
                error.path += self._step(value)
                raise
            except Exception as error:
                raise Opaque(value) from error
            finally:
                self._depth -= 1
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._known[id(value)][1]

    def _step(self, value: Any) -> list[str]:
        """What the user would call this holder of an opaque object."""
        if isinstance(value, FunctionType | type):
            return [value.__name__]
        return [type(value).__name__] if self._is_users(type(value).__module__) else []

    def _is_users(self, module: Any) -> bool:
        name = str(module)
        own = not is_built_in(name) and (name.split(".")[0] in self._own_packages or not is_library(name))
        if own:
            self.modules.add(name)
        return own

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, _CONTAINERS):
            return self._container(value)
        if isinstance(value, CodeType):
            names = value.co_names, value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
            return [value.co_code, value.co_exceptiontable, value.co_consts, names]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            return [value.__name__, _members(value) if self._is_users(value.__name__) else None]
        if isinstance(value, enum.Enum):
            return [kind, value.name, value.value]
        if isinstance(value, Interface) and not is_built_in(kind.__module__):
            # A subclass of ours is a user's code even when it was installed.
            self._own_packages.add(kind.__module__.split(".")[0])
            return [kind, without_caches(kind, value.__getstate__())]
        if is_built_in(kind.__module__):
            if isinstance(value, Model):
                self._is_users(type(value.problem).__module__)
            return own_parts(value, self)
        if isinstance(value, np.ma.MaskedArray):
            return [kind, value.data, np.ma.getmaskarray(value)]
        content = array_parts(np.asarray(value)) if isinstance(value, np.ndarray) else table_parts(value)
        if content is not None:
            return [kind, content, self._further(value)]
        if is_scipy_distribution(value):
            return distribution_parts(value, self._is_users(type(getattr(value, "dist", value)).__module__))
        return object_parts(value)

    def _container(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, dict):
            content = ["mapping", *value.keys(), *value.values()]
        else:
            content = ["set", *sorted(map(self, value))] if isinstance(value, set | frozenset) else ["list", *value]
        if kind in _CONTAINERS:
            return content
        if is_built_in(kind.__module__):
            return [kind, content]
        default = value.default_factory if isinstance(value, defaultdict) else None
        return [kind, content, getattr(kind, "_fields", None), default, _state(value)]

    def _further(self, value: Any) -> Any:
        """What a subclass adds to an array or a table."""
        if isinstance(value, np.ndarray):
            return None if isinstance(value, np.memmap) else _state(value)
        if not self._is_users(type(value).__module__):
            return None
        return {name: item for name, item in sorted(vars(value).items()) if not name.startswith("_")}

    def _function(self, function: FunctionType) -> list[Any]:
        code, shared = function.__code__, function.__globals__
        captured = [cell.cell_contents for cell in function.__closure__ or () if is_filled(cell)]
        defaults = function.__defaults__, function.__kwdefaults__
        # A decorator copies `__module__` from what it wraps, but not the globals.
        home = str(shared.get("__name__"))
        if not self._is_users(home):
            made = [captured, defaults] if "<locals>" in code.co_qualname and not self._is_plain(function) else None
            return [home.split(".")[0], function.__qualname__, made]
        names = sorted({name for part in codes(code) for name in part.co_names})
        read = [shared[name] for name in globals_read(code) if name in shared]
        if "globals" in names:
            read.append(_members(shared))
        inputs = [*captured, *read, *imported_inside(function)]
        if not _REFLECTION.intersection(names):
            inputs = [self._named_in(item, names, ()) for item in inputs]
        return [code, defaults, inputs, vars(function)]

    def _is_plain(self, function: FunctionType) -> bool:
        """Whether it is a library's own function, though decorated, and not one that was made for the user."""
        home = inspect.getmodule(function)
        return home is not None and is_library(home.__name__) and vars(home).get(function.__qualname__) is function

    def _named_in(self, value: Any, names: list[str], within: tuple[ModuleType, ...]) -> Any:
        """Of a user's module, such as one of settings, only the attributes that some code names."""
        if not isinstance(value, ModuleType) or not self._is_users(value.__name__):
            return value
        if value in within:
            return value.__name__
        found = {
            name: self._named_in(vars(value)[name], names, (*within, value)) for name in names if name in vars(value)
        }
        # Code that names none of them hands the module on.
        return found or value

    def _class(self, kind: type) -> list[Any]:
        if not self._is_users(kind.__module__):
            return [kind.__module__.split(".")[0], kind.__qualname__]
        members = {name: member for name, member in sorted(vars(kind).items()) if _is_written(kind, name, member)}
        return [kind.__name__, kind.__bases__, members, list(kind) if issubclass(kind, enum.Enum) else None]


def _is_written(kind: type, name: str, member: Any) -> bool:
    """Whether a member of a class is the user's, and not Python's."""
    if name in _CLASS_MACHINERY or inspect.ismemberdescriptor(member) or inspect.isgetsetdescriptor(member):
        return False
    if issubclass(kind, enum.Enum) and name.startswith("_") and name.endswith("_"):
        return inspect.isfunction(member) and name != "_generate_next_value_"
    return not name.startswith("__") or callable(member) or isinstance(member, classmethod)


def _members(module: ModuleType | Mapping[str, Any]) -> dict[str, Any]:
    scope = vars(module) if isinstance(module, ModuleType) else module
    return {name: item for name, item in sorted(scope.items()) if not name.startswith(("__", "@"))}


def _state(value: Any) -> Any:
    return without_caches(type(value), object.__getstate__(value))


def digest(value: Any) -> str:
    return Digester()([value])


def digests(settings: Mapping[str, Any], option: str, modules: set[str] | None = None) -> dict[str, str]:
    """Of each setting. `option` is the argument that needs them, and `modules` gathers the user's that were met."""
    found = {}
    for name, value in settings.items():
        digester = Digester()
        try:
            found[name] = digester([value])
        except Opaque as error:
            holders = " > ".join(dict.fromkeys(reversed(error.path)))
            raise SocfwError(
                f"The setting {name!r} holds a {error.kind}{f' (in {holders})' if holders else ''}, whose contents "
                f"socfw cannot read, so it could not tell this study from another. Keep plain data such as numbers, "
                f"arrays or a DataFrame in its place, make it inside the method that uses it, or leave out {option}."
            ) from None
        if modules is not None:
            modules |= digester.modules
    return found
