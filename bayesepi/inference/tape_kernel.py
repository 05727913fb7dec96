"""The interpreter of a tape: a sweep forward for the values, and one back for the gradient.

A tape is a log density recorded as scalar instructions. A slot is one scalar's index in `values`,
`slopes` and `adjoints`. `slots` has a row for each instruction: the slot that it writes, and the
two that it reads. `runs` has a row for each run of like instructions: their code, where they start
and end in `slots`, and whether their first and their second operands vary.

Instructions that follow each other often add to one slot. Their sum is kept in a register, which is
several times quicker than memory.
"""

import math

import numba

from bayesepi.arrays import Array

# The operation codes.
ADD = 0
SUBTRACT = 1
MULTIPLY = 2
DIVIDE = 3
# Adds the product of the two operands to the result's slot.
ACCUMULATE = 4
MAXIMUM = 5
MINIMUM = 6
GREATER = 7
EXP = 8
LOG = 9
SQRT = 10
TANH = 11
SIN = 12
COS = 13
EXPIT = 14
SOFTPLUS = 15
LOG_GAMMA = 16
LOG1P = 17
LOG_NDTR = 18
# The first operand where the second is not zero, and otherwise zero, even if the first is NaN.
MASK = 19
compiled = numba.njit(cache=True, error_model="numpy", nogil=True)


@compiled  # type: ignore[untyped-decorator]
def _log_gamma(x: float) -> tuple[float, float]:
    """Return log Γ(x) and digamma(x), by Stirling's series (error under 1e-10).

    C's own lgamma is slow when several threads call it.
    """
    # The series needs a large x, which is reached by Γ(x) = Γ(x + 1) / x.
    product = 1.0
    reciprocals = 0.0
    while 0 <= x < 7:
        product *= x
        reciprocals += 1 / x
        x = x + 1
    log = math.log(x)
    inverse = 1 / x
    square = inverse * inverse
    value = (
        (x - 0.5) * log
        - x
        + inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    )
    slope = (
        log
        - inverse / 2
        - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    )
    log_product = math.log(product) if reciprocals else 0.0
    return value + 0.5 * math.log(2 * math.pi) - log_product, slope - reciprocals


@compiled  # type: ignore[untyped-decorator]
def _log_ndtr(x: float) -> tuple[float, float]:
    """Return log Φ(x) and its derivative. Far below zero, where Φ underflows, by its series."""
    log_density = -0.5 * x * x - 0.5 * math.log(2 * math.pi)
    if x > -30:
        value = math.log(0.5 * math.erfc(-x / math.sqrt(2)))
    else:
        square = 1 / (x * x)
        value = log_density + math.log((1 - square * (1 - square * (3 - 15 * square))) / -x)
    return value, math.exp(log_density - value)


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _function(code: int, x: float, y: float) -> tuple[float, float]:
    """Return the value of the function `code` at (x, y), and its derivative by x."""
    if code == LOG:
        return math.log(x), 1 / x
    if code == EXP:
        # C takes a slow route to report an underflow.
        value = 0.0 if x < -700 else math.exp(x)
        return value, value
    if code == LOG_GAMMA:
        return _log_gamma(x)  # type: ignore[no-any-return]
    if code in (MAXIMUM, MINIMUM):
        takes_y = x < y if code == MAXIMUM else x > y
        return (y, 0.0) if takes_y else (x, 1.0)
    if code == EXPIT:
        value = 1 / (1 + math.exp(-x))
        return value, value * (1 - value)
    if code == SOFTPLUS:
        small = math.exp(-abs(x))
        return max(x, 0.0) + math.log1p(small), (1.0 if x > 0 else small) / (1 + small)
    if code == SQRT:
        return math.sqrt(x), 0.5 / math.sqrt(x)
    if code == TANH:
        value = math.tanh(x)
        return value, 1 - value * value
    if code == LOG1P:
        return math.log1p(x), 1 / (1 + x)
    if code == LOG_NDTR:
        return _log_ndtr(x)  # type: ignore[no-any-return]
    if code == MASK:
        return (x, 1.0) if y else (0.0, 0.0)
    if code == GREATER:
        return (1.0 if x > y else 0.0), 0.0
    return (math.sin(x), math.cos(x)) if code == SIN else (math.cos(x), -math.sin(x))


