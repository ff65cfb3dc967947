"""Dates, years and steps, as numbers that put them in order."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from mcbrl_ppl._logs.calendar import YEAR, Times, first_of_month
from mcbrl_ppl._logs.numbers import column_readings
from mcbrl_solver.base.arrays import Floats, Ints

_DATE = re.compile(
    r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})\.?"
    r"(?:,?[ T]+(\d{1,2})[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?"
    r"(?:\s*([ap])\.?m?\.?(?![a-z]))?\s*(?:[a-z]{3,5}|z)?\s*([+-]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)
_YEAR, _MONTH = r"(?:1[89]|20)\d\d", r"(?:0?[1-9]|1[0-2])"
_MONTH_OF_YEAR = re.compile(rf"{_MONTH}\.{_YEAR}|{_YEAR}(?:\.[1-9]|\.?0[1-9]|\.?1[0-2])")
_RUN_TOGETHER = re.compile(rf"({_YEAR})(0[1-9]|1[0-2])([0-3]\d)|([0-3]?\d)([0-3]\d)({_YEAR})")
_DAY_OF_MONTH = re.compile(rf"([0-2]?\d|3[01])\.({_MONTH})\.?")
_EXCEL_MONTH = re.compile(r"[^\W\d]+[-'’]\d\d")  # Mar-24
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d+)?)?")
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
_ZONE = re.compile(r"\s*(?:GMT|UTC?)\s*([+-])(\d\d?)(?::?(\d\d))?\b(\s*\(.*\))?")
_SUMMER_TIME = re.compile(r"(?<=\s)([CEW]EST|MESZ|BST|A?[ECMP]DT|NZDT)\b")
_LEAP_DAY = re.compile(r"^29\.0?2|\b29\D*feb|feb\D*29\b", re.IGNORECASE)
_CENTURY_TURNS = 69  # a last year below this is 20…, as in POSIX
_NO_CENTURY = 400  # stands for a century that was not written. Its leap years are those of 2000
TIMESTAMP = 1e5  # numbers this large are no hours, months or temperatures


def has_year(text: str) -> bool:
    """Whether a cell of dates is whole. A large number counts days or seconds."""
    return bool(_DATE.fullmatch(text) or _EXCEL_MONTH.fullmatch(text) or re.search(r"\d{4}", text))


def is_whole_number(text: str) -> bool:
    return bool(re.fullmatch(r"\d+([.,\s]\d{3})*(\.0)?", text))


def looks_like_time(text: str) -> bool:
    return bool(_DATE.match(text) or re.fullmatch(rf"{_YEAR}(\.0)?", text))


def with_centuries(years: Floats | Ints) -> Floats | Ints:
    """The one rule for two-digit years: those of a column lie as close together as they can.

    So 00 comes after 99, and 69 after 68. The last lies from 1969 to 2068, unless other years of
    the column have four digits.
    """
    is_short = (years >= 0) & (years < 100)
    if not is_short.any():
        return years
    kinds = np.unique(years % 100)
    last = kinds[np.diff(kinds, append=kinds[0] + 100).argmax()]
    if is_short.all():
        last += 2000 if last < _CENTURY_TURNS else 1900
    else:
        last = years.max() + (last - years.max()) % 100
    return np.where(is_short, last - (last - years) % 100, years)


def times_of(texts: Sequence[str], day_first: bool | None, are_dates: bool) -> list[Times]:
    """Each way to read these texts as times.

    None if they are not times. Two if the day and the month could be swapped: day first, and then
    month first.
    """
    if all(map(_MONTH_OF_YEAR.fullmatch, texts)):
        parts = (re.findall(r"\d+", re.sub(r"^(\d{4})", r"\1.", text)) for text in texts)
        month, year = np.array([sorted(own, key=len) for own in parts], float).T
        return [Times(first_of_month(year, month), True)]
    if are_dates and all(map(_DAY_OF_MONTH.fullmatch, texts)):
        year = _year_for(texts)
        texts = [f"{text.rstrip('.')}.{year}" for text in texts]
        day_first = True
    if all(map(_RUN_TOGETHER.fullmatch, texts)):  # 20240331, or 31032024
        groups = (match.groups() for match in map(_RUN_TOGETHER.fullmatch, texts) if match)
        texts = ["/".join(filter(None, own)) for own in groups]
    for read in (_numbers, _iso):
        with suppress(ValueError, OverflowError):
            return [Times(read(texts), read is _iso)]
    found, zoned = [], list(map(_with_offset, texts))
    default = _EPOCH.replace(year=_year_for(texts))
    for is_first in (True, False) if day_first is None else (day_first,):
        with suppress(ValueError, OverflowError):
            moments = [_moment(text, is_first, day_first is None, default) for text in zoned]
            found.append(Times(_seconds(moments), True))
    if found or any(_DATE.fullmatch(text) for text in texts):
        return found
    with suppress(ValueError):
        return [_counted(texts)]
    return []


def _year_for(texts: Sequence[str]) -> int:
    """Dates that have no year are of a leap year only if they include 29 February."""
    return 2000 if any(map(_LEAP_DAY.search, texts)) else 2001


def _with_offset(text: str) -> str:
    """GMT+0200 is two hours ahead, as browsers write it. POSIX and dateutil would put it behind.

    Of a zone's name, only summer time matters, since a log's other rows are of the same zone.
    """
    text = _ZONE.sub(lambda found: f" {found[1]}{found[2]:0>2}{found[3] or '00'}", text)
    return text if re.search(r"[+-]\d{4}$", text) else _SUMMER_TIME.sub("+0100", text)


def _numbers(texts: Sequence[str]) -> Floats:
    if all(map(str.isdecimal, texts)):
        return np.array(list(map(float, texts)))
    if not all(column_readings(texts[:1])) or not all(readings := column_readings(texts)):
        raise ValueError
    # 1,000 comes after 999; but 1.125 comes after 1.
    is_grouped = max((own[0] for own in readings if len(own) == 1), default=100) >= 100
    return np.array([own[-is_grouped] for own in readings])


def _iso(texts: Sequence[str]) -> Floats:
    if _ISO.fullmatch(texts[0]) and len({*map(len, texts)}) == 1:  # so none names a zone
        return (np.array(texts, "M8[us]") - np.datetime64("2000")) / np.timedelta64(1, "s")
    return np.array([_since_epoch(datetime.fromisoformat(text)) for text in texts])


def _since_epoch(moment: datetime) -> float:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()


def _seconds(moments: list[datetime]) -> Floats:
    years = np.array([moment.year for moment in moments])
    years = with_centuries(np.where(years // 100 == _NO_CENTURY // 100, years % 100, years))
    dated = zip(moments, years.tolist(), strict=True)
    return np.array([_since_epoch(moment.replace(year=year)) for moment, year in dated])


def _moment(text: str, day_first: bool, is_guess: bool, default: datetime) -> datetime:
    if not (match := _DATE.fullmatch(text)):
        return _spelt_out(text, default)
    first, mark, second, last, hour, minute, seconds, half, zone = match.groups()
    if len(first) > 2:
        year, month, day = int(first), int(second), int(last)
    else:
        year = int(last) + (len(last) < 3) * _NO_CENTURY
        is_day_first = day_first or (is_guess and mark == ".")  # nobody writes month.day.year
        day, month = (int(first), int(second)) if is_day_first else (int(second), int(first))
    hours = int(hour or 0) % 12 + 12 * (half in "pP") if half else int(hour or 0)
    moment = datetime(year, month, day, hours, int(minute or 0))
    moment = moment.replace(tzinfo=datetime.strptime(zone, "%z").tzinfo) if zone else moment
    return moment + timedelta(seconds=float((seconds or "0").replace(",", ".")))


def _spelt_out(text: str, default: datetime) -> datetime:
    """Such as "3 March 2024", or a time of day."""
    from dateutil import parser

    with suppress(ValueError):
        return datetime.fromisoformat(text)
    info: Any = parser.parserinfo(dayfirst=True)
    info.convertyear = lambda year, *_: year + _NO_CENTURY * (year < 100)
    names_month = any(map(info.month, re.findall(r"[^\W\d]+", text)))
    if not names_month and not re.fullmatch(r"\d\d?:[\d:.]+\s*\D*", text):
        raise ValueError
    if _EXCEL_MONTH.fullmatch(text):
        text = f"1 {text}"
    with warnings.catch_warnings(action="ignore"):  # of a time zone that it does not know
        return parser.parse(text, info, default=default)


def _counted(texts: Sequence[str]) -> Times:
    """Texts that differ only in their numbers, such as "Q3 2024", "2019/20" or "week 9"."""
    if len({re.sub(r"\d+", "#", text.casefold()) for text in texts}) > 1:
        raise ValueError
    by_year: Callable[[str], bool] = lambda digits: len(digits) != 4  # noqa: E731
    parts = [sorted(re.findall(r"\d+", text), key=by_year) for text in texts]
    if not parts[0] or len(parts[0]) > 2 or (len(parts[0]) == 2 and len(parts[0][0]) != 4):
        raise ValueError
    first, last = np.array(parts, float)[:, [0, -1]].T
    if len(parts[0]) == 1 or ((last - first) % 100 == 1).all():
        return Times(first)
    letters = re.sub(r"[\W\d]", "", texts[0].casefold())
    if letters.startswith("q"):
        return Times(first_of_month(first, 3 * last - 2), True)
    if letters in ("", "m") and len(parts[0][1]) + (last.max() > 4) > 1 and last.max() <= 12:
        return Times(first_of_month(first, last), True)
    in_a_year = max(last.max(), 52 * letters.startswith(("w", "kw")), 1)
    return Times(YEAR * (first - 2000 + (last - 1) / (in_a_year + (last.min() == 0))), True)
