"""Amortised neural posterior estimation for the automaton.

A normalising flow is trained once on *movies*, which are daily maps of cases simulated from the
priors. It then gives a posterior for any week of maps.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from bayesepi.arrays import Array
from bayesepi.core.reporting import WEEKDAY_CONTRASTS
from bayesepi.models.automaton.dynamics import CONTRASTS
from bayesepi.models.automaton.joint import AutomatonJoint, GrowthCoordinates
from bayesepi.models.automaton.map_counts import WEEK
from bayesepi.models.automaton.movies import Movies
from bayesepi.models.automaton.neural.layers import DensityEstimator, Encoder
from bayesepi.models.automaton.neural.training import Trainer, chunks

# The probability of the intervals whose coverage is scored.
LEVEL = 0.9
_DRAWS_TO_SCORE = 400


class PosteriorTrainer(Trainer[DensityEstimator]):
    """Trains the flow on the model that NUTS samples: the mean field, with its reporting noise.

    The daily totals fix the growth, the first cases and the weekdays far more tightly than a flow
    could learn. So it learns only how those differ from what a line through the log totals gives.
    """

    kind = "posterior"
    title = "the neural posterior"

    @cached_property
    def coordinates(self) -> GrowthCoordinates:
        """The coordinates of the flow's targets, for an outbreak of one case a day.

        The default prior of the undiagnosed scales with the cases a day, so this serves any size.
        """
        return GrowthCoordinates(AutomatonJoint(self.maps, self.maps.model.settings_for(1)))

    def description(self) -> dict[str, Any]:
        described = super().description()
        network = described["network"] | {"around": None}
        return described | {"days": self.maps.days, "network": network}

    def untrained(self) -> DensityEstimator:
        encoder = Encoder(self.settings, self.maker.squares, noisy=True)
        widths = [2 * self.settings.hidden] * 2
        return DensityEstimator(encoder, self.coordinates.start.size, self.maps.days + 2, widths)

    def _level(self, level: Array) -> Array:
        """Return the factor on the undiagnosed: the cases a day, or 1 under a user's own prior."""
        has_prior = "undiagnosed" in self.maps.model.priors
        return np.ones(level.shape) if has_prior else level.astype(float)

    def simulate(self, count: int, rng: np.random.Generator) -> tuple[Movies, Array]:
        """Simulate `count` movies of noisy daily maps, with parameters drawn from the priors.

        Also returns the draws as the combinations that are learnt, shape (movie, coordinate).
        """
        first = self.maker.random_first_maps(count, rng)
        drawn = self.coordinates.joint.draw(count, rng)
        parameters = drawn | {"undiagnosed": drawn["undiagnosed"] * self._level(first.level)}
        levels = self.maps.levels
        movies = self.maker.film(parameters, first, levels, rng, noisy=True, random_movement=False)
        return movies, self.coordinates.combinations(drawn)

    def _log_totals(self, movies: Movies) -> Array:
        """Return the log of each day's total cases relative to `_level`, shape (movie, day)."""
        totals = movies.new.sum(axis=2, dtype=float) + 0.5
        return np.asarray(np.log(totals / self._level(movies.level)[:, None]))

    def _summaries(self, movies: Movies) -> Array:
        """Return the centred log totals, their mean and the log level, shape (movie, days + 2)."""
        totals = self._log_totals(movies)
        mean = totals.mean(axis=1, keepdims=True)
        return np.hstack([totals - mean, mean, np.log(movies.level)[:, None]])

    def _shifted(self, movies: Movies, given: Array, sign: int) -> Array:
        """Subtract (`sign` −1) or add back (+1) rough estimates of the coordinates `given`.

        The growth rate's comes from the slope of the log totals. Once growth is taken out of those,
        their mean estimates the log first cases, and their means by weekday the weekday effect.
        """
        coordinates, totals = self.coordinates, self._log_totals(movies)
        days, shifted = np.arange(self.maps.days), given.copy()
        centred = days - days.mean()
        slope = totals @ centred / (centred @ centred)
        if coordinates.by_growth:
            at = coordinates.places["infection"]
            shifted[..., at] += sign * np.expm1(slope)
            growth = (given if sign < 0 else shifted)[..., at]
            slope = np.log1p(np.maximum(growth, -0.9))
        detrended = totals - slope[..., None] * days
        if coordinates.by_cases:
            shifted[..., coordinates.places["undiagnosed"]] += sign * detrended.mean(axis=-1)
        if CONTRASTS in coordinates.places:
            is_weekday = days[:, None] % WEEK == np.arange(WEEK)
            effects = detrended @ (is_weekday / is_weekday.sum(axis=0))
            shifted[..., coordinates.places[CONTRASTS]] += sign * effects @ WEEKDAY_CONTRASTS.T
        return shifted

    def examples(self, epoch: int) -> tuple[Movies, Array]:
        movies, positions = self.finite_movies(self.training, "movies", epoch)
        return movies, np.hstack([self._shifted(movies, positions, -1), self._summaries(movies)])

    def _draws(
        self, network: DensityEstimator, movies: Movies, count: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Draw the free parameters, shape (draw, movie, …), for an outbreak of one case a day."""
        normal = rng.standard_normal((count, len(movies.day), self.coordinates.start.size))
        with torch.no_grad():
            targets = network.draws(movies, self._summaries(movies), normal)
        return self.coordinates.unknowns(self._shifted(movies, targets, +1))

    def scores(self, network: DensityEstimator) -> dict[str, Any]:
        """Return how often each parameter's 90% interval holds the truth, in held-out movies."""
        movies, positions = self.finite_movies(self.held_out, "held out")
        covered: dict[str, list[bool]] = {}
        for rows in chunks(len(positions), 50):
            drawn = self._draws(network, movies.take(rows), _DRAWS_TO_SCORE, self.rng(rows.start))
            for name, true in self.coordinates.unknowns(positions[rows]).items():
                rank = (drawn[name] < true).mean(axis=0)
                covered.setdefault(name, []).extend(np.abs(rank - 0.5).ravel() < LEVEL / 2)
        coverage = {name: float(np.mean(hits)) for name, hits in covered.items()}
        return {"coverage": coverage, "movies": len(positions)}

    def sample(self, count: int, rng: np.random.Generator) -> tuple[dict[str, Array], list[str]]:
        """Return posterior draws for the real maps, and how they are unlike the training set."""
        real = self.maker.real()
        drawn = {k: v[:, 0] for k, v in self._draws(self.trained[0], real, count, rng).items()}
        if "undiagnosed" in drawn:
            drawn["undiagnosed"] = drawn["undiagnosed"] * self._level(real.level)
        if CONTRASTS in drawn:
            # Training weeks begin on a Monday.
            effects = np.roll(drawn[CONTRASTS] @ WEEKDAY_CONTRASTS, self.maps.dates[0].weekday(), 1)
            drawn[CONTRASTS] = effects @ WEEKDAY_CONTRASTS.T
        return drawn, self.unlike_training(real)