@compiled  # type: ignore[untyped-decorator]
def forward(runs: Array, slots: Array, values: Array, slopes: Array) -> None:
    """Run the instructions, filling in `values` and each function's derivative in `slopes`."""
    for run in range(len(runs)):
        code, span = runs[run, 0], range(runs[run, 1], runs[run, 2])
        if code == MULTIPLY:
            for i in span:
                values[slots[i, 0]] = values[slots[i, 1]] * values[slots[i, 2]]
        elif code == ADD:
            for i in span:
                values[slots[i, 0]] = values[slots[i, 1]] + values[slots[i, 2]]
        elif code == SUBTRACT:
            for i in span:
                values[slots[i, 0]] = values[slots[i, 1]] - values[slots[i, 2]]
        elif code == DIVIDE:
            for i in span:
                values[slots[i, 0]] = values[slots[i, 1]] / values[slots[i, 2]]
        elif code == ACCUMULATE:
            target, total = slots[runs[run, 1], 0], 0.0
            for i in span:
                if slots[i, 0] != target:
                    values[target] += total
                    target, total = slots[i, 0], 0.0
                total += values[slots[i, 1]] * values[slots[i, 2]]
            values[target] += total
        else:
            for i in span:
                out = slots[i, 0]
                values[out], slopes[out] = _function(code, values[slots[i, 1]], values[slots[i, 2]])


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _pass_back(
    code: int, side: int, span: range, slots: Array, values: Array, slopes: Array, adjoints: Array
) -> None:
    """Apply the chain rule from a run's results to their first (side 1) or second operands.

    The caller passes ACCUMULATE as MULTIPLY, and the first side of SUBTRACT as ADD. Functions use
    their stored `slopes`. For a maximum or minimum, the second operand's slope is 1 − the first's.
    """
    target, total = slots[span.start, side], 0.0
    for i in span:
        if slots[i, side] != target:
            adjoints[target] += total
            target, total = slots[i, side], 0.0
        out = slots[i, 0]
        if code == MULTIPLY:
            total += adjoints[out] * values[slots[i, 3 - side]]
        elif code == ADD:
            total += adjoints[out]
        elif code == SUBTRACT:
            total -= adjoints[out]
        elif code == DIVIDE:
            total += adjoints[out] * (1.0 if side == 1 else -values[out]) / values[slots[i, 2]]
        else:
            total += adjoints[out] * (slopes[out] if side == 1 else 1 - slopes[out])
    adjoints[target] += total


@compiled  # type: ignore[untyped-decorator]
def _pass_back_masked(
    code: int, side: int, ends: Array, slots: Array, values: Array, slopes: Array, adjoints: Array
) -> None:
    """Apply `_pass_back` only where the adjoint is not zero, since 0 × NaN would spread NaN."""
    if code == ACCUMULATE:
        code = MULTIPLY
    elif code == SUBTRACT and side == 1:
        code = ADD
    for i in range(ends[0], ends[1]):
        if code != GREATER and adjoints[slots[i, 0]] != 0:
            _pass_back(code, side, range(i, i + 1), slots, values, slopes, adjoints)


@compiled  # type: ignore[untyped-decorator]
def backward(runs: Array, slots: Array, values: Array, slopes: Array, adjoints: Array) -> None:
    """Sweep in reverse, accumulating `adjoints`: the result's derivative by each slot.

    The caller sets the result's adjoint to 1. Runs before a MASK may hold the NaNs of a branch that
    was not taken, so they take the slower route that skips adjoints of zero.
    """
    masked = False
    for run in range(len(runs) - 1, -1, -1):
        code, span = runs[run, 0], range(runs[run, 1], runs[run, 2])
        masked |= code == MASK
        # Only the operands that vary: side 1, side 2, both or neither.
        for side in range(2 - runs[run, 3], 2 + runs[run, 4]):
            if masked:
                _pass_back_masked(code, side, runs[run, 1:3], slots, values, slopes, adjoints)
            # With its code written out, each call compiles to a loop that tests for none.
            elif code in (MULTIPLY, ACCUMULATE):
                _pass_back(MULTIPLY, side, span, slots, values, slopes, adjoints)
            elif code == ADD or (code == SUBTRACT and side == 1):
                _pass_back(ADD, side, span, slots, values, slopes, adjoints)
            elif code == SUBTRACT:
                _pass_back(SUBTRACT, side, span, slots, values, slopes, adjoints)
            elif code == DIVIDE:
                _pass_back(DIVIDE, side, span, slots, values, slopes, adjoints)
            elif code != GREATER:
                # EXP stands for every function whose derivative the forward sweep stored.
                _pass_back(EXP, side, span, slots, values, slopes, adjoints)
