"""The names of the branching model's parameters and choices, and what each means to a reader."""

INFECTIOUSNESS = "infectiousness"
REPORTED_SHARE = "reported_share"
LONG_RUN_R = "long_run_R"

# The distributions of a case's offspring, and of the noise of reporting.
NEGATIVE_BINOMIAL = "negative-binomial"
POISSON = "poisson"

MEANINGS = {
    "R": "the mean number of cases that one case causes, before any effects",
    "k": "the dispersion of those offspring: the smaller, the more superspreading",
    "Rt": "the mean number of cases that one case causes, at the date's transmission",
    "long_run_R": "the value towards which a walk of Rt is drawn",
    "Rt_sd": "the typical weekly step in the log of Rt",
    "introductions": "cases a day whose infector is outside the counts",
    "earlier_cases": "such cases a day at the start, from infectors before the first report",
    "generation_interval_mean": "the mean days from one case to the next",
    "generation_interval_sd": "the standard deviation of those days",
    "reported_share": "the share of cases that is reported",
    "probability_over": "the probability that no further case will occur or be reported",
    "over_95_date": "the first day from now with that at 95% or more, if no case is reported",
    "over_99_date": "the day on which it reaches 99%",
    "probability_large": "the probability of a large outbreak: large_outbreak further cases",
    "further_cases": "the reported cases dated after the last report, until the outbreak ends",
    "end_date": "the day after the last case",
    INFECTIOUSNESS: "how infectious a date's cases were, as a multiple of the average case",
}
