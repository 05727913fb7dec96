"""Wang et al.: the CA-SUIR automaton on Germany's counties, its Conv2LSTM, and their estimates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.api.modelling import estimate
from bayesepi.core.phrases import significant
from bayesepi.counts.datasets import load_dataset
from bayesepi.models.automaton import neural
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.models.automaton.network import ESTIMATED
from bayesepi.papers import wang2021_christmas, wang2021_counties, wang2021_figures
from bayesepi.papers.common import summarised
from bayesepi.papers.paper import CHOSEN, Finding, Outcome, Paper, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.papers.wang2021_setup import MARCH, SEPTEMBER, Wave, as_run
from bayesepi.results.fit import Fit

# The two functions of the parameters that the cases identify.
_COMBINATIONS = ("growth_rate", "first_cases")
_ON_PRIORS = "Cases fix only infection − diagnosis and diagnosis × undiagnosed."
_FIRST_WEEK = "The posterior lets infection change by the week, and is of the first."


def run(steps: Steps) -> Outcome:
    """Reproduce the paper's estimates, county forecasts and Christmas scenarios.

    The published runs use the counts that the authors had (`known`), and the posteriors use the
    `revised` ones. Three networks are trained, unless the cache holds them.
    """
    neural.require("reproduce another paper")
    known, revised = (
        load_dataset(name)[["cases"]]
        for name in ("germany-counties-2020-11-26", "germany-counties")
    )
    parts: dict[str, Callable[[Steps], Any]] = {
        "week": partial(_one_week, SEPTEMBER.cut(revised)),
        "wide": partial(_on_wide_ranges, known),
        "close": partial(_on_published_ranges, known),
        "christmas": partial(wang2021_christmas.run, known=known, revised=revised),
        "september": partial(_counties, known, revised),
        "march": partial(_sample_march, revised),
    }
    done = steps.side_by_side("Training the networks and fitting the waves", parts)
    scores, of_network = done["close"]
    rows = []
    estimates = Outcome()
    for wave in (MARCH, SEPTEMBER):
        # Appendix B is in continuous time, with S/N at 1.
        smooth = models.CASUIR(days=wave.days, seeding="cases", solver="rk4", depletion=False)
        curve = estimate(wave.cut(known), smooth, method="exponential")
        wide = done["wide"][wave.key]
        fit = _posterior(wave, revised, steps)
        estimates.findings |= _findings(wave, curve, wide, fit)
        rows += _rows(wave, curve, wide, fit)
    estimates.sections = [
        _scores(scores, done["wide"][SEPTEMBER.key]),
        _parameters(rows, str(scores["note"].item())),
        done["week"],
    ]
    return Outcome.joined([of_network, estimates, done["september"], done["christmas"]])


def _network(steps: Steps) -> models.NeuralNetwork:
    """Return the neural network's settings, which are tiny in a quick run."""
    tiny: dict[str, Any] = {"channels": 4, "hidden": 16, "movies": 200, "epochs": 2}
    return models.NeuralNetwork(**tiny if steps.quick else {})


def _posterior(wave: Wave, revised: xr.Dataset, steps: Steps) -> Fit:
    return steps.fit(wave.key, wave.cut(revised), models.CASUIR(days=wave.days))


def _sample_march(revised: xr.Dataset, steps: Steps) -> None:
    """Sample March's posterior, and leave it on disk for `run` to read back."""
    _posterior(MARCH, revised, steps)


def _counties(known: xr.Dataset, revised: xr.Dataset, steps: Steps) -> Outcome:
    return wang2021_counties.run(known, revised, _posterior(SEPTEMBER, revised, steps))


