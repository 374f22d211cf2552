"""A forecast as further nodes: each row that it covers is a phase, with that row's own noise."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import warn
from ..processes.forecast import Forecast
from ..processes.history import History
from .regimes import RegimeModel, Regimes
from .timeline import Phases, Timeline, nodes_by_date

# In place of `past`, from a policy that has its own newer forecast.
_FORECAST_GIVEN = object()


class _ForecastTimeline(Timeline):
    """Phases count the stages. On a cycle they repeat once the forecast has faded into the usual values."""

    def _phases(self, process: Forecast) -> Phases:
        if self.season:
            return super()._phases(process)
        if self.graph.cyclic:
            return Phases(process.settled + process.period, wrap=process.settled)
        return Phases(self.graph.size, wrap=self.graph.size - 1)

    def _first_nodes(self) -> dict[int, float]:
        dated = None if self.season else nodes_by_date(self.graph, self.clock, np.array([self.now]))
        return self.graph.starts if dated is None else {int(dated[0]): 1.0}


class ForecastModel(RegimeModel):
    """It has one regime in each phase, and holds the forecast as it stood at the end of the process's history."""

    process: Forecast
    on_forecast = True
    _timeline_class = _ForecastTimeline

    def _own_regimes(self) -> Regimes:
        count = len(self.timeline.seasons)
        return Regimes(np.ones(1), [np.ones((1, 1))] * count, [[given] for given in self.process.outcomes(count)])

    @property
    def foreseen_stages(self) -> float:
        return max(len(self.process.path), self.process.period)

    def expected_path(self, node: int, state: Array, noise: Array, forecasts: Array, stages: int) -> Array:
        rows = self.mean_path(node, state, noise, forecasts, stages)
        return rows + self.process.carried((noise - forecasts[node])[self.order], len(rows))[:, self.columns]

    def take_past(self, values: dict[str, Any], has_forecast: bool) -> History | None:
        names = self.base.states.shapes | self.base.noises.shapes
        if "past" in names:
            return None
        if values.get("past") is not None and not self.process.frozen:
            past, values["past"] = values["past"], _FORECAST_GIVEN
            return self.up_to(past, None if "date" in names else values.get("date"))
        if has_forecast and values.get("past") is None:
            values["past"] = _FORECAST_GIVEN
        return None

    def up_to(self, past: Any, date: Any) -> History:
        """A user's `past`, and then the row of `date`, whose values are not known."""
        rows = self.past(past)
        if len(rows) + 1 < (lag := self.process.lag):
            warn(
                "past",
                f"{self.process!r} repeats the last {lag} rows, but past= has only {len(rows)}. Older rows are used.",
            )
            earlier = self.process.history.values[len(rows) - lag :]
            rows = self.process.ending_before(np.vstack([earlier, rows.values]), rows.now)
        if rows.stamps is None and date is not None:
            return self.process.ending_before(rows.values, self._tick(date)).with_next()
        return rows.with_next(date)

    def _asked_memory(self, phased: int, past: Any, seen: bool) -> Array:
        return super()._asked_memory(phased, None if past is _FORECAST_GIVEN else past, seen)

    def _warn_of_unused(self, date: Any, past: Any) -> None:
        if past is not None and past is not _FORECAST_GIVEN:
            warn(
                "past",
                f"past= is not used here: this answer is for the forecast of {self._forecast_date}. "
                + ("The forecast's source was not saved: pass it to load(..., process=...). " * self.process.frozen)
                + "A socfw.Controller takes each new forecast.",
            )
        elif past is None and date is not None and self.graph.cyclic:
            self.warn_if_stale(self._tick(date) - self.process.now)

    @property
    def _forecast_date(self) -> str:
        return self.timeline.clock.when(self.timeline.now)

    def warn_if_stale(self, stage: int) -> None:
        """Its policy is asked about a row so many after its history."""
        if not -1 <= stage < max(len(self.process.path), 1):
            warn(
                "stale",
                f"This policy was solved on the forecast of {self._forecast_date}, which does not cover "
                f"{self.timeline.clock.when(self.timeline.now + stage)}. Solve it again, or use a socfw.Controller, "
                "which takes each new forecast.",
            )
