"""Wang et al.: the CA-SUIR automaton on Germany's counties, and its Conv2LSTM."""

from bayesepi import models
from bayesepi.counts.datasets import load_dataset
from bayesepi.models.automaton import neural
from bayesepi.papers import wang2021_christmas, wang2021_counties, wang2021_estimates
from bayesepi.papers.paper import Outcome, Paper
from bayesepi.papers.steps import Steps
from bayesepi.papers.wang2021_setup import MARCH, SEPTEMBER


def run(steps: Steps) -> Outcome:
    """The published runs use the counts that the authors had, and posteriors the revised ones."""
    neural.require("reproduce another paper")
    known, revised = (
        load_dataset(name)[["cases"]]
        for name in ("germany-counties-2020-11-26", "germany-counties")
    )
    fits = {
        wave: steps.fit(wave.key, wave.cut(revised), models.CASUIR(days=wave.days))
        for wave in (MARCH, SEPTEMBER)
    }
    parts = (
        wang2021_estimates.run(steps, known, fits),
        wang2021_counties.run(known, revised, fits[SEPTEMBER]),
        wang2021_christmas.run(steps, known, revised),
    )
    return Outcome.joined(parts)


PAPER = Paper(
    "wang2021",
    "Wang, Xu, Stoecker, Stoecker, Jiang and Zhou",
    "Machine learning spatio-temporal epidemiological model to evaluate Germany-county-level "
    "COVID-19 risk",
    "A neural network reads an automaton's four parameters off a week of maps. With them, Germany "
    "would have 2.3 million cases by Christmas 2020, or 1.4 million under a soft lockdown.",
    run,
)
