"""The branching model and delays against known truths: python -m tests.benchmarks.branching PART

`over` is the calibration of the probability that an outbreak is over, `ranks` is simulation-based
calibration of R and k, and `delays` is the recovery of a delay's mean in a growing outbreak.
`speed` times the forecast of 200 cases.
"""

import argparse
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesepi as be
from tests import chains
from tests.benchmarks.common import best, row

INTERVAL = (8, 4)
PRIORS = {"R": be.Prior.around(0.9, 0.4), "k": be.Prior.around(0.4, 0.8)}
QUICK = {"draws": 300, "tune": 200, "chains": 2}
BINS = [0, 0.5, 0.7, 0.85, 0.95, 0.99, 1]
MOST_REPORTED = 150
LATE_BY = (4, 3)


def drawn(rng):
    return {name: prior.at_scores(rng.standard_normal()).item() for name, prior in PRIORS.items()}


def quiet_outbreak(rng, share, *, late):
    """An outbreak's counts on the first day after a random quiet spell, and whether it is over."""
    while True:
        days, _ = chains.outbreak(rng, *drawn(rng).values(), INTERVAL, index_cases=1)
        days_reported = days[rng.random(days.size) < share]
        waits = np.round(chains.gamma_days(rng, *LATE_BY, days_reported.size)).astype(int) * late
        known_from, quiet = np.sort(days_reported + waits), rng.integers(3, 30)
        gaps = np.diff(known_from, append=10**6)
        # The day is chosen by what was known then: three cases or more, and then the quiet spell.
        spells = np.flatnonzero((gaps > quiet) & (np.arange(known_from.size) >= 2))
        if (
            spells.size
            and spells[0] < MOST_REPORTED
            and (today := known_from[spells[0]] + quiet) < 300
        ):
            known = days_reported[days_reported + waits <= today]
            table = chains.daily_table(known, today, first_day=known.min())
            return table, days.max() <= today and known_from.max() <= today


def over(runs):
    row(
        "Reported", "Late", "Probability given", "Outbreaks", "Mean given", "Over", "Standard error"
    )
    for share, late in ((1, False), (0.5, False), (0.25, False), (0.7, True)):
        rng, found = np.random.default_rng(1), []
        model = be.models.Branching(generation_interval=INTERVAL, priors={"reported_share": share})
        for run in range(runs):
            table, is_over = quiet_outbreak(rng, share, late=late)
            counts = be.read_counts(table, late_by=LATE_BY if late else None)
            fit = be.fit(counts, model, seed=run, **QUICK)
            found.append((float(fit.posterior["probability_over"].mean()), is_over))
        table = pd.DataFrame(found, columns=["given", "over"])
        for band, own in table.groupby(pd.cut(table["given"], BINS), observed=True):
            error = np.sqrt((own["given"] * (1 - own["given"])).sum()) / len(own)
            figures = (f"{x:.1%}" for x in (*own.mean(), error))
            row(f"{share:.0%}", "yes" if late else "no", str(band), len(own), *figures)


