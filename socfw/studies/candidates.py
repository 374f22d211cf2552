"""What `advise` tries: the season, the processes and the methods. It reads only the rows that it may choose on."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtri
from scipy.stats import rankdata

from ..ambiguity.base import Method
from ..ambiguity.divergences import TotalVariation
from ..ambiguity.methods import DRO, MPC, SDP, as_method
from ..arrays import TINY
from ..clock import DAY, HOUR, Season
from ..control.contenders import require_named
from ..control.nodes import season_of
from ..control.rows import fits_itself
from ..errors import SocfwError, instance
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Problem
from ..processes.autoregression import Autoregression
from ..processes.base import Process
from ..processes.chain import MarkovChain
from ..processes.forecast import Forecast
from ..processes.history import History
from ..processes.independent import Independent
from ..processes.regression import Regression
from ..reductions.timeline import period

RULE, NO_MEMORY, MEMORY = range(3)  # tiers, from the simplest
INDEPENDENT, REGRESSION = "independent", "regression"
NOT_PLAYED = "not played: the history shows no memory"
_FALSE_ALARMS = 0.01  # how often a season, or memory, is seen in a history that has none
_RADIUS = 0.05  # the share of the probability that DRO moves: it has no unit, so it suits any problem
_REGIMES = 5


class Candidate(NamedTuple):
    """`late` ones join after the first round, on the process that then leads, and stay only while they are ahead."""

    method: str
    process: str
    tier: int
    late: bool = False

    @property
    def name(self) -> str:
        return f"{self.method} + {self.process}" if self.process else self.method


def infer_season(model: Model, rows: History) -> Season:
    """A periodic horizon's; or else the one that suits the time step, if the means differ by more than chance."""
    if (length := period(model.graph)) > 1:
        return season_of(model.graph, rows.clock) or length
    clock = rows.clock
    if not clock.dated or not takes_processes(model.problem):
        return None
    name = (
        "hour"
        if clock.seconds <= HOUR
        else "weekday"
        if clock.seconds <= DAY
        else "month"
        if clock.seconds <= 31 * DAY
        else "quarter"
    )
    with suppress(SocfwError):
        if clock.cycle(name) == model.graph.size and not model.graph.cyclic:
            return name
        # A season gives every other horizon a node for each row of its cycle, which must not be too many.
        if clock.cycle(name) <= 96 and _means_differ(Independent(name).fit(rows)):
            return name
    return None


def _means_differ(fitted: Independent) -> bool:
    """One-way analysis of variance, in any column."""
    values, seasons = fitted.history.values, len(fitted.innovations)
    within, freedom = (fitted.residuals()[0] ** 2).sum(axis=0), len(values) - seasons
    between = ((values - values.mean(axis=0)) ** 2).sum(axis=0) - within
    ratio = between.clip(0) / (seasons - 1) / np.maximum(within / max(freedom, 1), TINY)
    return bool((fdtrc(seasons - 1, freedom, ratio) < _FALSE_ALARMS / len(ratio)).any())


def takes_processes(problem: Problem) -> bool:
    return not fits_itself(problem) and type(problem).observe is Problem.observe


def shows_memory(rows: History, season: Season) -> bool:
    """Whether the deviations from the seasons' means follow those one row, two rows or a cycle before.

    It uses their ranks, so that a few spikes neither hide memory nor pass for it.
    """
    fitted = Independent(season).fit(rows)
    ranks = rankdata(fitted.residuals()[0], axis=0)
    ranks, cycle = ranks - ranks.mean(axis=0), fitted.history.clock.cycle(season)
    lags = {lag for lag in (1, 2, cycle) if lag < len(ranks)}
    variance = np.maximum((ranks**2).sum(axis=0), TINY)
    found = np.array([(ranks[lag:] * ranks[:-lag]).sum(axis=0) / variance for lag in sorted(lags)])
    if cycle > 2 and cycle in lags:
        found[-1] = found[-1].clip(0)  # taking out a season's mean makes its rows oppose one another
    return bool((np.abs(found) * np.sqrt(len(ranks)) > -ndtri(_FALSE_ALARMS / 2 / found.size)).any())


def usual_processes(model: Model, rows: History, season: Season) -> dict[str, Process | None]:
    found: dict[str, Process | None] = {INDEPENDENT: Independent(season) if season else None}
    if not takes_processes(model.problem):
        return {"": None}
    found["autoregression"] = Autoregression(season=season)
    if (rows.values > 0).all():
        found["multiplicative autoregression"] = Autoregression(season=season, form="multiplicative")
        if rows.values.shape[1] == 1:
            found["log autoregression"] = Autoregression(season=season, form="log")
    found["Markov chain"] = MarkovChain(_REGIMES, season)
    if season:
        found["the last cycle again"] = Forecast(rows.clock.cycle(season))
    return found


def regression(model: Model, season: Season, known: Any) -> dict[str, Process | None]:
    if not takes_processes(model.problem):
        if known:
            raise SocfwError(
                f"{type(model.problem).__name__} has its own fit() or observe(), so it takes no known columns."
            )
        return {}
    return {REGRESSION: Regression(known=known, cycle=season if isinstance(season, int) else None)}


def given_processes(processes: Any, season: Season) -> dict[str, Process | None]:
    """The user's, after one with no memory, against which memory is measured."""
    if isinstance(processes, Process | list | tuple):
        processes = {
            repr(process): process for process in ([processes] if isinstance(processes, Process) else processes)
        }
    if not isinstance(processes, Mapping):
        raise SocfwError("processes must be a dict by name, such as {'AR': socfw.Autoregression(season='hour')}.")
    for name, process in processes.items():
        instance(f"processes[{name!r}]", process, Process, "socfw.Autoregression()")
    own = {str(name): process for name, process in processes.items()}
    if any(isinstance(process, Independent) for process in own.values()):
        return dict(sorted(own.items(), key=lambda item: not isinstance(item[1], Independent)))
    return {INDEPENDENT: Independent(season) if season else None} | own


def checked_methods(methods: Any) -> dict[str, Method]:
    if methods is None:
        # DOO makes a convex problem non-convex, and so takes longer than all the rest together.
        return {"SDP": SDP(), "MPC": MPC(), "DRO": DRO(TotalVariation(_RADIUS))}
    require_named(methods)
    for name, method in methods.items():
        if isinstance(method, Policy):
            raise SocfwError(f"methods[{name!r}] is a policy. Return it from the problem's baseline_rules() instead.")
    return {
        str(name): as_method(
            method, f"methods[{name!r}]", "socfw.SDP(); processes and a solver have options of their own"
        )
        for name, method in methods.items()
    }


def pairings(methods: Mapping[str, Method], processes: Mapping[str, Process | None], usual: bool) -> list[Candidate]:
    """Each method on each process, in the order in which equals are preferred. `usual` methods are the default ones."""
    found = []
    for label, process in processes.items():
        tier = NO_MEMORY if process is None or isinstance(process, Independent) else MEMORY
        for name, method in methods.items():
            # Each plan on a forecast takes time, which a repeat of the last cycle is worth only under MPC.
            if not (usual and isinstance(process, Forecast) and process.lag) or isinstance(method, MPC):
                found.append(Candidate(name, label, tier, usual and isinstance(method, DRO)))
    return found
