"""Labels that count the periods of a day, as 1 to 24, HE01, 00:30, 00-01 or H1Q1: over columns, or down one."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import numbers

COUNTS = (24, 48, 96, 144, 288)  # the periods that a day may have
_SHORTEST_RUN, _LONGEST_LABEL, _MINUTES = 12, 60, 1440
_SAME_NUMBER = 0.8  # the share of periods that must have equally many rows; quantities in a log of sales do not
# How the hour that repeats in autumn is marked. The last is what pandas adds to a repeated heading.
_AGAIN = re.compile(r"(?<=\d) ?(?:[abx*]|\(?dst\)?|bis|\.1)(?=$|:| ?-)")
_CLOCK = re.compile(r"(\d\d?)(?:[:.h_](\d\d)(?::00)?(?: ?([ap])\.?m\b\.?)?| ?([ap])\.?m\b\.?|(?=h? ?- ?\d))")
_QUARTER = re.compile(r"(\d\d?) ?_?q ?([1-4])")
# A spreadsheet shows 24:00 as a time, and stores it as a whole day.
_WHOLE_DAY = re.compile(r"1 day, 0:00:00|1(899-12-31|900-01-01)t00:00:00")


class Run(NamedTuple):
    """Labels that count evenly: their `places` among all labels, and each one's period, from 0.

    `in_a_day` counts a day's periods, or is None if they make no day. With `by_clock` they are times of day.
    Otherwise they are counted from midnight, which differs on a day when the clocks change.
    """

    places: list[int]
    periods: np.ndarray
    in_a_day: int | None
    by_clock: bool


def _parsed(label: str) -> tuple[tuple[str, str], int] | None:
    """The label's form and its words, which the others of its run share; and its number, or its time in minutes."""
    if len(label) > _LONGEST_LABEL:
        return None
    text = _AGAIN.sub("", _WHOLE_DAY.sub("24:00", label.casefold().removesuffix(".0")))
    letters = re.sub(r"[\W\d_]|(?<![a-z])[ap]\.?m\b", "", text)
    if quarter := _QUARTER.search(text):
        return ("number", letters), 4 * int(quarter[1]) + int(quarter[2]) - 4
    if clock := _CLOCK.search(text):
        half = clock[3] or clock[4]
        hour = int(clock[1]) % 12 + 12 * (half == "p") if half else int(clock[1])
        form = "interval" if re.search(r"(-|to) ?\d", text[clock.end() :]) else "clock"
        return (form, letters), 60 * hour + int(clock[2] or 0)
    found = re.findall(r"[0-9]+", text)
    return (("number", letters), int(found[0])) if len(found) == 1 and len(found[0]) <= 4 else None


def _run(form: str, places: list[int], values: np.ndarray, in_order: bool) -> Run | None:
    if form == "number" and values.max() >= 2300 and values.min() <= 100:  # 0030 to 2400
        form, values = "clock", values // 100 * 60 + values % 100
    if form != "number" and in_order and (wraps := np.diff(values) < -_MINUTES * 0.9).sum() == 1:
        values = values + _MINUTES * np.r_[0, wraps.cumsum()]  # a last column of 00:00, or a gas day from 06:00
    distinct = np.unique(values)
    if len(distinct) < _SHORTEST_RUN or len(steps := np.unique(np.diff(distinct))) > 1:
        return None
    step, first = int(steps[0]), int(distinct[0])
    if form == "number":
        if step > 1 or first > 1:
            return None
        count = next((count for count in COUNTS if len(distinct) in (count, count + count // 24)), None)
        return Run(places, values - first, count, False)
    whole = len(distinct) in COUNTS and step * len(distinct) == _MINUTES and first % step == 0
    ends = form == "clock" and first == step
    return Run(places, values // step - ends, len(distinct) if whole else None, True)


def runs(labels: Sequence[str], in_order: bool = True) -> list[Run]:
    """Several, if prices and volumes each have their columns. With `in_order`, the first label begins the day."""
    groups: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    for place, label in enumerate(labels):
        if parsed := _parsed(label):
            groups[parsed[0]].append((place, parsed[1]))
    found = []
    for (form, _), members in groups.items():
        places, values = np.array(members).T
        # If all the labels repeat, they head a second series. If a few do, it is the hour when the clocks go back.
        copies = min(Counter(values.tolist()).values())
        copy = np.minimum(pd.Series(values).groupby(values).cumcount().to_numpy(), copies - 1)
        found += [_run(form, places[copy == k].tolist(), values[copy == k], in_order) for k in range(copies)]
    return [run for run in found if run]


def down_a_column(cells: pd.Series, days: np.ndarray) -> Run | None:
    """Each row's period, if the cells count through a whole day within each of the `days`."""
    codes, labels = pd.factorize(cells.to_numpy())
    if len(labels) > 2 * max(COUNTS):
        return None
    codes, labels = pd.factorize(np.array([numbers.tidy(label) for label in labels], dtype=object)[codes])
    run = next(iter(runs(labels, in_order=False)), None)
    if run is None or run.in_a_day is None or len(run.places) < len(labels):
        return None
    rows = pd.DataFrame({"day": days, "period": run.periods[codes]}).value_counts()
    each_day = rows.groupby("day").size()
    # A few days may be long or short, but a number that is 25 on every day counts something else.
    if each_day.max() < run.in_a_day or (len(each_day) > 1 and each_day.min() > run.in_a_day):
        return None
    return run._replace(periods=run.periods[codes]) if rows.value_counts().max() >= _SAME_NUMBER * len(rows) else None
