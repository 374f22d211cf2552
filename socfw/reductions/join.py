"""The model that a problem and its data make together."""

from typing import Any

from ..errors import instance
from ..model.model import Model
from ..model.problem import Problem
from ..noise.distributions import Distribution, bind_nodes, listed_outcomes
from ..processes.base import Process
from ..processes.forecast import Forecast
from ..processes.history import History
from .forecast import ForecastModel
from .joined import JoinedModel
from .memory import MemoryModel
from .regimes import RegimeModel
from .timeline import period


def at_step(problem: Problem, data: Any) -> Problem:
    """The problem for the time step of a fitted process, or of a history that has been read."""
    rows = data.history if isinstance(data, Process) and data.fitted else data
    if not isinstance(problem, Problem) or not isinstance(rows, History) or rows.clock.hours is None:
        return problem
    instance("The result of at_step()", stepped := problem.at_step(rows.clock.hours), Problem, "self")
    return stepped


def join(base: Model, process: Process, start: int | None = None) -> JoinedModel:
    """`start`, if given, is the node of the row after the process's history."""
    process.require_fitted()
    if base.has_chances:
        base.require_plain("A process", "Give the outcomes as a list, and keep what the noise remembers in a state.")
    if isinstance(process, Forecast):
        return ForecastModel(base, process.for_noises(base.noises.labels).repeating(period(base.graph) or 1), start)
    if process.layout.size and process.regimes(0) is None:
        return MemoryModel(base, process, start)
    return RegimeModel(base, process, start)


def with_data(model: Model, data: Any) -> tuple[Model, list[Distribution]]:
    """The model to work on, and its noise at each node. It is `model` itself unless the data is a process."""
    if not isinstance(data, Process):
        bound = bind_nodes(model, data)
        return model, list(listed_outcomes(model, bound)) if model.has_chances else bound
    joined = join(model, data)
    return joined, joined.data
