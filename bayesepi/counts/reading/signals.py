"""Choosing which of a table's measures are its signals, naming them, and checking them.

A signal is a named series, such as "cases". The main signals are normally the counts, and they
settle the regions and dates of the Dataset. Other measures, such as levels and shares, are kept
"beside" them. The leading signal is the one that the table is most likely read for: a fault in it
stops the reading, whereas any other faulty signal is left out.

What the user names is always read, whatever it was judged to be.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesepi.counts.options import COUNT_KINDS, UNITS, ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import evidence, hints, vocabulary
from bayesepi.counts.reading.hints import Hint
from bayesepi.counts.reading.judged_measure import COUNT, JudgedMeasure, prepare_for_judging
from bayesepi.counts.reading.judging import NEVER_COUNTS, judge, may_be_new_counts, read_average
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.errors import listing, unknown_name


def classify(reading: Reading, options: ReadOptions, record: Record) -> None:
    """Give each of a reading's measures its kind and name, and drop those that are not needed."""
    columns, is_daily = prepare_for_judging(reading.measures, options)
    judge(columns, is_daily, options, record)
    _assign_names(columns, options)
    _apply_stated_kinds(columns, options)
    wanted = _chosen_columns(columns, options.signal, is_daily, record)
    main = wanted or _main_columns(columns)
    if not main:
        raise _nothing_to_read(columns)
    main = _without_faulty(main, columns, options, record)
    beside = [] if wanted else [c for c in columns if not c.left_out and c not in main]
    beside = _usable_beside(beside, record)
    for column in columns:
        if column not in (*main, *beside):
            record.ignored[column.header] = column.left_out or "another signal was chosen"
    reading.measures = list(map(_as_measure, main))
    reading.beside = list(map(_as_measure, beside))


def _assign_names(columns: Sequence[JudgedMeasure], options: ReadOptions) -> None:
    """Rename the signals that would share a name, and apply --signal-name if there is only one.

    A pair of new and cumulative columns keeps its shared name.
    """
    kept = [column for column in columns if not column.left_out]
    named_counts = {column.name for column in kept if column.is_count and column.is_named}
    count_names = {column.name for column in kept if column.is_count}
    for column in kept:
        is_total = column.measure.meaning.kind == "total" and evidence.hardly_falls(column.values)
        is_total &= sum(other.is_count and other.name == column.name for other in kept) == 2
        clashes = column.name in (named_counts if column.kind == COUNT else count_names)
        if clashes and (column.kind != COUNT or (column.is_generic and not is_total)):
            distinct_name = (
                column.slug if column.slug not in count_names else f"{column.slug}_{column.kind}"
            )
            column.rename(distinct_name)
    counts = [column for column in kept if column.is_count]
    leading = vocabulary.leading_signal([column.name for column in counts] or [""])
    for column in counts:
        namesakes = [other for other in counts if other is not column and other.name == column.name]
        # A "total" that often falls is a sum of groups, and no running total of its twin.
        is_sum = column.measure.meaning.kind == "total" and not evidence.hardly_falls(column.values)
        is_pair = any(
            c.measure.meaning.kind or evidence.hardly_falls(c.values) for c in (column, *namesakes)
        )
        if namesakes and (is_sum or (not is_pair and column.name != leading)):
            column.rename(column.slug)
    main = _main_columns(columns)
    if options.signal_name and len({column.name for column in main}) == 1:
        for column in main:
            column.given_name = options.signal_name


def _apply_stated_kinds(columns: Sequence[JudgedMeasure], options: ReadOptions) -> None:
    """Override the judged kinds with --kind KIND (the main signals) and --kind NAME=KIND."""
    main = _main_columns(columns)
    stated: list[tuple[JudgedMeasure, str]] = []
    if for_all := options.kind_of(""):
        # Beside counts, a bare "new" or "cumulative" is not meant for the levels.
        stated += [(c, for_all) for c in main if c.kind not in UNITS or for_all not in COUNT_KINDS]
    for name, _, kind in (entry.rpartition("=") for entry in options.kind if "=" in entry):
        if not (found := _columns_called(columns, name)) and options.signal is None:
            raise unknown_name("signal in --kind", name, _kept_names(columns))
        stated += [(column, kind) for column in found]
    for column, kind in stated:
        if kind in COUNT_KINDS and column.kind in UNITS:
            continue
        name = column.name
        column.allows_fractions |= column.kind != COUNT
        column.kind, column.left_out = COUNT if kind in COUNT_KINDS else kind, ""
        column.stated = True
        column.rename(name)
        if kind in COUNT_KINDS:
            column.measure = replace(column.measure, stated=kind)


def _kept_names(columns: Sequence[JudgedMeasure]) -> list[str]:
    """Return the signal names of the columns that are not left out."""
    return [column.name for column in columns if not column.left_out]


def _columns_called(columns: Sequence[JudgedMeasure], name: str) -> list[JudgedMeasure]:
    """Return the columns that a name refers to. Those left out match only as a last resort."""
    kept = [column for column in columns if not column.left_out]
    return (
        [column for column in kept if name == column.name]
        or [column for column in kept if name in column.aliases]
        or [column for column in columns if name in column.aliases]
        or [column for column in columns if name == column.measure.meaning.signal]
    )


