"""The digests in a version 2 checkpoint. They are kept as they were released, so that those files resume."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..ambiguity.base import Belief
from ..expressions.graph import Expr
from ..model import stored_graphs as graphs
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Interface, Problem, parameters
from ..noise.distributions import Discrete, Parametric
from ..processes.base import Process
from ..search.lattice import Lattice
from ..solvers.base import Solution
from .origins import codes, globals_read, is_built_in, is_filled, is_library

# Attributes that record what has happened and decide nothing.
_RECORDS = {"extrapolations", "history", "progress"}
_DERIVED = {"planned", "forecast"}  # of a policy that plans: one follows from its beliefs, and one lasts for a call
_ADDED_SINCE = {"stamp", "stamps", "known", "ties_on_data"}  # of a clock, a history and a policy
# What Python itself puts in a class.
_CLASS_MACHINERY = {"_abc_impl", "_is_protocol", "__annotate_func__"}


class _Digester:
    def __init__(self) -> None:
        self._own_packages: set[str] = set()
        self._known: dict[int, tuple[Any, str]] = {}  # the value is held so that its id is not reused

    def __call__(self, value: Any) -> str:
        if value is None or isinstance(value, str | bytes | bool):
            return repr(value)
        if isinstance(value, int | float | np.integer | np.floating):
            return repr(int(value) if float(value).is_integer() else float(value))
        if id(value) not in self._known:
            self._known[id(value)] = value, "a cycle"
            text = "\n".join(map(self, self._parts(value)))
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._known[id(value)][1]

    def _is_users(self, module: Any) -> bool:
        name = str(module)
        return not is_built_in(name) and (name.split(".")[0] in self._own_packages or not is_library(name))

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray):
            content = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).hexdigest()
            return [str(value.dtype), value.shape, content]
        if isinstance(value, Mapping):
            return ["mapping", *value.keys(), *value.values()]
        if isinstance(value, list | tuple):
            return ["list", *value]
        if isinstance(value, Set):
            return ["set", *sorted(map(self, value))]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod | property | cached_property):
            return [getattr(value, name, None) for name in ("__func__", "fget", "func")]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, Interface) and not is_built_in(type(value).__module__):
            # A subclass of ours is a user's code even when it was installed.
            self._own_packages.add(type(value).__module__.split(".")[0])
            return [type(value), self._attributes(value)]
        if is_built_in(type(value).__module__):
            return self._built_in(value)
        if hasattr(value, "rvs") or hasattr(value, "icdf"):
            return self._distribution(value)
        if self._is_users(type(value).__module__) and hasattr(value, "__dict__"):
            return [type(value), self._attributes(value)]
        return self._foreign(value)

    def _function(self, function: FunctionType) -> list[Any]:
        captured = [cell.cell_contents for cell in function.__closure__ or () if is_filled(cell)]
        if not self._is_users(function.__module__):
            return [function.__qualname__, captured if "<locals>" in function.__code__.co_qualname else None]
        code, shared = function.__code__, function.__globals__
        read = [shared[name] for name in globals_read(code) if name in shared]
        names = sorted({name for part in codes(code) for name in part.co_names})
        # Of a user's module, such as one of settings, the attributes that this code names.
        modules = [item for item in (*read, *captured) if isinstance(item, ModuleType)]
        for module in modules:
            if self._is_users(module.__name__):
                found = [vars(module)[name] for name in names if name in vars(module)]
                modules += [item for item in found if isinstance(item, ModuleType) and item not in modules]
                read += found
        return [code, function.__defaults__, function.__kwdefaults__, captured, read, vars(function)]

    def _class(self, kind: type) -> list[Any]:
        if not self._is_users(kind.__module__):
            return [kind.__name__]
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if name not in _CLASS_MACHINERY
            and not inspect.ismemberdescriptor(member)
            and (not name.startswith("__") or (inspect.isfunction(member) and name not in ("__repr__", "__eq__")))
        }
        return [kind.__name__, kind.__bases__, members]

    def _attributes(self, value: Any) -> dict[str, Any]:
        """What pickling would keep, less caches."""
        kind, state = type(value), value.__getstate__()
        if not isinstance(state, dict):
            return {"state": state}
        cached = {name for name in state if isinstance(getattr(kind, name, None), cached_property)}
        return {name: state[name] for name in sorted(state.keys() - cached)}

    def _built_in(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, Model):
            return self._model(value)
        if isinstance(value, Discrete):
            return [value.values, value.probabilities, value.names]
        if isinstance(value, Parametric):
            return list(value.parts)
        if isinstance(value, Lattice):
            return list(value.axes)
        if isinstance(value, Expr):
            return [graphs.to_table([value])]
        if isinstance(value, Belief):
            costs = np.random.default_rng(0).random((3, len(value.atoms)))
            return [
                value.atoms,
                np.round(value.weigh(costs), 9) if value.probabilities is None else value.probabilities,
                *filter(None, [value.onward, value.opening]),
            ]
        if isinstance(value, Solution):
            return [value.policy, list(value.beliefs)]
        if isinstance(value, Process):
            return [kind.__name__, {k: v for k, v in self._attributes(value).items() if k[0] != "_"}]
        if isinstance(value, Policy):
            learnt = {k: v for k, v in self._attributes(value).items() if k not in _RECORDS and k[0] != "_"}
            if "arrays" in learnt:
                learnt["arrays"] = {k: v for k, v in learnt["arrays"].items() if k not in _RECORDS}
            # A solver's working parts hold compiled code. What they were built from is in the other attributes.
            operator = learnt.pop("operator", None)
            learnt = {k: v for k, v in learnt.items() if k not in _DERIVED | _ADDED_SINCE}
            return [kind.__name__, learnt, operator and [operator.programs, replace(operator.effort, spent=[])]]
        if isinstance(value, Interface):
            usual = inspect.signature(kind.__init__).parameters
            given = {k: v for k, v in parameters(value).items() if k not in _RECORDS}
            return [kind.__name__, {k: v for k, v in sorted(given.items()) if self(v) != self(usual[k].default)}]
        kept = {k: v for k, v in self._attributes(value).items() if k[0] != "_" and k not in _ADDED_SINCE}
        return [kind.__name__, kept]

    def _model(self, model: Model) -> list[Any]:
        """What the problem computes, exactly, if it was traced. Otherwise, and if it fits itself, its code too."""
        problem, kind, layouts = model.problem, type(model.problem), (model.states, model.noises, model.controls)
        tables = [graphs.to_table(stage.terms) for stage in model.stages]
        traced = all(table is not None for table in tables) and (kind.fit, kind.observe) == (
            Problem.fit,
            Problem.observe,
        )
        return [
            [model.sign, model.accuracy, model.discount, model.graph.successors, model.graph.initial],
            [[layout.labels, layout.lower, layout.upper, layout.integer, layout.initial] for layout in layouts],
            [[equal for _, equal in stage.rows] for stage in model.stages],
            tables,
            None if traced else problem,
            *([model.process] if model.process is not None else []),
        ]

    def _distribution(self, given: Any) -> list[Any]:
        """Its parameters where SciPy shows them, any code of the user's, and its draws."""
        family, rng = getattr(given, "dist", given), np.random.default_rng(0)
        shown = [getattr(given, name, None) for name in ("args", "kwds", "components", "weights")]
        shown += [getattr(family, name, None) for name in ("a", "b", "xk", "pk", "_histogram")]
        if self._is_users(type(family).__module__):
            shown.append({k: v for k, v in vars(family).items() if k[0] != "_" and not callable(v)})
        try:
            draws = given.rvs(size=16, random_state=rng) if hasattr(given, "rvs") else given.sample(16, rng=rng)
        except (TypeError, ValueError):
            draws = None  # a family without its parameters, such as scipy.stats.norm in a user's function
        return [type(family), shown, np.asarray(draws, dtype=np.float32), None if hasattr(given, "rvs") else str(given)]

    def _foreign(self, value: Any) -> list[Any]:
        """A library's object: a table by its content, a wrapper by its function, the rest as it would be pickled."""
        if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
            return [np.asarray(part) for part in (value, *getattr(value, "axes", ()))]
        if callable(value) and (inner := getattr(value, "__wrapped__", None) or getattr(value, "pyfunc", None)):
            return [inner]
        try:
            recipe = value.__reduce_ex__(2)
        except Exception:
            return [type(value).__name__]  # a lock, a file or the like
        if isinstance(recipe, str):
            return [recipe]
        parts = [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
        return [
            type(value),
            [
                dict(sorted(part.items(), key=lambda item: str(item[0]))) if type(part) is dict else part
                for part in parts
            ],
        ]


def digests(settings: dict[str, Any]) -> dict[str, str]:
    return {name: _Digester()([value]) for name, value in settings.items()}
