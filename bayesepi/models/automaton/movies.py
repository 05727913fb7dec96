"""Simulated outbreaks on a map, for training the neural estimators."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesepi.arrays import Array
from bayesepi.core.reporting import weekday_factors
from bayesepi.counts.maps.region_map import lattice_shares
from bayesepi.errors import InputError
from bayesepi.models.automaton.correction import Reporter
from bayesepi.models.automaton.dynamics import CONTRASTS, rates_by_level
from bayesepi.models.automaton.map_counts import WEEK, MapCounts, starting_point
from bayesepi.probability.algebra import NUMPY

# A first map's cases in a week, in all regions: from a handful to this share of the people.
_FEWEST_RECENT, _MOST_RECENT = 3, 0.02
# The spread of a first map's log incidence, and the weeks' worth of cases that came before it.
_UNEVEN, _HISTORY = (0.2, 2.5), (1, 100)
_MOST_SMOOTHING = 6


class Movies(NamedTuple):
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
        return Movies(*(array[chosen] for array in self))

    def weeks(self, chosen: Array, days: Array) -> "Movies":
        """The week from each of these days, of each of these movies."""
        new = self.new[chosen]
        earlier = np.arange(new.shape[1]) < days[:, None]
        cases = self.cases[chosen] + np.einsum("md,mds->ms", earlier.astype(new.dtype), new)
        shown = np.take_along_axis(new, (days[:, None] + np.arange(WEEK))[..., None], axis=1)
        return Movies(shown, cases, self.spread[chosen], self.level[chosen], days)

    @classmethod
    def joined(cls, batches: Iterable["Movies"]) -> "Movies":
        """All of the batches' movies."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))


class FirstMaps(NamedTuple):
    """Over (movie, region): all `cases` so far, and the `spread`; and each movie's `level`."""

    cases: Array
    spread: Array
    level: Array


class MovieMaker:
    """Makes movies on a map. Only `real_first_maps` and `real` look at its counts."""

    def __init__(self, maps: MapCounts) -> None:
        self.maps, self.model, self.cells = maps, maps.model, maps.cells
        if not all(place.squares for place in self.cells.map.places):
            raise InputError(
                "A network looks at pictures of the map, and a table of neighbours does not say "
                "where regions lie. Give --map a GeoJSON file or a lattice. Or use NUTS, and "
                'method="exponential" for an estimate.'
            )
        self.squares, self.pictured = lattice_shares(self.cells.map)

    def real_first_maps(self, count: int) -> FirstMaps:
        """The counts' first map, so many times."""
        maps = self.maps
        level = starting_point("recent", maps.recent, maps.cases, self.cells.populations)[1]
        cases, spread = np.tile(maps.cases, (count, 1)), np.tile(maps.spread, (count, 1))
        return FirstMaps(cases, spread, np.full(count, level))

    def random_first_maps(self, count: int, rng: np.random.Generator) -> FirstMaps:
        """Maps from a few scattered cases to a full wave, and from even to clustered."""

        def log_uniform(low: float, high: float) -> Array:
            return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))

        cells, people = self.cells, self.cells.populations
        routes, size = cells.even_routes, cells.people.size
        links = (routes.origins, routes.destinations)
        beside = sparse.csr_array((routes.shares, links), (size, size))
        field = rng.standard_normal((count, size))
        passes = rng.integers(_MOST_SMOOTHING + 1, size=(count, 1))
        for done in range(_MOST_SMOOTHING):
            field = np.where(passes > done, (field + field @ beside.T) / 2, field)
        field = field @ cells.on.T / np.sqrt((field**2).mean(axis=1, keepdims=True))
        field += rng.random((count, 1)) * rng.standard_normal(field.shape)
        shares = people * np.exp(log_uniform(*_UNEVEN) * field)
        shares /= shares.sum(axis=1, keepdims=True)
        most = max(_MOST_RECENT * people.sum(), 2 * _FEWEST_RECENT)
        weekly = np.minimum(log_uniform(_FEWEST_RECENT, most) * shares, people / 10)
        recent = rng.poisson(weekly).astype(float)
        recent[np.arange(count), shares.argmax(axis=1)] += ~recent.any(axis=1)
        earlier = rng.poisson(np.minimum(weekly * log_uniform(*_HISTORY), people / 5))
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
        start = cells.seeded(p["undiagnosed"], first.cases, first.spread, NUMPY)
        rates = rates_by_level(p, levels.max() + 1, NUMPY)
        runs = self.maps.automaton.runs(rates, levels, start, rng if random_movement else None)
        by_day = np.stack([run.tallies[:, 0].T for run in runs], axis=1)
        if noisy:
            finite = np.isfinite(by_day[0, :, :1])
            single = {name: draws[:, None] for name, draws in p.items() if draws.ndim == 1}
            reporter = Reporter(self.model.noise_model, single, rng)
            factors = np.ones(levels.size)
            if CONTRASTS in p:
                factors = weekday_factors(p[CONTRASTS], NUMPY)[:, np.arange(levels.size) % WEEK]
            frames = []
            for day, new in enumerate(np.nan_to_num(by_day)):
                mean = new @ cells.back.T * factors[..., day, None] + self.model.floor
                reports = reporter.draw(mean, day, day + 1)
                frames.append(np.where(finite, reports @ self.pictured, np.nan))
        else:
            frames = [new if cells.map.on_lattice else new @ self.pictured for new in by_day]
        return self._movies(np.stack(frames, axis=1), first)

    def real(self) -> Movies:
        """The real reports, as one movie."""
        maps = self.maps
        if (gaps := np.flatnonzero(maps.present.sum(axis=1) < maps.days)).size:
            cause = "they are not daily" if maps.period > 1 else f"{maps.regions[gaps[0]]} has gaps"
            raise InputError(
                f"A network needs every region's report of every day, but {cause}. Use NUTS, and "
                'method="exponential" for an estimate, which take any reports.'
            )
        return self._movies((maps.daily.T @ self.pictured)[None], self.real_first_maps(1))

    def _movies(self, new: Array, first: FirstMaps) -> Movies:
        cases, spread = first.cases @ self.pictured, first.spread @ self.pictured
        arrays = (new, cases, spread, first.level, np.zeros(len(new)))
        return Movies(*(np.asarray(array, dtype=np.float32) for array in arrays))
