"""Judging what each measure is: a count, a rate, a level, a concentration, or nothing to keep.

A measure is one column of numbers, or the part of one that has a single label. Each is judged by
its header and its fractions, then by how it varies, and then beside the others. A "level" is how
many there are on a date, such as beds in use, and a "measurement" is any other covariate, such as
temperature. The functions set the `kind` and `left_out` of each measure in place.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesepi.counts.options import UNITS, ReadOptions
from bayesepi.counts.reading import evidence, hints, vocabulary
from bayesepi.counts.reading.hints import Hint
from bayesepi.counts.reading.judged_measure import COUNT, JudgedMeasure
from bayesepi.counts.reading.record import Record

# Each pair of columns is compared, if there are no more than this.
_MOST_COMPARED = 60
# A header with one of these hints rules out counts, whatever the values are.
NEVER_COUNTS = (Hint.NOTE, Hint.BOUND, Hint.EARLIER, Hint.SITES, Hint.IDENTIFIER, Hint.DURATION)
# These words are often no more than a part of the name of a count, as in "cases in the week".
_WEAK_HINTS = (Hint.DATE_PART, Hint.FLAG, Hint.PERSON, Hint.COORDINATE)
_PERIOD_WORDS = vocabulary.WEEK | vocabulary.MONTH | vocabulary.DAY
_KIND_OF_HINT = {
    Hint.CONCENTRATION: "concentration",
    Hint.MEASUREMENT: "measurement",
    Hint.LEVEL: "level",
    Hint.IN_CARE: "level",
}


def judge(
    columns: Sequence[JudgedMeasure], is_daily: bool, options: ReadOptions, record: Record
) -> None:
    """Give each column its kind, or a reason to leave it out."""
    for column in columns:
        _judge_by_header(column, options)
    if not options.count_column:
        _judge_by_values(columns, is_daily)
        _restore_weakly_hinted(columns)
        _leave_out_derived(columns)
    _fall_back(columns, is_daily, record)


def _judge_by_header(column: JudgedMeasure, options: ReadOptions) -> None:
    """Set a column's kind from its header, as far as its fractions and percent signs allow."""
    measure, hint = column.measure, column.hint
    unit = "percentage" if measure.percent else vocabulary.unit_in(column.header)
    if options.count_column and not measure.fraction and not measure.percent:
        unit = None if vocabulary.unit_in(measure.column) else unit
        hint = None if hint is Hint.RATE and not unit else hint
    column.allows_fractions = bool(options.count_column)
    if hint in NEVER_COUNTS or hint in _WEAK_HINTS:
        column.left_out = str(hint)
        column.kind = unit or COUNT
    elif unit and hint is not Hint.CONCENTRATION:
        column.kind = unit
    elif hint in _KIND_OF_HINT:
        column.kind = _KIND_OF_HINT[hint]
    elif hint is not None:
        column.left_out, column.allows_fractions = str(hint), True
    elif (
        column.has_fractions
        and hints.names_incidence(column.header)
        and not column.allows_fractions
    ):
        column.kind = "rate"
        column.rename(column.slug)


