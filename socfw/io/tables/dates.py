"""Dates in their common spellings."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import SocfwError
from .numbers import tidy

FIRST_YEAR, LAST_YEAR = 1500, 2250  # a number outside these is not taken for a year
# Counts of time: the range in which one is taken for a date, its unit in seconds, and its origin.
_TIME_COUNTS = (
    (1e11, 1e13, 1e-3, "1970"),  # Unix milliseconds
    (1e8, 1e10, 1, "1970"),  # Unix seconds
    (1e4, 8e4, 86400, "1899-12-30"),  # spreadsheet days
)
_LATEST_SHORT_YEAR = 2045  # a later one, written with two digits, is of the century before
_FOUR_PLACES = 4.4  # seconds: what a fraction of a day with four decimals may be off by
# English, Portuguese, Spanish, German, French, Italian and Dutch, without accents.
_MONTH_NAMES = (
    "january janeiro enero januar janvier gennaio januari jaenner",
    "february fevereiro febrero februar fevrier febbraio februari",
    "march marco marzo marz mars maart mrz mrt",
    "april abril avril aprile",
    "may maio mayo mai maggio mei",
    "june junho junio juni juin giugno",
    "july julho julio juli juillet luglio",
    "august agosto aout augustus",
    "september setembro septiembre septembre settembre",
    "october outubro octubre oktober octobre ottobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre dezember decembre dicembre",
)
_PARTS = {
    "year": "year year_nu yr ano año jahr année annee anno jaar",
    "month": "month month_nu mes mês monat mois mese maand",
    "day": "day day_nu dia día tag jour giorno dag",
    "hour": "hour hr hora stunde heure ora uur",
}
_HOUR_NAME = re.compile(
    r"he|(delivery|operating|opr|trading|trade)? ?(hours?|hr) ?(end|ending|beginning|start|of day)?"
)
_INTERVAL_NAME = re.compile(r"(delivery|settlement|trading) ?(interval|period)|sp")
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|de|at|t")
_LONGEST = 90  # characters of an interval with both its dates
_ZONE_NOTE = re.compile(r"\((?:utc|gmt|[a-z]{1,2}[esd]s?t)(?:/[a-z]+)?\)")
_UNIVERSAL = re.compile(r"z|utc|gmt")
_HOURS = re.compile(r"(\d\d)\W{0,2}-\W{0,2}(\d\d)")  # 00 - 01
_BETWEEN = re.compile(r"\s+(?:-|to|bis)\s+|(?<=:\d\d)z?[-/](?=\d\d)")
_WHOLE_DAY = r"(\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d{8}(?=t)|\d\d[a-z]{3}\d{4})"
# A time with no colon, or with one before it: 2024-01-20T23, 1/20/2024 11 PM, 20.01.2024 23.00, 20Jan2024:23:00.
_BARE_HOUR = re.compile(
    rf"{_WHOLE_DAY}[t :] ?(\d\d?)(?:[.h:]?(\d\d)(?:[.:]?(\d\d))?|h)?( ?[ap]\.?m\.?|z|[-+]\d\d(?::?\d\d)?)?"
)
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.?m\.?)?\s*(?:z\b|utc|gmt|dst|[ce][ds]t|ces?t)?\s*(?:([+-])(\d\d):?(\d\d)?(?!\d))?"
)


def month_number(word: str) -> int | None:
    word = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode().rstrip(".")
    found = [k for k, names in enumerate(_MONTH_NAMES, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def is_plain_part(header: str) -> bool:
    return any(header.casefold() in words.split() for words in _PARTS.values())


def part_named(header: str) -> str | None:
    """Whether a column's header says year, month, day, hour, or the interval of a day or an hour."""
    name = " ".join(re.findall(r"[^\W_]+", header.casefold()))
    if found := next((part for part, words in _PARTS.items() if header.casefold() in words.split()), None):
        return found
    return "hour" if _HOUR_NAME.fullmatch(name) else "interval" if _INTERVAL_NAME.fullmatch(name) else None


class Stamp(NamedTuple):
    """A cell's day if it is written day first, and if month first; its time; and its offset from UTC, or NaN.

    Of an `interval`, this is the start.
    """

    day_first: dt.date | None
    month_first: dt.date | None
    seconds: float
    offset: float
    interval: bool = False


class Parsed(NamedTuple):
    """A column's local times, and their offsets from UTC in seconds or NaN. With `ends`, its days run to 24:00."""

    local: np.ndarray
    offsets: np.ndarray
    ends: bool = False


def _date(year: str, month: int | str, day: int | str) -> dt.date | None:
    if len(year) not in (2, 4):
        return None
    try:
        number = int(year)
        if len(year) == 2:
            number += 1900 if number > 68 else 2000  # as strptime does
        return dt.date(number, int(month), int(day)) if FIRST_YEAR <= number <= LAST_YEAR else None
    except (ValueError, OverflowError):
        return None


