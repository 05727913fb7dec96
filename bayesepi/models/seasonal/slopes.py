"""The log evidence's gradient and Fisher information, by the parts of the model.

With P the precision of the data at the knots and α = P z, for a path whose covariance is K,

    ∂ log evidence / ∂K = (α αᵀ − P) / 2,    information[i, j] = tr(P ∂K/∂i P ∂K/∂j) / 2.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.seasonal.conditioning import Conditional
from bayesepi.models.seasonal.joint import Covariance, lags_between


class CovarianceSlopes(NamedTuple):
    """The derivatives by a `Covariance`'s two parts, over (lag,), and by its log `scale`."""

    lasting: Array
    passing: Array
    log_scale: Array


class Slopes:
    """The derivatives at one value of the parameters, given the working observations `values`."""

    def __init__(self, found: Conditional, values: Array) -> None:
        self.found, self.lags = found, lags_between(found.design.knots)
        errors = values - found.log_mean
        self.by_offset = found.weights * errors
        # The diagonal of the observations' precision, with the paths integrated out.
        self.step_precision = found.weights - found.weights**2 * found.log_mean_variance
        self.by_variance = (self.by_offset**2 - self.step_precision) / 2

    @cached_property
    def _precisions(self) -> list[Array]:
        """P of the regions' own paths and of the shared one, each over (path, knot, knot)."""
        own = self.found.precision_left
        each = own, own.sum(axis=0, keepdims=True)
        return [left - left @ self.found.shared_covariance @ left for left in each]

    @cached_property
    def by_covariance(self) -> list[CovarianceSlopes]:
        """The derivatives by the regions' own covariance, and then by any shared one."""
        found, slopes = self.found, []
        own = found.information - (found.precision @ found.mean[..., None])[..., 0]
        alphas = own, own.sum(axis=0, keepdims=True)
        for alpha, precision, of in zip(alphas, self._precisions, found.covariances, strict=False):
            twice = alpha[..., None] * alpha[:, None] - precision
            scaled = twice * of.scale[:, :, None] * of.scale[:, None, :]
            slopes.append(
                CovarianceSlopes(
                    np.bincount(self.lags.ravel(), twice.sum(axis=0).ravel()) / 2,
                    np.bincount(self.lags.ravel(), scaled.sum(axis=0).ravel()) / 2,
                    np.einsum("rij,ij->ri", scaled, of.passing[self.lags]),
                )
            )
        return slopes

    def information(self, changes: Sequence[Sequence[Covariance]]) -> Array:
        """The Fisher information matrix, from the covariances' derivatives by each parameter.

        The mean region stands for each one, and the paths are taken as independent.
        """
        total = np.zeros((len(changes), len(changes)))
        for path, covariance in enumerate(self.found.covariances if changes else ()):
            precision = self._precisions[path].mean(axis=0)
            products = np.array(
                [precision @ self._change(covariance, one[path]) for one in changes]
            )
            regions = len(covariance.scale)
            total += regions * np.tensordot(products, products, ([1, 2], [2, 1])) / 2
        return total

    def _change(self, covariance: Covariance, change: Covariance) -> Array:
        """∂K of the mean region, over (knot, knot)."""
        scale, of_scale = covariance.scale.mean(axis=0), change.scale.mean(axis=0)
        by_scale = np.outer(scale, of_scale) * covariance.passing[self.lags]
        by_passing = np.outer(scale, scale) * change.passing[self.lags]
        return np.asarray(change.lasting[self.lags] + by_passing + by_scale + by_scale.T)

    @property
    def information_on_log_scales(self) -> Array:
        """The Fisher information on the log of each region's scale, over (region,)."""
        own = self.found.covariances[0]
        scaled = own.scale[:, :, None] * own.scale[:, None, :] * own.passing[self.lags]
        products = self._precisions[0] @ scaled
        return np.asarray(2 * np.einsum("rij,rji->r", products, products))
