"""Fu et al.: the Boltzmann curve for 14 Chinese regions, and for SARS in 2003."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.datasets import load_dataset
from bayesepi.counts.read import read_counts
from bayesepi.counts.reshape import sum_regions
from bayesepi.output.bands import Mark, Panel, Plate
from bayesepi.papers import fu2020_key_dates
from bayesepi.papers.common import (
    date_of,
    median_and_interval,
    panel,
    short_date,
    summarised,
    with_interval,
)
from bayesepi.papers.fu2020_key_dates import FIRST, MODEL, key_date
from bayesepi.papers.paper import Finding, Outcome, Paper, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.results.fit import Fit

LAST_FITTED = "2020-02-14"
# The paper checks its curves on the two days up to this date, and refits them.
CHECKED = "2020-02-16"
# The forecasts are compared with the reports up to this date.
AFTERWARDS = "2020-03-15"
AGGREGATES = ["China", "Hubei", "Wuhan", "Other provinces"]
PROVINCES = ["Guangdong", "Zhejiang", "Henan", "Hunan", "Anhui", "Jiangxi"]
CITIES = ["Beijing", "Shanghai", "Guangzhou", "Shenzhen"]
# Clinically diagnosed cases of 12, 13 and 14 February. The paper gives only the first for Wuhan.
HUBEI_CLINICAL = np.array([13_332, 2_052, 1_138])
WUHAN_CLINICAL = HUBEI_CLINICAL * 12_364 / 13_332


def reported() -> xr.Dataset:
    """Load the 14 regions' cumulative cases, as reported up to 15 March."""
    provinces = load_dataset("china-dxy", signal="cases", since=FIRST, until=AFTERWARDS)
    towns = ["Wuhan, Hubei", "Guangzhou, Guangdong", "Shenzhen, Guangdong"]
    cities = load_dataset("china-cities", region=towns, since=FIRST)
    groups = [
        sum_regions(provinces, "China"),
        sum_regions(provinces.drop_sel(region="Hubei"), "Other provinces"),
        provinces,
        cities.assign_coords(region=np.array([town.split(",")[0] for town in towns], dtype=object)),
    ]
    groups = [group.reset_coords(drop=True) for group in groups]
    return xr.concat(groups, "region", join="outer").sel(region=AGGREGATES + PROVINCES + CITIES)


def spread_clinical(totals: np.ndarray, clinical: np.ndarray) -> np.ndarray:
    """Spread the clinically diagnosed cases of the last days over the whole cumulative series.

    They are subtracted from the last days' totals, and every day is then scaled up by the factor
    that restores the final total.
    """
    confirmed = totals.copy()
    confirmed[-clinical.size :] -= np.cumsum(clinical)
    return np.asarray(np.round(confirmed * totals[-1] / confirmed[-1]))


def adjusted(counts: xr.Dataset, until: str = LAST_FITTED) -> xr.Dataset:
    """Return the counts that the paper fits. From 14 February on they are as reported."""
    counts = counts.sel(date=slice(None, until)).copy(deep=True)
    cases = counts["cases"].sel(date=slice(None, LAST_FITTED))
    cases.loc["Hubei"] = spread_clinical(cases.loc["Hubei"].values, HUBEI_CLINICAL)
    cases.loc["Wuhan"] = spread_clinical(cases.loc["Wuhan"].values, WUHAN_CLINICAL)
    cases.loc["China"] = cases.loc["Hubei"].values + cases.loc["Other provinces"].values
    return counts


def sars() -> xr.Dataset:
    """Load SARS in China and the world from 26 March 2003, when China entered the reports."""
    counts = load_dataset("sars-2003", signal="cases")
    table = counts["cases"].to_series().unstack("date")
    # A country that a report leaves out keeps its last total.
    world = table.ffill(axis=1).sum().where(table.notna().any())
    both = pd.DataFrame({"China": table.loc["China"], "World": world}).rename_axis(columns=None)
    return read_counts(both, kind="cumulative", since="2003-03-26")


