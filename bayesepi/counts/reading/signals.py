"""What each run of figures is: a count, a rate, a level, a concentration, or nothing to keep.

Each is judged by itself, from its values and its header, and then beside the others. What the user
names is always read.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import COUNT_KINDS, UNITS, ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import evidence, hints, vocabulary
from bayesepi.counts.reading.hints import Hint
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.errors import listing, unknown_name

COUNT = "count"
_REGIONS_SAMPLED = 30
# Each pair of columns is compared, if there are no more than this.
_MOST_COMPARED = 60
_NEVER_COUNTS = (Hint.NOTE, Hint.BOUND, Hint.EARLIER, Hint.SITES, Hint.IDENTIFIER, Hint.DURATION)
# These words are often no more than a part of the name of a count, as in "cases in the week".
_DOUBTED = (Hint.DATE_PART, Hint.FLAG, Hint.PERSON, Hint.COORDINATE)
_KIND_OF = {
    Hint.CONCENTRATION: "concentration",
    Hint.MEASUREMENT: "measurement",
    Hint.LEVEL: "level",
    Hint.IN_CARE: "level",
}


@dataclass
class _Column:
    """A measure while it is judged. `values` is a sample of it, over (region, date)."""

    measure: Measure
    values: Array
    hint: Hint | None
    # `COUNT`, one of the `UNITS`, "level", "concentration" or "measurement".
    kind: str = COUNT
    # The reason to leave it out, if there is one.
    left_out: str = ""
    # Whether it is a count that may have fractions.
    exact: bool = False
    # Whether its kind is the user's word.
    stated: bool = False

    @property
    def header(self) -> str:
        return self.measure.header

    @property
    def is_named(self) -> bool:
        """Whether its header says what is counted, or that it is new or cumulative."""
        of_events = vocabulary.meaning(self.header).kind in COUNT_KINDS
        return vocabulary.names_a_signal(self.header) or of_events or not self.header

    @property
    def is_generic(self) -> bool:
        """Whether its header is no more than "n", "value" or "total"."""
        return not self.is_named and not vocabulary.meaning(self.header).signal

    @property
    def is_count(self) -> bool:
        return self.kind == COUNT and not self.left_out

    @property
    def name(self) -> str:
        """Its signal's name. A figure that is not of events keeps the words of its header."""
        if self.kind in (COUNT, *UNITS):
            return self.measure.meaning.signal
        return self.slug or self.kind

    @property
    def slug(self) -> str:
        """Its header as a name. Under a column of signals, "value" adds nothing."""
        plain = self.measure.column and not vocabulary.meaning(self.measure.column).signal
        return vocabulary.slug(self.measure.label if plain else self.header)

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names by which a user may ask for it."""
        names = (self.name, self.header, self.measure.label, self.slug)
        return tuple(filter(None, names))

    def rename(self, signal: str) -> None:
        self.measure = replace(self.measure, meaning=replace(self.measure.meaning, signal=signal))


def classify(reading: Reading, options: ReadOptions, record: Record) -> None:
    """Give each of a reading's measures its kind and name, and drop those that are not needed."""
    year = dt.date.fromordinal(int(np.median(reading.measures[0].day[:100_000]))).year
    samples, is_daily = _sampled(reading.measures)
    columns = [
        _Column(measure, values, _hint(measure, year, options))
        for measure, values in zip(reading.measures, samples, strict=True)
    ]
    for column in columns:
        _by_header(column, options)
    if not options.count_column:
        _by_values(columns, is_daily)
        _promote_doubted(columns)
        _leave_out_derived(columns)
    _fall_back(columns, is_daily, record)
    _name(columns, options)
    _apply_stated_kinds(columns, options)
    wanted = _asked(columns, options.signal)
    main = wanted or _main(columns)
    if not main:
        raise _nothing_to_read(columns)
    main = _sensible(main, columns, options, record)
    beside = [] if wanted else [c for c in columns if not c.left_out and not _among(c, main)]
    beside = _readable(beside, record)
    for column in columns:
        if not _among(column, [*main, *beside]):
            record.ignored[column.header] = column.left_out or "another signal was chosen"
    reading.measures = [_settled(column, options, beside=False) for column in main]
    reading.beside = [_settled(column, options, beside=True) for column in beside]


def _among(column: _Column, columns: Sequence[_Column]) -> bool:
    return any(column is other for other in columns)


