"""The report's evidence on whether the model fits.

It gathers posterior and prior predictive checks, leave-one-out cross-validation (LOO), and
sensitivity to the priors by power scaling, for `templates/evidence.html`.
"""

from functools import partial
from typing import Any

import numpy as np

from bayesepi.core import phrases
from bayesepi.core.capabilities import FollowsChains
from bayesepi.core.quantities import dates_of_days
from bayesepi.errors import InputError, counted, listing
from bayesepi.output import check_plots, style
from bayesepi.output.methods import methods
from bayesepi.results import checks, loo, sensitivity
from bayesepi.results.fit import Fit

# Power scaling is too slow for a report when more regions than this were fitted together.
_MOST_REGIONS_SCALED = 20
# The report's name for each test statistic of the posterior predictive checks.
_LABELS = {
    "coverage_50": "Share inside the 50% interval",
    "coverage_95": "Share inside the 95% interval",
    "pit_distance": "Unevenness of the reports' places among replicates",
    "total": "Total",
    "peak_height": "Highest report",
    "peak_date": "Date of the highest report",
    "dispersion": "Mean squared error, in standard deviations",
    "zeros": "Reports of zero",
    "autocorrelation": "Autocorrelation of the errors",
    "weekday": "Share of the errors that weekdays explain",
}


def verdict(fit: Fit) -> str:
    """Return a sentence on how many regions pass the posterior predictive checks."""
    tested = fit.checked["p_value"].notnull().any(("signal", "statistic"))
    failed = int(fit.checked["failed"].any(("signal", "statistic")).sum())
    if not tested.any():
        return "There are too few reports to check the fit."
    if len(fit.regions) == 1:
        return f"The fit {'fails some' if failed else 'passes all'} of its predictive checks."
    outcome = f"fail in {failed}" if failed else f"pass in {int(tested.sum())}"
    return f"Predictive checks {outcome} of {counted(int(tested.sum()), 'region')}."


def _check_rows(fit: Fit, region: str) -> list[tuple[str, str, str, str]]:
    """Return (statistic, observed value, replicates' middle 95%, verdict) for a region's checks."""
    checked = fit.checked.sel(region=region, signal=fit.signal)
    rows = []
    for name, row in checked.drop_dims("date").to_dataframe().dropna(subset="p_value").iterrows():
        values = row[["observed", "low", "high"]].to_numpy(dtype=float)
        if name == "peak_date":
            cells = [phrases.day(day) for day in dates_of_days(values, checked.attrs["days_since"])]
        else:
            # Adding zero turns −0.0 into 0.0.
            values = np.where(abs(values) > 10, values, values.round(2) + 0)
            cells = [phrases.significant(value) for value in values]
        outcome = "fails" if row["failed"] else "passes"
        rows.append((_LABELS[name], cells[0], f"{cells[1]} to {cells[2]}", outcome))
    return rows


def _loo(fit: Fit, region: str) -> dict[str, Any]:
    """Return the rows of one region's LOO table, one for each model that has LOO, and a note."""
    singles = {} if fit.predictor.combined else fit.members or {fit.model.name: fit}
    if not (
        scorable := {name: single for name, single in singles.items() if not loo.why_not(single)}
    ):
        return {"rows": [], "note": loo.why_not(fit.heaviest if singles else fit)}
    # A branching model's likelihood is of other reports than the other members', so its LOO score
    # cannot be compared with theirs.
    comparable = {
        name: single
        for name, single in scorable.items()
        if not isinstance(single.model, FollowsChains)
    }
    scorable = comparable or scorable
    rows = [
        (
            name,
            f"{row['elpd']:,.1f} ± {row['se']:,.1f}",
            f"{row['difference']:,.1f} ± {row['difference_se']:,.1f}" if len(scorable) > 1 else "–",
            f"{row['parameters']:.1f}",
            f"{row['unreliable']:.0f} of {row['reports']:.0f}",
        )
        for name, row in loo.table(scorable, [region]).iterrows()
    ]
    return {"rows": rows, "note": loo.ONE_AHEAD if fit.predictor.conditional else loo.LIMITS}


def _sensitivity(fit: Fit, region: str) -> dict[str, Any]:
    """Return the rows and the finding of a power-scaling analysis of the most weighted model.

    There are no rows if the model does not allow it, or too many regions were fitted together.
    """
    single = fit.heaviest
    if reason := sensitivity.why_not(single):
        return {"rows": [], "finding": reason}
    if len(sensitivity.fitted_with(single, region)) > _MOST_REGIONS_SCALED:
        return {"rows": [], "finding": "With so many regions together, ask fit.sensitivity()."}
    table = sensitivity.sensitivity(single, region).loc[region]
    meanings = {
        sensitivity.CONFLICT: "The priors and the counts may pull different ways on {}.",
        sensitivity.STRONG_PRIOR: "The priors matter more than the counts for {}.",
    }
    findings = [
        sentence.format(listing(names))
        for verdict, sentence in meanings.items()
        if (names := table.index[table["verdict"] == verdict].tolist())
    ]
    advice = "Check that those priors suit the disease, or report the fit under others too."
    return {
        "rows": [
            (name, f"{to_prior:.3f}", f"{to_likelihood:.3f}", verdict)
            for name, to_prior, to_likelihood, verdict in table.itertuples()
        ],
        "finding": " ".join([*findings, advice])
        if findings
        else "No quantity is sensitive to the priors.",
    }


def evidence(fit: Fit) -> dict[str, Any]:
    """Return the contents of the report's section on the fit.

    It lists the failed checks of all regions, charts the largest region and the one with most
    failures, and gives the largest region's tables.
    """
    region = check_plots.largest_region(fit)
    failed = fit.checked["failed"].sum(("signal", "statistic"))
    worst = str(failed.idxmax().item()) if failed.any() else region
    kinds = {"Replicates of": check_plots.replicates_chart, "The PIT of": check_plots.pit_chart}
    drawings = {
        f"{what} {signal} in {name}": partial(draw, fit=fit, region=name, signal=signal)
        for name in dict.fromkeys([region, worst])
        for signal in fit.signals
        for what, draw in kinds.items()
    }
    dates = fit.checked["pit"].sel(region=region, signal=fit.signal).dropna("date")["date"].values
    content = {
        "verdict": verdict(fit),
        "combined": fit.predictor.combined,
        "failures": checks.failures(fit.checked),
        "region": region,
        "span": [phrases.day(day) for day in dates[[0, -1]]] if dates.size else (),
        "is_scaled": fit.predictor.count_per_unit(region) != 1,
        "charts": style.small_charts(drawings),
        "rows": _check_rows(fit, region),
        "loo": _loo(fit, region),
        "sensitivity": _sensitivity(fit, region),
        "methods": methods(fit),
        "heaviest": fit.heaviest.model.title,
    }
    try:
        draw = partial(check_plots.prior_chart, fit=fit, region=region, signal=fit.signal)
        content["prior"] = style.small_chart(draw)
        if fit.heaviest.priors(region)[0]:
            content["posterior"] = style.svg(check_plots.prior_posterior(fit, region))
    except InputError as error:
        content["no_prior"] = str(error)
    return content
