"""What a report says of a compartmental model: its parameters, equations and scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.errors import counted
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.compartments.network import SEIRSDNetwork
from bayesepi.models.compartments.settings import CONSTANT, WALK
from bayesepi.models.priors import Prior
from bayesepi.output import wording
from bayesepi.results import identification
from bayesepi.results.fit import Fit
from bayesepi.results.scenarios import Comparison

_DERIVED = ("R0", "R0_next_generation", "growth_rate", "attack_rate")


@dataclass(frozen=True)
class Parameter:
    """A row of the table of parameters."""

    name: str
    meaning: str
    value: wording.Figure | str
    prior: str = ""
    verdict: str = ""


def sampled_parameters(fit: Fit, region: str, derived: Sequence[str]) -> list[Parameter]:
    """One region's parameters, then what follows from them."""
    own, (priors,) = fit.posterior.sel(region=region), fit.priors(region)
    verdicts, rows = identification.of_region(fit, region)["verdict"], []
    for name in dict.fromkeys([*priors, *(name for name in derived if name in own)]):
        value = wording.figure(own[name], wording.significant)
        meaning = own[name].attrs.get("description", "")
        if name in priors:
            rows.append(Parameter(name, meaning, value, prior_range(priors[name]), verdicts[name]))
        else:
            rows.append(Parameter(name, meaning, value, verdict="derived"))
    return rows


def parameters(fit: Fit, model: Compartmental, region: str) -> list[Parameter]:
    """Those of a compartmental model, with its changes of transmission and what was fixed."""
    own, rows = fit.posterior.sel(region=region), sampled_parameters(fit, region, _DERIVED)
    if "transmission_factor" in own and model.transmission != WALK:
        for factor in own["transmission_factor"].transpose("change", ...):
            since = (
                f"transmission from {wording.day(factor['change'].values)}, over its first level"
            )
            rows.append(
                Parameter("transmission_factor", since, wording.figure(factor, wording.significant))
            )
    used = model.equations(tuple(map(model.observed_as, fit.signals))).coefficients
    fixed = {k: v for k, v in model.fixed.items() if k in used and k not in own and k != "travel"}
    meanings = model.declaration.meanings
    return rows + [
        Parameter(k, meanings.get(k, ""), f"{v:g}", verdict="fixed") for k, v in fixed.items()
    ]


def prior_range(prior: Prior) -> str:
    """A prior's central 95%."""
    return " to ".join(map(wording.significant, prior.distribution.interval(0.95)))


def assumptions(fit: Fit, model: Compartmental) -> list[str]:
    """How the model was set up, in sentences."""
    if model.transmission == CONSTANT:
        said = [
            "Transmission is constant, so the wave turns only when susceptible people run short."
        ]
    elif model.transmission == WALK:
        said = [
            "Transmission takes a random step each week, and goes on doing so in the forecast. The "
            "final size, peak and end suppose instead that it stays at its latest level."
        ]
    else:
        dates = ", ".join(map(wording.day, model.transmission))
        said = [f"Transmission changes on {dates}, and then stays as it is."]
    if len(fit.regions) > 1 and (model.coupled or model.pooled):
        regional = [name for name in model.declaration.regional or () if name in fit.posterior]
        but = f" but {', '.join(regional)} and their first infections" * bool(regional)
        said.append(
            f"The regions share all parameters{but}{', and travel joins them' * model.coupled}."
        )
    if isinstance(model, SEIRSDNetwork):
        said.append(
            f"Only a pool of contacts in each region can be infected. The hub is {model.hub}, "
            f"whose reports come {counted(model.hub_delay, 'day')} late."
            + (
                f" Restrictions half hold by {wording.day(model.restrictions)}."
                if model.restrictions
                else ""
            )
        )
        said.append(
            "The confirmed transmit until they recover or die, which can take weeks, so the "
            "network's R0 and Rt can be far above the usual estimates. Do not quote them as such."
        )
    steps, error = (fit.convergence[name].max().item() for name in ("steps_per_day", "step_error"))
    method = "Euler" if model.solver == "euler" else "Runge–Kutta"
    said.append(
        f"The equations were solved in {steps} {method} steps a day, whose counts lie within "
        f"{max(error, 1e-4):.2%} of an adaptive solver's. Noise is {model.errors.label}, on new "
        f"counts{', with a weekday effect' * model.weekday}."
    )
    return said


def scenario_rows(
    comparisons: Sequence[Comparison], fit: Fit, regions: Sequence[str]
) -> list[dict[str, Any]]:
    """What each scenario averts: in all regions if their draws are joint, then in each."""
    rows = []
    for comparison in comparisons:
        places: dict[str | None, xr.Dataset] = (
            {None: comparison.averted.sum("region")} if wording.is_joint(fit) else {}
        )
        places |= {region: comparison.averted.sel(region=region) for region in regions}
        rows += [
            {
                "scenario": comparison.scenario,
                "region": "All regions" if region is None else region,
                "averted": {name: wording.figure(own, _people) for name, own in averted.items()},
            }
            for region, averted in places.items()
        ]
    return rows


def _people(value: float) -> str:
    return ("−" if value <= -0.5 else "") + wording.rounded(float(np.round(abs(value))))
