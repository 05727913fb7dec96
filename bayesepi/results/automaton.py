"""Estimating the automaton, and sampling its posterior by NUTS or from a network."""

import threading
import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesepi.errors import DataWarning, InputError, listing, unknown_name
from bayesepi.inference import neural, nuts
from bayesepi.inference.exponential import Exponential, fit_exponential
from bayesepi.models.algebra import NUMPY
from bayesepi.models.automaton.base import CASUIR, MEANINGS, NEURAL
from bayesepi.models.automaton.coordinates import CONTRASTS, STEPS
from bayesepi.models.automaton.network import ESTIMATED, MOVIE_DAYS
from bayesepi.models.automaton.problem import coordinates_of, density, labelled, problem
from bayesepi.models.automaton.window import Window
from bayesepi.models.noise import WEEKDAYS, weekday_factors
from bayesepi.models.priors import Prior
from bayesepi.results.quantities import described
from bayesepi.results.solved import Solved
from bayesepi.seeds import stream

CONV2LSTM, EXPONENTIAL = "conv2lstm", "exponential"


def _exponential(window: Window) -> Exponential:
    totals = window.cases.sum() + np.r_[0, window.national.cumsum()]
    days = np.arange(0, window.days + 1, window.period)
    return fit_exponential(days.astype(float), totals[days])


def _middle(window: Window, name: str) -> float:
    own = window.settings[name]
    return own.at_score(0)[0] if isinstance(own, Prior) else own


def _growth(window: Window, p: Any, *, latest: bool = False) -> Any:
    gross = (p["infection"] + p["clearance"]) * window.susceptible(latest=latest)
    return gross - p["clearance"] - p["diagnosis"]


def _infection(window: Window, growth: float, diagnosis: float) -> float:
    """The inverse of `_growth` at the start."""
    clearance = _middle(window, "clearance")
    return (growth + diagnosis + clearance) / window.susceptible() - clearance


def _by_exponential(window: Window) -> tuple[dict[str, Any], str]:
    """Two combinations give three parameters once one is fixed: by the user, or else diagnosis."""
    curve, model = _exponential(window), window.model
    # Euler's steps need higher rates than continuous time does to follow the same curve.
    step = curve.growth_rate / model.steps_per_day * (model.solver == "euler")
    growth, first_cases = (own * special.exprel(step) for own in curve[:2])
    fixed = coordinates_of(window).fixed
    held = next((k for k in ("diagnosis", "infection", "undiagnosed") if k in fixed), "diagnosis")
    value, clearance = _middle(window, held), _middle(window, "clearance")
    diagnosis = {
        "diagnosis": value,
        "infection": _growth(
            window, {"infection": value, "clearance": clearance, "diagnosis": growth}
        ),
        "undiagnosed": first_cases / max(value, 1e-300),
    }[held]
    found: dict[str, Any] = {
        "infection": _infection(window, growth, diagnosis),
        "diagnosis": diagnosis,
        "undiagnosed": first_cases / diagnosis if diagnosis else np.nan,
    }
    sound = all(own >= 0 for own in found.values())
    note = "" if sound else f"with {held} held at {value:.3g}, the curve needs a negative parameter"
    found |= curve._asdict() | {
        "exponent": curve.growth_rate,
        "growth_rate": growth,
        "growth_rate_se": curve.growth_rate_se * np.exp(step),
        "first_cases": first_cases,
        "first_cases_se": curve.first_cases_se * special.exprel(step),
    }
    return found | {
        "assumed": f"{held} and transfer",
        "transfer": _middle(window, "transfer"),
    }, note


def _by_network(window: Window) -> tuple[dict[str, Any], str]:
    if given := [name for name in ESTIMATED if name in window.model.priors]:
        raise InputError(
            f"Conv2LSTM estimates {listing(given)} on ranges of its own, so it cannot keep to a "
            'prior or a fixed value. Leave them out, or give method="exponential".'
        )
    neural.require('give method="exponential"')
    if window.days > MOVIE_DAYS:
        said = f"Conv2LSTM reads the first {MOVIE_DAYS} of the {window.days} days, as in training."
        warnings.warn(said, DataWarning, stacklevel=2)
    from bayesepi.inference.neural.point import PointTrainer

    trainer = PointTrainer(window)
    values, doubts = trainer.estimate()
    notes = trainer.trained[1]
    names = {"r_squared": "held_out_r2", "r_squared_of_movies": "held_out_r2_of_movies"}
    found: dict[str, Any] = {
        names.get(name, "r2_ceiling"): xr.DataArray(
            list(own.values()), {"parameter": list(ESTIMATED)}
        )
        for name, own in notes["scores"].items()
    }
    found |= {"weights": notes["weights"], "training_seconds": notes["seconds"]}
    note = f"the maps lie outside the network's training set ({'; '.join(doubts)})" * bool(doubts)
    implied = _combinations(window, values | {"clearance": _middle(window, "clearance")})
    return values | implied | found, note


