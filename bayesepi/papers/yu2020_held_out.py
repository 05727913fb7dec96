"""MLSim beside Yu et al.'s baselines, on the days that they held out."""

from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesepi import models
from bayesepi.arrays import Array
from bayesepi.counts.dataset import new_counts
from bayesepi.models.automaton import neural
from bayesepi.models.simulated.regional import of_region
from bayesepi.output import bands, style
from bayesepi.output.bands import Picture
from bayesepi.papers import yu2020_baselines as baselines
from bayesepi.papers import yu2020_data as data
from bayesepi.papers.paper import Outcome, Section
from bayesepi.papers.steps import Steps

# The last dates of training.
_CHINA_TRAINED_TO = "2020-02-09"
_KOREA_TRAINED_TO = "2020-03-04"
_LINES = {"ZOOpt": (style.ESTIMATE, "--"), "SEIR": ("#2a7f62", "-."), "LSTM": ("#7b5ea7", ":")}


@dataclass(frozen=True)
class Trial:
    """One region's held-out test.

    Attributes
    ----------
    posterior, searches
        MLSim's parameters from the training days, by sampling and by ZOOpt.
    reported, lines
        New cases by date: as reported, and by each method's name.
    band
        The 2.5%, 50% and 97.5% quantiles of the posterior's forecast, on the held-out dates.
    """

    region: str
    posterior: xr.Dataset
    searches: xr.Dataset
    reported: pd.Series
    lines: dict[str, pd.Series]
    band: pd.DataFrame


def _new_cases(counts: xr.Dataset) -> pd.Series:
    return new_counts(counts)["cases"].sum("region").to_series().iloc[1:]


def _trial(
    steps: Steps,
    key: str,
    counts: xr.Dataset,
    until: str,
    pair: tuple[models.MLSim, models.MLSim],
    also: tuple[Array, ...] = (),
) -> Trial:
    """Fit every method to the counts up to `until`, and forecast the rest.

    `pair` holds the models for the searches and for the posterior. The LSTM trains on the series in
    `also` too.
    """
    training = counts.sel(date=slice(None, until))
    reported = _new_cases(counts)
    model = pair[0]
    dates = reported.index
    training_cases = reported[:until].to_numpy()
    point = steps.estimate(f"held-out-{key}", training, replace(model, **data.effort(steps)))
    fit = steps.fit(f"held-out-{key}", training, pair[1])
    people = of_region(model.population, fit.regions[0], "population")
    containment = dates.get_loc(model.containment)
    lines = {
        "ZOOpt": model.simulate(data.searches(point), dates)["new"].median(["region", "repeat"]),
        "SEIR": baselines.seir(training_cases, people, containment, dates.size),
    }
    if find_spec("torch"):
        with neural.on_one_thread():
            lines["LSTM"] = baselines.lstm(training_cases, dates.size, steps.seed, also)
    drawn = fit.forecast(dates.size - training_cases.size)["cases"].isel(region=0)
    band = drawn.quantile([0.025, 0.5, 0.975], ("chain", "draw")).to_pandas().T
    by_date = {name: pd.Series(np.asarray(line), dates) for name, line in lines.items()}
    return Trial(fit.regions[0], fit.posterior, data.searches(point), reported, by_date, band)


def _draw(trials: list[Trial]) -> Figure:
    """Draw a panel for each region: its reports, the posterior forecast and the other methods'."""
    with bands.lettered_panels([trial.region for trial in trials], columns=3) as (figure, panels):
        figure.set_figheight(3)
        for axes, trial in zip(panels, trials, strict=True):
            band = trial.band
            ahead = trial.band.index
            style.shade(axes, ahead, band[0.025], band[0.975], 0.22, "Posterior, 95%")
            axes.plot(band[0.5], color=style.FORECAST, lw=1.2, label="Posterior median")
            for name, line in trial.lines.items():
                axes.plot(line[ahead], color=_LINES[name][0], ls=_LINES[name][1], lw=1, label=name)
            reported = trial.reported.to_xarray()
            bands.draw_reports(axes, reported[: -ahead.size], reported[-ahead.size :])
            highest = max(band[0.975].max(), *(line[ahead].max() for line in trial.lines.values()))
            axes.set_ylim(1, 2 * max(highest, trial.reported.max()))
            bands.log_axis(axes)
            style.date_axis(axes)
            bands.first_days_of_months(axes)
        panels[0].set_ylabel("New cases a day")
    return figure


def _row(trial: Trial) -> dict[str, str]:
    """Return a trial's row: each method's root mean squared error, and the band's coverage."""
    band = trial.band
    outcome = trial.reported[trial.band.index]
    errors = {
        name: f"{np.sqrt(((line[band.index] - outcome) ** 2).mean()):,.0f}"
        for name, line in (trial.lines | {"Posterior median": band[0.5]}).items()
    }
    inside = outcome.between(band[0.025], band[0.975])
    covered = f"{inside.sum()} of {inside.size}"
    return {"Region": trial.region, **errors, "In its 95%": covered}


def run(steps: Steps) -> Outcome:
    """Run the held-out tests of Hubei, the other provinces as one, and South Korea."""
    model = data.hubei_model()
    others = data.provinces(merged=True)
    counts = data.china().sel(region=[data.HUBEI])
    hubei = _trial(steps, "hubei", counts, _CHINA_TRAINED_TO, (model, model))
    searched, drawn = (
        data.province_model(others, data.middle_travellers(model, draws, data.LAST))
        for draws in (hubei.searches, hubei.posterior)
    )
    korea = data.country_model(data.KOREA)
    mainland = _new_cases(data.china()).to_numpy()
    trials = [
        hubei,
        _trial(steps, "provinces", others, _CHINA_TRAINED_TO, (searched, drawn)),
        _trial(
            steps, "korea", data.country(data.KOREA), _KOREA_TRAINED_TO, (korea, korea), (mainland,)
        ),
    ]
    text = (
        "The root mean squared error of daily new cases, on the days from 10 February to 13 March "
        "in China, and from 5 March to 8 April in South Korea. As in the paper, Hubei's earlier "
        "days include a share of the cases that were announced on 13 February."
    )
    if "LSTM" not in hubei.lines:
        text += " The LSTM was left out, because it needs the extra neural."
    caption = (
        "Forecasts of the held-out days of 2020 by MLSim (the posterior and ZOOpt) and by the "
        "paper's baselines, on a log scale. Days with no case are below the axis."
    )
    return Outcome(
        sections=[Section("The held-out days", [text], pd.DataFrame(map(_row, trials)))],
        plates=[Picture("figure-2", caption, partial(_draw, trials))],
    )
