"""The names of the renewal model's parameters, and what each means to a reader of the results."""

SUSCEPTIBLE = "susceptible"
# The error, on the log scale, that the reports of all pooled regions share on each date.
SHOCKS = "shock_deviation"
# The initial infections times the share of them that the first signal counts.
INITIAL_COUNTED = "initial_counted"

MEANINGS = {
    "initial_infections": "infections a day when the model starts, three weeks before its reports",
    "initial_counted": "infections a day when the model starts, of the share that is reported",
    "initial_Rt": "Rt when the model starts",
    "Rt_sd": "the typical weekly step in the log of Rt",
    "departure_sd": "the typical weekly step in a region's departure from the shared log Rt",
    "shock_sd": "the typical error, on the log scale, that all regions' reports share on a date",
    "region_sd": "how far regions differ in log Rt throughout",
    "susceptible": "the share of people who can be infected when the model starts",
    "generation_interval_mean": "the mean days from one infection to the next",
    "generation_interval_sd": "the standard deviation of those days",
    "reported_share": "the share of infections that is reported",
    "latest_growth_rate": "exponential growth a day at the latest Rt",
    "share": "deaths as a share of the earlier cases",
    "initial_share": "that share when the model starts",
    "share_sd": "the typical weekly step in the log of that share",
}
