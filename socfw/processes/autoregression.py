"""Noise that returns to its seasonal mean."""

from __future__ import annotations  # so that help() shows ArrayLike by name, and not its whole union

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..clock import Clock, Season, checked_season, season_count
from ..errors import SocfwError, suggest, whole
from ..model.variables import State
from ..noise.distributions import Discrete, Distribution, bind
from .base import Process
from .history import History, unbroken
from .pooling import seasonal_means, seasonal_slopes
from .tables import by_season

FORMS = ("additive", "multiplicative", "log")
_MOST_PERSISTENT = 0.999  # the share of a deviation that a fit lets last from one row to the next
_LEAST_RATIO = 1e-9  # of a noise to its usual level, whose logarithm must be finite
_HIGHEST_ORDER = 200


class Autoregression(Process):
    """Each noise's deviation from its seasonal mean is a weighted sum of its last ones, plus an innovation.

    With d for a past deviation, the noise is, by `form`:

    - "additive": mean + sum(coefficient * d) + innovation, where d = noise - mean.
    - "multiplicative": mean * (1 + sum(coefficient * d)) * innovation, where d = noise / mean - 1. It is linear
      in the memory, as SDDP needs, and is never negative.
    - "log": the additive form in log(noise).

    The coefficients are least squares, drawn toward those of all seasons together, and kept stable. The
    multiplicative form's are the best among those that are not negative and sum to at most 0.999. The innovations of
    several noises keep their joint draws.

    Args:
        order: The number of lags.
        season: A name such as "half_hour", "hour", "weekday", "day_of_year" or "month"; or a number of rows.
        form: See above.

    Attributes:
        means: Seasons by noises. Under "log", those of the logarithm.
        coefficients: Seasons by lags by noises.

    Example:
        >>> import socfw
        >>> truth = socfw.Autoregression.given(0.8, [-1, 1], mean=50)
        >>> fitted = socfw.Autoregression().fit(truth.simulate(5000))
        >>> fitted.coefficients.round(1).ravel().tolist(), fitted.means.round().ravel().tolist()
        ([0.8], [50.0])
    """

    estimated = ("means", "coefficients")
    means: Array
    coefficients: Array

    def __init__(self, order: int = 1, season: Season = None, form: str = "additive") -> None:
        if form not in FORMS:
            raise SocfwError(f"There is no form {form!r}. {suggest(form, FORMS)}")
        self.order, self.season, self.form = whole("order", order, 1, _HIGHEST_ORDER), checked_season(season), form

    @classmethod
    def given(
        cls,
        coefficients: ArrayLike,
        innovations: Any,
        *,
        mean: ArrayLike = 0.0,
        past: Any = None,
        form: str = "additive",
    ) -> Self:
        """A process with known parameters, and no seasons. It counts as fitted.

        Args:
            coefficients: One for each lag, the latest first. For several noises, lags by noises.
            innovations: Samples, a `Discrete` or a SciPy distribution.
            mean: One for each noise. Under "log", that of the logarithm.
            past: The latest values, oldest first. By default, the mean.
            form: As for the class.

        Returns:
            The process.
        """
        slopes, means = Discrete(np.atleast_1d(coefficients)).values, Discrete([np.atleast_1d(mean)]).values
        width = max(slopes.shape[1], means.shape[1])
        process = cls(len(slopes), form=form)
        if {slopes.shape[1], means.shape[1]} - {1, width} or (form == "multiplicative" and (means <= 0).any()):
            raise SocfwError("Give one mean for each noise, and for the multiplicative form a positive one.")
        process.coefficients = np.broadcast_to(slopes, (1, len(slopes), width)).copy()
        process.means = np.broadcast_to(means, (1, width)).copy()
        numbered = [f"noise {k}" for k in range(width)]
        named = isinstance(innovations, Mapping) and len(innovations) == width > 1 and set(innovations) != set(numbered)
        names = [str(name) for name in innovations] if named else None
        process.innovations = [bind(innovations, names or numbered)]
        process.history = unbroken(np.exp(process.means) if form == "log" else process.means, names, Clock())
        process.prepare()
        return process if past is None else process.after(np.atleast_1d(past))

    @property
    def lags(self) -> int:  # type: ignore[override]
        return self.order

    @property
    def memory(self) -> State:  # type: ignore[override]
        """The last deviations, the latest first.

        Under "log" it is their exponentials. Values grow about linearly in those, so wide cells in the tail do no harm.
        """
        size = self.coefficients[0].size
        if self.form == "log":
            return State(_LEAST_RATIO, initial=np.ones(size))
        return State(-1.0 if self.form == "multiplicative" else None, initial=np.zeros(size))

    def estimate(self, history: History) -> None:
        count, usable = season_count(self.season), np.flatnonzero(history.runs >= self.order)
        least = max(2 * self.order + 1, len(set(history.seasons.tolist())) + self.order + 1)
        if len(usable) < least:
            raise SocfwError(
                f"The history is too short for {self!r}: it needs {least} rows with {self.order} straight before "
                f"each, and has {len(usable)}. Give a longer history or window, a lower order or fewer seasons."
            )
        self._require_positive(history)
        self.means = seasonal_means(np.log(history.values) if self.form == "log" else history.values, history, count)
        if self.form == "multiplicative" and not (self.means > 0).all():
            raise SocfwError("The multiplicative form needs a positive mean in every season. Use the additive one.")
        deviations = self._deviation(history.values, history.seasons)
        lagged = np.stack([deviations[usable - lag] for lag in range(1, self.order + 1)], axis=1)
        cycle = history.clock.seasons(np.arange(history.clock.cycle(self.season)), self.season)
        most = _MOST_PERSISTENT if self.form == "multiplicative" else None  # which keeps it stable, and not negative
        columns = [
            seasonal_slopes(lagged[..., k], deviations[usable, k], history.seasons[usable], count, most)
            for k in range(deviations.shape[1])
        ]
        self.coefficients = np.stack([slopes if most else self._stable(slopes, cycle) for slopes in columns], axis=2)

    def _require_positive(self, history: History) -> None:
        wrong = history.values <= 0 if self.form == "log" else history.values < 0
        if self.form != "additive" and wrong.any():
            row, k = np.argwhere(wrong)[0]
            other = "'multiplicative' takes zeros, and " if self.form == "log" else ""
            wanted, found = ("positive", "zero or negative") if self.form == "log" else ("non-negative", "negative")
            raise SocfwError(
                f"The form {self.form!r} needs {wanted} values, but {history.label(k)} is {history.values[row, k]:g} "
                f"at {history.where(row)}, and {found} in {wrong[:, k].sum():,} row(s). The form "
                f"{other}'additive' takes any."
            )

    def _stable(self, slopes: Array, cycle: Array) -> Array:
        """Shrunk, if need be, until a deviation dies away over a cycle of the seasons."""
        product, growth = np.eye(self.order), 0.0
        for season in cycle.tolist():
            product = np.vstack([slopes[season] @ product, product[:-1]])
            if not (size := np.abs(product).max()):
                return slopes
            product, growth = product / size, growth + np.log(size)
        radius = np.exp(growth / len(cycle)) * np.abs(np.linalg.eigvals(product)).max() ** (1 / len(cycle))
        return slopes * (_MOST_PERSISTENT / max(radius, _MOST_PERSISTENT)) ** np.arange(1, self.order + 1)

    def _pooled_innovations(self) -> list[Distribution]:
        """Centred in each season, so that shrinking and pooling leave the fitted means as they are."""
        found = [given.discrete() for given in super()._pooled_innovations()]
        if self.form == "multiplicative":
            return [Discrete(np.where(g.mean > 0, g.values / np.where(g.mean > 0, g.mean, 1), 1.0)) for g in found]
        return [Discrete(given.values - given.mean) for given in found]

    def _deviation(self, noise: Any, season: Any) -> Any:
        if self.form == "multiplicative":
            return noise / self.means[season] - 1
        if self.form == "log" and noise.dtype != object and not (noise > 0).all():
            raise SocfwError(f"The form 'log' takes positive values only; got {noise[~(noise > 0)][0]:g}.")
        return (np.log(noise) if self.form == "log" else noise) - self.means[season]

    def _carried(self, memory: Array, season: int) -> Any:
        """The deviation that the memory predicts."""
        width, memory = self.means.shape[1], np.log(memory) if self.form == "log" else memory
        terms = (
            memory[..., lag * width : (lag + 1) * width] * row for lag, row in enumerate(self.coefficients[season])
        )
        return sum(terms, 0.0)

    def noise(self, memory: Array, innovation: Array, season: int) -> Any:
        if self.form == "multiplicative":
            return self.means[season] * (1 + self._carried(memory, season)) * innovation
        level = self.means[season] + self._carried(memory, season) + innovation
        return np.exp(level) if self.form == "log" else level

    def innovation(self, memory: Array, noise: Array, season: int) -> Any:
        if self.form == "multiplicative":
            return noise / (self.means[season] * (1 + self._carried(memory, season)))
        return self._deviation(noise, season) - self._carried(memory, season)

    def remember(self, memory: Array, noise: Array, season: int) -> Any:
        latest = self._deviation(noise, season)
        latest = np.exp(latest) if self.form == "log" else latest
        return latest if self.order == 1 else np.concatenate([latest, memory[..., : -noise.shape[-1]]], axis=-1)

    def last_noise(self, memory: Array, season: int) -> Any:
        latest, mean = memory[..., : self.means.shape[1]], self.means[season]
        if self.form == "multiplicative":
            return mean * (1 + latest)
        return np.exp(mean) * latest if self.form == "log" else mean + latest

    def expected(self, memory: Array, seasons: list[int]) -> Array:
        """Exact: the noise is linear in the memory, or under "log" a product of independent factors."""
        width, atoms = self.means.shape[1], {season: self.innovations[season].discrete() for season in set(seasons)}
        path = np.empty((len(seasons), width))
        if self.form != "log":
            for stage, season in enumerate(seasons):
                path[stage] = self.noise(memory, atoms[season].mean, season)
                memory = self.remember(memory, path[stage], season)
            return path
        # By lag: the deviation that the memory alone leaves, then the response to each stage's innovation.
        lags = np.zeros((self.order, 1 + len(seasons), width))
        lags[:, 0], seasons_seen = np.log(memory).reshape(self.order, width), np.array(seasons)
        for stage, season in enumerate(seasons):
            latest = (self.coefficients[season][:, None] * lags).sum(axis=0)
            latest[1 + stage] = 1.0
            lags = np.concatenate([latest[None], lags[:-1]])
            path[stage] = np.exp(self.means[season] + latest[0])
            for earlier in set(seasons[: stage + 1]):
                responses, given = latest[1 : stage + 2][seasons_seen[: stage + 1] == earlier], atoms[earlier]
                path[stage] *= (given.probabilities @ np.exp(responses[:, None] * given.values)).prod(axis=0)
        return path

    def describe(self) -> list[str]:
        lags = {f"lag {lag + 1}": self.coefficients[:, lag] for lag in range(self.order)}
        atoms = [given.discrete() for given in self.innovations]
        spreads = np.sqrt([given.probabilities @ (given.values - given.mean) ** 2 for given in atoms])
        mean = "mean log" if self.form == "log" else "mean"
        return by_season(self.history, self.season, {mean: self.means, **lags, "innovation's spread": spreads})
