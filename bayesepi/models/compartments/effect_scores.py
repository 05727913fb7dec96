"""The parameters of the effects on transmission, as the least-squares optimiser sees them.

An effect is a term in log transmission, such as a measure or a covariate. The optimiser works on
scores, which are standard Normal quantiles under the priors. An effect's random deviations are
non-centred: deviation = sd × score. Their sds (`EffectSum.scales`) are not optimised with the rest.
They are held fixed in a descent, and re-estimated between descents by expectation–maximisation.
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.effects.total import EffectSum
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Parameters
from bayesepi.probability.priors import Prior

_FINITE_DIFFERENCE_STEP = 1e-6
# The scores at which an sd's posterior density is compared.
_SCORE_GRID = np.linspace(-4, 4, 161)


def posterior_mode_of_sd(prior: Prior, sum_of_squares: float, count: int) -> tuple[float, float]:
    """The score z and the value of the most probable sd of `count` Normal deviations.

    It minimises z² + sum_of_squares / sd(z)² + 2 count log sd(z) on a grid, where sd(z) is the
    quantile of `prior` at z, and `sum_of_squares` is the expected sum of the squared deviations.
    """
    sds = np.maximum([prior.at_score(score)[0] for score in _SCORE_GRID], 1e-9)
    best = np.argmin(_SCORE_GRID**2 + sum_of_squares / sds**2 + 2 * count * np.log(sds))
    return float(_SCORE_GRID[best]), float(sds[best])


class EffectScores:
    """The map from the optimiser's scores to the effects' parameters and to log transmission.

    `entries` has, for each score that is optimised, the parameter's name and the flat index
    within that parameter.
    """

    def __init__(self, effects: EffectSum) -> None:
        self.effects = effects
        self.parameters = Parameters(region=effects.frame.regions)
        effects.declare(self.parameters)
        blocks = {
            name: block
            for name, block in self.parameters.blocks.items()
            if name not in effects.scales
        }
        self.entries = [
            (name, index) for name, block in blocks.items() for index in range(block.places.size)
        ]
        self._places = np.array(
            [blocks[name].places.flat[index] for name, index in self.entries], dtype=int
        )
        # The scores of the sds are kept here. `values` overwrites all the others.
        self._held_scores = np.zeros(len(self.parameters.priors))

    def values(self, scores: Array) -> dict[str, Array]:
        """Every parameter of the effects by name, from scores of shape (…, entry)."""
        all_scores = self._held_scores + np.zeros((*scores.shape[:-1], 1))
        all_scores[..., self._places] = scores
        return self.parameters.fixed | self.parameters.at_scores(all_scores)

    def log_factor(self, scores: Array) -> Array:
        """The effects' summed log factor on transmission, shape (…, region or 1, day)."""
        p = self.effects.shaped(self.values(scores), self.parameters.dims)
        return np.asarray(self.effects.log_factor(p, NUMPY) + np.zeros((*scores.shape[:-1], 1, 1)))

    def log_factor_derivatives(self, scores: Array) -> Array:
        """d(log factor)/d(score) by central differences, shape (entry, region or 1, day)."""
        steps = _FINITE_DIFFERENCE_STEP * np.eye(scores.size)
        difference = self.log_factor(scores + steps) - self.log_factor(scores - steps)
        return np.asarray(difference / (2 * _FINITE_DIFFERENCE_STEP))

    def reestimate_sds(self, scores: Array, variances: Array) -> Array:
        """Re-estimate each sd of deviations, and return scores that keep the deviations the same.

        This is one round of expectation–maximisation. `variances` has each score's posterior
        variance, and like `scores` has shape (entry,).
        """
        before = self.values(scores)
        scores = scores.copy()
        for sd in (name for name in self.effects.scales if name in self.parameters.blocks):
            deviations = self.effects.deviations
            names = [name for name, deviation in deviations.items() if deviation.sd == sd]
            has_this_sd = np.isin([name for name, _ in self.entries], names)
            block = self.parameters.blocks[sd]
            sum_of_squares = float(before[sd] ** 2 * (scores**2 + variances)[has_this_sd].sum())
            self._held_scores[block.places], new_sd = posterior_mode_of_sd(
                block.priors[0], sum_of_squares, has_this_sd.sum()
            )
            scores[has_this_sd] *= before[sd] / new_sd
        return scores
