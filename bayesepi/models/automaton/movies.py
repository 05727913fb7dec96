"""Simulated outbreaks on a map, for training the neural estimators."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from bayesepi.arrays import Array
from bayesepi.core.reporting import weekday_factors
from bayesepi.counts.maps.region_map import lattice_shares
from bayesepi.errors import InputError
from bayesepi.models.automaton.correction import Reporter
from bayesepi.models.automaton.dynamics import CONTRASTS, placed, rates_by_level, runs
from bayesepi.models.automaton.map_counts import WEEK, MapCounts, starting_point
from bayesepi.probability.algebra import NUMPY

# A first map's cases in a week, in all regions: from a handful to this share of the people.
_FEWEST_RECENT, _MOST_RECENT = 3, 0.02
# The spread of a first map's log incidence, and the weeks' worth of cases that came before it.
_UNEVEN, _HISTORY = (0.2, 2.5), (1, 100)
_MOST_SMOOTHING = 6


@dataclass(frozen=True)
class Movies:
    """Cases on the squares of a picture of the map.

    `new` is over (movie, day, square). `cases` (reported before) and `spread` (of the undiagnosed)
    are over (movie, square). `level` is the cases a day before the automaton started, and `day`
    counts the days from then to the first of `new`.
    """

    new: Array
    cases: Array
    spread: Array
    level: Array
    day: Array

    def take(self, chosen: Any) -> "Movies":
        """Some of the movies."""
        return Movies(*(getattr(self, own.name)[chosen] for own in fields(self)))

    def weeks(self, chosen: Array, days: Array) -> "Movies":
        """The week from each of these days, of each of these movies."""
        new = self.new[chosen]
        earlier = np.arange(new.shape[1]) < days[:, None]
        cases = self.cases[chosen] + np.einsum("md,mds->ms", earlier.astype(new.dtype), new)
        shown = np.take_along_axis(new, (days[:, None] + np.arange(WEEK))[..., None], axis=1)
        return Movies(shown, cases, self.spread[chosen], self.level[chosen], days)

    @classmethod
    def joined(cls, parts: list["Movies"]) -> "Movies":
        """All of the parts' movies."""
        return cls(*(np.concatenate([getattr(p, own.name) for p in parts]) for own in fields(cls)))


@dataclass(frozen=True)
class FirstMaps:
    """Over (movie, region): all `cases` so far, and the `spread`; and each movie's `level`."""

    cases: Array
    spread: Array
    level: Array


