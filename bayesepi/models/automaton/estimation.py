"""The automaton's point estimators, and the steps before and after sampling its posterior.

Counts identify two combinations of the parameters, and not the three that make them up:

    growth_rate = (infection + clearance) × S/N − clearance − diagnosis
    first_cases = diagnosis × undiagnosed

The exponential estimator reads both off a curve through the cumulative cases. Conv2LSTM is a neural
network that estimates the parameters themselves from a week of maps.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize, special

from bayesepi.arrays import Array
from bayesepi.core.reparameterisation import Reparameterisation
from bayesepi.errors import DataWarning, InputError, listing
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.automaton import neural
from bayesepi.models.automaton.dynamics import STEPS
from bayesepi.models.automaton.joint import AutomatonJoint, GrowthCoordinates
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.models.automaton.network import ESTIMATED, MOVIE_DAYS
from bayesepi.probability.priors import median_of
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.automaton.model import CASUIR

CONV2LSTM = "conv2lstm"
EXPONENTIAL = "exponential"
# Bounds on the curve's c, and on c × days, which keep exp(ct) within floating point.
_LOWEST_GROWTH = -3
_LARGEST_EXPONENT = 300


class Exponential(NamedTuple):
    """The fit of a + b·exp(ct) to cumulative cases, with standard errors (`_se`) and R².

    `growth_rate` is c, `first_cases` is the initial slope b·c, and `first_total` is a + b.
    """

    growth_rate: float
    first_cases: float
    first_total: float
    growth_rate_se: float
    first_cases_se: float
    r_squared: float


def fit_exponential(days: Array, totals: Array) -> Exponential:
    """Fit a + b·exp(ct) to cumulative cases by Levenberg–Marquardt (Wang et al., Appendix B).

    The curve is written as first_total + first_cases × (exp(ct) − 1) / c, so that c may be zero.
    The other two unknowns enter linearly, and are solved for at each c.
    """
    span = float(days[-1])

    def basis(growth: float) -> Array:
        return np.column_stack([days * special.exprel(growth * days), np.ones(days.size)])

    def linear(growth: float) -> Array:
        """Return the least-squares first_cases and first_total at this growth rate."""
        terms = basis(growth)
        size = np.abs(terms).max(axis=0)
        return np.asarray(np.linalg.lstsq(terms / size, totals)[0] / size)

    def residuals(growth: Array) -> Array:
        bounded = float(np.clip(growth[0], _LOWEST_GROWTH, _LARGEST_EXPONENT / span))
        return np.asarray(basis(bounded) @ linear(bounded) - totals)

    start = min(np.linspace(-0.5, 0.5, 41), key=lambda c: (residuals(np.array([c])) ** 2).sum())
    solution = optimize.least_squares(residuals, [start], method="lm", x_scale=1 / span)
    growth = float(np.clip(solution.x[0], _LOWEST_GROWTH, _LARGEST_EXPONENT / span))
    first_cases, first_total = linear(growth)
    # Standard errors come from s² (JᵀJ)⁻¹, with the Jacobian's columns scaled for conditioning.
    step = 1e-4 / span
    slope = first_cases * (basis(growth + step) - basis(growth - step))[:, 0] / (2 * step)
    jacobian = np.column_stack([slope, basis(growth)])
    size = np.maximum(np.abs(jacobian).max(axis=0), 1e-300)
    variance = 2 * solution.cost / max(days.size - 3, 1)
    standard_errors = np.sqrt(variance * (np.linalg.pinv(jacobian / size) ** 2).sum(axis=1)) / size
    r_squared = 1 - 2 * solution.cost / max(totals.var() * totals.size, 1e-300)
    return Exponential(
        growth, *map(float, (first_cases, first_total, *standard_errors[:2], r_squared))
    )


def _exponential(maps: MapCounts) -> Exponential:
    """Fit the exponential curve to the cumulative cases of all regions, at each period's end."""
    totals = maps.cases.sum() + np.r_[0, maps.national.cumsum()]
    days = (
        maps.period.ends(maps.start, np.arange(maps.period.periods_in(maps.days) + 1).astype(int))
        - maps.start
    ).days.to_numpy()
    return fit_exponential(days.astype(float), totals[days])


