"""The defaults for a signal's stream: its kind, its source and its delay.

A signal is a column of data, and its stream is its observation model. The source is what the stream
observes after a delay: a latent state, or the expected values of another signal, which it is then
said to follow. A delay given as a pair is a gamma's (mean, sd) in days, and one given as a `Prior`
is the prior of its mean.
"""

import graphlib
import re
import shlex
from collections.abc import Container, Iterable, Mapping

import xarray as xr

from bayesepi.core.streams.concentration import Concentration
from bayesepi.core.streams.level import Level
from bayesepi.core.streams.new_counts import NewCounts
from bayesepi.core.streams.share import Share
from bayesepi.core.streams.stream import INFECTIONS, Stream
from bayesepi.core.streams.survey import TESTED, Survey
from bayesepi.core.uncertain_delays import EstimatedGamma, UncertainDelay
from bayesepi.counts.rates import counts_people, unit_of
from bayesepi.errors import InputError, listing
from bayesepi.probability.priors import Prior

# How a delay or duration of 0 days is stored.
NO_DELAY = (0.0,)
_SEROLOGY = re.compile("(^|_)sero(?!type|group|var)|antibod|(^|_)igg")
# A level with such a name counts all current cases, and not only those in hospital.
_OF_ALL_CASES = re.compile("active|cases|isolat|quarantin")
_MEAN_STAY_PRIOR = Prior.around(8, 0.5)
# SARS-CoV-2 in faeces, from infection. docs/how-to/streams.md gives the sources.
_SHEDDING = (10.0, 7.0)
_TO_ANTIBODIES = (14.0, 7.0)
_TO_A_POSITIVE_SWAB = (3.0, 2.0)
_CASE_TO_ADMISSION = Prior.around(4, 0.5)
_ADMISSION_TO_DEATH = Prior.around(10, 0.4)
# From infection to a report, and from a reported case to death, in a family with no such settings.
_TO_REPORT = (7.0, 4.0)
_TO_DEATH = (14.0, 8.0)
# The sd of the log of a mean delay that is known only to be like that of cases.
_MEAN_DELAY_LOG_SD = 0.5


def usual_stream(counts: xr.Dataset, signal: str) -> Stream:
    """Return a stream of the kind that a signal's kind, unit and name suggest."""
    kind = counts[signal].attrs["kind"]
    unit = unit_of(counts[signal])
    # Counts named for serology are of routine tests, unless a column says how many were sampled.
    has_sample = any(TESTED.search(str(name)) and _SEROLOGY.search(str(name)) for name in counts)
    if _SEROLOGY.search(signal) and (has_sample or not counts_people(counts[signal])):
        return Survey()
    if unit in ("share", "percentage"):
        return Share()
    if kind == "measurement":
        raise InputError(
            f"{signal} is a measurement, and not a view of the epidemic. If it is one, say of what "
            f"kind, as --kind {shlex.quote(f'{signal}=level')}."
        )
    if kind == "concentration":
        return Concentration()
    return Level() if kind == "level" else NewCounts()


def named_for(what: str, signals: Iterable[str]) -> str | None:
    """Return the signal called `what`, or else the first with that word in its name, or None."""
    matches = [name for name in signals if what in name.split("_")]
    return what if what in matches else next(iter(matches), None)


def usual_source(signal: str, streams: Mapping[str, Stream]) -> str:
    """Return a signal's default source, which is infections unless an earlier signal is fitted.

    Deaths follow cases, or else admissions. Admissions follow cases. A level, such as beds, follows
    admissions, or else cases.
    """
    counted = [k for k, other in streams.items() if other.kind == "new" and k != signal]
    if streams[signal].kind == "level":
        candidates = ("cases",) if _OF_ALL_CASES.search(signal) else ("admissions", "cases")
    elif streams[signal].kind == "new" and named_for("deaths", [signal]):
        candidates = ("cases", "admissions")
    elif streams[signal].kind == "new" and named_for("admissions", [signal]):
        candidates = ("cases",)
    else:
        return INFECTIONS
    return next(filter(None, (named_for(what, counted) for what in candidates)), INFECTIONS)


def usual_delay(
    signal: str, stream: Stream, to_report: UncertainDelay, to_death: UncertainDelay
) -> UncertainDelay | Prior:
    """Return the default delay from a stream's source to its signal.

    `to_report` is the delay from infection to a report, and `to_death` from a report to death. The
    kind of outcome is read from the words "cases", "admissions" and "deaths" in the names. A
    concentration has no delay from infections, since its shedding starts at infection.
    """
    is_death = bool(named_for("deaths", [signal]))
    if stream.source == INFECTIONS:
        if isinstance(stream, Survey):
            return _TO_ANTIBODIES if stream.stay is None else _TO_A_POSITIVE_SWAB
        return NO_DELAY if isinstance(stream, Concentration) else to_report
    if stream.kind == "new" and named_for("cases", [str(stream.source)]):
        return to_death if is_death else _CASE_TO_ADMISSION
    if is_death and named_for("admissions", [str(stream.source)]):
        return _ADMISSION_TO_DEATH
    return NO_DELAY


def loosened(delay: UncertainDelay) -> UncertainDelay:
    """Turn a fixed gamma (mean, sd) into one whose mean is estimated about that value.

    The coefficient of variation is kept. A pmf, or a delay that is estimated, is left as it is.
    """
    if isinstance(delay, EstimatedGamma) or len(delay) != 2:
        return delay
    return EstimatedGamma(Prior.around(delay[0], _MEAN_DELAY_LOG_SD), cv=delay[1] / delay[0])


def with_estimated_delay(signal: str, stream: Stream) -> Stream:
    """Fill in a stream's default delay, estimating the mean of one to report or to death."""
    delay = usual_delay(signal, stream, _TO_REPORT, _TO_DEATH)
    if delay in (_TO_REPORT, _TO_DEATH):
        delay = loosened(_TO_REPORT if delay == _TO_REPORT else _TO_DEATH)
    return stream.with_defaults(delay=delay)


def with_usual_duration(stream: Stream, source_is_level: bool) -> Stream:
    """Fill in a stream's default stay or shedding, which is none if its source is a level."""
    if source_is_level and stream.duration:
        return stream.with_defaults(**{stream.duration: NO_DELAY})
    if isinstance(stream, Level):
        return stream.with_defaults(stay=_MEAN_STAY_PRIOR)
    if isinstance(stream, Concentration):
        return stream.with_defaults(shedding=_SHEDDING)
    return stream


def source_signal(signal: str, stream: Stream, signals: Container[str]) -> str | None:
    """Return the signal that is a stream's source, or None if the source is a latent state."""
    return stream.source if stream.source in signals and stream.source != signal else None


def sources_first(streams: Mapping[str, Stream]) -> dict[str, Stream]:
    """Sort the streams topologically, so that each comes after any that it follows."""
    predecessors = {}
    for signal, stream in streams.items():
        source = source_signal(signal, stream, streams)
        predecessors[signal] = [source] if source else []
    try:
        order = list(graphlib.TopologicalSorter(predecessors).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"The streams of {listing(error.args[1][1:])} follow each other in a circle. Give one "
            f"of them the source {INFECTIONS}."
        ) from None
    latent = [signal for signal in streams if not predecessors[signal]]
    return {signal: streams[signal] for signal in dict.fromkeys([*latent, *order])}
