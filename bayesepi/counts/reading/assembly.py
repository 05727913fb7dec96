"""Assembling the measures that were read from a table into a Dataset over (region, date).

A measure is one signal's (region, day, value) entries, as one header gives them. The main measures
settle the regions and dates. Those "beside" them, such as levels and shares, are put on the same
grid. A fault stops the reading only if it is in the leading signal, the one that the table is most
likely read for, or if the user named the columns.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.dataset import (
    BESIDE,
    LIMIT,
    OVERLAPPING,
    RESERVED_NAMES,
    as_date,
    signal_array,
)
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.outside import on_dates, with_outside
from bayesepi.counts.questions import Question, Unversioned, choice
from bayesepi.counts.rates import as_rate
from bayesepi.counts.reading import span
from bayesepi.counts.reading.dates import iso
from bayesepi.counts.reading.duplicates import one_row_each, subset
from bayesepi.counts.reading.gaps import fill_gaps, without_restarts
from bayesepi.counts.reading.hints import names_overlapping_window
from bayesepi.counts.reading.kinds import Candidate, settle_kinds
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.timeline import Timeline, timeline_of
from bayesepi.counts.reading.vocabulary import leading_signal
from bayesepi.errors import InputError, NoDatesLeft, check_known, counted

# The days that are kept on either side of --since and --until until the kinds are settled.
_MARGIN_DAYS = 90


@dataclass(frozen=True)
class _Axes:
    """The regions and dates of the Dataset. `present` has the regions' indices in the reading."""

    present: Array
    regions: list[str]
    timeline: Timeline

    def cells(self, measure: Measure) -> tuple[Array, Array]:
        """Return the region index and the date index of each of a measure's values."""
        return np.searchsorted(self.present, measure.region), self.timeline.places(measure.day)

    def filled(self, measure: Measure, absent: float = np.nan) -> Array:
        """Return a measure as a (region, date) array, with `absent` where it has no row."""
        values = np.full((len(self.regions), self.timeline.dates.size), absent)
        values[self.cells(measure)] = measure.value
        return values

    def signal(self, values: Array, kind: str, measure: Measure) -> xr.DataArray:
        """Wrap a measure's (region, date) values as a named DataArray of the given kind.

        A name that a coordinate uses gets the suffix `_count`. A rate or share is marked with its
        unit, and refused if it is out of range. A concentration keeps any limit of detection.
        """
        name = measure.meaning.signal
        array = signal_array(values, self.regions, self.timeline.dates, kind, self.timeline.period)
        array = array.rename(f"{name}_count" if name in RESERVED_NAMES else name)
        if kind == "new" and measure.unit:
            if names_overlapping_window(measure.header, self.timeline.period):
                array = array.assign_attrs({OVERLAPPING: 1})
            return as_rate(array, measure.unit).assign_attrs(long_name=_title(measure))
        if measure.limit and kind == "concentration":
            array = array.assign_attrs({LIMIT: repr(measure.limit)})
        return array.assign_attrs(long_name=_title(measure)) if measure.kind else array


def _title(measure: Measure) -> str:
    """Return what the table calls a signal: its label in a column of signals, or its header."""
    return measure.label or measure.header


def assemble(reading: Reading, options: ReadOptions, record: Record) -> xr.Dataset:
    """Build the Dataset, with one variable over (region, date) for each signal.

    The dates run from the first to the last on which a main signal has a value. A secondary signal
    with a fault is left out. Any populations become a coordinate over regions, and a line list's
    record of who infected whom (`tracing`) is attached to the cases. `record` is told how each
    column was used, or why it was not.
    """
    measures = _selected_rows(reading.measures, reading, options, record)
    if not measures:
        days = [measure.day for measure in reading.measures]
        first, last = min(map(np.min, days)), max(map(np.max, days))
        raise NoDatesLeft(
            f"no rows are left of the regions and dates that were chosen: the table runs from "
            f"{iso(first)} to {iso(last)}."
        )
    every_day = np.unique(np.concatenate([pd.unique(measure.day) for measure in measures]))
    span.check_span(every_day, measures, reading, options)
    where = partial(span.place_of, measures, reading)
    timeline = timeline_of(every_day, where, reading, options, record)
    timeline = span.with_quiet_end(timeline, reading, options, record)
    present = np.unique(np.concatenate([pd.unique(measure.region) for measure in measures]))
    axes = _Axes(present, [reading.regions[index] for index in present], timeline)
    size = present.size * timeline.dates.size * len(measures)
    remedy = "Narrow it with --since, --until, --region or --signal."
    limits.refuse_above(size, limits.CELLS, "The number of regions × dates × signals", remedy)

    counts = xr.Dataset(_main_signals(measures, axes, reading, options, record))
    # A sheet's dates are often filled in ahead of its counts.
    reported = np.flatnonzero(counts.to_dataarray().notnull().any(("variable", "region")))
    if not reported.size:
        raise InputError("no counts are left on the dates that were chosen.")
    for measure in _selected_rows(reading.beside, reading, options, record):
        size += present.size * timeline.dates.size
        try:
            limits.refuse_above(size, limits.CELLS, "the number of figures with it", "")
            signal = _secondary_signal(measure, axes, every_day[0], reading, options, record)
        except InputError as error:
            record.ignored[measure.header] = str(error).strip()
        else:
            counts = counts if signal.name in counts else counts.assign({signal.name: signal})
    counts = on_dates(counts, timeline.dates[reported[0] : reported[-1] + 1])
    if reading.tracing and "cases" in counts:
        tracing, known_from = reading.tracing
        as_of = as_date(options.as_of, "--as-of")
        tracing = tracing if as_of is None else tracing.among(known_from <= as_of.toordinal())
        counts["cases"] = tracing.attached_to(counts["cases"])
    if reading.population:
        population = [reading.population.get(index, np.nan) for index in present]
        counts = counts.assign_coords(population=("region", population))
    return counts


