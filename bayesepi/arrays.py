"""Array types shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array, a number or a PyTensor variable: model mathematics is written once for all three.
Tensor: TypeAlias = Any