def growth_rate(maps: MapCounts, p: Any, *, latest: bool = False) -> Any:
    """Return (infection + clearance) × S/N − clearance − diagnosis, the growth per day.

    S/N is that of the start or, with `latest`, of the last day fitted.
    """
    gross = (p["infection"] + p["clearance"]) * maps.susceptible(latest=latest)
    return gross - p["clearance"] - p["diagnosis"]


def _infection(maps: MapCounts, growth: float, diagnosis: float) -> float:
    """Return the infection rate that gives this initial growth rate, inverting `growth_rate`."""
    clearance = median_of(maps.settings["clearance"])
    return (growth + diagnosis + clearance) / maps.susceptible() - clearance


def _by_exponential(maps: MapCounts) -> tuple[dict[str, Any], str]:
    """Estimate the parameters from the exponential curve. Return them, and a note of any fault.

    The curve's two combinations give three parameters once one is held: the one that the user has
    fixed, or else diagnosis, at its prior median.
    """
    curve, model = _exponential(maps), maps.model
    # Euler's steps need higher rates than continuous time does to follow the same curve.
    step = curve.growth_rate / model.steps_per_day if model.solver == "euler" else 0.0
    growth, first_cases = (rate * special.exprel(step) for rate in curve[:2])
    fixed = AutomatonJoint(maps).parameters.fixed
    held = next((k for k in ("diagnosis", "infection", "undiagnosed") if k in fixed), "diagnosis")
    value = median_of(maps.settings[held])
    clearance = median_of(maps.settings["clearance"])
    if held == "infection":
        # Growth and diagnosis enter the equation of `growth_rate` alike, so they can swap places.
        diagnosis = growth_rate(
            maps, {"infection": value, "clearance": clearance, "diagnosis": growth}
        )
    else:
        diagnosis = value if held == "diagnosis" else first_cases / max(value, 1e-300)
    point: dict[str, Any] = {
        "infection": _infection(maps, growth, diagnosis),
        "diagnosis": diagnosis,
        "undiagnosed": first_cases / diagnosis if diagnosis else np.nan,
    }
    non_negative = all(estimate >= 0 for estimate in point.values())
    note = (
        ""
        if non_negative
        else f"with {held} held at {value:.3g}, the curve needs a negative parameter"
    )
    point |= curve._asdict() | {
        "exponent": curve.growth_rate,
        "growth_rate": growth,
        "growth_rate_se": curve.growth_rate_se * np.exp(step),
        "first_cases": first_cases,
        "first_cases_se": curve.first_cases_se * special.exprel(step),
        "assumed": f"{held} and transfer",
        "transfer": median_of(maps.settings["transfer"]),
    }
    return point, note


def _by_parameter(scores: dict[str, float]) -> xr.DataArray:
    """Return scores as a DataArray over `parameter`."""
    return xr.DataArray(list(scores.values()), {"parameter": list(scores)})


def _by_network(maps: MapCounts) -> tuple[dict[str, Any], str]:
    """Estimate the parameters by Conv2LSTM, training it first if need be.

    Return them with the network's held-out scores, and a note if the maps are unlike its training
    set.
    """
    if given := [name for name in ESTIMATED if name in maps.model.priors]:
        raise InputError(
            f"Conv2LSTM estimates {listing(given)} on ranges of its own, so it cannot keep to a "
            'prior or a fixed value. Leave them out, or give method="exponential".'
        )
    if maps.model.reporting_delay:
        raise InputError('Conv2LSTM is trained with no reporting delay. Give method="exponential".')
    neural.require('give method="exponential"')
    if maps.days > MOVIE_DAYS:
        message = f"Conv2LSTM reads the first {MOVIE_DAYS} of the {maps.days} days, as in training."
        warnings.warn(message, DataWarning, stacklevel=2)
    from bayesepi.models.automaton.neural.point import PointTrainer

    trainer = PointTrainer(maps)
    values, anomalies = trainer.estimate()
    notes = trainer.trained[1]
    names = {"r_squared": "held_out_r2", "r_squared_of_movies": "held_out_r2_of_movies"}
    scores = {names.get(k, "r2_ceiling"): _by_parameter(v) for k, v in notes["scores"].items()}
    training = {"weights": notes["weights"], "training_seconds": notes["seconds"]}
    note = f"the maps lie outside the network's training set ({'; '.join(anomalies)})"
    implied = combinations(maps, values | {"clearance": median_of(maps.settings["clearance"])})
    return values | implied | scores | training, note if anomalies else ""