def _on_published_ranges(known: xr.Dataset, steps: Steps) -> tuple[xr.Dataset, Outcome]:
    """Train the network as published, and return its March estimate with scores, and its plots."""
    from bayesepi.models.automaton.neural.point import PointTrainer

    counts = MARCH.cut(known)
    model = as_run(days=MARCH.days, network=replace(_network(steps), around=MARCH.parameters))
    with neural.on_one_thread():
        scores = estimate(counts, model)
        trainer = PointTrainer(MapCounts(model.settled(counts), counts))
        true, estimated = trainer.held_out_estimates()
    findings = {}
    for name in ESTIMATED:
        score = scores.sel(parameter=name)
        note = (
            "A score on simulations, by our own network, whose inputs were chosen with such scores "
            f"in view. No estimator can pass {float(score['r2_ceiling']):.3f} on these movies."
        )
        findings[f"network_r2/{name}"] = Finding(
            float(score["held_out_r2"]), note=note, basis=CHOSEN
        )
    plates = [
        wang2021_figures.held_out_estimates(true, estimated, scores),
        wang2021_figures.learning_curve(trainer.trained[1]["losses"]),
    ]
    return scores, Outcome(findings, [], [*plates])


def _on_wide_ranges(known: xr.Dataset, steps: Steps) -> dict[str, xr.Dataset]:
    """Estimate each wave's parameters by the network that is trained on wide ranges with noise."""
    points = {}
    with neural.on_one_thread():
        for wave in (MARCH, SEPTEMBER):
            model = models.CASUIR(days=wave.days, seeding="cases", network=_network(steps))
            points[wave.key] = estimate(wave.cut(known), model)
    return points


def _findings(wave: Wave, curve: xr.Dataset, wide: xr.Dataset, fit: Fit) -> dict[str, Finding]:
    """Reproduce a wave's parameters by Appendix B's `curve` and by the `wide`-range network."""
    caveat = "" if wide["stable"] else f" Here {wide['note'].item()}."
    notes = {
        "fit": f"Appendix B's fit, with diagnosis held at its prior's median. {_ON_PRIORS}",
        "network": f"Conv2LSTM, trained on wide ranges and noisy reports.{caveat} {_ON_PRIORS}",
    }
    return {
        f"{wave.key}_{method}/{name}": Finding(
            float(point[name]), fit.posterior[name], f"{notes[method]} {_FIRST_WEEK}"
        )
        for method, point in (("fit", curve), ("network", wide))
        for name in ESTIMATED
    }


def _rows(wave: Wave, curve: xr.Dataset, wide: xr.Dataset, fit: Fit) -> list[list[str]]:
    """Return a wave's rows in the table of parameters: published, by each method, and sampled."""
    p = wave.parameters
    label = wave.key.capitalize()
    printed = {**p, "growth_rate": p["infection"] - p["diagnosis"]}
    printed["first_cases"] = p["diagnosis"] * p["undiagnosed"]
    verdicts = fit.identification()["verdict"].droplevel("region")
    rows = [
        [
            f"{label}: {name}",
            significant(printed[name]),
            "–" if name == "transfer" else significant(float(curve[name])),
            significant(float(wide[name])),
            _posterior_cell(fit, name),
            verdicts.get(name, "a combination"),
        ]
        for name in (*_COMBINATIONS, *ESTIMATED)
    ]
    latest = _posterior_cell(fit, "latest_growth_rate")
    rows.insert(1, [f"{label}: latest_growth_rate", "–", "–", "–", latest, "a combination"])
    return rows


def _posterior_cell(fit: Fit, name: str) -> str:
    return summarised(fit.posterior[name], significant)


