"""Reproduction numbers and growth rates as PyTensor expressions.

Near a state with no infection, the infected compartments x follow dx/dt = (F − V) x, where F holds
the rates of new infections and V those of all other movement. R is the spectral radius of the
next-generation matrix F V⁻¹, and the growth rate is the largest eigenvalue of F − V.

`derived.py` has the same quantities for draws, by LAPACK. Here every step is arithmetic, which PyMC
can differentiate and compile for any backend.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
import sympy

from bayesepi.arrays import Tensor
from bayesepi.models.compartments.derived import entered, linearisation
from bayesepi.models.compartments.equations import Equations
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.solvers.system import Expression

# The spectral radius is read from the matrix to the power 2^30, which gives about nine digits.
_SQUARINGS = 30


def evaluated(expression: Expression, values: Values, xp: Algebra) -> Tensor:
    """A SymPy expression as a tensor of the algebra `xp`, given its symbols' values by name."""
    if expression.is_Symbol:
        return values[expression.name]
    if not expression.free_symbols:
        return np.float64(expression if expression.is_real else np.nan)
    operands = [evaluated(operand, values, xp) for operand in expression.args]
    if expression.func is sympy.Heaviside:
        return xp.where(operands[0] > 0, 1.0, xp.where(operands[0] < 0, 0.0, 0.5))
    binary_operations = {
        sympy.Add: operator.add,
        sympy.Mul: operator.mul,
        sympy.Pow: operator.pow,
        sympy.Min: xp.minimum,
        sympy.Max: xp.maximum,
    }
    if expression.func in binary_operations:
        return reduce(binary_operations[expression.func], operands)
    if expression.func is sympy.Abs:
        return abs(operands[0])
    if expression.func is sympy.sign:
        return xp.where(operands[0] < 0, -1.0, 1.0)
    return getattr(xp, expression.func.__name__)(*operands)


def spectral_radius(matrix: Tensor, size: int, xp: Algebra) -> Tensor:
    """The spectral radius of non-negative matrices of shape (…, size, size). Shape (…).

    Sizes 1 and 2 have closed forms. Larger ones use Gelfand's formula, ρ(K) = lim ‖Kⁿ‖^(1/n), by
    repeated squaring. The matrix is normalised before each squaring so that it cannot overflow.
    """
    if size == 1:
        return matrix[..., 0, 0]
    if size == 2:
        first, second = matrix[..., 0, 0], matrix[..., 1, 1]
        off_diagonal = matrix[..., 0, 1] * matrix[..., 1, 0]
        return (first + second) / 2 + xp.sqrt(((first - second) / 2) ** 2 + off_diagonal)
    log_radius = 0.0
    for squarings in range(_SQUARINGS):
        norm = matrix.sum(axis=(-2, -1)) + 1e-300
        log_radius = log_radius + xp.log(norm) / 2.0**squarings
        matrix = matrix / norm[..., None, None]
        matrix = (matrix[..., :, :, None] * matrix[..., None, :, :]).sum(axis=-2)
    return xp.exp(log_radius)


class Linearised:
    """The equations linearised about no infection, at `values` of their symbols by name.

    Each value broadcasts to shape (region, day).

    Attributes
    ----------
    infection, transition
        F and −V as SymPy matrices, with a row and a column for each infected compartment.
    zero
        Zeros of shape (region, day), which are added to a result to give it that shape.
    """

    def __init__(self, equations: Equations, values: Values, xp: Algebra) -> None:
        self.equations = equations
        self.values = dict(values)
        self.xp = xp
        if equations.variant.coupled:
            # Travel changes a region's population.
            self.values["N"] = sum(values[name] for name in equations.compartments)
        self.infected_count = count = len(equations.declaration.infected)
        entries = linearisation(equations)
        self.infection = sympy.Matrix(count, count, entries[: count**2])
        self.transition = sympy.Matrix(count, count, entries[count**2 :])
        self.zero = 0 * values[next(iter(equations.compartments))]

    def _stacked(self, entries: Sequence[Expression]) -> Tensor:
        """Some expressions, evaluated and stacked with shape (region, day, expression)."""
        each = [evaluated(entry, self.values, self.xp) + self.zero for entry in entries]
        return self.xp.stack(each, axis=-1)

    def _matrix(self, matrix: Expression) -> Tensor:
        """A SymPy matrix, evaluated with shape (region, day, row, column)."""
        rows = [self._stacked(row) for row in matrix.tolist()]
        return self.xp.stack(rows, axis=-2)

    def _block_matrix(self, blocks: Tensor, size: int) -> Tensor:
        """Blocks of shape (band, day, size, band, size) as matrices of shape (1, day, n, n)."""
        side = len(self.equations.weights) * size
        return blocks.swapaxes(0, 1).reshape((1, -1, side, side))

    @property
    def _contact_weights(self) -> Tensor:
        """The weights of `ages.weights`, shape (infected band, day, 1, infecting band, 1)."""
        return self._stacked(self.equations.weights)[:, :, None, :, None]

    def reproduction_number(self) -> Tensor:
        """The spectral radius of F V⁻¹, shape (region, day). Bands of age share one value."""
        entries = entered(self.equations.declaration)
        bands = len(self.equations.weights)
        infection = self.infection[entries, :]
        # Columns of V⁻¹: the mean days that a newly infected person spends in each compartment.
        sojourn = (-self.transition).LUsolve(sympy.eye(self.infected_count)[:, entries])
        if not bands:
            return spectral_radius(self._matrix(infection * sojourn), len(entries), self.xp)
        # F_g[i, j] V_h⁻¹[j, k], where band h infects band g. Shape (g, day, i, j, h, k).
        products = (
            self._matrix(infection)[..., None, None]
            * self._matrix(sojourn).transpose(1, 2, 0, 3)[None, :, None]
        )
        matrix = self._block_matrix(products.sum(axis=3) * self._contact_weights, len(entries))
        return spectral_radius(matrix, bands * len(entries), self.xp) + self.zero

    def growth_rate(self) -> Tensor:
        """The daily growth rate, which is the largest eigenvalue of F − V. Shape (region, day)."""
        infection = self._matrix(self.infection)
        transition = self._matrix(self.transition)
        jacobian = infection + transition
        size = self.infected_count
        if bands := len(self.equations.weights):
            within = transition[..., None, :] * np.eye(bands)[:, None, None, :, None]
            jacobian = self._block_matrix(
                infection[..., None, :] * self._contact_weights + within, size
            )
            size *= bands
        # Only the diagonal is negative, so a shift makes the matrix non-negative.
        shift = abs(jacobian).max(axis=(-2, -1))
        shifted = jacobian + shift[..., None, None] * np.eye(size)
        return spectral_radius(shifted, size, self.xp) - shift + self.zero