def _judge_by_values(columns: Sequence[JudgedMeasure], is_daily: bool) -> None:
    """Reclassify the supposed counts whose values do not behave like counts of events.

    Fractions or a few grades suggest a measurement, if another column can be the signal. A smooth
    series under a header such as "hospitalized" is a level.
    """
    counts = [column for column in columns if column.is_count]
    named = [column for column in counts if column.is_named and np.nansum(column.values)]
    # Simulated counts have no noise, and then smoothness tells nothing.
    noiseless = bool(named) and all(evidence.is_underdispersed(column.values) for column in named)
    can_test_autocorrelation = is_daily and not noiseless
    has_jagged = can_test_autocorrelation and any(
        evidence.has_independent_noise(column.values) for column in counts[:10]
    )
    for column in counts:
        values = column.values
        others = [
            c for c in columns if c is not column and (not c.left_out or c.hint in _WEAK_HINTS)
        ]
        # Only events have a running total.
        is_summed_by = (
            evidence.is_running_total(c.values, values) for c in counts[:_MOST_COMPARED]
        )
        if column.measure.fault or (not column.measure.fraction and any(is_summed_by)):
            continue
        steady = not noiseless and evidence.is_underdispersed(values)
        if column.has_fractions:
            has_whole_counts = any(
                c.is_count and c.is_named and not c.measure.fraction for c in others
            )
            if has_whole_counts or (others and not column.is_named and not column.is_generic):
                column.kind = "measurement"
        elif hints.perhaps_in_care(column.header) and not vocabulary.names_a_signal(column.header):
            # A total that often falls is of those who are there, and not of all who ever were.
            is_stock = column.measure.meaning.kind == "total" and not evidence.hardly_falls(values)
            if (
                steady
                or is_stock
                or (can_test_autocorrelation and evidence.is_like_random_walk(values))
            ):
                column.kind = "level"
        elif (
            others
            and not vocabulary.names_a_signal(column.header)
            and evidence.is_ordinal_scale(values)
        ):
            column.kind = "measurement"
        if column.is_count and not column.is_named and others:
            _judge_unnamed(column, others, steady=steady, has_jagged=has_jagged)


def _judge_unnamed(
    column: JudgedMeasure, others: Sequence[JudgedMeasure], *, steady: bool, has_jagged: bool
) -> None:
    """Judge supposed counts whose header does not say that they count anything.

    `steady` says that the column varies less than Poisson counts do, and `has_jagged` that some
    daily column has the independent noise of counts.
    """
    values = column.values
    # Among stacked labels, zeros and ones are a rare disease.
    may_be_rare = column.is_stacked or not any(c.is_count and c.is_named for c in others)
    is_fixed = evidence.is_constant(values) and (np.nansum(values) or not may_be_rare)
    if is_fixed and not all(evidence.is_constant(other.values) for other in others):
        column.left_out = "the same on every date"
    elif evidence.is_counter(values):
        column.left_out = "a running number"
    elif column.is_generic:
        is_sample_size = steady or any(other.kind == "concentration" for other in others)
        has_signal = any(
            c.kind != COUNT or not evidence.is_underdispersed(c.values) for c in others
        )
        if is_sample_size and has_signal and not column.measure.fraction:
            column.left_out = "a number of sites or samples, by its figures"
    elif evidence.is_flag(values) and not may_be_rare:
        column.left_out, column.kind = str(Hint.FLAG), "measurement"
    elif has_jagged and evidence.is_like_random_walk(values):
        column.kind = "level"
    elif steady or evidence.is_often_negative(values):
        column.kind = "level" if column.measure.meaning.kind == "total" else "measurement"


def _signal_words(column: JudgedMeasure) -> set[str]:
    """Return the words of a column's signal that name something counted, such as "deaths"."""
    return set(filter(vocabulary.names_a_signal, column.measure.meaning.signal.split("_")))


def _restore_weakly_hinted(columns: Sequence[JudgedMeasure]) -> None:
    """Take back the columns that were left out only for a word such as "week" in the header.

    A rate is always taken back. Whole numbers are taken back if they vary as counts do, and either
    name a signal that no other column has or are the only counts. Then, if there are whole counts,
    unnamed columns with fractions become measurements.
    """
    named_counts = [column for column in columns if column.is_count and column.is_named]
    covered_signals = set().union(*map(_signal_words, named_counts))
    whole_counts = [column for column in columns if column.is_count and not column.measure.fraction]
    has_counts = any(column.is_named or column.is_generic for column in whole_counts)
    has_rates = any(column.kind in UNITS and not column.left_out for column in columns)
    for column in columns:
        if column.hint not in _WEAK_HINTS or column.measure.fault:
            continue
        values = column.values
        if column.kind in UNITS:
            column.left_out = ""
        if evidence.is_constant(values) or evidence.is_counter(values) or evidence.is_flag(values):
            continue
        new_signal = (
            vocabulary.names_a_signal(column.header) and _signal_words(column) - covered_signals
        )
        of_period = vocabulary.says(column.header, _PERIOD_WORDS)
        is_alone = not has_counts and (of_period or not (has_rates or whole_counts))
        if not column.measure.fraction and (new_signal or is_alone):
            column.left_out = ""
    if any(column.is_count and not column.measure.fraction for column in columns):
        unnamed = [c for c in columns if c.is_count and not (c.is_named or c.is_generic)]
        for column in (column for column in unnamed if column.has_fractions):
            column.kind = "measurement"