def _main_signals(
    measures: list[Measure], axes: _Axes, reading: Reading, options: ReadOptions, record: Record
) -> dict[str, xr.DataArray]:
    """Return the main signals by name, each as an array over (region, date).

    Each measure is first reduced to one value for each region and day. Each signal then gets one
    column, which is judged to be new or cumulative counts. New counts have --gaps applied, and
    totals that restart each year are joined up. A signal with a fault is left out, unless
    `_raise_if_needed` raises that fault.
    """
    candidates: dict[str, list[Candidate]] = defaultdict(list)
    faults: dict[str, InputError] = {}
    deduplicated = {}
    timeline = axes.timeline
    # Among equally likely names `leading_signal` takes the first, so those with most rows go first.
    names = [m.meaning.signal for m in sorted(measures, key=lambda measure: -measure.day.size)]
    for measure in measures:
        try:
            deduplicated[measure.header] = measure = one_row_each(measure, reading, options, record)
        except Question as question:
            faults[measure.meaning.signal] = question
            _raise_if_needed(faults, names, options)
            continue
        values = axes.filled(measure, 0.0 if reading.absent_is_zero else np.nan)
        if np.isnan(values).all():
            record.ignored[measure.header] = "empty"
            continue
        hint = measure.meaning.kind or ("new" if measure.unit else None)
        candidate = Candidate(
            measure.header, hint, values, measure.kind or measure.stated, measure.column
        )
        candidates[measure.meaning.signal].append(candidate)
    if not candidates and not faults:
        raise InputError("every count is missing.")
    names = [name for name in names if name in (*candidates, *faults)]
    settled, questions = settle_kinds(
        {k: v for k, v in candidates.items() if k not in faults}, record
    )
    faults |= questions

    signals = {}
    for name, (candidate, kind) in settled.items():
        measure, values = deduplicated[candidate.header], candidate.values
        try:
            if kind == "new":
                if options.gaps == "covered" and options.since is not None:
                    # The running total must not carry in what --since leaves out.
                    early = timeline.dates < as_date(options.since, "--since")
                    values = np.where(early, np.nan, values)
                withheld = axes.cells(subset(measure, measure.withheld))
                values, kind = fill_gaps(name, values, withheld, options, timeline.stray)
            elif kind == "cumulative":
                values = without_restarts(name, values, timeline.dates, record)
            signal = axes.signal(values, kind, measure)
        except InputError as error:
            faults[name] = error
            continue
        if timeline.stray:
            record.notice(f"{timeline.stray} So the counts are read by the day, with gaps.")
        signals[str(signal.name)] = signal
        if measure.header:
            is_guess = not (measure.meaning.recognised or measure.meaning.kind or measure.stated)
            is_guess &= not (measure.kind or measure.unit)
            caveat = "; by its figures alone" if is_guess else ""
            record.used[measure.header] = _role(signal) + caveat
    _raise_if_needed(faults, names, options)
    for measure in measures:
        if fault := faults.get(measure.meaning.signal):
            record.leave_out(measure.header, str(fault))
    return signals


def _raise_if_needed(
    faults: Mapping[str, InputError], names: list[str], options: ReadOptions
) -> None:
    """Raise the fault of the leading signal among `names`, or of any if --count-column was given.

    A fault that is a `Question` also offers up to two signals without faults, to read instead.
    """
    for name in names if options.count_column else [leading_signal(names)]:
        if isinstance(fault := faults.get(name), Question):
            others = [choice(signal=other) for other in dict.fromkeys(names) if other not in faults]
            raise Question(fault.cause, [*fault.choices, *others[:2]])
        if fault:
            raise fault


