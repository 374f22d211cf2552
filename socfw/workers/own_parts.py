"""What decides the behaviour of each of socfw's own objects, for a digest."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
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

# Attributes that record what has happened and decide nothing.
_RECORDS = {"extrapolations", "history", "progress"}
# The weights that a set gives differ between machines beyond this decimal.
_DECIMALS = 9


def without_caches(kind: type, state: Any) -> Any:
    """An object's state as pickling takes it, in order of name."""
    if type(state) is tuple:  # its dictionary and its slots
        return [without_caches(kind, part) for part in state]
    if type(state) is not dict or not all(isinstance(name, str) for name in state):
        return state
    kept = [name for name in state if not isinstance(getattr(kind, name, 0), cached_property)]
    return {name: state[name] for name in sorted(kept)}


def _public(value: Any) -> Any:
    state = without_caches(type(value), value.__getstate__())
    return {name: item for name, item in state.items() if name[0] != "_"} if isinstance(state, dict) else state or {}


def own_parts(value: Any, digest: Callable[[Any], str]) -> list[Any]:
    name = type(value).__name__
    if isinstance(value, Model):
        return _model(value)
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
        weights = np.round(value.weigh(costs), _DECIMALS) if value.probabilities is None else value.probabilities
        return [value.atoms, weights, value.onward, value.opening]
    if isinstance(value, Solution):
        return [value.policy, list(value.beliefs)]
    if isinstance(value, Policy):
        return [name, *_policy(value)]
    if isinstance(value, Interface) and not isinstance(value, Process):
        return [name, _options(value, digest)]
    return [name, _public(value)]


def _options(part: Interface, digest: Callable[[Any], str]) -> dict[str, Any]:
    """Those that were changed, so that a new option leaves the digest as it was."""
    usual = inspect.signature(type(part).__init__).parameters
    given = {name: item for name, item in parameters(part).items() if name not in _RECORDS}
    options = {name: item for name, item in given.items() if digest(item) != digest(usual[name].default)}
    if isinstance(part, Problem):
        options |= _public(part)
    if (earlier := getattr(part, "_resume", None)) is not None:
        options["resume"] = earlier
    return dict(sorted(options.items()))


def _policy(policy: Policy) -> list[Any]:
    learnt = {name: item for name, item in _public(policy).items() if name not in _RECORDS}
    if "arrays" in learnt:
        learnt["arrays"] = {name: item for name, item in learnt["arrays"].items() if name not in _RECORDS}
    learnt.pop("planned", None)  # it follows from the beliefs
    # A solver's working parts hold compiled code. What they were built from is in the other attributes.
    operator = learnt.pop("operator", None)
    # A policy from an older file settles no ties on the data.
    learnt["ties"] = bool(getattr(policy, "data_ties" if operator else "_ties", None))
    return [learnt, operator and [operator.programs, replace(operator.effort, spent=[])]]


def _model(model: Model) -> list[Any]:
    """What the problem computes, exactly, if it was traced. Otherwise, and if it fits itself, its code too."""
    problem, layouts = model.problem, (model.states, model.noises, model.controls)
    tables = [graphs.to_table(stage.terms) for stage in model.stages]
    fits = any(
        getattr(getattr(problem, name), "__func__", None) is not vars(Problem)[name] for name in ("fit", "observe")
    )
    return [
        [model.sign, model.accuracy, model.discount, model.graph.successors, model.graph.initial, model.controls.early],
        [[layout.labels, layout.lower, layout.upper, layout.integer, layout.initial] for layout in layouts],
        [[equal for _, equal in stage.rows] for stage in model.stages],
        tables,
        problem if fits or any(table is None for table in tables) else None,
        model.process,
    ]
