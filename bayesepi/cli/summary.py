"""A forecast as a short table on the terminal."""

from collections.abc import Sequence

import xarray as xr

from bayesepi.cli import terminal
from bayesepi.core import phrases
from bayesepi.errors import listing
from bayesepi.output import evidence, risk_report, trend_report, wording
from bayesepi.results.fit import Fit
from bayesepi.results.risk import Risk
from bayesepi.results.scenarios import Comparison

_ROWS_SHOWN = 12


def show(
    fit: Fit, table: xr.DataArray, risk: Risk | None, comparisons: Sequence[Comparison]
) -> None:
    """The largest outbreaks, or the regions most at risk, and what each scenario averts."""
    until = phrases.day(table["date"].values[-1])
    others = f" fitted with {listing(fit.signals[1:])}" * (len(fit.signals) > 1)
    terminal.say(f"{fit.signal}: {fit.model.title}{others}, {wording.seeds(fit, table)}")
    if fit.model.mixture and fit.model.mixture.reason:
        terminal.say(fit.model.mixture.reason)
    rows = _show_waves if fit.model.describes_wave else _show_trends
    first = _show_risks(fit, risk) if risk else rows(fit, table, until)
    for sentence in () if risk else fit.model.remarks(fit, first):
        terminal.say(sentence)
    if (count := len(fit.regions)) > _ROWS_SHOWN:
        terminal.say(f"… and {count - _ROWS_SHOWN} more of the {count} regions.")
    for sentence in (*trend_report.basis_of_rt(fit), evidence.verdict(fit)):
        terminal.say(sentence)
    for comparison in comparisons:
        row = wording.averted_rows([comparison], fit, [first])[0]
        averted, where = row["averted"][fit.signal], f" ({row['region']})" * (count > 1)
        terminal.say(
            f"{comparison.scenario.name}: {fit.signal} averted by {until}: {averted.median}, 95% "
            f"interval {averted.interval}{where}"
            + ". A negative figure is an increase."
            * ("−" in averted.interval)
        )


def _show_waves(fit: Fit, table: xr.DataArray, until: str) -> str:
    regions = wording.region_summaries(fit, table)
    header = ["Region", "Reported", f"By {until}", "95% interval", "Peak"]
    terminal.table(
        header + ["Rt now"] * bool(regions[0].rt),
        [
            (
                own.region,
                f"{own.reported:,.0f}",
                own.total.median,
                own.total.interval,
                own.peak_date.median,
                *([f"{own.rt.median} ({own.rt.interval})"] if own.rt else []),
            )
            for own in regions[:_ROWS_SHOWN]
        ],
    )
    return regions[0].region


def _show_trends(fit: Fit, table: xr.DataArray, until: str) -> str:
    regions = trend_report.trends(fit, table)
    span = trend_report.stretch_in_words(fit, table.sizes["date"])
    header = ["Region", f"Latest {span}", f"{span.capitalize()} to {until}", "95% interval"]
    terminal.table(
        [*header, "Chance of rise"] + ["Rt now"] * bool(regions[0].rt),
        [
            (
                own.region,
                f"{own.latest:,.0f}",
                own.ahead.median,
                own.ahead.interval,
                phrases.chance(own.chance_higher),
                *([f"{own.rt.median} ({own.rt.interval})"] if own.rt else []),
            )
            for own in regions[:_ROWS_SHOWN]
        ],
    )
    return regions[0].region


def _show_risks(fit: Fit, risk: Risk) -> str:
    terminal.say("\n".join(risk_report.headline(fit, risk)))
    rows = risk_report.ranked(risk)[:_ROWS_SHOWN]
    terminal.table(
        ("Region", "Incidence now", "Last week ahead", "95% interval", f"Above {risk.threshold:g}"),
        [
            (
                own["name"],
                own["now"],
                own["incidence"].median,
                own["incidence"].interval,
                own["chance"],
            )
            for own in rows
        ],
    )
    return str(rows[0]["region"])
