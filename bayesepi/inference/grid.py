"""The posterior of two unknowns, on a grid that zooms in on its mass. Draws are independent.

The grid is over "scores": each unknown transformed so that its prior is standard Normal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.probability.priors import Prior

# The first grid reaches this many prior standard deviations either way.
_REACH = 6.0
# Cells along each axis.
_SEARCH_CELLS = 32
_FINAL_CELLS = 96
_MOST_SEARCHES = 8
# Cells whose log density is this far below the highest hold no mass to speak of.
_NEGLIGIBLE = 14.0


class GridPosterior(NamedTuple):
    """A posterior that is constant within each cell of a grid over the scores of two `priors`.

    Attributes
    ----------
    centres, widths
        The cells' centres over (cell, unknown), and their two widths.
    probabilities
        Each cell's posterior probability.
    log_evidence
        The log of the marginal likelihood.
    """

    priors: Sequence[Prior]
    centres: Array
    widths: Array
    probabilities: Array
    log_evidence: float

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Posterior draws over (unknown, draw), each uniform within its cell."""
        cells = rng.choice(len(self.centres), count, p=self.probabilities)
        scores = self.centres[cells] + self.widths * rng.uniform(-0.5, 0.5, (count, 2))
        return np.array(list(map(Prior.at_scores, self.priors, scores.T)))


def grid_posterior(
    log_likelihood: Callable[[Array, Array], Array], priors: Sequence[Prior]
) -> GridPosterior:
    """Evaluate a posterior on coarse grids until its bounding box is found, then on a fine one.

    `log_likelihood` takes the two unknowns, each over (cell, 1), and returns one value per cell.
    """

    def evaluated(low: Array, high: Array, cells: int) -> tuple[Array, Array, Array]:
        """Return the centres, widths and log joint density of a grid of `cells` × `cells`."""
        widths = (high - low) / cells
        centres = low + widths * (np.indices((cells, cells)).reshape(2, -1).T + 0.5)
        values = map(Prior.at_scores, priors, centres.T[..., None])
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_likelihood(*values), nan=-np.inf, posinf=-np.inf)
        return centres, widths, logs - (centres**2).sum(axis=1) / 2 - np.log(2 * np.pi)

    low, high = np.full(2, -_REACH), np.full(2, _REACH)
    for _ in range(_MOST_SEARCHES):
        centres, widths, log_joint = evaluated(low, high, _SEARCH_CELLS)
        kept = centres[log_joint >= log_joint.max() - _NEGLIGIBLE]
        before = high - low
        # A narrow ridge can pass between the centres, so the margin is over a cell.
        low, high = kept.min(axis=0) - 2 * widths, kept.max(axis=0) + 2 * widths
        if (high - low > before / 2).all():
            break
    centres, widths, log_joint = evaluated(low, high, _FINAL_CELLS)
    log_evidence = float(special.logsumexp(log_joint) + np.log(widths).sum())
    return GridPosterior(priors, centres, widths, special.softmax(log_joint), log_evidence)
