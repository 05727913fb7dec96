"""Parsing cells as dates, which are held as ordinals (see `datetime.date.toordinal`).

A cell may be a day, a numbered week, a month, a span of days or a spreadsheet's day number. What
one cell leaves open, such as the order in 03/04/2020, is decided from all the cells of its column.
A week, month or span is read as its last day.
"""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import WEEK_SYSTEMS, ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import vocabulary
from bayesepi.errors import InputError

NO_DATE = -1
# The ordinals of the days that Excel and Unix time number 0.
_EXCEL_ZERO = dt.date(1899, 12, 30).toordinal()
UNIX_ZERO = dt.date(1970, 1, 1).toordinal()
# Ways of numbering time: the ordinal of 0, the units in a day, and the range that is accepted.
_SERIALS = (
    (_EXCEL_ZERO, 1, 29_221, 73_050),  # Excel's days, 1980 to 2099
    (0, 1, 693_596, 766_645),  # Python's ordinals, 1900 to 2100
    (UNIX_ZERO, 86_400, 10**9 // 2, 4 * 10**9),  # Unix seconds, 1985 to 2096
    (UNIX_ZERO, 86_400_000, 10**12 // 2, 4 * 10**12),  # Unix milliseconds
)

# A longer text is no date, so it is not worth matching.
_LONGEST_DATE = 60
# Two-digit years below this are of the 2000s, as for POSIX's %y.
_CENTURY_PIVOT = 69

_FIRST_PART_OF_ORDER = {"dmy": "day", "mdy": "month", "ymd": "year"}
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
# A time of day at the end of a cell: "T08:30:00Z" or ", 8:30 pm".
_TIME = (
    r"(?i)(?:[T ]|, ?)\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?|uhr)? ?"
    r"(?:Z|UTC|GMT|[A-Z]{3,4})? ?(?:[-+]\d{2}:?(?:\d{2})?)?$"
)
# What stands between the two dates of a span.
_SPAN_SEPARATOR = re.compile(r" ?(?:/|--|[-–—~_]) ?| (?:to|bis|au|al|a) ")
# A remark after a date: "(provisional)" or "*".
_REMARK = re.compile(r" ?(\([a-z .]+\)|\*+)$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# 2020-01-31. R puts an X before a header that starts with a digit.
_YEAR_FIRST = re.compile(r"x?(\d{4})(?:[-/._ 年] ?)(\d{1,2})(?:[-/._ 月] ?)(\d{1,2})[日.]?")
# 20200131.
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(\d\d)(\d\d)(?:t\d{4,6}z?|\.0+)?")
# 03/04/2020 or 03.04.20, whose order is not yet known.
_TRIPLE = re.compile(r"x?(\d{1,2})[-/._] ?(\d{1,2})[-/._] ?(\d{4}|\d{2})")
_WEEK_WORD = rf"(?:w|ew|se|s(?=\d\d)|{'|'.join(sorted(vocabulary.WEEK))})"
# 2024-W07, or "week 7, 2024".
_WEEKS = (
    re.compile(rf"(?:[a-z]+ )?(?P<year>\d{{4}})[-/_, ]*{_WEEK_WORD}[-_ ]?(?P<week>\d{{1,2}})"),
    re.compile(rf"{_WEEK_WORD}[-_ ]?(?P<week>\d{{1,2}})[-/_, ]+(?P<year>\d{{4}})"),
)
# 202407 or 7/2024, which are weeks only where weeks are expected.
_BARE_WEEKS = (
    re.compile(r"(?P<year>(?:19|20)\d\d)(?:[-/_ ]|(?=\d\d$))(?P<week>\d{1,2})"),
    re.compile(r"(?P<week>\d{1,2})[-/_ ](?P<year>\d{4})"),
)

# 2024-07, 2024M07 or 7/2024.
_MONTHS = (
    re.compile(r"x?(?P<year>(?:19|20)\d\d)(?:[-/_]|[- ]?m|年)(?P<month>0?[1-9]|1[0-2])月?"),
    re.compile(r"(?P<month>0?[1-9]|1[0-2])[-/](?P<year>(?:19|20)\d\d)"),
)
# 202407, which is a month only where months are expected.
_BARE_MONTH = re.compile(r"(?P<year>(?:19|20)\d\d)\.?(?P<month>0[1-9]|1[0-2])")


@dataclass(frozen=True)
class _DateParts:
    """The numbers that one cell holds, and their form.

    The form is "date" for (year, month, day), "week" for (year, week), "month" for (year, month),
    or "triple" for a day, month and year whose order is not yet known.
    """

    form: str
    numbers: tuple[int, ...]
    # Whether it is a week in ISO's own notation, such as 2024-W07.
    marked_iso: bool = False
    # Whether it is the last day of a span, such as 2023-01-02/2023-01-08.
    ends_span: bool = False


@dataclass(frozen=True)
class Dates:
    """Parsed cells. `days` has each one's ordinal, or `NO_DATE`.

    A week or a month has the ordinal of its last day.
    """

    days: Array
    # Whether any of the cells are numbered weeks.
    weeks: bool
    # How the cells were read, in words for the user, such as "dates, day first".
    style: str
    # Whether the cells are months.
    months: bool = False
    # Whether the cells are spans of days, each read as its last.
    spans: bool = False


def iso(day: Any) -> str:
    """Format an ordinal as an ISO date, such as "2020-01-31"."""
    return dt.date.fromordinal(int(day)).isoformat()


def month_named(word: str) -> int | None:
    """Return a month's number from its lower-case name or first three or more letters, or None."""
    matches = {
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    }
    return matches.pop() if len(matches) == 1 else None


def _full_year(year: int) -> int:
    """Expand a two-digit year: 20 is 2020, and 98 is 1998."""
    return year if year >= 100 else year + (2000 if year < _CENTURY_PIVOT else 1900)


def _named_month(text: str, *, months: bool) -> _DateParts | None:
    """Parse a date whose month is a word, such as "3rd of march 2020" or "mar 2020"."""
    tokens = re.findall(
        r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", text)
    )
    names, digits = [p for p in tokens if not p.isdigit()], [p for p in tokens if p.isdigit()]
    if len(names) != 1 or len(digits) not in (1, 2) or not (month := month_named(names[0])):
        return None
    if len(digits) == 1:
        # Elsewhere than under a header of months, Jan-21 may be a day with no year.
        is_year = re.fullmatch(r"(19|20)\d\d", digits[0]) or (months and len(digits[0]) == 2)
        return _DateParts("month", (_full_year(int(digits[0])), month)) if is_year else None
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    date = _full_year(int(year)), month, int(day)
    return _DateParts("date", date) if len(year) in (2, 4) else None


def _serial(text: str) -> _DateParts | None:
    """Parse a date that is one number: Excel's day number, Python's ordinal, or Unix time.

    Excel's are read only from 1980: smaller ones are more likely R's, SAS's or Stata's.
    """
    if not re.fullmatch(r"\d{5,13}(?:[.,]\d+)?(?:e0)?", text):
        return None
    number = int(float(text.replace(",", ".")))
    for zero, per_day, low, high in _SERIALS:
        if low <= number <= high:
            day = zero + number // per_day
            return _DateParts("date", dt.date.fromordinal(day).timetuple()[:3])
    return None


def _parse_cell(text: str, *, numbers: bool, weeks: bool, months: bool) -> _DateParts | None:
    """Parse one cell, or return None if it is not written as a date.

    The flags allow the forms that could be something else: `numbers` a day number such as 43861,
    `weeks` a week such as 202407, and `months` a month such as 202407 or Jan-21.
    """
    if len(text) > _LONGEST_DATE:
        return None
    if in_brackets := re.search(r"\((\d{4}-W\d\d)\)$", text):
        text = in_brackets[1]
    text = _WEEKDAY.sub("", _REMARK.sub("", vocabulary.plain(text)))
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _DateParts("date", tuple(map(int, match.groups())))
    if match := _TRIPLE.fullmatch(text):
        return _DateParts("triple", tuple(map(int, match.groups())))
    for pattern in _WEEKS + (_BARE_WEEKS if weeks else ()):
        if match := pattern.fullmatch(text):
            marked = bool(re.fullmatch(r"\d{4}-?w\d{1,2}", text))
            return _DateParts("week", (int(match["year"]), int(match["week"])), marked)
    for pattern in (*_MONTHS, *([_BARE_MONTH] if months else [])):
        if match := pattern.fullmatch(text):
            return _DateParts("month", (int(match["year"]), int(match["month"])))
    serial = _serial(text) if numbers else None
    return _named_month(text, months=months) or serial or _span_end(text)


def _span_end(text: str) -> _DateParts | None:
    """Parse a span of two dates that are written alike, 2023-01-02/2023-01-08, as its last day."""
    middle = len(text) / 2
    for mark in _SPAN_SEPARATOR.finditer(text) if len(text) > 14 else ():
        if abs((mark.start() + mark.end()) / 2 - middle) <= 4:
            first, last = (
                _parse_cell(part, numbers=False, weeks=False, months=False)
                for part in (text[: mark.start()], text[mark.end() :])
            )
            if first and last and first.form == last.form and last.form in ("date", "triple"):
                return replace(last, ends_span=True)
    return None


def _ordinal(year: int, month: int, day: int) -> int:
    """Return a date's ordinal, or `NO_DATE` if there is no such date."""
    try:
        return dt.date(year, month, day).toordinal()
    except (ValueError, OverflowError):
        return NO_DATE


def looks_like_date(
    text: str, *, numbers: bool = False, weeks: bool = False, months: bool = False
) -> bool:
    """Whether a cell is written as a date.

    The flags allow the forms that could be something else: `numbers` a day number such as 43861,
    `weeks` a week such as 202407, and `months` a month such as 202407 or Jan-21.
    """
    if not any(character.isdigit() for character in text):
        return False
    written = _parse_cell(re.sub(_TIME, "", text), numbers=numbers, weeks=weeks, months=months)
    if written and written.form == "date" and text.isdigit():
        return _ordinal(*written.numbers) != NO_DATE
    return written is not None


def are_bare_months(texts: Iterable[str]) -> bool:
    """Whether cells such as 202412 and 202501 are months: weeks would go on past 12."""
    found = [_BARE_MONTH.fullmatch(text) for text in texts if text[:1].isdigit()]
    return all(found) and len({match["year"] for match in found if match}) > 1


def parse_dates(
    texts: Any, header: str, options: ReadOptions, place: Callable[[int], str]
) -> Dates:
    """Parse the texts of one column or header row. `place` describes a text by its index.

    The user is asked if nothing settles the order of day and month, or the system of weeks.
    """
    index, distinct = pd.factorize(pd.Series(texts, dtype="str").str.replace(_TIME, "", regex=True))
    weeks = vocabulary.says(header, vocabulary.WEEK) or options.week_system is not None
    months = vocabulary.says(header, vocabulary.MONTH) or (not weeks and are_bare_months(distinct))
    written = [
        _parse_cell(text, numbers=True, weeks=weeks and not months, months=months)
        for text in distinct
    ]

    def describe(position: int) -> str:
        return f"{distinct[position]!r} ({place(int(np.argmax(index == position)))})"

    def cells_of_form(form: str) -> dict[int, _DateParts]:
        return {i: cell for i, cell in enumerate(written) if cell and cell.form == form}

    days = np.full(len(distinct), NO_DATE)
    style = "dates"
    for position, cell in cells_of_form("date").items():
        days[position] = _ordinal(*cell.numbers)
    if triples := cells_of_form("triple"):
        order = options.date_order or _date_order(triples, describe)
        days[list(triples)] = _in_order(list(triples.values()), order)
        style = f"dates, {_FIRST_PART_OF_ORDER[order]} first"
    if week_cells := cells_of_form("week"):
        system = options.week_system or _week_system(header, week_cells, describe)
        for position, cell in week_cells.items():
            days[position] = _week_end(*cell.numbers, system=system)
        style = f"{system.upper()} weeks"
    # Among days, a month is a heading or a mistake.
    month_cells = cells_of_form("month")
    monthly = 2 * len(month_cells) > sum(map(bool, written))
    if monthly:
        days[:] = NO_DATE
        style = "months"
        for position, cell in month_cells.items():
            year, month = cell.numbers
            days[position] = _ordinal(year, month, calendar.monthrange(year, month)[1])
    if spans := any(cell.ends_span for cell in written if cell):
        style = "spans of dates, read as their last days"
    return Dates(days[index], bool(week_cells), style, monthly, spans)


def _in_order(triples: Sequence[_DateParts], order: str) -> Array:
    """Return the ordinals of triples that are read in an order such as "dmy"."""
    year, month, day = (order.index(part) for part in "ymd")
    numbers = [cell.numbers for cell in triples]
    return np.array([_ordinal(_full_year(n[year]), n[month], n[day]) for n in numbers])


def _date_order(triples: dict[int, _DateParts], describe: Callable[[int], str]) -> str:
    """Decide whether triples such as 03/04/20 are "dmy", "mdy" or "ymd".

    An order is valid if every cell is a real date in it, and the dates do not span far longer than
    in another order. The user is asked if valid orders disagree. If none is valid, the one that
    reads most cells is returned, unless the cells mix two orders.
    """
    positions = list(triples)
    readings = {order: _in_order(list(triples.values()), order) for order in _FIRST_PART_OF_ORDER}
    # With two-digit years, taking the day for the year puts consecutive dates a year apart.
    spans = {order: np.ptp(days[days > 0]) for order, days in readings.items() if (days > 0).any()}
    shortest = min((spans[o] for o in spans if (readings[o] > 0).mean() > 0.9), default=np.inf)
    plausible = {o: readings[o] for o in spans if spans[o] <= max(60 * shortest, 366)}
    valid = {order: days for order, days in plausible.items() if (days > 0).all()}
    if len({days.tobytes() for days in valid.values()}) > 1:
        first, second = list(valid.values())[:2]
        at = int(np.argmax(first != second))
        raise Question(
            f"{describe(positions[at])} could be {iso(first[at])} or {iso(second[at])}, and no "
            "other date settles it.",
            [choice(date_order=possible) for possible in valid],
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


def system_named(header: str) -> str | None:
    """Return "iso" or "mmwr" if a header names that week system, and otherwise None.

    "Epi week" is not enough, since it means an ISO week at the WHO.
    """
    text = "".join(vocabulary.words(header))
    if "iso" not in text and re.search("mmwr|cdc", text):
        return "mmwr"
    return "iso" if re.search("iso|kw|woche", text) else None


def week_number(text: str) -> int | None:
    """Return the week's number in a cell such as 7, 202407 or 2024-W07, or None."""
    if text.isdecimal() and len(text) < 3:
        return int(text)
    written = _parse_cell(text, numbers=False, weeks=True, months=False)
    return written.numbers[1] if written and written.form == "week" else None


def _week_system(header: str, weeks: dict[int, _DateParts], describe: Callable[[int], str]) -> str:
    """Decide whether numbered weeks are "iso" or "mmwr" weeks, or ask the user.

    A header that names the system decides. Failing that, "epi" weeks are in the only system that
    fits them, if one does. Otherwise "epi" suggests MMWR and the notation 2024-W07 suggests ISO,
    and the user is asked if there are both signs or neither.
    """
    text = "".join(vocabulary.words(header))
    if system := system_named(header):
        return system
    marked = all(cell.marked_iso for cell in weeks.values())
    numbers = [c.numbers for c in weeks.values()]
    # The systems differ in which years have a week 53, so only one may give an unbroken run.
    ends = {name: np.unique([_week_end(*n, system=name) for n in numbers]) for name in WEEK_SYSTEMS}
    fits = [
        k
        for k, days in ends.items()
        if days[0] != NO_DATE and np.ptp(days) == min(map(np.ptp, ends.values()))
    ]
    if "epi" in text and len(fits) == 1:
        return fits[0]
    # In French, an epidemiological week is ISO's in Africa and MMWR's in the Americas.
    if ("epi" in text and "semaine" not in text) != marked:
        return "iso" if marked else "mmwr"
    raise Question(
        f"{describe(next(iter(weeks)))} could be an ISO week (Monday to Sunday) or an MMWR week "
        "(Sunday to Saturday).",
        [choice(week_system="iso"), choice(week_system="mmwr")],
    )


def _week_end(year: int, week: int, *, system: str) -> int:
    """Return the ordinal of a week's last day, or `NO_DATE` if there is no such week."""
    from epiweeks import Week

    try:
        return int(Week(year, week, "cdc" if system == "mmwr" else "iso").enddate().toordinal())
    except (ValueError, OverflowError):
        return NO_DATE
