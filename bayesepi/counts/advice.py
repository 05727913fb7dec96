"""Advice that has been tried: an error offers only flags with which the table was just read."""

import time
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import xarray as xr

from bayesepi.counts.describe import in_brief
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Choice, Question, as_flags
from bayesepi.errors import InputError

_MOST_OFFERS = 8
# One answer can raise another question. At most this many answers are chained.
_LONGEST_CHAIN = 4
# A large table is slow to read, so after this long the budget of trials drops to the fewest.
_PATIENCE_SECONDS = 30
_FEWEST_TRIALS = 6
_MOST_TRIALS = 60


class _Trials:
    """Trial readings of a table under other options, within a budget of trials and time."""

    def __init__(self, read: Callable[[ReadOptions], xr.Dataset]) -> None:
        self._read = read
        self._started = time.monotonic()
        self._tried: set[ReadOptions] = set()
        # The faults that the answers ran into, which no option mends.
        self.obstacles: list[str] = []

    def _is_spent(self) -> bool:
        is_late = time.monotonic() - self._started > _PATIENCE_SECONDS
        return len(self._tried) >= (_FEWEST_TRIALS if is_late else _MOST_TRIALS)

    def offers(
        self, question: Question, options: ReadOptions, chain: tuple[Choice, ...]
    ) -> Iterator[tuple[tuple[Choice, ...], xr.Dataset]]:
        """Yield each chain of answers that starts with `chain` and reads, with its counts.

        The search is depth first. The last answer of `chain` is to `question`, and `options`
        already hold the answers before it.
        """
        try:
            answered = chain[-1].added_to(options)
            if answered == options or answered in self._tried or self._is_spent():
                return
            self._tried.add(answered)
            with warnings.catch_warnings(action="ignore"):
                counts = self._read(answered)
        except Question as further:
            self.obstacles.append(further.cause)
            is_progress = further.cause != question.cause and not chain[-1].sidesteps
            for answer in further.choices if is_progress and len(chain) < _LONGEST_CHAIN else ():
                yield from self.offers(further, answered, (*chain, answer))
        except InputError as error:
            self.obstacles.append(str(error))
        else:
            yield chain, counts


def _combined_options(chain: tuple[Choice, ...]) -> dict[str, Any]:
    """The options of several answers, each given once."""
    options: dict[str, Any] = {}
    for link in chain:
        for name, value in link.options.items():
            repeats = isinstance(value, list)
            options[name] = list(dict.fromkeys(options.get(name, []) + value)) if repeats else value
    return options


def advice(
    question: Question, read: Callable[[ReadOptions], xr.Dataset], options: ReadOptions
) -> str:
    """The message for a question: its cause, then each set of flags that works and what it gives.

    `read` reads the table under any options, and `options` are those that raised the question.
    """
    trials, lines = _Trials(read), list[str]()
    offers_per_choice = max(_MOST_OFFERS // max(len(question.choices), 1), 1)
    for answer in question.choices:
        for chain, counts in islice(trials.offers(question, options, (answer,)), offers_per_choice):
            flags = as_flags(_combined_options(chain))
            meanings = "; ".join(dict.fromkeys(link.meaning for link in chain if link.meaning))
            lines.append(f"{flags}: {in_brief(counts)}" + f" ({meanings})" * bool(meanings))
        if len(lines) >= _MOST_OFFERS:
            break
    if len(lines) == 1:
        return f"{question.cause} It can be read with {lines[0]}"
    if lines:
        return "\n  ".join([f"{question.cause} It can be read with any one of:", *lines])
    others = [cause for cause in trials.obstacles if cause != question.cause and "--" not in cause]
    if others:
        return f"{question.cause} Another reading stops too, because {others[0]}"
    return question.cause
