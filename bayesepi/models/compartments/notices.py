"""What a user should know of how a compartmental model takes their counts and scenarios."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.scenario import Scenario, parameter_of
from bayesepi.core.settings import checked_priors
from bayesepi.core.streams.defaults import source_signal
from bayesepi.core.streams.stream import INFECTIONS, Stream
from bayesepi.counts.dataset import populations_of, region_names
from bayesepi.counts.reading.vocabulary import origin_in
from bayesepi.errors import listing
from bayesepi.models.compartments.declaration import Declaration
from bayesepi.models.compartments.equations import Equations, equations_under, names_in

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


# Travel earns a warning if it changes a region's population by more than this share.
_NOTABLE_DRIFT = 0.1


def on_signals(
    title: str, declared: list[str], counts: xr.Dataset, fitted: Sequence[str]
) -> list[str]:
    """Notices of signals that are taken for the main one, or are left out for a misspelt name."""
    renamed = [
        f"The {title} declares no signal {signal!r}, so takes it for its {declared[0]!r}."
        for signal in fitted
        if signal not in declared and not origin_in(signal)
    ]
    unused = [str(name) for name in counts.data_vars if name not in (*declared, *fitted)]
    return renamed + [
        f"The counts' {near!r} is not fitted, as the {title} calls it {name!r}."
        for name in declared
        if name not in counts.data_vars
        for near in difflib.get_close_matches(name, unused, n=1, cutoff=0.8)
    ]


def source_in_words(declaration: Declaration, signal: str, streams: Mapping[str, Stream]) -> str:
    """The source of a signal's stream, such as "the compartment I × reported_share"."""
    source = str(streams[signal].source)
    observed = declaration.observation(source)
    if source_signal(signal, streams[signal], streams) or source == INFECTIONS:
        return source
    if observed.flow in declaration.flows:
        part = "the flow "
    elif observed.flow in declaration.compartments:
        part = "the compartment "
    else:
        part = ""
    return f"{part}{observed.flow}" + (f" × {observed.share}" if observed.share != 1 else "")


def on_balance(regions: Sequence[str], people: Array, shares: Array, days: int) -> list[str]:
    """A warning that names the regions which travel fills or empties over some days.

    `shares` is the share of people who travel in a day, shape (origin, destination). With those who
    stay on its diagonal it is a transition matrix P, and the final populations are people @ P^days.
    """
    transition = shares + np.diag(1 - shares.sum(axis=1))
    drifts = zip(
        regions, people @ np.linalg.matrix_power(transition, days) / people - 1, strict=True
    )
    moved = [f"{region} ({drift:+.0%})" for region, drift in drifts if abs(drift) > _NOTABLE_DRIFT]
    text = (
        f"Travel is unbalanced, and by the last date changes the population of {listing(moved)}. "
        "If travellers return, give their trips home too."
    )
    return [text] if moved else []


def on_scenario(equations: Equations, scenario: Scenario) -> list[str]:
    """A warning for each parameter of a scenario that is in both infection and another flow.

    For example, beta = R0 / infectious_period, so a shorter period also raises beta and leaves R0
    as it is.
    """
    declaration = equations.declaration
    infecting = names_in(equations.rates[flow] for flow in declaration.new_infections)
    others = names_in(v for k, v in equations.rates.items() if k not in declaration.new_infections)
    notes = []
    for name in sorted({*scenario.parameters} & infecting & others):
        rates = [rate for rate, value in equations.constants.items() if name in names_in([value])]
        notes.append(
            f"In {scenario.name!r} the other parameters stay as they are, so changing {name} also "
            "changes the rate of infection. To change one rate alone, name it instead"
            + (f": {listing(rates)}." if rates else ".")
        )
    return notes


def check_scenario(model: Compartmental, scenario: Scenario, signals: Sequence[str]) -> list[str]:
    """Refuse a scenario that the model cannot run, and return any warnings about one it can."""
    if scenario.without:
        return []
    fitted = (name for name in signals if name not in model.auxiliary)
    equations = model.equations(tuple(map(model.observed_as, fitted)))
    equations_under(equations, scenario)
    declared = model.declaration.parameters
    values = {
        name: value
        for key, value in scenario.set.items()
        if (name := parameter_of(key)) in declared
    }
    checked_priors(values, declared, model.title, shares=model.all_shares)
    raised = sorted(name for name in model.all_shares if scenario.scale.get(name, 1) > 1)
    capped = [f"In {scenario.name!r}, {name} is a share, and stops at 1." for name in raised]
    return on_scenario(equations, scenario) + capped


def on_travel(model: Compartmental, counts: xr.Dataset) -> list[str]:
    """A warning if travel changes a region's population much between the start and last date."""
    regions = region_names(counts)
    dates = counts.indexes["date"]
    people = model.populations(regions, populations_of(counts))
    days = (dates[-1] - dates[0]).days + model.declaration.lead_in
    return on_balance(regions, people, model.travel_shares(regions, people), days)
