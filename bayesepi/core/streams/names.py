"""What a stream's parameters are called in priors and posteriors, and what they mean."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from bayesepi.core.streams.stream import Stream

ASCERTAINMENT = "ascertainment"
# Matches any name that a stream's parameter could have, for use before the signals are known.
STREAM_PARAMETER = re.compile(
    r"\w+_(share|scale)(_sd)?|\w+_(delay|stay|shedding)_(mean|sd|cv)"
    r"|\w+_(baseline|sensitivity|specificity)|(dispersion|noise_sd|weekday_sd)_\w+"
    r"|(log_sd|persistence)(_\w+)?"
)
# Matches the names of the stream parameters that lie between 0 and 1.
PROBABILITY_PARAMETER = re.compile(
    r"\w+_(baseline|sensitivity|specificity)|reported_share|persistence.*"
)
_DELAY_PHRASES = {"delay": "the delay of", "stay": "the stay in", "shedding": "shedding into"}


def slug_of(signal: str) -> str:
    """Return a signal's name as parameter names use it. A saved fit cannot hold every character."""
    return re.sub(r"\W", "_", signal)


@dataclass(frozen=True)
class StreamNames:
    """The naming scheme for streams' parameters, which is `SIGNAL_PARAMETER`.

    `ascertainments` has the exceptions: by signal, a name that the family gives its ascertainment.
    """

    ascertainments: Mapping[str, str] = field(default_factory=dict)

    def of(self, signal: str, parameter: str) -> str:
        """The name of one of a stream's own parameters, such as `beds_stay_mean`."""
        return f"{slug_of(signal)}_{parameter}"

    def of_ascertainment(self, signal: str, stream: Stream) -> str:
        """The name of a stream's ascertainment, such as `beds_share`."""
        return self.ascertainments.get(signal) or self.of(signal, stream.ascertainment_name)

    def meanings(self, streams: Mapping[str, Stream]) -> dict[str, str]:
        """Return a short description of each parameter that these streams may have."""
        meanings = {}
        for signal, stream in streams.items():
            name = self.of_ascertainment(signal, stream)
            words = signal.replace("_", " ")
            source = str(stream.source).replace("_", " ")
            is_share = stream.ascertainment_name == "share"
            meanings[name] = (
                f"the share of {source} that is seen as {words}"
                if is_share
                else f"the factor from {source} to {words}"
            )
            meanings[f"initial_{name}"] = f"{name} when the model starts"
            meanings[f"{name}_sd"] = f"the typical weekly step in the log of {name}"
            for span in stream.delay_names:
                what = f"{_DELAY_PHRASES.get(span, f'the {span} of')} {words}"
                meanings[self.of(signal, f"{span}_mean")] = f"the mean days of {what}"
                meanings[self.of(signal, f"{span}_sd")] = (
                    f"the standard deviation of {what}, in days"
                )
                meanings[self.of(signal, f"{span}_cv")] = f"the sd of {what}, over its mean"
            meanings |= {
                self.of(signal, parameter): text for parameter, text in stream.meanings.items()
            }
        return meanings
