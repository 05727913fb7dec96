"""The Laplace approximation to the parameters' posterior, with the paths integrated out."""

from typing import Any

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.seasonal.conditioning import Conditional, Design, Working, settled
from bayesepi.models.seasonal.joint import (
    REGIONAL_PRIORS,
    Covariance,
    SeasonalJoint,
    noise_variance,
)
from bayesepi.models.seasonal.slopes import Slopes
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Values

# The working observations are made afresh after the first steps.
_FIRST_STEPS = 2
_MOST_STEPS = 40
_STARTS = 16
_DIFFERENCE = 1e-6
# No step moves a parameter by more than so many prior sds.
_LONGEST_STEP = 1.5
_HALVINGS = 5
# The search ends when it expects to gain less log density than this, for each parameter.
_LEAST_GAIN = 0.004


class Point:
    """The log posterior near some `scores`, in which the parameters' prior is standard Normal."""

    def __init__(self, search: "Search", scores: Array) -> None:
        self.joint, self.scores, self.p = search.joint, scores, search.values(scores)
        self.blocks = self.joint.parameters.blocks
        self.found = Conditional(self.joint, search.design, self.p, search.working)
        self.slopes = Slopes(self.found, search.working.values)
        self.loss = scores @ scores / 2 - self.found.log_evidence

        # The derivatives of the model's parts by each scalar's score.
        self.of_offset: dict[str, Array] = {}
        self.of_covariances: dict[str, list[Covariance]] = {}
        self.of_log_noise = 0.0
        for name, block in self.blocks.items():
            if not block.dims:
                moved = block.at_scores(scores[block.places] + _DIFFERENCE, self.p)
                self._differentiate(name, {**self.p, name: moved})

    def _differentiate(self, name: str, moved: Values) -> None:
        if name in self.joint.effects.settings:
            offset = self.joint.offset(moved, NUMPY)
            self.of_offset[name] = (offset - self.found.offset) / _DIFFERENCE
        elif name == "noise":
            self.of_log_noise = float(np.log(moved[name] / self.p[name])) / _DIFFERENCE
        else:
            after = self.joint.covariances(moved, self.found.design.knots, NUMPY)
            self.of_covariances[name] = [
                Covariance(*(np.subtract(*pair) / _DIFFERENCE for pair in zip(*both, strict=True)))
                for both in zip(after, self.found.covariances, strict=True)
            ]

    def _places(self, names: Any) -> Array:
        return np.array([self.blocks[name].places for name in names], int)

    @property
    def _variance_by_log_noise(self) -> Array:
        """∂ variance / ∂ log noise, over (region, 1)."""
        return np.asarray(2 * noise_variance(self.p)[:, None])

    def _regional(self, by_log_scale: Array, by_log_noise: Array, power: int) -> Array:
        """A vector over the scores, with these derivatives of an order in the regions' places."""
        vector = np.zeros(self.scores.size)
        for name, values in (("region_scale", by_log_scale), ("region_noise", by_log_noise)):
            if name in self.blocks:
                sigma = REGIONAL_PRIORS[name].parameters["sigma"]
                vector[self.blocks[name].places] = values * sigma**power
        if "noise" in self.blocks:
            vector[self.blocks["noise"].places] = by_log_noise.sum() * self.of_log_noise**power
        return vector

    @property
    def gradient(self) -> Array:
        """The gradient of `loss`, the negative log posterior, by the scores."""
        slopes = self.slopes
        by_log_noise = (slopes.by_variance * self._variance_by_log_noise).sum(axis=1)
        rise = self._regional(slopes.by_covariance[0].log_scale.sum(axis=1), by_log_noise, 1)
        for name, change in self.of_offset.items():
            rise[self.blocks[name].places] = (slopes.by_offset * change).sum()
        for name, changes in self.of_covariances.items():
            rise[self.blocks[name].places] = sum(
                slope.lasting @ change.lasting
                + slope.passing @ change.passing
                + (slope.log_scale * change.scale / at.scale).sum()
                for slope, change, at in zip(
                    slopes.by_covariance, changes, self.found.covariances, strict=True
                )
            )
        return np.asarray(self.scores - rise)

    def covariance_root(self) -> Array:
        """R, where R Rᵀ is the scores' covariance: the inverse of the prior's and Fisher's.

        The covariances' parameters, the effects', the noise's and the scales are independent.
        """
        slopes = self.slopes
        on_log_noise = ((slopes.step_precision * self._variance_by_log_noise) ** 2).sum(axis=1) / 2
        precision = np.diag(1 + self._regional(slopes.information_on_log_scales, on_log_noise, 2))
        if {"noise", "region_noise"} <= self.blocks.keys():
            # The counts tell only of their product.
            shared, own = (self.blocks[name].places for name in ("noise", "region_noise"))
            slope = self.of_log_noise * REGIONAL_PRIORS["region_noise"].parameters["sigma"]
            precision[shared, own] = precision[own, shared] = slope * on_log_noise
        at = self._places(self.of_covariances)
        precision[np.ix_(at, at)] += slopes.information(list(self.of_covariances.values()))
        at, changes = self._places(self.of_offset), list(self.of_offset.values())
        for place, change in zip(at, changes, strict=True):
            whitened = self.found.times_precision(change)
            precision[place, at] += [(whitened * other).sum() for other in changes]
        eigenvalues, directions = np.linalg.eigh(precision)
        return np.asarray(directions / np.sqrt(np.maximum(eigenvalues, 1)))


