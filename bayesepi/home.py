"""Move libraries' caches to another folder, if the user's home cannot be written.

PyTensor, ArviZ, Numba and Matplotlib each settle on a folder when they are imported, and the first
three fail if they cannot write to it. Environment variables redirect them, in workers too.
"""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path


def _writable(folder: str) -> bool:
    """Whether a folder could be written to or made, judging by its nearest part that exists."""
    path = Path(os.path.expanduser(folder))  # noqa: PTH111 (it does not raise without a home)
    nearest = next((up for up in (path, *path.parents) if os.path.exists(up)), path)  # noqa: PTH110
    return path.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK)


@cache
def _spare_folder() -> Path:
    """The folder for the caches: `BAYESEPI_CACHE`, or a private one that ends with this process."""
    given = os.environ.get("BAYESEPI_CACHE")
    if given and _writable(str(Path(given).absolute())):
        return Path(given).absolute()
    folder = tempfile.mkdtemp(prefix="bayesepi-")
    atexit.register(_remove, folder, os.getpid())
    return Path(folder)


def _remove(folder: str, owner: int) -> None:
    """Delete the temporary folder at exit, in the process with the ID `owner` only."""
    # A forked worker inherits this hook, and ends before its parent.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def spare_read_only_home() -> None:
    """Move each cache that could not be written. With an ordinary home, nothing changes."""
    if sys.platform == "win32":
        return
    env = os.environ
    if not _writable(env.get("XDG_CACHE_HOME") or "~/.cache"):
        env["XDG_CACHE_HOME"] = str(_spare_folder())
        env.setdefault("MPLCONFIGDIR", str(_spare_folder() / "matplotlib"))
        env.setdefault("NUMBA_CACHE_DIR", str(_spare_folder() / "numba"))
    flags = env.get("PYTENSOR_FLAGS", "")
    if not (
        "base_compiledir" in flags or _writable("~/.pytensor") or _pytensorrc_sets_compile_folder()
    ):
        env["PYTENSOR_FLAGS"] = f"base_compiledir={_spare_folder() / 'pytensor'},{flags}".rstrip(
            ","
        )


def _pytensorrc_sets_compile_folder() -> bool:
    """Whether the user's PyTensor configuration file sets `base_compiledir`."""
    try:
        path = Path(os.environ.get("PYTENSORRC", "~/.pytensorrc")).expanduser()
        return "base_compiledir" in path.read_text(encoding="utf-8")
    except (OSError, RuntimeError, ValueError):
        return False
