"""What a report says of a compartmental model, and its reasons for caution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.core import phrases
from bayesepi.core.cautions import Check
from bayesepi.core.effects.effect import Factor
from bayesepi.core.effects.transmission import CONSTANT, WALK
from bayesepi.core.fitted import Fitted
from bayesepi.core.parameter_table import parameter_section
from bayesepi.core.quantities import flat_draws
from bayesepi.core.sections import Code, Grid, Passage, Section, Text
from bayesepi.core.standard_checks import CHECKS, against_prior, standard
from bayesepi.core.streams import description as streams_description
from bayesepi.core.streams.agreement import STREAMS_DISAGREE
from bayesepi.core.streams.defaults import source_signal
from bayesepi.models.compartments.ages import factor_of
from bayesepi.models.compartments.declaration import SEED
from bayesepi.models.compartments.settings import STEP_TOLERANCE
from bayesepi.models.compartments.transmission import STEPS

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


# The derived quantities that the table of parameters shows.
_DERIVED = ("R0", "R0_next_generation", "growth_rate", "attack_rate")
# Euler steps earn a warning if their counts differ from the equations' by more than this share.
_EULER_TOLERANCE = 0.05
# A level's peak is stated only if at most this share of the draws has none.
_MOST_WITHOUT_PEAK = 0.02
# The meanings that differ if the main signal is a level, such as the people in hospital.
LEVEL_MEANINGS = {
    "peak_date": "the day on which the main signal is expected to be highest",
    "peak_height": "its expected value on that day",
}
MEANINGS = {
    "initial_infected": "people infectious when the model starts",
    "R0_next_generation": "R0 by the next-generation matrix",
    "growth_rate": "exponential growth a day at the start",
    "attack_rate": "infections by the last date, as a share of the population",
    "transmission_factor": "transmission from this date, as a multiple of its first level",
    "transmission_sd": "the typical change in the log of transmission",
}


def _step_error(tolerance: float, fit: Fitted, region: str) -> str | None:
    """The solver's error in a region in words, if it is above the tolerance. Otherwise None."""
    if "step_error" not in fit.convergence:
        return None
    error = float(fit.convergence["step_error"].sel(region=region))
    return f"by up to {error:.1%}" if error > tolerance else None


_COARSE_STEPS = Check(
    partial(_step_error, STEP_TOLERANCE),
    "The solver's steps are too coarse, and its counts differ from an adaptive solver's",
    "Give more --steps-per-day, or keep the fastest rates down with priors.",
    of_member=True,
)
_EULER_STEPS = Check(
    partial(_step_error, _EULER_TOLERANCE),
    "Euler steps give other counts than the equations, so the rates hold only for such steps",
    "Give --solver rk4 for the rates of the equations themselves.",
    of_member=True,
)


def checks(model: Compartmental) -> dict[str, Check]:
    """The reasons not to trust a fit of this model."""
    of_wave = "few-counts no-wave not-peaked" if model.describes_wave else ""
    advice = (
        "Let transmission change (--transmission random-walk). If there has been more than one "
        "wave, fit only the latest (--since)."
    )
    is_euler = model.solver == "euler"
    of_steps = {"euler-steps": _EULER_STEPS} if is_euler else {"coarse-steps": _COARSE_STEPS}
    return {
        **standard(f"not-converged second-mode {of_wave} prior-only combined"),
        "against-prior": CHECKS["against-prior"]._replace(find=partial(against_prior, but=SEED)),
        **of_steps,
        **{code: CHECKS[code]._replace(advice=advice) for code in ("recent-misfit", "wrong-shape")},
        **standard("stale"),
        **STREAMS_DISAGREE,
    }


def peak_of_level(fit: Fitted, region: str) -> list[str]:
    """A sentence on the peak of a main signal that is a level, if nearly all draws have one."""
    draws = fit.posterior.sel(region=region)
    if "peak_date" not in draws or draws["peak_date"].isnull().mean() > _MOST_WITHOUT_PEAK:
        return []
    series = fit.series[region]
    height = phrases.figure(draws["peak_height"], lambda value: phrases.rounded(round(value)))
    date = phrases.figure(draws["peak_date"], lambda day: phrases.day(series.dates(day)))
    where = f" in {region}" if len(fit.regions) > 1 else ""
    return [
        f"By the model, the peak{where} is about {height.median} (95% interval {height.interval}), "
        f"on {date.median} ({date.interval})."
    ]


def change_factors(fit: Fitted, model: Compartmental) -> list[Factor]:
    """For each known date of change and each region, the draws of its step in log transmission."""
    rows = []
    for change, name in enumerate(model.own_changes):
        for region in fit.regions:
            steps = flat_draws(fit.posterior[STEPS].sel(region=region).isel(change=change))
            levels = flat_draws(fit.posterior["transmission_factor"].sel(region=region))
            # A change before a region's first case does nothing there.
            if np.ptp(levels[:, change]):
                rows.append(Factor(name, steps, region if len(fit.regions) > 1 else None))
    return rows


