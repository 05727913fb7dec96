"""What a fit of the branching model says of an outbreak: whether it is over, and how it spreads."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import special

from bayesepi.arrays import Array
from bayesepi.core import phrases
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import dates_of_days, flat_draws, quantiles
from bayesepi.errors import counted
from bayesepi.models.branching import specification
from bayesepi.models.branching.checks import change_in_transmission, k_is_unknown, later_cases
from bayesepi.models.branching.predictor import BranchingPredictor

if TYPE_CHECKING:
    from bayesepi.models.branching.model import Branching

# Below one new introduction in so many days, they go unmentioned.
_RARE_DAYS = 200


def last_case_date(fit: Fitted, region: str) -> pd.Timestamp | None:
    """The last day of the latest report that has a case, local or imported."""
    outbreak = cast(BranchingPredictor, fit.predictor).outbreak(region)
    if not outbreak.cases.any():
        return None
    days_ago = outbreak.cases.size - 1 - outbreak.last_case
    return fit.counts.indexes["date"][-1] - pd.Timedelta(days=days_ago)


def rule_date(fit: Fitted, region: str) -> pd.Timestamp | None:
    """The day on which two maximum incubation periods have passed since the last case."""
    longest, last = cast("Branching", fit.model).longest_incubation, last_case_date(fit, region)
    return last + pd.Timedelta(days=np.ceil(2 * longest)) if longest and last else None


def over_table(fit: Fitted) -> pd.DataFrame:
    """The rows of `over.csv`. They run until the end is all but certain, and the rule is met."""
    today, tables = fit.counts.indexes["date"][-1], []
    for region in fit.regions:
        probabilities = cast(BranchingPredictor, fit.predictor).over(region, fit.seed)
        rule = rule_date(fit, region)
        days = max(
            np.argmax(np.r_[probabilities[:-1], 1] >= 0.999), (rule - today).days if rule else 0
        )
        dates = pd.date_range(today, periods=days + 1, name="date")
        columns = {
            "probability": probabilities[np.minimum(np.arange(days + 1), probabilities.size - 1)],
            "two_incubation_periods": pd.array(
                dates >= rule if rule else [None] * dates.size, "boolean"
            ),
        }
        tables.append(pd.DataFrame(columns, dates))
    return pd.concat(tables, keys=fit.regions, names=["region"])


def _draws(fit: Fitted, region: str, name: str) -> Array:
    values = fit.posterior.sel(region=region)[name]
    return flat_draws(values.isel(date=-1, missing_dims="ignore"))


def _is_it_over(fit: Fitted, model: Branching, region: str, where: str) -> str:
    if later := later_cases(fit, region):
        return (
            f"Whether the outbreak{where} is over cannot be told from these weeks, which leave out "
            f"{later}. Leave out --weekly."
        )
    probability = float(_draws(fit, region, "probability_over")[0])
    verdict = f"It is not clear whether the outbreak{where} is over"
    if phrases.is_probable(probability):
        verdict = f"The outbreak{where} is probably over"
    elif phrases.is_probable(1 - probability):
        verdict = f"The outbreak{where} is probably not over"
    today, last = fit.counts.indexes["date"][-1], last_case_date(fit, region)
    quiet = (
        f", {counted((today - last).days, 'day')} after the last case,"
        if last and last < today
        else ""
    )
    said = [
        f"{verdict}: on {phrases.day(today)}{quiet} the chance that no "
        f"further case follows is {phrases.chance(probability)}."
    ]
    to_pass = [
        f"{percent}% on {phrases.day(date)}"
        for percent in (95, 99)
        for date in dates_of_days(
            _draws(fit, region, f"over_{percent}_date")[:1], fit.series[region].origin
        )
        if probability < percent / 100 and not np.isnat(date)
    ]
    if to_pass:
        said.append(f"If no case is reported, that chance reaches {' and '.join(to_pass)}.")
    if rule := rule_date(fit, region):
        said.append(
            f"Two maximum incubation periods ({(rule - last).days} days) after the last case "
            f"{'ended' if rule <= today else 'end'} on {phrases.day(rule)}."
        )
    said.append(
        f"This assumes {specification.interval_in_words(model)}, and that "
        f"{specification.reporting_in_words(model)}."
    )
    return " ".join(said)


def share_causing_most(k: float, most: float = 0.8) -> float:
    """The most infectious share of cases that accounts for `most` of the expected transmission."""
    return float(special.gammaincc(k, special.gammainccinv(k + 1, most)))


def _how_it_spreads(fit: Fitted, model: Branching, region: str) -> str:
    said = []
    rt = _draws(fit, region, "Rt")
    # Long after the last case, a walk's Rt is its prior's.
    if np.ptp(rt) and not (model.walks and _draws(fit, region, "probability_over")[0] > 0.99):
        figure = phrases.Figure(*map("{:.2f}".format, quantiles(rt, phrases.LEVELS)))
        name = "Rt is now" if model.all_effects else "Over the whole outbreak, R is"
        said.append(
            f"{name} about {figure.median} ({figure.interval}), and the chance that it is above 1 "
            f"is {phrases.chance(float(np.mean(rt > 1)))}."
        )
    if change_in_transmission(fit, region):
        said.append("But transmission has changed, which a constant R takes for superspreading.")
    elif k_is_unknown(fit, region):
        said.append("The counts cannot tell how much is owed to superspreading.")
    elif "k" in fit.posterior:
        levels = quantiles(_draws(fit, region, "k"), phrases.LEVELS)
        figure = phrases.Figure(
            *(f"{value:.2g}" if value < 10 else f"{value:.0f}" for value in levels)
        )
        said.append(
            f"The dispersion k is about {figure.median} ({figure.interval}), at which "
            f"{share_causing_most(levels[0]):.0%} of cases cause 80% of transmission."
        )
    return " ".join(said)


def _on_introductions(fit: Fitted, region: str) -> str:
    predictor = cast(BranchingPredictor, fit.predictor)
    rate = np.median(predictor.values(region)["introductions"])
    rate += predictor.outbreak(region).import_rate
    if rate <= 1 / _RARE_DAYS:
        return ""
    often = f"one every {1 / rate:.0f} days" if rate < 0.6 else f"{phrases.rounded(rate)} a day"
    return (
        f"Cases also come from outside these chains, at about {often}, and each may start a new "
        "outbreak. The forecast counts those, and the chance of being over does not."
    )


def opening(fit: Fitted, model: Branching, region: str) -> list[str]:
    """The paragraphs with which the report of a small outbreak opens."""
    where = f" in {region}" if len(fit.regions) > 1 else ""
    spread = [_how_it_spreads(fit, model, region), _on_introductions(fit, region)]
    return list(filter(None, [_is_it_over(fit, model, region, where), " ".join(spread).strip()]))
