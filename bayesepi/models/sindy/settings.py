"""SINDy's settings and priors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from bayesepi.core.joint_model import JointModel
from bayesepi.core.settings import check_number
from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.sindy.library import HIGHEST_POWER, Library, factors, library_of
from bayesepi.models.sindy.sparsity import SPARSITIES, Sparsity
from bayesepi.probability.priors import Prior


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
        self._set(weekday=bool(self.weekday))
        self._set(library=_checked_library(self.library))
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
        if self.sparsity not in SPARSITIES:
            raise unknown_name("sparsity prior", self.sparsity, SPARSITIES)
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
        return tuple(choose_signal(counts, own) for own in self.signals)


def _checked_library(given: Any) -> int | tuple[str, ...] | None:
    if isinstance(given, str):
        given = int(given) if given.strip().isdecimal() else given.split(",")
    if given is None or (type(given) is int and 1 <= given <= HIGHEST_POWER):
        return given
    if not (isinstance(given, Sequence) and given and all(isinstance(own, str) for own in given)):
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
