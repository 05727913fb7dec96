"""The checks of a compartmental model's settings, and the limits on its solver's steps."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.effects.transmission import CONSTANT
from bayesepi.core.settings import by_region, check_number, whole_number
from bayesepi.errors import InputError, check_known, listing
from bayesepi.models.compartments import ages
from bayesepi.models.compartments.contacts import Contacts
from bayesepi.models.compartments.declaration import Declaration
from bayesepi.models.compartments.imports import Imports
from bayesepi.models.compartments.transmission import tidy_transmission
from bayesepi.models.compartments.travel import Travel
from bayesepi.solvers.schedule import STAGES

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental

# The most steps that the solver may take in a day.
MOST_STEPS = 256
# The share by which a report's expected value may differ from a more accurate solution's.
STEP_TOLERANCE = 1e-3


def normalise(model: Compartmental, assign: Callable[..., None]) -> None:
    """Check a new model's fields, and put each in its one standard form.

    The model is frozen, so its fields are written through `assign(field=value)`.
    """
    assign(weekday=bool(model.weekday))
    if not isinstance(model.declaration, Declaration):
        raise InputError("Give a Declaration, or read a file with bayesepi.models.from_toml.")
    _normalise_contacts(model, assign)
    if isinstance(model.imports, Mapping):
        assign(imports=Imports(**model.imports))
    assign(signals=model.signals or ())
    transmission, changes = tidy_transmission(model.transmission)
    assign(transmission=transmission, effects=(*model.effects, *changes))
    if (transmission != CONSTANT or model.effects) and model.declaration.transmission is None:
        raise InputError(
            "For transmission to change, the model must say which parameter it is, as "
            'transmission = "beta".'
        )
    assign(population=by_region("population", model.population))
    assign(travel=None if model.travel is None else Travel.of(model.travel))
    check_known("solver", [model.solver], STAGES)
    whole_number("steps_per_day", model.steps_per_day, 1, MOST_STEPS)
    check_number("end_threshold", model.end_threshold)


def _normalise_contacts(model: Compartmental, assign: Callable[..., None]) -> None:
    """Read any contact matrices, with the table of ages, and stratify the declaration by age."""
    if model.contacts is None:
        if model.ages is not None or model.by_age is not None:
            raise InputError("--ages and --by-age need a contact matrix. Give --contacts.")
        return
    if model.coupled or model.pooled:
        raise InputError("Contacts join bands of age, which cannot also travel or be pooled.")
    if model.by_age is not None:
        assign(by_age=(model.by_age,) if isinstance(model.by_age, str) else tuple(model.by_age))
    declaration = ages.stratified(model.declaration, model.by_age)
    assign(declaration=declaration, contacts=Contacts.of(model.contacts, model.ages), ages=None)


def populations_for(
    model: Compartmental, regions: Sequence[str], in_counts: Mapping[str, float]
) -> Array:
    """Each region's population, shape (region,).

    The model's `population` comes first, then that of the counts, then the table of ages.
    """
    single = isinstance(model.population, float)
    if single and len(regions) > 1:
        raise InputError(
            "The population is one number, but there are several regions. Give one for each "
            "by name, or choose one region."
        )
    given = {regions[0]: model.population} if single else model.population or {}
    known = {**(model.contacts.sizes(regions) if model.contacts else {}), **in_counts, **given}
    if missing := [region for region in regions if not known.get(region, 0) > 0]:
        where = f" for {listing(missing)}" if len(regions) > 1 or known else ""
        raise InputError(
            f"The {model.title} needs a population, and has none{where}. Give --population N, "
            "or for several regions a population column, or --geography FILE with the columns "
            "region and population."
        )
    return np.array([known[region] for region in regions], dtype=float)