def _sampled(measures: Sequence[Measure]) -> tuple[list[Array], bool]:
    """Each measure over (region, date), in the regions with most rows; and whether it is daily."""
    rows = np.bincount(np.concatenate([measure.region for measure in measures[:_MOST_COMPARED]]))
    chosen = np.argsort(-rows, kind="stable")[:_REGIONS_SAMPLED]
    place = np.full(max(int(measure.region.max()) for measure in measures) + 1, -1)
    place[chosen] = np.arange(chosen.size)
    kept = [np.flatnonzero(place[measure.region] >= 0) for measure in measures]
    pairs = list(zip(measures, kept, strict=True))
    days = np.unique(np.concatenate([pd.unique(measure.day[at]) for measure, at in pairs]))
    samples = []
    for measure, at in pairs:
        values = np.full((chosen.size, days.size), np.nan)
        values[place[measure.region[at]], days.searchsorted(measure.day[at])] = measure.value[at]
        samples.append(values)
    return samples, days.size > 1 and bool(np.median(np.diff(days)) == 1)


def _hint(measure: Measure, year: int, options: ReadOptions) -> Hint | None:
    """A column that the user names as counts is judged only by its rows' label and its unit."""
    if options.count_column and not vocabulary.unit_in(measure.header):
        return hints.hint_of(measure.header.removesuffix(measure.column), year)
    return hints.hint_of(measure.header, year)


def _by_header(column: _Column, options: ReadOptions) -> None:
    """The kind that the header gives, and that fractions or percent signs leave possible."""
    measure, hint = column.measure, column.hint
    fractions = evidence.fraction_share(column.values) > 0.2
    unit = "percentage" if measure.percent else vocabulary.unit_in(column.header)
    if options.count_column and not measure.fraction and not measure.percent:
        unit = None if vocabulary.unit_in(measure.column) else unit
        hint = None if hint is Hint.RATE and not unit else hint
    column.exact = bool(options.count_column)
    if hint in _NEVER_COUNTS or hint in _DOUBTED:
        column.left_out = str(hint)
        column.kind = unit or COUNT
    elif unit and hint is not Hint.CONCENTRATION:
        column.kind = unit
    elif hint in _KIND_OF:
        column.kind = _KIND_OF[hint]
    elif hint is not None:
        column.left_out, column.exact = str(hint), True
    elif fractions and hints.names_incidence(column.header):
        # Named as counts, it keeps the name that counts would have.
        if not options.count_column:
            column.kind = "rate"
            column.rename(column.slug)


def _by_values(columns: Sequence[_Column], is_daily: bool) -> None:
    """Take from the counts those whose values are not of events, unless nothing else is left."""
    counts = [column for column in columns if column.is_count]
    named = [column for column in counts if column.is_named]
    # Simulated counts have no noise, and then steadiness tells nothing.
    noiseless = any(evidence.is_steady(column.values) for column in named[:3])
    has_noisy = is_daily and any(evidence.is_jagged(column.values) for column in counts[:10])
    has_concentration = any(column.kind == "concentration" for column in columns)
    for column in counts:
        values = column.values
        others = [c for c in columns if c is not column and (not c.left_out or c.hint in _DOUBTED)]
        whole = [c for c in others if c.is_count and c.is_named and not c.measure.fraction]
        steady = not noiseless and evidence.is_steady(values)
        # Only events have a running total.
        totals = (evidence.is_running_total(c.values, values) for c in counts[:_MOST_COMPARED])
        if column.measure.fault or (not column.measure.fraction and any(totals)):
            continue
        if evidence.fraction_share(values) > 0.2:
            if whole or (others and not column.is_named and not column.is_generic):
                column.kind = "measurement"
        elif hints.perhaps_in_care(column.header) and not vocabulary.names_a_signal(column.header):
            # A total that often falls is of those who are there, and not of all who ever were.
            is_stock = column.measure.meaning.kind == "total" and not evidence.hardly_falls(values)
            if steady or is_stock or (is_daily and not noiseless and evidence.carries_over(values)):
                column.kind = "level"
        if not column.is_count or column.is_named or not others:
            continue
        varies = any(not evidence.is_constant(other.values) for other in others)
        if evidence.is_constant(values) and varies and (named or np.nansum(values)):
            column.left_out = "the same on every date"
        elif evidence.is_counter(values):
            column.left_out = "a running number"
        elif named and evidence.is_flag(values) and not column.is_generic:
            column.left_out, column.kind = str(Hint.FLAG), "measurement"
        elif column.is_generic and not column.measure.fraction and (steady or has_concentration):
            if any(not evidence.is_steady(other.values) or other.kind != COUNT for other in others):
                column.left_out = "a number of sites or samples, by its figures"
        elif has_noisy and not column.is_generic and evidence.carries_over(values):
            column.kind = "level"
        elif steady or evidence.is_often_negative(values) or evidence.is_scale(values):
            is_total = column.measure.meaning.kind == "total"
            column.kind = "level" if is_total else "measurement"