def _period_start(letter: str, number: str, year: str) -> dt.date | None:
    """The first day of a quarter "q", a month "m" or an ISO week "w"."""
    if letter == "q":
        return _date(year, 3 * int(number) - 2, 1)
    if letter == "m":
        return _date(year, number, 1)
    in_first_week = _date(year, 1, 4)
    if in_first_week is None or int(number) > 53:
        return None
    return in_first_week + dt.timedelta(weeks=int(number) - 1, days=-in_first_week.weekday())


def _days(text: str, timed: bool) -> list[dt.date | None]:
    """The day that the text names; or two, if it may have the day or the month first."""
    parts = re.findall(r"[0-9]+", text)
    words = [w for w in re.findall(r"[^\W\d_]+", text) if not _FILLER.fullmatch(w) and w not in "年月日년월일"]
    if words in (["q"], ["m"], ["w"]) and len(parts) == 2:  # 2024 Q1
        number, year = sorted(parts, key=len)
        return [_period_start(words[0], number, year)]
    if len(words) == 1 and (month := month_number(words[0])):
        if len(parts) == 1:  # March 2024
            return [_date(parts[0], month, 1)]
        if len(parts) == 2:  # 5 March 2024, or 2024 March 5
            day, year = parts[::-1] if len(parts[0]) == 4 else parts
            return [_date(year, month, day)]
    if words:
        return [None]
    if len(parts) == 3:
        a, b, c = parts
        if len(a) == 4 or (len(a) == len(c) == 2 and int(a) > 31):  # 2024-03-05
            return [_date(a, b, c)]
        if re.search(r"\d[-/. ]+\d+[-/. ]+\d", text):  # 05/03/2024
            day_first, month_first = _date(c, b, a), _date(c, a, b)
            # Dotted dates are day first wherever they are in use.
            return [day_first] if "." in text and day_first else [day_first, month_first]
    if len(parts) == 2 and 4 in map(len, parts) and re.search(r"\d\s*[-/年년]\s*\d", text):  # 2024-03
        number, year = sorted(parts, key=len)
        return [_date(year, number, 1)]
    if timed and len(parts) == 1 and len(parts[0]) == 8:  # 20240305 12:00
        return [_date(parts[0][:4], parts[0][4:6], parts[0][6:])]
    return [None]


def read(cell: str) -> Stamp | None:
    """None if the cell is not a date. A time alone has no day."""
    if len(cell) > _LONGEST:
        return None
    text = _ZONE_NOTE.sub("", cell.casefold()).strip()
    if "(utc)" in cell.casefold() and (stamp := read(text)):
        return stamp._replace(offset=0.0) if np.isnan(stamp.offset) else stamp
    if bare := _BARE_HOUR.fullmatch(text):
        text = f"{bare[1]} {bare[2]}:{bare[3] or '00'}:{bare[4] or '00'}{bare[5] or ''}" if int(bare[2]) <= 24 else text
    if hours := _HOURS.fullmatch(text):
        first, last = map(int, hours.groups())
        return Stamp(None, None, 3600.0 * first, np.nan, True) if first < 24 and (last - first) % 24 in (1, 2) else None
    for mark in _BETWEEN.finditer(text):
        start, end = _point(text[: mark.start()]), _point(text[mark.end() :])
        if start and end and (":" in text or mark[0] != mark[0].strip()):
            # A date, a dash and a time is one point; so is a time with its offset from UTC.
            point = ":" not in text[: mark.start()] and ":" in text[mark.end() :]
            if not point and not (mark[0] == "-" and (start.day_first or start.month_first) and _point(text)):
                # The mark may have taken the start's Z with it.
                return start._replace(interval=True, offset=0.0 if mark[0][0] == "z" else start.offset)
    return _point(text)


def _point(text: str) -> Stamp | None:
    seconds, offset = 0.0, np.nan
    if clock := _CLOCK.search(text):
        hours, minutes, rest, half, sign, zone_hours, zone_minutes = clock.groups()
        hour = int(hours)
        if half:
            hour = hour % 12 + (12 if half == "p" else 0)
        seconds = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))
        if sign:
            offset = int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
        elif _UNIVERSAL.search(clock[0]):
            offset = 0.0
        text = text[: clock.start()] + " " + text[clock.end() :]
        if not text.strip():
            return Stamp(None, None, seconds, offset)
    days = _days(text, timed=clock is not None)
    return Stamp(days[0], days[-1], seconds, offset) if any(days) else None


