"""A new model family in one file: an endemic level, and one wave on top of it.

Run this file to try it. Install its folder with pip, and the command knows it too:

    bayesepi forecast examples/cases.csv --model endemic-wave --out out/endemic
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayesepi as be


@be.models.register
@dataclass(frozen=True, kw_only=True)
class EndemicWave(be.models.Process):
    """Cases at a steady level, plus a bell-shaped wave."""

    name = "endemic-wave"
    title = "endemic level plus one wave"
    equation_text = "level + height · exp(−((day − peak) / duration)² / 2)"
    meanings = {  # noqa: RUF012
        "level": "cases a day without the wave",
        "height": "the wave's own cases on its highest day",
        "peak": "that day, counted from the table's first",
        "duration": "the wave's standard deviation, in days",
    }
    positive = ("duration",)
    # With pooled=True, regions inform each other's timing.
    poolable = ("peak", "duration")

    def default_priors(self, series):
        daily = series.count / (series.end - series.start + 1)
        return {
            "level": be.Prior.around(np.quantile(daily, 0.2) + 0.5, 1),
            "height": be.Prior.around(daily.max() + 1, 1.5),
            "peak": be.Prior("Normal", mu=series.last_day, sigma=max(series.last_day, 30)),
            "duration": be.Prior.between(3, 40),
        }

    def events(self, day, p, xp):
        return p["level"] + p["height"] * xp.exp(-0.5 * ((day - p["peak"]) / p["duration"]) ** 2)


if __name__ == "__main__":
    model, dates = EndemicWave(), pd.date_range("2024-09-02", periods=80)
    expected = model.simulate({"level": 20, "height": 150, "peak": 55, "duration": 9}, dates)["new"]
    cases = np.random.default_rng(1).negative_binomial(30, 30 / (30 + expected))
    fit = be.fit(pd.DataFrame({"date": dates, "cases": cases}), model, seed=1)
    print(fit.summary())
    be.report(fit, "out/endemic_wave/report.html")
