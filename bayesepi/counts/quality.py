"""What a user should know about their counts: gaps, corrections and backlogs."""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import new_counts, periods_covered
from bayesepi.errors import InputError, counted, listing

_EXAMPLES = 5
_LARGEST_DIP = 5
# A backlog is this many times the mean, and twice the largest, of the reports within a week.
_BACKLOG_TIMES_MEAN = 4
_SMALLEST_BACKLOG = 30


def refuse_negative_totals(counts: xr.Dataset) -> None:
    """Refuse a negative cumulative count, unless a small correction explains it."""
    for name, signal in counts.data_vars.items():
        if signal.attrs["kind"] == "cumulative" and (signal.values < 0).any():
            plunges = (signal < 0) & (new_counts(counts[[name]])[name] < -_LARGEST_DIP)
            for region, day in np.argwhere(plunges.values)[:1]:
                raise InputError(
                    f"cumulative {name} is {signal.values[region, day]:.0f} for "
                    f"{signal['region'].values[region]} on {signal.indexes['date'][day]:%Y-%m-%d}, "
                    "below zero. Correct it, or give it to --missing."
                )


def aggregate_region(counts: xr.Dataset) -> str | None:
    """A region that is the sum of two or more others on every date, such as a national row."""
    values = np.nan_to_num(next(iter(counts.values())).values)
    largest = int(values.sum(axis=1).argmax())
    telling = np.count_nonzero(values.any(axis=1)) > 2 and np.count_nonzero(values[largest]) > 2
    if telling and np.array_equal(2 * values[largest], values.sum(axis=0)):
        return str(counts["region"].values[largest])
    return None


def gaps(signal: xr.DataArray) -> Array:
    """Missing reports after a region's first."""
    missing = np.isnan(signal.values)
    return np.asarray(missing & np.logical_or.accumulate(~missing, axis=1))


def backlogs(signal: xr.DataArray, rises: Array) -> Array:
    """Reports far above their neighbours on both sides."""
    # A total's rise after a gap is spread over the gap, and the first total is no rise at all.
    rate = rises / periods_covered(rises) if signal.attrs["kind"] == "cumulative" else rises
    reach = 7 if signal.attrs["period"] == 1 else 3
    padded = np.pad(np.maximum(rate, 0), ((0, 0), (reach, reach)), constant_values=np.nan)
    previous = padded[:, reach - 1 : -reach - 1]
    region, day = np.nonzero((rate >= _SMALLEST_BACKLOG) & ~(rate <= 2 * previous))
    offsets = np.delete(np.arange(2 * reach + 1), reach)
    near = padded[region[:, None], day[:, None] + offsets]
    known = np.count_nonzero(~np.isnan(near), axis=1)
    near, peak = np.nan_to_num(near), rate[region, day]
    above_mean = peak * known > _BACKLOG_TIMES_MEAN * near.sum(axis=1)
    backlog = np.zeros(rate.shape, dtype=bool)
    backlog[region, day] = (known >= reach) & above_mean & (peak > 2 * near.max(axis=1, initial=0))
    return backlog


def _examples(signal: xr.DataArray, where: Array, size: Array) -> str:
    cells = np.argwhere(where)
    largest = cells[np.argsort(-np.nan_to_num(np.abs(size[where])), kind="stable")[:_EXAMPLES]]
    regions, dates = signal["region"].values, signal.indexes["date"]
    prefixes = [f"{region} " for region in regions] if regions.size > 1 else [""]
    detail = "" if np.isnan(size[where]).all() else ": {:,.0f}"
    names = [f"{prefixes[r]}{dates[d]:%Y-%m-%d}{detail.format(size[r, d])}" for r, d in largest]
    more = len(cells) - len(names)
    return listing(names) + (f" and {more:,} more" if more else "")


def findings(counts: xr.Dataset) -> list[str]:
    """A sentence for each kind of irregularity in each signal, with the largest examples."""
    sentences = []
    for name, rises in new_counts(counts).data_vars.items():
        signal, values = counts[name], rises.values
        unit = {1: "day", 7: "week"}.get(signal.attrs["period"], "period")
        if (missing := gaps(signal)).any():
            treatment = (
                "The next total covers each gap."
                if signal.attrs["kind"] == "cumulative"
                else "They are treated as unknown, not as zero; --gaps changes that."
            )
            number, examples = counted(int(missing.sum()), unit), _examples(signal, missing, values)
            sentences.append(f"{name}: {number} missing ({examples}). {treatment}")
        if (falls := values < 0).any():
            sentences.append(
                f"{name}: {counted(int(falls.sum()), 'correction')} "
                f"({_examples(signal, falls, values)}). The figures are kept. Models of one wave "
                "take each fall off earlier reports, so the total is unchanged; those of long "
                "series replace it by the trend."
            )
        if (dumps := backlogs(signal, values)).any():
            sentences.append(
                f"{name}: {counted(int(dumps.sum()), 'possible backlog')} reported at once "
                f"({_examples(signal, dumps, values)}). Models of one wave take such a figure as "
                "it stands, which widens their intervals and can shift a peak. The renewal model "
                "and the autoregression set it aside."
            )
    return sentences