def run(steps: Steps) -> Outcome:
    """Fit the Boltzmann curves, and return the paper's findings, tables and plots."""
    outcome = reported()
    fit = steps.fit("china", adjusted(outcome), MODEL)
    refits = steps.monte_carlo("china", fit.counts, MODEL)
    refit = steps.fit("china-16-february", adjusted(outcome, CHECKED), MODEL)
    sars_fit = steps.fit("sars", sars(), MODEL)

    findings = {}
    rebuilt = "The paper's adjusted series is not printed, so it is rebuilt from the text."
    noisy = "Monte Carlo error is part of the difference. The posterior is of the final size."
    for region in fit.regions:
        point = fit.point.sel(region=region)
        posterior = fit.posterior.sel(region=region)
        sizes = refits["A2"].sel(region=region)
        draws = posterior["final_size"]
        # The first three regions include Hubei's clinical diagnoses.
        note = rebuilt if region in AGGREGATES[:3] else ""
        date = date_of(key_date(point))
        findings[f"total/{region}"] = Finding(float(point["A2"]), draws, note)
        findings[f"standard_error/{region}"] = Finding(float(point["A2_se"]), note=note)
        findings[f"r_squared/{region}"] = Finding(float(point["r_squared"]), note=note)
        findings[f"key_date/{region}"] = Finding(date, key_date(posterior), note)
        levels = {"mean": sizes.mean(), "low": sizes.quantile(0.025), "high": sizes.quantile(0.975)}
        for name, value in levels.items():
            findings[f"monte_carlo_{name}/{region}"] = Finding(float(value), draws, noisy)
    for region in sars_fit.regions:
        r_squared = float(sars_fit.point["r_squared"].sel(region=region))
        findings[f"sars_r2/{region}"] = Finding(r_squared)
    key_dates = fu2020_key_dates.run(fit, refits)
    sections = [_final_sizes(fit, refits, outcome), *key_dates.sections, _two_days_on(fit, refit)]
    plates = _plates(fit, refits, refit, sars_fit, outcome)
    return Outcome(findings | key_dates.findings, [*sections, _METHOD], [*plates])


def _final_sizes(fit: Fit, refits: xr.Dataset, outcome: xr.Dataset) -> Section:
    """Tabulate each method's final size A2, and count the later totals inside its interval."""
    printed = published("fu2020")["published"]
    rows = []
    covered = pd.Series(0, ["least squares", "Monte Carlo", "posterior"])
    for region in fit.regions:
        size, error = (float(fit.point[name].sel(region=region)) for name in ("A2", "A2_se"))
        sizes = refits["A2"].sel(region=region)
        intervals = [
            (size, size - 1.96 * error, size + 1.96 * error),
            (float(sizes.mean()), *sizes.quantile([0.025, 0.975]).values),
            median_and_interval(fit.posterior["final_size"].sel(region=region)),
        ]
        last = outcome["cases"].sel(region=region).dropna("date")[-1]
        covered += [low <= float(last) <= high for _, low, high in intervals]
        published_interval = printed[
            [f"monte_carlo_{name}/{region}" for name in ("mean", "low", "high")]
        ]
        row = {
            "Region": region,
            "Published": f"{float(printed[f'total/{region}']):,.0f}",
            "Least squares": with_interval(intervals[0]),
            "Published Monte Carlo": with_interval(map(float, published_interval)),
            "Monte Carlo": with_interval(intervals[1]),
            "Posterior": with_interval(intervals[2]),
            "Reported later": f"{float(last):,.0f}\n{short_date(last['date'].values)}",
        }
        rows.append(row)
    tally = ", ".join(f"{count} for {method}" for method, count in covered.items())
    paragraphs = [
        f"Of the {len(rows)} totals reported later, the number inside the 95% interval is {tally}.",
        "Least squares treats the errors of a running total as independent, so its intervals "
        "are far too narrow. The Monte Carlo inflates every figure, by 8% on average, which "
        "moves its whole interval up. The posterior models new cases and their noise, but "
        "takes the curve's shape as known.",
    ]
    return Section("Final sizes, and what happened", paragraphs, pd.DataFrame(rows))


