"""What a result was made from."""

import json

import xarray as xr

from bayesepi.core.model import Model
from bayesepi.counts.dataset import fingerprint
from bayesepi.software import versions


def provenance(model: Model, counts: xr.Dataset, *extras: str) -> dict[str, str]:
    """Return attributes that record the model, a hash of the counts, and software versions.

    `extras` names further packages whose versions are recorded.
    """
    return {
        "model": model.to_json(),
        "fingerprint": fingerprint(counts),
        "versions": json.dumps(versions(*extras)),
    }
