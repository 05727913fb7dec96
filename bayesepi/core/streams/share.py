"""Shares: of emergency visits, or of tests that are positive."""

import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core.streams.stream import MEAN, Stream
from bayesepi.counts.rates import ceiling_of
from bayesepi.errors import InputError
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values


@dataclass(frozen=True, kw_only=True)
class Share(Stream):
    """This disease's part of all visits or tests: odds[t] = scale Σ delay[s] source[t − s].

    That holds if the visits for other causes are steady. Errors are Normal in the log odds, and a
    zero is censored at the smallest figure above it. It takes the settings of `Stream`, whose
    `ascertainment` is the scale.

    Examples
    --------
    >>> model = be.models.Renewal(streams={"positivity": be.streams.Share(delay=(4, 2))})
    """

    name = "share"
    kind = "share"
    aggregation = MEAN
    noises = ("log-normal",)
    ascertainment_name = "scale"

    def expected(self, source: Tensor, p: Values, xp: Algebra) -> Tensor:
        odds = p["ascertainment"] * source
        return odds / (1 + odds)

    def as_fitted(self, counts: xr.Dataset, signal: str) -> xr.DataArray:
        """Return the signal in the form that is fitted. Refuse one that was not read as a share."""
        if np.isinf(ceiling_of(counts[signal])):
            raise InputError(
                f"{signal} was not read as a share. Give --kind {shlex.quote(f'{signal}=share')} "
                "or =percentage, or a --denominator."
            )
        return super().as_fitted(counts, signal)

    def known(self, counts: xr.Dataset, signal: str) -> dict[str, Any]:
        """Add the share's ceiling, 1 or 100, as the `exposure` that puts the mean in its units."""
        return super().known(counts, signal) | {"exposure": ceiling_of(counts[signal])}
