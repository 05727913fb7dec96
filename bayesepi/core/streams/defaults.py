"""What a signal is taken for where the user does not say: its kind of stream, source and delay."""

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

NO_DELAY = (0.0,)
_SEROLOGY = re.compile("(^|_)sero(?!type|group|var)|antibod|(^|_)igg")
_OF_ALL_CASES = re.compile("active|cases|isolat|quarantin")
_STAY = Prior.around(8, 0.5)
# SARS-CoV-2 in faeces, from infection. docs/how-to/streams.md gives the sources.
_SHEDDING = (10.0, 7.0)
_TO_ANTIBODIES = (14.0, 7.0)
_TO_A_POSITIVE_SWAB = (3.0, 2.0)
_CASE_TO_ADMISSION = Prior.around(4, 0.5)
_ADMISSION_TO_DEATH = Prior.around(10, 0.4)
# From infection to a report, and from a reported case to death, in a family with no such settings.
_TO_REPORT, _TO_DEATH = (7.0, 4.0), (14.0, 8.0)
# The sd of the log of a mean delay that is known only to be like that of cases.
_LIKE_CASES = 0.5


def usual_stream(counts: xr.Dataset, signal: str) -> Stream:
    """The kind of stream that a signal's kind and name suggest."""
    kind, unit = counts[signal].attrs["kind"], unit_of(counts[signal])
    # New counts with such a name are of routine tests, unless it is known how many were tested.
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
    """The first signal that is called `what`, or else that has the word in its name."""
    having = [name for name in signals if what in name.split("_")]
    return what if what in having else next(iter(having), None)


def usual_source(signal: str, streams: Mapping[str, Stream]) -> str:
    """The signal that this one follows: deaths follow cases, and beds admissions, if fitted."""
    counted = [k for k, other in streams.items() if other.kind == "new" and k != signal]
    if streams[signal].kind == "level":
        earlier = ("cases",) if _OF_ALL_CASES.search(signal) else ("admissions", "cases")
    elif streams[signal].kind == "new" and named_for("deaths", [signal]):
        earlier = ("cases", "admissions")
    elif streams[signal].kind == "new" and named_for("admissions", [signal]):
        earlier = ("cases",)
    else:
        return INFECTIONS
    return next(filter(None, (named_for(what, counted) for what in earlier)), INFECTIONS)


def usual_delay(
    signal: str, stream: Stream, to_report: UncertainDelay, to_death: UncertainDelay
) -> UncertainDelay | Prior:
    """The delay from a stream's source, given those from infection to report and on to death."""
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
    """A gamma delay of the same shape, with a prior about its mean. Chances stay as they are."""
    if isinstance(delay, EstimatedGamma) or len(delay) != 2:
        return delay
    return EstimatedGamma(Prior.around(delay[0], _LIKE_CASES), cv=delay[1] / delay[0])


def with_estimated_delay(signal: str, stream: Stream) -> Stream:
    """The stream with its usual delay, where the means to report and to death are estimated."""
    delay = usual_delay(signal, stream, _TO_REPORT, _TO_DEATH)
    if delay in (_TO_REPORT, _TO_DEATH):
        delay = loosened(_TO_REPORT if delay == _TO_REPORT else _TO_DEATH)
    return stream.with_defaults(delay=delay)


def with_usual_duration(stream: Stream, source_is_level: bool) -> Stream:
    """The stream with its stay or shedding, which a source that is a level does not need."""
    if source_is_level and stream.duration:
        return stream.with_defaults(**{stream.duration: NO_DELAY})
    if isinstance(stream, Level):
        return stream.with_defaults(stay=_STAY)
    if isinstance(stream, Concentration):
        return stream.with_defaults(shedding=_SHEDDING)
    return stream


def followed(signal: str, stream: Stream, signals: Container[str]) -> str | None:
    """The other signal of the fit that is a stream's source, if it is not a latent state."""
    return stream.source if stream.source in signals and stream.source != signal else None


def sources_first(streams: Mapping[str, Stream]) -> dict[str, Stream]:
    """The streams in an order in which each comes after any that it follows."""
    needs = {k: list(filter(None, [followed(k, one, streams)])) for k, one in streams.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"The streams of {listing(error.args[1][1:])} follow each other in a circle. Give one "
            f"of them the source {INFECTIONS}."
        ) from None
    latent = [signal for signal in streams if not needs[signal]]
    return {signal: streams[signal] for signal in dict.fromkeys([*latent, *order])}
