"""Read a table of control measures (interventions): where and when each was in force."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import pandas as pd

from bayesepi.counts.geography import read_text_table
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.dates import NO_DATE, Dates, iso, parse_dates
from bayesepi.errors import InputError, about, listing

# The headers that each column may have, in order of preference.
_COLUMNS = {
    "region": ("region", "country", "state", "location", "area", "place"),
    "measure": ("measure", "intervention", "npi", "policy"),
    "from": ("from", "start", "start_date", "date_start", "from_date", "date"),
    "until": ("until", "to", "end", "end_date", "date_end", "until_date"),
}
# Columns that would change what a row means, were they ignored.
_INTENSITY_HEADERS = ("value", "level", "strength", "intensity", "stringency")
# The ways of writing an empty date.
_NO_DATE_TEXTS = ("", "na", "n/a", "nan", "nat", "none", "null", "-")


class Spell(NamedTuple):
    """A measure in force from its `first` day to its `last`, as YYYY-MM-DD.

    With no region it holds everywhere, and with no last day it goes on.
    """

    measure: str
    region: str | None
    first: str
    last: str | None

    def later(self, days: int) -> Self:
        """The spell, moved later by `days`."""

        def moved(date: str) -> str:
            return f"{pd.Timestamp(date) + pd.Timedelta(days=days):%Y-%m-%d}"

        return self._replace(first=moved(self.first), last=self.last and moved(self.last))


def read_measures(source: Any, options: ReadOptions | None = None) -> tuple[Spell, ...]:
    """The spells of a file, of a DataFrame, or of the rows that a saved model has.

    `options` are those of the counts. Their `date_order` and `region_column` settle what the table
    of measures leaves open.
    """
    options = options or ReadOptions()
    if isinstance(source, str | os.PathLike):
        table = read_text_table(source)
        with about(source):
            return _spells(_under_header(table), options)
    if isinstance(source, pd.DataFrame):
        text = source.astype(object).where(source.notna(), "").map(str)
        with about("The table of measures"):
            return _spells(text.set_axis(range(1, len(text) + 1)), options)
    if isinstance(source, list | tuple) and all(
        isinstance(row, list | tuple) and len(row) == len(Spell._fields) for row in source
    ):
        return tuple(Spell(*row) for row in source)
    raise InputError(
        f"The measures are {source!r}. Give a file or a DataFrame with the columns region, "
        "measure, from and perhaps until."
    )


def _normalised_header(header: object) -> str:
    return str(header).strip().casefold().replace(" ", "_")


def _under_header(table: pd.DataFrame) -> pd.DataFrame:
    """The table without any title above the row that names its measures and their dates."""
    for at, row in enumerate([table.columns, *table.to_numpy()]):
        names = set(map(_normalised_header, row))
        if all(names.intersection(_COLUMNS[role]) for role in ("measure", "from")):
            return table.iloc[at:].set_axis(list(row), axis="columns")
    return table


def _region_position(headers: Sequence[str], options: ReadOptions) -> int | None:
    """Find a column of regions under a less usual header, such as "county" or the counts' own.

    `headers` is blank for the columns that have another role. Several candidates give None.
    """
    named = set(map(_normalised_header, options.region_column))
    candidates = [at for at, header in enumerate(headers) if header in named] or [
        at for at, header in enumerate(headers) if vocabulary.says(header, vocabulary.REGION)
    ]
    return candidates[0] if len(candidates) == 1 else None


def _columns(table: pd.DataFrame, options: ReadOptions) -> dict[str, list[str]]:
    """The text of the columns region, measure, from and until. One that is left out is empty."""
    header = list(map(_normalised_header, table.columns))
    positions = {
        role: next((header.index(name) for name in names if name in header), None)
        for role, names in _COLUMNS.items()
    }
    if positions["measure"] is None or positions["from"] is None or table.empty:
        raise InputError(
            "it needs the columns measure and from, perhaps region and until, and a row for each "
            f"time that a measure was in force. Its columns are {listing(table.columns)}."
        )
    if positions["region"] is None:
        free = ["" if at in positions.values() else name for at, name in enumerate(header)]
        positions["region"] = _region_position(free, options)
    others = [name for at, name in enumerate(header) if name and at not in positions.values()]
    if degrees := [name for name in others if name in _INTENSITY_HEADERS]:
        raise InputError(
            f"it has a column {degrees[0]!r}, but a measure is either in force or not. Give each "
            "degree its own name, or put the figure beside the counts and give --covariates."
        )
    if others and (absent := [role for role, at in positions.items() if at is None]):
        by_flag = " The command also takes its --region-column." if "region" in absent else ""
        raise InputError(
            f"it has no column {' or '.join(absent)}, and {listing(others)} might be meant for "
            f"that. Rename it, or add the missing column and leave it empty.{by_flag}"
        )
    return {
        role: [""] * len(table) if at is None else [text.strip() for text in table.iloc[:, at]]
        for role, at in positions.items()
    }


def _parsed(texts: Sequence[str], rows: Sequence[Any], date_order: str | None) -> Dates:
    """Parse dates, and use `date_order` only if they do not show their own order."""
    for order in dict.fromkeys([None, date_order]):
        with suppress(Question):
            options = ReadOptions(date_order=order)
            return parse_dates(texts, "date", options, lambda at: f"row {rows[at]}")
    raise InputError(
        f"dates such as {texts[0]!r} can be read in more than one way. Write them as YYYY-MM-DD, "
        "or give the command --date-order."
    )


def _dates(texts: Sequence[str], rows: Sequence[Any], date_order: str | None) -> list[str | None]:
    """Parse dates to YYYY-MM-DD, with None for an empty cell. `rows` numbers them for messages."""
    given = [at for at, text in enumerate(texts) if text.casefold() not in _NO_DATE_TEXTS]
    parsed = _parsed([texts[at] for at in given], [rows[at] for at in given], date_order)
    dates: list[str | None] = [None] * len(texts)
    for at, day in zip(given, parsed.days, strict=True):
        if day == NO_DATE or parsed.months or parsed.weeks:
            raise InputError(
                f"row {rows[at]}: {texts[at]!r} is not a day. Write it as YYYY-MM-DD, or "
                "leave until empty for a measure that goes on."
            )
        dates[at] = iso(day)
    return dates


def _spells(table: pd.DataFrame, options: ReadOptions) -> tuple[Spell, ...]:
    """Check a table of text, and return a `Spell` for each distinct row."""
    columns, rows = _columns(table, options), list(table.index)
    # Both columns together settle whether the day or the month comes first.
    dates = _dates([*columns["from"], *columns["until"]], rows * 2, options.date_order)
    firsts, lasts, spells = dates[: len(rows)], dates[len(rows) :], []
    for row, measure, region, first, last in zip(
        rows, columns["measure"], columns["region"], firsts, lasts, strict=True
    ):
        if not (measure and first):
            raise InputError(f"row {row} needs both a measure and the date that it is from.")
        if last and last < first:
            raise InputError(f"row {row}: {measure} ends on {last}, before it begins on {first}.")
        spells.append(
            Spell(measure, None if region in ("", "all regions") else region, first, last)
        )
    return tuple(dict.fromkeys(spells))