def _leave_out_derived(columns: Sequence[JudgedMeasure]) -> None:
    """Leave out what follows from a count: its copies, totals, rates and rolling means."""
    counts = [column for column in columns if column.is_count]
    for column in counts:
        parts = [other.values for other in counts if other is not column]
        if vocabulary.is_total(column.header) and evidence.is_sum_of(column.values, parts):
            column.left_out = "the sum of the other columns"
    if len(columns) > _MOST_COMPARED:
        return

    def priority(column: JudgedMeasure) -> tuple[bool, ...]:
        """Rank a column. Of two that follow from each other, the higher is kept."""
        is_known = vocabulary.names_a_signal(column.header) or column.is_generic
        is_total = evidence.hardly_falls(column.values)
        return column.kind == COUNT, is_known, not column.measure.fraction, not is_total

    ranked = sorted((c for c in columns if not c.left_out), key=priority, reverse=True)
    for rank, column in enumerate(ranked):
        if column.kind in ("level", "concentration"):
            continue
        for source in (other for other in ranked if other.kind == COUNT and other is not column):
            # One that was left out as the rise in a total is still the source of rolling sums.
            if not (source.left_out.startswith("the rise") or source in ranked[:rank]):
                continue
            if source.left_out and repr(column.header) in source.left_out:
                continue
            is_same_signal = column.name == source.name and column.kind == COUNT
            if (
                column.kind == COUNT
                and not is_same_signal
                and vocabulary.is_usual_signal(column.name)
            ):
                continue
            relation = evidence.derivation(column.values, source.values)
            # A signal's new and cumulative columns are compared in full, once they are on one grid.
            if relation and (
                not is_same_signal or relation not in ("the running total", "the rise")
            ):
                column.left_out = f"{relation} of {source.header!r}"
                break


def _fall_back(columns: Sequence[JudgedMeasure], is_daily: bool, record: Record) -> None:
    """Take an average, or an unexplained measurement, if a table has no counts and no rates."""
    has_rates = any(column.kind in UNITS and not column.left_out for column in columns)
    if has_rates or any(column.is_count or may_be_new_counts(column) for column in columns):
        return
    has_level_or_concentration = any(
        c.kind in ("level", "concentration") and not c.left_out for c in columns
    )
    averages = [c for c in columns if c.hint is Hint.AVERAGE and not hints.is_ratio(c.header)]
    for column in [c for c in averages if c.is_named or not has_level_or_concentration]:
        read_average(column, is_daily, record)
    unknown = [c for c in columns if c.kind == "measurement" and not c.hint and not c.left_out]
    for column in unknown if not (has_level_or_concentration or averages) else ():
        column.kind = COUNT


def read_average(column: JudgedMeasure, is_daily: bool, record: Record) -> None:
    """Take a rolling mean or sum for the signal, with a notice of what that costs."""
    column.left_out = ""
    if not column.is_named and column.measure.fraction:
        # It may be the mean of a rate or of anything else, which the user is asked.
        column.allows_fractions = False
        return
    is_sum = not (hints.is_mean(column.header) or column.measure.fraction)
    if is_sum and not hints.names_overlapping_window(column.header, 1 if is_daily else 7):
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


def may_be_new_counts(column: JudgedMeasure) -> bool:
    """Whether a column such as "hosp" was taken for a level by its header, and not its values."""
    if column.hint is not Hint.IN_CARE or column.kind != "level" or column.stated:
        return False
    return not (
        evidence.is_underdispersed(column.values) or evidence.is_like_random_walk(column.values)
    )
