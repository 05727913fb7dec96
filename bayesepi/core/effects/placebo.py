"""Placebo dates: how well the counts are fitted when a measure is moved to a date it did not have.

Each fit is a mode, found from the posterior's medians. The noise and the spreads of the priors
stay at those medians, so the log densities of two modes can be compared.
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

SHIFTS = (-14, 14)
_HELD = re.compile(r".*_(sd|spread)|(dispersion|noise_sd|log_sd|weekday_sd|persistence)(_.*)?")
_NEWTON_STEPS = 25


class _AtHeldScales(LatentJoint):
    """Every latent unknown is a score times its `unit`, given scales that are held at their scores.

    An offset's unit is its sd, since it must be added to the log means as it is.
    """

    def __init__(self, joint: Joint[Any], scores: Array) -> None:
        super().__init__(joint, filter(_HELD.fullmatch, joint.parameters.blocks))
        self.held, self.unit = scores[self.scales], np.ones(self.latent.size)
        p = self.parameters.fixed | self.parameters.at_scores(scores)
        if block := self.parameters.blocks.get(joint.added_to_logs[0]):
            self.unit[self.order[block.places]] = block.numbers(p, NUMPY)["sigma"]
        self.start, self.noise = scores[self.latent] * self.unit, joint.noise(p, NUMPY)

    def scores(self, vectors: Array) -> Array:
        """The prior scores of every unknown, over (…, entry)."""
        held = np.broadcast_to(self.held, (*vectors.shape[:-1], self.held.size))
        return np.concatenate([vectors / self.unit, held], axis=-1)[..., self.order]

    def log_means(self, vectors: Array) -> Array:
        p = self.parameters.fixed | self.parameters.at_scores(self.scores(vectors))
        return np.asarray(np.log(self.joint.means(p, NUMPY)))

    def given(self, scores: Array) -> tuple[Array, Values]:
        return np.log(self.unit), self.noise


def _median_scores(fit: Fitted, joint: Joint[Any]) -> Array:
    """The posterior's medians, as scores of the priors."""
    parameters, posterior = joint.parameters, fit.posterior
    if "region" in posterior.dims and len(joint.regions) < posterior.sizes["region"]:
        posterior = posterior.sel(region=list(joint.regions))
    p, scores = dict(parameters.fixed), np.empty(len(parameters.priors))
    for name, block in parameters.blocks.items():
        draws = flat_draws(posterior[name].transpose(..., *block.dims))
        p[name] = np.median(draws, axis=0).reshape(block.places.shape)
        scores[block.places] = block.scores(p[name], p)
    return np.nan_to_num(scores).clip(-7, 7)


def _height(joint: Joint[Any], scores: Array) -> tuple[float, Array]:
    """The log density at the mode that is nearest to these scores, and the scores there."""
    model = _AtHeldScales(joint, scores)
    mode = BlockMode(model, model.start)
    with np.errstate(all="ignore"):
        height = mode.descend(np.zeros(0), _NEWTON_STEPS)
    return height, model.scores(mode.vector)


def gains(fit: Fitted, model: Any, names: list[str]) -> list[dict[tuple[str, int], float]]:
    """For each of a fit's joints, by name and shift: the log density that a placebo date gains."""
    joints, starts = cast(Any, fit.predictor).joints, []
    for joint in model.joints(fit.counts):
        starts.append(_height(joint, _median_scores(fit, joint)))
    found: list[dict[tuple[str, int], float]] = [{} for _ in joints]
    for name in names:
        for shift in SHIFTS:
            # A family may refuse a change that is moved outside the counts.
            with suppress(InputError):
                moved = model.placebo(name, shift).joints(fit.counts)
                for own, joint, (height, scores) in zip(found, moved, starts, strict=True):
                    if len(joint.parameters.priors) == scores.size:
                        own[name, shift] = _height(joint, scores)[0] - height
    return found
