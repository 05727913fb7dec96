"""What each run of figures is: a count, a rate, a level, a concentration, or nothing to keep.

Each is judged by its header and its fractions, then by how it varies, and then beside the others.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesepi.counts.options import UNITS, ReadOptions
from bayesepi.counts.reading import evidence, hints, vocabulary
from bayesepi.counts.reading.figures import COUNT, Figures
from bayesepi.counts.reading.hints import Hint
from bayesepi.counts.reading.record import Record

# Each pair of columns is compared, if there are no more than this.
_MOST_COMPARED = 60
NEVER_COUNTS = (Hint.NOTE, Hint.BOUND, Hint.EARLIER, Hint.SITES, Hint.IDENTIFIER, Hint.DURATION)
# These words are often no more than a part of the name of a count, as in "cases in the week".
_DOUBTED = (Hint.DATE_PART, Hint.FLAG, Hint.PERSON, Hint.COORDINATE)
_PERIODS = vocabulary.WEEK | vocabulary.MONTH | vocabulary.DAY
_KIND_OF = {
    Hint.CONCENTRATION: "concentration",
    Hint.MEASUREMENT: "measurement",
    Hint.LEVEL: "level",
    Hint.IN_CARE: "level",
}


def judge(columns: Sequence[Figures], is_daily: bool, options: ReadOptions, record: Record) -> None:
    """Give each column its kind, or a reason to leave it out."""
    for column in columns:
        _by_header(column, options)
    if not options.count_column:
        _by_values(columns, is_daily)
        _promote_doubted(columns)
        _leave_out_derived(columns)
    _fall_back(columns, is_daily, record)


def _by_header(column: Figures, options: ReadOptions) -> None:
    """The kind that the header gives, and that fractions or percent signs leave possible."""
    measure, hint = column.measure, column.hint
    unit = "percentage" if measure.percent else vocabulary.unit_in(column.header)
    if options.count_column and not measure.fraction and not measure.percent:
        unit = None if vocabulary.unit_in(measure.column) else unit
        hint = None if hint is Hint.RATE and not unit else hint
    column.exact = bool(options.count_column)
    if hint in NEVER_COUNTS or hint in _DOUBTED:
        column.left_out = str(hint)
        column.kind = unit or COUNT
    elif unit and hint is not Hint.CONCENTRATION:
        column.kind = unit
    elif hint in _KIND_OF:
        column.kind = _KIND_OF[hint]
    elif hint is not None:
        column.left_out, column.exact = str(hint), True
    elif column.has_fractions and hints.names_incidence(column.header) and not column.exact:
        column.kind = "rate"
        column.rename(column.slug)


def _by_values(columns: Sequence[Figures], is_daily: bool) -> None:
    """Take from the counts those whose values are not of events, unless nothing else is left."""
    counts = [column for column in columns if column.is_count]
    named = [column for column in counts if column.is_named and np.nansum(column.values)]
    # Simulated counts have no noise, and then smoothness tells nothing.
    noiseless = bool(named) and all(evidence.is_steady(column.values) for column in named)
    by_day = is_daily and not noiseless
    has_jagged = by_day and any(evidence.is_jagged(column.values) for column in counts[:10])
    for column in counts:
        values = column.values
        others = [c for c in columns if c is not column and (not c.left_out or c.hint in _DOUBTED)]
        # Only events have a running total.
        totals = (evidence.is_running_total(c.values, values) for c in counts[:_MOST_COMPARED])
        if column.measure.fault or (not column.measure.fraction and any(totals)):
            continue
        steady = not noiseless and evidence.is_steady(values)
        if column.has_fractions:
            has_whole = any(c.is_count and c.is_named and not c.measure.fraction for c in others)
            if has_whole or (others and not column.is_named and not column.is_generic):
                column.kind = "measurement"
        elif hints.perhaps_in_care(column.header) and not vocabulary.names_a_signal(column.header):
            # A total that often falls is of those who are there, and not of all who ever were.
            is_stock = column.measure.meaning.kind == "total" and not evidence.hardly_falls(values)
            if steady or is_stock or (by_day and evidence.carries_over(values)):
                column.kind = "level"
        elif others and not vocabulary.names_a_signal(column.header) and evidence.is_scale(values):
            column.kind = "measurement"
        if column.is_count and not column.is_named and others:
            _without_a_name(column, others, steady=steady, has_jagged=has_jagged)


def _without_a_name(
    column: Figures, others: Sequence[Figures], *, steady: bool, has_jagged: bool
) -> None:
    """Judge whole numbers whose header does not say that they count anything."""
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
        has_signal = any(c.kind != COUNT or not evidence.is_steady(c.values) for c in others)
        if is_sample_size and has_signal and not column.measure.fraction:
            column.left_out = "a number of sites or samples, by its figures"
    elif evidence.is_flag(values) and not may_be_rare:
        column.left_out, column.kind = str(Hint.FLAG), "measurement"
    elif has_jagged and evidence.carries_over(values):
        column.kind = "level"
    elif steady or evidence.is_often_negative(values):
        column.kind = "level" if column.measure.meaning.kind == "total" else "measurement"


def _signal_words(column: Figures) -> set[str]:
    return set(filter(vocabulary.names_a_signal, column.measure.meaning.signal.split("_")))


def _promote_doubted(columns: Sequence[Figures]) -> None:
    """A word such as "week" does not rule out figures that vary as counts do, if none stand in."""
    plain = [column for column in columns if column.is_count and column.is_named]
    covered = set().union(*map(_signal_words, plain))
    whole = [column for column in columns if column.is_count and not column.measure.fraction]
    has_counts = any(column.is_named or column.is_generic for column in whole)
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
        of_period = vocabulary.says(column.header, _PERIODS)
        is_alone = not has_counts and (of_period or not (has_rates or whole))
        if not column.measure.fraction and (new_signal or is_alone):
            column.left_out = ""
    if any(column.is_count and not column.measure.fraction for column in columns):
        unnamed = [c for c in columns if c.is_count and not (c.is_named or c.is_generic)]
        for column in (column for column in unnamed if column.has_fractions):
            column.kind = "measurement"


def _leave_out_derived(columns: Sequence[Figures]) -> None:
    """Leave out what follows from a count: its copies, totals, rates and rolling means."""
    counts = [column for column in columns if column.is_count]
    for column in counts:
        parts = [other.values for other in counts if other is not column]
        if vocabulary.is_total(column.header) and evidence.is_sum_of(column.values, parts):
            column.left_out = "the sum of the other columns"
    if len(columns) > _MOST_COMPARED:
        return

    def standing(column: Figures) -> tuple[bool, ...]:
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
            if not (source.left_out.startswith("the rise") or source in ranked[:at]):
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


def _fall_back(columns: Sequence[Figures], is_daily: bool, record: Record) -> None:
    """Take an average, or an unknown kind of figure, if a table has no counts and no rates."""
    has_rates = any(column.kind in UNITS and not column.left_out for column in columns)
    if has_rates or any(column.is_count or may_be_new(column) for column in columns):
        return
    observed = any(c.kind in ("level", "concentration") and not c.left_out for c in columns)
    averages = [c for c in columns if c.hint is Hint.AVERAGE and not hints.is_ratio(c.header)]
    for column in [c for c in averages if c.is_named or not observed]:
        read_average(column, is_daily, record)
    unknown = [c for c in columns if c.kind == "measurement" and not c.hint and not c.left_out]
    for column in unknown if not (observed or averages) else ():
        column.kind = COUNT


def read_average(column: Figures, is_daily: bool, record: Record) -> None:
    """Take a rolling mean or sum for the signal, with a notice of what that costs."""
    column.left_out = ""
    if not column.is_named and column.measure.fraction:
        # It may be the mean of a rate or of anything else, which the user is asked.
        column.exact = False
        return
    is_sum = not (hints.is_mean(column.header) or column.measure.fraction)
    if is_sum and not hints.overlaps(column.header, 1 if is_daily else 7):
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


def may_be_new(column: Figures) -> bool:
    """Whether a column such as "hosp" was taken for a level on its header's word alone."""
    if column.hint is not Hint.IN_CARE or column.kind != "level" or column.stated:
        return False
    return not (evidence.is_steady(column.values) or evidence.carries_over(column.values))