def _signal_words(column: _Column) -> set[str]:
    return set(filter(vocabulary.names_a_signal, column.measure.meaning.signal.split("_")))


def _promote_doubted(columns: Sequence[_Column]) -> None:
    """A word such as "week" does not rule out figures that vary as counts do, if none stand in."""
    plain = [column for column in columns if column.is_count and column.is_named]
    covered = set().union(*map(_signal_words, plain))
    has_counts = any(column.is_count and not column.measure.fraction for column in columns)
    has_rates = any(column.kind in UNITS and not column.left_out for column in columns)
    for column in columns:
        if column.hint not in _DOUBTED or column.measure.fault:
            continue
        values = column.values
        if column.kind in UNITS:
            column.left_out = ""
        if evidence.is_constant(values) or evidence.is_counter(values) or evidence.is_flag(values):
            continue
        new_signal = vocabulary.names_a_signal(column.header) and _signal_words(column) - covered
        is_alone = not has_counts and (column.hint is Hint.DATE_PART or not has_rates)
        if not column.measure.fraction and (new_signal or is_alone):
            column.left_out = ""
    if any(column.is_count and not column.measure.fraction for column in columns):
        for column in columns:
            if column.is_count and not column.is_named and not column.is_generic:
                column.kind = (
                    "measurement" if evidence.fraction_share(column.values) > 0.2 else COUNT
                )


def _leave_out_derived(columns: Sequence[_Column]) -> None:
    """Leave out what follows from a count: its copies, totals, rates and rolling means."""
    counts = [column for column in columns if column.is_count]
    for column in counts:
        parts = [other.values for other in counts if other is not column]
        if vocabulary.is_total(column.header) and evidence.is_sum_of(column.values, parts):
            column.left_out = "the sum of the other columns"
    if len(columns) > _MOST_COMPARED:
        return

    def standing(column: _Column) -> tuple[bool, ...]:
        """Of two columns that follow from each other, the one that stands higher is kept."""
        is_known = vocabulary.names_a_signal(column.header) or column.is_generic
        is_total = evidence.hardly_falls(column.values)
        return column.kind == COUNT, is_known, not column.measure.fraction, not is_total

    ranked = sorted((c for c in columns if not c.left_out), key=standing, reverse=True)
    for at, column in enumerate(ranked):
        if column.kind in ("level", "concentration"):
            continue
        for source in (other for other in ranked if other.kind == COUNT and other is not column):
            # One that was left out as the rise in a total is still the source of rolling sums.
            if not (source.left_out.startswith("the rise") or _among(source, ranked[:at])):
                continue
            if source.left_out and repr(column.header) in source.left_out:
                continue
            is_twin = column.name == source.name and column.kind == COUNT
            if column.kind == COUNT and not is_twin and vocabulary.is_usual_signal(column.name):
                continue
            how = evidence.derivation(column.values, source.values)
            # A signal's new and cumulative columns are compared in full, once they are on one grid.
            if how and (not is_twin or how not in ("the running total", "the rise")):
                column.left_out = f"{how} of {source.header!r}"
                break


def _fall_back(columns: Sequence[_Column], is_daily: bool, record: Record) -> None:
    """With no counts and no rates, an average of counts will do, or an unknown kind of figure."""
    has_rates = any(column.kind in UNITS and not column.left_out for column in columns)
    if has_rates or any(column.is_count or _may_be_new(column) for column in columns):
        return
    observed = any(c.kind in ("level", "concentration") and not c.left_out for c in columns)
    averages = [c for c in columns if c.hint is Hint.AVERAGE and not hints.is_ratio(c.header)]
    for column in [c for c in averages if c.is_named or not observed]:
        _read_average(column, is_daily, record)
    unknown = [c for c in columns if c.kind == "measurement" and not c.hint and not c.left_out]
    for column in unknown if not (observed or averages) else ():
        column.kind = COUNT


def _read_average(column: _Column, is_daily: bool, record: Record) -> None:
    column.left_out = ""
    is_sum = not (hints.is_mean(column.header) or column.measure.fraction)
    if is_sum and not is_daily:
        return
    # Sums that overlap have no total, and are forecast in their own unit, as a rate is.
    column.kind = "rate" if is_sum else COUNT
    column.rename(vocabulary.without_averaging(column.name))
    meaning = column.measure.meaning
    column.measure = replace(column.measure, meaning=replace(meaning, kind=meaning.kind or "new"))
    record.notice(
        f"{column.header!r} is a rolling {'sum' if is_sum else 'mean'}, which hides the noise of "
        "the counts and lags behind them. A forecast of it will look surer than it is, so use the "
        "counts themselves if you have them."
    )


