"""From cells to dates, held as proleptic ordinals. Day and month are decided from all the cells."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.errors import InputError

NO_DATE = -1
_EXCEL_ZERO = dt.date(1899, 12, 30).toordinal()
UNIX_ZERO = dt.date(1970, 1, 1).toordinal()

_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_TIME = (
    r"(?i)(?:[T ]|, ?)\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?|uhr)? ?"
    r"(?:Z|UTC|GMT|[A-Z]{3,4})? ?(?:[-+]\d{2}:?(?:\d{2})?)?$"
)
_REMARK = re.compile(r" ?(\([a-z .]+\)|\*+)$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"x?(\d{4})(?:[-/._ 年] ?)(\d{1,2})(?:[-/._ 月] ?)(\d{1,2})[日.]?")
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(\d\d)(\d\d)(?:t\d{4,6}z?|\.0+)?")
_TRIPLE = re.compile(r"x?(\d{1,2})[-/._] ?(\d{1,2})[-/._] ?(\d{4}|\d{2})")
_WEEK_WORD = r"(?:w|wk|week|ew|kw|se)"
_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}})[-/_, ]*{_WEEK_WORD}[-_ ]?(?P<week>\d{{1,2}})"),
    re.compile(rf"{_WEEK_WORD}[-_ ]?(?P<week>\d{{1,2}})[-/_, ]+(?P<year>\d{{4}})"),
)
_BARE_WEEKS = (
    re.compile(r"(?P<year>(?:19|20)\d\d)(?:[-/_ ]|(?=\d\d$))(?P<week>\d{1,2})"),
    re.compile(r"(?P<week>\d{1,2})[-/_ ](?P<year>\d{4})"),
)


@dataclass(frozen=True)
class _Written:
    """A cell's numbers: a "date" (year, month, day), a "week", or a "triple" in unknown order."""

    form: str
    numbers: tuple[int, ...]
    marked_iso: bool = False


@dataclass(frozen=True)
class Dates:
    """An ordinal for each cell, or `NO_DATE`. A week has the ordinal of its last day."""

    days: Array
    weeks: bool
    style: str


def iso(day: Any) -> str:
    """An ordinal as an ISO date."""
    return dt.date.fromordinal(int(day)).isoformat()


def _month(word: str) -> int | None:
    matches = {
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    }
    return matches.pop() if len(matches) == 1 else None


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def _named_month(text: str) -> _Written | None:
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", text))
    names, digits = [p for p in parts if not p.isdigit()], [p for p in parts if p.isdigit()]
    if len(names) != 1 or len(digits) != 2 or not (month := _month(names[0])):
        return None
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    return (
        _Written("date", (_full_year(int(year)), month, int(day))) if len(year) in (2, 4) else None
    )


