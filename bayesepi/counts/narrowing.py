"""Choosing among counts that have been read: regions, dates, and sums over either."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts import dataset, reshape
from bayesepi.counts.groups import with_groups
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.outside import outside_between
from bayesepi.counts.quality import findings, refuse_negative_totals
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.rates import unit_of
from bayesepi.counts.reading.measures import Reading
from bayesepi.counts.reading.record import LEFT_OUT, Record
from bayesepi.counts.reading.vocabulary import leading_signal
from bayesepi.counts.switches import with_empty_days_zero
from bayesepi.errors import InputError, listing

IN_NO_WEEK = "reported in incomplete weeks are in no weekly count or total"
# The answers to offer when missing counts prevent a sum.
_GAP_CHOICES = [
    choice("each count covers the days since the last", gaps="covered"),
    choice("a date with no count had none", gaps="zero"),
]


def with_known_names(options: ReadOptions, reading: Reading) -> ReadOptions:
    """The options with the regions' own names, in place of codes, former names and groups."""
    chosen, left_out = (
        [reading.aliases.get(name, name) for name in given]
        for given in (options.region, options.exclude)
    )
    if {*chosen, *left_out} - set(reading.regions):
        present = {index for measure in reading.measures for index in pd.unique(measure.region)}
        names = [reading.regions[index] for index in sorted(present)]
        chosen, left_out = with_groups(chosen, names), with_groups(left_out, names)
    return replace(options, region=chosen, exclude=left_out)


def narrow(counts: xr.Dataset, options: ReadOptions, record: Record) -> xr.Dataset:
    """Apply the options' choice of regions and dates, then their sums over regions and by week.

    Notices of gaps, corrections and backlogs in the chosen counts go to `record`.
    """
    regions = [name for name in options.region if name not in options.exclude]
    counts = dataset.select(counts, regions=regions, since=options.since, until=options.until)
    if options.since is not None or options.until is not None:
        since = dataset.as_date(options.since, "--since")
        counts = outside_between(counts, since, dataset.as_date(options.until, "--until"))
    if options.incomplete:
        if options.incomplete >= counts.sizes["date"]:
            raise InputError(f"--incomplete {options.incomplete} leaves no dates. Give fewer.")
        counts = counts.isel(date=slice(-options.incomplete))
        record.notice(
            f"The dates after {counts.indexes['date'][-1]:%Y-%m-%d} were left out as incomplete."
        )
    counts = _without_negative_totals(counts, record)
    if options.sum_regions is not None:
        counts = _summed_over_regions(counts, options.sum_regions, record)
    if options.population is not None:
        if counts.sizes["region"] > 1:
            raise InputError(
                "--population is one number, but there are several regions. Choose one with "
                "--region, or add a population column."
            )
        counts = counts.assign_coords(population=("region", [float(options.population)]))
    record.notices += findings(counts)
    if options.weekly:
        counts = _summed_by_week(counts, options, record)
    return counts


def _without_negative_totals(counts: xr.Dataset, record: Record) -> xr.Dataset:
    """Drop each main signal whose total goes below zero, or ask if it is the leading one."""
    main = dataset.main_signals(counts)
    for name in main:
        try:
            refuse_negative_totals(counts[[name]])
        except Question as question:
            if name == leading_signal(main):
                raise
            record.leave_out(name, question.cause)
            counts = counts.drop_vars(name)
    return counts


def _record_dropped_signals(
    before: xr.Dataset, after: xr.Dataset, why: str, record: Record
) -> None:
    """Record as ignored the columns of the signals that are in `before` but not in `after`."""
    for name in (name for name in before.data_vars if name not in after):
        for header in [k for k, role in record.used.items() if role.startswith(f"{name}, ")]:
            record.ignored[header] = why
            del record.used[header]


def _summed_over_regions(counts: xr.Dataset, name: str, record: Record) -> xr.Dataset:
    """Sum the regions into one called `name`, with notices of where the sum is incomplete."""
    main = dataset.main_signals(counts)
    if counts[main].isel(date=0).to_dataarray().isnull().any():
        record.notice("Regions add nothing to the sum before their first report.")
    total = reshape.sum_regions(counts, name)
    _record_dropped_signals(counts, total, "cannot be summed over regions", record)
    leading = leading_signal(main)
    signal = counts[leading]
    has_report = signal.notnull().any("region").values
    has_sum = total[leading].notnull().values[0]
    if reshape.report_on_different_dates(signal):
        if signal.attrs["kind"] == "new":
            raise Question(
                f"the regions report {leading} on different dates, so their sum is unknown on "
                f"{np.count_nonzero(has_report & ~has_sum):,} of {has_report.sum():,}.",
                _GAP_CHOICES,
            )
        record.notice(
            "The regions report on different dates, so each adds its latest figure to the sum."
        )
    elif has_report[-1] and not has_sum[-1] and has_sum.any():
        stopped = signal["region"].values[np.isnan(signal.values[:, -1])]
        record.notice(
            f"The sum of {leading} ends on {signal.indexes['date'][has_sum][-1]:%Y-%m-%d}, because "
            f"the last date has no figure for {listing(map(repr, stopped), 4)}. --exclude leaves a "
            "region out of the sum."
        )
    return total


def _summed_by_week(counts: xr.Dataset, options: ReadOptions, record: Record) -> xr.Dataset:
    """Sum the counts by whole weeks, with notices of the days and signals that this leaves out.

    The cases after the last whole week are stored in the attribute `LATER`.
    """
    counts = with_empty_days_zero(counts)
    main = dataset.main_signals(counts)
    leading = leading_signal(main)
    system = options.week_system or "mmwr"
    counts = reshape.to_end_of_last_week(counts, leading, system)
    weekly = reshape.to_weekly(counts, system)
    _record_dropped_signals(counts, weekly, "cannot be summed by week", record)
    for name in (name for name in counts.data_vars if name not in weekly):
        record.notice(f"{name!r} {LEFT_OUT}, because a share cannot be summed by week.")
    if weekly[leading].isnull().all():
        raise Question(f"no week has {leading} for all its days.", _GAP_CHOICES)
    last, end = counts.indexes["date"][-1], weekly.indexes["date"][-1]
    week_end = "Sunday" if options.week_system == "iso" else "Saturday"
    if dataset.period_of(counts) == 7 and last.day_name() != week_end:
        record.notice(f"The counts are weekly already, and their weeks end on {last.day_name()}s.")
    if end < last:
        record.notice(f"The days after {end:%Y-%m-%d} are not a whole week, and were left out.")
    for name, signal in counts[main].data_vars.items():
        if signal.attrs["kind"] == "cumulative" and reshape.skips_week_ends(signal, system).any():
            record.notice(
                f"{name}: few reports are of a {week_end}, so each week has those that fell in it."
            )
        new = dataset.new_counts(counts[[name]])[name]
        if later := float(new.where(counts["date"] > end).sum()):
            weekly[name].attrs[dataset.LATER] = f"{end:%Y-%m-%d} {later:.0f}"
        lost = float(signal.sum() - weekly[name].sum()) if signal.attrs["kind"] == "new" else 0
        if lost and not unit_of(signal):
            record.notice(f"{name}: {lost:,.0f} {IN_NO_WEEK}.")
    return weekly
