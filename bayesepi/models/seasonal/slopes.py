"""The gradient and Fisher information of the log evidence (the log marginal likelihood).

Derivatives are taken by the offset, the observations' variances and the paths' prior covariances.
Let z be the working observations, V their covariance with the paths integrated out, and B the
interpolation from a path's knots. With P = Bᵀ V⁻¹ B and α = Bᵀ V⁻¹ z, for a path whose prior
covariance is K and for parameters i and j,

    ∂ log evidence / ∂K = (α αᵀ − P) / 2,    information[i, j] = tr(P ∂K/∂i P ∂K/∂j) / 2.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.seasonal.conditioning import Conditional
from bayesepi.models.seasonal.joint import Covariance, lags_between


class CovarianceGradient(NamedTuple):
    """The gradient of the log evidence by the parts of a `Covariance`.

    `lasting` and `passing` have shape (lag,). `log_scale` is by the log of the `scale`, and has
    shape (region or 1, knot).
    """

    lasting: Array
    passing: Array
    log_scale: Array


class EvidenceDerivatives:
    """The derivatives of the log evidence at one value of the parameters.

    `values` are the working observations. They and the attributes have shape (region, step).

    Attributes
    ----------
    by_offset
        The gradient by the offset, V⁻¹ z.
    step_precision
        The diagonal of V⁻¹, by the Woodbury identity.
    by_variance
        The gradient by each observation's variance, ((V⁻¹ z)² − diagonal of V⁻¹) / 2.
    """

    def __init__(self, conditional: Conditional, values: Array) -> None:
        self.conditional = conditional
        self.lags = lags_between(conditional.design.knots)
        residuals = values - conditional.log_mean
        self.by_offset = conditional.weights * residuals
        self.step_precision = (
            conditional.weights - conditional.weights**2 * conditional.log_mean_variance
        )
        self.by_variance = (self.by_offset**2 - self.step_precision) / 2

    @cached_property
    def _precisions(self) -> list[Array]:
        """P of the regional paths, (region, knot, knot), and of the shared, (1, knot, knot)."""
        regional = self.conditional.marginal_precision
        by_path = regional, regional.sum(axis=0, keepdims=True)
        return [
            precision - precision @ self.conditional.shared_covariance @ precision
            for precision in by_path
        ]

    @cached_property
    def by_covariance(self) -> list[CovarianceGradient]:
        """The gradient by the regional paths' covariance, and then by any shared path's."""
        conditional = self.conditional
        gradients = []
        regional_alpha = (
            conditional.information - (conditional.precision @ conditional.mean[..., None])[..., 0]
        )
        alphas = regional_alpha, regional_alpha.sum(axis=0, keepdims=True)
        for alpha, precision, covariance in zip(
            alphas, self._precisions, conditional.covariances, strict=False
        ):
            twice_gradient = alpha[..., None] * alpha[:, None] - precision
            scaled = twice_gradient * covariance.scale[:, :, None] * covariance.scale[:, None, :]
            # The kernel is stationary, so the derivative by a lag sums all entries at that lag.
            gradients.append(
                CovarianceGradient(
                    np.bincount(self.lags.ravel(), twice_gradient.sum(axis=0).ravel()) / 2,
                    np.bincount(self.lags.ravel(), scaled.sum(axis=0).ravel()) / 2,
                    np.einsum("rij,ij->ri", scaled, covariance.passing[self.lags]),
                )
            )
        return gradients

    def information(self, derivatives: Sequence[Sequence[Covariance]]) -> Array:
        """Return the Fisher information of the kernel's parameters. Shape (parameter, parameter).

        `derivatives[i][path]` is the derivative of a path's covariance by parameter i. To save time
        every region is replaced by the mean region, and the paths are taken as independent.
        """
        total = np.zeros((len(derivatives), len(derivatives)))
        for path, covariance in enumerate(self.conditional.covariances if derivatives else ()):
            precision = self._precisions[path].mean(axis=0)
            products = np.array(
                [
                    precision @ self._matrix_derivative(covariance, by_path[path])
                    for by_path in derivatives
                ]
            )
            regions = len(covariance.scale)
            total += regions * np.tensordot(products, products, ([1, 2], [2, 1])) / 2
        return total

    def _matrix_derivative(self, covariance: Covariance, derivative: Covariance) -> Array:
        """Return ∂K for the mean region, by the product rule. Shape (knot, knot)."""
        scale = covariance.scale.mean(axis=0)
        scale_derivative = derivative.scale.mean(axis=0)
        by_scale = np.outer(scale, scale_derivative) * covariance.passing[self.lags]
        by_passing = np.outer(scale, scale) * derivative.passing[self.lags]
        return np.asarray(derivative.lasting[self.lags] + by_passing + by_scale + by_scale.T)

    @property
    def information_on_log_scales(self) -> Array:
        """The Fisher information on the log of each region's scale, over (region,)."""
        regional = self.conditional.covariances[0]
        scaled = (
            regional.scale[:, :, None] * regional.scale[:, None, :] * regional.passing[self.lags]
        )
        products = self._precisions[0] @ scaled
        return np.asarray(2 * np.einsum("rij,rji->r", products, products))
