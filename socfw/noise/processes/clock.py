"""A history's time step, and the seasons of its rows.

A *tick* numbers a row's time in steps from Monday 1 January 2018, in local time. A *phase* is its place in the
cycle over which the seasons repeat: a day, a week or a year. That year has 365 days, and begins both other cycles.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...arrays import Array
from ...errors import SocfwError, suggest, whole

HOUR, DAY, WEEK = 3600, 86_400, 604_800
_EPOCH = np.datetime64("2018-01-01T00:00:00", "s")
_SHORTEST_MONTH = 28 * DAY

# A name in `SEASONS`, a number of rows, or None.
Season: TypeAlias = str | int | None


class _Kind(NamedTuple):
    seasons: int
    cycle: str
    longest_step: int  # in seconds: with rows further apart, some seasons have none


SEASONS = {
    "hour": _Kind(24, "day", HOUR),
    "weekday": _Kind(7, "week", DAY),
    "hour_of_week": _Kind(168, "week", HOUR),
    "week": _Kind(52, "year", WEEK),
    "month": _Kind(12, "year", 31 * DAY),
    "quarter": _Kind(4, "year", 93 * DAY),
}
_SPELLINGS = {"hour_of_the_week": "hour_of_week", "hourofweek": "hour_of_week", "day_of_week": "weekday"}


def checked_season(season: Any) -> Season:
    if not isinstance(season, str):
        return None if season is None else whole("season, unless it is a name,", season, 2)
    name = season.strip().lower().replace("-", "_").replace(" ", "_")
    if _SPELLINGS.get(name, name) not in SEASONS:
        raise SocfwError(f"There is no season {season!r}. {suggest(name, SEASONS)}")
    return _SPELLINGS.get(name, name)


def season_count(season: Season) -> int:
    return SEASONS[season].seasons if isinstance(season, str) else season or 1


@dataclass(frozen=True)
class Clock:
    """Rows are `size` of a `unit` apart: "seconds", "business days", "months", or without dates "rows".

    `offset` is the time of tick 0, in that unit, for rows that are not stamped on the step: Fridays, say. `zone`
    is the time zone of the history's dates, into which any other dates that have one are converted.
    """

    unit: str = "rows"
    size: int = 1
    offset: int = 0
    zone: Any = field(default=None, compare=False)

    @staticmethod
    def of(times: Array) -> "Clock":
        """From local times, in order: the most common step."""
        steps = np.diff(times).astype(np.int64)
        if not (steps > 0).any():
            raise SocfwError("The history's dates do not advance. Give one row for each time.")
        lengths, counts = np.unique(steps[steps > 0], return_counts=True)
        usual = int(lengths[counts.argmax()])
        months = _count("months", times)
        if lengths[0] >= _SHORTEST_MONTH - 4 * DAY and usual > _SHORTEST_MONTH and np.diff(months).min() > 0:
            size = round(usual / (30.44 * DAY))
            return Clock("months", size, int(months[-1] % size))
        if usual == DAY and len(times) > 5 and np.is_busday(times.astype("datetime64[D]")).all():
            return Clock("business days")
        return Clock("seconds", usual, int(_count("seconds", times[-1:])[0] % usual))

    @property
    def dated(self) -> bool:
        return self.unit != "rows"

    @property
    def seconds(self) -> int:
        return self.size * {"seconds": 1, "business days": DAY, "months": 31 * DAY}.get(self.unit, 0)

    @property
    def years(self) -> float:
        return self.size / {"seconds": 365.25 * DAY, "business days": 261, "months": 12}[self.unit]

    def ticks(self, times: Array) -> Array:
        return _count(self.unit, times) // self.size

    def times(self, ticks: Any) -> Array:
        steps = np.asarray(ticks, dtype=np.int64) * self.size + self.offset
        if self.unit == "months":
            return (_EPOCH.astype("datetime64[M]") + steps).astype("datetime64[s]")
        if self.unit == "business days":
            return np.busday_offset(_EPOCH.astype("datetime64[D]"), steps).astype("datetime64[s]")
        return _EPOCH + steps

    def cycle(self, season: Season) -> int:
        """The rows after which the seasons repeat."""
        if not isinstance(season, str):
            return season or 1
        if not self.dated:
            raise SocfwError(
                f"The season {season!r} needs a history indexed by date, as socfw.read_samples returns. For rows "
                f"without dates give the cycle's length, as season={SEASONS[season].seasons}."
            )
        cycle = SEASONS[season].cycle
        span = {"day": DAY, "week": WEEK, "year": 365 * DAY}[cycle]
        uneven = 12 % self.size if self.unit == "months" else cycle != "year" and span % self.seconds
        if self.seconds > SEASONS[season].longest_step or uneven:
            raise SocfwError(f"The rows are {self} apart, which does not fit the season {season!r}. Choose another.")
        if self.unit == "business days":
            return 5 if cycle == "week" else 261
        return 12 // self.size if self.unit == "months" else span // self.seconds

    def positions(self, ticks: Array, season: Season) -> Array:
        """Like ticks, but with the same number in every cycle: the remainder by `cycle` is the phase."""
        length = self.cycle(season)
        if not isinstance(season, str) or SEASONS[season].cycle != "year" or self.unit == "months":
            return ticks
        times = self.times(ticks)
        years = times.astype("datetime64[Y]")
        within = (_count(self.unit, times) - _count(self.unit, years.astype("datetime64[s]"))) // self.size
        return (years - _EPOCH.astype("datetime64[Y]")).astype(np.int64) * length + np.minimum(within, length - 1)

    def seasons(self, ticks: Array, season: Season) -> Array:
        """Each tick's season, from 0: midnight, Monday, January, or the year's first seven days."""
        if not isinstance(season, str):
            return ticks % (season or 1)
        times = self.times(ticks)
        hours, months = _count("seconds", times) // HOUR, _count("months", times) % 12
        if season == "week":
            return np.minimum((times - times.astype("datetime64[Y]")).astype(np.int64) // WEEK, 51)
        by_name = {"hour": hours % 24, "weekday": hours // 24 % 7, "hour_of_week": hours % 168, "month": months}
        return by_name.get(season, months // 3)

    def __str__(self) -> str:
        count, unit = self.size, self.unit.removesuffix("s")
        if self.unit == "seconds":
            units = ((WEEK, "week"), (DAY, "day"), (HOUR, "hour"), (60, "minute"), (1, "second"))
            count, unit = next((self.size // length, name) for length, name in units if not self.size % length)
        return f"{count} {unit}{'s' * (count > 1)}"


def _count(unit: str, times: Array) -> Array:
    """Whole units from the epoch."""
    if unit == "business days":
        return np.busday_count(_EPOCH.astype("datetime64[D]"), times.astype("datetime64[D]"))
    kind = "datetime64[M]" if unit == "months" else "datetime64[s]"
    return (times.astype(kind) - _EPOCH.astype(kind)).astype(np.int64)


def at_clock_change(times: Array, steps: Array, usual: int) -> Array:
    """Whether each of these local times follows the last by one step and a change of the clocks.

    Clocks change in the small hours of a Sunday, in spring or autumn. No zone need be known.
    """
    hours, months = _count("seconds", times) // HOUR % 168, _count("months", times) % 12 + 1
    night = (hours >= 144) & (hours <= 148) & np.isin(months, (3, 4, 9, 10, 11))
    return night & (usual <= HOUR) & ((np.abs(steps - usual) == HOUR) | (steps == 0))
