"""The form that every layout is brought to: a `Reading`, which holds a list of `Measure`s.

A measure is one signal's (region, day, value) entries, as one header gives them. Days are ordinals,
as from `date.toordinal`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.hints import Hint, hint_of
from bayesepi.counts.reading.numbers import parse_numbers
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.vocabulary import Meaning, leading_signal
from bayesepi.counts.tracing import Tracing
from bayesepi.errors import InputError, counted

# Numbers that often stand for a missing value, and are unlikely as corrections.
_CODES_FOR_MISSING = (-99, -999, -9999, -99999)
# Columns with these hints are expected to have fractions.
_NOT_WHOLE = (Hint.RATE, Hint.CONCENTRATION, Hint.MEASUREMENT)


@dataclass(frozen=True)
class Measure:
    """One signal's values, as one header gives them.

    `region`, `day`, `value`, `row` and `withheld` are parallel arrays with one entry for each cell.
    `region` indexes the reading's regions, `day` is an ordinal, `value` is NaN where it is missing,
    `row` indexes the table's body, and `withheld` marks suppressed cells such as "<5".
    """

    header: str
    meaning: Meaning
    region: Array
    day: Array
    value: Array
    row: Array
    withheld: Array
    # What a column of signals calls it, such as a hub's "wk inc flu hosp".
    label: str = ""
    # The header of its column, if one column holds it all.
    column: str = ""
    # "rate", "share" or "percentage", if it is one of those.
    unit: str | None = None
    # "level", "concentration" or "measurement", if it is one of those.
    kind: str | None = None
    # "new" or "cumulative", if the user said which.
    stated: str | None = None
    # Why its cells cannot be read, if they cannot. That matters only if it is needed.
    fault: Question | None = None
    # The place and text of its first value that is not whole, or "" if all are whole.
    fraction: str = ""
    # Whether most of its cells have a percent sign.
    percent: bool = False
    # What to tell the user about its cells, if it becomes a main signal.
    notices: tuple[str, ...] = ()
    # A concentration's limit of detection, if its cells name one.
    limit: float | None = None


@dataclass
class Reading:
    """Everything that was read from a table."""

    table: Table
    regions: list[str]
    # The headers of the columns that were left out, with the reasons. They are kept here because
    # assembling any version needs them to find strata.
    ignored: Mapping[str, str]
    # The main measures, normally counts, which settle the regions and dates.
    measures: list[Measure] = field(default_factory=list)
    # Levels, shares and the like, which are kept on the dates of the main measures.
    beside: list[Measure] = field(default_factory=list)
    # Each region's code, by its name.
    codes: dict[str, str] = field(default_factory=dict)
    # Each region's name, by its code or a former name.
    aliases: dict[str, str] = field(default_factory=dict)
    # The day on which each row of the table was reported, if the table is versioned. Shape (row,).
    version: Array | None = None
    # Each region's population, by its index in `regions`.
    population: dict[int, float] = field(default_factory=dict)
    # Whether the table names its weeks or months, so that each day is known to be the last of one.
    weeks: bool = False
    months: bool = False
    # Which end of its week a header says that a date names: "start" or "end".
    dated_by: str | None = None
    # A line list has a row for every case, so a day without rows had none.
    absent_is_zero: bool = False
    is_line_list: bool = False
    # The last day of any rows that --where left out.
    last_day: int = 0
    # The delay in days within which nearly all of a line list's cases are reported.
    usual_wait: int = 0
    # Who infected whom, and the day from which each of those cases is known.
    tracing: tuple[Tracing, Array] | None = None

    @property
    def leading(self) -> str:
        """The signal in which a fault stops the reading. Any other is then left out."""
        return leading_signal([measure.meaning.signal for measure in self.measures])


def read_measure(
    table: Table,
    header: str,
    cells: tuple[Array, Array],
    region: Array,
    day: Array,
    options: ReadOptions,
) -> Measure:
    """Parse some cells, given as (rows, columns), into a measure.

    `region` and `day` have one entry for each cell. A fault is kept in the measure and not raised,
    since the column may turn out not to be needed.
    """
    rows, columns = cells
    codes = table.body.cells[rows, columns]

    def place(cell: int) -> str:
        return table.place(rows[cell], columns[cell])

    def text_of_first(among: Array) -> str:
        index = int(np.argmax(among))
        return f"{place(index)} holds {table.body.text(codes[[index]])[0].removesuffix('e0')!r}"

    measure = Measure(
        header,
        table.meaning(header),
        region,
        day,
        value=np.broadcast_to(np.nan, rows.shape),
        row=rows,
        withheld=np.broadcast_to(False, rows.shape),
        label=header,
    )
    hint = hint_of(header)
    largest = limits.MEASUREMENT if hint in _NOT_WHOLE else limits.COUNT
    is_concentration = "concentration" in (options.kind_of(header), hint and hint.name.lower())
    try:
        numbers = parse_numbers(
            table.body,
            codes,
            options,
            place,
            whole=hint not in _NOT_WHOLE,
            largest=largest,
            censored=is_concentration,
        )
    except InputError as error:
        return replace(
            measure, fault=error if isinstance(error, Question) else Question(str(error))
        )
    values = numbers.values
    fault = None
    negative = values[values < 0]
    if negative.size and not options.missing and np.isin(negative, _CODES_FOR_MISSING).all():
        codes_used = [f"{code:.0f}" for code in np.unique(negative)]
        fault = Question(
            f"{text_of_first(values < 0)}, which could be a correction or a code for a missing "
            "count.",
            [choice("a code", missing=codes_used), choice("a correction", missing=["NA"])],
        )
    notices = []
    for among, what in ((numbers.suppressed, "suppressed cell"), (numbers.dashed, "dash")):
        if among.any():
            number = counted(int(among.sum()), what).replace("dashs", "dashes")
            notices.append(f"Read {number} as missing, not as a number: {text_of_first(among)}.")
    if numbers.undetected.any():
        notices.append(
            f"Read {counted(int(numbers.undetected.sum()), 'cell')} as below the limit of "
            f"detection, which is kept as 0: {text_of_first(numbers.undetected)}."
        )
    rounded = np.round(values) + 0.0  # Adding zero turns -0.0 into 0.0.
    # Counts may be off by a rounding error, but a tiny rate must not be rounded to zero.
    fractions = np.abs(values - rounded) > (0 if hint in _NOT_WHOLE else 1e-6)
    return replace(
        measure,
        value=values if fractions.any() else rounded,
        withheld=numbers.suppressed,
        fault=fault,
        fraction=text_of_first(fractions) if fractions.any() else "",
        percent=numbers.percent,
        notices=tuple(notices),
        limit=numbers.limit,
    )


def read_population(
    table: Table, column: int, region: Array, options: ReadOptions, record: Record
) -> dict[int, float]:
    """Return each region's population by its index: the last positive one in the column."""
    cells = table.body.cells[:, column]
    try:
        numbers = parse_numbers(table.body, cells, options, lambda row: table.place(row, column))
    except InputError as error:
        if options.population_column is not None:
            raise
        record.leave_out(table.label(column), str(error))
        return {}
    values = numbers.values
    given = values > 0
    latest = np.full(region.max() + 1, np.nan)
    latest[region[given]] = values[given]
    if (latest[region[given]] != values[given]).any():
        record.notice("A region's population changes from row to row; the last row's is used.")
    record.used[table.label(column)] = "population"
    return {int(index): float(latest[index]) for index in np.flatnonzero(latest > 0)}
