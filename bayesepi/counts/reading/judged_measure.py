"""A measure while its kind is being judged: a sample of its values, and its header's hint.

A measure is one column of numbers, or the part of one that has a single label (see `measures`).
`judging` and `signals` fill in the fields of a `JudgedMeasure`.
"""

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
# The kind is judged on at most this many regions, to keep large tables quick.
_REGIONS_SAMPLED = 30


@dataclass(eq=False)
class JudgedMeasure:
    """A measure and the verdict on it so far. `values` is a sample of it, shape (region, date)."""

    measure: Measure
    values: Array
    # What the header suggests, or None if it could be that of counts.
    hint: Hint | None
    # `COUNT`, one of the `UNITS`, "level", "concentration" or "measurement".
    kind: str = COUNT
    # The reason to leave it out, if there is one.
    left_out: str = ""
    # Whether it is a count that may have fractions.
    allows_fractions: bool = False
    # Whether the user stated its kind.
    stated: bool = False
    # The name that the user gave it, if any.
    given_name: str | None = None

    @property
    def header(self) -> str:
        """The measure's header."""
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
        """Whether the measure is only a column's rows with one label, such as "deaths"."""
        return self.measure.header != self.measure.column

    @property
    def has_fractions(self) -> bool:
        """Whether over a fifth of the non-zero values have fractions, too many to be slips."""
        return evidence.fraction_share(self.values) > 0.2

    @property
    def is_count(self) -> bool:
        """Whether the measure is judged to be counts of events, and is not left out."""
        return self.kind == COUNT and not self.left_out

    @property
    def name(self) -> str:
        """The signal's name. A level, concentration or measurement keeps its header's words."""
        if self.given_name:
            return self.given_name
        if self.kind in (COUNT, *UNITS):
            return self.measure.meaning.signal
        return self.slug or self.kind

    @property
    def slug(self) -> str:
        """The header as a signal's name. A label stands alone if its column is only "value"."""
        plain = self.measure.column and not vocabulary.meaning(self.measure.column).signal
        return vocabulary.slug(self.measure.label if plain else self.header)

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names by which a user may ask for this signal."""
        names = (self.name, self.header, self.measure.label, self.slug)
        return tuple(filter(None, names))

    def rename(self, signal: str) -> None:
        """Set the name of the measure's signal."""
        self.measure = replace(self.measure, meaning=replace(self.measure.meaning, signal=signal))


def prepare_for_judging(
    measures: Sequence[Measure], options: ReadOptions
) -> tuple[list[JudgedMeasure], bool]:
    """Wrap each measure for judging, and say whether the dates are a day apart."""
    year = dt.date.fromordinal(int(np.median(measures[0].day[:100_000]))).year
    samples, is_daily = _sampled(measures)
    pairs = zip(measures, samples, strict=True)
    return [
        JudgedMeasure(measure, values, _hint(measure, year, options)) for measure, values in pairs
    ], is_daily


def _sampled(measures: Sequence[Measure]) -> tuple[list[Array], bool]:
    """Return each measure as a (region, date) array, and whether the dates are a day apart.

    All the arrays share their dates and their regions, which are those with most rows.
    """
    region_count = max(int(measure.region.max()) for measure in measures) + 1
    rows_by_region = np.sum(
        [np.bincount(measure.region, minlength=region_count) for measure in measures], axis=0
    )
    chosen = np.argsort(-rows_by_region, kind="stable")[:_REGIONS_SAMPLED]
    position_of_region = np.full(region_count, -1)
    position_of_region[chosen] = np.arange(chosen.size)
    kept = [np.flatnonzero(position_of_region[measure.region] >= 0) for measure in measures]
    pairs = list(zip(measures, kept, strict=True))
    days = np.unique(
        np.concatenate([pd.unique(measure.day[indices]) for measure, indices in pairs])
    )
    samples = []
    for measure, indices in pairs:
        values = np.full((chosen.size, days.size), np.nan)
        values[
            position_of_region[measure.region[indices]], days.searchsorted(measure.day[indices])
        ] = measure.value[indices]
        samples.append(values)
    return samples, days.size > 1 and bool(np.median(np.diff(days)) == 1)


def _hint(measure: Measure, year: int, options: ReadOptions) -> Hint | None:
    """Return what a measure's header suggests. `year` is that of the table's median date.

    A column that the user names as counts is judged only by its rows' label and its unit.
    """
    if options.count_column and not vocabulary.unit_in(measure.header):
        return hints.hint_of(measure.header.removesuffix(measure.column), year)
    return hints.hint_of(measure.header, year)
