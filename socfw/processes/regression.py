"""Noise that is forecast from its own past, the calendar, and columns that are known in advance."""

import copy
import sys
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..arrays import Array
from ..clock import DAY, to_local
from ..errors import SocfwError, warn, whole
from ..model.problem import Interface
from ..noise.distributions import Discrete
from .features import RECENT, Features, Series, Shape, cycles_of, rare_values, spread_over
from .forecast import Forecast, in_domain
from .forecast_chain import Errors, ForecastChain
from .history import History, read_known_history
from .known import FURTHEST, checked_known, find_known
from .ridge import FOLDS, fit_ridge

_FEWEST_ROWS = 12
_USUAL_HORIZON = 14  # rows, where they are a day or more apart
_MOST_FORECASTS = 150_000  # origins times leads in one fit. Beyond that, origins are thinned.
_MOST_SAMPLES = 20_000  # the same for an estimator, which is far slower
_ERRORS_SHOWN = 40  # for each lead, to a solver that takes them as independent


class Regression(Forecast):
    """Forecasts each noise by a regression, and measures its errors on rows that the regression had not seen.

    It forecasts from the latest rows, the same time in earlier days and weeks, moving averages, the other noises, the
    calendar and the `known` columns. Methods plan on it as on a `Forecast`.

    Args:
        known: Columns of the history that are known in advance: a list, or a dict of how many rows ahead each is
            published. One that is also a noise of the problem is certain for as far as it is known.
        estimator: Anything with `fit(X, y)` and `predict(X)`. It is copied, and never changed. By default it is ridge
            regression, whose penalty is chosen on past rows.
        horizon: How many rows to forecast. By default a day, or 14 rows if they are a day or more apart.
        cycle: The rows after which a pattern repeats, for a history that has no dates.

    Attributes:
        path: The forecast of the rows after the history, rows by noises.

    Example:
        >>> import pandas as pd, socfw
        >>> holidays = [day % 5 == 0 for day in range(62)]
        >>> sales = [2 if holiday else 10 for holiday in holidays[:59]] + [None] * 3
        >>> history = pd.DataFrame({"sales": sales, "holiday": holidays}, dtype=float)
        >>> socfw.Regression(known=["holiday"], horizon=3).fit(history).path.round().ravel().tolist()
        [10.0, 2.0, 10.0]
    """

    estimated = (*Forecast.estimated, "outline", "rare", "same", "coefficients", "measured")
    outline: tuple[Any, ...]  # a `Shape`, as it is saved
    rare: Array  # for each known column, as `rare_values` gives
    same: Array  # for each noise, the known column that it is, or -1
    coefficients: Array  # leads by noises by features, and then the intercept
    measured: tuple[Array, ...]  # its `Errors`, likewise

    def __init__(
        self, *, known: Any = None, estimator: Any = None, horizon: int | None = None, cycle: int | None = None
    ) -> None:
        if estimator is not None and (
            isinstance(estimator, type)
            or not all(callable(getattr(estimator, name, None)) for name in ("fit", "predict"))
        ):
            raise SocfwError(f"estimator must be an object with fit(X, y) and predict(X); got {estimator!r}.")
        self.estimator = estimator
        self.horizon = None if horizon is None else whole("horizon", horizon, most=FURTHEST)
        self.cycle = None if cycle is None else whole("cycle", cycle, 2)
        self._published = checked_known(known)
        self.known = known or None
        self.source, self._table = Regression, None

    __repr__ = Interface.__repr__

    @property
    def published(self) -> dict[str, int | None]:
        return self._published

    @property
    def shape(self) -> Shape:
        return Shape(*self.outline)

    def fit(self, history: Any) -> Self:
        """A fitted copy. The history may end with rows in which only the known columns are filled."""
        return super().fit(self._read(history))

    def _one_row_ahead(self) -> Self:
        other = copy.copy(self)
        other.horizon = self.horizon or 1  # the later rows take most of the time to fit
        return other

    def _read(self, history: Any, like: History | None = None) -> History:
        if not isinstance(history, History):
            pd = sys.modules.get("pandas")
            if self.published and not (isinstance(history, dict) or (pd and isinstance(history, pd.DataFrame))):
                raise SocfwError(f"{self!r} needs a DataFrame with its known columns beside the noises.")
            return read_known_history(history, self.published, like)
        if self.published and history.known is None:
            raise SocfwError(f"{self!r} needs its known columns, which these rows lack. Use backtest or a Controller.")
        return replace(history, known=history.known.only(self.published) if history.known and self.published else None)

    def aligned(self, past: Any) -> History:
        if not self.published:
            return super().aligned(past)
        return self._in_columns(
            self._read(past, self.history if self.history.clock.dated else None), self.history.names
        )

    @staticmethod
    def _in_columns(rows: History, names: list[str] | None) -> History:
        """With these as its noises, of which some may be among its known columns."""
        assert rows.known is not None
        if names is None or rows.names is None or rows.names == names:
            return rows
        have, table = [*rows.names, *rows.known.names], np.hstack([rows.values, rows.known.values])
        if len(names) == len(rows.names) == 1 and names[0].casefold() not in map(str.casefold, have):
            return replace(rows, names=names)
        return replace(rows, values=table[:, find_known(have, names)], names=names)

    def for_noises(self, labels: list[str]) -> Self:
        """Fitted again, if some known columns are among a problem's noises."""
        rows = self.history
        if rows.known is None or rows.names is None:
            return self
        have = {name.casefold() for name in rows.names}
        added = [name for name in rows.known.names if name.casefold() in set(map(str.casefold, labels)) - have]
        return self.fit(self._in_columns(rows, [*rows.names, *added])) if added else self

    def _leads(self, rows: History) -> int:
        cycles = [self.cycle] if self.cycle else cycles_of(rows.clock) if rows.clock.seconds < DAY else []
        wanted = self.horizon or max(cycles[0] if cycles else 0, _USUAL_HORIZON)
        return min(wanted, max(len(rows) // 4, 1))

    def _features(self, rows: History, last: int, later: Array) -> Features:
        cycle, published = (self.shape.cycles or [1])[0], rows.known.leads if rows.known else np.empty(0, dtype=int)
        series = Series.of(rows, cycle, last, later)
        return Features(series, self.shape, rows.clock, published, self.rare, self.domain > 0)

    def estimate(self, history: History) -> None:
        if len(history) < _FEWEST_ROWS:
            raise SocfwError(
                f"The history is too short for {self!r}: it needs {_FEWEST_ROWS} rows, and has {len(history)}. Give a "
                "longer history or window."
            )
        known = history.known.values if history.known else np.empty((len(history), 0))
        for name in (name for name, column in zip(self.published, known.T) if np.isnan(column).all()):
            warn(f"empty {name}", f"The known column {name!r} is empty in the rows that are fitted, so it is not used.")
        self.outline, self._learnt = Shape.of(history, self.cycle), {"rows": history}
        self.rare, self.same = rare_values(known), same_columns(history)
        features, leads = self._features(history, int(history.ticks[-1]), known[:0]), self._leads(history)
        series, most = features.series, _MOST_FORECASTS if self.estimator is None else _MOST_SAMPLES
        # The first rows have no earlier cycle to look at.
        origins = np.arange(min(max(self.shape.cycles, default=1), len(series.real) // 4), len(series.real) - 1)
        origins = spread_over(origins[series.real[origins]], most // leads, self.shape.cycles)
        targets = origins[:, None] + np.arange(1, leads + 1)
        usable = np.r_[series.real, np.zeros(leads, dtype=bool)][targets]
        actual = series.noises[targets.clip(max=len(series.real) - 1)]
        fit = self._fit_ridges if self.estimator is None else self._fit_estimators
        forecasts = self._within(fit(features, origins, actual, usable))
        misses, cycle = np.where(usable[..., None], actual - forecasts, np.nan), (self.shape.cycles or [1])[0]
        tried = ~np.isnan(misses[:, 0, 0])
        phases = (series.first + targets[tried]) % cycle
        self.measured = Errors.measured(misses[tried], forecasts[tried], phases, cycle, self.domain > 0)
        self.path, self.error_persistence = self.ahead(history), np.zeros(history.values.shape[1])
        self.past_errors = _by_lead(misses[tried])
        self._learn_cycle(history)
        self._spread(0)

    def _within(self, forecasts: Array) -> Array:
        return np.where(self.domain > 0, np.maximum(forecasts, 0.0), forecasts)

    def _fit_ridges(self, features: Features, origins: Array, actual: Array, usable: Array) -> Array:
        """One for each lead and noise. Returns what each forecast of the later rows before it had seen them."""
        forecasts, rows, apart = np.full(actual.shape, np.nan), [], max(int(np.median(np.diff(origins))), 1)
        for lead, kept in enumerate(usable.T):
            if kept.sum() < 2:
                raise SocfwError(
                    f"The history has too many gaps for {self!r}. Give a longer one, or a shorter horizon."
                )
            tables = features.table(origins[kept], np.full(kept.sum(), lead + 1))
            fit = fit_ridge(tables, actual[kept, lead].T, features.columns, -(-lead // apart))
            forecasts[kept, lead] = fit.forecasts.T
            rows.append(fit.coefficients)
        self.coefficients = np.array(rows)
        return forecasts

    def _fit_estimators(self, features: Features, origins: Array, actual: Array, usable: Array) -> Array:
        """One for each noise, with the lead as a further feature. A first copy is tried on the later rows."""
        rows, leads = np.nonzero(usable)
        tables, forecasts = _with_leads(features, origins[rows], leads + 1), np.full(actual.shape, np.nan)
        split = origins[int(FOLDS[-2] * len(origins))]
        early, late = origins[rows] + leads + 1 <= split, origins[rows] >= split
        self._estimators, self.coefficients = [], np.zeros((usable.shape[1], 0, 0))
        for k, table in enumerate(tables):
            targets = actual[rows, leads, k]
            forecasts[rows[late], leads[late], k] = self._predicted(
                self._trained(table[early], targets[early]), table[late]
            )
            self._estimators.append(self._trained(table, targets))
        return forecasts

    def _trained(self, table: Array, targets: Array) -> Any:
        estimator: Any = copy.deepcopy(self.estimator)
        if getattr(estimator, "random_state", 0) is None:
            estimator.random_state = 0  # or a refit would not give the decisions that were judged
        try:
            estimator.fit(table.copy(), targets.copy())
        except Exception as error:
            raise SocfwError(f"{type(estimator).__name__}.fit() failed: {type(error).__name__}: {error}") from error
        return estimator

    @staticmethod
    def _predicted(estimator: Any, table: Array) -> Array:
        try:
            found = np.asarray(estimator.predict(table.copy()), dtype=float).reshape(len(table))
        except Exception as error:
            raise SocfwError(f"{type(estimator).__name__}.predict() failed: {type(error).__name__}: {error}") from error
        if not np.isfinite(found).all():
            raise SocfwError(f"{type(estimator).__name__}.predict() gives NaN or an infinite value.")
        return found

    def _coming(self, past: History, later: Array | None = None) -> Array:
        """The known columns in each row of a forecast, with NaN where they are not known."""
        if not self.published:
            return np.empty((len(self.coefficients), 0))
        assert past.known is not None
        found, later = (
            np.full((len(self.coefficients), len(self.published)), np.nan),
            past.known.later if later is None else later,
        )
        found[: len(later)] = later[: len(found)]
        return np.where(np.arange(len(found))[:, None] < past.known.leads, found, np.nan)

    def _forecast(self, past: History, first: int, later: Array) -> Array:
        """From the tick `first`, with the known columns of those rows."""
        features, leads = self._features(past[-self.shape.reach :], first - 1, later), np.arange(1, len(later) + 1)
        origins = np.full(len(leads), len(features.series.noises) - 1)
        if self.estimator is None:
            path = np.einsum("klf,lkf->lk", features.table(origins, leads), self.coefficients[..., :-1])
            path += self.coefficients[..., -1]
        else:
            tables = _with_leads(features, origins, leads)
            path = np.column_stack([self._predicted(*pair) for pair in zip(self._estimators, tables)])
        given = self._given(later)
        return np.where(np.isnan(given), self._within(path), given)

    def _given(self, later: Array) -> Array:
        """Rows by noises: the values that are known, and otherwise NaN."""
        return np.column_stack([later, np.full(len(later), np.nan)])[:, self.same]

    def ahead(self, past: History, first: Any = None, known: Any = None, *, quiet: bool = False) -> Array:
        past, clock = self._read(past), past.clock
        tick = past.now if first is None else int(clock.ticks(to_local(np.array([first]), clock.zone))[0])
        later = self._coming(past)
        return self._forecast(past, tick, later if tick == past.now else np.nan * later)

    def chain(self, past: History, length: int, *, seen: bool) -> ForecastChain:
        past = self._read(past)
        if seen:
            first, later = past.now, self._coming(past)
        else:
            coming = None if past.known is None else np.vstack([past.known.values[-1:], past.known.later])
            first, later, past = int(past.ticks[-1]), self._coming(past, coming), past[:-1]
        path = self.extended(past, self._forecast(past, first, later), first, length)
        sure = np.zeros(path.shape, dtype=bool)
        sure[: len(later)] = ~np.isnan(self._given(later))[:length]
        return self._possible(self.misses.around(path, first, sure), sure)

    def _one_row_chains(self, rows: History, count: int, past: int) -> list[ForecastChain]:
        """A gap is filled from the rows at hand, and an estimator that is shown several rows might let one bear on
        another, so with either the rows are taken one by one.
        """
        reach = min(past, self.shape.reach)
        rows = self._read(rows[-count - reach :])
        known = rows.known.values if rows.known else np.empty((len(rows), 0))
        whole = len(rows) == count + reach and (np.diff(rows.ticks) == 1).all() and not np.isnan(known).any()
        if self.estimator is not None or not whole or reach <= max([RECENT, *self.shape.cycles]):
            return []
        features, origins = self._features(rows[:-1], int(rows.ticks[-2]), known[-1:]), np.arange(count) + reach - 1
        slopes, intercepts = self.coefficients[0, :, :-1, None], self.coefficients[0, :, -1]
        means = (features.table(origins, np.ones(count, dtype=int), reach) @ slopes)[..., 0].T + intercepts
        sure = ~np.isnan(given := self._given(known[-count:]))
        means = np.where(sure, given, self._within(means))
        outcomes = in_domain(self.misses.outcomes(means, rows.ticks[-count:], sure), (self.domain * ~sure)[:, None])
        return list(map(ForecastChain.of_one_row, means, outcomes))

    def outcomes(self, length: int) -> list[Any]:
        found, given = super().outcomes(length), self._given(self._coming(self.history))
        for lead, values in enumerate(given[:length] if self.now == self.history.now else ()):
            if not np.isnan(values).all():
                found[lead] = Discrete(np.where(np.isnan(values), found[lead].discrete().values, values))
        return found

    @property
    def misses(self) -> Errors:
        return Errors(*self.measured)


def same_columns(rows: History) -> Array:
    """By name; or, since a single noise may have been given another name, by having the same varying values."""
    found = np.full(rows.values.shape[1], -1)
    for k, column in enumerate(rows.values.T):
        for place, name in enumerate(rows.known.names if rows.known else ()):
            assert rows.known is not None
            equal = np.ptp(column) and np.array_equal(column, rows.known.values[:, place])
            found[k] = place if equal or name.casefold() == rows.label(k).casefold() else found[k]
    return found


def _with_leads(features: Features, origins: Array, leads: Array) -> Array:
    tables = features.table(origins, leads)
    return np.concatenate([tables, np.broadcast_to(leads[:, None], (*tables.shape[:2], 1))], axis=2)


def _by_lead(misses: Array) -> list[Array]:
    found = [rows[~np.isnan(rows).any(axis=1)] for rows in misses.transpose(1, 0, 2)]
    found = [rows[np.argsort(rows[:, 0])] for rows in found if len(rows)]
    found = [
        rows[((np.arange(n := min(len(rows), _ERRORS_SHOWN)) + 0.5) * len(rows) / n).astype(int)] for rows in found
    ]
    return [rows - rows.mean(axis=0) for rows in found]
