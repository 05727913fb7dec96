"""The branching model's findings for a reader: whether an outbreak is over, and how it spreads.

This file writes the table `over.csv` and the opening paragraphs of the report.
"""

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
# From so many introductions a day, they are given as a rate, and not as the days between them.
_FREQUENT_RATE = 0.6
# The table of the probability of being over runs until it reaches this.
_ALL_BUT_CERTAIN = 0.999


def last_case_date(fit: Fitted, region: str) -> pd.Timestamp | None:
    """The last day of the latest report that has a case, local or imported."""
    outbreak = cast(BranchingPredictor, fit.predictor).outbreak(region)
    if not outbreak.cases.any():
        return None
    days_ago = outbreak.cases.size - 1 - outbreak.last_case
    return fit.counts.indexes["date"][-1] - pd.Timedelta(days=days_ago)


def rule_date(fit: Fitted, region: str) -> pd.Timestamp | None:
    """The date two maximum incubation periods after the last case, if both are known.

    That is the usual rule for declaring an outbreak over.
    """
    longest = cast("Branching", fit.model).longest_incubation
    last = last_case_date(fit, region)
    return last + pd.Timedelta(days=np.ceil(2 * longest)) if longest and last else None


def over_table(fit: Fitted) -> pd.DataFrame:
    """The probability that the outbreak is over, by region and date, as in `over.csv`.

    The dates run until the end is all but certain, and two maximum incubation periods have passed.
    """
    today = fit.counts.indexes["date"][-1]
    tables = []
    for region in fit.regions:
        probabilities = cast(BranchingPredictor, fit.predictor).over(region, fit.seed)
        rule = rule_date(fit, region)
        # The last entry counts as certain, so that the table ends there at the latest.
        days_to_certainty = np.argmax(np.r_[probabilities[:-1], 1] >= _ALL_BUT_CERTAIN)
        days_to_rule = (rule - today).days if rule else 0
        days = max(days_to_certainty, days_to_rule)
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
    """One region's draws of a variable, on the last date if it has dates. Shape (draw,)."""
    values = fit.posterior.sel(region=region)[name]
    return flat_draws(values.isel(date=-1, missing_dims="ignore"))


def _is_it_over(fit: Fitted, model: Branching, region: str, where: str) -> str:
    """The paragraph on whether the outbreak is over. `where` is " in REGION", or empty."""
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
    today = fit.counts.indexes["date"][-1]
    last = last_case_date(fit, region)
    quiet = ""
    if last and last < today:
        quiet = f", {counted((today - last).days, 'day')} after the last case,"
    sentences = [
        f"{verdict}: on {phrases.day(today)}{quiet} the chance that no "
        f"further case follows is {phrases.chance(probability)}."
    ]
    to_pass = []
    for percent in (95, 99):
        day = _draws(fit, region, f"over_{percent}_date")[:1]
        (date,) = dates_of_days(day, fit.series[region].origin)
        if probability < percent / 100 and not np.isnat(date):
            to_pass.append(f"{percent}% on {phrases.day(date)}")
    if to_pass:
        sentences.append(f"If no case is reported, that chance reaches {' and '.join(to_pass)}.")
    if rule := rule_date(fit, region):
        wait = counted((rule - last).days, "day")
        sentences.append(
            f"Two maximum incubation periods ({wait}) after the last case "
            f"{'ended' if rule <= today else 'end'} on {phrases.day(rule)}."
        )
    sentences.append(
        f"This assumes {specification.interval_in_words(model)}, and that "
        f"{specification.reporting_in_words(model)}."
    )
    return " ".join(sentences)


def share_causing_most(k: float, most: float = 0.8) -> float:
    """The share of cases, the most infectious, that causes `most` of the expected transmission.

    Infectiousness is Gamma(k), and weighted by transmission it is Gamma(k + 1). So the share is
    Q(k, x), where Q(k + 1, x) = `most` and Q is the regularised upper incomplete gamma function.
    """
    return float(special.gammaincc(k, special.gammainccinv(k + 1, most)))


def _how_it_spreads(fit: Fitted, model: Branching, region: str) -> str:
    """The sentences on R, or the latest Rt, and on superspreading."""
    sentences = []
    rt = _draws(fit, region, "Rt")
    # Long after the last case, a walk's Rt is its prior's.
    if np.ptp(rt) and not (model.walks and _draws(fit, region, "probability_over")[0] > 0.99):
        figure = phrases.Figure(*map("{:.2f}".format, quantiles(rt, phrases.LEVELS)))
        name = "Rt is now" if model.all_effects else "Over the whole outbreak, R is"
        sentences.append(
            f"{name} about {figure.median} ({figure.interval}), and the chance that it is above 1 "
            f"is {phrases.chance(float(np.mean(rt > 1)))}."
        )
    if change_in_transmission(fit, region):
        sentences.append(
            "But transmission has changed, which a constant R takes for superspreading."
        )
    elif k_is_unknown(fit, region):
        sentences.append("The counts cannot tell how much is owed to superspreading.")
    elif "k" in fit.posterior:
        levels = quantiles(_draws(fit, region, "k"), phrases.LEVELS)
        figure = phrases.Figure(
            *(f"{value:.2g}" if value < 10 else f"{value:.0f}" for value in levels)
        )
        sentences.append(
            f"The dispersion k is about {figure.median} ({figure.interval}), at which "
            f"{share_causing_most(levels[0]):.0%} of cases cause 80% of transmission."
        )
    return " ".join(sentences)


def _on_introductions(fit: Fitted, region: str) -> str:
    """The sentences on introductions and imports, or an empty string if they are rare."""
    predictor = cast(BranchingPredictor, fit.predictor)
    rate = np.median(predictor.values(region)["introductions"])
    rate += predictor.outbreak(region).import_rate
    if rate <= 1 / _RARE_DAYS:
        return ""
    often = (
        f"one every {1 / rate:.0f} days"
        if rate < _FREQUENT_RATE
        else f"{phrases.rounded(rate)} a day"
    )
    return (
        f"Cases also come from outside these chains, at about {often}, and each may start a new "
        "outbreak. The forecast counts those, and the chance of being over does not."
    )


def opening(fit: Fitted, model: Branching, region: str) -> list[str]:
    """The paragraphs with which the report of a small outbreak opens."""
    where = f" in {region}" if len(fit.regions) > 1 else ""
    spread = [_how_it_spreads(fit, model, region), _on_introductions(fit, region)]
    return list(filter(None, [_is_it_over(fit, model, region, where), " ".join(spread).strip()]))