def parameters(fit: Fitted, model: Compartmental, region: str) -> Section:
    """The table of parameters, with the changes of transmission and what was fixed."""
    draws = fit.posterior.sel(region=region)
    changes = []
    if "transmission_factor" in draws and model.transmission != WALK:
        for factor in draws["transmission_factor"].transpose("change", ...):
            since = phrases.day(factor["change"].values)
            meaning = f"transmission from {since}, over its first level"
            figure = phrases.figure(factor, phrases.significant)
            changes.append(("transmission_factor", meaning, figure, "", ""))
    used = model.equations(tuple(map(model.observed_as, fit.signals))).coefficients
    fixed = {k: v for k, v in model.fixed.items() if k in used and k not in draws and k != "travel"}
    return parameter_section(fit, region, _DERIVED, fixed, changes)


def _setup(fit: Fitted, model: Compartmental) -> Iterator[str]:
    """Sentences on transmission, on what the regions share, and on contacts and imports."""
    yield from model.effect_assumptions(fit.counts)
    if model.transmission == CONSTANT and model.effects:
        yield "Otherwise transmission is constant."
    elif model.transmission == CONSTANT:
        yield "Transmission is constant, so the wave turns only when susceptible people run short."
    elif model.transmission == WALK:
        yield (
            "Transmission takes a random step each week, and goes on doing so in the forecast. The "
            "final size, peak and end suppose instead that it stays at its latest level."
        )
    else:
        dates = ", ".join(map(phrases.day, model.transmission))
        yield f"Transmission changes on {dates}, and then stays as it is."
    if len(fit.regions) > 1 and model.regions_joined:
        regional = [name for name in model.declaration.regional or () if name in fit.posterior]
        if model.shares_reporting:
            regional = [name for name in regional if name != "reported_share"]
        regional += [] if model.contacts else ["their first infections"]
        but = f" but {', '.join(regional)}" if regional else ""
        travel = ", and travel joins them" if model.coupled else ""
        yield f"The regions share all parameters{but}{travel}."
    if model.contacts:
        factors = ", ".join(map(factor_of, model.contacts.settings))
        yield (
            "They are bands of age, which infect each other by a reciprocal contact matrix. R0 is "
            "that of equal susceptibilities, and Rt is of all ages together. A scenario can change "
            f"{factors} and vaccination."
        )
    if model.imports:
        yield "Imported cases infect others, are not offspring, and go on as they lately were."


def _reported_as(model: Compartmental, flow: str, signals: Sequence[str]) -> list[str | Code]:
    """A cell of the table of flows: the signals that report a flow, with shares and delays."""
    text: list[str | Code] = []
    for signal in signals:
        if signal in model.streams and source_signal(signal, model.streams[signal], model.streams):
            continue
        observed = model.declaration.observation(model.observed_as(signal))
        if observed.flow == flow:
            text.append(f"; {signal}" if text else signal)
            if observed.share != 1:
                text += [" (× ", Code(str(observed.share)), ")"]
            if observed.delay and model.fixed.get(str(observed.delay)) != 0:
                text += [", after ", Code(str(observed.delay)), " days"]
    return text


def method(fit: Fitted, model: Compartmental, more: Sequence[str] = ()) -> list[Passage]:
    """The report's passages on the method: the set-up, the table of flows and the definitions.

    `more` has further sentences on the set-up.
    """
    declaration = model.declaration
    solver = "Euler" if model.solver == "euler" else "Runge–Kutta"
    steps = fit.convergence["steps_per_day"].max().item()
    error = fit.convergence["step_error"].max().item()
    solving = (
        f"The equations were solved in {steps} {solver} steps a day, whose counts lie within "
        f"{max(error, 1e-4):.2%} of an adaptive solver's."
    )
    reporting = streams_description.sentences(model, noise=True) or [model.noise_text]
    flows: list[Sequence[Text]] = []
    for name, flow in declaration.flows.items():
        reported = _reported_as(model, name, fit.signals)
        flows.append((name, flow.source or "–", flow.target or "–", Code(flow.rate), reported))
    passages: list[Passage] = [
        f"The forecast comes from the {model.title}, in which people move between the compartments "
        f"{', '.join(declaration.compartments)}. It cannot foresee new measures, a new variant or "
        "a change in testing. It forecasts what will be reported, not all infections.",
        " ".join([*_setup(fit, model), *more, solving, *reporting]),
        Grid(("Flow", "From", "To", "People a day", "Reported as"), flows, prose=(3, 4)),
    ]
    definitions: list[str | Code] = []
    for name, text in declaration.definitions.items():
        definitions += ["; " if definitions else "Here ", Code(f"{name} = {text}")]
    return [*passages, [*definitions, "."]] if definitions else passages
