"""Warnings for a live history that is not like the one that a controller was judged on."""

import numpy as np

from ..arrays import Array
from ..clock import Clock, may_have_changed, zone_name
from ..errors import SocfwError, warn
from ..processes.history import History
from ..processes.known import FURTHEST

UNLIKE = "unlike"  # the kind of warning after which a refit is not worth keeping
_FAR = 2.0  # times the trained range: a value that far beyond it is no ordinary extreme
_OTHER_UNITS = 5.0  # a change in the rows' typical size by this factor suggests other units or another column
_RECENT = 6  # rows


def check_known(history: History, row: int) -> None:
    """The decision at `row` was judged with the known columns filled in after it."""
    if (known := history[row : row + 1].known) is None:
        return
    given = (~np.isnan(known.later)).sum(axis=0)
    if (short := given < np.where(known.leads < FURTHEST, known.leads, 1)).any():
        k = int(short.argmax())
        warn(
            "known",
            f"{known.names[k]!r} is known in advance, but the history has it for only {given[k]} row(s) after "
            f"{history.where(row)}. Its earlier values are reused. Add the coming rows, with the noises left empty.",
        )


def check_end(history: History, row: int) -> None:
    """The decision is for `row`, which should come one step after the row before it."""
    clock = history.clock
    if not row or history.follows[row] or not clock.dated:
        return
    if history.ticks[row] <= history.ticks[row - 1]:
        raise SocfwError(
            f"The last two rows are both in the stage of {history.where(row)}, which lasts {clock}. Keep one row for "
            f"each stage, or average them with --resample {clock.rule}."
        )
    warn(
        "gap",
        f"The history has a gap between {history.where(row - 1)} and {history.where(row)}, the row that is decided "
        "on. A process has no memory of the rows before a gap. Add the missing rows, if there are any.",
    )


def check_clock(trained: Clock, given: Clock, needs_dates: bool) -> None:
    if trained.dated and not given.dated and needs_dates:
        raise SocfwError(
            "The controller finds the node and the season from the dates, and this history has none. Give it "
            "indexed by date, as socfw.read_samples returns."
        )
    if trained.dated and trained.zone is None and given.zone is not None and needs_dates:
        warn("zone", f"The controller was trained on times with no zone. They are taken to have been in {given.zone}.")


def check_offset(history: History, row: int, since: np.datetime64) -> None:
    """No local time in the file shows the clocks at `row`. They were last seen at `since`."""
    if may_have_changed(history.clock.zone, since, history.instant(row)):
        warn(
            "zone",
            f"The controller knows only the offset {zone_name(history.clock.zone)}, and the clocks may have changed "
            f"by {history.where(row)}, which would put this decision an hour out. Train it on a history with a "
            "named zone, from read_samples(zone=...) or --zone.",
        )


def _size(values: Array) -> Array:
    return np.abs(values).mean(axis=0)


def _rescaled(values: Array, trained: Array) -> Array:
    """For each column, whether its typical size is quite another."""
    return (_size(values) > _OTHER_UNITS * _size(trained)) | (_OTHER_UNITS * _size(values) < _size(trained))


def check_values(history: History, row: int, trained: Array) -> None:
    """The rows up to `row`, against those that the policy in force was trained on."""
    low, high, recent = trained.min(axis=0), trained.max(axis=0), history.values[max(row + 1 - _RECENT, 0) : row + 1]
    if not (outside := (recent < low) | (recent > high))[-1].any():
        return
    reach = _FAR * np.where(high > low, high - low, np.abs(high))
    far = (recent[-1] < low - reach) | (recent[-1] > high + reach) | (outside.all(axis=0) & _rescaled(recent, trained))
    if far.any():
        k = int(far.argmax())
        warn(
            "outside",
            f"{history.label(k)} is {recent[-1, k]:.6g} at {history.where(row)}, far outside the range that the policy "
            f"was trained on, {low[k]:.6g} to {high[k]:.6g}. Check the column and its units. The decision is an "
            "extrapolation.",
        )


def check_refit(before: History, after: History) -> None:
    """A refit on other units would pass `check_values`, so its rows are compared with the last refit's."""
    if before.values.shape[1] != after.values.shape[1]:
        return
    old, new = before.values, after.values
    apart = (new.min(axis=0) > old.max(axis=0) + _FAR * np.ptp(old, axis=0)) | (
        new.max(axis=0) < old.min(axis=0) - _FAR * np.ptp(old, axis=0)
    )
    if (unlike := apart | (_rescaled(new, old) & (_size(old) > 0) & (_size(new) > 0))).any():
        k = int(unlike.argmax())
        warn(
            UNLIKE,
            f"{after.label(k)} now runs from {new[:, k].min():.6g} to {new[:, k].max():.6g}, far outside what the "
            f"controller was last trained on, {old[:, k].min():.6g} to {old[:, k].max():.6g}. It was refitted to the "
            "new rows. Check the column and its units.",
        )