def ranks(runs):
    """With two index cases, for 60 days. Choosing outbreaks by their counts keeps ranks uniform."""
    fixed = {"introductions": 0, "earlier_cases": 0}
    model = be.models.Branching(
        generation_interval=INTERVAL, noise="poisson", priors=PRIORS | fixed
    )
    rng, found = np.random.default_rng(1), []
    while len(found) < runs:
        truth = drawn(rng)
        days, _ = chains.outbreak(
            rng, *truth.values(), INTERVAL, index_cases=2, last_day=60, most=10**4
        )
        if 10 <= (days <= 60).sum() <= 400:
            fit = be.fit(chains.daily_table(days, 60), model, seed=len(found), draws=495, chains=2)
            thinned = fit.posterior.isel(draw=slice(None, None, 5)).stack(all=("chain", "draw"))
            below = [int((thinned[name][0, ::2] < value).sum()) for name, value in truth.items()]
            found.append([*below, fit.has_converged("all")])
    row("Parameter", "Runs", "Converged", "χ² p-value", "In 90% intervals", "Ranks by tenths")
    *by_parameter, converged = np.transpose(found)
    for name, own in zip(PRIORS, by_parameter, strict=True):
        tenths = np.bincount(own // 10, minlength=10)
        held = np.mean((own >= 5) & (own < 95))
        p_value = stats.chisquare(tenths).pvalue
        row(
            name, runs, converged.sum(), f"{p_value:.2f}", f"{held:.1%}", " ".join(map(str, tenths))
        )


def growing_line_list(rng, cases, delays, growth):
    """Cases over 60 days of exponential growth, with the second dates that have come by then."""
    first = np.log1p(rng.random(cases) * np.expm1(60 * growth)) / growth
    second = first + delays
    table = pd.DataFrame({"onset": chains.dates(first // 1), "report": chains.dates(second // 1)})
    return table[second < 60]


def delays(runs):
    """Each true distribution has a mean of 7 days and an sd of 4."""
    log_sd, shape = np.sqrt(np.log1p((4 / 7) ** 2)), 1.8122
    truths = {
        "gamma": stats.gamma((7 / 4) ** 2, scale=16 / 7),
        "log-normal": stats.lognorm(log_sd, scale=7 * np.exp(-(log_sd**2) / 2)),
        "weibull": stats.weibull_min(shape, scale=7 / stats.weibull_min(shape).mean()),
    }
    row("Truth", "Growth a day", "Pairs", "Naive bias", "Bias", "Within 5%", "In 95% interval")
    for cases, growth in ((1000, 0.1), (10_000, 0.1), (10_000, 0.2)):
        for name, truth in truths.items():
            rng, found = np.random.default_rng(1), []
            for run in range(runs):
                table = growing_line_list(rng, cases, truth.rvs(cases, random_state=rng), growth)
                fit = be.fit_delay(table, "onset", "report", seed=run)
                median, low, high = fit["mean"].quantile([0.5, 0.025, 0.975]).values / 7 - 1
                naive = fit.attrs["naive_mean"] / 7 - 1
                found.append((len(table), naive, median, abs(median) < 0.05, low < 0 < high))
            pairs, naive, bias, close, held = np.mean(found, axis=0)
            row(
                name,
                growth,
                round(pairs),
                f"{naive:+.0%}",
                f"{bias:+.1%}",
                f"{close:.0%}",
                f"{held:.0%}",
            )


def speed(runs):
    """Whole commands, each the best of so many runs."""
    rng, folder = np.random.default_rng(1), Path(tempfile.mkdtemp())
    while True:
        days, infectors = chains.outbreak(rng, 1.2, 0.4, INTERVAL, last_day=120)
        if 190 <= (days <= 120).sum() <= 210:
            break
    chains.daily_table(days, 120).to_csv(folder / "counts.csv", index=False)
    chains.line_list(days, infectors, 120).to_csv(folder / "list.csv", index=False)
    counts, known = folder / "counts.csv", ["--generation-interval", "8,4"]
    commands = {
        "The README's forecast": ["examples/cases.csv", "--horizon", "14"],
        "200 cases, branching": [counts, "--model", "branching", *known],
        "200 cases, the default": [counts, *known],
        "Their line list, branching": [folder / "list.csv", "--model", "branching"],
        "Their line list, the default": [folder / "list.csv"],
    }
    for name, flags in commands.items():
        command = ["-m", "bayesepi", "forecast", *flags, "--seed", 1, "--out", folder / "out"]
        row(name, best(*command, of=runs)[0])
    shutil.rmtree(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    parts = {
        "over": (over, 600),
        "ranks": (ranks, 400),
        "delays": (delays, 40),
        "speed": (speed, 3),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int)
    given = parser.parse_args()
    part, runs = parts[given.part]
    part(given.runs or runs)
