"""The default on young outbreaks: python -m tests.benchmarks.outbreaks SHARED SUITE [MODEL]

SHARED holds the folders `outbreaks`, `hubs`, `seasons` and `known`. The suite `listed` is the 228
cut-offs of `outbreaks/cases.csv`, `unused` has 240 other outbreaks of the same table, and `others`
has diseases that the table lacks. `quiet` has outbreaks with no case for 10 to 70 days. All are
scored by `outbreaks/score.py`. `held-out` only names the outbreaks that the growth model is trained
without.
"""

import argparse
import importlib.util
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be
from tests.benchmarks.common import row

UNUSED = {"notifiable": 160, "covid-countries": 80}
FEWEST_RECENT_CASES = 10
RISING = 1.2
SMALL = 100


def scorer(shared):
    spec = importlib.util.spec_from_file_location("score", shared / "outbreaks/score.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def random_cases(group, name, new, rng, number=1):
    """Cut-offs in the first 20 weeks, laid out as the scorer's, and chosen by what was known."""
    step = 7 // (new.index[1] - new.index[0]).days
    values, found = new.to_numpy(), []
    for week in rng.permutation(np.arange(2 if step == 7 else 4, 21)):
        known, later = values[: week * step], values[week * step :][: 4 * step]
        if later.size == 4 * step and known[-4 * step :].sum() >= FEWEST_RECENT_CASES:
            growth = (known[-step:].sum() + 1) / (known[-2 * step : -step].sum() + 1)
            phase = "rising" if growth > RISING else "falling" if growth < 1 / RISING else "level"
            key = (group, name, f"{new.index[known.size - 1]:%Y-%m-%d}", phase)
            series = new.iloc[: known.size].rename("new_cases").rename_axis("date")
            found.append((key, series, step, later.reshape(4, step).sum(axis=1)))
    return found[:number]


def unlisted(shared):
    """By group, a case of each outbreak that `cases.csv` does not name, in a random order."""
    counts = pd.read_csv(shared / "outbreaks/counts.csv.gz", parse_dates=["date"])
    listed = pd.read_csv(shared / "outbreaks/cases.csv")["outbreak"]
    counts = counts[~counts["outbreak"].isin(listed)].set_index("date")
    rng, by_group = np.random.default_rng(1), {}
    for group in UNUSED:
        each = counts[counts["group"] == group].groupby("outbreak")["new_cases"]
        cases = [case for name, new in each for case in random_cases(group, name, new, rng)]
        by_group[group] = [cases[at] for at in rng.permutation(len(cases))]
    return by_group


def unused(shared):
    return [case for group, cases in unlisted(shared).items() for case in cases[: UNUSED[group]]]


def held_out(shared):
    """The outbreaks that training must not see: those scored, and all of the two small groups."""
    counts = pd.read_csv(shared / "outbreaks/counts.csv.gz")
    names = {*counts.loc[~counts["group"].isin(UNUSED), "outbreak"]}
    names |= {*pd.read_csv(shared / "outbreaks/cases.csv")["outbreak"]}
    return sorted(names | {key[1] for key, *_ in unused(shared)})


def others(shared):
    """Seasons of three diseases from their usual start, deaths, and two small outbreaks."""
    rng, cases = np.random.default_rng(1), []

    def add(group, file, column, starts, number):
        table = pd.read_csv(shared / file, parse_dates=["date"], dtype={"region": str})
        wide = table.pivot_table(column, "date", "region").clip(lower=0)
        found = []
        for start in starts:
            for region, new in wide[start:].items():
                new = new[new.cumsum() > 0].iloc[:170]
                if new.size > 8 and new.iloc[:24].notna().all():
                    found += random_cases(group, f"{region}, {start}", new.fillna(0), rng)
        cases.extend(found[at] for at in rng.permutation(len(found))[:number])

    add("influenza", "hubs/flusight-2023-24/final.csv.gz", "value", ["2022-10", "2023-10"], 40)
    add("rsv", "hubs/rsv-2025-26/final.csv.gz", "value", ["2025-10"], 30)
    years = [f"{year}-12" for year in range(2010, 2023)]
    add("dengue", "seasons/brazil-2022-23/counts.csv.gz", "cases", years, 50)
    add("covid-deaths", "known/europe_deaths.csv", "deaths", ["2020-02"], 20)
    ebola = pd.read_csv(shared / "known/ebola_1976.csv", parse_dates=["date"], index_col="date")
    onsets = pd.read_csv(shared / "known/hagelloch.csv", parse_dates=["onset_date"])["onset_date"]
    measles = onsets.value_counts().sort_index().asfreq("D", fill_value=0)
    for name, new in {"ebola": ebola["cases"], "measles": measles}.items():
        cases += random_cases("small", name, new, rng, number=5)
    return cases


def quiet(shared):
    """One cut-off of each daily outbreak, and of 40 weekly ones, in the first 39 weeks."""
    counts = pd.read_csv(shared / "outbreaks/counts.csv.gz", parse_dates=["date"], index_col="date")
    rng, by_step = np.random.default_rng(1), {7: [], 1: []}
    for (group, name), new in counts.groupby(["group", "outbreak"])["new_cases"]:
        step = 7 // (new.index[1] - new.index[0]).days
        for week in rng.permutation(np.arange(4, min(39, new.size // step - 3))):
            known, later = new.iloc[: week * step], new.to_numpy()[week * step :][: 4 * step]
            if known.sum() >= 3 and 10 <= (known.index[-1] - known.index[known > 0][-1]).days <= 70:
                key = (group, name, f"{known.index[-1]:%Y-%m-%d}", "falling")
                by_step[step].append((key, known, step, later.reshape(4, step).sum(axis=1)))
                break
    return by_step[7] + [by_step[1][at] for at in rng.permutation(len(by_step[1]))[:40]]


def main(shared, suite, model):
    if suite == "held-out":
        print("\n".join(held_out(shared)))
        return
    score = scorer(shared)
    listed = list(score.cases(shared / "outbreaks"))
    suites = {"listed": lambda shared: listed, "unused": unused, "others": others, "quiet": quiet}
    cases = suites[suite](shared)
    counts = pd.read_csv(shared / "outbreaks/counts.csv.gz", parse_dates=["date"])
    by_day = counts.set_index(["group", "outbreak", "date"])["new_cases"].sort_index()
    scored, first_days = [], []
    for key, known, step, outcome in cases:
        fit = be.fit(be.read_counts(known.reset_index()), model, seed=1)
        draws = fit.forecast(4 * step)["cases"].transpose(..., "date").to_numpy()
        weeks = draws.reshape(-1, 4, step).sum(axis=2)
        scored.append(score.rows(key, known, step, outcome, np.quantile(weeks, score.LEVELS, 0).T))
        tomorrow = (*key[:2], known.index[-1] + pd.Timedelta(days=1))
        if step == 7 and tomorrow in by_day.index:
            levels = np.quantile(draws[..., 0], [0.025, 0.25, 0.75, 0.975])
            first_days.append([by_day[tomorrow], *levels.round()])
    print(score.summary(pd.concat(scored)).round(3))
    small = [rows for rows, case in zip(scored, cases, strict=True) if case[1].sum() < SMALL]
    print(f"With under {SMALL} cases so far:", score.summary(pd.concat(small)).round(3), sep="\n")
    print(f"{np.mean([case[3].any() for case in cases]):.0%} of the cut-offs had further cases.")
    if first_days:
        outcome, lowest, low, high, highest = np.transpose(first_days)
        # As in the scorer, an outcome on an end of the 50% interval counts as half inside.
        in_50 = (np.sign(outcome - low) + np.sign(high - outcome)) / 2
        in_50 = np.where((low == high) & (outcome == low), 0.5, in_50.clip(0))
        in_95 = (lowest <= outcome) & (outcome <= highest)
        span = np.median((highest + 1) / (lowest + 1))
        row("First days", "In 50%", "In 95%", "Median factor that the 95% interval spans")
        row(outcome.size, f"{in_50.mean():.1%}", f"{in_95.mean():.1%}", f"{span:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("suite", choices=["listed", "unused", "others", "quiet", "held-out"])
    parser.add_argument("model", nargs="?", default="auto")
    main(**vars(parser.parse_args()))
