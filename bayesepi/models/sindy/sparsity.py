"""SINDy's sparsity priors, which shrink most terms' effects towards zero.

A term's *effect* is its coefficient in units where 1 means that the term, at its largest, equals
the fastest observed growth. Each effect is Normal about zero, with a variance that depends on a
local scale of its own.
"""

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
_SLAB_PRIOR = Prior.around(4, 0.5)
_SPIKE_SD = 0.01
# How sharply the variance moves from the spike to the slab as the log local scale passes zero.
_STEEPNESS = 4.0


class Sparsity(ABC):
    """A scale mixture of Normal priors on the effects.

    `priors` holds the priors of the scales that all terms share, and `local_scale` is the prior of
    each term's own scale. `label` names the prior in reports.
    """

    label: ClassVar[str]
    priors: ClassVar[Mapping[str, Prior]]
    local_scale: ClassVar[Prior]

    @abstractmethod
    def variance(self, log_local_scale: Tensor, p: Values, xp: Algebra) -> Tensor:
        """Return each effect's prior variance, given its log local scale and the shared scales."""


class Horseshoe(Sparsity):
    """Piironen and Vehtari's regularised horseshoe.

    1 / variance = 1 / (local_scale × global_scale)² + 1 / slab_scale²
    """

    label = "regularised horseshoe"
    priors: ClassVar = {"global_scale": Prior.around(0.05, 0.5), "slab_scale": _SLAB_PRIOR}
    local_scale = Prior("HalfCauchy", beta=1)

    def variance(self, log_local_scale: Tensor, p: Values, xp: Algebra) -> Tensor:
        return 1 / (
            xp.exp(-2 * log_local_scale) / p["global_scale"] ** 2 + 1 / p["slab_scale"] ** 2
        )


class SpikeAndSlab(Sparsity):
    """A narrow spike or a wide slab, at even odds, joined by a steep ramp that NUTS can cross.

    sd = spike_sd × (slab_scale / spike_sd)^w,    w = expit(steepness × log local_scale)
    """

    label = "spike-and-slab"
    priors: ClassVar = {"slab_scale": _SLAB_PRIOR}
    local_scale = Prior.around(1, 1)

    def variance(self, log_local_scale: Tensor, p: Values, xp: Algebra) -> Tensor:
        log_ratio = xp.log(p["slab_scale"] / _SPIKE_SD)
        return _SPIKE_SD**2 * xp.exp(2 * log_ratio * xp.expit(_STEEPNESS * log_local_scale))


SPARSITIES: dict[str, Sparsity] = {"horseshoe": Horseshoe(), "spike-and-slab": SpikeAndSlab()}
