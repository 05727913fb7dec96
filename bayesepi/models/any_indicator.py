"""The base of the regressions that take further signals of any kind as covariates."""

import xarray as xr

from bayesepi.core.model import Model


class TakesAnyIndicator(Model):
    """A model whose indicators may be shares, levels or concentrations, and are used as given."""

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """Check and convert only the main signal, which comes first."""
        main = counts[list(counts.data_vars)[:1]]
        return counts.assign(super().as_fitted(main))
