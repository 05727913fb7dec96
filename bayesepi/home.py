"""Other folders for the caches, where the user's own cannot be written.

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
    path = Path(os.path.expanduser(folder))  # noqa: PTH111 (it does not raise without a home)
    nearest = next((up for up in (path, *path.parents) if os.path.exists(up)), path)  # noqa: PTH110
    return path.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK)


@cache
def _spare() -> Path:
    """`BAYESEPI_CACHE`, or else a private folder that lasts as long as this process."""
    given = os.environ.get("BAYESEPI_CACHE")
    if given and _writable(str(Path(given).absolute())):
        return Path(given).absolute()
    folder = tempfile.mkdtemp(prefix="bayesepi-")
    atexit.register(_remove, folder, os.getpid())
    return Path(folder)


def _remove(folder: str, owner: int) -> None:
    # A forked worker inherits this hook, and ends before its parent.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def spare_read_only_home() -> None:
    """Move each cache that could not be written. With an ordinary home, nothing changes."""
    if sys.platform == "win32":
        return
    env = os.environ
    if not _writable(env.get("XDG_CACHE_HOME") or "~/.cache"):
        env["XDG_CACHE_HOME"] = str(_spare())
        env.setdefault("MPLCONFIGDIR", str(_spare() / "matplotlib"))
        env.setdefault("NUMBA_CACHE_DIR", str(_spare() / "numba"))
    flags = env.get("PYTENSOR_FLAGS", "")
    if not ("base_compiledir" in flags or _writable("~/.pytensor") or _names_compile_folder()):
        env["PYTENSOR_FLAGS"] = f"base_compiledir={_spare() / 'pytensor'},{flags}".rstrip(",")


def _names_compile_folder() -> bool:
    try:
        path = Path(os.environ.get("PYTENSORRC", "~/.pytensorrc")).expanduser()
        return "base_compiledir" in path.read_text(encoding="utf-8")
    except (OSError, RuntimeError, ValueError):
        return False
