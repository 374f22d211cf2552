"""How `advise` divides a history: a window to train on, episodes to choose on, and episodes that it holds out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..ambiguity.methods import SDP
from ..arrays import TINY, Array
from ..clock import Season
from ..control.calibration import Calibration
from ..control.contenders import contender
from ..control.nodes import Calendar
from ..control.rows import Rows
from ..control.training import Refits
from ..errors import SocfwError, collect_warnings, whole
from ..model.model import Model
from ..reductions.timeline import period
from ..solvers.base import Solver
from . import budget
from .backtest import stages_until_faded
from .schedule import Schedule, possible_starts, thinned
from .stocks import is_used_up
from .walk_forward import Walk

_WINDOW_CYCLES, _WINDOW_ROWS = 30, 250  # a window holds this many of each season, or without seasons this many rows
_FEWEST_CYCLES, _FEWEST_ROWS = 2, 8
_STRETCHES = 64  # a continuous run is cut into about so many, whose differences give its intervals
_MOST_EPISODES, _MOST_REFITS = 200, 200
_FEWEST_APART = 12  # episodes that the rows for choosing must hold, end to end
_PROBED_ROWS, _PROBED_CYCLES = 48, 6
_PROBES_IN_BUDGET = 50  # a probe only looks at where the state goes, so it gets this share of a candidate's time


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


def timetable(
    model: Model, history: Rows, calendar: Calendar, split: int, season: Season, wishes: Wishes, solver: Solver | None
) -> Timetable:
    graph, count = model.graph, len(history)
    cycle = max(period(graph), history.history.clock.cycle(season))
    least = max(_FEWEST_CYCLES * cycle, _FEWEST_ROWS)
    if wishes.window is not None:
        window = whole("window", wishes.window)
    elif (window := min(_WINDOW_CYCLES * cycle if cycle > 1 else _WINDOW_ROWS, split // 2) // cycle * cycle) < least:
        raise SocfwError(
            f"The history has {count:,} rows, too few to train, choose and judge on. Give at least "
            f"{int(np.ceil(2 * least / (1 - wishes.held_out))):,}, or use compare."
        )
    rows = split - window
    probe = _probe(
        Walk(model, history, calendar, Schedule(Refits(window, "never", window), 1, [])), rows, cycle, solver
    )
    carried = _carried(model, probe, wishes)
    if wishes.stages is not None:
        stages = whole("stages", wishes.stages, 1, count if graph.cyclic else graph.size)
    elif carried:
        stages = cycle * max(1, round(rows / cycle / _STRETCHES))
    else:
        stages = max(1, min(stages_until_faded(model), rows // _FEWEST_APART)) if graph.cyclic else graph.size
    parts = [possible_starts(graph, history, first, end, stages) for first, end in ((window, split), (split, count))]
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
        parts = [thinned(history, part, step) for part in parts]
        step = int(min(np.diff(history.episode_ticks[p] if history.by_date else p).min(initial=stages) for p in parts))
    if len(parts[0]) < 2 or not len(parts[1]):
        raise SocfwError(
            f"The history has {count:,} rows, too few for a window of {window:,}, two episodes of {stages:,} to choose "
            "on and one to hold out. Give a shorter window or a longer history."
        )
    unit = stages if carried else cycle
    usual = unit * max(1, round(window / 4 / unit), -(-(count - window) // (_MOST_REFITS * unit)))
    refits = Refits.checked(window, wishes.refit, usual if wishes.refit_every is None else wishes.refit_every)
    schedule = Schedule(refits, stages, np.concatenate(parts).tolist(), carried)
    return Timetable(schedule, len(parts[0]), split, step)


def _probe(walk: Walk, rows: int, cycle: int, solver: Solver | None) -> Array:
    """The log of SDP with no memory, on the first rows after the window. It may be empty."""
    model, stages = walk.model, min(rows, max(_PROBED_ROWS, _PROBED_CYCLES * cycle))
    if not model.graph.cyclic or stages < 2:
        return np.empty((0, 0))
    probe = walk.rescheduled(starts=[window := walk.schedule.refits.window], stages=stages)
    probe.enter("probe", contender(SDP(), solver, None))
    trainer = probe.controllers["probe"].trainer
    with collect_warnings():
        try:
            if solver is None:
                settled = budget.settle(
                    trainer.contender, *trainer.model_and_data(walk.rows, window), _PROBES_IN_BUDGET
                )
                if not settled.kind:
                    return np.empty((0, 0))
            trainer.settled = Calibration() if solver else settled.calibration(model.accuracy)
        except SocfwError:
            return np.empty((0, 0))
        played = probe.play("probe", (0, 1), [])
    return np.empty((0, 0)) if played["errors"] else np.array(played["logs"][0])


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
