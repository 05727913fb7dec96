"""The arrays that a compartmental model's graph is fed, and its draws under their names."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.models import links
from bayesepi.models.algebra import NUMPY
from bayesepi.models.base import Density, Problem
from bayesepi.models.compartments.unknowns import ONE, STEPS, ZERO, Unknowns
from bayesepi.models.frame import Frame, placed
from bayesepi.models.noise import WEEKDAYS, weekday_factors

POSITION = "position"
# Chains start up to so many approximate posterior standard deviations from the optimum.
_JITTER = 2.0


def observed_data(unknowns: Unknowns) -> dict[str, dict[str, Array]]:
    """What the likelihood needs, in groups that share their last axis."""
    outbreak = unknowns.outbreak
    model, plan, reports = outbreak.model, outbreak.plan, outbreak.reports
    by_report = {"reported": reports.figures, "periods": reports.periods}
    by_report |= {f"{name}_index": places for name, places in unknowns.by_report.items()}
    covered = reports.of_cell.ravel() < reports.figures.size
    by_cell = {"report_index": reports.of_cell.ravel() * covered, "covered": covered.astype(float)}
    if model.weekday:
        region, tally, day = np.indices(reports.of_cell.shape)
        weekday = (day + plan.first + 1 + plan.lags[region] + outbreak.first_date.weekday()) % 7
        row = np.minimum(tally, len(outbreak.observed) - 1) * len(outbreak.regions) + region
        by_cell["weekday_index"] = (7 * row + weekday).ravel()
    return {
        "by_report": by_report,
        "by_cell": by_cell,
        "by_constant": {"constants": np.array(unknowns.constants)},
        "by_value": {"value_index": unknowns.by_value.ravel()},
        "schedule": {"schedule": plan.schedule(outbreak.last_day).packed},
    }


def problem(unknowns: Unknowns, frame: Frame) -> Problem:
    """The data of one run of the sampler."""
    outbreak, slots = unknowns.outbreak, unknowns.slots
    by_slot = links.columns([slot.prior for slot in slots])
    by_slot |= frame.arrays
    shifts, scales = np.array([(slot.shift, slot.scale) for slot in slots]).T
    if (shifts != ZERO).any() or (scales != ONE).any():
        by_slot |= {"shift": shifts, "scale": scales}
    if steering := unknowns.steering:
        cells, steered = np.full(len(slots), steering.cells.max()), np.zeros(len(slots))
        places = unknowns.blocks[STEPS].places
        cells[places], steered[places] = steering.cells, steering.live
        by_slot |= {"factor_cell": cells, "steered": steered}
    structure = (
        unknowns.solver.source,
        outbreak.model.noise,
        tuple((name, values.shape) for name, values in by_slot.items()),
        unknowns.contrasts.tobytes(),
        (unknowns.by_value.shape, len(unknowns.constants)),
    )
    return Problem(
        outbreak.regions,
        structure,
        {"by_slot": by_slot, **observed_data(unknowns)},
        {POSITION: np.zeros(len(slots))},
        scalar=False,
        jitter=_JITTER,
        named=partial(_named, unknowns, frame),
    )


def density(unknowns: Unknowns, loose: int) -> Density:
    """The problem's log density. PyTensor is imported only if it has to be compiled."""

    def function(position: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        from bayesepi.models.compartments.likelihood import log_posterior

        return log_posterior(unknowns, loose, position, data)

    source = unknowns.solver.source
    return Density(function, (source,), ("by_slot", "by_constant", "by_value"))


def _named(unknowns: Unknowns, frame: Frame, sampled: xr.Dataset) -> xr.Dataset:
    u = placed(sampled[POSITION].values, frame.arrays, frame.loose, NUMPY)[0]
    values = links.bounded(u, links.columns([slot.prior for slot in unknowns.slots]), NUMPY)
    found = {name: values[..., block.places] for name, block in unknowns.blocks.items()}
    if steering := unknowns.steering:
        schedule = unknowns.outbreak.plan.schedule(unknowns.outbreak.last_day)
        for draw in np.ndindex(values.shape[:2]):
            table = np.concatenate([values[draw], unknowns.constants])
            tallies = steering.solver.solve(table[unknowns.by_value], schedule).tallies
            found[STEPS][draw] += steering.corrections(tallies)
    if STEPS in found:
        levels = found[STEPS] * (live := unknowns.outbreak.live_changes)
        found[STEPS] = np.where(live, np.diff(levels, prepend=0), found[STEPS])
    named = xr.Dataset(
        {
            name: (("chain", "draw", *unknowns.blocks[name].dims), own)
            for name, own in found.items()
        },
        {name: sampled[name] for name in ("chain", "draw")},
    )
    for suffix in unknowns.weekday_suffixes:
        factors = weekday_factors(found[f"weekday{suffix}_contrasts"], NUMPY)
        named[f"weekday_factor{suffix}"] = (("chain", "draw", "region", "weekday"), factors)
        named = named.assign_coords(weekday=list(WEEKDAYS))
    return named
