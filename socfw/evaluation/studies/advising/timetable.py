"""How `advise` divides a history: a window to train on, episodes to choose on, and episodes that it holds out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....ambiguity.methods import SDP
from ....arrays import TINY, Array
from ....errors import SocfwError, collect_warnings, whole
from ....model.model import Model
from ....noise.joined.timeline import period
from ....noise.processes.clock import Season
from ....noise.processes.history import read_history
from ....solvers.base import Solver
from ..backtest import checked_refit, stages_until_faded
from ..contenders import Contender
from ..walking.rows import clock_of, row_nodes
from ..walking.stocks import is_used_up
from ..walking.walk import Schedule, Walk

_WINDOW_CYCLES, _WINDOW_ROWS = 30, 250  # a window holds this many of each season, or without seasons this many rows
_FEWEST_CYCLES, _FEWEST_ROWS = 2, 8
_STRETCHES = 64  # a continuous run is cut into about so many, whose differences give its intervals
_MOST_EPISODES, _MOST_REFITS = 200, 200
_FEWEST_APART = 12  # episodes that the rows for choosing must hold, end to end
_PROBED_ROWS, _PROBED_CYCLES = 48, 6


@dataclass(frozen=True)
class Wishes:
    """What the user set. None is inferred."""

    held_out: float
    window: int | None
    refit: str
    refit_every: int | None
    stages: int | None
    step: int | None
    continuous: bool | None


class Timetable(NamedTuple):
    """The first `choosing` episodes end before the row `split`, and the rest begin at it or later."""

    schedule: Schedule
    choosing: int
    split: int
    step: int

    @property
    def linked(self) -> int:
        """How many later episodes share rows with one."""
        return -(-self.schedule.stages // self.step) - 1


def nodes_of_rows(model: Model, frame: pd.DataFrame, nodes: object, season: Season) -> Array | None:
    """As in a backtest; and a finite horizon that is as long as the season's cycle begins with it."""
    found = row_nodes(model, frame, nodes)  # refuses a time step that does not fit
    if nodes is not None or not season:
        return found
    if model.graph.cyclic:
        return row_nodes(model, frame, None, [season])
    rows = read_history(frame, clock_of(frame))
    cycle = rows.clock.cycle(season)
    return rows.clock.positions(rows.ticks, season) % cycle if cycle == model.graph.size else None


