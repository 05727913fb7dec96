"""The Laplace approximation to the parameters' posterior, with the paths integrated out."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from bayesepi.arrays import Array
from bayesepi.models.seasonal.conditioning import Conditional, Design, Working, settled
from bayesepi.models.seasonal.joint import REGIONAL_PRIORS, SeasonalJoint, lags_between
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Values

# Each round makes the working observations afresh, and then takes at most so many steps.
_STEPS_BY_ROUND = (12, 40)
_GRADIENT_STEP = 1e-6
_CURVATURE_STEP = 0.05
# The search stays within so many prior sds.
_BOUND = 6.0
# It ends when two steps gain less log density than this.
_LEAST_GAIN = 0.1


class Slopes(NamedTuple):
    """The log evidence's derivatives by the parts of one `Covariance`."""

    lasting: Array
    passing: Array
    log_scale: Array


def _covariance_slopes(found: Conditional) -> list[Slopes]:
    """From ∂ log evidence / ∂K = (α αᵀ − P) / 2, where P is the data's precision and α = P z."""
    alpha = found.information - (found.precision @ found.mean[..., None])[..., 0]
    left = found.precision_left
    by_matrix = [alpha[..., None] * alpha[:, None] - left + left @ found.shared_covariance @ left]
    alpha, left = alpha.sum(axis=0), left.sum(axis=0)
    by_matrix.append((np.outer(alpha, alpha) - left + left @ found.shared_covariance @ left)[None])

    lags, slopes = lags_between(found.design.knots), []
    for twice, covariance in zip(by_matrix, found.covariances, strict=False):
        squares = covariance.scale**2
        slopes.append(
            Slopes(
                np.bincount(lags.ravel(), twice.sum(axis=0).ravel()) / 2,
                np.bincount(lags.ravel(), np.tensordot(squares, twice, 1).ravel()) / 2,
                squares * np.tensordot(twice, covariance.passing[lags], 2),
            )
        )
    return slopes


class Search:
    """The log posterior over the parameters' scores, in which their prior is standard Normal."""

    def __init__(self, joint: SeasonalJoint) -> None:
        self.joint, self.parameters = joint, joint.parameters
        self.design = Design(joint.history, joint.history.fitted_knots)
        self.working = Working.first(joint.history)
        blocks = self.parameters.blocks
        self.regional = {name: blocks[name] for name in REGIONAL_PRIORS if name in blocks}
        self.scalars = {name: block for name, block in blocks.items() if not block.dims}

    def values(self, scores: Array) -> dict[str, Array]:
        """Every parameter at these scores."""
        return self.parameters.at_scores(scores) | self.parameters.fixed

    def _gradient(self, scores: Array, p: Values, found: Conditional) -> Array:
        """The log evidence's, by the chain rule through the covariances, noise and offset."""
        joint, slopes = self.joint, _covariance_slopes(found)
        errors = self.working.values - found.log_mean
        by_offset = found.weights * errors
        by_variance = (found.weights**2 * (errors**2 + found.log_mean_variance) - found.weights) / 2

        def linearised(p: Values) -> float:
            total = (by_variance * joint.relative_variance(p)).sum()
            covariances = joint.covariances(p, self.design.knots, NUMPY)
            for slope, (lasting, passing, _) in zip(slopes, covariances, strict=True):
                total += slope.lasting @ lasting + slope.passing @ passing
            return float(total)

        gradient, here = np.zeros(scores.size), linearised(p)
        for name, block in self.scalars.items():
            moved = {**p, name: block.at_scores(scores[block.places] + _GRADIENT_STEP, p)}
            if name in joint.effects.settings:
                rise = (by_offset * (joint.offset(moved, NUMPY) - found.offset)).sum()
            else:
                rise = linearised(moved) - here
            gradient[block.places] = rise / _GRADIENT_STEP
        by_log = {
            "region_scale": slopes[0].log_scale,
            "region_noise": 2 * (p["noise"] * p["region_noise"]) ** 2 * by_variance.sum(axis=1),
        }
        for name, block in self.regional.items():
            gradient[block.places] = by_log[name] * REGIONAL_PRIORS[name].parameters["sigma"]
        return gradient

    def loss(self, scores: Array) -> tuple[float, Array]:
        """The negative log posterior, up to a constant, and its gradient."""
        p = self.values(scores)
        found = Conditional(self.joint, self.design, p, self.working)
        return scores @ scores / 2 - found.log_evidence, scores - self._gradient(scores, p, found)

    def _descended(self, scores: Array, steps: int) -> Array:
        # The counts say most of the scalars, so those are searched in smaller units.
        unit = np.ones(scores.size)
        for block in self.scalars.values():
            unit[block.places] = len(self.joint.history.regions) ** -0.25
        losses: list[float] = []

        def scaled(x: Array) -> tuple[float, Array]:
            loss, gradient = self.loss(np.clip(x * unit, -_BOUND, _BOUND))
            return loss, gradient * unit

        def stop_if_level(intermediate_result: Any) -> None:
            losses.append(intermediate_result.fun)
            if len(losses) > 2 and losses[-3] - losses[-1] < _LEAST_GAIN:
                raise StopIteration

        options = {"maxiter": steps, "ftol": 0, "maxcor": 30}
        found = optimize.minimize(
            scaled,
            scores / unit,
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_level,
            options=options,
        )
        return np.asarray(np.clip(found.x * unit, -_BOUND, _BOUND))

    def mode(self) -> Array:
        """The scores of greatest posterior density."""
        scores = np.zeros(len(self.parameters.priors))
        for steps in _STEPS_BY_ROUND if scores.size else ():
            self.working = settled(self.joint, self.design, self.values(scores), self.working)
            scores = self._descended(scores, steps)
        return scores

    def covariance_root(self, mode: Array) -> Array:
        """R, where R Rᵀ is the scores' covariance. Regions are independent given the scalars."""
        at_mode, precision = self.loss(mode)[1], np.zeros((mode.size, mode.size))

        def curvature(places: Array) -> Array:
            moved = mode.copy()
            moved[places] += _CURVATURE_STEP
            return np.asarray((self.loss(moved)[1] - at_mode) / _CURVATURE_STEP)

        for block in self.scalars.values():
            precision[block.places] = precision[:, block.places] = curvature(block.places)
        for block in self.regional.values():
            precision[block.places, block.places] = curvature(block.places)[block.places]
        # No direction is left wider than its prior.
        eigenvalues, directions = np.linalg.eigh(precision)
        return np.asarray(directions / np.sqrt(np.maximum(eigenvalues, 1)))