def _two_days_on(fit: Fit, refit: Fit) -> Section:
    """Tabulate the paper's check on 15 and 16 February, and its refit with those days."""
    days = pd.date_range(LAST_FITTED, CHECKED)[1:]
    seen = refit.counts["cases"].sel(date=days)
    drawn = fit.forecast(days.size)["cumulative_cases"]
    curve = MODEL.simulate(fit.point, pd.date_range(FIRST, CHECKED))["cumulative"].sel(date=days)
    rows = []
    for region in fit.regions:
        rows.append(row := {"Region": region})
        for day in days:
            at = {"region": region, "date": day}
            row[f"Reported, {short_date(day)}"] = f"{float(seen.sel(at)):,.0f}"
            row[f"Least squares, {short_date(day)}"] = f"{float(curve.sel(at)):,.0f}"
            row[f"Posterior, {short_date(day)}"] = summarised(drawn.sel(at))
        size, before = (float(one.point["A2"].sel(region=region)) for one in (refit, fit))
        row["Final size, refitted"] = f"{size:,.0f}\n{size / before - 1:+.1%}"
        row["Its posterior"] = summarised(refit.posterior["final_size"].sel(region=region))
    low, high = drawn.quantile([0.025, 0.975], ("chain", "draw"))
    change = abs(refit.point["A2"] / fit.point["A2"] - 1)
    text = (
        "The paper calls the totals of these days very close to its curves, and the refitted "
        "parameters highly similar. Here least squares is within "
        f"{float(abs(curve / seen - 1).max()):.1%} of every total, and the posterior's 95% "
        f"intervals hold {int(((low <= seen) & (seen <= high)).sum())} of {int(seen.count())}. "
        f"Refitted to 16 February, no final size moves by over {float(change.max()):.1%}."
    )
    return Section("Two days on", [text], pd.DataFrame(rows))


def _fitted_panel(fit: Fit, region: str, until: str, outcome: xr.Dataset | None = None) -> Panel:
    """Return a panel of a region's curves, with the least-squares parameters in an inset."""
    point = fit.point.sel(region=region)
    p = {name: float(point[name]) for name in ("A1", "A2", "A2_se", "x0", "dx", "r_squared")}
    inset = (
        f"A1 = {p['A1']:,.0f}, A2 = {p['A2']:,.0f} ± {p['A2_se']:,.0f}\n"
        f"x0 = {p['x0']:.1f}, dx = {p['dx']:.2f}, R² = {p['r_squared']:.4f}"
    )
    return replace(panel(fit, region, until, outcome=outcome), inset=inset.replace("-", "−"))


def _monte_carlo_panel(fitted: Panel, refits: xr.Dataset) -> Panel:
    """Replace a panel's curves by the Monte Carlo refits, with their final size and key dates."""
    curves = MODEL.simulate(refits, pd.date_range(FIRST, AFTERWARDS))["cumulative"]
    low, high = refits["A2"].quantile([0.025, 0.975]).values
    ends = fu2020_key_dates.of_ranked_refits(refits)
    inset = (
        f"A2 = {float(refits['A2'].mean()):,.0f} ({low:,.0f} to {high:,.0f})\n"
        f"Key date {' to '.join(map(short_date, ends))}"
    )
    marks = [Mark("Key dates", date) for date in ends if not pd.isna(date)]
    return replace(fitted, curves=curves, inset=inset, marks=marks)


