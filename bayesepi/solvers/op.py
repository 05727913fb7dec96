"""A compiled solver as a PyTensor Op, for PyTensor 2 and 3. Under Numba it makes no Python call.

A solver is the source of a Numba module with two functions:

    forward(values, schedule) -> output, tape
    backward(values, schedule, tape, weights) -> gradient by the values

`values` are the inputs to differentiate by, such as an ODE's coefficients. `schedule` packs the
constants, such as which coefficients hold on each day. The *tape* holds the intermediate results
that `backward` needs. An ODE solver's output is its *tallies*: the integrals of rates over each
day, such as the day's new infections.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesepi.arrays import Array, Tensor
from bayesepi.solvers.cache import module_of, writable_copy


def _doubles(inputs: Sequence[Tensor]) -> list[Tensor]:
    return [pt.as_tensor(value).astype("float64") for value in inputs]


class _Generated(Op):  # type: ignore[misc]
    """An Op that runs the compiled module with this `source`.

    `rank` is the number of axes of `Kernel`'s output. Its tape has one more.
    """

    # PyTensor's key for its disk cache covers only these, so the whole source is among them.
    __props__ = ("source", "rank")

    def __init__(self, source: str, rank: int = 3) -> None:
        self.source = source
        self.rank = rank

    def __str__(self) -> str:
        return type(self).__name__


class Kernel(_Generated):
    """A module's `forward`: from `values` and `schedule` to its output and a tape for `Adjoint`."""

    def make_node(self, values: Tensor, schedule: Tensor) -> Any:
        ranks = (self.rank, self.rank + 1)
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in ranks]
        return Apply(self, _doubles([values, schedule]), outputs)

    def perform(self, node: Any, inputs: Sequence[Array], outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = module_of(self.source).forward(*map(writable_copy, inputs))

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> list[Tensor]:
        """Return the vector-Jacobian product by the values. The schedule has no gradient.

        `weights` holds the cost's gradients by the output and by the tape. If the cost does not
        depend on the tape, `Adjoint` gets the output's weights alone. Otherwise the solver is of an
        ODE, and `Adjoint` gets one array over (region, tally + state, day + 1), with the tallies'
        weights above the states'. In its last column are zeros for the tallies, and the initial
        state's weights.
        """
        output_weights, tape_weights = weights
        if isinstance(output_weights.type, DisconnectedType):
            output_weights = pt.zeros_like(outputs[0])
        weighting = output_weights
        if not isinstance(tape_weights.type, DisconnectedType):
            # A graph reads the tape only through `_states`, so its other entries have no weight.
            state_weights = pt.roll(_states(tape_weights), -1, axis=-1)
            padded = pt.concatenate(
                [output_weights, pt.zeros_like(output_weights[..., :1])], axis=-1
            )
            weighting = pt.concatenate([padded, state_weights], axis=1)
        return [Adjoint(self.source)(*inputs, outputs[1], weighting), DisconnectedType()()]

    L_op = pullback


class Adjoint(_Generated):
    """A module's `backward`: the gradient by the values of a weighted sum of the results.

    The sum is Σ weights × output, plus Σ state weights × states if an ODE's states are weighted
    too. The inputs are the values, the schedule, the tape and the weights.
    """

    def make_node(self, *inputs: Tensor) -> Any:
        tensors = _doubles(inputs)
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Any, inputs: Sequence[Array], outputs: Any) -> None:
        outputs[0][0] = module_of(self.source).backward(*map(writable_copy, inputs))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]


def _states(tape: Tensor) -> Tensor:
    """Read the states over (region, state, 1 + day) from the tape of an ODE solver.

    The tape is over (1 + day, region, Runge–Kutta stage, state). Stage 0 holds the initial state,
    and then the state after each day.
    """
    return tape[:, :, 0].transpose(1, 2, 0)


def with_states(source: str, values: Tensor, schedule: Array) -> tuple[Tensor, Tensor]:
    """Solve the ODE of the solver `source`, and return its daily tallies and its states.

    `values` holds the coefficients over (region, set of values, coefficient), and `schedule` says
    which set holds on each day. The tallies are over (region, tally, day). The states are over
    (region, state, 1 + day), with the initial state first. Both can be differentiated.
    """
    tallies, tape = Kernel(source)(values, schedule)
    return tallies, _states(tape)


def _compiled_kernel(op: Kernel, *_: Any, **__: Any) -> Callable[..., Any]:
    """Give PyTensor's Numba backend its implementation of `Kernel`."""
    forward = module_of(op.source).forward

    def integrate(values: Array, schedule: Array) -> Any:
        return forward(values.copy(), schedule.copy())

    return numba_njit(integrate)  # type: ignore[no-any-return]


def _compiled_adjoint(op: Adjoint, *_: Any, **__: Any) -> Callable[..., Any]:
    """Give PyTensor's Numba backend its implementation of `Adjoint`."""
    backward = module_of(op.source).backward

    def adjoint(values: Array, schedule: Array, tape: Array, weights: Array) -> Any:
        return backward(values.copy(), schedule.copy(), tape, weights.copy())

    return numba_njit(adjoint)  # type: ignore[no-any-return]


register_funcify_default_op_cache_key(Kernel)(_compiled_kernel)
register_funcify_default_op_cache_key(Adjoint)(_compiled_adjoint)
