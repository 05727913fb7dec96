"""The forecast report: one page for a reader who does not know the model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure

from bayesepi.counts.quality import findings
from bayesepi.files import PathLike
from bayesepi.output import style, wording
from bayesepi.output.page import write_page
from bayesepi.output.plot import fan_chart
from bayesepi.results.curves import require_curve
from bayesepi.results.estimate import unstable_notice
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import default_horizon, forecast_quantiles

# Past this many regions the page would open slowly; the table still lists them all.
_MOST_CHARTED = 100


def report(fit: Fit, path: PathLike, horizon: int | None = None) -> Path:
    """Write one self-contained HTML page: headline, charts, key quantities, warnings, method.

    `horizon` counts periods of the data; by default it is four weeks.
    """
    horizon = default_horizon(fit.period) if horizon is None else horizon
    return write_report(fit, forecast_quantiles(fit, horizon), path)


def write_report(
    fit: Fit, table: xr.DataArray, path: PathLike, notices: Sequence[str] = ()
) -> Path:
    """The report of a forecast already made. `notices` are those of reading the counts."""
    regions = wording.outlooks(fit, table)
    charted = regions[:_MOST_CHARTED]
    return write_page(
        "forecast.html",
        path,
        fit=fit,
        seeds=wording.seeds(fit, table),
        signal=fit.signal.replace("_", " "),
        horizon=wording.span(table.sizes["date"], fit.period),
        first=wording.day(fit.counts["date"].values[0]),
        last=wording.day(fit.counts["date"].values[-1]),
        until=wording.day(table["date"].values[-1]),
        headline=wording.headline(fit, table, regions),
        regions=regions,
        charts=[
            (
                region,
                [
                    _chart(fit, table.sel(region=region.region, kind=kind))
                    for kind in ("new", "cumulative")
                ],
            )
            for region in charted
        ],
        flags={name: [c for c in fit.warnings if name in c.regions] for name in fit.regions},
        notices=list(notices) or findings(fit.counts),
        unstable=unstable_notice(fit.point.sel(region=fit.regions)),
        members=_members(fit, regions[0].region),
        colours=style,
    )


def _chart(fit: Fit, fan: xr.DataArray) -> Markup:
    with style.styled():
        figure = Figure(figsize=(4.6, 2.6))
        fan_chart(figure.add_axes((0.115, 0.11, 0.84, 0.77)), fit, fan)
    return Markup(style.svg(figure))


def _members(fit: Fit, region: str) -> list[dict[str, Any]]:
    """Each curve, its weight, and its priors for one region."""
    curves = [require_curve(single.model) for single in fit.members.values() or [fit]]
    return [
        {
            "curve": curve,
            "weight": weight,
            "priors": {
                name: (prior.family, *map(_prior_end, prior.distribution.interval(0.95)))
                for name, prior in priors.items()
            },
        }
        for curve, weight, priors in zip(
            curves, getattr(fit.model, "weights", [1.0]), fit.priors(region), strict=True
        )
    ]


def _prior_end(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}"
