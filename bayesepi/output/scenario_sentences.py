"""The headline's sentences on a scenario or a counterfactual, and on what it averts."""

from dataclasses import replace

from bayesepi.core.phrases import day
from bayesepi.counts.dataset import is_count
from bayesepi.errors import listing
from bayesepi.output import wording
from bayesepi.output.overview import Overview
from bayesepi.results.scenarios import ScenarioComparison


def _place_averted(overview: Overview, region: str) -> str:
    """Return " in REGION" for what a scenario averts, or nothing if only one region was fitted."""
    if len(overview.fit.regions) == 1:
        return ""
    return f" in {overview.label(region).replace('All r', 'all r')}"


def _scenario_of_level(overview: Overview, comparison: ScenarioComparison) -> str:
    """Return sentences on a scenario for a signal that has no total, such as beds occupied.

    They give the last value with and without the scenario, and the infections that it averts.
    """
    outlook = overview.outlook
    under, without = (
        overview.figure(forecast.trends[outlook.whole].last.levels)
        for forecast in (comparison.outlook, outlook)
    )
    when = overview.period_to(outlook.tables[0]["date"].values[-1])
    text = (
        f"Under “{comparison.scenario.name}”, the figure{overview.where(outlook.whole)} for "
        f"{when} is about {under.median} ({under.interval}), against {without.median} "
        f"({without.interval}) without it."
    )
    row = wording.averted_rows([comparison], overview.fit, outlook.regions[:1])[0]
    if averted := row["averted"].get("infections"):
        place = _place_averted(overview, row["region"])
        text += f" Draw by draw, it averts {averted.median} infections{place} ({averted.interval})."
    return text


def _counterfactual(overview: Overview, comparison: ScenarioComparison) -> str:
    """Return sentences on what some measures have averted, and will have by the horizon's end."""
    fit, regions = overview.fit, overview.outlook.regions[:1]
    past = replace(comparison, averted=comparison.averted_so_far or comparison.averted)
    so_far, horizon_total = (
        wording.averted_rows([compared], fit, regions)[0] for compared in (past, comparison)
    )
    # The main signal is quoted if it is among the quantities averted.
    quantities = sorted(horizon_total["averted"], key=lambda quantity: fit.signal not in quantity)
    if not (what := next(iter(quantities), "")):
        return f"The charts show the figures under “{comparison.scenario.name}”."
    averted_so_far, averted_by_end = so_far["averted"][what], horizon_total["averted"][what]
    place = _place_averted(overview, horizon_total["region"])
    sign = (
        " A negative figure is an increase."
        if "−" in averted_so_far.interval + averted_by_end.interval
        else ""
    )
    name = comparison.scenario.name
    is_plain = name.startswith("without ") and " from " not in name and " until " not in name
    opening = "By the model" if is_plain else f"Compared with “{name}”"
    *others, last = comparison.scenario.without
    names = (
        "the measures" if len(others) > 2 else " and ".join(filter(None, [listing(others), last]))
    )
    what = what.replace("_", " ") + place
    last_date = fit.counts["date"].values[-1]
    if comparison.scenario.start > last_date:
        return (
            f"{opening}, {names} would avert about {averted_by_end.median} {what} by "
            f"{overview.until} ({averted_by_end.interval}).{sign}"
        )
    return (
        f"{opening}, {names} averted about {averted_so_far.median} {what} by {day(last_date)} "
        f"({averted_so_far.interval}). By {overview.until} that should be {averted_by_end.median} "
        f"({averted_by_end.interval}).{sign} Some of those may be only postponed."
    )


def scenario(overview: Overview, comparison: ScenarioComparison) -> str:
    """Return sentences on the totals with and without a scenario, and on what it averts."""
    fit, outlook = overview.fit, overview.outlook
    if comparison.scenario.without:
        return _counterfactual(overview, comparison)
    if not is_count(fit.counts[fit.signal]):
        return _scenario_of_level(overview, comparison)
    trends = (forecast.trends[outlook.whole] for forecast in (comparison.outlook, outlook))
    # A scenario that starts in the past can lower the total below what was reported.
    under, without = (
        overview.final_size(trend.total, min(trend.reported, trend.total.min())) for trend in trends
    )
    row = wording.averted_rows([comparison], fit, outlook.regions[:1])[0]
    where = overview.where(outlook.whole)
    averted = row["averted"][fit.signal]
    place = f" in {overview.label(row['region'])}" if len(fit.regions) > 1 else ""
    sign = ", where a negative figure is an increase" if "−" in averted.interval else ""
    return (
        f"Under “{comparison.scenario.name}”, the total{where} by "
        f"{overview.until} is about {under.median} ({under.interval}), against {without.median} "
        f"({without.interval}) without it. Draw by draw, it averts {averted.median} "
        f"{overview.signal}{place.replace('in All', 'in all')} ({averted.interval}){sign}."
    )
