"""The compartmental family: how such a model is simulated, estimated, sampled and described."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pandas as pd
import xarray as xr

from bayesepi.core.cautions import Check
from bayesepi.core.effects.effect import Factor
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_model import anchored
from bayesepi.core.model import Estimation
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws
from bayesepi.core.reparameterisation import Reparameterisation
from bayesepi.core.sections import Passage, Section
from bayesepi.core.streams import description as streams_description
from bayesepi.counts import limits
from bayesepi.counts.series import Series
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.compartments import description, estimation, simulation, wiring
from bayesepi.models.compartments.declaration import Declaration
from bayesepi.models.compartments.derived import step_error
from bayesepi.models.compartments.estimation import CONJUGATE_GRADIENT, LEVENBERG_MARQUARDT
from bayesepi.models.compartments.outbreak import Outbreak, outbreaks
from bayesepi.models.compartments.paths import OutbreakPaths
from bayesepi.models.compartments.predictor import CompartmentPredictor
from bayesepi.models.compartments.reparameterisation import OutbreakCoordinates
from bayesepi.models.compartments.settings import STEP_TOLERANCE, CompartmentalSettings
from bayesepi.models.compartments.specification import specification
from bayesepi.seeds import stream

_MOST_REFITS = 2


@dataclass(frozen=True)
class Compartmental(CompartmentalSettings):
    """A model of people moving between compartments.

    Parameters
    ----------
    declaration
        The equations. The built-in models bring their own.
    priors
        By name: a `Prior`, a (low, high) range that holds the value with 95% probability, or a
        number that fixes it.
    transmission
        "constant", "random-walk" (a step each week), or the dates on which it changes. A date
        that is to be estimated is a range, as "2020-03-10..2020-03-24".
    measures, covariates, effects
        What acts on transmission: a table of measures, columns of the counts' table, and any list
        of `Effect`s. All regions are then fitted together, and share the disease's parameters.
    signals
        The signals to fit, of any kinds. By default, each that is both declared and in the counts.
    streams
        A `Stream` by signal, for any whose defaults do not suit. These signals are fitted too.
    population
        One number, or one for each region by name. By default, the counts' own.
    pooled
        Let regions share the disease's parameters, and inform each other's transmission.
        Measures and covariates then have a factor for each region, about a shared one.
    travel
        The people a day who go from each row's region to each column's: a DataFrame or a file.
    contacts, ages
        For counts by band of age: a contact matrix, one for each setting by name, or "germany";
        and the people of each age, if the matrix has other bands. Each is a table or a file.
    by_age
        The parameters that differ by age: by default the reported share, or else `susceptibility`.
    imports
        A fit sets this, where the counts tell local from imported cases.
    noise, weekday, reporting_delay, engine, end_threshold
        As for a `Process`. Gaussian noise is on new counts. The delay is of every signal, and
        follows any that the declaration has.
    solver, steps_per_day
        "rk4", whose steps a fit refines if it must, or "euler", whose steps stay as given.

    Examples
    --------
    >>> model = be.models.SEIR(priors={"R0": (1.5, 4), "latent_period": 5}, reporting_delay=(4, 2))
    >>> model.declaration.compartments
    ('S', 'E', 'I', 'R')
    """

    estimators: ClassVar[tuple[str, ...]] = (LEVENBERG_MARQUARDT, CONJUGATE_GRADIENT)
    nuisance = "transmission_sd"
    predictor_of = CompartmentPredictor
    paths_of = OutbreakPaths

    def simulate(
        self, parameters: Mapping[Any, Any], dates: Any, *, seed: int | None = None
    ) -> xr.Dataset:
        """The compartments at the end of each date, and each signal's expected reports.

        `new` and `cumulative` repeat the main signal. A level has no `cumulative`.

        Parameters
        ----------
        parameters
            Numbers or DataArrays by name, such as an estimate or a posterior. It may also give
            `population`, a definition (`beta`) in place of the parameters behind it, a
            compartment's initial value, `transmission_factor` for each date of change, the
            parameters of any effects, and a `start` for the initial state other than the first
            date.
        dates, seed
            The dates to give. A seed draws a model's random travel, in place of its mean.
        """
        return simulation.simulate(self, parameters, dates, seed)

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return estimation.estimate(counts, self, str(how.method))

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[Outbreak]:
        return outbreaks(self, counts, together=together or None)

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        joints = self.joints(counts)
        if convergence is not None:
            steps = convergence["steps_per_day"]
            for outbreak in joints:
                outbreak.use_steps(int(steps.sel(region=outbreak.regions[0])))
        return self.predictor_of(joints, draws)

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        limits.refuse_above(
            sampling.chains * sampling.draws * counts.sizes["region"] * counts.sizes["date"],
            limits.FORECAST_VALUES,
            "The number of values of Rt (draws × regions × dates)",
            "Fit fewer regions or dates, or give fewer --draws.",
        )
        return super().jobs(counts, seed, sampling)

    def reparameterisation(self, joint: Outbreak) -> Reparameterisation:
        return OutbreakCoordinates(*estimation.sampling_centre(joint))

    def solve(
        self, joint: Outbreak, seed: int, sampling: Sampling, stop: threading.Event
    ) -> Solved:
        """Sampled again with finer steps, if the posterior reaches where they are too coarse."""
        coordinates, rng = self.reparameterisation(joint), stream(seed, "nuts", *joint.regions)
        for refits in range(_MOST_REFITS + 1):
            solved = coordinates.sample(sampling, rng, stop)
            predictor = self.predictor_of([joint], PosteriorDraws(solved.posterior))
            error = step_error(joint, predictor.parameters(joint))
            if error <= STEP_TOLERANCE or refits == _MOST_REFITS or not joint.refine():
                break
        sizes = {"chain": sampling.chains, "draw": sampling.draws}
        implied = estimation.labelled(joint, estimation.implied(predictor, seed), sizes)
        posterior, steps = solved.posterior.assign(implied.data_vars), joint.plan.steps_per_day
        convergence = solved.convergence.assign(steps_per_day=steps, step_error=error)
        return solved._replace(posterior=posterior, convergence=convergence).by_region()

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
        if not self.describes_wave:
            return None
        if self.streams and not wiring.is_tallied(self.streams[signal], self.declaration):
            return None
        if any(effect.deviations() for effect in self.effects):
            return None
        point = fit.point if self.interacting else fit.point.sel(region=[series.region])
        steps = int(point["steps_per_day"].sel(region=series.region))
        model = replace(self, signals=[self.observed_as(signal)], streams={}, steps_per_day=steps)
        run = model.simulate(point, pd.date_range(fit.counts.indexes["date"][0], until))
        run = run.sel(region=series.region)[["new", "cumulative"]]
        return anchored(run.reindex(date=pd.date_range(series.origin, until)), series)

    @property
    def meanings(self) -> Mapping[str, str]:
        of_streams = self.stream_names(self.streams).meanings(self.streams)
        of_level = {} if self.describes_wave else description.OF_A_LEVEL
        of_streams |= self.effect_meanings
        return {**of_streams, **description.MEANINGS, **of_level, **self.declaration.meanings}

    @property
    def checks(self) -> Mapping[str, Check]:
        return description.checks(self)

    @property
    def equation_text(self) -> str:
        return f"compartments {', '.join(self.declaration.compartments)}"

    @property
    def additions(self) -> list[str]:
        return super().additions + (["partial pooling of the regions"] if self.pooled else [])

    def factors(self, fit: Fitted) -> list[Factor]:
        return description.own_factors(fit, self) + super().factors(fit)

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        return [description.parameters(fit, self, region)]

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        return streams_description.sentences(self, noise=True) or super().assumptions(counts)

    def specification(self, counts: xr.Dataset) -> list[str]:
        return specification(self, counts)

    @property
    def references(self) -> tuple[str, ...]:
        own = ("vandendriessche2002reproduction",) if self.declaration.infected else ()
        return (*own, *super().references)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        peak = [] if self.describes_wave else description.peak_of_level(fit, region)
        return peak + streams_description.remarks(fit, self, region)

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        return description.method(fit, self)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        given = dict(settings)
        if "declaration" in given:
            given["declaration"] = Declaration.from_dict(given["declaration"])
        return cls(**given)
