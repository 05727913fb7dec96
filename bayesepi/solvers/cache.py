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

import numpy as np

from bayesepi.arrays import Array
from bayesepi.files import cache_folder

_loading = threading.Lock()


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """A temporary folder for the life of the process, for when the cache cannot be written."""
    return tempfile.TemporaryDirectory(prefix="bayesepi-")


@cache
def _announce() -> None:
    """Tell someone at a terminal, once, that there will be a wait while new code compiles."""
    if sys.stderr and sys.stderr.isatty():
        print("Compiling. This happens once: later runs reuse the result.", file=sys.stderr)


def _stored(name: str, source: str, folder: Path) -> Path:
    """Write a module's source into a folder atomically, unless it is there. Return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    path = folder / f"{name}.py"
    # Numba drops its compiled code when the file is touched, so a sound one is left alone.
    if not path.is_file() or path.read_bytes() != source.encode():
        draft = path.with_suffix(f".{os.getpid()}.draft")
        draft.write_bytes(source.encode())
        draft.replace(path)
        _announce()
    return path


@cache
def module_of(source: str) -> ModuleType:
    """Import the module with this source. It is named for its SHA-256, so no two share a name."""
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


def writable_copy(values: Array) -> Array:
    """Copy values to a writable float array in C order. Other kinds would make Numba recompile."""
    return np.array(values, dtype=float, order="C")


def run_kernel(source: str, values: Array, constants: Array, rank: int) -> Array:
    """Run a kernel's `forward` on each input, which fills the last `rank` axes of `values`.

    A kernel is the module with this `source`, whose `forward(input, constants)` returns its output
    first. If it has `many`, that runs all the inputs in one call. The leading axes of `values`,
    such as draws, lead the result too.
    """
    module = module_of(source)
    leading = values.shape[: values.ndim - rank]
    blocks = writable_copy(values.reshape(-1, *values.shape[-rank:]))
    constants = writable_copy(constants)
    if hasattr(module, "many"):
        outputs: Array = module.many(blocks, constants)
    else:
        outputs = np.array([module.forward(block, constants)[0] for block in blocks])
    return outputs.reshape(*leading, *outputs.shape[1:])
