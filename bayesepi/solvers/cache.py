"""Generated modules, kept on disk so that Numba compiles each only once."""

import hashlib
import importlib.util
import os
import sys
import tempfile
import threading
from functools import cache
from pathlib import Path
from types import ModuleType

from bayesepi.files import cache_folder

_loading = threading.Lock()


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="bayesepi-")


def _stored(name: str, source: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    path = folder / f"{name}.py"
    # Numba drops its compiled code when the file is touched, so a sound one is left alone.
    if not path.is_file() or path.read_bytes() != source.encode():
        draft = path.with_suffix(f".{os.getpid()}.draft")
        draft.write_bytes(source.encode())
        draft.replace(path)
    return path


def module_of(source: str) -> ModuleType:
    """The module with this source. It is named for its SHA-256, so no two sources share one."""
    name = f"bayesepi_solver_{hashlib.sha256(source.encode()).hexdigest()}"
    with _loading:
        if name not in sys.modules:
            try:
                path = _stored(name, source, cache_folder() / "solvers")
            except OSError:
                path = _stored(name, source, Path(_scratch().name))
            spec = importlib.util.spec_from_file_location(name, path)
            if spec is None or spec.loader is None:
                raise ImportError(f"Cannot load {path}.")
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            sys.modules[name] = module
        return sys.modules[name]
