"""How the renewal model gives each stream its source, its delay and its ascertainment.

A stream describes how one signal follows its source, which is the infections or another signal. Its
ascertainment is the amount of the signal for each unit of that source, and may drift as a random
walk.
"""

from collections.abc import Container, Mapping

from bayesepi.core.streams import defaults
from bayesepi.core.streams.concentration import Concentration
from bayesepi.core.streams.names import StreamNames
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.stream import INFECTIONS, Stream
from bayesepi.core.streams.survey import Survey
from bayesepi.core.uncertain_delays import UncertainDelay
from bayesepi.errors import check_known
from bayesepi.probability.priors import Prior

# The share of infections that is reported as cases.
_REPORTED_SHARE = Prior.between(0.05, 0.95, "LogitNormal")
# The share of infections that other signals count, where depletion needs it.
_SHARES_OF_INFECTIONS = {
    "deaths": Prior.between(0.001, 0.05, "LogitNormal"),
    "admissions": Prior.between(0.003, 0.1, "LogitNormal"),
}


def names_of(streams: Mapping[str, Stream]) -> StreamNames:
    """Return the naming scheme for the streams' parameters, with the renewal model's exceptions.

    The ascertainment of cases is called `reported_share`. That of deaths is called `share`, if
    their source is the cases.
    """
    names = {"cases": "reported_share"}
    if "deaths" in streams and streams["deaths"].source == "cases":
        names["deaths"] = "share"
    return StreamNames(names)


def _share_of_infections(signal: str, surveyed: bool) -> Prior | None:
    """Return the prior of the anchor's ascertainment, where infections are in true numbers.

    The anchor is the stream that `wired` puts first. With a survey, only cases have a set prior.
    Any other signal gets None, and its prior is later centred on the value that suits the data.
    Without a survey, deaths and admissions have their own priors, and the rest take that of cases.
    """
    if surveyed:
        return _REPORTED_SHARE if signal == "cases" else None
    for outcome, prior in _SHARES_OF_INFECTIONS.items():
        if defaults.named_for(outcome, [signal]):
            return prior
    return _REPORTED_SHARE


def wired(
    streams: Mapping[str, Stream],
    delays: tuple[UncertainDelay, UncertainDelay],
    with_priors: Container[str],
    depletion: bool,
) -> dict[str, Stream]:
    """Return the streams with their defaults filled in, and each source before its followers.

    The first stream is the anchor, which sets the scale of the latent infections. It is one whose
    source is infections, by preference cases. Its ascertainment is 1, so that infections are in its
    units, unless a survey or the depletion of susceptibles needs their true number.

    The ascertainments of the anchor and of surveys are constant, and a survey's is 1. Any other
    drifts, unless the user gave its value or prior, or it and the anchor are both concentrations.
    A setting that a stream already has is never replaced.

    `delays` are those from infection to report, and from a reported case to death. `with_priors`
    holds the names of the parameters to which the user has given a prior.
    """
    sourced = {}
    for signal, stream in streams.items():
        stream = stream.with_defaults(source=defaults.usual_source(signal, streams))
        known = [INFECTIONS, *(name for name in streams if name != signal)]
        check_known(f"source of {signal}", [stream.source], known)
        sourced[signal] = stream
    sourced = defaults.sources_first(sourced)
    from_infections = [signal for signal, stream in sourced.items() if stream.source == INFECTIONS]
    # A survey is the last choice. Cases are the first, and then other new counts.
    first = min(
        from_infections,
        key=lambda k: (isinstance(sourced[k], Survey), k != "cases", sourced[k].kind != "new"),
    )
    surveyed = any(isinstance(stream, Survey) for stream in sourced.values())

    def completed(signal: str) -> Stream:
        """A signal's stream with its default delay, duration, ascertainment and drift."""
        stream = sourced[signal]
        delay = defaults.usual_delay(signal, stream, *delays)
        if signal != first and stream.source == INFECTIONS and delay == delays[0]:
            # A second signal shows how far it leads or lags the first.
            delay = defaults.loosened(delays[0])
        follows_level = sourced.get(str(stream.source), PLAIN_COUNTS).kind == "level"
        stream = defaults.with_usual_duration(stream.with_defaults(delay=delay), follows_level)
        if isinstance(stream, Survey) or (signal == first and not (surveyed or depletion)):
            return stream.with_defaults(ascertainment=1.0, drift=False)
        if signal == first:
            share = _share_of_infections(signal, surveyed)
            return stream.with_defaults(ascertainment=share, drift=False)
        name = names_of(sourced).of_ascertainment(signal, stream)
        # Two concentrations are taken for sampling sites, whose ratio is constant.
        is_site = all(isinstance(one, Concentration) for one in (stream, sourced[first]))
        is_given = stream.ascertainment is not None or name in with_priors
        return stream.with_defaults(drift=not (is_site or is_given))

    return {signal: completed(signal) for signal in dict.fromkeys([first, *sourced])}
