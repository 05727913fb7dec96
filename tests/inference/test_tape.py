"""The tape against NumPy for its values, and against PyTensor for its gradients."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayesepi.inference.tape import Tape
from bayesepi.probability.algebra import NUMPY, flattened, joined, symbolic
from tests.helpers import sampler_function

MATRIX = np.array([[0, 1.0, 2], [0.5, 0, 0], [0, 0, 0], [3, 0, -1]])
FUNCTIONS = {
    "arithmetic": lambda x, xp: (
        (x[0] * x - x[::-1] / (3 + x**2)) * np.array([0, 1, 2, -1]) + 0 - (-x)
    ),
    "powers": lambda x, xp: (x**2 + 1) ** 0.5 + (x + 9) ** -3 + (x + 9) ** x[1] + x**0 + 2**x,
    "high powers of negatives": lambda x, xp: (x / 3) ** 6 + (x / 3) ** 7,
    "smooth": lambda x, xp: (
        xp.exp(x) * xp.tanh(x) + xp.sin(x) * xp.cos(2 * x) + xp.log(xp.sqrt(x + 9))
    ),
    "sigmoids": lambda x, xp: (
        xp.expit(300 * x) + xp.softplus(300 * x) + xp.expit(x) * xp.softplus(x)
    ),
    "log gamma": lambda x, xp: xp.log_gamma(xp.exp(6 * x)),
    "kinks": lambda x, xp: (
        xp.maximum(x, x[::-1]) * xp.minimum(x, 0.1) + abs(x) + x * (x > 0) + x * (x <= 0.3)
    ),
    "comparisons": lambda x, xp: x * (x > x[::-1]) + x[0] * (x[1] <= x),
    "matrices": lambda x, xp: flattened(xp.exp(x[:2, None] * x @ MATRIX)),
    "sums": lambda x, xp: (
        ((x[:, None] * x).cumsum(axis=-2) ** 2).mean(axis=-1) * x.sum(axis=-1, keepdims=True)
    ),
    "groups": lambda x, xp: xp.exp(xp.sum_by(x, np.array([0, 0, 3, 2]), 3)),
    "entries": lambda x, xp: joined([x[np.array([1, 1, 0])], np.ones(2)], xp) ** 3,
    "a design matrix": lambda x, xp: xp.exp(MATRIX.T @ x) + x @ MATRIX[:, 0],
    "products of unknowns": lambda x, xp: (
        flattened(x.reshape((2, 2)).T @ x.reshape((2, 2))) @ x * x
    ),
    "a vector by a matrix": lambda x, xp: x[:2] @ x.reshape((2, 2)) ** 2,
    "where": lambda x, xp: xp.where(x > x[0], x**2, 3.0) + xp.where(MATRIX[:, 0] > 0, x, x**3),
    "stacks": lambda x, xp: flattened(xp.stack([x, x**2, np.ones(4)], axis=-1) @ MATRIX.T) ** 2,
    "bare sums": lambda x, xp: x * (x[:, None] * x).sum() + x.mean() * x[0].sum(),
    "log1p": lambda x, xp: 1e12 * xp.log1p(1e-12 * x) + xp.log1p(x**2),
    "normal tails": lambda x, xp: xp.log_ndtr(x) + xp.log_ndtr(40 * x) / 100,
    "convolutions": lambda x, xp: (
        xp.convolve(x**2, xp.exp(x[:3])) * xp.convolve(x, np.array([0.2, 0.8]))
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients(name):
    def total(x, xp):
        return FUNCTIONS[name](x, xp).sum(axis=-1)

    ours, position = sampler_function(total, 4), pt.dvector(shape=(4,))
    gradient = pytensor.grad(total(position, symbolic()), position)
    with pytensor.config.change_flags(cxx=""):
        theirs = pytensor.function([position], gradient, mode="FAST_COMPILE")
    for point in np.random.default_rng(1).normal(size=(20, 4)):
        value, slopes = ours(point)
        assert value == pytest.approx(total(point, NUMPY), rel=1e-9, abs=1e-9)
        np.testing.assert_allclose(slopes, theirs(point), rtol=1e-7, atol=1e-8)


def test_a_branch_that_is_not_taken_may_be_undefined():
    call = sampler_function(lambda x, xp: xp.where(x[1] > 0, x[0] * xp.sqrt(x[1]), x[0]), 2)
    value, slopes = call([3, -4])
    assert (value, slopes.tolist()) == (3, [1, 0])
    value, slopes = call([3, 4])
    assert (value, slopes.tolist()) == (6, [2, 0.75])


def test_a_power_of_zero_has_no_slope():
    call = sampler_function(lambda x, xp: xp.maximum(x[0], 0) ** x[1], 2)
    value, slopes = call([-1, 2.5])
    assert (value, slopes.tolist()) == (0, [0, 0])
    value, slopes = call([4, 2.5])
    assert [value, *slopes] == pytest.approx([32, 20, 32 * np.log(4)])


def test_convolution_takes_the_past_as_steady():
    values, kernel = np.array([2.0, 3, 5, 7]), np.array([0.5, 0.3, 0.2])
    expected = np.convolve(np.r_[2, 2, values], kernel, "valid")
    np.testing.assert_allclose(NUMPY.convolve(values, kernel), expected)
    by_draw = NUMPY.convolve(values, np.array([kernel, 2 * kernel]))
    np.testing.assert_allclose(by_draw, [expected, 2 * expected])


def test_arithmetic_that_is_repeated_or_unused_is_left_out():
    def density(x, xp):
        xp.tanh(x)
        return (xp.exp(x[np.zeros(1000, int)])[-1] + 0 * xp.log(x[1])) * xp.exp(x[0])

    assert [len(run.slots) for run in Tape(density, 2).steps] == [1, 1]


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x: x if x[0] > 0 else -x, "cannot branch"), (np.floor, "floor"), (np.sort, "sort")],
)
def test_what_has_no_gradient_is_named(function, message):
    with pytest.raises(TypeError, match=message):
        Tape(lambda x, xp: function(x), 2)