def _name(columns: Sequence[_Column], options: ReadOptions) -> None:
    """Keep apart the signals that would share a name, and give the only one the user's name."""
    kept = [column for column in columns if not column.left_out]
    named = {column.name for column in kept if column.is_count and column.is_named}
    counted = {column.name for column in kept if column.is_count}
    for column in kept:
        is_total = column.measure.meaning.kind == "total" and evidence.hardly_falls(column.values)
        is_total &= sum(other.is_count and other.name == column.name for other in kept) == 2
        clashes = column.name in (named if column.kind == COUNT else counted)
        if clashes and (column.kind != COUNT or (column.is_generic and not is_total)):
            own = column.slug if column.slug not in counted else f"{column.slug}_{column.kind}"
            column.rename(own)
    counts = [column for column in kept if column.is_count]
    leading = vocabulary.leading_signal([column.name for column in counts] or [""])
    for column in counts:
        twins = [other for other in counts if other is not column and other.name == column.name]
        # A "total" that often falls is a sum of groups, and no running total of its twin.
        is_sum = column.measure.meaning.kind == "total" and not evidence.hardly_falls(column.values)
        is_pair = any(
            c.measure.meaning.kind or evidence.hardly_falls(c.values) for c in (column, *twins)
        )
        if twins and (is_sum or (not is_pair and column.name != leading)):
            column.rename(column.slug)
    main = _main(columns)
    if options.signal_name and len({column.name for column in main}) == 1:
        for column in main:
            column.rename(options.signal_name)


def _apply_stated_kinds(columns: Sequence[_Column], options: ReadOptions) -> None:
    main = _main(columns)
    stated: list[tuple[_Column, str]] = []
    if for_all := options.kind_of(""):
        # Beside counts, a bare "new" or "cumulative" is not meant for the levels.
        stated += [(c, for_all) for c in main if c.kind not in UNITS or for_all not in COUNT_KINDS]
    for name, _, kind in (entry.rpartition("=") for entry in options.kind if "=" in entry):
        if not (found := _called(columns, name)) and options.signal is None:
            raise unknown_name("signal in --kind", name, _names(columns))
        stated += [(column, kind) for column in found]
    for column, kind in stated:
        if kind in COUNT_KINDS and column.kind in UNITS:
            continue
        name = column.name
        column.exact |= column.kind != COUNT
        column.kind, column.left_out = COUNT if kind in COUNT_KINDS else kind, ""
        column.stated = True
        column.rename(name)
        if kind in COUNT_KINDS:
            column.measure = replace(column.measure, stated=kind)


def _names(columns: Sequence[_Column]) -> list[str]:
    return [column.name for column in columns if not column.left_out]


def _called(columns: Sequence[_Column], name: str) -> list[_Column]:
    """The columns of that name. One that was left out answers only if no other does."""
    kept = [column for column in columns if not column.left_out]
    return (
        [column for column in kept if name == column.name]
        or [column for column in kept if name in column.aliases]
        or [column for column in columns if name in column.aliases]
        or [column for column in columns if name == column.measure.meaning.signal]
    )


def _asked(columns: Sequence[_Column], signal: str | None) -> list[_Column]:
    if signal is None:
        return []
    if not (found := _called(columns, signal)):
        labels = [c.measure.label for c in columns if c.measure.label != c.measure.column]
        raise unknown_name("signal", signal, [*_names(columns), *labels])
    for column in found:
        column.left_out = ""
    return found


def _main(columns: Sequence[_Column]) -> list[_Column]:
    """The counts; failing those the rates and shares; failing those the levels and the like."""
    kept = [column for column in columns if not column.left_out]
    if not any(c.is_count and (c.is_named or c.is_generic or c.stated) for c in kept):
        # What may be the table's only counts must be asked about, and not passed over.
        if found := list(filter(_may_be_new, kept)):
            return found
    for kinds in ((COUNT,), UNITS, ("level", "concentration")):
        if found := [column for column in kept if column.kind in kinds]:
            return found
    return [column for column in kept if column.stated or column.hint is Hint.MEASUREMENT]


