"""A log density recorded as a tape of scalar instructions, for reverse-mode differentiation.

Every scalar, whether a constant, an input or a result, has a "slot": its index in one vector of
values. An instruction reads two slots and writes a third. The log density is recorded by calling it
with a `Recorded` array, and `tape_kernel` runs the result.

Compiling a PyTensor graph takes about a minute for each model. A tape takes milliseconds to record,
and one compiled interpreter runs them all. The data are known while recording, so indexing costs
nothing at run time, and arithmetic that is repeated or unused is left out.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from bayesepi.arrays import Array, Tensor
from bayesepi.inference import tape_kernel as codes
from bayesepi.inference.sampling import Unrecordable
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import LogDensity
from bayesepi.solvers.cache import run_kernel

# The slots of the constants 0 and 1, which every tape allots first.
_ZERO = 0
_ONE = 1
_UFUNCS = {
    np.add: codes.ADD,
    np.subtract: codes.SUBTRACT,
    np.multiply: codes.MULTIPLY,
    np.divide: codes.DIVIDE,
    np.maximum: codes.MAXIMUM,
    np.minimum: codes.MINIMUM,
    np.exp: codes.EXP,
    np.log: codes.LOG,
    np.sqrt: codes.SQRT,
    np.tanh: codes.TANH,
    np.sin: codes.SIN,
    np.cos: codes.COS,
    np.greater: codes.GREATER,
    np.log1p: codes.LOG1P,
    special.expit: codes.EXPIT,
    special.gammaln: codes.LOG_GAMMA,
    special.log_ndtr: codes.LOG_NDTR,
}

# A whole power up to this is a product, which also holds for a negative base.
_MOST_FACTORS = 20


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """Record base ** exponent, by a square root or products if possible, else by exp and log."""
    if isinstance(exponent, Real) and exponent == 0.5:
        return np.sqrt(base)
    if isinstance(exponent, Real) and exponent in range(-_MOST_FACTORS, _MOST_FACTORS + 1):
        product = reduce(np.multiply, [base] * int(abs(float(exponent))) or [1 + 0 * base])
        return product if float(exponent) >= 0 else 1 / product
    # A base of zero, as before a curve's onset, gives zero. Its log would make the gradient NaN.
    is_nonzero = abs(base) > 0
    return is_nonzero * np.exp(exponent * np.log(base + (1 - is_nonzero)))


# NumPy functions that have no instruction, and are written in terms of those that do.
_COMPOSED: dict[Any, Callable[..., Tensor]] = {
    np.negative: lambda x: 0 - x,
    np.absolute: lambda x: np.maximum(x, -x),
    np.less: lambda x, y: y > x,
    np.less_equal: lambda x, y: 1 - (x > y),
    np.greater_equal: lambda x, y: 1 - (y > x),
    np.power: _power,
}


class Instructions(NamedTuple):
    """A batch of instructions with one operation `code`.

    `slots` is over (instruction, 3): the slot that each writes, and the two that it reads.
    """

    code: int
    slots: Array


class KernelCall(NamedTuple):
    """A call of a compiled solver, with its `constants` and the slots of its input and output."""

    source: str
    constants: Array
    inputs: Array
    outputs: Array


class _NoMethod(Unrecordable, AttributeError):
    """An array method that cannot be recorded. As an AttributeError, it lets `hasattr` work."""


class Recorded(NDArrayOperatorsMixin):
    """A stand-in for an array, which records the NumPy operations applied to it on a tape.

    `slots` has the array's shape, and holds the slot of each entry.
    """

    def __init__(self, tape: "Tape", slots: Array) -> None:
        self.tape = tape
        self.slots = np.asarray(slots)
        self.shape = self.slots.shape
        self.ndim = self.slots.ndim

    def __getitem__(self, index: Any) -> "Recorded":
        return Recorded(self.tape, self.slots[index])

    def __getattr__(self, name: str) -> Any:
        if name not in ("ravel", "reshape", "swapaxes", "transpose", "squeeze"):
            raise _NoMethod(f"it uses the method {name} of a parameter")
        return lambda *arguments: Recorded(self.tape, getattr(self.slots, name)(*arguments))

    @property
    def T(self) -> "Recorded":
        """The array with its axes in reverse order."""
        return Recorded(self.tape, self.slots.T)

    def __bool__(self) -> bool:
        raise TypeError("an equation cannot branch on a parameter; use xp.where or xp.expit")

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc is np.matmul:
            return self.tape.matmul(*operands)
        if method != "__call__" or ufunc not in (*_UFUNCS, *_COMPOSED):
            raise Unrecordable(f"it applies {ufunc.__name__} to a parameter")
        if ufunc in _COMPOSED:
            return _COMPOSED[ufunc](*operands)
        return self.tape.apply(_UFUNCS[ufunc], *operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return self.tape.where(*arguments)
        if function in (np.sum, np.mean, np.cumsum, np.transpose):
            return getattr(self, function.__name__)(*arguments[1:], **options)
        if function not in (np.concatenate, np.stack):
            raise Unrecordable(f"it applies {function.__name__} to a parameter")
        parts = list(map(self.tape.slots, arguments[0]))
        return Recorded(self.tape, function(parts, *arguments[1:], **options))

    def sum(self, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> "Recorded":
        """The sum over some axes, or over all, as in NumPy."""
        axes = list(range(self.ndim)) if axis is None else np.atleast_1d(axis).tolist()
        last = np.moveaxis(self.slots, axes, range(-len(axes), 0))
        last = last.reshape(*last.shape[: last.ndim - len(axes)], -1)
        total = self.tape.sums(Recorded(self.tape, last), np.zeros(last.shape[-1], int), 1)
        slots = total.slots[..., 0]
        return Recorded(self.tape, np.expand_dims(slots, axes) if keepdims else slots)

    def mean(self, axis: int | None = None, keepdims: bool = False) -> Any:
        """The mean over one axis, or over all, as in NumPy."""
        size = self.slots.size if axis is None else self.shape[axis]
        return self.sum(axis, keepdims) * (1 / size)

    def cumsum(self, axis: int) -> "Recorded":
        """The running sums along an axis, as in NumPy."""
        layers = (Recorded(self.tape, layer) for layer in np.moveaxis(self.slots, axis, 0))
        return Recorded(
            self.tape, np.stack([total.slots for total in itertools.accumulate(layers)], axis)
        )


class Tape:
    """The instructions that compute a log density from a vector of `size` entries.

    Attributes
    ----------
    steps
        The batches of instructions and the solver calls, in order.
    position, result
        The slots of the input vector, and the slot of the log density.
    start, varies
        Each slot's initial value, and whether it is anything but a constant.
    """

    def __init__(self, log_density: LogDensity, size: int) -> None:
        self._counter = itertools.count()
        self.steps: list[Instructions | KernelCall] = []
        # The slot of each constant by its value, and of each result by its code and operands.
        # Looking up a new key allots the next slot.
        self._constants: dict[float, int] = defaultdict(self._counter.__next__)
        self._results: dict[int, dict[int, int]] = defaultdict(
            lambda: defaultdict(self._counter.__next__)
        )
        self.slots(np.array([0.0, 1.0]))
        self.position = self._new(size)
        algebra = replace(
            NUMPY,
            softplus=partial(self.apply, codes.SOFTPLUS),
            convolve=self._convolve,
            sum_by=lambda values, groups, size: self.sums(values, groups, size + 1)[..., :size],
            kernel=self._kernel,
        )
        self.result = self.slots(log_density(Recorded(self, self.position), algebra))
        self._prune()

    def _new(self, *shape: int) -> Array:
        """Allot an array of new slots."""
        return np.fromiter(self._counter, int, math.prod(shape)).reshape(shape)

    def slots(self, values: Tensor) -> Array:
        """Return the slots of a recorded array, or of constants, which are allotted if new."""
        if isinstance(values, Recorded):
            return values.slots
        numbers = np.ravel(values).astype(float).tolist()
        return np.fromiter(map(self._constants.__getitem__, numbers), int).reshape(np.shape(values))

    def apply(self, code: int, first: Tensor, second: Tensor = 0.0) -> Recorded:
        """Record an elementwise operation. Identities such as x + 0 and x × 1 record nothing."""
        a, b = np.broadcast_arrays(self.slots(first), self.slots(second))
        # For each operation: where an identity applies, and the slot that is then the result.
        identities = {
            codes.ADD: ((a == _ZERO, b), (b == _ZERO, a)),
            codes.SUBTRACT: ((b == _ZERO, a),),
            codes.MULTIPLY: ((a == _ONE, b), (b == _ONE, a), (a == _ZERO, a), (b == _ZERO, b)),
            codes.DIVIDE: ((b == _ONE, a),),
        }
        out = np.full(a.shape, -1)
        for holds, slots in identities.get(code, ()):
            np.copyto(out, slots, where=holds)
        a, b = a[out < 0], b[out < 0]
        # Slots above this one are new. Lower ones are results that were recorded before.
        last_old_slot = next(self._counter)
        # The two operands' slots are packed into one integer key.
        out[out < 0] = results = np.fromiter(
            map(self._results[code].__getitem__, (a << 32 | b).tolist()), int
        )
        fresh, at = np.unique(results, return_index=True)
        self.steps.append(
            Instructions(code, np.column_stack([fresh, a[at], b[at]])[fresh > last_old_slot])
        )
        return Recorded(self, out)

    def sums(self, values: Tensor, groups: Array, size: int, weights: Tensor = 1.0) -> Recorded:
        """Record out[…, g] = Σ weights[…, i] values[…, i] over the i in group g, for g < size."""
        terms, factors = self.slots(values), self.slots(weights)
        terms, factors = np.broadcast_arrays(terms, factors)
        out = self._new(*terms.shape[:-1], size)
        # A group of one entry, unweighted, is that entry.
        unweighted = (factors == _ONE).all(axis=tuple(range(factors.ndim - 1)))
        is_singleton = (np.bincount(groups, minlength=size)[groups] == 1) & unweighted
        instructions = np.stack(np.broadcast_arrays(out[..., groups], terms, factors), axis=-1)
        slots = instructions[..., ~is_singleton, :].reshape(-1, 3)
        self.steps.append(Instructions(codes.ACCUMULATE, slots[slots[:, 1] != _ZERO]))
        out[..., groups[is_singleton]] = terms[..., is_singleton]
        return Recorded(self, out)

    def matmul(self, left: Tensor, right: Tensor) -> Recorded:
        """Record left @ right. The zeros of a constant matrix on the right cost nothing."""
        if isinstance(right, np.ndarray) and right.ndim == 2:
            rows, columns = np.nonzero(right)
            return self.sums(left[..., rows], columns, right.shape[1], right[rows, columns])
        left, right = (Recorded(self, self.slots(operand)) for operand in (left, right))
        if right.ndim == 1:
            return self._dot(left, right)
        columns_first = right.swapaxes(-1, -2)
        if left.ndim == 1:
            return self._dot(left, columns_first)
        return self._dot(left[..., :, None, :], columns_first[..., None, :, :])

    def _dot(self, left: Recorded, right: Recorded) -> Recorded:
        """Σ left × right over the last axis."""
        if left.shape[-1] != right.shape[-1]:
            raise ValueError(
                f"@ cannot join axes of lengths {left.shape[-1]} and {right.shape[-1]}"
            )
        return self.sums(left, np.zeros(left.shape[-1], int), 1, right)[..., 0]

    def where(self, condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Recorded:
        """Record `np.where`. The branch not chosen may be NaN, and has no part in the gradient."""
        if not isinstance(condition, Recorded):
            return Recorded(self, np.where(condition, self.slots(chosen), self.slots(otherwise)))
        holds = abs(condition) > 0
        taken: Recorded = self.apply(codes.MASK, chosen, holds)
        return self.apply(codes.ADD, taken, self.apply(codes.MASK, otherwise, 1 - holds))

    def _convolve(self, values: Tensor, kernel: Tensor) -> Tensor:
        """Record `Algebra.convolve`, whose kernel may itself depend on the parameters."""
        if isinstance(kernel, np.ndarray) and kernel.ndim == 1:
            return NUMPY.convolve(values, kernel)
        earlier = np.arange(values.shape[-1])[:, None] - np.arange(kernel.shape[-1])
        windows = Recorded(self, self.slots(values)[..., np.maximum(earlier, 0)])
        return self._dot(windows, Recorded(self, self.slots(kernel)[..., None, :]))

    def _kernel(self, source: str, values: Tensor, constants: Array, rank: int) -> Recorded:
        """Record a call of a compiled solver. It is run once here, to learn its output's shape."""
        outputs = self._new(*run_kernel(source, np.ones(values.shape), constants, rank).shape)
        self.steps.append(KernelCall(source, constants, self.slots(values), outputs))
        return Recorded(self, outputs)

    def _prune(self) -> None:
        """Drop the instructions that the result does not need, and renumber the slots left."""
        needed = np.zeros(next(self._counter), dtype=bool)
        kept: list[Instructions | KernelCall] = []
        needed[self.result] = needed[self.position] = True
        for step in reversed(self.steps):
            if isinstance(step, KernelCall):
                needed[step.inputs] = needed[step.outputs] = True
                kept.append(step)
            elif (slots := step.slots[needed[step.slots[:, 0]]]).size:
                needed[slots] = True
                kept.append(Instructions(step.code, slots))
        constants = list(self._constants.values())
        start = np.zeros(needed.size)
        start[constants] = list(self._constants)
        varies = needed.copy()
        varies[constants] = False
        self.start = start[needed]
        self.varies = varies[needed]
        new_slot = np.cumsum(needed) - 1
        self.position = new_slot[self.position]
        self.result = new_slot[self.result]
        self.steps = [
            step._replace(slots=new_slot[step.slots])
            if isinstance(step, Instructions)
            else step._replace(inputs=new_slot[step.inputs], outputs=new_slot[step.outputs])
            for step in reversed(kept)
        ]
