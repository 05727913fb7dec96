"""`read_counts`: the entry point for all counts.

A source is opened as a grid of cells, its header and layout are found, and its values are assembled
into a counts Dataset, all by the package `reading`. The user's choice of regions and dates is then
applied. A `Record` collects the notices and the account of each step.
"""

import os
import warnings
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts import dataset, joining, limits, rates
from bayesepi.counts.advice import advice
from bayesepi.counts.aggregates import (
    aggregate_notices,
    refuse_double_counting,
    totals_called_all,
    with_aggregates_of,
)
from bayesepi.counts.late.lateness import comes_late, shortfall
from bayesepi.counts.narrowing import narrow, with_known_names
from bayesepi.counts.options import ReadArguments, ReadOptions
from bayesepi.counts.quality import LOW_LAST
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.across import read_across
from bayesepi.counts.reading.assembly import assemble
from bayesepi.counts.reading.date_column import holds_dates
from bayesepi.counts.reading.down import read_down
from bayesepi.counts.reading.grid import Grid
from bayesepi.counts.reading.header import Table, find_table, rows_where
from bayesepi.counts.reading.measures import Reading
from bayesepi.counts.reading.melting import melted_months, melted_triangle
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.sources import file_grid, memory_grid
from bayesepi.counts.reading.span import last_known_day
from bayesepi.counts.reshape import to_weekly
from bayesepi.counts.versioned import versions_of, with_stated_delay
from bayesepi.errors import DataWarning, InputError, check_known

# Fewer regions than this can each have one row by chance.
_FEWEST_LONE_REGIONS = 10


def read_counts(source: object, **options: Unpack[ReadArguments]) -> xr.Dataset:
    """Read counts from a file, a pandas DataFrame or Series, or an xarray Dataset.

    The layout, dates, regions, signals and whether counts are new or cumulative are worked out
    from the table. Where two readings are plausible, an `InputError` lists the arguments that
    settle it. Gaps, corrections and guesses worth checking come as `DataWarning`s.

    Parameters
    ----------
    source
        A CSV, TSV (either may be gzipped), xlsx or Parquet file, or a table in memory. A list of
        them is joined on region and date.
    **options
        Overrides of the guesses, and a choice of regions and dates: the flags of
        ``bayesepi inspect --help-all``, with underscores for hyphens. On counts that have already
        been read, those that say how a table is written have no effect.

    Returns
    -------
    xarray.Dataset
        Over (region, date), with a variable for each signal that holds the figures as reported.
        Its attribute `kind` is "new" or "cumulative"; `new_counts` and `cumulative_counts` convert.
        Other figures follow the counts, as a "level", a "concentration" or a "measurement".

    Examples
    --------
    >>> table = pd.DataFrame({"date": ["2020-03-01", "2020-03-02"], "new_cases": [3, 5]})
    >>> be.read_counts(table)["cases"].values
    array([[3., 5.]])
    """
    return announce(*read_with_record(source, ReadOptions(**options)))


def announce(counts: xr.Dataset, record: Record) -> xr.Dataset:
    """Raise a `DataWarning` for each notice in the record, and return the counts."""
    for notice in record.notices:
        warnings.warn(notice, DataWarning, stacklevel=3)
    return counts


class _Source:
    """A file or a table in memory, whose cells are parsed once however often it is read."""

    def __init__(self, source: object) -> None:
        self.source = source
        self.path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
        self._grids: dict[tuple[str | None, ...], tuple[Grid, Record]] = {}

    def table(self, options: ReadOptions) -> tuple[Table, Record]:
        """The table under its header, and a new record of how it was opened."""
        key = options.encoding, options.delimiter, options.sheet
        if key not in self._grids:
            opened, path = Record(), self.path
            grid = file_grid(path, options, opened) if path else memory_grid(self.source, opened)
            self._grids[key] = grid, opened
        grid, record = self._grids[key][0], deepcopy(self._grids[key][1])
        return find_table(grid, options, record, self.path.name if self.path else None), record


def open_table(source: object, options: ReadOptions) -> tuple[Table, Record]:
    """A source's cells under their header, with no guess at what they hold."""
    return _Source(source).table(options)


def read_with_record(source: object, options: ReadOptions) -> tuple[xr.Dataset, Record]:
    """The counts of one source or a list of them, and the account of how they were read."""
    sources = [_Source(source)]
    if isinstance(source, list | tuple) and all(map(joining.is_source, source)):
        sources = list(map(_Source, source))
    if not sources:
        raise InputError("The list of sources is empty. Give a file or a table.")

    def read(asked: ReadOptions) -> tuple[xr.Dataset, Record]:
        return _read_one(sources[0], asked) if len(sources) == 1 else _read_several(sources, asked)

    try:
        return read(options)
    except Question as question:
        cause = advice(question, lambda asked: read(asked)[0], options)
    except InputError as error:
        cause = str(error)
    if len(sources) == 1 and sources[0].path:
        raise InputError(f"{sources[0].path}: {cause}")
    raise InputError(cause if sources[0].path else cause[0].upper() + cause[1:])


def _read_several(sources: list[_Source], options: ReadOptions) -> tuple[xr.Dataset, Record]:
    """Read each source by the options that suit it, join them, and then choose among the counts."""
    names = [str(source.path or f"table {at + 1}") for at, source in enumerate(sources)]
    tables = []
    for name, source in zip(names, sources, strict=True):
        with joining.about_one(name):
            tables.append(None if dataset.is_counts(source.source) else source.table(options)[0])
    suited = joining.options_for(tables, options)
    named = [
        joining.NamedSource(name, partial(_read_one, source), its_options)
        for name, source, its_options in zip(names, sources, suited, strict=True)
    ]
    parts = joining.read_parts(named, options)
    return joining.joined(parts, options, lambda counts, asked: _read_one(_Source(counts), asked))


