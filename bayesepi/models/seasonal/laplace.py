"""The Laplace approximation to the parameters' posterior, with the paths integrated out.

The search works on scores: each parameter is transformed so that its prior is standard Normal.
Fisher scoring minimises

    loss(scores) = |scores|² / 2 − log marginal likelihood,

and the posterior is taken as Normal about the mode, with precision I + the Fisher information.
Derivatives use the chain rule. Those of the likelihood by the offset, the noise and the kernel are
exact (`slopes.py`), and those of these three by each scalar score are finite differences.
"""

from typing import Any

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.seasonal.conditioning import Conditional, Design, Working, converged_working
from bayesepi.models.seasonal.joint import (
    REGIONAL_PRIORS,
    Covariance,
    SeasonalJoint,
    noise_variance,
)
from bayesepi.models.seasonal.slopes import EvidenceDerivatives
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Values

# The likelihood is linearised again after this many steps of Fisher scoring.
_INITIAL_STEPS = 2
_MAX_STEPS = 40
# The number of prior quantiles that are tried as starts for a lag.
_STARTS = 16
_FINITE_DIFFERENCE_STEP = 1e-6
# No step moves a parameter by more than so many prior sds.
_MAX_STEP_LENGTH = 1.5
_HALVINGS = 5
# The search ends when it expects to gain less log density than this, for each parameter.
_MIN_GAIN = 0.004


class ScoredPoint:
    """The negative log posterior at one vector of `scores`, with its gradient and curvature.

    Attributes
    ----------
    p
        The parameters on their natural scales.
    conditional, derivatives
        The paths' posterior given `p`, and the derivatives of its log marginal likelihood.
    loss
        The negative log posterior, up to a constant.
    offset_derivatives, covariance_derivatives
        By scalar parameter, the derivative by its score of the offset (region, step), or of the
        parts of each path's covariance.
    log_noise_derivative
        The derivative of log `noise` by its score.
    """

    def __init__(self, search: "Search", scores: Array) -> None:
        self.joint = search.joint
        self.scores = scores
        self.p = search.values(scores)
        self.blocks = self.joint.parameters.blocks
        self.conditional = Conditional(self.joint, search.design, self.p, search.working)
        self.derivatives = EvidenceDerivatives(self.conditional, search.working.values)
        self.loss = scores @ scores / 2 - self.conditional.log_evidence

        # The derivatives of the model's parts by each scalar's score.
        self.offset_derivatives: dict[str, Array] = {}
        self.covariance_derivatives: dict[str, list[Covariance]] = {}
        self.log_noise_derivative = 0.0
        for name, block in self.blocks.items():
            if not block.dims:
                moved = block.at_scores(scores[block.places] + _FINITE_DIFFERENCE_STEP, self.p)
                self._differentiate(name, {**self.p, name: moved})

    def _differentiate(self, name: str, moved: Values) -> None:
        """Store the forward difference of whichever part of the model depends on `name`.

        `moved` is the parameters with that one's score raised by the finite-difference step.
        """
        if name in self.joint.effects.settings:
            offset = self.joint.offset(moved, NUMPY)
            self.offset_derivatives[name] = (
                offset - self.conditional.offset
            ) / _FINITE_DIFFERENCE_STEP
        elif name == "noise":
            self.log_noise_derivative = (
                float(np.log(moved[name] / self.p[name])) / _FINITE_DIFFERENCE_STEP
            )
        else:
            after = self.joint.covariances(moved, self.conditional.design.knots, NUMPY)
            self.covariance_derivatives[name] = []
            for new, old in zip(after, self.conditional.covariances, strict=True):
                parts = (
                    np.subtract(*pair) / _FINITE_DIFFERENCE_STEP
                    for pair in zip(new, old, strict=True)
                )
                self.covariance_derivatives[name].append(Covariance(*parts))

    def _places(self, names: Any) -> Array:
        """Return the indices of these scalar parameters in the vector of scores."""
        return np.array([self.blocks[name].places for name in names], int)

    @property
    def _variance_by_log_noise(self) -> Array:
        """∂ variance / ∂ log noise, over (region, 1)."""
        return np.asarray(2 * noise_variance(self.p)[:, None])

    def _scale_and_noise_terms(self, by_log_scale: Array, by_log_noise: Array, order: int) -> Array:
        """Convert derivatives by each region's log scale and log noise to ones by the scores.

        The inputs have shape (region,). `order` is 1 for a gradient and 2 for an information, and
        is the power of the chain rule's factor. The result has shape (score,), and is zero but for
        `region_scale`, `region_noise` and `noise`.
        """
        vector = np.zeros(self.scores.size)
        for name, values in (("region_scale", by_log_scale), ("region_noise", by_log_noise)):
            if name in self.blocks:
                sigma = REGIONAL_PRIORS[name].parameters["sigma"]
                vector[self.blocks[name].places] = values * sigma**order
        if "noise" in self.blocks:
            vector[self.blocks["noise"].places] = (
                by_log_noise.sum() * self.log_noise_derivative**order
            )
        return vector

    @property
    def gradient(self) -> Array:
        """The gradient of `loss`, the negative log posterior, by the scores."""
        derivatives = self.derivatives
        by_log_noise = (derivatives.by_variance * self._variance_by_log_noise).sum(axis=1)
        evidence_gradient = self._scale_and_noise_terms(
            derivatives.by_covariance[0].log_scale.sum(axis=1), by_log_noise, 1
        )
        for name, change in self.offset_derivatives.items():
            evidence_gradient[self.blocks[name].places] = (derivatives.by_offset * change).sum()
        for name, changes in self.covariance_derivatives.items():
            evidence_gradient[self.blocks[name].places] = sum(
                slope.lasting @ change.lasting
                + slope.passing @ change.passing
                + (slope.log_scale * change.scale / covariance.scale).sum()
                for slope, change, covariance in zip(
                    derivatives.by_covariance, changes, self.conditional.covariances, strict=True
                )
            )
        return np.asarray(self.scores - evidence_gradient)

    def covariance_root(self) -> Array:
        """Return R, where R Rᵀ = (I + Fisher information)⁻¹ is the scores' posterior covariance.

        The information is taken as block diagonal, with blocks for the kernel's parameters, the
        effects, the noise, and each region's scale. No direction is wider than the prior. Shape
        (score, score).
        """
        derivatives = self.derivatives
        noise_information = ((derivatives.step_precision * self._variance_by_log_noise) ** 2).sum(
            axis=1
        ) / 2
        precision = np.diag(
            1
            + self._scale_and_noise_terms(
                derivatives.information_on_log_scales, noise_information, 2
            )
        )
        if {"noise", "region_noise"} <= self.blocks.keys():
            # The counts identify only the product noise × region_noise, so the two are correlated.
            shared, regional = (self.blocks[name].places for name in ("noise", "region_noise"))
            slope = self.log_noise_derivative * REGIONAL_PRIORS["region_noise"].parameters["sigma"]
            precision[shared, regional] = precision[regional, shared] = slope * noise_information
        places = self._places(self.covariance_derivatives)
        precision[np.ix_(places, places)] += derivatives.information(
            list(self.covariance_derivatives.values())
        )
        places = self._places(self.offset_derivatives)
        changes = list(self.offset_derivatives.values())
        for place, change in zip(places, changes, strict=True):
            weighted = self.conditional.times_precision(change)
            precision[place, places] += [(weighted * other).sum() for other in changes]
        eigenvalues, eigenvectors = np.linalg.eigh(precision)
        return np.asarray(eigenvectors / np.sqrt(np.maximum(eigenvalues, 1)))