def _scores(close: xr.Dataset, wide: xr.Dataset) -> Section:
    """Tabulate the held-out R² and its ceiling, for the networks on close and on wide ranges."""
    printed = published("wang2021")["published"]
    rows = []
    kinds = ("held_out_r2", "r2_ceiling")
    for name in ESTIMATED:
        scores = (point[kind].sel(parameter=name) for point in (close, wide) for kind in kinds)
        rows.append([name, printed[f"network_r2/{name}"], *(f"{float(r2):.3f}" for r2 in scores)])
    columns = ["Parameter", "Published R²"]
    columns += ["Within 10%", "Its ceiling", "Wide ranges", "Its ceiling "]
    paragraphs = [
        "The maps depend on infection, diagnosis and the first undiagnosed only through two "
        "combinations. The ceiling is the R² of an estimator that knew those two and the transfer "
        "rate exactly. Three of the published scores are above it, so they cannot have come from "
        "parameters drawn independently and movies that were held out whole.",
        f"Ours are over every week of the held-out movies, from a narrower network of "
        f"{int(close['weights']):,} weights that is shown each day's new cases. The first is "
        "trained as published: within 10% of the March parameters, with no reporting noise. The "
        "second, for real maps, is trained on wide ranges with noise; its ceiling ignores that.",
    ]
    return Section("What Conv2LSTM can learn", paragraphs, pd.DataFrame(rows, columns=columns))


def _parameters(rows: list[list[str]], caveat: str) -> Section:
    """Return the section on both waves' parameters, with any caveat on March's network."""
    paragraphs = [
        "March runs from 25 February to 28 March, and September from the 8th to 7 October. The "
        "growth rate is infection − diagnosis, and the first cases are diagnosis × undiagnosed. "
        "Appendix B's fit holds diagnosis at its prior's median. Least squares on totals follows "
        "the last days, so where growth slowed or quickened it misses the first cases.",
        "The posterior is of the default model: infection changes by the week, each county is "
        "corrected by its own recent reports, and the undiagnosed start as the last week's cases. "
        "Its transfer rate is therefore not quite the paper's, which alone must account for how "
        "the map changes.",
    ]
    if caveat:
        paragraphs.append(f"The network of the published ranges cannot serve March: {caveat}.")
    columns = ["Wave", "Published", "Appendix B", "Conv2LSTM", "Posterior", "From the counts"]
    return Section("The parameters of two waves", paragraphs, pd.DataFrame(rows, columns=columns))


def _one_week(counts: xr.Dataset, steps: Steps) -> Section:
    """Compare the posteriors of NUTS and of the neural engine, on the last week of the counts."""
    model = models.CASUIR(days=7, network=_network(steps))
    with neural.on_one_thread():
        fits = [
            steps.fit(f"week-{engine}", counts, replace(model, engine=engine))
            for engine in ("nuts", "neural")
        ]
    coverage = fits[1].convergence["held_out_coverage"].to_series()
    rows = []
    for name in (*_COMBINATIONS, *ESTIMATED, "dispersion"):
        held_out = f"{coverage[name]:.0%}" if name in coverage else "–"
        rows.append([name, *(_posterior_cell(fit, name) for fit in fits), held_out])
    text = (
        "The same model and priors, fitted to 1 to 7 October by NUTS and by a network that never "
        "saw these counts. One week cannot tell growth from the pattern of the weekdays, so both "
        "are unsure of it. The last column is how often the network's 90% intervals held the truth "
        "in simulations that it was not trained on."
    )
    columns = ["Parameter", "NUTS", "Neural posterior", "Held out"]
    return Section("A posterior from one week of maps", [text], pd.DataFrame(rows, columns=columns))


PAPER = Paper(
    "wang2021",
    "Wang, Xu, Stoecker, Stoecker, Jiang and Zhou",
    "Machine learning spatio-temporal epidemiological model to evaluate Germany-county-level "
    "COVID-19 risk",
    "A neural network reads an automaton's four parameters off a week of maps. With them, Germany "
    "would have 2.3 million cases by Christmas 2020, or 1.4 million under a soft lockdown.",
    run,
    departures="The Christmas figures need σ = 0.17, U = 0.575 × the cases of 8 September, and "
    "every rate scaled; its text has none of these. The R² is that of our own network, which is "
    "shown each day's new cases, and not of its Conv2LSTM.",
    alternatives={
        "own_parameters": "its own September parameters, and every rate scaled",
        "own_text": "those parameters, and transmission alone scaled, as its text says",
    },
)
