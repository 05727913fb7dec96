"""A small outbreak from its line list: its delays, R and k, and whether it is over."""

from pathlib import Path

import bayesepi as be

line_list, today = Path(__file__).with_name("line_list.csv"), "2024-06-20"

serial = be.fit_delay(line_list, "onset_date", infector="infector", as_of=today, seed=1)
to_death = be.fit_delay(line_list, "onset_date", "death_date", as_of=today, seed=1)
print(f"The mean serial interval is about {serial['mean'].median():.1f} days.")

model = be.models.Branching(
    generation_interval=serial,
    death_delay=to_death,
    signals=["cases", "deaths"],
    transmission="random-walk",
    longest_incubation=21,
    priors={"reported_share": (0.7, 0.95)},
)
fit = be.fit(be.read_counts(line_list, as_of=today), model, seed=1)
print(fit.summary().loc["all"].loc[["R", "Rt", "k", "case_fatality", "probability_over"]])
print(fit.over().iloc[::7])
be.report(fit, "out/small_outbreak/report.html")
