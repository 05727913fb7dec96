"""The software that a result depends on."""

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

from bayesepi.version import __version__

# The packages whose versions can change a result.
_SAMPLING = ("pymc", "pytensor", "nutpie", "numba", "arviz")
_NUMERICS = ("numpy", "scipy", "pandas", "sympy", "xarray")
_version = cache(metadata.version)


def versions(*extras: str) -> dict[str, str]:
    """The installed versions of everything that can change a number, and of any `extras`."""
    installed = {name: _version(name) for name in (*_SAMPLING, *_NUMERICS, *extras)}
    return {"bayesepi": __version__, "python": platform.python_version(), **installed}


@cache
def _digest() -> bytes:
    """A SHA-256 of the installed versions and of this package's own source."""
    digest = hashlib.sha256(json.dumps(versions()).encode())
    # A checkout's code changes while its version does not.
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def result_key(description: str) -> str:
    """The key to cache a result under: a SHA-256 of its description and of the software."""
    return hashlib.sha256(_digest() + description.encode()).hexdigest()
