"""From runs of (region, day, value) to a counts Dataset."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.dataset import RESERVED_NAMES, as_date, signal_array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading.calendar import check_span, report_period
from bayesepi.counts.reading.dates import UNIX_ZERO, iso
from bayesepi.counts.reading.duplicates import one_row_each, subset
from bayesepi.counts.reading.kinds import Candidate, settle_kinds
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, unknown_name

_MARGIN_DAYS = 90


def assemble(reading: Reading, options: ReadOptions, record: Record) -> xr.Dataset:
    """Lay the measures on one grid of regions and dates."""
    measures = _wanted(reading, options, record)
    every_day = np.unique(np.concatenate([pd.unique(measure.day) for measure in measures]))
    check_span(every_day, measures, reading, options)
    period = report_period(every_day, reading, options)
    days = np.arange(every_day[0], every_day[-1] + 1, period)
    present = np.unique(np.concatenate([pd.unique(measure.region) for measure in measures]))
    regions = [reading.regions[index] for index in present]
    limits.refuse_above(
        len(regions) * days.size * len(measures),
        limits.CELLS,
        "The number of regions × dates × signals",
        "Narrow it with --since, --until, --region or --signal.",
    )
    signals: dict[str, list[Candidate]] = defaultdict(list)
    withheld = {}
    for measure in measures:
        measure = one_row_each(measure, reading, options, record)
        cell = np.searchsorted(present, measure.region), (measure.day - days[0]) // period
        values = np.full((len(regions), days.size), 0.0 if reading.absent_is_zero else np.nan)
        values[cell] = measure.value
        withheld[measure.header] = tuple(index[measure.withheld] for index in cell)
        if np.isnan(values).all():
            record.ignored[measure.header] = "empty"
        else:
            signals[measure.meaning.signal].append(
                Candidate(measure.header, measure.meaning.kind, values)
            )
    if not signals:
        raise InputError("every count is missing. Check the columns, and --count-column.")

    by_start = options.dated_by == "start" or (reading.dated_by_start and options.dated_by is None)
    if by_start and not reading.weeks:
        days = days + period - 1
    elif period == 7 and not reading.weeks and options.dated_by is None and days[0] % 7 == 1:
        record.notice(
            "The dates are Mondays, and were taken as the last day of each week. If they are the "
            "first, give --dated-by start."
        )
    dates = (days - UNIX_ZERO).astype("datetime64[D]")
    arrays = {}
    for signal, (candidate, kind) in settle_kinds(signals, options, record).items():
        values = candidate.values
        if kind == "new":
            values, kind = _fill_gaps(signal, values, withheld[candidate.header], options)
        name = f"{signal}_count" if signal in RESERVED_NAMES else signal
        arrays[name] = signal_array(values, regions, dates, kind, period)
        if candidate.header:
            record.used[candidate.header] = f"{name}, {kind}"
    counts = xr.Dataset(arrays)
    # A sheet's dates are often filled in ahead of its counts.
    reported = np.flatnonzero(counts.to_dataarray().notnull().any(("variable", "region")))
    counts = counts.isel(date=slice(reported[0], reported[-1] + 1))
    if reading.population:
        population = [reading.population.get(index, np.nan) for index in present]
        counts = counts.assign_coords(population=("region", population))
    return counts


def _wanted(reading: Reading, options: ReadOptions, record: Record) -> list[Measure]:
    """The rows that the user asked for. Others are dropped first, so their faults do not matter."""
    measures = reading.measures
    if not measures:
        raise InputError("no column holds counts. Name one with --count-column.")
    if options.signal_name and len({measure.meaning.signal for measure in measures}) == 1:
        measures = [
            replace(m, meaning=replace(m.meaning, signal=options.signal_name)) for m in measures
        ]
    if options.signal is not None:
        known = [measure.meaning.signal for measure in measures]
        if options.signal not in known:
            raise unknown_name("signal", options.signal, known)
        measures = [measure for measure in measures if measure.meaning.signal == options.signal]
    for name in (*options.region, *options.exclude):
        if name not in reading.regions:
            raise unknown_name("region", name, reading.regions)
    chosen = np.array(
        [
            name in (options.region or (name,)) and name not in options.exclude
            for name in reading.regions
        ]
    )
    as_of = as_date(options.as_of, "--as-of")
    if as_of is not None and reading.version is None:
        raise InputError("--as-of needs a versioned table, with an as_of column.")
    if reading.version is not None:
        record.facts["Version"] = (
            f"as known on {iso(min(reading.version.max(), as_of.toordinal() if as_of else np.inf))}"
        )
    since, until = as_date(options.since, "--since"), as_date(options.until, "--until")

    def rows(measure: Measure) -> Array:
        keep = chosen[measure.region]
        if as_of is not None and reading.version is not None:
            keep &= reading.version[measure.row] <= as_of.toordinal()
        # The exact cut comes later: dates on either side help to tell new from cumulative.
        if since is not None:
            keep &= measure.day >= since.toordinal() - _MARGIN_DAYS
        if until is not None:
            keep &= measure.day <= until.toordinal() + _MARGIN_DAYS
        return np.asarray(keep)

    kept = [subset(measure, keep) for measure in measures if (keep := rows(measure)).any()]
    if not kept:
        first, last = min(m.day.min() for m in measures), max(m.day.max() for m in measures)
        raise InputError(
            f"no rows are left: the table runs from {iso(first)} to {iso(last)}. Change --since, "
            "--until, --as-of or --exclude."
        )
    return kept


def _fill_gaps(
    signal: str, values: Array, withheld: tuple[Array, ...], options: ReadOptions
) -> tuple[Array, str]:
    """Apply --gaps to new counts. A suppressed cell stays unknown whatever it says."""
    absent = np.isnan(values)
    if options.gaps == "zero":
        values = np.nan_to_num(values)
        values[withheld] = np.nan
    elif options.gaps == "covered":
        if withheld[0].size:
            raise InputError(
                f"{signal} has suppressed cells, which no later report covers. Give --gaps missing."
            )
        return np.where(absent, np.nan, np.nancumsum(values, axis=1)), "cumulative"
    elif options.gaps is None:
        absent[withheld] = False
        region, column = np.nonzero(~absent)
        steps = np.diff(column)[np.diff(region) == 0]
        if steps.size and np.mean(steps > 1) >= 0.4:
            raise InputError(
                f"new {signal} is not reported on every date ({np.mean(steps > 1):.0%} of reports "
                "follow a gap). Say what a gap means: --gaps covered if each count covers the days "
                "since the last, --gaps zero if there were none, or --gaps missing if unknown."
            )
    return values, "new"
