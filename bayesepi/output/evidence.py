"""The evidence in a report that the model fits."""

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

_MOST_REGIONS_SCALED = 20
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
    checked, rows = fit.checked.sel(region=region, signal=fit.signal), []
    for name, row in checked.drop_dims("date").to_dataframe().dropna(subset="p_value").iterrows():
        values = row[["observed", "low", "high"]].to_numpy(dtype=float)
        if name == "peak_date":
            cells = [phrases.day(day) for day in dates_of_days(values, checked.attrs["days_since"])]
        else:
            values = np.where(abs(values) > 10, values, values.round(2) + 0)
            cells = [phrases.significant(value) for value in values]
        outcome = "fails" if row["failed"] else "passes"
        rows.append((_LABELS[name], cells[0], f"{cells[1]} to {cells[2]}", outcome))
    return rows


def _loo(fit: Fit, region: str) -> dict[str, Any]:
    singles = {} if fit.predictor.combined else fit.members or {fit.model.name: fit}
    if not (able := {name: single for name, single in singles.items() if not loo.why_not(single)}):
        return {"rows": [], "note": loo.why_not(fit.heaviest if singles else fit)}
    # The likelihood of a model of chains is of other reports than any member's beside it.
    able = {
        name: one for name, one in able.items() if not isinstance(one.model, FollowsChains)
    } or able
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
    return {"rows": rows, "note": loo.ONE_AHEAD if fit.predictor.conditional else loo.LIMITS}


def _sensitivity(fit: Fit, region: str) -> dict[str, Any]:
    """The heaviest model's sensitivity, unless so many regions bear on it that it is slow."""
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
    said = [
        sentence.format(listing(names))
        for verdict, sentence in meanings.items()
        if (names := table.index[table["verdict"] == verdict].tolist())
    ]
    advice = "Check that those priors suit the disease, or report the fit under others too."
    return {
        "rows": [(k, f"{a:.3f}", f"{b:.3f}", verdict) for k, a, b, verdict in table.itertuples()],
        "finding": " ".join([*said, advice]) if said else "No quantity is sensitive to the priors.",
    }


def evidence(fit: Fit) -> dict[str, Any]:
    """Failures in all regions, and the details of the largest and of the worst."""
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
        "rows": _rows(fit, region),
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
