"""A PyTensor log density as the C function that nutpie calls, kept whole on disk.

nutpie's own wrapper is compiled in every process, which makes LLVM optimise the whole graph
again and costs far more than sampling does. This one is loaded in a fraction of a second.
"""

import hashlib
from collections.abc import Callable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import bayesepi.models
import bayesepi.solvers
from bayesepi.arrays import Array
from bayesepi.inference.compat import nutpie_model
from bayesepi.models.base import Density, Problem
from bayesepi.solvers.cache import module_of

# The data lie in one buffer of 8-byte numbers, after a header with its size and each array's
# start and end. A result other than 0 makes nutpie reject the point.
_ENTRY = """# {key}
import numba
import numpy as np


def entry(size, point, gradient, value, buffer):
    length = numba.carray(buffer, 1, np.int64)[0]
    whole, real = numba.carray(buffer, length, np.int64), numba.carray(buffer, length, np.float64)
    try:
        found, slopes = density(numba.carray(point, size), {arguments})
    except Exception:
        return 1
    value[0] = total = found.item()
    for index in range(size):
        gradient[index] = slopes[index]
        total += slopes[index]
    return 0 if np.isfinite(total) else 3


def copy(size, kept, point, out, buffer):
    for index in range(size):
        out[index] = point[index]
    return 0
"""


@cache
def _code_fingerprint() -> str:
    """Everything besides a problem's structure that can change its compiled code."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for package in (bayesepi.models, bayesepi.solvers):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
    digest.update(
        repr([metadata.version(name) for name in ("pytensor", "numba", "numpy", "scipy")]).encode()
    )
    return digest.hexdigest()


def _arrays(problem: Problem) -> dict[str, Array]:
    arrays = {name: own for group in problem.data.values() for name, own in group.items()}
    if len(arrays) != sum(map(len, problem.data.values())):
        raise ValueError("Two of a problem's arrays have one name.")
    return arrays


def _argument(index: int, values: Array) -> str:
    view = "whole" if values.dtype.kind == "i" else "real"
    flat = f"{view}[whole[{index + 1}] : whole[{index + 2}]]"
    return flat if values.ndim == 1 else f"{flat}.reshape({values.shape})"


def _buffer(arrays: Mapping[str, Array]) -> Array:
    parts = [
        np.ravel(own).astype(np.int64 if own.dtype.kind == "i" else float).view(np.int64)
        for own in arrays.values()
    ]
    ends = len(parts) + 2 + np.cumsum([0, *(part.size for part in parts)])
    return np.concatenate([ends[-1:], ends, *parts])


def _compiled_graph(density: Density, problem: Problem, size: int) -> Callable[..., Any]:
    import pytensor
    import pytensor.tensor as pt
    from pytensor.link.numba.dispatch import numba_funcify

    position = pt.tensor(shape=(size,), dtype="float64")
    data = {
        name: pt.tensor(
            dtype="int64" if own.dtype.kind == "i" else "float64",
            shape=own.shape if own.ndim > 1 or group in density.fixed_groups else (None,),
        )
        for group, arrays in problem.data.items()
        for name, own in arrays.items()
    }
    value = density.function(position, data)
    function = pytensor.function(
        [position, *data.values()],
        [value, pytensor.grad(value, position)],
        mode="NUMBA",
        on_unused_input="ignore",
    )
    return numba_funcify(function.maker.fgraph)  # type: ignore[no-any-return]


class CompiledDensity:
    """One structure's log density and gradient, ready for any problem's data."""

    def __init__(self, density: Density, problem: Problem) -> None:
        import numba
        from numba import types

        ((self.name, start),) = problem.start.items()
        self.kept, self.size = [self.name], start.size
        arguments = [_argument(*each) for each in enumerate(_arrays(problem).values())]
        key = hashlib.sha256(repr((problem.structure, _code_fingerprint())).encode()).hexdigest()
        module = module_of(_ENTRY.format(key=key, arguments=", ".join(arguments)))
        # Numba's cache names these modules, so they must be there before it is read.
        for source in density.sources:
            module_of(source)
        pointer, count = types.CPointer(types.double), types.uint64
        compile_entry: Any = numba.cfunc(
            types.int64(count, pointer, pointer, pointer, types.voidptr),
            cache=True,
            error_model="numpy",
        )
        try:
            self.entry = compile_entry(module.entry)
        except numba.TypingError:
            # It is not in the cache, and `density` is not defined yet.
            import pytensor

            # Fast maths rounds differently in fresh and in cached code.
            with pytensor.config.change_flags(numba__fastmath=False, floatX="float64"):
                vars(module)["density"] = _compiled_graph(density, problem, self.size)
                self.entry = compile_entry(module.entry)
        compile_copy: Any = numba.cfunc(
            types.int64(count, count, pointer, pointer, types.voidptr), cache=True
        )
        self.copy = compile_copy(module.copy)

    def prepared(self, problem: Problem) -> tuple[Any, Array]:
        """nutpie's model of a problem, and its starting point."""
        model = nutpie_model(self.entry, self.copy, _buffer(_arrays(problem)), self.name, self.size)
        return model, problem.start[self.name]
