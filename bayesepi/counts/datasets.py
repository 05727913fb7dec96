"""The named data sets, and opening any source of counts: a name, a file or a table."""

import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import choose_signal, is_count, is_counts, period_of
from bayesepi.counts.downloads import downloads, fetch
from bayesepi.counts.merging import widened
from bayesepi.counts.options import CHOICES, ReadArguments, ReadOptions
from bayesepi.counts.outside import on_dates
from bayesepi.counts.read import announce, read_with_record
from bayesepi.counts.reading.record import LEFT_OUT, Record, Versions
from bayesepi.errors import InputError, check_known, unknown_name
from bayesepi.files import bundled

# The kind of a named signal that is read as a measurement, whatever it looks like.
COVARIATE = "covariate"


def _registry() -> dict[str, dict[str, Any]]:
    """The entries of datasets.toml, by name."""
    return tomllib.loads(bundled("datasets.toml").read_text(encoding="utf-8"))


def datasets() -> pd.DataFrame:
    """Every data set's name, description, source, licence and credit.

    Returns
    -------
    pandas.DataFrame
        A row for each data set, indexed by the name that `load_dataset` takes.

    Examples
    --------
    >>> be.datasets().loc["china-provinces", "source"]
    'the package'
    """
    known, rows = downloads(), []
    for name, entry in _registry().items():
        files = [known[file] for file in entry.get("files", ())]
        source = " ".join(file.url for file in files) or "the package"
        terms = asdict(files[0]) if files else entry
        rows.append((name, entry["description"], source, terms["licence"], terms["credit"]))
    columns = ["name", "description", "source", "licence", "credit"]
    return pd.DataFrame(rows, columns=columns).set_index("name")


def load_dataset(name: str, **options: Unpack[ReadArguments]) -> xr.Dataset:
    """A named data set, as `read_counts` returns a file. `datasets` lists the names.

    All but `china-provinces` are downloaded once, unless the folder `BAYESEPI_DATA` holds them.

    Parameters
    ----------
    name
        The data set, such as "china-provinces".
    **options
        Those of `read_counts`, such as `region`, `signal`, `since` and `until`.

    Examples
    --------
    >>> be.load_dataset("china-provinces", region="Henan", since="2020-02-03")["cases"].values
    array([[566., 675., 764.]])
    """
    return announce(*_load(name, ReadOptions(**options)))


def open_source(
    source: object,
    options: ReadOptions,
    *,
    others: bool = False,
    named: Mapping[str, str | None] | None = None,
) -> tuple[xr.Dataset, Record]:
    """Read a file, a table in memory, the data set of that name, or a list of those.

    A file wins over a data set of its name. With `others`, the table's other signals follow the
    one that was chosen, if they can be read. The table's dates are widened to hold all the figures
    of the signals that are `named`. Each has the kind to read it as if it is otherwise left out.
    """
    if named and not is_counts(source):
        return _with_named(source, options, others, named)
    if others and options.signal is not None:
        counts, record = open_source(source, options)
        with suppress(InputError):
            every, of_every = open_source(source, replace(options, signal=None))
            counts = _with_other_signals(counts, every)
            for notice in (notice for notice in of_every.notices if LEFT_OUT in notice):
                record.notice(notice)
            if record.versions and of_every.versions:
                both = partial(_version_with_other_signals, record.versions, of_every.versions)
                record.versions = record.versions._replace(read=both)
        return counts, record
    if isinstance(source, list | tuple):
        if len(source) == 1:
            return open_source(source[0], options)
        source = [_load(one, ReadOptions())[0] if _is_data_set(one) else one for one in source]
    if isinstance(source, str) and not Path(source).is_file():
        if source in _registry():
            return _load(source, options)
        if not os.path.lexists(source) and not {".", "/", os.sep} & set(source):
            raise InputError(
                f"There is no file {source!r}. {unknown_name('data set', source, _registry())}"
            )
    return read_with_record(source, options)