def _plates(
    fit: Fit, refits: xr.Dataset, refit: Fit, sars_fit: Fit, outcome: xr.Dataset
) -> list[Plate]:
    """Return the paper's Figures 1 to 4 and S1 to S4."""
    panels = {region: _fitted_panel(fit, region, AFTERWARDS, outcome) for region in fit.regions}
    total = "Cumulative confirmed cases"
    insets = "Insets give the least-squares parameters, and the standard error of A2."
    adjustment = "Hubei's clinical diagnoses are spread over the fitted days."

    def fitted(name: str, where: str, regions: list[str], columns: int = 2) -> Plate:
        caption = f"The Boltzmann curve for {where}, fitted to 14 February 2020. {insets}"
        caption += f" {adjustment}" if "Hubei" in regions else ""
        return Plate(name, caption, total, [panels[region] for region in regions], columns)

    def monte_carlo(name: str, where: str, regions: list[str], columns: int = 2) -> Plate:
        shown = [_monte_carlo_panel(panels[r], refits.sel(region=r)) for r in regions]
        caption = (
            f"Monte Carlo refits for {where}, 2020, with each total raised at random for "
            "underreporting. Insets give the mean and 95% interval of the final size A2, and the "
            "key dates of the refits at that interval's ends."
        )
        return Plate(name, caption, total, shown, columns, "Monte Carlo")

    later = [_fitted_panel(refit, region, AFTERWARDS, outcome) for region in refit.regions]
    refitted = f"The Boltzmann curve for every region, refitted to 16 February 2020. {insets}"
    of_sars = [_fitted_panel(sars_fit, region, "2003-07-11") for region in sars_fit.regions]
    in_2003 = f"The Boltzmann curve for SARS, from 26 March 2003. {insets}"
    china = "mainland China, Hubei, Wuhan and the provinces other than Hubei"
    provinces = "the six provinces with the most cases after Hubei"
    cities = "four major cities"
    return [
        fitted("figure-1", china, AGGREGATES),
        fitted("figure-2", provinces, PROVINCES, 3),
        monte_carlo("figure-3", china, AGGREGATES),
        Plate("figure-4", in_2003, "Cumulative probable cases", of_sars),
        fitted("figure-s1", cities, CITIES),
        monte_carlo("figure-s2", provinces, PROVINCES, 3),
        monte_carlo("figure-s3", cities, CITIES),
        Plate("figure-s4", refitted, total, later, 4),
    ]


_METHOD = Section(
    "Method",
    [
        "The curve is fitted to the totals of 21 January to 14 February by Levenberg–Marquardt, "
        "from starting values found in the data.",
        "Hubei's clinically diagnosed cases of 12 to 14 February are taken out, and the whole "
        "series is scaled up to regain the total of 14 February. The paper gives only the first "
        "day's figure for Wuhan; the other two are Hubei's, in that proportion. China is the "
        "adjusted Hubei plus the other provinces.",
        "The posterior has negative binomial noise on new cases and the default priors. Its "
        "curves are drawn through the first and last reported totals. The bands show the curve, "
        "without the noise of reporting.",
        "Counts: DXY, archived by eAzure; Liu, Yen and Cheong for the cities; the World Health "
        "Organization for SARS, collected by imdevskp.",
    ],
)

PAPER = Paper(
    key="fu2020",
    authors="Fu, Ying, Zeng, Long and Wang",
    title="Simulating and forecasting the cumulative confirmed cases of SARS-CoV-2 in China by "
    "Boltzmann function-based regression analyses",
    claim="A Boltzmann curve fitted up to 14 February 2020 puts mainland China's final size at "
    "72,800, or 79,589 (71,576 to 93,855) "
    "with underreporting, and new cases become minimal between 28 February and 10 March.",
    run=run,
    departures="Its adjusted series for Hubei and Wuhan are not printed, and are rebuilt from its "
    "description. It does not say how it formed the curves at the ends of the Monte Carlo "
    "interval, whose key dates we take from the two refits at those ends.",
    alternatives=fu2020_key_dates.ALTERNATIVES,
)