def timetable(
    model: Model, frame: pd.DataFrame, split: int, season: Season, nodes: Array | None, wishes: Wishes,
    solver: Solver | None,
) -> Timetable:  # fmt: skip
    graph, count = model.graph, len(frame)
    cycle = max(period(graph), clock_of(frame).cycle(season))
    least = max(_FEWEST_CYCLES * cycle, _FEWEST_ROWS)
    if wishes.window is not None:
        window = whole("window", wishes.window)
    elif (window := min(_WINDOW_CYCLES * cycle if cycle > 1 else _WINDOW_ROWS, split // 2) // cycle * cycle) < least:
        raise SocfwError(
            f"The history has {count:,} rows, too few to train, choose and judge on. Give at least "
            f"{int(np.ceil(2 * least / (1 - wishes.held_out))):,}, or use compare."
        )
    rows = split - window
    probe = _probe(Walk(model, {}, frame, Schedule(window, "never", window, 1, [], nodes)), rows, cycle, solver)
    carried = _carried(model, probe, wishes)
    if wishes.stages is not None:
        stages = whole("stages", wishes.stages, 1, count if graph.cyclic else graph.size)
    elif carried:
        stages = cycle * max(1, round(rows / cycle / _STRETCHES))
    else:
        stages = max(1, min(stages_until_faded(model), rows // _FEWEST_APART)) if graph.cyclic else graph.size
    parts = [_possible(model, nodes, first, end, stages) for first, end in ((window, split), (split, count))]
    if carried:
        step = stages
        first = window + _quietest_phase(model, probe, cycle)
        # Both runs end as late as they can, so that the latest rows count.
        parts = [part[(part - first) % (1 if stages % cycle else cycle) == 0] for part in parts]
        parts = [part[(part - part[-1:]) % step == 0] for part in parts]
    else:
        step = (
            int(np.clip(-(-(count - window) // _MOST_EPISODES), 1, stages))
            if wishes.step is None
            else whole("step", wishes.step)
        )
        parts = [_thinned(part, step) for part in parts]
        step = int(min(np.diff(part).min(initial=stages) for part in parts))
    if len(parts[0]) < 2 or not len(parts[1]):
        raise SocfwError(
            f"The history has {count:,} rows, too few for a window of {window:,}, two episodes of {stages:,} to choose "
            "on and one to hold out. Give a shorter window or a longer history."
        )
    unit = stages if carried else cycle
    usual = unit * max(1, round(window / 4 / unit), -(-(count - window) // (_MOST_REFITS * unit)))
    every = usual if wishes.refit_every is None else whole("refit_every", wishes.refit_every)
    schedule = Schedule(
        window, checked_refit(wishes.refit), every, stages, np.concatenate(parts).tolist(), nodes, carried
    )
    return Timetable(schedule, len(parts[0]), split, step)


def _possible(model: Model, nodes: Array | None, first: int, end: int, stages: int) -> Array:
    """Where an episode can begin. A finite one must meet its nodes in order, which a clock change breaks."""
    rows = np.arange(first, end - stages + 1)
    if nodes is None or model.graph.cyclic:
        return rows
    moves = [after in model.graph.successors[before] for before, after in zip(nodes[:-1].tolist(), nodes[1:].tolist())]
    breaks = np.r_[0, np.cumsum(np.logical_not(moves))]
    return rows[(model.graph.initial[nodes[rows]] > 0) & (breaks[rows + stages - 1] == breaks[rows])]


def _thinned(rows: Array, step: int) -> Array:
    kept: list[int] = []
    for row in rows.tolist():
        if not kept or row >= kept[-1] + step:
            kept.append(row)
    return np.array(kept, dtype=int)


def _probe(walk: Walk, rows: int, cycle: int, solver: Solver | None) -> Array:
    """The log of SDP with no memory, on the first rows after the window. It may be empty."""
    model, stages = walk.model, min(rows, max(_PROBED_ROWS, _PROBED_CYCLES * cycle))
    if model.graph.cyclic and stages > 1:
        probe = walk.rescheduled(starts=[walk.schedule.window], stages=stages)
        probe.contenders = {"probe": Contender(SDP(), solver)}
        with collect_warnings():
            played = probe.play("probe", (0, 1), [])
        if not played["errors"]:
            return np.array(played["logs"][0])
    return np.empty((0, 0))


def _quietest_phase(model: Model, probe: Array, cycle: int) -> int:
    """Where in the cycle the state is nearest the initial one. Stock that crosses a cut only adds noise."""
    probe = probe[:, : model.states.size][:, ~model.exogenous] if len(probe) else probe
    later = probe[cycle : len(probe) // cycle * cycle]
    if not later.size:
        return 0
    away = np.abs(later - model.states.initial[~model.exogenous]) / np.maximum(np.ptp(probe, axis=0), TINY)
    return int(away.reshape(-1, cycle, away.shape[1]).mean(axis=(0, 2)).argmin())


def _carried(model: Model, probe: Array, wishes: Wishes) -> bool:
    """Whether to judge by one continuous run. An episode gives no value to what is left, and so favours spending it.

    But a stock that is only ever used up would be gone in a continuous run's first rows, so it needs episodes.
    """
    if wishes.continuous and not model.graph.cyclic:
        raise SocfwError("A finite horizon ends, so there is no continuous run. Leave `continuous` out.")
    if wishes.continuous and wishes.step is not None:
        raise SocfwError("A continuous run has no step between its episodes. Leave one of the two out.")
    if wishes.continuous is not None:
        return bool(wishes.continuous)
    if not model.graph.cyclic or model.endless or wishes.stages or wishes.step:
        return False
    if not len(probe):
        return period(model.graph) > 1
    return not is_used_up(model, probe)
