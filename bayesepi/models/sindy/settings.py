"""SINDy's settings, and the priors that keep most effects near zero."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core.joint_model import JointModel
from bayesepi.core.settings import check_number
from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError, check_known, listing
from bayesepi.models.sindy.library import HIGHEST_POWER, Library, factors, library_of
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


@dataclass(frozen=True, kw_only=True)
class SINDySettings(JointModel):
    """What `SINDy` documents, but for the ways in which it is run and fitted."""

    name = "sindy"
    floor, noise_sd_name = 0.0, "sigma"
    title = "SINDy model"
    regions_apart = True

    library: int | Sequence[str] | None = None
    signals: Sequence[str] | None = None
    threshold: float | None = None
    sparsity: str = "horseshoe"
    end_threshold: float = 1.0
    # The equations are learnt for the reported totals themselves, so nothing precedes a report.
    reporting_delay: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(weekday=bool(self.weekday), library=_checked_library(self.library))
        if self.signals is not None:
            self._set(signals=_checked_signals(self.signals))
            self.library_for(self.signals)
        check_number("end_threshold", self.end_threshold)
        if self.threshold is not None:
            check_number("threshold", self.threshold)
        if self.observes_totals and self.weekday:
            raise InputError("Gaussian noise is on totals, and takes no weekday effect.")
        known = self.default_priors([1.0] * len(self.signals or "x"))
        self._check_priors(known, positive=known)

    @property
    def observes_totals(self) -> bool:
        """Whether the likelihood is of running totals, not of new counts."""
        return not self.noise_model.whole_counts

    @property
    def shrinkage(self) -> Sparsity:
        """The prior on the effects."""
        check_known("sparsity prior", [self.sparsity], SPARSITIES)
        return SPARSITIES[self.sparsity]

    @property
    def suffixes(self) -> list[str]:
        """What each signal's noise parameters end in."""
        return ["", *(f"_{signal}" for signal in (self.signals or ())[1:])]

    def default_priors(self, typical: Sequence[float]) -> dict[str, Prior]:
        """Those that can be replaced, given the size of each signal's typical figure."""
        priors = dict(self.shrinkage.priors)
        for suffix, size in zip(self.suffixes, typical, strict=True):
            priors |= self.reporting_priors(size, suffix)
        return priors

    def library_for(self, signals: Sequence[str]) -> Library:
        """The terms of these signals' equations."""
        given: Any = self.library
        return library_of(given, signals)

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        if self.signals is None:
            return (choose_signal(counts, signal),)
        if signal is not None and (signal,) != self.signals:
            raise InputError(f"The model is of {listing(self.signals)}. Leave out --signal.")
        return tuple(choose_signal(counts, name) for name in self.signals)


def _checked_library(given: Any) -> int | tuple[str, ...] | None:
    if isinstance(given, str):
        given = int(given) if given.strip().isdecimal() else given.split(",")
    if given is None or (type(given) is int and 1 <= given <= HIGHEST_POWER):
        return given
    if not (isinstance(given, Sequence) and given and all(isinstance(term, str) for term in given)):
        raise InputError(
            f"The library is {given!r}. Give --library a degree from 1 to {HIGHEST_POWER}, or "
            "terms such as 1,x,x^2."
        )
    for text in given:
        factors(text)
    return tuple(text.strip() for text in given)


def _checked_signals(given: Sequence[str]) -> tuple[str, ...]:
    signals = (given,) if isinstance(given, str) else tuple(given)
    if not signals or len(set(signals)) < len(signals):
        raise InputError(f"The signals are {list(signals)}. Give at least one, and each once.")
    for name in (name for name in signals if len(signals) > 1 and not str(name).isidentifier()):
        raise InputError(
            f"The signal {name!r} cannot stand in an equation. Rename it with letters, digits and "
            "underscores only."
        )
    return signals
