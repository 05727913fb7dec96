"""How the branching model gives each stream its source, its delay and its ascertainment.

A stream describes how one signal, such as deaths or beds, follows the cases. Its ascertainment is
the amount of the signal for each unit of its source.
"""

from collections.abc import Mapping

from bayesepi.core.streams import defaults
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.stream import INFECTIONS, Stream
from bayesepi.core.streams.survey import Survey
from bayesepi.core.uncertain_delays import UncertainDelay
from bayesepi.errors import InputError, check_known

# The default mean and sd of the days from a case to a death.
_TO_DEATH = (14.0, 8.0)


def wired(streams: Mapping[str, Stream], death_delay: UncertainDelay | None) -> dict[str, Stream]:
    """Return the streams with their defaults filled in.

    The first signal is the cases themselves. The others follow that signal, another one, or all
    cases, reported or not. `death_delay` is from a case to a death, if the user gave it.
    """
    (main, first), *others = streams.items()
    is_delayed = first.delay not in (None, defaults.NO_DELAY)
    if not first.counts_events or first.drift or is_delayed or first.source in streams:
        raise InputError(
            f"The branching model takes {main} for the cases themselves, so its stream must be "
            "of new counts, with no other source, no delay and no drift."
        )
    of_cases = {"source": INFECTIONS, "delay": 0, "ascertainment": 1.0, "drift": False}
    completed = {main: first.with_defaults(**of_cases)}
    for signal, stream in others:
        if isinstance(stream, Survey):
            raise InputError(
                f"{signal} is a survey, which needs a population that the branching model "
                "does not have. Use --model renewal."
            )
        source = stream.source or defaults.usual_source(signal, streams)
        check_known(f"source of {signal}", [source], [INFECTIONS, *streams.keys() - {signal}])
        stream = stream.with_defaults(source=source)
        # The process dates its cases as the counts do, so none is delayed again.
        delay = defaults.usual_delay(signal, stream, defaults.NO_DELAY, _TO_DEATH)
        if defaults.named_for("deaths", [signal]) and source in (main, INFECTIONS):
            delay = death_delay or defaults.loosened(_TO_DEATH)
        follows_level = streams.get(source, PLAIN_COUNTS).kind == "level"
        stream = stream.with_defaults(delay=delay, drift=False)
        completed[signal] = defaults.with_usual_duration(stream, follows_level)
    return completed
