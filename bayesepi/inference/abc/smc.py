"""Sampling a `pm.Simulator` with `pm.sample_smc`, by a kernel that moves all particles at once."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.smc.kernels import SMC_KERNEL
from threadpoolctl import threadpool_limits

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.inference.abc import pilot
from bayesepi.inference.abc.graph import region_graph
from bayesepi.inference.abc.population import Evaluator, Population
from bayesepi.inference.abc.summaries import Target
from bayesepi.inference.compat import pymc_log_level
from bayesepi.inference.threads import cores
from bayesepi.progress import track

_MOST_STAGES = 200
_FEWEST_PARTICLES = 500


class Particles(NamedTuple):
    """The final particles of independent runs of ABC by sequential Monte Carlo.

    Attributes
    ----------
    values
        The parameters. Shape (run, particle, parameter).
    seeds, distances
        Each particle's simulation seed, and distance from the counts. Shape (run, particle).
    tolerance, misfit, summaries
        The pilot's tolerance and misfit, and the number of summary statistics that it chose.
    acceptance, simulations
        The mean acceptance rate of the last stage, and the number of simulations in all.
    """

    values: Array
    seeds: Array
    distances: Array
    tolerance: float
    misfit: float
    summaries: int
    acceptance: float
    simulations: int


class BatchedKernel(SMC_KERNEL):  # type: ignore[misc]
    """An SMC kernel that simulates all particles in one batch.

    PyMC's own kernels call the simulator for one particle at a time, which is far slower. This one
    takes the summaries and tolerance from the graph's `pm.Simulator`, and appends its final
    population to `finished`.
    """

    stats_dtypes_shapes: ClassVar[Any] = {"beta": (float, []), "accept_rate": (float, [])}

    def __init__(
        self, draws: int, model: Any, evaluator: Evaluator, finished: list[Population], **_: Any
    ) -> None:
        simulator = model.observed_RVs[0].owner.op
        self.summaries = simulator._sum_stat.summaries
        self.final_precision = float(simulator.epsilon.data) ** -2
        self.draws = draws
        self.evaluator = evaluator
        self.finished = finished
        self.variables = model.value_vars
        self.var_info = {variable.name: ((), 1) for variable in self.variables}

    @property
    def beta(self) -> float:
        """The inverse temperature, from 0 at the prior to 1 at the final tolerance."""
        return self.population.precision / self.final_precision

    @property
    def tempered_posterior(self) -> Array:
        """The particles' parameter values. Shape (particle, parameter)."""
        return self.evaluator.values(self.population.scores)

    def initialize(self, start: Any, rng: np.random.Generator) -> None:
        self.population = Population(self.evaluator, self.summaries, self.draws, rng)
        self.iteration = 0

    def update_beta_and_weights(self) -> None:
        """Start the next stage: tighten the tolerance, and resample the particles.

        The precision is 1 / tolerance². If it takes too many stages, `InputError` is raised.
        """
        self.iteration += 1
        if self.iteration > _MOST_STAGES:
            raise InputError(
                f"The simulations do not come within the tolerance of "
                f"{self.final_precision**-0.5:.3g}: they stop at "
                f"{self.population.precision**-0.5:.3g}. Give a larger one, or none."
            )
        self.population.tighten(self.final_precision)

    def step(self) -> dict[str, float]:
        self.mutate()
        return self.sample_stats()

    def mutate(self) -> None:
        """Move the particles by Metropolis–Hastings sweeps at the current tolerance.

        The last stage runs longer, since its particles are the posterior draws, and then appends
        the population to `finished`.
        """
        if self.beta < 1:
            self.population.move(decorrelation=1, most_sweeps=20)
        else:
            self.population.move(decorrelation=6, most_sweeps=100)
            self.finished.append(self.population)

    def sample_stats(self) -> dict[str, float]:
        return {"beta": self.beta, "accept_rate": self.population.acceptance}

    def sample_settings(self) -> dict[str, int]:
        return {"_n_draws": self.draws, "_n_tune": 0}


@contextmanager
def _quietly() -> Iterator[None]:
    """Turn off PyMC's progress messages, the C compiler, and threads for small matrices."""
    uncompiled = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
    with pymc_log_level(logging.WARNING), uncompiled, threadpool_limits(1):
        yield


def sample(
    target: Target, draws: int, runs: int, rng: np.random.Generator, *, progress: bool
) -> Particles:
    """Run a pilot and then `runs` independent SMC runs, each of which gives `draws` particles.

    The runs serve as chains for R-hat. Each has at least 500 particles, and is thinned to `draws`.
    """
    size = max(draws, _FEWEST_PARTICLES)
    values = []
    finished: list[Population] = []
    threads = ThreadPoolExecutor(cores()) if target.threaded else nullcontext()
    with threads as pool, _quietly():
        evaluator = Evaluator(target, pool)
        for run in track(range(1 + runs), f"Fitting the {target.title}", show=progress):
            if not run:
                summaries, tolerance, misfit = pilot.choose(evaluator)
                graph = region_graph(target, summaries, tolerance)
                continue
            trace = pm.sample_smc(
                size,
                BatchedKernel,
                model=graph,
                chains=1,
                cores=1,
                random_seed=int(rng.integers(2**31)),
                progressbar=False,
                compute_convergence_checks=False,
                return_inferencedata=False,
                evaluator=evaluator,
                finished=finished,
            )
            values.append(np.column_stack([trace.get_values(name) for name in target.free]))
    # Particles with a common ancestor stay adjacent, so that the ESS sees their correlation.
    kept = np.arange(draws) * size // draws
    return Particles(
        np.array(values)[:, kept],
        np.array([population.seeds[kept] for population in finished]),
        np.sqrt([population.discrepancies[kept] for population in finished]),
        tolerance,
        misfit,
        summaries.weights.shape[1],
        float(np.mean([population.acceptance for population in finished])),
        evaluator.runs,
    )
