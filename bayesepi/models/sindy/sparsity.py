"""The priors that keep most effects near zero."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from bayesepi.arrays import Tensor
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior

# A term is in the equation if its effect is larger than this.
NEGLIGIBLE = 0.1
# The logistic curve's two terms have effects of 4.
_SLAB = Prior.around(4, 0.5)
_SPIKE, _STEEPNESS = 0.01, 4.0


class Sparsity(ABC):
    """A scale mixture of Normal priors. `local` is the log of a term's own scale."""

    label: ClassVar[str]
    priors: ClassVar[Mapping[str, Prior]]
    local_scale: ClassVar[Prior]

    @abstractmethod
    def variance(self, local: Tensor, p: Values, xp: Algebra) -> Tensor:
        """Each effect's prior variance."""


class Horseshoe(Sparsity):
    """Piironen and Vehtari's regularised horseshoe."""

    label = "regularised horseshoe"
    priors: ClassVar = {"global_scale": Prior.around(0.05, 0.5), "slab_scale": _SLAB}
    local_scale = Prior("HalfCauchy", beta=1)

    def variance(self, local: Tensor, p: Values, xp: Algebra) -> Tensor:
        return 1 / (xp.exp(-2 * local) / p["global_scale"] ** 2 + 1 / p["slab_scale"] ** 2)


class SpikeAndSlab(Sparsity):
    """A narrow spike or the slab, at even odds, with a steep ramp between for the sampler."""

    label = "spike-and-slab"
    priors: ClassVar = {"slab_scale": _SLAB}
    local_scale = Prior.around(1, 1)

    def variance(self, local: Tensor, p: Values, xp: Algebra) -> Tensor:
        ratio = xp.log(p["slab_scale"] / _SPIKE)
        return _SPIKE**2 * xp.exp(2 * ratio * xp.expit(_STEEPNESS * local))


SPARSITIES: dict[str, Sparsity] = {"horseshoe": Horseshoe(), "spike-and-slab": SpikeAndSlab()}