def _combinations(window: Window, p: Any) -> dict[str, Any]:
    return {"growth_rate": _growth(window, p), "first_cases": p["diagnosis"] * p["undiagnosed"]}


def estimate(counts: xr.Dataset, model: CASUIR, method: str | None) -> xr.Dataset:
    """One estimate for all regions, with the first map that `simulate` needs."""
    method = method or CONV2LSTM
    if method not in (CONV2LSTM, EXPONENTIAL):
        raise unknown_name(f"method for the {model.title}", method, (CONV2LSTM, EXPONENTIAL))
    window = Window(model, counts)
    found, note = _by_network(window) if method == CONV2LSTM else _by_exponential(window)
    point = xr.Dataset(found | {"stable": not note, "note": note}, window.first_map)
    return described(point, window.start, MEANINGS).assign_attrs(method=method)


def solve(
    counts: xr.Dataset,
    model: CASUIR,
    seed: int,
    sampling: nuts.Sampling,
    stop: threading.Event,
) -> Solved:
    """The posterior, which all regions share."""
    window = Window(model, counts)
    coordinates = coordinates_of(window)
    if not coordinates.priors:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    if model.engine == NEURAL:
        posterior, sample_stats, convergence = _from_network(window, seed, sampling)
    else:
        curve = _exponential(window)
        growth = float(np.clip(np.expm1(curve.growth_rate), -0.3, 0.5))
        # The curve's own first cases can be negative, so the start matches the total instead.
        first_cases = window.national.sum() / ((1 + growth) ** np.arange(window.days)).sum()
        diagnosis = _middle(window, "diagnosis")
        task = problem(window, _infection(window, growth, diagnosis) - diagnosis, first_cases)
        trace = nuts.sample(task, partial(density, window), sampling, stream(seed, "nuts"), stop)
        posterior, sample_stats = trace.posterior, trace.sample_stats
        worst = {"r_hat": trace.r_hat, "ess_bulk": trace.ess, "divergences": trace.divergences}
        convergence = xr.Dataset(worst)
    p: dict[Any, Any] = {**posterior.data_vars}
    p |= coordinates.fixed
    implied = {k: v for k, v in _combinations(window, p).items() if isinstance(v, xr.DataArray)}
    if STEPS in posterior:
        posterior = posterior.assign_coords(change=window.change_dates.to_numpy())
        p["infection"] = np.maximum(p["infection"] + posterior[STEPS].sum("change"), 0)
    if isinstance(latest := _growth(window, p, latest=True), xr.DataArray):
        implied["latest_growth_rate"] = latest
    if CONTRASTS in posterior:
        factors = weekday_factors(posterior[CONTRASTS].values, NUMPY)
        labels = {**posterior[["chain", "draw"]].coords, "weekday": list(WEEKDAYS)}
        implied["weekday_factor"] = xr.DataArray(factors, labels, ("chain", "draw", "weekday"))
    posterior = posterior.assign(implied).assign_coords(window.first_map)
    return Solved(described(posterior, window.start, MEANINGS), sample_stats, convergence)


def _from_network(window: Window, seed: int, sampling: nuts.Sampling) -> Solved:
    neural.require("leave out --engine, to sample by NUTS")
    from bayesepi.inference.neural.posterior import PosteriorTrainer

    trainer, shape = PosteriorTrainer(window), (sampling.chains, sampling.draws)
    draws, doubts = trainer.sample(int(np.prod(shape)), stream(seed, "neural"))
    posterior = labelled({k: own.reshape(*shape, *own.shape[1:]) for k, own in draws.items()})
    notes = trainer.trained[1]
    coverage = notes["scores"]["coverage"]
    judged = {
        "held_out_coverage": xr.DataArray(list(coverage.values()), {"parameter": list(coverage)}),
        "held_out_movies": notes["scores"]["movies"],
        "training_seconds": notes["seconds"],
        "outside_training": "; ".join(doubts),
    }
    return Solved(posterior, posterior[["chain", "draw"]], xr.Dataset(judged))
