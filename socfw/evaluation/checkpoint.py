"""A study's finished tasks on disk: a header line, then one line of JSON for each task."""

import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ..errors import SocfwError
from ..model.distributions import Discrete, Parametric
from ..model.policy import GreedyPolicy
from ..model.problem import Interface, parameters

_FORMAT, _VERSION = "socfw-checkpoint", 1


def _ours(kind: Any) -> bool:
    return str(kind.__module__).split(".")[0] in ("socfw", "problems", "numpy", "scipy", "builtins", "abc")


def outline(value: Any, depth: int = 0) -> Any:
    """A description that is the same in any process for equal settings.

    Built-in parts are given by their name and the options that differ from the defaults, so that a
    later release agrees. A user's functions are given by their code and the values that they capture.
    """

    def inner(part: Any) -> Any:
        return outline(part, depth + 1) if depth < 12 else None

    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int | float | np.number):
        return repr(float(value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [value.shape, hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()]
    if isinstance(value, Mapping):
        return [[str(key), inner(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray):
        return [inner(item) for item in value]
    if isinstance(value, Discrete):
        return inner([value.values, value.probabilities])
    if isinstance(value, Parametric) or hasattr(value, "rvs") or hasattr(value, "icdf"):
        source = value if isinstance(value, Parametric) else None
        return inner(source.sample(8, np.random.default_rng(0))) if source else inner([value.mean(), value.support()])
    if isinstance(value, GreedyPolicy):
        learnt = [getattr(value, name, None) for name in ("costs", "arrays", "believed", "depth")]
        return [type(value).__name__, inner(learnt), inner([b.atoms for b in getattr(value, "beliefs", [])])]
    if isinstance(value, CodeType):
        return [value.co_code.hex(), inner(value.co_consts), value.co_names]
    if isinstance(value, FunctionType) and not _ours(value):
        captured = [cell.cell_contents for cell in value.__closure__ or () if not isinstance(cell.cell_contents, type)]
        shared = [value.__globals__.get(name) for name in value.__code__.co_names]
        numbers = [item for item in shared if isinstance(item, int | float | np.ndarray)]
        return inner([value.__code__, value.__defaults__, captured, numbers])
    if isinstance(value, type | ModuleType) or inspect.isroutine(value):
        return getattr(value, "__name__", "")
    kind = type(value)
    if isinstance(value, Interface) and _ours(kind):
        defaults = inspect.signature(kind.__init__).parameters
        given = {
            k: v for k, v in parameters(value).items() if k != "progress" and inner(v) != inner(defaults[k].default)
        }
        return [kind.__name__, inner(dict(sorted(given.items())))]
    if hasattr(value, "to_numpy"):
        return inner(value.to_numpy())
    methods = {n: m for c in kind.__mro__ if not _ours(c) for n, m in vars(c).items() if not n.startswith("_")}
    fields = {n: v for n, v in getattr(value, "__dict__", {}).items() if not n.startswith("_") and n != "problem"}
    return [
        kind.__name__,
        inner(methods),
        inner(fields),
        inner([getattr(value, n, None) for n in ("func", "args", "keywords")]),
    ]


class Checkpoint:
    """Opens or starts the file. A line cut short by a kill is dropped; nothing else is ever rewritten."""

    def __init__(self, path: Any, settings: dict[str, Any]) -> None:
        self.path = Path(path)
        digests = {k: hashlib.sha256(json.dumps(outline(v)).encode()).hexdigest() for k, v in settings.items()}
        header = {"format": _FORMAT, "version": _VERSION, "settings": digests}
        self.finished: dict[tuple[int, ...], Any] = {}
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
            if b"\n" not in content and json.dumps(header).encode().startswith(content):
                self.path.write_text(json.dumps(header) + "\n")
                return
            *lines, partial = content.split(b"\n")
            self._read(lines, digests)
            if partial:
                os.truncate(self.path, len(content) - len(partial))
        except OSError as error:
            raise SocfwError(f"The checkpoint {self.path} cannot be used: {error.strerror}.") from error

    def _read(self, lines: list[bytes], digests: dict[str, str]) -> None:
        try:
            header = json.loads(lines[0])
            if header["format"] != _FORMAT:
                raise ValueError
            if header["version"] > _VERSION:
                raise SocfwError(f"The checkpoint {self.path} is from a newer socfw. Upgrade to resume it.")
            if changed := [name for name, digest in header["settings"].items() if digests.get(name) != digest]:
                raise SocfwError(
                    f"The checkpoint {self.path} was made with different settings ({', '.join(changed)}). "
                    "Restore them, or give another path."
                )
            for entry in map(json.loads, lines[1:]):
                self.finished[tuple(entry["task"])] = entry["result"]
        except (ValueError, KeyError, IndexError, TypeError):
            raise SocfwError(f"{self.path} is not a socfw checkpoint, or is damaged. Give another path.") from None

    def record(self, task: tuple[int, ...], result: Any) -> None:
        with self.path.open("a") as file:
            file.write(json.dumps({"task": list(task), "result": result}) + "\n")
            file.flush()
            os.fsync(file.fileno())
