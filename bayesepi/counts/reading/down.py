"""Reading the layouts whose dates run down a column.

There are three. A "long" table has a row for each region and date, "regions-as-columns" has a
column for each region, and a "line-list" has a row for each case. Any of them may be versioned,
with a further column that says when each row was reported.
"""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import WEEK_SYSTEMS, ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import cases, spellings, vocabulary
from bayesepi.counts.reading.columns import Roles, assign_roles, no_counts
from bayesepi.counts.reading.date_column import (
    choose_date_columns,
    days_to_week_end,
    holds_dates,
    read_date_columns,
    week_column,
)
from bayesepi.counts.reading.dates import NO_DATE
from bayesepi.counts.reading.grid import BLANK
from bayesepi.counts.reading.header import Table, is_number
from bayesepi.counts.reading.hints import hint_of
from bayesepi.counts.reading.line_list import (
    count_cases,
    count_deaths,
    event_and_report,
    onset_among_dates,
    read_infectors,
    report_days,
)
from bayesepi.counts.reading.measures import Reading, read_measure, read_population
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import check_regions, drop_rows, groups_of, regions_without_totals
from bayesepi.counts.reading.signals import classify
from bayesepi.counts.reading.structure import numbers_in
from bayesepi.counts.reading.triangle import (
    as_versions,
    has_counts,
    is_delay,
    report_column,
    report_days_from_delays,
)
from bayesepi.counts.reading.vocabulary import Meaning
from bayesepi.errors import InputError, counted, listing

# The first cell of a footnote: "* provisional", "Source: …", or one that ends in a colon.
_NOTE = re.compile(r"[#*†]|(sources?|notes?|quelle|fuente|数据来源|注)\b|.*[:：]$", re.IGNORECASE)
# Advice for the user, by the form of a cell that could not be read as a date.
_DATE_ADVICE = {
    r"\d{4}[-/]?\d\d": " If it is a month, head its column 'month'.",
    r"\d\d?": " If the year has a column of its own, head the two 'year' and 'week' or 'month'.",
}


