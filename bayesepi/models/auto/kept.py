"""A disk cache of the backtest forecasts that weigh the default's members, for the next run."""

import time
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.files import cache_folder, whole_file
from bayesepi.software import result_key

# A forecast is of use for the eight weeks after its date, so it is kept for nine.
_KEPT_SECONDS = 63 * 86400


@cache
def _remove_old(folder: Path) -> None:
    """Delete the folder's expired forecasts, once in each process."""
    for path in folder.glob("*.npz"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _KEPT_SECONDS:
                path.unlink()


def kept(description: str, compute: Callable[[], Array]) -> Array:
    """Return `compute()`, from the cache if it is there, and otherwise store it.

    The result must depend on nothing but the `description` and the software's versions. A cache
    that is damaged, or cannot be written, costs only the time.
    """
    path = cache_folder() / "trials" / f"{result_key(description)}.npz"
    damaged = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)
    with suppress(*damaged), np.load(path, allow_pickle=False) as file:
        return np.asarray(file["draws"])
    draws = compute()
    with suppress(OSError, InputError), whole_file(path) as draft:
        _remove_old(path.parent)
        np.savez_compressed(draft, draws=draws)
    return draws
