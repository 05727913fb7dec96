"""The arguments that override the reader's guesses. Each is also a flag on the command line."""

import statistics
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, TypedDict

from bayesepi.errors import InputError, unknown_name

LAYOUTS = ("long", "dates-as-columns", "regions-as-columns", "line-list")
COUNT_KINDS = ("new", "cumulative")
# A level is how many there are on a date. A measurement is any other number, such as rainfall.
KINDS = (*COUNT_KINDS, "level", "concentration", "measurement")
# The units of a signal that is not a number of people. --kind takes these too.
UNITS = ("rate", "share", "percentage")
# The options that choose among counts, as against those that say how a file is written.
_DATE_CHOICES = ("since", "until", "incomplete", "late_by")
_REGION_CHOICES = ("region", "exclude", "sum_regions", "population")
CHOICES = (*_DATE_CHOICES, "signal", *_REGION_CHOICES, "weekly", "week_system")
WEEK_SYSTEMS = ("mmwr", "iso")
# The largest mean, and the largest sd, that --late-by takes.
_LONGEST_DELAY_DAYS = 60


def _option(text: str, *, choices: Sequence[str] = (), many: bool = False, of: type = str) -> Any:
    """A field of `ReadOptions`, with its flag's help `text` and the type `of` its value.

    An option that can be given `many` times holds a tuple.
    """
    metadata = {"help": text, "choices": choices, "many": many, "type": of}
    return field(default=() if many else None, metadata=metadata)


def fitted_draws(given: Any) -> list[Any]:
    """The posterior draws [mean, sd] of a result of `fit_delay`, or [] for anything else."""
    variables = getattr(given, "data_vars", ())
    is_fitted = "mean" in variables and "sd" in variables
    return [given[name].values.ravel() for name in ("mean", "sd")] if is_fitted else []


