"""Yu et al.'s Hubei, the other provinces given Hubei, and other dates of containment."""

from dataclasses import dataclass, replace

import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core.scenario import Scenario
from bayesepi.output.bands import Plate
from bayesepi.papers import yu2020_data as data
from bayesepi.papers.common import median_and_interval, simulated_panel, summarised, with_interval
from bayesepi.papers.paper import Finding, Outcome, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.papers.yu2020_data import HUBEI
from bayesepi.results.fit import Fit

UNTIL = "2020-06-12"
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
_NOTES = {
    "i0": "It trades off against beta along a ridge, and each search stops elsewhere on it.",
    "sigma": "The published value is the floor of the search box.",
}


@dataclass(frozen=True)
class Mainland:
    """Hubei's parameters, and those that the other provinces have given them."""

    hubei_model: models.MLSim
    hubei: xr.Dataset
    counts: xr.Dataset
    others: xr.Dataset

    def totals(self, scenario: Scenario | None = None) -> xr.Dataset:
        """All provinces together on 12 June. Travel stays as it was recorded."""
        leaving = data.middle_travellers(self.hubei_model, self.hubei, UNTIL, scenario)
        here = self.hubei_model.simulate(self.hubei, [UNTIL], scenario=scenario)
        provinces = data.province_model(self.counts, leaving)
        elsewhere = provinces.simulate(self.others, [UNTIL], scenario=scenario)
        return here.sum(["region", "date"]) + elsewhere.sum(["region", "date"])

    def figures(self) -> xr.Dataset:
        """The published figures of the mainland."""
        plain, model = self.totals(), self.hubei_model
        scenarios = {f"contained_{n}_days_later": model.containment_moved(n) for n in (1, 3, 5, 7)}
        scenarios |= {f"contained_{n}_days_earlier": model.containment_moved(-n) for n in (1, 5)}
        for more in (30, 60):
            scale = {"k": 1 + more / 100}
            scenarios[f"contacts_up_{more}"] = Scenario(data.CONTAINMENT, scale=scale)
        totals = {
            "confirmed": plain["confirmed"],
            "self_healed": plain["self_healed"],
            "detected_share": plain["confirmed"] / (plain["confirmed"] + plain["self_healed"]),
        }
        return xr.Dataset(totals | {k: self.totals(v)["confirmed"] for k, v in scenarios.items()})


def _by_searches(steps: Steps, point: xr.Dataset, counts: xr.Dataset) -> xr.Dataset:
    """The mainland's figures for each of Hubei's searches, refitting the other provinces."""
    model, figures = data.hubei_model(), []
    for repeat in point["repeat"].values.tolist():
        hubei = data.searches(point).sel(repeat=repeat)
        leaving = data.middle_travellers(model, hubei, data.LAST)
        given = data.province_model(counts, leaving, **data.effort(steps) | {"repeats": 1})
        others = steps.estimate(f"provinces-{repeat + 1}", counts, given)
        figures.append(Mainland(model, hubei, counts, others).figures())
    return xr.concat(figures, "repeat", coords="minimal", compat="override")


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _hubei(point: xr.Dataset, fits: dict[str, Fit]) -> Outcome:
    printed, findings, rows = published("yu2020")["published"], {}, []
    searched = data.searches(point).sel(region=HUBEI)
    drawn = [fit.posterior.sel(region=HUBEI) for fit in fits.values()]
    for name in (*_ITEMS, "undetected_share", "latent", "self_healed"):
        item = f"Hubei/{_ITEMS.get(name)}"
        if name in _ITEMS:
            value = float(point[name].item())
            findings[item] = Finding(value, drawn[0][name], _NOTES.get(name, ""))
        cells = [with_interval(data.median_and_range(searched[name]), _number)]
        cells += [summarised(draws[name], _number) for draws in drawn]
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
    caption = "Hubei's daily reports, with the cases of 13 February spread over earlier days."
    plate = Plate("figure-3", caption, "A day", panels, 3, line="ZOOpt's median")
    return Outcome(findings, [section], [plate])


def _mainland(searched: xr.Dataset, drawn: xr.Dataset) -> Outcome:
    printed, findings, rows = published("yu2020")["published"], {}, []
    for name in map(str, searched.data_vars):
        value, item = float(searched[name].median()), f"mainland/{name}"
        findings[item] = Finding(value, drawn[name])
        shown = _number(float(printed[item])) if item in printed else "–"
        posterior = summarised(drawn[name], _number)
        rows.append([name.replace("_", " "), shown, _number(value), posterior])
    text = (
        "Totals of the mainland on 12 June. The scenarios give confirmed cases, and leave travel "
        "as it was. The authors' table of travel is not published, so ours is Baidu's index. The "
        "other provinces' posteriors take Hubei's median travellers as known and are independent "
        "of each other, so these intervals are too narrow."
    )
    table = pd.DataFrame(rows, columns=["Figure", "Published", "ZOOpt", "Posterior in the boxes"])
    section = Section("The mainland, and other dates of containment", [text], table)
    return Outcome(findings, [section])


def _provinces(fit: Fit) -> Section:
    names = ("R0", "R_contained", "undetected_share", "self_healed")
    rows = [
        [region, f"{fit.series[region].total:,.0f}"]
        + [summarised(fit.posterior[name].sel(region=region), _number) for name in names]
        for region in fit.regions
    ]
    text = "Posteriors inside the paper's box, given the patients who arrived from Hubei."
    table = pd.DataFrame(rows, columns=["Province", "Cases", *names])
    return Section("The other provinces", [text], table)


def run(steps: Steps) -> list[Outcome]:
    """A quick run takes the other provinces as one."""
    hubei, others = data.china().sel(region=[HUBEI]), data.provinces(merged=steps.quick)
    model = data.hubei_model()
    point = steps.estimate("hubei", hubei, replace(model, **data.effort(steps)))
    unbounded = replace(model, priors={"sigma": (0, 0.24)})
    fits = {
        "Posterior in the box": steps.fit("hubei", hubei, model),
        "With no floor on σ": steps.fit("hubei-no-floor", hubei, unbounded),
    }
    inside = fits["Posterior in the box"].posterior
    leaving = data.middle_travellers(model, inside, data.LAST)
    fit = steps.fit("provinces", others, data.province_model(others, leaving), draws=500)
    step = inside.sizes["draw"] // fit.posterior.sizes["draw"]
    paired = inside.isel(draw=slice(None, None, step))
    drawn = Mainland(model, paired.assign_coords(draw=fit.posterior["draw"]), others, fit.posterior)
    return [
        _hubei(point, fits),
        _mainland(_by_searches(steps, point, others), drawn.figures()),
        Outcome(sections=[_provinces(fit)]),
    ]