class Search:
    """The search for the posterior's mode. `working` holds its latest working observations."""

    def __init__(self, joint: SeasonalJoint) -> None:
        self.joint = joint
        self.parameters = joint.parameters
        self.design = Design(joint.history, joint.history.fitted_knots)
        self.working = Working.first(joint.history)

    def values(self, scores: Array) -> dict[str, Array]:
        """Return every parameter on its natural scale at these scores, with the fixed ones."""
        return self.parameters.at_scores(scores) | self.parameters.fixed

    def _fisher_scoring(self, point: ScoredPoint, steps: int) -> ScoredPoint:
        """Take up to `steps` steps of −R Rᵀ gradient, halving any that does not lower the loss."""
        for _ in range(steps):
            root = point.covariance_root()
            whitened = point.gradient @ root
            if whitened @ whitened / 2 <= _MIN_GAIN * whitened.size:
                break
            step = -root @ whitened
            step /= max(np.abs(step).max() / _MAX_STEP_LENGTH, 1)
            tried = (
                ScoredPoint(self, point.scores + step / 2**halvings)
                for halvings in range(_HALVINGS)
            )
            better = next((trial for trial in tried if trial.loss < point.loss), None)
            if better is None:
                break
            point = better
        return point

    def _best_start(self, scores: Array, name: str) -> Array:
        """Return the scores with a multimodal parameter, such as a lag, at its best start.

        The starts are evenly spaced quantiles of the prior. Each is judged by the loss that a
        quadratic model predicts after one step of Fisher scoring.
        """
        starts = np.tile(scores, (_STARTS, 1))
        starts[:, self.parameters.blocks[name].places] = special.ndtri(
            (np.arange(_STARTS) + 0.5) / _STARTS
        )

        def expected_loss(start: Array) -> float:
            point = ScoredPoint(self, start)
            return float(point.loss - np.sum((point.gradient @ point.covariance_root()) ** 2) / 2)

        return np.asarray(min(starts, key=expected_loss))

    def mode(self) -> ScoredPoint:
        """Find the posterior mode, starting from the priors' medians."""
        blocks = self.parameters.blocks
        effects = self.joint.effects
        scores = np.zeros(len(self.parameters.priors))
        self.working = converged_working(self.joint, self.design, self.values(scores), self.working)
        scores = self._fisher_scoring(ScoredPoint(self, scores), _INITIAL_STEPS).scores
        self.working = converged_working(self.joint, self.design, self.values(scores), self.working)
        if lags := [name for name in effects.multimodal if name in blocks]:
            # Reset the effects to their prior medians: they were fitted at lags that may be wrong.
            scores[[blocks[name].places for name in effects.settings if name in blocks]] = 0
            for name in lags:
                scores = self._best_start(scores, name)
        return self._fisher_scoring(ScoredPoint(self, scores), _MAX_STEPS)
