"""What a user should know about their counts: gaps, corrections and backlogs."""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import is_count, new_counts, period_of, periods_covered
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.switches import low_last_figures, skipped_days, weekly_flags
from bayesepi.errors import counted, listing

LOW_LAST = "is far below those before it, and may be incomplete"
_EXAMPLES = 5
_LARGEST_DIP = 5
# A backlog is this many times the mean, and twice the largest, of the reports within a week.
_BACKLOG_TIMES_MEAN = 4
_SMALLEST_BACKLOG = 30
_OF_CORRECTIONS = (
    " The default replaces each by the trend. Curves and compartments take it off earlier reports, "
    "so the total is unchanged."
)
_OF_BACKLOGS = (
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
    counted_signals = [name for name, signal in counts.data_vars.items() if is_count(signal)]
    for name, rises in new_counts(counts[counted_signals]).data_vars.items():
        signal, values = counts[name], rises.values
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
                f"({_examples(signal, falls, values)}). The figures are kept.{_OF_CORRECTIONS}"
            )
        if (dumps := backlogs(signal, values)).any():
            sentences.append(
                f"{name}: {counted(int(dumps.sum()), 'possible backlog')} reported at once "
                f"({_examples(signal, dumps, values)}).{_OF_BACKLOGS}"
            )
    return sentences


def without_forecasts(notices: list[str]) -> list[str]:
    """The reader's notices, without what they say of how forecasts take the figures."""
    return [text.removesuffix(_OF_CORRECTIONS).removesuffix(_OF_BACKLOGS) for text in notices]
