"""What a user should know about their counts: gaps, corrections and backlogs.

A gap is a missing report, a correction is a negative new count, and a backlog is the cases of many
periods reported at once. This file only describes them. `irregular` replaces them.
"""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import is_count, new_counts, period_of, periods_covered
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.switches import low_last_figures, skipped_days, weekly_flags
from bayesepi.errors import counted, listing

# The words by which the notice of a low last count is known, so that it can be withdrawn.
LOW_LAST = "is far below those before it, and may be incomplete"
_MOST_EXAMPLES = 5
# A total may go below zero by a correction of at most this many cases.
_LARGEST_DIP = 5
# A backlog is above this multiple of the mean of its neighbours, and twice the largest of them.
_BACKLOG_TIMES_MEAN = 4
_SMALLEST_BACKLOG = 30
# The endings of notices that say how forecasts treat corrections and backlogs.
_CORRECTION_ENDING = (
    " The default replaces each by the trend. Curves and compartments take it off earlier reports, "
    "so the total is unchanged."
)
_BACKLOG_ENDING = (
    " The default sets such a figure aside. Curves and compartments take it as it stands, which "
    "widens their intervals and can shift a peak."
)


def refuse_negative_totals(counts: xr.Dataset) -> None:
    """Refuse a negative cumulative count, unless a small correction explains it."""
    for name, signal in counts.data_vars.items():
        if signal.attrs["kind"] == "cumulative" and (signal.values < 0).any():
            plunges = (signal < 0) & (new_counts(counts[[name]])[name] < -_LARGEST_DIP)
            for region, day in np.argwhere(plunges.values)[:1]:
                raise Question(
                    f"cumulative {name} is {signal.values[region, day]:.0f} for "
                    f"{signal['region'].values[region]} on {signal.indexes['date'][day]:%Y-%m-%d}, "
                    "below zero. Correct it.",
                    [choice(missing=[f"{signal.values[region, day]:.0f}"])],
                )


def gaps(signal: xr.DataArray) -> Array:
    """A mask of the missing reports after each region's first. Shape (region, date)."""
    missing = np.isnan(signal.values)
    return np.asarray(missing & np.logical_or.accumulate(~missing, axis=1))


def backlogs(signal: xr.DataArray, increments: Array) -> Array:
    """A mask of the reports that are far above their neighbours on both sides.

    `increments` are the signal's new counts, and have the mask's shape (region, date). The
    neighbours are the 7 days, or the 3 longer periods, on each side. At least half must be known.
    """
    # A total's rise after a gap is spread over the gap, and the first total is no rise at all.
    rate = (
        increments / periods_covered(increments)
        if signal.attrs["kind"] == "cumulative"
        else increments
    )
    reach = 7 if signal.attrs["period"] == 1 else 3
    padded = np.pad(np.maximum(rate, 0), ((0, 0), (reach, reach)), constant_values=np.nan)
    previous = padded[:, reach - 1 : -reach - 1]
    # The negation keeps the reports whose previous one is missing.
    region, day = np.nonzero((rate >= _SMALLEST_BACKLOG) & ~(rate <= 2 * previous))
    offsets = np.delete(np.arange(2 * reach + 1), reach)
    neighbours = padded[region[:, None], day[:, None] + offsets]
    n_known = np.count_nonzero(~np.isnan(neighbours), axis=1)
    neighbours = np.nan_to_num(neighbours)
    peak = rate[region, day]
    above_mean = peak * n_known > _BACKLOG_TIMES_MEAN * neighbours.sum(axis=1)
    backlog = np.zeros(rate.shape, dtype=bool)
    backlog[region, day] = (
        (n_known >= reach) & above_mean & (peak > 2 * neighbours.max(axis=1, initial=0))
    )
    return backlog


def _examples(signal: xr.DataArray, where: Array, size: Array) -> str:
    """List the regions, dates and sizes of the largest cells in the mask `where`, for a notice."""
    cells = np.argwhere(where)
    largest = cells[np.argsort(-np.nan_to_num(np.abs(size[where])), kind="stable")[:_MOST_EXAMPLES]]
    regions, dates = signal["region"].values, signal.indexes["date"]
    prefixes = [f"{region} " for region in regions] if regions.size > 1 else [""]
    detail = "" if np.isnan(size[where]).all() else ": {:,.0f}"
    names = [f"{prefixes[r]}{dates[d]:%Y-%m-%d}{detail.format(size[r, d])}" for r, d in largest]
    more = len(cells) - len(names)
    return listing(names) + (f" and {more:,} more" if more else "")


def findings(counts: xr.Dataset) -> list[str]:
    """A sentence for each kind of irregularity in each signal, with the largest examples."""
    sentences = []
    counted_signals = [name for name, signal in counts.data_vars.items() if is_count(signal)]
    for name, new in new_counts(counts[counted_signals]).data_vars.items():
        signal, values = counts[name], new.values
        unit, skipped = period_of(signal).unit, skipped_days(signal)
        if skipped.any():
            first = skipped & (skipped.cumsum(axis=1) == 1)
            flags = weekly_flags(signal, skipped)
            advice = f" For a forecast by the week, give {flags}." if flags else ""
            sentences.append(
                f"{name}: reports switch from daily to weekly "
                f"({_examples(signal, first, values * np.nan)}). Models take each weekly figure to "
                f"cover the empty days before it, and forecast by the day.{advice}"
            )
            values = np.where(skipped | np.roll(skipped, 1, axis=1), np.nan, values)
        if low := low_last_figures(signal):
            where = listing((f"{k}: {v}" if len(signal) > 1 else v for k, v in low.items()), 3)
            sentences.append(
                f"{name}: the last {unit} {LOW_LAST} ({where}). If so, give --incomplete 1."
            )
        if (missing := gaps(signal) & ~skipped).any():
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
                f"({_examples(signal, falls, values)}). The figures are kept.{_CORRECTION_ENDING}"
            )
        if (is_backlog := backlogs(signal, values)).any():
            sentences.append(
                f"{name}: {counted(int(is_backlog.sum()), 'possible backlog')} reported at once "
                f"({_examples(signal, is_backlog, values)}).{_BACKLOG_ENDING}"
            )
    return sentences


def without_forecasts(notices: list[str]) -> list[str]:
    """The reader's notices, without what they say of how forecasts take the figures."""
    return [text.removesuffix(_CORRECTION_ENDING).removesuffix(_BACKLOG_ENDING) for text in notices]
