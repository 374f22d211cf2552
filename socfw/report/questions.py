"""How to ask a saved policy for the next decision."""

import numpy as np

from ..arrays import Array
from ..model.variables import Layout
from ..noise.joined.model import JoinedModel
from ..noise.processes.history import when
from ..solvers.base import Solution


def _numbers(values: Array) -> str:
    return ",".join(f"{value:.6g}" for value in np.ravel(values))


def _assigned(layout: Layout, values: Array) -> list[str]:
    return [f"{name}={_numbers(part)}" for name, part in layout.unpack(values).items()]


def example_question(solution: Solution) -> list[str]:
    """The NAME=VALUE words of `socfw decide`, at the initial state and a usual noise."""
    model, base = solution.model, solution.model.base
    words = _assigned(base.states, base.states.initial)
    if not isinstance(model, JoinedModel):
        node = next(iter(base.graph.starts))
        return (
            words
            + _assigned(base.noises, solution.beliefs[node].data.values[-1])
            + [f"node={node}"] * (base.graph.size > 1)
        )
    process, clock = model.process, model.timeline.clock
    rows = process.history.values[:, model.columns]
    words += _assigned(base.noises, rows[-1])
    if earlier := len(rows) if process.lags is None and process.layout.size else max((process.lags or 0) - 1, 0):
        words.append(f"past={_numbers(rows[-min(earlier, 50) :] if process.lags is None else rows[-earlier:])}")
    if base.graph.size > 1 or model.timeline.extended and model.timeline.by_date:
        words.append(f"date={when(clock, process.now).replace(' ', 'T') if clock.dated else process.now}")
    return words