def _mean_and_sd(given: Any) -> tuple[float, float]:
    """Parse --late-by: "MEAN,SD", a pair of numbers, or the posterior medians of a fitted delay."""
    given = list(map(statistics.median, fitted_draws(given))) or given
    with suppress(TypeError, ValueError):
        mean, sd = map(float, given.split(",") if isinstance(given, str) else given)
        if 0 < mean <= _LONGEST_DELAY_DAYS and 0 < sd <= _LONGEST_DELAY_DAYS:
            return mean, sd
    raise InputError(
        f"--late-by is {given!r}, but must be a mean and a standard deviation, each above 0 and at "
        f"most {_LONGEST_DELAY_DAYS} days, such as 5,3."
    )


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user has settled. Whatever is left empty is worked out from the table."""

    encoding: str | None = _option("The text encoding, such as cp1252 or gb18030.")
    delimiter: str | None = _option("The character between cells, or 'tab'.")
    sheet: str | None = _option("The workbook's sheet.")
    header_row: int | None = _option("The row with the column names, counted from 1.", of=int)
    layout: str | None = _option("How the table is laid out.", choices=LAYOUTS)
    date_column: str | None = _option("The column of dates or weeks.")
    region_column: Sequence[str] = _option("A column that names regions, or 'none'.", many=True)
    count_column: Sequence[str] = _option("A column of counts; others are left out.", many=True)
    signal_column: str | None = _option("The column that says what each row counts, or 'none'.")
    where: Sequence[str] = _option("COLUMN=TEXT, to read only the rows that match.", many=True)
    rename: Sequence[str] = _option(
        "OLD=NEW, for a region with two names, or 'none' to keep all names apart.", many=True
    )
    population_column: str | None = _option("The column of populations, or 'none'.")
    as_of_column: str | None = _option("The column that dates each version, or 'none'.")
    triangle: str | None = _option(
        "What a reporting triangle's figures are: what each report added, or the total by then.",
        choices=("increments", "totals"),
    )
    denominator: str | None = _option("The column that counts are divided by, to give shares.")
    signal_name: str | None = _option("What is counted, where the table does not say.")
    kind: Sequence[str] = _option(
        "new or cumulative. As SIGNAL=KIND it is for one signal, which may also be a level, "
        "concentration, measurement, rate, share or percentage.",
        many=True,
    )
    date_order: str | None = _option("The order in 01/02/03.", choices=("dmy", "mdy", "ymd"))
    week_system: str | None = _option(
        "Weeks from Sunday to Saturday (mmwr) or Monday to Sunday (iso).", choices=WEEK_SYSTEMS
    )
    period: int | None = _option("The days that one report covers.", of=int)
    dated_by: str | None = _option(
        "The end of its week or month that a date names.", choices=("start", "end")
    )
    decimal: str | None = _option("The decimal mark.", choices=(".", ","))
    missing: Sequence[str] = _option("Another way in which a missing count is written.", many=True)
    gaps: str | None = _option(
        "What a date with no new count means: unknown, none, or covered by the next report.",
        choices=("missing", "zero", "covered"),
    )
    duplicates: str | None = _option(
        "What to do with rows that disagree about one date.", choices=("first", "last", "sum")
    )
    as_of: Any = _option(
        "Read a versioned table or a line list as it stood on this date (YYYY-MM-DD)."
    )
    since: Any = _option("Leave out dates before this one (YYYY-MM-DD).")
    until: Any = _option("Leave out dates after this one (YYYY-MM-DD).")
    incomplete: int | None = _option(
        "So many of the last dates are still being reported: forecast them, and do not fit them.",
        of=int,
    )
    late_by: Any = _option(
        "MEAN,SD of the days until a case is reported, where the table has no report dates."
    )
    signal: str | None = _option("The signal to use, such as cases, or a hub's label.")
    region: Sequence[str] = _option("A region to keep. Repeat it for several.", many=True)
    exclude: Sequence[str] = _option("A region to leave out. Repeat it for several.", many=True)
    sum_regions: str | None = _option("Add the regions up, as one region of this name.")
    population: float | None = _option(
        "The population of one region. For several, see --geography.", of=float
    )
    weekly: bool | None = _option("Sum the counts by whole weeks.", of=bool)

    def __post_init__(self) -> None:
        for option in fields(self):
            value, flag = getattr(self, option.name), "--" + option.name.replace("_", "-")
            if option.metadata["many"]:
                values = [value] if isinstance(value, str | int) else value or ()
                object.__setattr__(self, option.name, tuple(dict.fromkeys(map(str, values))))
            elif value is None:
                continue
            elif (choices := option.metadata["choices"]) and value not in choices:
                raise unknown_name(f"{flag} value", value, choices)
            elif option.metadata["type"] is int and not (isinstance(value, int) and value >= 1):
                raise InputError(f"{flag} is {value!r}, but must be a whole number, 1 or more.")
        people = self.population
        whole = isinstance(people, Real) and float(people).is_integer()
        if people is not None and not (whole and people >= 1):
            raise InputError(f"--population is {people!r}, but must be a whole number, 1 or more.")
        if self.late_by is not None:
            object.__setattr__(self, "late_by", _mean_and_sd(self.late_by))
        for entry in self.kind:
            if entry.rpartition("=")[2] not in (*KINDS, *UNITS):
                raise unknown_name("--kind value", entry, (*KINDS, *UNITS))
        for entry in self.where:
            if "=" not in entry:
                raise InputError(f"--where is {entry!r}, but must be COLUMN=TEXT, as sex=female.")
        for entry in self.rename:
            if "=" not in entry and entry != "none":
                raise InputError(f"--rename is {entry!r}, but must be OLD=NEW, or none.")

    def kind_of(self, *names: str) -> str | None:
        """The kind that the user gave for the first of these names. "" stands for all signals."""
        given = {name: kind for name, _, kind in (entry.rpartition("=") for entry in self.kind)}
        return next((given[name] for name in names if name in given), None)


class ReadArguments(TypedDict, total=False):
    """`ReadOptions` as keyword arguments."""

    encoding: str | None
    delimiter: str | None
    sheet: str | None
    header_row: int | None
    layout: str | None
    date_column: str | None
    region_column: Sequence[str]
    count_column: Sequence[str]
    signal_column: str | None
    where: Sequence[str]
    rename: Sequence[str]
    population_column: str | None
    as_of_column: str | None
    triangle: str | None
    denominator: str | None
    signal_name: str | None
    kind: Sequence[str]
    date_order: str | None
    week_system: str | None
    period: int | None
    dated_by: str | None
    decimal: str | None
    missing: Sequence[str]
    gaps: str | None
    duplicates: str | None
    as_of: Any
    since: Any
    until: Any
    incomplete: int | None
    late_by: Any
    signal: str | None
    region: Sequence[str]
    exclude: Sequence[str]
    sum_regions: str | None
    population: float | None
    weekly: bool | None