def _read_one(source: _Source, options: ReadOptions) -> tuple[xr.Dataset, Record]:
    """Read one source, and apply the options. A counts Dataset is only checked and narrowed."""
    # Throughout, `whole` has the table's every region and date, and `counts` has those chosen.
    given = source.source
    if isinstance(given, xr.Dataset) and dataset.is_counts(given) and not options.kind:
        whole, counts, record = given, _checked(given.copy(), options), Record()
    else:
        table, record = source.table(options)
        reading = _reading(rows_where(table, options.where, record), options, record)
        if options.where and (reading.is_line_list or options.gaps == "zero"):
            # The other rows show to what date the table is complete.
            with suppress(InputError):
                reading.last_day = last_known_day(_reading(table, options, Record()), options)
        options = with_known_names(options, reading)
        whole = counts = _assembled(reading, options, record)
        if counts.sizes["region"] > 1 and (options.region or options.exclude):
            with suppress(InputError):
                whole = assemble(reading, replace(options, region=(), exclude=()), Record())
        if total_regions := totals_called_all(whole, options.region):
            record.notice(
                f"Left out {total_regions[0]!r}, which is the total of the other regions."
            )
            options = replace(options, exclude=(*options.exclude, *total_regions))
            counts = counts.drop_sel(region=total_regions, errors="ignore")
        record.versions, record.aliases = (
            versions_of(reading, options, total_regions),
            reading.aliases,
        )
        record.notices += aggregate_notices(counts)
    if options.sum_regions is not None and (options.region or options.exclude):
        # Only the whole table shows that a region is a total, if some parts are left out.
        chosen = set(options.region or dataset.region_names(whole)) - set(options.exclude)
        refuse_double_counting(whole, list(chosen))
    if options.denominator:
        if record.versions:
            record.notice(
                "With --denominator only one version of the table is read. Late reports are not "
                "allowed for, and a backtest sees later revisions."
            )
        counts, record.versions = _as_shares(counts, source, options, record), None
    counts = narrow(counts, options, record)
    if record.versions:
        counts = record.versions.read(options)
    if options.late_by:
        counts = with_stated_delay(counts, whole, options.late_by)
    if (options.region or options.exclude) and counts.sizes["region"] > 1:
        counts = with_aggregates_of(whole, counts)
    if record.versions or options.late_by:
        if any(map(comes_late, counts.values())):
            record.notices = [text for text in record.notices if LOW_LAST not in text]
        record.notices += filter(None, map(shortfall, counts.values()))
    return counts, record


def _reading(table: Table, options: ReadOptions, record: Record) -> Reading:
    """Interpret a table's columns and rows, whether its dates run across or down."""
    table = melted_months(melted_triangle(table, options), options)
    return (read_across if table.dates_as_columns else read_down)(table, options, record)


def _assembled(reading: Reading, options: ReadOptions, record: Record) -> xr.Dataset:
    """Assemble a reading into a counts Dataset.

    A question about regions that make no sense comes before any other, which they may have caused.
    """
    try:
        counts = assemble(reading, options, record)
    except Question:
        _refuse_lone_regions(reading, options)
        raise
    _refuse_lone_regions(reading, options)
    return counts


def _refuse_lone_regions(reading: Reading, options: ReadOptions) -> None:
    """Ask for the column of regions, if nearly every row would be a region of its own.

    Regions with one row each, on different dates, are a column of IDs that was taken for names.
    """
    first, table = reading.measures[0], reading.table
    if reading.is_line_list or options.region_column or len(reading.regions) < _FEWEST_LONE_REGIONS:
        return
    if len(reading.regions) > 0.8 * first.day.size and pd.unique(first.day).size > 2:
        text = [name for c, name in enumerate(table.names) if name and not table.is_numeric(c)]
        text = [name for name in text if not holds_dates(table, table.names.index(name))]
        raise Question(
            f"there would be {len(reading.regions):,} regions, such as {reading.regions[0]!r}, "
            "with one row each.",
            [choice(region_column=[name]) for name in ("none", *text[:5])],
        )


def _as_shares(
    counts: xr.Dataset, source: _Source, options: ReadOptions, record: Record
) -> xr.Dataset:
    """Divide the counts by the source's column `options.denominator`, after any sums by week."""
    column = str(options.denominator)
    denominator_options = replace(
        options,
        count_column=[column],
        kind=["new"],
        denominator=None,
        population_column="none",
        signal=None,
        signal_name=None,
        weekly=None,
        sum_regions=None,
    )
    (denominator,) = _read_one(source, denominator_options)[0].values()
    record.used[column] = "the denominator"
    if options.weekly:
        system = options.week_system or "mmwr"
        counts, (denominator,) = (
            to_weekly(counts, system),
            to_weekly(denominator.to_dataset(), system).values(),
        )
    return rates.as_shares_of(counts, denominator)


def _checked(counts: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    """Check a counts Dataset, which may have been edited, and apply --exclude and --signal."""
    for name, signal in counts.data_vars.items():
        if dataset.is_count(signal) and (np.abs(signal.values) > limits.COUNT).any():
            raise InputError(f"{name} holds a figure past the limit of {limits.COUNT:,}.")
    check_known("region", options.exclude, dataset.region_names(counts))
    counts = counts.drop_sel(region=list(options.exclude))
    return counts[[dataset.choose_signal(counts, options.signal)]] if options.signal else counts
