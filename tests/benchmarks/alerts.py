"""Alerts beside `farringtonFlexible`: python -m tests.benchmarks.alerts [SEED]

It needs R with the package surveillance. The series follow the design of Noufaily et al., "An
improved algorithm for outbreak detection in multiple surveillance systems".
"""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be
from tests.benchmarks.common import row

WEEKS, JUDGED = 8 * 52, 49
RATE = 0.01
FARRINGTON = """
suppressMessages(library(surveillance))
counts <- as.matrix(read.csv("counts.csv", header = FALSE))
control <- list(range = (nrow(counts) - %d + 1):nrow(counts), b = 5, w = 3, noPeriods = 10,
                reweight = TRUE, weightsThreshold = 2.58, pastWeeksNotIncluded = 26,
                pThresholdTrend = 1, thresholdMethod = "nbPlugin", alpha = %f, limit54 = c(0, 4))
found <- suppressWarnings(farringtonFlexible(sts(counts, frequency = 52), control))
write.csv(found@control$pvalue, "p.csv", row.names = FALSE)
write.csv(1 * alarms(found), "alarms.csv", row.names = FALSE)
"""


def with_outbreak(counts, sd, start, size, rng):
    """The weeks of an outbreak of `size` sds, whose cases are added to the counts."""
    weeks = start + rng.lognormal(0, 0.5, rng.poisson(size * sd[start])).astype(int)
    weeks = weeks[weeks < counts.size]
    np.add.at(counts, weeks, 1)
    return np.isin(np.arange(counts.size), weeks)


def simulated(rng):
    """Counts over (week, series), and which of the judged weeks have an outbreak's cases."""
    time, counts, outbreaks = np.arange(WEEKS), [], []
    kinds = itertools.product((0.5, 3, 20, 200), (0, 0.12, -0.08), (0, 0.4, 1), (1.2, 2, 5, None))
    for (level, trend, amplitude, inflation), _ in itertools.product(kinds, range(2)):
        angle = 2 * np.pi * (time / 52.18 + rng.random())
        season = amplitude * (np.cos(angle) + 0.3 * np.sin(2 * angle))
        mean = level * np.exp(trend * (time - WEEKS / 2) / 52 + season)
        # The variance is a multiple of the mean, or else grows with its square.
        dispersion = mean / (inflation - 1) if inflation else np.full(WEEKS, 10.0)
        own = rng.negative_binomial(dispersion, dispersion / (dispersion + mean))
        sd = np.sqrt(mean + mean**2 / dispersion)
        for start in rng.integers(WEEKS - JUDGED, size=4):
            with_outbreak(own, sd, start, rng.choice([2, 3, 5, 10]), rng)
        start = WEEKS - rng.integers(4, JUDGED)
        outbreaks.append(with_outbreak(own, sd, start, rng.integers(2, 11), rng)[-JUDGED:])
        counts.append(own)
    return np.transpose(counts), np.transpose(outbreaks)


def ours(counts):
    """The p-values and alerts over (week, series), with no allowance for their number."""
    dates = pd.date_range("2015-01-03", periods=WEEKS, freq="7D", name="date")
    names = pd.Index([f"s{at:04}" for at in range(counts.shape[1])], name="region")
    table = pd.DataFrame(counts, dates, names).stack().rename("new_cases").reset_index()
    found = be.alerts(table, periods=JUDGED, false_alerts=RATE, false_share=1, seed=1)
    wide = found.pivot(index="date", columns="region")
    return wide["probability"].to_numpy(float), wide["alert"].to_numpy(bool)


def farrington(counts):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "counts.csv"), counts, "%d", ",")
        subprocess.run(["Rscript", "-e", FARRINGTON % (JUDGED, RATE)], cwd=folder, check=True)
        p_values, alarms = (pd.read_csv(Path(folder, name)) for name in ("p.csv", "alarms.csv"))
    return p_values.fillna(1).to_numpy(float), alarms.fillna(0).to_numpy(bool)


def main(seed=1):
    counts, outbreaks = simulated(np.random.default_rng(int(seed)))
    has_outbreak, rates = outbreaks.any(axis=0), (0.005, 0.01, 0.02)

    def detected(alerts):
        return f"{(alerts & outbreaks).any(axis=0)[has_outbreak].mean():.1%}"

    print(f"{counts.shape[1]} series, {has_outbreak.sum()} outbreaks")
    row("Method", "False alerts", "Detected", *(f"At {rate:.1%} false" for rate in rates))
    for name, method in {"bayesepi": ours, "farringtonFlexible": farrington}.items():
        p_values, alerts = method(counts)
        matched = [p_values <= np.quantile(p_values[~outbreaks], rate) for rate in rates]
        row(name, f"{alerts[~outbreaks].mean():.2%}", *map(detected, [alerts, *matched]))


if __name__ == "__main__":
    main(*sys.argv[1:])
