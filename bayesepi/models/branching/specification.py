"""The branching model in sentences: for a report, and with every setting for a paper's methods."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import xarray as xr

from bayesepi.core import delays, generation, phrases, statements
from bayesepi.core.streams import description
from bayesepi.core.streams.specification import of_streams
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.errors import counted, listing
from bayesepi.models.branching import traced
from bayesepi.models.branching.names import (
    LONG_RUN_R,
    POISSON,
    REPORTED_SHARE,
)
from bayesepi.probability.priors import Prior

if TYPE_CHECKING:
    from bayesepi.models.branching.model import Branching

_IMPORTS = "Imported cases infect others, are not offspring, and go on as in the last two weeks."
_INTRODUCTIONS = (
    "The first report's cases are given. Later ones may also come from outside the counts, at a "
    "rate that is estimated. The forecast has the chains that those start, and the final size has "
    "four weeks of them. The chances of being over and of a large outbreak leave them out."
)


def _with_days(number: str) -> str:
    """Follow a written number or range with "day" or "days", to agree with it."""
    return "1 day" if number == "1" else f"{number} days"


def interval_in_words(model: Branching) -> str:
    """The serial interval as a phrase, such as "a mean serial interval of 11.7 days"."""
    interval = model.interval
    mean = interval.mean if isinstance(interval, EstimatedGamma) else delays.mean_of(interval)
    days = phrases.prior_range(mean) if isinstance(mean, Prior) else phrases.significant(mean)
    return f"a mean serial interval of {_with_days(days)}"


def reporting_in_words(model: Branching) -> str:
    """The reported share as a clause, such as "every case is reported"."""
    share = model.priors.get(REPORTED_SHARE, model.main_stream.ascertainment or 1)
    if isinstance(share, Prior):
        low, high = share.distribution.interval(0.95)
        return f"{low:.0%} to {high:.0%} of cases are reported"
    return "every case is reported" if share == 1 else f"{share:.0%} of cases are reported"


def on_tracing(model: Branching, cases: xr.DataArray) -> list[str]:
    """A notice of what a line list's infectors inform, if it names enough of them."""
    uses_k = model.offspring != POISSON and "k" not in model.priors
    informed = ["k"] * uses_k + ["the serial interval"] * (not model.knows_interval)
    if not (informed and (pairs := traced.pairs_in(cases))):
        return []
    subject = f"The {pairs:,} cases whose own and whose infector's dates are known"
    return [f"{subject} inform {' and '.join(informed)}."]


def _on_transmission(model: Branching) -> str:
    """The sentence on how R changes over time."""
    if model.walks:
        return (
            f"Log Rt starts from log R, and is a weekly random walk that keeps "
            f"{100 * model.damping:g}% each week of its distance from an Rt of "
            f"{statements.setting(model.priors.get(LONG_RUN_R, 1.0))}."
        )
    return "R is constant, but for the effects." if model.effects else "R is constant."


def assumptions(model: Branching, counts: xr.Dataset) -> list[str]:
    """The model in a few sentences, for a report."""
    offspring = "Poisson" if model.offspring == POISSON else "negative binomial"
    return [
        f"Each case causes a {offspring} number of "
        f"others, after {interval_in_words(model)}. Nobody becomes immune, and "
        f"{reporting_in_words(model)}.",
        _on_transmission(model),
        *model.effect_assumptions(counts),
        _INTRODUCTIONS,
        *[_IMPORTS] * bool(model.imports),
        *(description.sentences(model, noise=True) or [model.noise_text.split(".")[0] + "."]),
    ]


def in_full(model: Branching, counts: xr.Dataset) -> list[str]:
    """The model with every setting, in sentences for a paper's methods."""
    interval = model.interval
    if isinstance(interval, EstimatedGamma) and model.priors.keys() >= {*generation.NAMES}:
        interval = EstimatedGamma(*map(model.priors.__getitem__, generation.NAMES))
    sentences = [
        f"Cases from {phrases.day(model.fitted_from(counts))} follow a branching process with "
        f"{model.offspring} offspring. The serial interval is {statements.delay(interval)}, and "
        f"{reporting_in_words(model)}.",
        _on_transmission(model),
        *model.effect_specification(counts),
        _INTRODUCTIONS,
        f"An outbreak is large at {counted(model.large_outbreak, 'further case')}.",
    ]
    if model.reporting_delay:
        sentences.append(
            f"A case's date follows its infection by {statements.delay(model.reporting_delay)}."
        )
    if model.longest_incubation:
        longest = _with_days(f"{model.longest_incubation:g}")
        sentences.append(f"The longest incubation period is {longest}.")
    if model.leading:
        sentences.append(
            f"These only inform the fit, and are not forecast: {listing(model.leading)}."
        )
    if model.streams:
        sentences += of_streams(replace(model, weekday=bool(model.weekday)))
    else:
        sentences += model.reporting_specification(delay=False)
    return sentences + [_IMPORTS] * bool(model.imports)