def read_down(table: Table, options: ReadOptions, record: Record) -> Reading:
    """Read a table that has a column of dates into measures of (region, day, value)."""
    # Which columns date the events, and which the reports.
    version_column = report_column(table, options)
    named_by_user = options.date_column is not None
    if options.date_column is not None and version_column == table.column(options.date_column):
        version_column = None
    may_be_line_list = options.layout == "line-list" or (
        options.layout is None and not has_counts(table)
    )
    event_report = event_and_report(table, options) if may_be_line_list else None
    if event_report and version_column != event_report[0]:
        options = replace(options, date_column=table.label(event_report[0]))
        version_column = (
            event_report[1]
            if version_column is None and options.as_of_column is None
            else version_column
        )
    elif may_be_line_list and not named_by_user and (onset := onset_among_dates(table)) is not None:
        options = replace(options, date_column=table.label(onset))
    date_columns, other_dates = choose_date_columns(table, version_column, options)

    # Each row's date.
    dates = read_date_columns(table, date_columns, options)
    record.used |= {table.label(column): dates.style for column in date_columns}
    record.ignored |= {table.label(column): "another date" for column in other_dates}
    dated = dates.days != NO_DATE
    if not dated.any():
        raise _not_a_date(table, 0, date_columns)
    has_written_date = dated
    if (
        event_report
        and date_columns == event_report[:1]
        and not (dated.all() or dates.weeks or dates.months)
    ):
        dates = replace(
            dates, days=cases.with_imputed_dates(table, dates.days, event_report, options)
        )
        dated = dates.days != NO_DATE
    header = " ".join(table.names[column] for column in date_columns)
    taken = {*date_columns, *other_dates, version_column}
    if (
        not (dates.weeks or dates.spans)
        and (week_numbers := week_column(table, {*date_columns, version_column})) is not None
    ):
        shift = days_to_week_end(
            table.keep(dated), week_numbers, header, dates.days[dated], options
        )
        if shift is not None and options.dated_by is None:
            dates = replace(dates, days=dates.days + shift * dated, weeks=True)
            record.used[table.label(week_numbers)] = (
                f"shows that each week ends {counted(shift, 'day')} after its date"
            )
            record.ignored.pop(table.label(week_numbers), None)
        if shift is not None:
            taken.add(week_numbers)
    if version_column is not None:
        # A triangle often gives its delays beside its report dates.
        taken |= {column for column in range(len(table.names)) if is_delay(table, column)}

    # The layout and the other columns' roles, judged from the rows that have dates.
    all_rows = table
    table = table.keep(dated)
    day = dates.days[dated]
    when = (
        day
        if version_column is None
        else groups_of([day, table.body.cells[:, version_column]], day.size)
    )
    roles = assign_roles(table, day, when, taken, options, record)
    if roles.layout == "line-list" and not named_by_user:
        _refuse_mostly_undated(
            all_rows, has_written_date, date_columns[0], [*other_dates, version_column]
        )
    if event_report and (imputed := dated & ~has_written_date).any():
        record.notice(
            f"{header!r} is missing for {counted(int(imputed.sum()), 'case')}, and was imputed "
            f"from {all_rows.label(event_report[1])!r} and the delays of cases reported at "
            f"about the same time: row {listing(all_rows.body.rows[imputed], 5)}."
        )
    _check_undated_rows(all_rows, dated, date_columns, roles, record)

    # Each row's region.
    line_list = roles.layout == "line-list"
    keep, region, regions = regions_without_totals(
        table, roles.region, options, record, line_list=line_list, by_age=roles.by_age
    )
    table, day = table.keep(keep), day[keep]
    ends = {"start": vocabulary.START, "end": vocabulary.END}
    dated_by = next((name for name, words in ends.items() if vocabulary.says(header, words)), None)
    dated_by = "end" if dates.spans else dated_by
    reading = Reading(
        table, regions, record.ignored, weeks=dates.weeks, months=dates.months, dated_by=dated_by
    )
    spellings.note_codes(reading, roles.code, region)
    if line_list:
        region = spellings.joined_cases(reading, region, options, record)
    record.facts["Layout"] = roles.layout + (", versioned" if version_column is not None else "")

    # Each row's date of report.
    if version_column is not None:
        if is_delay(table, version_column):
            starts = (options.dated_by or dated_by) == "start" and not dates.weeks
            # A delay runs from the end of a week, which is six days after its start.
            to_week_end = 6 if starts and not np.ptp(day % 7) else 0
            reading.version = report_days_from_delays(table, version_column, day + to_week_end)
        else:
            reading.version = read_date_columns(table, (version_column,), options).days
        if line_list and (reading.version != NO_DATE).any():
            reading.version = report_days(reading.version, day, table.label(version_column), record)
            record.notice(
                f"Cases are dated by {header!r}, and {table.label(version_column)!r} shows how "
                "late they are reported. --as-of-column none takes them as complete."
            )
        if (reading.version == NO_DATE).any():
            raise _not_a_date(table, int(np.argmax(reading.version == NO_DATE)), (version_column,))
        record.used[table.label(version_column)] = "the date of each version"
    elif vocabulary.names_date_of(header, vocabulary.ONSET) and not (
        options.late_by or options.incomplete
    ):
        record.notice(
            f"The counts are dated by onset ({header!r}), so the last dates are likely incomplete, "
            "and will look like a fall. Add a column of report dates, or give --late-by MEAN,SD or "
            "--incomplete N."
        )

    # The populations and the counts.
    if roles.population is not None and roles.layout != "regions-as-columns":
        reading.population = read_population(table, roles.population, region, options, record)
    if line_list:
        rows = count_cases(reading, roles, region, day, record)
        if len(date_columns) == 1 and not (dates.weeks or dates.months):
            count_deaths(reading, rows, (region, day), date_columns[0], options, record)
            read_infectors(reading, roles, rows, day, ~has_written_date[dated][keep], record)
        classify(reading, options, record)
        return reading
    if roles.layout == "long":
        _read_long(reading, roles, region, day, options, record)
    else:
        _read_region_columns(reading, roles, day, options, record)
    classify(reading, options, record)
    spellings.join_series(reading, options, record)
    if version_column is not None:
        as_versions(reading, table.label(version_column), options, record)
    return reading


