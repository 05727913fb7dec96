"""Conv2LSTM: the automaton's parameters from a week of maps."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from bayesepi.arrays import Array
from bayesepi.models.automaton.joint import AutomatonJoint
from bayesepi.models.automaton.movies import Movies
from bayesepi.models.automaton.network import ESTIMATED, FRAMES, MOVIE_DAYS, Ranges, r_squared
from bayesepi.models.automaton.neural.layers import Conv2LSTM, Encoder
from bayesepi.models.automaton.neural.training import Trainer, chunks, sound

_WEEKS = MOVIE_DAYS - FRAMES + 1
# An output this near 0 or 1 may have wanted to go further.
_EDGE = 0.03


class PointTrainer(Trainer[Conv2LSTM]):
    """Trains on weeks of 30-day movies with random movement, and holds out whole movies."""

    kind, title = "conv2lstm", "Conv2LSTM"

    @cached_property
    def ranges(self) -> Ranges:
        """What the parameters are drawn from."""
        return Ranges.of(self.settings.around)

    def description(self) -> dict[str, Any]:
        described = super().description() | {"transmission": None}
        if self.ranges.wide:
            return described
        first = self.studio.own_first_maps(1)
        return described | {"first": [own.tolist() for own in vars(first).values()]}

    def untrained(self) -> Conv2LSTM:
        encoder = Encoder(self.settings, self.studio.squares, noisy=self.ranges.wide)
        return Conv2LSTM(encoder, len(ESTIMATED))

    def _some_movies(self, count: int, rng: np.random.Generator) -> tuple[Movies, Array]:
        studio, wide = self.studio, self.ranges.wide
        first = studio.random_first_maps(count, rng) if wide else studio.own_first_maps(count)
        scaled = rng.random((count, len(ESTIMATED)))
        settings = self.maps.model.settings_for(1)
        parameters = AutomatonJoint(self.maps, settings | {"growth_sd": 0.0}).draw(count, rng)
        parameters |= self.ranges.values(scaled, first.level)
        levels = np.zeros(MOVIE_DAYS, dtype=int)
        movies = studio.film(parameters, first, levels, rng, noisy=wide, random_movement=True)
        kept = sound(movies)
        return movies.take(kept), scaled[kept]

    @cached_property
    def movies(self) -> tuple[Movies, Array]:
        """All the movies, and their scaled parameters. The first are held out."""
        parts = [
            self._some_movies(own.stop - own.start, self.rng("movies", own.start))
            for own in chunks(self.settings.movies)
        ]
        return Movies.joined([own for own, _ in parts]), np.concatenate([own for _, own in parts])

    def examples(self, epoch: int) -> tuple[Movies, Array]:
        movies, scaled = self.movies
        chosen = np.arange(self.held_out, len(scaled))
        # In so many epochs each movie shows each of its weeks once.
        days = (self.rng("weeks").integers(_WEEKS, size=chosen.size) + 5 * epoch) % _WEEKS
        parts = [movies.weeks(chosen[own], days[own]) for own in chunks(chosen.size)]
        return Movies.joined(parts), scaled[chosen]

    def scores(self, network: Conv2LSTM) -> dict[str, Any]:
        """R² over every week of the held-out movies, and of each movie's mean over its weeks."""
        movies, scaled = self.movies
        true = scaled[: self.held_out]
        found = np.array([_outputs(network, _weeks_of(movies, own)) for own in range(len(true))])
        return {
            "r_squared": r_squared(true.repeat(_WEEKS, axis=0), found.reshape(-1, true.shape[1])),
            "r_squared_of_movies": r_squared(true, found.mean(axis=1)),
            "ceiling": r_squared(true, self.ranges.best(true)),
        }

    def estimate(self) -> tuple[dict[str, float], list[str]]:
        """The mean estimate over the map's first weeks, and any reasons to doubt it."""
        real = self.studio.real()
        weeks = _weeks_of(real, 0)
        scaled = _outputs(self.trained[0], weeks).mean(axis=0)
        doubts = self.unlike_training(weeks) + [
            f"{name} at the end of its range"
            for name, own in zip(ESTIMATED, scaled, strict=True)
            if not _EDGE < own < 1 - _EDGE
        ]
        return {k: float(v) for k, v in self.ranges.values(scaled, real.level[0]).items()}, doubts


def _weeks_of(movies: Movies, index: int) -> Movies:
    days = np.arange(min(movies.new.shape[1] - FRAMES + 1, _WEEKS))
    return movies.weeks(np.full(days.size, index), days)


@torch.no_grad()
def _outputs(network: Conv2LSTM, weeks: Movies) -> Array:
    found: Array = network(weeks).cpu().double().numpy()
    return found
