"""The sentences, charts and report of alerts.

An alert marks a count that is unusually high under a regression fitted to the counts before it.
`Alerts.table` has a row for each series and period judged, with its reported `value`, the
`expected` value, the `high` end of the usual range, and the `probability` of so high a count.
"""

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
# There are too few replicates to resolve a probability below one in this number.
_RAREST_ONE_IN = 10_000


def _period(alerts: Alerts) -> Period:
    """Return the period of the counts that were judged."""
    return period_of(next(iter(alerts.reports.values())).signal)


def _names(alerts: Alerts, rows: pd.DataFrame) -> list[str]:
    """Name each row's series, leaving out a region or a signal that all series share."""
    regions, signals = rows["region"].astype(str), rows["signal"].str.replace("_", " ")
    if alerts.table["region"].nunique() == 1:
        return list(signals)
    return list(signals + " in " + regions if len(alerts.reports) > 1 else regions)


def _format(alerts: Alerts, signal: str, value: float) -> str:
    """Format a value in its signal's unit."""
    if unit := unit_of(alerts.reports[signal].signal):
        return phrases.significant(value) + "%" * (unit == "percentage")
    return f"{value:,.0f}" if value >= 10 or value % 1 == 0 else f"{value:.2g}"


def _against_expected(alerts: Alerts, row: Any) -> str:
    """Return a clause that compares a row's value with the expected value and the usual range."""
    value, expected, high = (
        _format(alerts, row.signal, x) for x in (row.value, row.expected, row.high)
    )
    return f"the figure is {value}, where about {expected} was expected and up to {high} is usual"


def headline(alerts: Alerts) -> list[str]:
    """Return sentences on the latest period's alerts, earlier ones, and the false alert rate."""
    table = alerts.table
    unit = _period(alerts).unit
    last = table["date"].max()
    when = f"on {phrases.day(last)}" if unit == "day" else f"in the {unit} to {phrases.day(last)}"
    latest = table[table["date"] == last].dropna(subset="probability")
    raised = latest[latest["alert"]]
    several = (table["date"] == last).sum() > 1
    if latest.empty:
        text = f"Nothing could be judged {when}."
    elif not several:
        verdict = "There is an alert" if len(raised) else "Nothing is unusually high"
        text = f"{verdict} {when}: {_against_expected(alerts, latest.iloc[0])}."
    elif raised.empty:
        text = f"None of {len(latest):,} series has an alert {when}."
    else:
        names = _names(alerts, raised)
        text = (
            f"Of {len(latest):,} series, {len(raised):,} {'has' if len(raised) == 1 else 'have'} "
            f"an alert {when}: {listing(names, _MOST_NAMED)}. The most unusual is {names[0]}: "
            f"{_against_expected(alerts, raised.iloc[0])}."
        )
    # These are above the usual range, but control of the false discovery rate gave them no alert.
    if without_alert := int(((latest["value"] > latest["high"]) & ~latest["alert"]).sum()):
        more = "more " if len(raised) else ""
        verb = "is" if without_alert == 1 else "are"
        text += (
            f" {without_alert:,} {more}{verb} above the usual range, but no further than chance "
            "would put some of so many."
        )
    sentences = [text]
    if alerts.rule.periods > 1:
        earlier = table[(table["date"] < last) & table["alert"]]
        dates = listing(map(phrases.day, earlier["date"].unique()), _MOST_NAMED)
        sentences.append(
            f"The {counted(alerts.rule.periods - 1, unit).removeprefix('1 ')} before had "
            + (f"{counted(len(earlier), 'alert')}, dated {dates}." if len(earlier) else "no alert.")
        )
    rule = f"A usual count raises an alert at most {100 * alerts.rule.false_alerts:g}% of the time"
    if several and alerts.rule.false_share < 1:
        rule += (
            f", and on average at most {alerts.rule.false_share:.0%} of a {unit}'s alerts are false"
        )
    return [*sentences, f"{rule}. An alert is a reason to look, and may be a backlog of reports."]


