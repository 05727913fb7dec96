"""Measures, such as closures, that multiply transmission while they are in force.

A spell is one row of the table of measures: a measure, its region, and its first and last day.
"""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import (
    DatedEffect,
    Deviations,
    Factor,
    Frame,
    pooled_factors,
    slug_of,
    unpooled_if_one_region,
)
from bayesepi.core.phrases import day
from bayesepi.core.statements import checksum
from bayesepi.counts.groups import place_and_group
from bayesepi.counts.maps.region_map import plain_name
from bayesepi.counts.measures import Spell, read_measures
from bayesepi.errors import InputError, check_known, listing
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting

NEUTRAL = "neutral"
SPARSE = "sparse"
_FACTOR_PRIOR = Prior.around(1, 0.5)
_REGIONAL_SD_PRIOR = Prior.around(0.1, 0.75)
# Under the sparse prior, all measures together raise transmission by at most this factor.
_MOST_HARM = 1.05
# A specification summarises a table that has more rows than this.
_MOST_LISTED = 12


def _folded(region: str) -> str:
    """A region's name without its case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", plain_name(region))))


def _places(regions: Sequence[str]) -> set[str]:
    """Return the names by which a spell may refer to these regions, their places or groups."""
    return {part for region in regions for part in (region, *place_and_group(region))}


def _applies(spell: Spell, region: str) -> bool:
    """Return whether a spell holds in a region: everywhere, or by its name, place or group.

    A region may be one group, such as an age group, within a place.
    """
    return spell.region in (None, region, *place_and_group(region))


@dataclass(frozen=True)
class Measures(DatedEffect):
    """Interventions: Σ log factor[measure] × (1 while it is in force in the region, else 0).

    Parameters
    ----------
    table
        A file or a DataFrame with the columns `region`, `measure`, `from` and perhaps `until`,
        the last day in force. A row with no region holds everywhere.
    pooled
        Let each region's log factors deviate from the shared ones, by `measure_sd`.
    prior
        "neutral" gives each `NAME_factor` a 95% range of 0.38 to 2.7. "sparse" is Flaxman et
        al.'s: of K measures, each has the log factor log(1.05) / K − `NAME_cut`, with a
        Gamma(1 / K, 1) cut. It expects measures to do no harm, and a few to do all the good.

    Examples
    --------
    >>> table = pd.DataFrame({"measure": ["School closure"], "from": ["2020-03-16"]})
    >>> list(be.effects.Measures(table).default_priors())
    ['school_closure_factor']
    """

    kind = "measures"

    table: Any
    pooled: bool = False
    prior: str = NEUTRAL

    def __post_init__(self) -> None:
        check_known("prior of the measures", [self.prior], (NEUTRAL, SPARSE))
        self._set(table=read_measures(self.table))
        if len(set(map(slug_of, self.first_dates))) < len(self.first_dates):
            raise InputError(
                f"Some of the measures {listing(self.first_dates)} differ only in case or "
                "punctuation. Spell each in one way."
            )

    @cached_property
    def first_dates(self) -> dict[str, Any]:
        """The earliest date on which each measure is in force in any region, by its name."""
        first: dict[str, Any] = {}
        for spell in self.table:
            first[spell.measure] = min(spell.first, first.get(spell.measure, spell.first))
        return {name: pd.Timestamp(date) for name, date in first.items()}

    def default_priors(self) -> dict[str, Setting]:
        """Return the prior of each measure's factor, and of the sd between regions if pooled.

        With the sparse prior, each of the n measures has instead a cut in log transmission, which
        is Gamma(1 / n, 1). The cuts then sum to an Exponential(1), whatever n is.
        """
        slugs = list(map(slug_of, self.first_dates))
        priors: dict[str, Setting] = {f"{slug}_factor": _FACTOR_PRIOR for slug in slugs}
        if self.prior == SPARSE:
            priors = {f"{slug}_cut": Prior("Gamma", alpha=1 / len(slugs), beta=1) for slug in slugs}
        return priors | ({"measure_sd": _REGIONAL_SD_PRIOR} if self.pooled and slugs else {})

    def deviations(self) -> dict[str, Deviations]:
        names = (f"{slug_of(name)}_deviation" for name in self.first_dates if self.pooled)
        return dict.fromkeys(names, Deviations("measure_sd", ("region",)))

    @cached_property
    def _spells(self) -> dict[tuple[str, str | None], list[Spell]]:
        """The rows of the table, by measure and region."""
        spells: dict[tuple[str, str | None], list[Spell]] = {}
        for spell in self.table:
            spells.setdefault((spell.measure, spell.region), []).append(spell)
        return spells

    def spells_in(self, region: str) -> list[Spell]:
        """Return the rows of the table that hold in a region."""
        return [spell for spell in self.table if _applies(spell, region)]

    def in_force(self, name: str, frame: Frame) -> Array:
        """Return whether the named measure is in force, as Booleans of shape (region, day).

        A spell includes its first and last dates, and with no last date it never ends. It applies
        to a region if it names that region, its place or its group, or names no region.
        """
        first_date = np.datetime64(frame.first_date, "D")
        dates = first_date + np.arange(frame.days)
        active = np.zeros((len(frame.regions), frame.days), dtype=bool)
        for row, region in zip(active, frame.regions, strict=True):
            for place in {None, region, *place_and_group(region)}:
                for spell in self._spells.get((name, place), ()):
                    last = np.datetime64(spell.last) if spell.last else dates[-1]
                    row |= (dates >= np.datetime64(spell.first)) & (dates <= last)
        return active

    def _shared_log_factor(self, name: str, p: Values, log: Any) -> Tensor:
        """Return a measure's log factor, or if pooled its mean over regions. Shape (…, 1, 1)."""
        if self.prior == SPARSE:
            return math.log(_MOST_HARM) / len(self.first_dates) - p[f"{slug_of(name)}_cut"]
        return log(p[f"{slug_of(name)}_factor"])

    def part(self, name: str, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """Return one measure's term in log transmission, shape (…, region, day).

        The term is log factor + deviation[region] while the measure is in force, and 0 otherwise.
        Only pooled measures have the deviation.
        """
        log_factor = self._shared_log_factor(name, p, xp.log)
        if self.pooled:
            log_factor = log_factor + p[f"{slug_of(name)}_deviation"]
        return log_factor * frame.kept(self, name, lambda: 1.0 * self.in_force(name, frame))

    def factors(self, p: Values, frame: Frame) -> list[Factor]:
        """Return draws of each measure's log factor: the shared one, and regional ones if pooled.

        A region has a row only for the measures that are listed for it.

        Parameters
        ----------
        p, frame
            The posterior's draws, each over (draw, region, entry), and the fitted days.
        """
        rows = []
        for name in self.first_dates:
            deviations = p[f"{slug_of(name)}_deviation"] if self.pooled else None
            spells = [spell for spell in self.table if spell.measure == name]
            rows += [
                row
                for row in pooled_factors(
                    name, self._shared_log_factor(name, p, np.log), deviations, frame
                )
                if row.region is None or any(_applies(spell, row.region) for spell in spells)
            ]
        return rows

    def shifted(self, name: str, days: int) -> Self:
        table = [spell.later(days) if spell.measure == name else spell for spell in self.table]
        return replace(self, table=table)

    def spelt_as(self, regions: Sequence[str]) -> Self:
        """Return a copy whose regions are spelt as these are, where only case or accents differ."""
        places = _places(regions)
        spellings = {_folded(place): place for place in sorted(places)}
        table = [
            spell._replace(region=spellings.get(_folded(spell.region), spell.region))
            if spell.region and spell.region not in places
            else spell
            for spell in self.table
        ]
        return replace(self, table=table)

    def settled(self, counts: xr.Dataset) -> Self:
        """Return a copy whose regions are spelt as in the counts. Refuse it if none match."""
        regions = list(map(str, counts["region"].values))
        spelt = self.spelt_as(regions)
        if spelt.table and {None, *_places(regions)}.isdisjoint(one.region for one in spelt.table):
            named = dict.fromkeys(spell.region for spell in self.table)
            raise InputError(
                f"The measures are for {listing(named, 4)}, but the counts are of "
                f"{listing(regions, 4)}. Spell the regions alike, or leave a measure's region "
                "empty for it to hold everywhere."
            )
        effect: Self = unpooled_if_one_region(spelt, counts)
        return effect

    def known_on(self, date: Any) -> Self:
        """Return a copy without the starts and ends of measures after `date`, for a backtest."""
        today = f"{date:%Y-%m-%d}"
        begun = (spell for spell in self.table if spell.first <= today)
        # An end that is still to come was not known, so the measure stays in force.
        table = [
            spell._replace(last=None) if (spell.last or today) > today else spell for spell in begun
        ]
        return replace(self, table=table)

    def notices(self, regions: Sequence[str], first_date: Any, last_date: Any) -> list[str]:
        """Warn of regions in the table that are not fitted, and of fitted ones with no measure."""
        places = {None, *_places(regions)}
        named = dict.fromkeys(spell.region for spell in self.table)
        unknown = [region for region in named if region not in places]
        unlisted = [
            region
            for region in regions
            if named.keys().isdisjoint({region, *place_and_group(region)})
        ]
        sentences = []
        if unknown:
            hint = f" Is one of them {listing(unlisted, 4)}, spelt otherwise?" if unlisted else ""
            sentences.append(
                f"The measures of {listing(unknown)} are not used, as no such region is fitted."
                + hint
            )
        if unlisted and None not in named:
            sentences.append(f"No measure is listed for {listing(unlisted)}, so none acts there.")
        return sentences

    @property
    def meanings(self) -> dict[str, str]:
        """A short description of each measure's parameters and the sd between regions, by name."""
        meanings = {"measure_sd": "how far a measure's log factor differs between regions"}
        for name in self.first_dates:
            meanings[f"{slug_of(name)}_factor"] = f"the factor on transmission of {name}"
            meanings[f"{slug_of(name)}_cut"] = f"the fall in log transmission from {name}"
        return meanings

    def specification(self, last_date: Any) -> list[str]:
        """Describe the measures for a paper's methods: every spell, or a summary if many."""

        def written(spell: Spell) -> str:
            where = f" in {spell.region}" if spell.region else ""
            until = f" to {day(spell.last)}" if spell.last else ""
            return f"{spell.measure}{where} from {day(spell.first)}{until}"

        spells = "; ".join(map(written, self.table))
        if len(self.table) > _MOST_LISTED:
            firsts = (f"{name}, first on {day(date)}" for name, date in self.first_dates.items())
            spells = f"{'; '.join(firsts)} ({len(self.table)} spells, {checksum(self.table)})"
        return [*self.assumptions(last_date), f"The measures are: {spells}."]

    def assumptions(self, last_date: Any) -> list[str]:
        """Describe how the measures act on transmission, and any sparse prior, for the report."""
        where = "that varies about a shared one" if self.pooled else "that is the same everywhere"
        sentences = [
            f"Each measure multiplies transmission from its first day by a factor {where}. One "
            "with no last day stays in force throughout the forecast."
        ]
        if self.prior == SPARSE:
            sentences.append(
                "The prior expects measures to do no harm, and a few to do all the good."
            )
        return sentences
