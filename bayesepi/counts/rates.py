"""Signals that are rates, shares or percentages, and the counts that they stand for.

Such a signal has the attribute `unit`, and perhaps `sizes`. A region's size is the count that a
value of 1 stands for, such as a share's denominator. Multiplying by it gives pseudo-counts, which
the models of counts can fit.
"""

import json

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import is_count, main_signals, region_names
from bayesepi.errors import InputError

# The names of the attributes. `SIZES` holds JSON, by region.
UNIT = "unit"
SIZES = "sizes"
# The highest value of each unit.
CEILINGS = {"share": 1.0, "percentage": 100.0, "rate": np.inf}
# With no denominator, a region's highest value stands for a count within these bounds.
_PEAK_COUNT_BOUNDS = (200, 1e5)
# A region's size is the median of this many of its latest denominators.
_RECENT_DENOMINATORS = 8
# The bounds on the floor under 1 − share, which keeps the odds finite.
_LARGEST_FLOOR = 0.005
_SMALLEST_FLOOR = 1e-5
# The median of a chi-squared variable with one degree of freedom.
_CHI_SQUARED_MEDIAN = 0.455


def unit_of(signal: xr.DataArray) -> str | None:
    """A signal's unit: "share", "percentage" or "rate", or None if it has none."""
    return signal.attrs.get(UNIT)


def counts_people(signal: xr.DataArray) -> bool:
    """Whether a signal is a count, and not a rate, a share or a level."""
    return is_count(signal) and not unit_of(signal)


def adds_over_regions(signal: xr.DataArray) -> bool:
    """Whether a signal is of people, as counts and levels are, and so has a sum over regions."""
    return counts_people(signal) or (signal.attrs["kind"] == "level" and not unit_of(signal))


def ceiling_of(signal: xr.DataArray) -> float:
    """A signal's highest possible value: 1 for a share, 100 for a percentage, or else infinity."""
    return CEILINGS.get(unit_of(signal) or "", np.inf)


def as_rate(signal: xr.DataArray, unit: str) -> xr.DataArray:
    """Mark a signal with its unit, and refuse it if a value lies outside that unit's range."""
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


def as_shares_of(counts: xr.Dataset, denominator: xr.DataArray) -> xr.Dataset:
    """Divide the main signals by a denominator, and record each region's size.

    A count becomes the signal "NAME_share". A signal that is a share already keeps its values, and
    only gains its sizes. A denominator that is not positive counts as missing.
    """
    divisor = denominator.reindex_like(counts).reset_coords(drop=True)
    divisor = divisor.where(divisor > 0)
    shares = {}
    recent_median = (
        divisor.to_pandas()
        .apply(lambda row: row.dropna()[-_RECENT_DENOMINATORS:].median(), axis=1)
        .dropna()
    )
    main = main_signals(counts)
    for name, signal in counts[main].data_vars.items():
        if unit_of(signal) == "rate" or signal.attrs["kind"] != "new":
            raise InputError(f"--denominator is for shares and new counts, and {name} is neither.")
        if not (unit := unit_of(signal)):
            name, unit = f"{name}_share", "share"
            signal = as_rate(signal.copy(data=signal.values / divisor.values).rename(name), unit)
        shares[name] = signal.assign_attrs(
            {SIZES: json.dumps((recent_median / CEILINGS[unit]).to_dict())}
        )
    return xr.Dataset(shares | dict(counts.drop_vars([*main, *shares], errors="ignore").data_vars))


def _odds(signal: xr.DataArray) -> Array:
    """A share as odds, value / (1 − value / ceiling), whose growth has no bound to run into.

    Shape (region, date). A rate has no ceiling, so stays as it is.
    """
    complement = 1 - signal.values / ceiling_of(signal)
    # A share of 100% is taken to fall short by half as much as the highest share below it does.
    least_complement = np.min(complement, axis=1, keepdims=True, where=complement > 0, initial=1)
    floor = np.where(
        least_complement < 1, np.minimum(least_complement / 2, _LARGEST_FLOOR), _SMALLEST_FLOOR
    )
    return np.asarray(signal.values / np.maximum(complement, np.maximum(floor, _SMALLEST_FLOOR)))


def sizes_of(signal: xr.DataArray) -> dict[str, float]:
    """Each region's size: the count that a value of 1 stands for.

    Where no denominator gave one, it is the size at which Poisson noise would be as rough as the
    series. If size × x[t] is Poisson, the second difference of x has a variance of about 6 x[t] /
    size, so

        size = 6 × 0.455 / median((x[t+1] − 2 x[t] + x[t−1])² / x[t]).

    Here x is the odds of a share, or a rate itself.
    """
    known = json.loads(signal.attrs.get(SIZES, "{}"))
    sizes = {}
    for region, row in zip(region_names(signal), _odds(signal), strict=True):
        observed = row[~np.isnan(row)]
        peak = observed.max(initial=0) or 1.0
        middle = observed[1:-1]
        roughness = (np.diff(observed, 2) ** 2 / np.maximum(middle, 1e-12))[middle > 0]
        size = 6 * _CHI_SQUARED_MEDIAN / max(np.median(roughness), 1e-12) if roughness.size else 0
        bounded = np.clip(size * peak, *_PEAK_COUNT_BOUNDS) / peak
        sizes[region] = float(known.get(region, bounded))
    return sizes


def as_counts(counts: xr.Dataset, sizes: dict[str, float]) -> xr.Dataset:
    """Replace the first signal by its pseudo-counts: round(size × odds), or round(size × rate)."""
    name, signal = next(iter(counts.data_vars.items()))
    if unknown := set(region_names(signal)) - set(sizes):
        raise InputError(f"The model has no size for {min(unknown)}. Let 'auto' choose again.")
    pseudo_counts = np.round(_odds(signal) * [[sizes[region]] for region in region_names(signal)])
    attrs = {key: signal.attrs[key] for key in ("kind", "period")}
    converted = signal.copy(data=pseudo_counts).drop_attrs().assign_attrs(attrs)
    return xr.Dataset({**counts.data_vars, name: converted})


def refuse_all_but_counts(signal: xr.DataArray, why: str) -> None:
    """Refuse a signal that is not a count of people. `why` ends the message."""
    if not counts_people(signal):
        kind = unit_of(signal) or signal.attrs["kind"]
        raise InputError(f"{signal.name} is a {kind}, not a count of people. {why}")


def refuse_rates(counts: xr.Dataset, why: str) -> None:
    """Refuse any signal that is a rate, share or percentage. `why` ends the message."""
    for name, signal in counts.data_vars.items():
        if unit := unit_of(signal):
            raise InputError(f"{name} is a {unit}, not a count of people. {why}")
