"""Checks that a fit's streams agree on the latest growth, and that their delays are plausible.

A stream is the observation model of one signal. Its trend is the slope, over the last four weeks,
of log(observed / replicated), plus any drift of its ascertainment. Two streams disagree if their
trends differ with the same sign in nearly all posterior draws, and by enough to matter.
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import flat_draws
from bayesepi.core.streams.defaults import source_signal
from bayesepi.core.streams.model import StreamedModel
from bayesepi.core.streams.stream import Stream
from bayesepi.probability.priors import median_of

_RECENT_DAYS = 28
# A slope needs this many observations, so the window is longer for monthly data.
_FEWEST_OBSERVATIONS = 4
# The share of draws in which a difference must have the same sign.
_CERTAINTY = 0.995
# The standard Normal quantile that bounds the middle 90% of a prior.
_ODD_SCORE = 1.645
# A difference in growth of under 10% a week changes no decision.
_LEAST_DIFFERENCE = np.log(1.1) / 7


def _slope(days: Array, values: Array, weights: Array) -> Array:
    """Return the weighted least-squares slope on `days` of values (day, draw). Shape (draw,)."""
    centred = days - np.average(days, weights=weights)
    return np.asarray((weights * centred) @ values / (weights @ centred**2))


def _drift(fit: Fitted, region: str, name: str, days: int) -> Array | float:
    """Return the daily slope of a log ascertainment over the last `days` days, by draw.

    It is 0 if the ascertainment `name` does not drift.
    """
    if name not in fit.posterior or "date" not in fit.posterior[name].dims:
        return 0.0
    path = fit.posterior[name].sel(region=region)
    ages = (path.indexes["date"] - path.indexes["date"][-1]).days.to_numpy()
    recent = ages > -days
    return _slope(ages[recent], np.log(flat_draws(path)[:, recent].T), np.ones(recent.sum()))


def _excess_growth(fit: Fitted, region: str, signal: str, days: int) -> Array | None:
    """Return the daily slope of log(observed / replicated) over the last `days` days, by draw.

    It is None if the recent observations are too few, or all zero.
    """
    seen = fit.predictor.observations(region, signal)
    recent = seen.days > fit.predictor.series(region, signal).last_day - days  # type: ignore[attr-defined]
    if recent.sum() < _FEWEST_OBSERVATIONS or not (mean_observed := seen.observed[recent].mean()):
        return None
    replicated = fit.replicates(region, signal, "replicate")[recent]
    # A pseudocount keeps a zero's log finite, and small values get less weight.
    pseudocount = mean_observed / 10
    log_ratios = np.log(
        (seen.observed[recent, None] + pseudocount) / (np.maximum(replicated, 0) + pseudocount)
    )
    median_replicate = np.maximum(np.nanmedian(replicated, axis=1), 0)
    # The weights rise from 0.1, where nothing is expected, towards 1.
    return _slope(
        seen.days[recent],
        log_ratios,
        (median_replicate + pseudocount / 10) / (median_replicate + pseudocount),
    )


def _disagreement(fit: Fitted, region: str) -> str | None:
    """Describe the pairs of a region's signals whose trends disagree, or return None.

    Each signal is compared with the one that it follows, or else with the first.
    """
    model = fit.model
    assert isinstance(model, StreamedModel)
    if len(fit.signals) < 2 and len(model.streams) < 2:
        return None
    streams = model.wired(model.streams or dict.fromkeys(fit.signals, model.main_stream))
    names = model.stream_names(streams)
    days = max(_RECENT_DAYS, _FEWEST_OBSERVATIONS * fit.period)
    excess = {signal: _excess_growth(fit, region, signal, days) for signal in streams}
    usable: dict[str, Stream] = {
        k: stream for k, stream in streams.items() if excess[k] is not None
    }

    def drift(signal: str) -> Array | float:
        """Sum the drift of a signal's ascertainment and of those of the signals it follows."""
        other = source_signal(signal, streams[signal], streams)
        own_drift = _drift(fit, region, names.of_ascertainment(signal, streams[signal]), days)
        return own_drift + (drift(other) if other else 0.0)

    details = []
    for signal in list(usable)[1:]:
        other = source_signal(signal, streams[signal], usable) or next(iter(usable))
        # Drift absorbs a disagreement that the residuals would otherwise show, so it is added back.
        difference = excess[signal] + drift(signal) - excess[other] - drift(other)  # type: ignore[operator]
        median = np.nanmedian(difference)
        if abs(median) > _LEAST_DIFFERENCE and np.mean(difference * median > 0) > _CERTAINTY:
            faster, slower = (signal, other) if median > 0 else (other, signal)
            details.append(f"{faster} gained {np.expm1(7 * abs(median)):.0%} a week on {slower}")
    return "; ".join(details) or None


def _odd_delays(fit: Fitted, region: str) -> str | None:
    """List the mean delays whose posterior median is outside the middle 90% of their prior."""
    details = []
    for name, prior in fit.priors(region)[0].items():
        if name.endswith("_delay_mean"):
            draws = fit.posterior[name]
            days = float((draws.sel(region=region) if "region" in draws.dims else draws).median())
            if abs(float(prior.score(days))) > _ODD_SCORE:
                details.append(f"{name} is {days:.3g} days, against a prior {median_of(prior):.3g}")
    return "; ".join(details) or None


STREAMS_DISAGREE = {
    "odd-delay": Check(
        _odd_delays,
        "An estimated delay is far from its prior. A change in testing near a peak looks the same, "
        "and would make the forecast wrong",
        "Give the delay if you know it, as in --stream 'admissions: counts delay=3,2'.",
        of_member=True,
    ),
    "streams-disagree": Check(
        _disagreement,
        "Two signals disagree about the growth of the last weeks, even allowing for their delays",
        "Look for a change in testing, reporting or sampling, and check the delays. Fit each "
        "signal alone, and compare.",
        of_member=True,
    ),
}
