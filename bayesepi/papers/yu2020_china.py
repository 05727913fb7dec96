"""Yu et al.'s fits to Hubei, and to the other provinces given Hubei's travellers.

The box is the range of parameters that the paper's optimiser, ZOOpt, searches. Its floor on the
daily rate of diagnosis σ sets the share of infections that are never detected, (1 − σ)¹⁴.
"""

from dataclasses import replace

import pandas as pd
import xarray as xr

from bayesepi.output.bands import Plate
from bayesepi.papers import yu2020_data as data
from bayesepi.papers.common import (
    median_and_interval,
    number,
    simulated_panel,
    summarised,
    with_interval,
)
from bayesepi.papers.paper import Finding, Outcome, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.papers.yu2020_data import HUBEI
from bayesepi.papers.yu2020_mainland import Mainland, MainlandRuns
from bayesepi.results.fit import Fit

# The published items of Hubei, by our names.
_ITEMS = {
    "beta": "beta",
    "sigma": "sigma",
    "i0": "i0",
    "R0": "r0_before",
    "R_contained": "r0_after",
    "doubling_days": "doubling_days",
    "contact_drop": "contact_drop",
}
# The floors on σ that are tried. None stands for the paper's own.
FLOORS = (None, 0.1, 0.2, 0.3)
_NOTES = {
    "i0": "It trades off against beta along a ridge, and each search stops elsewhere on it.",
    "sigma": "The published value is the floor of the search box.",
}


def _hubei(point: xr.Dataset, fits: dict[str, Fit]) -> Outcome:
    """Compare Hubei's searches and posteriors with the published values."""
    printed = published("yu2020")["published"]
    findings = {}
    rows = []
    searched = data.searches(point).sel(region=HUBEI)
    drawn = [fit.posterior.sel(region=HUBEI) for fit in fits.values()]
    for name in (*_ITEMS, "undetected_share", "latent", "self_healed"):
        item = f"Hubei/{_ITEMS.get(name)}"
        if name in _ITEMS:
            value = float(point[name].item())
            findings[item] = Finding(value, drawn[0][name], _NOTES.get(name, ""))
        cells = [with_interval(data.median_and_range(searched[name]), number)]
        cells += [summarised(draws[name], number) for draws in drawn]
        rows.append([name, printed.get(item, "–"), *cells])
    inside, unbounded = (
        "{1:.0%} to {2:.0%}".format(*median_and_interval(d["undetected_share"])) for d in drawn
    )
    paragraphs = [
        "The undetected share is (1 − σ)¹⁴. The paper's 65% (64 to 65%) is that of σ = 0.03, the "
        f"floor of its search box. The posterior gives {inside} inside the box, and {unbounded} "
        "with the floor removed.",
        "ZOOpt's column has the median and range of its searches, whose losses run from "
        f"{float(searched['loss'].min()):.0f} to {float(searched['loss'].max()):.0f}. That range, "
        "like the published intervals, shows where unfinished searches stopped, and is no measure "
        "of uncertainty. Squared errors heed the days around the peak; the posterior heeds "
        "relative errors on all days. Latent and self-healed patients are of 13 March.",
    ]
    table = pd.DataFrame(rows, columns=["Quantity", "Published", "ZOOpt", *fits])
    section = Section("Hubei, and the share that nobody counted", paragraphs, table)
    panels = [
        simulated_panel(fits["Posterior in the box"], searched, data.LAST, signal=signal)
        for signal in ("cases", "deaths", "recovered")
    ]
    caption = (
        "Hubei's daily reports in 2020, with the cases of 13 February spread over earlier days. "
        "The band is of MLSim's expected counts, without the noise of reporting."
    )
    plate = Plate("figure-6", caption, "New reports a day", panels, 3, line="ZOOpt's median")
    return Outcome(findings, [section], [plate])


def _floor_row(floor: float, point: xr.Dataset, fit: Fit) -> list[str]:
    """Return one floor's row of the table: the searches' loss and R, and the posterior's fit."""
    searched = data.searches(point)
    cells = [with_interval(data.median_and_range(searched[k]), number) for k in ("loss", "R0")]
    cells += [summarised(fit.posterior[name], number) for name in ("R0", "undetected_share")]
    return [f"{floor:g}", *cells, f"{fit.convergence['misfit'].item():.1f}"]


