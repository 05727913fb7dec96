"""What a result was made from."""

import json
import platform
from functools import cache
from importlib import metadata

import xarray as xr

from bayesepi.core.model import Model
from bayesepi.counts.dataset import fingerprint
from bayesepi.version import __version__

_SAMPLING = ("pymc", "pytensor", "nutpie", "numba", "arviz")
_NUMERICS = ("numpy", "scipy", "pandas", "sympy", "xarray")
_version = cache(metadata.version)


def versions(*extras: str) -> dict[str, str]:
    """The installed versions of everything that can change a number."""
    installed = {name: _version(name) for name in (*_SAMPLING, *_NUMERICS, *extras)}
    return {"bayesepi": __version__, "python": platform.python_version(), **installed}


def provenance(model: Model, counts: xr.Dataset, *extras: str) -> dict[str, str]:
    """Attributes for a result made now."""
    return {
        "model": model.to_json(),
        "fingerprint": fingerprint(counts),
        "versions": json.dumps(versions(*extras)),
    }