class Search:
    """The search for the posterior's mode. `working` holds its latest working observations."""

    def __init__(self, joint: SeasonalJoint) -> None:
        self.joint, self.parameters = joint, joint.parameters
        self.design = Design(joint.history, joint.history.fitted_knots)
        self.working = Working.first(joint.history)

    def values(self, scores: Array) -> dict[str, Array]:
        """Every parameter at these scores."""
        return self.parameters.at_scores(scores) | self.parameters.fixed

    def _descended(self, point: Point, steps: int) -> Point:
        """By Fisher scoring. A step that raises the loss is halved."""
        for _ in range(steps):
            root = point.covariance_root()
            whitened = point.gradient @ root
            if whitened @ whitened / 2 <= _LEAST_GAIN * whitened.size:
                break
            step = -root @ whitened
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
            tried = (Point(self, point.scores + step / 2**times) for times in range(_HALVINGS))
            if (better := next((one for one in tried if one.loss < point.loss), None)) is None:
                break
            point = better
        return point

    def _best_start(self, scores: Array, name: str) -> Array:
        """The scores with a lag or the like at the most promising of several values."""
        starts = np.tile(scores, (_STARTS, 1))
        starts[:, self.parameters.blocks[name].places] = special.ndtri(
            (np.arange(_STARTS) + 0.5) / _STARTS
        )

        def expected_loss(start: Array) -> float:
            point = Point(self, start)
            return float(point.loss - np.sum((point.gradient @ point.covariance_root()) ** 2) / 2)

        return np.asarray(min(starts, key=expected_loss))

    def mode(self) -> Point:
        """The point of greatest posterior density."""
        blocks, effects = self.parameters.blocks, self.joint.effects
        scores = np.zeros(len(self.parameters.priors))
        self.working = settled(self.joint, self.design, self.values(scores), self.working)
        scores = self._descended(Point(self, scores), _FIRST_STEPS).scores
        self.working = settled(self.joint, self.design, self.values(scores), self.working)
        if lags := [name for name in effects.multimodal if name in blocks]:
            # What the effects had learnt was at lags that may have been wrong.
            scores[[blocks[name].places for name in effects.settings if name in blocks]] = 0
            for name in lags:
                scores = self._best_start(scores, name)
        return self._descended(Point(self, scores), _MOST_STEPS)
