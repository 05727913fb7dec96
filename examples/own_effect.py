"""A new kind of effect: a publicity campaign, whose effect on transmission fades as people tire."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be


@be.effects.register
@dataclass(frozen=True)
class Campaign(be.effects.Effect):
    """From `start` on, the log factor is log(campaign_factor) × exp(−days / campaign_days)."""

    kind = "campaign"
    start: str

    def default_priors(self):
        return {
            "campaign_factor": be.Prior.around(1, 0.5),
            "campaign_days": be.Prior.between(5, 90),
        }

    def log_factor(self, p, frame, xp):
        days = frame.days_since(self.start)
        left = xp.exp(-np.maximum(days, 0) / p["campaign_days"]) * (1.0 * (days >= 0))
        return xp.log(p["campaign_factor"]) * left

    def factors(self, p, frame):
        return [be.effects.Factor("campaign at first", np.log(p["campaign_factor"][:, 0, 0]))]


# A simulated outbreak, in which a campaign cuts transmission by 40% and then fades over 20 days.
dates = pd.date_range("2024-01-08", periods=90)
since = np.arange(90) - 30
rt = 1.25 * 0.6 ** (np.exp(-since.clip(0) / 20) * (since >= 0))
expected = be.models.Renewal().simulate({"initial_infections": 40, "Rt": rt}, dates)["new"]
table = pd.DataFrame({"date": dates, "new_cases": np.random.default_rng(1).poisson(expected)})

model = be.models.Renewal(effects=[Campaign("2024-02-07")], transmission="constant", weekday=False)
fit = be.fit(table[14:], model, seed=1, draws=500)
print(fit.effects())
print(fit.summary().xs("campaign_days", level="quantity"))

out = Path("out/own_effect")
out.mkdir(parents=True, exist_ok=True)
fit.save(out / "fit.nc")
be.report(fit, out / "report.html", horizon=14)
