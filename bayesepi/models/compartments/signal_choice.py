"""Which signals of the counts a compartmental model fits, and how it adapts itself to them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import xarray as xr

from bayesepi.core.streams.names import slug_of
from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.imports import imports_beside, is_imported
from bayesepi.errors import InputError, listing
from bayesepi.models.compartments import ages, wiring
from bayesepi.models.compartments.declaration import PREVALENCE
from bayesepi.models.compartments.imports import Imports

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental

_Model = TypeVar("_Model", bound="Compartmental")


def signals_in(model: Compartmental, counts: xr.Dataset, signal: str | None) -> tuple[str, ...]:
    """The signals that a fit reads, with the main one first. `signal` is any that a user chose."""
    named = [choose_signal(counts, name) for name in dict.fromkeys(model.signals or ())]
    if signal is not None and named and choose_signal(counts, signal) != named[0]:
        raise InputError("Give either --signal or --signals, not both.")
    if not named:
        named = _default_signals(model, counts, signal)
    elif model.streams and model.imports and model.imports.signal in counts:
        named.append(model.imports.signal)
    return model.with_partners(counts, named)


def _default_signals(model: Compartmental, counts: xr.Dataset, signal: str | None) -> list[str]:
    """The signals of a model that names none: the declared ones, or else the counts' main one."""
    observed = model.declaration.observed
    main = next(iter(observed))
    declared = [name for name in observed if name in counts.data_vars]
    if signal is None and (main in declared or len(declared) == len(counts) or model.streams):
        return declared
    chosen = choose_signal(counts, signal)
    if chosen in wiring.OUTCOMES and chosen not in observed:
        raise InputError(
            f"The {model.title} observes {listing(observed)}, and no {chosen}. Choose another "
            "--signal, or a model that declares this one."
        )
    return [chosen, *(imports_beside(counts, chosen) if signal is None else ())]


def settled(original: _Model, counts: xr.Dataset) -> _Model:
    """The model with the settings that depend on the counts: effects, imports and streams."""
    model = original.with_settled_effects(counts)
    others = [column for column in list(counts)[1:] if column not in original.declaration.observed]
    if imported := next(filter(is_imported, others), None):
        if not original.declaration.infected:
            raise InputError(
                f"The {original.title} lists no infected compartments for imports to join."
            )
        model = replace(model, imports=Imports.of(counts[imported]))
    signals = [str(name) for name in counts if name != imported]
    if original.needs_streams(counts, signals):
        streams = original.streams_for(counts, signals)
        model = model.with_streams(streams, list(streams))
        if original.starts_from_totals and not model.describes_wave:
            raise InputError(
                f"The {original.title} starts from the first totals reported, so its first signal "
                f"must be counts of cases, and not {signals[0]}. Give --signals "
                f"cases,{signals[0]}."
            )
    regional = original.declaration.regional or ()
    varies = counts.sizes["region"] > 1 and ages.SUSCEPTIBILITY in regional
    if original.contacts and not varies:
        # A susceptibility that all bands share could not be told from transmission.
        model = replace(model, priors={ages.SUSCEPTIBILITY: 1.0, **original.priors})
    return model


def suffix_of(model: Compartmental, signal: str) -> str:
    """The suffix of a fitted signal's noise parameters, such as "_deaths" in `dispersion_deaths`.

    The declaration's main signal has the suffix "", and each other declared signal "_NAME". A
    stream, which is a signal's observation model, takes the suffix of the declared signal that it
    stands for, unless another stream stands for that too. Any other stream takes its own name, or
    no suffix if it is the first and no stream stands for the main signal.
    """
    suffixes = model.signal_suffixes
    if signal not in model.streams:
        return suffixes[model.observed_as(signal)]
    claimed = {
        name: suffixes.get(str(stream.source), "")
        for name, stream in model.streams.items()
        if stream.source in (name, PREVALENCE, *suffixes.keys() - model.streams.keys())
    }
    if signal in claimed and list(claimed.values()).count(claimed[signal]) == 1:
        return claimed[signal]
    is_first = signal == next(iter(model.streams)) and "" not in claimed.values()
    return "" if is_first else f"_{slug_of(signal)}"
