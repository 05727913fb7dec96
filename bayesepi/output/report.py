"""The forecast report: one page for a reader who does not know the model."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from markupsafe import Markup
from matplotlib.axes import Axes

from bayesepi.core import phrases
from bayesepi.core.scenario import Scenario
from bayesepi.counts.limits import default_horizon
from bayesepi.counts.quality import findings
from bayesepi.errors import InputError, listing
from bayesepi.evaluation.backtest import Backtest
from bayesepi.files import PathLike
from bayesepi.output import fans, style, wording
from bayesepi.output.backtest_report import write_backtest_report
from bayesepi.output.evidence import evidence
from bayesepi.output.page import write_page
from bayesepi.output.risk_report import write_risk_report
from bayesepi.output.trend_report import write_trend_report
from bayesepi.results.estimate import unstable_notice
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import signal_quantiles
from bayesepi.results.risk import THRESHOLD, risk
from bayesepi.results.scenarios import Comparison, compare
from bayesepi.results.summary import estimate_is_astray

# Past this many regions the page would open slowly; the table still lists them all.
_MOST_CHARTED = 100


def report(
    fit: Fit | Backtest,
    path: PathLike,
    horizon: int | None = None,
    *,
    scenarios: Sequence[Scenario | str] = (),
    threshold: float = THRESHOLD,
    seed: int | None = None,
) -> Path:
    """Write one self-contained HTML page: headline, charts, key quantities, warnings, method.

    `horizon` counts periods of the data; by default it is four weeks. Each of the `scenarios` is
    charted beside the forecast, with what it averts. The automaton's page has maps, among them of
    the chance that a week's cases for each 100,000 people pass the `threshold`. `seed` is as for
    `Fit.forecast`.

    A `Backtest` gives the page of its ranking, coverage and past forecasts.
    """
    if isinstance(fit, Backtest):
        if horizon is not None or scenarios:
            raise InputError("The report of a backtest takes no horizon and no scenarios.")
        return write_backtest_report(fit, path)
    horizon = default_horizon(fit.period) if horizon is None else horizon
    comparisons = compare(fit, horizon, scenarios, seed)
    tables = signal_quantiles(fit, horizon, seed)
    if fit.model.region_map:
        return write_risk_report(
            fit, tables[0], risk(fit, horizon, threshold, seed), path, (), comparisons
        )
    return write_report(fit, tables, path, (), comparisons)


def write_report(
    fit: Fit,
    tables: Sequence[xr.DataArray],
    path: PathLike,
    notices: Sequence[str] = (),
    comparisons: Sequence[Comparison] = (),
) -> Path:
    """The report of each signal's forecast. `notices` are those of reading the counts."""
    if not fit.model.describes_wave:
        return write_trend_report(fit, tables, path, notices)
    table = tables[0]
    regions = wording.region_summaries(fit, table)
    charted = regions[:_MOST_CHARTED]
    return write_page(
        "forecast.html",
        path,
        **wording.span_of_report(fit, table),
        headline=wording.headline(fit, table, regions) + fit.model.remarks(fit, regions[0].region),
        regions=regions,
        charts=[(own, _charts(fit, own.region, tables, comparisons)) for own in charted],
        scenarios=wording.averted_rows(comparisons, fit, [own.region for own in charted]),
        sections=fit.model.sections(fit, regions[0].region, table.sizes["date"]),
        method=fit.model.method(fit, regions[0].region),
        shows_estimate=any(
            fans.point_curve(fit, one.region, fit.signal, table["date"].values[-1]) is not None
            for one in charted
        ),
        flags={name: [c for c in fit.warnings if name in c.regions] for name in fit.regions},
        notices=[*(notices or findings(fit.counts)), *_on_the_estimate(fit)],
        members=_members(fit, regions[0].region),
        evidence=evidence(fit),
        colours=style,
    )


def _on_the_estimate(fit: Fit) -> list[str]:
    point, said = fit.point.sel(region=fit.regions), []
    if unstable := unstable_notice(point):
        said.append(f"{unstable} The forecast does not use them.")
    stable = [own for own in fit.regions if point.sel(region=own)["stable"]]
    if astray := [own for own in stable if estimate_is_astray(fit, own)]:
        said.append(
            f"The point estimate is far from the forecast in {listing(astray)}, and is not drawn. "
            "It is a separate fit, which the forecast does not use: quote the median."
        )
    return said


def _charts(
    fit: Fit, region: str, tables: Sequence[xr.DataArray], comparisons: Sequence[Comparison]
) -> list[tuple[str, Markup]]:
    """A region's charts, each with words for a reader who cannot see it."""
    drawings: dict[str, Callable[[Axes], None]] = {}
    for table in tables:
        signal = table.attrs["signal"].replace("_", " ")
        for kind, word in (("new", "New"), ("cumulative", "Total")):
            fan = table.sel(region=region, kind=kind)
            label = f"{word} {signal} in {region}, reported and forecast"
            drawings[label] = partial(fans.fan_chart, fit=fit, fan=fan)
    if "Rt" in fit.posterior:
        drawings[f"Rt in {region}"] = partial(fans.rt_chart, fit=fit, region=region)
    for own in comparisons:
        pair = [each[0].sel(region=region, kind="new") for each in (tables, own.tables)]
        label = f"{region} with and without the scenario {own.scenario.name}"
        drawings[label] = partial(fans.scenario_chart, fit=fit, fans=pair, scenario=own.scenario)
    return [(label, style.small_chart(draw)) for label, draw in drawings.items()]


def _members(fit: Fit, region: str) -> list[dict[str, Any]]:
    """Each model, its weight, and its priors for one region."""
    return [
        {
            "model": single.model,
            "predictor": single.predictor,
            "weight": weight,
            "priors": {k: f"{phrases.prior_range(v)} ({v.family})" for k, v in priors.items()},
        }
        for single, weight, priors in zip(fit.singles, fit.weights, fit.priors(region), strict=True)
    ]
