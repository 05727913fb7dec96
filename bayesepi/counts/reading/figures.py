"""A measure while its kind is judged: a sample of its values, and what its header hints."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import COUNT_KINDS, UNITS, ReadOptions
from bayesepi.counts.reading import evidence, hints, vocabulary
from bayesepi.counts.reading.hints import Hint
from bayesepi.counts.reading.measures import Measure

COUNT = "count"
_REGIONS_SAMPLED = 30


@dataclass(eq=False)
class Figures:
    """A measure while it is judged. `values` is a sample of it, over (region, date)."""

    measure: Measure
    values: Array
    hint: Hint | None
    # `COUNT`, one of the `UNITS`, "level", "concentration" or "measurement".
    kind: str = COUNT
    # The reason to leave it out, if there is one.
    left_out: str = ""
    # Whether it is a count that may have fractions.
    exact: bool = False
    # Whether its kind is the user's word.
    stated: bool = False
    # The name that the user gave it, if any.
    given_name: str | None = None

    @property
    def header(self) -> str:
        return self.measure.header

    @property
    def is_named(self) -> bool:
        """Whether the header says what is counted, or that it is new or cumulative."""
        of_events = vocabulary.meaning(self.header).kind in COUNT_KINDS
        return vocabulary.names_a_signal(self.header) or of_events or not self.header

    @property
    def is_generic(self) -> bool:
        """Whether the header is no more than "n", "value" or "total"."""
        return not self.is_named and not vocabulary.meaning(self.header).signal

    @property
    def is_stacked(self) -> bool:
        """Whether the figures are some rows of a column, under a label, and not all of it."""
        return self.measure.header != self.measure.column

    @property
    def has_fractions(self) -> bool:
        """Whether so many figures have fractions that they cannot be slips."""
        return evidence.fraction_share(self.values) > 0.2

    @property
    def is_count(self) -> bool:
        return self.kind == COUNT and not self.left_out

    @property
    def name(self) -> str:
        """The signal's name. A figure that is not of events keeps the words of its header."""
        if self.given_name:
            return self.given_name
        if self.kind in (COUNT, *UNITS):
            return self.measure.meaning.signal
        return self.slug or self.kind

    @property
    def slug(self) -> str:
        """The column's header as a name. Under a column of signals, "value" adds nothing."""
        plain = self.measure.column and not vocabulary.meaning(self.measure.column).signal
        return vocabulary.slug(self.measure.label if plain else self.header)

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names by which a user may ask for this signal."""
        names = (self.name, self.header, self.measure.label, self.slug)
        return tuple(filter(None, names))

    def rename(self, signal: str) -> None:
        self.measure = replace(self.measure, meaning=replace(self.measure.meaning, signal=signal))


def figures_of(measures: Sequence[Measure], options: ReadOptions) -> tuple[list[Figures], bool]:
    """Each measure, ready to be judged; and whether the dates are a day apart."""
    year = dt.date.fromordinal(int(np.median(measures[0].day[:100_000]))).year
    samples, is_daily = _sampled(measures)
    pairs = zip(measures, samples, strict=True)
    return [Figures(one, values, _hint(one, year, options)) for one, values in pairs], is_daily


def _sampled(measures: Sequence[Measure]) -> tuple[list[Array], bool]:
    """Each measure over (region, date), in the regions with most rows; and whether it is daily."""
    regions = max(int(measure.region.max()) for measure in measures) + 1
    rows = np.sum([np.bincount(measure.region, minlength=regions) for measure in measures], axis=0)
    chosen = np.argsort(-rows, kind="stable")[:_REGIONS_SAMPLED]
    place = np.full(regions, -1)
    place[chosen] = np.arange(chosen.size)
    kept = [np.flatnonzero(place[measure.region] >= 0) for measure in measures]
    pairs = list(zip(measures, kept, strict=True))
    days = np.unique(np.concatenate([pd.unique(measure.day[at]) for measure, at in pairs]))
    samples = []
    for measure, at in pairs:
        values = np.full((chosen.size, days.size), np.nan)
        values[place[measure.region[at]], days.searchsorted(measure.day[at])] = measure.value[at]
        samples.append(values)
    return samples, days.size > 1 and bool(np.median(np.diff(days)) == 1)


def _hint(measure: Measure, year: int, options: ReadOptions) -> Hint | None:
    """A column that the user names as counts is judged only by its rows' label and its unit."""
    if options.count_column and not vocabulary.unit_in(measure.header):
        return hints.hint_of(measure.header.removesuffix(measure.column), year)
    return hints.hint_of(measure.header, year)
