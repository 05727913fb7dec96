"""What is known of common diseases, from the table `data/diseases.csv`."""

import math
import re
from typing import NamedTuple

import pandas as pd

from bayesepi.errors import unknown_name
from bayesepi.files import bundled
from bayesepi.probability.priors import Prior

# Where a source gives no sd, it is taken as this share of the mean.
_USUAL_SD = 0.4
# Where it gives no range for the mean, that reaches this factor either way.
_USUAL_RANGE = 1.2
_ONSET_TO_REPORT = 3.0
_FATALITY_LOGIT_SD = 2.0
# Most diseases spread before the symptoms begin, so at most this share of an interval is latent.
_MOST_LATENT = 0.7
_OF_SEVERITY = ["death_delay", "death_delay_sd", "case_fatality"]
_OF_RANGES = ["generation_low", "generation_high", "generation_sd_low", "generation_sd_high"]
_OTHER_NAMES = {
    "flu": "influenza",
    "covid": "covid-19",
    "covid19": "covid-19",
    "monkeypox": "mpox",
    "whooping-cough": "pertussis",
}


class Disease(NamedTuple):
    """Intervals are a mean and an sd in days. `seasonal` and `regular` are for `Learned`."""

    name: str
    generation_interval: tuple[float, float]
    reporting_delay: tuple[float, float]
    latent_period: float
    seasonal: float
    regular: float
    # From a reported case to death, and the usual share of cases who die, if they are known.
    death_delay: tuple[float, float] | None = None
    case_fatality: float | None = None

    # The 95% range that the source gives for the interval's mean, and for its sd.
    mean_range: tuple[float, float] | None = None
    sd_range: tuple[float, float] | None = None
    longest_incubation: float | None = None

    @property
    def interval_priors(self) -> dict[str, Prior]:
        """The priors of the generation interval's mean and sd, each as wide as its range."""
        priors, ranges = {}, {"mean": self.mean_range, "sd": self.sd_range}
        for (part, ends), median in zip(ranges.items(), self.generation_interval, strict=True):
            if ends:
                log_sd = Prior.between(*ends).parameters["sigma"]
                priors[f"generation_interval_{part}"] = Prior.around(median, log_sd)
        return priors

    @property
    def severity_priors(self) -> dict[str, Prior]:
        """The prior of the case fatality. It is wide, since testing and care differ so much."""
        if self.case_fatality is None:
            return {}
        centre = math.log(self.case_fatality / (1 - self.case_fatality))
        return {"case_fatality": Prior("LogitNormal", mu=centre, sigma=_FATALITY_LOGIT_SD)}


def diseases() -> pd.DataFrame:
    """The names that `disease=` takes, with their intervals in days, case fatality and sources.

    `interval_is` says whether a serial interval stands for the generation interval, and
    `incubation_is` how the mean incubation period follows from its source. `generation_low` and
    `generation_high` are the 95% range of the interval's mean, and the like those of its sd.
    `assumed` names the figures that are no source's. `longest_incubation` is the conventional
    number of days for which contacts are followed.

    Examples
    --------
    >>> float(be.diseases().loc["measles", "generation_interval"])
    11.7
    """
    table = pd.read_csv(bundled("diseases.csv"), index_col="name")
    mean = table["generation_interval"]
    usual = {
        "generation_sd": _USUAL_SD * mean,
        "generation_low": mean / _USUAL_RANGE,
        "generation_high": mean * _USUAL_RANGE,
    }
    assumed = [", ".join(row.index[row]) for _, row in table[list(usual)].isna().iterrows()]
    return table.fillna({k: values.round(1) for k, values in usual.items()}).assign(assumed=assumed)


def disease_named(given: str) -> Disease:
    """In any letter case."""
    table, name = diseases(), re.sub(r"[\s_]+", "-", str(given).strip().lower())
    if (name := _OTHER_NAMES.get(name, name)) not in table.index:
        raise unknown_name("--disease", given, table.index)
    mean, sd, incubation, seasonal, regular = map(float, table.loc[name].iloc[:5])
    delay = incubation + _ONSET_TO_REPORT
    to_death, its_sd, fatality = map(float, table.loc[name, _OF_SEVERITY])
    low, high, sd_low, sd_high = map(float, table.loc[name, _OF_RANGES])
    longest = float(table.loc[name, "longest_incubation"])
    return Disease(
        name,
        generation_interval=(mean, sd),
        reporting_delay=(delay, delay / 2),
        latent_period=min(incubation, _MOST_LATENT * mean),
        seasonal=seasonal,
        regular=regular,
        death_delay=None if math.isnan(to_death) else (to_death, its_sd),
        case_fatality=None if math.isnan(fatality) else fatality,
        mean_range=(low, high),
        sd_range=None if math.isnan(sd_low) else (sd_low, sd_high),
        longest_incubation=None if math.isnan(longest) else longest,
    )