def parse_column(cells: pd.Series, dayfirst: bool | None, where: Callable[[int], str]) -> Parsed:
    """`where` names a row's place in the file."""
    if len(cells) > 1000 and re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", cells.iloc[0]):
        try:
            quick = pd.to_datetime(cells, format="ISO8601")
            if quick.dt.tz is None and not quick.isna().any():
                return Parsed(quick.to_numpy("datetime64[us]"), np.full(len(cells), np.nan))
        except (ValueError, AttributeError):
            pass
    codes, distinct = pd.factorize(cells)
    stamps = [read(tidy(cell)) for cell in distinct]

    def place(k: int) -> str:
        return f"{where(int(np.argmax(codes == k)))}: {distinct[k]!r}"

    for k, stamp in enumerate(stamps):
        if stamp is None or not (stamp.day_first or stamp.month_first):
            raise SocfwError(f"{place(k)} is not a date. Correct or remove that row.")
    # The days under each value of `dayfirst`.
    orders = {
        True: [stamp.day_first for stamp in stamps if stamp],
        False: [stamp.month_first for stamp in stamps if stamp],
    }
    possible = [first for first in (True, False) if all(orders[first]) and dayfirst in (None, first)]
    if not possible:
        order = dayfirst if dayfirst is not None else orders[True].count(None) <= orders[False].count(None)
        raise SocfwError(
            f"{place(orders[order].index(None))} is not a date with the {'day' if order else 'month'} first. "
            "Correct it, or set dayfirst (--dayfirst or --monthfirst)."
        )
    if len(possible) == 2 and orders[True] != orders[False]:
        k = next(k for k, (a, b) in enumerate(zip(orders[True], orders[False])) if a != b)
        raise SocfwError(
            f"{place(k)} may have the day or the month first, and no other date settles it. "
            "Set dayfirst=True or False (--dayfirst or --monthfirst)."
        )
    times = np.array([(stamp.seconds, stamp.offset) for stamp in stamps if stamp])
    local = np.array(orders[possible[0]], dtype="datetime64[us]") + (times[:, 0] * 1e6).astype("timedelta64[us]")
    if not any(re.search(r"\d{4}", cell) for cell in distinct):
        local = _with_centuries(local)
    ends = times[:, 0].max() == 86_400 and times[:, 0].min() > 0 and not any(s and s.interval for s in stamps)
    return Parsed(local[codes], times[codes, 1], bool(ends))


def _with_centuries(times: np.ndarray) -> np.ndarray:
    """Two-digit years, first read as 1969 to 2068. A leap of a century in the file's order shows which are earlier."""
    index = pd.DatetimeIndex(times)
    leaps = np.flatnonzero(np.abs(np.diff(index.year)) > 90)
    early = index.year > _LATEST_SHORT_YEAR
    if len(leaps) == 1 and 2 * np.abs(np.diff(np.sign(np.delete(np.diff(times).astype(np.int64), leaps)))).sum() < len(
        times
    ):
        early = (np.arange(len(times)) <= leaps[0]) == (times[leaps[0]] > times[leaps[0] + 1])
    return np.where(early, (index - pd.DateOffset(years=100)).to_numpy("datetime64[us]"), times)


def _rounded(seconds: np.ndarray, unit: float) -> np.ndarray:
    """In milliseconds. A spreadsheet cuts a day's fraction short, so that 20:00 comes back as 19:59:59.97."""
    minutes = 60 * np.rint(seconds / 60)
    if unit > 1 and np.abs(seconds - minutes).max() <= _FOUR_PLACES:
        return 1e3 * minutes
    return 1e3 * np.rint(seconds) if unit > 1 else np.rint(1e3 * seconds)


def from_numbers(values: np.ndarray, named: bool) -> np.ndarray | None:
    """Dates written as 20240131; if `named` as a date, also 202401, 2024013123, Unix time and spreadsheet days."""
    low, high = values.min(), values.max()
    for digits, spelling in ((4, "%Y%m%d"), (2, "%Y%m")):
        if 1800 * 10**digits <= low and high < 2200 * 10**digits and not (values % 1).any() and (named or digits == 4):
            found = pd.to_datetime(values.astype(np.int64).astype(str), format=spelling, errors="coerce")
            return None if found.isna().any() else found.to_numpy("datetime64[us]")
    for digits, spelling in ((6, "%Y%m%d%H"), (8, "%Y%m%d%H%M"), (10, "%Y%m%d%H%M%S")):
        if named and 1900 * 10**digits <= low and high < 2200 * 10**digits and not (values % 1).any():
            whole, scale = values.astype(np.int64), 10 ** (digits - 6)
            ending = whole // scale % 100 == 24  # then hours run from 1, and each is named by its end
            found = pd.to_datetime((whole - scale * ending.any()).astype(str), format=spelling, errors="coerce")
            if not found.isna().any():
                return found.to_numpy("datetime64[us]")
    for least, most, seconds, origin in _TIME_COUNTS:
        if named and least <= low and high < most:
            return np.datetime64(origin, "us") + _rounded(values * seconds, seconds).astype("timedelta64[ms]")
    return None