def combinations(maps: MapCounts, p: Any) -> dict[str, Any]:
    """Return `growth_rate` and `first_cases`, the two combinations that counts identify."""
    return {"growth_rate": growth_rate(maps, p), "first_cases": p["diagnosis"] * p["undiagnosed"]}


def estimate(counts: xr.Dataset, model: CASUIR, method: str) -> xr.Dataset:
    """Return one estimate for all regions, with the initial state that `simulate` needs."""
    maps = MapCounts(model, counts)
    values, note = _by_network(maps) if method == CONV2LSTM else _by_exponential(maps)
    point = xr.Dataset(values | {"stable": not note, "note": note}, maps.first_map)
    return point.assign_attrs(method=method)


def reparameterisation(joint: AutomatonJoint) -> Reparameterisation:
    """Return the sampler's coordinates, centred on an exponential curve through all the cases."""
    maps = joint.counts
    growth = float(np.clip(np.expm1(_exponential(maps).growth_rate), -0.3, 0.5))
    # The curve's own first cases can be negative, so the start matches the total instead.
    first_cases = maps.national.sum() / ((1 + growth) ** np.arange(maps.days)).sum()
    diagnosis = median_of(maps.settings["diagnosis"])
    return GrowthCoordinates(joint, _infection(maps, growth, diagnosis) - diagnosis, first_cases)


def _latest_factor(joint: AutomatonJoint, posterior: xr.Dataset) -> xr.DataArray:
    """Return the effects' factor on transmission on the last day, shape (chain, draw).

    It is averaged over the regions, weighted by their cases on the fitted days.
    """
    effects, cases = joint.effects, np.nansum(joint.counts.daily, axis=1) + 1e-9
    drawn = {name: posterior[name].values for name in joint.parameters.blocks}
    p = effects.shaped(joint.parameters.fixed | drawn, joint.parameters.dims)
    total = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]))
    for at, region in enumerate(joint.regions):
        regional = {k: v[..., at : at + 1, :] if v.shape[-2] > 1 else v for k, v in p.items()}
        total += cases[at] * np.exp(
            effects.on_days(regional, joint.days, regions=[region])[..., 0, -1]
        )
    return xr.DataArray(total / cases.sum(), dims=("chain", "draw"))


def completed(joint: AutomatonJoint, posterior: xr.Dataset) -> xr.Dataset:
    """Return the draws with the identified combinations, latest growth rate and initial state."""
    maps = joint.counts
    p: dict[Any, Any] = {**joint.parameters.fixed, **posterior.data_vars}
    implied = combinations(maps, p)
    if STEPS in posterior:
        p["infection"] = np.maximum(p["infection"] + posterior[STEPS].sum("change"), 0)
    if joint.effects:
        gross = (p["infection"] + p["clearance"]) * _latest_factor(joint, posterior)
        p["infection"] = gross - p["clearance"]
    implied["latest_growth_rate"] = growth_rate(maps, p, latest=True)
    uncertain = {k: v for k, v in implied.items() if isinstance(v, xr.DataArray)}
    return posterior.assign(uncertain).assign_coords(maps.first_map)


def from_network(joint: AutomatonJoint, seed: int, sampling: Sampling) -> Solved:
    """Draw from the neural posterior, training it first if need be.

    Its held-out coverage takes the place of the usual convergence diagnostics.
    """
    neural.require("leave out --engine, to sample by NUTS")
    from bayesepi.models.automaton.neural.posterior import PosteriorTrainer

    trainer, shape = PosteriorTrainer(joint.counts), (sampling.chains, sampling.draws)
    draws, anomalies = trainer.sample(int(np.prod(shape)), stream(seed, "neural"))
    posterior = joint.named({k: v.reshape(*shape, *v.shape[1:]) for k, v in draws.items()})
    notes = trainer.trained[1]
    convergence = {
        "held_out_coverage": _by_parameter(notes["scores"]["coverage"]),
        "held_out_movies": notes["scores"]["movies"],
        "training_seconds": notes["seconds"],
        "outside_training": "; ".join(anomalies),
    }
    return Solved(posterior, posterior[["chain", "draw"]], xr.Dataset(convergence))
