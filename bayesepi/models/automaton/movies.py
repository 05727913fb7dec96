"""Simulated outbreaks on a map, for training the neural estimators.

A *movie* is a run of daily pictures of new cases, in which a pixel is a square of the map's
lattice. It starts from a *first map*: the cases so far, and where the undiagnosed are.
"""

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

# A first map's cases in a week, in all regions, run from a handful to a share of the people.
_FEWEST_RECENT = 3
_MOST_RECENT_SHARE = 0.02
# The range of the standard deviation of log incidence across regions.
_LOG_INCIDENCE_SD = (0.2, 2.5)
# The range of the number of weeks' worth of cases that came earlier.
_EARLIER_WEEKS = (1, 100)
# The most times that a random field is averaged with its neighbours, which makes it cluster.
_MOST_SMOOTHING_PASSES = 6


class Movies(NamedTuple):
    """A batch of movies.

    Attributes
    ----------
    new
        New cases, shape (movie, day, square).
    cases, spread
        The cases reported before, and the initial shares of the undiagnosed, shape (movie, square).
    level
        The cases a day in all regions before the automaton started, shape (movie,).
    day
        The days from that start to the first day of `new`, shape (movie,).
    """

    new: Array
    cases: Array
    spread: Array
    level: Array
    day: Array

    def take(self, chosen: Any) -> "Movies":
        """Return the movies at an index, slice or mask."""
        return Movies(*(array[chosen] for array in self))

    def weeks(self, chosen: Array, days: Array) -> "Movies":
        """Cut from each chosen movie the week that starts on its entry of `days`."""
        new = self.new[chosen]
        earlier = np.arange(new.shape[1]) < days[:, None]
        cases = self.cases[chosen] + np.einsum("md,mds->ms", earlier.astype(new.dtype), new)
        shown = np.take_along_axis(new, (days[:, None] + np.arange(WEEK))[..., None], axis=1)
        return Movies(shown, cases, self.spread[chosen], self.level[chosen], days)

    @classmethod
    def joined(cls, batches: Iterable["Movies"]) -> "Movies":
        """Concatenate batches of movies."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))


class FirstMaps(NamedTuple):
    """The initial states of a batch of movies.

    `cases` (so far) and `spread` (shares of the undiagnosed) have shape (movie, region). `level` is
    each movie's recent cases a day in all regions.
    """

    cases: Array
    spread: Array
    level: Array


class MovieMaker:
    """Makes movies on a map. Only `real_first_maps` and `real` look at its counts.

    `squares` has the row and column of each inhabited square, and `pictured` has the share of each
    region in each square, shape (region, square).
    """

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
        """Return `count` copies of the first map of the real counts."""
        maps = self.maps
        level = starting_point("recent", maps.recent, maps.cases, self.cells.populations)[1]
        cases, spread = np.tile(maps.cases, (count, 1)), np.tile(maps.spread, (count, 1))
        return FirstMaps(cases, spread, np.full(count, level))

    def random_first_maps(self, count: int, rng: np.random.Generator) -> FirstMaps:
        """Draw first maps, from a few scattered cases to a full wave, and from even to clustered.

        Log incidence is a Gaussian field that is smoothed over neighbouring cells, plus independent
        noise by region. The cases are Poisson.
        """

        def log_uniform(low: float, high: float) -> Array:
            return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))

        cells, people = self.cells, self.cells.populations
        routes, size = cells.even_routes, cells.people.size
        links = (routes.origins, routes.destinations)
        neighbour_mean = sparse.csr_array((routes.shares, links), (size, size))
        field = rng.standard_normal((count, size))
        passes = rng.integers(_MOST_SMOOTHING_PASSES + 1, size=(count, 1))
        for done in range(_MOST_SMOOTHING_PASSES):
            field = np.where(passes > done, (field + field @ neighbour_mean.T) / 2, field)
        field = field @ cells.region_to_cell.T / np.sqrt((field**2).mean(axis=1, keepdims=True))
        field += rng.random((count, 1)) * rng.standard_normal(field.shape)
        shares = people * np.exp(log_uniform(*_LOG_INCIDENCE_SD) * field)
        shares /= shares.sum(axis=1, keepdims=True)
        most = max(_MOST_RECENT_SHARE * people.sum(), 2 * _FEWEST_RECENT)
        weekly = np.minimum(log_uniform(_FEWEST_RECENT, most) * shares, people / 10)
        recent = rng.poisson(weekly).astype(float)
        # A map with no case gets one, in its likeliest region.
        recent[np.arange(count), shares.argmax(axis=1)] += ~recent.any(axis=1)
        earlier = rng.poisson(np.minimum(weekly * log_uniform(*_EARLIER_WEEKS), people / 5))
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
        """Simulate a movie for each set of parameters. One that blows up is NaN.

        `levels` gives the index of each day's infection rate, and day 0 is a Monday. With `noisy`
        the pictures are of regions' reports, with their noise, weekday effect and local correction.
        Otherwise they are of the exact diagnoses.
        """
        cells = self.cells
        start = cells.seeded(p["undiagnosed"], first.cases, first.spread, NUMPY)
        rates = rates_by_level(p, levels.max() + 1, NUMPY)
        runs = self.maps.automaton.runs(rates, levels, start, rng if random_movement else None)
        by_day = np.stack([run.tallies[:, 0].T for run in runs], axis=1)
        if noisy:
            finite = np.isfinite(by_day[0, :, :1])
            scalars = {name: draws[:, None] for name, draws in p.items() if draws.ndim == 1}
            reporter = Reporter(self.model.noise_model, scalars, rng)
            factors = np.ones(levels.size)
            if CONTRASTS in p:
                factors = weekday_factors(p[CONTRASTS], NUMPY)[:, np.arange(levels.size) % WEEK]
            frames = []
            for day, new in enumerate(np.nan_to_num(by_day)):
                mean = new @ cells.cell_to_region.T * factors[..., day, None] + self.model.floor
                reports = reporter.draw(mean, day, day + 1)
                frames.append(np.where(finite, reports @ self.pictured, np.nan))
        else:
            frames = [new if cells.map.on_lattice else new @ self.pictured for new in by_day]
        return self._movies(np.stack(frames, axis=1), first)

    def real(self) -> Movies:
        """Return the real reports as one movie. They must be daily and complete."""
        maps = self.maps
        if (gaps := np.flatnonzero(maps.present.sum(axis=1) < maps.days)).size:
            cause = "they are not daily" if maps.period > 1 else f"{maps.regions[gaps[0]]} has gaps"
            raise InputError(
                f"A network needs every region's report of every day, but {cause}. Use NUTS, and "
                'method="exponential" for an estimate, which take any reports.'
            )
        return self._movies((maps.daily.T @ self.pictured)[None], self.real_first_maps(1))

    def _movies(self, new: Array, first: FirstMaps) -> Movies:
        """Pack pictures of new cases with their first maps, in single precision."""
        cases, spread = first.cases @ self.pictured, first.spread @ self.pictured
        arrays = (new, cases, spread, first.level, np.zeros(len(new)))
        return Movies(*(np.asarray(array, dtype=np.float32) for array in arrays))