def _chosen_columns(
    columns: Sequence[JudgedMeasure], signal: str | None, is_daily: bool, record: Record
) -> list[JudgedMeasure]:
    """Return the columns that --signal chooses, named so that the same option finds them again."""
    if signal is None:
        return []
    if not (found := _columns_called(columns, signal)):
        labels = [c.measure.label for c in columns if c.measure.label != c.measure.column]
        raise unknown_name("signal", signal, [*_kept_names(columns), *labels])
    for column in found:
        if column.left_out and column.hint is Hint.AVERAGE and not hints.is_ratio(column.header):
            read_average(column, is_daily, record)
        column.left_out = ""
        has_title = column.kind != COUNT and signal == column.measure.label
        if column.name not in vocabulary.names_meant_by(signal) and not has_title:
            column.given_name = vocabulary.slug(signal)
    return found


def _main_columns(columns: Sequence[JudgedMeasure]) -> list[JudgedMeasure]:
    """Return the counts; failing those, the rates and shares; or else levels and the like."""
    kept = [column for column in columns if not column.left_out]
    if not any(c.is_count and (c.is_named or c.is_generic or c.stated) for c in kept):
        # What may be the table's only counts must be asked about, and not passed over.
        kept = list(filter(may_be_new_counts, kept)) or kept
    for kinds in ((COUNT,), UNITS, ("level", "concentration")):
        if found := [column for column in kept if column.kind in kinds]:
            return found
    return [column for column in kept if column.stated or column.hint is Hint.MEASUREMENT]


def _nothing_to_read(columns: Sequence[JudgedMeasure]) -> Question:
    """Build the question for a table with no main signal, giving the verdict on each column."""
    reasons = (f"{c.header!r} is {c.left_out or 'a ' + c.kind}" for c in columns)
    possible = [c for c in columns if c.hint not in NEVER_COUNTS] or list(columns)
    choices = [choice(kind=[f"{column.header}=new"]) for column in possible[:6]]
    return Question(f"no column holds counts: {listing(reasons, 6)}.", choices)


def _fault(
    column: JudgedMeasure, columns: Sequence[JudgedMeasure], record: Record
) -> Question | None:
    """Return the question that stops a column from being a main signal, or None.

    Lesser doubts, such as counts that are too smooth, are recorded as notices.
    """
    measure, values = column.measure, column.values
    if measure.fault:
        return measure.fault
    as_kind = {
        kind: choice(kind=[f"{column.name}={kind}"])
        for kind in ("new", "level", "concentration", "rate")
    }
    if column.kind == COUNT and measure.fraction and not column.allows_fractions:
        choices = [choice(decimal=mark) for mark in ",."]
        if measure.column:
            choices.append(choice("counts with fractions", count_column=[measure.column]))
        if column.has_fractions:
            alike = all(other.measure.fraction for other in columns if other.is_count)
            kinds = ("rate", "concentration", "level")
            choices += [choice(kind=[kind]) if alike else as_kind[kind] for kind in kinds]
        return Question(f"{measure.fraction}, and a count is a whole number.", choices)
    if column.stated or column.allows_fractions:
        return None
    if may_be_new_counts(column):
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
    elif evidence.is_underdispersed(values):
        record.notice(
            f"{column.header!r} was read as new counts, but is smoother than such counts are. If "
            f"it is how many there are on each date, give {as_kind['level'].flags}."
        )
    elif column.is_generic and any(c.kind == "measurement" and not c.hint for c in columns):
        record.notice(
            f"{column.header!r} was read as {column.name}, though its header does not say what it "
            "counts. If another column holds the signal, give that to --signal."
        )
    return None


def _without_faulty(
    main: Sequence[JudgedMeasure],
    columns: Sequence[JudgedMeasure],
    options: ReadOptions,
    record: Record,
) -> list[JudgedMeasure]:
    """Return the main signals that have no fault.

    A fault is raised if it is in the leading signal, or if the user named the columns.
    """
    leading = vocabulary.leading_signal([column.name for column in main])
    kept = []
    for column in main:
        if (fault := _fault(column, columns, record)) is None:
            kept.append(column)
        elif column.name == leading or options.count_column:
            others = dict.fromkeys(name for name in _kept_names(main) if name != column.name)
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


def _usable_beside(beside: Sequence[JudgedMeasure], record: Record) -> list[JudgedMeasure]:
    """Return the secondary columns that can be parsed and vary, and leave out the rest."""
    for column in beside:
        if column.measure.fault:
            column.left_out = column.measure.fault.cause
            # The default would have tried it as an indicator.
            if column.kind != "measurement":
                record.leave_out(column.header, column.left_out)
        elif evidence.is_constant(column.values) and not column.stated:
            column.left_out = "the same on every date"
        elif (
            column.hint is Hint.IN_CARE
            and not column.stated
            and evidence.has_independent_noise(column.values)
        ):
            record.notice(
                f"{column.header!r} was kept as a level, but is as noisy as new counts are. If it "
                f"counts those, give {choice(kind=[f'{column.name}=new']).flags}."
            )
    return [column for column in beside if not column.left_out]


def _as_measure(column: JudgedMeasure) -> Measure:
    """Return a column's measure, with its final name, unit and kind."""
    meaning = replace(column.measure.meaning, signal=column.name)
    unit = column.kind if column.kind in UNITS else None
    kind = None if unit or column.kind == COUNT else column.kind
    return replace(column.measure, meaning=meaning, unit=unit, kind=kind)
