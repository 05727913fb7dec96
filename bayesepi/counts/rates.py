"""Rates and shares. Such a signal has the attribute `unit`, and perhaps `sizes`.

A size is the count that a figure of 1 stands for: a share's denominator, say.
"""

import json

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import is_count, main_signals, region_names
from bayesepi.errors import InputError

UNIT, SIZES = "unit", "sizes"
# The highest figure of each unit.
CEILINGS = {"share": 1.0, "percentage": 100.0, "rate": np.inf}
# With no denominator, a region's record stands for a count between these.
_RECORD_COUNTS = (200, 1e5)
_RECENT = 8
_MOST_SHORT = 0.005
_LEAST_SHORT = 1e-5


def unit_of(signal: xr.DataArray) -> str | None:
    """One of `CEILINGS`, or None for counts."""
    return signal.attrs.get(UNIT)


def counts_people(signal: xr.DataArray) -> bool:
    """Whether a signal is a count, and not a rate, a share or a level."""
    return is_count(signal) and not unit_of(signal)


def adds_over_regions(signal: xr.DataArray) -> bool:
    """Whether a signal is of people, as counts and levels are, and so has a sum over regions."""
    return counts_people(signal) or (signal.attrs["kind"] == "level" and not unit_of(signal))


def ceiling_of(signal: xr.DataArray) -> float:
    """Its highest possible figure."""
    return CEILINGS.get(unit_of(signal) or "", np.inf)


def as_rate(signal: xr.DataArray, unit: str) -> xr.DataArray:
    """The signal with its unit, refused if a figure lies outside that unit's range."""
    # A rate can have a negative correction, as a count can.
    outside = ((signal.values < 0) & (unit != "rate")) | (signal.values > CEILINGS[unit])
    for row, column in np.argwhere(outside):
        figure, date = signal.values[row, column], signal.indexes["date"][column]
        fault = "negative" if figure < 0 else f"above {CEILINGS[unit]:g}"
        hint = (
            " If it is a percentage, put % in the header." if unit == "share" and figure > 0 else ""
        )
        raise InputError(
            f"{signal.name} is a {unit}, which cannot be {fault}, but is {figure:g} in "
            f"{region_names(signal)[row]} on {date:%Y-%m-%d}. Correct it.{hint}"
        )
    return signal.assign_attrs({UNIT: unit})


def over(counts: xr.Dataset, denominator: xr.DataArray) -> xr.Dataset:
    """Counts as shares of a denominator. A signal that is a share already only learns its size."""
    below = denominator.reindex_like(counts).reset_coords(drop=True)
    below, shares = below.where(below > 0), {}
    recent = below.to_pandas().apply(lambda row: row.dropna()[-_RECENT:].median(), axis=1).dropna()
    main = main_signals(counts)
    for name, signal in counts[main].data_vars.items():
        if unit_of(signal) == "rate" or signal.attrs["kind"] != "new":
            raise InputError(f"--denominator is for shares and new counts, and {name} is neither.")
        if not (unit := unit_of(signal)):
            name, unit = f"{name}_share", "share"
            signal = as_rate(signal.copy(data=signal.values / below.values).rename(name), unit)
        shares[name] = signal.assign_attrs({SIZES: json.dumps((recent / CEILINGS[unit]).to_dict())})
    return xr.Dataset(shares | dict(counts.drop_vars([*main, *shares], errors="ignore").data_vars))


def _odds(signal: xr.DataArray) -> Array:
    """A share as odds, whose growth has no bound to run into. A rate stays as it is."""
    rest = 1 - signal.values / ceiling_of(signal)
    # A share that is whole is taken to fall short by half as much as the nearest that is not.
    nearest = np.min(rest, axis=1, keepdims=True, where=rest > 0, initial=1)
    least = np.where(nearest < 1, np.minimum(nearest / 2, _MOST_SHORT), _LEAST_SHORT)
    return np.asarray(signal.values / np.maximum(rest, np.maximum(least, _LEAST_SHORT)))


def sizes_of(signal: xr.DataArray) -> dict[str, float]:
    """Each region's size. Where none is known, it is the one whose Poisson noise is as rough."""
    known, sizes = json.loads(signal.attrs.get(SIZES, "{}")), {}
    for region, row in zip(region_names(signal), _odds(signal), strict=True):
        figures = row[~np.isnan(row)]
        record, bends = figures.max(initial=0) or 1.0, np.diff(figures, 2)
        relative = (bends**2 / np.maximum(figures[1:-1], 1e-12))[figures[1:-1] > 0]
        # A second difference has six times a count's variance, and its square a median of 0.455.
        size = 6 * 0.455 / max(np.median(relative), 1e-12) if relative.size else 0
        sizes[region] = float(known.get(region, np.clip(size * record, *_RECORD_COUNTS) / record))
    return sizes


def as_counts(counts: xr.Dataset, sizes: dict[str, float]) -> xr.Dataset:
    """The table with its first signal as the whole counts that it stands for."""
    name, signal = next(iter(counts.data_vars.items()))
    if unknown := set(region_names(signal)) - set(sizes):
        raise InputError(f"The model has no size for {min(unknown)}. Let 'auto' choose again.")
    figures = np.round(_odds(signal) * [[sizes[region]] for region in region_names(signal)])
    attrs = {key: signal.attrs[key] for key in ("kind", "period")}
    whole = signal.copy(data=figures).drop_attrs().assign_attrs(attrs)
    return xr.Dataset({**counts.data_vars, name: whole})


def refuse_all_but_counts(signal: xr.DataArray, why: str) -> None:
    """For what neither a rate nor a level or the like allows."""
    if not counts_people(signal):
        kind = unit_of(signal) or signal.attrs["kind"]
        raise InputError(f"{signal.name} is a {kind}, not a count of people. {why}")


def refuse_rates(counts: xr.Dataset, why: str) -> None:
    """For what only counts allow."""
    for name, signal in counts.data_vars.items():
        if unit := unit_of(signal):
            raise InputError(f"{name} is a {unit}, not a count of people. {why}")
