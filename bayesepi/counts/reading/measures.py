"""The form that every layout is brought to: runs of (region, day, value)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.numbers import parse_numbers
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.vocabulary import Meaning
from bayesepi.errors import InputError, counted

_CODES_FOR_MISSING = (-99, -999, -9999, -99999)


@dataclass(frozen=True)
class Measure:
    """One signal as one header gives it. `row` indexes the table's body."""

    header: str
    meaning: Meaning
    region: Array
    day: Array
    value: Array
    row: Array
    withheld: Array


@dataclass
class Reading:
    """Everything that a layout found."""

    table: Table
    regions: list[str]
    measures: list[Measure]
    # By row of the table.
    version: Array | None = None
    population: dict[int, float] = field(default_factory=dict)
    weeks: bool = False
    dated_by_start: bool = False
    # A line list has a row for every case, so a day without rows had none.
    absent_is_zero: bool = False


def read_figures(
    table: Table,
    codes: Array,
    place: Callable[[int], str],
    options: ReadOptions,
    record: Record,
) -> tuple[Array, Array]:
    """Cells as counts, and which were withheld. Fractions pass only in columns the user named."""
    numbers = parse_numbers(table.body, codes, options, place)
    values = numbers.values

    def first(among: Array) -> str:
        index = int(np.argmax(among))
        return f"{place(index)} holds {table.body.text(codes[[index]])[0].removesuffix('e0')!r}"

    if not options.count_column and (fractions := np.abs(values - np.round(values)) > 1e-6).any():
        raise InputError(
            f"{first(fractions)}, and a count is a whole number. Correct it, give the decimal "
            "mark with --decimal, or keep such figures by naming their column with --count-column."
        )
    negative = values[values < 0]
    if negative.size and not options.missing and np.isin(negative, _CODES_FOR_MISSING).all():
        raise InputError(
            f"{first(values < 0)}, which could be a correction or a code for a missing count. "
            f"Give --missing={negative[0]:.0f} for a code, or --missing NA for a correction."
        )
    for among, what in ((numbers.suppressed, "suppressed cell"), (numbers.dashed, "dash")):
        if among.any():
            number = counted(int(among.sum()), what).replace("dashs", "dashes")
            record.notice(f"Read {number} as missing, not as a number: {first(among)}.")
    return values if options.count_column else np.round(values) + 0.0, numbers.suppressed


def resolve(header: str, default: Meaning, options: ReadOptions) -> Meaning:
    """A header's meaning, with the table's own signal where it names none."""
    found = vocabulary.meaning(header)
    return Meaning(
        found.signal or options.signal_name or default.signal, found.kind, found.recognised
    )


def signal_labels(table: Table, column: int | None) -> tuple[list[str], Array]:
    """A signal column's labels, and each row's. Labels that differ only in spelling are one."""
    if column is None:
        return [""], np.zeros(len(table.body.cells), dtype=int)
    written, index = table.body.distinct(table.body.cells[:, column])
    remedy = "Name the right column with --signal-column, or give it 'none'."
    limits.refuse_above(len(written), limits.SIGNALS, "The number of signals", remedy)
    first: dict[tuple[str, ...], str] = {}
    spelled = [first.setdefault(vocabulary.words(label), label) for label in written]
    labels = list(first.values())
    return labels, np.array([labels.index(label) for label in spelled])[index]


def find_column(table: Table, chosen: str | None, matches: Callable[[str], bool]) -> int | None:
    """The column that the user named ('none' for no column), or the first whose header matches."""
    if chosen is not None:
        return None if chosen == "none" and chosen not in table.names else table.column(chosen)
    return next((index for index, name in enumerate(table.names) if matches(name)), None)


def named_regions(table: Table, options: ReadOptions) -> list[int] | None:
    """The region columns that the user named, if any were."""
    if not options.region_column:
        return None
    found = [find_column(table, name, bool) for name in options.region_column]
    return [column for column in found if column is not None]


def read_population(
    table: Table, column: int, region: Array, options: ReadOptions, record: Record
) -> dict[int, float]:
    """Each region's population: the last one given."""
    cells = table.body.cells[:, column]
    values = parse_numbers(table.body, cells, options, lambda row: table.place(row, column)).values
    given = values > 0
    latest = np.full(region.max() + 1, np.nan)
    latest[region[given]] = values[given]
    if (latest[region[given]] != values[given]).any():
        record.notice("A region's population changes from row to row; the last row's is used.")
    record.used[table.label(column)] = "population"
    return {int(index): float(latest[index]) for index in np.flatnonzero(latest > 0)}