def _role(signal: xr.DataArray) -> str:
    """Describe a signal for the record: "cases, cumulative" or "beds, a level"."""
    kind = signal.attrs.get("unit", signal.attrs["kind"])
    return f"{signal.name}, {kind if kind in ('new', 'cumulative') else 'a ' + kind}"


def _secondary_signal(
    measure: Measure,
    axes: _Axes,
    first_day: int,
    reading: Reading,
    options: ReadOptions,
    record: Record,
) -> xr.DataArray:
    """Put a level, a share or the like on the (region, date) grid of the main signals.

    It is refused if it has no value on that grid. Its earlier and later values are stored in an
    attribute by `with_outside`, unless they have a fault. `first_day` is the ordinal of the main
    signals' first day, as the table writes it. Unless the periods are months, a value is used only
    if it is a whole number of periods from that day.
    """
    timeline = axes.timeline
    known = ~np.isnan(measure.value)
    date_indices = timeline.places(measure.day)
    on_grid = np.isin(measure.region, axes.present)
    if timeline.period.unit != "month":
        on_grid &= (measure.day - first_day) % timeline.period == 0
    inside = on_grid & (date_indices >= 0) & (date_indices < timeline.dates.size)
    if not (inside & known).any():
        raise InputError("empty on the dates of the counts")
    # Levels add up over duplicate rows, but rates, shares and concentrations do not.
    if options.duplicates == "sum" and measure.kind != "level":
        options = replace(options, duplicates=None)
    deduplicated = one_row_each(subset(measure, inside), reading, options, Record())
    signal = axes.signal(axes.filled(deduplicated), measure.kind or "new", measure)
    record.used[measure.header] = _role(signal)
    if (beyond := on_grid & known & ~inside).any():
        with suppress(InputError):
            rest = one_row_each(subset(measure, beyond), reading, options, Record())
            signal = with_outside(signal, _on_own_dates(rest, axes).to_pandas().T)
    if outside := np.count_nonzero(known & ~inside):
        record.used[measure.header] += (
            f"; {counted(int(outside), 'figure')} of other dates or regions, which --signal reads"
        )
    return signal.assign_attrs({BESIDE: 1}) if measure.unit else signal


def _on_own_dates(measure: Measure, axes: _Axes) -> xr.DataArray:
    """Return a measure over (region, date), on dates that span its own first and last values.

    The regions and the spacing of the dates are the Dataset's, but the range may go beyond it.
    """
    timeline = axes.timeline
    rows, date_indices = axes.cells(measure)
    steps = np.arange(date_indices.min(), date_indices.max() + 1)
    values = np.full((len(axes.regions), steps.size), np.nan)
    values[rows, date_indices - steps[0]] = measure.value
    dates = timeline.period.ends(timeline.dates[0], steps)
    signal = signal_array(values, axes.regions, dates, "new", timeline.period)
    return as_rate(signal, measure.unit) if measure.unit else signal


def _selected_rows(
    measures: list[Measure], reading: Reading, options: ReadOptions, record: Record
) -> list[Measure]:
    """Keep each measure's rows that are in the chosen regions and were known by --as-of.

    Rows more than `_MARGIN_DAYS` before --since or after --until are dropped too. Those within that
    margin stay, so a fault in them, such as two counts for one date, can still stop the reading. A
    measure with no rows left is dropped. A versioned table's version is noted in `record`.
    """
    check_known("region", (*options.region, *options.exclude), reading.regions)
    wanted = set(options.region or reading.regions) - set(options.exclude)
    chosen = np.array([name in wanted for name in reading.regions])
    as_of = as_date(options.as_of, "--as-of")
    # Without versions, a row's own date stands for the day it became known. That is accepted only
    # where a date with no row means no cases.
    rows_only_for_cases = reading.is_line_list or options.gaps == "zero"
    if as_of is not None and reading.version is None and not rows_only_for_cases:
        raise Unversioned
    if reading.version is not None:
        latest = min(reading.version.max(), as_of.toordinal() if as_of else np.inf)
        latest = span.last_known_day(reading, options) if as_of and reading.is_line_list else latest
        record.facts["Version"] = f"as known on {iso(latest)}"
    since, until = as_date(options.since, "--since"), as_date(options.until, "--until")

    def is_selected(measure: Measure) -> Array:
        keep = chosen[measure.region]
        if as_of is not None:
            known_from = measure.day if reading.version is None else reading.version[measure.row]
            # A case's row is reported before its death.
            known_from = np.maximum(known_from, measure.day) if reading.is_line_list else known_from
            keep &= known_from <= as_of.toordinal()
        # The exact cut comes later: dates on either side help to tell new from cumulative.
        if since is not None:
            keep &= measure.day >= since.toordinal() - _MARGIN_DAYS
        if until is not None:
            keep &= measure.day <= until.toordinal() + _MARGIN_DAYS
        return np.asarray(keep)

    return [subset(measure, keep) for measure in measures if (keep := is_selected(measure)).any()]