def _rarity(probability: float) -> str:
    """Format a tail probability, as "1 in 200" if it is below 5%."""
    if probability < 1 / _RAREST_ONE_IN:
        return f"under 1 in {_RAREST_ONE_IN:,}"
    if probability < 0.05:
        return f"1 in {float(f'{1 / probability:.2g}'):,.0f}"
    return phrases.chance(probability)


def ranked_rows(alerts: Alerts, most: int) -> list[tuple[str, ...]]:
    """Return up to `most` rows under `HEADER`.

    Alerts come first, the newest at the top, and then the other series of the latest period.
    """
    table = alerts.table.dropna(subset="probability")
    shown = table[table["alert"] | (table["date"] == alerts.table["date"].max())]
    rows = []
    for row in shown.sort_values("alert", ascending=False, kind="stable")[:most].itertuples():
        figures = (_format(alerts, row.signal, x) for x in (row.value, row.expected, row.high))
        if row.alert:
            verdict = "Alert"
        elif row.value > row.high:
            verdict = "High"
        else:
            verdict = "Usual"
        names = row.region, row.signal.replace("_", " "), phrases.day(row.date)
        rows.append((*names, *figures, _rarity(row.probability), verdict))
    return rows


def _chart(axes: Axes, alerts: Alerts, rows: pd.DataFrame, title: str) -> None:
    """Draw one series' values, expected values and usual range, with its alerts marked.

    `rows` holds the periods judged. The periods before them are drawn with the regression that
    judged the first, whose mean is exposure × exp(log_mean).
    """
    reports = alerts.reports[rows["signal"].iloc[0]]
    rows = rows.sort_values("date")
    region_index = region_names(reports.signal).index(rows["region"].iloc[0])
    first = reports.signal.sizes["date"] - len(rows)
    usual, window = reports.of_region(region_index).usual_before(first)
    upper_limits = usual.quantiles(
        np.array([1 - alerts.rule.false_alerts]), reports.exposure[[region_index], window]
    )
    # The window ends with the first period judged, which `rows` already has.
    before = slice(-_PERIODS_BEFORE - 1, -1)
    dates = reports.signal.indexes["date"][window][before].append(pd.DatetimeIndex(rows["date"]))
    means = (reports.exposure[region_index, window] * np.exp(usual.log_mean[0]))[before]
    past = {"value": reports.counts[region_index, window][before], "expected": means}
    past["high"] = upper_limits[0, 0, before]
    value, expected, high = (
        np.r_[reports.in_own_unit(past[column], region_index), rows[column]] for column in past
    )
    style.shade(axes, dates, np.zeros(dates.size), high, 0.2)
    axes.plot(dates, expected, color=style.FORECAST)
    fans.draw_dots(axes, dates, value)
    raised = rows[rows["alert"]]
    axes.scatter(raised["date"], raised["value"], s=45, marker="^", color=style.ESTIMATE, zorder=5)
    axes.set_ylim(-0.02 * axes.get_ylim()[1], None)
    axes.set_title(title, parse_math=False)
    style.count_axes(axes)


def write_alerts_report(alerts: Alerts, path: PathLike, notices: Sequence[str]) -> Path:
    """Write the HTML report of alerts, with the most unusual series first, and return its path."""
    table = alerts.table.dropna(subset="probability")
    ranked = table.sort_values("alert", ascending=False, kind="stable")
    ranked = ranked.drop_duplicates(["region", "signal"])[:_MOST_CHARTED]
    by_series = alerts.table.groupby(["region", "signal"])
    keys = zip(ranked["region"], ranked["signal"], strict=True)
    drawings = {
        title: partial(_chart, alerts=alerts, rows=by_series.get_group(key), title=title)
        for title, key in zip(_names(alerts, ranked), keys, strict=True)
    }
    return style.write_page(
        "alerts.html",
        path,
        last=phrases.day(alerts.table["date"].max()),
        unit=_period(alerts).unit,
        headline=headline(alerts),
        header=HEADER,
        rows=ranked_rows(alerts, _MOST_LISTED),
        charts=style.small_charts(drawings),
        series=by_series.ngroups,
        notices=[*alerts.notices, *notices],
        rule=alerts.rule,
        seed=alerts.seed,
        colours=style,
    )