class Studio:
    """Makes movies on a map's map. Only `own_first_maps` and `real` look at its counts."""

    def __init__(self, maps: MapCounts) -> None:
        self.maps, self.model, self.cells = maps, maps.model, maps.cells
        if not all(place.squares for place in self.cells.map.places):
            raise InputError(
                "A network looks at pictures of the map, and a table of neighbours does not say "
                "where regions lie. Give --map a GeoJSON file or a lattice. Or use NUTS, and "
                'method="exponential" for an estimate.'
            )
        self.squares, self.pictured = lattice_shares(self.cells.map)

    def own_first_maps(self, count: int) -> FirstMaps:
        """The map's first map, so many times."""
        maps = self.maps
        level = starting_point("recent", maps.recent, maps.cases, self.cells.populations)[1]
        cases, spread = (np.tile(own, (count, 1)) for own in (maps.cases, maps.spread))
        return FirstMaps(cases, spread, np.full(count, level))

    def random_first_maps(self, count: int, rng: np.random.Generator) -> FirstMaps:
        """Maps from a few scattered cases to a full wave, and from even to clustered."""
        cells, people = self.cells, self.cells.populations
        routes, size = cells.even_routes, cells.people.size
        beside = sparse.csr_array(
            (routes.shares, (routes.origins, routes.destinations)), (size, size)
        )
        field = rng.standard_normal((count, size))
        passes = rng.integers(_MOST_SMOOTHING + 1, size=(count, 1))
        for done in range(_MOST_SMOOTHING):
            field = np.where(passes > done, (field + field @ beside.T) / 2, field)
        field = field @ cells.on.T / np.sqrt((field**2).mean(axis=1, keepdims=True))
        field += rng.random((count, 1)) * rng.standard_normal(field.shape)
        shares = people * np.exp(log_uniform(rng, *_UNEVEN, (count, 1)) * field)
        shares /= shares.sum(axis=1, keepdims=True)
        most = max(_MOST_RECENT * people.sum(), 2 * _FEWEST_RECENT)
        weekly = np.minimum(
            log_uniform(rng, _FEWEST_RECENT, most, (count, 1)) * shares, people / 10
        )
        recent = rng.poisson(weekly).astype(float)
        recent[np.arange(count), shares.argmax(axis=1)] += ~recent.any(axis=1)
        earlier = rng.poisson(
            np.minimum(weekly * log_uniform(rng, *_HISTORY, (count, 1)), people / 5)
        )
        cases = np.minimum(recent + earlier, people / 2)
        return FirstMaps(cases, *starting_point(self.model.seeding, recent, cases, people))

    def film(
        self,
        p: Mapping[str, Array],
        first: FirstMaps,
        levels: Array,
        rng: np.random.Generator,
        *,
        noisy: bool,
        random_movement: bool,
    ) -> Movies:
        """A movie for each set of parameters. One that blew up is NaN. Day 0 is a Monday."""
        cells = self.cells
        cases = first.cases @ cells.on
        undiagnosed = placed(p["undiagnosed"], first.spread @ cells.on, cells.people - cases, NUMPY)
        rates = rates_by_level(p, levels.max() + 1, NUMPY)
        moving = rng if random_movement else None
        solved = runs(self.maps.automaton, rates, levels, undiagnosed, cases, moving)
        by_day = np.stack([own.tallies[:, 0].T for own in solved], axis=1)
        if noisy:
            sound = np.isfinite(by_day[0, :, :1])
            single = {name: own[:, None] for name, own in p.items() if own.ndim == 1}
            reporter = Reporter(self.model.noise_model, single, rng)
            factors = np.ones(levels.size)
            if CONTRASTS in p:
                weekdays = np.arange(levels.size) % WEEK
                factors = weekday_factors(p[CONTRASTS], NUMPY)[:, weekdays]
            frames = []
            for day, own in enumerate(np.nan_to_num(by_day)):
                mean = own @ cells.back.T * factors[..., day, None] + self.model.floor
                frames.append(
                    np.where(sound, reporter.draw(mean, day, day + 1) @ self.pictured, np.nan)
                )
        else:
            frames = [own if cells.map.on_lattice else own @ self.pictured for own in by_day]
        return self._movies(np.stack(frames, axis=1), first)

    def real(self) -> Movies:
        """The map's own reports, as one movie."""
        maps = self.maps
        gaps = (maps.present.sum(axis=1) < maps.days).nonzero()[0]
        if gaps.size:
            cause = "they are not daily" if maps.period > 1 else f"{maps.regions[gaps[0]]} has gaps"
            raise InputError(
                f"A network needs every region's report of every day, but {cause}. Use NUTS, and "
                'method="exponential" for an estimate, which take any reports.'
            )
        return self._movies((maps.daily.T @ self.pictured)[None], self.own_first_maps(1))

    def _movies(self, new: Array, first: FirstMaps) -> Movies:
        cases, spread = (own @ self.pictured for own in (first.cases, first.spread))
        arrays = (new, cases, spread, first.level, np.zeros(len(new)))
        return Movies(*(np.asarray(own, dtype=np.float32) for own in arrays))


def log_uniform(rng: np.random.Generator, low: float, high: float, shape: Any) -> Array:
    """Draws whose logarithm is uniform."""
    return np.asarray(np.exp(rng.uniform(np.log(low), np.log(high), shape)))
