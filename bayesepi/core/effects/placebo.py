"""The placebo test: how well the counts are fitted when a measure is moved to a false date.

The true and the false date are compared by the log posterior density at the mode, which is found
from the posterior's medians. The hyperparameters (the noise and the priors' sds) are held at those
medians, so that the two densities are comparable. A score is a parameter's standard Normal quantile
under its prior.
"""

import re
from contextlib import suppress
from typing import Any, cast

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint import Joint
from bayesepi.core.latent import LatentJoint
from bayesepi.core.quantities import flat_draws
from bayesepi.errors import InputError
from bayesepi.inference.block_laplace import BlockMode
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Values

# The days by which a measure is moved: two weeks earlier, and two weeks later.
SHIFTS = (-14, 14)
# Matches the names of the hyperparameters.
_HYPERPARAMETER = re.compile(
    r".*_(sd|spread)|(dispersion|noise_sd|log_sd|weekday_sd|persistence)(_.*)?"
)
_NEWTON_STEPS = 25
# A median at the edge of its prior's support has an infinite score, which is clipped to this.
_MAX_SCORE = 7


class _FixedHyperparameters(LatentJoint):
    """A joint distribution as a latent Gaussian model whose hyperparameters are held fixed.

    Each entry of the latent vector is a score times its `unit`. The unit is 1, except for an offset
    to the log means. Its unit is its prior sd, since it must be added to them as it is. `held` has
    the hyperparameters' scores, and `start` is the latent vector at the given `scores`.
    """

    def __init__(self, joint: Joint[Any], scores: Array) -> None:
        super().__init__(joint, filter(_HYPERPARAMETER.fullmatch, joint.parameters.blocks))
        self.held = scores[self.scales]
        self.unit = np.ones(self.latent.size)
        p = self.parameters.fixed | self.parameters.at_scores(scores)
        if block := self.parameters.blocks.get(joint.log_mean_offsets[0]):
            self.unit[self.order[block.places]] = block.prior_parameters(p, NUMPY)["sigma"]
        self.start = scores[self.latent] * self.unit
        self.noise = joint.noise(p, NUMPY)

    def scores(self, vectors: Array) -> Array:
        """Convert latent vectors (…, latent) to the scores of all unknowns, (…, unknown)."""
        held = np.broadcast_to(self.held, (*vectors.shape[:-1], self.held.size))
        return np.concatenate([vectors / self.unit, held], axis=-1)[..., self.order]

    def log_means(self, vectors: Array) -> Array:
        p = self.parameters.fixed | self.parameters.at_scores(self.scores(vectors))
        return np.asarray(np.log(self.joint.means(p, NUMPY)))

    def given(self, scores: Array) -> tuple[Array, Values]:
        """Return the latent entries' log prior sds and the noise, both of which are fixed."""
        return np.log(self.unit), self.noise


def _median_scores(fit: Fitted, joint: Joint[Any]) -> Array:
    """Return the posterior medians of a joint's unknowns, as scores. Shape (unknown,)."""
    parameters = joint.parameters
    posterior = fit.posterior
    if "region" in posterior.dims and len(joint.regions) < posterior.sizes["region"]:
        posterior = posterior.sel(region=list(joint.regions))
    p = dict(parameters.fixed)
    scores = np.empty(len(parameters.priors))
    for name, block in parameters.blocks.items():
        draws = flat_draws(posterior[name].transpose(..., *block.dims))
        p[name] = np.median(draws, axis=0).reshape(block.places.shape)
        scores[block.places] = block.scores(p[name], p)
    return np.nan_to_num(scores).clip(-_MAX_SCORE, _MAX_SCORE)


def _nearest_mode(joint: Joint[Any], scores: Array) -> tuple[float, Array]:
    """Climb from `scores` to the nearest mode, and return its log density and its scores."""
    model = _FixedHyperparameters(joint, scores)
    mode = BlockMode(model, model.start)
    with np.errstate(all="ignore"):
        log_density = mode.descend(np.zeros(0), _NEWTON_STEPS)
    return log_density, model.scores(mode.vector)


def gains(fit: Fitted, model: Any, names: list[str]) -> list[dict[tuple[str, int], float]]:
    """Return the log density at each placebo date's mode, less that at the true date's.

    There is one mapping for each of the fit's joints (its groups of regions fitted together), keyed
    by (measure, shift in days). A positive gain favours the placebo. A shift is left out if the
    model refuses it, or if it changes the number of unknowns.
    """
    joints = cast(Any, fit.predictor).joints
    true_modes = []
    for joint in model.joints(fit.counts):
        true_modes.append(_nearest_mode(joint, _median_scores(fit, joint)))
    by_joint: list[dict[tuple[str, int], float]] = [{} for _ in joints]
    for name in names:
        for shift in SHIFTS:
            # A family may refuse a change that is moved outside the counts.
            with suppress(InputError):
                moved = model.placebo(name, shift).joints(fit.counts)
                for joint_gains, joint, (log_density, scores) in zip(
                    by_joint, moved, true_modes, strict=True
                ):
                    if len(joint.parameters.priors) == scores.size:
                        joint_gains[name, shift] = _nearest_mode(joint, scores)[0] - log_density
    return by_joint
