"""A log density and its gradient as the C function that nutpie calls, built from a `Tape`.

What is compiled depends only on the solvers that the tape calls, and is kept on disk. Models,
priors, lengths of series and numbers of regions differ in their tapes alone.
"""

import threading
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.compat import nutpie_model
from bayesepi.inference.tape import Instructions, KernelCall, Tape
from bayesepi.probability.parameters import LogDensity
from bayesepi.solvers.cache import module_of, writable_copy

# Everything that differs between tapes reaches the C function in one buffer of 8-byte words. It
# holds the offset of each array, and then the arrays:
#   0        the slots' initial values
#   1        the slots that each instruction writes and reads
#   2        the first slot of the position, and the slot of the result
#   3 + 5n   the runs of instructions before solver n, or after the last solver
#   4 + 5n…  solver n's input shape, input slots, first output slot and constants
# `entry` returns 0 on success. Its other result makes nutpie reject the point.
_ENTRY = """import numba
import numpy as np
{imports}


@numba.njit(inline="always")
def part(words, places, index):
    return words[places[index] : places[index + 1]]


def entry(size, point, gradient, value, buffer):
    places = numba.carray(buffer, {arrays} + 1, np.int64)
    whole = numba.carray(buffer, places[-1], np.int64)
    real = numba.carray(buffer, places[-1], np.float64)
    values = part(real, places, 0).copy()
    slopes, adjoints = np.empty(values.size), np.zeros(values.size)
    slots = part(whole, places, 1).view(np.uint32).reshape((-1, 4))
    first, result = whole[places[2]], whole[places[2] + 1]
    for index in range(np.int64(size)):
        values[first + index] = point[index]
    adjoints[result] = 1.0
{sweeps}
    value[0] = total = values[result]
    for index in range(np.int64(size)):
        gradient[index] = adjoints[first + index]
        total += gradient[index]
    return 0 if np.isfinite(total) else 3


def copy(size, kept, point, out, buffer):
    for index in range(size):
        out[index] = point[index]
    return 0
"""
_FORWARD = """    runs{n} = part(whole, places, {at}).reshape((-1, 5))
    tape.forward(runs{n}, slots, values, slopes)
"""
_BACKWARD = "    tape.backward(runs{n}, slots, values, slopes, adjoints)\n"
_SOLVE = """    shape, reads{n} = part(whole, places, {at} + 1), part(whole, places, {at} + 2)
    first{n} = whole[places[{at} + 3]]
    given{n}, constants{n} = np.empty(({shape})), part(real, places, {at} + 4)
    for index, slot in enumerate(reads{n}):
        given{n}.flat[index] = values[slot]
    output{n}, record{n} = solver{n}.forward(given{n}, constants{n})
    for index, number in enumerate(output{n}.flat):
        values[first{n} + index] = number
"""
_ADJOINT = """    weights{n} = adjoints[first{n} :][: output{n}.size].reshape(output{n}.shape)
    pulled{n} = solver{n}.backward(given{n}, constants{n}, record{n}, weights{n})
    for index, number in enumerate(pulled{n}.flat):
        adjoints[reads{n}[index]] += number
"""
_compiling = threading.Lock()


@cache
def _compiled(solvers: tuple[tuple[str, int], ...]) -> tuple[Any, Any]:
    """Compile the C functions that evaluate the density and copy out a draw.

    `solvers` holds the source of each solver that the tape calls, and the rank of its input.
    """
    import numba
    from numba import types

    sources = {"tape": Path(__file__).with_name("tape_kernel.py").read_text(encoding="utf-8")}
    forward, backward = "", ""
    for n in range(len(solvers) + 1):
        forward += _FORWARD.format(n=n, at=3 + 5 * n)
        backward = _BACKWARD.format(n=n) + backward
        if n < len(solvers):
            sources[f"solver{n}"], rank = solvers[n]
            forward += _SOLVE.format(
                n=n, at=3 + 5 * n, shape="".join(f"shape[{axis}], " for axis in range(rank))
            )
            backward = _ADJOINT.format(n=n) + backward
    imports = "\n".join(
        f"import {module_of(source).__name__} as {name}" for name, source in sources.items()
    )
    module = module_of(
        _ENTRY.format(imports=imports, arrays=4 + 5 * len(solvers), sweeps=forward + backward)
    )
    pointer, count = types.CPointer(types.double), types.uint64
    compiler: Any = partial(numba.cfunc, cache=True, error_model="numpy")
    return (
        compiler(types.int64(count, pointer, pointer, pointer, types.voidptr))(module.entry),
        compiler(types.int64(count, count, pointer, pointer, types.voidptr))(module.copy),
    )


def _buffer(tape: Tape) -> Array:
    """Pack a tape into the buffer of 8-byte words that the C function reads."""
    slots = [np.zeros((0, 3), int)]
    runs = []
    parts = []
    written = 0
    for step in tape.steps:
        if isinstance(step, Instructions):
            slots.append(step.slots)
            varies = np.ravel(tape.varies[step.slots[:, 1:]].any(axis=0))
            runs.append((step.code, written, written + len(step.slots), *varies))
            written += len(step.slots)
        else:
            constants = writable_copy(step.constants).view(np.int64)
            parts += [runs, step.inputs.shape, step.inputs, [step.outputs.flat[0]], constants]
            runs = []
    # Unsigned slots spare the interpreter a test for negative indices. The fourth is padding.
    packed = np.pad(np.concatenate(slots), ((0, 0), (0, 1))).astype(np.uint32).view(np.int64)
    every = [tape.start.view(np.int64), packed, [tape.position[0], tape.result], *parts, runs]
    arrays = [np.ravel(np.asarray(part, dtype=np.int64)) for part in every]
    return np.concatenate([len(arrays) + 1 + np.cumsum([0, *map(len, arrays)]), *arrays])


def compiled_model(log_density: LogDensity, size: int) -> Any:
    """Return nutpie's model for a log density of one vector, `position`, with `size` entries."""
    tape = Tape(log_density, size)
    solvers = tuple(
        (step.source, step.inputs.ndim) for step in tape.steps if isinstance(step, KernelCall)
    )
    with _compiling:
        entry, copy = _compiled(solvers)
    return nutpie_model(entry, copy, _buffer(tape), "position", size)
