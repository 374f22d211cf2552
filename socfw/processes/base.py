"""The interface of a process, and all that follows from its three methods."""

import copy
import html
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..arrays import TINY, Array
from ..clock import Season, checked_season, season_count
from ..errors import SocfwError, whole
from ..model.calls import differ
from ..model.problem import Interface
from ..model.variables import Layout, State
from ..noise.distributions import Discrete, Distribution
from .history import History, read_history, unbroken
from .pooling import with_neighbours

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

FEWEST_INNOVATIONS = 8  # a season with fewer borrows from its neighbours
_ROUND_TRIP = 1e-8  # of the values' size: how well `noise` must undo `innovation`
_MOST_DRAWS = 200_000_000
_MEAN_PATHS = 512  # simulated for a conditional mean
_LAGS_SHOWN = 200


class Process(Interface):
    """How the noise depends on its past. Subclass it, and define `noise`, `innovation` and `remember`.

    Each stage begins with a memory, and draws an independent innovation. Together they give the noise, and the
    noise gives the next memory. The methods take vectors, which may hold symbols, as a problem's do: write them
    with arithmetic and `socfw.math`. They run faster if they also take rows, with the vector as the last axis.

    Attributes:
        season: "quarter_hour", "half_hour", "hour", "weekday", "hour_of_week", "day_of_year", "week", "month",
            "quarter", a number of rows, or None.
        memory: A `State` whose `initial` is what is remembered when nothing has been seen, or None.
        lags: How many of the latest rows settle the memory. None is all of them.
        history: What a fitted process was fitted to.
        innovations: A fitted process's innovations, for each season.

    Example:
        >>> import socfw
        >>> class RandomWalk(socfw.Process):
        ...     memory, lags = socfw.State(initial=0), 1
        ...     def noise(self, memory, innovation, season):
        ...         return memory + innovation
        ...     def innovation(self, memory, noise, season):
        ...         return noise - memory
        ...     def remember(self, memory, noise, season):
        ...         return noise
        >>> RandomWalk().fit([5, 6, 4, 7]).innovations
        [Discrete([1.0, -2.0, 3.0], [0.3333333333333333, 0.3333333333333333, 0.3333333333333333])]
    """

    season: Season = None
    memory: State | None = None
    lags: int | None = None
    history: History
    innovations: Sequence[Distribution] = ()
    #: The memory before the first stage, which is None until it is fitted; and that stage's tick.
    latest: Array = None  # type: ignore[assignment]
    now: int
    #: The attributes that `estimate` sets, which a saved solution keeps.
    estimated: tuple[str, ...] = ()

    def estimate(self, history: History) -> None:
        """Set the parameters, and `memory` if it depends on them. `fit` calls this on a copy.

        Args:
            history: Its `values` are rows by noises. `follows` is False after a gap, and `seasons` has each row's.
        """

    @abstractmethod
    def noise(self, memory: Array, innovation: Array, season: int) -> Any:
        """This stage's noise."""

    @abstractmethod
    def innovation(self, memory: Array, noise: Array, season: int) -> Any:
        """The innovation that gives this noise."""

    @abstractmethod
    def remember(self, memory: Array, noise: Array, season: int) -> Any:
        """The memory after this noise."""

    def last_noise(self, memory: Array, season: int) -> Any:
        """The noise that left this memory, if the memory tells. Grid then decides once for each memory."""
        return None

    def regimes(self, season: int) -> tuple[Array, list[Discrete]] | None:
        """If the memory is one of a few regimes: the chances of moving into this season's, and the noise in each."""
        return None

    def fit(self, history: Any) -> Self:
        """A fitted copy, which goes wherever `data` or `truth` goes.

        Args:
            history: A DataFrame or Series indexed by date, or rows in time order. A gap in the dates breaks a lag.

        Returns:
            The copy. It remembers the history's last rows, and a finite horizon begins after them.
        """
        fitted = copy.copy(self)
        fitted.season = checked_season(self.season)
        # A user's `estimate` may edit its rows, which other fits share.
        fitted.history = rows = read_history(history).copy().with_season(fitted.season)
        _require_every_season(rows, fitted.season)
        fitted.innovations = ()  # unless `estimate` sets them, they are the history's own
        fitted.estimate(rows)
        fitted.prepare()
        if not len(fitted.innovations):
            fitted.innovations = fitted._pooled_innovations()
        return fitted

    def after(self, past: Any = None, *, date: Any = None) -> Self:
        """A copy with the same parameters that starts somewhere else.

        Args:
            past: The latest observations, oldest first. By default, those that it has.
            date: The time of the first stage. By default, the one after the last observation.

        Returns:
            The copy, with those observations as its `history`.
        """
        self.require_fitted()
        rows = self.history if past is None else self.aligned(past)
        return self.starting(rows, rows.now if date is None else rows.clock.moment(date, rows.instant(-1))[0])

    def starting(self, rows: History, tick: int, memory: Array | None = None) -> Self:
        """`after`, for rows that are already read. The memory is by default what they leave, whatever the `tick`."""
        moved = copy.copy(self)
        moved.history, moved.now = rows, tick
        if rows is not self.history:
            moved.latest = self.recall(rows)[-1] if memory is None else memory
        return moved

    def simulate(self, stages: int, *, paths: int | None = None, seed: int = 0) -> "pd.DataFrame":
        """What may follow the history.

        Args:
            stages: The rows in each path.
            paths: How many. By default one, which is returned as a history that `fit` takes.
            seed: The seed of the draws.

        Returns:
            A column for each noise, indexed by date, or with `paths` by path and date.
        """
        import pandas as pd

        self.require_fitted()
        count = 1 if paths is None else whole("paths", paths)
        whole("paths times stages", count * whole("stages", stages), most=_MOST_DRAWS)
        rng, rows = np.random.default_rng(whole("seed", seed, 0)), self.history
        values = self.draw(np.tile(self.latest, (count, 1)), self.seasons_from(self.now, stages), rng)
        frames = [unbroken(path, rows.names, rows.clock, self.now).frame() for path in values]
        return frames[0] if paths is None else pd.concat(frames, keys=range(count), names=["path"])

    def plot(self, *, column: str | int = 0, ax: "Axes | None" = None) -> "Axes":
        """The end of the history against what was expected of each row, and a fan of what may follow.

        Args:
            column: The noise to show, by name or from 0.
            ax: The Matplotlib axes to draw on. By default, new ones.

        Returns:
            The axes.
        """
        from ..report.process import plot_process

        return plot_process(self, column=column, ax=ax)

    def describe(self) -> list[str]:
        """Lines that show the parameters, for printing."""
        return []

    @property
    def published(self) -> dict[str, int | None]:
        """The columns of the history that it takes as known in advance, with how many rows ahead each is."""
        return {}

    @property
    def fitted(self) -> bool:
        """Whether it has a history, and so can be solved with."""
        return self.latest is not None

    def _one_row_ahead(self) -> Self:
        """For a problem in which no decision bears on a later stage. It may be quicker to fit."""
        return self

    def require_fitted(self) -> None:
        if not self.fitted:
            raise SocfwError(f"{self!r} is not fitted. Use the copy that its fit(history) returns.")

    def prepare(self) -> None:
        """Check the methods on the history, once the parameters are set."""
        declared = Layout.declare(State, {"memory": self.memory}) if self.memory else Layout("state", {"memory": (0,)})
        self.layout = declared
        self._by_row: set[str] = set()
        if size := declared.size:
            trial = np.arange(min(len(self.history), 3))[:, None] * np.ones(size) * TINY + declared.initial
            if self._checked("remember", trial, self.history.values[: len(trial)], 0).shape != trial.shape:
                raise SocfwError(f"{type(self).__name__}.remember() must give {size} value(s), as memory has.")
        memories = self.recall(self.history)
        rows = np.unique(np.linspace(0, len(self.history) - 1, 5).astype(int))
        before, noises, season = memories[rows], self.history.values[rows], int(self.history.seasons[-1])
        innovations = self._checked("innovation", before, noises, season)
        again = self._checked("noise", before, innovations, season)
        slack = _ROUND_TRIP * np.abs(self.history.values).max()
        if self.regimes(season) is None and (again.shape != noises.shape or differ(again, noises, slack).any()):
            raise SocfwError(f"{type(self).__name__}.noise() must undo innovation(): it gives {again} for {noises}.")
        self.latest, self.now = memories[-1], self.history.now

    def _checked(self, name: str, memory: Array, given: Array, season: int) -> Array:
        """One method at each row alone. If it gives something else on them all, it is called by row from now on."""
        alone = _row_by_row(getattr(self, name), memory, given, season)
        try:
            same = not differ(self.call(name, memory, given, season), alone).any()
        except Exception:
            same = False
        if not same:
            self._by_row.add(name)
        return alone

    def call(self, name: str, memory: Array, given: Array, season: int) -> Array:
        """The method "noise", "innovation" or "remember", on rows."""
        if name in self._by_row:
            return _row_by_row(getattr(self, name), memory, given, season)
        return np.asarray(getattr(self, name)(memory, given, season), dtype=float).reshape(len(given), -1)

    def step(self, memory: Array, innovations: Array, season: int) -> tuple[Array, Array]:
        """For rows: the noise, and the next memory."""
        noises = self.call("noise", memory, innovations, season)
        return noises, self.call("remember", memory, noises, season) if memory.shape[1] else memory

    def by_season(self, name: str, memories: Array, history: History) -> Array:
        """A method at each row of a history, from the memory before it."""
        parts = {
            season: (rows, self.call(name, memories[rows], history.values[rows], season))
            for season in np.unique(history.seasons).tolist()
            for rows in [np.flatnonzero(history.seasons == season)]
        }
        found = np.empty((len(history), next(iter(parts.values()))[1].shape[1]))
        for rows, values in parts.values():
            found[rows] = values
        return found

    def recall(self, history: History, start: Array | None = None) -> Array:
        """The memory before each row, and after the last. A gap resets it."""
        blank = self.layout.initial if start is None else start
        memories = np.tile(blank, (len(history) + 1, 1))
        if not len(blank):
            return memories
        kept = np.r_[history.follows[1:], True]
        for _ in range(self.lags or 0):
            memories[1:][kept] = self.by_season("remember", memories, history)[kept]
        for row in np.flatnonzero(kept).tolist() if self.lags is None else ():
            rows = slice(row, row + 1)
            memories[row + 1] = self.call("remember", memories[rows], history.values[rows], history.seasons[row])[0]
        if not np.isfinite(memories).all():
            row = int(np.isfinite(memories).all(axis=1).argmin()) - 1
            raise SocfwError(f"{self!r} cannot take the value {history.values[row]} at {history.where(row)}.")
        return memories

    def residuals(self) -> tuple[Array, Array]:
        """The innovation at each row of the history, and which rows have all their lags."""
        needed = (self.lags or 1) if self.layout.size else 0
        return self.by_season("innovation", self.recall(self.history), self.history), self.history.runs >= needed

    def _pooled_innovations(self) -> list[Distribution]:
        residuals, usable = self.residuals()
        if not usable.any():
            raise SocfwError(f"The history is too short for {self!r}: no row has its lags straight before it.")
        groups = with_neighbours(self.history.seasons[usable], season_count(self.season), FEWEST_INNOVATIONS)
        return [Discrete(residuals[usable][rows]) for rows in groups]

    def seasons_from(self, tick: int, count: int) -> list[int]:
        return self.history.clock.seasons(tick + np.arange(count), self.season).tolist()

    def aligned(self, past: Any) -> History:
        """Other observations of the same noises, with this process's clock, columns and seasons."""
        own = self.history
        rows = read_history(past, own if own.clock.dated else None)
        values = rows.values
        if len(values) == own.values.shape[1] > 1 == values.shape[1] and not rows.clock.dated:
            values = values.T  # one observation of a vector
        if own.names and rows.names and set(own.names) <= set(rows.names):
            values = values[:, [rows.names.index(name) for name in own.names]]
        if values.shape[1] != own.values.shape[1]:
            raise SocfwError(f"The process has {own.values.shape[1]} noise(s), but these rows have {values.shape[1]}.")
        if rows.clock != own.clock or len(values) != len(rows):
            return self.ending_before(values, own.now)
        return replace(rows, values=values, names=own.names).with_season(self.season)

    def ending_before(self, values: Array, tick: int) -> History:
        own = self.history
        return unbroken(values, own.names, own.clock, tick - len(values)).with_season(self.season)

    def draw(self, memory: Array, seasons: list[int], rng: np.random.Generator) -> Array:
        """A path from each row of `memory`: paths by stages by noises."""
        paths = np.empty((len(memory), len(seasons), self.history.values.shape[1]))
        for stage, season in enumerate(seasons):
            paths[:, stage], memory = self.step(memory, self.innovations[season].sample(len(memory), rng), season)
        return paths

    def expected(self, memory: Array, seasons: list[int]) -> Array:
        """The conditional mean of the noise in each of the next stages, from one memory."""
        rng, rows = np.random.default_rng(0), np.tile(memory, (_MEAN_PATHS, 1))
        path = np.empty((len(seasons), self.history.values.shape[1]))
        for stage, season in enumerate(seasons):
            noises, rows = self.step(rows, balanced(self.innovations[season].discrete(), _MEAN_PATHS, rng), season)
            path[stage] = noises.mean(axis=0)
        return path

    def autocorrelation(self) -> Array:
        """What is left in the innovations: lags from 1, by columns. It is near zero if the process suffices."""
        residuals, usable = self.residuals()
        if not usable.any():
            return np.empty((0, residuals.shape[1]))
        centred = (residuals - residuals[usable].mean(axis=0)) * usable[:, None]
        runs, variance = self.history.runs, np.maximum((centred**2).sum(axis=0), TINY)
        lags = range(1, min(_LAGS_SHOWN, len(centred) // 4) + 1)
        found = [(centred[lag:] * centred[:-lag])[runs[lag:] >= lag].sum(axis=0) / variance for lag in lags]
        return np.reshape(found, (-1, centred.shape[1]))

    def __str__(self) -> str:
        if not self.fitted:
            return repr(self)
        rows, left = self.history, self.autocorrelation()
        lines = [repr(self), *self.describe()]
        if len(left):
            dates = f", {rows.clock} apart, to {rows.where(-1)}" if rows.clock.dated else ""
            gaps = f", with {count:,} gap(s)" if (count := (~rows.follows).sum() - 1) else ""
            lines[0] += f", fitted to {len(rows):,} rows{dates}{gaps}"
        for k, lags in enumerate(left.T if len(left) else ()):
            worst, title = int(np.abs(lags).argmax()), f" in {rows.label(k)}" if left.shape[1] > 1 else ""
            lines.append(
                f"Autocorrelation left{title}: {lags[0]:.2f} at lag 1, and at most {lags[worst]:.2f}, at lag "
                f"{worst + 1}. Chance alone gives about {2 / np.sqrt(len(rows)):.2f}."
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def balanced(given: Discrete, count: int, rng: np.random.Generator) -> Array:
    """`count` draws in random order, with each outcome as near to its share as can be."""
    marks = (rng.permutation(count) + rng.random()) / count
    order = np.argsort(given.values[:, 0])
    return given.values[order[np.minimum(given.probabilities[order].cumsum().searchsorted(marks), len(order) - 1)]]


def _row_by_row(method: Callable[..., Any], memory: Array, given: Array, season: int) -> Array:
    try:
        with np.errstate(all="ignore"):
            return np.array([np.ravel(method(*pair, season)) for pair in zip(memory.copy(), given.copy())], dtype=float)
    except SocfwError:
        raise
    except Exception as error:
        raise SocfwError(f"{method.__qualname__}() failed: {type(error).__name__}: {error}") from error


def _require_every_season(history: History, season: Season) -> None:
    possible = history.clock.seasons(np.arange(history.clock.cycle(season)), season)
    if len(missing := np.setdiff1d(possible, history.seasons)):
        raise SocfwError(
            f"The history is too short for the season {season!r}: its {len(history):,} rows have none in "
            f"{len(missing)} of the {len(set(possible.tolist()))} seasons. Give a longer history or window, or a "
            "shorter season."
        )
