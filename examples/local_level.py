"""A family with a latent state: log incidence follows a random walk, with one step a week.

log incidence[t] = log(initial) + step_sd Σ z[w],  over the weeks w that have begun by day t
z[w] ~ Normal(0, 1)
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import bayesepi as be


def incidence(initial, steps, days, xp):
    """Return daily incidence over (..., day), from weekly steps in its log over (..., week)."""
    week_starts = 7 * np.arange(1, math.ceil(days / 7))
    has_begun = week_starts[:, None] <= np.arange(days)
    return initial[..., None] * xp.exp(steps[..., : week_starts.size] @ has_begun.astype(float))


class LocalLevelJoint(be.families.Joint):
    """The parameters of one region, and the process that the likelihood sees."""

    def __init__(self, model, row):
        super().__init__(model, [row], days=row.series.last_day + 1)
        first_week = row.series.daily()[:7]
        defaults = {
            "initial": be.Prior.around(np.nansum(first_week) / 7 + 1, 1),
            "step_sd": be.Prior.between(0.1, 1),
            **model.reporting_priors(),
        }
        self.settings = [model.with_own_priors(defaults)]

    def declare(self, parameters):
        for name, prior in self.settings[0].items():
            parameters.add(name, prior, ("region",))
        parameters.coords["week"] = range(math.ceil(self.days / 7) - 1)
        parameters.add_normal("level_steps", "step_sd", ("region", "week"))

    def events(self, p, xp):
        return incidence(p["initial"], p["level_steps"], self.days, xp)


class LocalLevelPredictor(be.families.JointPredictor):
    """The posterior draws of the walk, which goes on with new steps in a forecast."""

    def trajectory(self, region, signal, days, future):
        p = self.values(region)
        steps = p["level_steps"]
        weeks_ahead = math.ceil(days / 7) - 1 - steps.shape[1]
        if weeks_ahead > 0:
            # Drawn week by week, so that a longer forecast begins as a shorter one does.
            deviates = future.rng("level", region).standard_normal((weeks_ahead, len(steps)))
            steps = np.hstack([steps, (p["step_sd"] * deviates).T])
        return incidence(p["initial"], steps, days, np).T


class LocalLevelPaths(be.families.Paths):
    """The same process in PyTensor, up to a horizon, for `build`."""

    def declare_future(self):
        self.continue_walk("level_steps", "step_sd", ("region",))

    def run(self, p, log_transmission, xp):
        events = incidence(p["initial"], self.continued(p, xp)["level_steps"], self.days, xp)
        return be.families.Trajectory(events, {"incidence": be.families.Path(events)}, {})


@be.models.register
@dataclass(frozen=True, kw_only=True)
class LocalLevel(be.families.JointModel):
    name = "local-level"
    describes_wave = False
    predictor_of = LocalLevelPredictor
    paths_of = LocalLevelPaths

    def __post_init__(self):
        super().__post_init__()
        if self.reporting_delay:
            raise be.InputError("The local level model takes no reporting delay.")

    def joints(self, counts, *, together=False):
        return [LocalLevelJoint(self, row) for row in self.rows(counts)]

    def assumptions(self, counts):
        return ["Log incidence follows a random walk, with one step a week.", self.noise_text]

    def simulate(self, parameters, dates):
        dates = pd.DatetimeIndex(dates)
        day = (dates - dates[0]).days
        new = xr.apply_ufunc(
            lambda initial, steps: incidence(initial, steps, day[-1] + 1, np)[..., day],
            parameters["initial"],
            parameters["level_steps"],
            input_core_dims=[[], ["week"]],
            output_core_dims=[["date"]],
        ).assign_coords(date=dates)
        return xr.Dataset({"new": new, "cumulative": new.cumsum("date")})


if __name__ == "__main__":
    counts = be.read_counts("examples/cases.csv")
    fit = be.fit(counts, LocalLevel(), seed=1)
    print(fit.summary())
    be.report(fit, "out/local_level/report.html", horizon=7)
