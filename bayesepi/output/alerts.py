"""The sentences, charts and report of alerts."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesepi.core import phrases
from bayesepi.counts.dataset import period_of, region_names
from bayesepi.counts.periods import Period
from bayesepi.counts.rates import unit_of
from bayesepi.errors import counted, listing
from bayesepi.files import PathLike
from bayesepi.output import fans, style
from bayesepi.results.alerts import Alerts

HEADER = ("Region", "Signal", "Date", "Reported", "Expected", "Usual up to", "Chance", "Verdict")
_MOST_CHARTED = 24
_MOST_LISTED = 300
_MOST_NAMED = 5
_PERIODS_BEFORE = 60
# The replicates are too few to tell apart chances below one in so many.
_RAREST = 10_000


def _period(found: Alerts) -> Period:
    return period_of(next(iter(found.reports.values())).signal)


def _names(found: Alerts, rows: pd.DataFrame) -> list[str]:
    """Each row's series in words, without what all series share."""
    regions, signals = rows["region"].astype(str), rows["signal"].str.replace("_", " ")
    if found.table["region"].nunique() == 1:
        return list(signals)
    return list(signals + " in " + regions if len(found.reports) > 1 else regions)


def _figure(found: Alerts, signal: str, value: float) -> str:
    if unit := unit_of(found.reports[signal].signal):
        return phrases.significant(value) + "%" * (unit == "percentage")
    return f"{value:,.0f}" if value >= 10 or value % 1 == 0 else f"{value:.2g}"


def _against(found: Alerts, row: Any) -> str:
    value, expected, high = (
        _figure(found, row.signal, x) for x in (row.value, row.expected, row.high)
    )
    return f"the figure is {value}, where about {expected} was expected and up to {high} is usual"


def headline(found: Alerts) -> list[str]:
    """The latest period, the earlier ones, and how many alerts chance would give."""
    table, unit = found.table, _period(found).unit
    last = table["date"].max()
    when = f"on {phrases.day(last)}" if unit == "day" else f"in the {unit} to {phrases.day(last)}"
    latest = table[table["date"] == last].dropna(subset="probability")
    raised, several = latest[latest["alert"]], (table["date"] == last).sum() > 1
    if latest.empty:
        said = f"Nothing could be judged {when}."
    elif not several:
        verdict = "There is an alert" if len(raised) else "Nothing is unusually high"
        said = f"{verdict} {when}: {_against(found, latest.iloc[0])}."
    elif raised.empty:
        said = f"None of {len(latest):,} series has an alert {when}."
    else:
        names = _names(found, raised)
        said = (
            f"Of {len(latest):,} series, {len(raised):,} {'has' if len(raised) == 1 else 'have'} "
            f"an alert {when}: {listing(names, _MOST_NAMED)}. The most unusual is {names[0]}: "
            f"{_against(found, raised.iloc[0])}."
        )
    if held := int(((latest["value"] > latest["high"]) & ~latest["alert"]).sum()):
        said += (
            f" {held:,} {'more ' if len(raised) else ''}{'is' if held == 1 else 'are'} above the "
            "usual range, but no further than chance would put some of so many."
        )
    sentences = [said]
    if found.rule.periods > 1:
        earlier = table[(table["date"] < last) & table["alert"]]
        dates = listing(map(phrases.day, earlier["date"].unique()), _MOST_NAMED)
        sentences.append(
            f"The {counted(found.rule.periods - 1, unit).removeprefix('1 ')} before had "
            + (f"{counted(len(earlier), 'alert')}, dated {dates}." if len(earlier) else "no alert.")
        )
    rule = f"A usual count raises an alert at most {100 * found.rule.false_alerts:g}% of the time"
    if several and found.rule.false_share < 1:
        rule += (
            f", and on average at most {found.rule.false_share:.0%} of a {unit}'s alerts are false"
        )
    return [*sentences, f"{rule}. An alert is a reason to look, and may be a backlog of reports."]


def _rarity(probability: float) -> str:
    if probability < 1 / _RAREST:
        return f"under 1 in {_RAREST:,}"
    if probability < 0.05:
        return f"1 in {float(f'{1 / probability:.2g}'):,.0f}"
    return phrases.chance(probability)


def ranked_rows(found: Alerts, most: int) -> list[tuple[str, ...]]:
    """The cells under `HEADER`: alerts first and the latest of those first, and then the rest."""
    table = found.table.dropna(subset="probability")
    shown = table[table["alert"] | (table["date"] == found.table["date"].max())]
    rows = []
    for row in shown.sort_values("alert", ascending=False, kind="stable")[:most].itertuples():
        figures = (_figure(found, row.signal, x) for x in (row.value, row.expected, row.high))
        verdict = "Alert" if row.alert else "High" if row.value > row.high else "Usual"
        names = row.region, row.signal.replace("_", " "), phrases.day(row.date)
        rows.append((*names, *figures, _rarity(row.probability), verdict))
    return rows


def _chart(axes: Axes, found: Alerts, rows: pd.DataFrame, title: str) -> None:
    """One series' judged periods, after the usual range of the periods that led up to them."""
    rows, reports = rows.sort_values("date"), found.reports[rows["signal"].iloc[0]]
    row = region_names(reports.signal).index(rows["region"].iloc[0])
    first = reports.signal.sizes["date"] - len(rows)
    usual, window = reports.of_region(row).usual_before(first)
    levels = usual.quantiles(
        np.array([1 - found.rule.false_alerts]), reports.exposure[[row], window]
    )
    before = slice(-_PERIODS_BEFORE - 1, -1)
    dates = reports.signal.indexes["date"][window][before].append(pd.DatetimeIndex(rows["date"]))
    means = (reports.exposure[row, window] * np.exp(usual.log_mean[0]))[before]
    past = {"value": reports.counts[row, window][before], "expected": means}
    past["high"] = levels[0, 0, before]
    value, expected, high = (np.r_[reports.in_own_unit(past[k], row), rows[k]] for k in past)
    style.shade(axes, dates, np.zeros(dates.size), high, 0.2)
    axes.plot(dates, expected, color=style.FORECAST)
    fans.draw_dots(axes, dates, value)
    raised = rows[rows["alert"]]
    axes.scatter(raised["date"], raised["value"], s=45, marker="^", color=style.ESTIMATE, zorder=5)
    axes.set_ylim(-0.02 * axes.get_ylim()[1], None)
    axes.set_title(title, parse_math=False)
    style.count_axes(axes)


def write_alerts_report(found: Alerts, path: PathLike, notices: Sequence[str]) -> Path:
    """One page, with the most unusual series first."""
    table = found.table.dropna(subset="probability")
    ranked = table.sort_values("alert", ascending=False, kind="stable")
    ranked = ranked.drop_duplicates(["region", "signal"])[:_MOST_CHARTED]
    by_series = found.table.groupby(["region", "signal"])
    drawings = {
        title: partial(_chart, found=found, rows=by_series.get_group(key), title=title)
        for title, key in zip(
            _names(found, ranked), zip(ranked["region"], ranked["signal"], strict=True), strict=True
        )
    }
    return style.write_page(
        "alerts.html",
        path,
        last=phrases.day(found.table["date"].max()),
        unit=_period(found).unit,
        headline=headline(found),
        header=HEADER,
        rows=ranked_rows(found, _MOST_LISTED),
        charts=style.small_charts(drawings),
        series=by_series.ngroups,
        notices=[*found.notices, *notices],
        rule=found.rule,
        seed=found.seed,
        colours=style,
    )