def _not_a_date(table: Table, row: int, columns: tuple[int, ...]) -> InputError:
    """Build the question for a row whose date, in the given columns, cannot be read."""
    text = "-".join(table.text(row, list(columns)))
    fault = f"holds {text!r}, which is not a date or week that exists" if text else "has no date"
    hint = next((hint for form, hint in _DATE_ADVICE.items() if re.fullmatch(form, text)), "")
    others = [c for c in range(len(table.names)) if c not in columns and holds_dates(table, c)]
    choices = [choice(week_system=system) for system in WEEK_SYSTEMS]
    choices += [choice(date_column=table.label(column)) for column in others]
    return Question(
        f"{table.place(row, columns[-1])} {fault}. Correct it to a form such as 2020-01-31, or "
        f"remove the row.{hint}",
        choices,
    )


def _refuse_mostly_undated(
    table: Table, dated: Array, column: int, others: list[int | None]
) -> None:
    """Ask which date to use if most cases of a line list lack this one, and another is fuller."""
    filled = (table.body.cells != BLANK).mean(axis=0)
    fuller = [c for c in others if c is not None and filled[c] > 1.5 * dated.mean()]
    if dated.mean() < 0.5 and fuller:
        choices = [choice(date_column=table.label(other)) for other in fuller]
        choices.append(
            choice(
                "the others are imputed from any report date, or left out",
                date_column=table.label(column),
            )
        )
        raise Question(
            f"{table.label(column)!r} dates only {dated.sum():,} of {dated.size:,} cases.", choices
        )


def _check_undated_rows(
    table: Table, dated: Array, columns: tuple[int, ...], roles: Roles, record: Record
) -> None:
    """Give notice of the rows with no date, and refuse any that is not a note or a total.

    In a line list, a case whose date is blank is only left out.
    """
    if dated.all():
        return
    unknown = np.zeros(dated.size, dtype=bool)
    if roles.layout == "line-list":
        unknown = cases.is_blank(table, columns[0]) & ~dated
        drop_rows(table, unknown, "cases with no date", record)
    are_totals = _are_totals(table, dated, columns, roles)
    suspect_rows = [] if are_totals else np.flatnonzero(~dated & ~unknown).tolist()
    for row in suspect_rows:
        cells = table.body.text(table.body.cells[row])
        if dated[row:].any() and all(cells[c] == table.names[c] != "" for c in columns):
            raise InputError(
                f"row {table.body.rows[row]} is a second header, which differs from the first. "
                "Give all rows the same columns, or put each table in its own file."
            )
        mistyped = cells[columns[0]][:1].isdigit() and sum(map(bool, cells)) >= min(2, len(cells))
        if mistyped or not (_is_note_or_total(cells) or _sums_the_rest(table, row, dated, roles)):
            raise _not_a_date(table, row, columns)
    drop_rows(table, ~dated & ~unknown, "notes or totals", record)


def _is_note_or_total(cells: list[str]) -> bool:
    """Whether a row that has no date, or no counts, is an aside and not a damaged row of data."""
    texts = [cell for cell in cells if cell]
    return (
        not any(map(is_number, texts))
        or any(vocabulary.says(text, vocabulary.TOTAL) for text in texts)
        or bool(_NOTE.match(texts[0]))
    )


def _are_totals(table: Table, dated: Array, columns: tuple[int, ...], roles: Roles) -> bool:
    """Whether the rows with words for a date add up to the others, whatever the words are."""
    labels = set(table.text(~dated, columns[0]))
    if not roles.value_columns or len(labels) > 1 or re.search(r"\d|^$", labels.pop()):
        return False
    values = numbers_in(table, roles.value_columns[0])
    return bool(0 < np.nansum(values[~dated]) == np.nansum(values[dated]))


def _sums_the_rest(table: Table, row: int, dated: Array, roles: Roles) -> bool:
    """Whether an undated row at the end holds the sum of the first value column."""
    if dated[row:].any() or not roles.value_columns:
        return False
    texts, index = table.distinct(roles.value_columns[0])
    values = pd.to_numeric(texts, errors="coerce").to_numpy()[index]
    words_only = not any(map(is_number, table.text(row, slice(roles.value_columns[0]))))
    return words_only and bool(values[row] == np.nansum(values[dated]))


