"""Columns of a history that are known in advance, such as holidays, a tariff or day-ahead prices."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SocfwError, suggest, whole

FURTHEST = 1000  # rows ahead that a column is read, however far it is known


def checked_known(known: Any) -> dict[str, int | None]:
    """By column, how many rows ahead it is published. None is any number."""
    if known is None:
        return {}
    if isinstance(known, str | list | tuple) and all(isinstance(name, str) for name in known):
        return dict.fromkeys([known] if isinstance(known, str) else known)
    if not isinstance(known, Mapping):
        raise SocfwError(
            "known must be a list of columns, as ['holiday'], or a dict of the rows by which each is published ahead, "
            f"as {{'tariff': 24}}; got {known!r}."
        )
    return {str(name): None if rows is None else whole(f"known[{name!r}]", rows) for name, rows in known.items()}


def published_by(processes: Iterable[Any]) -> dict[str, int | None]:
    """The columns that any of these takes as known, as far ahead as any does."""
    found: dict[str, int | None] = {}
    for name, rows in (item for process in processes if process is not None for item in process.published.items()):
        found[name] = None if rows is None or found.get(name, 0) is None else max(rows, found.get(name) or 0)
    return found


def find_known(columns: list[Any], names: list[str]) -> list[int]:
    """Each known column's position, by its name in any case."""
    folded = [str(column).strip().casefold() for column in columns]
    for name in names:
        if name.strip().casefold() not in folded:
            raise SocfwError(f"The history has no column {name!r}, which is known. {suggest(name, map(str, columns))}")
    return [folded.index(name.strip().casefold()) for name in names]


class Known(NamedTuple):
    """`values` has a row for each of a history's. `later` goes on from its last, and is NaN where nothing is known yet.

    A history's rows up to some time therefore carry only what had been published by then.
    """

    names: list[str]
    leads: Array
    values: Array
    later: Array

    @staticmethod
    def of(published: Mapping[str, int | None], values: Array, later: Array) -> "Known":
        leads = np.array([min(rows or FURTHEST, FURTHEST) for rows in published.values()], dtype=int)
        return Known(list(published), leads, values, _masked(later, leads))

    def part(self, rows: slice, follows: Array) -> "Known":
        """`follows` is the whole history's. What comes after a gap is not known by its distance, and is left out."""
        end, reach = rows.indices(len(self.values))[1], int(self.leads.max())
        ahead = follows[end : end + reach]
        later = self.values[end : end + int(np.r_[ahead, False].argmin())]
        if len(later) < reach and ahead.all():
            later = np.vstack([later, self.later])
        return self._replace(values=self.values[rows], later=_masked(later, self.leads))

    def rows(self, rows: Any) -> "Known":
        """Of a table that is not yet in order, and has no later rows."""
        return self._replace(values=self.values[rows])

    def with_next(self, follows: bool) -> "Known":
        """For the history with one more row."""
        later = self.later if follows else self.later[:0]
        coming = later[:1] if len(later) else np.full((1, len(self.names)), np.nan)
        return self._replace(values=np.vstack([self.values, coming]), later=later[1:])

    def only(self, published: Mapping[str, int | None]) -> "Known":
        """Some of the columns, perhaps as published less far ahead."""
        columns = find_known(self.names, list(published))
        return Known.of(published, self.values[:, columns], self.later[:, columns])


def _masked(later: Array, leads: Array) -> Array:
    later = later[: leads.max()]
    return np.where(np.arange(len(later))[:, None] < leads, later, np.nan)
