"""The settings and results that all inference engines share, and how a report describes each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import xarray as xr

from bayesepi.errors import InputError


@dataclass(frozen=True)
class Sampling:
    """How long to sample, and whether an engine that has a progress bar shows it.

    `arguments` are passed on to `pymc.sample`.
    """

    draws: int = 1000
    tune: int = 300
    chains: int = 4
    progress: bool = False
    arguments: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("tune", 50), ("chains", 2)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) <= 100_000:
                raise InputError(f"{name} is {value!r}, but must be from {least} to 100,000.")


class Unrecordable(TypeError):
    """A log density uses an operation that `tape` cannot differentiate, though PyTensor may."""


class _Usual(int):
    """An integer default that can be told apart, by identity, from the same number given."""


# The default of a `tune` argument, which stands for the engine's own `Engine.tune`.
USUAL_TUNE = _Usual(Sampling.tune)


class Solved(NamedTuple):
    """An engine's result for the regions of one job, as the groups of a `Fit`.

    `posterior` holds the draws, `sample_stats` the sampler's statistics by draw, and `convergence`
    diagnostics such as R-hat. `point` holds point estimates, if the engine finds them itself.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    convergence: xr.Dataset
    point: xr.Dataset | None = None

    @classmethod
    def independent(cls, posterior: xr.Dataset, **convergence: Any) -> "Solved":
        """Wrap independent draws, which come from no chain and so have no sampler statistics."""
        labels = posterior[["chain", "draw", "region"]]
        return cls(posterior, labels, labels[["region"]].assign(convergence))

    def by_region(self) -> "Solved":
        """Return a copy in which a joint run's statistics are repeated for each region."""
        regions = {"region": self.posterior["region"].values}
        return self._replace(
            sample_stats=self.sample_stats.expand_dims(regions, axis=2),
            convergence=self.convergence.expand_dims(regions),
        )


class Engine(NamedTuple):
    """The description of an inference engine.

    Attributes
    ----------
    sentence
        For a methods paragraph, with a fit's figures in braces.
    no_loo
        Why leave-one-out cross-validation cannot use its draws, if it cannot.
    in_foreground
        Whether it has warnings and a progress bar of its own, and so needs the main thread.
    packages
        The optional packages whose versions can change its numbers.
    tune
        The tuning steps of each chain, unless the user says.
    references
        The keys in `data/references.bib` of its method and software.
    """

    sentence: str
    no_loo: str = ""
    in_foreground: bool = False
    packages: tuple[str, ...] = ()
    tune: int = Sampling.tune
    references: tuple[str, ...] = ()


_DIAGNOSTICS_CLAUSE = (
    "the highest R-hat was {r_hat:.3f} and the lowest bulk effective sample size {ess:,.0f}"
)
NUTS = "nuts"
PYMC = "pymc"
LAPLACE = "laplace"
NEURAL = "neural"
AMORTISED = "amortised"
ENGINES = {
    NUTS: Engine(
        "We ran {chains} chains of the No-U-Turn sampler for {draws:,} draws each after tuning, "
        "in nutpie, with the log density and its gradient computed by bayesepi's own automatic "
        "differentiation; " + _DIAGNOSTICS_CLAUSE + ", with {divergences}.",
        references=("hoffman2014nuts", "vehtari2021rhat"),
    ),
    PYMC: Engine(
        "We sampled the PyMC model with pymc.sample, in {chains} chains of {draws:,} draws each "
        "after tuning; " + _DIAGNOSTICS_CLAUSE + ", with {divergences}.",
        in_foreground=True,
        tune=1000,
        references=("abrilpla2023pymc", "hoffman2014nuts", "vehtari2021rhat"),
    ),
    LAPLACE: Engine("A Laplace approximation gave {total:,} draws."),
    "abc": Engine(
        "We used approximate Bayesian computation by sequential Monte Carlo, in {chains} runs of "
        "{draws:,} particles; " + _DIAGNOSTICS_CLAUSE + ".",
        no_loo="ABC's draws are not weighed by a likelihood, which LOO needs. Use a backtest.",
        references=("abrilpla2023pymc", "vehtari2021rhat"),
        in_foreground=True,
    ),
    NEURAL: Engine(
        "A neural posterior, trained on simulations, gave {total:,} draws.",
        in_foreground=True,
        packages=("torch", "safetensors", "zuko"),
    ),
    AMORTISED: Engine("Networks that were trained beforehand gave {total:,} posterior draws."),
    "none": Engine(""),
}