def _read_long(
    reading: Reading, roles: Roles, region: Array, day: Array, options: ReadOptions, record: Record
) -> None:
    """Add a measure to the reading for each value column, under each label of signal.

    Rows that are labelled "population" give the regions' populations instead.
    """
    table = reading.table
    labels, label_of_row = table.signal_labels(roles.signal)
    value_columns = roles.value_columns
    if len(labels) * len(value_columns) > limits.SIGNALS:
        asked = (None, options.signal)
        value_columns = [
            c for c in value_columns if not hint_of(table.names[c]) or table.names[c] in asked
        ]
        record.ignored |= {
            table.label(c): "not needed" for c in roles.value_columns if c not in value_columns
        }
    if (signals := len(labels) * len(value_columns)) > limits.SIGNALS:
        raise Question(
            f"the number of signals is {signals:,}, past the limit of {limits.SIGNALS:,}.",
            [choice(count_column=[table.names[column]]) for column in value_columns[:3]],
        )
    # A hub's signal is named for its disease only if the table has several.
    names_without_disease = [
        names[-1] for label in labels if (names := vocabulary.signals_of_label(label))
    ]
    for index, label in enumerate(labels):
        rows = np.flatnonzero(label_of_row == index)
        if roles.signal and not label:
            raise Question(
                f"{table.place(rows[0], roles.signal[0])} names no signal. Fill it in.",
                [choice(signal_column="none")],
            )
        if vocabulary.is_population(label):
            population_rows, column = table.keep(rows), roles.value_columns[0]
            reading.population = read_population(
                population_rows, column, region[rows], options, record
            )
            continue
        hub_names = vocabulary.signals_of_label(label)
        region_and_day = (region, day) if rows.size == day.size else (region[rows], day[rows])
        for column in value_columns:
            name = table.names[column]
            header = f"{label} {name}".strip()
            cells = rows, np.broadcast_to(column, rows.shape)
            measure = read_measure(table, header, cells, *region_and_day, options)
            meaning = measure.meaning
            if (
                hub_names
                and not hint_of(name)
                and sum(not hint_of(table.names[c]) for c in value_columns) == 1
            ):
                with_disease, without_disease = hub_names
                is_only_disease = names_without_disease.count(without_disease) == 1
                signal = without_disease if is_only_disease else with_disease
                meaning = replace(meaning, signal=signal)
            reading.measures.append(
                replace(measure, meaning=meaning, label=label or header, column=name)
            )
    if not reading.measures:
        raise no_counts(table, roles.value_columns)


def _read_region_columns(
    reading: Reading, roles: Roles, day: Array, options: ReadOptions, record: Record
) -> None:
    """Add a measure to the reading for each signal, from a column for each region.

    A header is a place, such as "North", or a signal and a place, such as "deaths_North". Columns
    of totals are ignored.
    """
    table = reading.table
    check_regions(len(roles.value_columns))
    places: dict[str, int] = {}
    by_signal: dict[Meaning, list[tuple[int, int]]] = defaultdict(list)
    headers = {}
    for column in roles.value_columns:
        header, place = vocabulary.split_place(table.names[column])
        if vocabulary.is_total(place) or not place:
            record.ignored[table.label(column)] = "a total"
            continue
        meaning = replace(table.meaning(header), recognised=True)
        headers[meaning] = header
        by_signal[meaning].append((column, places.setdefault(place, len(places))))
    reading.regions = list(places)
    if options.layout is None:
        record.notice(
            f"The columns were read as regions: {listing(places, 4)}. If they are different "
            "counts of one place, such as cases and deaths, give --layout long to read them so."
        )
    if not by_signal:
        raise no_counts(table, roles.value_columns)
    labels, label_of_row = table.signal_labels(roles.signal)
    for (meaning, members), (index, label) in product(by_signal.items(), enumerate(labels)):
        label_rows = np.flatnonzero(label_of_row == index)
        columns, regions = (np.repeat(part, label_rows.size) for part in zip(*members, strict=True))
        rows = np.tile(label_rows, len(members))
        header = f"{label} {headers[meaning]}".strip()
        measure = read_measure(table, header, (rows, columns), regions, day[rows], options)
        reading.measures.append(measure if label else replace(measure, meaning=meaning))
        record.used[f"{table.label(members[0][0])} … {table.label(members[-1][0])}"] = "regions"
