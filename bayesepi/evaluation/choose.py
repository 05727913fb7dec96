"""What a model's name means for given counts."""

from typing import Any

import xarray as xr

from bayesepi.models import registry
from bayesepi.models.base import Model

# Pooled regions are one problem for the sampler, whose cost grows faster than their number.
MOST_POOLED_REGIONS = 60


def model_named(name: str, counts: xr.Dataset, **settings: Any) -> Model:
    """A registered model. "auto" is `curves`, without its pooling if the regions are many."""
    if name != "auto":
        return registry.named(name, **settings)
    if counts.sizes["region"] > MOST_POOLED_REGIONS:
        settings = {"pooled": False, **settings}
    return registry.named("curves", **settings)