def _with_named(
    source: object, options: ReadOptions, others: bool, named: Mapping[str, str | None]
) -> tuple[xr.Dataset, Record]:
    """Open a source so that it includes the `named` signals, each on all its dates.

    `named` maps a signal to the kind to read it as if it is otherwise left out, or to None. The
    dates of a versioned table are not extended.
    """
    counts, record = open_source(source, options, others=others)

    def found(name: str) -> str | None:
        """The signal that a name or header means, or None if the counts have none."""
        with suppress(InputError):
            return choose_signal(counts, name)
        return None

    stated_kinds = [
        f"{name}={'measurement' if kind == COVARIATE else kind}"
        for name, kind in named.items()
        if kind and (kind == COVARIATE or not found(name))
    ]
    if stated_kinds:
        with suppress(InputError):
            with_kinds = replace(options, kind=[*options.kind, *stated_kinds])
            counts, record = open_source(source, with_kinds, others=others)
            options = with_kinds
    if record.versions:
        return counts, record
    n_dates = counts.sizes["date"]
    for name in (name for name, kind in named.items() if kind != COVARIATE):
        if (
            not ((signal := found(name)) and is_count(counts[signal]))
            and named[name] != "measurement"
        ):
            with suppress(InputError):
                counts = widened(counts, open_source(source, replace(options, signal=name))[0])
    # What a stream may read, such as a flow or a survey's size, fills the new dates but adds none.
    for name in map(str, counts if counts.sizes["date"] > n_dates else ()):
        if counts[name].attrs["kind"] in ("measurement", "level"):
            with suppress(InputError):
                alone = open_source(source, replace(options, signal=name))[0]
                counts = widened(counts, alone).reindex_like(counts)
    return counts, record


def read_covariate(source: object, options: ReadOptions, name: str) -> xr.DataArray:
    """Read the column `name` as a measurement, on all its dates, even after the last count."""
    if is_counts(source):
        counts: Any = source
    else:
        kinds = [*options.kind, f"{name}=measurement"]
        alone = replace(options, signal=name, kind=kinds, incomplete=None, late_by=None)
        alone = replace(alone, denominator=None, count_column=(), since=None)
        try:
            counts = open_source(source, alone)[0]
        except InputError:
            # The column may have been left out as text. Asked for alone, its fault is named.
            open_source(source, replace(alone, signal=None, count_column=[name]))
            raise
    return cast(xr.DataArray, counts[choose_signal(counts, name)])


def _is_data_set(source: object) -> bool:
    return isinstance(source, str) and source in _registry() and not Path(source).is_file()


def _with_other_signals(counts: xr.Dataset, every: xr.Dataset) -> xr.Dataset:
    """Add the other signals of `every` to the counts, on their regions and dates.

    Nothing is added if the periods differ.
    """
    if period_of(every) != period_of(counts):
        return counts
    others = every.reset_coords(drop=True).drop_vars(counts.data_vars, errors="ignore")
    others = others.reindex(region=counts["region"].values)
    return counts.assign(on_dates(others, counts.indexes["date"]))


def _version_with_other_signals(
    chosen: Versions, every: Versions, options: ReadOptions
) -> xr.Dataset:
    """Read one version of the chosen signal, with the table's other signals if they can be read."""
    counts = chosen.read(options)
    with suppress(InputError):
        return _with_other_signals(counts, every.read(replace(options, signal=None)))
    return counts


def _load(name: str, options: ReadOptions) -> tuple[xr.Dataset, Record]:
    """Fetch and read a named data set's files, merge them, and apply the options' choices."""
    registry = _registry()
    check_known("data set", [name], registry)
    entry = registry[name]
    given = {key: value for key, value in vars(options).items() if value not in (None, ())}
    choices = {key: given.pop(key) for key in CHOICES if key in given}
    reading = replace(ReadOptions(**entry.get("options", {})), **given)
    fetched = [fetch(downloads()[file]) for file in entry.get("files", ())]
    paths = fetched or [bundled(entry["bundled"])]
    tables, records = zip(*(read_with_record(path, reading) for path in paths), strict=True)
    regions = pd.unique(np.concatenate([table["region"].values for table in tables]))
    merged = xr.merge([table.reindex(region=regions) for table in tables], join="outer")
    renamed = _renamed(merged, entry).drop_attrs(deep=False)
    counts, record = read_with_record(renamed, ReadOptions(**choices))
    about = datasets().loc[name]
    record.facts = {"Data set": about["description"], "Credit": about["credit"]} | records[0].facts
    for other in records:
        record.used |= other.used
        record.ignored |= other.ignored
    return counts, record


def _renamed(counts: xr.Dataset, entry: dict[str, Any]) -> xr.Dataset:
    """Give a data set the regions' names, padded codes and populations that its entry asks for."""
    names = list(counts["region"].values)
    if entry.get("english_names"):
        english = pd.read_csv(bundled("zeng2020/provinces.csv"), index_col="chinese")["province"]
        counts, names = counts.sel(region=list(english.index)), list(english)
    names = [name.zfill(entry.get("code_digits", 0)) for name in names]
    counts = counts.assign_coords(region=np.array(names, dtype=object))
    if table := entry.get("populations"):
        people = pd.read_csv(bundled(table), index_col="province")["population"]
        counts = counts.assign_coords(population=("region", people[names].to_numpy(dtype=float)))
    return counts
