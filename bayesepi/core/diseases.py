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
# Where a source gives no range for the mean, the range is the mean divided and multiplied by this.
_USUAL_RANGE = 1.2
# The reporting delay is taken as the incubation period plus this.
_ONSET_TO_REPORT_DAYS = 3.0
# The prior sd of the logit of the case fatality.
_FATALITY_LOGIT_SD = 2.0
# Most diseases spread before the symptoms begin, so at most this share of an interval is latent.
_MOST_LATENT_SHARE = 0.7
_SEVERITY_COLUMNS = ["death_delay", "death_delay_sd", "case_fatality"]
_RANGE_COLUMNS = ["generation_low", "generation_high", "generation_sd_low", "generation_sd_high"]
_OTHER_NAMES = {
    "flu": "influenza",
    "covid": "covid-19",
    "covid19": "covid-19",
    "monkeypox": "mpox",
    "whooping-cough": "pertussis",
}


class Disease(NamedTuple):
    """The default epidemiological values of one disease. Times are in days.

    Attributes
    ----------
    generation_interval, reporting_delay, death_delay
        The (mean, sd) of the time from infection to onward infection, from infection to report,
        and from a case's report to death. The reporting delay is assumed: its mean is the
        incubation period plus 3 days, and its sd is half of that.
    latent_period
        The mean time from infection to being infectious. It is taken as the incubation period, but
        as at most 70% of the mean generation interval.
    seasonal, regular
        The prior probability that the disease comes in winter waves, and how far each year's wave
        keeps the last one's timing, from 0 to 1. They are settings of the `Learned` model.
    case_fatality
        The usual share of reported cases who die.
    mean_range, sd_range
        The 95% ranges of the generation interval's mean and sd. Where the source gives none, the
        mean's is the mean divided and multiplied by 1.2, and the sd's is None.
    longest_incubation
        The conventional number of days for which contacts are followed.
    """

    name: str
    generation_interval: tuple[float, float]
    reporting_delay: tuple[float, float]
    latent_period: float
    seasonal: float
    regular: float
    death_delay: tuple[float, float] | None = None
    case_fatality: float | None = None
    mean_range: tuple[float, float] | None = None
    sd_range: tuple[float, float] | None = None
    longest_incubation: float | None = None

    @property
    def interval_priors(self) -> dict[str, Prior]:
        """The priors of the generation interval's mean and sd, each as wide as its range."""
        priors = {}
        ranges = {"mean": self.mean_range, "sd": self.sd_range}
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
    `generation_high` are the 95% range of the interval's mean, and `generation_sd_low` and
    `generation_sd_high` are that of its sd. `assumed` names the interval's columns that the source
    lacks, and that a rule of thumb has filled in. `longest_incubation` is the conventional number
    of days for which contacts are followed.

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
    """Look up a disease by its name or a common alias, in any letter case."""
    table = diseases()
    name = re.sub(r"[\s_]+", "-", str(given).strip().lower())
    if (name := _OTHER_NAMES.get(name, name)) not in table.index:
        raise unknown_name("--disease", given, table.index)
    mean, sd, incubation, seasonal, regular = map(float, table.loc[name].iloc[:5])
    delay = incubation + _ONSET_TO_REPORT_DAYS
    death_mean, death_sd, fatality = map(float, table.loc[name, _SEVERITY_COLUMNS])
    low, high, sd_low, sd_high = map(float, table.loc[name, _RANGE_COLUMNS])
    longest = float(table.loc[name, "longest_incubation"])
    return Disease(
        name,
        generation_interval=(mean, sd),
        reporting_delay=(delay, delay / 2),
        latent_period=min(incubation, _MOST_LATENT_SHARE * mean),
        seasonal=seasonal,
        regular=regular,
        death_delay=None if math.isnan(death_mean) else (death_mean, death_sd),
        case_fatality=None if math.isnan(fatality) else fatality,
        mean_range=(low, high),
        sd_range=None if math.isnan(sd_low) else (sd_low, sd_high),
        longest_incubation=None if math.isnan(longest) else longest,
    )
