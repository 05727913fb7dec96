"""The renewal model in sentences: for a report, and with every setting for a paper's methods."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import xarray as xr

from bayesepi.core import delays, phrases, statements, uncertain_delays
from bayesepi.core.long_series import LATENESS
from bayesepi.core.streams import description
from bayesepi.core.streams.defaults import named_for
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.specification import of_streams
from bayesepi.core.streams.stream import INFECTIONS
from bayesepi.counts.dataset import period_of, region_names
from bayesepi.errors import listing
from bayesepi.inference.sampling import NUTS
from bayesepi.models.renewal import process
from bayesepi.models.renewal.data import Layout
from bayesepi.models.renewal.settling import MOST_SAMPLED_REGIONS
from bayesepi.probability.priors import Prior

if TYPE_CHECKING:
    from bayesepi.models.renewal.model import Renewal

# A shorter mean from infection to death is taken for the delay of a case's report.
_SHORTEST_DAYS_TO_DEATH = 10
IMPORTS = "Imported cases infect others, are not offspring, and go on as in the last two weeks."


def on_rt(model: Renewal) -> Iterator[str]:
    """Yield the sentences on how Rt moves, what the regions share, and any depletion."""
    if model.walks:
        kept = f"{100 * model.damping:g}% of its value"
        yield f"Log Rt is a weekly random walk that keeps {kept} each week."
    else:
        yield "Transmission is constant, but for any effects."
    if model.pooled and model.walks:
        yield "All regions share that walk, and each departs from it by a smaller one."
    if model.regions_joined:
        yield "The regions are fitted together, and share their noise."
    if model.has_shocks:
        yield "Each date's reports also have an error that is common to all regions."
    if model.depletion:
        yield (
            "Infection makes people immune for good. Everyone is susceptible at the start, "
            "unless the parameter susceptible says otherwise."
        )


def _takes_fatality(observation: Observation) -> bool:
    """Whether deaths set the scale of infections by an estimated share, as `fatality` needs."""
    signal, stream = next(iter(observation.streams.items()))
    return bool(named_for("deaths", [signal])) and isinstance(stream.ascertainment, Prior)


def in_full(model: Renewal, counts: xr.Dataset) -> list[str]:
    """The model with every setting: the equation, Rt, the population and each signal's stream."""
    layout = Layout(model, counts)
    interval = statements.delay(model.estimated_interval or model.generation_interval)
    sentences = [
        f"Infections follow the renewal equation, from {process.LEAD_DAYS} days before "
        f"{phrases.day(model.fitted_from(counts))}. The generation interval is {interval}.",
        *on_rt(model),
        *model.effect_specification(counts),
    ]
    people = {k: v for k, v in model.populations(counts).items() if k in region_names(counts)}
    if people and (model.depletion or model.streams):
        sentences.append(f"The population is {statements.by_region(people)}.")
    if model.fatality is not None and _takes_fatality(layout.observation):
        sentences.append(
            f"The infection fatality is about {statements.by_region(model.fatality)}, and a "
            "narrow prior about it replaces the wide default for the share of infections that die."
        )
    elif model.fatality is not None:
        sentences.append(
            f"The given fatality, {statements.by_region(model.fatality)}, is not used."
        )
    sentences += of_streams(replace(layout.model, streams=layout.observation.streams))
    if model.leading:
        sentences.append(
            f"These only inform the fit, and are not forecast: {listing(model.leading)}."
        )
    counts_events = any(one.counts_events for one in layout.observation.streams.values())
    return sentences + [IMPORTS] * bool(model.imports) + [LATENESS] * counts_events


def assumptions(model: Renewal, counts: xr.Dataset) -> list[str]:
    """The model in a few sentences, for a report."""
    generation, reporting, dying = (
        f"{delays.mean_of(delay):.3g} days"
        for delay in (model.generation_interval, model.reporting_delay, model.death_delay)
    )
    weekday = model.weekday is not False and period_of(counts) == 1
    deaths = f"Deaths are a drifting share of the cases of about {dying} before."
    equation = (
        f"Infections follow the renewal equation from {model.fitted_from(counts):%Y-%m-%d}, "
        f"with a mean generation interval of {generation}"
    )
    walk = " ".join([*on_rt(model), *model.effect_assumptions(counts)])
    if model.streams:
        return [
            f"{equation}. Rt holds only if that suits the disease.",
            walk,
            *description.sentences(model, noise=True),
            *([IMPORTS] if model.imports else []),
            *([LATENESS] if any(one.counts_events for one in model.streams.values()) else []),
        ]
    return [
        f"{equation}, and are reported {reporting} later on average. Rt holds only if those "
        "suit the disease.",
        walk,
        *([deaths] if len(counts) > 1 + bool(model.imports) else []),
        *([IMPORTS] if model.imports else []),
        f"Noise is {model.noise_model.label}{', with a weekday effect' if weekday else ''}.",
        LATENESS,
    ]


def rt_basis(model: Renewal) -> str:
    """The sentences that say what the reported Rt assumes."""
    mean = delays.mean_of(model.generation_interval)
    prior = model.priors.get("generation_interval_mean")
    if isinstance(prior, Prior):
        remedy = f". It allows for a mean of {phrases.prior_range(prior)}"
    elif model.has_default_interval:
        remedy = ", as of a fast respiratory disease; --disease or --generation-interval sets yours"
    else:
        remedy = ""
    basis = f"Rt assumes a mean generation interval of {mean:.3g} days{remedy}."
    if model.imports:
        return f"{basis} Imports infect others too, so local cases can go on at an Rt below 1."
    if model.damping == 1 or not model.walks:
        return basis
    return f"{basis} The latest Rt leans towards 1, as its infections are not yet reported."


def _doubtful_settings(model: Renewal, observation: Observation) -> Iterator[str]:
    """Yield notices of the settings that would not do what a user expects of them."""
    for signal, stream in observation.streams.items():
        if named_for("deaths", [signal]) and stream.source == INFECTIONS:
            mean = uncertain_delays.typical_mean(stream.delay)
            if mean < _SHORTEST_DAYS_TO_DEATH:
                yield (
                    f"With no cases to follow, {signal} are taken to come {mean:.3g} days after "
                    "infection, and --death-delay is not used. That dates Rt and any effects late. "
                    "Give the whole time from infection to death as --reporting-delay MEAN,SD."
                )
    if model.fatality is not None and not _takes_fatality(observation):
        yield "The fatality is not used. It applies only with depletion, to deaths without cases."
    first = next(iter(observation.streams.values()))
    if model.imports and first.ascertainment != 1:
        yield (
            "Local infections are scaled up for those not reported, but imported ones are not, so "
            "Rt will be too high. Leave out --depletion and any survey."
        )


def notices(model: Renewal, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
    """What to tell the user before a fit about the streams, the engine and the effects."""
    fitted = model.as_fitted(counts[list(model.signals_in(counts, signals[0]))])
    settled = model.settled(fitted)
    sentences = description.notices(model, counts, signals)
    sentences += _doubtful_settings(settled, Layout(settled, fitted).observation)
    if not model.regions_joined:
        return sentences
    if model.engine == NUTS and counts.sizes["region"] > MOST_SAMPLED_REGIONS:
        sentences.append(
            f"Over {MOST_SAMPLED_REGIONS} regions together are too many for NUTS, so the "
            "Laplace approximation is used."
        )
    return sentences + settled.effect_notices(fitted)
