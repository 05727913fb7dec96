"""The effects' parameters as the optimiser sees them: scores, at sds that are found in turn."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.effects.total import EffectSum
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Parameters
from bayesepi.probability.priors import Prior

_FINITE_DIFFERENCE_STEP = 1e-6
_GRID = np.linspace(-4, 4, 161)


def likeliest_sd(prior: Prior, squares: float, count: int) -> tuple[float, float]:
    """The score and value of the sd of so many Normal deviations, given their expected squares."""
    sizes = np.maximum([prior.at_score(score)[0] for score in _GRID], 1e-9)
    best = np.argmin(_GRID**2 + squares / sizes**2 + 2 * count * np.log(sizes))
    return float(_GRID[best]), float(sizes[best])


class EffectScores:
    """`entries` has the name and the place within its parameter of each score that is optimised."""

    def __init__(self, effects: EffectSum) -> None:
        self.effects, self.parameters = effects, Parameters(region=effects.frame.regions)
        effects.declare(self.parameters)
        blocks = {k: v for k, v in self.parameters.blocks.items() if k not in effects.scales}
        self.entries = [(k, at) for k, block in blocks.items() for at in range(block.places.size)]
        self._places = np.array([blocks[k].places.flat[at] for k, at in self.entries], dtype=int)
        # Those of the sds are held here. The others are overwritten.
        self._held = np.zeros(len(self.parameters.priors))

    def values(self, scores: Array) -> dict[str, Array]:
        """Every parameter, from scores over (…, entry)."""
        every = self._held + np.zeros((*scores.shape[:-1], 1))
        every[..., self._places] = scores
        return self.parameters.fixed | self.parameters.at_scores(every)

    def log_factor(self, scores: Array) -> Array:
        """Over (…, region or 1, day)."""
        p = self.effects.shaped(self.values(scores), self.parameters.dims)
        return np.asarray(self.effects.log_factor(p, NUMPY) + np.zeros((*scores.shape[:-1], 1, 1)))

    def slopes(self, scores: Array) -> Array:
        """Its derivatives by the scores, over (entry, region or 1, day)."""
        nudges = _FINITE_DIFFERENCE_STEP * np.eye(scores.size)
        rise = self.log_factor(scores + nudges) - self.log_factor(scores - nudges)
        return np.asarray(rise / (2 * _FINITE_DIFFERENCE_STEP))

    def relaxed(self, scores: Array, variances: Array) -> Array:
        """Let deviations set their own sds, and return the scores under those.

        This is one round of expectation–maximisation, given each score's posterior variance.
        """
        scores, before = scores.copy(), self.values(scores)
        for sd in (name for name in self.effects.scales if name in self.parameters.blocks):
            names = [name for name, own in self.effects.deviations.items() if own.sd == sd]
            own, block = np.isin([k for k, _ in self.entries], names), self.parameters.blocks[sd]
            squares = float(before[sd] ** 2 * (scores**2 + variances)[own].sum())
            self._held[block.places], best = likeliest_sd(block.priors[0], squares, own.sum())
            scores[own] *= before[sd] / best
        return scores
