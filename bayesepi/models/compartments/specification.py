"""A compartmental model described in sentences, with every setting, for a paper's methods."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import xarray as xr

from bayesepi.core import phrases, statements
from bayesepi.core.effects.transmission import CONSTANT, WALK
from bayesepi.core.streams.specification import of_streams
from bayesepi.counts.dataset import populations_of, region_names
from bayesepi.errors import counted, listing

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


def _equations(model: Compartmental, signals: list[str]) -> Iterator[str]:
    """Sentences on the compartments, the flows, the initial state and what each signal reports."""
    declaration = model.declaration
    flows = "; ".join(
        f"{name}, from {flow.source or 'outside'} to {flow.target or 'outside'}, {flow.rate}"
        for name, flow in declaration.flows.items()
    )
    yield f"Its compartments are {', '.join(declaration.compartments)}."
    yield f"The flows, in people a day, are: {flows}."
    if declaration.definitions:
        yield f"Here {'; '.join(f'{k} = {v}' for k, v in declaration.definitions.items())}."
    if declaration.infected:
        yield f"Reproduction numbers count {listing(declaration.infected, 99)} as infected."
    initial = ", ".join(f"{name} = {value}" for name, value in declaration.initial.items())
    before = f"up to {counted(declaration.lead_in, 'day')} before the first case"
    start = "from the first totals reported" if model.starts_from_totals else before
    yield f"It starts {start}, with {initial} and everyone else in {declaration.compartments[0]}."
    for signal in dict.fromkeys(map(model.observed_as, signals)):
        if signal in declaration.observed:
            observed = declaration.observed[signal]
            share = "" if observed.share == 1 else f", times {observed.share}"
            late = f", after a mean of {observed.delay} days in {counted(observed.stages, 'stage')}"
            is_late = observed.delay and model.fixed.get(str(observed.delay)) != 0
            yield f"Reports of {signal} are of {observed.flow}{share}{late if is_late else ''}."


def _transmission(model: Compartmental, counts: xr.Dataset) -> Iterator[str]:
    """Sentences on how transmission changes, and on any effects."""
    name = model.declaration.transmission
    if model.transmission == WALK:
        yield f"The log of {name} takes a Normal step each week, and goes on doing so in forecasts."
    elif model.transmission != CONSTANT:
        dates = listing(map(phrases.day, model.transmission), 99)
        yield f"The log of {name} takes a Normal step on {dates}, and is constant in between."
    elif name:
        yield f"{name} is constant{', but for the effects' if model.effects else ''}."
    yield from model.effect_specification(counts)


def _regions(model: Compartmental, counts: xr.Dataset) -> Iterator[str]:
    """Sentences on the populations, on what regions share, and on travel, contacts and imports."""
    regions = region_names(counts)
    people = model.populations(regions, populations_of(counts))
    yield f"The population is {statements.by_region(dict(zip(regions, people, strict=True)))}."
    if len(regions) > 1 and not model.regions_apart:
        regional = list(model.declaration.regional or ())
        if model.shares_reporting:
            regional = [name for name in regional if name != "reported_share"]
        regional += [] if model.contacts else ["their first infections"]
        but = f" but {listing(regional, 99)}" if regional else ""
        pooled = ", of which the parameters vary about shared means" if model.pooled else ""
        yield f"The regions share all parameters{but}{pooled}."
    if model.coupled and (links := model.links):
        moving = ", ".join(f"{k} (× {v})" for k, v in (model.declaration.moving or {}).items())
        yield (
            f"After each day, people in {moving} move by a travel matrix of "
            f"{counted(len(links.regions), 'region')} ({statements.checksum(links)})."
        )
    if model.contacts:
        yield (
            "The regions are bands of age, which infect each other by a reciprocal contact matrix "
            f"of the settings {listing(model.contacts.settings)} "
            f"({statements.checksum(model.contacts)})."
        )
    if model.imports:
        yield (
            f"Imported cases ({model.imports.signal}) infect others, and go on at their latest "
            f"rate ({statements.checksum(model.imports)})."
        )


def specification(model: Compartmental, counts: xr.Dataset) -> list[str]:
    """The equations, transmission, regions, reporting and solver, in sentences."""
    signals = [str(name) for name in counts.data_vars if name not in model.leading]
    solver = "Euler's method" if model.solver == "euler" else "fourth-order Runge–Kutta"
    return [
        *_equations(model, signals),
        *_transmission(model, counts),
        *_regions(model, counts),
        *of_streams(model),
        *model.reporting_specification(noise=not model.streams),
        f"The equations are solved by {solver}, with at least "
        f"{counted(model.steps_per_day, 'step')} a day.",
        *([statements.ending(model.end_threshold)] if model.describes_wave else []),
    ]
