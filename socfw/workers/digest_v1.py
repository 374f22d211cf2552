"""The digests in a version 1 checkpoint. They are kept as they were released, so that those files resume."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ..model.fingerprint import ADDED
from ..model.policy import GreedyPolicy
from ..model.problem import Interface, parameters
from ..noise.distributions import Discrete, Parametric

_RENAMED = {"PlanningPolicy": "TreePolicy"}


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
        return [
            _RENAMED.get(type(value).__name__, type(value).__name__),
            inner(learnt),
            inner([b.atoms for b in getattr(value, "beliefs", [])]),
        ]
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


def digests(settings: dict[str, Any]) -> dict[str, str]:
    problem = {name: array for name, array in settings["problem"].items() if not name.startswith(ADDED)}
    released = settings | {"problem": problem}
    return {k: hashlib.sha256(json.dumps(outline(v)).encode()).hexdigest() for k, v in released.items()}