def with_floor(floor: float | None, steps: Steps) -> list[str]:
    """Fit Hubei with σ's range moved up to `floor`, and return its row of Appendix A.

    With None, the paper's own range is kept.
    """
    point, inside = hubei_in_the_box(steps)
    lowest, highest = inside.priors(HUBEI)[0]["sigma"].values
    if floor is None:
        return _floor_row(lowest, point, inside)
    raised = replace(data.hubei_model(), priors={"sigma": (floor, floor + highest - lowest)})
    name = f"hubei-floor-{floor:g}"
    counts = data.china().sel(region=[HUBEI])
    point = steps.estimate(name, counts, replace(raised, **data.effort(steps)))
    return _floor_row(floor, point, steps.fit(name, counts, raised))


def floors_section(rows: list[list[str]]) -> Section:
    """Return Appendix A's section, on whether Hubei fits worse if fewer may go undetected."""
    text = (
        "The paper raises the floor on σ, finds larger errors, and concludes that undetected cases "
        "are needed. Its table is not in the text that we have, nor the box's new top, so the box "
        "keeps its width. The posterior's misfit is the squared distance of the counts from the "
        "model, over what noise would give."
    )
    columns = [
        "Floor on σ",
        "Loss: ZOOpt",
        "R before: ZOOpt",
        "Posterior",
        "Undetected share",
        "Misfit",
    ]
    return Section("Other floors on σ", [text], pd.DataFrame(rows, columns=columns))


def _provinces(fit: Fit) -> Section:
    """Tabulate the posterior of each province other than Hubei."""
    names = ("R0", "R_contained", "undetected_share", "self_healed")
    rows = [
        [region, f"{fit.series[region].total:,.0f}"]
        + [summarised(fit.posterior[name].sel(region=region), number) for name in names]
        for region in fit.regions
    ]
    text = "Posteriors inside the paper's box, given the patients who arrived from Hubei."
    table = pd.DataFrame(rows, columns=["Province", "Cases", *names])
    return Section("The other provinces", [text], table)


def hubei_in_the_box(steps: Steps) -> tuple[xr.Dataset, Fit]:
    """Return Hubei's searches and posterior in the paper's box, which the provinces need."""
    counts = data.china().sel(region=[HUBEI])
    model = data.hubei_model()
    point = steps.estimate("hubei", counts, replace(model, **data.effort(steps)))
    return point, steps.fit("hubei", counts, model)


def hubei(steps: Steps) -> Outcome:
    """Reproduce Hubei's figures, beside the posteriors with and without the floor on σ."""
    point, inside = hubei_in_the_box(steps)
    unbounded = replace(data.hubei_model(), priors={"sigma": (0, 0.24)})
    no_floor = steps.fit("hubei-no-floor", data.china().sel(region=[HUBEI]), unbounded)
    return _hubei(point, {"Posterior in the box": inside, "With no floor on σ": no_floor})


def mainland_by_posterior(steps: Steps) -> tuple[MainlandRuns, Section]:
    """Return posterior runs of the mainland, and a table of the provinces.

    A quick run merges the provinces other than Hubei into one.
    """
    model = data.hubei_model()
    others = data.provinces(merged=steps.quick)
    inside = hubei_in_the_box(steps)[1].posterior
    leaving = data.middle_travellers(model, inside, data.LAST)
    fit = steps.fit("provinces", others, data.province_model(others, leaving), draws=500)
    # Thin Hubei's draws to pair them one to one with the provinces'.
    step = inside.sizes["draw"] // fit.posterior.sizes["draw"]
    paired = inside.isel(draw=slice(None, None, step)).assign_coords(draw=fit.posterior["draw"])
    mainland = Mainland(model, paired, others, fit.posterior)
    return mainland.runs(), _provinces(fit)


def mainland_by_search(repeat: int, steps: Steps) -> MainlandRuns:
    """Run the mainland from one of Hubei's searches, with the other provinces refitted to it."""
    model = data.hubei_model()
    others = data.provinces(merged=steps.quick)
    searched = data.searches(hubei_in_the_box(steps)[0]).sel(repeat=repeat)
    leaving = data.middle_travellers(model, searched, data.LAST)
    given = data.province_model(others, leaving, **data.effort(steps) | {"repeats": 1})
    point = steps.estimate(f"provinces-{repeat + 1}", others, given)
    return Mainland(model, searched, others, point).runs()
