"""Draws of every region's log mean, past and future, given the counts.

Given the parameters the paths are Normal. In the letters of `conditioning.py`, a region's knots are
drawn as

    mean + J √S ε_shared + √(J K) ε_regional,

where √ is a matrix square root and each ε is standard Normal. Conditioning is costly, so it is done
for a few representative values of the parameters, each of which serves many draws.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.threads import one_blas_thread
from bayesepi.models.seasonal.conditioning import Conditional, Design, Working, converged_working
from bayesepi.models.seasonal.covariance import SHARED, autocovariances
from bayesepi.models.seasonal.joint import SeasonalJoint
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream

# The number of representative draws is this budget divided by the number of regions.
_CONDITIONINGS = 120
# Fewer representatives would make the forecast depend on the seed. The posterior median is then
# the only one, and each draw of the parameters just rescales its paths' deviations.
_MIN_REPRESENTATIVES = 24
# Bounds on that rescaling. Where the counts hardly identify an sd, most of a path's uncertainty
# has other causes, and must not scale with it.
_SCALE_BOUNDS = (0.5, 2.0)


def _matrix_root(covariance: Array) -> Array:
    """Return R, where R Rᵀ = covariance: the Cholesky factor, if there is one.

    If rounding has left the matrix indefinite, its negative eigenvalues are set to zero.
    """
    symmetric = (covariance + covariance.T) / 2
    try:
        return np.linalg.cholesky(symmetric + 1e-9 * np.eye(len(symmetric)))
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(symmetric)
        return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))


class _PathSampler(NamedTuple):
    """The arrays that turn standard Normal deviates into knots, at one value of the parameters.

    Attributes
    ----------
    offset
        The log mean without the paths. Shape (region, step of the data).
    mean
        The posterior mean of shared + regional path. Shape (region, knot).
    shared_root
        √S, for the shared path's posterior covariance S. Shape (knot, knot).
    shrinkage, regional_root
        J and √(J K). Shape (region, knot, knot).
    """

    offset: Array
    mean: Array
    shared_root: Array
    shrinkage: Array
    regional_root: Array


class PathDraws:
    """One draw of the latent paths for each draw of the parameters.

    `draws` has every parameter, with its draws on the first axis. If `of_prior`, the paths are not
    conditioned on the counts. Draw i is conditioned on the parameters `representatives[i %
    len(representatives)]`, which are the first few draws or the medians.
    """

    def __init__(self, joint: SeasonalJoint, draws: Mapping[str, Array], *, of_prior: bool) -> None:
        self.joint = joint
        self.draws = draws
        self.history = joint.history
        self.of_prior = of_prior
        self.count = len(draws["noise"])
        groups = _CONDITIONINGS // len(self.history.regions)
        self.medians = {name: np.median(values, axis=0) for name, values in draws.items()}
        self.representatives = [self.medians]
        if groups >= _MIN_REPRESENTATIVES or of_prior:
            chosen = range(min(max(groups, _MIN_REPRESENTATIVES), self.count))
            self.representatives = [
                {name: np.asarray(values[draw]) for name, values in draws.items()}
                for draw in chosen
            ]

    @cached_property
    def _fitted_design(self) -> Design:
        return Design(self.history, self.history.fitted_knots)

    @cached_property
    def _working(self) -> Working:
        """The working observations, linearised once at the parameters' medians."""
        first = Working.first(self.history)
        if self.of_prior:
            # A mean near zero gives each count a huge variance, which leaves the prior as it is.
            return Working(np.zeros_like(first.values), np.full_like(first.mean, 1e-12))
        with one_blas_thread():
            return converged_working(self.joint, self._fitted_design, self.medians, first)

    @cached_property
    def _samplers(self) -> list[_PathSampler]:
        """A sampler for each representative, over all knots, past and future."""
        design = Design(self.history, self.history.knots)
        groups = []
        with one_blas_thread():
            for p in self.representatives:
                conditional = Conditional(self.joint, design, p, self._working)
                given_shared = conditional.shrinkage @ conditional.regional_prior
                regional_root = np.array(
                    [_matrix_root(matrix) for matrix in given_shared], np.float32
                )
                shrinkage = conditional.shrinkage.astype(np.float32)
                shared_root = _matrix_root(conditional.shared_covariance).astype(np.float32)
                groups.append(
                    _PathSampler(
                        conditional.offset, conditional.mean, shared_root, shrinkage, regional_root
                    )
                )
        return groups

    @cached_property
    def _leave_one_out(self) -> tuple[Array, Array]:
        """Each log mean's expectation given all counts but its own, and the factor on its sd.

        Both have shape (region, step), and are conditional on the parameters' medians.
        """
        with one_blas_thread():
            return Conditional(
                self.joint, self._fitted_design, self.medians, self._working
            ).leave_one_out()

    @cached_property
    def _scales(self) -> dict[str, Array]:
        """By a path's prefix, the factor on each draw's deviates. Shape (draw,).

        The factor is the sd of a year's change under the draw, over that under the medians. There
        is none if there are several representatives.
        """

        def yearly_sd(p: Mapping[str, Array], prefix: str) -> Array:
            _, passing = autocovariances(np.array([0.0, 1.0]), p, prefix, NUMPY)
            return np.asarray(np.sqrt(passing[..., 0] - passing[..., 1] + 1e-12))

        if len(self.representatives) > 1:
            return {}
        scalars = {name: values[:, None] for name, values in self.draws.items() if values.ndim == 1}
        medians = {name: np.asarray(values) for name, values in self.medians.items()}
        prefixes = ("", SHARED) if self.history.pooled else ("",)
        return {
            prefix: np.clip(yearly_sd(scalars, prefix) / yearly_sd(medians, prefix), *_SCALE_BOUNDS)
            for prefix in prefixes
        }

    def leave_one_out(self, row: int) -> tuple[Array, Array]:
        """Return the past log means of the region in `row`, each given all counts but its own.

        The pair is their means, (step, 1), and draws of deviations from those, (step, draw).
        """
        mean, widening = (values[row, :, None] for values in self._leave_one_out)
        drawn = self.log_mean(row, slice(self.history.steps), seed=0)
        return mean, widening * (drawn - drawn.mean(axis=1, keepdims=True))

    def log_mean(self, row: int, steps: slice, seed: int) -> Array:
        """Draw the log mean of the region in `row`. Shape (step, draw).

        Steps after the data lack the effects, which the caller adds. One seed gives all regions the
        same shared path.
        """
        history = self.history
        region = history.regions[row]
        shape = history.knots, self.count
        shared = stream(seed, "shared path").standard_normal(shape, np.float32)
        regional = stream(seed, "own path", region).standard_normal(shape, np.float32)
        shared *= self._scales.get(SHARED, 1)
        regional *= self._scales.get("", 1)
        interpolation = history.interpolation[steps]
        log_mean = np.empty((interpolation.shape[0], shape[1]))
        for index, sampler in enumerate(self._samplers):
            members = slice(index, None, len(self.representatives))
            knots = sampler.shrinkage[row] @ (sampler.shared_root @ shared[:, members])
            knots += sampler.mean[row, :, None] + sampler.regional_root[row] @ regional[:, members]
            offset = np.full(history.dates.size, history.centre[row])
            offset[: history.steps] = sampler.offset[row]
            log_mean[:, members] = offset[steps, None] + interpolation @ knots
        return log_mean