def _serial(text: str) -> _Written | None:
    """Excel's day number, Python's ordinal, or Unix time.

    Excel's are read only from 1980: smaller ones are more likely R's, SAS's or Stata's.
    """
    if not re.fullmatch(r"\d{5,13}(?:[.,]\d+)?(?:e0)?", text):
        return None
    number = int(float(text.replace(",", ".")))
    days = (
        _EXCEL_ZERO + number,
        number,
        UNIX_ZERO + number // 86_400,
        UNIX_ZERO + number // 86_400_000,
    )
    ranges = (
        (29_221, 73_050),
        (693_596, 766_645),
        (10**9 // 2, 4 * 10**9),
        (10**12 // 2, 4 * 10**12),
    )
    for day, (low, high) in zip(days, ranges, strict=True):
        if low <= number <= high:
            return _Written("date", dt.date.fromordinal(day).timetuple()[:3])
    return None


def _read(text: str, *, numbers: bool, weeks: bool) -> _Written | None:
    if len(text) > 60:
        return None
    text = _WEEKDAY.sub("", _REMARK.sub("", vocabulary.plain(text)))
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _Written("date", tuple(map(int, found.groups())))
    if found := _TRIPLE.fullmatch(text):
        return _Written("triple", tuple(map(int, found.groups())))
    for pattern in _WEEKS + (_BARE_WEEKS if weeks else ()):
        if found := pattern.fullmatch(text):
            marked = bool(re.fullmatch(r"\d{4}-?w\d{1,2}", text))
            return _Written("week", (int(found["year"]), int(found["week"])), marked)
    return _named_month(text) or (_serial(text) if numbers else None)


def _ordinal(year: int, month: int, day: int) -> int:
    try:
        return dt.date(year, month, day).toordinal()
    except (ValueError, OverflowError):
        return NO_DATE


def looks_like_date(text: str, *, numbers: bool = False, weeks: bool = False) -> bool:
    """Whether a cell is written as a date. Plain numbers count only if `numbers` or `weeks`."""
    if not any(character.isdigit() for character in text):
        return False
    written = _read(re.sub(_TIME, "", text), numbers=numbers, weeks=weeks)
    if written and written.form == "date" and text.isdigit():
        return _ordinal(*written.numbers) != NO_DATE
    return written is not None


def parse_dates(
    texts: Any, header: str, options: ReadOptions, place: Callable[[int], str]
) -> Dates:
    """Read the texts of one column or header row. `place` describes a text by its index."""
    index, distinct = pd.factorize(pd.Series(texts, dtype="str").str.replace(_TIME, "", regex=True))
    weeks = vocabulary.says(header, vocabulary.WEEK) or options.week_system is not None
    written = [_read(text, numbers=True, weeks=weeks) for text in distinct]

    def describe(position: int) -> str:
        return f"{distinct[position]!r} ({place(int(np.argmax(index == position)))})"

    def positions(form: str) -> dict[int, _Written]:
        return {i: cell for i, cell in enumerate(written) if cell and cell.form == form}

    days, style = np.full(len(distinct), NO_DATE), "dates"
    for position, cell in positions("date").items():
        days[position] = _ordinal(*cell.numbers)
    if triples := positions("triple"):
        order = options.date_order or _date_order(triples, describe)
        days[list(triples)] = _in_order(list(triples.values()), order)
        style = {
            "dmy": "dates, day first",
            "mdy": "dates, month first",
            "ymd": "dates, year first",
        }[order]
    if numbered := positions("week"):
        system = options.week_system or _week_system(header, numbered, describe)
        days[list(numbered)] = [
            _week_end(*cell.numbers, system=system) for cell in numbered.values()
        ]
        style = f"{system.upper()} weeks"
    return Dates(days[index], bool(numbered), style)


def _in_order(triples: Sequence[_Written], order: str) -> Array:
    year, month, day = (order.index(part) for part in "ymd")
    numbers = [cell.numbers for cell in triples]
    return np.array([_ordinal(_full_year(n[year]), n[month], n[day]) for n in numbers])


def _date_order(triples: dict[int, _Written], describe: Callable[[int], str]) -> str:
    positions = list(triples)
    readings = {order: _in_order(list(triples.values()), order) for order in ("dmy", "mdy", "ymd")}
    # With two-digit years, taking the day for the year puts consecutive dates a year apart.
    spans = {order: np.ptp(days[days > 0]) for order, days in readings.items() if (days > 0).any()}
    shortest = min((spans[o] for o in spans if (readings[o] > 0).mean() > 0.9), default=np.inf)
    plausible = {o: readings[o] for o in spans if spans[o] <= max(60 * shortest, 366)}
    valid = {order: days for order, days in plausible.items() if (days > 0).all()}
    if len({days.tobytes() for days in valid.values()}) > 1:
        (one, first), (other, second) = list(valid.items())[:2]
        at = int(np.argmax(first != second))
        raise InputError(
            f"{describe(positions[at])} could be {iso(first[at])} or {iso(second[at])}, and no "
            f"other date settles it. Give --date-order {one} or --date-order {other}."
        )
    if valid:
        return next(iter(valid))
    day_first, month_first = readings["dmy"] > 0, readings["mdy"] > 0
    if (day_first & ~month_first).any() and (month_first & ~day_first).any():
        raise InputError(
            "the dates are in two orders: "
            f"{describe(positions[np.argmax(day_first & ~month_first)])} has its day first, and "
            f"{describe(positions[np.argmax(month_first & ~day_first)])} its month. Write them "
            "all in one order."
        )
    return max(readings, key=lambda order: np.count_nonzero(readings[order] > 0))


def _week_system(header: str, weeks: dict[int, _Written], describe: Callable[[int], str]) -> str:
    text = "".join(vocabulary.words(header))
    if "iso" not in text and re.search("mmwr|epi|cdc", text):
        return "mmwr"
    if re.search("iso|kw|woche", text) or all(cell.marked_iso for cell in weeks.values()):
        return "iso"
    raise InputError(
        f"{describe(next(iter(weeks)))} could be an ISO week (Monday to Sunday) or an MMWR week "
        "(Sunday to Saturday). Give --week-system iso or --week-system mmwr."
    )


def _week_end(year: int, week: int, *, system: str) -> int:
    from epiweeks import Week

    try:
        return int(Week(year, week, "cdc" if system == "mmwr" else "iso").enddate().toordinal())
    except (ValueError, OverflowError):
        return NO_DATE
