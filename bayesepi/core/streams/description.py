"""The sentences in which a report describes a fit's streams, and severity.

A stream is one signal's observation model. It is settled once its defaults are filled in.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesepi.core import delays, phrases
from bayesepi.core.fitted import Fitted
from bayesepi.core.severity import RATIOS
from bayesepi.core.streams.defaults import NO_DELAY
from bayesepi.core.streams.level import Level, placeholders
from bayesepi.core.streams.model import StreamedModel
from bayesepi.core.streams.names import StreamNames
from bayesepi.core.streams.stream import Stream
from bayesepi.core.streams.survey import Survey
from bayesepi.core.uncertain_delays import EstimatedGamma, UncertainDelay
from bayesepi.counts.rates import counts_people
from bayesepi.errors import listing
from bayesepi.probability.priors import Prior

_KIND_LABELS = {"counts": "new counts"} | {
    name: f"a {name}" for name in ("level", "concentration", "share", "survey")
}
DURATIONS = {"stay": "a stay", "shedding": "shedding spread"}
_RATIO_LABELS = {"deaths": "case fatality", "admissions": "hospitalisation ratio"}


def _mean_in_words(delay: UncertainDelay) -> str:
    """Describe a delay's mean, or the prior of that mean if it is estimated."""
    mean = delay.mean if isinstance(delay, EstimatedGamma) else delays.mean_of(delay)
    if isinstance(mean, Prior):
        return f"an estimated mean (a priori {phrases.prior_range(mean)} days)"
    return f"a mean of {mean:.3g} days"


def kind_in_words(stream: Stream) -> str:
    """Name a stream's kind for a sentence, such as "new counts" or "a level"."""
    return _KIND_LABELS.get(stream.name, f"a stream of the kind {stream.name}")


def in_words(signal: str, stream: Stream, source: str) -> str:
    """Describe one settled stream in a sentence. `source` is its source in words."""
    parts = [f"{signal} is fitted as {kind_in_words(stream)}, from {source}"]
    if stream.delay not in (None, NO_DELAY):
        parts.append(f"after a delay with {_mean_in_words(stream.delay)}")
    if stream.duration and (span := getattr(stream, stream.duration)) not in (None, NO_DELAY):
        parts.append(
            f"through {DURATIONS.get(stream.duration, stream.duration)} with {_mean_in_words(span)}"
        )
    if stream.auxiliary:
        parts.append(f"using {' and '.join(stream.auxiliary)}")
    if stream.drift:
        parts.append(f"with a {stream.ascertainment_name} that drifts")
    return f"{', '.join(parts)}."


def sentences(model: StreamedModel, *, noise: bool = False) -> list[str]:
    """Describe each stream of a settled model in a sentence. With `noise`, add one on its noise."""
    texts = []
    for signal, stream in model.streams.items():
        texts.append(in_words(signal, stream, model.source_in_words(signal)))
        if noise:
            weekdays = ", with a weekday effect" if model.has_weekdays(stream) else ""
            texts.append(f"Its noise is {model.noise_of(stream).label}{weekdays}.")
    return texts


def notices(model: StreamedModel, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
    """Return notices of how each signal is modelled, zeros left out, and what surveys assume.

    There are none for a single signal of plain counts.
    """
    leading = [name for name in model.leading if name in counts]
    fitted = counts[list(dict.fromkeys([*signals, *leading]))]
    if not model.streams and len(signals) == 1 and counts_people(counts[signals[0]]):
        return []
    model = model.settled(model.as_fitted(fitted))
    texts = sentences(model)
    for signal, stream in model.streams.items():
        if isinstance(stream, Level) and (zeros := placeholders(counts[signal])).any():
            dates = zeros["date"][zeros.any("region")].to_index().strftime("%Y-%m-%d")
            texts.append(
                f"{signal} falls at once from a high level to 0, on {listing(dates, 3)}. That is "
                "taken for no report, and left out."
            )
        name = StreamNames().of(signal, "baseline")
        if isinstance(stream, Survey) and stream.stay is None and name not in model.priors:
            errors = (StreamNames().of(signal, part) for part in ("sensitivity", "specificity"))
            exact = ", and its test to be exact" if model.priors.keys().isdisjoint(errors) else ""
            texts.append(
                f"Nobody is taken to have been positive in {signal} before these counts begin"
                f"{exact}. If some were, give --prior {name}=LOW..HIGH."
            )
    return texts


def _percentage(share: float) -> str:
    return f"{phrases.significant(100 * share)}%"


def remarks(fit: Fitted, model: StreamedModel, region: str) -> list[str]:
    """Return the headline's sentences on severity, and on the share of infections reported.

    That share is given only if the fit has a survey, which identifies it.
    """
    texts = []
    where = f" in {region}" if len(fit.regions) > 1 else ""
    surveyed = any(isinstance(stream, Survey) for stream in model.streams.values())
    if surveyed and "reported_share" in fit.posterior:
        share = phrases.figure(fit.posterior.sel(region=region)["reported_share"], _percentage)
        texts.append(
            f"By the survey, about {share.median} of infections{where} are reported (95% interval "
            f"{share.interval})."
        )
    for outcome, name in RATIOS.items():
        if name not in fit.posterior:
            continue
        draws = fit.posterior[name].sel(region=region)
        naive = float(fit.posterior[f"naive_{name}"].sel(region=region).values.flat[0])
        if np.isnan(naive) or draws.isnull().any():
            continue
        adjusted = phrases.figure(draws, _percentage)
        texts.append(
            f"Adjusted for the delay, the {_RATIO_LABELS[outcome]}{where} is about "
            f"{adjusted.median} (95% interval {adjusted.interval}). The naive ratio of {outcome} "
            f"to cases is {_percentage(naive)}."
        )
    return texts
