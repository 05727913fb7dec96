"""Training and applying Conv2LSTM, which estimates the parameters from a week of maps.

A *movie* is one simulated outbreak, as daily maps of cases. The network's targets are the
parameters scaled to lie between 0 and 1 on their training ranges.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from bayesepi.arrays import Array
from bayesepi.models.automaton.joint import AutomatonJoint
from bayesepi.models.automaton.movies import Movies
from bayesepi.models.automaton.network import ESTIMATED, FRAMES, MOVIE_DAYS, Ranges, r_squared
from bayesepi.models.automaton.neural.layers import Conv2LSTM, Encoder
from bayesepi.models.automaton.neural.training import Trainer, chunks

# The number of overlapping weeks in a movie.
_WEEKS = MOVIE_DAYS - FRAMES + 1
# An output this near 0 or 1 suggests a value outside the training range.
_EDGE = 0.03


class PointTrainer(Trainer[Conv2LSTM]):
    """Trains on weeks of 30-day movies with random movement, and holds out whole movies."""

    kind = "conv2lstm"
    title = "Conv2LSTM"

    @cached_property
    def ranges(self) -> Ranges:
        """The ranges from which the training parameters are drawn."""
        return Ranges.of(self.settings.around)

    def description(self) -> dict[str, Any]:
        """Return the settings that identify a training run, without the setting of transmission.

        Unless the ranges are wide, training starts from the real first maps, so those are included.
        """
        described = super().description() | {"transmission": None}
        if self.ranges.wide:
            return described
        first = self.maker.real_first_maps(1)
        return described | {"first": [array.tolist() for array in first]}

    def untrained(self) -> Conv2LSTM:
        encoder = Encoder(self.settings, self.maker.squares, noisy=self.ranges.wide)
        return Conv2LSTM(encoder, len(ESTIMATED))

    def simulate(self, count: int, rng: np.random.Generator) -> tuple[Movies, Array]:
        """Simulate `count` training movies, which are runs of daily maps, at a constant rate.

        Also returns the targets, shape (movie, parameter): the estimated parameters, uniform on 0
        to 1 before they are mapped to their ranges. The others come from their priors. With wide
        ranges, the first maps are random and the reports are noisy.
        """
        maker, wide = self.maker, self.ranges.wide
        first = maker.random_first_maps(count, rng) if wide else maker.real_first_maps(count)
        scaled = rng.random((count, len(ESTIMATED)))
        settings = self.maps.model.settings_for(1)
        parameters = AutomatonJoint(self.maps, settings | {"growth_sd": 0.0}).draw(count, rng)
        parameters |= self.ranges.values(scaled, first.level)
        levels = np.zeros(MOVIE_DAYS, dtype=int)
        return maker.film(parameters, first, levels, rng, noisy=wide, random_movement=True), scaled

    @cached_property
    def movies(self) -> tuple[Movies, Array]:
        """All the movies, and their scaled parameters. The first are held out."""
        return self.finite_movies(self.settings.movies, "movies")

    def examples(self, epoch: int) -> tuple[Movies, Array]:
        """Return one week of each movie that is not held out, with its scaled parameters."""
        movies, scaled = self.movies
        chosen = np.arange(self.held_out, len(scaled))
        # The stride of 5 is coprime to _WEEKS, so that many epochs show each week of a movie once.
        days = (self.rng("weeks").integers(_WEEKS, size=chosen.size) + 5 * epoch) % _WEEKS
        batches = [movies.weeks(chosen[chunk], days[chunk]) for chunk in chunks(chosen.size)]
        return Movies.joined(batches), scaled[chosen]

    def scores(self, network: Conv2LSTM) -> dict[str, Any]:
        """Return R² on the held-out movies: by week, by a movie's mean, and the best possible."""
        movies, scaled = self.movies
        true = scaled[: self.held_out]
        outputs = np.array([_outputs(network, _weeks_of(movies, i)) for i in range(len(true))])
        return {
            "r_squared": r_squared(true.repeat(_WEEKS, axis=0), outputs.reshape(-1, true.shape[1])),
            "r_squared_of_movies": r_squared(true, outputs.mean(axis=1)),
            "ceiling": r_squared(true, self.ranges.best(true)),
        }

    def held_out_estimates(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the true and the estimated parameters, from one week of each held-out movie."""
        movies, scaled = self.movies
        chosen = np.arange(self.held_out)
        weeks = (movies.weeks(chosen[at], chosen[at] % _WEEKS) for at in chunks(chosen.size))
        outputs = np.concatenate([_outputs(self.trained[0], batch) for batch in weeks])
        level = movies.level[chosen]
        return self.ranges.values(scaled[chosen], level), self.ranges.values(outputs, level)

    def estimate(self) -> tuple[dict[str, float], list[str]]:
        """Return the mean estimate over the counts' first weeks, and any reasons to doubt it."""
        real = self.maker.real()
        weeks = _weeks_of(real, 0)
        scaled = _outputs(self.trained[0], weeks).mean(axis=0)
        at_edge = [k for k, v in zip(ESTIMATED, scaled, strict=True) if not _EDGE < v < 1 - _EDGE]
        anomalies = self.unlike_training(weeks) + [f"{k} at the end of its range" for k in at_edge]
        return {
            k: float(v) for k, v in self.ranges.values(scaled, real.level[0]).items()
        }, anomalies


def _weeks_of(movies: Movies, index: int) -> Movies:
    """Return the overlapping weeks of one movie as a batch, up to the length used in training."""
    days = np.arange(min(movies.new.shape[1] - FRAMES + 1, _WEEKS))
    return movies.weeks(np.full(days.size, index), days)


@torch.no_grad()
def _outputs(network: Conv2LSTM, weeks: Movies) -> Array:
    """Return the network's scaled estimates, shape (week, parameter)."""
    return np.asarray(network(weeks).cpu().double().numpy())