def _may_be_new(column: _Column) -> bool:
    """Whether a column such as "hosp" was taken for a level on its header's word alone."""
    if column.hint is not Hint.IN_CARE or column.kind != "level" or column.stated:
        return False
    return not (evidence.is_steady(column.values) or evidence.carries_over(column.values))


def _nothing_to_read(columns: Sequence[_Column]) -> Question:
    reasons = (f"{c.header!r} is {c.left_out or 'a ' + c.kind}" for c in columns)
    possible = [c for c in columns if c.hint not in _NEVER_COUNTS] or list(columns)
    choices = [choice(kind=[f"{column.header}=new"]) for column in possible[:6]]
    return Question(f"no column holds counts: {listing(reasons, 6)}.", choices)


def _fault(column: _Column, columns: Sequence[_Column], record: Record) -> Question | None:
    """What speaks against reading a column as a main signal, if anything does."""
    measure, values = column.measure, column.values
    if measure.fault:
        return measure.fault
    as_kind = {
        kind: choice(kind=[f"{column.name}={kind}"])
        for kind in ("new", "level", "concentration", "rate")
    }
    if column.kind == COUNT and measure.fraction and not column.exact:
        choices = [choice(decimal=mark) for mark in ",."]
        if measure.column:
            choices.append(choice("counts with fractions", count_column=[measure.column]))
        if evidence.fraction_share(values) > 0.2:
            alike = all(other.measure.fraction for other in columns if other.is_count)
            kinds = ("rate", "concentration", "level")
            choices += [choice(kind=[kind]) if alike else as_kind[kind] for kind in kinds]
        return Question(f"{measure.fraction}, and a count is a whole number.", choices)
    if column.stated or column.exact:
        return None
    if _may_be_new(column):
        return Question(
            f"{column.header!r} could be how many are in care on each date, or how many are new.",
            [as_kind["new"], as_kind["level"]],
        )
    if column.kind != COUNT or column.is_named:
        return None
    if evidence.is_counter(values) or (evidence.is_constant(values) and np.nansum(values)):
        doubt = f"{column.header!r} is the same on every date, or goes up by a fixed step"
        if not column.is_generic:
            return Question(f"{doubt}, so may not be counts.", [as_kind["new"]])
        record.notice(f"{doubt}. Check that it holds the counts.")
    elif evidence.is_steady(values):
        record.notice(
            f"{column.header!r} was read as new counts, but is smoother than such counts are. If it "
            f"is how many there are on each date, give {as_kind['level'].flags}."
        )
    elif column.is_generic and any(c.kind == "measurement" and not c.hint for c in columns):
        record.notice(
            f"{column.header!r} was read as {column.name}, though its header does not say what it "
            "counts. If another column holds the signal, give that to --signal."
        )
    return None


def _sensible(
    main: Sequence[_Column], columns: Sequence[_Column], options: ReadOptions, record: Record
) -> list[_Column]:
    """The main signals that make sense. Only a fault in the leading one stops the reading."""
    leading = vocabulary.leading_signal([column.name for column in main])
    kept = []
    for column in main:
        if (fault := _fault(column, columns, record)) is None:
            kept.append(column)
        elif column.name == leading or options.count_column:
            others = dict.fromkeys(name for name in _names(main) if name != column.name)
            choices = [*fault.choices, *(choice(signal=name) for name in list(others)[:3])]
            raise Question(fault.cause, choices)
        else:
            column.left_out = fault.cause
            if column.is_named:
                record.leave_out(column.header, fault.cause)
    for column in kept:
        for notice in column.measure.notices:
            record.notice(notice)
    return kept


def _readable(beside: Sequence[_Column], record: Record) -> list[_Column]:
    for column in beside:
        if column.measure.fault:
            column.left_out = column.measure.fault.cause
        elif evidence.is_constant(column.values) and not column.stated:
            column.left_out = "the same on every date"
        elif (
            column.hint is Hint.IN_CARE and not column.stated and evidence.is_jagged(column.values)
        ):
            record.notice(
                f"{column.header!r} was kept as a level, but is as noisy as new counts are. If it "
                f"counts those, give {choice(kind=[f'{column.name}=new']).flags}."
            )
    return [column for column in beside if not column.left_out]


def _settled(column: _Column, options: ReadOptions, *, beside: bool) -> Measure:
    meaning = replace(column.measure.meaning, signal=column.name)
    if options.signal_name and not beside and column.measure.meaning.signal == options.signal_name:
        meaning = column.measure.meaning
    unit = column.kind if column.kind in UNITS else None
    kind = None if unit or column.kind == COUNT else column.kind
    return replace(column.measure, meaning=meaning, unit=unit, kind=kind)
