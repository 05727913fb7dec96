"""Zeng et al.'s printed losses, beside ours at their parameters, and why the two differ."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.arrays import Array
from bayesepi.papers.paper import SIMULATED, Finding, Outcome, Section, published

ALTERNATIVES = {
    "proportional_travel": "Table S6's parameters, travel in proportion to Table S5, and P_Eout = 5"
}
_NOTE = (
    "At Table S6's parameters, over all 27 days. It depends on how the cases are shared among the "
    "provinces, which rests on P_Eout and on the reading of the formula for travel."
)
_HUB = "Hubei"


@dataclass(frozen=True)
class _ProportionalTravel(models.SEIRSDNetwork):
    """A route carries (0.9 + 0.2 r) T of the travellers, where the paper prints 0.9 T + 0.2 r."""

    def travel_shares(
        self, regions: Sequence[str], populations: Array, chance: Array | None = None
    ) -> Array:
        return self.links.matrix(regions) * (0.9 + 0.2 * (0.5 if chance is None else chance))


def loss(totals: xr.DataArray, counts: xr.Dataset) -> float:
    """The paper's loss: |simulated − reported totals|, summed over regions, averaged over dates."""
    return float(abs(totals - counts["cases"]).sum("region").mean("date"))


def table_s7(key: str) -> xr.DataArray:
    """Return the published national totals of the setting `key`, by date."""
    printed = published("zeng2020")["published"].filter(like=f"network/{key}/")
    dates = pd.DatetimeIndex([item.rpartition("/")[2] for item in printed.index])
    return xr.DataArray(printed.astype(float).to_numpy(), {"date": dates})


def largest_difference(key: str, totals: xr.DataArray) -> float:
    """Return the largest relative difference of the regions' summed totals from Table S7."""
    return float(abs(totals.sum("region") / table_s7(key) - 1).max())


def _readings(model: models.SEIRSDNetwork) -> dict[str, models.SEIRSDNetwork]:
    """Return the model, and variants that the paper's text or a slip in its formula would allow."""
    settings = {"hub_delay": model.hub_delay, "restrictions": model.restrictions}
    return {
        "As printed, P_Eout = 30": model,
        "As printed, P_Eout = 20": replace(model, priors={"exposed_stay": 20.0}),
        "Proportional, P_Eout = 5": _ProportionalTravel(priors={"exposed_stay": 5.0}, **settings),
    }


def run(
    settings: Mapping[str, tuple[str, models.SEIRSDNetwork]],
    simulate: Callable[[str, models.SEIRSDNetwork], xr.DataArray],
    counts: xr.Dataset,
) -> Outcome:
    """Compare Table S6's losses with those computed at its parameters, under each reading.

    `settings` has each setting's label and model. `simulate(key, model)` gives totals of shape
    (region, date).
    """
    printed = published("zeng2020")["published"]
    findings = {}
    rows = []
    for key, (label, model) in settings.items():
        runs = {name: simulate(key, reading) for name, reading in _readings(model).items()}
        as_printed, *_, proportional = runs.values()
        beside = {"proportional_travel": loss(proportional, counts)}
        findings[f"loss/{key}"] = Finding(loss(as_printed, counts), None, _NOTE, SIMULATED, beside)
        errors = as_printed - counts["cases"]
        row = {"Setting": label, "Table S6": f"{float(printed[f'loss/{key}']):,.0f}"}
        for name, totals in runs.items():
            row[name] = f"{loss(totals, counts):,.0f}\n{largest_difference(key, totals):.1%}"
        row["Mean error, Hubei"] = f"{float(errors.sel(region=_HUB).mean()):+,.0f}"
        row["The others"] = f"{float(errors.drop_sel(region=_HUB).sum('region').mean()):+,.0f}"
        row["Loss of the national total"] = f"{float(np.abs(errors.sum('region')).mean()):,.0f}"
        rows.append(row)
    paragraphs = [
        "Table S6 does not say over which days its losses are. All four are whole numbers divided "
        "by 27, and by no smaller number, so we take all 27 days of Table S1. Under each of ours "
        "is the largest difference of that run's national totals from Table S7.",
        "With restrictions, our run gives Hubei too many cases and the other provinces too few. "
        "Those errors cancel in the national totals, but add up in the loss. The share that leaves "
        "Hubei rests on P_Eout, which the paper does not give, and which national totals hardly "
        "fix. The printed formula, 0.9 T + 0.2 r, also sends most travellers to a province at "
        "random. Read as (0.9 + 0.2 r) T, it keeps to Table S5.",
        "The other two readings were tried with the printed losses in view. They show what the "
        "loss depends on, and are no test of the paper. The last three columns are of the first.",
    ]
    return Outcome(findings, [Section("The printed losses", paragraphs, pd.DataFrame(rows))])
