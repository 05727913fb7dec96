"""The part of every forecast report that asks whether the model fits."""

from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup

from bayesepi.core import phrases
from bayesepi.core.quantities import dates_of_days
from bayesepi.errors import InputError, counted
from bayesepi.output import check_plots, style
from bayesepi.output.methods import methods
from bayesepi.results import checks, loo
from bayesepi.results.fit import Fit

_LABELS = {
    "coverage_50": "Share inside the 50% interval",
    "coverage_95": "Share inside the 95% interval",
    "pit_distance": "Distance of the PIT from uniform",
    "total": "Total",
    "peak_height": "Highest report",
    "peak_date": "Date of the highest report",
    "dispersion": "Mean squared error, in standard deviations",
    "zeros": "Reports of zero",
    "autocorrelation": "Autocorrelation of the errors",
    "weekday": "Share of the errors that weekdays explain",
}


def verdict(fit: Fit) -> str:
    """How many regions pass."""
    tested = fit.checked["p_value"].notnull().any(("signal", "statistic"))
    failed = int(fit.checked["failed"].any(("signal", "statistic")).sum())
    if not tested.any():
        return "There are too few reports to check the fit."
    if len(fit.regions) == 1:
        return f"The fit {'fails some' if failed else 'passes all'} of its predictive checks."
    outcome = f"fail in {failed}" if failed else f"pass in {int(tested.sum())}"
    return f"Predictive checks {outcome} of {counted(int(tested.sum()), 'region')}."


def _rows(fit: Fit, region: str) -> list[tuple[str, str, str, str]]:
    own, rows = fit.checked.sel(region=region, signal=fit.signal), []
    for name, row in own.drop_dims("date").to_dataframe().dropna(subset="p_value").iterrows():
        values = row[["observed", "low", "high"]].to_numpy(dtype=float)
        if name == "peak_date":
            cells = [phrases.day(day) for day in dates_of_days(values, own.attrs["days_since"])]
        else:
            cells = [
                phrases.significant(value if abs(value) > 10 else np.round(value, 2) + 0)
                for value in values
            ]
        rows.append(
            (
                _LABELS[name],
                cells[0],
                f"{cells[1]} to {cells[2]}",
                "fails" if row["failed"] else "passes",
            )
        )
    return rows


def _loo(fit: Fit, region: str) -> dict[str, Any]:
    able = {k: v for k, v in (fit.members or {fit.model.name: fit}).items() if not loo.why_not(v)}
    if not able:
        return {"rows": [], "note": loo.why_not(fit.heaviest)}
    rows = [
        (
            name,
            f"{row['elpd']:,.1f} ± {row['se']:,.1f}",
            f"{row['difference']:,.1f} ± {row['difference_se']:,.1f}" if len(able) > 1 else "–",
            f"{row['parameters']:.1f}",
            f"{row['unreliable']:.0f} of {row['reports']:.0f}",
        )
        for name, row in loo.table(able, [region]).iterrows()
    ]
    return {"rows": rows, "note": loo.LIMITS}


def evidence(fit: Fit) -> dict[str, Any]:
    """Failures in all regions, and the details of the largest and of the worst."""
    region, failed = (
        check_plots.largest_region(fit),
        fit.checked["failed"].sum(("signal", "statistic")),
    )
    worst = [str(failed.idxmax().item())] * bool(failed.any())
    drawings = {
        f"{what} {signal} in {own}": partial(draw, fit=fit, region=own, signal=signal)
        for own in dict.fromkeys([region, *worst])
        for signal in fit.representative.signals
        for what, draw in (
            ("Replicates of", check_plots.replicates_chart),
            ("The PIT of", check_plots.pit_chart),
        )
    }
    found = {
        "verdict": verdict(fit),
        "member": None if fit.representative is fit else fit.representative.model.title,
        "failures": checks.failures(fit.checked),
        "region": region,
        "charts": [(label, style.small_chart(draw)) for label, draw in drawings.items()],
        "rows": _rows(fit, region),
        "loo": _loo(fit, region),
        "methods": methods(fit),
        "heaviest": fit.heaviest.model.title,
    }
    try:
        draw = partial(check_plots.prior_chart, fit=fit, region=region, signal=fit.signal)
        found["prior"] = style.small_chart(draw)
        found["posterior"] = Markup(style.svg(check_plots.prior_posterior(fit, region)))
    except InputError as error:
        found["no_prior"] = str(error)
    return found
